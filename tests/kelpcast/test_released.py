"""Each release's east coast scenario still reproduces that release's results.

`expected` holds the release's tables for `COMMANDS`, and each raster's sum and sum of squares. The directory of
a later release has only the files that changed.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import kelpcast

SAVED = Path(__file__).parent / "saved"
RELEASES = {"c95de26": SAVED / "format_1_east_coast", "ab8910f": SAVED / "east_coast_ab8910f"}
COMMANDS = {
    "run": "run coarse.toml --replicates 4",
    "plan": "plan coarse.toml --tac 0,60/50/40,160:index --replicates 3",
    "cull": "cull coarse.toml --diver-hours 2000 --replicates 2",
    "compare": "compare coarse.toml other.toml --replicates 2",
    "score": "score coarse.toml --surveys made_up_surveys.csv --replicates 4",
    "calibrate": "calibrate small_fit.toml",
}
# Processors round single precision differently, and a reef near its tipping point magnifies that.
TOLERANCE = 5e-3
# A planned TAC now keeps the recreational catch, value is by area and a change from the status quo, and the barrens
# projection is by area. Every fit's intervals now follow one rule.
PLAN_CORRECTIONS = "npv|aud_per|kelp_saved|recreational|projection_barrens"
CORRECTED_COLUMNS = {"plan": PLAN_CORRECTIONS, "cull": PLAN_CORRECTIONS, "score": "^high|^coverage"}


def write_release_scenarios(directory, release):
    for release_directory in RELEASES["c95de26"], RELEASES[release]:
        shutil.copytree(release_directory, directory, dirs_exist_ok=True)
    text = (directory / "scenario.toml").read_text("utf-8")
    coarse = text.replace("cell_size_m = 250", "cell_size_m = 4000")
    small_fit = coarse[: coarse.index("[calibration]")] + (
        "[calibration]\nwaves = 1\nruns_per_wave = 60\nfit = { mainland_supply = [0.01, 1] }\n"
        'totals = [{ year = 1990, measure = "urchins_per_m2", value = 0.03, sd = 0.005 }]\n'
    )
    other = coarse.replace("commercial_tonnes = 94", "commercial_tonnes = 60")
    for name, scenario_text in {"coarse": coarse, "other": other, "small_fit": small_fit}.items():
        (directory / f"{name}.toml").write_text(scenario_text, "utf-8")


def read_output_tables(directory):
    tables = {path.stem: pd.read_csv(path) for path in directory.glob("*.csv")}
    sums = []
    for path in sorted(directory.rglob("*.tif")):
        with rasterio.open(path) as raster:
            values = raster.read().astype(float)
        sums.append([path.name, np.nansum(values), np.nansum(values**2)])
    if sums:
        tables["rasters"] = pd.DataFrame(sums, columns=["file", "sum", "squares"])
    return tables


@pytest.mark.parametrize(
    ("release", "name"),
    [
        *(("c95de26", name) for name in COMMANDS if name != "calibrate"),
        pytest.param("c95de26", "calibrate", marks=pytest.mark.system),
        *(("ab8910f", name) for name in ("run", "plan")),
    ],
)
@pytest.mark.usefixtures("skip_rendering", "reduced_sampler_budget")
def test_command_reproduces_released_results(cli, tmp_path, monkeypatch, release, name):
    write_release_scenarios(tmp_path, release)
    monkeypatch.chdir(tmp_path)
    # These releases cut the reef by a zone that begins in 2023 from the first year, which moves coarse rasters by up
    # to 1.5%. With that layout, all but the corrected columns must still have their numbers.
    monkeypatch.setattr("kelpcast.scenario.geography.get_last_initial_year", lambda *_: 2026)
    corrected_pattern = CORRECTED_COLUMNS.get(name, "$^")
    result = cli(*COMMANDS[name].split(), "--out", "out")
    assert result.code == 0, result.err
    actual_tables, expected_paths = (
        read_output_tables(Path("out")),
        list(RELEASES[release].glob(f"expected/{name}.*.csv.gz")),
    )
    assert expected_paths
    for path in expected_paths:
        expected, table = pd.read_csv(path), actual_tables[path.name.split(".")[1]]
        # Later versions may add rows and columns, and may not drop any.
        keys = list(expected.select_dtypes(exclude="number"))
        if len(table) > len(expected):
            table = expected[keys].merge(table, "left", keys)
        assert table[keys].fillna("").equals(expected[keys].fillna("")), path.name
        expected = expected.drop(columns=expected.filter(regex=corrected_pattern))
        for column in expected.select_dtypes("number"):
            scale = np.nan_to_num(expected[column].abs().max())
            # A sampler's trajectory is sensitive to rounding, so a fit agrees only within Monte Carlo error.
            tolerance = 0.1 if name == "calibrate" else TOLERANCE
            np.testing.assert_allclose(
                table[column], expected[column], tolerance, tolerance * scale / 5 + 1e-3, err_msg=column
            )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["urchins", "lobsters"])
def test_format_2_fit_reproduces_its_forecast_and_detects_changed_inputs(name, tmp_path):
    directory = shutil.copytree(SAVED / "format_2", tmp_path / "saved")
    scenario_path = directory / f"{name}.toml"
    kelpcast.run(scenario_path, out=tmp_path / "out", workers=1)
    expected, actual = pd.read_csv(directory / "expected" / f"{name}.csv"), pd.read_csv(tmp_path / "out" / "areas.csv")
    pd.testing.assert_frame_equal(actual[expected.columns], expected, rtol=TOLERANCE, atol=TOLERANCE)

    shutil.copy(directory / "supply.gpkg", directory / "reef.gpkg")
    with pytest.raises(kelpcast.InputError, match=r"habitat\.reef"):
        kelpcast.run(scenario_path)
