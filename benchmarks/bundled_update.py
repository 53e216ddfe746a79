"""Benchmark an update of the bundled scenario with a year of catches and 50 transects, relative to a run.

    python benchmarks/bundled_update.py [DIRECTORY]

The new data are simulated from the forecast. Results are saved in DIRECTORY if it is specified.
"""

import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measurement import BUNDLED, ROOT, describe_machine, run_process

import kelpcast

YEAR, SITE_COUNT = 2022, 25


def append_simulated_year(directory: Path) -> None:
    """Append a catch for YEAR to catch.csv, and write simulated transects to new.csv."""
    catches = pd.read_csv(directory / "catch.csv")
    new_catch = catches.tail(1).assign(**{catches.columns[0]: YEAR})
    new_catch.to_csv(directory / "catch.csv", mode="a", header=False, index=False)
    rng, sites = np.random.default_rng(0), pd.read_csv(directory / "fitted_sites.csv")
    sites = sites[["longitude", "latitude"]].drop_duplicates().sample(SITE_COUNT, random_state=rng)
    surveys = sites.assign(year=YEAR, urchins_per_m2=0)
    visits = kelpcast.score(directory / "scenario.toml", surveys=surveys, replicates=16).tables["visits"]
    per_m2 = np.maximum(np.exp(visits["kelpcast"]) - 0.01, 0) * rng.lognormal(0, 0.4, len(visits))
    transects = pd.concat([visits[["longitude", "latitude", "year"]]] * 2)
    transects.assign(count=rng.poisson(50 * np.tile(per_m2, 2))).to_csv(directory / "new.csv", index=False)


if __name__ == "__main__":
    print(describe_machine())
    warnings.simplefilter("ignore", UserWarning)
    os.environ["KELPCAST_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as temporary_directory:
        directory = Path(sys.argv[1] if sys.argv[1:] else temporary_directory).absolute()
        scenario_directory = directory / "east"
        shutil.copytree((ROOT / BUNDLED).parent, scenario_directory)
        run_s, _ = run_process("run", scenario_directory, "--out", directory / "last-year")
        append_simulated_year(scenario_directory)
        update_arguments = "--surveys", scenario_directory / "new.csv", "--out", directory / "this-year"
        update_s, peak_gb = run_process("update", directory / "last-year", scenario_directory, *update_arguments)
    print(f"run {run_s:.0f} s; update {update_s:.0f} s, {update_s / run_s:.1f} runs, {peak_gb:.2f} GB")
