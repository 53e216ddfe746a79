"""Benchmark the time that 1,000 zones add to the bundled run, and the memory used by a large barrens raster.

python benchmarks/places.py [ROUNDS]
"""

import os
import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from measurement import BUNDLED, ROOT, describe_machine, run_process
from rasterio.transform import from_origin
from rasterio.windows import Window

ZONE_COUNT, RASTER_SIDE = 1000, 10_000
SCENARIO = """
time = { start = 2025, end = 2026 }
habitat = { reef = "reef.gpkg" }
initial = { barrens = "barrens.tif" }
"""


def write_zones(path: Path) -> None:
    """Write Voronoi polygons of random reef vertices, so that every zone contains reef and intersects many cells."""
    reef = gpd.read_file((ROOT / BUNDLED).with_name("reef.gpkg"))
    vertices = np.unique(reef.get_coordinates(), axis=0)
    points = shapely.MultiPoint(np.random.default_rng(0).choice(vertices, ZONE_COUNT, replace=False))
    shapes = shapely.get_parts(shapely.voronoi_polygons(points))
    gpd.GeoDataFrame({"name": range(len(shapes))}, geometry=shapes, crs=reef.crs).to_file(path)


def write_raster_coast(directory: Path) -> Path:
    """Write a scenario whose barrens raster has 1 m pixels, all on reef, and return its path."""
    gpd.GeoSeries([shapely.box(6e5, 53e5, 6e5 + RASTER_SIDE, 53e5 + RASTER_SIDE)], crs=7855).to_file(
        directory / "reef.gpkg"
    )
    georeference = {"crs": "EPSG:7855", "transform": from_origin(6e5, 53e5 + RASTER_SIDE, 1, 1)}
    dimensions = {"width": RASTER_SIDE, "height": RASTER_SIDE, "count": 1, "dtype": "float32"}
    with rasterio.open(directory / "barrens.tif", "w", compress="deflate", **georeference, **dimensions) as raster:
        for row in range(0, RASTER_SIDE, 500):
            strip = np.tile(100 * (np.arange(RASTER_SIDE) // 30 % 4 == 0), (500, 1))
            raster.write(strip.astype("f4"), 1, window=Window(0, row, RASTER_SIDE, 500))
    (directory / "scenario.toml").write_text(SCENARIO)
    return directory / "scenario.toml"


if __name__ == "__main__":
    print(describe_machine())
    os.environ["KELPCAST_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as directory:
        seconds, peak_gb = run_process("check", "--json", write_raster_coast(Path(directory)))
        print(f"Checking a raster of {RASTER_SIDE**2:,} pixels: {seconds:.0f} s and {peak_gb:.2f} GB")
        zones = Path(directory, "zones.gpkg")
        write_zones(zones)
        rounds = range(int(sys.argv[1]) if sys.argv[1:] else 3)
        times_s = [
            [run_process("run", *extra_arguments)[0] for extra_arguments in ([], ["--zones", zones])] for _ in rounds
        ]
    plain_s, zoned_s = np.median(times_s, axis=0)
    print(f"{ZONE_COUNT:,} zones: {zoned_s:.1f} s against {plain_s:.1f} s, {zoned_s / plain_s - 1:+.0%}")
