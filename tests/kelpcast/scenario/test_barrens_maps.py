"""Reading of one barrens pattern from each supported map format."""

import numpy as np
import pandas as pd
import pytest
import shapely
import toy

import kelpcast
from kelpcast.observations.loader import read_observations
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
# In 50 m pixels: stripes of barrens on a third of the south, kelp north of it, then a gap.
COVER = np.zeros((120, 6), np.float32)
COVER[60::3], COVER[:20] = 100, np.nan
STRIPES = [toy.build_box(0, y, 300, y + 50) for y in range(100, 3000, 150)]
SURVEYED_EXTENT = toy.build_box(0, 0, 300, 5000)
KELP = SURVEYED_EXTENT.difference(shapely.union_all(STRIPES))


def build_points(**columns):
    north_m = np.arange(25, 5000, 50)
    is_bare = (north_m < 3000) & (north_m % 150 > 100)
    values = {name: np.where(is_bare, *pair) for name, pair in columns.items()}
    return toy.build_frame(*shapely.points(toy.X0 + 150 + 0 * north_m, toy.Y0 + north_m), **values)


def to_lon_lat_table(frame):
    lon_lat = frame.geometry.to_crs(4326)
    return pd.DataFrame(frame.drop(columns="geometry")).assign(lon=lon_lat.x, lat=lon_lat.y)


def write_barrens_raster(values, **profile):
    return toy.write_raster("barrens.tif", values, **profile)


CODES = np.nan_to_num(COVER / 50 + 1, nan=9).astype(np.uint8)
ENTRY_BUILDERS = {
    "percent": lambda: {"file": write_barrens_raster(COVER)},
    "presence": lambda: {"file": write_barrens_raster(np.nan_to_num(COVER / 100, nan=255).astype(np.uint8))},
    "classes": lambda: {"file": write_barrens_raster(CODES), "classes": [3], "unsurveyed_classes": [9]},
    "scores": lambda: {"file": write_barrens_raster(CODES, nodata=9), "cover_pct_by_class": {1: 0, 3: 100}},
    "outlines": lambda: {"file": toy.build_frame(*STRIPES, *STRIPES[:3]), "surveyed": toy.build_frame(SURVEYED_EXTENT)},
    "cover": lambda: {
        "file": toy.build_frame(
            toy.build_box(0, 0, 300, 3000), toy.build_box(0, 3000, 300, 5000), cover_pct=[100 / 3, 0]
        )
    },
    "habitats": lambda: {
        "file": toy.build_frame(*STRIPES, KELP, kind=["Barrens"] * 20 + ["kelp"]).to_crs(4326),
        "class_field": "kind",
        "classes": "barrens",
    },
    "video": lambda: {"file": build_points(barrens=("yes", "no")), "reach_m": 160},
    "table": lambda: {"file": to_lon_lat_table(build_points(cover=("100%", "0%"))), "reach_m": 160},
}


@pytest.mark.parametrize("cell_m", [100, 2000])
@pytest.mark.parametrize("map_format", ENTRY_BUILDERS)
def test_initial_barrens_cover_matches_map_at_any_cell_size(map_format, cell_m):
    initial = {"urchins_per_m2": 0.001, "barrens": ENTRY_BUILDERS[map_format]()}
    scenario = toy.build_scenario(initial=initial, habitat={"cell_size_m": cell_m}, time={"end": 2027})
    with pytest.warns(UserWarning, match="says nothing of 1[4-7]% of the reef"):
        results = kelpcast.run(scenario | {"parameters": {"mainland_supply": 0}})
    assert results["reef_ha"].values[-1] == pytest.approx(toy.REEF_HA)
    for year in 2025, 2027:
        assert toy.compute_series_mean(results, "barrens_cover_pct", year) == pytest.approx(100 / 6, abs=1)
        assert toy.compute_series_mean(results, "barrens_cover_pct", year, "2") < 1


def test_unsurveyed_reef_is_not_treated_as_kelp():
    initial = {"urchins_per_m2": 5, "barrens": ENTRY_BUILDERS["percent"]()}
    results = toy.run_scenario(initial=initial, time={"end": 2025})
    assert results["local_evidence"].values[[0, -1], 0].tolist() == [0, 0.5]
    assert results["barrens_cover"].values[0, 0, 0] > 95
    assert "by grazing its kelp" in results.attrs["warnings"]
    (observation,) = read_barrens_observations(ENTRY_BUILDERS["percent"]())
    assert observation.counted_m2.sum() == pytest.approx(300 * 5000, rel=0.01)
    assert np.average(observation.values, weights=observation.counted_m2.sum(axis=1)) == pytest.approx(20, abs=0.3)


def read_barrens_observations(*entries):
    scenario = toy.build_scenario(calibration={"barrens": [{"year": 2030} | entry for entry in entries]})
    return read_observations(prepare_scenario(scenario))[0].fitted


def test_observation_sd_ignores_pixel_size_and_grows_with_fewer_points():
    coarse = read_barrens_observations(ENTRY_BUILDERS["percent"]())[0]
    fine = read_barrens_observations({"file": write_barrens_raster(COVER.repeat(10, 0).repeat(10, 1), pixel_m=5)})[0]
    pd.testing.assert_frame_equal(fine.rows, coarse.rows)
    dense, sparse = (
        read_barrens_observations({"file": build_points(present=(1, 0))[::stride]})[0] for stride in (1, 20)
    )
    assert coarse.rows["sd"].max() < dense.rows["sd"].min() < sparse.rows["sd"].min() / 2


def test_residuals_of_simulated_map_have_identity_covariance():
    (observation,), rng = read_barrens_observations(ENTRY_BUILDERS["percent"]()), np.random.default_rng(1)
    true_cover_pct = np.linspace(35, 65, len(observation.values))
    residuals = np.vstack(
        [
            observation.simulate_observations(true_cover_pct, rng).compute_residuals(true_cover_pct[None])
            for _ in range(1500)
        ]
    )
    np.testing.assert_allclose(np.cov(residuals.T), np.eye(len(true_cover_pct)), atol=0.12)


def test_year_field_yields_one_map_per_year():
    two_years = pd.concat(
        [build_points(cover=(100, 0)).assign(year=2027), build_points(cover=(80, 40)).assign(year=2031)]
    )
    observations = read_barrens_observations({"file": two_years, "year": None})
    assert [observation.years[0] for observation in observations] == [2027, 2031]
    assert observations[1].values.min() == pytest.approx(40)
    assert "has the years 2027, 2031" in toy.capture_input_error(initial={"barrens": {"file": two_years}})


@pytest.mark.parametrize(
    ("build_entry", "expected_pattern"),
    [
        (lambda: {"file": write_barrens_raster(COVER / 200)}, "percentages or fractions"),
        (lambda: {"file": toy.build_frame(SURVEYED_EXTENT, cover_pct=[0.4])}, "percentages or fractions"),
        (lambda: {"file": write_barrens_raster(CODES)}, "look like classes or scores"),
        (lambda: {"file": write_barrens_raster(COVER), "units": "fraction"}, "outside 0 to 1"),
        (lambda: {"file": write_barrens_raster(CODES), "cover_pct_by_class": {3: 90}}, "unknown class '1', '9'"),
        (lambda: {"file": write_barrens_raster(CODES), "classes": [4]}, "has no class '4'"),
        (lambda: {"file": write_barrens_raster(COVER, west=9000)}, "no overlap with the reef"),
        (lambda: {"file": toy.build_frame(toy.build_box(900, 0, 990, 90))}, "no overlap with the reef"),
        (lambda: {"file": build_points(cover=(90, 0)).translate(9000).to_frame("geometry")}, "no overlap"),
        (lambda: {"file": toy.build_frame(STRIPES[0], KELP, kind=["b", "Kelp"])}, "the field 'kind'"),
        (lambda: {"file": toy.build_frame(SURVEYED_EXTENT, SURVEYED_EXTENT, cover=[20, 60])}, "overlap on 100%"),
        (lambda: {"file": write_barrens_raster(COVER), "year": 2060}, "2060, which is outside the run"),
        (lambda: {"file": write_barrens_raster(COVER), "year": None}, "Set year"),
    ],
)
def test_ambiguous_or_invalid_map_raises_error_naming_its_key(build_entry, expected_pattern):
    with pytest.raises(kelpcast.InputError, match=expected_pattern) as caught:
        read_barrens_observations(build_entry())
    assert "calibration.barrens[1]: barrens." in str(caught.value)


def test_fraction_units_are_converted_to_percent():
    (observation,) = read_barrens_observations({"file": write_barrens_raster(COVER / 200), "units": "fraction"})
    assert np.average(observation.values, weights=observation.counted_m2.sum(axis=1)) == pytest.approx(10, abs=0.2)


def test_missing_depths_are_filled_with_warning():
    depth = np.full((120, 6), np.nan, np.float32)
    depth[:, 4:] = 12
    with pytest.warns(UserWarning, match="no usable value on 6[0-9]% of the reef"):
        results = kelpcast.check(toy.build_scenario(habitat={"depth": write_barrens_raster(depth)}))
    assert results.mean_depth_m == pytest.approx(12)
