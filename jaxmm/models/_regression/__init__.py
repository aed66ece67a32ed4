"""Regression with a choice of loss and penalty."""
