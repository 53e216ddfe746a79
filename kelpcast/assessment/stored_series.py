"""Tracking of the assessment's series, which a forecast does not use but must retain for a later update."""

from habitats.errors import ValidationMessages
from kelpcast.scenario.preparation import PreparedScenario
lazy from kelpcast.assessment.observations import AssessmentScope
lazy from kelpcast.assessment.problem_builder import read_all_series


def record_series_regions(study: PreparedScenario) -> None:
    """Add the cells that the series occupy to `study.findings.table_regions`. Errors are left to `assess`."""
    if not (section := study.scenario.assessment).observations:
        return
    cases = ["", *(projection.name for projection in section.projections if projection)]
    messages = ValidationMessages(table_regions=study.messages.table_regions)
    with messages.collect_errors_for_key("assessment.observations"):
        read_all_series(section, AssessmentScope(study.model.years, study.model.rules.area_names, cases), messages)
