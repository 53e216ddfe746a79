"""Ranking of reef by the kelp that culling or harvest saves, and allocation of a budget by that ranking.

Patches are nearly independent, so culling all of them at once, at a few intensities, gives each
patch's return per diver hour. The best patches are then compared with other allocations on
independent validation replicates, and the allocation that saves most kelp there is recommended.

A harvest is screened in the same way at a few rates. Its tonnes are allocated greedily by marginal
return, among the patches that can yield them.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import tomlkit

from habitats.errors import InputError, format_option
from habitats.grid import bin_points, dissolve_by_key
from kelpcast.execution.ensemble import Fork, run_ensemble
from kelpcast.execution.executors import Executor
from kelpcast.io.array_store import load_or_compute_array
from kelpcast.planning.allocations import Allocation, get_current_pattern, get_outline, scale_pattern
from kelpcast.planning.options import Plan
from kelpcast.scenario.rules import Option
from kelpcast.scenario.schema import DIVER_DEPTH_M
from local_dynamics.parameters import G_PER_T, PLOT_M2
from management_areas.rule_types import Culling, CullMeasure
from management_areas.schedule import Rules
from spatial import state_rows
from spatial.checkpoint import Branches
from spatial.random_streams import compute_central_values

HOURS_PER_HA = np.array([0.5, 1.5, 4, 10])
_MIN_RELATIVE_RETURN = 0.05  # of the best patch's return; below it, hours are better spent on other reef
NO_EXTRA_CULLING, PRIORITY, EVEN, DENSEST = ("no extra culling", "priority zones", "spread evenly", "densest urchins")
CURRENT_PATTERN = "today's pattern"
NO_HARVEST, EXISTING_HARVEST = "no harvest", "standing harvest"
HARVEST_RATES = np.array([0.03, 0.1, 0.25, 0.6, 1.5])  # per year, on urchins of harvestable size


@dataclass(frozen=True, eq=False)
class Ranking:
    """The screened response of each patch to culling.

    Attributes:
        diveable: The indices of the parcels within diving depth.
        patch: The patch index of each of `diveable`.
        reef_ha: Reef area, with shape (patch,).
        urchins_per_m2: Density when the plan begins, with shape (patch,).
        effort: Hours or tonnes a year, or NaN where infeasible, with shape (intensity, patch).
        saved_m2: Kelp saved per year of that effort, with shape (intensity, patch).
        remaining_per_m2: Mean urchin density over those years, with shape (intensity, patch).
    """

    diveable: np.ndarray
    patch_index: np.ndarray
    reef_ha: np.ndarray
    urchins_per_m2: np.ndarray
    effort: np.ndarray
    saved_m2: np.ndarray
    remaining_per_m2: np.ndarray

    @property
    def cost_effectiveness(self) -> np.ndarray:
        """The kelp saved (m²) per hour or tonne, at each patch's most cost-effective intensity."""
        return np.fmax.reduce(self.saved_m2 / self.effort)

    def select_priority_patches(self, budget_hours: float) -> np.ndarray:
        """Return the best patches in rank order, up to where more hours in them beat adding the next patch."""
        returns = self.cost_effectiveness
        order = np.argsort(-returns, kind="stable")

        def exhausts_budget(count: int) -> bool:
            best = order[:count]
            net_m2 = self.saved_m2[:, best] - returns[order[count]] * self.effort[:, best]
            return self.effort[net_m2.argmax(axis=0), best].sum() >= budget_hours

        useful_count = max(int((returns > _MIN_RELATIVE_RETURN * abs(returns.max())).sum()), 1)
        return order[: bisect_left(range(useful_count), True, lo=1, key=exhausts_budget)]

    def select_densest(self, reef_ha: float) -> np.ndarray:
        """Return the patches with the highest urchin density that together cover `reef_ha`."""
        order = np.argsort(-self.urchins_per_m2, kind="stable")
        return order[: np.searchsorted(self.reef_ha[order].cumsum(), reef_ha * (1 - 1e-9)) + 1]

    def find_parcels(self, patch_indices: np.ndarray) -> np.ndarray:
        """Return the indices of the parcels in `patch_indices`."""
        return self.diveable[np.isin(self.patch_index, patch_indices)]


def _build_cull_programme(zone: np.ndarray, hours: float, evenly: bool = False) -> Culling:
    return Culling(
        key="planned", name="planned", zone=zone, measure="diver_hours", amount=hours, is_effort_uniform=evenly
    )


def _record_patch_totals(year: int, diveable: np.ndarray, patch: np.ndarray, fork: Fork) -> np.ndarray:
    """Run `fork` to `year`, and return totals with shape (4, patch).

    The rows are the number of urchins when the plan begins, kelp (m²) in `year`, and the yearly means
    of the tonnes landed and of the number of urchins.
    """
    simulation, year_count = fork.run.simulation, year - fork.branch.first_year + 1
    initial_per_m2 = simulation.urchins_per_m2.copy()
    sums = np.zeros((2, len(initial_per_m2)))
    while simulation.year <= year:
        simulation.run_year()
        sums += simulation.get_row(state_rows.CULLED) / PLOT_M2 / G_PER_T, simulation.urchins_per_m2
    per_m2 = initial_per_m2, 1 - simulation.barrens, *sums / year_count
    return np.array([np.bincount(patch, (density * fork.branch.model.reef_m2)[diveable]) for density in per_m2])


def group_into_patches(plan: Plan, side_m: float | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Group the planned areas' diveable parcels into squares of `side_m`, or into zones if it is None.

    Returns:
        The parcel indices, the patch index of each, and the zone names, which are empty for squares.
    """
    model, geography = plan.study.model, plan.study.geography
    is_diveable = True if geography.depth_m is None else geography.depth_m <= DIVER_DEPTH_M
    is_eligible = np.isin(model.rules.area, plan.areas) & is_diveable
    if side_m is None:
        if not model.zones:
            raise InputError(f"{format_option('by_zone', True)} needs zones. Give {format_option('zones')}.")
        is_eligible &= model.zones.overlap_fractions.max(axis=0).toarray().ravel() > 0.5
    diveable = np.flatnonzero(is_eligible)
    if len(diveable) == 0:
        raise InputError(f"No reef in these areas is within {DIVER_DEPTH_M:g} m. Check habitat.depth.")
    if side_m is None and model.zones:
        zones, patch = np.unique(model.zones.overlap_fractions.argmax(axis=0)[diveable], return_inverse=True)
        return diveable, patch, [model.zones.names[zone] for zone in zones]
    grid = geography.parcels.grid
    side_cells = max(round((side_m or 0) / grid.cell_size_m), 1)
    rows_and_cols = np.column_stack(np.divmod(geography.parcels.cell[diveable], grid.cols))
    return diveable, bin_points(rows_and_cols, side_cells)[1], []


def screen_patches(
    plan: Plan,
    rule_sets: tuple[Rules, ...],
    diveable: np.ndarray,
    patch: np.ndarray,
    directory: Path,
    executor: Executor,
) -> Ranking:
    """Compare each of `rule_sets` after the first against the first. Effort is the extra tonnes landed."""
    model, replicate_streams = plan.study.model, plan.study.build_random_streams()

    def compute_means() -> np.ndarray:
        branches = Branches.from_options(model, plan.first_year, rule_sets)
        recorder = partial(_record_patch_totals, plan.year, diveable, patch)
        total = sum(map(np.array, run_ensemble(branches, replicate_streams, recorder, executor, "Ranking")))
        return np.asarray(total) * plan.area_scale / len(replicate_streams)

    totals = load_or_compute_array(directory / "screening.npz", compute_means)
    reef_m2 = np.bincount(patch, model.reef_m2[diveable]) * plan.area_scale
    initial_urchins, kelp_m2, landed_t, urchins = totals.swapaxes(0, 1)
    saved_m2 = (kelp_m2[1:] - kelp_m2[0]) / (plan.year - plan.first_year + 1)
    extra_t, remaining_per_m2 = landed_t[1:] - landed_t[0], urchins[1:] / reef_m2
    return Ranking(diveable, patch, reef_m2 / 1e4, initial_urchins[0] / reef_m2, extra_t, saved_m2, remaining_per_m2)


def rank_patches(plan: Plan, patch_size_m: float, directory: Path, executor: Executor) -> Ranking:
    """Rank square patches by the kelp that a diver hour saves."""
    diveable, patch, _ = group_into_patches(plan, patch_size_m)
    trials = [
        plan.create_option_with_rules(
            "screening", _build_cull_programme(diveable, hours_per_ha * plan.compute_reef_ha(diveable), True)
        )
        for hours_per_ha in HOURS_PER_HA
    ]
    rule_sets = plan.study.model.rules, *(trial.rules for trial in trials)
    ranking = screen_patches(plan, rule_sets, diveable, patch, directory, executor)
    return replace(ranking, effort=np.outer(HOURS_PER_HA, ranking.reef_ha))


def list_allocations(plan: Plan, ranking: Ranking, hours: float) -> list[Allocation]:
    """Return the candidate allocations of `hours`. `DENSEST` covers the same area as `PRIORITY`."""
    priority_patches = ranking.select_priority_patches(hours)
    densest = ranking.select_densest(ranking.reef_ha[priority_patches].sum())
    allocations = []
    for name, patch_indices in {
        PRIORITY: priority_patches,
        EVEN: np.argsort(-ranking.cost_effectiveness),
        DENSEST: densest,
    }.items():
        team = _build_cull_programme(ranking.find_parcels(patch_indices), hours, evenly=name == EVEN)
        zones = _build_patch_zones(plan, ranking, patch_indices, "hour").assign(team=1)
        allocations.append(Allocation(plan.create_option_with_rules(name, team), {1: team}, zones))
    if pattern := get_current_pattern(plan, "diver_hours"):
        teams = scale_pattern(pattern, hours)
        zones = _build_pattern_zones(plan, ranking, pattern, "hour")
        allocations.append(Allocation(plan.create_option_with_rules(CURRENT_PATTERN, *teams.values()), teams, zones))
    return allocations


def _build_pattern_zones(plan: Plan, ranking: Ranking, pattern: list[Culling], effort_unit: str) -> gpd.GeoDataFrame:
    """Return a polygon for each cull of `pattern`, with the patch statistics averaged over its ranked reef."""

    def average_by_cull(by_patch: np.ndarray) -> np.ndarray:
        values = by_patch[ranking.patch_index]
        reef_m2 = plan.study.model.reef_m2[ranking.diveable] * np.isfinite(values)
        weights = np.array([reef_m2 * np.isin(ranking.diveable, cull.zone) for cull in pattern])
        total_m2 = weights.sum(axis=1)
        return weights @ np.nan_to_num(values) / np.where(total_m2 > 0, total_m2, np.nan)

    ordinals = np.arange(1, len(pattern) + 1)
    columns = {
        "zone": [cull.name.removeprefix(f"{cull.programme}: ") for cull in pattern],
        "rank": ordinals,
        "reef_ha": [plan.compute_reef_ha(cull.zone) for cull in pattern],
        f"kelp_m2_per_{effort_unit}": average_by_cull(ranking.cost_effectiveness),
        "urchins_per_m2": average_by_cull(ranking.urchins_per_m2),
        "team": ordinals,
    }
    outlines = [get_outline(cull, plan) for cull in pattern]
    zones = gpd.GeoDataFrame(columns, geometry=outlines, crs=plan.study.geography.parcels.grid.crs)
    return zones.sort_values(f"kelp_m2_per_{effort_unit}", ascending=False, ignore_index=True).assign(rank=ordinals)


def _build_patch_zones(plan: Plan, ranking: Ranking, patch_indices: np.ndarray, effort_unit: str) -> gpd.GeoDataFrame:
    """Return the polygons and statistics of `patch_indices`, in that order."""
    geography = plan.study.geography
    grid, is_selected = geography.parcels.grid, np.isin(ranking.patch_index, patch_indices)
    shapes = dissolve_by_key(
        ranking.patch_index[is_selected],
        grid.build_cell_polygons(geography.parcels.cell[ranking.diveable[is_selected]]),
    )[1]
    columns = {
        "rank": np.arange(1, len(patch_indices) + 1),
        "reef_ha": ranking.reef_ha[patch_indices],
        f"kelp_m2_per_{effort_unit}": ranking.cost_effectiveness[patch_indices],
        "urchins_per_m2": ranking.urchins_per_m2[patch_indices],
    }
    return gpd.GeoDataFrame(columns, geometry=shapes[np.argsort(np.argsort(patch_indices))], crs=grid.crs)


def compute_cell_priority(plan: Plan, ranking: Ranking) -> np.ndarray:
    """Return the kelp saved per unit of effort in each cell, or NaN where the cell is not ranked."""
    model = plan.study.model
    values = np.full(model.cell_count, np.nan, np.float32)
    values[model.cell[ranking.diveable]] = ranking.cost_effectiveness[ranking.patch_index]
    return values


class HarvestSplit(NamedTuple):
    """The tonnes a year and the team of each patch. A team's effort follows urchin density within its reef."""

    tonnes: np.ndarray
    team: np.ndarray


def allocate_harvest(landed_t: np.ndarray, saved_m2: np.ndarray, total_t: float) -> HarvestSplit:
    """Allocate `total_t` among patches greedily, in descending order of marginal kelp saved per tonne.

    `landed_t` and `saved_m2` have shape (rate, patch), with NaN where a rate is infeasible. Patches
    at the same rate form a team, and teams are numbered from 1.
    """
    steps = []  # segments of each patch's upper concave hull, whose slopes decrease
    for patch, (tonnes, saved) in enumerate(zip(landed_t.T, saved_m2.T, strict=True)):
        vertex_t = vertex_m2 = 0.0
        while (higher_rates := np.flatnonzero(tonnes > vertex_t)).size:
            slopes = (saved[higher_rates] - vertex_m2) / (tonnes[higher_rates] - vertex_t)
            rate_index = higher_rates[slopes.argmax()]
            steps.append((slopes.max(), tonnes[rate_index] - vertex_t, patch, rate_index + 1))
            vertex_t, vertex_m2 = tonnes[rate_index], saved[rate_index]
    split, remaining_t = HarvestSplit(np.zeros(landed_t.shape[1]), np.zeros(landed_t.shape[1], int)), total_t
    for _, increment_t, patch, team in sorted(steps, key=lambda step: -step[0]):
        if remaining_t > 1e-9 * total_t:
            split.tonnes[patch] += min(increment_t, remaining_t)
            split.team[patch], remaining_t = team, remaining_t - increment_t
    return split


@dataclass(frozen=True, eq=False)
class Harvest:
    """A yearly urchin harvest of `total_t`, which replaces the scenario's culls by tonnes unless it is additional."""

    plan: Plan
    total_t: float
    is_additional: bool

    @property
    def existing_culls(self) -> list[Culling]:
        """The scenario's culls by tonnes that reach the planned areas from the plan's first year on."""
        plan, rules = self.plan, self.plan.study.model.rules
        years = range(plan.first_year, plan.study.model.years[-1] + 1)
        active_culls = dict.fromkeys(cull for year in years for cull in rules.get_culls(year))
        return [
            cull
            for cull in active_culls
            if cull.measure == "tonnes" and np.isin(rules.area[cull.zone], plan.areas).any()
        ]

    @property
    def sizes_mm(self) -> dict[str, float]:
        """The size limits of the largest existing harvest, which are empty if there is none."""
        largest = max(self.existing_culls, key=lambda cull: cull.amount, default=None)
        return {name: getattr(largest, name) for name in ("min_size_mm", "max_size_mm") if largest}

    def _build_base_rules(self) -> Rules:
        """Return the scenario's rules, with any harvest that this one replaces ended before the plan."""
        plan, rules = self.plan, self.plan.study.model.rules
        for cull in () if self.is_additional else self.existing_culls:
            if not np.isin(rules.area[cull.zone], plan.areas).all():
                raise InputError(
                    f"{cull.key} reaches beyond the planned areas, so it cannot be replaced. Plan "
                    f"them all, or give {format_option('add', True)}."
                )
        replaced_names, last_year = (
            {cull.name for cull in self.existing_culls if not self.is_additional},
            plan.first_year - 1,
        )
        truncated_culls = (
            replace(cull, last_year=min(cull.last_year, last_year)) if cull.name in replaced_names else cull
            for cull in rules.select_by_type(Culling)
        )
        return rules.replace_type(Culling, (cull for cull in truncated_culls if cull.first_year <= cull.last_year))

    def _build_cull_programme(self, team: int, zone: np.ndarray, measure: CullMeasure, amount: float) -> Culling:
        sizes_mm: dict[str, Any] = self.sizes_mm
        return Culling(key="planned", name=f"planned {team}", zone=zone, measure=measure, amount=amount, **sizes_mm)

    def _create_option(self, name: str, *teams: Culling) -> Option:
        base = self._build_base_rules()
        return Option(name, base.override_from_year(replace(base, all_rules=teams), self.plan.first_year))

    def rank_patches(self, diveable: np.ndarray, patch: np.ndarray, directory: Path, executor: Executor) -> Ranking:
        """Rank patches by the kelp that a tonne saves. A rate is infeasible below `diver_half_density`."""
        trials = [
            self._create_option("screening", self._build_cull_programme(1, diveable, "rate", rate))
            for rate in HARVEST_RATES
        ]
        rule_sets = self._build_base_rules(), *(trial.rules for trial in trials)
        ranking = screen_patches(self.plan, rule_sets, diveable, patch, directory, executor)
        min_per_m2 = float(compute_central_values(self.plan.study.model)["diver_half_density"])
        landed_t = np.where(ranking.remaining_per_m2 >= min_per_m2, ranking.effort, np.nan)
        if not (landed_t > 0).any():
            raise InputError(
                f"No reef in reach keeps {min_per_m2:g} urchins per m² under a harvest, so none "
                f"is worth diving. Give {format_option('diver_hours')}, or lower diver_half_density."
            )
        return replace(ranking, effort=np.where(landed_t > 0, landed_t, np.nan))

    def split_tonnes(self, ranking: Ranking, by_zone: bool) -> HarvestSplit:
        """Split the harvest among patches. If `by_zone`, each harvested patch has its own team."""
        split = allocate_harvest(ranking.effort, ranking.saved_m2, self.total_t)
        team_per_patch = (1 + np.arange(len(split.team))) * (split.team > 0)
        return split._replace(team=team_per_patch) if by_zone else split

    @property
    def is_replacement(self) -> bool:
        return bool(self.existing_culls) and not self.is_additional

    def create_control(self) -> Option:
        """Return the option without this harvest, and without any that it replaces."""
        return self._create_option(NO_HARVEST if self.is_replacement else NO_EXTRA_CULLING)

    def _create_allocation(self, name: str, ranking: Ranking, split: HarvestSplit, zone_names: list[str]) -> Allocation:
        teams = {}
        for team in np.unique(split.team[split.team > 0]).tolist():
            team_patches = np.flatnonzero(split.team == team)
            teams[team] = self._build_cull_programme(
                team, ranking.find_parcels(team_patches), "tonnes", split.tonnes[team_patches].sum()
            )
        patch_indices = np.flatnonzero(split.team)
        patch_indices = patch_indices[np.argsort(-ranking.cost_effectiveness[patch_indices], kind="stable")]
        zones = _build_patch_zones(self.plan, ranking, patch_indices, "tonne")
        zones = zones.assign(tonnes=split.tonnes[patch_indices], team=split.team[patch_indices])
        if zone_names:
            zones.insert(0, "zone", np.array(zone_names, object)[patch_indices])
        return Allocation(self._create_option(name, *teams.values()), teams, zones)

    def list_allocations(self, ranking: Ranking, zone_names: list[str]) -> list[Allocation]:
        """Return the candidate allocations of the feasible tonnes, after any existing harvest that they replace.

        `zone_names` names the patches, and is empty if they are squares.
        """
        plan, split = self.plan, self.split_tonnes(ranking, bool(zone_names))
        pattern = get_current_pattern(plan, "tonnes")
        # Divers already seek the standing harvest, so that much is feasible whatever the screening places.
        existing_t = sum(cull.amount for cull in pattern) if self.is_replacement else 0
        allocated_t = min(self.total_t, max(split.tonnes.sum(), existing_t))
        allocations = [self._create_allocation(PRIORITY, ranking, split, zone_names)]
        patch_indices, densest = (
            np.arange(len(split.team)),
            ranking.select_densest(ranking.reef_ha[split.team > 0].sum()),
        )
        for name, team in {
            EVEN: np.ones(len(patch_indices), int),
            DENSEST: np.isin(patch_indices, densest).astype(int),
        }.items():
            # One team follows the urchins, so a patch's tonnes are its expected part of the team's.
            weights = team * ranking.reef_ha * (ranking.urchins_per_m2 + 1e-12)
            single_team = HarvestSplit(allocated_t * weights / weights.sum(), team)
            allocations.append(self._create_allocation(name, ranking, single_team, zone_names))
        if not pattern:
            return allocations
        zones = _build_pattern_zones(plan, ranking, pattern, "tonne")
        current_t = np.array([cull.amount for cull in pattern])[zones["team"] - 1]
        is_constant = all(
            cull.first_year <= plan.first_year and plan.year <= cull.last_year for cull in self.existing_culls
        )
        if self.is_replacement:
            allocations.insert(
                0, Allocation(plan.create_option_with_rules(EXISTING_HARVEST), {}, zones.assign(tonnes=current_t))
            )
        if not (self.is_replacement and is_constant and np.isclose(current_t.sum(), allocated_t)):
            teams = scale_pattern(pattern, allocated_t)
            zones = zones.assign(tonnes=current_t * allocated_t / current_t.sum())
            allocations.append(Allocation(self._create_option(CURRENT_PATTERN, *teams.values()), teams, zones))
        return allocations

    def format_entries(self, entries: list[dict[str, Any]]) -> str:
        """Return harvest.toml, which has no entries if the standing harvest is recommended."""
        if not entries:
            return "# Keep the scenario's standing harvest. No allocation that was tried saves more kelp.\n"
        text = tomlkit.dumps({"culling": entries})
        if not self.is_replacement:
            return text
        keys = dict.fromkeys(cull.entry_key for cull in self.existing_culls)
        return f"# Also end {', '.join(keys)} with to = {self.plan.first_year - 1}.\n{text}"
