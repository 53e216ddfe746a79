"""Preparation of a scenario: every input is read and validated before any simulation starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

from habitats import crs
from habitats.errors import InputError, ValidationMessages, format_option, suggest_choice
from habitats.io.file_access import enable_read_cache
from kelpcast.io import cache
from kelpcast.scenario import loader, schema
from kelpcast.scenario.cache_key import compute_scenario_cache_key
from kelpcast.scenario.digest import ChangedInput
from kelpcast.scenario.fit_changes import (
    FitRecord,
    find_lobster_changes,
    find_urchin_changes,
    get_fit_records,
    get_fitted_lobsters,
)
from kelpcast.scenario.fit_inputs import describe_past_future, get_last_record, get_table_rules
from kelpcast.scenario.futures import AlternativeFuture, build_future
from kelpcast.scenario.geography import (
    Geography,
    build_geography,
    get_area_indices,
    is_table,
    iterate_entries,
    iterate_rule_entries,
)
from kelpcast.scenario.hypotheses import apply_hypothesis
from kelpcast.scenario.loader import ScenarioSource
from kelpcast.scenario.lobsters import describe_future_recruitment
from kelpcast.scenario.model_builder import build_spatial_model
from kelpcast.scenario.parameters import build_parameter_table
from kelpcast.scenario.readers import tables
from kelpcast.scenario.rule_overlay import read_format_1_fit_until
from kelpcast.scenario.rules import Option, read_options, read_rules
from kelpcast.scenario.species import check_sizes_within_classes, describe_species_assumptions
from management_areas import areas as area_maps
from management_areas.rule_types import RULE_TYPES, BreakEven, Conditioning, Culling, Predators, Rule, Tac
from management_areas.schedule import Rules
from maps.basemap import REPORTED_ZONES_KEY, Basemap, ZoneLayer
from spatial.ensemble_design import select_moment_matched_subsample
from spatial.model import SpatialModel
from spatial.random_streams import HISTORY_UNTIL_KEY, LAST_SURVEY_YEAR_KEY, RandomStreams

_COUNTERFACTUAL_SUFFIX = " (counterfactual)"
RECREATIONAL_SPLIT_ASSUMPTION = (
    "The recreational catch is known only for the areas together, so it is assumed to be split as the whole catch is. "
    "Give each area's TAC its own recreational_tonnes to set it."
)
_MIN_CACHED_DURATION_S = 0.5  # a faster preparation is not cached
_MAX_ZONE_OUTLINES = 200  # more would hide the map
MAX_CACHED_PARCELS = 30_000  # a larger model would fill the cache, and raise peak memory


class DraftCandidates(NamedTuple):
    """The full run's replicates, from which a draft selects a moment-matched subsample.

    Attributes:
        model: The model whose parameter draws are matched.
        main_indices: The candidate replicate indices for the main ensemble.
        validation_indices: The candidate replicate indices for the independent validation ensemble.
    """

    model: SpatialModel
    main_indices: range
    validation_indices: range


@dataclass(frozen=True, eq=False)
class PreparedScenario:
    """A validated scenario with all its inputs read, ready to simulate.

    Attributes:
        model: The spatial model, under the scenario's selected future if it has one.
        messages: The warnings and notes from preparation.
        options: The planning options, each with only the rules that it adds.
        futures: The alternative futures, by name.
        draft: The candidate replicates, if this is a low-fidelity run.
        cache_key: The key of the scenario as it was read, or None if it cannot be cached.
        base_model: The spatial model without the selected future.
        changed_inputs: The inputs that have changed since a fit was made, if this is a counterfactual.
    """

    scenario: schema.Scenario
    geography: Geography
    model: SpatialModel
    basemap: Basemap
    messages: ValidationMessages
    options: list[Option]
    futures: dict[str, AlternativeFuture]
    draft: DraftCandidates | None = None
    cache_key: str | None = None
    base_model: SpatialModel | None = None
    changed_inputs: tuple[ChangedInput, ...] = ()

    def build_random_streams(self, for_validation: bool = False) -> list[RandomStreams]:
        """Return the random streams of each replicate.

        Validation replicates take the indices after the main ensemble's, so their future innovations are independent.
        """
        count, seed = self.scenario.ensemble.replicates, self.scenario.ensemble.seed
        indices: Sequence[int] = range(count, 2 * count) if for_validation else range(count)
        if draft := self.draft:
            indices = select_moment_matched_subsample(
                draft.model, seed, draft.validation_indices if for_validation else draft.main_indices, count
            )
        return [RandomStreams(seed, index) for index in indices]

    @property
    def hypothesis_studies(self) -> list[PreparedScenario]:
        """One prepared scenario for each hypothesis, or only this one if it has no hypotheses."""
        entries_by_name = {entry.name: entry for _, entry in iterate_entries(self.scenario, "hypotheses")}
        return [
            replace(
                self,
                scenario=apply_hypothesis(self.scenario, entries_by_name[hypothesis.name]),
                model=self.model.apply_hypothesis(hypothesis),
            )
            for hypothesis in self.model.hypotheses
        ] or [self]

    @property
    def summary_line(self) -> str:
        """A one-line summary of the reef area, grid, years and replicate count."""
        model, grid = self.model, self.geography.parcels.grid
        return (
            f"{self.scenario.name}: {model.reef_m2.sum() / 1e4:,.1f} ha of reef in "
            f"{model.cell_count:,} cells of {grid.cell_size_m:g} m, "
            f"{model.years[0]} to {model.years[-1]}, {self.scenario.ensemble.replicates} replicates"
        )

    @property
    def fit_records(self) -> list[FitRecord]:
        return get_fit_records(self.model)

    @property
    def last_fitted_year(self) -> int:
        """The last year that either fit or an update has assimilated, or 0."""
        lobsters = get_fitted_lobsters(self.model)
        return max(self.hindcast_until or 0, lobsters.last_year if lobsters else 0)

    @property
    def last_recorded_year(self) -> int:
        """The last year that is fitted, or whose catch or harvest is recorded, or 0.

        A table that reaches the end of the run is a schedule, and not a record.
        """
        rules, end = self.model.rules, self.model.years[-1]
        records = (get_last_record(get_table_rules(self.scenario, rules, kind)) for kind in (Tac, Culling))
        last_year = max([self.last_fitted_year, *(year for year in records if year < end)])
        seasons = {
            tac.first_year
            for tac in rules.select_by_type(Tac)
            if tac.first_year == tac.last_year < end and not tac.is_projected
        }
        while last_year + 1 in seasons:
            last_year += 1
        return last_year

    @property
    def first_planned_year(self) -> int:
        """`planning.from`, or else the year in which the last TAC begins, but after `last_recorded_year`.

        Only a counterfactual plans earlier. A TAC for one year alone records a season that is already fished.
        """
        years, requested_year = self.model.years, self.scenario.planning.first_year
        if requested_year and (self.scenario.counterfactual or requested_year not in years):
            return requested_year
        tacs = self.model.rules.select_by_type(Tac)
        start_years = [tac.first_year + (tac.first_year == tac.last_year) for tac in tacs if tac.first_year in years]
        return min(max(requested_year or max(start_years, default=years[0]), self.last_recorded_year + 1), years[-1])

    def require_plannable(self, year: int) -> None:
        """Raise an InputError if new rules from `year` would rewrite fitted or recorded seasons."""
        start, last_year = self.model.years[0], self.last_recorded_year
        if start <= year <= last_year and not self.scenario.counterfactual:
            hint = "Begin in" if last_year < self.model.years[-1] else "Raise time.end and begin in"
            raise InputError(
                f"planning.from ({format_option('from_')}) = {year} is inside the fitted or recorded years, {start} to "
                f"{last_year}. {hint} {last_year + 1} or later, or give {format_option('counterfactual', True)}."
            )

    @property
    def counterfactual_label(self) -> str:
        """The label that every output of a counterfactual carries. Empty if no input has changed."""
        names = dict.fromkeys(change.name for change in self.changed_inputs)
        return f"counterfactual: changed {', '.join(names)}" if names else ""

    @property
    def hindcast_until(self) -> int | None:
        """The last year of the observations that the urchin model was fitted to, or None without a fit."""
        draw = self.model.get_draw(0)
        return int(max(draw.get(HISTORY_UNTIL_KEY, 0), draw.get(LAST_SURVEY_YEAR_KEY, 0))) or None

    @property
    def assumptions(self) -> list[str]:
        """Sentences that state the unmeasured assumptions behind the results."""
        lines = list(self.scenario.assumptions)
        if name := self.scenario.future:
            lines.insert(0, f"This is the future {name!r}, in which {self.futures[name].description}.")
        if self.scenario.hypothesis and self.model.hypotheses:
            hypothesis = self.model.hypotheses[0]
            lines.insert(0, f"This is the hypothesis {hypothesis.name!r} alone. {hypothesis.description}")
        if self.geography.proxy_description:
            lines.insert(0, f"The reef map is a stand-in: {self.geography.proxy_description}.")
        if self.counterfactual_label:
            lines.insert(0, _describe_counterfactual(self))
        if recruitment_description := self.model.lobsters and describe_future_recruitment(self.model.lobsters):
            lines.append(recruitment_description)
        elif not self.model.rules.select_by_type(Conditioning) and "lobster_recruitment" not in self.model.draws:
            lines.append(
                "Lobsters are not conditioned on a known catch, so tonnes are those of TRITON's productive reserve."
            )
        for rule in self.model.rules.select_by_type(BreakEven):
            start_suffix = f" from {rule.first_year}" if rule.first_year > self.model.years[0] else ""
            lines.append(
                f"Under a TAC, commercial boats stop{start_suffix} whenever legal lobsters thin to "
                f"{rule.kg_per_ha:g} kg per ha, so the catch can fall short of it."
            )
        if any(map(self.model.rules.find_divided_quotas, self.model.years)):
            lines.append(RECREATIONAL_SPLIT_ASSUMPTION)
        lines += describe_species_assumptions(self.model)
        if names := dict.fromkeys(rule.name for rule in self.model.rules.select_by_type(Predators)):
            lines.append(f"Other predators ({', '.join(names)}) are at given densities, and are not simulated.")
        if (barrens_map := self.scenario.initial.barrens) and not barrens_map.urchins_per_m2:
            lines.append("Mapped barrens start with at least the urchins of TRITON's barrens.")
        if (crowding := self.model.draws.get("crowding_per_m2")) is not None and crowding.min() == crowding.max():
            lines.append(f"Urchin recruitment stops at an assumed density of {crowding[0]:g} per m².")
        if not self.model.draws:
            lines.append("Urchin supply is not fitted to surveys, so the maps are an illustration.")
        return lines

    @property
    def parameter_rows(self) -> list[dict[str, str]]:
        """The rows of the parameter table. A value that differs among hypotheses has a row for each."""
        rows_by_hypothesis = {
            study.scenario.hypothesis: build_parameter_table(study.scenario, study.model)
            for study in self.hypothesis_studies
        }
        if None in rows_by_hypothesis:
            return rows_by_hypothesis[None]
        rows = [
            row | {"hypothesis": "all" if all(row in table for table in rows_by_hypothesis.values()) else str(name)}
            for name, table in rows_by_hypothesis.items()
            for row in table
        ]
        order = list(dict.fromkeys(row["name"] for row in rows))
        unique_rows = {tuple(row.values()): row for row in rows}.values()
        return sorted(unique_rows, key=lambda row: order.index(row["name"]))


@dataclass
class Inspection:
    """The parts of a scenario that could be prepared. `study` is set only if there are no errors."""

    messages: ValidationMessages
    geography: Geography | None = None
    basemap: Basemap | None = None
    study: PreparedScenario | None = None
    rules: Rules | None = None
    scenario: schema.Scenario | None = None


def prepare_scenario(
    source: ScenarioSource,
    changes: Mapping[str, Any] | None = None,
    calibrating: bool = False,
    verify_fits: bool = True,
) -> PreparedScenario:
    """Read and validate a scenario, and build its model. Raise an InputError that lists every error.

    The arguments are those of `inspect_scenario`.
    """
    inspection = inspect_scenario(source, changes, calibrating, verify_fits)
    if inspection.study is None:
        raise InputError(*inspection.messages.errors)
    return inspection.study


def inspect_scenario(
    source: ScenarioSource,
    changes: Mapping[str, Any] | None = None,
    calibrating: bool = False,
    verify_fits: bool = True,
) -> Inspection:
    """Prepare as much of a scenario as possible, and collect its errors instead of raising them.

    Args:
        source: Any source that `read_raw_scenario` accepts.
        changes: Values that override the scenario's, by dotted key. None leaves a key unchanged.
        calibrating: Whether to ignore [fitted], and give each parameter with a prior the prior's range.
        verify_fits: Whether an input that has changed since a fit is an error, unless in a counterfactual.
    """
    try:
        raw_scenario = loader.read_raw_scenario(source).override_keys(changes or {})
    except InputError as error:
        return Inspection(ValidationMessages(error.problems))
    # While calibrating, [fitted] may name the files that are about to be made.
    raw = (raw_scenario.remove_keys("fitted") if calibrating else raw_scenario).config
    messages = ValidationMessages()
    with messages.capture_messages():
        result = _inspect_config(raw_scenario, raw, calibrating, messages)
    if result.study and verify_fits:
        try:
            result.study = verify_inputs(result.study)
        except InputError as error:
            result.study, result.messages.errors = None, [*map(raw_scenario.prefix_error_source, error.problems)]
    return result


def find_changed_inputs(study: PreparedScenario) -> list[ChangedInput]:
    """Compare the scenario with the digest of each fit. `kelpcast.fit_checks` adds the observations."""
    changes = find_lobster_changes(study.scenario, study.model)
    for alternative in study.hypothesis_studies:
        changes += find_urchin_changes(alternative.scenario, alternative.model)
    return list(dict.fromkeys(changes))


def verify_inputs(study: PreparedScenario) -> PreparedScenario:
    """Raise an InputError if a fit is stale, or return the study with any counterfactual labelled."""
    changes, requested_year = find_changed_inputs(study), study.scenario.planning.first_year
    if requested_year and requested_year in study.model.years and requested_year <= study.last_recorded_year:
        if study.scenario.counterfactual:
            changes.append(ChangedInput(f"planning.from = {requested_year}", "calibrate"))
        else:
            study.messages.notes.append(
                f"planning.from = {requested_year} is inside the fitted or recorded years, so new rules begin in "
                f"{study.first_planned_year}."
            )
    futures = dict(study.futures)
    for _, entry in iterate_entries(study.scenario, "futures"):
        if describe_past_future(study.scenario, study.model, entry, study.hindcast_until or 0):
            description = f"{futures[entry.name].description} (a counterfactual: it begins in the fitted years)"
            futures[entry.name] = replace(futures[entry.name], description=description)
    if study.scenario.counterfactual:  # a stored result's name has the suffix, which a refit makes untrue
        name = study.scenario.name.replace(_COUNTERFACTUAL_SUFFIX, "")
        study = replace(study, scenario=study.scenario.model_copy(update={"name": name}))
    return apply_changed_inputs(replace(study, futures=futures), changes)


def apply_changed_inputs(study: PreparedScenario, changes: Sequence[ChangedInput]) -> PreparedScenario:
    """Raise an InputError that names `changes`, or label the study with them if it is a counterfactual."""
    if not changes:
        return study
    if not study.scenario.counterfactual:
        raise InputError(*_describe_stale_fits(study, changes))
    name = study.scenario.name
    if _COUNTERFACTUAL_SUFFIX not in name:
        name += _COUNTERFACTUAL_SUFFIX
    labelled = replace(
        study,
        scenario=study.scenario.model_copy(update={"name": name}),
        changed_inputs=tuple(dict.fromkeys([*study.changed_inputs, *changes])),
    )
    other_warnings = (line for line in study.messages.warnings if line != _describe_counterfactual(study))
    study.messages.warnings[:] = [_describe_counterfactual(labelled), *other_warnings]
    return labelled


def _describe_counterfactual(study: PreparedScenario) -> str:
    return f"This is a {study.counterfactual_label}. It alters the fitted or recorded past, so it is not a forecast."


def _describe_stale_fits(study: PreparedScenario, changes: Sequence[ChangedInput]) -> list[str]:
    messages = []
    for record in study.fit_records:
        if names := dict.fromkeys(change.name for change in changes if change.command == record.command):
            fit_name, hint = "the urchin fit (fitted.draws)", "`kelpcast calibrate`"
            if record.command == "assess":
                fit_name = "the lobster fit (lobsters.fitted)"
                hint = "`kelpcast assess`" + (", then `kelpcast calibrate`" if study.model.draws else "")
            coverage_text = f", which covers {study.model.years[0]} to {record.last_year}" if record.last_year else ""
            messages.append(
                f"{', '.join(names)} changed after {fit_name}{coverage_text}. Refit with {hint}, or undo the "
                "change. To run it as a labelled counterfactual, set counterfactual = true."
            )
    return messages


def _inspect_config(
    raw_scenario: loader.RawScenario, raw: dict[str, Any], calibrating: bool, messages: ValidationMessages
) -> Inspection:
    result = Inspection(messages)
    if scenario := loader.validate_config(raw, raw_scenario.base_directory, messages):
        cache_key = None if messages.errors else compute_scenario_cache_key(scenario, raw, calibrating)
        result, model = cache.read_entry(cache_key) or _build_and_cache_model(
            scenario, raw, calibrating, messages, cache_key
        )
        messages = result.messages
        if result.geography and result.rules and result.basemap:
            result.scenario = scenario
            with messages.capture_messages():
                can_read_options = result.rules.has_areas or "areas" not in raw
                options = read_options(scenario, result.geography, messages) if can_read_options else []
                futures = build_futures(scenario, model, messages) if model else {}
                if model:
                    option_rules = tuple(
                        rule for planning_option in options for rule in planning_option.rules.all_rules
                    )
                    planned_rules = replace(result.rules, all_rules=option_rules)
                    check_sizes_within_classes(
                        model.species, planned_rules, scenario.fittable_limits, model.settings, messages
                    )
            if model is not None and not messages.errors:
                selected_model = futures[scenario.future].model if scenario.future else model
                result.study = PreparedScenario(
                    scenario,
                    result.geography,
                    selected_model,
                    result.basemap,
                    messages,
                    options,
                    futures,
                    cache_key=cache_key,
                    base_model=model,
                )
    messages.errors = [raw_scenario.prefix_error_source(error) for error in dict.fromkeys(messages.errors)]
    return result


@enable_read_cache()
def _build_and_cache_model(
    scenario: schema.Scenario,
    raw: dict[str, Any],
    calibrating: bool,
    messages: ValidationMessages,
    cache_key: str | None,
) -> tuple[Inspection, SpatialModel | None]:
    """Build the geography, rules and model. This is the slow step, and does not depend on the options' settings."""
    start_time_s, result = perf_counter(), Inspection(messages)
    result.geography = geography = build_geography(scenario, messages, read_format_1_fit_until(scenario))
    if geography is None:
        return result, None
    rules = Rules(geography.areas.names, geography.areas.area)
    if rules.has_areas or "areas" not in raw:
        _check_areas_of_invalid_entries(raw, scenario, rules, messages)
        rules = read_rules(scenario, geography, messages)
    model = build_spatial_model(scenario, geography, rules, calibrating, messages)
    result.rules, result.basemap = rules, build_scenario_basemap(scenario, geography, messages)
    should_cache = perf_counter() - start_time_s > _MIN_CACHED_DURATION_S and len(rules.area) <= MAX_CACHED_PARCELS
    if model and not messages.errors and should_cache:
        cache.write_entry(cache_key, (result, model))
    return result, model


def build_futures(
    scenario: schema.Scenario, model: SpatialModel, messages: ValidationMessages
) -> dict[str, AlternativeFuture]:
    """Build each of the scenario's [[futures]], by name, and check that the selected one exists."""
    futures = {}
    for key, entry in iterate_entries(scenario, "futures"):
        with messages.collect_errors_for_key(key):
            if entry.name in futures:
                raise InputError(f"another is named {entry.name!r}. Rename one.")
            futures[entry.name] = build_future(entry, model)
    if scenario.future and scenario.future not in futures:
        hint = suggest_choice(scenario.future, futures) if futures else "The scenario has none."
        messages.errors.append(f"future = {scenario.future!r} is not among [[futures]]. {hint}")
    return futures


def _check_areas_of_invalid_entries(
    raw: dict[str, Any], scenario: schema.Scenario, rules: Rules, messages: ValidationMessages
) -> None:
    """Report unknown areas in entries that failed validation, which are otherwise never read as rules."""
    valid_keys = {key for kind in RULE_TYPES for key, _ in iterate_rule_entries(scenario, kind)}
    fishery = raw.get("fishery")
    for prefix, section in ("", raw), ("fishery.", fishery if isinstance(fishery, dict) else {}):
        for name, value in section.items():
            for position, entry in enumerate(value if isinstance(value, list) else [], 1):
                key = f"{prefix}{name}[{position}]"
                areas = entry.get("areas") if isinstance(entry, dict) else None
                if key not in valid_keys and isinstance(areas, list):
                    with messages.collect_errors_for_key(key):
                        get_area_indices(areas, rules.area_names)


def build_scenario_basemap(scenario: schema.Scenario, geography: Geography, messages: ValidationMessages) -> Basemap:
    """Build the basemap: land, area boundaries, zone outlines and place names."""
    grid, places = geography.parcels.grid, {}
    if scenario.habitat.places:
        with messages.collect_errors_for_key("habitat.places"):
            table = tables.read_places(scenario.habitat.places.source)
            x, y = crs.transform(table.longitude, table.latitude, crs.LON_LAT, grid.crs)
            places = dict(zip(table["name"], zip(x, y, strict=True), strict=True))

    zone_shapes = {key: shape for key, shape in geography.zone_shapes.items() if not shape.is_empty}

    def collect_outlines(kind: type[Rule]) -> dict[str, Any]:
        outlines: dict[str, Any] = {}
        for key, entry in iterate_rule_entries(scenario, kind):
            names = {key: entry.name or (entry.file.stem if entry.file else key)}
            if is_table(entry):
                names = {f"{key} {name}": name for name in geography.get_named_zones(key)}
            outlines |= {name: zone_shapes[shape_key] for shape_key, name in names.items() if shape_key in zone_shapes}
        return outlines

    areas = dict(zip(geography.areas.names, geography.areas.shapes, strict=True))
    areas.pop(area_maps.WHOLE_MAP, None)
    zones = {
        kind.get_list_name(): ZoneLayer(kind.map_label, collect_outlines(kind)) for kind in RULE_TYPES if kind.map_label
    }
    reporting_zones = {name: shape for name, shape in geography.get_named_zones().items() if not shape.is_empty}
    zones[REPORTED_ZONES_KEY] = ZoneLayer("Zone", reporting_zones if len(reporting_zones) <= _MAX_ZONE_OUTLINES else {})
    return Basemap(grid, geography.land_polygons, areas, zones, places)
