"""Verification of the checksums in a format 1 urchin fit.

Each is a CRC of the values that differed from the defaults of format 1. It depends on the order of
entries, on keys that no longer exist and on whole files, so each input yields every equivalent
form that the fit may have seen. An input is unchanged if one form has the stored checksum.
"""

import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice, permutations, product
from pathlib import Path
from typing import Any

from kelpcast.scenario import loader, schema
from kelpcast.scenario.digest import CHECKSUM_MODULUS, FORMAT_1_PREFIX
from kelpcast.scenario.fit_inputs import get_table_rules
from kelpcast.scenario.geography import is_table, iterate_rule_entries
from kelpcast.scenario.stored_paths import compute_file_checksum
from management_areas.rule_types import RULE_TYPES, Culling, Tac
from management_areas.schedule import Rules

_SECTIONS = "habitat", "initial", "parameters", "fishery", "larvae", "temperature", "lobsters"
_UNCHECKED_KEYS = {
    *("cell_size_m", "places", "crs", "mainland_rises_until", "recent_years"),
    *("future_recruitment", "future_variation", "productivity", *(kind.get_list_name() for kind in RULE_TYPES)),
}
_FORMAT_1_DEFAULTS = {"parameters.crowding_counts": "all", "parameters.holling": "III"}
_PRIOR = "calibration.fit."
_MAX_FORMS = 5040  # the orders of seven entries
_ABSENT = object()  # an input at its default has no checksum


def compute_format_1_checksum(value: Any) -> int:
    """Return the CRC-32 of `value` as JSON, modulo CHECKSUM_MODULUS."""
    return zlib.crc32(json.dumps(value, default=_serialise, sort_keys=True).encode()) % CHECKSUM_MODULUS


def _serialise(value: Any) -> Any:
    if isinstance(value, Path):
        return [compute_file_checksum(path) for path in loader.iterate_input_files(value)]
    return value.model_dump(exclude_defaults=True)


def _iterate_prefix_checksums(path: Path) -> Iterator[list[str]]:
    """Yield the checksums that a text table had before rows were appended to it."""
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        digest = hashlib.sha256()
        for line in path.read_bytes().splitlines(keepends=True):
            digest.update(text := line.rstrip(b"\r\n"))
            yield [digest.hexdigest()]
            digest.update(line[len(text) :])
            yield [digest.hexdigest()]


def _iterate_setting_forms(scenario: schema.Scenario, key: str, value: Any, default: Any) -> Iterator[Any]:
    name = key.partition(".")[2]
    if key == "fishery.displace_effort":  # unset, it is false in the years of a format 1 fit
        yield value or _ABSENT
        return
    if key == "parameters.crowding_counts" and value is None:  # the fit itself then says which
        yield from (_ABSENT, "emergent")
        return
    yield _ABSENT if value == _FORMAT_1_DEFAULTS.get(key, default) else value
    if key.startswith(("parameters.", "fishery.")) and (declared := scenario.parameter_definitions.get(name)):
        implied = getattr(scenario.species.parameters, name, None)
        if implied is None:
            implied = (
                declared.default_range
                if declared.default_range[0] < declared.default_range[1]
                else float(declared.estimate)
            )
        if value in (None, implied):
            yield from (_ABSENT, implied)
    if key == "temperature.file" and value:
        yield from _iterate_prefix_checksums(value)
    if key in ("initial.surveys", "lobsters.recruitment") and value:
        for file, removed_keys in product(
            [_serialise(value.file), *_iterate_prefix_checksums(value.file)], ({}, {"heed_reserves": True})
        ):
            yield _serialise(value) | {"file": file} | removed_keys


def _iterate_entry_forms(entries: list[Any], last_year: int) -> Iterator[Any]:
    def list_format_1_serialisations(entry: Any) -> list[Any]:
        values = json.loads(
            json.dumps(entry.model_dump(exclude_defaults=True, exclude={"last_year"}), default=_serialise)
        )
        end = min(getattr(entry, "last_year", None) or last_year, last_year)
        forms = [values]
        if isinstance(entry, schema.Culling) and entry.tonnes and entry.last_year:
            forms.append(values | {"landed": True})
        if table := (isinstance(entry, schema.Predators) and entry.table):
            forms += [
                values | {"table": values["table"] | {"file": checksums}}
                for checksums in _iterate_prefix_checksums(table.file)
            ]
        return [[form, end] for form in forms]

    forms = [list_format_1_serialisations(entry) for entry in entries]
    if not forms:
        yield _ABSENT
    yield from islice((list(form) for order in permutations(forms) for form in product(*order)), _MAX_FORMS)


def _iterate_harvest_forms(rules: Rules, key: str, last_year: int) -> Iterator[Any]:
    rows = [rule for rule in rules.select_by_type(Culling) if rule.key.startswith(key) and rule.last_year <= last_year]
    if not rows:
        yield from ([], _ABSENT)
    for end in sorted({row.last_year for row in rows}, reverse=True):
        yield [(row.name, row.last_year, row.measure, float(row.amount)) for row in rows if row.last_year <= end]


def _iterate_catch_forms(scenario: schema.Scenario, rules: Rules, last_year: int) -> Iterator[Any]:
    """Yield the equivalent forms of the catch history. In format 1, no catch follows the last row of a table."""
    rows = {tac for tac in get_table_rules(scenario, rules, Tac) if not tac.is_projected}
    for end in [last_year, *sorted({row.last_year for row in rows if row.last_year < last_year}, reverse=True)]:
        tacs = [
            tac for tac in rules.select_by_type(Tac) if not (tac.is_projected or (tac in rows and tac.last_year > end))
        ]
        truncated_rules = replace(rules, all_rules=tuple(tacs))
        by_year = [
            [(tac.areas, float(tac.total_t)) for tac in truncated_rules.get_tacs(year)]
            for year in range(scenario.time.start, last_year + 1)
        ]
        yield from (by_year, [sorted(year) for year in by_year], [sorted(year)[::-1] for year in by_year])


def _collect_forms(scenario: schema.Scenario, rules: Rules, last_year: int) -> dict[str, Iterable[Any]]:
    forms: dict[str, Iterable[Any]] = {"time.start": [scenario.time.start], "species": [scenario.species]}
    for section_name in _SECTIONS:
        section = getattr(scenario, section_name)
        for name, value in section or ():
            if name not in _UNCHECKED_KEYS:
                key, default = f"{section_name}.{name}", type(section).model_fields[name].default
                forms[key] = _iterate_setting_forms(scenario, key, value, default)
    for kind in (kind for kind in RULE_TYPES if kind is not Tac):
        entries = [
            entry
            for _, entry in iterate_rule_entries(scenario, kind)
            if not is_table(entry) and (getattr(entry, "year", None) or entry.first_year or 0) <= last_year
        ]
        forms[kind.section] = _iterate_entry_forms(entries, last_year)
    forms[Tac.section] = _iterate_catch_forms(scenario, rules, last_year)
    return forms


def _has_checksum(forms: Iterable[Any], checksum: int | None) -> bool:
    return any((None if form is _ABSENT else compute_format_1_checksum(form)) == checksum for form in forms)


def find_format_1_changes(
    scenario: schema.Scenario, rules: Rules, draws: Mapping[str, Any], last_year: int
) -> list[str]:
    """Name the inputs that differ from the checksums among `draws`. `scenario` has one hypothesis."""
    stored_checksums = {
        name.removeprefix(FORMAT_1_PREFIX): int(column[0])
        for name, column in draws.items()
        if name.startswith(FORMAT_1_PREFIX)
    }
    if not stored_checksums:
        return []
    for name in schema.FISHERY_PARAMETERS:  # format 1 also had these under [parameters]
        if f"parameters.{name}" in stored_checksums:
            stored_checksums[f"fishery.{name}"] = stored_checksums.pop(f"parameters.{name}")
    priors = {_PRIOR + name: prior_range for name, prior_range in scenario.calibration.priors.items()}
    forms = _collect_forms(scenario, rules, last_year) | {
        key: [priors[key]] for key in priors if key in stored_checksums
    }
    section = scenario.calibration
    has_observations = section.totals or section.experiments or section.barrens or section.surveys
    if has_observations and scenario.hypothesis and (hypothesis := scenario.hypotheses[0]):
        forms["trust"] = chain([hypothesis.trust], [] if hypothesis.trust else [_ABSENT])
    changes = [key for key in forms if not _has_checksum(forms[key], stored_checksums.get(key))]

    # A table of culling is stored under its index, which reordering changes.
    unmatched_keys = [key for key in stored_checksums if key.startswith(f"{Culling.section}[")]
    for key in (key for key, entry in iterate_rule_entries(scenario, Culling) if is_table(entry)):
        harvests = list(_iterate_harvest_forms(rules, key, last_year))
        if match := next((other for other in unmatched_keys if _has_checksum(harvests, stored_checksums[other])), None):
            unmatched_keys.remove(match)
        elif not _has_checksum(harvests, None):
            changes.append(key)
    removed_keys = [key for key in stored_checksums if key.startswith("temperature.") and not scenario.temperature]
    return list(dict.fromkeys([*changes, *unmatched_keys, *removed_keys]))
