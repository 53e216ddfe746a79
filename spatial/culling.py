"""Removal of urchins by divers and by predators other than lobsters.

As in `CullTable`, a team is one source of removals: a cull, a predator, or the `cull_rate` parameter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from local_dynamics.equilibrium import compute_step_loss
from local_dynamics.jit import compile_inline
from local_dynamics.kernel import CullTable, add_to_row, allocate_aligned_zeros, build_cull_table
from local_dynamics.parameters import G_PER_T, PLOT_M2, STEPS_PER_YEAR
from local_dynamics.simd import LANE_COUNT, flatten_view, lane_maximum, load, store, sum_lanes, zeros
from local_dynamics.species import Urchin
from management_areas import removals
from management_areas.rule_types import Culling, Predators
from management_areas.schedule import Rules
from spatial import state_rows
from spatial.random_streams import ParameterValues

BY_RATE, BY_TONNES, BY_DIVER_HOURS, BY_EVEN_DIVER_HOURS, BY_PREDATORS = range(5)
_MAX_CACHED_PARCELS = 50_000  # in a larger model, building the layout is a small part of a year's time


class CullingEffort(NamedTuple):
    """The state of every team. Team t owns rows `first_row[t] : first_row[t + 1]` of `plots` and of the CullTable."""

    method: np.ndarray
    amount: np.ndarray  # grams of quota remaining, or the maximum number of urchins removed per step
    first_row: np.ndarray
    spans: np.ndarray  # by team: all its lanes, as one span
    plots: np.ndarray  # zero for the reefs of a block that are outside the team's zone
    max_intake: np.ndarray  # for predators: maximum urchins eaten per plot per step
    half_saturation: np.ndarray  # by team: urchins per plot at which the removal rate is half its maximum
    max_step_fraction: float
    removed_g: np.ndarray  # by team, in the year

    def copy_for_year(self) -> CullingEffort:
        """Copy the arrays that the steps mutate, so that forked runs can share the original."""
        return self._replace(amount=self.amount.copy(), removed_g=np.zeros(len(self.method)))


class _Task(NamedTuple):
    method: int
    zone: np.ndarray
    window: np.ndarray
    amount: float = 0


class _Layout(NamedTuple):
    """The layout that all replicates share. `lanes` holds the flat row-and-lane index of each task's parcels."""

    tasks: list[_Task]
    first_row: np.ndarray
    lanes: list[np.ndarray]
    culls: CullTable
    parcel_of_lane: np.ndarray  # parcel_count for a lane outside the team's zone


def _build_cull_task(cull: Culling, urchin: Urchin, steps_per_year: int) -> _Task:
    size_selectivity = urchin.compute_cullable_fraction(cull.min_size_mm, cull.max_size_mm)
    if cull.measure == "rate":
        return _Task(BY_RATE, cull.zone, size_selectivity)
    if cull.measure == "tonnes":
        return _Task(BY_TONNES, cull.zone, size_selectivity, cull.amount * G_PER_T)
    max_removal_count = cull.amount * 60 * urchin.culled_per_minute / steps_per_year
    return _Task(
        BY_EVEN_DIVER_HOURS if cull.is_effort_uniform else BY_DIVER_HOURS,
        cull.zone,
        size_selectivity,
        max_removal_count,
    )


def _build_layout(
    active_culls: Sequence[Culling],
    predators: Sequence[Predators],
    urchin: Urchin,
    parcel_count: int,
    culls_everywhere: bool,
    steps_per_year: int,
) -> _Layout:
    tasks = [_build_cull_task(cull, urchin, steps_per_year) for cull in active_culls]
    for predator in predators:
        window = urchin.compute_fraction_between(predator.min_size_mm, predator.max_size_mm)
        tasks.append(_Task(BY_PREDATORS, predator.zone, window))
    if culls_everywhere:
        tasks.append(_Task(BY_RATE, np.arange(parcel_count), urchin.is_emergent))
    blocks = [np.flatnonzero(np.bincount(task.zone // LANE_COUNT)) for task in tasks]
    first_row = np.cumsum([0, *map(len, blocks)])
    windows = np.reshape([task.window for task in tasks], (-1, urchin.classes))
    # Accessible stock is biomass for a team that culls by tonnes, and a count for the others.
    is_by_tonnes = np.array([task.method == BY_TONNES for task in tasks], bool)
    stock_weights = windows / np.where(is_by_tonnes[:, None], 1, urchin.weight_g)
    lanes = [
        LANE_COUNT * (start_row + np.searchsorted(task_blocks, task.zone // LANE_COUNT)) + task.zone % LANE_COUNT
        for task, task_blocks, start_row in zip(tasks, blocks, first_row, strict=False)
    ]
    parcel_of_lane = np.full((first_row[-1], LANE_COUNT), parcel_count)
    for task, lane_indices in zip(tasks, lanes, strict=True):
        parcel_of_lane.flat[lane_indices] = task.zone
    culls = build_cull_table(-(-parcel_count // LANE_COUNT), blocks, windows, stock_weights)
    return _Layout(tasks, first_row, lanes, culls, parcel_of_lane)


def select_nonzero_culls(rules: Rules, year: int) -> list[Culling]:
    """Return the culls with a positive amount in `year`. They are the first teams, in this order."""
    return [cull for cull in rules.get_culls(year) if cull.amount > 0]


def build_culling_effort(
    rules: Rules,
    year: int,
    urchin: Urchin,
    plots: np.ndarray,
    is_open: np.ndarray,
    values: ParameterValues,
    steps_per_year: int = STEPS_PER_YEAR,
) -> tuple[CullingEffort, CullTable]:
    """Build the teams for `year`: culls, then predators, then any `cull_rate`, which adds to them on every parcel."""
    active_culls, predators, parcel_count = select_nonzero_culls(rules, year), rules.get_predators(year), len(plots)
    key = (tuple(active_culls), tuple(predators), urchin, parcel_count, bool(values["cull_rate"].any()), steps_per_year)
    if (layout := rules.derived_cache.get(key)) is None:
        layout = _build_layout(*key)
        if parcel_count <= _MAX_CACHED_PARCELS:
            rules.derived_cache[key] = layout
    tasks, first_row, lanes, culls, parcel_of_lane = layout
    cull_fraction, max_intake = (allocate_aligned_zeros(len(culls.cull_fraction)) for _ in range(2))
    half_saturation_per_m2 = np.full(len(tasks), float(values["diver_half_density"]))
    for team, (task, lane_indices) in enumerate(zip(tasks, lanes, strict=True)):
        if task.method == BY_RATE:
            rate = active_culls[team].amount if team < len(active_culls) else values["cull_rate"]
            cull_fraction.flat[lane_indices] = compute_step_loss(rate, steps_per_year)
        elif task.method == BY_PREDATORS:
            predator = predators[team - len(active_culls)]
            per_m2 = predator.per_m2 * np.where(is_open[predator.zone], 1, predator.reserve_factor)
            annual_intake = np.broadcast_to(values[predator.rate_name], parcel_count)[predator.zone]
            max_intake.flat[lane_indices] = per_m2 * PLOT_M2 * annual_intake / steps_per_year
            half_saturation_per_m2[team] = predator.half_saturation_per_m2
    teams = CullingEffort(
        method=np.array([task.method for task in tasks], np.int64),
        amount=np.array([task.amount for task in tasks], float),
        first_row=first_row,
        spans=np.outer(np.diff(first_row), [0, LANE_COUNT]),
        plots=np.append(plots, 0).astype(np.float32)[parcel_of_lane],
        max_intake=max_intake,
        half_saturation=half_saturation_per_m2 * PLOT_M2,
        max_step_fraction=float(compute_step_loss(values["max_cull_rate"], steps_per_year)),
        removed_g=np.zeros(len(tasks)),
    )
    return teams, culls._replace(cull_fraction=cull_fraction)


@compile_inline(forceinline=False)
def set_cull_fractions(teams: CullingEffort, steps_left: int, culls: CullTable) -> None:
    """Set each team's removal fraction for one step. A team that culls by rate keeps its constant fraction."""
    for team in range(len(teams.method)):
        start, end = LANE_COUNT * teams.first_row[team], LANE_COUNT * teams.first_row[team + 1]
        plots, cull_fraction = flatten_view(teams.plots)[start:end], flatten_view(culls.cull_fraction)[start:end]
        accessible_stock, half_saturation = flatten_view(culls.accessible_stock)[start:end], teams.half_saturation[team]
        if teams.method[team] == BY_TONNES:
            step_g, span = teams.amount[team] / steps_left, teams.spans[team : team + 1]
            teams.amount[team] -= removals.solve_quota_removal(
                accessible_stock, plots, span, step_g, np.float64(1), teams.max_step_fraction, cull_fraction
            )
        elif teams.method[team] == BY_PREDATORS:
            removals.set_predator_removal(
                accessible_stock, flatten_view(teams.max_intake)[start:end], half_saturation, cull_fraction
            )
        elif teams.method[team] != BY_RATE:
            is_uniform = teams.method[team] == BY_EVEN_DIVER_HOURS
            removals.set_diver_removal(
                accessible_stock, plots, is_uniform, teams.amount[team], half_saturation, cull_fraction
            )


@compile_inline()
def attribute_removals(teams: CullingEffort, culls: CullTable, rows: np.ndarray, block_index: int) -> None:
    """Attribute a block's removals to the teams in proportion to demand, which may exceed the urchins present.

    Removals by predators are recorded as eaten, not as culled.
    """
    total_demand, eaten, removed = zeros(), zeros(), load(rows[state_rows.CULLED], block_index)
    for entry in range(culls.first_entry[block_index], culls.first_entry[block_index + 1]):
        total_demand += load(culls.cumulative_demand, culls.row[entry])
    store(rows[state_rows.CULLED], block_index, zeros())
    for entry in range(culls.first_entry[block_index], culls.first_entry[block_index + 1]):
        row, team = culls.row[entry], culls.team[entry]
        team_removed = removed * (load(culls.cumulative_demand, row) / lane_maximum(total_demand, 1e-30))
        store(culls.cumulative_demand, row, zeros())
        teams.removed_g[team] += sum_lanes(team_removed * load(teams.plots, row))
        if teams.method[team] == BY_PREDATORS:
            eaten += team_removed
        else:
            add_to_row(rows[state_rows.CULLED], block_index, team_removed)
    store(rows[state_rows.EATEN_BY_OTHERS], block_index, eaten)
    add_to_row(rows[state_rows.EATEN], block_index, eaten)
