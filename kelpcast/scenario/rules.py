"""Conversion of a scenario's rule entries to `Rules` over parcels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from habitats.errors import InputError, ValidationMessages, format_item_list
from kelpcast.scenario import schema
from kelpcast.scenario.geography import (
    Geography,
    NonSpatialGeography,
    NoReefError,
    find_zone_parcels,
    get_area_indices,
    get_rule_period_fields,
    iterate_entries,
    iterate_rule_entries,
)
from kelpcast.scenario.readers.area_tables import read_catches, read_predators
from management_areas import rule_types
from management_areas.areas import WHOLE_MAP
from management_areas.precedence import select_active_rules
from management_areas.rule_types import UNBOUNDED_YEAR, Sectors
from management_areas.schedule import Rules

_HELD_SUFFIX = " (held)"  # key suffix of a rule that extends a table beyond its last year


type _Converter = Callable[[str, Any], Iterator[rule_types.Rule]]


class CullReader:
    """A converter of [[culling]] entries to rules.

    `get_zoned_fields(key, entry)` returns the fields that every zoned rule has: its key, years and parcel indices.
    """

    def __init__(
        self,
        time: schema.Time,
        geography: Geography,
        messages: ValidationMessages,
        get_zoned_fields: Callable[[str, schema.Zone], dict[str, Any]],
    ) -> None:
        self._time, self._geography, self._messages, self._get_zoned_fields = (
            time,
            geography,
            messages,
            get_zoned_fields,
        )
        self._area_names = geography.areas.names

    def read_entry(self, key: str, entry: schema.Culling) -> Iterator[rule_types.Culling]:
        """Yield the rules of one entry: a table of harvests, a rescaling of an earlier harvest, or a single cull."""
        if isinstance(self._geography, NonSpatialGeography) and (entry.is_table or entry.resets_a_harvest):
            return  # culling does not affect a lobster-only model
        if entry.is_table:
            yield from self._read_table(key, entry)
        elif entry.resets_a_harvest:
            yield rule_types.Culling(
                **get_rule_period_fields(key, entry),
                zone=np.empty(0, int),
                name=_get_zone_name(entry),
                measure="tonnes",
                amount=entry.tonnes or 0,
                max_size_mm=entry.max_size_mm,
                rescales=True,
            )
        else:
            measure = next(measure for measure in rule_types.CULL_MEASURES if getattr(entry, measure) is not None)
            yield self._build_rule(
                key, entry, self._get_zoned_fields(key, entry), _get_zone_name(entry), measure, getattr(entry, measure)
            )

    def _read_table(self, key: str, entry: schema.Culling) -> Iterator[rule_types.Culling]:
        """Yield a rule for each row and, with `held_years`, one per zone that continues at its recent mean."""
        if key not in self._geography.cull_tables:
            return  # its error has been recorded
        measure, rows = self._geography.cull_tables[key]
        common_fields, rules = get_rule_period_fields(key, entry), []
        rows = [row for row in rows if common_fields["first_year"] <= row.year <= common_fields["last_year"]]
        for name in dict.fromkeys(name for row in rows for name in row.areas or [WHOLE_MAP]):
            if (shape := self._geography.zone_shapes.get(f"{key} {name}")) is not None:
                is_inside = self._geography.parcels.is_inside(shape)
            else:
                is_inside = (np.equal(self._area_names, name) | (name == WHOLE_MAP))[self._geography.areas.area]
            if not is_inside.any():
                self._messages.warnings.append(f"{key}: {name!r} has no reef, and is left out.")
                continue
            zone_rows = [row for row in rows if (row.areas or [WHOLE_MAP]) == [name]]
            periods = [(f" ({row.location})", row.year, row.year, row.total_t) for row in zone_rows]
            if entry.held_years and (last_recorded_year := max(row.year for row in rows)) < common_fields["last_year"]:
                recent_total = sum(row.total_t for row in zone_rows if row.year > last_recorded_year - entry.held_years)
                periods.append(
                    (_HELD_SUFFIX, last_recorded_year + 1, common_fields["last_year"], recent_total / entry.held_years)
                )
            for key_suffix, first_year, last_year, amount in periods:
                zoned_fields = common_fields | {
                    "key": key + key_suffix,
                    "zone": np.flatnonzero(is_inside),
                    "programme": _get_zone_name(entry),
                }
                zoned_fields |= {"is_table_row": True, "is_projected": key_suffix == _HELD_SUFFIX}
                zoned_fields |= {"first_year": first_year, "last_year": last_year}
                rule_name = f"{entry.name or 'Culling'}: {name}"
                rules.append(self._build_rule(key, entry, zoned_fields, rule_name, measure, amount))
        last_year = max((rule.last_year for rule in rules), default=UNBOUNDED_YEAR)
        if last_year < min(self._time.end, common_fields["last_year"]):
            self._messages.warnings.append(
                f"{key} ends in {last_year}, so it culls nothing after that. If culling goes on, "
                f"set held_years to hold its last years' mean. If not, set to = {last_year}."
            )
        yield from rules

    def _build_rule(
        self,
        key: str,
        entry: schema.Culling,
        zoned_fields: dict[str, Any],
        name: str,
        measure: rule_types.CullMeasure,
        amount: float,
    ) -> rule_types.Culling:
        depth_m = self._geography.depth_m
        if depth_m is not None:
            zoned_fields["zone"] = zoned_fields["zone"][depth_m[zoned_fields["zone"]] <= entry.max_depth_m]
            if len(zoned_fields["zone"]) == 0:
                raise InputError(
                    f"all {f'the reef of {name}' if entry.is_table else 'its reef'} is deeper than "
                    f"max_depth_m = {entry.max_depth_m:g}. Raise that or move the zone."
                )
        elif "max_depth_m" in entry.model_fields_set and entry.max_depth_m != schema.DIVER_DEPTH_M:
            self._messages.warnings.append(f"{key}.max_depth_m has no effect without habitat.depth.")
        return rule_types.Culling(
            **zoned_fields,
            name=name,
            measure=measure,
            is_effort_uniform=entry.spread == "even" and measure == "diver_hours",
            amount=amount,
            min_size_mm=entry.min_size_mm,
            max_size_mm=entry.max_size_mm,
        )


def _get_zone_name(entry: schema.Zone) -> str:
    """Return the entry's name, or else a name that is unique to its location."""
    location_fields = [entry.file and entry.file.name, entry.layer, entry.classes, entry.boundary, entry.areas]
    parts = [" ".join(map(str, part)) if isinstance(part, list) else part for part in location_fields if part]
    return entry.name or " ".join(map(str, parts))


@dataclass(frozen=True, eq=False)
class Option:
    """A planning option: its name, the rules that it adds, and any published barrens cover to compare with."""

    name: str
    rules: Rules
    published_barrens_pct: Mapping[str, float] = field(default_factory=dict)


def _list_value_fields(kind: type[rule_types.Rule]) -> list[str]:
    """Return the fields that `kind` adds to those of every rule."""
    common_names = {field.name for field in fields(rule_types.ZonedRule)}
    return [field.name for field in fields(kind) if field.name not in common_names]


def _has_explicit_effort(scenario: schema.Scenario) -> bool:
    """Whether the scenario sets or fits the fishing mortality that applies without a TAC."""
    hypotheses = [hypothesis for hypothesis in scenario.hypotheses if hypothesis]
    sections = [scenario.fishery, *(hypothesis.parameters for hypothesis in hypotheses)]
    priors = [scenario.calibration.fit, *(hypothesis.fit for hypothesis in hypotheses)]
    return (
        any(section.fishing_mortality is not None for section in sections)
        or any("fishing_mortality" in prior for prior in priors)
        or bool(scenario.lobsters.fitted or scenario.assessment.observations)
    )


class _RuleReader:
    """A converter of each kind of scenario entry to rules."""

    def __init__(
        self,
        scenario: schema.Scenario,
        geography: Geography,
        messages: ValidationMessages,
        default_areas: Sequence[str] | None = None,
    ) -> None:
        self._default_areas, self._has_explicit_effort = default_areas, _has_explicit_effort(scenario)
        self._time, self._geography, self._messages = scenario.time, geography, messages
        self._area_names = geography.areas.names
        self._format_1_fit_until = 0 if isinstance(geography, NonSpatialGeography) else geography.format_1_fit_until

    def _convert_entries(
        self, keyed_entries: Iterator[tuple[str, Any]], convert: _Converter
    ) -> tuple[rule_types.Rule, ...]:
        """Convert each (key, entry) to rules, and record any error under its key."""
        all_rules: list[rule_types.Rule] = []
        for key, entry in keyed_entries:
            with self._messages.collect_errors_for_key(key):
                try:
                    rules = list(convert(key, entry))
                except NoReefError as error:
                    if not entry.optional:
                        raise InputError(f"{error} Or set optional = true to skip it.") from None
                    self._messages.warnings.append(f"{key} is skipped: {error}")
                    continue
                replaces = getattr(entry, "replaces", False)
                all_rules += [replace(rule, entry_key=key, replaces=replaces) for rule in rules]
                start, end = self._time.start, self._time.end
                if all(rule.first_year > end or rule.last_year < start for rule in rules):
                    self._messages.warnings.append(f"{key} has no effect from {start} to {end}.")
        return tuple(all_rules)

    def _get_zoned_fields(self, key: str, entry: schema.Zone) -> dict[str, Any]:
        return get_rule_period_fields(key, entry) | {
            "zone": find_zone_parcels(key, entry, self._geography, self._default_areas)
        }

    def read_rules(self, source: schema.Scenario | schema.Option, prefix: str = "") -> Rules:
        """Convert every rule entry of `source`. `prefix` is prepended to each key."""
        converters: dict[type[rule_types.Rule], _Converter] = {
            rule_types.Tac: self._read_tacs,
            rule_types.Conditioning: self._read_conditioning,
            rule_types.Culling: CullReader(
                self._time, self._geography, self._messages, self._get_zoned_fields
            ).read_entry,
            rule_types.Predators: self._read_predators,
        }
        rules: list[rule_types.Rule] = []
        for kind in rule_types.RULE_TYPES:
            convert = converters.get(kind, partial(self._read_generic_rule, kind))
            rules += self._convert_entries(iterate_rule_entries(source, kind, prefix), convert)
        return Rules(self._area_names, self._geography.areas.area, tuple(rules))

    def _read_generic_rule(self, kind: type[rule_types.Rule], key: str, entry: Any) -> Iterator[rule_types.Rule]:
        """Yield the rule for a `kind` whose fields have the same names as its entry's keys."""
        is_zoned = issubclass(kind, rule_types.ZonedRule)
        common_fields = self._get_zoned_fields(key, entry) if is_zoned else get_rule_period_fields(key, entry)
        yield kind(
            **common_fields, **{name: self._read_value(entry, name, common_fields) for name in _list_value_fields(kind)}
        )

    def _read_value(self, entry: Any, name: str, common_fields: dict[str, Any], max_value: float = 1) -> Any:
        """Return the value of the key `name`. A layer gives a value, from 0 to `max_value`, per parcel of the zone."""
        value = getattr(entry, name)
        if isinstance(value, tuple):
            raise InputError(f"{name} = {list(value)} must be one number, or a map.")
        if isinstance(value, schema.Layer):
            sampler = self._geography.base.sampler
            base_values = sampler.average_by_parcel(sampler.sample_values(value.source, 0, max_value))
            return self._geography.inherit_values(base_values)[common_fields["zone"]]
        return value

    def _read_predators(self, key: str, entry: schema.Predators) -> Iterator[rule_types.Predators]:
        zoned_fields = self._get_zoned_fields(key, entry)
        shared_fields = zoned_fields | {name: getattr(entry, name) for name in _list_value_fields(rule_types.Predators)}
        if not entry.table:
            yield rule_types.Predators(
                **shared_fields | {"per_m2": self._read_value(entry, "per_m2", zoned_fields, 100)}
            )
            return
        by_year = read_predators(entry.table.source, entry.name, self._geography.base.areas)
        by_year = {year: self._geography.inherit_values(per_m2) for year, per_m2 in by_year.items()}
        for year, per_m2 in by_year.items():  # the first and last rows extend to earlier and later years
            first_year = max(-UNBOUNDED_YEAR if year == min(by_year) else year, zoned_fields["first_year"])
            last_year = min(UNBOUNDED_YEAR if year == max(by_year) else year, zoned_fields["last_year"])
            year_fields = {"first_year": first_year, "last_year": last_year, "per_m2": per_m2[zoned_fields["zone"]]}
            if first_year <= last_year:
                yield rule_types.Predators(**shared_fields | year_fields)

    def _read_tacs(self, key: str, tac: schema.Tac) -> Iterator[rule_types.Tac]:
        common_fields: dict[str, Any] = get_rule_period_fields(key, tac) | {"nested": tac.nested}
        is_commercial = tac.sector == "commercial" or tac.commercial_tonnes is not None
        common_fields["sectors"] = Sectors.COMMERCIAL if is_commercial else Sectors.TOTAL
        if tac.recreational_tonnes is not None:
            common_fields["sectors"] = Sectors.BOTH
        if tac.tonnes_by_area is not None:
            yield from self._read_tacs_by_area(tac, common_fields)
            return
        if tac.file is None:
            recreational_t = tac.recreational_tonnes or 0
            total_t = (tac.tonnes or 0) + (tac.commercial_tonnes or 0) + recreational_t
            areas = get_area_indices(tac.areas or self._default_areas, self._area_names)
            follow_index = tac.follow_index
            harvest_rule = rule_types.HarvestRule(**follow_index.model_dump()) if follow_index else None
            yield rule_types.Tac(
                **common_fields,
                areas=areas,
                total_t=total_t,
                recreational_t=recreational_t,
                harvest_rule=harvest_rule,
            )
            return
        rows = read_catches(tac.source, self._area_names, self._geography.areas.names_without_reef)
        if tac.areas and rows[0].areas:
            raise InputError(f"{tac.file.name} has an area column. Remove areas from the entry.")
        recorded_tacs = []
        for row in rows:
            try:
                areas = get_area_indices(row.areas or tac.areas or self._default_areas, self._area_names)
            except InputError as error:
                raise InputError(f"{row.location}: {error}") from None
            if common_fields["first_year"] <= row.year <= common_fields["last_year"]:
                row_fields: dict[str, Any] = common_fields | {"key": f"{key} ({row.location})", "sectors": row.sectors}
                row_fields |= {"first_year": row.year, "last_year": row.year, "areas": areas}
                total_t, recreational_t = tac.share * row.total_t, tac.share * row.recreational_t
                recorded_tacs.append(rule_types.Tac(**row_fields, total_t=total_t, recreational_t=recreational_t))
        yield from recorded_tacs
        if tac.last_year is None and not self._has_explicit_effort:
            # A stored fit keeps the model that it was made with, in which fishing mortality followed a table.
            yield from (tac for tac in _project_catches(recorded_tacs) if tac.first_year > self._format_1_fit_until)

    def _read_tacs_by_area(self, tac: schema.Tac, common_fields: dict[str, Any]) -> Iterator[rule_types.Tac]:
        names = tac.areas or [
            self._area_names[area_index] for area_index in get_area_indices(self._default_areas, self._area_names)
        ]
        amounts_t = tac.tonnes_by_area or []
        if len(names) != len(amounts_t):
            raise InputError(f"give one figure for each of areas {', '.join(names)}.")
        for name, total_t in zip(names, amounts_t, strict=True):
            yield rule_types.Tac(**common_fields, areas=get_area_indices([name], self._area_names), total_t=total_t)

    def _read_conditioning(self, key: str, entry: schema.Conditioning) -> Iterator[rule_types.Conditioning]:
        yield rule_types.Conditioning(
            key=key,
            first_year=entry.first_year or -UNBOUNDED_YEAR,
            areas=get_area_indices(entry.areas, self._area_names),
            catch_t=entry.catch_tonnes,
            factor_name="conditioning_" + key.rstrip("]").rpartition("[")[2],
            fishing_mortality=entry.fishing_mortality,
            unfished_fraction=entry.unfished_share,
            effort_first_year=UNBOUNDED_YEAR if self._has_explicit_effort else self._format_1_fit_until + 1,
        )


def _project_catches(recorded_tacs: Sequence[rule_types.Tac]) -> Iterator[rule_types.Tac]:
    """Extend each row of a table until the next row for its areas. Any other TAC or effort rule takes precedence."""
    for tac in recorded_tacs:
        later_years = (
            other.first_year
            for other in recorded_tacs
            if other.first_year > tac.first_year and set(other.areas) & set(tac.areas)
        )
        if (last_year := min(later_years, default=UNBOUNDED_YEAR + 1) - 1) > tac.last_year:
            yield replace(tac, first_year=tac.last_year + 1, last_year=last_year, tier=-1, is_projected=True)


def read_rules(scenario: schema.Scenario, geography: Any, messages: ValidationMessages) -> Rules:
    """Convert and validate the scenario's rule entries. `geography` is a `Geography` or a `NonSpatialGeography`."""
    unordered_rules = _RuleReader(scenario, geography, messages).read_rules(scenario)
    rules = replace(
        unordered_rules,
        all_rules=(),
        displace_effort=scenario.fishery.displace_effort is not False,
        uses_triton_productivity=scenario.fishery.productivity == "triton",
    )
    if isinstance(geography, Geography) and geography.format_1_fit_until and scenario.fishery.displace_effort is None:
        rules = replace(rules, undisplaced_until_year=geography.format_1_fit_until)
    with messages.collect_errors():
        rules = rules.append_rules(unordered_rules.all_rules)
    rules = rules.replace_type(
        rule_types.Conditioning, _backdate_first_conditioning(rules.select_by_type(rule_types.Conditioning))
    )
    return validate_rules(rules, scenario.time, messages)


def read_options(scenario: schema.Scenario, geography: Geography, messages: ValidationMessages) -> list[Option]:
    """Read the rules that each planning option adds. A TAC that names no areas applies to `planning.areas`."""
    reader = _RuleReader(scenario, geography, messages, scenario.planning.areas)
    return [
        Option(entry.name, reader.read_rules(entry, f"{key}."), entry.published_barrens_pct)
        for key, entry in iterate_entries(scenario.planning, "options", "planning.")
    ]


def validate_rules(rules: Rules, time: schema.Time, messages: ValidationMessages) -> Rules:
    """Return `rules` if they are consistent in every year. Otherwise add the errors, and return only the reserves."""
    years = range(time.start, time.end + 1)
    for check in (rules.get_tacs, rules.get_conditioning, rules.get_culls, rules.get_predators):
        try:
            for year in years:
                check(year)
        except InputError as error:
            messages.errors += error.problems
            return replace(rules, all_rules=tuple(rules.select_by_type(rule_types.Reserve)))
    _warn_of_lapsed_tacs(rules, years, messages)
    _warn_of_replaced_tacs(rules, years, messages)
    return rules


def _backdate_first_conditioning(rules: list[rule_types.Conditioning]) -> list[rule_types.Conditioning]:
    """Extend each area's first conditioning to all earlier years, which would otherwise be unscaled."""

    def has_earlier(entry: rule_types.Conditioning) -> bool:
        overlapping_rules = (other for other in rules if set(other.areas) & set(entry.areas))
        return any(other.first_year < entry.first_year for other in overlapping_rules)

    return [rule if has_earlier(rule) else replace(rule, first_year=-UNBOUNDED_YEAR) for rule in rules]


def _warn_of_lapsed_tacs(rules: Rules, years: range, messages: ValidationMessages) -> None:
    capped_areas_by_year = [{area for tac in rules.get_tacs(year) for area in tac.areas} for year in years]
    for year, previous_areas, current_areas in zip(
        years[1:], capped_areas_by_year, capped_areas_by_year[1:], strict=False
    ):
        if previous_areas - current_areas:
            names = format_item_list(rules.area_names[area] for area in sorted(previous_areas - current_areas))
            messages.warnings.append(
                f"The TAC for area {names} lapses in {year}, and fishing_mortality applies there "
                "instead. Add a [[fishery.tac]] from that year if the cap should go on."
            )
            return


def _warn_of_replaced_tacs(rules: Rules, years: range, messages: ValidationMessages) -> None:
    """Warn if a TAC for a group of areas replaces an earlier TAC for a subset, which may be unintended."""
    for tac in select_active_rules(rules.select_by_type(rule_types.Tac), years[0]):
        wider_tacs = [other for other in rules.get_tacs(years[0]) if set(tac.areas) < set(other.areas)]
        is_applied = any((other.key, other.areas) == (tac.key, tac.areas) for other in rules.get_tacs(years[0]))
        if wider_tacs and not (is_applied or tac.is_projected) and tac.last_year == UNBOUNDED_YEAR:
            messages.warnings.append(
                f"{tac.key} is replaced from the start by {wider_tacs[0].key}. To keep it as a cap "
                f"inside that TAC, add nested = true."
            )
