"""The zones that `compare` reports as new."""

import pytest
import shapely
import toy

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
RESERVE = {"name": "Maria Island", "file": "zone.geojson"}
HARVEST = {"name": "Maria Island", "file": "wide.gpkg", "tonnes": 1}


@pytest.mark.parametrize(
    ("changes", "expected_zones"),
    [
        ({"culling": []}, []),
        ({"reserves": [RESERVE | {"file": "redrawn.gpkg"}]}, []),
        ({"reserves": [RESERVE, {"name": "Extension", "file": "wide.gpkg"}]}, ["Extension"]),
    ],
)
def test_compare_reports_only_zones_that_are_new_of_their_kind(changes, expected_zones):
    toy.write_vector("wide.gpkg", toy.build_box(-50, 0, 900, 3000))
    toy.write_vector("redrawn.gpkg", shapely.reverse(toy.build_box(-50, 1100, 900, 2100)).segmentize(100))
    base = toy.build_scenario(habitat={"cell_size_m": 1000}, time={"end": 2026}, reserves=[RESERVE], culling=[HARVEST])
    tables = kelpcast.compare(base, base | changes | {"name": "other"}).tables
    assert (tables["compare_zones"]["zone"].unique().tolist() if "compare_zones" in tables else []) == expected_zones
