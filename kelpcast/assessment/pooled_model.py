"""The spatially aggregated, size-structured lobster model that the assessment fits.

A pool is all the reef under the same management rules. Pools have full kelp cover and no urchins,
which makes the model fast enough to fit. Many trials run as a batch, one per SIMD lane.

The fleet is that of the spatial model, and growth and mortality follow the equation of its kernel.
The time step is implemented separately because a fit also needs two sexes, and different growth
parameters in every lane.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from local_dynamics import equilibrium
from local_dynamics.growth import GrowthCurve, build_growth_matrix
from local_dynamics.jit import compile_cached
from local_dynamics.kernel import add_to_row, allocate_aligned_zeros
from local_dynamics.parameters import G_PER_T, PLOTS_PER_HA, STEP_YEARS, STEPS_PER_YEAR
from local_dynamics.simd import LANE_COUNT, enable_flush_to_zero, flatten_view, load, restore_float_mode, store, zeros
from local_dynamics.species import GROWTH_PARAMETERS, Lobster
from management_areas.precedence import select_active_rules
from management_areas.rule_types import BreakEven, Effort, Reserve, SizeLimit, Tac, Translocation
from management_areas.schedule import Rules
from spatial import fleet
from spatial.aggregation import label_equivalent_parcels
from spatial.fleet import Fleet, build_fleet
from spatial.initial_state import StockEquilibrium
from spatial.lobster_history import LobsterHistory
from spatial.model import SpatialModel
from spatial.random_streams import ParameterValues, compute_central_values

NATURAL_LOSS, RECRUITS, HARVEST, LEGAL, CATCH, EXPOSED, VULNERABLE = range(7)
ROW_COUNT = VULNERABLE + 2  # one for each sex


@compile_cached(_nrt=False)
def run_pool_year(
    stock: np.ndarray,
    rows: np.ndarray,
    growth: np.ndarray,
    bandwidths: np.ndarray,
    legal_fraction: np.ndarray,
    recruit_weights: np.ndarray,
    fleets: Fleet,
    fleet_buffer: np.ndarray,
) -> None:
    """Advance `stock` by one year in place, accumulating catch and exposed biomass in `rows`.

    Args:
        stock: Biomass in g per plot, with shape (block, pool, sex, class, lane).
        rows: Rates and accumulators, with shape (block, pool, row, lane).
        growth: The band of G - I. Entry [block, sex, k, d] is the transfer from class k - d to k.
        bandwidths: The number of entries in each class's band, with shape (class,).
        legal_fraction: Shape (pool, sex, class).
        recruit_weights: Shape (sex,).
        fleets: The fleet of every trial.
        fleet_buffer: The legal biomass and harvest rate in the fleet's layout, (2, trial, pool).
    """
    block_count, pool_count, sex_count, class_count, _ = stock.shape
    float_mode = enable_flush_to_zero()
    for remaining_steps in range(STEPS_PER_YEAR, 0, -1):
        for trial in range(fleet_buffer.shape[1]):
            for pool in range(pool_count):
                fleet_buffer[0, trial, pool] = rows[trial // LANE_COUNT, pool, LEGAL, trial % LANE_COUNT]
        fleet.set_harvest_fractions(
            fleets, remaining_steps, flatten_view(fleet_buffer[0]), flatten_view(fleet_buffer[1])
        )
        for trial in range(fleet_buffer.shape[1]):
            for pool in range(pool_count):
                rows[trial // LANE_COUNT, pool, HARVEST, trial % LANE_COUNT] = fleet_buffer[1, trial, pool]
        for block in range(block_count):
            for pool in range(pool_count):
                pool_rows, legal = rows[block, pool], zeros()
                natural_loss, harvest = load(pool_rows, NATURAL_LOSS), load(pool_rows, HARVEST)
                add_to_row(pool_rows, CATCH, harvest * load(pool_rows, LEGAL))
                add_to_row(pool_rows, EXPOSED, load(pool_rows, LEGAL))
                for sex in range(sex_count):
                    biomass, fraction = stock[block, pool, sex], legal_fraction[pool, sex]
                    vulnerable = load(pool_rows, VULNERABLE + sex)
                    for size_class in range(
                        class_count - 1, -1, -1
                    ):  # descending, so that growth reads the previous state
                        k = np.uint64(size_class)
                        change = (0 - natural_loss - harvest * vulnerable * fraction[k]) * load(biomass, k)
                        for offset in range(bandwidths[k]):
                            change += load(growth[block, sex, k], offset) * load(biomass, size_class - offset)
                        if size_class == 0:
                            change += STEP_YEARS * recruit_weights[sex] * load(pool_rows, RECRUITS)
                        add_to_row(biomass, k, change)
                        legal += vulnerable * fraction[k] * load(biomass, k)
                store(pool_rows, LEGAL, legal)
    restore_float_mode(float_mode)


SERIES_NAMES = (
    *("catch_t", "fishable_kg_per_ha", "legal_lobster_t", "large_lobster_t"),
    *("fishing_mortality", "unfished_legal_t"),
)
_LOBSTER_RULE_TYPES = Tac, BreakEven, Effort, Reserve, SizeLimit, Translocation


class Sex(NamedTuple):
    """One sex's weight in each size class, and its minimum legal size if that is sex-specific."""

    weight_g: np.ndarray
    min_size_mm: float | None = None


@dataclass(frozen=True, eq=False)
class PooledFishery:
    """The stock's pools, management rules and biology.

    Arrays are indexed by pool. With one entry in `sexes`, growth is the mean of both sexes, as in
    the spatial model.
    """

    rules: Rules
    plots: np.ndarray
    recruit_fraction: np.ndarray  # of the recruitment of the pool's area
    movement: np.ndarray
    values: ParameterValues
    lobster: Lobster
    sexes: tuple[Sex, ...]

    @classmethod
    def from_spatial_model(cls, model: SpatialModel, sexes: tuple[Sex, ...]) -> PooledFishery:
        """Aggregate the parcels of `model` that have the same lobster rules into pools."""
        values = compute_central_values(model)
        stock = StockEquilibrium(model, values)
        lobster_rules = tuple(rule for rule in model.rules.all_rules if isinstance(rule, _LOBSTER_RULE_TYPES))
        rules = replace(model.rules, all_rules=lobster_rules)
        pool_index = label_equivalent_parcels(rules)
        rules, plots = rules.aggregate_parcels(pool_index, model.reef_m2), np.bincount(pool_index, stock.plots)
        membership = sparse.csr_array((np.ones(len(pool_index)), (np.arange(len(pool_index)), pool_index)))
        averaging = sparse.diags_array(1 / plots) @ membership.T @ sparse.diags_array(stock.plots)
        movement = averaging @ model.neighbours.get_movement_matrix(float(values["lobster_movement_m"])) @ membership
        recruits_g = np.bincount(pool_index, stock.mean_recruits * stock.plots)
        recruit_fraction = recruits_g / np.bincount(rules.area, recruits_g)[rules.area]
        values = {name: averaging @ value if value.ndim else value for name, value in values.items()}
        return cls(rules, plots, recruit_fraction, movement.toarray(), values, model.species.lobster, sexes)

    @property
    def area_membership(self) -> np.ndarray:
        """The one-hot matrix (pool, area) of each pool's area."""
        return np.eye(len(self.rules.area_names))[self.rules.area]

    def compute_open_ha(self, year: int) -> np.ndarray:
        """Compute the hectares of reef that are open to fishing in each area."""
        return (self.plots * self.rules.is_open(year)) @ self.area_membership / PLOTS_PER_HA

    def compute_legal_fraction(self, year: int) -> np.ndarray:
        """Compute the fraction of each size class that is of legal size, with shape (pool, sex, class)."""
        low_mm, high_mm = self.values["min_size_mm"], self.values["max_size_mm"]
        limits = (
            self.rules.compute_legal_sizes_mm(year, np.asarray(sex.min_size_mm or low_mm), high_mm)
            for sex in self.sexes
        )
        return np.stack([self.lobster.compute_fraction_between(*limits_mm).T for limits_mm in limits], axis=1)

    @cached_property
    def recruit_weights(self) -> np.ndarray:
        """The grams entering each sex's first class per gram of recruits, at a 1:1 sex ratio by number."""
        first_class_g = np.array([sex.weight_g[0] for sex in self.sexes])
        return self.lobster.recruit_factor * first_class_g / first_class_g.sum()

    def build_growth_matrices(self, biology: Mapping[str, np.ndarray], trial_count: int) -> np.ndarray:
        """Build the growth matrix of one time step, with shape (trial, sex, class, class)."""
        parameters = [np.broadcast_to(biology.get(name, self.values[name]), trial_count) for name in GROWTH_PARAMETERS]
        unique_parameters, unique_index = np.unique(parameters, axis=1, return_inverse=True)
        curve = self.lobster.with_growth_parameters(dict(zip(GROWTH_PARAMETERS, unique_parameters, strict=True))).growth
        mid_mm, shape = self.lobster.mid_mm, (unique_parameters.shape[1], *[self.lobster.classes] * 2)
        if not isinstance(curve, GrowthCurve) or len(self.sexes) == 1:
            annual_transitions = [curve.compute_transitions(mid_mm) if isinstance(curve, GrowthCurve) else curve]
        else:
            annual_transitions = [
                curve.compute_transitions_from_increments(mid_mm, increments_mm)
                for increments_mm in curve.compute_increments_mm(mid_mm)
            ]
        step_matrices = [
            np.broadcast_to(
                build_growth_matrix(annual_transitions[sex_index % len(annual_transitions)], sex.weight_g), shape
            )
            for sex_index, sex in enumerate(self.sexes)
        ]
        return np.stack(step_matrices, axis=1)[unique_index.ravel()]

    def compute_biomass_per_recruit(
        self, growth: np.ndarray, mortality: np.ndarray, fishing: np.ndarray, fished_fraction: np.ndarray
    ) -> np.ndarray:
        """Compute equilibrium biomass per unit of recruitment, with shape (trial, pool, sex, class).

        Args:
            growth: From `build_growth_matrices`.
            mortality: Annual natural mortality, with shape (trial,).
            fishing: Annual fishing mortality, with shape (trial, pool).
            fished_fraction: The exposed fraction of each class, broadcastable to the result.
        """
        fishing_loss = equilibrium.compute_step_loss(fishing)[..., None, None] * fished_fraction
        step_loss = equilibrium.compute_step_loss(mortality)[:, None, None, None] + fishing_loss
        biomass = equilibrium.solve_steady_biomass(growth[:, None], step_loss)
        return biomass * self.recruit_weights[:, None]


class CatchSchedule(NamedTuple):
    """The years and TACs of one case: the history (case 0), or a projection.

    A projection branches from the history at its first year, and has mean recruitment. `rules`
    expresses the same case for the spatial model.
    """

    years: range
    tacs: Mapping[int, Sequence[Tac]]
    rules: Rules


class Trajectories(NamedTuple):
    """The pooled model's output for a batch of trials."""

    series: np.ndarray  # (trial, series, case, year, area), NaN outside a case's years
    numbers: np.ndarray  # on open reef in the first case: (trial, year, area, sex, class)


def _to_simd_layout(values: np.ndarray) -> np.ndarray:
    """Reshape (trial, ...) to (block, ..., lane), padding the last block with the first trials."""
    block_count = -(-len(values) // LANE_COUNT)
    padded = values[np.arange(block_count * LANE_COUNT) % len(values)] if len(values) % LANE_COUNT else values
    lanes = allocate_aligned_zeros(block_count, *values.shape[1:])
    lanes[:] = np.moveaxis(padded.reshape(block_count, LANE_COUNT, *values.shape[1:]), 1, -1)
    return lanes


def _from_simd_layout(lanes: np.ndarray, trial_count: int) -> np.ndarray:
    return np.moveaxis(lanes, -1, 1).reshape(-1, *lanes.shape[1:-1])[:trial_count]


class _YearSettings(NamedTuple):
    legal: np.ndarray
    is_open: np.ndarray
    single_fleet: Fleet  # of one trial
    prescribed_fishing: np.ndarray  # each pool's fishing mortality where no TAC applies, or NaN
    effort_multiplier: np.ndarray  # the effect of reserves: 0 inside, and any displaced effort outside
    fleet_cache: dict[int, tuple[Fleet, np.ndarray]]  # keyed by the number of trials


class PooledModel:
    """The pooled model, with the rules of every case and year precomputed."""

    def __init__(self, fishery: PooledFishery, cases: Sequence[CatchSchedule]) -> None:
        self.fishery, self.cases, self._year_settings = fishery, cases, {}
        rules, values, plots = fishery.rules, fishery.values, fishery.plots
        for case_index, (years, tacs, _) in enumerate(cases):
            for year in years:
                is_open, break_even_kg_per_ha = rules.is_open(year), rules.get_break_even_kg_per_ha(year)
                open_plots = (plots * is_open).astype(np.float32)
                effort = rules.apply_effort_rules(year, np.array(np.nan))
                unit_fishing = rules.compute_fishing_mortality(year, np.array(1.0), plots, np.inf)
                effort_multiplier = unit_fishing / np.maximum(rules.apply_effort_rules(year, np.array(1.0)), 1e-12)
                fleets = build_fleet(tacs[year], rules.spans, open_plots, values, break_even_kg_per_ha)
                legal = fishery.compute_legal_fraction(year).astype(np.float32)
                self._year_settings[case_index, year] = _YearSettings(
                    legal, is_open, fleets, effort, effort_multiplier, {}
                )
        self._g_per_area_t = G_PER_T * fishery.recruit_fraction / plots

    def simulate_trials(
        self, history: LobsterHistory, catch_factors: np.ndarray, vulnerability: np.ndarray
    ) -> Trajectories:
        """Simulate every case for a batch of trials.

        Args:
            history: Recruitment, fishing mortality and biology by trial.
            catch_factors: Multipliers on the TACs of case 0, with shape (trial, year, area).
            vulnerability: Multipliers on fishing mortality, with shape (trial, sex).
        """
        batch = _BatchRun(self, history, vulnerability)
        first_year, recruits_t = self.cases[0].years[0], np.asarray(history.recruits_t)
        trial_count, year_count = len(recruits_t), max(case.years.stop for case in self.cases) - first_year
        series = np.full((trial_count, len(SERIES_NAMES), len(self.cases), year_count, recruits_t.shape[-1]), np.nan)
        stock, year_ends = batch.build_initial_stock(), []
        harvest_rule_states: dict[str, Any] = {}
        for year in self.cases[0].years:
            for case_index, case in enumerate(self.cases):
                if case_index and case.years[0] == year:
                    projected_stock, mean_recruits_t = stock.copy(), np.asarray(history.mean_recruits_t)
                    projected_ends = [
                        batch.advance_year(projected_stock, case_index, projected_year, mean_recruits_t, None, {})
                        for projected_year in case.years
                    ]
                    year_slice = slice(year - first_year, case.years.stop - first_year)
                    series[:, :, case_index, year_slice] = batch.aggregate_by_area(case_index, projected_ends).series
            year_index = year - first_year
            year_ends.append(
                batch.advance_year(
                    stock, 0, year, recruits_t[:, year_index], catch_factors[:, year_index], harvest_rule_states
                )
            )
        series[:, :, 0, : len(year_ends)], numbers = batch.aggregate_by_area(0, year_ends)
        return Trajectories(series, numbers)


class _BatchRun:
    """The working arrays of one batched run of the pooled model."""

    def __init__(self, model: PooledModel, history: LobsterHistory, vulnerability: np.ndarray) -> None:
        fishery: PooledFishery = model.fishery
        self._model, self._history, self._fishery = model, history, fishery
        self._initial_fishing = np.asarray(history.starting_fishing)[:, fishery.rules.area]
        self._trial_count = trial_count = len(self._initial_fishing)
        default_mortality = fishery.values["lobster_mortality"]
        self._mortality = np.broadcast_to(history.biology.get("lobster_mortality", default_mortality), trial_count)
        self._growth = growth = fishery.build_growth_matrices(history.biology, trial_count)
        class_count = fishery.lobster.classes
        destination, source = np.tril_indices(class_count)
        is_nonzero = growth.max(axis=(0, 1))[destination, source] > 0
        self._bandwidths = np.zeros(class_count, np.int64)
        np.maximum.at(self._bandwidths, destination[is_nonzero], (destination - source)[is_nonzero] + 1)
        destination, source = destination[is_nonzero], source[is_nonzero]
        bands = np.zeros((*growth.shape[:-1], self._bandwidths.max()), np.float32)
        bands[..., destination, destination - source] = growth[..., destination, source] - (destination == source)
        self._growth_bands = _to_simd_layout(bands)
        self._mean_recruits_g = self._distribute_to_pools(np.asarray(history.mean_recruits_t))
        self._rows = np.zeros((trial_count, len(fishery.plots), ROW_COUNT))
        self._rows[..., NATURAL_LOSS] = equilibrium.compute_step_loss(self._mortality)[:, None]
        self._rows[..., VULNERABLE:] = vulnerability[:, None]
        self._vulnerable = vulnerability[:, None, :, None]

    def _distribute_to_pools(self, by_area_t: np.ndarray) -> np.ndarray:
        return by_area_t[:, self._fishery.rules.area] * self._model._g_per_area_t

    def _compute_equilibrium(self, fishing: np.ndarray, legal: np.ndarray) -> np.ndarray:
        per_recruit = self._fishery.compute_biomass_per_recruit(self._growth, self._mortality, fishing, legal)
        return per_recruit * self._mean_recruits_g[..., None, None]

    def build_initial_stock(self) -> np.ndarray:
        """Build the initial biomass from the history's starting sizes, or else at the fished equilibrium."""
        fishery, settings = self._fishery, self._model._year_settings[0, self._model.cases[0].years[0]]
        if (starting_t := self._history.starting_t) is None:
            fishing = np.where(
                np.isnan(settings.prescribed_fishing), self._initial_fishing, settings.prescribed_fishing
            )
            return _to_simd_layout(self._compute_equilibrium(fishing, settings.legal * self._vulnerable))
        by_pool = (starting_t[:, fishery.rules.area] * self._model._g_per_area_t).T
        shape = self._trial_count, *settings.legal.shape
        return _to_simd_layout(np.broadcast_to(by_pool[:, None] / len(fishery.sexes), shape))

    def advance_year(
        self,
        stock: np.ndarray,
        case_index: int,
        year: int,
        recruits_t: np.ndarray,
        catch_factors: np.ndarray | None,
        harvest_rule_states: dict[str, Any],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advance `stock` by one year in place. Return the kernel's rows and a copy of the final stock."""
        fishery, settings = self._fishery, self._model._year_settings[case_index, year]
        for release in select_active_rules(fishery.rules.select_by_type(Translocation), year):
            size_class, number_per_sex = (
                fishery.lobster.find_size_class(release.size_mm),
                release.number / len(fishery.sexes),
            )
            for sex_index, sex in enumerate(fishery.sexes):
                biomass = number_per_sex * sex.weight_g[size_class] / fishery.plots[release.zone].sum()
                stock[:, release.zone, sex_index, size_class] += biomass
        self._rows[..., RECRUITS] = self._distribute_to_pools(recruits_t)
        rows = _to_simd_layout(self._rows)
        by_sex = np.einsum("bpskl,psk->bpsl", stock, settings.legal)
        rows[:, :, LEGAL] = (by_sex * rows[:, :, VULNERABLE:][:, :, : len(fishery.sexes)]).sum(2)
        default_fishing, annual_fishing = self._initial_fishing, self._history.fishing_mortality
        if annual_fishing is not None and not case_index:
            default_fishing = annual_fishing[:, year - self._history.first_year, fishery.rules.area]
        fishing = (
            np.where(np.isnan(settings.prescribed_fishing), default_fishing, settings.prescribed_fishing)
            * settings.effort_multiplier
        )
        fleet_buffer = np.array([fishing, equilibrium.compute_step_loss(fishing)], np.float32)
        fleets = self._build_batch_fleet(
            self._model.cases[case_index].tacs[year], settings, rows, catch_factors, harvest_rule_states
        )
        recruit_weights = fishery.recruit_weights.astype(np.float32)
        run_pool_year(
            stock, rows, self._growth_bands, self._bandwidths, settings.legal, recruit_weights, fleets, fleet_buffer
        )
        if len(fishery.plots) > 1:
            flat_stock = stock.reshape(*stock.shape[:2], -1)
            flat_stock[:] = fishery.movement.astype(np.float32) @ flat_stock
        return rows, stock.copy()

    def _build_batch_fleet(
        self,
        tacs: Sequence[Tac],
        settings: _YearSettings,
        rows: np.ndarray,
        catch_factors: np.ndarray | None,
        harvest_rule_states: dict[str, Any],
    ) -> Fleet:
        """Build one fleet for all trials, by treating each trial as a separate set of areas."""
        single_fleet, trial_count, rules = settings.single_fleet, self._trial_count, self._fishery.rules
        tonnes = np.ones((trial_count, 1)) * [tac.total_t for tac in tacs]
        for tac_index, tac in enumerate(tacs):
            if tac.harvest_rule:  # applied to the expected index, without observation error
                fished_plots = single_fleet.open_plots * np.isin(rules.area, tac.areas)
                index_t = _from_simd_layout(rows[:, :, LEGAL], trial_count) @ fished_plots / G_PER_T
                harvest_rule_states[tac.key] = tac.harvest_rule.compute_next_tac(
                    index_t, tac.total_t, harvest_rule_states.get(tac.key)
                )
                tonnes[:, tac_index] = harvest_rule_states[tac.key][0]
            elif catch_factors is not None:
                tonnes[:, tac_index] *= catch_factors[:, tac.areas].sum(axis=1) / len(tac.areas)
        if trial_count not in settings.fleet_cache:
            settings.fleet_cache[trial_count] = single_fleet.tile_copies(trial_count)
        batch_fleet, order = settings.fleet_cache[trial_count]
        return batch_fleet._replace(remaining_g=tonnes.ravel()[order] * G_PER_T)

    def aggregate_by_area(self, case_index: int, year_ends: list[tuple[np.ndarray, np.ndarray]]) -> Trajectories:
        """Aggregate one case's annual output from pools to areas. The result has no case axis."""
        fishery, years = self._fishery, self._model.cases[case_index].years
        rows, stock = (
            _from_simd_layout(np.stack(arrays, axis=1), self._trial_count) for arrays in zip(*year_ends, strict=True)
        )
        settings = [self._model._year_settings[case_index, year] for year in years]
        legal, is_open = (
            np.array([year_settings.legal for year_settings in settings]),
            np.array([year_settings.is_open for year_settings in settings]),
        )
        to_area_t = fishery.area_membership * fishery.plots[:, None] / G_PER_T
        catch_t = rows[..., CATCH] @ to_area_t
        exposed_t = (rows[..., EXPOSED] * is_open) @ to_area_t
        open_ha = np.maximum((is_open * fishery.plots) @ fishery.area_membership / PLOTS_PER_HA, 1e-9)
        caught_fraction = np.minimum(catch_t / np.maximum(exposed_t, 1e-30), 1 - 1e-9)
        unfished = self._compute_equilibrium(0 * self._initial_fishing, legal[0])
        series = [
            catch_t,
            1000 * exposed_t / STEPS_PER_YEAR / open_ha,
            np.einsum("typsk,ypsk->typ", stock, legal) @ to_area_t,
            np.einsum("typsk,k->typ", stock, fishery.lobster.is_large.astype(np.float32)) @ to_area_t,
            -STEPS_PER_YEAR * np.log1p(-caught_fraction),
            np.einsum("tpsk,ypsk->typ", unfished, legal) @ to_area_t,
        ]
        open_weights = (is_open[..., None] * to_area_t).astype(np.float32).swapaxes(1, 2)
        by_area = open_weights @ stock.reshape(*stock.shape[:3], -1)
        weight_g = np.array([sex.weight_g for sex in fishery.sexes], np.float32)
        numbers = by_area.reshape(*by_area.shape[:3], *weight_g.shape) / weight_g
        return Trajectories(np.stack(series, axis=1), numbers)
