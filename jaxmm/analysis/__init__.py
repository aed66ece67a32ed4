"""Rates, diagnosis and checks of an algorithm. Its public names are exported by ``jaxmm``."""
