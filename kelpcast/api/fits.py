"""Public functions that fit and score the model: `assess`, `calibrate` and `score`."""

from kelpcast.api.calls import ApiCall, DataSource, FilePath, ScenarioArgument, require_integer
from kelpcast.assessment import problem_builder
from kelpcast.assessment import workflow as lobster_fitting
from kelpcast.assessment.stock import prepare_stock
from kelpcast.calibration import scoring, workflow
from kelpcast.calibration.cross_validation import CrossValidation
from kelpcast.calibration.problem import build_problems
from kelpcast.fit_checks import find_lobster_revisions, prepare_verified, verify_observations
from kelpcast.options import document_arguments
from kelpcast.reporting.analysis import Analysis, run_and_publish
from kelpcast.scenario.preparation import apply_changed_inputs, inspect_scenario, prepare_scenario


@document_arguments("The stock by area and year, its parameters, MSY and the usual diagnostics.")
def assess(
    scenario: ScenarioArgument = None,
    *,
    observations: DataSource | None = None,
    sizes: DataSource | None = None,
    tags: DataSource | None = None,
    cell_size_m: float | None = None,
    quick: bool = False,
    out: FilePath | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Analysis:
    """Fit the lobsters of each area to catches, catch rates, biomass and size frequencies."""
    call = ApiCall(locals())
    problem = problem_builder.build_assessment_problem(prepare_stock(call.read_scenario(scenario)))
    with call.open_executor(problem.stock.messages) as executor:
        return lobster_fitting.run_assessment(problem, executor, call.destination, quick)


@document_arguments("The draws, each parameter's interval, and the evidence beside its fit.")
def calibrate(
    scenario: ScenarioArgument = None,
    *,
    surveys: DataSource | None = None,
    until: int | None = None,
    folds: int | None = None,
    hypothesis: str | None = None,
    cell_size_m: float | None = None,
    quick: bool = False,
    out: FilePath | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Analysis:
    """Fit the parameters under [calibration.fit] to surveys, barrens maps and totals."""
    call = ApiCall(locals())
    raw_scenario = call.read_scenario(scenario)
    study = prepare_verified(raw_scenario, calibrating=True)
    problems, previous_study = build_problems(study, quick), None
    # A fit to an earlier year is a test, which must not inherit weights from later surveys.
    can_update_weights = len(study.model.hypotheses) > 1 and "fitted" in raw_scenario.config and until is None
    if can_update_weights and (previous_study := inspect_scenario(raw_scenario).study) is None:
        study.messages.notes.append("The files under [fitted] do not suit these hypotheses, so no weight is updated.")
    spatial_folds = None if folds is None else CrossValidation(problems, require_integer("folds", folds))
    with call.open_executor(study.messages) as executor:
        return workflow.run_calibration(study, problems, executor, call.destination, previous_study, spatial_folds)


@document_arguments("Skill against simple forecasts, each visit's forecast, and any reserves' effects.")
def score(
    scenario: ScenarioArgument = None,
    *,
    surveys: DataSource | None = None,
    from_: int | None = None,
    to: int | None = None,
    fitted: FilePath | None = None,
    hypothesis: str | None = None,
    counterfactual: bool = False,
    out: FilePath | None = None,
    replicates: int | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Analysis:
    """Score a run against surveys it was not fitted to, beside forecasts that need no model."""
    call = ApiCall(locals())
    first_year, last_year = (
        None if year is None else require_integer(keyword, year) for keyword, year in (("from_", from_), ("to", to))
    )
    study = prepare_scenario(call.read_scenario(scenario, from_=None))
    if surveys is not None:  # the table to score is no revision of the fitted one
        study = apply_changed_inputs(study, find_lobster_revisions(study))
    else:
        study = verify_observations(study)
    with call.open_executor() as executor:  # the analysis reports the study's warnings itself
        return run_and_publish(
            "score", lambda: scoring.score_forecast(study, first_year, last_year, executor), out, overwrite
        )
