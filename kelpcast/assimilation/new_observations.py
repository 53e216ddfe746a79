"""Classification of a scenario's observations as new to its fit, used, revised or late."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from habitats.errors import InputError, ValidationMessages
from kelpcast.assimilation.scenario_changes import REFIT_HINT
from kelpcast.observations.base import Observation, ObservationModel
from kelpcast.observations.ledger import Ledger, Status
from kelpcast.observations.loader import read_observations
from kelpcast.observations.revisits import Revisits
from kelpcast.observations.totals import SpatialTotals
from kelpcast.observations.transects import Transects
from kelpcast.scenario.posterior_file import SURVEY_ERROR_COLUMNS, read_more_sites, read_sites
from kelpcast.scenario.preparation import PreparedScenario
from spatial.random_streams import LAST_SURVEY_YEAR_KEY

StatusYears = dict[tuple[Status, str], set[int]]  # by status and source


class ClassifiedObservations(NamedTuple):
    """The observations under one hypothesis.

    Attributes:
        new: The observation models that the fit has not used, by source label.
        used: The observation models that the fit has used.
        observations: The provenance entries of each source in `new`.
    """

    new: dict[str, list[ObservationModel]]
    used: list[ObservationModel]
    observations: dict[str, list[Observation]]


def _format_year_range(years: Collection[int]) -> str:
    return " to ".join(dict.fromkeys(map(str, (min(years), max(years)))))


def _read_fitted_sites(study: PreparedScenario, transects: Transects) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return the fit's site table and error parameters for a survey. Both are empty if it was not fitted."""
    fitted, draw, hypothesis = study.scenario.fitted, study.model.get_draw(0), study.scenario.hypothesis
    error_names = *SURVEY_ERROR_COLUMNS, "region_sd"
    if transects.is_main and fitted and fitted.sites and "drift_sd" in draw:
        return read_sites(fitted.sites.source, hypothesis), {name: draw[name] for name in error_names if name in draw}
    if not transects.is_main and fitted and fitted.more_sites:
        table = read_more_sites(fitted.more_sites.source, hypothesis)
        table = table[table["survey"] == transects.surveys.name].reset_index(drop=True)
        if len(table):
            return table, {name: table[name][0] for name in error_names if name in table}
    return pd.DataFrame(), {}


def _get_source_label(source: ObservationModel) -> str:
    if isinstance(source, Transects):
        return "transects" if source.is_main else source.title
    if isinstance(source, SpatialTotals):
        return f"{'barrens map' if source.is_map else 'totals'}: {source.name}"
    return "totals"


def _classify_sources(
    study: PreparedScenario, sources: list[ObservationModel], status_years: StatusYears
) -> ClassifiedObservations:
    draw = study.model.get_draw(0)
    ledger = Ledger(draw, sources, study.geography.parcels)
    classified = ClassifiedObservations({}, [], {})
    for source, observations in ledger.observations.items():
        last_year, site_table, error_parameters = ledger.full_fit_year, pd.DataFrame(), dict[str, float]()
        if isinstance(source, Transects):
            site_table, error_parameters = _read_fitted_sites(study, source)
            last_year = int(
                error_parameters.get(
                    LAST_SURVEY_YEAR_KEY, draw.get(LAST_SURVEY_YEAR_KEY, last_year) if source.is_main else last_year
                )
            )
        statuses = [ledger.get_status(source, observation, last_year) for observation in observations]
        for status, observation in zip(statuses, observations, strict=True):
            status_years.setdefault((status, source.title), set()).add(observation.year)
            if status is Status.NEW:
                classified.observations.setdefault(_get_source_label(source), []).append(observation)
        is_new = np.array([status is Status.NEW for status in statuses], bool)
        classified.used.extend(source.select_observations(observations, ~is_new))
        for new_subset in source.select_observations(observations, is_new):
            if isinstance(new_subset, Transects) and error_parameters:
                new_subset = Revisits.from_fit(new_subset, site_table, error_parameters, study)
            classified.new.setdefault(_get_source_label(source), []).append(new_subset)
    return classified


def classify_observations(study: PreparedScenario, status_years: StatusYears) -> list[ClassifiedObservations]:
    """Classify the observations under each hypothesis, and add each source's years to `status_years`."""
    pairs = zip(study.hypothesis_studies, read_observations(study), strict=True)
    return [_classify_sources(alternative, sources.fitted, status_years) for alternative, sources in pairs]


def _format_sources(status_years: StatusYears, status: Status) -> str:
    def format_source(source: str, years: set[int]) -> str:
        is_partial = status is Status.USED and years & status_years.get((Status.NEW, source), set())
        return f"{'the earlier rows of ' if is_partial else ''}{source} in {_format_year_range(years)}"

    return "; ".join(format_source(key[1], years) for key, years in status_years.items() if key[0] is status)


def check_statuses(status_years: StatusYears, messages: ValidationMessages) -> None:
    """Raise InputError for revised or late observations, and add a note on those that were already used."""
    errors = []
    if revised := _format_sources(status_years, Status.REVISED):
        errors.append(
            f"These observations were revised after the fit used them: {revised}. Restore them. If one is a "
            "separate observation, list the earlier one too, under its earlier name."
        )
    if late := _format_sources(status_years, Status.LATE):
        errors.append(f"These observations are of years that are already fitted: {late}. Remove them.")
    if errors:
        raise InputError(*(f"{error} Or: {REFIT_HINT[0].lower()}{REFIT_HINT[1:]}" for error in errors))
    if used := _format_sources(status_years, Status.USED):
        messages.notes.append(f"These were already used, and are not counted again: {used}.")
