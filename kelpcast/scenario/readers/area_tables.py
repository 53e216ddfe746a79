"""Readers of tables by year and area or zone: catches, TACs, culls, predator densities and survey totals."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from habitats import crs
from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail, match_name_case, suggest_choice
from habitats.io import text as io_text
from habitats.io.text import HeaderMatcher
from habitats.layers import interpolate_inverse_distance
from kelpcast.io.row_keys import (
    CATCH_COMPONENT_HEADERS,
    RowKeys,
    drop_total_rows,
    require_unique_rows,
    warn_of_pooled_rows,
)
from kelpcast.io.table_layouts import WideLayout, build_year_layout, read_table
from kelpcast.io.tables import DATE_HEADERS, POSITION_HEADERS, Table, TableFile
from kelpcast.scenario import schema
from kelpcast.scenario.readers.tables import AREA_HEADERS
from kelpcast.scenario.schema import MAX_TONNES
from management_areas.areas import WHOLE_MAP, Areas
from management_areas.rule_types import CullMeasure, Sectors

SPECIES_HEADERS = ("species name", "common name")
SUBANNUAL_COLUMNS = ("season", "quarter", "month", "date", "day")
RECREATIONAL_PATTERN = "(?i)rec|amateur|sport"
_CATCH_HEADERS = {
    **DATE_HEADERS,
    **CATCH_COMPONENT_HEADERS,
    "area": AREA_HEADERS,
    "season": (),
    "quarter": (),
    "species": SPECIES_HEADERS,
    "unit": ("units",),
    "tonnes": ("catch", "tac", "total", "total catch", "landings", "weight", "catch weight", "kg"),
    "commercial_tonnes": ("commercial", "commercial catch", "tacc"),
    "recreational_tonnes": ("recreational", "recreational catch"),
}
_LOBSTER_PATTERN = re.compile(r"(?i)lobster|jasus|cray|panulirus|homarus|^s?rl$")
_URCHIN_PATTERN = re.compile(r"(?i)urchin|centro|rodgersii|kina|longspine")
ZONE_HEADERS = (*AREA_HEADERS, "zone name", "bay", "reserve", "site", "name")
_CULL_HEADERS = _CATCH_HEADERS | {
    "area": ZONE_HEADERS,
    "tonnes": ("harvest", "cull", "culled", "removed", *_CATCH_HEADERS["tonnes"]),
    "diver_hours": ("dive hours", "hours", "diving hours"),
}
_OUTLIER_RATIO = 100  # relative to the median of the area's positive values


@dataclass(frozen=True)
class CatchRow:
    """The catch of one year and area.

    Attributes:
        location: The file and row, for messages.
        areas: The area's name in a list, or None if the row names no area.
        sectors: The sectors that the table reports.
    """

    location: str
    year: int
    areas: list[str] | None
    total_t: float
    recreational_t: float
    sectors: Sectors


def match_area_name(text: str, areas: Sequence[str]) -> str | None:
    """Return the member of `areas` that `text` names, with or without a prefix such as "Area", or None."""
    for name in text, re.sub(r"(?i)^(area|zone|block|region)[\s_]*", "", text):
        if match_name_case(name, areas) in areas:
            return match_name_case(name, areas)
    return None


def read_catches(source: TableFile, areas: Sequence[str], without_reef: Sequence[str] = ()) -> list[CatchRow]:
    """Read annual lobster catches, summing rows by month or sector and dropping the areas `without_reef`."""
    table = _read_catch_table(source, _CATCH_HEADERS, "commercial_tonnes", [*areas, *without_reef])
    return _aggregate_by_year(filter_lobster_rows(table), areas, without_reef)


def read_culls(source: TableFile, zones: Sequence[str]) -> tuple[CullMeasure, list[CatchRow]]:
    """Read annual urchin culls, in tonnes if the table has them and otherwise in diver hours."""
    table = _filter_species(_read_catch_table(source, _CULL_HEADERS, "diver_hours", zones), _URCHIN_PATTERN, "urchins")
    if "tonnes" in table and "diver_hours" in table:
        log_read_detail(f"{table.name}: its tonnes are taken, so its hours are not needed.")
    rows = _aggregate_by_year(table, zones, ())
    for row in rows:
        if row.areas and row.areas[0] not in (*zones, WHOLE_MAP):
            name = row.areas[0]
            raise InputError(
                f"{row.location}: there is no zone {name!r}. {suggest_choice(name, zones)} Zones come from "
                "the entry's zones, [zones] or [areas]."
            )
    return "tonnes" if "tonnes" in table else "diver_hours", rows


def _read_catch_table(
    source: TableFile, headers: Mapping[str, Sequence[str]], alternative_column: str, areas: Sequence[str]
) -> Table:
    wide = [WideLayout("area", lambda header: match_area_name(header, areas), "tonnes"), build_year_layout("tonnes")]
    return read_table(source, headers, [["year", "date", "month"], ["tonnes", alternative_column]], wide_layouts=wide)


def _aggregate_by_year(table: Table, areas: Sequence[str], without_reef: Sequence[str]) -> list[CatchRow]:
    all_areas = [*areas, *without_reef]
    keys = RowKeys(table, ["year", "area", *CATCH_COMPONENT_HEADERS, *SUBANNUAL_COLUMNS])
    rows = _drop_checked_totals(_read_catch_rows(keys, all_areas), keys)
    if (has_no_reef := rows["area"].isin(without_reef)).any():
        log_read_detail(
            f"{table.name}: area {format_item_list(rows['area'][has_no_reef].unique())} has no reef, and is left out."
        )
    if has_no_reef.all():
        raise InputError(f"{table.name} has no row for an area with reef. Check its areas.")
    rows = rows[~has_no_reef]
    row_keys = list(rows[["year", "area", "sector", "part"]].itertuples(index=False))
    retained_table = table.filter_rows(np.isin(np.arange(len(table.rows)), rows.index))
    require_unique_rows(retained_table, row_keys, "year and area", "fleet")
    by_year = rows.reset_index().groupby(["year", "area"], sort=False)
    warn_of_partial_years(by_year["part"].nunique(), table)
    sums = by_year.agg({"index": "first", "total_t": "sum", "recreational_t": "sum"}).reset_index()
    _report_range_and_outliers(sums, table)
    stated_sectors = Sectors.COMMERCIAL if "commercial_tonnes" in table else Sectors.TOTAL
    if "recreational_tonnes" in table or sums["recreational_t"].any():
        stated_sectors = Sectors.BOTH
    return [
        CatchRow(table.describe_row(row), int(year), [area] if area else None, total_t, recreational_t, stated_sectors)
        for year, area, row, total_t, recreational_t in sums.itertuples(index=False)
    ]


def filter_lobster_rows(table: Table) -> Table:
    """Return the rows for lobsters, or all rows if `table` has no species column."""
    return _filter_species(table, _LOBSTER_PATTERN, "lobsters")


def _filter_species(table: Table, species_pattern: re.Pattern[str], species_label: str) -> Table:
    if "species" not in table:
        return table
    names = table.forward_fill("species").read_labels("species")
    table = table.forward_fill("year")  # before filtering removes the rows that hold the years
    matches = [bool(species_pattern.search(name)) for name in names]
    if not any(matches):
        raise InputError(f"{table.name} has no {species_label} among {format_item_list(sorted(set(names)))}. Check it.")
    if other_species := sorted({name for name, is_match in zip(names, matches, strict=True) if not is_match}):
        log_read_detail(f"{table.name}: the rows for {format_item_list(other_species)} are left out.")
    return table.filter_rows(matches)


def _read_catch_rows(keys: RowKeys, areas: Sequence[str]) -> pd.DataFrame:
    table = keys.table

    def read_tonnes(column: str) -> np.ndarray:
        return table.read_numbers(column, 0, MAX_TONNES, dimension=io_text.MASS, uses_units_setting=True)

    recreational_t = read_tonnes("recreational_tonnes") if "recreational_tonnes" in table else 0.0
    if "commercial_tonnes" in table:
        total_t = read_tonnes("commercial_tonnes") + recreational_t
        if "tonnes" in table and not np.allclose(read_tonnes("tonnes"), total_t, 0.01):
            raise InputError(
                f"{table.name}: the sectors do not add up to the total. If the rest is another "
                "sector's, add it to commercial_tonnes; if not, correct them."
            )
    elif "recreational_tonnes" in table:
        raise InputError(
            f"{table.name} has a recreational column but no commercial one, so its total is "
            "unclear. Name the columns commercial_tonnes and recreational_tonnes."
        )
    else:
        total_t = read_tonnes("tonnes") if "tonnes" in table else table.read_numbers("diver_hours", 0, 1e8)
    is_recreational = np.zeros(len(total_t), bool)
    for name in (name for name in ("sector", "fleet") if name in table):
        is_recreational |= keys.labels[name].str.match(RECREATIONAL_PATTERN).to_numpy(bool)
    return pd.DataFrame(
        {
            "year": table.read_row_years(),
            "area": [match_area_name(name, areas) or name for name in keys.join_labels(["area"])],
            "sector": keys.join_labels(CATCH_COMPONENT_HEADERS),
            "part": keys.join_labels(["year", *SUBANNUAL_COLUMNS]),
            "total_t": total_t,
            "recreational_t": np.where(is_recreational, total_t, recreational_t),
        }
    )


def _drop_checked_totals(rows: pd.DataFrame, keys: RowKeys) -> pd.DataFrame:
    """Drop totals over areas or sectors, which must equal the sum of their rows. A total without such rows stays."""
    sums = keys.find_total_rows(rows["total_t"].to_numpy())
    for row, mismatch in keys.describe_mismatches(rows["total_t"].to_numpy(), sums).items():
        # A row for all areas that is no sum is a TAC with the others as caps inside it.
        if rows["area"][row].lower() != WHOLE_MAP:
            raise InputError(f"{mismatch}. Correct it, or say what it is of.")
        emit_warning(f"{mismatch}, so it is read as a TAC with theirs as caps inside it.")
    keys.require_labels("area", ~sums.is_sum)
    if "area" in keys.is_wildcard:
        rows = rows.assign(area=rows["area"].mask(keys.is_wildcard["area"], WHOLE_MAP))
    return rows[~sums.is_sum]


def warn_of_partial_years(period_counts: pd.Series, table: Table) -> None:
    """Warn of years with under 75% of the expected periods. `period_counts` is indexed by (year, area)."""
    if "month" in table or "quarter" in table or "date" in table:
        partial_counts = period_counts[period_counts < 0.75 * max(period_counts.max(), 12 * ("month" in table))]
        if len(partial_counts):
            years = format_item_list(sorted({int(year) for year, _ in partial_counts.index}))
            emit_warning(f"{table.name} covers only part of {years}, and each sum is taken as a whole year's.")


def _report_range_and_outliers(sums: pd.DataFrame, table: Table) -> None:
    total_t, years = sums["total_t"], sums["year"]
    unit = "h" if "diver_hours" in table and "tonnes" not in table else "t"
    value_range = f"{total_t.min():g} to {total_t.max():g} {unit}"
    log_read_detail(f"{table.name}: {value_range}, {years.min()} to {years.max()}.")
    median_t = total_t.where(total_t > 0).groupby(sums["area"]).transform("median")
    is_suspect = (total_t > _OUTLIER_RATIO * median_t) | total_t.isin([999, 9999, 99999, 999999])
    for row, tonnes in zip(sums["index"][is_suspect], total_t[is_suspect], strict=True):
        emit_warning(
            f"{table.describe_row(row)}: {tonnes:g} {unit} looks like a nodata value or another unit. Check it."
        )


_PREDATOR_HEADERS = {
    **DATE_HEADERS,
    **POSITION_HEADERS,
    "area": AREA_HEADERS,
    "per_m2": ("density", "density per m2", "predators per m2"),
    "unit": ("units",),
    "site": ("site name", "site code", "site id", "station"),
    "species": (*SPECIES_HEADERS, "scientific name", "taxon", "species code"),
}
_MAX_SITE_DISTANCE_KM = 300


def _select_predator_species(table: Table, name: str) -> Table:
    names = table.forward_fill("species").read_texts("species") if "species" in table else []
    species_names = sorted(set(names))
    if len(species_names) < 2:
        return table
    header = table.header[table.columns["species"]]
    matches = [text for text in species_names if name.casefold() in text.casefold()]
    if len(matches) != 1:
        raise InputError(
            f"{table.name} has several species, {format_item_list(species_names)}. Say which is {name} beside the "
            f'file, with where = {{ "{header}" = "..." }}, and give each other an entry of its own.'
        )
    log_read_detail(f"{table.name}: only the rows whose {header!r} is {matches[0]!r} are read.")
    return table.filter_rows(np.equal(names, matches[0]))


def read_predators(source: TableFile, name: str, areas: Areas) -> dict[int, np.ndarray]:
    """Read the density per m² of predator `name` in each parcel, for each year from the table's first to its last.

    Missing years are interpolated and repeated counts are averaged. A table without years has the single key 0.
    """
    headers = _PREDATOR_HEADERS | {"per_m2": (name, f"{name} m2", f"{name} per m2", *_PREDATOR_HEADERS["per_m2"])}
    wide = [
        WideLayout("area", lambda header: match_area_name(header, areas.names), "per_m2"),
        build_year_layout("per_m2"),
    ]
    ignored_pattern = ".*" if source.columns else "site.*"  # explicit columns silence the warning about unread ones
    table = read_table(source, headers, [["per_m2"]], ignored_pattern, wide).forward_fill("year")
    table = _select_predator_species(drop_total_rows(table), name)
    table = table.drop_unlocated_rows() if source.columns else table
    rows = pd.DataFrame({"per_m2": table.read_numbers("per_m2", 0, 100, np.nan, io_text.DENSITY, True)})
    rows["year"] = table.read_row_years() if "year" in table or "date" in table else 0
    if is_by_site := any(name in table for name in POSITION_HEADERS):
        east_north_m = crs.transform(*table.read_lon_lat(), crs.LON_LAT, areas.parcels.grid.crs)
        rows["place"] = list(zip(*np.round(east_north_m), strict=True))
    else:
        names = table.read_labels("area") if "area" in table else ["all"] * len(rows)
        rows["place"] = [match_area_name(text, areas.names) or text for text in names]
    if source.columns:
        warn_of_pooled_rows(table, [rows["year"], rows["place"]])
    by_location = rows.pivot_table("per_m2", "year", "place")
    if by_location.empty:
        raise InputError(f"{table.name} has no densities. Add them.")
    years = range(by_location.index.min(), by_location.index.max() + 1)
    by_location = by_location.reindex(years).interpolate(limit_area="inside" if is_by_site else None)
    log_read_detail(f"{table.name}: {name} at {by_location.shape[1]} place(s), up to {rows['per_m2'].max():.3g}.")
    if is_by_site:
        sites_m, xy_m = np.array(by_location.columns.tolist()), areas.parcels.xy_m
        if np.linalg.norm(sites_m - xy_m[0], axis=1).min() > 1000 * _MAX_SITE_DISTANCE_KM + np.ptp(xy_m, axis=0).sum():
            raise InputError(f"{table.name} has no site near the reef. Check its positions.")
        by_parcel = pd.DataFrame(interpolate_inverse_distance(sites_m, by_location.to_numpy(), xy_m), years)
        return {year: densities.to_numpy() for year, densities in by_parcel.interpolate().iterrows()}
    if list(by_location) == ["all"]:
        by_location = pd.DataFrame(dict.fromkeys(areas.names, by_location["all"]))
    if mismatched_areas := (set(by_location) - set(areas.names_without_reef)) ^ set(areas.names):
        raise InputError(
            f"{table.name} needs rows for exactly the areas {format_item_list(areas.names, 20)}, and differs "
            f"in {format_item_list(sorted(mismatched_areas))}. Give 0 where there are none."
        )
    by_area = by_location.bfill()[list(areas.names)]
    return {year: densities.to_numpy()[areas.area] for year, densities in by_area.iterrows()}


# The alternative headers and the physical dimension of each measure.
_MEASURES: dict[str, tuple[tuple[str, ...], io_text.Dimension]] = {
    "barrens_cover_pct": (("barrens pct", "barrens cover", "cover pct", "barrens"), io_text.PERCENT),
    "urchins_per_m2": (("urchin density", "density"), io_text.DENSITY),
    "urchin_kg_per_m2": (("kg per m2", "kg m2", "urchin kg m2", "biomass density"), io_text.BIOMASS),
    "urchins_millions": ((), io_text.MILLIONS),
    "urchin_t": (("urchin tonnes",), io_text.MASS),
    "urchins_per_m2_on_barrens": ((), io_text.DENSITY),
    "legal_pct_of_unfished": ((), io_text.PERCENT),
    "large_lobsters_per_ha": ((), io_text.PER_HA),
    "catch_t": ((), io_text.MASS),
    "cull_t": ((), io_text.MASS),
}
_MEASURE_HEADERS = {name: headers for name, (headers, _) in _MEASURES.items()}
_ZONE_TOTAL_HEADERS = {
    **DATE_HEADERS,
    "zone": ("area", *ZONE_HEADERS),
    **_MEASURE_HEADERS,
    "value": ("estimate", "mean"),
    "variable": ("measure",),  # `read_table` would pivot a column whose key is "measure"
    "unit": ("units",),
    "sd": ("se", "standard error", "std error", "stderr"),
    "cv": (),
}


def read_totals(entry: schema.Total, zones: Sequence[str]) -> pd.DataFrame:
    """Read one row per observation, with zone, year, measure, value, sd and cv. Both sd and cv can be NaN."""
    wide = [WideLayout("zone", lambda header: match_area_name(header, zones), "value"), build_year_layout("value")]
    required = [[*_MEASURES, "value"]]
    if entry.year is None:
        required.append(["year", "date"])
    table = drop_total_rows(read_table(entry.table, _ZONE_TOTAL_HEADERS, required, wide_layouts=wide))
    table = table.forward_fill(*(name for name in ("year", "zone") if name in table))
    if entry.year is not None and ("year" in table or "date" in table):
        table = table.filter_rows(table.read_row_years() == entry.year)
    parts = [(name, table, name) for name in _MEASURES if name in table]
    if "value" in table:
        names = np.array(_read_row_measures(table, entry))
        parts += [(name, table.filter_rows(names == name), "value") for name in dict.fromkeys(names)]
    parts = [part for part in parts if entry.measure in (None, part[0])]
    is_sd_shared = "sd" in table and sum(column != "value" for *_, column in parts) > 1
    if is_sd_shared or (entry.sd and len(parts) > 1):
        raise InputError(
            f"{table.name} has one sd for {format_item_list(part[0] for part in parts)}. Give each measure an "
            "entry of its own, or give a cv."
        )
    frames = [
        _read_zone_values(measure, subtable, column, entry, zones)
        for measure, subtable, column in parts
        if subtable.rows
    ]
    if not frames:
        raise InputError(f"{table.name} has no row of that measure and year. Correct the entry.")
    rows = pd.concat(frames, ignore_index=True)
    blank_count = rows["value"].isna().sum()
    if blank_count == len(rows):
        raise InputError(f"{table.name} has no values. Add them.")
    if blank_count:
        log_read_detail(f"{table.name}: {blank_count} blank value(s) are taken as not surveyed.")
    return rows.dropna(subset="value")


def _read_row_measures(table: Table, entry: schema.Total) -> list[str]:
    if "variable" not in table:
        if entry.measure is None:
            raise InputError(f"{table.name} does not say what its values are. Set measure.")
        return [entry.measure] * len(table.rows)
    header_matcher, texts = HeaderMatcher(_MEASURE_HEADERS, {}, table.name), table.read_labels("variable")
    for text in texts:
        if not header_matcher.match_header(text) or header_matcher.match_header(text)[0].unit:
            raise InputError(f"{table.name}: {text!r} is not a measure. {suggest_choice(text, _MEASURES)}")
    return [header_matcher.match_header(text)[0].name for text in texts]


def _read_zone_values(
    measure: str, table: Table, column: str, entry: schema.Total, zones: Sequence[str]
) -> pd.DataFrame:
    dimension = _MEASURES[measure][1]
    max_value = 100 if measure == "barrens_cover_pct" else 1e9
    values = table.read_numbers(column, 0, max_value, np.nan, dimension, True)
    has_declared_unit = entry.units or "unit" in table
    if dimension is io_text.PERCENT and not has_declared_unit and 0 < np.nanmax(values, initial=0) <= 1:
        raise InputError(
            f"{table.name}: {measure} is nowhere over 1, so it may be a percentage or a fraction. "
            'Set units = "percent" or "fraction".'
        )
    names = table.read_labels("zone") if "zone" in table else [WHOLE_MAP] * len(values)
    valid_zones = [*zones, WHOLE_MAP]
    for row, name in enumerate(names):
        if not match_area_name(name, valid_zones):
            raise InputError(
                f"{table.describe_row(row)}: there is no zone {name!r}. {suggest_choice(name, valid_zones)} "
                "Zones come from the entry's zones, [zones] or [areas]."
            )
    names = [match_area_name(name, valid_zones) or name for name in names]
    years = np.full(len(values), entry.year) if entry.year else table.read_row_years()
    require_unique_rows(table, list(zip(names, years.tolist(), strict=True)), "zone and year")
    sd, cv = np.full((2, len(values)), np.nan)
    if "sd" in table:  # sd has the value's unit unless its header states another
        unit = {table.columns["sd"]: table.header_units.get(table.columns[column], "")}
        table_with_sd_unit = replace(table, header_units=unit | table.header_units)
        sd = table_with_sd_unit.read_numbers("sd", 1e-12, 1e9, np.nan, dimension, True)
    if "cv" in table:
        cv = np.where(np.isnan(sd), table.read_numbers("cv", 1e-4, 3, np.nan, io_text.FRACTION), np.nan)
    lacks_uncertainty = np.isnan(sd) & np.isnan(cv)
    sd[lacks_uncertainty], cv[lacks_uncertainty] = entry.sd or np.nan, entry.cv or np.nan
    columns = {"zone": names, "year": years, "measure": measure, "value": values}
    return pd.DataFrame(columns | {"sd": sd, "cv": cv})
