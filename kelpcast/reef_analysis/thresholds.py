"""Tipping points and reference points, estimated by logistic regression on Monte Carlo runs."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from statsmodels.discrete.discrete_model import Logit

from kelpcast.reef_analysis.monte_carlo import BIOMASS_UNIT, describe_experiment
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from local_dynamics.monte_carlo import Experiment, ReefTrajectories

FULL_FISHING_RANGE = {"fishing_mortality": (0.0, 2.5)}
_Z_95 = 1.96
_MIN_RUNS_PER_OUTCOME = 10


@dataclass(frozen=True)
class Threshold:
    """The biomass at which a fitted logistic curve crosses a level, with its 95% confidence interval.

    If there is no estimate, `value` is NaN and `caution` gives the reason.
    """

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    caution: str = ""
    coefficients: tuple[float, float] = (np.nan, np.nan)


def fit_threshold(x: np.ndarray, outcome: np.ndarray, level: float) -> Threshold:
    """Estimate the `x` at which a logistic regression of `outcome` equals `level`, with Fieller's interval.

    Both arrays have shape (run,) or (year, run). The covariance is cluster-robust, with each run as one cluster.
    """
    run_index = np.broadcast_to(np.arange(x.shape[-1]), x.shape).ravel()
    x, outcome = x.ravel().astype(float), outcome.ravel().astype(float)
    positive_x, negative_x = x[outcome > 0], x[outcome < 1]
    if min(len(np.unique(run_index[outcome >= 0.5])), len(np.unique(run_index[outcome < 0.5]))) < _MIN_RUNS_PER_OUTCOME:
        return Threshold(caution=f"fewer than {_MIN_RUNS_PER_OUTCOME} runs have one of the outcomes")
    if np.ptp(x) == 0:
        return Threshold(caution="the biomass does not vary between runs")
    # Check for complete separation here, because statsmodels only warns and still returns coefficients.
    if positive_x.min() >= negative_x.max() or negative_x.min() >= positive_x.max():
        low, high = min(positive_x.max(), negative_x.max()), max(positive_x.min(), negative_x.min())
        return Threshold(np.nan, low, high, "the fit separates: the outcomes do not overlap")
    scale = x.std()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = Logit(outcome, np.column_stack([np.ones(len(x)), x / scale]))
        fit = model.fit(disp=False, maxiter=100, cov_type="cluster", cov_kwds={"groups": run_index})
    (intercept, slope), covariance = fit.params, fit.cov_params()
    if not (fit.converged and abs(slope) > _Z_95 * np.sqrt(covariance[1, 1])):
        return Threshold(caution="the outcome does not clearly depend on this biomass")
    # Fieller's interval: every x whose confidence interval for the linear predictor contains logit(level).
    offset = intercept - logit(level)
    squared_terms = np.array([slope**2, 2 * offset * slope, offset**2])
    variances = np.array([covariance[1, 1], 2 * covariance[0, 1], covariance[0, 0]])
    low, high = scale * np.sort(np.roots(squared_terms - _Z_95**2 * variances).real)
    value, caution = -scale * offset / slope, ""
    if not x.min() <= value <= x.max():
        caution = f"outside the simulated range, {x.min():,.0f} to {x.max():,.0f}: do not use it"
    return Threshold(value, low, high, caution, (intercept, slope / scale))


def define_threshold_regressions(
    kelp_start_runs: ReefTrajectories, barrens_start_runs: ReefTrajectories
) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray, float, str]]:
    """Map each (group, reference point) to its regression: (biomass, outcome, level, outcome label)."""
    regressions = {}
    for group, name in ("Urchins", "urchins"), ("Large lobsters", "large_lobsters"):
        regressions[group, "50% cover"] = getattr(kelp_start_runs, name), kelp_start_runs.cover, 0.5, "Kelp cover"
        regressions[group, "5% risk"] = (
            kelp_start_runs.compute_final_mean(name),
            kelp_start_runs.is_barrens,
            0.05,
            "Risk of barrens",
        )
        regressions[group, "75% recovery"] = (
            barrens_start_runs.compute_final_mean(name),
            barrens_start_runs.is_recovered,
            0.75,
            "Chance of recovery",
        )
    return regressions


def analyse_thresholds(experiment: Experiment) -> Analysis:
    """Simulate from both initial states, and estimate each urchin and large-lobster threshold."""
    experiment = replace(experiment, settings=FULL_FISHING_RANGE | dict(experiment.settings))
    kelp_start_runs, barrens_start_runs = (replace(experiment, start=start).run() for start in ("kelp", "barrens"))
    rows, panels, findings = [], [], []
    for (group, point), (x, outcome, level, outcome_name) in define_threshold_regressions(
        kelp_start_runs, barrens_start_runs
    ).items():
        fit = fit_threshold(x, outcome, level)
        rows.append([group, point, fit.value, fit.low, fit.high, fit.caution])
        if fit.caution:
            findings.append(f"{group} at {point}: {fit.caution}.")
        panels.append(_build_fit_panel(f"{group}: {point}", x.ravel(), outcome.ravel(), outcome_name, fit))
    table = pd.DataFrame(rows, columns=["group", "point", "biomass_g", "low_g", "high_g", "caution"])
    return Analysis(
        f"Thresholds ({BIOMASS_UNIT}, with 95% intervals)",
        findings,
        {"thresholds": table.to_dict("records")},
        table.drop(columns="caution").round(0),
        {"thresholds": table},
        panels,
        f"{describe_experiment(experiment)} Intervals cover sampling error only; where the figure's curve "
        "misses its points, the threshold is less sure.",
        "Points are means of runs with like biomass.",
    )


def _build_fit_panel(title: str, x: np.ndarray, outcome: np.ndarray, y_label: str, fit: Threshold) -> Panel:
    bins = pd.DataFrame({"x": x, "y": outcome.astype(float)}).groupby(pd.cut(np.sqrt(x), 25), observed=True)
    means = bins.mean()[bins.size() >= 5]
    grid = np.linspace(x.min(), np.percentile(x, 99.9), 400)
    curve = expit(fit.coefficients[0] + fit.coefficients[1] * grid)
    lines = [Line("Runs", means["x"], means["y"], style="o"), Line("Logistic fit", grid, curve)]
    markers = {} if fit.caution else {f"{fit.value:,.0f}": fit.value}
    return Panel(title + (" (no usable threshold)" if fit.caution else ""), BIOMASS_UNIT, y_label, lines, markers)
