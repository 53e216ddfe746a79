"""Results as GeoTIFF, GeoPackage, NetCDF, STAC and figures."""
