"""Dense, spectral and Krylov routines, and sparse products."""
