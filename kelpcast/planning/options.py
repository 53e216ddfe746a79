"""A plan's options, built from lists of TACs, size limits, diver hours and new zones."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from habitats.errors import InputError, ValidationMessages, format_option
from kelpcast.scenario import schema
from kelpcast.scenario.geography import get_area_indices
from kelpcast.scenario.loader import RawScenario
from kelpcast.scenario.preparation import RECREATIONAL_SPLIT_ASSUMPTION, PreparedScenario
from kelpcast.scenario.rules import Option, validate_rules
from kelpcast.scenario.validation import check_conditioning, check_legal_sizes
from local_dynamics.parameters import NO_MAX_SIZE_MM
from management_areas.rule_types import UNBOUNDED_YEAR, Effort, Rule, Tac
from management_areas.schedule import Rules
from spatial.random_streams import compute_central_values

STATUS_QUO = "status quo"
_NUMBER_PATTERN = r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*"
_TWO_STAGE_TAC_PATTERN = f"{_NUMBER_PATTERN}:{_NUMBER_PATTERN}" + r"@(\d+)"

MAX_OPTIONS = 100

# An option's name, and its scenario entries by kind.
NamedEntries = tuple[str, dict[str, list[dict[str, Any]]]]


def build_size_limit(key: str, size_mm: float) -> NamedEntries:
    """Return the name and entry of an option that sets `key`, "min_size_mm" or "max_size_mm"."""
    name = "no max size" if size_mm == NO_MAX_SIZE_MM else f"{key[:3]} {size_mm:g} mm"
    return name, {"size_limits": [{key: size_mm}]}


@dataclass(frozen=True)
class SweepAxes:
    """The axes of a factorial sweep: every combination of their values is an option."""

    tacs: Sequence[str] = ()
    min_sizes_mm: Sequence[float] = ()
    max_sizes_mm: Sequence[float] = ()
    diver_hours: Sequence[float] = ()
    cull_zone: Path | None = None
    keyword: str = "tac"  # or "commercial", if the TACs are for that sector alone

    def __bool__(self) -> bool:
        return any((self.tacs, self.min_sizes_mm, self.max_sizes_mm, self.diver_hours))

    def add_to_scenario(self, raw_scenario: RawScenario) -> RawScenario:
        """Return `raw_scenario` with every combination as its [[planning.options]], or unchanged if there is none."""
        if not self:
            return raw_scenario
        options: list[dict[str, Any]] = []
        arguments, axes = dict(raw_scenario.arguments), self._build_axes(raw_scenario)
        for option_number, combination in enumerate(product(*axes.values()), 1):
            entry: dict[str, Any] = {"name": ", ".join(name for name, _ in combination)}
            options.append(entry)
            for keyword, (_, rules) in zip(axes, combination, strict=True):
                for kind, rules_of_kind in rules.items():
                    for rule in rules_of_kind:
                        entry.setdefault(kind, []).append(rule)
                        key = f"planning.options[{option_number}].{kind}[{len(entry[kind])}"
                        arguments[key] = keyword
        return replace(raw_scenario.override_keys({"planning.options": options}), arguments=arguments)

    def validate_years(self, first_year: int, last_year: int) -> None:
        """Raise `InputError` unless each two-stage TAC changes after `first_year` and by `last_year`."""
        for text in self.tacs:
            match = re.fullmatch(_TWO_STAGE_TAC_PATTERN, text)
            if match and not first_year < int(match[3]) <= last_year:
                raise InputError(
                    f"{format_option(self.keyword, text)}: {match[3]} must be after {first_year} and within the run."
                )

    def _parse_sector_tac(self, text: str, areas: Sequence[str] | None) -> NamedEntries:
        name, rules = _parse_tac(text, areas, self.keyword)
        if self.keyword == "tac" or not rules:
            return name, rules
        if "follow_index" in rules["tac"][0]:
            raise InputError(f"{format_option('commercial', text)}: a harvest rule needs {format_option('tac')}.")
        return f"commercial {name}", {"tac": [entry | {"sector": "commercial"} for entry in rules["tac"]]}

    def _build_axes(self, raw_scenario: RawScenario) -> dict[str, list[NamedEntries]]:
        planning = raw_scenario.config.get("planning")
        areas = planning.get("areas") if isinstance(planning, dict) else None
        zone = self.cull_zone
        location = {"file": str(zone.absolute())} if zone else {"areas": areas or ["all"]}
        area_order = areas if "planning.areas" in raw_scenario.arguments else None
        axes: dict[str, list[NamedEntries]] = {
            self.keyword: [self._parse_sector_tac(text, area_order) for text in self.tacs],
            "min_size": [build_size_limit("min_size_mm", size_mm) for size_mm in self.min_sizes_mm],
            "max_size": [build_size_limit("max_size_mm", size_mm) for size_mm in self.max_sizes_mm],
            "diver_hours": [
                (f"{hours:g} diver hours", {"culling": [{"name": "planned", "diver_hours": hours} | location]})
                for hours in self.diver_hours
            ],
        }
        return {keyword: axis for keyword, axis in axes.items() if axis}


def format_tac_argument(item: Any) -> str:
    """Format an item of the `tac` argument in command-line syntax."""
    is_by_area = isinstance(item, Iterable) and not isinstance(item, str)
    return "/".join(map(str, item)) if is_by_area else str(item)


def _parse_tac(text: str, areas: Sequence[str] | None, keyword: str) -> NamedEntries:
    """Parse one item of `tac`. Values by area are in the order of `areas`, or else in the scenario's order."""

    def parse_tonnes(part: str) -> float:
        try:
            amount_t = float(part)
        except ValueError:
            raise InputError(
                f"{format_option(keyword, text)} cannot be read. Each item is like 160, 60/60/40, "
                "160:index, 80:160@2037 or status-quo."
            ) from None
        if not 0 <= amount_t <= schema.MAX_TONNES:
            raise InputError(
                f"{format_option(keyword, part.strip())}: a TAC must be from 0 to {schema.MAX_TONNES:g} tonnes."
            )
        return amount_t

    if text.lower().replace("-", " ").replace("_", " ") == STATUS_QUO:
        return STATUS_QUO, {}
    if match := re.fullmatch(_NUMBER_PATTERN + ":index", text):
        start_t = parse_tonnes(match[1])
        return f"{start_t:g} t, following the index", {"tac": [{"tonnes": start_t, "follow_index": {}}]}
    if match := re.fullmatch(_TWO_STAGE_TAC_PATTERN, text):
        first_t, second_t, year = parse_tonnes(match[1]), parse_tonnes(match[2]), int(match[3])
        return f"{first_t:g} t, then {second_t:g} t from {year}", {
            "tac": [{"tonnes": first_t}, {"tonnes": second_t, "from": year}]
        }
    area_tacs_t = [parse_tonnes(part) for part in text.split("/")]
    name = "/".join(f"{area_t:g}" for area_t in area_tacs_t) + " t"
    if len(area_tacs_t) == 1:
        return name, {"tac": [{"tonnes": area_tacs_t[0]}]}
    return name, {"tac": [{"tonnes_by_area": area_tacs_t, "areas": areas}]}


@dataclass(frozen=True)
class NewZones:
    """The files of a reserve and a culling zone to compare against a base scenario."""

    reserve: str | None
    cull_zone: str | None
    diver_hours: float | None
    first_year: int | None

    def __post_init__(self) -> None:
        if self.cull_zone and self.diver_hours is None:
            raise InputError(f"A culling zone needs its yearly budget. Give {format_option('diver_hours')}.")
        if self.diver_hours is not None and not self.cull_zone:
            raise InputError(f"{format_option('diver_hours')} is for a culling zone only. Leave it out.")
        if self.first_year is not None and not self.has_zones:
            raise InputError(f"{format_option('from_')} is for a new zone only. Leave it out.")

    @property
    def has_zones(self) -> bool:
        """Whether there is a reserve or a culling zone."""
        return bool(self.reserve or self.cull_zone)

    def add_to_scenario(self, base: RawScenario, study: PreparedScenario) -> RawScenario:
        """Return a renamed copy of `base` that has the new zones."""
        years = study.model.years
        year = study.first_planned_year if self.first_year is None else self.first_year
        if year not in years:
            raise InputError(f"{format_option('from_', year)}: must be from {years[0]} to {years[-1]}.")
        new_entries: dict[str, dict[str, Any]] = {}
        if self.reserve:
            new_entries["reserves"] = {"name": "New reserve", "file": self.reserve}
        if self.cull_zone:
            new_entries["culling"] = {"name": "New culling zone", "file": self.cull_zone}
            new_entries["culling"]["diver_hours"] = self.diver_hours
        changes = {key: [*base.config.get(key, []), entry | {"from": year}] for key, entry in new_entries.items()}
        name = " and ".join(entry["name"].lower() for entry in new_entries.values())
        variant = base.override_keys(changes).override_keys({"name": f"{name} from {year}"})
        return replace(variant, name=f"The {name}")


@dataclass(frozen=True, eq=False)
class Plan:
    """The scope of a plan: rules change from `first_year` in `areas`, and outcomes are evaluated in `year`."""

    study: PreparedScenario
    first_year: int
    year: int
    areas: tuple[int, ...]

    @property
    def settings(self) -> schema.Planning:
        return self.study.scenario.planning

    @property
    def area_names(self) -> list[str]:
        return [self.study.model.rules.area_names[area] for area in self.areas]

    @cached_property
    def area_scale(self) -> float:
        """The ratio of true to mapped reef area, averaged over hypotheses."""
        model = self.study.model
        model_weights = {model.apply_hypothesis(hypothesis): hypothesis.weight for hypothesis in model.hypotheses} or {
            model: 1
        }
        return sum(
            weight * float(compute_central_values(hypothesis_model)["reef_area_scale"])
            for hypothesis_model, weight in model_weights.items()
        )

    @property
    def max_risk_pct(self) -> float:
        """The maximum acceptable probability of failing a limit, as a percentage."""
        return round(100 * (1 - self.settings.probability), 6)

    @property
    def floor_pct(self) -> float:
        """The limit reference point, as a percentage of unfished legal biomass."""
        return self.settings.stock_floor_pct

    def create_closure(self) -> Option | None:
        """Create the option of zero catch in the planned areas, or None if their TACs cannot be set separately."""
        rules = self.study.model.rules
        zero_tac_rules = replace(rules, all_rules=(Tac(areas=self.areas, total_t=0),))
        messages = ValidationMessages()
        combined_rules = validate_rules(
            rules.override_from_year(zero_tac_rules, self.first_year), self.study.scenario.time, messages
        )
        return None if messages.errors else Option("", combined_rules)

    def compute_reef_ha(self, parcels: np.ndarray) -> float:
        """Return the reef area of `parcels` in hectares, scaled by `area_scale`."""
        return self.area_scale * float(self.study.model.reef_m2[parcels].sum() / 1e4)

    @cached_property
    def reef_ha(self) -> float:
        return self.compute_reef_ha(np.isin(self.study.model.rules.area, self.areas))

    def _check_dates(self, new_rules: Rules, messages: ValidationMessages) -> None:
        """Check the rules' years. Options share their history, so no rule can act before the plan begins."""
        by_entry: dict[str, list[Rule]] = {}
        for rule in new_rules.all_rules:
            by_entry.setdefault(rule.entry_key, []).append(rule)
        start_clause = f"the plan begins in {self.first_year} (planning.from)"
        for key, rules in by_entry.items():
            if (last_year := max(rule.last_year for rule in rules)) < self.first_year:
                raise InputError(f"{key} ends in {last_year}, and {start_clause}. Change either.")
            if -UNBOUNDED_YEAR < (first_year := min(rule.first_year for rule in rules)) < self.first_year:
                messages.warnings.append(f"{key} is dated {first_year}, but cannot act until {start_clause}.")

    def _resolve_start_years(self, new_rules: Rules) -> list[Rule]:
        """Return an option's rules as a scenario would list them.

        An entry with its own years composes as it does in a scenario. One without, or one that restates a scenario
        entry in the same year, replaces the scenario's rules to the end of the run.
        """

        def get_family(rule: Rule) -> type[Rule]:
            return Tac if isinstance(rule, Effort) else type(rule)

        def get_identity(rule: Rule) -> tuple[object, ...]:
            return type(rule), rule.scope, rule.first_year

        scenario_identities = {get_identity(rule) for rule in self.study.model.rules.all_rules if rule.scope}
        replacing_families = {
            get_family(rule)
            for rule in new_rules.all_rules
            if rule.replaces or rule.first_year < self.first_year or get_identity(rule) in scenario_identities
        }
        return [
            replace(
                rule, first_year=max(rule.first_year, self.first_year), replaces=get_family(rule) in replacing_families
            )
            for rule in new_rules.all_rules
        ]

    def create_option(self, name: str, new_rules: Rules, published: Mapping[str, float] | None = None) -> Option:
        """Create an option from the scenario's rules and `new_rules`, validated as a scenario's rules are."""
        study, messages = self.study, ValidationMessages()
        with messages.collect_errors_for_key(f"option {name!r}"):
            self._check_dates(new_rules, messages)
            rules = study.model.rules.append_rules(self._resolve_start_years(new_rules))
            rules = validate_rules(rules, study.scenario.time, messages)
            check_legal_sizes(rules, study.model.settings, study.model.years, messages)
            check_conditioning(replace(study.model, rules=rules), messages)
        if messages.errors:
            raise InputError(*messages.errors)
        if any(map(rules.find_divided_quotas, range(self.first_year, self.year + 1))):
            messages.warnings.append(RECREATIONAL_SPLIT_ASSUMPTION)
        planned_groups = {tac.areas for tac in new_rules.select_by_type(Tac)}
        for cap in rules.get_tacs(self.first_year):
            if cap.nested and cap.areas in planned_groups:
                messages.warnings.append(
                    f"The planned TAC for area {rules.format_group_name(cap.areas)} is a cap inside a "
                    "wider one. What it holds back is caught in the other areas."
                )
        study_warnings = study.messages.warnings
        study_warnings += [line for line in dict.fromkeys(messages.warnings) if line not in study_warnings]
        return Option(name, rules, published or {})

    def create_option_with_rules(self, name: str, *rules: Rule) -> Option:
        """Create an option that adds `rules` to the scenario's."""
        base_rules = self.study.model.rules
        return self.create_option(name, Rules(base_rules.area_names, base_rules.area, rules))

    def build_configured_options(self) -> list[Option]:
        """Create the options in the scenario's [[planning.options]]."""
        options = [
            self.create_option(entry.name, entry.rules, entry.published_barrens_pct) for entry in self.study.options
        ]
        names = [planned.name for planned in options]
        if len(set(names)) < len(names) or len(names) > MAX_OPTIONS:
            raise InputError(f"planning.options: give up to {MAX_OPTIONS} options, each with its own name.")
        if not options:
            raise InputError(
                f"There is nothing to plan. Give {format_option('tac')}, or {format_option('find', True)}, or "
                "[[planning.options]]."
            )
        return options


def prepare_plan(study: PreparedScenario) -> Plan:
    """Validate the scenario's planning years and areas, and return its plan.

    The plan maps its evaluation year, and only the latest of the map years before it begins.
    """
    settings, model = study.scenario.planning, study.model
    start, end = model.years[0], model.years[-1]
    first_year, year = study.first_planned_year, settings.year or end
    if not start <= first_year <= end:
        raise InputError(
            f"planning.from ({format_option('from_')}) = {first_year} is outside the run, {start} to {end}."
        )
    study.require_plannable(first_year)
    if not first_year <= year <= end:
        raise InputError(
            f"planning.year ({format_option('year')}) = {year} is outside the plan, {first_year} to {end}."
        )
    messages = ValidationMessages()
    with messages.collect_errors_for_key(f"planning.areas ({format_option('areas')})"):
        areas = get_area_indices(settings.areas, model.rules.area_names)
    if messages.errors:
        raise InputError(*messages.errors)
    earlier_years = [map_year for map_year in model.map_years if map_year < first_year]
    map_years = tuple(sorted({*earlier_years[-1:], *set(model.map_years) - set(earlier_years), year}))
    return Plan(replace(study, model=replace(model, map_years=map_years)), first_year, year, areas)
