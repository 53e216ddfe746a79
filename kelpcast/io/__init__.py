"""Readers of tables and particle tracks, and the stores for arrays and cached work."""
