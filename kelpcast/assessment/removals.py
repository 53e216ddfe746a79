"""Removals from each area in each year.

Under a quota, a smooth catch series is uninformative about the stock, so the fit conditions on it.
Fitting it instead would favour a very small stock whose catch tracks its recruitment. Without a
quota, catch depends on the stock and is informative about recruitment.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from habitats.errors import InputError, emit_warning, format_item_list
from kelpcast.assessment.pooled_model import CatchSchedule
from management_areas.precedence import select_active_rules
from management_areas.rule_types import Effort, Tac
from management_areas.schedule import Rules

TAC_CV = 0.03  # a historical TAC is assumed to have been caught in full
INTERPOLATED_CV = 0.3  # assumed, for a catch that is interpolated
_TAC_MISMATCH_FRACTION = 0.15
_MIN_STEP_SD = 0.15  # assumed: of log fishing mortality, from one year to the next


def _compute_remainder(total: Tac, selected: Sequence[Tac]) -> list[Tac]:
    """Subtract the `selected` catches from `total`. Return nothing if they cover it or extend outside its areas."""
    overlapping = [tac for tac in selected if set(tac.areas) & set(total.areas)]
    if not overlapping:
        return [total]
    remaining_areas = tuple(sorted(set(total.areas).difference(*(tac.areas for tac in overlapping))))
    if not remaining_areas or any(not set(tac.areas) <= set(total.areas) for tac in overlapping):
        return []
    return [Tac(areas=remaining_areas, total_t=max(total.total_t - sum(tac.total_t for tac in overlapping), 0))]


def _list_known_removals(catches: pd.DataFrame, rules: Rules, year: int) -> list[Tac]:
    """List the reported catches, smallest area group first, then the TACs of other areas, then their nested caps."""
    selected: list[Tac] = []
    for row in sorted(catches[catches["year"] == year].itertuples(), key=lambda catch_row: len(catch_row.areas)):
        selected += _compute_remainder(Tac(key="table", areas=row.areas, total_t=row.value), selected)
    tacs = rules.get_tacs(year)
    for tac in (tac for tac in tacs if not tac.nested):
        selected += _compute_remainder(tac, selected)
    intact_tacs = [tac for tac in tacs if tac in selected]
    return selected + [
        cap for cap in tacs if cap.nested and any(set(cap.areas) < set(tac.areas) for tac in intact_tacs)
    ]


def build_annual_removals(catches: pd.DataFrame, rules: Rules, years: range) -> dict[int, list[Tac]]:
    """Build each year's removals as TACs, with nested caps last.

    A missing catch is interpolated, unless a rule sets its fishing mortality. Years before an area's
    first catch have no removals, and keep the initial fishing mortality.
    """
    for year in years:
        recorded_areas = {areas[0] for areas in catches["areas"][catches["year"] == year] if len(areas) == 1}
        for quota in rules.find_divided_quotas(year):
            if not set(quota.areas) <= recorded_areas:
                raise InputError(
                    f"{quota.source.key} gives one recreational catch for areas "
                    f"{rules.format_group_name(quota.areas)}, which "
                    f"have separate TACs in {year}. A fit needs each area's catch: "
                    "add recreational_tonnes to those TACs."
                )
    removals = {year: _list_known_removals(catches, rules, year) for year in years}
    totals_t: dict[tuple[int, ...], dict[int, float]] = {}
    for year, tacs in removals.items():
        for tac in (tac for tac in tacs if not tac.nested):
            totals_t.setdefault(tac.areas, {})[year] = tac.total_t
    for year in years:
        effort_areas = {
            area for rule in select_active_rules(rules.select_by_type(Effort), year) for area in rules.area[rule.zone]
        }
        groups_by_proximity = sorted(
            totals_t, key=lambda group: min(abs(known_year - year) for known_year in totals_t[group])
        )
        for areas in (group for group in groups_by_proximity if min(totals_t[group]) < year):
            if not set(areas) & (effort_areas | {area for tac in removals[year] for area in tac.areas}):
                tonnes = np.interp(year, [*totals_t[areas]], [*totals_t[areas].values()])
                removals[year].insert(0, Tac(key="interpolated", areas=areas, total_t=float(tonnes)))
    _warn_of_tac_mismatches(catches, rules)
    return removals


def _warn_of_tac_mismatches(catches: pd.DataFrame, rules: Rules) -> None:
    years = {
        int(row.year)
        for row in catches.itertuples()
        for tac in rules.get_tacs(row.year)
        if tac.areas == row.areas and not (tac.nested or tac.harvest_rule)
        if abs(tac.total_t - row.value) > _TAC_MISMATCH_FRACTION * row.value
    }
    if years:
        emit_warning(
            f"The catch in {format_item_list(sorted(years))} is far from that year's TAC. The fit takes the "
            "catch and a forecast takes the TAC, so give the catches as fishery.tac too."
        )


def add_removal_observations(
    series: pd.DataFrame, tacs_by_case: Sequence[Mapping[int, Sequence[Tac]]], rules: Rules
) -> pd.DataFrame:
    """Mark each removal that the stock must supply as `is_taken`, adding a row for any that has none.

    Nested caps, harvest rules and fleets with a break-even density need not take a fixed catch.
    """
    is_catch, new_rows = series["measure"] == "catch_t", []
    series = series.assign(origin="table", is_taken=False)
    for case_index, by_year in enumerate(tacs_by_case):
        for year, tacs in by_year.items():
            year_catches = series[is_catch & (series["case"] == case_index) & (series["year"] == year)]
            for tac in tacs:
                matching_rows = year_catches.index[[areas == tac.areas for areas in year_catches["areas"]]]
                is_nonbinding = tac.nested or tac.harvest_rule or rules.get_break_even_kg_per_ha(year)
                if tac.key == "table":
                    series.loc[matching_rows, "is_taken"] = True
                elif tac.total_t > 0 and not (is_nonbinding or len(matching_rows)):
                    origin, cv = (tac.key, INTERPOLATED_CV) if tac.key == "interpolated" else ("TAC", TAC_CV)
                    row_key = {"case": case_index, "year": year, "areas": tac.areas, "row": 0}
                    new_rows.append(row_key | {"value": tac.total_t, "cv": cv, "origin": origin})
    shared_columns = {"measure": "catch_t", "series": "", "source": "", "file": "", "is_taken": True}
    rows = pd.DataFrame([row | shared_columns for row in new_rows], columns=series.columns)
    return pd.concat([series, rows.astype(series.dtypes)], ignore_index=True)


def unfix_effort_driven_catches(
    series: pd.DataFrame, historical_case: CatchSchedule, last_year: int | None
) -> tuple[pd.DataFrame, CatchSchedule]:
    """Make the catches up to `last_year` observations to be fitted, and mark the other removals `is_imposed`."""
    if last_year is None:
        return series.assign(is_imposed=series["is_taken"]), historical_case
    is_fitted = series["is_taken"] & (series["case"] == 0) & (series["year"] <= last_year)
    if not is_fitted.any():
        raise InputError(f"assessment.effort_until = {last_year} is before every catch. Raise or remove it.")
    tacs = dict(historical_case.tacs)
    for year in (year for year in historical_case.years if year <= last_year):
        if conflicting_rules := [
            *historical_case.rules.get_tacs(year),
            *select_active_rules(historical_case.rules.select_by_type(Effort), year),
        ]:
            raise InputError(
                f"{conflicting_rules[0].key} sets the fishing in {year}, which assessment.effort_until = "
                f"{last_year} leaves to the fit. Start that rule later, or lower effort_until."
            )
        tacs[year] = [tac for tac in tacs[year] if tac.total_t == 0]
    return series.assign(is_imposed=series["is_taken"] & ~is_fitted), historical_case._replace(tacs=tacs)


def estimate_effort_variation(series: pd.DataFrame, years: range) -> tuple[int, float]:
    """Return the number of years with estimated fishing mortality, and the SD of its annual log change.

    That SD is assumed to equal the SD of the annual change in log catch.
    """
    fitted_catches = series[series["is_taken"] & ~series["is_imposed"]].sort_values("year")
    if fitted_catches.empty:
        return 0, _MIN_STEP_SD
    log_changes = np.log(fitted_catches["value"].astype(float)).groupby(fitted_catches["areas"]).diff()
    step_sd = np.fmax(np.sqrt((log_changes**2).mean()), _MIN_STEP_SD)
    return int(fitted_catches["year"].max()) + 1 - years[0], float(step_sd)


def find_imposed_catch_groups(historical_case: CatchSchedule) -> np.ndarray:
    """Find the masks (group, year, area) of imposed catch. Areas that ever share a catch form one group."""
    area_count = len(historical_case.rules.area_names)
    is_imposed, is_shared = np.zeros((len(historical_case.years), area_count), bool), np.eye(area_count, dtype=bool)
    for year_mask, year in zip(is_imposed, historical_case.years, strict=True):
        for tac in (tac for tac in historical_case.tacs[year] if tac.total_t > 0):
            year_mask[list(tac.areas)] = is_shared[np.ix_(tac.areas, tac.areas)] = True
    group_index = connected_components(is_shared)[1]
    return (np.unique(group_index[is_imposed.any(axis=0)])[:, None, None] == group_index) & is_imposed


def exempt_from_break_even(tacs: list[Tac]) -> list[Tac]:
    """Exempt reported catches from the break-even rule, since they were taken whether or not they were profitable."""
    return [replace(tac, recreational_t=tac.total_t) if tac.key == "table" else tac for tac in tacs]
