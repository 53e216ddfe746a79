"""Builds the observation models of a scenario's [calibration]. Only this module lists every type."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from habitats.errors import InputError, format_option
from kelpcast.observations.base import ObservationModel
from kelpcast.observations.landings import Landings
from kelpcast.observations.predation_trials import TRIAL_MEASURE, PredationTrial
from kelpcast.observations.surveys import Surveys, read_surveys
from kelpcast.observations.totals import SpatialTotals, Total, read_barrens_maps, read_zone_totals
from kelpcast.observations.transects import (
    SHALLOW_CATCHABILITY,
    UNIT_CATCHABILITY,
    UNKNOWN_CATCHABILITY,
    SiteModel,
    Transects,
)
from kelpcast.scenario import schema
from kelpcast.scenario.geography import find_zone_parcels, is_table, iterate_entries
from kelpcast.scenario.hypotheses import SURVEYS_TRUST_KEY
from kelpcast.scenario.preparation import PreparedScenario
from spatial.culling import select_nonzero_culls
from spatial.random_streams import compute_central_values


class Observations(NamedTuple):
    """The observation models of one hypothesis. Those in `unfitted` are reported but are not in the likelihood."""

    fitted: list[ObservationModel]
    unfitted: list[Total | SpatialTotals]
    main_survey: Surveys | None

    @property
    def totals(self) -> list[Total]:
        return [source for source in (*self.fitted, *self.unfitted) if isinstance(source, Total)]


def read_observations(study: PreparedScenario) -> list[Observations]:
    """Read each hypothesis's observations up to any `calibration.until`, raising all files' errors together."""
    section, surveys, errors = study.scenario.calibration, [], []
    last_year = section.until or study.model.years[-1]
    for survey_file in filter(None, [section.surveys, *section.more_surveys]):
        try:
            surveys.append(read_surveys(survey_file, study, study.messages).select_period(0, last_year))
        except InputError as error:
            errors += error.problems
    spatial_totals = read_spatial_totals(study, errors)
    if errors:
        raise InputError(*errors)
    main_survey = surveys.pop(0) if section.surveys else None
    if main_survey and main_survey.visits.empty:
        raise InputError(
            f"calibration.until ({format_option('until')}) = {last_year} is before every survey. Raise it."
        )
    extra_surveys = [survey for survey in surveys if len(survey.visits)]
    return [
        _build_observations(alternative, main_survey, extra_surveys, spatial_totals, last_year)
        for alternative in study.hypothesis_studies
    ]


def read_spatial_totals(study: PreparedScenario, errors: list[str]) -> list[tuple[SpatialTotals, bool]]:
    """Return each barrens map and table of totals with its `fitted` flag, appending input errors to `errors`."""
    section, sources, messages = study.scenario.calibration, [], replace(study.messages, errors=errors)
    for key, entry in iterate_entries(section, "totals", "calibration."):
        if entry.is_table:
            with messages.collect_errors_for_key(key):
                sources += [(source, entry.fitted) for source in read_zone_totals(key, entry, study)]
    for key, entry in iterate_entries(section, "barrens", "calibration."):
        with messages.collect_errors_for_key(key):
            sources += [(source, entry.fitted) for source in read_barrens_maps(entry, study)]
    return sources


def _build_observations(
    study: PreparedScenario,
    main_survey: Surveys | None,
    extra_surveys: list[Surveys],
    spatial_totals: list[tuple[SpatialTotals, bool]],
    last_year: int,
) -> Observations:
    """Apply the likelihood weights of the one hypothesis of `study`, and separate fitted from unfitted sources."""
    observations, section = Observations([], [], main_survey), study.scenario.calibration
    for total, is_fit_requested in _iter_totals(study):
        is_fitted = is_fit_requested and total.likelihood_weight > 0 and total.year <= last_year
        (observations.fitted if is_fitted else observations.unfitted).append(total)
    for source, is_fit_requested in spatial_totals:
        source = replace(source, likelihood_weight=_get_likelihood_weight(study, source.name))
        is_row_fitted = (source.years <= last_year) & is_fit_requested & (source.likelihood_weight > 0)
        if is_row_fitted.any():
            observations.fitted.append(source.select_rows(is_row_fitted))
        if not is_row_fitted.all():
            observations.unfitted.append(source.select_rows(~is_row_fitted))
    if observed_years := [
        int(evidence.years.max()) for evidence in (*observations.fitted, *filter(None, [main_survey]), *extra_surveys)
    ]:
        observations.fitted.extend(_iter_landings(study, max(observed_years)))
    likelihood_weight = _get_likelihood_weight(study, SURVEYS_TRUST_KEY)
    if main_survey and section.surveys:
        # The spatial model includes urchin patchiness, so the site effects omit it.
        factor = SHALLOW_CATCHABILITY if section.surveys.shallow else UNIT_CATCHABILITY
        observations.fitted.append(
            Transects(SiteModel.from_surveys(main_survey, factor, None), main_survey, likelihood_weight, is_main=True)
        )
    for survey in extra_surveys:
        length_m = float(compute_central_values(study.model)["correlation_length_m"])
        observations.fitted.append(
            Transects(SiteModel.from_surveys(survey, UNKNOWN_CATCHABILITY, length_m), survey, likelihood_weight)
        )
    return observations


def _iter_landings(study: PreparedScenario, last_observed_year: int) -> Iterator[Landings]:
    """Yield the tonnes harvested in the fitted years, for each culling entry and range of sizes.

    Those years end at `calibration.until`, or else with the last observation, as a later harvest may
    be only a plan. A table's rows before `planning.from` are records, so they extend the fitted years.
    """
    scenario, model, harvests = study.scenario, study.model, defaultdict(list)
    last_year = scenario.calibration.until or last_observed_year
    last_table_year = scenario.calibration.until or max(last_year, (scenario.planning.first_year or 0) - 1)
    for year in model.years:
        for cull in select_nonzero_culls(model.rules, year):
            is_fitted_year = year <= (last_table_year if cull.is_table_row else last_year)
            if is_fitted_year and cull.measure == "tonnes" and not cull.is_projected:
                harvests[cull.entry_key, cull.min_size_mm, cull.max_size_mm].append((cull, year))
    for harvest in harvests.values():
        yield Landings.from_culls(harvest, model.reef_m2)


def _get_likelihood_weight(study: PreparedScenario, source_name: str | None, year: int | None = None) -> float:
    """Return the likelihood exponent, from 0 to 1, that the hypothesis of `study` gives `source_name`."""
    hypothesis = study.scenario.hypotheses[0] if study.scenario.hypothesis else None
    return (
        hypothesis.trust.get(f"{source_name}, {year}", hypothesis.trust.get(source_name or "", 1)) if hypothesis else 1
    )


def _format_location(key: str, entry: schema.Place) -> str:
    if entry.file or entry.boundary:
        return key
    return f"Area {'+'.join(entry.areas)}" if entry.areas and entry.areas != ["all"] else "Whole map"


def _iter_totals(study: PreparedScenario) -> Iterator[tuple[Total, bool]]:
    """Yield each single total and experiment with its `fitted` flag."""
    section = study.scenario.calibration
    for key, entry in (
        *iterate_entries(section, "totals", "calibration."),
        *iterate_entries(section, "experiments", "calibration."),
    ):
        if is_table(entry):
            continue
        if entry.year not in study.model.years:
            raise InputError(f"{key}.year = {entry.year} is outside the run. Change it, or [time].")
        name = f"{entry.name or _format_location(key, entry)}, {entry.year}"
        likelihood_weight = _get_likelihood_weight(study, entry.name, entry.year)
        if isinstance(entry, schema.Experiment):
            design = entry.model_dump(include={"days", "large_lobsters_per_ha", "start_per_m2"})
            no_parcels = np.empty(0, int)
            trial = PredationTrial(
                name,
                no_parcels,
                entry.year,
                TRIAL_MEASURE,
                entry.end_per_m2,
                entry.sd,
                likelihood_weight=likelihood_weight,
                **design,
            )
            yield trial, entry.fitted
        else:
            zone = find_zone_parcels(key, entry, study.geography)
            total = Total(
                name, zone, entry.year, entry.measure, entry.value, entry.sd, entry.min_size_mm or 0, likelihood_weight
            )
            yield total, entry.fitted
