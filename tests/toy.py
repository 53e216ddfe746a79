"""A small synthetic coast: a strip of reef along a straight shore, with land to its west."""

import subprocess
import sys
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from rasterio.transform import Affine

import kelpcast

ROOT = Path(__file__).parents[1]
CRS = "EPSG:7855"
X0, Y0 = 610_000, 5_360_000
REEF_HA = 0.3 * 6 * 100


def build_box(west, south, east, north):
    """Return a rectangle, in metres from the southern end of the shore."""
    return shapely.box(X0 + west, Y0 + south, X0 + east, Y0 + north)


def build_frame(*shapes, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=CRS)


def write_vector(path, *shapes, **columns):
    build_frame(*shapes, **columns).to_file(path)
    return str(path)


def write_raster(path, values, pixel_m=50, west=0, north=6000, **profile):
    transform = Affine(pixel_m, 0, X0 + west, 0, -pixel_m, Y0 + north)
    profile = {"driver": "GTiff", "crs": CRS, "transform": transform, "dtype": values.dtype} | profile
    with rasterio.open(path, "w", height=len(values), width=values.shape[1], count=1, **profile) as raster:
        raster.write(values, 1)
    return str(path)


def write_coast(directory):
    write_vector(directory / "reef.gpkg", build_box(0, 0, 300, 6000))
    write_vector(directory / "land.gpkg", build_box(-5000, -5000, 0, 11_000))
    write_vector(
        directory / "areas.gpkg", build_box(-50, -50, 900, 3100), build_box(-50, 3100, 900, 6050), area=["1", "2"]
    )
    write_vector(directory / "zone.geojson", build_box(-50, 1100, 900, 2100))
    write_raster(directory / "depth.tif", np.tile(np.float32([10, 10, 10, 20, 20, 30]), (120, 1)))


def build_scenario(**changes):
    """Return the toy scenario with the sections in `changes` merged in. None removes a section."""
    base = {
        "time": {"start": 2025, "end": 2044},
        "habitat": {"reef": "reef.gpkg", "land": "land.gpkg"},
        "areas": {"file": "areas.gpkg", "name_field": "area"},
        "initial": {"urchins_per_m2": 0.1},
        "fishery": {"fishing_mortality": 1.3, "productivity": "triton"},
        "ensemble": {"replicates": 4, "seed": 1},
    }
    for key, value in changes.items():
        base[key] = base.get(key, {}) | value if isinstance(value, dict) else value
    return {key: value for key, value in base.items() if value is not None}


def run_scenario(**changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return kelpcast.run(build_scenario(**changes))


def compute_series_mean(results, name, year=None, area="all"):
    """Return the mean over replicates of the series `name` in `year` (by default, the last)."""
    series = results[name].sel(area=area).mean("replicate")
    return float(series[-1] if year is None else series.sel(year=year))


def capture_input_error(**changes):
    """Return the message of the `InputError` that the changed toy scenario raises."""
    with pytest.raises(kelpcast.InputError) as error_info:
        kelpcast.run(build_scenario(**changes))
    return str(error_info.value)


SCENARIO_TEXT = """\
format = 1
name = "Toy"
[time]
start = 2025
end = 2034
map_years = [2030, 2034]
[habitat]
reef = "reef.gpkg"
land = "land.gpkg"
[areas]
file = "areas.gpkg"
name_field = "area"
[initial]
urchins_per_m2 = 0.8
[ensemble]
replicates = 6
"""
TRITON_PRODUCTIVITY = '[fishery]\nproductivity = "triton"\n'
TWO_HYPOTHESES = """\
[[hypotheses]]
name = "as published"
description = "TRITON is right."
[[hypotheses]]
name = "seldom"
description = "Lobsters seldom eat urchins."
parameters = { predation_share = 0.1, mainland_supply = 2 }
"""


def write_scenario(extra="", text=SCENARIO_TEXT):
    Path("scenario.toml").write_text(text + extra, "utf-8")
    return "scenario.toml"


def start_command(*arguments, **options):
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from kelpcast.cli import main; main()"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], **pipes, **options)


def get_shared_data_path(name):
    """Return the path of a third-party data file, or skip the test if it is absent."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data and is not part of the project")
    return str(path)
