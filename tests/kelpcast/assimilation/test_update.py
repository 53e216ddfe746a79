"""End-to-end tests of `kelpcast.update` on the toy scenario."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
from pyproj import Transformer

import kelpcast
from kelpcast.scenario.loader import compute_input_checksums
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = [
    pytest.mark.usefixtures("toy_coast", "skip_rendering", "reduced_run_count"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
TAC = [{"file": "catch.csv"}, {"tonnes": 4, "from": 2027}]
UNCERTAIN_PARAMETERS = {"mainland_supply": [0.2, 3], "urchin_patchiness": 0.5}


@pytest.fixture
def reduced_run_count(monkeypatch):
    monkeypatch.setattr("kelpcast.assimilation.particles._MAX_RUNS", 100)


def build_scenario(**changes):
    defaults = {"fishery": {"tac": TAC}, "ensemble": {"replicates": 12}, "parameters": UNCERTAIN_PARAMETERS}
    return toy.build_scenario(**defaults | {"time": {"end": 2040, "map_years": [2040]}} | changes)


def run_previous_forecast(**changes):
    Path("catch.csv").write_text("year,tonnes\n2025,5\n2026,4.5\n")
    return kelpcast.run(build_scenario(**changes), out="last")


def append_text(path, text):
    Path(path).write_text(Path(path).read_text() + text)


def build_total(year, per_m2, sd=0.03):
    return {"name": "All", "year": year, "measure": "urchins_per_m2", "value": per_m2, "sd": sd}


def build_transects(year, per_m2, sites=6):
    north_m = toy.Y0 + np.linspace(500, 5500, sites)
    lon, lat = Transformer.from_crs(toy.CRS, 4326, always_xy=True).transform(toy.X0 + 100 + 0 * north_m, north_m)
    return pd.DataFrame({"lon": lon, "lat": lat, "year": year, "density": per_m2})


def get_barrens_cover_pct(results):
    return toy.compute_series_mean(results, "barrens_cover_pct")


def test_update_without_new_data_changes_nothing():
    run_previous_forecast()
    previous_checksums = compute_input_checksums(Path("last"))
    outcome = kelpcast.update("last", build_scenario(), out="now")
    assert (pd.read_csv("now/changes.csv").drop(columns="cause") == 0).all(axis=None)
    assert outcome.tables["verification"].empty and "Nothing is new" in outcome.findings[1]
    assert Path("now/areas.csv").read_text() == Path("last/areas.csv").read_text()
    assert compute_input_checksums(Path("last")) == previous_checksums


def test_bridging_steps_cover_each_source_and_rule_and_sum_to_total_change():
    previous = run_previous_forecast()
    append_text("catch.csv", "2027,2\n")
    build_transects(2027, 0.3).to_csv("surveys.csv", index=False)
    rule_changes = {
        "fishery": {"tac": [TAC[0], TAC[1] | {"tonnes": 1}]},
        "reserves": [{"name": "Bay", "file": "zone.geojson", "from": 2029}],
    }
    calibration_data = {"surveys": {"file": "surveys.csv", "transect_m2": 200}, "totals": [build_total(2027, 0.3)]}
    outcome = kelpcast.update("last", build_scenario(**rule_changes, calibration=calibration_data), out="now")
    steps, updated = pd.read_csv("now/changes.csv", index_col="cause"), kelpcast.open_results("now")
    assert list(steps.index) == ["catches", "catch limits", "reserves: Bay", "totals", "transects"]
    for name in "barrens_cover_pct", "catch_t", "large_lobsters_per_ha":
        total_change = toy.compute_series_mean(updated, name) - toy.compute_series_mean(previous, name)
        assert steps[name].sum() == pytest.approx(total_change, abs=1e-4)
    new_rule_results = kelpcast.run(build_scenario(**rule_changes))
    rule_effect = steps["barrens_cover_pct"][:3].sum()
    assert rule_effect == pytest.approx(
        get_barrens_cover_pct(new_rule_results) - get_barrens_cover_pct(previous), abs=1e-4
    )
    assert get_barrens_cover_pct(kelpcast.run("now")) == pytest.approx(get_barrens_cover_pct(updated), abs=1e-5)

    verification = pd.read_csv("now/verification.csv")
    assert verification["source"].value_counts().to_dict() == {"transects": 6, "totals": 1}
    change = outcome.maps["Change since last year"]["barrens_cover_difference"]
    np.testing.assert_allclose(change, updated["barrens_cover"] - previous["barrens_cover"], atol=1e-4)
    assert Path("now/maps/barrens_cover_difference_2040.tif").exists()

    repeated_outcome = kelpcast.update("now", build_scenario(**rule_changes, calibration=calibration_data))
    assert list(repeated_outcome.table["cause"]) == ["nothing new"] and not repeated_outcome.table.iloc[0, 1:].any()


def test_update_skips_used_data_and_rejects_revised_inputs():
    run_previous_forecast()
    calibration_data = {"totals": [build_total(2027, 0.3)]}
    kelpcast.update("last", build_scenario(calibration=calibration_data), out="now")
    renamed = {"totals": [build_total(2027, 0.3) | {"name": "Another name"}]}
    kelpcast.update("now", build_scenario(calibration=renamed), out="renamed")
    assert "already used" in " ".join(json.loads(Path("renamed/manifest.json").read_text())["notes"])
    assert list(pd.read_csv("renamed/changes.csv")["barrens_cover_pct"]) == [0]
    with pytest.raises(kelpcast.InputError, match=r"revised after.*urchins_per_m2 at All in 2027.*kelpcast calibrate"):
        kelpcast.update("now", build_scenario(calibration={"totals": [build_total(2027, 0.5)]}))

    Path("catch.csv").write_text("year,tonnes\n2025,9\n2026,4.5\n")
    with pytest.raises(kelpcast.InputError, match=r"fishery.tac in 2025 changed after the fit.*kelpcast calibrate"):
        kelpcast.update("now", build_scenario(calibration=calibration_data))
    Path("catch.csv").write_text("year,tonnes\n2025,5\n2026,4.5\n")
    reserves = [{"file": "zone.geojson", "from": 2026}]
    with pytest.raises(kelpcast.InputError, match=r"reserves.* changed after the fit"):
        kelpcast.update("now", build_scenario(calibration=calibration_data, reserves=reserves))
    toy.write_vector("wider.gpkg", toy.build_box(0, 0, 400, 6000))
    with pytest.raises(kelpcast.InputError, match=r"habitat.reef.* changed since last year"):
        kelpcast.update("now", build_scenario(habitat={"reef": "wider.gpkg"}))
    toy.write_vector("reef.gpkg", toy.build_box(0, 0, 400, 6000))
    with pytest.raises(kelpcast.InputError, match=r"reef.gpkg, which has since changed"):
        kelpcast.update("now", build_scenario())


def test_update_rejects_conflicting_data_and_marks_fit_outdated(cli):
    run_previous_forecast()
    kelpcast.update("last", build_scenario(calibration={"totals": [build_total(2026, 0.15)]}), out="once")
    calibration_data = {"totals": [build_total(2026, 0.15), build_total(2027, 9)]}
    outcome = kelpcast.update("once", build_scenario(calibration=calibration_data), out="now")
    assert "too surprising" in outcome.findings[0] and "`kelpcast calibrate" in outcome.findings[0]
    assert not outcome.table["barrens_cover_pct"].any()
    assert "was too low for totals" in outcome.findings[1]
    assert "out of date" in cli("run", "now", "--replicates", 1, "--quick").err


def test_update_raises_weight_of_hypothesis_that_predicted_the_data():
    hypotheses = [
        {"name": name, "description": "Made up.", "parameters": {"mainland_supply": supply}}
        for name, supply in {"few": 0.05, "many": 6}.items()
    ]
    overrides = {"parameters": {}, "hypotheses": hypotheses}
    true_density = run_previous_forecast(**overrides)["urchins_per_m2"].sel(area="all", year=2032)[1::2].median()
    calibration_data = {"totals": [build_total(2032, float(true_density))]}
    outcome = kelpcast.update("last", build_scenario(**overrides, calibration=calibration_data), out="now")
    weights = pd.read_csv("now/fitted_weights.csv", index_col="hypothesis")["weight"]
    assert 0.75 < weights["many"] <= 0.9 and weights.sum() == pytest.approx(1)
    assert outcome.table["barrens_cover_pct"][0] > 10
    assert not kelpcast.update("now", build_scenario(**overrides, calibration=calibration_data)).table.iloc[0, 1:].any()


def test_resumed_update_equals_uninterrupted_update(cli, monkeypatch):
    toy.write_scenario("[parameters]\nmainland_supply = [0.2, 3]\n")
    assert cli("run", "scenario.toml", "--out", "last").code == 0
    entry = "[[calibration.totals]]\nyear = 2028\nmeasure = 'urchins_per_m2'\nvalue = 0.8\nsd = 0.1\n"
    append_text("scenario.toml", entry)
    uninterrupted = cli("update", "last", "scenario.toml", "--out", "whole", "--workers", 1)
    assert uninterrupted.code == 0 and "Last year's forecast" in uninterrupted.out and "advice" in uninterrupted.out

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("kelpcast.assimilation.workflow.publish_update", interrupt)
        assert "--resume" in cli("update", "last", "scenario.toml", "--out", "now").err
    monkeypatch.setattr("spatial.simulation.Simulation.run_year", interrupt)
    assert cli("update", "last", "scenario.toml", "--out", "now", "--resume").code == 0
    for name in "changes.csv", "verification.csv", "fitted_draws.csv":
        assert Path("now", name).read_text() == Path("whole", name).read_text()
    assert "never changes" in cli("update", "last", "--out", "last", "--overwrite").err
    assert "has no manifest.json" in cli("update", "nowhere", "scenario.toml").err


def test_advice_is_overturned_by_new_data_and_not_by_adopting_a_rule():
    planning = {"stock_floor_pct": 10, "barrens_limit_pct": 100}
    low_tac = {"fishery": {"tac": [{"tonnes": 1}]}, "planning": planning, "ensemble": {"replicates": 6}}
    run_previous_forecast(**low_tac)
    high_tac = low_tac | {"fishery": {"tac": [{"tonnes": 1}, {"tonnes": 60, "from": 2030}]}}
    stock_pct = kelpcast.run(build_scenario(**high_tac))["legal_pct_of_unfished"].sel(area="1", year=2040)
    advice = kelpcast.update("last", build_scenario(**high_tac)).findings[2]
    assert (
        "advice stands" in advice and f"area 1 under 10% of unfished ({float((stock_pct < 10).mean()):.0%})" in advice
    )
    Path("catch.csv").write_text("year,tonnes\n" + "".join(f"{year},60\n" for year in range(2030, 2041)))
    overfished = low_tac | {"fishery": {"tac": [{"tonnes": 1}, {"file": "catch.csv"}]}}
    advice = kelpcast.update("last", build_scenario(**overfished)).findings[2]
    assert "no longer stands" in advice and "area 1 under 10% of unfished goes from 0%" in advice


def test_verification_scores_catches_without_a_tac_and_new_harvest_seasons():
    Path("harvest.csv").write_text("year,tonnes\n2025,0.1\n")
    changes = {"culling": [{"name": "Harvest", "file": "harvest.csv"}], "ensemble": {"replicates": 4}}
    previous = kelpcast.run(build_scenario(**changes, fishery={}), out="last")
    append_text("harvest.csv", "2026,0.2\n2027,9\n2028,500\n")
    Path("catch.csv").write_text("year,tonnes\n2025,0.5\n")
    current_scenario = build_scenario(**changes, fishery={"tac": [{"file": "catch.csv"}]})
    scores = kelpcast.update("last", current_scenario).tables["verification"].set_index(["source", "year"])
    assert list(scores.index) == [("catches", 2025), *(("urchin harvests", year) for year in (2026, 2027, 2028))]
    expected_t = float(previous["catch_t"].sel(area="all", year=2025).median())
    assert scores["forecast"]["catches", 2025] == pytest.approx(expected_t, rel=0.05)
    assert scores["inside_band"]["urchin harvests", 2026] and not scores["inside_band"]["urchin harvests", 2028]
    landed_t = float(kelpcast.run(current_scenario)["cull_t"].sel(area="all", year=2028).median())
    assert scores["forecast"]["urchin harvests", 2028] == pytest.approx(landed_t, rel=0.1)


def test_updates_chain_with_an_equal_total_elsewhere_and_a_catch_for_an_assimilated_year():
    Path("series.csv").write_text("year,commercial_t,recreational_t\n2026,3,1.5\n")
    changes = {"assessment": {"observations": "series.csv"}, "ensemble": {"replicates": 4}}
    run_previous_forecast(**changes)
    south, north = (build_total(2027, 0.3, 0.2) | {"name": area, "areas": [area]} for area in "12")
    kelpcast.update("last", build_scenario(**changes, calibration={"totals": [south]}), out="south")
    append_text("series.csv", "2027,1,2\n")
    combined_scenario = build_scenario(**changes, calibration={"totals": [north, south]})
    outcome = kelpcast.update("south", combined_scenario, out="both")
    assert list(outcome.table["cause"]) == ["catches", "totals"]
    assert list(outcome.tables["verification"]["place"]) == ["2"]
    assert (pd.read_csv("both/fitted_draws.csv")["fit_format"] == 2).all()
    rerun = kelpcast.run("both")
    assert toy.compute_series_mean(rerun, "catch_t", 2027) == pytest.approx(3, rel=0.01)
    assert toy.compute_series_mean(rerun, "recreational_catch_t", 2027) == pytest.approx(2, rel=0.01)
    assert prepare_scenario("both").first_planned_year == 2028
    assert list(kelpcast.update("both", combined_scenario).table["cause"]) == ["nothing new"]


def test_catch_rates_and_catches_in_the_assessments_table_update_the_lobsters():
    rows = "".join(f"{year},5,1,\n" for year in range(2025, 2030))
    Path("series.csv").write_text(f"year,catch_t,catch_rate,legal_t\n{rows}2030,5,1,12\n")
    assessment = {"observations": "series.csv", "draws": 40, "most_runs": 8000}
    stock_settings = {"fishery": {"tac": [{"tonnes": 5, "from": 2031}], "fishing_mortality": None}}
    stock_settings |= {"assessment": assessment, "parameters": {"urchin_recruitment": 0}}
    stock_settings |= {"ensemble": {"replicates": 40}}

    def build_fished_scenario(**overrides):
        config = build_scenario(**stock_settings, **overrides)
        del config["fishery"]["fishing_mortality"]
        return config

    kelpcast.assess(build_fished_scenario(), out="fit")
    fitted = build_fished_scenario(lobsters={"fitted": "fit/fitted_lobsters.csv"})
    previous = kelpcast.run(fitted, out="last")
    rate = previous["catch_rate"].sel(area="all", year=[2030, 2032])
    high_rate_ratio = float((rate[:, 1] / rate[:, 0]).quantile(0.9))
    append_text("series.csv", f"2031,5,{high_rate_ratio**0.5},\n2032,5,{high_rate_ratio},\n")
    outcome = kelpcast.update("last", fitted, out="now")
    assert list(outcome.table["cause"]) == ["catches", "catch rates"]
    assert abs(outcome.table["legal_pct_of_unfished"][0]) < 1e-3
    verification = outcome.tables["verification"].query("measure == 'catch_rate'")
    assert list(verification["no_change"]) == [1, 1] and (verification["error"] < 0).all()
    updated = kelpcast.open_results("now")
    assert toy.compute_series_mean(updated, "legal_lobster_t", 2032) > 1.03 * toy.compute_series_mean(
        previous, "legal_lobster_t", 2032
    )
    assert list(kelpcast.update("now", fitted).table["cause"]) == ["nothing new"]
    option_results = kelpcast.run(fitted, fitted="now")
    assert toy.compute_series_mean(option_results, "legal_lobster_t") == pytest.approx(
        toy.compute_series_mean(updated, "legal_lobster_t"), rel=1e-3
    )
