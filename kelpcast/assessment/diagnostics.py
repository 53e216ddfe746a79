"""Standard assessment diagnostics: retrospective analysis, hindcast cross-validation and MSY reference points."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from kelpcast.assessment.parameters import ParameterSets
from kelpcast.assessment.problem import LEGAL, AssessmentProblem, StockTarget
from kelpcast.execution.executors import Executor
from kelpcast.inference.sampler import Sampler
from kelpcast.io.array_store import load_or_compute_array
from local_dynamics import equilibrium
from local_dynamics.parameters import STEPS_PER_YEAR

_PEEL_COUNT = 5
_MIN_DATA_YEARS = 4
_DRAWS_PER_PEEL = 192


class Retrospective(NamedTuple):
    """The results of a retrospective analysis.

    Attributes:
        legal_t: Median legal biomass by year, with a column per terminal year, the full fit first.
        hindcast: Observed, predicted and naive (`no_change`) values of each index, one year ahead.
    """

    legal_t: pd.DataFrame
    hindcast: pd.DataFrame

    @property
    def mohns_rho(self) -> float:
        """Mohn's rho (Mohn 1999): the mean relative difference of each peel's terminal estimate from the full fit."""
        full_year, *peel_years = self.legal_t.columns
        relative_errors = [self.legal_t[year][year] / self.legal_t[full_year][year] - 1 for year in peel_years]
        return float(np.mean(relative_errors)) if relative_errors else np.nan

    @property
    def hindcast_skill(self) -> pd.DataFrame:
        """The mean absolute scaled error (MASE; Hyndman and Koehler 2006) of each log index."""
        log_values = np.log(self.hindcast[["observed", "predicted", "no_change"]].astype(float))
        errors = log_values[["predicted", "no_change"]].sub(log_values["observed"], axis=0).abs()
        by_index = errors.groupby(self.hindcast["index"])
        mase = by_index["predicted"].mean() / by_index["no_change"].mean()
        return pd.DataFrame({"figures": by_index.size(), "mase": mase}).reset_index()


def format_index_name(problem: AssessmentProblem, measure: str, areas: tuple[int, ...], label: str) -> str:
    """Format an abundance index's display name, with its areas if the stock has several."""
    rules = problem.stock.fishery.rules
    area_label = f"area {rules.format_group_name(areas)}" if rules.has_areas else ""
    return ", ".join(filter(None, [label or measure, area_label]))


def run_retrospective(
    problem: AssessmentProblem,
    sampler: Sampler[StockTarget],
    draws: np.ndarray,
    checkpoint_directory: Path,
    executor: Executor,
) -> Retrospective:
    """Refit with the last year of data removed, then the last two, and so on.

    Catches are retained, so each peel also predicts the next year's indices.

    Args:
        problem: The full problem.
        sampler: The sampler that fitted `problem`, whose chains warm-start each peel.
        draws: The full fit's posterior draws, with shape (draw, parameter).
        checkpoint_directory: Where the peels' draws are cached.
        executor: Runs the model evaluations.
    """
    series, years = problem.series, problem.years
    year_column = series["year"][~series["is_taken"] & (series["case"] == 0)]
    data_years = sorted({*year_column, *(sample.year for sample in problem.sizes.samples)})
    terminal_years = data_years[_MIN_DATA_YEARS - 1 :][: -_PEEL_COUNT - 2 : -1] or [years[-1]]
    legal_t: dict[int, pd.Series] = {}
    rows = []

    def refit_peels() -> np.ndarray:
        with executor.open_progress_bar("Retrospective", len(terminal_years) - 1) as advance:
            peel_points = np.empty((len(terminal_years) - 1, _DRAWS_PER_PEEL, draws.shape[1]))
            for points, terminal_year in zip(peel_points, terminal_years[1:], strict=True):
                points[:] = sampler.sample_perturbed_target(
                    StockTarget(problem.truncate_observations(terminal_year), True), _DRAWS_PER_PEEL
                )
                advance()
        return peel_points

    for terminal_year, points in zip(
        terminal_years, [draws, *load_or_compute_array(checkpoint_directory / "peels.npz", refit_peels)], strict=True
    ):
        peel_problem = problem.truncate_observations(terminal_year) if legal_t else problem
        run = peel_problem.run_model(points)
        by_year = np.median(run.series[:, LEGAL, 0, : terminal_year + 1 - years[0]].sum(axis=-1), axis=0)
        legal_t[terminal_year] = pd.Series(by_year, years[: len(by_year)])
        predicted = np.median(peel_problem.predict_observations(run.trials.history, run.series)[0], axis=0)
        next_year = min((year for year in data_years if year > terminal_year), default=None)
        for (measure, areas, _), row_indices in problem.error_model.relative_series_rows.items():
            observations = series.iloc[row_indices].query("case == 0").sort_values("year")
            fitted_observations = observations[observations["year"] <= terminal_year]
            if fitted_observations.empty:
                continue
            for row_index, row in observations[observations["year"] == next_year].iterrows():
                name = format_index_name(problem, measure, areas, row["source"])
                rows.append(
                    [name, next_year, row["value"], predicted[row_index], fitted_observations["value"].iloc[-1]]
                )
    columns = ["index", "year", "observed", "predicted", "no_change"]
    return Retrospective(pd.DataFrame(legal_t).rename_axis("year"), pd.DataFrame(rows, columns=columns))


def compute_reference_points(problem: AssessmentProblem, trials: ParameterSets) -> dict[str, np.ndarray]:
    """Compute equilibrium reference points, each with shape (draw, area).

    All reef is treated as open, under the final year's size limits. Recruitment is external and
    independent of the stock, so MSY is the maximum yield per recruit, subject to the cap on
    exploitation. The precautionary reference point leaves 40% of the unfished legal biomass.
    """
    fishery, history = problem.stock.fishery, trials.history
    mean_recruits_t = np.asarray(history.mean_recruits_t)
    legal_fraction = fishery.compute_legal_fraction(problem.years[-1])
    growth = fishery.build_growth_matrices(history.biology, len(mean_recruits_t))
    max_fishing = -np.log1p(-problem.stock.section.most_exploitation)
    fishing_grid, equilibria = np.r_[0, np.geomspace(0.01, max_fishing, 120)], []
    fished_fraction = legal_fraction * trials.compute_vulnerability(len(fishery.sexes))[:, None, :, None]
    for fishing in fishing_grid:
        pool_fishing = np.full((len(mean_recruits_t), len(legal_fraction)), fishing)
        biomass_per_recruit = fishery.compute_biomass_per_recruit(
            growth, history.biology["lobster_mortality"], pool_fishing, fished_fraction
        )
        by_pool = [(biomass_per_recruit * fraction).sum(axis=(2, 3)) for fraction in (legal_fraction, fished_fraction)]
        equilibria.append(by_pool * fishery.recruit_fraction @ fishery.area_membership * mean_recruits_t)
    legal_t, exposed_t = np.swapaxes(equilibria, 0, 1)
    catch_t = exposed_t * (equilibrium.compute_step_loss(fishing_grid) * STEPS_PER_YEAR)[:, None, None]
    msy_index, b40_index = catch_t.argmax(axis=0), abs(legal_t - 0.4 * legal_t[0]).argmin(axis=0)
    return {
        "msy_t": catch_t.max(axis=0),
        "legal_t_at_msy": np.take_along_axis(legal_t, msy_index[None], 0)[0],
        "fishing_at_msy": fishing_grid[msy_index],
        "yield_t_at_40pct": np.take_along_axis(catch_t, b40_index[None], 0)[0],
        "fishing_at_40pct": fishing_grid[b40_index],
    }
