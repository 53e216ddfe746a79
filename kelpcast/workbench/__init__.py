"""Cached scenarios and checkpoints for repeated what-if queries."""
