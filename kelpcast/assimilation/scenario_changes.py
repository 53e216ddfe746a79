"""Differences between the previous scenario and the current one, including newly recorded catches."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from math import isclose
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habitats.errors import InputError, format_item_list
from kelpcast.scenario import loader
from kelpcast.scenario.digest import digest_content
from kelpcast.scenario.preparation import PreparedScenario
from management_areas.rule_types import RULE_TYPES, Sectors, Tac
from management_areas.schedule import Rules

ScenarioConfig = dict[str, Any]  # a resolved scenario

# These keys do not affect the forecast, so the bridging analysis starts from their current values.
_NON_FORECAST_KEYS = (
    *("name", "caution", "assumptions", "zones", "planning", "calibration", "assessment"),
    *("futures", "time.map_years", "time.end", "habitat.places"),
)
FIT_KEYS = "fitted", "lobsters.fitted"  # inherited from the previous run, whatever the scenario sets
_SECTIONS_COMPARED_BY_KEY = "time", "habitat", "fishery", "lobsters", "larvae"
_CAUSE_LABELS = {
    "ensemble": "other replicates",
    "fishery.tac": "catch limits",
    "fishery.effort": "fishing effort",
    "temperature": "sea temperature",
    "hypotheses": "weights set in the scenario",
}
_GEOMETRY_KEYS = ["areas", "time.start", "habitat.reef", "habitat.boundary", "habitat.crs", "habitat.cell_size_m"]
_SECTIONS_COMPARED_BY_ENTRY = {kind.section for kind in RULE_TYPES if kind is not Tac}
_MAX_ENTRY_STEPS = 5  # with more changed entries than this, a section is a single step
REFIT_HINT = "Refit in full, with `kelpcast assess`, `kelpcast calibrate` and `kelpcast run`."


def get_config_value(config: ScenarioConfig, key: str) -> Any:
    """Return the value of the dotted `key`, or None if it is absent."""
    section, _, name = key.rpartition(".")
    return (config.get(section, {}) if section else config).get(name)


def replace_config_values(config: ScenarioConfig, values: dict[str, Any]) -> ScenarioConfig:
    """Return a copy of `config` with `values`, by dotted key. A value of None removes its key."""
    return loader.RawScenario(config, Path(), "").remove_keys(*values).override_keys(deepcopy(values)).config


def copy_config_keys(config: ScenarioConfig, source: ScenarioConfig, *keys: str) -> ScenarioConfig:
    """Return a copy of `config` with the values that `keys` have in `source`."""
    return replace_config_values(config, {key: get_config_value(source, key) for key in keys})


def _convert_paths(value: Any) -> Any:
    """Return a resolved scenario's `value` with each file name as a Path, which is digested by content."""
    if isinstance(value, dict):
        return {key: _convert_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_convert_paths(item) for item in value]
    return Path(value) if isinstance(value, str) and Path(value).is_absolute() and Path(value).exists() else value


def has_changed(before: Any, after: Any) -> bool:
    """Return whether two values of a resolved scenario differ. Files are compared by content."""
    return digest_content(_convert_paths(before)) != digest_content(_convert_paths(after))


def remove_hypothesis_weights(config: ScenarioConfig, *other_keys: str) -> ScenarioConfig:
    """Return `config` without the `weight` and `other_keys` of its hypotheses."""
    hypotheses = [
        {key: value for key, value in entry.items() if key not in ("weight", *other_keys)}
        for entry in config.get("hypotheses", [])
    ]
    return config | {"hypotheses": hypotheses}


def build_start_config(previous: ScenarioConfig, current: ScenarioConfig) -> ScenarioConfig:
    """Return `previous` with the observations, descriptive keys and end year of `current`."""
    return copy_config_keys(previous, current, *_NON_FORECAST_KEYS)


def _reject_changed_keys(keys: list[str]) -> None:
    if keys:
        raise InputError(
            f"{format_item_list(keys, 12)} changed since last year, which an update cannot take in. Undo "
            f"the change. Or: {REFIT_HINT[0].lower()}{REFIT_HINT[1:]}"
        )


def find_changed_keys(previous: ScenarioConfig, current: ScenarioConfig) -> list[str]:
    """Return the keys whose changes affect the forecast.

    Raises:
        InputError: If the geometry or the set of hypotheses has changed.
    """
    keys = [section for section in previous | current if section not in _SECTIONS_COMPARED_BY_KEY]
    keys += [
        f"{section}.{name}"
        for section in _SECTIONS_COMPARED_BY_KEY
        for name in previous.get(section, {}) | current.get(section, {})
    ]
    unweighted_configs = [remove_hypothesis_weights(config, "description", "answers") for config in (previous, current)]

    def is_different(key: str, before: ScenarioConfig, after: ScenarioConfig) -> bool:
        return has_changed(get_config_value(before, key), get_config_value(after, key))

    changed = [
        key for key in keys if key not in (*_NON_FORECAST_KEYS, *FIT_KEYS) and is_different(key, previous, current)
    ]
    _reject_changed_keys(
        [key for key in (*_GEOMETRY_KEYS, "hypotheses", "hypothesis") if is_different(key, *unweighted_configs)]
    )
    weights = ([entry.get("weight") for entry in config.get("hypotheses", [])] for config in (previous, current))
    has_new_weights = next(weights) != next(weights)
    return [key for key in changed if key != "hypotheses" or has_new_weights]


def _iter_entry_steps(
    before: list[ScenarioConfig], after: list[ScenarioConfig]
) -> Iterator[tuple[str, list[ScenarioConfig]]]:
    """Yield each changed entry's name, and the list of entries with all changes so far applied."""

    def index_by_name(entries: list[ScenarioConfig]) -> dict[str, ScenarioConfig]:
        names = [entry.get("name") or Path(entry.get("file", "")).stem for entry in entries]
        return {
            name if name and names.count(name) == 1 else f"entry {position}": entry
            for position, (name, entry) in enumerate(zip(names, entries, strict=True), 1)
        }

    old_entries, new_entries = index_by_name(before), index_by_name(after)
    changed_names = [
        entry_name
        for entry_name in old_entries | new_entries
        if has_changed(old_entries.get(entry_name), new_entries.get(entry_name))
    ]
    for name in changed_names[:-1] if len(changed_names) <= _MAX_ENTRY_STEPS else []:
        old_entries = {
            entry_name: entry
            for entry_name, entry in (old_entries | {name: new_entries.get(name, {})}).items()
            if entry
        }
        yield name, list(old_entries.values())
    yield changed_names[-1] if 0 < len(changed_names) <= _MAX_ENTRY_STEPS else "", after


def iter_cumulative_configs(
    config: ScenarioConfig, current: ScenarioConfig, keys: list[str]
) -> Iterator[tuple[str, ScenarioConfig]]:
    """Yield a cause for each of `keys` or its entries, and the config with all changes so far applied."""
    for key in keys:
        cause = _CAUSE_LABELS.get(key, key.rpartition(".")[2].replace("_", " "))
        before, after = get_config_value(config, key), get_config_value(current, key)
        steps = _iter_entry_steps(before or [], after or []) if key in _SECTIONS_COMPARED_BY_ENTRY else [("", after)]
        for name, value in steps:
            config = replace_config_values(config, {key: value})
            yield f"{cause}: {name}" if name else cause, config


CatchKey = tuple[tuple[int, ...], int]  # areas and a year
_LOWEST_TIER = -2  # below a table's projected rows


def _is_single_season(tac: Tac) -> bool:
    return tac.first_year == tac.last_year and not (tac.is_projected or tac.nested or tac.harvest_rule)


def get_recorded_catches(study: PreparedScenario) -> dict[CatchKey, Tac]:
    """Return the TACs that apply for one year alone, as a table's rows do."""
    tacs = (tac for year in study.model.years for tac in study.model.rules.get_tacs(year))
    return {(tac.areas, tac.first_year): tac for tac in tacs if _is_single_season(tac)}


def _has_same_tonnes(tac: Tac, other: Tac | None) -> bool:
    return other is not None and np.allclose([tac.total_t, tac.recreational_t], [other.total_t, other.recreational_t])


def _convert_rows(rows: pd.DataFrame, limits: list[Tac], year: int) -> Iterator[Tac]:
    """Yield each row's catch, narrowest first. A sector that a row does not state follows `limits`."""
    for row in sorted(rows.itertuples(), key=lambda row: len(row.areas)):
        total_t = recreational_t = 0.0
        for limit in limits:
            fraction = _compute_fraction(row.areas, limit, rows)
            total_t += fraction * limit.total_t
            recreational_t += fraction * limit.recreational_t
        if np.isnan([row.commercial_t, row.recreational_t]).all():
            total_t, recreational_t = row.value, row.value * recreational_t / total_t if total_t else 0
        else:
            commercial_t = total_t - recreational_t if np.isnan(row.commercial_t) else row.commercial_t
            recreational_t = recreational_t if np.isnan(row.recreational_t) else row.recreational_t
            total_t = commercial_t + recreational_t
        yield Tac(first_year=year, last_year=year, areas=row.areas, total_t=total_t, recreational_t=recreational_t)


def _compute_fraction(areas: tuple[int, ...], limit: Tac, rows: pd.DataFrame) -> float:
    """Return the fraction of `limit` that falls in `areas`: by catch if `rows` divide it, and else equally."""
    parts = rows[[set(row_areas) < set(limit.areas) for row_areas in rows["areas"]]]
    if sorted(sum(parts["areas"], ())) == sorted(limit.areas) and set(areas) < set(limit.areas):
        return parts["value"][[row_areas == areas for row_areas in parts["areas"]]].sum() / parts["value"].sum()
    return float(np.isin(limit.areas, areas).mean())


def _partition_catches(tacs: Iterable[Tac], year: int, rules: Rules) -> list[Tac]:
    """Return disjoint catches. Each of `tacs` gives what the preceding ones leave of it to its other areas."""
    catches: list[Tac] = []
    for tac in tacs:
        parts = [catch for catch in catches if set(catch.areas) & set(tac.areas)]
        if not (areas := tuple(sorted(set(tac.areas).difference(*(part.areas for part in parts))))):
            continue
        if tac.harvest_rule or any(not set(part.areas) <= set(tac.areas) for part in parts):
            raise InputError(
                "assessment.observations does not determine the catch of area "
                f"{rules.format_group_name(areas)} in {year}, "
                "which shares a TAC or a catch with other areas. Give one catch for each area."
            )
        recreational_t = max(tac.recreational_t - sum(part.recreational_t for part in parts), 0)
        total_t = max(tac.total_t - sum(part.total_t for part in parts), 0)
        remainder = {"areas": areas, "total_t": total_t, "recreational_t": min(recreational_t, total_t)}
        catches.append(Tac(first_year=year, last_year=year, **remainder))  # type: ignore[arg-type]
    return catches


def read_series_catches(series: pd.DataFrame, previous: PreparedScenario, current: PreparedScenario) -> list[Tac]:
    """Return the catches of the assessment's `series` that must replace the TACs of `current`.

    They are those of each year with a row that `is_new`, or that an earlier update put in `previous`.
    """
    rows, catches = series[(series["measure"] == "catch_t") & series["year"].isin(current.model.years)], list[Tac]()
    previous_catches, stated_catches = get_recorded_catches(previous), get_recorded_catches(current)
    for year, year_rows in rows.groupby("year"):
        areas = {area for row_areas in year_rows["areas"] for area in row_areas}
        limits = [tac for tac in current.model.rules.get_tacs(year) if areas & set(tac.areas) and not tac.nested]
        row_catches = list(_convert_rows(year_rows, limits, year))
        was_applied = any(
            applied.replaces or isclose(applied.total_t, catch.total_t)
            for catch in row_catches
            if (applied := previous_catches.get((catch.areas, year)))
        )
        if was_applied or year_rows["is_new"].any():
            year_catches = _partition_catches([*row_catches, *limits], year, current.model.rules)
            if not all(_has_same_tonnes(catch, stated_catches.get((catch.areas, year))) for catch in year_catches):
                catches += year_catches
    # A table may omit the years that earlier updates have applied.
    if len(series):
        first_year = rows["year"].min() if len(rows) else series["year"].min()
        catches += [tac for (_, year), tac in previous_catches.items() if tac.replaces and year < first_year]
    return catches


def append_catches(config: ScenarioConfig, catches: Iterable[Tac], area_names: tuple[str, ...]) -> ScenarioConfig:
    """Return `config` with a one-year `fishery.tac` entry for each of `catches`."""
    tacs = get_config_value(config, "fishery.tac") or []
    entries = [
        {
            "areas": [area_names[area] for area in tac.areas],
            "from": int(tac.first_year),
            "to": int(tac.first_year),
            "commercial_tonnes": float(tac.total_t - tac.recreational_t),
            "recreational_tonnes": float(tac.recreational_t),
            "replaces": True,
        }
        for tac in catches
    ]
    return replace_config_values(config, {"fishery.tac": [*tacs, *entries]})


def find_new_catches(previous: PreparedScenario, current: PreparedScenario, series_catches: list[Tac]) -> list[Tac]:
    """Return the one-year TACs of `current` that `previous` lacks, and the `series_catches` that changed."""
    previous_catches = get_recorded_catches(previous)
    covered = {(area, year) for areas, year in previous_catches for area in areas}
    series_keys = {(tac.areas, tac.first_year) for tac in series_catches}

    def is_new(key: CatchKey, tac: Tac) -> bool:
        if key in series_keys:
            return not _has_same_tonnes(tac, previous_catches.get(key))
        return not any((area, tac.first_year) in covered for area in tac.areas)

    return [tac for key, tac in get_recorded_catches(current).items() if is_new(key, tac)]


def remove_catches(study: PreparedScenario, catches: list[Tac], previous: PreparedScenario) -> PreparedScenario:
    """Return `study` without `catches`. Where no other TAC covers a catch's year, that of `previous` applies."""
    rules = study.model.rules
    keys = {(tac.key, tac.areas, tac.first_year, tac.last_year) for tac in catches}
    tacs = [tac for tac in rules.select_by_type(Tac) if (tac.key, tac.areas, tac.first_year, tac.last_year) not in keys]
    remaining = rules.replace_type(Tac, tacs)
    for year in {tac.first_year for tac in catches}:
        areas = {area for tac in catches if tac.first_year == year for area in tac.areas}
        areas -= {area for tac in remaining.get_tacs(year) for area in tac.areas}
        tacs += [
            replace(tac, first_year=year, last_year=year, tier=_LOWEST_TIER, is_projected=True, sectors=Sectors.BOTH)
            for tac in previous.model.rules.get_tacs(year)
            if areas & set(tac.areas) and not tac.nested
        ]
    return replace(study, model=replace(study.model, rules=rules.replace_type(Tac, tacs)), cache_key=None)


def has_other_limits(previous: PreparedScenario, current: PreparedScenario, years: Iterable[int]) -> bool:
    """Return whether the TACs differ in any of `years`."""

    def list_limits(study: PreparedScenario, year: int) -> list[tuple[tuple[int, ...], float, float, str]]:
        tacs = study.model.rules.get_tacs(year)
        return sorted((tac.areas, tac.total_t, tac.recreational_t, repr(tac.harvest_rule)) for tac in tacs)

    return any(list_limits(previous, year) != list_limits(current, year) for year in years)
