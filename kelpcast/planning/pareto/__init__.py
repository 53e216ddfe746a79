"""Search for the Pareto front of catch against barrens cover, over TACs, size limits, reserves and culling."""
