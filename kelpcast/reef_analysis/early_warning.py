"""The residual-variance early-warning test, applied to a user's series or evaluated on simulated reefs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from habitats.errors import InputError
from kelpcast.io.tables import TableFile
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.scenario.readers.tables import read_series
from local_dynamics.alternative_models.early_warning import MIN_ANNUAL_CHANGES, PredatorSteadyState, run_residual_test
from local_dynamics.monte_carlo import Experiment, create_process_rng
from local_dynamics.parameters import RECOVERED_COVER

# Assumed observation errors of an annual survey, as standard deviations on the log scale.
_KELP_LOG_SD, _URCHIN_LOG_SD = 0.05, 0.2
_HORIZON_YEARS = 10
_COUNTING_NOISE_CAUTION = "Smaller counts are noisier, and that alone can give a warning."
RESIDUAL_TEST_LABEL, DENSITY_TRIGGER_LABEL = "residual test on kelp", "watching urchin density"


def _describe_steady_state() -> tuple[str, Panel]:
    predator, prey = PredatorSteadyState(), np.linspace(0.01, 1, 200)
    doubled = replace(predator, young_per_female=2 * predator.young_per_female)
    lines = [
        Line(name, prey, variant.compute_relative_abundance(prey))
        for name, variant in (("As published", predator), ("Twice the young", doubled))
    ]
    finding = (
        "In the method's steady state, a predator vanishes when its prey is down to "
        f"{predator.collapse_level:.2f} of unexploited, or {doubled.collapse_level:.2f} with twice "
        "the young."
    )
    return finding, Panel(
        "The method's steady state", "Prey, share of unexploited", "Predator, share of capacity", lines
    )


def analyse_series_warning(source: TableFile, column: str | None) -> Analysis:
    """Run the residual-variance test on one column of a monitoring series."""
    years, abundance = read_series(source, column)
    try:
        test = run_residual_test(years, abundance)
    except ValueError as error:
        raise InputError(f"{source.path.name} {error}.") from None
    order, (steady_state_finding, steady_state_panel) = np.argsort(test.depletion), _describe_steady_state()
    conclusion = (
        "grows as depletion deepens: a warning"
        if test.is_significant
        else "does not clearly grow with depletion: no warning"
    )
    rate_lines = [
        Line("Years", test.depletion, test.rate, style="o"),
        Line("Smooth", test.depletion[order], test.smoothed_rate[order]),
    ]
    return Analysis(
        f"Warning signs in {source.path.name}",
        [
            f"The scatter in yearly change {conclusion} (Kendall's tau {test.tau:.2f}, p = {test.p_value:.2g}).",
            *([_COUNTING_NOISE_CAUTION] if test.is_significant else []),
            "Run this command with no file to see how often the test is wrong on simulated reefs.",
            steady_state_finding,
        ],
        {"warning": test.is_significant, "tau": test.tau, "p": test.p_value, "changes": len(test.rate)},
        tables={
            "residuals": pd.DataFrame({"depletion": test.depletion, "rate": test.rate, "smooth": test.smoothed_rate})
        },
        panels=[
            Panel("The series", "", "Abundance", [Line("", years, abundance)]),
            Panel("Change against depletion", "Depletion from the series' peak", "Yearly rate of change", rate_lines),
            steady_state_panel,
        ],
        method="Loess of change on depletion, then a one-sided rank test of absolute residuals.",
    )


def evaluate_warning_skill(experiment: Experiment) -> Analysis:
    """Compare the residual-variance test with an urchin-density trigger at the same false-positive rate.

    Both methods use only the data up to each year, and are evaluated only before the reef loses its kelp.
    """
    runs, rng = experiment.run(), create_process_rng(experiment.seed, "survey error")
    is_collapsed, year = runs.cover < RECOVERED_COVER, np.arange(experiment.years)[:, None]
    years_to_collapse = np.where(is_collapsed.any(axis=0), is_collapsed.argmax(axis=0), np.inf) - year
    is_evaluated = (year >= MIN_ANNUAL_CHANGES) & (years_to_collapse > 0)
    is_collapse_imminent = is_evaluated & (years_to_collapse <= _HORIZON_YEARS)
    is_safe = is_evaluated & ~is_collapse_imminent & (year < experiment.years - _HORIZON_YEARS)
    if min(is_collapse_imminent.any(axis=0).sum(), is_safe.any(axis=0).sum()) < 10:
        raise InputError(f"--runs {experiment.runs} gives too few reefs to judge by. Raise it.")
    kelp = runs.seaweed * rng.lognormal(0, _KELP_LOG_SD, is_collapsed.shape)
    urchins = runs.urchins_per_m2 * rng.lognormal(0, _URCHIN_LOG_SD, is_collapsed.shape)
    test_alarms = np.zeros(is_collapsed.shape, bool)
    for last_year, run in np.argwhere(is_collapse_imminent | is_safe):
        test_alarms[last_year, run] = run_residual_test(
            np.arange(last_year + 1), kelp[: last_year + 1, run]
        ).is_significant
    # Match the test's false-positive rate, so that the two true-positive rates are comparable.
    trigger_per_m2 = float(np.quantile(urchins[is_safe], 1 - test_alarms[is_safe].mean()))
    rows = []
    for method, alarm in (RESIDUAL_TEST_LABEL, test_alarms), (DENSITY_TRIGGER_LABEL, urchins > trigger_per_m2):
        lead_years = np.where(alarm & is_collapse_imminent, years_to_collapse, 0).max(axis=0)[
            is_collapse_imminent.any(axis=0)
        ]
        median_lead_years = np.median(lead_years[lead_years > 0]) if lead_years.any() else np.nan
        rows.append([method, (lead_years > 0).mean(), alarm[is_safe].mean(), median_lead_years])
    table = pd.DataFrame(rows, columns=["method", "collapses_foreseen", "false_alarms", "median_lead_years"])
    is_test_better, (steady_state_finding, steady_state_panel) = (
        bool(table["collapses_foreseen"].diff().iloc[1] < 0),
        _describe_steady_state(),
    )
    bars = {
        title: dict(zip(table["method"], table[name], strict=True))
        for title, name in (("Collapses foreseen", "collapses_foreseen"), ("False alarms", "false_alarms"))
    }
    return Analysis(
        "Warning signs on simulated reefs",
        [
            "At the same rate of false alarms, the test "
            f"{'beats' if is_test_better else 'does not beat'} raising the alarm at {trigger_per_m2:.2f} "
            "urchins per m².",
            steady_state_finding,
        ],
        {
            "test_beats_watching": is_test_better,
            "urchin_trigger_per_m2": trigger_per_m2,
            "methods": table.to_dict("records"),
        },
        table.round(2),
        {"warning_skill": table},
        [Panel("Skill", "Share", bars=bars), steady_state_panel],
        f"{is_collapse_imminent.any(axis=0).sum()} losses of kelp on {experiment.runs} TRITON reefs. A loss is "
        f"foreseen by an alarm in the {_HORIZON_YEARS} years before it; false alarms are a share "
        f"of the other years. Survey errors of {_KELP_LOG_SD:.0%} for kelp and {_URCHIN_LOG_SD:.0%} "
        "for urchins are assumed.",
    )
