"""Monte Carlo experiments on one reef, including risk and yield against fishing mortality."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from habitats.errors import InputError, format_option, suggest_choice
from kelpcast.comparison.estimates import compute_prediction_interval, estimate_risk
from kelpcast.execution.executors import Executor
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.scenario.schema import MAX_YEARS, parse_number_or_range
from local_dynamics.monte_carlo import (
    FINAL_PERIOD_YEARS,
    Experiment,
    ParameterOverrides,
    ReefTrajectories,
    format_overrides,
    get_reef_parameters,
)
from local_dynamics.parameters import HollingType, InitialState, Range

MAX_TOTAL_YEARS = 50_000_000
BIOMASS_UNIT = "g per 200 m²"
_MAX_SCATTER_POINTS = 3000


def parse_settings(
    texts: Iterable[str], holling: HollingType = "III", keyword: str = "set"
) -> dict[str, float | Range]:
    """Parse overrides of the form NAME=VALUE or NAME=LOW:HIGH. `keyword` is the option that errors name."""
    parameter_table, settings, errors = get_reef_parameters(holling), {}, []
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if name not in parameter_table:
            errors.append(
                f"{format_option(keyword, text)}: there is no parameter {name!r}. "
                f"{suggest_choice(name, parameter_table)}"
            )
            continue
        try:
            bounds = [float(part) for part in value.split(":")]
        except ValueError:
            errors.append(f"{format_option(keyword, text)}: write it as {name}=VALUE or {name}=LOW:HIGH.")
            continue
        try:
            settings[name] = parse_number_or_range(
                bounds * 2 if len(bounds) == 1 else bounds, parameter_table[name].limits
            )
        except ValueError as error:
            errors.append(f"{format_option(keyword, text)}: {error}.")
    if errors:
        raise InputError(*errors)
    return settings


def build_experiment(
    texts: Iterable[str] | None, start: InitialState, runs: int, years: int, seed: int, holling: HollingType
) -> Experiment:
    """Build and validate an experiment from command-line options."""
    design = Experiment(parse_settings(texts or (), holling), start, runs, years, seed, holling)
    if design.ranges["min_size_mm"][1] >= design.ranges["max_size_mm"][0]:
        raise InputError(f"{format_option('set')}: min_size_mm must be below max_size_mm. Correct one of them.")
    size_options = f"{format_option('runs', runs)} {format_option('years', years)}"
    if runs < 1 or not 1 <= years <= MAX_YEARS or seed < 0:
        raise InputError(
            f"{size_options} {format_option('seed', seed)}: runs must be at least 1, years from 1 to "
            f"{MAX_YEARS}, and the seed not negative."
        )
    if runs * years > MAX_TOTAL_YEARS:
        raise InputError(
            f"{size_options} is {runs * years:,} years in all; the limit is {MAX_TOTAL_YEARS:,}. Use fewer runs."
        )
    return design


def describe_experiment(experiment: Experiment) -> str:
    """Describe an experiment's size, functional response and overrides, for a report's method section."""
    overrides_text = format_overrides(experiment.settings)
    return (
        f"{experiment.runs:,} runs of {experiment.years} years, Holling type {experiment.holling}, "
        f"judged on the last {min(FINAL_PERIOD_YEARS, experiment.years)}. Published ranges"
        f"{f', but {overrides_text}' if overrides_text else ''}. Lobster growth is assumed."
    )


def analyse_monte_carlo(experiment: Experiment) -> Analysis:
    """Run `experiment`, and report the probabilities of barrens and recovery, the time to shift, and the catch."""
    runs = experiment.run()
    barrens, recovered = estimate_risk(runs.is_barrens), estimate_risk(runs.is_recovered)
    is_kelp_start = experiment.start == "kelp"
    shift_years = runs.years_to_barrens if is_kelp_start else runs.years_to_recovery
    mean_years = float(shift_years.mean()) if len(shift_years) else None
    mean_catch = float(runs.compute_final_mean("catch").mean())
    findings = [
        f"Extensive barrens: {barrens.mean:.1%} of runs (95% interval {barrens.low:.1%} to {barrens.high:.1%}).",
        f"Kelp above half cover: {recovered.mean:.1%} of runs ({recovered.low:.1%} to {recovered.high:.1%}).",
        f"Runs that shift take {mean_years:.1f} years on average." if mean_years else "No run shifts.",
        f"Mean catch: {mean_catch:,.0f} {BIOMASS_UNIT} a year.",
    ]
    summary = {
        "start": experiment.start,
        "runs": experiment.runs,
        "years": experiment.years,
        "probability_barrens": barrens.mean,
        "probability_barrens_interval": (barrens.low, barrens.high),
        "probability_recovered": recovered.mean,
        "probability_recovered_interval": (recovered.low, recovered.high),
        "mean_years_to_shift": mean_years,
        "mean_catch": mean_catch,
    }
    final_means = {
        name: runs.compute_final_mean(name) for name in ("cover", "urchins", "lobsters", "large_lobsters", "catch")
    }
    table = pd.DataFrame(
        experiment.draw_parameters() | {f"final_{name}": values for name, values in final_means.items()}
    )
    return Analysis(
        f"One reef from a {experiment.start} start",
        findings,
        summary,
        tables={"runs": table},
        panels=_build_panels(runs),
        method=describe_experiment(experiment),
        caption="Lines are medians; bands hold 90% of runs.",
    )


def _build_panels(runs: ReefTrajectories) -> list[Panel]:
    outcome_masks = {"Ends as barrens": runs.is_barrens, "Does not": ~runs.is_barrens}
    years = np.arange(1, len(runs.cover) + 1)

    def build_trajectory_panel(title: str, values: np.ndarray, unit: str) -> Panel:
        lines = []
        for label, mask in outcome_masks.items():
            if mask.any():
                median, interval = np.median(values[:, mask], axis=1), compute_prediction_interval(values[:, mask].T)
                lines.append(Line(f"{label} ({mask.mean():.0%})", years, median, interval))
        return Panel(title, "Year", unit, lines)

    def build_scatter_panel(title: str, x: np.ndarray, x_label: str, y: np.ndarray, y_label: str) -> Panel:
        is_plotted = np.arange(len(x)) < _MAX_SCATTER_POINTS
        point_series = [
            Line(label, x[mask & is_plotted], y[mask & is_plotted], style=".")
            for label, mask in outcome_masks.items()
            if mask.any()
        ]
        return Panel(title, x_label, y_label, point_series)

    urchins, large_lobsters = runs.compute_final_mean("urchins"), runs.compute_final_mean("large_lobsters")
    return [
        build_trajectory_panel("Kelp cover", 100 * runs.cover, "%"),
        build_trajectory_panel("Urchins", runs.urchins, BIOMASS_UNIT),
        build_trajectory_panel("Large lobsters", runs.large_lobsters, BIOMASS_UNIT),
        build_trajectory_panel("Catch", runs.catch, f"{BIOMASS_UNIT} a year"),
        build_scatter_panel(
            "Final state: kelp and urchins",
            urchins,
            f"Urchins ({BIOMASS_UNIT})",
            100 * runs.compute_final_mean("cover"),
            "Kelp cover (%)",
        ),
        build_scatter_panel(
            "Final state: urchins and lobsters",
            large_lobsters,
            f"Large lobsters ({BIOMASS_UNIT})",
            urchins,
            f"Urchins ({BIOMASS_UNIT})",
        ),
    ]


MAX_ACCEPTABLE_RISK = 0.05
FISHING_AXIS_LABEL = "Fishing mortality (per year)"
_INTERVAL_CAPTION = "Bands are 95% intervals."
RISK_FISHING_MORTALITIES = np.linspace(0, 2.5, 11)
YIELD_FISHING_MORTALITIES = np.concatenate([np.arange(20) / 20, np.arange(4, 11) / 4])

# The cull rate and maximum size are within the range of the published trials. The other values are assumed.
DEFAULT_INTERVENTIONS: dict[str, ParameterOverrides] = {
    "culling": {"cull_rate": 0.05},
    "maximum size": {"max_size_mm": 140},
    "translocation": {"translocation_per_ha": 5},
    "low lobster recruitment": {"lobster_recruitment": (100, 400)},
    "low urchin recruitment": {"urchin_recruitment": (1250, 3000)},
}


def _simulate_outcome(experiment: Experiment, overrides: ParameterOverrides) -> dict[str, float]:
    runs = replace(experiment, settings={**experiment.settings, **overrides}).run()
    has_shifted = runs.is_barrens if experiment.start == "kelp" else runs.is_recovered
    risk = estimate_risk(has_shifted)
    return {"chance": risk.mean, "low": risk.low, "high": risk.high, "catch_g": runs.compute_final_mean("catch").mean()}


def sweep_fishing_mortality(
    experiment: Experiment, overrides: ParameterOverrides, levels: np.ndarray, executor: Executor
) -> pd.DataFrame:
    """Tabulate the probability of a regime shift and the long-run catch at each fishing mortality in `levels`."""
    if "fishing_mortality" in experiment.settings:
        raise InputError("--set fishing_mortality: this analysis sweeps it. Leave it out.")
    cases = [{**overrides, "fishing_mortality": level} for level in levels]
    table = pd.DataFrame(executor.map(_simulate_outcome, experiment, cases))
    table.insert(0, "fishing_mortality", levels)
    return table


def _build_probability_line(label: str, table: pd.DataFrame) -> Line:
    return Line(label, table["fishing_mortality"], table["chance"], (table["low"], table["high"]))


def analyse_risk(
    experiment: Experiment, interventions: Mapping[str, ParameterOverrides], executor: Executor
) -> Analysis:
    """Compute the probability of a regime shift against fishing mortality, for every subset of `interventions`."""
    subsets = [subset for size in range(len(interventions) + 1) for subset in combinations(interventions, size)]
    curves = {}
    for subset in subsets:
        overrides = {name: value for intervention in subset for name, value in interventions[intervention].items()}
        curves[" + ".join(subset) or "none"] = sweep_fishing_mortality(
            experiment, overrides, RISK_FISHING_MORTALITIES, executor
        )
    table = pd.concat(curves, names=["levers"]).reset_index(0).reset_index(drop=True)
    display_table = table.pivot_table("chance", "levers", "fishing_mortality", sort=False).iloc[:, ::2]
    outcome_label = "Risk of extensive barrens" if experiment.start == "kelp" else "Chance of recovery"
    plotted_interventions = list(interventions)[:3]
    combined_labels = [
        " + ".join(subset) for subset in subsets if len(subset) > 1 and set(subset) <= set(plotted_interventions)
    ]
    panels = [
        Panel(
            title,
            FISHING_AXIS_LABEL,
            outcome_label,
            [_build_probability_line(name, curves[name]) for name in ["none", *names]],
        )
        for title, names in (("Each lever alone", list(interventions)), ("Levers together", combined_labels))
        if names
    ]
    settings_text = "; ".join(
        format_overrides(overrides) if intervention in overrides else f"{intervention} ({format_overrides(overrides)})"
        for intervention, overrides in interventions.items()
    )
    summary_text = f"Levers{', at assumed levels' if interventions is DEFAULT_INTERVENTIONS else ''}: {settings_text}."
    return Analysis(
        f"{outcome_label} by fishing mortality",
        [summary_text],
        {"curves": table.to_dict("records")},
        display_table.rename(columns="F {:g}".format).round(2).reset_index(),
        {"risk": table},
        panels,
        describe_experiment(experiment),
        f"{summary_text} {_INTERVAL_CAPTION}",
    )


def analyse_yield(
    experiment: Experiment, executor: Executor, levels: np.ndarray = YIELD_FISHING_MORTALITIES
) -> Analysis:
    """Compute long-run yield curves, and the maximum and ecologically sustainable yields.

    The single-species comparison is TRITON with lobster recruitment independent of barrens cover.
    """
    triton = sweep_fishing_mortality(experiment, {}, levels, executor)
    single_species = sweep_fishing_mortality(experiment, {"barrens_recruitment": 1}, levels, executor)
    best, single_species_best = (table.loc[table["catch_g"].idxmax()] for table in (triton, single_species))
    acceptable = triton[(triton["chance"] <= MAX_ACCEPTABLE_RISK).cummin()]
    acceptable_best = acceptable.loc[acceptable["catch_g"].idxmax()] if len(acceptable) else None

    def to_summary(row: pd.Series | None) -> dict[str, float] | None:
        return None if row is None else row[["fishing_mortality", "catch_g"]].to_dict()

    def describe_optimum(name: str, row: pd.Series) -> str:
        boundary_note = ", the highest tried: the curve has no peak" if row.name == len(levels) - 1 else ""
        return f"{name}: {row.catch_g:,.0f} {BIOMASS_UNIT} a year at F = {row.fishing_mortality:g}{boundary_note}."

    ecological_label = f"Ecologically sustainable yield (risk of barrens at most {MAX_ACCEPTABLE_RISK:.0%})"
    findings = [
        describe_optimum("Maximum sustainable yield", best) + f" The risk of barrens there is {best.chance:.0%}.",
        f"{ecological_label}: none, even unfished."
        if acceptable_best is None
        else describe_optimum(ecological_label, acceptable_best),
        describe_optimum("Single-species maximum", single_species_best),
    ]
    table = triton.rename(columns={"chance": "probability_barrens"}).drop(columns=["low", "high"])
    table["single_species_catch_g"] = single_species["catch_g"]
    markers = {"Maximum yield": best.fishing_mortality}
    markers |= {} if acceptable_best is None else {"Ecologically sustainable": acceptable_best.fishing_mortality}
    lines = [Line("TRITON", levels, triton["catch_g"]), Line("Single species", levels, single_species["catch_g"])]
    return Analysis(
        "Long-run yield",
        findings,
        {
            "maximum_sustainable_yield": to_summary(best),
            "ecologically_sustainable_yield": to_summary(acceptable_best),
            "single_species_maximum": to_summary(single_species_best),
            "curves": table.to_dict("records"),
        },
        tables={"yield": table},
        panels=[
            Panel("Catch", FISHING_AXIS_LABEL, f"{BIOMASS_UNIT} a year", lines, markers),
            Panel(
                "Risk of extensive barrens",
                FISHING_AXIS_LABEL,
                "",
                [_build_probability_line("TRITON", triton)],
                markers,
            ),
        ],
        method=describe_experiment(experiment),
        caption=_INTERVAL_CAPTION,
    )
