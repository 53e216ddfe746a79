"""Bayesian size-structured assessment of the lobster stock, by management area."""
