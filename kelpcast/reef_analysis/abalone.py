"""Comparison of the reconstructed South African abalone model with its published results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from habitats.errors import InputError, format_option, suggest_choice
from habitats.io import text
from kelpcast.io.row_keys import require_unique_rows
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import YEAR_HEADERS, TableFile
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from local_dynamics.alternative_models import abalone as model

_FUTURES = {
    "Lobsters, poaching": (True, True),
    "Lobsters, no poaching": (True, False),
    "No lobsters, poaching": (False, True),
    "No lobsters, no poaching": (False, False),
}
_SERIES_TITLES = {
    "lobster_spawners_t": "Lobster spawners",
    "urchins_t": "Urchins",
    "abalone_spawners_t": "Abalone spawners",
}
_COLLAPSE_FRACTION, _RECOVERY_FRACTION = 0.01, 0.4  # assumed, as fractions of unfished biomass


def read_catches(source: TableFile) -> dict[tuple[str, int], float]:
    """Read catches in tonnes, keyed by (catch column, year). Blank cells are omitted."""
    header_aliases = {"year": YEAR_HEADERS} | {name: (name.removesuffix("_t"),) for name in model.CATCH_COLUMNS}
    table = read_table(source, header_aliases, [["year"], model.CATCH_COLUMNS])
    years = table.read_years("year").tolist()
    require_unique_rows(table, years, "year")
    if out_of_range_rows := [row for row, year in enumerate(years) if year not in model.YEARS]:
        raise InputError(f"{table.describe_row(out_of_range_rows[0])}: give years from 1985 to 2058.")
    return {
        (name, year): tonnes
        for name in model.CATCH_COLUMNS
        if name in table
        for year, tonnes in zip(years, table.read_numbers(name, 0, 2e4, np.nan, text.MASS), strict=True)
        if np.isfinite(tonnes)
    }


def _validate_overrides(settings: Mapping[str, object]) -> dict[str, float]:
    values = {}
    for name, raw_value in settings.items():
        option_text = format_option("set", f"{name}={raw_value}")
        if name not in model.ABALONE_PARAMETERS:
            raise InputError(f"{option_text}: there is no such value. {suggest_choice(name, model.ABALONE_PARAMETERS)}")
        low, high = model.ABALONE_PARAMETERS[name].limits
        values[name] = float(pd.to_numeric(str(raw_value), errors="coerce"))
        if not low <= values[name] <= high:
            raise InputError(f"{option_text}: give a number from {low:g} to {high:g}.")
    return values


def _compare_with_published(runs: dict[str, pd.DataFrame], values: dict[str, float]) -> pd.DataFrame:
    baseline, lobsters_removed = runs["Lobsters, poaching"], runs["No lobsters, poaching"]
    spawners_t, future = baseline["lobster_spawners_t"], slice(model.LAST_HISTORICAL_YEAR + 1, None)
    with_lobsters, without_lobsters = (
        run["urchins_t"] / values["urchin_capacity_t"] for run in (baseline, lobsters_removed)
    )
    max_abalone_t = max(run["abalone_spawners_t"].iloc[-1] for run in (baseline, lobsters_removed))

    def format_first_year(condition: pd.Series) -> str:
        return str(condition.idxmax()) if condition.any() else "never"

    def format_recovery_year(fraction: pd.Series, level: float) -> str:
        return format_first_year(fraction.loc[future].round(3) >= level)

    recovery_text = "yes" if max_abalone_t > _RECOVERY_FRACTION * values["abalone_unfished_t"] else "no"
    eaten_t = baseline["urchins_eaten_t"]
    rows = [
        ("Lobster spawners in 1985, t", "about 50", f"{spawners_t[1985]:,.0f}", "guided"),
        ("Lobster spawners in 1994, t", "just under 1,000", f"{spawners_t[1994]:,.0f}", "fitted"),
        ("Lobster spawners in 2008, t", "half of that", f"{spawners_t[2008]:,.0f}", "fitted"),
        (
            "Without lobsters, urchins show",
            "mid-2030s",
            format_recovery_year(without_lobsters, model.REAPPEARANCE_FRACTION),
            "fitted",
        ),
        (
            "Without lobsters, urchins are full",
            "2058",
            format_recovery_year(without_lobsters, model.FULL_RECOVERY_FRACTION),
            "fitted",
        ),
        ("Urchins eaten in 1992, t", "4,052", f"{eaten_t[1992]:,.0f}", "not fitted"),
        ("Urchins are gone", "1997", format_first_year(with_lobsters < _COLLAPSE_FRACTION), "not fitted"),
        (
            "With lobsters, urchins show",
            "never",
            format_recovery_year(with_lobsters, model.REAPPEARANCE_FRACTION),
            "not fitted",
        ),
        ("Poached abalone recover by 2058", "no", recovery_text, "guided"),
    ]
    return pd.DataFrame(rows, columns=["result", "published", "ours", "basis"])


def analyse_abalone(settings: Mapping[str, object], catches: TableFile | None) -> Analysis:
    """Project the four futures, with and without lobsters and poaching, and compare them with the paper.

    The user's `settings` and `catches` are applied after the fit, which is not repeated.
    """
    overrides, catch_overrides = _validate_overrides(settings), read_catches(catches) if catches else {}
    values = model.fit_parameters() | overrides
    runs = {name: model.project_stocks(values, *case, catch_overrides) for name, case in _FUTURES.items()}
    comparison, baseline = _compare_with_published(runs, values), runs["Lobsters, poaching"]
    parameter_table = pd.DataFrame(
        [name, values[name], "yours" if name in overrides else parameter.source, parameter.description]
        for name, parameter in model.ABALONE_PARAMETERS.items()
    ).set_axis(["name", "value", "source", "meaning"], axis=1)
    final_abalone_t = {name: float(run["abalone_spawners_t"].iloc[-1]) for name, run in runs.items()}
    findings = [
        "This is a reconstruction: the paper's full equations are not to hand. Only the rows that "
        "are not fitted test it. A guided row was known when a value was assumed.",
        "Abalone spawners in 2058, which rest on assumed values: "
        + "; ".join(f"{name.lower()}, {tonnes:,.0f} t" for name, tonnes in final_abalone_t.items())
        + ".",
    ]
    if overrides or catch_overrides:
        findings.append("Your changes were made after the fit, which was not repeated.")
    if shortfall_years := [
        year for (name, year), catch_t in catch_overrides.items() if baseline[name][year] < 0.999 * catch_t
    ]:
        findings.append(f"The stock cannot give {len(shortfall_years)} of your catches, from {min(shortfall_years)}.")
    history = baseline.loc[: model.LAST_HISTORICAL_YEAR]
    projected_runs = {name: run.loc[model.LAST_HISTORICAL_YEAR :] for name, run in runs.items()}
    published = {"lobster_spawners_t": ([1985, 1994, 2008], [50, 980, 490])}
    published["urchins_t"] = [1997], [0]
    histories = [
        Panel(
            f"{title}, history",
            y_label="Tonnes",
            lines=[Line("", history.index, history[name], observations=published.get(name))],
        )
        for name, title in _SERIES_TITLES.items()
    ]
    projections = [
        Panel(
            f"{title}, projected",
            y_label="Tonnes",
            lines=[
                Line(case, run.index, run[name], style="-" if _FUTURES[case][1] else "--")
                for case, run in projected_runs.items()
            ],
        )
        for name, title in _SERIES_TITLES.items()
    ]
    return Analysis(
        "Lobsters, urchins and abalone in South Africa (a reconstruction)",
        findings,
        {
            "reconstruction": True,
            "results": comparison.to_dict("records"),
            "abalone_spawners_2058_t": final_abalone_t,
            "values": parameter_table.to_dict("records"),
        },
        comparison,
        {
            "abalone_results": comparison,
            "abalone_by_year": pd.concat(runs, names=["future"]).reset_index(),
            "abalone_values": parameter_table,
        },
        histories + projections,
        "Reconstructed after Blamey, Plaganyi and Branch (2013). abalone_values.csv marks each "
        "value as published, assumed or fitted.",
        "Rings are published results. Lobsters and poaching are removed from 2009.",
    )
