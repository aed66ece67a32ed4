"""Interval arithmetic on the operations of a JAX function."""
