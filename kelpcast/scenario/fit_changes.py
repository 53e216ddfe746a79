"""The fits that a scenario uses, and the inputs that have changed since each was made."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kelpcast.scenario import schema
from kelpcast.scenario.digest import ChangedInput, FitCommand, InputDigest, get_fit_format
from kelpcast.scenario.fit_inputs import (
    describe_selected_future,
    digest_lobster_inputs,
    digest_urchin_inputs,
    get_parameter_key,
    list_unset_priors,
)
from kelpcast.scenario.format_1_checksums import find_format_1_changes
from kelpcast.scenario.lobsters import FittedLobsters
from kelpcast.scenario.parameters import get_explicit_parameters
from spatial.model import SpatialModel
from spatial.random_streams import HISTORY_UNTIL_KEY, LAST_SURVEY_YEAR_KEY

OVERRIDDEN_PREFIX = "overridden "  # of the draws of a fitted parameter that the scenario sets


class FitRecord(NamedTuple):
    """The command that made a fit, the format of its file, and its last fitted year."""

    command: FitCommand
    format: int
    last_year: int


def _get_last_year(draws: Mapping[str, Any]) -> int:
    return max(int(np.max(draws.get(name, 0))) for name in (HISTORY_UNTIL_KEY, LAST_SURVEY_YEAR_KEY))


def get_fit_records(model: SpatialModel) -> list[FitRecord]:
    """Return a record of the lobster fit and of the urchin fit, for each that `model` uses."""
    records = []
    if isinstance(lobsters := model.lobsters, FittedLobsters):
        records.append(FitRecord("assess", get_fit_format(lobsters.digest_columns), lobsters.last_year))
    if model.draws:
        records.append(FitRecord("calibrate", get_fit_format(model.draws), _get_last_year(model.draws)))
    return records


def get_fitted_lobsters(model: SpatialModel) -> FittedLobsters | None:
    """Return the lobster fit whose history the run repeats.

    A run that begins later, from `lobsters.starting_sizes`, takes only biology and recruitment from it.
    """
    lobsters = model.lobsters
    if not isinstance(lobsters, FittedLobsters):
        return None
    is_restarted = lobsters.starting_t is not None and model.years[0] > lobsters.first_year
    return None if is_restarted else lobsters


def find_lobster_changes(scenario: schema.Scenario, model: SpatialModel) -> list[ChangedInput]:
    """Return the inputs that have changed since the lobster fit (`kelpcast assess`)."""
    if not isinstance(lobsters := model.lobsters, FittedLobsters):
        return []
    explicit_parameters = get_explicit_parameters(scenario)
    names = [explicit_parameters[name][0] for name in lobsters.overridden_names]
    if get_fitted_lobsters(model):
        if scenario.time.start != lobsters.first_year:
            names.append("time.start")
        if stored_digest := InputDigest.from_columns(lobsters.digest_columns):
            current_digest = digest_lobster_inputs(scenario, model.rules, lobsters.last_year)
            fitted_keys = [get_parameter_key(name) for name in (*lobsters.biology, *lobsters.overridden_names)]
            for key in (*fitted_keys, *list_unset_priors(scenario)):
                current_digest.settings.pop(key, None)
            names += stored_digest.find_changes(current_digest)
    return [ChangedInput(name, "assess") for name in names]


def find_urchin_changes(scenario: schema.Scenario, model: SpatialModel) -> list[ChangedInput]:
    """Return the inputs that have changed since the urchin fit (`kelpcast calibrate`).

    `scenario` and `model` are those of one hypothesis, without the selected future.
    """
    draws, last_year = model.draws, _get_last_year(model.draws)
    names = [key for name, (key, _) in get_explicit_parameters(scenario).items() if OVERRIDDEN_PREFIX + name in draws]
    if stored_digest := InputDigest.from_columns(draws):
        last_year = int(draws[HISTORY_UNTIL_KEY][0])
        names += stored_digest.find_changes(digest_urchin_inputs(scenario, model, last_year))
    elif last_year:
        names += find_format_1_changes(
            scenario, model.rules, draws, int(np.max(draws.get(HISTORY_UNTIL_KEY, last_year)))
        )
        if describe_selected_future(scenario, model, last_year):
            names.append("future")
    if scenario.future:
        names = [f"future = {scenario.future!r}" if name == "future" else name for name in names]
    return [ChangedInput(name, "calibrate") for name in names]
