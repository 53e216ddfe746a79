"""The assessment workflow: fit the pooled model, correct it to the spatial model, and sample the posterior.

Conditioning on catches penalises high exploitation, because under stochastic recruitment few small
stocks could have supplied them. But fleets and managers reduce the catch when the stock is low, so
that penalty is not evidence, and it would exclude the stocks that a TAC endangers most. If the data
do not identify the stock's size, it is therefore refitted with exploitation fixed at the midpoint
of each of several equal-probability strata of its prior.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from kelpcast.assessment.diagnostics import run_retrospective
from kelpcast.assessment.problem import AssessmentProblem, StockTarget, run_on_grid
from kelpcast.assessment.report import build_assessment_analysis
from kelpcast.assessment.tables import AssessmentFit, build_parameter_table
from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import Destination, open_output
from kelpcast.inference.sampler import Sampler, SamplerBudget
from kelpcast.io.array_store import load_or_compute_array
from kelpcast.reporting.analysis import Analysis, write_analysis
from local_dynamics.monte_carlo import create_process_rng

_STRATUM_COUNT = 6
_LONG_INDEX_YEARS = 10  # assumed: a shorter trend may be a single fluctuation in recruitment


def is_stock_size_unidentified(fit: AssessmentFit) -> bool:
    """Test whether the only data are imposed catches and indices, and some area's biomass is non-identifiable."""
    problem = fit.problem
    is_absolute = problem.series["measure"].isin(["legal_t", "large_t", "unfished_share"])
    if problem.sizes.samples or is_absolute.any() or not len(problem.catch_groups):
        return False
    is_identified = build_parameter_table(fit).set_index("quantity")["pinned_down"]
    return not is_identified.filter(like="legal_t").all()


def sample_exploitation_strata(
    problem: AssessmentProblem, posterior_points: np.ndarray, budget: SamplerBudget, executor: Executor
) -> np.ndarray:
    """Replace `posterior_points` (draw, parameter) by as many draws, stratified over the exploitation prior.

    Half of the original draws are retained if there is a long index, which may favour some stock sizes.
    The result is in random order, with an extra last column for the R-hat of each draw's stratum.
    """
    index_years = problem.series["year"][~problem.series["is_taken"]].nunique()
    retained_count = len(posterior_points) // 2 if index_years >= _LONG_INDEX_YEARS else 0
    strata = (
        (np.arange(len(posterior_points) - retained_count) + 0.5)
        / (len(posterior_points) - retained_count)
        * _STRATUM_COUNT
    ).astype(int)
    draws, seed = (
        [np.c_[posterior_points[:retained_count], np.ones(retained_count)]],
        problem.stock.scenario.ensemble.seed,
    )
    for stratum, draw_count in zip(*np.unique(strata, return_counts=True), strict=True):
        stratum_problem = replace(problem, fixed_exploitation=ndtri((stratum + 0.5) / _STRATUM_COUNT))
        stratum_budget = SamplerBudget(
            draw_count, budget.max_evaluations // (2 * _STRATUM_COUNT), 0
        )  # each stratum needs only a few draws
        sampler = Sampler(StockTarget(stratum_problem, True), stratum_budget, seed + stratum, executor)
        posterior = sampler.sample_posterior(f"Exploitation {stratum + 1} of {_STRATUM_COUNT}")
        draws.append(np.c_[posterior.points, np.full(draw_count, posterior.diagnostics.r_hat)])
    return create_process_rng(seed, "lobster levels").permutation(np.vstack(draws))


FITTED_FILE = "fitted_lobsters.csv"
_GRID_VALIDATION_RUNS = 20
# Recruits take this many years to enter the fishery, so no series informs the most recent cohorts.
RECRUITMENT_LAG_YEARS = 3


def fit_stock(
    problem: AssessmentProblem, executor: Executor, checkpoint_directory: Path, is_draft: bool
) -> AssessmentFit:
    """Sample the posterior and run its diagnostics, resuming from any state in `checkpoint_directory`."""
    section, seed = problem.stock.section, problem.stock.scenario.ensemble.seed
    budget = SamplerBudget.from_settings(section.draws, section.most_runs, is_draft)
    sampler = Sampler(StockTarget(problem), budget, seed, executor, checkpoint_directory)
    posterior = sampler.sample_posterior("Fitting the stock")
    problem, laplace = posterior.target.problem, posterior.target.approximate_posterior(posterior.points, executor)
    retrospective = run_retrospective(problem, sampler, posterior.points, checkpoint_directory, executor)
    diagnostics = replace(posterior.diagnostics, is_draft=is_draft)

    def build_fit(points: np.ndarray) -> AssessmentFit:
        run = problem.run_model(points)
        predictions = problem.predict_observations(run.trials.history, run.series)[0]
        return AssessmentFit(
            problem, laplace, points, run, predictions, None, diagnostics, posterior.evaluation_count, retrospective
        )

    result = build_fit(posterior.points)
    if is_stock_size_unidentified(result):
        sample_strata = partial(sample_exploitation_strata, problem, posterior.points, budget, executor)
        points, r_hat = np.hsplit(load_or_compute_array(checkpoint_directory / "levels.npz", sample_strata), [-1])
        worst_diagnostics = replace(diagnostics, r_hat=max(diagnostics.r_hat, float(r_hat.max())))
        result = replace(build_fit(points), diagnostics=worst_diagnostics)
    return _validate_on_grid(result, executor) if problem.stock.model else result


def _validate_on_grid(fit: AssessmentFit, executor: Executor) -> AssessmentFit:
    """Add the spatial model's predictions for some draws, and the catchabilities that forecasts will use."""
    problem, run, history = fit.problem, fit.run, fit.run.trials.history
    run_count, catchabilities = (
        min(_GRID_VALIDATION_RUNS, len(run.series)),
        problem.predict_observations(history, run.series)[1],
    )
    grid_series = run_on_grid(problem, history, run_count, executor)
    grid_predictions = problem.predict_observations(history.select_draws(np.arange(run_count)), grid_series)[0]
    catchability = np.full((len(run.series), len(problem.stock.area_names)), np.nan)
    years = problem.series["year"].to_numpy()
    # Later assignments take precedence: the series with the fewest areas, and then the most recent.
    for key in sorted(
        catchabilities,
        key=lambda series_key: (-len(series_key[1]), years[problem.error_model.relative_series_rows[series_key]].max()),
    ):
        if key[0] == "catch_rate":
            catchability[:, list(key[1])] = catchabilities[key][:, None]
    trials = run.trials._replace(history=replace(history, catchability=catchability))
    return replace(fit, run=run._replace(trials=trials), grid_predictions=grid_predictions)


def run_assessment(
    problem: AssessmentProblem, executor: Executor, destination: Destination, is_draft: bool
) -> Analysis:
    """Fit `problem` and build its report, writing the outputs if `destination` names a directory."""
    inputs = {name: problem.stock.manifest[name] for name in ("scenario", "sha256")}
    with open_output(destination, inputs | {"quick": is_draft}) as output:
        result = fit_stock(problem, executor, output.work_directory, is_draft)
        observed_recruit_years = problem.series.query("measure == 'recruitment_share'")["year"]
        last_year = max(
            [
                problem.years[-1] - RECRUITMENT_LAG_YEARS,
                *observed_recruit_years,
                *problem.parameter_space.fixed_history.estimated_years,
            ]
        )
        analysis = build_assessment_analysis(result, result.run.trials.history.truncate_recruitment(last_year))
        if output.directory:
            write_analysis(analysis, output.staging_directory, "assessment")
            output.publish(problem.stock.manifest | {"findings": analysis.findings, "draft": is_draft})
    return analysis
