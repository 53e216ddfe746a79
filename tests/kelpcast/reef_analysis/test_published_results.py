"""Tests of the threshold-response models and the South African abalone reconstruction."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import toy
from scipy.stats import lognorm

import kelpcast
from local_dynamics.alternative_models import abalone, threshold_response

YEARS = np.arange(1980, 2020)
PREY = 0.55 + 0.45 * np.cos(np.arange(40) / 2.3)


def simulate_series(form, prey=PREY, error=0.08, seed=1):
    """Simulate the published equation, independently of the implementation under test."""
    alpha, abundance = 4 * 0.26 / (5 * 0.26 - 1), [0.5]
    for year in range(len(prey) - 1):
        birth_year = max(year - 3, 0)
        success = alpha * prey[birth_year] / (alpha - 1 + prey[birth_year])
        success *= 0.1 if form == "breeding" and prey[birth_year] < 0.4 else 1
        adults = abundance[-1] * 0.88 * (0.5 if form == "survival" and prey[year] < 0.2 else 1)
        abundance.append(adults + abundance[birth_year] * 0.5 * success * 1.8 * 0.98 * (1 - abundance[-1]) * 0.88**3)
    noise = np.random.default_rng(seed).lognormal(0, error, len(prey))
    return pd.DataFrame({"year": YEARS, "prey": 70 * prey, "predator": 900 * noise * abundance})


def write_series(table, directory):
    table.to_csv(directory / "pair.csv", index=False)
    return directory / "pair.csv"


@pytest.mark.parametrize("form", ["none", "breeding", "survival"])
def test_aic_selects_true_form_with_missing_and_shuffled_rows(form, tmp_path, cli):
    table = simulate_series(form, error=0.04).drop([2, 27]).sample(frac=1, random_state=1)
    analysis = json.loads(cli("opinion", "threshold", write_series(table, tmp_path), "--json").out)
    assert analysis["best"] == form == min(analysis["aic"], key=analysis["aic"].get)
    assert sum(analysis["weights"].values()) == pytest.approx(1)
    best = analysis["models"][0]
    assert best["adult_survival"] == pytest.approx(0.88, abs=0.06)
    if form != "none":
        assert best["level_low"] < {"breeding": 0.4, "survival": 0.2}[form] < best["level_high"]


def test_aic_matches_scipy_likelihood_and_excludes_fixed_parameters(tmp_path):
    table = simulate_series("survival")
    analysis = kelpcast.threshold(write_series(table, tmp_path), critical_level=0.2, adult_survival=0.88)
    best = analysis.table.iloc[0]
    fitted = analysis.tables["threshold_fits"][best["model"]]
    sd = np.sqrt(np.mean(np.log(table["predator"] / fitted) ** 2))
    log_likelihood = lognorm.logpdf(table["predator"], sd, scale=fitted).sum()
    assert best["model"] == "survival, fixed cut"
    assert best["aic"] == pytest.approx(2 * 3 - 2 * log_likelihood)


def test_prey_is_modelled_where_its_harvest_is_given(tmp_path):
    harvest, prey = 0.6 * (np.arange(40) % 13 > 7), [1.0]
    for harvest_rate in harvest[:-1]:
        prey.append(prey[-1] + 0.5 * prey[-1] * (1 - prey[-1]) - harvest_rate * prey[-1])
    table = simulate_series("survival", np.array(prey)).assign(harvest=harvest)
    analysis = kelpcast.threshold(write_series(table, tmp_path))
    assert analysis.summary["best"] == "survival" and "increase of 0.50" in analysis.findings[-1]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda table: table.assign(prey=3), "constant"),
        (lambda table: table.assign(predator=3), "constant"),
        (lambda table: table.assign(predator=table["predator"] - 500), "outside 0"),
        (lambda table: table[:8], "too short"),
        (lambda table: table.assign(year=table["year"] // 2 * 2), "year"),
    ],
)
def test_a_series_that_cannot_be_fitted_exits_2(change, reason, tmp_path, cli):
    result = cli("opinion", "threshold", write_series(change(simulate_series("none")), tmp_path), "--json")
    assert result.code == 2 and reason in result.err and "pair.csv" in result.err


def test_short_series_and_failed_fits_are_reported(tmp_path, monkeypatch):
    path, solve = write_series(simulate_series("none")[:15], tmp_path), threshold_response.leastsq
    monkeypatch.setattr(threshold_response, "leastsq", lambda *args, **kwargs: solve(*args, **kwargs, maxfev=3))
    findings_text = " ".join(kelpcast.threshold(path).findings)
    assert "did not converge" in findings_text and "too short to tell" in findings_text


def test_the_channel_islands_series_is_fitted_and_its_poor_fit_is_flagged(tmp_path):
    densities = toy.ROOT.parent / "shared/data/kfm_density_1982_2019.csv"
    if not densities.exists():
        pytest.skip("needs the shared data")
    script, path = toy.ROOT / "scripts/make_channel_islands.py", tmp_path / "islands.csv"
    subprocess.run([sys.executable, script, densities, path], check=True)
    analysis = kelpcast.threshold(path, prey="purple_urchin", predator="sunflower_star")
    assert "misses in runs of years" in " ".join(analysis.findings)


def test_unfished_stocks_settle_at_their_unfished_biomass():
    no_harvest = {"lobster_catch_t": 0, "abalone_harvest": 0, "poaching": 0}
    values = abalone.fit_parameters() | no_harvest | {"abalone_start_share": 1}
    assert abalone.project_stocks(values)["lobster_spawners_t"].iloc[-1] == pytest.approx(1510.6, rel=0.02)
    run = abalone.project_stocks(values | {"invasion_t": 0})
    np.testing.assert_allclose(run[["abalone_spawners_t", "urchins_t"]] / [5000, 14900], 1)


def test_abalone_reconstruction_labels_fitted_and_unfitted_results(cli, tmp_path):
    analysis = json.loads(cli("opinion", "abalone", "--json", "--out", tmp_path / "out").out)
    results = pd.DataFrame(analysis["results"]).set_index("result")
    assert results.loc["Lobster spawners in 1994, t", ["ours", "basis"]].tolist() == ["980", "fitted"]
    assert results.loc["Urchins eaten in 1992, t", "basis"] == "not fitted"
    final = analysis["abalone_spawners_2058_t"]
    assert final["No lobsters, no poaching"] > final["Lobsters, no poaching"]
    assert final["Lobsters, no poaching"] > final["No lobsters, poaching"]
    assert (tmp_path / "out/abalone.png").exists()


def test_abalone_accepts_custom_catches_and_validates_settings(tmp_path):
    (tmp_path / "catches.csv").write_text("year,lobster_t\n2000,10\n2001,9000\n")
    analysis = kelpcast.abalone(catches=tmp_path / "catches.csv", set={"poaching": 0})
    by_year = analysis.tables["abalone_by_year"].set_index("year")
    assert by_year.loc[2000, "lobster_t"].tolist() == pytest.approx([10] * 4)
    assert by_year["poached_t"].max() == 0 and "from 2001" in analysis.findings[-1]
    for invalid_settings, expected_message in ({"poachin": 0}, "Did you mean"), ({"poaching": 2}, "from 0 to 1"):
        with pytest.raises(kelpcast.InputError, match=expected_message):
            kelpcast.abalone(set=invalid_settings)
