"""Derivatives of a solution: of the fixed point, or through the steps."""
