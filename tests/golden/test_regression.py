"""Each golden case reproduces the summary statistics in expected.tsv.

After an intended change, run `python tests/golden/record.py --update-expected` and review the diff.

A sampler's or an optimiser's path depends on the last digit, which differs between processors. The
cases marked `is_path_dependent` are therefore held only to completing and to writing the same tables
with the same columns. compare.py checks their values exactly, on one machine.
"""

import pytest
from golden.cases import CASES
from golden.record import record_case
from golden.summaries import find_mismatches, read_expected, summarise_case

pytestmark = pytest.mark.system


@pytest.mark.parametrize("name", CASES)
def test_case_matches_expected_statistics(name, tmp_path):
    expected = read_expected([name])
    assert expected, f"expected.tsv has no case {name!r}; run record.py --update-expected"
    record_case(name, tmp_path / name)
    mismatches = find_mismatches(summarise_case(name, tmp_path / name), expected)
    assert not mismatches, "\n".join(mismatches)
