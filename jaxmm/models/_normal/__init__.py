"""Maximum likelihood for the multivariate normal distribution."""
