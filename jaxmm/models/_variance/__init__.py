"""Variance components and the linear mixed model, by maximum likelihood or its restricted form."""
