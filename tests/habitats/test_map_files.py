"""Every supported map format gives the same reef as the reference file."""

import shutil
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
import toy
import xarray as xr
from rasterio.transform import Affine

from kelpcast.scenario.preparation import prepare_scenario
from management_areas.rule_types import Reserve, Tac

pytestmark = pytest.mark.usefixtures("toy_coast")
STRIP = toy.build_box(0, 0, 300, 6000)


def prepare_study(reef="reef.gpkg", habitat=None, **changes):
    return prepare_scenario(toy.build_scenario(habitat={"reef": reef, "crs": toy.CRS} | (habitat or {}), **changes))


def compute_reef_ha_by_cell(study):
    """Return hectares of reef by cell centre, excluding slivers caused by reprojection."""
    parcels = study.geography.parcels
    centres = shapely.get_coordinates(shapely.centroid(parcels.grid.build_cell_polygons(parcels.cell)))
    cells = {}
    for centre, reef_m2 in zip(map(tuple, centres), parcels.reef_m2, strict=True):
        cells[centre] = cells.get(centre, 0) + reef_m2 / 1e4
    return {centre: ha for centre, ha in cells.items() if ha > 0.05}


def assert_matches_reference_reef(reef, **options):
    assert compute_reef_ha_by_cell(prepare_study(reef, **options)) == pytest.approx(
        compute_reef_ha_by_cell(prepare_study()), abs=0.02
    )


def get_reef_error(reef, **habitat):
    return toy.capture_input_error(habitat={"reef": reef} | habitat)


@pytest.mark.parametrize(
    ("name", "driver", "crs"),
    [
        ("a.shp", None, "EPSG:4283"),
        ("a.geojson", None, "EPSG:4326"),
        ("a.kml", "KML", "EPSG:4326"),
        ("a.gdb", "OpenFileGDB", "EPSG:3577"),
        ("a.gpkg", None, "EPSG:3857"),
    ],
)
def test_vector_formats_match_reference_plain_and_zipped(name, driver, crs):
    Path("export").mkdir()
    toy.build_frame(shapely.force_3d(STRIP.segmentize(100), 5)).to_crs(crs).to_file(f"export/{name}", driver=driver)
    assert_matches_reference_reef(f"export/{name}")
    archive = Path(shutil.make_archive("packed", "zip", ".", "export"))
    assert_matches_reference_reef(str(archive.rename("packed.kmz" if driver == "KML" else archive)))


def test_web_mercator_is_not_used_as_grid_crs():
    toy.build_frame(STRIP).to_crs(3857).to_file("a.gpkg")
    study = prepare_scenario(toy.build_scenario(habitat={"reef": "a.gpkg"}))
    assert study.model.reef_m2.sum() / 1e4 == pytest.approx(toy.REEF_HA, rel=1e-3)
    assert "true metres" in get_reef_error("a.gpkg", crs="EPSG:3857")


def test_overlapping_invalid_empty_and_mixed_features_are_repaired():
    corners = np.array([[0, 0], [300, 900], [300, 0], [0, 900]]) + (toy.X0, toy.Y0)
    overlapping_parts = shapely.MultiPolygon([toy.build_box(0, 0, 300, 4000), toy.build_box(0, 2000, 300, 6000)])
    mixed = shapely.GeometryCollection([toy.build_box(0, 0, 300, 500), shapely.Point(toy.X0, 0)])
    shapes = shapely.Polygon(corners), overlapping_parts, shapely.Polygon(), None, mixed
    assert_matches_reference_reef(toy.write_vector("a.gpkg", *shapes))


def test_habitat_map_is_filtered_by_class():
    toy.write_vector("a.shp", STRIP, toy.build_box(300, 0, 800, 6000), SM_HAB_CLS=["Reef", "Sand"])
    assert_matches_reference_reef("a.shp")
    assert "Only 'Reef' in 'SM_HAB_CLS' count as reef" in prepare_study("a.shp").messages.warnings[0]
    toy.write_vector("b.shp", STRIP, toy.build_box(300, 0, 800, 6000), SM_HAB_CLS=["Sponge", "Sand"])
    assert 'classes = ["Sponge"]' in get_reef_error("b.shp")
    reef = {"file": "a.shp", "class_field": "sm_hab_cls"}
    assert_matches_reference_reef(reef | {"classes": ["reef"]})
    assert "Did you mean 'Reef'" in get_reef_error(reef | {"classes": ["Reef", "Reeef"]})


def test_multilayer_file_requires_layer():
    toy.build_frame(toy.build_box(0, 0, 9, 9)).to_file("a.gpkg", layer="sand")
    toy.build_frame(STRIP).to_file("a.gpkg", layer="rock")
    assert all(fragment in get_reef_error("a.gpkg") for fragment in ("a.gpkg", "'sand'", "'rock'", "layer ="))
    assert_matches_reference_reef({"file": "a.gpkg", "layer": "rock"})


def test_missing_or_incorrect_crs_is_rejected():
    toy.write_vector("a.shp", STRIP)
    Path("a.prj").unlink()
    assert "a.shp does not say what CRS" in get_reef_error("a.shp")
    assert_matches_reference_reef({"file": "a.shp", "crs": toy.CRS})
    assert "Set crs" in get_reef_error({"file": "a.shp", "crs": "EPSG:4326"})


@pytest.mark.parametrize("crs", ["EPSG:4326", toy.CRS])
def test_swapped_axes_require_swap_axes(crs):
    toy.build_frame(STRIP).to_crs(crs).geometry.transform(lambda xy: xy[:, ::-1]).to_file("a.gpkg")
    assert "swap_axes = true" in get_reef_error("a.gpkg")
    assert_matches_reference_reef({"file": "a.gpkg", "swap_axes": True})


def test_distant_feature_is_rejected_unless_clipped():
    strip_lon_lat = gpd.GeoSeries([STRIP], crs=toy.CRS).to_crs(4326)
    gpd.GeoSeries([strip_lon_lat[0], strip_lon_lat[0], shapely.box(158.8, -54.7, 158.9, -54.6)], crs=4326).to_file(
        "a.gpkg"
    )
    assert "habitat.boundary" in get_reef_error("a.gpkg")
    assert_matches_reference_reef("a.gpkg", habitat={"boundary": [[147, -43], [149, -41]]})
    assert_matches_reference_reef("a.gpkg", areas={"outside": "drop"})


def test_archive_over_unpacked_size_limit_is_rejected(monkeypatch):
    monkeypatch.setattr("habitats.io.file_access.MAX_UNPACKED_GB", 1e-6)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("reef.gpkg")
    assert "the limit is" in get_reef_error("a.zip")


@pytest.mark.parametrize("name", ["a.gpkg", "a.tif", "a.zip", "a.nc"])
def test_corrupt_file_is_rejected_by_name(name):
    Path(name).write_bytes(b"not a map")
    assert f"{name} cannot be read" in get_reef_error(name)


def build_strip_pixels(reef_value, background_value, dtype="float32"):
    values = np.full((120, 10), background_value, dtype)
    values[:, :6] = reef_value
    return values


@pytest.mark.parametrize(
    ("values", "profile", "settings"),
    [
        (build_strip_pixels(1, 0), {}, {}),
        (build_strip_pixels(1, np.nan), {}, {}),
        (build_strip_pixels(1, -9999), {}, {}),
        (build_strip_pixels(1, -3.4028235e38), {}, {}),
        (build_strip_pixels(1, 255, "uint8"), {}, {}),
        (build_strip_pixels(1, 7), {"nodata": 7}, {}),
        (build_strip_pixels(1, 7), {}, {"nodata": 7}),
        (build_strip_pixels(100, 0, "uint8"), {}, {"units": "percent"}),
        (build_strip_pixels(3, 1, "uint8"), {}, {"classes": [3]}),
        (build_strip_pixels(1, 0), {"pixel_m": 50.0000001, "west": 1e-4}, {}),
        (build_strip_pixels(1, 0), {"driver": "AAIGrid"}, {}),
    ],
)
def test_reef_raster_encodings_match_reference(values, profile, settings):
    name = "a.asc" if "driver" in profile else "a.tif"
    assert_matches_reference_reef({"file": toy.write_raster(name, values, **profile)} | settings)


def test_raster_at_cell_resolution_is_not_resampled():
    toy.write_raster("a.tif", np.float32([[0.5, 0], [1, 0.1]]), pixel_m=250, west=30, north=5970)
    assert sorted(compute_reef_ha_by_cell(prepare_study("a.tif")).values()) == pytest.approx([0.625, 3.125, 6.25])


def test_raster_values_above_one_require_units():
    assert 'units = "percent"' in get_reef_error(toy.write_raster("a.tif", build_strip_pixels(40, 0)))


def test_geographic_raster_has_correct_area():
    lon, lat = 148.33 + 0.001 * np.arange(0.5, 10), -41.9 + 0.001 * np.arange(0.5, 20)
    expected_ha = gpd.GeoSeries([shapely.box(148.33, -41.9, 148.34, -41.88)], crs=4326).to_crs(3577).area[0] / 1e4
    toy.write_raster(
        "a.tif", np.full((20, 10), 0.5), crs="EPSG:4326", transform=Affine(0.001, 0, 148.33, 0, -0.001, -41.88)
    )
    axes = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    layers = {name: (("lat", "lon"), np.full((20, 10), fraction)) for name, fraction in [("reef", 0.5), ("sand", 0.1)]}
    xr.Dataset(layers, axes).to_netcdf("a.nc")
    assert "layer =" in get_reef_error("a.nc")
    for reef in "a.tif", {"file": "a.nc", "layer": "reef"}:
        assert prepare_study(reef, areas=None).model.reef_m2.sum() / 1e4 == pytest.approx(expected_ha / 2, rel=1e-3)


def read_depths_m(depth):
    return prepare_study(habitat={"depth": depth}).geography.depth_m


def test_positive_negative_and_contour_depths_agree():
    slope = np.tile(np.arange(2.5, 50, 5, dtype="float32"), (120, 1))
    expected = read_depths_m(toy.write_raster("down.tif", slope))
    assert sorted(set(expected.round(3))) == [12.5, 27.5]
    np.testing.assert_allclose(read_depths_m(toy.write_raster("up.tif", -slope)), expected)
    lines = [toy.build_box(x, -100, x + 1, 6100).exterior for x in range(-1, 400, 50)]
    lines = [shapely.LineString(line.coords[:2]) for line in lines]
    toy.build_frame(*lines, CONTOUR=-np.arange(0, 45, 5)).to_crs(4326).to_crs(32255).to_file("contours.shp")
    np.testing.assert_allclose(read_depths_m({"file": "contours.shp", "field": "CONTOUR"}), expected, atol=0.1)
    assert "positive =" in get_reef_error("reef.gpkg", depth=toy.write_raster("mixed.tif", slope - 15))


def test_layer_gaps_are_filled_with_warning_or_rejected():
    values = np.full((120, 10), 12.0)
    values[:30] = np.nan
    study = prepare_study(habitat={"depth": toy.write_raster("a.tif", values)})
    assert "no usable value on 25% of the reef" in study.messages.warnings[0]
    values[:90], values[90:] = np.nan, 0.5
    assert "75% of the reef" in get_reef_error("reef.gpkg", exposure=toy.write_raster("b.tif", values))


@pytest.mark.parametrize("names", [[1, 2], [1.0, 2.0], ["1", " 2 "]])
def test_area_names_are_normalised_across_field_types(names):
    gpd.read_file("areas.gpkg").assign(area=names).to_crs(4326).to_file("a.shp")
    study = prepare_study(areas={"file": "a.shp"}, fishery={"tac": [{"areas": [1, "2"], "tonnes": 1}]})
    assert study.model.rules.area_names == ("1", "2")
    assert np.bincount(study.model.rules.area, study.model.reef_m2) / 1e4 == pytest.approx([93, 87], abs=0.01)


def test_area_names_match_case_insensitively():
    gpd.read_file("areas.gpkg").assign(area=["South", "North"]).to_file("a.gpkg")
    rules = prepare_study(areas={"file": "a.gpkg"}, fishery={"tac": [{"areas": ["SOUTH"], "tonnes": 1}]}).model.rules
    assert rules.format_group_name(rules.select_by_type(Tac)[0].areas) == "South"


def test_reef_outside_areas_and_overlapping_areas_are_rejected():
    toy.write_vector("a.gpkg", toy.build_box(-50, -50, 900, 3000), area=["south"])
    assert 'outside = "drop"' in toy.capture_input_error(areas={"file": "a.gpkg"})
    assert prepare_study(areas={"file": "a.gpkg", "outside": "drop"}).model.reef_m2.sum() == pytest.approx(9e5)
    toy.write_vector("b.gpkg", toy.build_box(-50, -50, 900, 4000), toy.build_box(-50, 3000, 900, 7000), area=["s", "n"])
    assert "'n', 's' overlap on 30.0 ha" in toy.capture_input_error(areas={"file": "b.gpkg"})


def test_inline_boundary_is_read_and_zone_off_reef_is_rejected():
    corners = shapely.get_coordinates(gpd.read_file("zone.geojson").to_crs(4326).geometry).tolist()
    model = prepare_study(reserves=[{"boundary": corners}]).model
    assert model.reef_m2[model.rules.select_by_type(Reserve)[0].zone].sum() == pytest.approx(3e5, rel=1e-3)
    assert "[longitude, latitude]" in toy.capture_input_error(
        reserves=[{"boundary": [corner[::-1] for corner in corners]}]
    )
    toy.write_vector("a.geojson", toy.build_box(5000, 0, 6000, 900))
    assert "reserves[1]: a.geojson touches no reef" in toy.capture_input_error(reserves=[{"file": "a.geojson"}])
    assert "is skipped" in prepare_study(reserves=[{"file": "a.geojson", "optional": True}]).messages.warnings[0]


def test_tiny_cell_size_is_rejected_with_cell_count_estimate():
    assert "about 28,8" in get_reef_error("reef.gpkg", cell_size_m=0.25)
    assert "the limit is" in get_reef_error(toy.write_raster("a.tif", build_strip_pixels(1, 0)), cell_size_m=0.25)


def test_parameters_and_initial_state_are_read_from_maps():
    toy.write_vector("a.gpkg", toy.build_box(0, 0, 300, 3100), toy.build_box(0, 3100, 300, 6000), recruits=[0, 350])
    initial_raster = toy.write_raster("a.tif", np.repeat(np.float32([3, 0]), [58, 62])[:, None] * np.ones(6))
    results = toy.run_scenario(
        parameters={"lobster_recruitment": {"file": "a.gpkg", "field": "recruits"}, "lobster_movement_m": 0},
        initial={"urchins_per_m2": initial_raster},
    )
    assert (
        toy.compute_series_mean(results, "lobster_t", area="1")
        == 0
        < toy.compute_series_mean(results, "lobster_t", area="2")
    )
    assert [toy.compute_series_mean(results, "barrens_cover_pct", 2025, area) for area in "12"] == [0, 100]


def test_class_filter_reports_excluded_area():
    classes = ["Reef", "Patchy reef", "Sand"]
    toy.write_vector(
        "a.shp", STRIP, toy.build_box(300, 0, 400, 6000), toy.build_box(400, 0, 900, 6000), SM_HAB_CLS=classes
    )
    messages = prepare_study({"file": "a.shp", "class_field": "SM_HAB_CLS", "classes": ["Reef"]}).messages
    assert "60.0 ha of 'Patchy reef'" in messages.warnings[0] and "'Sand' 300.0 ha" in " ".join(messages.read_log)


def test_map_with_only_reef_classes_needs_no_filter():
    halves = toy.build_box(0, 0, 300, 3000), toy.build_box(0, 3000, 300, 6000)
    toy.write_vector("a.gpkg", *halves, SM_HAB_CLS=["Reef", "Low profile reef"], label=["Sandy Bay", "Bluff"])
    assert_matches_reference_reef("a.gpkg")
    assert prepare_study("a.gpkg").messages.warnings == []


@pytest.mark.parametrize(
    "changes",
    [
        {"habitat": {"reef": {"file": "reef.gpkg", "nodata": 3}}},
        {"habitat": {"depth": {"file": "depth.tif", "field": "z"}}},
        {"habitat": {"depth": {"file": "depth.tif", "classes": [10]}}},
        {"habitat": {"land": {"file": "land.gpkg", "class_field": "kind"}}},
        {"reserves": [{"areas": [1], "layer": "zones"}]},
        {"fishery": {"tac": [{"tonnes": 3, "units": "kg"}]}},
        {"temperature": {"mean_c": 12, "sd_c": 0.3, "site": "Bicheno"}},
    ],
)
def test_setting_without_effect_is_rejected(changes):
    assert "has no effect" in toy.capture_input_error(**changes)


def test_link_limit_is_checked_before_parcels_are_built(monkeypatch):
    monkeypatch.setattr("habitats.reef_mask.build_parcels", lambda *_: pytest.fail("the grid was cut"))
    assert "pairs of cells; the limit is" in get_reef_error("reef.gpkg", cell_size_m=5)
