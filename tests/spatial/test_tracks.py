"""Larval connectivity from particle tracks. The fixtures hold one day of drift, 4 km to the north."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import toy
from pyproj import CRS

import kelpcast
from habitats.crs import LON_LAT, transform
from kelpcast.forecast.input_check import compute_sources_and_sinks
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
TRACKS = Path(__file__).parent / "tracks"
LOCAL_SUPPLY_ONLY = {"mainland_supply": 0, "local_supply": 1}


def build_scenario(file, **settings):
    return toy.build_scenario(larvae={"tracks": {"file": str(file)} | settings}, parameters=LOCAL_SUPPLY_ONLY)


def compute_connectivity(file, **settings):
    """Return the [to, from] settlement fractions between the southern 4 km of reef and the northern 2 km."""
    model = prepare_scenario(build_scenario(file, **settings)).model
    order = np.argsort(np.bincount(model.urchin_routes.node, model.latitude) / np.bincount(model.urchin_routes.node))
    return model.urchin_routes.settlement_fraction[np.ix_(order, order)]


@pytest.mark.parametrize("name", ["opendrift.nc", "parcels_3.zarr", "parcels_4.parquet"])
def test_each_track_format_gives_expected_connectivity(name):
    # Particles from the first 2 km end on the northern reef, and the rest drift past it.
    np.testing.assert_allclose(compute_connectivity(TRACKS / name, settling_distance_m=0), [[0, 0], [0.5, 0]])
    # At six hours, all have gone 1 km.
    early = compute_connectivity(TRACKS / name, settling_distance_m=0, settling_days=[0.25, 0.5])
    np.testing.assert_allclose(early, [[0.75, 0], [0.25, 0.5]])
    with pytest.raises(kelpcast.InputError, match="lasts 100 days: the longest is 1"):
        compute_connectivity(TRACKS / name, settling_days=100)


def write_tracks(years_and_ends):
    """Write 30 particles per year, released from the northern reef, and return the file name."""
    rows = [
        (f"{year}-{particle}", f"{year}-{month}-01", *transform(toy.X0 + 150, toy.Y0 + north_m, CRS(toy.CRS), LON_LAT))
        for year, end_m in years_and_ends
        for particle in range(30)
        for month, north_m in (("08", 5000), ("11", end_m))
    ]
    pd.DataFrame(rows, columns=["particle", "time", "lon", "lat"]).to_csv("tracks.csv", index=False)
    return "tracks.csv"


def test_each_spawning_year_uses_tracks_of_that_year():
    toy.write_vector("start.gpkg", toy.build_box(0, 0, 300, 4000), toy.build_box(0, 4000, 300, 6000), n=[0, 2])
    file = write_tracks([(year, 500 if year == 2027 else 30_000) for year in range(2025, 2045)])
    start = {"initial": {"urchins_per_m2": {"file": "start.gpkg", "field": "n"}}}
    results = kelpcast.run(build_scenario(file) | start | {"temperature": {"mean_c": 20, "sd_c": 0}})
    south_t = results["urchin_t"].sel(area="1").mean("replicate").to_series()
    # The years before the run have no tracks, so they use the mean connectivity, which is 1/20.
    gains_t = south_t.diff()
    assert gains_t.idxmax() == 2030 and gains_t[2030] > 2 * gains_t[2029]


def test_check_maps_sources_and_sinks_and_writes_release_points(cli):
    study = prepare_scenario(build_scenario(TRACKS / "opendrift.nc", settling_distance_m=0))
    source, sink = compute_sources_and_sinks(study.model).values()
    is_north = study.geography.parcels.xy_m[:, 1] > toy.Y0 + 4000
    np.testing.assert_allclose([source, sink], [1.5 * ~is_north, 3 * is_north], rtol=1e-5)
    assert len(kelpcast.check(build_scenario(TRACKS / "opendrift.nc")).figure.axes) == 5

    assert cli("check", toy.write_scenario(), "--release-points", "points.csv").code == 0
    points = pd.read_csv("points.csv")
    x, y = transform(points["longitude"], points["latitude"], LON_LAT, CRS(toy.CRS))
    assert shapely.contains_xy(toy.build_box(-20, 0, 320, 6000), x, y).all()
    assert points["reef_ha"].sum() == pytest.approx(toy.REEF_HA)
    assert "exists" in cli("check", "scenario.toml", "--release-points", "points.csv").err


def test_invalid_tracks_raise_descriptive_errors():
    Path("far.csv").write_text("particle,time,lon,lat\n1,0,13.2,67.3\n1,60,13.3,67.3\n")
    Path("metres.csv").write_text("particle,time,x,y\n1,0,610000,5360000\n")
    for file, message in {
        "far.csv": "none of the 1 tracks in far.csv starts near the reef",
        write_tracks([(2025, 30_000)]): "settles within 2000 m of the reef",
        "metres.csv": "not degrees",
        "reef.gpkg": "cannot be read as particle tracks",
    }.items():
        with pytest.raises(kelpcast.InputError, match=message):
            prepare_scenario(build_scenario(file))
