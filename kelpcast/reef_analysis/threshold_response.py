"""Model selection for the type of threshold, if any, in a predator's response to prey depletion."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from habitats.errors import InputError, format_item_list
from habitats.io import text
from kelpcast.io.row_keys import require_unique_rows
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import YEAR_HEADERS, TableFile
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from local_dynamics.alternative_models.threshold_response import (
    LifeHistory,
    ThresholdFit,
    fit_prey_model,
    fit_threshold_models,
)

MIN_SERIES_YEARS = 12
_MIN_RELIABLE_YEARS = 25  # from benchmarks/threshold.py
_MAX_SERIES_YEARS = 300
_DECISIVE_AKAIKE_WEIGHT = 0.9
_MAX_AUTOCORRELATION = 0.4  # of the residuals, at a lag of one year
_CONCLUSIONS = {
    "none": "No threshold is needed to explain the predator",
    "breeding": "The best model cuts the predator's breeding",
    "survival": "The best model cuts the predator's adult survival",
}


@dataclass(frozen=True)
class PredatorPreySeries:
    """Abundance indices for consecutive years, with NaN for missing values. `harvest` is the prey's harvest rate."""

    name: str
    years: np.ndarray
    prey: np.ndarray
    predator: np.ndarray
    harvest: np.ndarray | None


def read_predator_prey_series(source: TableFile, prey: str, predator: str) -> PredatorPreySeries:
    """Read the columns named `prey` and `predator`, and any harvest, over the years in which they overlap."""
    if prey == predator:
        raise InputError("The prey and the predator must be different columns.")
    header_aliases = {"year": YEAR_HEADERS, prey: (), predator: (), "harvest": ("prey harvest",)}
    # If the user named the two columns, any others are ignored without a warning.
    ignored_pattern = "" if (prey, predator) == ("prey", "predator") else ".*"
    table = read_table(source, header_aliases, [["year"], [prey], [predator]], ignored_pattern)
    years = table.read_years("year")
    require_unique_rows(table, years.tolist(), "year")
    frame = pd.DataFrame(
        {name: table.read_numbers(name, 0, 1e15, blank_value=np.nan) for name in (prey, predator)}, years
    ).sort_index()
    for name, values in frame.items():
        if values.count() < MIN_SERIES_YEARS:
            raise InputError(
                f"{table.name}: {name!r} has {values.count()} years, and is too short to fit. "
                f"Give at least {MIN_SERIES_YEARS}."
            )
        if values.nunique() == 1:
            raise InputError(f"{table.name}: {name!r} is constant, so there is nothing to fit.")
    common_years = frame.dropna().index
    year_range = np.arange(common_years.min(), common_years.max() + 1) if len(common_years) else common_years
    if len(year_range) > _MAX_SERIES_YEARS or frame.reindex(year_range).count().min() < MIN_SERIES_YEARS:
        raise InputError(
            f"{table.name}: the two series must overlap by {MIN_SERIES_YEARS} to {_MAX_SERIES_YEARS} years. "
            "Check the years."
        )
    harvest = None
    if "harvest" in table:
        harvest_by_year = pd.Series(table.read_numbers("harvest", 0, 1, dimension=text.FRACTION), years)
        harvest = harvest_by_year.reindex(year_range).interpolate().to_numpy()
    overlap = frame.reindex(year_range)
    return PredatorPreySeries(table.name, year_range, overlap[prey].to_numpy(), overlap[predator].to_numpy(), harvest)


def _replace_zeros(abundance_index: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Replace zeros with half the smallest positive value, and append a note if there are any."""
    if zero_count := int((abundance_index == 0).sum()):
        notes.append(
            f"{zero_count} zeros of the {name} are taken as half its smallest count (assumed), because "
            "a lognormal error cannot give zero."
        )
    return np.where(abundance_index == 0, abundance_index[abundance_index > 0].min() / 2, abundance_index)


def _estimate_prey_level(series: PredatorPreySeries, notes: list[str]) -> np.ndarray:
    """Estimate relative prey abundance: by a fitted model if there is a harvest series, otherwise as observed."""
    if series.harvest is None:
        if missing_count := int(np.isnan(series.prey).sum()):
            notes.append(f"The prey is interpolated in {missing_count} missing years.")
        return pd.Series(series.prey).interpolate().to_numpy() / np.nanmax(series.prey)
    level, growth, converged = fit_prey_model(_replace_zeros(series.prey, "prey", notes), series.harvest)
    if not converged:
        raise InputError(
            f"{series.name}: the fit of the prey to its harvest did not converge. Remove the "
            "harvest column to take the prey as observed."
        )
    notes.append(f"The prey is modelled from its harvest, with a rate of increase of {growth:.2f}.")
    return level


def _format_model_name(fit: ThresholdFit) -> str:
    cut = "estimated" if fit.cut_is_estimated else "fixed"
    return "none" if fit.form == "none" else f"{fit.form}, {cut} cut"


def _list_cautions(fits: list[ThresholdFit], observed_index: np.ndarray, akaike_weight: float) -> list[str]:
    cautions, residuals = [], pd.Series(np.log(observed_index / fits[0].fitted_index))
    if failed := [_format_model_name(fit) for fit in fits if not fit.converged]:
        cautions.append(f"These fits did not converge, so their rank is unsafe: {format_item_list(failed)}.")
    if (year_count := residuals.count()) < _MIN_RELIABLE_YEARS:
        cautions.append(f"With {year_count} years the series is too short to tell the forms apart reliably.")
    if fits[0].form == "none":
        cautions.append("A cut in breeding alone is often missed, even in 40 years.")
    if akaike_weight < _DECISIVE_AKAIKE_WEIGHT:
        cautions.append("No form is clearly ahead of the others.")
    with np.errstate(all="ignore"):
        autocorrelation = residuals.autocorr() if (residuals + residuals.shift()).count() > 3 else 0
    if autocorrelation > _MAX_AUTOCORRELATION and residuals.std() > 0.01:
        cautions.append(
            f"The best model misses in runs of years (correlation {autocorrelation:.2f}). Something else "
            "drives this predator, and the weights overstate the evidence."
        )
    return cautions


def analyse_threshold_forms(
    series: PredatorPreySeries, life_history: LifeHistory, critical_level: float | None
) -> Analysis:
    """Fit the threshold models, and report the Akaike weight of each form's best model."""
    notes: list[str] = []
    prey_level, observed_index = _estimate_prey_level(series, notes), _replace_zeros(series.predator, "predator", notes)
    if critical_level is not None and not prey_level[:-1].min() < critical_level <= prey_level[:-1].max():
        raise InputError(
            f"{series.name}: the prey never crosses a critical level of {critical_level:g}. Choose "
            f"one from {prey_level[:-1].min():.2f} to {prey_level[:-1].max():.2f}, or leave it out."
        )
    try:
        fits = fit_threshold_models(prey_level, observed_index, life_history, critical_level)
    except ValueError as error:
        raise InputError(f"{series.name} {error}.") from None
    best, best_by_form = fits[0], dict[str, ThresholdFit]()
    for fit in fits:
        best_by_form.setdefault(fit.form, fit)
    aic = {form: fit.aic for form, fit in best_by_form.items()}
    weights = dict(zip(aic, softmax(-np.array([*aic.values()]) / 2).tolist(), strict=True))
    table = pd.DataFrame(
        {
            "model": _format_model_name(fit),
            "aic": fit.aic,
            "weight": weights[fit.form] if fit is best_by_form[fit.form] else np.nan,
            "critical_level": fit.critical_level,
            "level_low": fit.level_interval[0],
            "level_high": fit.level_interval[1],
            "cut": fit.cut,
            "adult_survival": fit.adult_survival,
            "parameters": fit.parameter_count,
            "log_likelihood": fit.log_likelihood,
            "converged": fit.converged,
        }
        for fit in fits
    )
    conclusion, years = _CONCLUSIONS[best.form], series.years
    prey_lines = [Line("Prey", years, prey_level)]
    if best.form != "none":
        low, high = best.level_interval
        conclusion += f" to {best.cut:.0%} while prey is under {best.critical_level:.2f} of its peak"
        conclusion += f" (95% interval {low:.2f} to {high:.2f})" if np.isfinite(low) else ""
        ones = np.ones(len(years))
        interval = low * ones, high * ones
        prey_lines.append(Line("Critical level", years, best.critical_level * ones, interval, "--"))
    fitted_indices = {_format_model_name(fit): fit.fitted_index for fit in best_by_form.values()}
    return Analysis(
        f"Which kind of threshold is in {series.name}?",
        [
            f"{conclusion}. Its weight is {weights[best.form]:.2f}.",
            *_list_cautions(fits, observed_index, weights[best.form]),
            *notes,
        ],
        {"best": best.form, "aic": aic, "weights": weights, "models": table.to_dict("records")},
        table.drop(columns=["parameters", "log_likelihood", "converged"]).round(2),
        {
            "threshold_models": table,
            "threshold_fits": pd.DataFrame(
                {"year": years, "prey_level": prey_level, "predator": series.predator, **fitted_indices}
            ),
        },
        [
            Panel(
                "The predator, and each form's best fit",
                y_label="Index",
                lines=[
                    *(Line(name, years, fitted_index) for name, fitted_index in fitted_indices.items()),
                    Line("Observed", years, series.predator, style="o"),
                ],
            ),
            Panel("Its prey", y_label="Share of peak", lines=prey_lines),
        ],
        "Maximum likelihood with lognormal errors, after Plaganyi et al. (2014). Each form is "
        "weighted by its better cut. An estimated critical level counts as three parameters, and "
        "its interval takes the prey as exact. The "
        f"life history is assumed: maturity at {life_history.maturity_years}, {life_history.young_per_female:g} "
        f"young per female, steepness {life_history.steepness:g}.",
    )
