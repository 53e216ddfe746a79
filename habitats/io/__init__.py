"""Readers of vector, raster and NetCDF files, with the text and unit parsing that they share."""
