"""Make the bundled coast's fitted files, from other people's surveys in the directory DATA.

    python scripts/fit_east_coast.py DATA lobsters
    python scripts/fit_east_coast.py DATA urchins [HYPOTHESIS ...]

DATA holds urchin_transects_1992_2017.csv and maria_island_lobster_counts_1992_2017.csv. Checkpoints
are in fit_east_coast/, and an interrupted fit resumes from them. The same kelpcast, processor
and libraries give the same files, and others give the same to within sampling error.

Each hypothesis replaces its own part of the bundled files and of the manual's tables.
A fit makes little use of a second core, so name different hypotheses in one process for each.
Two that end together may overwrite each other, so then name them all once more, which only copies.
"""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

import pandas as pd
import rasterio
from result_tables import RESULTS

import kelpcast
from kelpcast.assessment.workflow import FITTED_FILE
from kelpcast.scenario import loader
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.posterior_file import FIT_FILE_NAMES, HYPOTHESIS_COLUMN, find_fit_files

WORK_DIRECTORY = Path("fit_east_coast").absolute()
TRANSECTS = "urchin_transects_1992_2017.csv"
LOBSTER_COUNTS = "maria_island_lobster_counts_1992_2017.csv"


def build_unfitted_scenario(data: Path) -> dict[str, Any]:
    """Return the bundled scenario with the surveys in `data`, and without its [fitted] section."""
    scenario = loader.read_raw_scenario(None).remove_keys("fitted").config
    counts = {"file": str(data / LOBSTER_COUNTS), "counts": "lobsters"}
    scenario["calibration"]["surveys"]["file"] = str(data / TRANSECTS)
    scenario["calibration"]["more_surveys"] = [counts]
    return scenario


def run_stage(function: Any, scenario: dict[str, Any], name: str, **options: Any) -> Path:
    """Run or resume `function` unless stage `name` is complete, and return its output directory."""
    if not (WORK_DIRECTORY / name / "manifest.json").exists():
        resume = (WORK_DIRECTORY / name).exists()
        print(
            *function(scenario, out=WORK_DIRECTORY / name, resume=resume, progress=True, **options).findings, sep="\n"
        )
    return WORK_DIRECTORY / name


def fit_lobsters(data: Path) -> None:
    """Fit the lobsters in three stages, as barrens reduce lobster recruitment and lobsters eat urchins.

    A quick lobster fit without urchins feeds a quick urchin fit, which feeds the full lobster fit.
    """
    scenario = build_unfitted_scenario(data)
    del scenario["lobsters"]["fitted"]
    without_urchins = {key: value for key, value in scenario.items() if key not in ("hypotheses", "calibration")}
    without_urchins |= {"parameters": {"mainland_supply": 0}, "larvae": {}, "culling": []}
    lobster_directory = run_stage(kelpcast.assess, without_urchins, "lobsters_draft", quick=True)
    scenario["lobsters"]["fitted"] = str(lobster_directory / FITTED_FILE)
    scenario["hypothesis"] = scenario["hypotheses"][0]["name"]
    scenario["fitted"] = find_fit_files(run_stage(kelpcast.calibrate, scenario, "urchins_draft", quick=True))
    shutil.copy(run_stage(kelpcast.assess, scenario, "lobsters") / FITTED_FILE, BUNDLED_SCENARIO_PATH.parent)


def replace_rows(destination: Path, source: Path) -> None:
    existing, replacement = (pd.read_csv(path, dtype=str) for path in (destination, source))
    parts = dict(list(existing.groupby(HYPOTHESIS_COLUMN, sort=False))) | {
        replacement[HYPOTHESIS_COLUMN][0]: replacement
    }
    pd.concat(parts.values()).to_csv(destination, index=False, lineterminator="\n")


def replace_bands(destination: Path, source: Path) -> None:
    with rasterio.open(destination) as existing, rasterio.open(source) as replacement:
        if existing.transform != replacement.transform or existing.shape != replacement.shape:
            sys.exit(f"The grid has changed. Make {destination.name} anew with `kelpcast calibrate`.")
        values, titles, tags = existing.read(), existing.descriptions, replacement.tags()
        values[[titles.index(title) for title in replacement.descriptions]] = replacement.read()
        profile = existing.meta | {"driver": "COG", "compress": "deflate", "resampling": "average"}
    with rasterio.open(destination, "w", **profile) as raster:
        raster.write(values)
        raster.descriptions = titles
        raster.update_tags(**tags)


def fit_urchins(data: Path, *names: str) -> None:
    scenario = build_unfitted_scenario(data)
    for name in names or [hypothesis["name"] for hypothesis in scenario["hypotheses"]]:
        directory = run_stage(kelpcast.calibrate, scenario, name, hypothesis=name, workers=1)
        replace_bands(BUNDLED_SCENARIO_PATH.with_name(FIT_FILE_NAMES["field"]), directory / FIT_FILE_NAMES["field"])
        for file in FIT_FILE_NAMES["draws"], FIT_FILE_NAMES["sites"], FIT_FILE_NAMES["more_sites"]:
            replace_rows(BUNDLED_SCENARIO_PATH.with_name(file), directory / file)
        for file in "totals.csv", "fitted_parameters.csv", "fitted_verdict.csv":
            replace_rows(RESULTS / file, directory / file)


if __name__ == "__main__":
    data = Path(sys.argv[1]).absolute()
    os.chdir(BUNDLED_SCENARIO_PATH.parent)  # where the scenario's paths start
    {"lobsters": fit_lobsters, "urchins": fit_urchins}[sys.argv[2]](data, *sys.argv[3:])
