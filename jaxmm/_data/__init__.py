"""Frames, labels, sparse tables, precision, and checks of input."""
