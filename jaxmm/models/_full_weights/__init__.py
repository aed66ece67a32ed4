"""Least squares with a full weight matrix (De Leeuw 2017, *Some Majorization Theory for Weighted Least Squares*)."""
