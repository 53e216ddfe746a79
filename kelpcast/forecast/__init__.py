"""The forecast workflow: aggregation of replicates, summary text and output files."""
