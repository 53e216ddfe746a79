"""Migrations of stored scenarios and fits to the current format.

A migration keeps a scenario's data and explicit settings, and not a wrong default. A stored fit
keeps the model that it was made with. Input that is malformed passes through unchanged, so that
validation reports it.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from habitats.errors import emit_warning
from spatial.random_streams import HISTORY_UNTIL_KEY

SCENARIO_FORMAT = 2
# A column of a fit's draws: the last year of the format 1 fit whose model they keep, or 0 if there is none.
# In that model, zones that begin by that year are in the initial layout, crowding counts all urchins unless
# set, and initial.surveys ignores reserves. An update carries the column forward unchanged.
FORMAT_1_FIT_UNTIL = "zones_cut_until"

type RawSection = dict[str, Any]


class RemovedKey(NamedTuple):
    """A format 1 key with no successor. `section` is a dotted path that omits list indices.

    `behaviour` describes what format 2 always does, if the key was a switch whose `false` was wrong.
    """

    section: str
    name: str
    behaviour: str | None = None


class RenamedKey(NamedTuple):
    """A format 1 key and its format 2 successor. Sections are dotted paths that omit list indices."""

    section: str
    name: str
    new_section: str
    new_name: str


_CULLING_SECTIONS = "culling", "planning.options.culling"
_SURVEY_SECTIONS = "calibration.surveys", "calibration.more_surveys", "initial.surveys"
_PRICE_KEYS = {
    "planning": (
        "price_aud_per_kg",
        "cost_aud_per_kg",
        "diver_aud_per_hour",
        "recreational_aud_per_kg",
        "abalone_aud_per_ha",
        "urchin_aud_per_kg",
        "urchin_subsidy_aud_per_kg",
    ),
    "restoration": ("cost_aud_per_ha",),
    "planning.options.restoration": ("cost_aud_per_ha",),
}
_REMOVED_KEYS = (
    RemovedKey("habitat", "fixed_until"),
    RemovedKey("lobsters", "matched", "every hypothesis gets the same range of lobster stocks"),
    *(
        RemovedKey(section, "heed_reserves", "a site represents only reef with the same reserve status")
        for section in _SURVEY_SECTIONS
    ),
    *(
        RemovedKey(section, "landed", "tonnes harvested in the fitted years are evidence for the fit")
        for section in _CULLING_SECTIONS
    ),
    *(RemovedKey("calibration", name) for name in ("method", "waves", "runs_per_wave")),
)
_RENAMED_KEYS = (
    *(RenamedKey("parameters", name, "fishery", name) for name in ("fishing_mortality", "min_size_mm", "max_size_mm")),
    *(
        RenamedKey(section, name.replace("_aud", ""), section, name)
        for section, names in _PRICE_KEYS.items()
        for name in names
    ),
)
# Format 1 defaults of keys that format 2 keeps, as (section, name, value).
_WRONG_DEFAULTS = (
    ("fishery", "displace_effort", False),
    ("parameters", "crowding_counts", "all"),
    ("planning", "horizon_years", 20),
)
_LIKELIHOOD_METHOD_DRAW_COUNT = 100


def migrate_scenario(raw: RawSection) -> RawSection:
    """Return a user's scenario in the current format. One with no `format` is taken as format 1."""
    if not _is_format_1(raw):
        return raw
    raw = deepcopy(raw)
    _migrate_keys(raw)
    return raw | {"format": SCENARIO_FORMAT}


def migrate_resolved_scenario(raw: RawSection) -> RawSection:
    """Return a manifest's scenario in the current format.

    A manifest holds every default of its release, so a value equal to one is not an explicit setting.
    """
    if not _is_format_1(raw):
        return raw
    raw = deepcopy(raw)
    switch_defaults = [(key.section, key.name, False) for key in _REMOVED_KEYS if key.behaviour]
    for path, name, default in (*_WRONG_DEFAULTS, *switch_defaults):
        for section in _find_sections(raw, path):
            if section.get(name) == default:
                del section[name]
    return migrate_scenario(raw)


def migrate_changes(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a mapping of dotted keys to values, which has no format of its own, with format 2 keys."""
    migrated: dict[str, Any] = {}
    for dotted_key, value in changes.items():
        path, _, name = dotted_key.rpartition(".")
        if renamed := _find_key(_RENAMED_KEYS, path, name):
            migrated[f"{renamed.new_section}.{renamed.new_name}"] = value
            continue
        if dotted_key == "assessment.more_observations":  # only a whole scenario has the files that it adds to
            migrated[dotted_key] = value
            continue
        raw = deepcopy(value)
        for part in reversed(dotted_key.split(".")):
            raw = {part: raw}
        _migrate_keys(raw)
        if name in (section := next(_find_sections(raw, path))):
            migrated[dotted_key] = section[name]
    return migrated


def migrate_draws(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a fit's draws with the column that records which model they were made with."""
    if not draws or FORMAT_1_FIT_UNTIL in draws:
        return draws
    draw_count = len(next(iter(draws.values())))
    return draws | {FORMAT_1_FIT_UNTIL: draws.get(HISTORY_UNTIL_KEY, np.ones(draw_count))}


def get_migration_hint(location: Sequence[str | int]) -> str | None:
    """Return the hint for a format 1 key at `location` in a format 2 scenario, or None for any other key."""
    *sections, name = (part for part in location if isinstance(part, str))
    path = ".".join(sections)
    if _find_key(_REMOVED_KEYS, path, name):
        return f"Format {SCENARIO_FORMAT} has no such setting. Remove it."
    if (path, name) == ("assessment", "more_observations"):
        return "Remove it, and list every file in assessment.observations."
    if renamed := _find_key(_RENAMED_KEYS, path, name):
        return f"Remove it, and set {renamed.new_section}.{renamed.new_name} alone."
    return None


def _is_format_1(raw: RawSection) -> bool:
    version = raw.get("format", 1)
    return isinstance(version, int | float) and version == 1 and version is not True


def _find_key[Key: (RemovedKey, RenamedKey)](keys: Sequence[Key], path: str, name: str) -> Key | None:
    return next((key for key in keys if (key.section, key.name) == (path, name)), None)


def _find_sections(node: Any, path: str) -> Iterator[RawSection]:
    """Yield each table at the dotted `path`, through every entry of any list on the way."""
    if isinstance(node, list):
        for entry in node:
            yield from _find_sections(entry, path)
    elif isinstance(node, dict) and path:
        name, _, remainder = path.partition(".")
        yield from _find_sections(node.get(name), remainder)
    elif isinstance(node, dict):
        yield node


def _migrate_keys(raw: RawSection) -> None:
    """Replace the format 1 keys of `raw`, in place."""
    for calibration in _find_sections(raw, "calibration"):
        if calibration.get("method") == "likelihood":
            calibration.setdefault("draws", _LIKELIHOOD_METHOD_DRAW_COUNT)
    for assessment in _find_sections(raw, "assessment"):
        if isinstance(assessment.get("more_observations"), list) and (tables := assessment.pop("more_observations")):
            observations = assessment.get("observations") or []
            assessment["observations"] = [
                *(observations if isinstance(observations, list) else [observations]),
                *tables,
            ]
    for removed in _REMOVED_KEYS:
        for section in _find_sections(raw, removed.section):
            if section.pop(removed.name, None) is False and removed.behaviour:
                emit_warning(f"{removed.section}.{removed.name} = false is ignored: {removed.behaviour}. Remove it.")
    for renamed in _RENAMED_KEYS:
        for section in [section for section in _find_sections(raw, renamed.section) if renamed.name in section]:
            is_moved = renamed.new_section != renamed.section
            target = raw.setdefault(renamed.new_section, {}) if is_moved else section
            if section[renamed.name] is None:
                del section[renamed.name]
            elif isinstance(target, dict) and target.get(renamed.new_name) is None:
                target[renamed.new_name] = section.pop(renamed.name)
