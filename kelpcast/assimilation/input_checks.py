"""Rejection of an update whose scenario changes an input of the previous fits."""

from collections.abc import Iterator
from dataclasses import replace

from habitats.errors import InputError
from kelpcast.assimilation.scenario_changes import REFIT_HINT, get_recorded_catches
from kelpcast.fit_checks import find_lobster_revisions
from kelpcast.scenario.digest import ChangedInput, InputDigest
from kelpcast.scenario.fit_inputs import digest_lobster_inputs, digest_urchin_inputs
from kelpcast.scenario.preparation import PreparedScenario, find_changed_inputs
from management_areas.rule_types import Tac

_EMPTY_CALIBRATION_DATA: dict[str, object] = {
    "totals": [],
    "barrens": [],
    "experiments": [],
    "surveys": None,
    "more_surveys": [],
}
_EMPTY_ASSESSMENT_DATA: dict[str, object] = {"observations": None, "more_observations": []}


def _remove_observations(study: PreparedScenario) -> PreparedScenario:
    """Return `study` without the observations that an update classifies one by one."""
    scenario = study.scenario
    sections = {
        "calibration": scenario.calibration.model_copy(update=_EMPTY_CALIBRATION_DATA),
        "assessment": scenario.assessment.model_copy(update=_EMPTY_ASSESSMENT_DATA),
    }
    return replace(study, scenario=scenario.model_copy(update=sections))


def _copy_tacs(study: PreparedScenario, source: PreparedScenario) -> PreparedScenario:
    fishery = study.scenario.fishery.model_copy(update={"tac": source.scenario.fishery.tac})
    rules = study.model.rules.replace_type(Tac, source.model.rules.select_by_type(Tac))
    scenario = study.scenario.model_copy(update={"fishery": fishery})
    return replace(study, scenario=scenario, model=replace(study.model, rules=rules))


def _compare_scenarios(
    previous: PreparedScenario, current: PreparedScenario, catches: list[Tac]
) -> Iterator[ChangedInput]:
    """Compare the two scenarios' inputs in the fitted years, which a fit with no digest cannot do.

    `catches` that follow the last one recorded are new data, though a fit assumed a TAC for their year.
    """
    last_recorded_year = max(
        (year for _, year in get_recorded_catches(previous)), default=previous.last_fitted_year - 1
    )
    appended_years = {catch.first_year for catch in catches if catch.first_year > last_recorded_year}
    appended_years |= {catch.first_year for catch in catches if catch.first_year == previous.last_fitted_year}
    for command, _, last_year in previous.fit_records:
        digests: list[list[InputDigest]] = [
            [digest_lobster_inputs(study.scenario, study.model.rules, last_year)]
            if command == "assess"
            else [
                digest_urchin_inputs(alternative.scenario, alternative.model, last_year)
                for alternative in study.hypothesis_studies
            ]
            for study in (previous, current)
        ]
        for previous_digest, current_digest in zip(*digests, strict=True) if last_year else ():
            for year in appended_years:
                previous_digest.yearly[Tac.section].values.pop(year, None)
                current_digest.yearly[Tac.section].values.pop(year, None)
            yield from (ChangedInput(name, command) for name in previous_digest.find_changes(current_digest))


def reject_changed_inputs(previous: PreparedScenario, current: PreparedScenario, catches: list[Tac]) -> None:
    """Raise InputError if `current` differs from the inputs of the fits of `previous`, apart from new `catches`."""
    previous, current = _remove_observations(previous), _remove_observations(current)
    with_previous_tacs = _copy_tacs(current, previous)
    changes = [*find_changed_inputs(with_previous_tacs), *_compare_scenarios(previous, current, catches)]
    if changes := changes or find_lobster_revisions(with_previous_tacs):
        names = ", ".join(dict.fromkeys(change.name for change in changes))
        raise InputError(
            f"{names} changed after the fit, which covers the years to {previous.last_fitted_year}. An update takes "
            f"only new data, so undo the change. Or: {REFIT_HINT[0].lower()}{REFIT_HINT[1:]}"
        )
