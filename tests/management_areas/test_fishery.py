import warnings
from pathlib import Path

import numba
import numpy as np
import pytest
import toy

import kelpcast
from kelpcast.scenario.preparation import prepare_scenario
from management_areas import removals
from management_areas.rule_types import Reserve
from spatial.random_streams import RandomStreams
from spatial.simulation import Simulation

pytestmark = pytest.mark.usefixtures("toy_coast")
RESERVE = [{"file": "zone.geojson", "from": 2027}]


solve_removal = numba.njit(lambda *args: removals.solve_quota_removal(*args))


def run_with_tacs(*entries, **changes):
    return toy.run_scenario(fishery={"tac": list(entries)}, **changes)


@pytest.mark.parametrize("effort_exponent", [0, 1, 2.5])
def test_quota_is_met_when_densest_parcels_reach_max_fraction(effort_exponent):
    rng = np.random.default_rng(0)
    density, plots = rng.lognormal(5, 1.5, (2, 500)).astype(np.float32)
    plots[::7] = 0
    stock_g, removal_fraction = float(density @ plots.astype(float)), np.empty(500, np.float32)
    for quota_fraction, expected_fraction in (0, 0), (0.001, 0.001), (0.099, 0.099), (0.5, 0.1):
        solve_removal(
            density,
            plots,
            np.array([[0, 200], [200, 500]]),
            quota_fraction * stock_g,
            effort_exponent,
            0.1,
            removal_fraction,
        )
        assert (removal_fraction * density) @ plots.astype(float) == pytest.approx(
            expected_fraction * stock_g, rel=1e-5
        )
        assert removal_fraction.max() <= np.float32(0.1) and not removal_fraction[::7].any()


def test_attainable_tac_is_caught_every_year():
    results = run_with_tacs({"areas": ["1", "2"], "tonnes": 4, "from": 2027}, reserves=RESERVE)
    capped = results.sel(area="all", year=slice(2027, None))
    np.testing.assert_allclose(capped["catch_t"], 4, rtol=1e-5)
    assert (capped["shortfall_t"] == 0).all() and (capped["tac_t"] == 4).all()
    np.testing.assert_allclose(results["fishing_mortality"].sel(year=2026), 1.3, rtol=1e-5)
    assert results["tac_t"].sel(area="1").isnull().all()


def test_unattainable_tac_is_reported_as_shortfall():
    results = run_with_tacs({"areas": ["1"], "tonnes": 500}, {"areas": ["2"], "tonnes": 0}).sel(area="1")
    np.testing.assert_allclose(results["catch_t"] + results["shortfall_t"], 500, rtol=1e-6)
    np.testing.assert_allclose(results["fishing_mortality"], 3, rtol=1e-5)


def test_both_sectors_deplete_same_stock():
    split = run_with_tacs({"commercial_tonnes": 3, "recreational_tonnes": 1})
    assert split["lobster_t"].equals(run_with_tacs({"tonnes": 4})["lobster_t"])
    assert toy.compute_series_mean(split, "recreational_catch_t") == pytest.approx(1, rel=1e-5)


def test_later_tacs_replace_earlier_tac_only_if_they_cover_all_its_areas():
    group = {"tonnes": 4}
    by_area = [{"areas": [name], "tonnes": 1, "from": 2030, "to": 2031} for name in "12"]
    results = run_with_tacs(group, *by_area)
    assert [toy.compute_series_mean(results, "catch_t", year) for year in (2029, 2030, 2032)] == pytest.approx(
        [4, 2, 4], rel=1e-5
    )
    assert toy.compute_series_mean(run_with_tacs(group, by_area[0]), "catch_t", 2030) == pytest.approx(4, rel=1e-5)
    assert "both cover" in toy.capture_input_error(fishery={"tac": [group, group]})


def test_catch_history_is_read_from_table():
    Path("catch.csv").write_text("Season;Area;Catch (t)\n2025/26;1;1,5\n2025/26;2.0;2\n2026/27;1+2;3\n")
    with pytest.warns(UserWarning) as caught_warnings:
        results = kelpcast.run(toy.build_scenario(fishery={"tac": [{"file": "catch.csv"}]}))
    assert any("lapses in 2027" in str(warning.message) for warning in caught_warnings)
    assert [toy.compute_series_mean(results, "catch_t", year) for year in (2025, 2026)] == pytest.approx(
        [3.5, 3], rel=1e-5
    )


def test_unrecognised_catch_column_produces_warning():
    Path("catch.csv").write_text("year,tonnes,rec,notes\n2025,12,3,x\n")
    messages = prepare_scenario(toy.build_scenario(fishery={"tac": [{"file": "catch.csv"}]})).messages
    assert "not read: 'rec'." in messages.warnings[0]


@pytest.mark.parametrize("fishery", [{}, {"tac": [{"tonnes": 4}]}])
def test_reserve_has_zero_catch(fishery):
    model = prepare_scenario(toy.build_scenario(fishery=fishery, reserves=[{"file": "zone.geojson"}])).model
    simulation, zone = Simulation(model, RandomStreams(1, 0)), model.rules.select_by_type(Reserve)[0].zone
    assert model.reef_m2[zone].sum() == pytest.approx(300 * 1000)
    for _ in range(5):
        simulation.run_year()
        catch = simulation.totals.catch
        assert not catch[zone].any() and np.delete(catch, zone).all()


def test_reserve_increases_large_lobsters_with_spillover():
    def compute_density_ratio(north_m, **changes):
        selection = {"map_year": 2044, "x": toy.X0 + 125, "y": toy.Y0 + north_m}
        runs = (
            toy.run_scenario(reserves=RESERVE, fishery={"displace_effort": False}, **changes),
            toy.run_scenario(**changes),
        )
        closed, fished = (float(results["large_lobster_density"].sel(selection)) for results in runs)
        return closed / fished

    assert (
        compute_density_ratio(1625) > 20
        and compute_density_ratio(2375) > 1.3
        and compute_density_ratio(5875) == pytest.approx(1, abs=0.01)
    )
    assert compute_density_ratio(2375, parameters={"lobster_movement_m": 0}) == pytest.approx(1, abs=0.01)


def test_reserve_displaces_effort_unless_displacement_is_disabled():
    def compute_mortality(reserves, **fishery):
        return toy.compute_series_mean(
            toy.run_scenario(fishery=fishery, reserves=reserves), "fishing_mortality", 2027, "1"
        )

    tac = [{"areas": ["1"], "tonnes": 3}]
    assert compute_mortality(RESERVE, tac=tac) > 1.25 * compute_mortality([], tac=tac)
    assert compute_mortality(RESERVE, displace_effort=False) == pytest.approx(1.3, rel=1e-5)
    assert compute_mortality(RESERVE) == pytest.approx(1.3 * 93 / 63, rel=1e-4)


def test_preexisting_reserve_starts_with_recovered_stock():
    fixed_parameters = {"parameters": {"lobster_recruitment": 350, "lobster_mortality": 0.23, "urchin_recruitment": 0}}
    results = toy.run_scenario(reserves=[{"areas": ["1"], "from": 2009}], **fixed_parameters)
    assert (
        100 < toy.compute_series_mean(results, "large_lobsters_per_ha", 2025, "1") < 140
    )  # Maria Island after 17 years


def test_size_limits_and_effort_apply_by_area_and_year():
    rules = {
        "size_limits": [{"areas": ["1"], "max_size_mm": 140, "from": 2030}],
        "effort": [{"areas": ["2"], "fishing_mortality": 2, "from": 2030}],
    }
    with_rules, baseline = toy.run_scenario(fishery=rules), toy.run_scenario()
    assert with_rules["catch_t"].sel(year=2029).equals(baseline["catch_t"].sel(year=2029))
    assert toy.compute_series_mean(with_rules, "large_lobsters_per_ha", area="1") > 3 * toy.compute_series_mean(
        baseline, "large_lobsters_per_ha", area="1"
    )
    assert toy.compute_series_mean(with_rules, "fishing_mortality", area="2") == pytest.approx(2, rel=1e-4)
    assert "not below max_size_mm" in toy.capture_input_error(fishery={"size_limits": [{"max_size_mm": 100}]})


@pytest.mark.parametrize(
    ("reference_point", "fishing"), [({"fishing_mortality": 0.8}, 0.8), ({"unfished_share": 0.08975}, 1.3)]
)
def test_conditioning_sustains_the_reference_catch(reference_point, fishing):
    results = toy.run_scenario(
        fishery={"fishing_mortality": fishing, "conditioning": [{"catch_tonnes": 2} | reference_point]},
        parameters={"urchin_recruitment": 0, "lobster_mortality": 0.23},
        ensemble={"replicates": 100},
    ).sel(area="all")
    assert float(results["catch_t"].mean()) == pytest.approx(2, rel=0.03)
    # TRITON's mean recruitment, 500 g, yields 500 / 350 x 946.3 g on each of 9,000 plots.
    if fishing == 1.3:
        assert float(results["legal_pct_of_unfished"].mean()) == pytest.approx(8.975, rel=0.03)
        assert float(results["lobster_recruitment_scale"].median()) == pytest.approx(2 / 12.17, rel=0.08)


def test_new_conditioning_period_keeps_relative_biomass_continuous():
    periods = [
        {"catch_tonnes": 4, "fishing_mortality": 1.3},
        {"catch_tonnes": 2, "fishing_mortality": 1.3, "from": 2030},
    ]
    results = toy.run_scenario(fishery={"conditioning": periods})
    before, after = (toy.compute_series_mean(results, "legal_pct_of_unfished", year) for year in (2029, 2030))
    assert after == pytest.approx(before, rel=0.15)
    scales = [toy.compute_series_mean(results, "lobster_recruitment_scale", year) for year in (2029, 2030)]
    assert scales[0] == pytest.approx(2 * scales[1])


def test_tac_on_a_stock_of_unknown_size_is_rejected():
    def build_scenario(**fishery):
        return toy.build_scenario() | {"fishery": fishery}

    conditioning = [{"catch_tonnes": 2, "fishing_mortality": 1.3, "areas": ["1"]}]
    prepare_scenario(
        build_scenario(tac=[{"tonnes": 1, "areas": ["1"]}, {"tonnes": 0, "areas": ["2"]}], conditioning=conditioning)
    )
    prepare_scenario(build_scenario(tac=[{"tonnes": 12}], productivity="triton"))
    with pytest.raises(kelpcast.InputError, match=r"area '2' are neither.*fishery\.conditioning"):
        prepare_scenario(build_scenario(tac=[{"tonnes": 12}], conditioning=conditioning))
    for arguments in {"tac": [12]}, {"find": True}, {"search": True}:
        with pytest.raises(kelpcast.InputError, match=r"fishery\.productivity"):
            kelpcast.plan(build_scenario(), **arguments)


def run_conditioned(reserves=(), **fishery):
    fishery = {"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 0.6}]} | fishery
    with warnings.catch_warnings(action="ignore"):
        return kelpcast.run(toy.build_scenario(time={"end": 2031}, reserves=list(reserves)) | {"fishery": fishery})


def test_conditioning_sets_the_fishing_mortality_of_each_area_and_period():
    conditioning = [
        {"catch_tonnes": 3, "fishing_mortality": 0.6, "areas": ["1"]},
        {"catch_tonnes": 3, "fishing_mortality": 0.9, "areas": ["2"]},
        {"catch_tonnes": 3, "fishing_mortality": 0.3, "areas": ["2"], "from": 2029},
    ]
    fishing_mortality = run_conditioned(conditioning=conditioning)["fishing_mortality"].sel(area=["1", "2"])
    np.testing.assert_allclose(fishing_mortality.sel(year=[2025, 2029]), [[[0.6, 0.9], [0.6, 0.3]]] * 4, rtol=1e-4)
    np.testing.assert_allclose(run_conditioned(fishing_mortality=1)["fishing_mortality"], 1, rtol=1e-4)


def test_only_reserve_created_after_conditioning_displaces_effort():
    np.testing.assert_allclose(run_conditioned([{"file": "zone.geojson"}])["fishing_mortality"], 0.6, rtol=1e-4)
    assert toy.compute_series_mean(run_conditioned(RESERVE), "fishing_mortality", 2027, "1") == pytest.approx(
        0.6 * 93 / 63, rel=1e-4
    )


def test_last_row_of_a_catch_table_holds_until_another_rule_applies():
    Path("catch.csv").write_text("year,tonnes\n2025,4\n2027,3\n")
    table = {"file": "catch.csv"}
    np.testing.assert_allclose(run_conditioned(tac=[table])["catch_t"][0, :, -1], [4, 4, 3, 3, 3, 3, 3], rtol=1e-4)
    standing = run_conditioned(tac=[{"tonnes": 2}, table])
    np.testing.assert_allclose(standing["catch_t"][0, :, -1], [4, 2, 3, 2, 2, 2, 2], rtol=1e-4)
    by_effort = run_conditioned(tac=[table], effort=[{"fishing_mortality": 0.2, "from": 2030}])
    assert toy.compute_series_mean(by_effort, "fishing_mortality", 2030) == pytest.approx(0.2, rel=1e-4)


def test_lower_tac_reduces_barrens_in_2050():
    def compute_barrens_pct(tonnes):
        fishery = {"tac": [{"tonnes": tonnes}], "conditioning": [{"catch_tonnes": 6, "fishing_mortality": 1.3}]}
        return toy.compute_series_mean(
            toy.run_scenario(fishery=fishery, time={"end": 2050}, ensemble={"replicates": 20}), "barrens_cover_pct"
        )

    assert compute_barrens_pct(0) + 1 < compute_barrens_pct(4) < compute_barrens_pct(6) - 1


def test_reduced_fishing_alone_does_not_restore_barrens():
    reduced_fishing = {"fishery": {"fishing_mortality": 0.4}, "ensemble": {"replicates": 20}}
    from_barrens = toy.run_scenario(**reduced_fishing, initial={"urchins_per_m2": 2.2})
    assert toy.compute_series_mean(from_barrens, "extensive_barrens_pct") > 90  # published: under 10% recover
    assert (
        toy.compute_series_mean(toy.run_scenario(**reduced_fishing), "extensive_barrens_pct") < 25
    )  # the same fishing, from kelp


def run_with_nested_tacs(*caps, **changes):
    conditioning = [{"catch_tonnes": 8, "fishing_mortality": 1.3}]
    return toy.run_scenario(fishery={"conditioning": conditioning, "tac": list(caps)}, **changes)


def test_nested_cap_binds_and_remainder_is_caught_in_other_areas():
    results = run_with_nested_tacs({"tonnes": 3}, {"tonnes": 0.5, "areas": [1], "from": 2027})
    np.testing.assert_allclose(results["catch_t"].sel(year=2028), [[0.5, 2.5, 3]] * 4, rtol=1e-4)
    assert (
        toy.compute_series_mean(results, "catch_t", 2026, "1") > 1
        and toy.compute_series_mean(results, "tac_t", 2028) == 3
    )


def test_non_binding_cap_leaves_catch_unchanged():
    capped, uncapped = (
        run_with_nested_tacs({"tonnes": 3}, {"tonnes": 2.99, "areas": [1]}),
        run_with_nested_tacs({"tonnes": 3}),
    )
    np.testing.assert_array_equal(capped["catch_t"], uncapped["catch_t"])
    assert toy.compute_series_mean(capped, "shortfall_t", area="1") == 0


def test_nested_cap_persists_through_tac_table_and_plan():
    Path("tac.csv").write_text("year,tonnes\n" + "".join(f"{year},3\n" for year in range(2025, 2045)))
    caps = [{"file": "tac.csv"}, {"tonnes": 0.5, "areas": [1]}]
    assert "add nested = true" in run_with_nested_tacs(*caps).attrs["warnings"]
    caps[1]["nested"] = True
    assert toy.compute_series_mean(run_with_nested_tacs(*caps), "catch_t", 2030, "1") == pytest.approx(0.5, rel=1e-4)
    fishery = {"conditioning": [{"catch_tonnes": 20, "fishing_mortality": 1.3}], "tac": caps}
    for arguments, catch_t in (({"tac": [2]}, [0.5, 1.5]), ({"tac": [0.2], "areas": [1]}, [0.2, 2.8])):
        with warnings.catch_warnings(action="ignore"):
            plan = kelpcast.plan(toy.build_scenario(fishery=fishery), from_=2030, **arguments)
        by_area = plan.tables["plan_by_year"].query("year == 2031")["catch_t"]
        assert list(by_area[:2]) == pytest.approx(catch_t, rel=1e-3)
        assert plan.table["tac_t"][0] == pytest.approx(arguments["tac"][0])


def test_break_even_is_reported_in_assumptions():
    fishery = {"tac": [{"tonnes": 5}], "break_even": {"kg_per_ha": 58, "from": 2027}}
    assumptions = toy.run_scenario(fishery=fishery, time={"end": 2027}).attrs["assumptions"]
    assert "boats stop from 2027 whenever legal lobsters thin to 58 kg per ha" in assumptions
