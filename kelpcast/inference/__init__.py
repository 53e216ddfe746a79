"""Samplers and statistical methods that several analyses share."""
