"""Analyses of one reef, with TRITON and with alternative models, and global sensitivity analysis."""
