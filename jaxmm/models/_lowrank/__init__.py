"""Weighted low-rank approximation (De Leeuw 2017, *Weighted Low-rank Approximation using Majorization*)."""
