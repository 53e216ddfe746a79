"""Recording of a replicate's outputs at the end of each year."""

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from local_dynamics import kernel
from local_dynamics.jit import compile_cached, compile_inline
from local_dynamics.parameters import PLOT_M2, PLOTS_PER_HA
from local_dynamics.simd import flatten_view, lane_maximum, lane_minimum, load, mask_greater, store
from management_areas.quota_allocation import compute_recreational_catch
from management_areas.rule_types import BreakEven, Tac
from management_areas.schedule import Rules
from spatial import state_rows
from spatial.area_series import (
    EXTENSIVE_BARRENS_THRESHOLD_PCT,
    AnnualTotals,
    UnfishedBiomass,
    append_map_total,
    compute_area_series,
    compute_reef_series,
    divide_or_zero,
    sum_by_span,
)
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams
from spatial.simulation import AnnualRemovals, Simulation

_MAX_BAND_COUNT = 60
_MIN_WIDE_ASPECT_RATIO = 1.5  # east-west extent over north-south extent


def assign_bands(model: SpatialModel) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each parcel's band index and the band midpoints: north to south, and west to east for a wide map."""
    band_count, unwrapped_longitude = (
        min(_MAX_BAND_COUNT, 1 + model.cell_count // 20),
        np.unwrap(model.longitude, period=360),
    )
    axes = {"latitude": (model.latitude, model.latitude.max() + 1e-4, model.latitude.min() - 1e-4)}
    if np.ptp(unwrapped_longitude) * np.cos(np.radians(model.latitude[0])) > _MIN_WIDE_ASPECT_RATIO * np.ptp(
        model.latitude
    ):
        axes["longitude"] = unwrapped_longitude, unwrapped_longitude.min() - 1e-4, unwrapped_longitude.max() + 1e-4
    bands_by_axis = {}
    for name, (degrees, start_deg, end_deg) in axes.items():
        edges = np.linspace(start_deg, end_deg, band_count + 1)
        bands_by_axis[name] = np.digitize(degrees, edges) - 1, (edges[1:] + edges[:-1]) / 2
    return bands_by_axis


class AveragingGroups(NamedTuple):
    """Groupings for area-weighted means of parcels, one per row: by cell, then by each axis of bands."""

    output_index: np.ndarray  # each parcel's index in the concatenated means of all groupings
    reef_fraction: np.ndarray  # each parcel's fraction of its group's reef
    ends: np.ndarray

    @classmethod
    def from_model(cls, model: SpatialModel) -> AveragingGroups:
        groupings = [model.cell, *(band for band, _ in assign_bands(model).values())]
        ends = np.cumsum([grouping.max() + 1 for grouping in groupings])
        reef_fraction = [model.reef_m2 / np.bincount(grouping, model.reef_m2)[grouping] for grouping in groupings]
        output_index = np.array(groupings) + np.r_[0, ends[:-1]][:, None]
        return cls(output_index.astype(np.uint32), np.array(reef_fraction, np.float32), ends)


@compile_inline()
def _update_derived_rows(
    block: np.ndarray, rows: np.ndarray, block_index: int, lobster_row: int, class_weights: np.ndarray
) -> None:
    cover = lane_minimum(load(block, kernel.SEAWEED) / load(block, kernel.SEAWEED_CAPACITY), 1)
    barrens_pct = 100 * lane_maximum(1 - cover, load(rows[state_rows.PATCHES], block_index))
    store(rows[state_rows.SEAWEED_LOST_PCT], block_index, 100 * (1 - cover))
    store(rows[state_rows.BARRENS_PCT], block_index, barrens_pct)
    store(rows[state_rows.EXTENSIVE_PCT], block_index, 100 * mask_greater(barrens_pct, EXTENSIVE_BARRENS_THRESHOLD_PCT))
    store(
        rows[state_rows.OPEN_EXPOSED],
        block_index,
        load(rows[state_rows.LEGAL_EXPOSED], block_index) * load(rows[state_rows.IS_OPEN], block_index),
    )
    for i in range(len(class_weights)):
        store(
            rows[state_rows.LARGE_PER_HA + i],
            block_index,
            kernel.sum_weighted_rows(block, lobster_row, class_weights[i]),
        )


@compile_inline(forceinline=False, fastmath={"reassoc", "contract"})
def _compute_dot_product(values: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += np.float64(values[i]) * weights[i]
    return total


@compile_inline(fastmath={"contract"})
def _compute_indexed_dot_product(values: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> float:
    """Compute `values[indices] @ weights`, with two accumulators to hide the latency of addition."""
    even = odd = 0.0
    for i in range(1, len(indices), 2):
        even += weights[i - 1] * values[np.uint64(indices[i - 1])]
        odd += weights[i] * values[np.uint64(indices[i])]
    return even + odd + (weights[-1] * values[indices[-1]] if len(indices) % 2 else 0.0)


@compile_cached(_nrt=False)
def _sum_by_zone(
    rows: np.ndarray,
    unfished_g: np.ndarray,
    starts: np.ndarray,
    parcels: np.ndarray,
    plots: np.ndarray,
    by_zone: np.ndarray,
) -> None:
    """Fill `by_zone` with the same rows as an area's totals, followed by the totals of `unfished_g`.

    Call this after `_sum_outputs`. Zone z has reef `plots[i]` in `parcels[i]`, for i from `starts[z]` to `starts[z +
    1]`.
    """
    for zone in range(len(starts) - 1):
        start, end = starts[zone], starts[zone + 1]
        zone_parcels, weights, by_zone[state_rows.PLOTS, zone] = parcels[start:end], plots[start:end], 0
        for weight in weights:
            by_zone[state_rows.PLOTS, zone] += weight
        for row in range(state_rows.PLOTS):
            by_zone[row, zone] = _compute_indexed_dot_product(flatten_view(rows[row]), zone_parcels, weights)
        for row in range(len(unfished_g)):
            by_zone[state_rows.PLOTS + 1 + row, zone] = _compute_indexed_dot_product(
                unfished_g[row], zone_parcels, weights
            )


@compile_cached(_nrt=False)
def _sum_outputs(
    blocks: np.ndarray,
    legal_biomass: np.ndarray,
    rows: np.ndarray,
    class_weights: np.ndarray,
    spans: np.ndarray,
    regions: np.ndarray,
    groups: AveragingGroups,
    by_area: np.ndarray,
    by_region: np.ndarray,
    barrens_pct: np.ndarray,
) -> None:
    """Update the derived state rows, and fill `by_area`, `by_region` and `barrens_pct`, which must be zeros.

    `class_weights` weights the lobster classes for the rows from `LARGE_PER_HA` on. `regions` holds plots of reef,
    with shape (region, parcel).
    """
    for block_index in range(len(blocks)):
        _update_derived_rows(
            blocks[block_index], rows, block_index, blocks.shape[1] - class_weights.shape[1], class_weights
        )
        store(rows[state_rows.LEGAL_BIOMASS], block_index, load(legal_biomass, block_index))
    plots, barrens = flatten_view(rows[state_rows.PLOTS]), flatten_view(rows[state_rows.BARRENS_PCT])
    for area in range(len(spans)):
        start, end = spans[area, 0], spans[area, 1]
        for row in range(state_rows.PLOTS):
            by_area[row, area] = _compute_dot_product(flatten_view(rows[row])[start:end], plots[start:end])
    for region in range(len(regions)):
        by_region[0, region] = _compute_dot_product(regions[region], barrens)
        by_region[1, region] = _compute_dot_product(regions[region], flatten_view(rows[state_rows.EMERGENT_PER_M2]))
    for parcel in range(groups.output_index.shape[1]):
        for grouping in range(len(groups.output_index)):
            barrens_pct[groups.output_index[grouping, parcel]] += (
                groups.reef_fraction[grouping, parcel] * barrens[parcel]
            )


Record = dict[str, np.ndarray]

_LAYERS: dict[str, Callable[[Simulation], np.ndarray]] = {
    "barrens_cover": lambda run: run.get_row(state_rows.BARRENS_PCT),
    "urchin_density": lambda run: run.get_row(state_rows.EMERGENT_PER_M2),
    "large_lobster_density": lambda run: run.get_row(state_rows.LARGE_PER_HA),
    "catch": lambda run: run.get_row(state_rows.CATCH) * (PLOTS_PER_HA / 1000),  # to kg per ha
    "seaweed_lost": lambda run: run.get_row(state_rows.SEAWEED_LOST_PCT),
    "lobster_density": lambda run: run.detectable_lobsters_per_ha * run.values["lobster_count_factor"],
}
_BY_MAP_YEAR = ("maps", "lobsters_per_ha_by_size")
_SHORTFALL_TOLERANCE = 1e-4  # the fraction of a quota that single-precision rounding can leave uncaught
BAND_SERIES = {"latitude": "band_barrens_cover_pct", "longitude": "longitude_barrens_cover_pct"}


def list_map_layers(model: SpatialModel) -> tuple[str, ...]:
    """Return the names of the mapped layers. Seaweed loss is mapped only if it can differ from barrens cover."""
    is_mapped = {"seaweed_lost": model.has_patches, "lobster_density": model.has_lobster_detection_model}
    return tuple(name for name in _LAYERS if is_mapped.get(name, True))


class OutputRecorder:
    """The recorder of one replicate's annual outputs. Series have a column per area, then one for the whole map."""

    observer: Callable[[Simulation], None] | None = None  # called after each recorded year

    def __init__(self, simulation: Simulation) -> None:
        self._model = model = simulation.model
        self._hypothesis_index = simulation.hypothesis_index
        self._groups, lobster = AveragingGroups.from_model(model), model.species.lobster
        self._is_empty = np.bincount(self._groups.output_index.ravel()) == 0
        class_weights = lobster.large_per_ha, lobster.is_large, simulation.stock.egg_weights
        self._class_weights, plots = np.array(class_weights, np.float32), simulation.get_row(state_rows.PLOTS)
        self._regions = np.zeros((len(model.regions), len(plots)), np.float32)
        for region_plots, zone in zip(self._regions, model.regions.values(), strict=True):
            region_plots[zone] = plots[zone]
        self._region_plots = self._regions.sum(axis=1, dtype=float)
        self._area_plots = np.add.reduceat(plots, model.rules.spans[:, 0], dtype=float)
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)
        self._removals: list[tuple[list[Tac], dict[str, float]]] = []
        self._first_barrens_year = np.full(model.cell_count, np.inf, np.float32)
        self._unfished: UnfishedBiomass | None = None
        self._pending_totals: list[AnnualTotals] = []
        self._pending_zone_totals: list[np.ndarray] = []
        if model.zones:
            overlap_fractions = model.zones.overlap_fractions
            self._zone_weights = (
                overlap_fractions.indptr,
                overlap_fractions.indices,
                overlap_fractions.data * plots[overlap_fractions.indices],
            )

    def fork(self) -> OutputRecorder:
        """Return an independent copy, without the observer."""
        rows, clone = {name: list(series) for name, series in self._flush_series().items()}, copy(self)
        clone._rows, clone._pending_totals, clone._pending_zone_totals = defaultdict(list, rows), [], []
        clone.observer = None
        clone._removals, clone._first_barrens_year = list(self._removals), self._first_barrens_year.copy()
        return clone

    def get_state(self) -> dict[str, Any]:
        """Return the recorded outputs as arrays and JSON-serialisable values, for a snapshot."""
        return {f"series {name}": np.array(rows) for name, rows in self._flush_series().items()} | {
            "first_barrens": self._first_barrens_year.copy(),
            "map_years": self._model.map_years,
            "removals": [
                ([(float(tac.total_t), float(tac.recreational_t)) for tac in tacs], culled_t)
                for tacs, culled_t in self._removals
            ],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Restore the outputs from `state`, which may hold more map years than this model needs."""
        model, self._first_barrens_year = self._model, state["first_barrens"].copy()
        map_indices = [state["map_years"].index(map_year) for map_year in model.map_years if map_year < state["year"]]
        for key in state:
            if (name := key.removeprefix("series ")) != key:
                self._rows[name] = list(state[key][map_indices] if name in _BY_MAP_YEAR else state[key])
        for year, (tacs_t, culled_t) in enumerate(state["removals"], model.years[0]):
            pairs = zip(model.rules.get_tacs(year), tacs_t, strict=True)
            tacs = [replace(tac, total_t=tonnes[0], recreational_t=tonnes[1]) for tac, tonnes in pairs]
            self._removals.append((tacs, culled_t))

    def record_year(self, simulation: Simulation, annual_result: AnnualRemovals) -> None:
        """Record the outputs of the year that `simulation` has just completed."""
        model, stock, groups = self._model, simulation.stock, self._groups
        batch, spans = simulation.reefs.batch, model.rules.spans
        by_area, by_region = np.zeros((state_rows.PLOTS + 1, len(spans))), np.zeros((2, len(self._regions)))
        barrens_pct, by_area[-1] = np.zeros(groups.ends[-1]), self._area_plots
        _sum_outputs(
            batch.blocks,
            batch.legal_biomass,
            simulation.rows,
            self._class_weights,
            spans,
            self._regions,
            groups,
            by_area,
            by_region,
            barrens_pct,
        )

        self._unfished = UnfishedBiomass.from_simulation(simulation, annual_result.year, self._unfished)
        unfished_scale = stock.unfished_scale[annual_result.year - model.years[0]]
        unfished_g = self._unfished.by_area_g * unfished_scale
        if model.zones:
            by_zone = np.empty((state_rows.PLOTS + 3, len(model.zones.names)))
            by_parcel_g = self._unfished.by_parcel_g * unfished_scale[model.rules.area]
            _sum_by_zone(simulation.rows, by_parcel_g, *self._zone_weights, by_zone)
            self._pending_zone_totals.append(by_zone)
        catchability = 1.0 if stock.history.catchability is None else stock.history.catchability[0]
        scale = stock.compute_recruitment_scale(annual_result.year)
        self._pending_totals.append(AnnualTotals(by_area, unfished_g, scale, catchability))
        self._removals.append((annual_result.tacs, annual_result.culled_t))
        barrens_pct[self._is_empty] = np.nan
        row = {
            name: barrens_pct[start:end].copy()
            for name, (start, end) in zip(BAND_SERIES.values(), pairwise(groups.ends), strict=False)
        }
        if model.regions:
            row["region_barrens_cover_pct"] = by_region[0] / self._region_plots
            row["region_urchins_millions"] = by_region[1] * (PLOT_M2 / 1e6)
        is_barrens = barrens_pct[: groups.ends[0]] > EXTENSIVE_BARRENS_THRESHOLD_PCT
        np.minimum(self._first_barrens_year, annual_result.year, out=self._first_barrens_year, where=is_barrens)
        if annual_result.year in model.map_years:
            row["maps"] = self._compute_maps(simulation)
            row["lobsters_per_ha_by_size"] = self._compute_density_by_size(simulation)
        for name, values in row.items():
            self._rows[name].append(values)
        if self.observer:
            self.observer(simulation)

    def build_record(self, rules: Rules) -> Record:
        """Return the outputs so far, with year as the first axis.

        The remaining axes are (layer, cell) for `maps`, and (measure, zone) for `zones`.
        """
        rows = {name: np.array(values) for name, values in self._flush_series().items()}
        years = zip(self._model.years, self._removals, rows["catch_t"], strict=False)
        tac_rows = [_compute_tac_rows(rules, year, tacs, catch_t) for year, (tacs, _), catch_t in years]
        rows |= {name: np.array([year[name] for year in tac_rows]) for name in tac_rows[0]}
        culled_t = [[culls.get(name, 0) for name in rules.cull_names] for _, culls in self._removals]
        target_t = [_get_cull_targets_t(rules, year) for year in self._model.years[: len(culled_t)]]
        shortfall_t = np.subtract(target_t, culled_t)
        return rows | {
            "programme_cull_t": np.array(culled_t),
            "programme_shortfall_t": shortfall_t * (shortfall_t > _SHORTFALL_TOLERANCE * np.array(target_t)),
            "first_barrens_year": self._first_barrens_year,
            "hypothesis_number": np.array(self._hypothesis_index),
        }

    def _compute_maps(self, simulation: Simulation) -> np.ndarray:
        """Return the maps of the latest year, with shape (layer, cell)."""
        by_parcel = (_LAYERS[name](simulation) for name in list_map_layers(self._model))
        cell, reef_fraction = self._model.cell, self._groups.reef_fraction[0]
        return np.array([np.bincount(cell, layer * reef_fraction) for layer in by_parcel], np.float32)

    def _compute_density_by_size(self, simulation: Simulation) -> np.ndarray:
        """Return lobsters per ha, with shape (area, open or reserve, class). It is zero where there is no such reef."""
        rules, biomass, per_ha = self._model.rules, simulation.reefs.lobsters, []
        for is_included in simulation.is_open, ~simulation.is_open:
            plots = simulation.get_row(state_rows.PLOTS) * is_included
            grams, total_plots = (sum_by_span(density, plots, rules.spans) for density in (biomass, np.ones(1)))
            per_ha.append(divide_or_zero(append_map_total(grams, rules), append_map_total(total_plots, rules)).T)
        return np.stack(per_ha, axis=1) * PLOTS_PER_HA / self._model.species.lobster.weight_g

    def _flush_series(self) -> dict[str, list[np.ndarray]]:
        """Convert the pending totals and return all series. Converting many years costs no more than converting one."""
        if self._pending_totals:
            for name, rows in compute_area_series(self._pending_totals, self._model.rules).items():
                self._rows[name] += list(rows)
            self._pending_totals = []
        if self._pending_zone_totals:
            totals, unfished_g = np.split(np.stack(self._pending_zone_totals, axis=1), [state_rows.PLOTS + 1])
            series = compute_reef_series(totals, unfished_g, self._model.rules).values()
            self._rows["zones"] += list(np.stack([*series], axis=1, dtype=np.float32))
            self._pending_zone_totals = []
        return self._rows


def _get_cull_targets_t(rules: Rules, year: int) -> list[float]:
    """Return each programme's target in tonnes, or zero for one that is not specified in tonnes."""
    culls = {cull.name: cull.amount * (cull.measure == "tonnes") for cull in rules.get_culls(year)}
    return [culls.get(name, 0) for name in rules.cull_names]


def _compute_tac_rows(rules: Rules, year: int, tacs: list[Tac], catch_t: np.ndarray) -> Record:
    """Return the year's TAC outputs. A TAC shared by several areas is reported by group, and as NaN by area."""
    groups = rules.tac_groups
    by_group = np.full((3, len(groups)), np.nan)
    tac_t, shortfall_t = np.full((2, len(catch_t)), np.nan)
    recreational_t = compute_recreational_catch(tacs, catch_t, bool(rules.get_break_even_kg_per_ha(year)))
    for tac in tacs:
        areas = list(tac.areas)
        caught_t = catch_t[areas].sum()
        tac_shortfall_t = tac.total_t - caught_t if caught_t < tac.total_t * (1 - _SHORTFALL_TOLERANCE) else 0.0
        tac_shortfall_t *= not tac.nested  # a cap need not be reached
        by_group[:, groups.index(tac.areas)] = tac.total_t, caught_t, tac_shortfall_t
        if len(areas) == 1:
            tac_t[areas], shortfall_t[areas] = tac.total_t, tac_shortfall_t
    if tacs and rules.has_areas:
        standalone_groups = [groups.index(tac.areas) for tac in tacs if not tac.nested]
        tac_t[-1], _, shortfall_t[-1] = by_group[:, sorted(standalone_groups)].sum(axis=1)
        recreational_t[-1] = recreational_t.sum()
    return {
        "tac_t": tac_t,
        "shortfall_t": shortfall_t,
        "recreational_catch_t": recreational_t,
        "group_tac_t": by_group[0],
        "group_catch_t": by_group[1],
        "group_shortfall_t": by_group[2],
    }


def run_until(simulation: Simulation, recorder: OutputRecorder, last_year: int) -> None:
    """Simulate and record every remaining year up to and including `last_year`."""
    while simulation.year <= last_year:
        recorder.record_year(simulation, simulation.run_year())


class ActiveRun(NamedTuple):
    """A simulation in progress, with its recorder."""

    simulation: Simulation
    recorder: OutputRecorder


def start_run(model: SpatialModel, streams: RandomStreams) -> ActiveRun:
    """Create the simulation and recorder of a replicate at its first year."""
    simulation = Simulation(model, streams)
    return ActiveRun(simulation, OutputRecorder(simulation))


def _finish_run(simulation: Simulation, recorder: OutputRecorder) -> Record:
    """Run to the last year. If a break-even rule binds, also run without it, because it masks risk to the stock."""
    rules, years = simulation.rules, simulation.model.years
    break_even_years = [year for year in years if rules.get_break_even_kg_per_ha(year)]
    run_until(simulation, recorder, min(break_even_years, default=years.stop) - 1)
    if not break_even_years:
        return recorder.build_record(rules)
    counterfactual = simulation.fork(rules.replace_type(BreakEven)), recorder.fork()
    run_until(simulation, recorder, years[-1])
    record = counterfactual_record = recorder.build_record(rules)
    has_stopped = np.zeros(record["catch_t"].shape)
    for row, group in np.argwhere(record["group_shortfall_t"] > 0):
        has_stopped[row, [*rules.tac_groups[group], -1]] = years[row] in break_even_years
    if has_stopped.any():
        run_until(*counterfactual, years[-1])
        counterfactual_record = counterfactual[1].build_record(rules)
    return record | {
        "break_even_binds": has_stopped,
        "legal_pct_if_tac_caught": counterfactual_record["legal_pct_of_unfished"],
    }


def run_replicate(model: SpatialModel, streams: RandomStreams, run: ActiveRun | None = None) -> Record:
    """Run a replicate to the last year, continuing from `run` if it is given, and return its outputs."""
    return _finish_run(*run or start_run(model, streams))
