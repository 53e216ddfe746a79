"""Assimilation is compared with exactly known posteriors."""

import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.inference.particle_filter import Particles, assimilate_observations, compute_predictive_p_value

pytestmark = [pytest.mark.usefixtures("skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]


def sample_prior(particle_count, parameter_count, rng):
    states = rng.standard_normal((particle_count, parameter_count))
    return Particles(np.arange(particle_count), np.full(particle_count, 1 / particle_count), states, states)


@pytest.mark.parametrize("sd", [2, 0.5, 0.1])
def test_assimilation_matches_conjugate_normal_posterior(sd):
    rng, observed = np.random.default_rng(0), np.array([1, -0.5, 0.5])
    posterior = assimilate_observations(
        sample_prior(4000, 4, rng),
        lambda predictions: (predictions[:, :3] - observed) / sd,
        lambda _, states: states,
        np.ones((4, 3)),
        1000,
        rng,
    )[0]
    mean = posterior.weights @ posterior.states
    assert mean == pytest.approx([*observed / (1 + sd**2), 0], abs=0.08)
    posterior_sd = np.sqrt(posterior.weights @ (posterior.states - mean) ** 2)
    assert posterior_sd == pytest.approx([(1 + sd**-2) ** -0.5] * 3 + [1], rel=0.1)


def test_localised_assimilation_updates_many_sites_with_few_particles():
    rng = np.random.default_rng(1)
    observed = rng.standard_normal(300)
    prior = sample_prior(40, 300, rng)
    posterior = assimilate_observations(
        prior, lambda predictions: (predictions - observed) / 0.3, lambda _, states: states, np.eye(300), 12, rng
    )[0]
    assert (posterior.states.mean(axis=0) - observed / 1.09).std() < 0.15
    assert posterior.states.std(axis=0).mean() == pytest.approx(0.287, rel=0.15)


@pytest.mark.parametrize("observation_count", [1, 20, 300])
def test_predictive_p_value_is_small_only_under_prior_data_conflict(observation_count):
    rng = np.random.default_rng(2)
    prior = sample_prior(40, observation_count, rng)
    simulated_data = rng.normal(0, 1.09**0.5, (30, observation_count))
    assert (
        min(compute_predictive_p_value((prior.states - observed) / 0.3, prior) for observed in simulated_data) > 0.001
    )
    assert compute_predictive_p_value((prior.states - simulated_data[0] - 6) / 0.3, prior) < 0.001


@pytest.mark.system
def test_three_sequential_updates_match_importance_sampled_forecast(tmp_path):
    scenario = {
        "time": {"start": 1990, "end": 2040, "map_years": [2040]},
        "habitat": {"reef": toy.write_vector(tmp_path / "reef.gpkg", toy.build_box(0, 0, 500, 500))},
        "parameters": {"mainland_supply": [0.3, 2.7]},
        "ensemble": {"replicates": 200},
    }
    scenario["habitat"]["cell_size_m"] = 1000
    observed = pd.Series([5, 4, 6], [2013, 2014, 2015])
    cover = kelpcast.run(scenario, replicates=1000, seed=9)["barrens_cover_pct"].isel(area=-1)
    weights = np.exp(-(((cover.sel(year=observed.index).values - observed.values) / 15) ** 2).sum(1) / 2)
    expected_risk = np.average(cover.values[:, -1] > 50, weights=weights)

    prior_cover_pct = kelpcast.run(scenario, out=tmp_path / "2012")["barrens_cover_pct"].values[:, -1, -1]
    totals = []
    for year, pct in observed.items():
        totals.append({"year": year, "measure": "barrens_cover_pct", "value": pct, "sd": 15})
        updated_scenario = scenario | {"calibration": {"totals": totals}}
        kelpcast.update(tmp_path / str(year - 1), updated_scenario, out=tmp_path / str(year))
    posterior_cover_pct = kelpcast.open_results(tmp_path / "2015")["barrens_cover_pct"].values[:, -1, -1]
    assert abs((prior_cover_pct > 50).mean() - expected_risk) > 0.3
    assert (posterior_cover_pct > 50).mean() == pytest.approx(expected_risk, abs=0.08)
