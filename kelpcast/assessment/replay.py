"""Verification of a format 1 lobster fit, which holds no checksums.

A few of its draws are simulated under the scenario's rules of the fitted years. If those are the
rules of the fit, each TAC takes the fitted fishing mortality, and the fitted fishing mortality
takes the observed catch. A change whose effect is within the tolerances goes unnoticed.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from kelpcast.assessment.pooled_model import SERIES_NAMES, CatchSchedule, PooledFishery, PooledModel
from kelpcast.assessment.revisions import read_observed_series
from kelpcast.assessment.stock import list_sexes
from kelpcast.scenario import schema
from kelpcast.scenario.digest import format_years
from kelpcast.scenario.lobsters import FittedLobsters
from management_areas import rule_types
from spatial.lobster_history import LobsterHistory
from spatial.model import SpatialModel

_DRAW_COUNT = 16
_LOG_TOLERANCE = 0.15  # covers the fit's correction from the pooled model to the grid
_STANDARD_ERROR_COUNT = 4  # of the mean over the draws, which each have their own catch errors
_MIN_FISHING_MORTALITY = 0.01
_CATCH_RULES = (
    rule_types.Tac,
    rule_types.Effort,
    rule_types.Reserve,
    rule_types.SizeLimit,
    rule_types.Translocation,
    rule_types.BreakEven,
)


def _select_draws(lobsters: FittedLobsters) -> LobsterHistory:
    """Select evenly spaced draws, with mean recruitment in the years that the fit does not store."""
    fishing = np.asarray(lobsters.fishing_mortality)
    history = lobsters.select_draws(np.unique(np.linspace(0, len(fishing) - 1, _DRAW_COUNT).astype(int)))
    fishing, stored_t = np.asarray(history.fishing_mortality), np.asarray(history.recruits_t)
    recruits_t = np.full(fishing.shape, np.nan)
    recruits_t[:, : stored_t.shape[1]] = stored_t
    recruits_t = np.where(np.isnan(recruits_t), np.asarray(history.mean_recruits_t)[:, None], recruits_t)
    initial_fishing = fishing[:, 0] if history.starting_fishing is None else history.starting_fishing
    return replace(history, recruits_t=recruits_t, starting_fishing=initial_fishing)


def _is_discrepant(log_ratios: np.ndarray, observation_sd: float = 0) -> bool:
    standard_error = log_ratios.std() / np.sqrt(len(log_ratios))
    return bool(abs(log_ratios.mean()) > _LOG_TOLERANCE + observation_sd + _STANDARD_ERROR_COUNT * standard_error)


def find_replay_changes(scenario: schema.Scenario, model: SpatialModel, lobsters: FittedLobsters) -> list[str]:
    """Name the inputs under which the stored draws no longer reproduce the fit."""
    rules, start_year = model.rules, lobsters.first_year
    series = read_observed_series(scenario, rules.area_names)
    if series is None and not lobsters.has_diagnostics:  # another assessment's table, with no record to compare
        return []
    last_year = lobsters.last_year
    if len(lobsters.estimated_years) and scenario.lobsters.recruitment_until:
        last_year = min(last_year, int(lobsters.estimated_years[-1]))
    years, history = range(start_year, last_year + 1), _select_draws(lobsters)
    tacs = {year: rules.get_tacs(year) for year in years}
    # The stored fishing mortality is that of open reef, so it includes any displaced effort.
    model = replace(model, rules=replace(rules, displace_effort=False))
    fishery = PooledFishery.from_spatial_model(model, list_sexes(scenario.assessment, model.species.lobster))
    fitted_fishing = np.asarray(history.fishing_mortality)
    vulnerability = np.ones((len(fitted_fishing), len(fishery.sexes)))
    replayed = (
        PooledModel(fishery, [CatchSchedule(years, tacs, rules)])
        .simulate_trials(history, np.ones(fitted_fishing.shape), vulnerability)
        .series
    )
    fishing, catch_t = (replayed[:, SERIES_NAMES.index(name), 0] for name in ("fishing_mortality", "catch_t"))

    def compute_log_fishing(values: np.ndarray, year: int, areas: tuple[int, ...]) -> np.ndarray:
        return np.log(values[:, year - start_year, list(areas)].mean(axis=1) + _MIN_FISHING_MORTALITY)

    def is_fishing_discrepant(year: int, areas: tuple[int, ...]) -> bool:
        return _is_discrepant(
            compute_log_fishing(fishing, year, areas) - compute_log_fishing(fitted_fishing, year, areas)
        )

    # Some releases store no fishing mortality for a year under a TAC, and repeat the year before.
    recorded_years = [
        year
        for year in years
        if year == start_year
        or (fitted_fishing[:, year - start_year] != fitted_fishing[:, year - start_year - 1]).any()
    ]
    changed_years = {
        year for year in recorded_years for area in range(len(rules.area_names)) if is_fishing_discrepant(year, (area,))
    }
    catches = pd.DataFrame() if series is None else series.query("measure == 'catch_t' and case == 0")
    for row in catches.to_dict("records"):
        if (year := row["year"]) in years:
            simulated_t = catch_t[:, year - start_year, list(row["areas"])].sum(axis=1)
            if _is_discrepant(np.log((simulated_t + 1e-3) / (row["value"] + 1e-3)), 2 * row["cv"]):
                changed_years.add(year)
    if not changed_years:
        return []
    first_year = min(changed_years)
    candidate_sections = [
        rule_type.section
        for rule_type in _CATCH_RULES
        if any(rule.first_year <= first_year for rule in rules.select_by_type(rule_type))
    ]
    inputs = " or ".join(candidate_sections or ["habitat.reef", "assessment.observations"])
    return [f"{inputs} (the fitted catch of {format_years(changed_years)} is not reproduced)"]
