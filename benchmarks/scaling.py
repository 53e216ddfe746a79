"""Benchmark the time and peak memory of `kelpcast run`, with set-up and output, at tenfold steps in reef size.

python benchmarks/scaling.py
"""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from measurement import describe_machine, measure_best_s, run_process

from kelpcast.scenario.preparation import prepare_scenario
from spatial.random_streams import RandomStreams
from spatial.recorders import run_replicate

CELL_M = 250
SCENARIO = """
time = {{ start = 2001, end = 2050, map_years = [2050] }}
habitat = {{ reef = "reef.gpkg", land = "land.gpkg" }}
parameters = {{ local_supply = 0.5 }}
ensemble = {{ replicates = 4 }}
[fishery]
tac = [{{ tonnes = {tac_t} }}]
conditioning = [{{ catch_tonnes = {catch_t}, fishing_mortality = 1.3 }}]
"""


def write_coast(directory: Path, cell_count: int) -> Path:
    """Write a scenario with a sinusoidal strip of reef, four times as long as it is wide, and land to its west."""
    width_m = CELL_M * np.sqrt(cell_count / 4)
    north_m = 5e6 + np.arange(0, 4 * width_m, 100)
    shore = np.column_stack([440_000 + 800 * np.sin(north_m / 1500), north_m])
    for name, offset_m in ("reef", width_m), ("land", -30_000):
        band = shapely.Polygon([*shore, *(shore + (offset_m, 0))[::-1]])
        gpd.GeoSeries([band], crs=7855).to_file(directory / f"{name}.gpkg")
    (directory / "scenario.toml").write_text(SCENARIO.format(tac_t=cell_count * 0.1, catch_t=cell_count * 0.15))
    return directory / "scenario.toml"


def measure_replicate_s(cell_count: int) -> float:
    with tempfile.TemporaryDirectory() as directory:
        model = prepare_scenario(write_coast(Path(directory), cell_count)).model
    return measure_best_s(lambda: run_replicate(model, RandomStreams(1, 0)), 5)


if __name__ == "__main__":
    print(describe_machine())
    ratio = measure_replicate_s(80_000) / measure_replicate_s(8_000)
    print(f"A replicate of 80,000 cells takes {ratio:.1f} times as long as one of 8,000")
    previous_cost = None
    for cell_count in (100, 10_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as directory:
            cost = np.array(run_process("run", write_coast(Path(directory), cell_count), "--workers", 2))
        growth = " ({:.1f} and {:.1f} times the last)".format(*cost / previous_cost) if cell_count > 10_000 else ""
        print(f"{cell_count:,} cells: {cost[0]:.0f} s, {cost[1]:.2f} GB{growth}", flush=True)
        previous_cost = cost
