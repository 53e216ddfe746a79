"""Write the Channel Islands example's covariate raster: the persistence of kelp canopy on each reef.

Run with `python scripts/make_canopy_persistence.py landsat_canopy_1km_2009_2021.csv OUT.tif`. The
canopy is the Santa Barbara Coastal LTER's (Bell et al.), as Kumagai et al. summed it by cell.
"""

import sys

import numpy as np
import pandas as pd
import rasterio
from pyproj import Transformer
from rasterio.transform import from_origin
from scipy.spatial.distance import cdist

CRS, WEST_M, NORTH_M, PIXEL_M, SHAPE = "EPSG:32611", 165_000, 3_785_000, 500, (176, 312)
SMOOTHING_M, MAX_DISTANCE_M = 800, 4000

canopy = pd.read_csv(sys.argv[1]).query("latitude < 34.15 and longitude < -118.95")
by_cell = canopy.groupby(["longitude", "latitude"])["canopy_area_m2"]
persistence = (by_cell.mean() / by_cell.max()).dropna().reset_index()
to_map = Transformer.from_crs(4326, CRS, always_xy=True)
cells_m = np.column_stack(to_map.transform(persistence["longitude"], persistence["latitude"]))
rows, columns = (np.indices(SHAPE).reshape(2, -1) + 0.5) * PIXEL_M
distance_m = cdist(np.column_stack([WEST_M + columns, NORTH_M - rows]), cells_m)
is_near = distance_m.min(axis=1) < MAX_DISTANCE_M
weights = np.exp(-((distance_m[is_near] / SMOOTHING_M) ** 2) / 2)
percent = np.full(len(rows), 255, np.uint8)
percent[is_near] = np.round(100 * weights @ persistence["canopy_area_m2"] / weights.sum(axis=1))
georeference = {"crs": CRS, "transform": from_origin(WEST_M, NORTH_M, PIXEL_M, PIXEL_M)}
size = {"height": SHAPE[0], "width": SHAPE[1], "count": 1, "dtype": "uint8"}
with rasterio.open(sys.argv[2], "w", nodata=255, compress="deflate", **georeference, **size) as out:
    out.write(percent.reshape(SHAPE), 1)
