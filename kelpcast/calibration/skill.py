"""Forecast skill on held-out spatial observations, against spatial-mean and nearest-neighbour baselines."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

from kelpcast.comparison.estimates import compare_rmse
from kelpcast.observations.totals import ADDITIVE_MEASURES, SpatialTotals
from kelpcast.observations.transects import Transects

LocatedSource = SpatialTotals | Transects
MODEL_FORECAST, FLAT, NEAREST = "kelpcast", "flat", "nearest"
_BASELINE_DESCRIPTIONS = {FLAT: "a flat map", NEAREST: "the nearest observation"}
_MIN_LOCATIONS, _DISTANCE_PER_YEAR_M = 6, 1e9


def compute_discrete_interval(samples: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's interval whose coverage is as near `level` as discrete `samples` allow.

    Where zero is likely, nothing can fall below an equal-tailed 90% interval, so it covers 95% or more. This
    interval moves the lower tail's unused probability to the upper tail.
    """
    low = np.percentile(samples, 50 * (1 - level), axis=0)
    high_rank = (samples < low - 1e-9).sum(axis=0) + int(np.ceil(level * len(samples)))
    return low, np.sort(samples, axis=0)[np.minimum(high_rank, len(samples)) - 1, np.arange(len(low))]


def get_source_title(source: LocatedSource) -> str:
    if isinstance(source, Transects):
        return f"transects: {source.surveys.name}"
    return "barrens" if source.is_map else source.measure


def _get_years(source: LocatedSource) -> np.ndarray:
    return source.surveys.years if isinstance(source, Transects) else source.years


def _to_scoring_scale(source: LocatedSource, values: np.ndarray) -> np.ndarray:
    """Return `values` on the scoring scale: logs for counts and totals with a cv, and otherwise unchanged."""
    if isinstance(source, Transects):
        return source.surveys.to_observed_log(values)
    return source.transform_values(values) if source.scale == "log" else values


def _tabulate_source(source: LocatedSource) -> pd.DataFrame:
    """Tabulate the observations. `size` is the reef area in m² for an additive measure, and otherwise 1."""
    is_additive = isinstance(source, SpatialTotals) and source.measure in ADDITIVE_MEASURES
    size = source.counted_m2.sum(axis=1) if isinstance(source, SpatialTotals) and is_additive else 1.0
    x_m, y_m = source.positions_m.T
    return pd.DataFrame({"year": _get_years(source), "x_m": x_m, "y_m": y_m, "value": source.values, "size": size})


def _predict_baselines(
    source: LocatedSource, training: pd.DataFrame, leave_one_out: bool = False
) -> dict[str, np.ndarray]:
    """Predict `source` from the nearest year of `training`. `leave_one_out` excludes each target's location."""
    targets = _tabulate_source(source)
    distance_m = cdist(targets[["x_m", "y_m"]], training[["x_m", "y_m"]])
    lag_years = abs(np.subtract.outer(_get_years(source), training["year"].to_numpy())).astype(float)
    if leave_one_out and (distance_m > 0).any(axis=1).all():
        lag_years[distance_m == 0] = np.inf
    per_size = (training["value"] / training["size"]).to_numpy()
    candidates = _to_scoring_scale(source, np.outer(per_size, targets["size"])).T
    is_nearest_year = lag_years == lag_years.min(axis=1, keepdims=True)
    nearest = (lag_years * _DISTANCE_PER_YEAR_M + distance_m).argmin(axis=1)
    return {
        FLAT: (candidates * is_nearest_year).sum(1) / is_nearest_year.sum(1),
        NEAREST: candidates[targets.index, nearest],
    }


def compare_with_baselines(
    held_out: LocatedSource, simulated: np.ndarray, training: Sequence[LocatedSource]
) -> pd.DataFrame:
    """Tabulate each observation of `held_out` with the model's forecast and the baselines.

    `simulated` holds posterior predictive samples with shape (run, value). The baselines use `training`, and take
    their 90% intervals from their leave-one-out errors on it.
    """
    samples, observed = _to_scoring_scale(held_out, simulated), _to_scoring_scale(held_out, held_out.values)
    low, high = compute_discrete_interval(samples, 0.9)
    rows = _tabulate_source(held_out)[["year", "x_m", "y_m"]].assign(
        evidence=get_source_title(held_out), observed=observed
    )
    rows = rows.assign(**{MODEL_FORECAST: samples.mean(axis=0)}, low=low, high=high)
    rows[f"inside_{MODEL_FORECAST}"] = (low - 1e-9 <= observed) & (observed <= high + 1e-9)
    training = [
        source for source in training if get_source_title(source) == get_source_title(held_out) and len(source.years)
    ]
    if not training:
        return rows
    table = pd.concat(map(_tabulate_source, training), ignore_index=True)
    training_forecasts = [
        (_predict_baselines(source, table, True), _to_scoring_scale(source, source.values)) for source in training
    ]
    for name, forecast in _predict_baselines(held_out, table).items():
        half_width = np.percentile(
            abs(np.hstack([forecasts[name] - true_values for forecasts, true_values in training_forecasts])), 90
        )
        rows[name], rows[f"inside_{name}"] = forecast, abs(forecast - observed) <= half_width + 1e-9
    return rows


def tabulate_skill(rows: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each forecast's RMSE (`error`), coverage, and Spearman correlation of the locations' means."""
    records = []
    for title, group in rows.groupby("evidence", sort=False):
        for name in (name for name in (MODEL_FORECAST, FLAT, NEAREST) if name in group and group[name].notna().any()):
            location_means = group.groupby(["x_m", "y_m"])[[name, "observed"]].mean().dropna()
            is_ranked = name != FLAT and location_means.nunique().min() > 1
            records.append(
                {"forecast": name, "evidence": title, "count": group[name].count()}
                | {"error": ((group[name] - group["observed"]) ** 2).mean() ** 0.5}
                | {"coverage_90": group[f"inside_{name}"].astype(float).mean()}
                | {"rank_correlation": spearmanr(location_means)[0] if is_ranked else np.nan}
            )
    return pd.DataFrame(records)


def describe_skill(rows: pd.DataFrame, prefix: str) -> list[str]:
    """Return a sentence on each source, comparing forecasts by a cluster bootstrap over locations."""
    lines, rng = [], np.random.default_rng(0)
    for title, group in rows.groupby("evidence", sort=False):
        clauses = []
        for name in (name for name in _BASELINE_DESCRIPTIONS if name in group and group[name].notna().any()):
            squares = (group[[MODEL_FORECAST, name]].sub(group["observed"], axis=0) ** 2).dropna().assign(n=1)
            location_sums = squares.groupby([group["x_m"], group["y_m"]]).sum().to_numpy()
            gain = compare_rmse(location_sums, rng)
            outcome = "beats" if gain.is_increase else "loses to" if gain.is_decrease else "cannot be told from"
            outcome = outcome if len(location_sums) >= _MIN_LOCATIONS else "cannot be told from"
            clauses.append(f"{outcome} {_BASELINE_DESCRIPTIONS[name]} ({squares[name].mean() ** 0.5:.3g})")
        error = ((group[MODEL_FORECAST] - group["observed"]) ** 2).mean() ** 0.5
        comparison = f", which {' and '.join(clauses)}" if clauses else ""
        lines.append(
            f"{prefix}, kelpcast's error for {title} is {error:.3g}{comparison}. Its 90% band holds "
            f"{group[f'inside_{MODEL_FORECAST}'].mean():.0%} of the {len(group):,} figures."
        )
    return lines


SCORING_METHOD_TEXT = (
    "Errors are root mean squares: in points for cover, in logs for counts and for totals with a "
    "cv, and otherwise in the total's unit. Bands include the survey's own error."
)
