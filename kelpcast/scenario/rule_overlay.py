"""Addition of rules to a model that is already built. New zones subdivide its parcels, and preserve its history."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from habitats.errors import InputError, ValidationMessages
from kelpcast.scenario import schema
from kelpcast.scenario.geography import (
    Geography,
    divide_by_new_zones,
    get_first_year,
    get_last_initial_year,
    has_zone_geometry,
)
from kelpcast.scenario.hypotheses import apply_hypothesis, compute_setting_ranges
from kelpcast.scenario.migrations import FORMAT_1_FIT_UNTIL, migrate_draws
from kelpcast.scenario.posterior_file import read_draws
from kelpcast.scenario.rules import read_rules
from kelpcast.scenario.species import check_sizes_within_classes
from kelpcast.scenario.validation import check_conditioning, check_legal_sizes
from management_areas.rule_types import RULE_TYPES, Rule
from spatial.model import SpatialModel
from spatial.subdivision import subdivide_model

ADDABLE_RULE_KINDS = [kind for kind in RULE_TYPES if kind.is_planning_option]


def get_rule_entry_list(scenario: schema.Scenario, kind: type[Rule]) -> Any:
    """Return the scenario's list of entries for rules of `kind`."""
    section = scenario if kind.section == kind.get_list_name() else scenario.fishery
    return getattr(section, kind.get_list_name())


def replace_rule_entries(scenario: schema.Scenario, get_entries: Callable[[type[Rule]], Any]) -> schema.Scenario:
    """Return a copy of `scenario` with `get_entries(kind)` as its entries, for each kind in ADDABLE_RULE_KINDS."""
    top_level, fishery = dict[str, Any](), dict[str, Any]()
    for kind in ADDABLE_RULE_KINDS:
        section = top_level if kind.section == kind.get_list_name() else fishery
        section[kind.get_list_name()] = get_entries(kind)
    return scenario.model_copy(update=top_level | {"fishery": scenario.fishery.model_copy(update=fishery)})


def is_late_zone(entry: Any, scenario: schema.Scenario, format_1_fit_until: int = 0) -> bool:
    """Return whether the entry's zone begins after the initial layout, so that its parcels inherit their history."""
    return has_zone_geometry(entry) and get_first_year(entry) > get_last_initial_year(scenario, format_1_fit_until)


def read_format_1_fit_until(scenario: schema.Scenario) -> int:
    """Return the last year of the scenario's format 1 fit, under any hypothesis; or 0 if it has none."""
    if scenario.fitted is None:
        return 0
    years = [0]
    for alternative in [apply_hypothesis(scenario, entry) for entry in scenario.hypotheses if entry] or [scenario]:
        with suppress(InputError):  # reported when the model is built
            draws = migrate_draws(read_draws(scenario.fitted.draws.source, alternative).draws)
            years.append(int(np.max(draws.get(FORMAT_1_FIT_UNTIL, 0))))
    return max(years)


class RuleOverlay(NamedTuple):
    """A geography and a model with new rules.

    Attributes:
        parent: Each parcel's index in the original model, with shape (parcel_count,), or None if none was divided.
    """

    geography: Geography
    model: SpatialModel
    parent: np.ndarray | None


def overlay_rules(
    scenario: schema.Scenario, geography: Geography, model: SpatialModel, messages: ValidationMessages
) -> RuleOverlay:
    """Apply the rules of `scenario` to `model`, subdividing parcels for any new zones.

    `scenario` must have every zone of `geography`, under the same key.
    """
    geography, parent_indices = divide_by_new_zones(geography, scenario, messages)
    if is_divided := len(parent_indices) > len(model.reef_m2):
        shapes = [geography.get_named_zones()[name] for name in (model.zones.names if model.zones else ())]
        model = subdivide_model(model, geography.parcels, parent_indices, np.array(shapes, object))
    if not messages.errors:
        model = replace(model, rules=read_rules(scenario, geography, messages))
        settings = compute_setting_ranges(list(model.hypotheses)) or model.settings
        check_legal_sizes(model.rules, settings, model.years, messages)
        check_sizes_within_classes(model.species, model.rules, scenario.fittable_limits, settings, messages)
    if not messages.errors:
        with messages.collect_errors():
            check_conditioning(model, messages)
    messages.warnings[:] = dict.fromkeys(messages.warnings)
    return RuleOverlay(geography, model, parent_indices if is_divided else None)
