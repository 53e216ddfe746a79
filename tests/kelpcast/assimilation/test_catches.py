"""Recorded catches in the assessment's table replace the TACs of their year, sector by sector."""

from pathlib import Path

import pytest
import toy

from habitats.errors import ValidationMessages
from kelpcast.assimilation.lobster_posterior import read_historical_series
from kelpcast.assimilation.scenario_changes import append_catches, read_series_catches
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = pytest.mark.usefixtures("toy_coast")
STANDING_TAC = {"commercial_tonnes": 4, "recreational_tonnes": 2}
AREA_TACS = [{"areas": [area], "commercial_tonnes": 2, "from": 2026} for area in "12"]


@pytest.mark.parametrize("tacs", [[STANDING_TAC], [{"file": "tacs.csv"}], [STANDING_TAC, *AREA_TACS]])
@pytest.mark.parametrize(
    ("table", "expected_t"),
    [
        ("year,commercial_t,recreational_t\n2027,1,3\n", (1, 3)),
        ("year,sector,catch_t\n2027,commercial,1\n2027,recreational,3\n", (1, 3)),
        ("year,area,commercial_t\n2027,1,1\n2027,2,0.5\n", (1.5, 2)),
        ("year,catch_t\n2027,3\n", (2, 1)),
        ("year,area,catch_t\n2027,1,1\n2027,all,3\n", (2, 1)),
    ],
)
def test_series_catches_replace_the_tac_and_keep_their_sectors(tacs, table, expected_t):
    rows = "".join(f"{year},4,2\n" for year in range(2025, 2030))
    Path("tacs.csv").write_text(f"year,commercial_tonnes,recreational_tonnes\n{rows}")
    Path("series.csv").write_text(table)
    sections = {"habitat": {"cell_size_m": 3000}, "time": {"end": 2029}, "assessment": {"observations": "series.csv"}}
    config = toy.build_scenario(fishery={"tac": tacs}, **sections)
    study = prepare_scenario(config)
    series = read_historical_series(study.scenario.assessment, study, ValidationMessages()).assign(is_new=True)
    catches = read_series_catches(series, study, study)
    rules = prepare_scenario(append_catches(config, catches, study.model.rules.area_names)).model.rules
    for year, (commercial_t, recreational_t) in {2026: (4, 2), 2027: expected_t, 2028: (4, 2)}.items():
        assert sum(tac.recreational_t for tac in rules.get_tacs(year)) == pytest.approx(recreational_t)
        assert sum(tac.total_t for tac in rules.get_tacs(year)) == pytest.approx(commercial_t + recreational_t)
