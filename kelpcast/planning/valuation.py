"""Net present value, computed for each area and then summed."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.planning.options import Plan
from management_areas import economics
from management_areas.rule_types import ZonedRule
from management_areas.schedule import Rules


def get_valuation_years(plan: Plan) -> range:
    """Return the plan's years, or `horizon_years` of them if that is set, limited to the run."""
    horizon_years = plan.settings.horizon_years
    stop = plan.year + 1 if horizon_years is None else plan.first_year + horizon_years
    return range(plan.first_year, min(stop, plan.study.model.years.stop))


def _compute_zone_ha(rule: ZonedRule, plan: Plan) -> np.ndarray:
    """Return the true reef of the rule's zone in each area of the coast."""
    model = plan.study.model
    reef_m2 = np.bincount(model.rules.area[rule.zone], model.reef_m2[rule.zone], len(model.rules.area_names))
    return plan.area_scale * reef_m2 / 1e4


def _compute_zone_fractions(rule: ZonedRule, plan: Plan) -> np.ndarray:
    zone_ha = _compute_zone_ha(rule, plan)
    return (zone_ha / (zone_ha.sum() or 1))[list(plan.areas)]


def split_harvest_by_area(by_programme_t: xr.DataArray, rules: Rules, plan: Plan) -> np.ndarray:
    """Split a series of the culls that are set in tonnes among the planned areas, by each zone's reef.

    Returns:
        Tonnes, with shape (replicate, planned area, year).
    """
    tonnes = by_programme_t.values
    by_area_t = np.zeros((len(tonnes), len(plan.areas), tonnes.shape[1]))
    for year_index, year in enumerate(by_programme_t["year"].values.tolist()):
        for cull in rules.get_culls(year):
            if cull.measure == "tonnes":
                programme_t = tonnes[:, year_index, rules.cull_names.index(cull.name)]
                by_area_t[..., year_index] += np.outer(programme_t, _compute_zone_fractions(cull, plan))
    return by_area_t


def _compute_reference_density(results: xr.Dataset, plan: Plan) -> np.ndarray:
    """Return each planned area's legal kg per ha at which `cost_aud_per_kg` holds.

    An area with no open reef in the plan's first year takes the whole map's density.
    """
    density = results["usual_fishable_kg_per_ha"].mean("replicate").values.astype(float)
    return np.where(density > 0, density, density[-1])[list(plan.areas)]


def compute_present_values(
    results: xr.Dataset, rules: Rules, plan: Plan, years: range | None = None
) -> dict[str, np.ndarray]:
    """Return the present value of each component over the planned areas, in AUD by replicate.

    Each area is valued at its own catch rate, so the value of any set of areas is the sum of theirs.
    Costs and losses are negative. `years` defaults to `get_valuation_years(plan)`.
    """
    prices, years, areas = plan.settings, years or get_valuation_years(plan), list(plan.areas)

    def get_series(name: str) -> np.ndarray:
        series = results[name].sel(year=list(years)).isel(area=areas)
        return series.transpose("replicate", "area", "year").values.astype(float)

    catch_t = get_series("catch_t")
    recreational_t = harvest_t = np.zeros(catch_t.shape)
    if prices.recreational_aud_per_kg is not None:
        recreational_t = get_series("recreational_catch_t")
    if rules.cull_names:
        harvest_t = split_harvest_by_area(results["programme_cull_t"].sel(year=list(years)), rules, plan)
    reference_density = _compute_reference_density(results, plan)[:, None]
    catch_rate = np.divide(
        get_series("fishable_kg_per_ha"), reference_density, out=np.ones(catch_t.shape), where=reference_density > 0
    )
    diver_hours, works_aud = np.zeros((2, *catch_t.shape))
    for year_index, year in enumerate(years):
        for cull in rules.get_culls(year):
            if cull.measure == "diver_hours":
                diver_hours[..., year_index] += cull.amount * _compute_zone_fractions(cull, plan)
        for rule in rules.get_zoned_rules(year):
            if aud_per_ha := rule.compute_cost_aud(1):
                works_aud[..., year_index] += aud_per_ha * _compute_zone_ha(rule, plan)[areas]
    reef_ha = plan.area_scale * results["reef_ha"].values[areas, None].astype(float)
    yearly_aud = {
        "commercial": economics.compute_profit_aud(
            catch_t - recreational_t, catch_rate, prices.price_aud_per_kg, prices.cost_aud_per_kg
        ),
        "recreational": 1000 * recreational_t * (prices.recreational_aud_per_kg or 0),
        "abalone": -get_series("barrens_cover_pct") / 100 * reef_ha * prices.abalone_aud_per_ha,
        "urchin_harvest": 1000 * harvest_t * prices.urchin_aud_per_kg,
        "urchin_subsidy": -1000 * harvest_t * prices.urchin_subsidy_aud_per_kg,
        "diving": -diver_hours * prices.diver_aud_per_hour,
        "works": -works_aud,
    }
    return {
        name: economics.compute_present_value(aud, prices.discount_rate).sum(axis=1) for name, aud in yearly_aud.items()
    }


def compute_npv_aud(results: xr.Dataset, rules: Rules, plan: Plan, years: range | None = None) -> np.ndarray:
    """Return the sum of the components of `compute_present_values`, by replicate."""
    return np.sum([*compute_present_values(results, rules, plan, years).values()], axis=0)


def rename_currency_columns(tables: dict[str, pd.DataFrame], currency: str) -> dict[str, pd.DataFrame]:
    """Replace "aud" in each table's column names with the code of `currency`."""

    def rename_column(column: object) -> object:
        return re.sub(r"(?<![a-z])aud\b|^aud(?=_)", currency.lower(), str(column))

    return (
        tables if currency == "AUD" else {name: table.rename(columns=rename_column) for name, table in tables.items()}
    )


def describe_prices(plan: Plan) -> str:
    """Describe the prices, discount rate and period on which net present value is based."""
    prices, fishery = plan.settings, plan.study.scenario.fishery
    years = get_valuation_years(plan)
    recreational_price = prices.recreational_aud_per_kg
    sentences = [
        f"Net present value is the change from the status quo, from {years[0]} to {years[-1]} at "
        f"{prices.discount_rate:.1%}, summed over areas.",
        f"{'All catch, recreational too,' if recreational_price is None else 'Commercial catch'} is valued at "
        f"{prices.price_aud_per_kg:g} AUD per kg, less {prices.cost_aud_per_kg:g} AUD per kg at "
        "each area's catch rate today.",
        "" if recreational_price is None else f"Recreational catch is valued at {recreational_price:g} AUD per kg.",
        "" if fishery.break_even else "Boats go on fishing when it does not pay.",
        f"Barrens cost the abalone fishery {prices.abalone_aud_per_ha:,g} AUD per ha a year. "
        f"Harvested urchins clear {prices.urchin_aud_per_kg:g} AUD per kg and are subsidised by "
        f"{prices.urchin_subsidy_aud_per_kg:g}. Diving costs {prices.diver_aud_per_hour:g} AUD an "
        "hour. The prices are assumed.",
    ]
    return " ".join(filter(None, sentences)).replace("AUD", prices.currency)
