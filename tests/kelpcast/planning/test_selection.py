"""The option that a plan recommends."""

import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.planning.selection import is_dominated, select_max_catch, select_minimum

COLUMNS = ["catch_t", "barrens_cover_pct", "npv_million_aud"]
FISHERY = {"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 1.3}], "tac": [{"tonnes": 3}]}


def test_selection_never_returns_a_dominated_row():
    rng = np.random.default_rng(0)
    for _ in range(100):
        rows = rng.choice([0, 0.01, 0.4, 3], (6, 3)) + [137, 10, 0]
        table = pd.DataFrame(rows, columns=COLUMNS)
        expected = [any(b[0] >= a[0] and b[1] <= a[1] and b[2] >= a[2] and (a != b).any() for b in rows) for a in rows]
        assert is_dominated(table).tolist() == expected
        assert not expected[select_max_catch(table).name]
        assert not expected[select_minimum(table, np.zeros(6)).name]


@pytest.mark.parametrize(
    ("rows", "expected_index"),
    [
        ([[137.0, 14, 1], [136.9, 12, 2]], 1),
        ([[137.0, 14, 1], [135.0, 12, 2]], 0),
        ([[137.0, 12.0, 1], [137.0, 12.01, 5]], 1),
        ([[0.02, 12, 1], [0.06, 14, 0]], 1),
    ],
)
def test_select_max_catch_breaks_only_ties_within_rounding(rows, expected_index):
    assert select_max_catch(pd.DataFrame(rows, columns=COLUMNS)).name == expected_index


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("toy_coast", "skip_rendering")
def test_plan_recommends_the_undominated_option_within_the_default_stock_floor():
    scenario = toy.build_scenario(
        habitat={"cell_size_m": 1000}, initial={"urchins_per_m2": 1}, fishery=FISHERY, time={"end": 2036}
    )
    outcome = kelpcast.plan(scenario, tac=[1, 7], diver_hours=[0, 500], barrens_limit=100, from_=2026)
    assert outcome.table["floor_risk"].tolist() == outcome.table["stock_risk"].tolist()
    assert outcome.table["floor_risk"][2] > 0.2
    assert "“1 t, 500 diver hours” gives most catch" in " ".join(outcome.findings)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("toy_coast", "skip_rendering")
def test_plan_recommends_an_unlisted_status_quo_that_dominates_the_options():
    entry = {"areas": ["all"], "year": 2027, "cover": 0.01, "cost_aud_per_ha": 1e4}
    planning = {"from": 2026, "stock_floor_pct": 1, "options": [{"name": "wasted", "restoration": [entry]}]}
    scenario = toy.build_scenario(habitat={"cell_size_m": 1000}, fishery=FISHERY, time={"end": 2028}, planning=planning)
    findings = " ".join(kelpcast.plan(scenario).findings)
    assert "The status quo keeps" in findings and "gives most catch" not in findings
