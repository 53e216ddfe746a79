"""Reading and validation of catch, CPUE and biomass series by year and area."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from habitats.errors import InputError, ValidationMessages, emit_warning, format_item_list, suggest_choice
from habitats.io import text as io_text
from habitats.io.text import normalise_header
from kelpcast.io.row_keys import CATCH_COMPONENT_HEADERS, TOTAL_LABEL_PATTERN, RowKeys, require_unique_rows
from kelpcast.io.table_layouts import WideLayout, build_year_layout, read_table
from kelpcast.io.tables import DATE_HEADERS, Table, TableFile
from kelpcast.scenario.geography import get_area_indices
from kelpcast.scenario.readers.area_tables import (
    RECREATIONAL_PATTERN,
    SPECIES_HEADERS,
    SUBANNUAL_COLUMNS,
    filter_lobster_rows,
    match_area_name,
    warn_of_partial_years,
)
from kelpcast.scenario.readers.tables import AREA_HEADERS
from management_areas.areas import WHOLE_MAP

_MAX_REPORTED_ERRORS = 10


@dataclass(frozen=True)
class AssessmentScope:
    """The years, areas and cases that an assessment covers. Case 0 is the history, and has an empty name."""

    years: range
    areas: tuple[str, ...]
    case_names: Sequence[str] = ("",)

    def locate_rows(self, keys: RowKeys) -> pd.DataFrame:
        """Resolve each row to its case index, year, area indices and line number.

        Raises:
            InputError: With one message per row that is outside this scope.
        """
        table, messages = keys.table, ValidationMessages()
        years = table.read_row_years()
        names = keys.join_labels(["area"])
        projections = keys.join_labels(["projection"])
        is_all_areas = keys.is_wildcard.get("area", np.ones(len(years), bool))
        areas: list[tuple[int, ...]] = [()] * len(years)
        for row, name in enumerate(names):
            with messages.collect_errors_for_key(table.describe_row(row)):
                name = match_area_name(name, self.areas) or (WHOLE_MAP if is_all_areas[row] else name)
                areas[row] = get_area_indices([name], self.areas)
                if years[row] not in self.years:
                    raise InputError(f"{years[row]} is outside the run. Change [time] to hold it.")
                if projections[row] not in self.case_names:
                    hint = suggest_choice(projections[row], self.case_names[1:]) if self.case_names[1:] else ""
                    raise InputError(f"[[assessment.projections]] has no {projections[row]!r}. {hint or 'Add it.'}")
        if messages.errors:
            raise InputError(*messages.errors[:_MAX_REPORTED_ERRORS])
        case_indices = [self.case_names.index(name) for name in projections]
        return pd.DataFrame({"case": case_indices, "year": years, "areas": areas, "row": table.line_numbers})


_INTERPOLATED_CATCH_CV = 0.5  # assumed, for a sector's catch in a year that lacks it
_KEY_COLUMNS = ["case", "year", "areas"]
SECTOR_COLUMNS = ["commercial_t", "recreational_t"]


def aggregate_catches(components: pd.DataFrame, file_name: str) -> pd.DataFrame:
    """Sum catch components to a total catch and its CV for each case, year and group of areas.

    Args:
        components: A row per reported catch, with its column as `measure` and its label as `sector`.
        file_name: The source, for messages.

    Returns:
        The totals. `SECTOR_COLUMNS` partition each one, and are NaN for a sector that is not reported.
    """
    components = components.assign(error_t=components["value"] * components["cv"])
    by_sector = components.groupby([*_KEY_COLUMNS, "measure", "sector"], as_index=False).agg(
        {"value": "sum", "error_t": "sum", "row": "first"}
    )
    allocated = pd.concat(_allocate_to_areas(group, file_name) for _, group in by_sector.groupby(["case", "year"]))
    _require_same_sectors(allocated, file_name)
    filled = pd.concat(_fill_missing_years(group, file_name) for _, group in allocated.groupby(["case", "areas"]))
    filled = filled.reset_index(drop=True)
    # Errors are perfectly correlated within a column, and independent between columns.
    by_column = filled.groupby([*_KEY_COLUMNS, "measure"], as_index=False).agg(
        {"value": "sum", "error_t": "sum", "row": "first"}
    )
    totals = (
        by_column.assign(variance=by_column["error_t"] ** 2)
        .groupby(_KEY_COLUMNS, as_index=False)
        .agg({"value": "sum", "variance": "sum", "row": "first"})
    )
    totals = totals.merge(_sum_sectors(filled), on=_KEY_COLUMNS)
    return totals.assign(cv=(np.sqrt(totals.pop("variance")) / totals["value"]).fillna(0.05))


def _sum_sectors(components: pd.DataFrame) -> pd.DataFrame:
    """Sum the recreational and commercial catches. As in a TAC, every non-recreational sector is commercial."""
    is_recreational = (components["measure"] == "recreational_t") | components["sector"].str.match(RECREATIONAL_PATTERN)
    is_commercial = (components["measure"] == "commercial_t") | components["sector"].str.match("(?i)commercial")
    is_divided = (
        components.assign(is_named=is_recreational | is_commercial).groupby(_KEY_COLUMNS)["is_named"].transform("any")
    )
    tonnes = components[_KEY_COLUMNS].assign(
        commercial_t=components["value"].where(is_divided & ~is_recreational),
        recreational_t=components["value"].where(is_recreational),
    )
    return tonnes.groupby(_KEY_COLUMNS, as_index=False).sum(min_count=1)


def _allocate_to_areas(year_catches: pd.DataFrame, file_name: str) -> pd.DataFrame:
    """Allocate a sector that is reported only for a group of areas, in proportion to the other sectors' catch."""
    for index, row in year_catches.sort_values("areas", key=lambda areas: areas.map(len)).iterrows():
        subgroup_rows = year_catches[[set(areas) < set(row.areas) for areas in year_catches["areas"]]]
        is_same_sector = (subgroup_rows["measure"] == row.measure) & (subgroup_rows["sector"] == row.sector)
        by_group_t = subgroup_rows.groupby("areas")["value"].sum()
        if is_same_sector.any() or sorted(sum(by_group_t.index, ())) != list(row.areas):
            continue
        emit_warning(
            f"{file_name}: the sectors are given for different areas, so {row.sector or row.measure} is "
            "shared among its areas in proportion to the other catch. That is assumed."
        )
        fractions = (by_group_t + 1e-9) / (by_group_t + 1e-9).sum()
        allocated_rows = [
            {**row, "areas": areas, "value": row.value * fraction, "error_t": row.error_t * fraction}
            for areas, fraction in fractions.items()
        ]
        new_labels = year_catches.index.max() + 1 + np.arange(len(allocated_rows))
        year_catches = pd.concat([year_catches.drop(index), pd.DataFrame(allocated_rows, new_labels)])
    return year_catches


def _require_same_sectors(components: pd.DataFrame, file_name: str) -> None:
    """Reject overlapping area groups with different sectors, where a partial catch would be read as the total."""
    labelled = components.assign(name=components["sector"].where(components["sector"] != "", components["measure"]))
    sectors = labelled.groupby("areas")["name"].agg(set)
    for areas, area_sectors in sectors.items():
        for other_areas, other_sectors in sectors.items():
            if (
                set(areas) & set(other_areas)
                and other_sectors - area_sectors
                and "catch_t" not in area_sectors | other_sectors
            ):
                raise InputError(
                    f"{file_name}, row {labelled['row'][labelled['areas'] == areas].min()}: the sectors are "
                    "given for different areas, and these have no "
                    f"{format_item_list(sorted(other_sectors - area_sectors))}. "
                    "Give every sector for the same areas, or for all the areas of the group."
                )


def _fill_missing_years(components: pd.DataFrame, file_name: str) -> pd.DataFrame:
    """Interpolate the blanks in a sector's column. A commercial fleet with no row in a year has zero catch."""
    years, filled = np.unique(components["year"]), [components]
    for (measure, sector), sector_rows in components.groupby(["measure", "sector"]):
        years_with_total = components["year"][(components["sector"] == "") & (components["measure"] == "catch_t")]
        missing_years = np.setdiff1d(years, [*sector_rows["year"], *years_with_total])
        if not len(missing_years) or (measure == "catch_t" and not sector):
            continue
        if sector and not sector_rows["sector"].str.match(RECREATIONAL_PATTERN).all():
            emit_warning(
                f"{file_name}: {sector!r} has no catch in {format_item_list(missing_years.tolist())}, which "
                "is read as 0."
            )
            continue
        emit_warning(
            f"{file_name}: a sector's catch is missing in {format_item_list(missing_years.tolist())}, "
            "and is interpolated from its other years."
        )
        tonnes = np.interp(missing_years, sector_rows["year"], sector_rows["value"])
        rows = sector_rows.iloc[[0] * len(missing_years)]
        filled.append(rows.assign(year=missing_years, value=tonnes, error_t=_INTERPOLATED_CATCH_CV * tonnes))
    return pd.concat(filled)


@dataclass(frozen=True)
class Measure:
    """A type of observation: its display title, default CV, maximum valid value and alternative column headers."""

    title: str
    default_cv: float  # assumed, where the table gives none
    max_value: float
    header_aliases: tuple[str, ...] = ()


def _build_sector_measure(name: str, default_cv: float) -> Measure:
    return Measure("", default_cv, 1e9, (f"{name} tonnes", name, f"{name} catch"))


SECTORS = {
    "commercial_t": _build_sector_measure("commercial", 0.03),
    "recreational_t": _build_sector_measure("recreational", 0.2),
    "customary_t": _build_sector_measure("customary", 0.3),
    "illegal_t": _build_sector_measure("illegal", 0.5),
    "other_t": Measure("", 0.5, 1e9, ("other catch", "not size limited t", "unreported")),
}
MEASURES = {
    "catch_t": Measure("Catch (t)", 0.05, 1e9, ("tonnes", "catch", "total catch", "landings")),
    **SECTORS,
    "catch_rate": Measure("Catch rate", 0.15, 1e9, ("cpue", "standardised cpue", "abundance index", "index")),
    "legal_t": Measure("Legal biomass (t)", 0.2, 1e9, ("legal lobster t", "legal biomass", "legal")),
    "large_t": Measure("Large lobsters (t)", 0.2, 1e9, ("large lobster t", "large biomass", "large")),
    "unfished_share": Measure("Legal biomass over unfished", 0.2, 1.5, ("depletion",)),
    "legal_index": Measure("Index of legal biomass", 0.2, 1e9, ("biomass index",)),
    "recruitment_share": Measure("Recruitment over its mean", 0.3, 20),
}
RELATIVE_MEASURES = ("catch_rate", "legal_index")
COLUMNS = ["measure", "series", "source", "case", "year", "areas", "value", "cv", "row", *SECTOR_COLUMNS]
_CATCH_MEASURES = ["catch_t", *SECTORS]
_SERIES_HEADERS = {"series": ("series name", "index name", "survey"), "source": ()}
_MIN_LONG_SERIES_LENGTH = 5
_UNIT_ERROR_RATIO = 50  # times a series' median
_MIN_CATCH_T = 1e-3  # keeps the log of a zero catch finite


def _build_header_aliases() -> dict[str, tuple[str, ...]]:
    aliases = {**DATE_HEADERS, **CATCH_COMPONENT_HEADERS, **_SERIES_HEADERS, "area": AREA_HEADERS}
    aliases |= {"season": (), "quarter": (), "projection": (), "species": SPECIES_HEADERS}
    aliases |= {"measure": ("variable", "quantity", "indicator"), "value": (), "unit": ("units",)}
    aliases |= {"cv": (), "sd": ("se", "standard error", "log sd", "sd log", "log se", "sigma")}
    for name, measure in MEASURES.items():
        spellings = (name, name.removesuffix("_t"), *measure.header_aliases)
        cv_aliases = (
            f"{spelling} cv" if is_suffix else f"cv {spelling}" for is_suffix in (1, 0) for spelling in spellings
        )
        aliases |= {name: measure.header_aliases, f"{name}_cv": tuple(cv_aliases)}
    return aliases


def read_area_labels(source: TableFile) -> list[str]:
    """Read the area names in a table, for a fit without a reef map."""
    with ValidationMessages().collect_errors_for_key(""):  # read_series reports any error
        table = read_table(source, _build_header_aliases(), [["area"]])
        labels = (part.strip() for text in table.read_texts("area") for part in text.split("+"))
        return [name for name in labels if name and name != WHOLE_MAP and not TOTAL_LABEL_PATTERN.fullmatch(name)]
    return []


def read_series(source: TableFile, scope: AssessmentScope, messages: ValidationMessages) -> pd.DataFrame:
    """Read one observation per row, with `COLUMNS`. `row` is the line number in the file.

    Each `series` has a separate catchability. Seasonal series with the same `source` share an error model.
    """
    wide_layouts = [
        WideLayout("area", lambda header: match_area_name(header, scope.areas), "value"),
        build_year_layout("value"),
    ]
    table = read_table(
        source, _build_header_aliases(), [["year", "date"], [*MEASURES, "value"]], wide_layouts=wide_layouts
    )
    table = filter_lobster_rows(_infer_value_measure(table))
    if "catch_rate" in table and normalise_header(table.header[table.columns["catch_rate"]]) == "index":
        messages.notes.append(f"{table.name}: its 'Index' is read as a catch rate.")
    keys = RowKeys(
        table, ["year", "area", "projection", *CATCH_COMPONENT_HEADERS, *_SERIES_HEADERS, *SUBANNUAL_COLUMNS]
    )
    locations = scope.locate_rows(keys)
    series = pd.concat(_read_measure(keys, locations, name) for name in MEASURES if name in table)
    if series.empty:
        raise InputError(f"{table.name} has no figures under its header. Add them.")
    is_assumed = series["cv"].isna()
    if is_assumed.any():
        default_cvs = {name: MEASURES[name].default_cv for name in series["measure"][is_assumed]}
        cv_summary = ", ".join(f"{name} {cv:g}" for name, cv in default_cvs.items())
        messages.notes.append(f"{table.name}: where it gives no cv, assumed: {cv_summary}.")
        series["cv"] = series["cv"].where(~is_assumed, series["measure"].map(default_cvs))
    series = _aggregate_observations(series.reset_index(drop=True), table.name)
    _validate_series(series, table.name, messages)
    return series.assign(value=series["value"].where(series["value"] > 0, _MIN_CATCH_T)).reindex(columns=COLUMNS)


def _infer_value_measure(table: Table) -> Table:
    """Infer the measure of a wide table's values from its caption and file name."""
    if "value" not in table:
        if not any(measure in table for measure in MEASURES):
            raise InputError(f"{table.name} has none of the measures {format_item_list(MEASURES, 12)}.")
        return table
    context_text = f"{table.caption} {table.source.path.stem}"
    is_rate = re.search(r"(?i)cpue|catch.rate|index", context_text)
    measure = "catch_rate" if is_rate else "legal_t" if "biomass" in context_text.lower() else "catch_t"
    if measure != "catch_t" or not re.search("(?i)catch|landings", context_text):
        emit_warning(
            f"{table.name} has no column to say what its figures are, and they are read as {measure}. "
            "If they are something else, add a column 'measure'."
        )
    columns = {measure if column == "value" else column: index for column, index in table.columns.items()}
    return replace(table, columns=columns)


def _read_measure(keys: RowKeys, locations: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Read the observations of one measure. Masses sum over sectors and sexes, but each index is a separate series."""
    table, is_mass = keys.table, measure.endswith("_t")
    if measure in RELATIVE_MEASURES:  # a relative index may have any unit
        table = replace(table, header_units=table.header_units | {table.columns[measure]: ""})
    values = _read_values(table, measure)
    is_retained, labels = np.isfinite(values), [*_SERIES_HEADERS, *CATCH_COMPONENT_HEADERS, *SUBANNUAL_COLUMNS[:3]]
    totals = keys.find_total_rows(values) if is_mass else None
    if totals:
        for row, mismatch in keys.describe_mismatches(values, totals).items():
            if keys.is_total_label.iloc[row].any():  # a row for "all" is an independent observation
                raise InputError(f"{mismatch}. Correct it or its parts.")
        is_retained &= ~totals.is_sum
    elif "unit" in table and not any(map(io_text.MASS.get_factor, set(table.read_texts("unit")))):
        keys = RowKeys(table, [*keys.labels, "unit"])
        labels.append("unit")
    keys.require_labels("area", is_retained)
    varying_labels = [column for column in labels if column in table and keys.labels[column][is_retained].nunique() > 1]
    observations = locations.assign(
        measure=measure,
        value=values,
        cv=_read_cvs(table, measure, values, keys.join_labels(["area", *varying_labels])),
        series=keys.join_labels(varying_labels) if measure in RELATIVE_MEASURES else "",
        source=keys.join_labels(label for label in varying_labels if label not in SUBANNUAL_COLUMNS)
        if measure in RELATIVE_MEASURES
        else "",
        sector=keys.join_labels(CATCH_COMPONENT_HEADERS) if is_mass else "",
        part=keys.join_labels(["year", *SUBANNUAL_COLUMNS]) if measure in _CATCH_MEASURES else "",
    )[is_retained]
    row_keys = observations[["case", "year", "areas", "series", "sector", "part"]]
    distinguishing_column = "series" if measure in RELATIVE_MEASURES else "fleet" if is_mass else None
    # Two sources of one value are alternatives and not components, so the error may name that column.
    message_columns = {column: index for column, index in table.columns.items() if column not in _SERIES_HEADERS}
    message_table = replace(table.filter_rows(is_retained), columns=message_columns)
    require_unique_rows(
        message_table, list(row_keys.itertuples(index=False)), f"year and area for {measure}", distinguishing_column
    )
    if measure in _CATCH_MEASURES and len(observations):
        warn_of_partial_years(observations.groupby(["year", "areas"])["part"].nunique(), table)
    return observations


def _read_values(table: Table, measure: str) -> np.ndarray:
    max_value = MEASURES[measure].max_value
    if not measure.endswith("_t"):
        return table.read_numbers(measure, 0, max_value, np.nan, io_text.FRACTION if "share" in measure else None)
    header = table.header[table.columns[measure]]
    column_unit = table.header_units.get(table.columns[measure]) or io_text.MASS.find_unit_in_header(header)
    if measure not in _CATCH_MEASURES and column_unit:  # a units column or a caption applies to the catch only
        return table.read_numbers(measure, 0, max_value, np.nan, io_text.MASS)
    return table.read_numbers(measure, 0, max_value, np.nan, io_text.MASS, True)


def _read_cvs(table: Table, measure: str, values: np.ndarray, series_labels: list[str]) -> np.ndarray:
    """Read each row's CV. An unqualified `cv` or `sd` applies only to the row's index, if the row has one."""
    column, cv = f"{measure}_cv", np.full(len(values), np.nan)
    if column not in table:
        column = next((candidate for candidate in ("cv", "sd") if candidate in table), "")
    if not column:
        return cv
    if column == "sd":
        cv = _convert_sd_to_cv(table, measure, values, series_labels)
    else:
        cv = table.read_numbers(column, 0.001, 3, np.nan, io_text.FRACTION)
    for index_column in (candidate for candidate in RELATIVE_MEASURES if candidate in table and column in ("cv", "sd")):
        if measure not in RELATIVE_MEASURES:
            cv = np.where([not text for text in table.read_texts(index_column)], cv, np.nan)
    if (cv[np.isfinite(values)] > 1).any():
        emit_warning(
            f"{table.name}: {table.header[table.columns[column]]!r} gives {measure} a cv of "
            f"{np.nanmax(cv):.0%}. If it is in percent, put (%) in its title."
        )
    return cv


def _convert_sd_to_cv(table: Table, measure: str, values: np.ndarray, series_labels: list[str]) -> np.ndarray:
    """Convert an `sd` column to CVs, detecting whether it is on the log scale or the arithmetic scale.

    Assessments report the SD of the log index, and surveys that of the index itself. Only the latter
    is proportional to the index, which distinguishes them in a long series.
    """
    sd, header = table.read_numbers("sd", 1e-9, 1e9, np.nan), table.header[table.columns["sd"]]
    log_errors = np.log(pd.DataFrame({"sd": sd, "cv": sd / np.maximum(values, 1e-12)})).groupby(series_labels)
    variability, is_long = log_errors.transform("std"), log_errors["cv"].transform("count") >= _MIN_LONG_SERIES_LENGTH
    is_arithmetic = np.where(
        is_long & (variability["sd"] > 2 * variability["cv"]), True, log_errors["sd"].transform("max") > 0
    ) | (normalise_header(header) in ("se", "standarderror"))
    is_arithmetic &= "log" not in normalise_header(header)
    for is_arithmetic_case, interpretation in (True, "in its own unit"), (False, "that of its log"):
        affected_series = sorted(
            set(np.array(series_labels)[(is_arithmetic == is_arithmetic_case) & np.isfinite(sd * values)].tolist())
        )
        if affected_series and (measure in RELATIVE_MEASURES or not any(index in table for index in RELATIVE_MEASURES)):
            series_clause = f" for {format_item_list(affected_series)}" if len(set(is_arithmetic)) > 1 else ""
            emit_warning(
                f"{table.name}: {header!r} is read as the error of {measure}{series_clause}, {interpretation}."
            )
    return np.where(is_arithmetic, sd / np.maximum(values, 1e-12), np.sqrt(np.expm1(np.minimum(sd, 2) ** 2)))


def _aggregate_observations(series: pd.DataFrame, file_name: str) -> pd.DataFrame:
    """Sum the components of each observation, and check any stated total catch against its sectors."""
    is_stated_total = (series["measure"] == "catch_t") & series["measure"].isin(SECTORS).any()
    is_catch = series["measure"].isin(_CATCH_MEASURES) & ~is_stated_total
    catches = [aggregate_catches(series[mask], file_name) for mask in (is_catch, is_stated_total) if mask.any()]
    catch = pd.concat([series[:0], *catches], ignore_index=True).assign(measure="catch_t", series="", source="")
    by_year = catch.groupby(_KEY_COLUMNS)["value"]
    is_inconsistent = by_year.transform("max") > 1.01 * by_year.transform("min")
    reject_rows(file_name, catch[is_inconsistent], "is not the sum of the sectors. Give the rest as other_t")
    non_catches = series[~is_catch & ~is_stated_total]
    reject_rows(file_name, non_catches[non_catches["value"] == 0], "give 0. Leave a missing figure blank")
    totals = (
        non_catches.assign(error=non_catches["value"] * non_catches["cv"])
        .groupby(["measure", "series", "source", *_KEY_COLUMNS], as_index=False, sort=False)
        .agg({"value": "sum", "error": "sum", "row": "first"})
    )
    totals["cv"] = totals["error"] / totals["value"]
    return pd.concat([catch.drop_duplicates(_KEY_COLUMNS), totals], ignore_index=True)


def _validate_series(series: pd.DataFrame, file_name: str, messages: ValidationMessages) -> None:
    """Reject probable unit errors, and report the series that have separate catchabilities."""
    positive = series[series["value"] > 0]
    series_median = positive.groupby(["measure", "series", "areas"])["value"].transform("median")
    ratio = (positive["value"] / series_median).where(
        (positive["measure"] != "catch_t") | (positive["value"] > series_median), 1
    )
    reject_rows(
        file_name,
        positive[abs(np.log(ratio)) > np.log(_UNIT_ERROR_RATIO)],
        f"are over {_UNIT_ERROR_RATIO} times off the rest of their series. Check their unit",
    )
    for measure, measure_rows in series[series["series"] != ""].groupby("measure"):
        series_lengths = measure_rows.groupby("series", sort=False).size()
        messages.notes.append(
            f"{file_name}: {measure} is fitted as {len(series_lengths)} series, each with its own catchability: "
            f"{format_item_list(series_lengths.index)}."
        )
        singleton_series = series_lengths.index[series_lengths == 1]
        if len(singleton_series):
            emit_warning(
                f"{file_name}: the series {format_item_list(singleton_series)} of {measure} have one figure "
                "each, which tells nothing. If they are one series, give them one label."
            )


def reject_rows(file_name: str, rows: pd.DataFrame, reason: str) -> None:
    """Raise an `InputError` that names the line numbers and measures of `rows`, unless `rows` is empty."""
    if len(rows):
        line_numbers = format_item_list(sorted(set(rows["row"].tolist())), 12)
        raise InputError(f"{file_name}, row(s) {line_numbers}: {', '.join(rows['measure'].unique())} {reason}.")
