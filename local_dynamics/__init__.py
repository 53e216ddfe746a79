"""The single-reef TRITON model: its parameters, size classes and time step."""
