"""Preparation of the stock to be assessed, with or without a reef map."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from habitats.errors import InputError, ValidationMessages
from kelpcast.assessment.observations import read_area_labels
from kelpcast.assessment.pooled_model import PooledFishery, Sex
from kelpcast.forecast.workflow import build_manifest, collect_run_inputs
from kelpcast.scenario import loader, schema
from kelpcast.scenario.geography import NonSpatialGeography
from kelpcast.scenario.lobsters import read_lobsters
from kelpcast.scenario.parameters import read_settings
from kelpcast.scenario.preparation import PreparedScenario, prepare_scenario
from kelpcast.scenario.rules import read_rules
from kelpcast.scenario.species import check_sizes_within_classes, list_weight_errors, read_species
from local_dynamics.species import Lobster
from management_areas.areas import WHOLE_MAP, sort_naturally
from management_areas.rule_types import Conditioning
from spatial.lobster_history import LobsterHistory
from spatial.model import SpatialModel

_NOMINAL_PLOT_COUNT = 1e5  # per area when there is no reef map; only densities depend on it


@dataclass(frozen=True, eq=False)
class AssessedStock:
    """A scenario's stock. `fixed_history` holds any imported lobster inputs, and `study` is None without a reef map."""

    scenario: schema.Scenario
    messages: ValidationMessages
    fishery: PooledFishery
    fixed_history: LobsterHistory | None
    study: PreparedScenario | None = None

    @classmethod
    def from_study(cls, study: PreparedScenario) -> AssessedStock:
        """Build the stock of a prepared scenario that has a reef map."""
        messages = study.messages
        model = replace(study.model, rules=study.model.rules.replace_type(Conditioning))
        model = model.unpair_lobster_draws()  # detach from the lobster draws that this fit will replace
        if study.scenario.assessment.areas:
            raise InputError("assessment.areas is for a fit with no map. Remove it.")
        fishery = PooledFishery.from_spatial_model(model, list_sexes(study.scenario.assessment, model.species.lobster))
        return cls(study.scenario, messages, fishery, model.lobsters, replace(study, model=model))

    @property
    def section(self) -> schema.Assessment:
        return self.scenario.assessment

    @property
    def area_names(self) -> tuple[str, ...]:
        return self.fishery.rules.area_names

    @property
    def model(self) -> SpatialModel | None:
        return self.study.model if self.study else None

    @property
    def manifest(self) -> dict[str, Any]:
        if self.study:
            return build_manifest(self.study, collect_run_inputs(self.study))
        messages = {"warnings": self.messages.warnings, "notes": self.messages.notes, "reading": self.messages.read_log}
        inputs = {
            "scenario": loader.dump_resolved_scenario(self.scenario),
            "sha256": loader.compute_input_checksums(self.scenario),
        }
        return {"name": self.scenario.name, "seed": self.scenario.ensemble.seed} | messages | inputs


def list_sexes(section: schema.Assessment, lobster: Lobster) -> tuple[Sex, ...]:
    """Return the male and female settings, or one combined sex unless `section` configures both."""
    sexes = []
    for name, sex_section in ("male", section.male), ("female", section.female):
        if sex_section is None:
            return (Sex(lobster.weight_g),)
        weight_parameters = sex_section.model_dump(include={"weight_a", "weight_b"}, exclude_none=True)
        sex_lobster, size_mm = replace(lobster, **weight_parameters), sex_section.min_size_mm
        errors = list_weight_errors(sex_lobster)
        if size_mm and not lobster.smallest_mm <= size_mm < lobster.largest_mm:
            errors.append(f"min_size_mm = {size_mm:g} is outside the classes of {lobster.measure}.")
        if errors:
            raise InputError(*(f"assessment.{name}: {error}" for error in errors))
        sexes.append(Sex(sex_lobster.weight_g, size_mm))
    return tuple(sexes)


def prepare_stock(raw_scenario: loader.RawScenario) -> AssessedStock:
    """Prepare the stock of `raw_scenario`, ignoring any earlier lobster fit and any futures."""
    raw_scenario = raw_scenario.remove_keys("lobsters.fitted", "futures", "future")
    if "fitted" not in raw_scenario.config:  # the urchins are fitted after the lobsters
        raw_scenario = raw_scenario.remove_keys("hypotheses", "hypothesis")
    if "habitat" in raw_scenario.config:
        # The stock is about to be fitted, so a TAC needs no conditioning, and no earlier fit need be current.
        return AssessedStock.from_study(
            prepare_scenario(raw_scenario, {"fishery.productivity": "triton"}, verify_fits=False)
        )
    messages = ValidationMessages()
    with messages.capture_messages():
        stock = _build_nonspatial_stock(raw_scenario, messages)
    if messages.errors or stock is None:
        raise InputError(*map(raw_scenario.prefix_error_source, dict.fromkeys(messages.errors)))
    return stock


def _build_nonspatial_stock(raw_scenario: loader.RawScenario, messages: ValidationMessages) -> AssessedStock | None:
    scenario = loader.validate_config(
        raw_scenario.config, raw_scenario.base_directory, messages, schema.ScenarioWithoutMap
    )
    if scenario is None:
        return None
    section = scenario.assessment
    tables = [table.source for table in (section.observations, *section.more_observations) if table]
    area_names = section.areas or sort_naturally({label for table in tables for label in read_area_labels(table)})
    geography = NonSpatialGeography(tuple(area_names or [WHOLE_MAP]))
    species, rules = read_species(scenario, messages), read_rules(scenario, geography, messages)
    settings = read_settings(scenario, geography, messages)
    if section.male and section.male.min_size_mm and scenario.fishery.min_size_mm is None:
        settings["min_size_mm"] = section.male.min_size_mm
    check_sizes_within_classes(species, rules, scenario.fittable_limits, settings, messages)
    fixed_history = read_lobsters(scenario, species.lobster, geography.names, None, messages)
    if scenario.fishery.break_even:
        messages.errors.append("fishery.break_even is a density, so it needs a reef map.")
    values = {name: np.asarray(np.mean(setting), float) for name, setting in settings.items()}
    values["effort_lean"] = np.array(0.0)  # without densities, effort is uniform across areas
    area_count, sexes = len(geography.names), list_sexes(section, species.lobster)
    plots, recruit_fraction, movement = (
        np.full(area_count, _NOMINAL_PLOT_COUNT),
        np.ones(area_count),
        np.eye(area_count),
    )
    fishery = PooledFishery(
        rules.replace_type(Conditioning), plots, recruit_fraction, movement, values, species.lobster, sexes
    )
    return AssessedStock(scenario, messages, fishery, fixed_history)
