"""Executors, replicate runs, their stored histories and their output directory."""
