"""Multivariate analysis with optimal scaling, in the tradition of ALSOS and Gifi."""
