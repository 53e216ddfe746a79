from pathlib import Path

import numpy as np
import pytest
import toy
from scipy.spatial.distance import cdist
from scipy.stats import kstest, norm

from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics import kernel, reference_kernel
from local_dynamics.parameters import get_point_estimates
from local_dynamics.species import LOBSTER
from spatial import recruitment
from spatial.dispersal import KM_PER_DEGREE, DispersalNodes
from spatial.random_fields import GeocentricPoints, sample_gaussian_field
from spatial.random_streams import RandomStreams, sample_parameter_values
from spatial.simulation import Simulation

pytestmark = pytest.mark.usefixtures("toy_coast")
AREA_CORRELATION = np.full((1, 1), 0.6)
WARM = {"mean_c": 20, "sd_c": 0}


def test_default_cell_matches_published_single_reef_model():
    years = {"start": 2000, "end": 2014}
    model = prepare_scenario(toy.build_scenario(time=years, areas=None, parameters={"lobster_movement_m": 0})).model
    streams = RandomStreams(3, 0)
    simulation = Simulation(model, streams)
    reefs, values = simulation.reefs, simulation.values
    state = reference_kernel.State(reefs.seaweed, reefs.urchins, reefs.lobsters)
    is_warm = streams.draw_annual_normals("warm years", model.years) > norm.isf(0.4)
    urchin_multipliers = is_warm * np.exp(streams.create_rng("urchin years").normal(-0.15, 0.5, 2015)[2000:])
    for urchins, lobsters in zip(
        urchin_multipliers,
        recruitment.draw_lobster_multipliers(model.years, ("all",), AREA_CORRELATION, streams.draw_annual_normals),
        strict=True,
    ):
        simulation.run_year()
        recruits = urchins * values["urchin_recruitment"], lobsters * values["lobster_recruitment"]
        for _ in range(26):
            state, _ = reference_kernel.advance_step(state, values, *recruits)
    np.testing.assert_allclose(reefs.urchins, state.urchins, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(reefs.lobsters, state.lobsters, rtol=1e-3, atol=1e-3)


def test_dispersal_kernel_integrates_to_one_and_drifts_south():
    east_km, north_km = np.mgrid[-50:51:4, -70:51:4].reshape(2, -1)
    source = np.argmin(np.hypot(east_km, north_km))
    water_km = cdist(*[np.column_stack([east_km, north_km])] * 2)
    nodes = DispersalNodes(None, east_km / KM_PER_DEGREE, north_km / KM_PER_DEGREE, water_km)
    settlement_fraction = 16 * nodes.compute_arrival_per_km2(10, 20, 180)[:, source]
    assert settlement_fraction.sum() == pytest.approx(1, abs=1e-3)
    assert settlement_fraction @ (north_km - north_km[source]) == pytest.approx(-20, abs=0.05)
    assert np.sqrt(settlement_fraction @ (east_km - east_km[source]) ** 2) == pytest.approx(10, abs=0.05)


def test_warm_winter_produces_recruits_three_years_later():
    rows = "".join(f"{year},{12.1 if year == 2027 else 11.9}\n" for year in range(2022, 2045))
    Path("sst.csv").write_text("year,temperature\n" + rows)
    results = toy.run_scenario(temperature={"file": "sst.csv"}, initial={"urchins_per_m2": 0})
    assert toy.compute_series_mean(results, "urchin_t", 2029) == 0 < toy.compute_series_mean(results, "urchin_t", 2030)
    assert "first being 2045" in toy.capture_input_error(temperature={"file": "sst.csv"}, time={"end": 2050})


def test_warming_extends_recruitment_southward():
    temperature = recruitment.Temperature(-42, 0.4, mean_c=11.9, year=2000, trend_c_per_decade=0.2)
    latitude = np.array([-41.0, -42, -43])
    is_above_threshold = [
        (temperature.compute_station_c(np.array([year]), 0) + temperature.compute_offset_c(0, latitude) > 12).tolist()
        for year in (2000, 2010, 2040)
    ]
    assert is_above_threshold == [[True, False, False], [True, True, False], [True, True, True]]


def test_mainland_supply_decays_southward_and_rises_until_end_year():
    fixed = {"mainland_supply": 2, "mainland_decay": 20 * np.log(1.5), "mainland_rise": np.log(3)}
    larvae = {"mainland_year": 2022, "mainland_rises_until": 2032}
    scenario = toy.build_scenario(temperature=WARM, larvae=larvae, parameters=fixed | {"urchin_recruitment": 1})
    model = prepare_scenario(scenario).model
    simulation = Simulation(model, RandomStreams(0, 0))
    noise = np.exp(RandomStreams(0, 0).create_rng("urchin years").normal(-0.15, 0.5, 2045))
    south_km = KM_PER_DEGREE * (model.latitude.max() - model.latitude)
    for year, rise in (2025, 1), (2030, 3**0.5), (2035, 3), (2044, 3):
        while simulation.year <= year:
            simulation.run_year()
        recruits = simulation.reefs._get_rows(kernel.URCHIN_RECRUITS)
        np.testing.assert_allclose(recruits, 2 * rise * noise[year] / 1.5 ** (south_km / 5), 1e-5)


def test_uncertain_end_of_rise_is_uniform_across_replicates():
    def compute_final_supply(end_year_range, replicate_count):
        changes = {"parameters": {"mainland_rise": 1}, "larvae": {"mainland_rises_until": end_year_range}}
        model = prepare_scenario(toy.build_scenario(**changes)).model
        return [
            Simulation(model, RandomStreams(0, index))._urchin_supply[-1].mainland[0]
            for index in range(replicate_count)
        ]

    years = 2025 + 10 * np.log(compute_final_supply([2030, 2040], 60))
    assert kstest(years, "uniform", (2030, 10)).pvalue > 0.01


def run_with_northern_urchins(**changes):
    toy.write_vector("start.gpkg", toy.build_box(0, 0, 300, 3100), toy.build_box(0, 3100, 300, 6000), n=[0, 2])
    return toy.run_scenario(
        initial={"urchins_per_m2": {"file": "start.gpkg", "field": "n"}},
        temperature=WARM,
        **{"parameters": {"mainland_supply": 0, "local_supply": 1}} | changes,
    )


def test_local_larvae_colonise_empty_reef():
    assert toy.compute_series_mean(run_with_northern_urchins(), "urchin_t", area="1") > 0
    assert (
        toy.compute_series_mean(run_with_northern_urchins(parameters={"mainland_supply": 0}), "urchin_t", area="1") == 0
    )


@pytest.mark.parametrize(
    ("table", "colonised"),
    [
        ("from,to,share\n2,1,0.5\n", True),
        ("from,to,share\n1,2,0.5\n", False),
        ("from,1,2\n1,0,0\n2,0.5,0\n", True),
        ("to,1,2\n1,0,0\n2,0.5,0\n", False),
    ],
)
def test_connectivity_table_replaces_dispersal_kernel(table, colonised):
    Path("links.csv").write_text(table)
    results = run_with_northern_urchins(larvae={"connectivity": "links.csv"})
    assert (toy.compute_series_mean(results, "urchin_t", area="1") > 0) == colonised


def test_local_lobster_larvae_increase_biomass_under_closure():
    closed = {"reserves": [{"areas": ["all"]}]}
    with_local_larvae = toy.run_scenario(**closed, parameters={"lobster_local_share": 0.5})
    assert (
        1.05
        < toy.compute_series_mean(with_local_larvae, "lobster_t")
        / toy.compute_series_mean(toy.run_scenario(**closed), "lobster_t")
        < 1.5
    )


def test_lobster_multipliers_have_published_sd_and_specified_correlation():
    logs = np.log(
        recruitment.draw_lobster_multipliers(
            range(20_001), ("1", "2"), AREA_CORRELATION, RandomStreams(0, 0).draw_annual_normals
        )
    )
    assert (logs.mean(), logs.std()) == pytest.approx((-0.15, 0.55), abs=0.01)
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(0.6, abs=0.02)


def test_random_fields_are_standard_normal_with_specified_correlation_length():
    latitude = -42 + np.array([0, 2, 20]) / KM_PER_DEGREE
    rng, points = np.random.default_rng(0), GeocentricPoints.from_lon_lat(np.full(3, 148.0), latitude)
    fields = np.array([sample_gaussian_field(rng, 2000, points)[0] for _ in range(4000)])
    np.testing.assert_allclose(np.cov(fields.T)[0], [1, np.exp(-1), 0], atol=0.06)


def test_fixing_one_parameter_leaves_other_draws_unchanged():
    first, second = (
        sample_parameter_values(prepare_scenario(toy.build_scenario(parameters=parameters)).model, RandomStreams(1, 0))
        for parameters in ({}, {"grazing": 5})
    )
    assert [name for name in first if not np.array_equal(first[name], second[name])] == ["grazing"]
    assert first["grazing"].ndim == 0 and np.ptp(first["urchin_recruitment"]) > 0


def test_depth_and_exposure_scale_recruitment():
    fixed = {
        name: value for name, value in get_point_estimates().items() if "initial" not in name and "fishing" not in name
    }
    base_settings = {"initial": {"urchins_per_m2": 0}, "temperature": WARM, "parameters": fixed | {"attack": 0}}
    layers = {
        "depth": toy.write_raster("d.tif", np.full((120, 6), 5.5)),
        "exposure": toy.write_raster("e.tif", np.full((120, 6), 0.4)),
    }
    ratio = toy.compute_series_mean(
        toy.run_scenario(**base_settings, habitat=layers), "urchin_t"
    ) / toy.compute_series_mean(toy.run_scenario(**base_settings), "urchin_t")
    assert ratio == pytest.approx(0.5 * 0.4, rel=1e-4)


def test_growth_table_replaces_assumed_growth():
    Path("growth.csv").write_text("from,to,probability\n" + "".join(f"{mm},{mm},1\n" for mm in LOBSTER.mid_mm))
    assert toy.compute_series_mean(toy.run_scenario(parameters={"lobster_growth": "growth.csv"}), "catch_t") == 0
    Path("growth.csv").write_text("from,to,probability\n67.5,72.5,1\n")
    assert "72.5 mm class add up to 0" in toy.capture_input_error(parameters={"lobster_growth": "growth.csv"})
