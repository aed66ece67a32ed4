"""Majorizers that are derived from the operations of the objective."""
