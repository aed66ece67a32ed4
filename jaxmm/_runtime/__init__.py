"""Compiling, keeping and running programs; threads and devices."""
