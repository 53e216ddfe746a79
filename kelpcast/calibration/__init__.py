"""Bayesian calibration of the spatial model to observations, and scoring of its forecasts on held-out data."""
