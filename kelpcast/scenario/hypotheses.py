"""A scenario's hypotheses (operating models): the settings, posterior draws and weight of each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from habitats.errors import (
    InputError,
    ValidationMessages,
    emit_warning,
    format_item_list,
    format_option,
    suggest_choice,
)
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import TableFile
from kelpcast.scenario import schema
from kelpcast.scenario.geography import Geography, iterate_entries
from kelpcast.scenario.parameters import read_fitted_draws, read_settings
from kelpcast.scenario.posterior_file import FitDiagnostics
from spatial.model import Hypothesis, Setting, SpatialModel

SURVEYS_TRUST_KEY = "surveys"  # the key of the dive surveys in a hypothesis's `trust` table
EQUAL_WEIGHT_SOURCE = "equal, as none is given"
SCENARIO_WEIGHT_SOURCE = "set in the scenario"
SINGLE_WEIGHT_SOURCE = "run alone"
_MAX_MISALLOCATED_FRACTION = 0.05
_MAX_CHECKED_REPLICATES = 4000
_HOLLING_PARAMETERS = ("attack", "saturation")  # their meaning depends on the type of functional response


class Weight(NamedTuple):
    """A hypothesis's weight, and a description of its source."""

    value: float
    source: str


def apply_hypothesis(scenario: schema.Scenario, entry: schema.Hypothesis) -> schema.Scenario:
    """Return `scenario` under the hypothesis `entry`.

    A parameter that the hypothesis fixes loses its prior, and one that it fits loses its fixed value.
    """
    fixed_values = {name: value for name, value in entry.parameters if value is not None}
    priors = {
        name: prior_range for name, prior_range in scenario.calibration.fit.items() if name not in fixed_values
    } | entry.fit
    overrides = dict.fromkeys(entry.fit) | fixed_values
    parameters = {name: value for name, value in overrides.items() if name in type(scenario.parameters).model_fields}
    fishery = {name: value for name, value in overrides.items() if name in schema.FISHERY_PARAMETERS}
    return scenario.model_copy(
        update={
            "parameters": scenario.parameters.model_copy(update=parameters),
            "fishery": scenario.fishery.model_copy(update=fishery),
            "calibration": scenario.calibration.model_copy(update={"fit": priors}),
            "hypotheses": [entry],
            "hypothesis": entry.name,
        }
    )


def read_hypotheses(
    scenario: schema.Scenario, geography: Geography, calibrating: bool, messages: ValidationMessages
) -> list[Hypothesis]:
    """Read the hypotheses to run: all of them, or the one that `scenario.hypothesis` names."""
    entries_by_key = dict(iterate_entries(scenario, "hypotheses"))
    names = [entry.name for entry in entries_by_key.values()]
    if scenario.hypothesis and scenario.hypothesis not in names:
        hint = suggest_choice(scenario.hypothesis, names) if names else "The scenario has none."
        messages.errors.append(f"hypothesis = {scenario.hypothesis!r} is not among [[hypotheses]]. {hint}")
    if not names and scenario.fitted and scenario.fitted.weights:
        messages.errors.append("fitted.weights has no effect without [[hypotheses]]. Remove it.")
    if not names:
        return []
    weights = dict.fromkeys(names, Weight(1, SINGLE_WEIGHT_SOURCE))
    if not scenario.hypothesis:
        with messages.collect_errors():
            weights = _compute_weights(scenario, entries_by_key)
    hypotheses, shared_messages = [], ValidationMessages()
    read_settings(scenario, geography, shared_messages)
    messages.errors += shared_messages.errors
    for key, entry in entries_by_key.items():
        with messages.collect_errors_for_key(key):
            _validate_hypothesis(scenario, entry, names)
        if scenario.hypothesis in (None, entry.name):
            hypothesis_scenario, hypothesis_messages = apply_hypothesis(scenario, entry), ValidationMessages()
            settings = read_settings(hypothesis_scenario, geography, hypothesis_messages)
            draws, anchors = read_fitted_draws(
                hypothesis_scenario, geography, settings, calibrating, hypothesis_messages
            )
            if hypothesis_scenario.calibration.fit and not (hypothesis_scenario.fitted or calibrating):
                hypothesis_messages.errors.append(
                    "it has no fit. Run `kelpcast calibrate`, and name its files under [fitted]."
                )
            label = f"{key} ({entry.name})"
            messages.errors += [
                f"{label}: {error}" for error in hypothesis_messages.errors if error not in shared_messages.errors
            ]
            messages.warnings += [
                warning for warning in hypothesis_messages.warnings if warning not in messages.warnings
            ]
            weight, source = weights[entry.name]
            holling = hypothesis_scenario.parameters.holling
            hypotheses.append(
                Hypothesis(
                    entry.name, entry.description, weight, source, holling, settings, draws, anchors, entry.answers
                )
            )
    _merge_convergence_warnings(hypotheses, messages)
    if len({bool(np.max(hypothesis.settings["patch_m2_per_urchin"])) for hypothesis in hypotheses}) > 1:
        messages.errors.append(
            "hypotheses: patch_m2_per_urchin is 0 in some and not in others, so barrens would "
            "mean two things. Give them all bare patches, or none."
        )
    return hypotheses


def _merge_convergence_warnings(hypotheses: list[Hypothesis], messages: ValidationMessages) -> None:
    """Replace three or more similar convergence warnings with one that gives the worst diagnostics."""
    diagnostics_by_name = {hypothesis.name: FitDiagnostics.from_columns(hypothesis.draws) for hypothesis in hypotheses}
    unconverged = {
        name: diagnostics
        for name, diagnostics in diagnostics_by_name.items()
        if diagnostics and diagnostics.needs_only_more_runs
    }
    if len(unconverged) > 2:
        individual_warnings = {
            f"fitted.draws ({name}): {diagnostics.description}" for name, diagnostics in unconverged.items()
        }
        messages.warnings[:] = [line for line in messages.warnings if line not in individual_warnings]
        worst = FitDiagnostics(
            max(diagnostics.r_hat for diagnostics in unconverged.values()),
            min(diagnostics.effective_draws for diagnostics in unconverged.values()),
        )
        names_text = "every hypothesis" if len(unconverged) == len(hypotheses) else ", ".join(unconverged)
        messages.warnings.append(f"fitted.draws ({names_text}), at worst: {worst.description}")


def warn_of_uneven_allocation(model: SpatialModel, replicates: int) -> None:
    """Warn if the allocation of replicates to hypotheses is far from their weights, in total variation distance.

    Means and risks weight all replicates equally, so the allocation is the only weighting of hypotheses.
    """
    weights = np.array([hypothesis.weight for hypothesis in model.hypotheses])
    if len(weights) < 2:
        return
    hypothesis_indices = [
        model.get_hypothesis_index(index) for index in range(min(replicates, _MAX_CHECKED_REPLICATES))
    ]
    counts = np.bincount(hypothesis_indices, minlength=len(weights))
    if (misallocated_fraction := abs(counts / counts.sum() - weights).sum() / 2) > _MAX_MISALLOCATED_FRACTION:
        problem_text = " leaves out some of the" if counts.min() == 0 else " cannot be shared among the"
        emit_warning(
            f"ensemble.replicates = {replicates}{problem_text} {len(weights)} hypotheses: "
            f"{misallocated_fraction:.0%} of the weight goes to the wrong ones. Run more."
        )


def compute_setting_ranges(hypotheses: list[Hypothesis]) -> dict[str, Setting]:
    """Return each setting's range over all `hypotheses`, for structures that are built once and shared."""
    bounds_by_name: dict[str, list[float]] = {}
    for hypothesis in hypotheses:
        for name, setting in hypothesis.settings.items():
            bounds_by_name.setdefault(name, []).extend([np.min(setting), np.max(setting)])
    return {name: (min(bounds), max(bounds)) for name, bounds in bounds_by_name.items()}


def _validate_hypothesis(scenario: schema.Scenario, entry: schema.Hypothesis, names: list[str]) -> None:
    if names.count(entry.name) > 1:
        raise InputError(f"another is named {entry.name!r}. Rename one.")
    first_hypothesis = next(hypothesis for hypothesis in scenario.hypotheses if hypothesis)
    if unshared_questions := sorted(entry.answers.keys() ^ first_hypothesis.answers.keys()):
        raise InputError(
            f"answers: it and {first_hypothesis.name!r} do not both answer "
            f"{format_item_list(unshared_questions)}. Give every hypothesis the same questions."
        )
    fixed_names = {name for name, value in entry.parameters if value is not None}
    if conflicting_names := fixed_names & entry.fit.keys():
        raise InputError(f"{min(conflicting_names)} is in both parameters and fit. Keep one.")
    if entry.parameters.holling not in (None, scenario.parameters.holling):
        for name in (name for name in _HOLLING_PARAMETERS if name not in fixed_names | entry.fit.keys()):
            if getattr(scenario.parameters, name) is not None or name in scenario.calibration.fit:
                raise InputError(
                    f"the scenario's {name} is for another form of predation. Give this hypothesis its own."
                )
    section = scenario.calibration
    observations = *section.totals, *section.experiments, *section.barrens
    observation_names = {observation.name for observation in observations if observation and observation.name}
    observation_names |= {
        f"{total.name}, {total.year}" for total in section.totals if total and total.name and not total.is_table
    }
    if unknown_names := entry.trust.keys() - observation_names - {SURVEYS_TRUST_KEY}:
        name = next(iter(unknown_names))
        hint = suggest_choice(name, sorted(observation_names | {SURVEYS_TRUST_KEY}))
        raise InputError(f"trust names {name!r}, which is no total, map or experiment. {hint}")


def _compute_weights(scenario: schema.Scenario, entries_by_key: dict[str, schema.Hypothesis]) -> dict[str, Weight]:
    """Return normalised weights by hypothesis name: from the entries, from `fitted.weights`, or equal."""
    weights = {
        entry.name: Weight(entry.weight, SCENARIO_WEIGHT_SOURCE) for entry in entries_by_key.values() if entry.weight
    }
    names = [entry.name for entry in entries_by_key.values()]
    if weights and (missing_keys := [key for key, entry in entries_by_key.items() if not entry.weight]):
        raise InputError(f"{missing_keys[0]}.weight is missing. Give every hypothesis one, or none.")
    if scenario.fitted and scenario.fitted.weights:
        if weights:
            raise InputError("fitted.weights and the hypotheses' own weights set the same thing. Keep one.")
        weights = read_weights(scenario.fitted.weights.source, names)
    weights = weights or dict.fromkeys(names, Weight(1, EQUAL_WEIGHT_SOURCE))
    total = sum(weight.value for weight in weights.values())
    return {name: Weight(weight.value / total, weight.source) for name, weight in weights.items()}


def read_weights(source: TableFile, names: list[str]) -> dict[str, Weight]:
    """Read a table of unnormalised weights, which must have one row for each of `names`."""
    headers = {"hypothesis": ("name",), "weight": (), "weight_source": ("source",)}
    table = read_table(replace(source, is_exported=True), headers, [["hypothesis"], ["weight"]], ".*")
    table_names, weights = table.read_labels("hypothesis"), table.read_numbers("weight", 1e-12, 1e12)
    if sorted(table_names) != sorted(names):
        raise InputError(
            f"fitted.weights: {table.name} has {format_item_list(table_names)}, and the scenario has "
            f"{format_item_list(names)}. Give each one row, or run one with {format_option('hypothesis')}."
        )
    sources = table.read_texts("weight_source") if "weight_source" in table else [""] * len(table_names)
    return {
        name: Weight(float(weight), source or f"from {table.name}")
        for name, weight, source in zip(table_names, weights, sources, strict=True)
    }
