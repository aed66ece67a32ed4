"""Poisson models for counts: log-linear ones, and tomography."""
