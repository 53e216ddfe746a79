"""Spatial block cross-validation (Roberts et al. 2017): each block of coast is held out in turn and predicted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from habitats import crs as habitats_crs
from habitats.errors import InputError, format_option
from kelpcast.calibration import skill
from kelpcast.calibration.problem import CalibrationProblem
from kelpcast.calibration.report import CalibrationResult
from kelpcast.calibration.skill import LocatedSource
from kelpcast.execution.executors import Executor
from kelpcast.observations.base import ObservationModel, ObservationOperator
from kelpcast.observations.totals import Total, combine_totals
from kelpcast.observations.transects import Transects, simulate_counts_per_m2
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.reporting.html import Chapter
from local_dynamics.monte_carlo import create_process_rng
from spatial.random_streams import RandomStreams

_REPLICATE_COUNT, _SURVEYS_PER_REPLICATE = 200, 10
_MAX_LOCAL_FRACTION = 0.6  # of the reef: a total for more than this stays in every fit


def _list_sources(problem: CalibrationProblem) -> list[ObservationModel]:
    """Return the fitted sources, with single totals of small zones combined so that they too can be held out."""
    parcels, other_sources = problem.study.geography.parcels, []
    local_totals: dict[tuple[str, float], list[Total]] = {}
    for source in problem.observations.fitted:
        if (
            isinstance(source, Total)
            and 0 < parcels.reef_m2[source.zone].sum() < _MAX_LOCAL_FRACTION * parcels.reef_m2.sum()
        ):
            local_totals.setdefault((source.measure, source.min_size_mm), []).append(source)
        else:
            other_sources.append(source)
    return other_sources + [combine_totals(totals, parcels) for totals in local_totals.values()]


def assign_blocks(positions_m: np.ndarray, block_count: int) -> np.ndarray:
    """Return each position's block index, by recursive bisection along the principal axis into equal counts."""
    block = np.zeros(len(positions_m), int)
    if block_count > 1:
        centred_m = positions_m - positions_m.mean(axis=0)
        principal_axis = np.linalg.svd(centred_m, full_matrices=False)[2][0]
        order = np.argsort(
            centred_m @ principal_axis * np.sign(principal_axis[abs(principal_axis).argmax()]), kind="stable"
        )
        half = block_count // 2
        first, second = np.split(order, [len(order) * half // block_count])
        block[first] = assign_blocks(positions_m[first], half)
        block[second] = half + assign_blocks(positions_m[second], block_count - half)
    return block


class CrossValidation:
    """The folds and accumulated scores of a cross-validation. Every hypothesis's problem has the same blocks."""

    def __init__(self, problems: Sequence[CalibrationProblem], count: int) -> None:
        self.count, self._problems = count, problems
        self._sources = [_list_sources(problem) for problem in problems]
        located = [source for sources in self._sources for source in sources if isinstance(source, LocatedSource)]
        positions_m = np.unique(np.vstack([np.empty((0, 2)), *(source.positions_m for source in located)]), axis=0)
        if not 2 <= count <= len(positions_m):
            raise InputError(
                f"{format_option('folds', count)}: give from 2 up to the number of places that have "
                f"transects, barrens or totals of their own, which is {len(positions_m)}."
            )
        self._block = dict(zip(map(tuple, positions_m), assign_blocks(positions_m, count), strict=True))
        self._scores: list[pd.DataFrame] = []
        self._unreliable_count = 0

    def _is_in_fold(self, source: LocatedSource, fold: int) -> np.ndarray:
        return np.array([self._block[tuple(position)] == fold for position in source.positions_m])

    def iter_training_problems(self, fold: int, work_directory: Path) -> Iterator[tuple[CalibrationProblem, Path]]:
        """Yield each hypothesis's problem without block `fold`, and a directory for its checkpoints."""
        for index, (problem, sources) in enumerate(zip(self._problems, self._sources, strict=True)):
            training_sources = [
                source.select_rows(~self._is_in_fold(source, fold)) if isinstance(source, LocatedSource) else source
                for source in sources
                if not (isinstance(source, LocatedSource) and self._is_in_fold(source, fold).all())
            ]
            directory = work_directory / f"fold_{fold}_of_{self.count}_{index}"
            directory.mkdir(exist_ok=True)
            yield replace(problem, observations=problem.observations._replace(fitted=training_sources)), directory

    def score_fold(
        self, fold: int, fits: Sequence[CalibrationResult], weights: Sequence[float], executor: Executor
    ) -> None:
        """Score block `fold`. Each hypothesis that fits a source predicts it, in proportion to its weight."""
        samples_by_source: dict[tuple[str, bytes, bytes], tuple[LocatedSource, list[np.ndarray]]] = {}
        for fit, sources, weight in zip(fits, self._sources, weights, strict=True):
            located = (source for source in sources if isinstance(source, LocatedSource))
            held_out = [
                source.select_rows(is_held_out)
                for source in located
                if (is_held_out := self._is_in_fold(source, fold)).any()
            ]
            for source, samples in zip(
                held_out, _sample_posterior_predictive(held_out, fit, weight, executor), strict=True
            ):
                key = skill.get_source_title(source), source.years.tobytes(), source.values.tobytes()
                samples_by_source.setdefault(key, (source, []))[1].append(samples)
        training_sources = [
            source for source in fits[0].problem.observations.fitted if isinstance(source, LocatedSource)
        ]
        self._unreliable_count += not all(fit.diagnostics.is_good for fit in fits)
        self._scores += [
            skill.compare_with_baselines(source, np.vstack(parts), training_sources).assign(fold=fold + 1)
            for source, parts in samples_by_source.values()
        ]

    def add_to_analysis(self, analysis: Analysis) -> Analysis:
        """Return `analysis` with the cross-validation's findings, tables and chapter."""
        rows = pd.concat(self._scores, ignore_index=True)
        table, lines = skill.tabulate_skill(rows), skill.describe_skill(rows, "On blocks left out")
        if self._unreliable_count:
            lines.append(
                f"{self._unreliable_count} of the {self.count} fits without a block are drafts or have a "
                "bad verdict, so these scores are rough."
            )
        crs = self._problems[0].study.geography.parcels.grid.crs
        lon, lat = habitats_crs.transform(rows["x_m"], rows["y_m"], crs, habitats_crs.LON_LAT)
        description = (
            f"Each of {self.count} blocks of coast was left out of the fit in turn. The starting "
            "maps, predators and coastwide totals stayed in. The simple forecasts use the other "
            f"blocks' figures for the same year. {skill.SCORING_METHOD_TEXT}"
        )
        panels = [
            _build_scatter_panel(str(title), source_rows) for title, source_rows in rows.groupby("evidence", sort=False)
        ]
        return replace(
            analysis,
            findings=[analysis.findings[0], *lines, *analysis.findings[1:]],
            summary=analysis.summary | {"cross_validation": table.to_dict("records")},
            tables=analysis.tables
            | {"cross_validation": table}
            | {"left_out": rows.drop(columns=["x_m", "y_m"]).assign(longitude=lon, latitude=lat)},
            chapters=[Chapter("Blocks left out", description, panels, table), *analysis.chapters],
        )


def _sample_posterior_predictive(
    held_out: list[LocatedSource], fit: CalibrationResult, weight: float, executor: Executor
) -> Iterator[np.ndarray]:
    if not held_out:
        return
    seed = fit.problem.study.scenario.ensemble.seed
    replicate_streams = [
        RandomStreams(seed, replicate) for replicate in range(max(round(weight * _REPLICATE_COUNT), 1))
    ]
    operator = ObservationOperator(
        fit.model, [source.surveys if isinstance(source, Transects) else source for source in held_out]
    )
    predictions = operator.split_predictions(
        np.vstack(
            [*executor.map(ObservationOperator.simulate_predictions, operator, replicate_streams, "The block left out")]
        )
    )
    rng = create_process_rng(seed, "blocks left out")
    fitted = {
        training_source.surveys.name: training_source
        for training_source in fit.problem.observations.fitted
        if isinstance(training_source, Transects)
    }
    for source, true_values in zip(held_out, predictions, strict=True):
        true_values = np.repeat(true_values, _SURVEYS_PER_REPLICATE, axis=0)
        if isinstance(source, Transects):
            errors = fitted.get(source.surveys.name, source).site_model.error_parameters
            true_values = true_values + source.surveys.counted.background_per_m2
            yield np.array([simulate_counts_per_m2(source.surveys, run, errors, rng) for run in true_values])
        else:
            yield source.sample_observed_values(true_values, rng)


def _build_scatter_panel(title: str, rows: pd.DataFrame) -> Panel:
    limits = [rows["observed"].min(), rows["observed"].max()]
    lines = [Line("Left out", rows[skill.MODEL_FORECAST], rows["observed"], style="."), Line("Exact", limits, limits)]
    return Panel(title, "Forecast", "Observed", lines)
