"""An observation is identified by its measure, year and location, whatever its source is called."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
from pyproj import Transformer

from kelpcast.assimilation.lobster_posterior import classify_series_rows
from kelpcast.observations.ledger import FULL_FIT_YEAR, Ledger, build_ledger
from kelpcast.observations.loader import read_observations
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = pytest.mark.usefixtures("toy_coast")
RESERVE = {"reserves": [{"name": "Bay", "file": "zone.geojson", "from": 2035}]}


def read_calibration(calibration, cell_size_m=1000, **changes):
    study = prepare_scenario(
        toy.build_scenario(calibration=calibration, habitat={"cell_size_m": cell_size_m}, **changes)
    )
    return read_observations(study)[0].fitted, study.geography.parcels


def get_statuses(draw, calibration, **changes):
    ledger = Ledger(draw, *read_calibration(calibration, **changes))
    return [ledger.get_status(source, entry) for source, entries in ledger.observations.items() for entry in entries]


def make_total(area, **changes):
    return {"areas": [area], "year": 2027, "measure": "urchins_per_m2", "value": 0.3, "sd": 0.1} | changes


def write_totals(path, *rows):
    Path(path).write_text("zone,year,urchins_per_m2,sd\n" + "".join(f"{row},0.1\n" for row in rows))
    return {"totals": [{"file": path, "zones": {"file": "bays.gpkg", "name_field": "bay"}}]}


def write_transects(path, north_m, densities):
    transformer = Transformer.from_crs(toy.CRS, 4326, always_xy=True)
    lon, lat = transformer.transform(np.full(len(north_m), toy.X0 + 100), toy.Y0 + np.array(north_m))
    pd.DataFrame({"lon": lon, "lat": lat, "year": 2027, "density": densities}).to_csv(path, index=False)
    return {"surveys": {"file": path, "transect_m2": 200}}


def test_ledger_identifies_a_total_by_measure_year_and_location():
    south = make_total("1", name="Survey")
    draw = build_ledger(*read_calibration({"totals": [south]}))
    totals = [make_total("2", name="Survey"), south | {"name": "Renamed"}, south | {"year": 2028}]
    totals += [south | {"measure": "urchin_kg_per_m2"}, south | {"value": 0.4}]
    expected = ["new", "used", "new", "new", "new"]
    assert get_statuses(draw, {"totals": totals}, cell_size_m=700, **RESERVE) == expected
    assert get_statuses(draw, {"totals": totals[:1]}) == ["new"]
    assert get_statuses(draw, {"totals": [south | {"name": "Renamed", "value": 0.4}]}) == ["revised"]
    assert get_statuses(draw | {FULL_FIT_YEAR: 2027}, {"totals": totals[:3]}) == ["late", "used", "new"]


def test_ledger_identifies_each_row_of_a_moved_and_reordered_table():
    bays = toy.build_box(-50, 1300, 150, 2500), toy.build_box(150, 1300, 900, 2500), toy.build_box(-50, 4000, 900, 5200)
    toy.write_vector("bays.gpkg", *bays, bay=["Shallow", "Deep", "North"])
    draw = build_ledger(*read_calibration(write_totals("old.csv", "Shallow,2027,0.3", "North,2027,0.5")))
    extended = write_totals("new.csv", "North,2027,0.5", "Deep,2027,0.3", "Shallow,2027,0.3")
    assert get_statuses(draw, extended, **RESERVE) == ["used", "new", "used"]
    assert get_statuses(draw, write_totals("old.csv", "Shallow,2027,0.5", "North,2027,0.3")) == ["revised"] * 2
    toy.write_vector("shallow.gpkg", bays[0])
    single = make_total("1", file="shallow.gpkg")
    assert get_statuses(draw, {"totals": [single]}) == ["used"]


def test_ledger_distinguishes_transects_with_equal_counts_at_other_sites():
    draw = build_ledger(*read_calibration(write_transects("old.csv", [500, 1500], [0.1, 0.5])))
    assert get_statuses(draw, write_transects("reordered.csv", [1500, 500], [0.5, 0.1]), **RESERVE) == ["used"]
    assert get_statuses(draw, write_transects("swapped.csv", [500, 1500], [0.5, 0.1])) == ["revised"]
    assert get_statuses(draw, write_transects("north.csv", [4500, 5500], [0.1, 0.5])) == ["new"]


def test_ledger_identifies_a_map_after_a_reserve_cuts_its_parcels():
    def write_map(name, south_m):
        barrens = toy.write_vector(f"{name}.gpkg", toy.build_box(0, south_m + 200, 300, south_m + 700))
        surveyed = toy.write_vector(f"{name}_surveyed.gpkg", toy.build_box(0, south_m, 300, south_m + 1800))
        return {"file": barrens, "surveyed": surveyed, "year": 2027}

    draw = build_ledger(*read_calibration({"barrens": [write_map("south", 0)]}))
    maps = [write_map("renamed", 0), write_map("north", 4000)]
    assert get_statuses(draw, {"barrens": maps}, **RESERVE) == ["used", "new"]


def test_ledger_honours_the_named_entries_of_earlier_releases():
    draw = {"evidence of urchins_per_m2 at South in 2027": 5351148, FULL_FIT_YEAR: 0}
    south, north = make_total("1", name="South"), make_total("2", name="North")
    assert get_statuses(draw, {"totals": [south, north]}) == ["used", "new"]
    assert get_statuses(draw, {"totals": [south | {"value": 0.4}]}) == ["revised"]
    assert get_statuses(draw | {FULL_FIT_YEAR: 2027}, {"totals": [south | {"name": "Renamed"}]}) == ["used"]


def make_series(*rows):
    return pd.DataFrame(rows, columns=["series", "areas", "year", "value"]).assign(measure="catch_rate", cv=0.2)


def test_lobster_series_are_identified_by_areas_and_year_under_any_label():
    previous_series = make_series(("a.csv", (0,), 2025, 1.0), ("a.csv", (0,), 2027, 1.2), ("b.csv", (0,), 2027, 7.0))
    expected_statuses = {
        ("moved.csv", (0,), 2025, 1.0): "used",
        ("moved.csv", (0,), 2026, 1.1): "late",
        ("moved.csv", (0,), 2027, 1.2): "used",
        ("moved.csv", (0,), 2028, 1.2): "new",
        ("b.csv", (0,), 2027, 8.0): "revised",
        ("b.csv", (1,), 2027, 7.0): "new",
    }
    assert list(classify_series_rows(make_series(*expected_statuses), previous_series, 2027)["standing"]) == list(
        expected_statuses.values()
    )
