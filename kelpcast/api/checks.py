"""The public function `check`, which validates a scenario."""

from dataclasses import replace
from pathlib import Path

from habitats.errors import ValidationMessages, format_option
from kelpcast.api.calls import FilePath, ScenarioArgument, emit_messages
from kelpcast.assessment.problem_builder import build_assessment_problem
from kelpcast.assessment.stock import AssessedStock
from kelpcast.assessment.tag_growth import read_tags
from kelpcast.fit_checks import verify_observations
from kelpcast.forecast.input_check import Check, CheckFailed, build_check, write_release_points
from kelpcast.messages import LISTENER
from kelpcast.observations.loader import read_observations
from kelpcast.options import document_arguments
from kelpcast.scenario import posterior_file
from kelpcast.scenario.preparation import PreparedScenario, inspect_scenario


@document_arguments(
    "The reef, areas and rules as they were read, with any warnings.",
    preview="Where to save a map of what was read, as a PNG or a GeoPackage.",
    release_points="A CSV to write, of places for a particle tracker to start from.",
)
def check(
    scenario: ScenarioArgument = None, *, preview: FilePath | None = None, release_points: FilePath | None = None
) -> Check:
    """Say what was read from a scenario, and what running it will cost.

    The `check` of any InputError holds as much as could be read.
    """
    inspection = inspect_scenario(scenario)
    if inspection.study:
        _validate_fit_inputs(inspection.study)
    result = build_check(inspection)
    if preview is not None and result.reef_ha is not None:
        try:
            result._write_map(Path(preview))
            LISTENER.get().report_outline(f"Preview map: {Path(preview).resolve()}")
        except OSError as error:
            result.warnings.append(f"No preview: {error}. Choose another place for it.")
    if release_points is not None and inspection.geography:
        if Path(release_points).exists():
            result.errors.append(f"{format_option('release_points', release_points)} exists. Choose another name.")
        else:
            write_release_points(Path(release_points), inspection.geography.parcels)
    emit_messages(ValidationMessages(warnings=result.warnings, notes=result.notes))
    if result.errors:
        raise CheckFailed(result)
    return result


def _validate_fit_inputs(study: PreparedScenario) -> None:
    """Read the files that only a fit would open, and add their errors to the study's messages."""
    with study.messages.collect_errors():
        verify_observations(study)
    with study.messages.collect_errors_for_key("calibration"):
        read_observations(study)
    scenario = study.scenario
    for key, read_table in ("sites", posterior_file.read_sites), ("more_sites", posterior_file.read_more_sites):
        with study.messages.collect_errors_for_key(f"fitted.{key}"):
            if table := getattr(scenario.fitted, key, None):
                for alternative in study.hypothesis_studies:
                    read_table(table.source, alternative.scenario.hypothesis)
    with study.messages.collect_errors_for_key("assessment"):
        assessment_messages = ValidationMessages(read_log=study.messages.read_log)
        if scenario.assessment.observations:
            # A refit starts without the lobsters that it replaces.
            model = replace(study.model, lobsters=None) if scenario.lobsters.fitted else study.model
            build_assessment_problem(
                AssessedStock.from_study(replace(study, model=model, messages=assessment_messages))
            )
        elif scenario.assessment.tags:
            read_tags(scenario.assessment.tags, study.model.species.lobster)
        study.messages.warnings += assessment_messages.warnings
