"""The assessment's likelihood and priors, and its target distribution for the sampler.

An index's stated error covers only sampling. Catchability also varies over time, so each source
receives the additional process error that maximises its marginal likelihood. Half of that variance
is autocorrelated over several years. A stated error is never reduced.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from kelpcast.assessment.observations import RELATIVE_MEASURES
from kelpcast.assessment.parameters import ParameterSets, ParameterSpace
from kelpcast.assessment.pooled_model import SERIES_NAMES, CatchSchedule, PooledModel
from kelpcast.assessment.removals import TAC_CV, find_imposed_catch_groups
from kelpcast.assessment.size_composition import SizeLikelihood
from kelpcast.assessment.stock import AssessedStock
from kelpcast.execution.ensemble import Fork, record_outputs, run_ensemble
from kelpcast.execution.executors import Executor
from kelpcast.inference.mcmc import Chains, Target
from kelpcast.inference.surrogate import LaplaceApproximation, fit_laplace_approximation
from spatial.checkpoint import Branch, Branches
from spatial.lobster_history import LobsterHistory
from spatial.random_streams import RandomStreams

SeriesKey = tuple[str, tuple[int, ...], str]  # a measure, its areas and its label
_LOG_CATCHABILITY_SD = 3.0  # wide enough to be uninformative
_CORRELATION_YEARS = 5.0  # assumed
PROCESS_SD_GRID = np.r_[0, np.geomspace(0.02, 1.5, 24)]
_MIN_INDEX_LENGTH = 5


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The covariance of the errors in the log observations.

    Attributes:
        series: One observation per row.
        projection_correlation: The correlation between the errors of projected values.
        process_sds: The estimated additional log-scale SD of each source.
        terminal_year: Later observations are excluded, except for catches.
    """

    series: pd.DataFrame
    projection_correlation: float
    process_sds: dict[SeriesKey, float] = field(default_factory=dict)
    terminal_year: int = 9999

    @cached_property
    def stated_sd(self) -> np.ndarray:
        """The stated SD of each log observation. The error of an imposed catch is a parameter instead."""
        cv = np.where(self.series["is_imposed"], TAC_CV, self.series["cv"].to_numpy(float))
        return np.sqrt(np.log1p(cv**2))

    @cached_property
    def is_included(self) -> np.ndarray:
        return ((self.series["year"] <= self.terminal_year) | self.series["is_taken"]).to_numpy()

    @cached_property
    def relative_series_rows(self) -> dict[SeriesKey, np.ndarray]:
        """The row indices of each relative series, which has a separate catchability."""
        groups = self.series.groupby(["measure", "areas", "series"]).indices
        return {key: rows for key, rows in groups.items() if key[0] in RELATIVE_MEASURES}

    @cached_property
    def source_rows(self) -> dict[SeriesKey, np.ndarray]:
        """The row indices of each source of a historical relative index."""
        groups = self.series.groupby(["measure", "areas", "source"]).indices
        is_historical = self.series["case"].to_numpy() == 0
        return {key: rows for key, rows in groups.items() if key[0] in RELATIVE_MEASURES and is_historical[rows].all()}

    def _build_process_correlation(self, rows: np.ndarray) -> np.ndarray:
        years = self.series["year"].to_numpy()[rows]
        lag_years = abs(np.subtract.outer(years, years))
        return ((lag_years == 0) + np.exp(-lag_years / _CORRELATION_YEARS)) / 2

    @cached_property
    def _covariance(self) -> np.ndarray:
        shared_sd = self.stated_sd * ((self.series["case"] > 0) & ~self.series["is_taken"]).to_numpy()
        covariance = self.projection_correlation * np.outer(shared_sd, shared_sd)
        np.fill_diagonal(covariance, self.stated_sd**2)
        for rows in self.relative_series_rows.values():
            covariance[np.ix_(rows, rows)] += _LOG_CATCHABILITY_SD**2
        for source, sd in self.process_sds.items():
            rows = self.source_rows[source]
            covariance[np.ix_(rows, rows)] += sd**2 * self._build_process_correlation(rows)
        return covariance

    @cached_property
    def whitening_matrix(self) -> np.ndarray:
        """The inverse Cholesky factor, which maps log errors to independent standard normals."""
        included, matrix = np.ix_(self.is_included, self.is_included), np.zeros(self._covariance.shape)
        cholesky_factor = np.linalg.cholesky(self._covariance[included])
        matrix[included] = solve_triangular(cholesky_factor, np.eye(len(cholesky_factor)), lower=True)
        return matrix

    @property
    def marginal_sd(self) -> np.ndarray:
        """The marginal SD of each log observation, including process error, for reporting residuals."""
        variance = np.log1p(self.series["cv"].to_numpy(float) ** 2)
        for source, sd in self.process_sds.items():
            variance[self.source_rows[source]] += sd**2
        return np.sqrt(variance)

    def estimate_process_errors(self, laplace: LaplaceApproximation) -> ErrorModel:
        """Estimate each source's process error by maximising its leave-one-source-out predictive density.

        The prediction uses the other sources and the priors, linearised as in `laplace`.
        """
        process_sds, precision = {}, laplace.jacobian.T @ laplace.jacobian + np.eye(len(laplace.point))
        for source, rows in self.source_rows.items():
            if len(rows) < _MIN_INDEX_LENGTH:
                continue
            jacobian, residuals = laplace.jacobian[rows], laplace.residuals[rows]
            leave_out_gain = np.linalg.solve(precision - jacobian.T @ jacobian, jacobian.T)
            source_covariance = self._covariance[np.ix_(rows, rows)]
            cholesky_factor = np.linalg.cholesky(source_covariance)
            leave_out_errors = cholesky_factor @ (residuals + jacobian @ leave_out_gain @ residuals)
            correlation = self._build_process_correlation(rows)
            base_covariance = (
                source_covariance
                - self.process_sds.get(source, 0) ** 2 * correlation
                + cholesky_factor @ jacobian @ leave_out_gain @ cholesky_factor.T
            )
            candidate_covariances = base_covariance + PROCESS_SD_GRID[:, None, None] ** 2 * correlation
            squared_distances = (
                np.linalg.solve(candidate_covariances, leave_out_errors[None, :, None])[..., 0] @ leave_out_errors
            )
            process_sds[source] = float(
                PROCESS_SD_GRID[np.argmin(squared_distances + np.linalg.slogdet(candidate_covariances)[1])]
            )
        return replace(self, process_sds=process_sds)


CATCH, FISHING = SERIES_NAMES.index("catch_t"), SERIES_NAMES.index("fishing_mortality")
LEGAL, UNFISHED = SERIES_NAMES.index("legal_lobster_t"), SERIES_NAMES.index("unfished_legal_t")
_SERIES_BY_MEASURE = {
    "catch_t": "catch_t",
    "catch_rate": "fishable_kg_per_ha",
    "legal_t": "legal_lobster_t",
    "large_t": "large_lobster_t",
    "unfished_share": "legal_lobster_t",
    "legal_index": "legal_lobster_t",
    "recruitment_share": "legal_lobster_t",  # a placeholder, which `predict_observations` overwrites
}
_CEILING_SD = 0.05  # of the soft penalty on log fishing mortality above the cap
_INITIAL_FISHING_SD = 0.5  # assumed: of the first year's log fishing mortality about its initial equilibrium value
_FIXED_EXPLOITATION_SD = 0.1  # in SDs of the prior
_MAX_LOG_ELASTICITY = 8.0


class ModelOutput(NamedTuple):
    """A batch of parameter sets, with the `series` and `numbers` of their `Trajectories`."""

    trials: ParameterSets
    series: np.ndarray
    numbers: np.ndarray


@dataclass(frozen=True, eq=False)
class AssessmentProblem:
    """The pooled model with its parameters, observations and error model.

    Attributes:
        grid_correction: The ratio of the spatial model's series to the pooled model's, estimated
            from early draws, with shape (series, case, year, area).
        fixed_exploitation: If set, the standard normal quantile of its prior at which exploitation
            is constrained.
    """

    stock: AssessedStock
    case_names: list[str]
    pooled_model: PooledModel
    parameter_space: ParameterSpace
    error_model: ErrorModel
    sizes: SizeLikelihood
    grid_correction: np.ndarray
    fixed_exploitation: float | None = None

    @property
    def series(self) -> pd.DataFrame:
        return self.error_model.series

    @property
    def cases(self) -> list[CatchSchedule]:
        return list(self.pooled_model.cases)

    @property
    def years(self) -> range:
        return self.parameter_space.years

    def truncate_observations(self, year: int) -> AssessmentProblem:
        """Return the problem without the indices, biomass estimates and size samples after `year`."""
        return replace(
            self,
            error_model=replace(self.error_model, terminal_year=year),
            sizes=replace(self.sizes, terminal_year=year),
        )

    @cached_property
    def _output_indices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        series_index = [SERIES_NAMES.index(_SERIES_BY_MEASURE[name]) for name in self.series["measure"]]
        year_index = self.series["year"].to_numpy(int) - self.years[0]
        return np.array(series_index, int), self.series["case"].to_numpy(int), year_index

    @cached_property
    def _area_weights(self) -> np.ndarray:
        """Weights (observation, area) that sum masses, and average catch rates by open reef area."""
        weights = np.zeros((len(self.series), len(self.stock.area_names)))
        for row_weights, row in zip(weights, self.series.itertuples(), strict=True):
            row_weights[list(row.areas)] = 1
            if row.measure == "catch_rate":
                row_weights *= self.pooled_model.fishery.compute_open_ha(row.year)
                row_weights /= max(row_weights.sum(), 1e-9)
        return weights

    @cached_property
    def _row_masks(self) -> dict[str, np.ndarray]:
        masks = {name: self.series["measure"].to_numpy() == name for name in _SERIES_BY_MEASURE}
        return masks | {"taken": (self.series["is_taken"] & (self.series["case"] == 0)).to_numpy()}

    @cached_property
    def log_observations(self) -> np.ndarray:
        return np.log(self.series["value"].to_numpy(float))

    @cached_property
    def _has_known_catch(self) -> np.ndarray:
        """A mask (year, area) of where the catch is known."""
        has_catch = find_imposed_catch_groups(self.cases[0]).sum(axis=0) > 0
        for row in self.series[self._row_masks["taken"]].itertuples():
            has_catch[row.year - self.years[0], list(row.areas)] = True
        return has_catch

    def run_model(self, points: np.ndarray) -> ModelOutput:
        """Run the pooled model at whitened `points` (trial, parameter), and apply the grid correction."""
        trials = self.parameter_space.transform_points(points)
        catch_factors = trials.catch_factors / self.grid_correction[CATCH, 0, : len(self.years)]
        vulnerability = trials.compute_vulnerability(len(self.stock.fishery.sexes))
        initial_fishing = np.asarray(trials.history.starting_fishing)[:, None]
        is_fished = np.maximum.accumulate(self._has_known_catch)

        def build_history(fishing: np.ndarray | None) -> LobsterHistory:
            fishing_mortality = np.where(is_fished, np.asarray(fishing), initial_fishing)
            return replace(trials.history, fishing_mortality=fishing_mortality)

        trajectories = self.pooled_model.simulate_trials(
            build_history(trials.history.fishing_mortality), catch_factors, vulnerability
        )
        history = build_history(trajectories.series[:, FISHING, 0, : len(self.years)])
        return ModelOutput(
            trials._replace(history=history), trajectories.series * self.grid_correction, trajectories.numbers
        )

    def predict_observations(
        self, history: LobsterHistory, series: np.ndarray
    ) -> tuple[np.ndarray, dict[SeriesKey, np.ndarray]]:
        """Predict every observation from the model's `series` (trial, series, case, year, area).

        Returns:
            The predictions (trial, observation), and the maximum-likelihood catchability (trial,)
            of each relative series.
        """
        (series_index, case_index, year_index), weights = self._output_indices, self._area_weights
        predictions = (series[:, series_index, case_index, year_index] * weights).sum(axis=-1)
        is_depletion = self._row_masks["unfished_share"]
        unfished_t = series[:, UNFISHED][:, case_index[is_depletion], year_index[is_depletion]]
        predictions[:, is_depletion] /= (unfished_t * weights[is_depletion]).sum(axis=-1)
        is_recruitment = self._row_masks["recruitment_share"]
        assert history.recruits_t is not None and history.mean_recruits_t is not None
        recruits_t = (history.recruits_t[:, year_index[is_recruitment]] * weights[is_recruitment]).sum(axis=-1)
        predictions[:, is_recruitment] = recruits_t / (history.mean_recruits_t @ weights[is_recruitment].T)
        predictions, catchabilities = np.maximum(predictions, 1e-3 * (series_index == CATCH) + 1e-9), {}
        for key, rows in self.error_model.relative_series_rows.items():
            precisions = self.error_model.stated_sd[rows] ** -2 * (self.error_model.is_included[rows] + 1e-12)
            log_ratios = self.log_observations[rows] - np.log(predictions[:, rows])
            catchabilities[key] = np.exp(log_ratios @ precisions / precisions.sum())
            predictions[:, rows] *= catchabilities[key][:, None]
        return predictions, catchabilities

    @property
    def has_exploitation_prior(self) -> bool:
        return bool(self.parameter_space.has_scale_parameter and self._has_known_catch.any())

    def compute_mean_log_fishing(self, run: ModelOutput) -> np.ndarray:
        """Compute each trial's mean log fishing mortality, weighted by the known catch of each year and area."""
        fishing, catch_t = (run.series[:, series_index, 0, : len(self.years)] for series_index in (FISHING, CATCH))
        weights = (catch_t + 1e-12) * self._has_known_catch
        return (np.log(fishing + 1e-6) * weights).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))

    def compute_max_exploitation_penalties(self, run: ModelOutput) -> np.ndarray:
        """Compute the standardised excess of log fishing mortality over its cap, with shape (trial, year * area)."""
        max_fishing = -np.log1p(-self.stock.section.most_exploitation)
        fishing = np.asarray(run.trials.history.fishing_mortality)
        excess = np.maximum(np.log(fishing / max_fishing + 1e-12), 0) / _CEILING_SD
        return excess.reshape(len(excess), -1)

    def compute_prior_residuals(self, run: ModelOutput) -> np.ndarray:
        """Compute the residuals of the priors on fishing mortality: its mean, its initial value and its cap."""
        history, blocks = run.trials.history, []
        if self.has_exploitation_prior:
            low, high = np.log(-np.log1p(-np.array(self.stock.section.exploitation)))
            log_fishing = self.compute_mean_log_fishing(run)[:, None]
            normals = (log_fishing - (low + high) / 2) / ((high - low) / 3.92)
            fixed_z_score = self.fixed_exploitation
            blocks.append(normals if fixed_z_score is None else (normals - fixed_z_score) / _FIXED_EXPLOITATION_SD)
        if self.parameter_space.starts_fished:
            areas = np.arange(self._has_known_catch.shape[1])
            first_fishing = np.asarray(history.fishing_mortality)[:, self._has_known_catch.argmax(axis=0), areas]
            blocks.append(
                np.log((first_fishing + 1e-3) / (np.asarray(history.starting_fishing) + 1e-3)) / _INITIAL_FISHING_SD
            )
        return np.hstack([*blocks, self.compute_max_exploitation_penalties(run)])

    @cached_property
    def catch_groups(self) -> np.ndarray:
        """The masks (group, year, area) of imposed catch whose fishing mortality depends on estimated recruitment."""
        groups = find_imposed_catch_groups(self.cases[0])
        return groups if self.parameter_space.has_scale_parameter else groups[:0]

    def compute_fishing_elasticity(self, run: ModelOutput) -> np.ndarray:
        """Approximate -d log(fishing mortality) / d log(recruitment), with shape (trial, group).

        At equilibrium it is about unfished biomass / fished biomass. A stock that starts at a specified
        depletion approaches that value only as its initial cohorts die.
        """
        historical, groups = run.series[:, :, 0, : len(self.years)], self.catch_groups
        depletion_excess = np.maximum(historical[:, UNFISHED] / (historical[:, LEGAL] + 1e-9) - 1, 0)
        if self.parameter_space.starts_fished:
            mortality = run.trials.history.biology["lobster_mortality"][:, None, None]
            depletion_excess *= -np.expm1(-mortality * groups.any(axis=0).cumsum(axis=0))
        weights = (historical[:, None, CATCH] + 1e-12) * groups
        return 1 + (depletion_excess[:, None] * weights).sum(axis=(2, 3)) / weights.sum(axis=(2, 3))

    def compute_log_errors(self, run: ModelOutput) -> np.ndarray:
        """Compute log(predicted / observed), adjusting each reported catch by the trial's catch factor."""
        log_errors = np.log(self.predict_observations(run.trials.history, run.series)[0]) - self.log_observations
        is_catch, weights = self._row_masks["taken"], self._area_weights[self._row_masks["taken"]]
        catch_factors = (run.trials.catch_factors[:, self._output_indices[2][is_catch]] * weights).sum(axis=-1)
        log_errors[:, is_catch] -= np.log(catch_factors / weights.sum(axis=-1))
        return log_errors

    def compute_residuals(self, run: ModelOutput) -> np.ndarray:
        """Compute the standardised residuals, with shape (trial, residual).

        In order, they are the lognormal series, the multinomial size counts, the priors on fishing,
        and a change-of-variables term for each of `catch_groups`. High fishing mortality corresponds
        to a narrow range of recruitment, so without that term the implied prior on exploitation
        would differ from the stated one.
        """
        size_residuals = self.sizes.compute_residuals(self.sizes.predict_proportions(run.numbers, run.trials.scalars))
        change_of_variables_residuals = np.sqrt(
            2 * np.maximum(_MAX_LOG_ELASTICITY - np.log(self.compute_fishing_elasticity(run)), 0)
        )
        series_residuals = self.compute_log_errors(run) @ self.error_model.whitening_matrix.T
        return np.hstack(
            [series_residuals, size_residuals, self.compute_prior_residuals(run), change_of_variables_residuals]
        )

    def compute_expected_chi_squared(self, run: ModelOutput) -> float:
        """Compute the expected sum of squared residuals and parameters at the mode, under a correct model.

        The change-of-variables terms are excluded.
        """
        size_term = self.sizes.compute_expected_deviance(
            self.sizes.predict_proportions(run.numbers, run.trials.scalars).mean(0)
        )
        prior_count = self.compute_prior_residuals(run).shape[1] - self.compute_max_exploitation_penalties(run).shape[1]
        series_term = (~self.series["is_imposed"]).sum() - len(self.error_model.relative_series_rows)
        return max(series_term + size_term + prior_count, 1)


_HYPERPARAMETER_UPDATE_COUNT = 4
_GRID_CORRECTION_RUNS = 8
_TEMPERING_WEIGHT_FACTOR = 20
_BATCH_SIZE = 128  # trials per batch, which bounds memory use


@dataclass(frozen=True, eq=False)
class StockTarget(Target):
    """The assessment's posterior as a sampler target, with empirical Bayes updates of its error model."""

    problem: AssessmentProblem
    has_fixed_hyperparameters: bool = False
    min_tuning_inverse_temperature = 0  # reweighting can shrink the size samples 50-fold, so it starts immediately

    @property
    def max_chains_per_island(self) -> int:
        return 32

    @property
    def hyperparameter_update_count(self) -> int:
        return 0 if self.has_fixed_hyperparameters else _HYPERPARAMETER_UPDATE_COUNT

    @property
    def chains_per_task(self) -> int:
        return _BATCH_SIZE

    @property
    def parameter_count(self) -> int:
        return self.problem.parameter_space.parameter_count

    @cached_property
    def is_quadratic(self) -> np.ndarray:
        return np.isin(range(self.parameter_count), self.problem.parameter_space.time_invariant_indices)

    def evaluate_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals, and monitor each area's final legal biomass and the time-invariant parameters."""
        problem, run = self.problem, self.problem.run_model(points)
        legal_t = run.series[:, LEGAL, 0, len(problem.years) - 1]
        return problem.compute_residuals(run), np.hstack(
            [legal_t, points[:, problem.parameter_space.time_invariant_indices]]
        )

    def approximate_posterior(self, points: np.ndarray, executor: Executor) -> LaplaceApproximation:
        """Fit a Laplace approximation about the posterior draws `points` (draw, parameter)."""

        def compute_residuals(points: np.ndarray) -> np.ndarray:
            batches = np.array_split(points, -(-len(points) // _BATCH_SIZE))
            return np.vstack([chains.residuals for chains in executor.map(Chains.from_points, self, batches)])

        return fit_laplace_approximation(compute_residuals, points)

    def update_hyperparameters(self, points: np.ndarray, remaining_updates: int | None, executor: Executor) -> Self:
        """Reweight the size samples and, after tempering, re-estimate the process errors and the grid correction."""
        if self.has_fixed_hyperparameters or (remaining_updates is None and not self.problem.sizes.samples):
            return self
        problem, run = self.problem, self.problem.run_model(points)
        proportions = problem.sizes.predict_proportions(run.numbers, run.trials.scalars).mean(axis=0)
        # Downweighted samples are fitted poorly, which would keep their weight low, so tempering inflates it.
        weight_factor = _TEMPERING_WEIGHT_FACTOR if remaining_updates is None else 1
        problem = replace(problem, sizes=problem.sizes.apply_francis_weighting(proportions, weight_factor))
        if remaining_updates is not None:
            problem = replace(
                problem,
                error_model=problem.error_model.estimate_process_errors(self.approximate_posterior(points, executor)),
            )
        if remaining_updates == 1:
            problem = _apply_grid_correction(problem, points[:: len(points) // _GRID_CORRECTION_RUNS], executor)
        return replace(self, problem=problem)


def _record_grid_series(fork: Fork) -> np.ndarray:
    """Run one case on the spatial model, giving (series, year, area) from the model's first year."""
    record = record_outputs(fork)
    depletion = np.maximum(record["legal_pct_of_unfished"], 1e-12) / 100
    record["unfished_legal_t"] = record["legal_lobster_t"] / depletion
    return np.array([record[name][:, : len(fork.branch.model.rules.area_names)] for name in SERIES_NAMES])


def run_on_grid(problem: AssessmentProblem, history: LobsterHistory, run_count: int, executor: Executor) -> np.ndarray:
    """Run the first `run_count` draws of `history` on the spatial model, giving (run, series, case, year, area)."""
    assert problem.stock.model is not None
    years = range(problem.years[0], max(case.years.stop for case in problem.cases))
    lobsters = replace(history, future="long-term", varies=False)
    model = replace(problem.stock.model, years=years, map_years=(), lobsters=lobsters)
    replicate_streams = [RandomStreams(problem.stock.scenario.ensemble.seed, index) for index in range(run_count)]
    past, *projections = problem.cases
    branches = [Branch(replace(model, rules=past.rules), past.years.stop, last_year=past.years[-1])]
    for case in projections:
        case_model = replace(model, rules=case.rules, lobsters=lobsters.truncate_recruitment(case.years[0] - 1))
        branches.append(Branch(case_model, case.years[0], last_year=case.years[-1], fork_method="copy"))
    series = np.full((run_count, len(SERIES_NAMES), len(branches), len(years), len(model.rules.area_names)), np.nan)
    runs = run_ensemble(Branches(model, branches), replicate_streams, _record_grid_series, executor, "On the grid")
    for run_index, run in enumerate(runs):
        for case_index, case in enumerate(problem.cases):
            year_slice = slice(case.years[0] - years[0], case.years.stop - years[0])
            series[run_index, :, case_index, year_slice] = run[case_index][:, year_slice]
    return series


def _apply_grid_correction(problem: AssessmentProblem, points: np.ndarray, executor: Executor) -> AssessmentProblem:
    """Scale the pooled model's output to the spatial model's, which has one sex and so cannot correct a two-sex fit."""
    model = problem.stock.model
    if model is None or len(problem.stock.fishery.sexes) > 1:
        return problem
    run = problem.run_model(points[:_GRID_CORRECTION_RUNS])
    grid_series = run_on_grid(problem, run.trials.history, _GRID_CORRECTION_RUNS, executor).mean(axis=0)
    ratio = np.nan_to_num((grid_series + 1e-9) / (run.series.mean(axis=0) / problem.grid_correction + 1e-9), nan=1)
    ratio[FISHING] = ratio[CATCH, 1:] = 1
    for year in problem.years:  # under a TAC, both models take the same catch
        for tac in model.rules.get_tacs(year):
            ratio[CATCH, 0, year - problem.years[0], list(tac.areas)] = 1
    return replace(problem, grid_correction=ratio)
