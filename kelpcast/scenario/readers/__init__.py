"""Readers of the input files that a scenario's keys name."""
