"""Summary statistics of a recorded case, and expected.tsv, the committed file that holds them."""

from pathlib import Path

import numpy as np
from golden.cases import CASES
from golden.readers import read_arrays

EXPECTED_PATH = Path(__file__).with_name("expected.tsv")
HEADER = """\
# Written by `python tests/golden/record.py --update-expected`. Under each [case/file], a line has the name of a
# numeric column or array, then the count, mean, standard deviation and index-weighted mean of its finite values.
# A path-dependent case lists only the names of its tables' columns.
"""
# The NetCDF files of a plan's options are left out to keep expected.tsv small. Its tables summarise them.
SUMMARISED_FILES = ("**/*.csv", "**/*.tif", "*/*.nc", "*.stdout.json")
# Processors round single precision differently, and a reef near its tipping point amplifies the difference.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 5e-3, 1e-3

type Statistics = tuple[float, ...]
type Summary = dict[str, dict[str, Statistics]]  # by file, then by array name


def compute_statistics(array):
    """Return the count, mean, standard deviation and index-weighted mean, which detects reordered values."""
    values = array[np.isfinite(array)].astype(float)
    if not values.size:
        return (0,)
    return values.size, values.mean(), values.std(), np.average(values, weights=np.arange(1, values.size + 1))


def summarise_case(name, case_directory) -> Summary:
    summary = {}
    is_path_dependent = CASES[name].is_path_dependent
    patterns = ["*/*.csv"] if is_path_dependent else SUMMARISED_FILES
    for path in sorted(path for pattern in patterns for path in case_directory.glob(pattern)):
        arrays = {key: array for key, array in read_arrays(path).items() if "<" not in key}
        summary[f"{name}/{path.relative_to(case_directory).as_posix()}"] = (
            dict.fromkeys(arrays, ())
            if is_path_dependent
            else {key: compute_statistics(array) for key, array in arrays.items() if array.dtype != object}
        )
    return summary


def is_within_tolerance(actual, expected):
    """Counts must be equal. The relative tolerance is a fraction of the expected root mean square."""
    if len(expected) <= 1 or actual[0] != expected[0]:
        return actual[:1] == expected[:1]
    tolerance = RELATIVE_TOLERANCE * np.hypot(*expected[1:3]) + ABSOLUTE_TOLERANCE
    return np.allclose(actual[1:], expected[1:], rtol=0, atol=tolerance)


def format_statistics(statistics):
    return [f"{value:.0f}" for value in statistics[:1]] + [f"{value:.5g}" for value in statistics[1:]]


def find_mismatches(actual: Summary, expected: Summary):
    """Describe each expected array that is missing or outside the tolerance. Additional arrays are allowed."""
    mismatches = []
    for file, arrays in expected.items():
        for name, statistics in arrays.items():
            if name not in actual.get(file, {}):
                mismatches.append(f"{file}: {name} is missing")
            elif not is_within_tolerance(actual[file][name], statistics):
                actual_text, expected_text = (" ".join(format_statistics(s)) for s in (actual[file][name], statistics))
                mismatches.append(f"{file}: {name} has statistics {actual_text}; expected {expected_text}")
    return mismatches


def read_expected(cases) -> Summary:
    summary = {}
    for line in EXPECTED_PATH.read_text("utf-8").removeprefix(HEADER).splitlines():
        if line.startswith("["):
            arrays = summary[line[1:-1]] = {}
        else:
            name, *statistics = line.split("\t")
            arrays[name] = tuple(map(float, statistics))
    return {file: arrays for file, arrays in summary.items() if file.split("/")[0] in cases}


def update_expected(case_directories):
    """Replace the summaries of the given cases in expected.tsv, and keep those of the other cases."""
    other_cases = CASES.keys() - case_directories.keys()
    summary = read_expected(other_cases) if other_cases else {}
    for name, directory in case_directories.items():
        summary |= summarise_case(name, directory)
    lines = []
    for file, arrays in sorted(summary.items()):
        lines.append(f"[{file}]")
        lines += ["\t".join([name, *format_statistics(statistics)]) for name, statistics in arrays.items()]
    EXPECTED_PATH.write_text(HEADER + "\n".join(lines) + "\n", "utf-8")
