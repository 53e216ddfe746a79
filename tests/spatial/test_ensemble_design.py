import numpy as np
import pandas as pd
import pytest
import toy

from kelpcast.scenario.preparation import prepare_scenario
from spatial.ensemble_design import assign_balanced_strata


def test_balanced_strata_equalise_means_of_skewed_biomass():
    relative_ranges = []
    for legal_t in np.random.default_rng(0).lognormal(7.3, 0.35, (50, 96)):
        stock_indices = assign_balanced_strata(legal_t, 8)
        assert sorted(stock_indices.ravel()) == list(range(96))
        by_stratum = legal_t[stock_indices]
        assert (by_stratum[:-1].max(axis=1) < by_stratum[1:].min(axis=1)).all()
        serpentine = np.sort(by_stratum)
        serpentine[1::2] = serpentine[1::2, ::-1].copy()
        relative_ranges.append(
            [np.ptp(assignment.mean(axis=0)) / legal_t.mean() for assignment in (by_stratum, serpentine)]
        )
    balanced_ranges, serpentine_ranges = np.array(relative_ranges).T
    assert (balanced_ranges < serpentine_ranges).all() and np.median(balanced_ranges) < 0.02


RECRUITS_T = np.random.default_rng(1).lognormal(0, 0.4, 40)


def prepare_model(weights, replicate_count, **changes):
    columns = {"mean_recruits_t in all": RECRUITS_T, "catchability in all": 0.01, "starting_fishing in all": 0.5}
    for year in range(2025, 2029):
        columns |= {f"recruits_t {year} in all": RECRUITS_T, f"fishing_mortality {year} in all": 0.5}
    pd.DataFrame({"lobster_mortality": 0.12} | columns).to_csv("lobsters.csv", index=False)
    scenario = toy.build_scenario(
        time={"end": 2031},
        areas=None,
        fishery=None,
        lobsters={"fitted": "lobsters.csv"},
        ensemble={"replicates": replicate_count},
        hypotheses=[
            {"name": f"h{index}", "description": "Identical.", "weight": weight} for index, weight in enumerate(weights)
        ],
        **changes,
    )
    return prepare_scenario(scenario).model


def compute_relative_range(model, replicates):
    """Return the range of the hypotheses' mean recruitment, as a fraction of the overall mean."""
    recruits_t = pd.Series([RECRUITS_T[model.get_lobster_draw_index(index) % len(RECRUITS_T)] for index in replicates])
    means_t = recruits_t.groupby([model.get_hypothesis_index(index) for index in replicates]).mean()
    return np.ptp(means_t) / recruits_t.mean()


@pytest.mark.usefixtures("toy_coast")
@pytest.mark.parametrize(("weights", "replicate_count"), [([1] * 8, 320), ([6, 3, 1], 100), ([7, 1], 320)])
def test_identical_hypotheses_receive_equivalent_stocks_by_default(weights, replicate_count):
    assert compute_relative_range(prepare_model(weights, replicate_count), range(replicate_count)) < 0.1


@pytest.mark.usefixtures("toy_coast")
def test_every_hypothesis_receives_every_draw_beyond_allocated_replicates():
    assert compute_relative_range(prepare_model([1] * 8, 8), range(3200, 3520)) == pytest.approx(0, abs=1e-9)


@pytest.mark.usefixtures("toy_coast")
def test_stored_fit_keeps_paired_lobster_draws():
    draws = {"hypothesis": ["h0", "h1"], "mainland_supply": 1, "lobster_draw": [17, 23]}
    pd.DataFrame(draws).to_csv("draws.csv", index=False)
    model = prepare_model([1, 1], 4, fitted={"draws": "draws.csv"})
    assert model.stock_indices is None and [model.get_lobster_draw_index(index) for index in range(4)] == [
        17,
        23,
        17,
        23,
    ]
