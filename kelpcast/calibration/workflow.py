"""The calibration workflow: sample on a coarse grid, then carry the draws to the scenario's grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import chi2

from kelpcast.calibration.block_update import BlockUpdate, EvaluatedChains, PredictionTerms
from kelpcast.calibration.cross_validation import CrossValidation
from kelpcast.calibration.local_field import estimate_variance_reduction, write_layers
from kelpcast.calibration.parameters import ParameterSpace
from kelpcast.calibration.posterior_predictive import tabulate_hypothesis_weights
from kelpcast.calibration.problem import CalibrationProblem
from kelpcast.calibration.report import CalibrationResult, describe_fit, describe_hypothesis_fits
from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import Destination, open_output
from kelpcast.forecast.workflow import build_manifest, collect_run_inputs
from kelpcast.inference.mcmc import Chains
from kelpcast.inference.sampler import Posterior, Sampler, SamplerBudget
from kelpcast.io.array_store import load_or_compute_array
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.predation_trials import PredationTrial
from kelpcast.observations.totals import SpatialTotals
from kelpcast.reporting.analysis import Analysis, write_analysis
from kelpcast.scenario.posterior_file import FIT_FILE_NAMES
from kelpcast.scenario.preparation import PreparedScenario
from maps.cell_grid import to_gridded_dataset
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams

_PROGRESS_LABEL = "On the full coast"
_DRAWS_PER_TASK, _REFINEMENT_SWEEPS, _QUICK_REFINEMENT_SWEEPS = 5, 3, 1


@dataclass(frozen=True, eq=False)
class _FullModelTarget:
    """A block update target that runs each point in one of a forecast's `replicates`, cycling through them."""

    problem: CalibrationProblem
    replicates: range

    @property
    def parameter_space(self) -> ParameterSpace:
        return self.problem.parameter_space

    @property
    def lon_lat(self) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.study.model.longitude, self.problem.study.model.latitude

    @cached_property
    def terms(self) -> list[PredictionTerms]:
        reef_m2 = self.problem.study.model.reef_m2
        return [
            PredictionTerms(source, source.build_parcel_weights(reef_m2)) for source in self.problem.observations.fitted
        ]

    def run_with_terms(self, points: np.ndarray) -> EvaluatedChains:
        problem, outputs = self.problem, []
        for row, point in enumerate(points):
            replicate = self.replicates[row % len(self.replicates)]
            operator = ObservationOperator(
                problem.build_fitted_model(point[None], replicate), [*problem.observations.fitted, *self.terms]
            )
            outputs.append(
                operator.simulate_predictions(RandomStreams(problem.study.scenario.ensemble.seed, replicate))
            )
        return problem.build_evaluated_chains(points, operator.split_predictions(np.vstack(outputs)))


def _run_block_updates(shared: tuple[CalibrationProblem, BlockUpdate, np.ndarray], replicates: range) -> np.ndarray:
    problem, kernel, points = shared
    kernel = replace(kernel, problem=_FullModelTarget(replace(problem, bias_correction=0), replicates))
    rng = np.random.default_rng([problem.study.scenario.ensemble.seed, replicates.start])
    round_count = kernel.round_count * (_QUICK_REFINEMENT_SWEEPS if problem.is_quick else _REFINEMENT_SWEEPS)
    task_points = points[replicates]
    return replace(kernel, round_count=round_count)(Chains(task_points, task_points, task_points), 1, rng).points


def _apply_compensating_shifts(posterior: Posterior[CalibrationProblem], executor: Executor) -> np.ndarray:
    """Shift each draw by the surrogate's estimate of what cancels its full-model discrepancy.

    A shift is accepted only if it brings the replicate's residuals nearer to those of the chains' model.
    """
    problem, points = posterior.target, posterior.points
    batches = np.array_split(points, -(-len(points) // problem.chains_per_task))
    coarse_residuals = np.vstack(
        [residuals for residuals, _ in executor.map(CalibrationProblem.evaluate_points, problem, batches)]
    )

    def compute_discrepancy(points: np.ndarray) -> np.ndarray:
        expected = problem.predict_with_full_model(points, executor, _PROGRESS_LABEL)
        return np.hstack(problem.compute_residuals_by_source(expected)) - coarse_residuals

    shifted = points.copy()
    discrepancy = compute_discrepancy(points)
    shifted[:, problem.surrogate_indices] += posterior.surrogate.compute_compensating_shift(discrepancy)
    is_nearer = (compute_discrepancy(shifted) ** 2).sum(axis=1) < (discrepancy**2).sum(axis=1)
    return np.where(is_nearer[:, None], shifted, points)


def _refine_on_full_model(posterior: Posterior[CalibrationProblem], executor: Executor) -> np.ndarray:
    """Adjust the draws to the full model: by block updates on a long coast, and otherwise by a linear shift."""
    problem, draw_count = posterior.target, len(posterior.points)
    if not problem.custom_kernels:
        return _apply_compensating_shifts(posterior, executor)
    tasks = [range(draw_count)[first:][:_DRAWS_PER_TASK] for first in range(0, draw_count, _DRAWS_PER_TASK)]
    shared = problem, problem.custom_kernels[0], posterior.points
    return np.vstack([*executor.map(_run_block_updates, shared, tasks, _PROGRESS_LABEL)])


_HINDCAST_COUNT = 100
_DEFAULT_MAX_RUNS, _EXPENSIVE_PARCEL_COUNT = 400_000, 100  # the run limit is halved where runs are expensive


def _build_sampler_budget(problem: CalibrationProblem) -> SamplerBudget:
    section, parcel_count = problem.study.scenario.calibration, len(problem.parameter_space.model.reef_m2)
    default_max_runs = _DEFAULT_MAX_RUNS // (
        2 if problem.requires_unbatched_runs or parcel_count > _EXPENSIVE_PARCEL_COUNT else 1
    )
    return SamplerBudget.from_settings(section.draws, section.most_runs or default_max_runs, problem.is_quick)


def _simulate_hindcast(
    problem: CalibrationProblem, model: SpatialModel, replicate_count: int, executor: Executor
) -> pd.DataFrame:
    """Return each total's measure by replicate (row), with columns (series key, year).

    The replicates are those of a forecast with this fit. An experiment has only its own year.
    """
    totals, seed = problem.observations.totals, problem.study.scenario.ensemble.seed
    years = range(model.years[0], max((total.year for total in totals), default=0) + 1)
    yearly = [
        replace(total, year=year)
        for total in {total.series_key: total for total in totals}.values()
        for year in ([total.year] if isinstance(total, PredationTrial) else years)
    ]
    replicate_streams = [RandomStreams(seed, index) for index in range(replicate_count if totals else 0)]
    rows = [
        predictions[0]
        for predictions in executor.map(
            ObservationOperator.simulate_predictions, ObservationOperator(model, yearly), replicate_streams, "Hindcast"
        )
    ]
    columns = [[total.series_key for total in yearly], [total.year for total in yearly]]
    return pd.DataFrame(rows, columns=pd.MultiIndex.from_arrays(columns))


def fit_problem(problem: CalibrationProblem, directory: Path, executor: Executor, label: str = "") -> CalibrationResult:
    """Sample the posterior of `problem`, resuming from any checkpoints in `directory`."""
    scenario = problem.study.scenario
    sampler = Sampler(problem, _build_sampler_budget(problem), scenario.ensemble.seed, executor, directory)
    posterior = sampler.sample_posterior(f"Fitting {scenario.hypothesis or 'the coast'}{label}")
    problem, points = posterior.target, posterior.points
    if problem.is_approximate:
        points = load_or_compute_array(directory / "shifted.npz", lambda: _refine_on_full_model(posterior, executor))
    expected = problem.predict_with_full_model(points[:_HINDCAST_COUNT], executor)
    stated_residuals = problem.select_stated_residuals(problem.compute_residuals_by_source(expected))
    # A posterior predictive p-value of the chi-squared discrepancy (Gelman et al. 1996), which is conservative.
    p_value = (
        chi2.sf((stated_residuals**2).sum(axis=1), stated_residuals.shape[1]).mean() if stated_residuals.size else 1
    )
    diagnostics = replace(posterior.diagnostics, misfit_p=float(p_value), is_draft=problem.is_quick)
    return CalibrationResult(
        problem, problem.build_fitted_model(points), points, diagnostics, posterior.evaluation_count, expected
    )


def _add_hindcast(result: CalibrationResult, executor: Executor) -> CalibrationResult:
    problem, replicate_count = result.problem, len(result.expected)
    pairs = problem.split_by_source(result.expected)
    if unfitted := [source for source in problem.observations.unfitted if isinstance(source, SpatialTotals)]:
        unfitted_problem = replace(problem, observations=problem.observations._replace(fitted=list(unfitted)))
        pairs += zip(
            unfitted,
            ObservationOperator(result.model, unfitted).split_predictions(
                unfitted_problem.predict_with_full_model(result.points[:replicate_count], executor)
            ),
            strict=True,
        )
    return replace(
        result,
        hindcast=_simulate_hindcast(problem, result.model, replicate_count, executor),
        spatial_totals=[(source, predictions) for source, predictions in pairs if isinstance(source, SpatialTotals)],
        local_evidence=estimate_variance_reduction(problem, result.model, replicate_count, executor),
    )


def run_calibration(
    study: PreparedScenario,
    problems: list[CalibrationProblem],
    executor: Executor,
    destination: Destination,
    earlier: PreparedScenario | None = None,
    folds: CrossValidation | None = None,
) -> Analysis:
    """Fit each hypothesis, run any cross-validation, and write the report.

    `earlier` has the fit that this one replaces. New surveys first update its hypothesis weights.
    """
    inputs = collect_run_inputs(study) | ({"earlier": collect_run_inputs(earlier)["sha256"]} if earlier else {})
    is_draft = problems[0].is_quick
    with open_output(destination, inputs | {"quick": is_draft}) as output:
        if not study.model.hypotheses:
            analysis = describe_fit(_add_hindcast(fit_problem(problems[0], output.work_directory, executor), executor))
        else:
            weights = tabulate_hypothesis_weights(earlier or study, problems[0].observations.main_survey, executor)
            fits = []
            for index, problem in enumerate(problems):
                directory = output.work_directory / f"hypothesis_{index}"
                directory.mkdir(exist_ok=True)
                fits.append(_add_hindcast(fit_problem(problem, directory, executor), executor))
            analysis = describe_hypothesis_fits(study, fits, weights)
        if folds:
            prior_weights = [hypothesis.weight for hypothesis in study.model.hypotheses] or [1]
            for fold in range(folds.count):
                training_problems = folds.iter_training_problems(fold, output.work_directory)
                label = f" without block {fold + 1} of {folds.count}"
                fold_fits = [
                    fit_problem(fold_problem, fold_path, executor, label)
                    for fold_problem, fold_path in training_problems
                ]
                folds.score_fold(fold, fold_fits, prior_weights, executor)
            analysis = folds.add_to_analysis(analysis)
        if analysis.maps is not None:
            write_layers(analysis.maps, output.staging_directory / FIT_FILE_NAMES["field"])
            analysis = replace(analysis, maps=to_gridded_dataset(analysis.maps))
        if output.directory:
            write_analysis(analysis, output.staging_directory, "calibration")
            summary = {"findings": analysis.findings, "diagnostics": analysis.summary}
            output.publish(build_manifest(study, inputs) | summary | {"draft": is_draft})
    return analysis
