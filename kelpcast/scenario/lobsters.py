"""Reading of a scenario's [lobsters]: posterior draws, and an external assessment's recruitment and initial sizes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from habitats.errors import InputError, ValidationMessages, emit_warning, format_item_list
from habitats.io import text
from kelpcast.io.row_keys import CATCH_COMPONENT_HEADERS, RowKeys, require_unique_rows
from kelpcast.io.size_classes import SIZE_HEADERS, SizeColumn
from kelpcast.io.table_layouts import WideLayout, build_year_layout, read_table
from kelpcast.io.tables import YEAR_HEADERS, Table, TableFile
from kelpcast.scenario import schema
from kelpcast.scenario.digest import CHECKSUM_MODULUS, get_fit_format, is_digest_column
from kelpcast.scenario.geography import get_area_indices
from kelpcast.scenario.parameters import get_explicit_parameters
from kelpcast.scenario.posterior_file import DIAGNOSTIC_COLUMNS, FitDiagnostics
from kelpcast.scenario.readers.area_tables import match_area_name
from kelpcast.scenario.readers.tables import AREA_HEADERS
from local_dynamics.parameters import G_PER_T, Range
from local_dynamics.species import GROWTH_PARAMETERS, Lobster
from spatial.lobster_history import LobsterHistory

BIOLOGY_PARAMETERS = ("lobster_mortality", *GROWTH_PARAMETERS)
_AREA_FIELDS = ("mean_recruits_t", "catchability", "starting_fishing")
_YEARLY_FIELDS = ("recruits_t", "fishing_mortality")
_COLUMN_PATTERN = re.compile(r"(\w+)(?: (\d{1,4}))? in (.+)")
_MIN_RECRUITMENT_YEARS = 3
# Plausible biomass, in g per 200 m² of reef. TRITON's reserve has 350 of recruits and 10,000 of lobsters.
_RECRUIT_LIMITS_G = 1, 20_000
_STOCK_LIMITS_G = 10, 300_000


@dataclass(frozen=True, eq=False)
class FittedLobsters(LobsterHistory):
    """A history read from a fit file.

    Attributes:
        digest_columns: The file's format and the checksums of its inputs. Empty in format 1.
        overridden_names: The fitted parameters that the scenario sets to another value.
        has_verdict: Whether the file holds convergence diagnostics, as one from `kelpcast assess` does.
    """

    digest_columns: Mapping[str, float] = field(default_factory=dict)
    overridden_names: tuple[str, ...] = ()
    has_diagnostics: bool = False

    @property
    def last_year(self) -> int:
        return self.first_year + np.shape(np.asarray(self.fishing_mortality))[1] - 1


def build_lobster_draws_table(history: LobsterHistory, area_names: tuple[str, ...]) -> pd.DataFrame:
    """Convert `history` to a table with one row per draw, and columns such as `recruits_t 2005 in North`."""
    columns = dict(history.biology)
    for area_index, area in enumerate(area_names):
        for name in _AREA_FIELDS:
            if (values := getattr(history, name)) is not None:
                columns[f"{name} in {area}"] = values[:, area_index]
        for name in _YEARLY_FIELDS:
            for year, values in enumerate(getattr(history, name)[:, :, area_index].T, history.first_year):
                columns[f"{name} {year} in {area}"] = values
    return pd.DataFrame(columns).dropna(axis=1)


def read_lobster_fit(
    source: TableFile, area_names: tuple[str, ...], limits: dict[str, Range]
) -> tuple[FittedLobsters, FitDiagnostics | None]:
    """Read a lobster fit from `kelpcast assess`, with its convergence diagnostics if the file has them.

    `limits` holds the valid range of each parameter, by name.
    """
    table = read_table(
        source, dict.fromkeys([*BIOLOGY_PARAMETERS, *DIAGNOSTIC_COLUMNS], ()), [BIOLOGY_PARAMETERS], ".*"
    )
    columns = {name: table.read_numbers(name, *(limits | DIAGNOSTIC_COLUMNS)[name]) for name in table.columns}
    biology = {name: values for name, values in columns.items() if name in BIOLOGY_PARAMETERS}
    values_by_key: dict[tuple[str, int, str], np.ndarray] = {}
    first_row = table.filter_rows([row == 0 for row in range(len(table.rows))])
    digest_columns = {
        header: float(first_row.read_numbers(table.header.index(header), 0, CHECKSUM_MODULUS)[0])
        for header in filter(is_digest_column, table.unmatched_headers)
    }
    get_fit_format(digest_columns, source.path.name)
    for header in (header for header in table.unmatched_headers if header not in digest_columns):
        match = _COLUMN_PATTERN.fullmatch(header)
        if not match or match[1] not in (_YEARLY_FIELDS if match[2] else _AREA_FIELDS):
            raise InputError(f"{source.path.name}: {header!r} is not from `kelpcast assess`.")
        values_by_key[match[1], int(match[2] or 0), match[3]] = table.read_numbers(table.header.index(header), 0, 1e9)
    years = [year for name, year, _ in values_by_key if name == "fishing_mortality"] or [0]
    fitted_years = range(min(years), max(years) + 1)
    required_keys = [("mean_recruits_t", 0), *(("fishing_mortality", year) for year in fitted_years)]
    if missing_areas := [
        area for area in area_names if any((*key, area) not in values_by_key for key in required_keys)
    ]:
        raise InputError(
            f"{source.path.name} has no whole fit for area {format_item_list(missing_areas)}. Run `kelpcast assess` "
            "on these areas, or remove [lobsters] and give [[fishery.conditioning]]."
        )
    nan_column = np.full(len(table.rows), np.nan)

    def stack_areas(name: str, year: int = 0) -> np.ndarray:
        return np.column_stack([values_by_key.get((name, year, area), nan_column) for area in area_names])

    arrays: dict[str, Any] = {name: stack_areas(name) for name in _AREA_FIELDS}
    arrays |= {name: np.stack([stack_areas(name, year) for year in fitted_years], axis=1) for name in _YEARLY_FIELDS}
    arrays["catchability"] = np.nan_to_num(arrays["catchability"], nan=1)
    if np.isnan(arrays["starting_fishing"]).any():  # as in a fit that started at its first year's mortality
        del arrays["starting_fishing"]
    diagnostics = FitDiagnostics.from_columns(columns)
    history = FittedLobsters(
        fitted_years[0],
        biology=biology,
        **arrays,
        digest_columns=digest_columns,
        has_diagnostics=diagnostics is not None,
    )
    return history, diagnostics


def _read_area_indices(table: Table, area_names: tuple[str, ...]) -> np.ndarray:
    """Return each row's area index. Every area needs a row, or it would silently keep TRITON's values."""
    area_indices = []
    for row, name in enumerate(table.read_labels("area") if "area" in table else [None] * len(table.rows)):
        try:
            (area_index,) = get_area_indices(name and [name], area_names)
        except InputError as error:
            raise InputError(f"{table.describe_row(row)}: {error}") from None
        except ValueError:
            raise InputError(f"{table.describe_row(row)} must name one area, in a column 'area'.") from None
        area_indices.append(area_index)
    if missing_areas := [area for area_index, area in enumerate(area_names) if area_index not in area_indices]:
        raise InputError(f"{table.source.path.name} has no row for area {format_item_list(missing_areas)}. Add them.")
    return np.array(area_indices)


def _drop_total_rows(table: Table) -> Table:
    """Return `table` without the rows that are sums of other rows. Raise InputError if a sum is wrong."""
    keys = RowKeys(table, ["year", "area", "sex", "size_mm"])
    values = table.read_numbers("tonnes" if "tonnes" in table else "number", 0, 1e12)
    totals = keys.find_total_rows(values)
    if mismatches := list(keys.describe_mismatches(values, totals).values()):
        raise InputError(f"{mismatches[0]}. Correct it or its parts.")
    return keys.table.filter_rows(~totals.is_sum)


def _read_tonnes(table: Table, weight_g: np.ndarray | float) -> np.ndarray:
    if "tonnes" in table:
        return table.read_numbers("tonnes", 0, schema.MAX_TONNES, dimension=text.MASS)
    return table.read_numbers("number", 0, 1e12) * weight_g / G_PER_T


def _validate_biomass_scale(
    table: Table, tonnes: np.ndarray, plot_counts: np.ndarray | None, limits_g: tuple[float, float]
) -> None:
    """Raise InputError if an area's biomass per plot is outside `limits_g`, which suggests wrong units."""
    if plot_counts is None:
        return
    per_plot_g = tonnes * G_PER_T / plot_counts
    if (invalid_indices := np.flatnonzero((per_plot_g < limits_g[0]) | (per_plot_g > limits_g[1]))).size:
        raise InputError(
            f"{table.source.path.name} gives an area {per_plot_g[invalid_indices[0]]:.3g} g per 200 m² of "
            f"reef, outside {limits_g[0]:g} to {limits_g[1]:g}. Give single lobsters or tonnes, "
            f"not thousands or an index."
        )


def _add_recruitment(
    history: LobsterHistory,
    source: TableFile,
    area_names: tuple[str, ...],
    plot_counts: np.ndarray | None,
    lobster: Lobster,
) -> LobsterHistory:
    """Return `history` with the recruitment series in `source`, unless it already has one."""
    headers = {"year": YEAR_HEADERS, "area": AREA_HEADERS}
    headers |= {"number": ("recruits",), "tonnes": ("recruits t",), "sex": CATCH_COMPONENT_HEADERS["sex"]}
    wide_layouts = [
        WideLayout("area", lambda header: match_area_name(header, area_names), "number"),
        build_year_layout("number"),
    ]
    table = _drop_total_rows(read_table(source, headers, [["year"], ["number", "tonnes"]], wide_layouts=wide_layouts))
    years, area_indices = table.read_years("year"), _read_area_indices(table, area_names)
    row_keys = RowKeys(table, ["year", "area", "sex"])
    require_unique_rows(table, row_keys.join_labels(row_keys.labels), "year and area", "sex")
    if np.bincount(area_indices).min() < _MIN_RECRUITMENT_YEARS:
        raise InputError(f"{source.path.name} needs at least {_MIN_RECRUITMENT_YEARS} years for each area.")
    recruits_t = np.full((1, np.ptp(years) + 1, len(area_names)), np.nan)
    recruits_t[0, years - years.min(), area_indices] = 0
    np.add.at(
        recruits_t[0],
        (years - years.min(), area_indices),
        _read_tonnes(table, lobster.weight_g[0] / lobster.recruit_factor),
    )
    mean_t = np.nanmean(recruits_t, axis=1)
    _validate_biomass_scale(table, mean_t[0], plot_counts, _RECRUIT_LIMITS_G)
    if history.recruits_t is not None:
        return history  # a fit already contains its input series
    return replace(history, first_year=years.min(), recruits_t=recruits_t, mean_recruits_t=mean_t)


def _read_initial_biomass_t(
    source: TableFile, area_names: tuple[str, ...], plot_counts: np.ndarray | None, lobster: Lobster
) -> np.ndarray:
    """Read the initial stock, in tonnes, with shape (size_class_count, area_count)."""
    headers = {"area": AREA_HEADERS, "size_mm": SIZE_HEADERS, "number": ("lobsters",), "tonnes": ()}
    headers["sex"] = CATCH_COMPONENT_HEADERS["sex"]
    wide_layouts = [WideLayout("area", lambda header: match_area_name(header, area_names), "number")]
    table = _drop_total_rows(
        read_table(source, headers, [["size_mm"], ["number", "tonnes"]], wide_layouts=wide_layouts)
    )
    size_column, area_indices, amount = (
        SizeColumn.from_table(table),
        _read_area_indices(table, area_names),
        _read_tonnes(table, 1),
    )
    edges_mm = lobster.edges_mm
    if (undersized_rows := np.flatnonzero(size_column.size_mm < edges_mm[0])).size:
        raise InputError(
            f"{table.describe_row(undersized_rows[0])} is under {edges_mm[0]:g} mm, the smallest class. Give "
            "smaller lobsters as lobsters.recruitment."
        )
    row_indices = np.arange(len(area_indices))
    starting_t = np.column_stack(
        [
            size_column.build_histogram(area_rows, amount[area_rows], row_indices, edges_mm[0]).rebin(edges_mm)
            for area_rows in (row_indices[area_indices == area_index] for area_index in range(len(area_names)))
        ]
    ) * (1 if "tonnes" in table else lobster.weight_g[:, None])
    _validate_biomass_scale(table, starting_t.sum(axis=0), plot_counts, _STOCK_LIMITS_G)
    return starting_t


def read_lobsters(
    scenario: schema.Scenario,
    lobster: Lobster,
    area_names: tuple[str, ...],
    plot_counts: np.ndarray | None,
    messages: ValidationMessages,
) -> LobsterHistory | None:
    """Read the [lobsters] section, or return None if it is empty.

    `plot_counts` is each area's reef in 200 m² plots, with shape (area_count,), or None without a map.
    """
    section = scenario.lobsters
    if section == schema.Lobsters():
        return None
    history = LobsterHistory(scenario.time.start)
    if section.fitted:
        with messages.collect_errors_for_key("lobsters.fitted"):
            history, diagnostics = read_lobster_fit(section.fitted.source, area_names, scenario.fittable_limits)
            if diagnostics and not diagnostics.is_good:
                emit_warning(f"lobsters.fitted: {diagnostics.description}")
    if section.recruitment:
        with messages.collect_errors_for_key("lobsters.recruitment"):
            history = _add_recruitment(history, section.recruitment.source, area_names, plot_counts, lobster)
    if section.starting_sizes:
        with messages.collect_errors_for_key("lobsters.starting_sizes"):
            starting_t = _read_initial_biomass_t(section.starting_sizes.source, area_names, plot_counts, lobster)
            history = replace(history, starting_t=starting_t)
    explicit_parameters = get_explicit_parameters(scenario)
    recruitment_keys = [
        name
        for name in ("recruitment_until", "future_recruitment", "recent_years")
        if getattr(section, name) != getattr(schema.Lobsters(), name)
    ]
    if recruitment_keys and not (section.fitted or section.recruitment or scenario.assessment.observations):
        messages.errors.append(f"lobsters.{recruitment_keys[0]} has no effect without fitted or recruitment.")
    _check_conflicting_keys(scenario, explicit_parameters, messages)
    if isinstance(history, FittedLobsters):
        overridden_names = [
            name
            for name, draws in history.biology.items()
            if name in explicit_parameters
            and not (
                isinstance(explicit_parameters[name][1], float)
                and np.allclose(draws, explicit_parameters[name][1], 1e-6, 0)
            )
        ]
        history = replace(history, overridden_names=tuple(overridden_names))
    return replace(
        history.truncate_recruitment(section.recruitment_until or scenario.time.end + 9999),
        biology={name: values for name, values in history.biology.items() if name not in explicit_parameters},
        future=section.future_recruitment,
        recent_years=section.recent_years,
        varies=section.future_variation,
    )


def _check_conflicting_keys(
    scenario: schema.Scenario, explicit_parameters: dict[str, tuple[str, Any]], messages: ValidationMessages
) -> None:
    section = scenario.lobsters
    if (section.fitted or section.recruitment) and scenario.fishery.conditioning:
        messages.errors.append("[lobsters] and [[fishery.conditioning]] both set the size of the stock. Keep one.")
    if section.starting_sizes and "initial_lobsters" in explicit_parameters:
        messages.errors.append("lobsters.starting_sizes and parameters.initial_lobsters set the same thing. Keep one.")
    if section.fitted and "fishing_mortality" in explicit_parameters:
        messages.warnings.append(
            f"{explicit_parameters['fishing_mortality'][0]} has no effect: lobsters.fitted gives each year's. To "
            "set it from some year, use [[fishery.effort]]."
        )


def describe_future_recruitment(history: LobsterHistory) -> str:
    """Describe the future recruitment that the forecast assumes, which can matter more than the TAC."""
    years = history.estimated_years
    if not len(years) or history.mean_recruits_t is None:
        return ""
    constant_suffix = "" if history.varies else " in every year"
    if history.future == "long-term":
        return f"Lobster recruitment after {years[-1]} is at its long-term mean{constant_suffix}."
    fraction_of_mean = (
        history.future_recruitment_ratio * history.mean_recruits_t
    ).sum() / history.mean_recruits_t.sum()
    return (
        f"Lobster recruitment after {years[-1]} stays at its level of "
        f"{years[-history.recent_years :][0]} to {years[-1]}{constant_suffix}: {fraction_of_mean:.0%} of the long-term "
        "mean."
    )
