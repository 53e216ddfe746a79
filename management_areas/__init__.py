"""Management rules (TACs, size limits, reserves, culling and translocation) and the removals that they set."""
