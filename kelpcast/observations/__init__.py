"""Observation models, one module for each kind. `base` defines their interface, and `loader` lists them."""
