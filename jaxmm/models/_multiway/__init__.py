"""Factorizations of arrays, and of tables under constraints."""
