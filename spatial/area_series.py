"""Time series by management area. Parcels are summed each year, and converted to tonnes and rates in bulk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from local_dynamics.parameters import EXTENSIVE_BARRENS_COVER, G_PER_T, PLOT_M2, PLOTS_PER_HA, STEPS_PER_YEAR
from management_areas.rule_types import Predators, SizeLimit
from management_areas.schedule import Rules
from spatial import state_rows
from spatial.simulation import Simulation

EXTENSIVE_BARRENS_THRESHOLD_PCT = 100 * (1 - EXTENSIVE_BARRENS_COVER)
# The state row of each series. A name that ends in `_t` is a total in tonnes, and the rest are area-weighted means.
_ROW_BY_SERIES = {
    "catch_t": state_rows.CATCH,
    "lobster_t": state_rows.LOBSTER_BIOMASS,
    "legal_lobster_t": state_rows.LEGAL_BIOMASS,
    "large_lobster_t": state_rows.LARGE_BIOMASS,
    "lobster_production_t": state_rows.LOBSTER_PRODUCTION,
    "lobster_immigration_t": state_rows.IMMIGRATED,
    "translocated_t": state_rows.TRANSLOCATED,
    "urchin_t": state_rows.URCHIN_BIOMASS,
    "urchin_production_t": state_rows.URCHIN_PRODUCTION,
    "urchins_eaten_t": state_rows.EATEN,
    "cull_t": state_rows.CULLED,
    "barrens_cover_pct": state_rows.BARRENS_PCT,
    "seaweed_lost_pct": state_rows.SEAWEED_LOST_PCT,
    "extensive_barrens_pct": state_rows.EXTENSIVE_PCT,
    "urchins_per_m2": state_rows.EMERGENT_PER_M2,
    "large_lobsters_per_ha": state_rows.LARGE_PER_HA,
}


class AnnualTotals(NamedTuple):
    """One year's totals, with a column per area. `totals` holds each state row times reef area, in plots."""

    totals: np.ndarray
    unfished_g: np.ndarray  # legal lobsters, then egg-laying ones
    recruitment_scale: np.ndarray
    catchability: np.ndarray | float


def divide_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide elementwise, with zero where `denominator` is not positive."""
    return np.divide(numerator, denominator, out=np.zeros(np.shape(numerator)), where=denominator > 0)


def sum_by_span(densities: np.ndarray, plots: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Sum `densities` times `plots` over each span of parcels. Parcels are the last axis."""
    if densities.ndim > 1:  # all rows at once would set a large coast's peak memory
        return np.array([sum_by_span(row, plots, spans) for row in densities])
    return np.add.reduceat(densities * plots, spans[:, 0], dtype=float)


def append_map_total(by_area: np.ndarray, rules: Rules) -> np.ndarray:
    """Append a column for the whole map, unless the whole map is the only area."""
    if not rules.has_areas:
        return by_area
    return np.concatenate([by_area, by_area.sum(axis=-1, keepdims=True)], axis=-1)


class UnfishedBiomass(NamedTuple):
    """Unfished biomass of legal (row 0) and egg-laying (row 1) lobsters, before recruitment is scaled."""

    size_limits: list[str]
    by_area_g: np.ndarray
    by_parcel_g: np.ndarray | None  # per plot; None unless zones are reported

    @classmethod
    def from_simulation(cls, simulation: Simulation, year: int, previous: UnfishedBiomass | None) -> UnfishedBiomass:
        """Compute the unfished biomass in `year`, or return `previous` if the size limits are unchanged."""
        rules, stock = simulation.rules, simulation.stock
        size_limit_keys = [rule.key for rule in rules.get_zoned_rules(year) if isinstance(rule, SizeLimit)]
        if previous and previous.size_limits == size_limit_keys:
            return previous
        by_parcel = np.array(
            [stock.compute_unfished_legal_biomass(year, rules), stock.compute_unfished_biomass(stock.egg_weights)]
        )
        by_area_g = sum_by_span(by_parcel, stock.plots, rules.spans)
        return cls(size_limit_keys, by_area_g, by_parcel if simulation.model.zones else None)


def compute_reef_series(totals: np.ndarray, unfished_g: np.ndarray, rules: Rules) -> dict[str, np.ndarray]:
    """Compute the series that apply to both areas and zones. The arguments are laid out as in `AnnualTotals`."""
    sums = {name: totals[row] for name, row in _ROW_BY_SERIES.items()}
    if rules.select_by_type(Predators):
        sums["urchins_eaten_by_others_t"] = totals[state_rows.EATEN_BY_OTHERS]
    eggs, open_plots, exposed_g, plots = totals[
        [state_rows.EGG_LAYING, state_rows.IS_OPEN, state_rows.OPEN_EXPOSED, -1]
    ]
    series = {name: sums[name] / (G_PER_T if name.endswith("_t") else plots) for name in sums}
    caught_fraction = np.minimum(divide_or_zero(sums["catch_t"], exposed_g), 1 - 1e-9)
    return series | {
        "urchins_millions": sums["urchins_per_m2"] * PLOT_M2 / 1e6,
        "fishing_mortality": -STEPS_PER_YEAR * np.log1p(-caught_fraction),
        "fishable_kg_per_ha": divide_or_zero(exposed_g / STEPS_PER_YEAR / 1000, open_plots / PLOTS_PER_HA),
        "legal_pct_of_unfished": 100 * divide_or_zero(sums["legal_lobster_t"], unfished_g[0]),
        "eggs_pct_of_unfished": 100 * divide_or_zero(eggs, unfished_g[1]),
    }


def compute_area_series(annual_totals: Sequence[AnnualTotals], rules: Rules) -> dict[str, np.ndarray]:
    """Compute one replicate's series, each with shape (year, area) and with the whole map as the last area."""
    totals = append_map_total(np.stack([year.totals for year in annual_totals], axis=1), rules)
    unfished_g = append_map_total(np.stack([year.unfished_g for year in annual_totals], axis=1), rules)
    series, areas = compute_reef_series(totals, unfished_g, rules), slice(len(rules.area_names))

    def append_map_mean(by_area: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not rules.has_areas:
            return by_area
        mean = divide_or_zero((by_area * weights[:, areas]).sum(axis=1), weights[:, -1])
        return np.column_stack([by_area, mean])

    scale = np.array([year.recruitment_scale for year in annual_totals])
    catch_rate = series["fishable_kg_per_ha"][:, areas] * annual_totals[0].catchability
    return series | {
        "lobster_recruitment_scale": append_map_mean(scale, totals[-1]),
        "catch_rate": append_map_mean(catch_rate, totals[state_rows.IS_OPEN]),
    }


def list_zone_measures(rules: Rules) -> list[str]:
    """Return the names of the series that are reported by zone."""
    return list(compute_reef_series(np.ones((state_rows.PLOTS + 1, 1)), np.ones((2, 1)), rules))
