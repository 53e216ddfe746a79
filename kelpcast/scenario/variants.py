"""Variants of a prepared scenario: low-fidelity drafts, and other rules or futures.

A draft has larger cells, and a moment-matched subsample of the replicates. It builds its parcels again, because it
writes its own maps and must avoid the cost of the fine grid. Code that already has a fine model, and needs no parcel
shapes, uses `spatial.aggregation` instead.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from habitats.errors import InputError, ValidationMessages
from kelpcast.scenario import loader, schema
from kelpcast.scenario.geography import has_zone_geometry, is_table
from kelpcast.scenario.loader import RawScenario
from kelpcast.scenario.preparation import (
    DraftCandidates,
    PreparedScenario,
    build_futures,
    build_scenario_basemap,
    prepare_scenario,
)
from kelpcast.scenario.rule_overlay import (
    ADDABLE_RULE_KINDS,
    get_rule_entry_list,
    is_late_zone,
    overlay_rules,
    replace_rule_entries,
)
from kelpcast.scenario.schema import INITIAL_LIMITS, Ensemble, Habitat
from management_areas.rule_types import Tac
from management_areas.schedule import Rules
from spatial.checkpoint import Branch

DRAFT_REPLICATES = 12
_DRAFT_COARSENING_FACTOR = 8
_MAX_DRAFT_CELL_M = 2000.0
MAX_DRAFT_CANDIDATES = 400


def compute_draft_cell_m(cell_m: float) -> float:
    """Return the cell size of a draft, which is never smaller than the full run's `cell_m`."""
    return max(min(_DRAFT_COARSENING_FACTOR * cell_m, _MAX_DRAFT_CELL_M), cell_m)


def _has_starting_map(raw_scenario: RawScenario) -> bool:
    """Return whether the initial urchins or kelp are a map, whose barrens larger cells would average away."""
    initial = raw_scenario.config.get("initial")
    return isinstance(initial, dict) and any(
        isinstance(initial.get(name), str | Path | dict) for name in INITIAL_LIMITS
    )


def prepare_draft(
    raw_scenario: RawScenario, replicates: int = DRAFT_REPLICATES, coarser: bool = True
) -> PreparedScenario:
    """Prepare a draft with at most `replicates` replicates, on larger cells if `coarser`."""
    habitat = raw_scenario.config.get("habitat")
    default_cell_m = Habitat.model_fields["cell_size_m"].default
    cell_m = habitat.get("cell_size_m", default_cell_m) if isinstance(habitat, dict) else None
    # An invalid cell size is left for `prepare_scenario` to report.
    if coarser and not _has_starting_map(raw_scenario) and isinstance(cell_m, int | float) and cell_m > 0:
        raw_scenario = raw_scenario.override_keys({"habitat.cell_size_m": compute_draft_cell_m(cell_m)})
    study = prepare_scenario(raw_scenario)
    full_count, seed = study.scenario.ensemble.replicates, study.scenario.ensemble.seed
    draft_count, candidate_count = min(replicates, full_count), min(full_count, MAX_DRAFT_CANDIDATES)
    study.messages.warnings.insert(
        0,
        f"This is a draft, from {draft_count} of {full_count} replicates on cells of "
        f"{study.scenario.habitat.cell_size_m:g} m. Run it in full before acting on it.",
    )
    changes = {"name": f"{study.scenario.name} (draft)", "ensemble": Ensemble(replicates=draft_count, seed=seed)}
    return replace(
        study,
        scenario=study.scenario.model_copy(update=changes),
        draft=DraftCandidates(study.model, range(candidate_count), range(full_count, full_count + candidate_count)),
    )


def prepare_draft_from_study(study: PreparedScenario, replicates: int, coarser: bool = True) -> PreparedScenario:
    """Prepare a draft of an already prepared scenario."""
    raw_scenario = loader.read_raw_scenario(loader.dump_resolved_scenario(study.scenario))
    return prepare_draft(raw_scenario, replicates, coarser)


_DESCRIPTIVE_KEYS = "name", "caution", "assumptions"
_HISTORY_INDEPENDENT_KEYS = *_DESCRIPTIVE_KEYS, "future", "ensemble"


class Variant(NamedTuple):
    """A prepared scenario, and how it forks from the base scenario's history."""

    study: PreparedScenario
    branch: Branch


def _find_added_entries(base: schema.Scenario, other: schema.Scenario) -> list[Any] | None:
    """Return the rule entries that `other` appends to `base`, or None if they differ in any other way."""
    added_entries = []
    for kind in (kind for kind in ADDABLE_RULE_KINDS if kind is not Tac):
        base_entries, other_entries = get_rule_entry_list(base, kind), get_rule_entry_list(other, kind)
        if other_entries[: len(base_entries)] != base_entries:
            return None
        added_entries += other_entries[len(base_entries) :]
    remainder = replace_rule_entries(other, lambda kind: get_rule_entry_list(base, kind))
    remainder = remainder.model_copy(update={name: getattr(base, name) for name in _HISTORY_INDEPENDENT_KEYS})
    is_otherwise_equal = dict(remainder) == dict(base) and other.ensemble.seed == base.ensemble.seed
    return added_entries if is_otherwise_equal and not any(map(is_table, added_entries)) else None


def _describe_active_rules(rules: Rules, year: int) -> list[object]:
    tacs = [
        (
            tac.areas,
            tac.total_t,
            tac.recreational_t,
            tac.sectors,
            tac.nested,
            tac.harvest_rule and (tac.key, tac.harvest_rule),
        )
        for tac in rules.get_tacs(year)
    ]
    return [tacs, [rule.key for rule in rules.get_zoned_rules(year)], rules.get_break_even_kg_per_ha(year)]


def _find_fork_year(base: PreparedScenario, other: PreparedScenario) -> int:
    """Return the first year in which the simulations of `base` and `other` can differ."""
    years, base_rules, other_rules = base.model.years, base.model.rules, other.model.rules
    candidate_years = [
        year for year in years if _describe_active_rules(base_rules, year) != _describe_active_rules(other_rules, year)
    ][:1]
    if base.scenario.future != other.scenario.future:
        candidate_years += [
            study.futures[name].first_year for study in (base, other) if (name := study.scenario.future)
        ]
    # A rule that ended before the run can still have shaped its starting stock.
    base_keys = {rule.key for rule in base_rules.all_rules}
    candidate_years += [
        years[0] for rule in other_rules.all_rules if rule.key not in base_keys and rule.first_year < years[0]
    ]
    return min([*candidate_years, years.stop])


def derive_variant(base: PreparedScenario, raw_scenario: RawScenario) -> Variant | None:
    """Derive `raw_scenario` from `base` by adding rules or selecting a future.

    Return None if it cannot share the history of `base`, and so must be prepared separately.
    """
    messages = ValidationMessages(warnings=[*base.messages.warnings], notes=[*base.messages.notes])
    with messages.capture_messages():
        scenario = loader.validate_config(raw_scenario.config, raw_scenario.base_directory, messages)
        if scenario is None or messages.errors:
            raise InputError(*map(raw_scenario.prefix_error_source, messages.errors))
        added_entries = _find_added_entries(base.scenario, scenario)
        if added_entries is None or base.changed_inputs or base.base_model is None or base.draft:
            return None
        if any(
            has_zone_geometry(entry) and not is_late_zone(entry, scenario, base.geography.format_1_fit_until)
            for entry in added_entries
        ):
            return None
        geography, model, parent_indices = overlay_rules(scenario, base.geography, base.base_model, messages)
        futures = build_futures(scenario, model, messages)
        basemap = build_scenario_basemap(scenario, geography, messages)
    if messages.errors:
        raise InputError(*map(raw_scenario.prefix_error_source, dict.fromkeys(messages.errors)))
    selected_model = futures[scenario.future].model if scenario.future else model
    study = PreparedScenario(scenario, geography, selected_model, basemap, messages, [], futures, base_model=model)
    if (first_changed_year := _find_fork_year(base, study)) <= base.last_fitted_year:
        return None
    return Variant(study, Branch(selected_model, first_changed_year, parent_indices))


def replace_replicate_count(study: PreparedScenario, count: int) -> PreparedScenario:
    """Return a copy of `study` with `count` replicates."""
    ensemble = study.scenario.ensemble.model_copy(update={"replicates": count})
    return replace(study, scenario=study.scenario.model_copy(update={"ensemble": ensemble}))
