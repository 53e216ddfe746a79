"""The inputs that each kind of fit depends on, as an `InputDigest`."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from habitats.errors import InputError, ValidationMessages
from habitats.io import netcdf
from kelpcast.scenario import schema
from kelpcast.scenario.digest import InputDigest, YearlyDigest, compute_checksum, compute_unordered_checksum
from kelpcast.scenario.geography import get_first_year, is_table, iterate_entries, iterate_rule_entries
from kelpcast.scenario.parameters import get_explicit_parameters, get_species_parameters
from kelpcast.scenario.readers.surveys import read_transects
from local_dynamics.species import GROWTH_PARAMETERS, Species
from management_areas import rule_types
from management_areas.precedence import select_active_rules
from management_areas.schedule import Rules
from spatial.lobster_history import LobsterHistory
from spatial.model import SpatialModel

_LOBSTER_RULES = (
    rule_types.BreakEven,
    rule_types.Effort,
    rule_types.Reserve,
    rule_types.SizeLimit,
    rule_types.Translocation,
)
_LOBSTER_PARAMETERS = (
    *("lobster_mortality", *GROWTH_PARAMETERS, "min_size_mm", "max_size_mm", "initial_lobsters"),
    *("lobster_movement_m", "lobster_area_correlation", "effort_lean", "max_fishing_mortality", "reef_area_scale"),
)
_ASSESSMENT_SETTINGS = (
    *("male", "female", "starts_unfished", "effort_until", "exploitation", "most_exploitation", "mortality"),
    *("projection_correlation", "growth_factor", "recruitment", "area_spread", "recruitment_memory", "most_sample"),
)
_LABEL_KEYS = {"name", "measure", "optional", "cost_aud_per_ha"}  # keys that do not affect the simulation
_TABLE_FORMAT_KEYS = {
    "file",
    "sheet",
    "decimal",
    "day_first",
    "units",
    "columns",
    "where",
}  # covered by the parsed rows
_WINTER_OFFSET_C, _WINTER_STEP_C = 10, 0.001
_GRID_TOLERANCE_C = 0.05  # a gridded temperature's mean over the reef varies with the cell size


def get_parameter_key(name: str) -> str:
    """Return the scenario key that sets the parameter `name`."""
    if name in schema.FISHERY_PARAMETERS:
        return f"fishery.{name}"
    if name.removeprefix("initial_") in schema.INITIAL_LIMITS:
        return name.replace("_", ".", 1)
    return f"parameters.{name}"


def _omit_keys(section: Any, keys: Iterable[str]) -> dict[str, Any] | None:
    if section is None:
        return None
    values = dict(section) if isinstance(section, schema.Section) else vars(section)
    return {name: value for name, value in values.items() if name not in keys and not name.startswith("_")}


def _describe_animal(animal: Any) -> dict[str, Any]:
    return {name: getattr(animal, name) for name in animal.__dataclass_fields__ if name not in _LABEL_KEYS}


def _describe_entry(scenario: schema.Scenario, entry: Any, last_year: int) -> dict[str, Any]:
    """Describe a rule's entry up to `last_year`. The rows of a table are digested by year instead."""
    values = _omit_keys(entry, {*_LABEL_KEYS, "year", "table", *(_TABLE_FORMAT_KEYS if is_table(entry) else ())}) or {}
    if is_table(entry):
        values["zones"] = _omit_keys(entry.zones or scenario.zones or scenario.areas, ["outside"])
    if values.get("areas"):
        values["areas"] = sorted(values["areas"])
    end = getattr(entry, "year", None) or getattr(entry, "last_year", None) or last_year
    return values | {"first_year": get_first_year(entry), "last_year": min(end, last_year)}


def _digest_rules(
    scenario: schema.Scenario, rules: Rules, rule_kinds: Iterable[type[rule_types.Rule]], last_year: int
) -> dict[str, int]:
    checksums = {}
    for kind in rule_kinds:
        active_keys = {rule.entry_key for rule in rules.select_by_type(kind) if rule.first_year <= last_year}
        checksums[kind.section] = compute_unordered_checksum(
            _describe_entry(scenario, entry, last_year)
            for key, entry in iterate_rule_entries(scenario, kind)
            if key in active_keys
        )
    if any(reserve.first_year <= last_year for reserve in rules.select_by_type(rule_types.Reserve)):
        checksums["fishery.displace_effort"] = compute_checksum(rules.displace_effort)
    return checksums


def _has_yearly_table(entry: Any) -> bool:
    if isinstance(entry, schema.Predators):
        return entry.table is not None
    return entry.file is not None if isinstance(entry, schema.Tac) else is_table(entry)


def get_table_rules(scenario: schema.Scenario, rules: Rules, kind: type[rule_types.Rule]) -> list[Any]:
    """Return the rules of `kind` that come from a table by year."""
    table_keys = {key for key, entry in iterate_rule_entries(scenario, kind) if _has_yearly_table(entry)}
    return [rule for rule in rules.select_by_type(kind) if rule.entry_key in table_keys]


def get_last_record(table_rules: Iterable[rule_types.Rule]) -> int:
    """Return the year of the last row, or 0. A rule that extends a table beyond its rows is no record."""
    return max((rule.first_year for rule in table_rules if not rule.is_projected), default=0)


def _digest_catches(scenario: schema.Scenario, rules: Rules, last_year: int) -> YearlyDigest:
    """Checksum each year's TACs up to `last_year`."""
    table_rules = get_table_rules(scenario, rules, rule_types.Tac)

    def describe_tac(tac: rule_types.Tac, year: int) -> list[Any]:
        areas = sorted(rules.area_names[area] for area in tac.areas)
        if tac.is_projected:  # its tonnes follow the table's last row
            return [areas]
        recreational_t = tac.recreational_t if rules.get_break_even_kg_per_ha(year) else None
        return [areas, tac.total_t, recreational_t, tac.nested, tac.harvest_rule]

    values = {
        year: compute_unordered_checksum(describe_tac(tac, year) for tac in tacs)
        for year in range(scenario.time.start, last_year + 1)
        if (tacs := rules.get_tacs(year))
    }
    return YearlyDigest(values, get_last_record(table_rules))


def _digest_harvests(scenario: schema.Scenario, rules: Rules, last_year: int) -> YearlyDigest:
    rows = [rule for rule in get_table_rules(scenario, rules, rule_types.Culling) if not rule.is_projected]
    values = {
        year: compute_unordered_checksum([row.name.partition(": ")[2], row.measure, row.amount] for row in active_rows)
        for year in range(scenario.time.start, last_year + 1)
        if (active_rows := select_active_rules(rows, year))
    }
    return YearlyDigest(values, get_last_record(rows))


def _digest_predators(scenario: schema.Scenario, rules: Rules, last_year: int) -> YearlyDigest:
    rows = get_table_rules(scenario, rules, rule_types.Predators)
    last_record = max((max(row.first_year, scenario.time.start) for row in rows), default=0)
    values = {
        year: compute_unordered_checksum(np.unique(row.per_m2) for row in active_rows)
        for year in range(scenario.time.start, min(last_year, last_record) + 1)
        if (active_rows := select_active_rules(rows, year))
    }
    return YearlyDigest(values, last_record)


def _digest_winter_temperatures(scenario: schema.Scenario, model: SpatialModel, last_year: int) -> YearlyDigest:
    """Quantise the measured winter temperatures that affect recruitment up to `last_year`."""
    if not (model.temperature and scenario.temperature and scenario.temperature.file):
        return YearlyDigest()
    measured_c, lag_years = model.temperature.measured_c, model.species.urchin.years_to_recruit
    values = {
        year: round((temperature_c + _WINTER_OFFSET_C) / _WINTER_STEP_C)
        for year, temperature_c in measured_c.items()
        if scenario.time.start <= year + lag_years <= last_year
    }
    tolerance_c = _GRID_TOLERANCE_C if netcdf.is_netcdf(scenario.temperature.file) else _WINTER_STEP_C
    return YearlyDigest(values, max(measured_c, default=0), round(tolerance_c / _WINTER_STEP_C))


def _digest_survey_years(section: schema.SurveyFile, species: Species) -> dict[int, int]:
    """Checksum each year's transects. An unreadable file is reported by the command that needs it."""
    with suppress(InputError), ValidationMessages().capture_messages():
        rows = read_transects(section, species)
        options = [section.shallow, section.max_distance_m, section.floor_per_m2]
        return {
            int(year): compute_checksum([year, options, sorted(transects.to_numpy(float).round(7).tolist())])
            for year, transects in rows.groupby("year")[["longitude", "latitude", "area_m2", "count"]]
        }
    return {}


def _describe_parameters(
    scenario: schema.Scenario, species: Species, names: Iterable[str], settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Return each parameter's value in use, by key: the scenario's, or else that in `settings`."""
    explicit = {
        name: value
        for name, (_, value) in (get_species_parameters(scenario) | get_explicit_parameters(scenario)).items()
    }
    if surveys := scenario.initial.surveys:
        first_year = surveys.first_year or scenario.time.start
        by_year = _digest_survey_years(surveys, species)
        years = range(first_year, (surveys.last_year or first_year) + 1)
        explicit["initial_urchins_per_m2"] = [by_year[year] for year in years if year in by_year]
    return {get_parameter_key(name): explicit.get(name, settings.get(name)) for name in names}


def _describe_map(scenario: schema.Scenario) -> dict[str, Any]:
    habitat = scenario.habitat
    return {"habitat.reef": habitat.reef, "habitat.boundary": habitat.boundary, "areas": scenario.areas}


def _compute_checksums(values: Mapping[str, Any]) -> dict[str, int]:
    return {key: compute_checksum(value) for key, value in values.items()}


def digest_lobster_inputs(scenario: schema.Scenario, rules: Rules, last_year: int) -> InputDigest:
    """Digest the inputs of `kelpcast assess` up to `last_year`, except its observations."""
    section, species = scenario.assessment, scenario.species.build_species()
    defaults = {
        name: parameter.default_range if parameter.default_range[0] < parameter.default_range[1] else parameter.estimate
        for name, parameter in scenario.parameter_definitions.items()
    }
    has_sizes_by_sex = all(sex and sex.min_size_mm for sex in (section.male, section.female))
    names = [name for name in _LOBSTER_PARAMETERS if not (name == "min_size_mm" and has_sizes_by_sex)]
    values = _describe_parameters(scenario, species, names, defaults)
    growth = scenario.species.lobster.growth
    growth_table = growth if growth and growth.file else getattr(scenario.parameters, "lobster_growth", None)
    values["species.lobster"] = [_describe_animal(species.lobster), growth_table]
    values["lobsters.starting_sizes"] = scenario.lobsters.starting_sizes
    values["area names"] = sorted(rules.area_names)
    if scenario.habitat:
        values |= _describe_map(scenario)
    values |= {f"assessment.{name}": getattr(section, name) for name in _ASSESSMENT_SETTINGS}
    return InputDigest(
        _compute_checksums(values) | _digest_rules(scenario, rules, _LOBSTER_RULES, last_year),
        {rule_types.Tac.section: _digest_catches(scenario, rules, last_year)},
    )


def list_unset_priors(scenario: schema.Scenario) -> list[str]:
    """Return the keys of the assessment's priors that a scenario need not keep, and does not."""
    default = schema.Assessment.model_validate({})
    return [
        f"assessment.{name}"
        for name in _ASSESSMENT_SETTINGS
        if getattr(scenario.assessment, name) == getattr(default, name)
    ]


def describe_past_future(
    scenario: schema.Scenario, model: SpatialModel, entry: schema.Future, last_year: int
) -> list[Any]:
    """Describe the parts of a future that take effect by `last_year`. Empty if it begins later."""
    last_spawning, parts = last_year - model.species.urchin.years_to_recruit, list[Any]()
    if (end := entry.culling_ends) and end < last_year:
        culls = iterate_rule_entries(scenario, rule_types.Culling)
        if any(get_first_year(cull) <= end < (cull.last_year or last_year) for _, cull in culls):
            parts.append(["culling_ends", end])
    if entry.mainland_rises_until:
        baseline = np.broadcast_to(scenario.larvae.mainland_rises_until or last_spawning, 2)
        if any(min(year, last_spawning) != min(entry.mainland_rises_until, last_spawning) for year in baseline):
            parts.append(["mainland_rises_until", entry.mainland_rises_until])
    if entry.mainland_surge and entry.mainland_surge_from and entry.mainland_surge_from < last_spawning:
        parts.append(["mainland_surge", entry.mainland_surge, entry.mainland_surge_from])
    return parts


def describe_selected_future(scenario: schema.Scenario, model: SpatialModel, last_year: int) -> list[Any]:
    """Describe the parts of `scenario.future` that take effect by `last_year`."""
    selected_entries = (entry for _, entry in iterate_entries(scenario, "futures") if entry.name == scenario.future)
    return [part for entry in selected_entries for part in describe_past_future(scenario, model, entry, last_year)]


def _digest_observations(scenario: schema.Scenario, species: Species, last_year: int) -> dict[str, int]:
    """Checksum each fitted observation up to `last_year`, with its likelihood weight."""
    section, checksums = scenario.calibration, {}
    likelihood_weights = scenario.hypotheses[0].trust if scenario.hypothesis and scenario.hypotheses[0] else {}
    last_year = min(last_year, section.until or last_year)
    for name in "totals", "barrens", "experiments":
        for key, entry in iterate_entries(section, name, "calibration."):
            weight = likelihood_weights.get(f"{entry.name}, {entry.year}", likelihood_weights.get(entry.name or "", 1))
            if (entry.year or 0) <= last_year and entry.fitted and weight:
                values = _omit_keys(entry, {"name", *(_TABLE_FORMAT_KEYS if is_table(entry) else ())})
                checksums[f"figures: {key}"] = compute_checksum([values, weight])
    surveys = [("calibration.surveys", section.surveys), *iterate_entries(section, "more_surveys", "calibration.")]
    for key, entry in ((key, entry) for key, entry in surveys if entry):
        source = f"{entry.counts} {getattr(entry, 'programme', None) or key.partition('[')[0]}".replace(":", "")
        for year, checksum in _digest_survey_years(entry, species).items():
            if scenario.time.start <= year <= last_year:
                checksums[f"{source}: {key} in {year}"] = compute_checksum(
                    [checksum, likelihood_weights.get("surveys", 1)]
                )
    return checksums


def digest_urchin_inputs(scenario: schema.Scenario, model: SpatialModel, last_year: int) -> InputDigest:
    """Digest the inputs of `kelpcast calibrate` up to `last_year`, under one hypothesis."""
    habitat, larvae, lobsters, rules = scenario.habitat, scenario.larvae, scenario.lobsters, model.rules
    initial_names = (f"initial_{name}" for name in schema.INITIAL_LIMITS)
    names = [name for name in (*scenario.parameter_definitions, *initial_names) if name not in model.fitted_draws]
    values = _describe_parameters(scenario, model.species, names, model.settings) | _describe_map(scenario)
    values |= {f"habitat.{name}": getattr(habitat, name) for name in ("land", "depth", "exposure", "covariate")}
    values |= {f"species.{role}": _describe_animal(getattr(model.species, role)) for role in ("urchin", "lobster")}
    values |= {f"larvae.{name}": value for name, value in larvae}
    last_spawning = last_year - model.species.urchin.years_to_recruit
    rises_until = np.broadcast_to(larvae.mainland_rises_until or last_spawning, 2)
    values |= {
        "time.start": scenario.time.start,
        "initial.barrens": scenario.initial.barrens,
        "parameters.holling": model.holling,
        "parameters.crowding_counts": model.crowds_on_emergent,
        "larvae.mainland_year": larvae.mainland_year or scenario.time.start,
        "larvae.mainland_rises_until": np.minimum(rises_until, last_spawning),
        "temperature": _omit_keys(scenario.temperature, _TABLE_FORMAT_KEYS),
        "lobsters.fitted": lobsters.fitted,
        "lobsters.starting_sizes": lobsters.starting_sizes,
        "lobsters.recruitment_until": min(lobsters.recruitment_until or last_year, last_year),
        "future": describe_selected_future(scenario, model, last_year),
    }
    values |= {f"calibration.fit.{name}": prior_range for name, prior_range in scenario.calibration.priors.items()}
    rule_kinds = [kind for kind in rule_types.RULE_TYPES if kind is not rule_types.Tac]
    yearly_digests = {
        rule_types.Tac.section: _digest_catches(scenario, rules, last_year),
        rule_types.Culling.section: _digest_harvests(scenario, rules, last_year),
        rule_types.Predators.section: _digest_predators(scenario, rules, last_year),
        "temperature.file": _digest_winter_temperatures(scenario, model, last_year),
    }
    if not lobsters.fitted:
        yearly_digests["lobsters.recruitment"] = digest_recruits(model.lobsters, last_year)
    return InputDigest(
        _compute_checksums(values) | _digest_rules(scenario, rules, rule_kinds, last_year),
        yearly_digests,
        _digest_observations(scenario, model.species, last_year),
    )


def digest_recruits(history: LobsterHistory | None, last_year: int) -> YearlyDigest:
    """Checksum the lobster recruitment of each recorded year up to `last_year`."""
    if history is None or history.recruits_t is None:
        return YearlyDigest()
    years = history.estimated_years.tolist()
    values = {
        year: compute_checksum(history.recruits_t[0, year - history.first_year]) for year in years if year <= last_year
    }
    return YearlyDigest(values, max(years, default=0))
