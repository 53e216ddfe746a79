import platform
import re
from dataclasses import replace

import numba
import numpy as np
import pytest

from local_dynamics import equilibrium, kernel, reference_kernel
from local_dynamics.growth import remove_shrinkage
from local_dynamics.parameters import HOLLING_TYPES, get_parameter_table, get_point_estimates
from local_dynamics.reef_batch import Reefs
from local_dynamics.species import LOBSTER, MAX_SIZE_CLASSES, MIN_SIZE_CLASSES, URCHIN, Species

GROWTH = LOBSTER.growth_matrix


def run_to_equilibrium(urchin_recruits=0, lobster_recruits=0, **changes):
    """Return one reef after 300 years of constant recruitment, with full cover and no predation."""
    reefs = Reefs(1, get_point_estimates() | {"attack": 0, "grazing": 0} | changes)
    reefs.seaweed = 3.4e5
    reefs.set_recruits(urchin_recruits, lobster_recruits)
    reefs.advance(26 * 299)
    reefs.flush_totals()
    reefs.advance(26)
    return reefs


def approx_to_one_decimal(value):
    """Match a reference value that is stated to one decimal place, allowing for single precision."""
    return pytest.approx(value, abs=0.05 + 2e-5 * value)


def test_urchin_equilibrium_matches_reference_biomass():
    urchins = run_to_equilibrium(urchin_recruits=1000).urchins
    assert urchins.sum() == approx_to_one_decimal(51_602.3)
    assert urchins[URCHIN.is_emergent].sum() == approx_to_one_decimal(46_201.1)


def test_unfished_lobster_equilibrium_matches_reference_biomass():
    lobsters = run_to_equilibrium(lobster_recruits=350, fishing_mortality=0).lobsters
    assert lobsters.sum() == approx_to_one_decimal(10_006.1)
    assert lobsters[LOBSTER.is_large].sum() == approx_to_one_decimal(5_715.5)


def test_fished_lobster_equilibrium_matches_reference_biomass_and_catch():
    reefs = run_to_equilibrium(lobster_recruits=350)
    assert reefs.lobsters.sum() == approx_to_one_decimal(2_422.3)
    assert reefs.legal_biomass[0] == approx_to_one_decimal(746.2)
    assert reefs.lobsters[LOBSTER.is_large].sum() == approx_to_one_decimal(94.3)
    assert reefs.flush_totals().catch[0] == approx_to_one_decimal(946.3)


@pytest.mark.parametrize("holling", HOLLING_TYPES)
def test_long_steps_match_fortnightly_equilibrium_and_transient(holling):
    def simulate(years, steps_per_year):
        values = get_point_estimates() | {"fishing_mortality": np.array([0, 0.5, 1.3]), "cull_rate": 0.05}
        reefs = Reefs(3, values, holling, steps_per_year=steps_per_year)
        reefs.seaweed = 3.4e5
        reefs.set_recruits(4000, 350)
        reefs.advance(steps_per_year * (years - 1))
        reefs.flush_totals()
        reefs.advance(steps_per_year)
        sums = reefs.urchins.sum(axis=0), reefs.lobsters.sum(axis=0), 1 - reefs.cover
        return np.array([*sums, *reefs.flush_totals()[:4]])

    np.testing.assert_allclose(simulate(300, 5), simulate(300, 26), rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(simulate(12, 5), simulate(12, 26), rtol=0.03)


def test_analytic_equilibria_match_reference_values():
    legal = LOBSTER.compute_fraction_between(110, 1000)
    assert 1000 * equilibrium.compute_urchins_per_recruit(0.11).sum() == approx_to_one_decimal(51_602.3)
    assert 350 * equilibrium.compute_lobsters_per_recruit(GROWTH, 0.23, 0, legal).sum() == approx_to_one_decimal(
        10_006.1
    )
    assert 350 * equilibrium.compute_yield_per_recruit(GROWTH, 0.23, 1.3, legal) == approx_to_one_decimal(946.3)


@pytest.mark.parametrize(
    ("seaweed", "emergent", "has_kelp"),
    [(3.4e5, 62_000, True), (3.4e5, 66_000, False), (0, 860, False), (0, 820, True)],
)
def test_kelp_collapses_near_63000_g_of_urchins_and_recovers_only_below_840_g(seaweed, emergent, has_kelp):
    reefs = Reefs(1, get_point_estimates() | {"urchin_mortality": 0})
    reefs.seaweed = seaweed
    reefs.urchins = emergent * (np.arange(21) == 20)
    reefs.advance(26 * 50)
    assert (reefs.cover[0] > 0.5) == has_kelp
    solved = equilibrium.compute_equilibrium_seaweed(seaweed, np.array(5.94 * emergent), 4.43, 3.4e5, 5000)
    assert reefs.seaweed[0] == pytest.approx(solved, rel=1e-4)


def create_random_reefs(rng, reef_count, values, holling):
    state = reference_kernel.State(
        rng.uniform(0, 4e5, reef_count),
        rng.uniform(0, 1, (21, reef_count)) * rng.choice([0, 30, 8000], reef_count),
        rng.uniform(0, 1, (31, reef_count)) * rng.choice([0, 30, 800], reef_count),
    )
    reefs = Reefs(reef_count, values, holling)
    reefs.seaweed, reefs.urchins, reefs.lobsters = state
    return state, reefs


@pytest.mark.parametrize("holling", HOLLING_TYPES)
@pytest.mark.parametrize("handling_offset_mm", [48.91, 71.01])
def test_compiled_step_matches_reference_kernel(holling, handling_offset_mm):
    rng, reef_count = np.random.default_rng(1), 150
    values = {
        name: rng.uniform(*parameter.default_range, reef_count)
        for name, parameter in get_parameter_table(holling).items()
    }
    values |= {
        "handling_offset_mm": handling_offset_mm,
        "cull_rate": rng.uniform(0, 2.5, reef_count) * (np.arange(reef_count) > 70),
        "min_size_mm": rng.uniform(60, 125, reef_count),
        "max_size_mm": rng.uniform(135, 230, reef_count),
    }
    state, reefs = create_random_reefs(rng, reef_count, values, holling)
    recruits = values["urchin_recruitment"], values["lobster_recruitment"]
    reefs.set_recruits(*recruits)
    reefs.advance(130)
    removed, produced = np.zeros((3, reef_count)), np.zeros((2, reef_count))
    for _ in range(130):
        cover = np.minimum(state.seaweed / values["seaweed_capacity"], 1)
        habitat = 1 - (1 - values["barrens_recruitment"]) * (1 - cover)
        produced += np.array([recruits[0], recruits[1] * habitat]) / 26
        for row, (name, growth) in enumerate([("urchin", URCHIN.growth_matrix), ("lobster", GROWTH)]):
            biomass = state[row + 1]
            produced[row] += (
                reference_kernel.compute_survivors(biomass, growth, values[f"{name}_mortality"]) - biomass
            ).sum(0)
        state, removals = reference_kernel.advance_step(state, values, *recruits, holling)
        removed += removals
    np.testing.assert_allclose(reefs.seaweed, state.seaweed, rtol=1e-3, atol=1)
    np.testing.assert_allclose(reefs.urchins, state.urchins, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(reefs.lobsters, state.lobsters, rtol=1e-4, atol=1e-4)
    totals = reefs.flush_totals()
    np.testing.assert_allclose([totals.catch, totals.eaten, totals.culled], removed, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(totals[-2:], produced, rtol=1e-3, atol=0.5)


@pytest.mark.parametrize("holling", HOLLING_TYPES)
def test_removals_are_limited_to_class_biomass_as_in_reference_kernel(holling):
    rng, reef_count = np.random.default_rng(4), 96
    is_extreme = (np.arange(reef_count) % 2 == 0) & (np.arange(reef_count) >= 32)  # the first block has none
    values = get_point_estimates(holling) | {"min_size_mm": 112, "max_size_mm": 161}
    values |= {
        name: np.where(is_extreme, rng.uniform(30, 50, reef_count), values[name])
        for name in ("fishing_mortality", "lobster_mortality", "urchin_mortality", "cull_rate")
    }
    values["attack"] = values["attack"] * np.where(is_extreme, 1e4, 1)
    state, reefs = create_random_reefs(rng, reef_count, values, holling)
    reefs.set_recruits(0, 0)
    reefs.advance(1)
    expected, removed = reference_kernel.advance_step(state, values, 0, 0, holling)
    for name in "urchins", "lobsters":
        assert ((getattr(expected, name) == 0) & (getattr(state, name) > 0)).any()
        np.testing.assert_allclose(getattr(reefs, name), getattr(expected, name), 1e-4, 2e-3)
    totals = reefs.flush_totals()
    np.testing.assert_allclose([totals.catch, totals.eaten, totals.culled], removed, 1e-4, 2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_kernel_matches_reference_for_any_class_count_and_growth_bandwidth(seed):
    rng, reef_count = np.random.default_rng(seed), 40

    def randomise_growth(base_species, classes):
        bandwidth = rng.integers(1, classes + 1) if seed else classes
        probabilities = np.triu(rng.random((classes, classes)), 1 - bandwidth) / bandwidth
        return replace(base_species, classes=classes, growth=remove_shrinkage(probabilities))

    extreme_class_counts = [(MAX_SIZE_CLASSES, MAX_SIZE_CLASSES), (MIN_SIZE_CLASSES, MIN_SIZE_CLASSES)]
    classes = extreme_class_counts[seed] if seed < 2 else rng.integers(MIN_SIZE_CLASSES, 70, 2).tolist()
    urchin, lobster = randomise_growth(URCHIN, classes[0]), randomise_growth(LOBSTER, classes[1])
    species = Species(replace(urchin, emergent_mm=rng.uniform(30, 100)), lobster)
    holling = HOLLING_TYPES[seed % 3]
    values = get_point_estimates(holling) | {"cull_rate": rng.uniform(0, 1, reef_count), "max_size_mm": 171}
    state = reference_kernel.State(
        rng.uniform(0, 4e5, reef_count),
        *(rng.uniform(0, 2e4 / class_count, (class_count, reef_count)) for class_count in classes),
    )
    reefs = Reefs(reef_count, values, holling, species)
    reefs.seaweed, reefs.urchins, reefs.lobsters = state
    reefs.set_recruits(3000, 300)
    reefs.advance(20)
    for _ in range(20):
        state, _ = reference_kernel.advance_step(state, values, 3000, 300, holling, species)
    for name in state._fields:
        np.testing.assert_allclose(getattr(reefs, name), getattr(state, name), 1e-4, 0.1)


def test_biomass_added_between_steps_is_excluded_from_production():
    reefs = Reefs(3, get_point_estimates() | {"urchin_mortality": 0, "attack": 0})
    reefs.lobsters = np.full((31, 3), 50)
    reefs.advance(1)
    grown_g = reefs.lobsters.sum(axis=0) - 31 * 50
    reefs.add_lobsters(np.array([1]), 4, 900)
    reefs.urchins = np.full((21, 3), 700)
    totals = reefs.flush_totals()
    np.testing.assert_allclose(totals.lobster_production, grown_g + totals.catch, atol=1e-3)
    assert not totals.urchin_production.any()


@pytest.mark.parametrize("holling", HOLLING_TYPES)
def test_kernel_stays_finite_and_conserves_biomass_at_parameter_limits(holling):
    rng, reef_count = np.random.default_rng(2), 2000
    values = {
        name: rng.choice([*parameter.limits, parameter.estimate], reef_count)
        for name, parameter in get_parameter_table(holling).items()
    } | {"handling_offset_mm": 48.91}
    start, reefs = create_random_reefs(rng, reef_count, values, holling)
    reefs.set_recruits(values["urchin_recruitment"], values["lobster_recruitment"])
    reefs.advance(26 * 20)
    totals = reefs.flush_totals()
    for output in (reefs.seaweed, reefs.urchins, reefs.lobsters, *totals[:4]):
        assert np.isfinite(output).all() and (output >= 0).all()
    urchins_removed = totals.eaten + totals.culled
    for name, before, after, produced, removed in (
        ("lobster", start.lobsters, reefs.lobsters, totals.lobster_production, totals.catch),
        ("urchin", start.urchins, reefs.urchins, totals.urchin_production, urchins_removed),
    ):
        turnover = before.sum(0) + 20 * values[f"{name}_recruitment"] + after.sum(0) + removed + 1
        assert (abs(before.sum(0) + produced - removed - after.sum(0)) / turnover).max() < 1e-4


def test_decaying_biomass_never_becomes_denormal():
    reefs = create_random_reefs(np.random.default_rng(3), 64, get_point_estimates() | {"urchin_mortality": 1}, "III")[1]
    for _ in range(150):
        reefs.advance(26)
        state = np.vstack([reefs.urchins, reefs.lobsters])
        assert state[state > 0].min(initial=1) > 1e20 * np.finfo(np.float32).tiny
    assert not state.any()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_kernel_arithmetic_uses_only_vector_instructions():
    uncached_kernel = numba.njit(kernel.advance.py_func)
    uncached_kernel(Reefs(1, get_point_estimates()).batch, 1, True, False)
    operand_types = re.findall(
        r"\bv?(?:add|sub|mul|div|fn?madd\d+)([sp])s\b", uncached_kernel.inspect_asm(uncached_kernel.signatures[0])
    )
    assert set(operand_types) == {"p"}


def test_growth_matrix_conserves_abundance():
    for growth, weight_g in (GROWTH, LOBSTER.weight_g), (URCHIN.growth_matrix, URCHIN.weight_g):
        np.testing.assert_allclose((growth / weight_g[:, None] * weight_g).sum(axis=0), 1)
        assert not np.triu(growth, 1).any()


def test_size_limit_inside_class_gives_proportional_legal_fraction():
    legal_fraction = dict(zip(LOBSTER.mid_mm, LOBSTER.compute_fraction_between(112, 136), strict=True))
    assert [legal_fraction[size_mm] for size_mm in (107.5, 112.5, 117.5, 137.5, 142.5)] == [0, 0.6, 1, 0.2, 0]
