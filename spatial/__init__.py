"""The spatial simulation: larval dispersal, lobster movement, removals and the annual time step."""
