"""The exact and the tolerant comparison detect the changes that they are meant to."""

import json

import numpy as np
import pandas as pd
import pytest
import toy
import xarray as xr
from golden.compare import compare_recordings
from golden.summaries import compute_statistics, find_mismatches

WRITERS = {
    "table.csv": lambda path, values: pd.DataFrame({"catch_t": values}).to_csv(path, index=False),
    "table.xlsx": lambda path, values: pd.DataFrame({"catch_t": values}).to_excel(path, index=False),
    "array.nc": lambda path, values: xr.Dataset({"catch_t": ("year", values)}).to_netcdf(path),
    "array.npz": lambda path, values: np.savez(path, catch_t=values),
    "raster.tif": lambda path, values: toy.write_raster(path, values[None]),
    "layer.gpkg": lambda path, values: toy.write_vector(
        path, *[toy.build_box(0, 0, 1, 1)] * len(values), catch_t=values
    ),
    "manifest.json": lambda path, values: path.write_text(json.dumps({"summary": {"catch_t": values.tolist()}})),
}


@pytest.fixture
def recordings(tmp_path):
    directories = tmp_path / "before", tmp_path / "after"
    for directory in directories:
        directory.mkdir()
    return directories


@pytest.mark.parametrize("file", WRITERS)
def test_compare_recordings_detects_a_change_of_one_ulp(recordings, file):
    values = np.float32([1.5, np.nan, 2.5])
    perturbed = np.float32([1.5, np.nan, np.nextafter(values[2], np.float32(3))])
    for directory, array in zip(recordings, [values, perturbed], strict=True):
        WRITERS[file](directory / file, array)
    (difference,) = compare_recordings(*recordings)
    assert not difference.is_prose and difference.description.startswith("1 of ")


@pytest.mark.parametrize(
    ("before", "after", "expected_is_prose"),
    [
        ("a,b\n1,2", "b,a\n2,1", [False]),
        ("a\n1", "a\n1\n1", [False]),
        ("option\n4 t", "option\n5 t", [False]),
        ("verdict\npass", "verdict\nFAIL", [False]),
        ("option\nAs now", "option\nStatus quo", [True]),
        ("note\nThe fit has not yet converged.", "note\nThe fit did not converge.", [True]),
        ("file\n/tmp/golden-aaaaaaaa/reef.gpkg", "file\n/tmp/golden-bbbbbbbb/reef.gpkg", []),
    ],
)
def test_compare_recordings_separates_prose_from_labels_and_structure(recordings, before, after, expected_is_prose):
    for directory, text in zip(recordings, [before, after], strict=True):
        (directory / "table.csv").write_text(text)
    assert [difference.is_prose for difference in compare_recordings(*recordings)] == expected_is_prose


def test_compare_recordings_reports_a_removed_file(recordings):
    (recordings[0] / "figure.png").touch()
    (difference,) = compare_recordings(*recordings)
    assert (difference.file, difference.description, difference.is_prose) == ("figure.png", "removed", False)


@pytest.mark.parametrize(
    ("values", "mismatch_count"),
    [([10.001, 20, 30], 0), ([10, 20, 31], 1), ([30, 20, 10], 1), ([10, 20, np.nan], 1), ([np.nan] * 3, 1)],
)
def test_find_mismatches_allows_only_rounding_error(values, mismatch_count):
    actual, expected = ({"table.csv": {"catch_t": compute_statistics(np.array(v))}} for v in (values, [10, 20, 30]))
    assert len(find_mismatches(actual, expected)) == mismatch_count
