"""Readers of sea temperature in the larval season, from a table of samples or a NetCDF grid."""

import calendar
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from habitats import crs
from habitats.errors import InputError, emit_warning, find_name, format_item_list, log_read_detail
from habitats.io import text as io_text
from habitats.io.netcdf import read_nearest_series
from habitats.io.text import normalise_header
from habitats.io.vector import MapFile
from habitats.parcels import Parcels
from kelpcast.io import value_parsers
from kelpcast.io.row_keys import require_unique_rows
from kelpcast.io.table_layouts import WideLayout, read_table
from kelpcast.io.tables import DATE_HEADERS, POSITION_HEADERS, Table, TableFile
from spatial.recruitment import LARVAL_MONTHS

_TEMPERATURE_NAMES = (
    "temperature", "temp", "sst", "analysed sst", "sea surface temperature", "water temperature",
    "water temp", "sea temperature", "sea water temperature", "mean temperature", "mean temp",
    "mean sst", "thetao", "tos", "wtmp",
)  # fmt: skip
_SAMPLE_HEADERS = (
    DATE_HEADERS
    | POSITION_HEADERS
    | {
        "temperature_c": _TEMPERATURE_NAMES,
        "depth_m": ("depth", "sample depth", "zlev", "altitude", "nominal depth", "pres", "pressure"),
        "site": ("site name", "station name", "station", "site code", "station id", "site id", "location"),
        "unit": ("units",),
    }
)
_FLAG_PATTERN = r".*(qc|quality|flag).*"
_IGNORED_HEADER_PATTERN = (
    rf"{_FLAG_PATTERN}|time|hour|minute|season|(salinity|psal|nitrate|oxygen|chl|site|station).*|location"
)
_MAX_SAMPLE_DEPTH_M = 10
_LIMITS_C, _PLAUSIBLE_MEAN_C = (-2, 35), (5, 22)
_MAX_MEAN_DIFFERENCE_C, _OUTLIER_C = 3, 5
_MAX_SITE_EXTENT_KM, _WARNING_DISTANCE_KM, _MAX_DISTANCE_KM = 30, 60, 300


class WinterTemperatures(NamedTuple):
    """Temperatures in the larval season, in °C.

    Attributes:
        mean_c: The mean over the reef, by year.
        local_c: For a grid, each grid cell's difference from `mean_c`, by year.
        cell: For a grid, the index of each parcel's grid cell.
    """

    mean_c: dict[int, float]
    local_c: Mapping[int, np.ndarray] = {}
    cell: np.ndarray | None = None


def _compute_season_years(years: np.ndarray, month: np.ndarray, months: Sequence[int]) -> np.ndarray:
    """Assign each sample to a season's year. A season that spans New Year takes its first year, as in 2016/17."""
    if not {1, 12} <= set(months) or len(set(months)) == 12:
        return years
    return years - (month < min(set(range(1, 13)) - set(months)))


def _format_months(months: Sequence[int]) -> str:
    return " or ".join(calendar.month_name[month] for month in months)


def read_temperatures(
    source: TableFile, site: str | None = None, reef: Parcels | None = None, months: Sequence[int] = LARVAL_MONTHS
) -> dict[int, float]:
    """Read the mean temperature in °C by year, from annual values or from near-surface samples in `months`."""
    month_layout = WideLayout(
        "month",
        lambda text: text if text[0].isalpha() and value_parsers.can_parse(value_parsers.parse_month, text) else None,
        "temperature_c",
    )
    table = read_table(
        source, _SAMPLE_HEADERS, [["year", "date", "month"], ["temperature_c"]], _IGNORED_HEADER_PATTERN, [month_layout]
    )
    table = _select_site(_drop_flagged_rows(table.forward_fill("year")), site, reef)
    years, month = table.read_years_and_months()
    celsius = table.read_numbers("temperature_c", *_LIMITS_C, np.nan, io_text.TEMPERATURE, True)
    is_winter = np.isin(month, months) if month is not None else _find_winter_rows(table, years)
    if month is not None:
        years = _compute_season_years(years, month, months)
    elif tuple(months) != LARVAL_MONTHS:
        emit_warning(f"{table.name} has no months, so temperature.months has no effect on it.")
    samples = pd.DataFrame({"year": years, "c": celsius})[is_winter & _find_surface_rows(table)].dropna()
    if len(samples) and (median_c := samples["c"].median()) > _OUTLIER_C:
        samples["c"] = io_text.mask_nodata(samples["c"].to_numpy(), table.name, (0,), _OUTLIER_C)
        for row in samples.index[abs(samples["c"] - median_c) > _OUTLIER_C][:3]:
            emit_warning(
                f"{table.describe_row(row)}: {samples['c'][row]:g} °C is far from the other winters. Check it."
            )
    if (samples := samples.dropna()).empty:
        raise InputError(
            f"{table.name} has no {_format_months(months)} temperature in the top {_MAX_SAMPLE_DEPTH_M} m. "
            "Add some, or give a year column of winter means."
        )
    log_read_detail(f"{table.name}: {len(samples):,} row(s) are of winter in the top {_MAX_SAMPLE_DEPTH_M} m.")
    return samples.groupby("year")["c"].mean().to_dict()


def _find_winter_rows(table: Table, years: np.ndarray) -> np.ndarray:
    """Return a mask of the winter rows of a table without months: all rows, unless it names the seasons."""
    is_winter = np.ones(len(years), bool)
    for header in (header for header in table.unmatched_headers if normalise_header(header) == "season"):
        names = [text.lower() for text in table.read_texts(table.header.index(header))]
        if any(name.isalpha() for name in names):
            emit_warning(f"{table.name} has seasons and no months, so its winters stand for the larval season.")
            is_winter = np.equal(names, "winter")
    if not {"depth_m", "site", "longitude"} & set(table.columns):
        require_unique_rows(table.filter_rows(is_winter), years[is_winter].tolist(), "year")
    return is_winter


def _find_surface_rows(table: Table) -> np.ndarray:
    if "depth_m" not in table:
        return np.ones(len(table.rows), bool)
    depth_m = abs(table.read_numbers("depth_m", -1.2e4, 1.2e4, np.nan, io_text.LENGTH))
    lacks_depth, has_deep = np.isnan(depth_m), (depth_m > _MAX_SAMPLE_DEPTH_M).any()
    if lacks_depth.any() and has_deep:
        emit_warning(f"{table.name}: {lacks_depth.sum()} row(s) have no depth, and are left out.")
    elif lacks_depth.any():
        log_read_detail(f"{table.name}: {lacks_depth.sum()} row(s) have no depth, and count as near the surface.")
    return (depth_m <= _MAX_SAMPLE_DEPTH_M) | (lacks_depth & ~has_deep)


def _drop_flagged_rows(table: Table) -> Table:
    """Drop rows with bad quality flags. In IMOS, Argo and QARTOD codes, 3 is suspect, 4 bad and 9 missing."""
    for index, header in enumerate(table.header):
        flagged_variable = re.sub(r"qc|quality|control|flags?|code|level|agg|data", "", normalise_header(header))
        if not re.fullmatch(_FLAG_PATTERN, normalise_header(header)) or (
            flagged_variable and not re.search("temp|sst|^t$", flagged_variable)
        ):
            continue
        flags = np.array([text.lower() for text in table.read_texts(index)])
        bad_pattern, good_pattern = (
            r"[349]|bad.*|.*fail.*|suspect.*|missing|reject.*|probably.bad.*",
            r"[012]?|good.*|ok|pass.*|probably.good.*",
        )
        if normalise_header(header) == "qualitylevel":  # in satellite products, a higher level is better
            bad_pattern, good_pattern = "[012]", "[345]?"
        is_bad = np.array([bool(re.fullmatch(bad_pattern, flag)) for flag in flags])
        if is_bad.any():
            emit_warning(
                f"{table.name}: {is_bad.sum():,} row(s) with {header} = "
                f"{format_item_list(sorted(set(flags[is_bad].tolist())))} are left out as bad."
            )
        if unknown_flags := sorted({flag for flag in flags[~is_bad].tolist() if not re.fullmatch(good_pattern, flag)}):
            emit_warning(
                f"{table.name}: {header} = {format_item_list(unknown_flags)} is not understood, and those "
                "rows are kept."
            )
        table = table.filter_rows(~is_bad)
    if not table.rows:
        raise InputError(f"{table.name} flags every row as bad. Correct or remove its flags.")
    return table


def _select_site(table: Table, site: str | None, reef: Parcels | None) -> Table:
    names = np.array(table.forward_fill("site").read_texts("site") if "site" in table else [], object)
    if site is not None:
        table = table.filter_rows(names == find_name(site, set(names), f"{table.name} has no site"))
    elif len(set(names)) > 1:
        emit_warning(
            f"{table.name} has several sites, {format_item_list(sorted(set(names)))}, and their mean is "
            "used. "
            'Set site = "..." to choose one.'
        )
    has_positions = "longitude" in table and "latitude" in table
    if not (reef and has_positions) or not all(table.read_texts("longitude") + table.read_texts("latitude")):
        return table
    points = crs.to_geocentric_km(*table.read_lon_lat())
    if np.ptp(points, axis=0).max() > _MAX_SITE_EXTENT_KM and len(set(names)) < 2:
        emit_warning(f"{table.name} has samples from places far apart, and their mean is used. Keep one place.")
    reef_km = crs.to_geocentric_km(*reef.lon_lat)
    if (distance_km := np.linalg.norm(reef_km - points.mean(axis=0), axis=1).min()) > _MAX_DISTANCE_KM:
        emit_warning(f"{table.name} was measured about {distance_km:,.0f} km from the reef.")
    return table


def read_temperature_grid(
    source: MapFile, unit: str | None, reef: Parcels, months: Sequence[int]
) -> WinterTemperatures:
    """Read seasonal temperatures from a NetCDF grid, assigning each parcel to the nearest sea cell."""
    file_name = source.path.name
    series = read_nearest_series(source, _TEMPERATURE_NAMES, *reef.lon_lat, months, _MAX_SAMPLE_DEPTH_M)
    if (distance_km := series.distance_km.max()) > _MAX_DISTANCE_KM:
        raise InputError(f"{file_name} has no sea within {distance_km:,.0f} km of some reef. Check its extent.")
    report = emit_warning if distance_km > _WARNING_DISTANCE_KM else log_read_detail
    report(
        f"{file_name}: {series.name!r} at {series.values.shape[1]} sea cell(s), whose centres are up to "
        f"{distance_km:,.0f} km from their reef."
    )
    celsius = io_text.TEMPERATURE.convert(series.values, unit or series.unit or "c", file_name)
    if np.nanmin(celsius) < _LIMITS_C[0] or np.nanmax(celsius) > _LIMITS_C[1]:
        raise InputError(
            f"{file_name} has temperatures from {np.nanmin(celsius):g} to {np.nanmax(celsius):g} °C. "
            f"Set units, or declare its nodata value."
        )
    by_year = pd.DataFrame(celsius).groupby(_compute_season_years(series.years, series.months, months)).mean()
    if (has_gap := by_year.isna().any(axis=1)).any():
        emit_warning(
            f"{file_name} has gaps in the winters of {format_item_list(by_year.index[has_gap].tolist())}, "
            "which are left out."
        )
    by_year, reef_m2 = by_year[~has_gap], np.bincount(series.cell_index, reef.reef_m2)
    mean_c = {int(year): float(np.average(row, weights=reef_m2)) for year, row in by_year.iterrows()}
    local_c = {year: by_year.loc[year].to_numpy() - mean_c[year] for year in mean_c}
    return WinterTemperatures(mean_c, local_c, series.cell_index)


def validate_winter_temperatures(winters_c: dict[int, float], mean_c: float | None, file_name: str) -> None:
    """Raise InputError if `winters_c` is empty, and warn if its mean is implausible or far from `mean_c`."""
    values = list(winters_c.values())
    if not values:
        raise InputError(f"{file_name} has no whole winter. Add the months in temperature.months.")
    log_read_detail(
        f"{file_name}: winters of {min(winters_c)} to {max(winters_c)}, {min(values):.2f} to {max(values):.2f} °C."
    )
    hint = "Check that they are temperatures in °C, and not anomalies."
    if mean_c is not None and abs(np.mean(values) - mean_c) > _MAX_MEAN_DIFFERENCE_C:
        emit_warning(f"{file_name}: its winters are {abs(np.mean(values) - mean_c):.0f} °C from mean_c. {hint}")
    elif not _PLAUSIBLE_MEAN_C[0] < np.mean(values) < _PLAUSIBLE_MEAN_C[1]:
        emit_warning(f"{file_name}: its winters average {np.mean(values):.1f} °C. {hint}")
