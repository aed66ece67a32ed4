"""Numerical helpers that know nothing of algorithms or models."""
