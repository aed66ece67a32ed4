"""Multidimensional scaling and unfolding."""
