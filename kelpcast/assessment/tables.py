"""Summary tables of an assessment's posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from kelpcast.assessment.diagnostics import Retrospective, compute_reference_points
from kelpcast.assessment.parameters import transform_to_lognormal
from kelpcast.assessment.pooled_model import SERIES_NAMES
from kelpcast.assessment.problem import AssessmentProblem, ModelOutput
from kelpcast.comparison.estimates import compute_prediction_interval, tabulate_draws
from kelpcast.inference.surrogate import LaplaceApproximation, detect_boundary_pileup, estimate_jacobian
from kelpcast.scenario.posterior_file import FitDiagnostics
from spatial.parameters import get_spatial_parameter_table

MAX_IDENTIFIABLE_SD_RATIO = 0.75
EXPLOITATION = "exploitation"
_MAX_INTERVAL_RATIO = 4.0  # p95 / p05, above which a quantity is non-identifiable
_PRIOR_TAIL_PROBABILITY = 0.025  # beyond each end of a prior's 95% interval


@dataclass(frozen=True, eq=False)
class AssessmentFit:
    """A fitted assessment.

    Attributes:
        laplace: The Laplace approximation of the posterior.
        points: Whitened posterior draws, with shape (draw, parameter).
        predictions: Each draw's prediction of each observation, with shape (draw, observation).
        grid_predictions: The spatial model's predictions for the first few draws, if there is a reef map.
    """

    problem: AssessmentProblem
    laplace: LaplaceApproximation
    points: np.ndarray
    run: ModelOutput
    predictions: np.ndarray
    grid_predictions: np.ndarray | None
    diagnostics: FitDiagnostics
    evaluation_count: int
    retrospective: Retrospective

    @cached_property
    def msy(self) -> dict[str, np.ndarray]:
        """The reference points, each with shape (draw, area)."""
        return compute_reference_points(self.problem, self.run.trials)

    @cached_property
    def priors(self) -> dict[str, tuple[list[float], np.ndarray, np.ndarray]]:
        """For each stated prior: its 95% interval, the posterior draws, and those draws as its standard normals."""
        parameter_space, section = self.problem.parameter_space, self.problem.stock.section
        normals = self.points[:, parameter_space.block_slices["single"]].T
        priors = {
            name: (interval, transform_to_lognormal(interval, standardised), standardised)
            for (name, interval), standardised in zip(parameter_space.priors.items(), normals, strict=True)
        }
        if self.problem.has_exploitation_prior:
            standardised = self.problem.compute_prior_residuals(self.run)[:, 0]
            rates = (-np.log1p(-np.array(section.exploitation))).tolist()
            priors[EXPLOITATION] = (
                section.exploitation,
                -np.expm1(-transform_to_lognormal(rates, standardised)),
                standardised,
            )
        return priors


def _get_historical_series(problem: AssessmentProblem, run: ModelOutput) -> dict[str, np.ndarray]:
    historical = run.series[:, :, 0, : len(problem.years)]
    return dict(zip(SERIES_NAMES, historical.swapaxes(0, 1), strict=True))


def _compute_reported_quantities(problem: AssessmentProblem, run: ModelOutput) -> dict[str, np.ndarray]:
    """Compute the reported parameters and derived quantities, each with shape (draw,)."""
    history, parameter_space, year = run.trials.history, problem.parameter_space, problem.years[-1]
    final_year = {name: values[:, -1] for name, values in _get_historical_series(problem, run).items()}
    mean_recruits_t, legal_t = np.asarray(history.mean_recruits_t), final_year["legal_lobster_t"]
    prior_by_suffix = {"mortality": "lobster_mortality", "growth": "growth_factor", "mm": "max_size_factor"}
    values = {
        name: draws
        for name, draws in history.biology.items()
        if prior_by_suffix[name.rpartition("_")[2]] in parameter_space.priors
        or (parameter_space.tags and "male" in name)
    }
    by_area = {f"legal_t in {year}": legal_t, f"unfished_share in {year}": legal_t / final_year["unfished_legal_t"]}
    if parameter_space.has_scale_parameter:
        by_area["mean_recruits_t"] = mean_recruits_t
        if mean_recruits_t.shape[1] > 1:
            by_area["share of recruits"] = mean_recruits_t / mean_recruits_t.sum(axis=1, keepdims=True)
    for title, columns in by_area.items():
        pairs = zip(problem.stock.area_names, columns.T, strict=True)
        values |= {f"{title}, area {name}": column for name, column in pairs}
    values |= {name: draws for name, draws in run.trials.scalars.items() if name not in values}
    if problem.has_exploitation_prior:
        values[EXPLOITATION] = -np.expm1(-np.exp(problem.compute_mean_log_fishing(run)))
    return values


def _compute_sd_ratios(fit: AssessmentFit) -> np.ndarray:
    """Compute each quantity's posterior SD relative to its SD given only the catches and priors."""
    problem, laplace = fit.problem, fit.laplace

    def compute_log_quantities(points: np.ndarray) -> np.ndarray:
        return np.log(np.maximum([*_compute_reported_quantities(problem, problem.run_model(points)).values()], 1e-12)).T

    gradients = estimate_jacobian(compute_log_quantities, fit.points.mean(axis=0))
    is_data = np.zeros(len(laplace.residuals), bool)
    is_data[: len(problem.series)] = ~problem.series["is_taken"]
    is_data[len(problem.series) :][: problem.sizes.is_compared.sum()] = True
    prior_only = LaplaceApproximation(laplace.point, laplace.residuals[~is_data], laplace.jacobian[~is_data])
    return laplace.compute_sd_ratios(gradients) / prior_only.compute_sd_ratios(gradients)


def build_parameter_table(fit: AssessmentFit) -> pd.DataFrame:
    """Tabulate each quantity's median, 90% interval, identifiability and prior bounds."""
    values, declarations = _compute_reported_quantities(fit.problem, fit.run), get_spatial_parameter_table()
    table = tabulate_draws(pd.DataFrame(values))
    table["spread_left"] = _compute_sd_ratios(fit)
    if tags := fit.problem.parameter_space.tags:  # the tag data are already part of the prior
        table.loc[[name for name in values if name in tags.sd_ratios], "spread_left"] *= pd.Series(tags.sd_ratios)
    is_narrow = table["p95"] < _MAX_INTERVAL_RATIO * table["p05"]
    table["pinned_down"] = (table["spread_left"] < MAX_IDENTIFIABLE_SD_RATIO) & is_narrow
    table["triton"] = [declarations[name].estimate if name in declarations else np.nan for name in values]
    table[["prior_low", "prior_high"]], table["at_bound"] = np.nan, False
    for name, (interval, _, normals) in fit.priors.items():
        table.loc[name, ["prior_low", "prior_high"]] = interval
        table.loc[name, "at_bound"] = bool(detect_boundary_pileup(ndtr(normals)[:, None], _PRIOR_TAIL_PROBABILITY)[0])
    if (
        fit.problem.parameter_space.has_scale_parameter
        and detect_boundary_pileup(ndtr(fit.points[:, :1]), _PRIOR_TAIL_PROBABILITY)[0]
    ):
        table.loc[table.index.str.startswith("mean_recruits_t"), "at_bound"] = True
    if (
        EXPLOITATION in values
        and (fit.problem.compute_max_exploitation_penalties(fit.run) > 0).any(axis=1).mean() > 0.25
    ):
        table.loc[EXPLOITATION, "at_bound"] = True
    return table.rename_axis("quantity").reset_index()


def build_observation_table(fit: AssessmentFit) -> pd.DataFrame:
    """Tabulate each observation with its fitted value, 90% interval and standardised residual."""
    problem, series = fit.problem, fit.problem.series
    median, (low, high) = np.median(fit.predictions, axis=0), compute_prediction_interval(fit.predictions)
    grid_values = np.nan
    if fit.grid_predictions is not None:
        grid_values = median * np.median(fit.grid_predictions / fit.predictions[: len(fit.grid_predictions)], axis=0)
    table = pd.DataFrame(
        {
            "measure": series["measure"],
            "series": series["series"],
            "projection": [problem.case_names[case] for case in series["case"]],
            "area": series["areas"].map(problem.stock.fishery.rules.format_group_name),
            "year": series["year"],
            "observed": series["value"],
            "cv": series["cv"],
            "cv_used": np.sqrt(np.expm1(problem.error_model.marginal_sd**2)),
            "fitted": median,
            "p05": low,
            "p95": high,
            "residual": (problem.log_observations - np.log(median)) / problem.error_model.marginal_sd,
            "on_grid": grid_values,
            "source": series["origin"],
        }
    )
    return table.sort_values(["measure", "projection", "area", "series", "year"], ignore_index=True)


def _summarise_percentiles(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, draws in values.items():
        columns |= {name: np.median(draws, axis=0)} | compute_prediction_interval(draws).to_columns(name)
    return {name: column.ravel() for name, column in columns.items()}


def build_stock_table(fit: AssessmentFit) -> pd.DataFrame:
    """Tabulate stock status by year and area, as medians with 90% intervals."""
    problem, history, series = fit.problem, fit.run.trials.history, _get_historical_series(fit.problem, fit.run)
    recruits_t, mean_recruits_t = np.asarray(history.recruits_t), np.asarray(history.mean_recruits_t)
    legal_t, fishing = series["legal_lobster_t"], series["fishing_mortality"]
    values = {
        "legal_t": legal_t,
        "large_t": series["large_lobster_t"],
        "unfished_share": legal_t / series["unfished_legal_t"],
        "catch_t": series["catch_t"],
        "recruitment_share": recruits_t / mean_recruits_t[:, None],
        EXPLOITATION: -np.expm1(-fishing),
        "legal_over_msy": legal_t / fit.msy["legal_t_at_msy"][:, None],
        "fishing_over_msy": fishing / fit.msy["fishing_at_msy"][:, None],
    }
    index = pd.MultiIndex.from_product([problem.years, problem.stock.area_names], names=["year", "area"])
    return pd.DataFrame(_summarise_percentiles(values), index).reset_index()


def build_msy_table(fit: AssessmentFit) -> pd.DataFrame:
    """Tabulate each area's reference points, as medians with 90% intervals."""
    return pd.DataFrame({"area": fit.problem.stock.area_names} | _summarise_percentiles(fit.msy))


def build_size_table(fit: AssessmentFit) -> pd.DataFrame:
    """Tabulate the observed and fitted proportions of each size sample."""
    sizes, rules = fit.problem.sizes, fit.problem.stock.fishery.rules
    fitted = sizes.predict_proportions(fit.run.numbers, fit.run.trials.scalars).mean(axis=0)
    sample_index, class_index = np.nonzero(sizes.is_compared)
    samples = [sizes.samples[index] for index in sample_index]
    return pd.DataFrame(
        {
            "year": [sample.year for sample in samples],
            "area": [rules.format_group_name(sample.areas) for sample in samples],
            "sex": ["both" if sample.sex is None else ("male", "female")[sample.sex] for sample in samples],
            "size_mm": sizes.mid_mm[class_index],
            "observed": sizes.observed[sample_index, class_index],
            "fitted": fitted[sample_index, class_index],
            "residual": -sizes.compute_residuals(fitted[None])[0],
        }
    )
