"""The public function `monitor`, which designs a survey that discriminates between hypotheses."""

from collections.abc import Iterable
from pathlib import Path

from habitats.errors import InputError, format_option
from kelpcast.api.calls import (
    ApiCall,
    DataSource,
    FilePath,
    ScenarioArgument,
    parse_list,
    require_integer,
    require_positive,
    to_absolute_path,
)
from kelpcast.options import document_arguments
from kelpcast.planning.options import NewZones, SweepAxes, format_tac_argument, prepare_plan
from kelpcast.reporting.analysis import Analysis
from kelpcast.scenario.geography import find_parcels_in_polygons
from kelpcast.scenario.variants import prepare_draft
from kelpcast.survey_design.workflow import SurveyDesigner

_PLAN_REPLICATES = 24


@document_arguments("The sites, and each design's chance of picking the true hypothesis.")
def monitor(
    scenario: ScenarioArgument = None,
    *,
    transects: int,
    year: int,
    per_site: int = 4,
    zone: DataSource | None = None,
    sites: DataSource | None = None,
    tac: Iterable[float | str | Iterable[float]] | float | None = None,
    reserve: DataSource | None = None,
    from_: int | None = None,
    fitted: FilePath | None = None,
    future: str | None = None,
    counterfactual: bool = False,
    quick: bool = False,
    out: FilePath | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Analysis:
    """Choose the survey sites that would best tell the scenario's hypotheses apart."""
    call, year = ApiCall(locals()), require_integer("year", year)
    transect_budget, transects_per_site = (
        int(require_positive(name, require_integer(name, value), 100_000))
        for name, value in (("transects", transects), ("per_site", per_site))
    )
    closure = NewZones(
        to_absolute_path("reserve", reserve), None, None, None if from_ is None else require_integer("from_", from_)
    )
    raw_scenario = call.read_scenario(scenario, year=None, from_=None)
    study = call.prepare_study(raw_scenario)
    years, choices, plan = study.model.years, SweepAxes(parse_list("tac", tac, format_tac_argument)), None
    if len(study.model.hypotheses) < 2:
        raise InputError(
            f"{raw_scenario.name} has {len(study.model.hypotheses)} hypotheses to tell apart. Give two "
            "or more under [[hypotheses]]."
        )
    if year not in years or (choices and year == years[-1]):
        raise InputError(
            f"{format_option('year', year)} must be in the run, {years[0]} to {years[-1]}"
            f"{', and leave a year for the TAC' if choices else ''}. Change it, or [time]."
        )
    if year <= (study.hindcast_until or 0):
        study.messages.warnings.append(
            f"Every hypothesis was fitted to evidence up to {study.hindcast_until}, so a survey in "
            f"{year} can add little."
        )
    if choices:
        plan_scenario = choices.add_to_scenario(raw_scenario).override_keys({"planning.from": year + 1})
        plan = prepare_plan(prepare_draft(plan_scenario, _PLAN_REPLICATES))
        choices.validate_years(plan.first_year, years[-1])
        plan.build_configured_options()  # rejects an invalid option before any simulation
    design = SurveyDesigner(
        study,
        transect_budget,
        year,
        min(transects_per_site, transect_budget),
        None
        if zone is None
        else find_parcels_in_polygons("zone", Path(str(to_absolute_path("zone", zone))), study.geography),
        None if sites is None else Path(str(to_absolute_path("sites", sites))),
        call.prepare_study(closure.add_to_scenario(raw_scenario, study)) if closure.has_zones else None,
        plan,
    )
    with call.open_executor(study.messages) as executor:
        return design.run_design(executor, call.destination)
