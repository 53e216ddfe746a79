"""Plans that are opened again from their directory."""

import pytest
import toy

import kelpcast

NAMES = ["None", "NA", "N/A", "#N/A", "1", "nan", "-1"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("toy_coast", "skip_rendering")
def test_open_results_keeps_names_that_resemble_missing_values():
    halves = toy.build_box(-50, -50, 900, 3000), toy.build_box(-50, 3000, 900, 6050)
    toy.write_vector("named.gpkg", *halves, area=["NA", "None"])
    scenario = toy.build_scenario(
        habitat={"cell_size_m": 1000},
        time={"end": 2026},
        areas={"file": "named.gpkg"},
        hypotheses=[{"name": name, "description": "As published."} for name in ("None", "1")],
        planning={"options": [{"name": name} for name in NAMES]},
    )
    expected = kelpcast.plan(scenario, zones="named.gpkg", zone_field="area", quick=True, out="out")
    actual = kelpcast.open_results("out")
    assert actual.table["option"].tolist() == list(actual.maps) == NAMES
    assert actual.table["aud_per_ha_saved"].isna().all()
    assert actual.maps["NA"]["area"].values.tolist() == ["NA", "None", "all"]
    for title, table in expected.tables.items():
        for column in {"option", "area", "riskiest_area", "zone", "hypothesis"} & set(table):
            assert actual.tables[title][column].tolist() == table[column].tolist(), (title, column)
