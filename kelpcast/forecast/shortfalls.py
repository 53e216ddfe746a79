"""Findings on lobster TACs and urchin harvests that are not taken in full."""

from datetime import date

import numpy as np
import xarray as xr

_MIN_REPORTED_FRACTION = 0.005  # of the requested tonnes


def is_reportable(shortfall_t: float, landed_t: float) -> bool:
    """Return whether `shortfall_t` is a large enough fraction of the requested tonnes to report."""
    return bool(shortfall_t > _MIN_REPORTED_FRACTION * (shortfall_t + landed_t))


def format_tonnes(tonnes: float) -> str:
    """Format a mass with one decimal, or with two significant digits below 1 t."""
    return f"{tonnes:,.1f} t" if tonnes >= 1 else f"{tonnes:.2g} t"


def _compute_mean_removals(period: xr.Dataset) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the whole map's mean landings and shortfall by year, for each kind of request."""
    whole_map = period.isel(area=-1)
    series = {"lobster TAC": (whole_map["catch_t"], whole_map["shortfall_t"].fillna(0))}
    if "programme_shortfall_t" in period:
        series["requested urchin harvest"] = whole_map["cull_t"], period["programme_shortfall_t"].sum("cull_programme")
    return {
        subject: (landed_t.values.mean(axis=0), shortfall_t.values.mean(axis=0))
        for subject, (landed_t, shortfall_t) in series.items()
    }


def describe_hindcast_shortfalls(results: xr.Dataset) -> list[str]:
    """Describe the total shortfalls in the years that `describe_shortfalls` omits by default."""
    last_year = results.attrs["hindcast_until"]
    return [
        f"Up to {last_year}, the model lands {format_tonnes(landed_t.sum())} in all, "
        f"{format_tonnes(shortfall_t.sum())} short of the {subject}."
        for subject, (landed_t, shortfall_t) in _compute_mean_removals(results.sel(year=slice(last_year))).items()
        if is_reportable(shortfall_t.sum(), landed_t.sum())
    ]


def describe_shortfalls(results: xr.Dataset, first_year: int | None = None, last_year: int | None = None) -> list[str]:
    """Describe the whole map's shortfalls from `first_year`, which defaults to the year after any hindcast."""
    period = results.sel(year=slice(first_year or results.attrs["hindcast_until"] + 1, last_year))
    years, findings = period["year"].values, []
    for subject, (landed_t, shortfall_t) in _compute_mean_removals(period).items():
        if not any(map(is_reportable, shortfall_t, landed_t, strict=True)):
            continue
        current_index = min(int(np.searchsorted(years, date.today().year)), len(years) - 1)
        amounts = [
            f"{format_tonnes(landed_t[index])} in {years[index]} ({format_tonnes(shortfall_t[index])} short)"
            for index in sorted({current_index, int(shortfall_t.argmax()), len(years) - 1})
        ]
        findings.append(f"The {subject} is not all taken. Mean landings are {', '.join(amounts)}.")
    return findings
