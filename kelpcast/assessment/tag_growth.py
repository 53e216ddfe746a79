"""Estimation of each sex's von Bertalanffy growth curve, and its uncertainty, from tag-recapture data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail
from habitats.io import text
from kelpcast.assessment.size_composition import parse_sex_codes
from kelpcast.io.row_keys import CATCH_COMPONENT_HEADERS, drop_total_rows
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import Table
from kelpcast.scenario.schema.lobsters import TagFile
from local_dynamics.species import GROWTH_PARAMETERS, Lobster

_SIZE_HEADER_WORDS = ("size", "length", "mm", "cl", "tw")
_HEADER_ALIASES = {
    "release_mm": (*(f"release {word}" for word in _SIZE_HEADER_WORDS), "size at release", "initial size", "l1"),
    "recapture_mm": (*(f"recapture {word}" for word in _SIZE_HEADER_WORDS), "size at recapture", "l2"),
    "years_at_liberty": ("liberty", "time at liberty", "years", "dt"),
    "days_at_liberty": ("days", "days at large"),
    "months_at_liberty": ("months",),
    "weeks_at_liberty": ("weeks",),
    "release_date": ("date released",),
    "recapture_date": ("date recaptured",),
    "sex": CATCH_COMPONENT_HEADERS["sex"],
}
_DURATION_UNITS = "years", "days", "months", "weeks"
_REQUIRED_COLUMNS = [
    ["release_mm"],
    ["recapture_mm"],
    [*(f"{unit}_at_liberty" for unit in _DURATION_UNITS), "recapture_date"],
]
_MIN_RETURN_COUNT = 20
_OUTLIER_SDS = 5
# Assumed prior SDs of the log asymptotic size and the log growth rate, about the species' defaults.
_PRIOR_LOG_SD = np.array([0.3, 0.7])


@dataclass(frozen=True, eq=False)
class TagFit:
    """A Gaussian approximation of the posterior of the log growth parameters.

    `log_parameters` is in the order of `GROWTH_PARAMETERS`. `returns` holds the data with each fitted increment.
    """

    log_parameters: np.ndarray
    covariance_cholesky: np.ndarray
    returns: pd.DataFrame

    @property
    def sd_ratios(self) -> dict[str, float]:
        """Posterior SD / prior SD for each growth parameter."""
        ratios = np.linalg.norm(self.covariance_cholesky, axis=1) / np.tile(_PRIOR_LOG_SD, 2)
        return dict(zip(GROWTH_PARAMETERS, ratios.tolist(), strict=True))


def _read_years_at_liberty(table: Table) -> np.ndarray:
    for unit in (unit for unit in _DURATION_UNITS if f"{unit}_at_liberty" in table):
        index = table.columns[f"{unit}_at_liberty"]
        stated_unit = table.header_units.get(index) or text.DURATION.find_unit_in_header(table.header[index]) or unit
        table = replace(table, header_units={index: stated_unit})
        return table.read_numbers(index, 0, 40, np.nan, text.DURATION)
    if "release_date" not in table:
        raise InputError(f"{table.name} has no column for 'release_date'. Add it.")
    pairs = zip(table.read_dates("release_date"), table.read_dates("recapture_date"), strict=True)
    return np.array([(recapture_date - release_date).days for release_date, recapture_date in pairs]) / 365.25


def _resolve_sex_codes(labels: list[str], section: TagFile, file_name: str) -> np.ndarray:
    """Map labels to 0 (male), 1 (female) or -1 (unknown).

    If only `section.male` is set, a single other code is female. Among several, only the conventional one is.
    """
    sexes, male_codes = parse_sex_codes(labels), section.male or []
    other_codes = sorted({*labels} - {*male_codes, ""}) if male_codes else []
    female_codes = section.female or (
        other_codes if len(other_codes) == 1 else [{"1": "2", "2": "1"}.get([*male_codes, ""][0], "F")]
    )
    sexes = np.where(np.isin(labels, male_codes), 0, np.where([label in female_codes for label in labels], 1, sexes))
    unsexed = sorted({label for label, sex in zip(labels, sexes, strict=True) if label and sex < 0})
    if unsexed and not section.female and (sexes >= 0).any():
        assumed_female_codes = sorted({label for label, sex in zip(labels, sexes, strict=True) if sex == 1})
        emit_warning(
            f"{file_name}: sex {format_item_list(assumed_female_codes) or 'no code'} is taken as female, and "
            f"{format_item_list(unsexed)} as not sexed. Set male and female beside the file."
        )
    return sexes


def read_tags(section: TagFile, lobster: Lobster) -> pd.DataFrame:
    """Read and validate tag returns, with columns release_mm, recapture_mm, years and sex."""
    table = drop_total_rows(read_table(section.source, _HEADER_ALIASES, _REQUIRED_COLUMNS, "tag.*|year|area|region"))
    returns = pd.DataFrame(
        {
            column: table.read_numbers(column, 5, 400, np.nan, text.BODY_SIZE)
            for column in ("release_mm", "recapture_mm")
        }
    ).assign(years=_read_years_at_liberty(table))
    is_incomplete = returns.isna().any(axis=1)
    if is_incomplete.any():
        emit_warning(f"{table.name}: {is_incomplete.sum()} return(s) that lack a size or a time are left out.")
    labels = table.read_texts("sex") if "sex" in table else [""] * len(returns)
    returns["sex"] = _resolve_sex_codes(labels, section, table.name)
    returns = returns[~is_incomplete]
    if any(labels) and (returns["sex"] == 0).sum() + (returns["sex"] == 1).sum() * (not section.male) == 0:
        raise InputError(
            f"{table.name} gives sex as {format_item_list(sorted(set(labels)))}. Say which is male beside "
            f'the file, as in male = "{min(filter(None, labels))}".'
        )
    if not lobster.smallest_mm < returns["release_mm"].median() < lobster.largest_mm:
        raise InputError(
            f"{table.name} has lobsters of about {returns['release_mm'].median():.0f} mm, outside "
            f"the classes of {lobster.measure}. Check its measure, or set [species.lobster]."
        )
    has_no_time = returns["years"] <= 0
    if has_no_time.any():
        emit_warning(f"{table.name}: {has_no_time.sum()} return(s) with no time at liberty are left out.")
    if (~has_no_time).sum() < _MIN_RETURN_COUNT:
        raise InputError(f"{table.name} has under {_MIN_RETURN_COUNT} returns, too few to fit growth.")
    log_read_detail(f"{table.name}: {(~has_no_time).sum():,} tag returns.")
    return returns[~has_no_time].reset_index(drop=True)


def compute_increment_mm(log_parameters: np.ndarray, release_mm: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Compute the model's mean growth increment over `years`, with annual growth spread evenly over its time steps.

    `log_parameters` holds the log asymptotic size (mm) and the log growth rate (per year).
    """
    asymptotic_mm, rate = np.exp(log_parameters)
    return np.maximum(asymptotic_mm - release_mm, 0) * -np.expm1(np.expm1(-rate) * years)


def _fit_growth_curve(returns: pd.DataFrame, prior_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit by iteratively reweighted least squares, with variance increasing in the increment and outliers excluded.

    Returns the log parameters, their covariance and the fitted increments in mm.
    """
    release_mm, years = returns["release_mm"].to_numpy(), returns["years"].to_numpy()
    increment_mm = returns["recapture_mm"].to_numpy() - release_mm
    log_parameters, sd_mm = prior_mean, np.full(len(increment_mm), max(increment_mm.std(), 0.1))
    for _ in range(4):

        def compute_residuals(candidate: np.ndarray, sd_mm: np.ndarray = sd_mm) -> np.ndarray:
            residuals = (compute_increment_mm(candidate, release_mm, years) - increment_mm) / sd_mm
            return np.r_[residuals, (candidate - prior_mean) / _PRIOR_LOG_SD]

        solution = least_squares(compute_residuals, log_parameters)
        log_parameters, mean_mm = solution.x, compute_increment_mm(solution.x, release_mm, years)
        relative_sd = np.sqrt(mean_mm + mean_mm.mean() / 4 + 0.01)
        scaled = (increment_mm - mean_mm) / relative_sd
        is_inlier = abs(scaled) <= _OUTLIER_SDS * 1.48 * np.median(abs(scaled))
        sd_mm = np.where(is_inlier, relative_sd * max(scaled[is_inlier].std(), 1e-3), np.inf)
    return log_parameters, np.linalg.inv(solution.jac.T @ solution.jac), mean_mm


def fit_growth(returns: pd.DataFrame, default_parameters: dict[str, float]) -> TagFit:
    """Fit a growth curve for each sex. A sex with too few returns uses the returns of all sexes."""
    prior_means = np.log([default_parameters[name] for name in GROWTH_PARAMETERS]).reshape(2, 2)
    log_parameters, covariance_cholesky = np.empty((2, 2)), np.zeros((4, 4))
    returns = returns.assign(expected_mm=_fit_growth_curve(returns, prior_means.mean(axis=0))[2])
    for sex in 0, 1:
        is_used, block = returns["sex"] == sex, slice(2 * sex, 2 * sex + 2)
        is_used, prior_mean = (
            (is_used, prior_means[sex])
            if is_used.sum() >= _MIN_RETURN_COUNT
            else (is_used | True, prior_means.mean(axis=0))
        )
        log_parameters[sex], covariance, mean_mm = _fit_growth_curve(returns[is_used], prior_mean)
        returns.loc[is_used & (returns["sex"] == sex), "expected_mm"] = mean_mm[returns["sex"][is_used] == sex]
        covariance_cholesky[block, block] = np.linalg.cholesky(covariance)
    return TagFit(log_parameters.ravel(), covariance_cholesky, returns)
