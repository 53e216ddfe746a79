"""The evidence of an urchin fit that a scenario has revised or removed, according to the fit's ledger."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from habitats.errors import InputError, ValidationMessages
from kelpcast.observations.base import ObservationModel
from kelpcast.observations.ledger import Ledger, Status
from kelpcast.observations.loader import read_observations
from kelpcast.observations.totals import SpatialTotals
from kelpcast.observations.transects import Transects
from kelpcast.scenario.digest import PROVENANCE_PREFIX, InputDigest
from kelpcast.scenario.preparation import PreparedScenario

_HEADER = re.compile(rf"{PROVENANCE_PREFIX}(\S+) .*? in (\d+)")  # the measure and the year
# A format 1 ledger sums the transects that lie on the map, and larger cells change which those are.
_MAX_SURVEY_CELL_M = 2000


def _is_map(source: ObservationModel) -> bool:
    return isinstance(source, SpatialTotals) and source.is_map


def _find_removed_totals(
    ledger: Ledger, draw: Mapping[str, Any], sources: Sequence[ObservationModel], has_digest: bool
) -> list[str]:
    """Name each measure and year with fewer entries than the ledger. Keeping none at all is no removal."""
    current = Counter[tuple[str, int]]()
    for source in sources:
        keys = [(source.title.partition(" ")[0], observation.year) for observation in ledger.observations[source]]
        current.update(keys if has_digest else set(keys))  # format 1 has one entry for each source and year
    if not any(year <= ledger.full_fit_year for _, year in current):
        return []
    stored = Counter[tuple[str, int]]()
    for header, value in draw.items():
        if (match := _HEADER.fullmatch(header)) and int(match[2]) <= ledger.full_fit_year:
            stored[match[1], int(match[2])] += int(value) if " checksum " in header else 1
    measures = {measure for measure, _ in current}
    return [
        f"calibration's {measure} in {year}"
        for measure, year in stored - current
        if measure in measures or not (has_digest or measure == "transects")
    ]


def find_revised_evidence(study: PreparedScenario) -> list[str]:
    """Name the revised and removed evidence that the fit's `InputDigest`, if it has one, does not cover.

    A map's values vary with the cell size, so only the digest, which holds its file, can verify it.
    """
    if not any(name.startswith(PROVENANCE_PREFIX) for name in study.model.draws):
        return []
    section, has_digest = study.scenario.calibration, InputDigest.from_columns(study.model.draws) is not None
    omitted: dict[str, Any] = {"until": None}
    if has_digest:
        if not any(total and total.is_table for total in section.totals):
            return []
        omitted["barrens"] = []
    if has_digest or study.scenario.habitat.cell_size_m > _MAX_SURVEY_CELL_M:
        omitted |= {"surveys": None, "more_surveys": []}
    scenario = study.scenario.model_copy(update={"calibration": section.model_copy(update=omitted)})
    try:
        with (messages := ValidationMessages()).capture_messages():
            observed = read_observations(replace(study, scenario=scenario, messages=messages))
    except InputError:  # only a refit needs this evidence, and reports its errors
        return []
    names = []
    for alternative, evidence in zip(study.hypothesis_studies, observed, strict=True):
        draw = alternative.model.get_draw(0)
        ledger = Ledger(draw, evidence.fitted, study.geography.parcels)
        names += [
            f"calibration's {source.title} in {observation.year}"
            for source, observations in ledger.observations.items()
            for observation in observations
            if not _is_map(source) and ledger.get_status(source, observation) is Status.REVISED
        ]
        totals = [source for source in ledger.observations if not isinstance(source, Transects)]
        if not (has_digest and section.barrens):
            names += _find_removed_totals(ledger, draw, totals, has_digest)
    return list(dict.fromkeys(names))
