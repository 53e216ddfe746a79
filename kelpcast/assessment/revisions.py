"""The digest of a lobster fit with its observations, and the observations revised since."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from habitats.errors import InputError, ValidationMessages
from kelpcast.assessment.observations import AssessmentScope, read_series
from kelpcast.assessment.size_composition import read_sizes
from kelpcast.assessment.tag_growth import read_tags
from kelpcast.scenario import schema
from kelpcast.scenario.digest import InputDigest, YearlyDigest, compute_checksum
from kelpcast.scenario.fit_inputs import digest_lobster_inputs, digest_recruits
from kelpcast.scenario.geography import iterate_entries
from kelpcast.scenario.lobsters import FittedLobsters, read_lobsters
from management_areas.rule_types import UNBOUNDED_YEAR
from management_areas.schedule import Rules

_TAGS, _RECRUITS = "assessment.tags", "lobsters.recruitment"


def _build_scope(scenario: schema.Scenario, area_names: tuple[str, ...]) -> AssessmentScope:
    cases = ["", *(entry.name for _, entry in iterate_entries(scenario.assessment, "projections"))]
    return AssessmentScope(range(UNBOUNDED_YEAR), area_names, cases)


def read_observed_series(scenario: schema.Scenario, area_names: tuple[str, ...]) -> pd.DataFrame | None:
    """Read the scenario's observations, or return None if there are no readable ones, which only a refit needs."""
    section, scope = scenario.assessment, _build_scope(scenario, area_names)
    with suppress(InputError), ValidationMessages().capture_messages():
        if tables := [table for table in (section.observations, *section.more_observations) if table]:
            return pd.concat(
                [read_series(table.source, scope, ValidationMessages()) for table in tables], ignore_index=True
            )
    return None


def _digest_observations(scenario: schema.Scenario, area_names: tuple[str, ...], last_year: int) -> dict[str, int]:
    section, checksums = scenario.assessment, dict[str, int]()
    projections = [None, *((entry.first_year, entry.tonnes) for _, entry in iterate_entries(section, "projections"))]

    def add_observation(key: str, measure: str, year: int, areas: tuple[int, ...], values: list[object]) -> None:
        names = sorted(area_names[area] for area in areas)
        checksums[f"{key}: {key} for {year} #{len(checksums) + 1}"] = compute_checksum([measure, year, names, values])

    if (series := read_observed_series(scenario, area_names)) is not None:
        for row in series[(series["year"] <= last_year) | (series["case"] > 0)].to_dict("records"):
            values = [row["value"], row["cv"], projections[row["case"]]]
            add_observation("assessment.observations", row["measure"], row["year"], row["areas"], values)
    if section.sizes:
        with suppress(InputError), ValidationMessages().capture_messages():
            lobster, scope = scenario.species.build_species().lobster, _build_scope(scenario, area_names)
            for sample in read_sizes(section.sizes.source, scope, lobster.smallest_mm, 1e9, lobster, True):
                if sample.year <= last_year:
                    values = [sample.sex, sample.proportions.round(7), round(sample.effective_count)]
                    add_observation("assessment.sizes", "sizes", sample.year, sample.areas, values)
    return checksums


def _digest_tags(scenario: schema.Scenario, stored: InputDigest | None = None) -> dict[str, YearlyDigest]:
    """Digest the tag returns. They have no year, so `last_record` is their count and later rows are new data."""
    with suppress(InputError), ValidationMessages().capture_messages():
        if tags := scenario.assessment.tags:
            returns = read_tags(tags, scenario.species.build_species().lobster).to_numpy(float)
            return_count = stored.yearly[_TAGS].last_record if stored and _TAGS in stored.yearly else len(returns)
            return {
                _TAGS: YearlyDigest(
                    {0: compute_checksum(sorted(returns[:return_count].round(7).tolist()))}, return_count
                )
            }
    return {}


def _digest_known_recruits(
    scenario: schema.Scenario, area_names: tuple[str, ...], last_year: int
) -> dict[str, YearlyDigest]:
    if not scenario.lobsters.recruitment:
        return {}
    unfitted = scenario.model_copy(update={"lobsters": schema.Lobsters(recruitment=scenario.lobsters.recruitment)})
    history = read_lobsters(unfitted, scenario.species.build_species().lobster, area_names, None, ValidationMessages())
    return {_RECRUITS: digest_recruits(history, last_year)}


def digest_assessment(scenario: schema.Scenario, rules: Rules, last_year: int) -> InputDigest:
    """Digest every input of a lobster fit up to `last_year`."""
    digest = digest_lobster_inputs(scenario, rules, last_year)
    return replace(
        digest,
        yearly=digest.yearly | _digest_tags(scenario) | _digest_known_recruits(scenario, rules.area_names, last_year),
        observations=_digest_observations(scenario, rules.area_names, last_year),
    )


def find_revised_observations(
    scenario: schema.Scenario, area_names: tuple[str, ...], lobsters: FittedLobsters, stored: InputDigest
) -> list[str]:
    """Name the observations of the fit that the scenario has revised or removed."""
    current = InputDigest(
        yearly=_digest_known_recruits(scenario, area_names, lobsters.last_year),
        observations=_digest_observations(scenario, area_names, lobsters.last_year),
    )
    changes = [name.partition(" #")[0] for name in stored.find_changes(current)]
    if (tags := _digest_tags(scenario, stored)) and _TAGS in stored.yearly and tags[_TAGS] != stored.yearly[_TAGS]:
        changes.append(_TAGS)
    return list(dict.fromkeys(changes))
