"""Requests that are not taken in full are reported with what is landed."""

import pytest
import toy

import kelpcast
from kelpcast.forecast.summary import describe_forecast

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]


def build_scenario(tac_t, harvest_t):
    return toy.build_scenario(
        habitat={"cell_size_m": 1000},
        time={"end": 2030},
        initial={"urchins_per_m2": 2},
        fishery={"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 0.6}], "tac": [{"tonnes": tac_t}]},
        culling=[{"areas": ["all"], "tonnes": harvest_t}],
    )


def test_run_summary_gives_the_landings_and_the_shortfall():
    results = kelpcast.run(build_scenario(50, 200))
    lobster, urchin = (line for line in describe_forecast(results) if "not all taken" in line)
    for finding, name, requested_t in (lobster, "catch_t", 50), (urchin, "cull_t", 200):
        assert f"t in 2030 ({requested_t - toy.compute_series_mean(results, name):,.1f} t short)" in finding
    hindcast_t = float(results["cull_t"].sel(area="all", year=slice(2029)).mean("replicate").sum())
    expected = f"{5 * 200 - hindcast_t:.1f} t short of the requested urchin harvest"
    assert expected in " ".join(describe_forecast(results.assign_attrs(hindcast_until=2029)))


def test_run_summary_has_no_shortfall_when_all_is_taken():
    assert "not all taken" not in " ".join(describe_forecast(kelpcast.run(build_scenario(1, 1))))


def test_plan_landings_and_shortfall_add_up_to_the_request():
    outcome = kelpcast.plan(build_scenario(1, 200), tac=[50], from_=2026)
    (row,) = outcome.table.itertuples()
    assert row.cull_t + row.cull_shortfall_t == pytest.approx(200, rel=1e-4)
    for landed_t, requested_t in (row.cull_t, 200), (row.catch_t, 50):
        assert f"{landed_t:.1f} t with “50 t” ({requested_t - landed_t:.1f} t short)" in " ".join(outcome.findings)
