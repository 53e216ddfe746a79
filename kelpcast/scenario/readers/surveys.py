"""Reader of survey tables in any layout, which gives one count and area for each transect."""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from habitats.errors import InputError, ValidationMessages, emit_warning, format_item_list, log_read_detail
from habitats.io import text as io_text
from habitats.io.text import is_score_header, normalise_header
from kelpcast.io.row_keys import RowKeys, warn_of_pooled_rows
from kelpcast.io.size_classes import parse_size_header
from kelpcast.io.table_layouts import WideLayout, build_year_layout, read_table
from kelpcast.io.tables import DATE_HEADERS, POSITION_HEADERS, REQUIRED_POSITION_COLUMNS, Table, is_blank
from kelpcast.scenario import schema
from kelpcast.scenario.readers import darwin_core
from local_dynamics.species import TASMANIA, URCHIN, Species


class SurveyTaxon(NamedTuple):
    """The taxon that a survey counts. All its numeric values are assumptions."""

    group: Literal["urchins", "lobsters", "kelp"]
    name: str
    pattern: str  # regular expression for its names in a species column
    max_per_m2: float
    # Density that larval supply does not explain. Without it, one animal in a poor year has zero likelihood.
    background_per_m2: float
    floor_per_m2: float  # offset that keeps the logarithm of a zero count finite


TASMANIAN_URCHINS = SurveyTaxon(
    "urchins",
    "Centrostephanus",
    r"centrostephanus|c\.? ?rodgersii|long.?spined? (sea )?urchin",
    15,  # extensive barrens hold about 2
    0.003,
    0.01,
)
_LOBSTERS = SurveyTaxon("lobsters", "lobster", "lobster|jasus|panulirus|homarus", 2, 1e-4, 1e-3)
_KELP = SurveyTaxon("kelp", "kelp", "kelp|macrocystis|ecklonia|laminaria|nereocystis", 100, 0.05, 0.05)


def get_survey_taxon(section: schema.SurveyFile, species: Species = TASMANIA) -> SurveyTaxon:
    """Return the taxon that `section` counts, adjusted for the scenario's `species`."""
    taxon, urchin = {"lobsters": _LOBSTERS, "kelp": _KELP}.get(section.counts), species.urchin
    if taxon is None:
        # Smaller urchins pack closer.
        packing_factor = max(URCHIN.emergent_mm / urchin.emergent_mm, 1) ** 2
        taxon = TASMANIAN_URCHINS._replace(max_per_m2=TASMANIAN_URCHINS.max_per_m2 * packing_factor)
        if urchin.name != URCHIN.name:
            taxon = taxon._replace(name=urchin.name, pattern=re.escape(urchin.name))
    if section.species:
        taxon = taxon._replace(name=section.species, pattern=re.escape(section.species))
    return taxon._replace(floor_per_m2=section.floor_per_m2 or taxon.floor_per_m2)


DENSITY_COLUMN = "urchins_per_m2"  # the key of the density column for every taxon
# Rows that differ in one of these are different transects.
TRANSECT_HEADERS = {
    "site": ("site code", "site name", "site id", "station"),
    "survey": ("survey id", "event id"),
    "depth": ("depth m", "depth zone", "stratum", "minimum depth in meters"),
    "diver": ("observer", "surveyor", "recorded by", "recorder"),
    "block": ("transect", "transect id", "quadrat", "replicate"),
}
# Rows that differ only in these are parts of one transect.
CATEGORY_HEADERS = {
    "species": ("species name", "scientific name", "taxon", "reporting name", "common name"),
    "size": ("size class", "size mm", "test diameter"),
    "sex": (),
    "stage": ("life stage",),
}
_SURVEY_HEADERS = {
    **DATE_HEADERS,
    **POSITION_HEADERS,
    **TRANSECT_HEADERS,
    **CATEGORY_HEADERS,
    "urchins_per_m2": ("centrostephanus per m2", "density", "density per m2", "urchins m2", "urchin density"),
    "count": (
        *("total", "number", "abundance", "urchins", "urchin count", "centrostephanus", "n"),
        *("centrostephanus rodgersii", "individual count"),
    ),
    "transect_m2": (
        *("area m2", "transect area", "survey area", "area surveyed", "area searched"),
        *("quadrat area", "sample size value"),
    ),
    "area": (),
    "area_unit": ("sample size unit",),
    "transect_length": ("transect length m", "length m"),
    "transect_width": ("transect width m", "width m", "width"),
    "quantity": ("organism quantity",),
    "quantity_type": ("organism quantity type",),
    "status": ("occurrence status",),
    "parent": ("parent event id",),
    "event_type": (),
    "method": ("sampling protocol",),
    "program": ("programme", "source"),
    "unit": ("units",),
}
_IGNORED_HEADER_PATTERN = (
    r"location|site.*|country|ecoregion|realm|visibility|hour|time|eventtime|season|"
    r"surveyl(at|ong)itude|phylum|class|order|family|reportingname|commonname|biomass|.*cover.*|"
    + darwin_core.DESCRIPTIVE_TERMS_PATTERN
)
_WIDE_LAYOUTS = [
    build_year_layout("count"),
    WideLayout(
        "block",
        lambda header: header if re.fullmatch(r"(?i)(t|transect|q|quadrat|rep)[ _]?\d+", header) else None,
        "count",
    ),
    WideLayout("size", parse_size_header, "count"),
]
_REQUIRED_COLUMNS = [["year", "date"], ["urchins_per_m2", "count", "quantity"], *REQUIRED_POSITION_COLUMNS]
_ABSENT, _PRESENT = ("absent", "notdetected", "notpresent"), ("", "present", "detected")
_INVERTEBRATE_METHOD = "2"  # the monitoring network's; its others cover another area


def read_survey_table(section: schema.SurveyFile, taxon: SurveyTaxon) -> Table:
    """Read the survey table, filling merged cells and dropping totals and the rows of other methods."""
    source, headers = section.source, dict(_SURVEY_HEADERS)
    column_overrides = {{"per_m2": DENSITY_COLUMN}.get(key, key): header for key, header in source.columns.items()}
    source, taxon_group = replace(source, columns=column_overrides), section.counts
    if taxon_group != "urchins":  # so that a table of several kinds never gives its urchins instead
        headers[DENSITY_COLUMN] = (
            f"{taxon_group} per m2",
            f"{taxon_group} m2",
            f"{taxon_group} density",
            "density",
            "per m2",
        )
        headers["count"] = taxon_group, "total", "number", "abundance", "n", "individual count"
    if section.species:  # the species name can be the header of the count column
        headers["count"] = (section.species, *headers["count"])
    if table := darwin_core.read_darwin_core(source, section.events, headers, _IGNORED_HEADER_PATTERN):
        for group in _REQUIRED_COLUMNS:
            if not any(name in table for name in group):
                raise InputError(f"{source.path.name} has no column for {group[-1]!r}. Add it.")
    else:
        ignored_pattern = (
            ".*" if "per_m2" in section.source.columns else _IGNORED_HEADER_PATTERN
        )  # the other columns hold other taxa
        table = read_table(source, headers, _REQUIRED_COLUMNS, ignored_pattern, _WIDE_LAYOUTS)
        if "sampleSizeValue" in table.header:  # Darwin Core, so an empty cell is not a merged one
            table = replace(table, source=replace(source, is_exported=True))
        table = _drop_survey_totals(table)
    if DENSITY_COLUMN in column_overrides and is_score_header(column_overrides[DENSITY_COLUMN]):
        emit_warning(
            f"{table.name}: {column_overrides[DENSITY_COLUMN]!r} is read as {taxon_group} per m², which no score is."
        )
    if taxon_group != "urchins" and DENSITY_COLUMN in table and "urchin" in table.header[table.columns[DENSITY_COLUMN]]:
        raise InputError(f'{table.name}: which column holds the {taxon_group}? Set columns = {{ per_m2 = "..." }}.')
    if "per_m2" in section.source.columns:
        table = table.drop_unlocated_rows()
    if DENSITY_COLUMN in column_overrides and any(is_missing := list(map(is_blank, table.get_cells(DENSITY_COLUMN)))):
        log_read_detail(
            f"{table.name}: {sum(is_missing)} row(s) with no {column_overrides[DENSITY_COLUMN]!r} are left out."
        )
        table = table.forward_fill("year").filter_rows(~np.array(is_missing))
    if "program" in table and len(programmes := set(table.read_texts("program"))) > 1:
        header = table.header[table.columns["program"]]
        emit_warning(
            f"{table.name} mixes {format_item_list(sorted(programmes))} in {header!r}, which are read as alike. To "
            f'take one, set where = {{ "{header}" = "..." }}. Others can go in '
            "[[calibration.more_surveys]], each with a factor of its own."
        )
    return _filter_survey_method(_filter_survey_events(table, taxon))


def _filter_survey_events(table: Table, taxon: SurveyTaxon) -> Table:
    """Drop events of other types, such as water samples, which would otherwise be read as zero counts."""
    if "event_type" not in table or len(all_types := set(types := table.read_texts("event_type"))) == 1:
        return table
    names = table.read_texts("species") if "species" in table else [""] * len(types)
    survey_types = {
        event_type for event_type, name in zip(types, names, strict=True) if re.search(taxon.pattern, name, re.I)
    }
    survey_types, header = survey_types or all_types, table.header[table.columns["event_type"]]
    if header not in table.source.where:
        dropped_text = (
            f", and those of {format_item_list(sorted(all_types - survey_types))} are left out"
            if survey_types != all_types
            else ""
        )
        emit_warning(
            f"{table.name}: events whose {header} is {format_item_list(sorted(survey_types))} are read as "
            f"transects{dropped_text}"
            f'. To choose others, set where = {{ {header} = "..." }}.'
        )
        return table.filter_rows(np.isin(types, list(survey_types)))
    return table


def _read_presence(table: Table) -> np.ndarray:
    statuses = table.read_texts("status") if "status" in table else [""] * len(table.rows)
    if unknown_statuses := sorted(
        {status for status in set(statuses) if normalise_header(status) not in (*_ABSENT, *_PRESENT)}
    ):
        emit_warning(
            f"{table.name}: the status {format_item_list(unknown_statuses)} is not known, and is taken as present."
        )
    return ~np.isin(statuses, [status for status in set(statuses) if normalise_header(status) in _ABSENT])


def _drop_survey_totals(table: Table) -> Table:
    labels = ["year", "date", *TRANSECT_HEADERS, *POSITION_HEADERS, *CATEGORY_HEADERS]
    transect_keys = RowKeys(table, [name for name in labels if name not in CATEGORY_HEADERS])
    all_keys = RowKeys(table, labels)
    # A transect's total is retained only if the transect has no other rows.
    transect_ids = np.array(transect_keys.join_labels(transect_keys.labels))
    is_total = all_keys.is_total_label.any(axis=1).to_numpy()
    is_total = transect_keys.is_total_label.any(axis=1).to_numpy() | (
        is_total & np.isin(transect_ids, transect_ids[~is_total])
    )
    if is_total.any():
        log_read_detail(f"{table.name}: {is_total.sum()} row(s) that add up others are left out.")
    return transect_keys.table.filter_rows(~is_total)


def _filter_survey_method(table: Table) -> Table:
    if "method" not in table or len(methods := set(table.read_texts("method"))) == 1:
        return table
    if "species" not in table or _INVERTEBRATE_METHOD not in methods:
        emit_warning(f"{table.name} mixes methods {format_item_list(sorted(methods))}, which are read as alike.")
        return table
    log_read_detail(f"{table.name}: only method {_INVERTEBRATE_METHOD}, the count of invertebrates, is read.")
    return table.filter_rows(np.equal(table.read_texts("method"), _INVERTEBRATE_METHOD))


def _find_taxon_rows(table: Table, species: str | None, taxon: SurveyTaxon) -> np.ndarray:
    """Return a mask of the rows that record `taxon` as present."""
    if "species" not in table:
        count_header = table.header[table.columns["count"]] if "count" in table else ""
        if species and species.casefold() != count_header.casefold():
            raise InputError(f"species has no effect, as {table.name} has no such column. Remove it.")
        return _read_presence(table)
    names, pattern = np.array(table.read_texts("species")), taxon.pattern
    if "size" in table and (names == "").mean() >= 0.5:  # species cells are merged across their size rows
        names = np.array(table.forward_fill("species").read_texts("species"))
    is_taxon = np.array([bool(re.search(pattern, name, re.IGNORECASE)) for name in names])
    if is_taxon.any():
        log_read_detail(
            f"{table.name}: {format_item_list(sorted(set(names[is_taxon].tolist())))} is counted. Other "
            "rows mark where divers looked."
        )
    else:
        emit_warning(
            f"{table.name} has no {taxon.name}, so every transect counts as "
            "zero. To count another, set species to one of "
            f"{format_item_list(sorted(set(names.tolist())), 5)}."
        )
    return is_taxon & _read_presence(table)


_MIN_UNLABELLED_AREA_M2 = 10  # a smaller `area` is more likely an area's identifier


def read_transects(section: schema.SurveyFile, species: Species = TASMANIA) -> pd.DataFrame:
    """Read one row per transect, with the columns row, year, longitude, latitude, area_m2 and count."""
    taxon = get_survey_taxon(section, species)
    table, messages = read_survey_table(section, taxon), ValidationMessages()
    rows = pd.DataFrame({"row": table.line_numbers})
    is_taxon, max_per_m2 = _find_taxon_rows(table, section.species, taxon), taxon.max_per_m2
    rows["area_m2"], rows["count"], area_origin = section.transect_m2, 0.0, "transect_m2"
    with messages.collect_errors():
        rows["year"] = table.read_row_years()
    with messages.collect_errors():
        rows["longitude"], rows["latitude"] = table.read_lon_lat()
    with messages.collect_errors():
        if (area_m2 := _read_areas_m2(table, section)) is not None:
            rows["area_m2"], area_origin = area_m2, "the table"
    with messages.collect_errors():
        taxon_table = table.filter_rows(is_taxon)
        rows.loc[is_taxon, "count"] = _read_counts(taxon_table, rows["area_m2"][is_taxon].to_numpy(), max_per_m2)
    if messages.errors:
        raise InputError(*messages.errors)
    if "per_m2" in section.source.columns:
        warn_of_pooled_rows(table, [rows[name] for name in ("year", "longitude", "latitude")])
    if any(name in table for name in CATEGORY_HEADERS):
        rows = _aggregate_by_transect(rows, table)
    per_m2 = (rows["count"] / rows["area_m2"]).to_numpy()
    implausible_rows = rows["row"][per_m2 > max_per_m2]
    if len(implausible_rows):
        raise InputError(
            f"{table.name}, row(s) {format_item_list(implausible_rows.tolist())}: over {max_per_m2:g} {taxon.group} "
            "per m². Check the counts, and transect_m2."
        )
    log_read_detail(
        f"{table.name}: {len(rows):,} transect(s) of {rows['area_m2'].median():g} m² (from "
        f"{area_origin}), with {per_m2.min():.3g} to {per_m2.max():.3g} {taxon.group} per m², and "
        f"{per_m2.mean():.3g} on average."
    )
    if len(rows) >= 30 and per_m2.min() > 0 and per_m2.min() * rows["area_m2"].min() <= 1:
        emit_warning(f"{table.name} has no zeros. If transects without urchins were left out, put them back.")
    return rows


def _read_areas_m2(table: Table, section: schema.SurveyFile) -> np.ndarray | None:
    """Return the area searched in each row, or None if the table does not give it."""

    def read_dimension(column: str, dimension: io_text.Dimension) -> np.ndarray:
        filled = table.forward_fill(column)
        if "area_unit" not in table:
            return filled.read_numbers(column, 0.01, 1e6, None, dimension)
        columns = table.columns | {"unit": table.columns["area_unit"]}
        table_with_unit = replace(filled, columns=columns, source=replace(table.source, units=None))
        return table_with_unit.forward_fill("unit").read_numbers(column, 0.01, 1e6, None, dimension, True)

    if "transect_m2" in table:
        return read_dimension("transect_m2", io_text.AREA)
    sides = [name for name in ("transect_length", "transect_width") if name in table]
    if len(sides) == 2:
        return read_dimension(sides[0], io_text.LENGTH) * read_dimension(sides[1], io_text.LENGTH)
    fallback_text = f"is not read, and each transect is taken to be {section.transect_m2:g} m²"
    if sides:
        emit_warning(f"{table.name}: with no other side, {table.header[table.columns[sides[0]]]!r} {fallback_text}.")
    if "area" not in table or not all(re.match(r"\d|$", text) for text in table.read_texts("area")):
        return None  # names of places
    if table.columns["area"] in table.header_units:
        return read_dimension("area", io_text.AREA)
    area_m2 = np.array([float(re.sub(r"[^\d.].*", "", cell_text) or "inf") for cell_text in table.read_texts("area")])
    if area_m2.min() < _MIN_UNLABELLED_AREA_M2 or section.transect_m2 != schema.DEFAULT_TRANSECT_M2:
        emit_warning(
            f"{table.name}: 'area' {fallback_text}. "
            'If it holds the m² searched, set columns = { transect_m2 = "area" }.'
        )
        return None
    emit_warning(
        f"{table.name}: 'area' is read as the m² searched. If it numbers the fishing areas, give it another header."
    )
    return read_dimension("area", io_text.AREA)


def _read_counts(table: Table, area_m2: np.ndarray, max_per_m2: float) -> np.ndarray:
    """Read the count on each transect, converting a density such as "Count (per 100 m2)" with `area_m2`."""
    if "urchins_per_m2" in table:
        return table.read_numbers("urchins_per_m2", 0, max_per_m2, None, io_text.DENSITY, True) * area_m2
    if "quantity" in table and ("count" not in table or any(map(is_blank, table.get_cells("count")))):
        return _read_organism_quantities(table, area_m2)
    has_unit = table.source.units or table.columns["count"] in table.header_units
    if has_unit or table.has_declared_unit("count", io_text.DENSITY):
        return table.read_numbers("count", 0, max_per_m2, None, io_text.DENSITY, True) * area_m2
    counts = table.read_numbers("count", 0, 1e7)
    if (counts % 1).any():
        emit_warning(f'{table.name}: its counts are not whole. If they are densities, set units = "per m2".')
    return counts


def _read_organism_quantities(table: Table, area_m2: np.ndarray) -> np.ndarray:
    """Read counts, filling blanks from Darwin Core's organismQuantity in the unit of organismQuantityType."""
    counts = table.read_numbers("count", 0, 1e7, np.nan) if "count" in table else np.nan * area_m2
    lacks_count = np.isnan(counts)
    table = table.filter_rows(lacks_count)
    quantity_types = table.read_labels("quantity_type") if "quantity_type" in table else ["count"] * len(table.rows)
    factors = []
    for row, (quantity_type, transect_m2) in enumerate(zip(quantity_types, area_m2[lacks_count], strict=True)):
        per_m2 = next(map(io_text.DENSITY.get_factor, io_text.DENSITY.find_units_in_text(quantity_type)), None)
        per_m2 = per_m2 or io_text.DENSITY.get_factor(quantity_type)
        if not per_m2 and not re.fullmatch(r"(?i)(number of )?(individuals?|count|abundance)", quantity_type):
            raise InputError(
                f"{table.describe_row(row)}: a quantity of {quantity_type!r} does not say how many urchins there "
                "were. Give individuals, or individuals per m2."
            )
        factors.append(per_m2 * transect_m2 if per_m2 else 1)
    counts[lacks_count] = table.read_numbers("quantity", 0, 1e7) * factors
    return counts


def _aggregate_by_transect(rows: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Sum the rows for each transect over species and size. A transect with only other species has count 0."""

    def read_label_columns(names: list[str]) -> list[pd.Series]:
        return [pd.Series(table.read_texts(name), name=name) for name in names if name in table]

    categories = read_label_columns(list(CATEGORY_HEADERS))
    keys = [rows[name] for name in ("year", "longitude", "latitude")]
    transect_labels = read_label_columns([*TRANSECT_HEADERS, "date", "month", "day", "method", "program"])
    # Two divers may share a transect, each counting other species.
    keys += [
        column
        for column in transect_labels
        if column.name != "diver" or column.groupby(categories[0]).nunique().max() > 1
    ]
    repeat_index = rows.groupby(keys + categories).cumcount()
    if ("survey" in table or "block" in table) and repeat_index.any():
        # A second row for one species and size is another transect only if an unread column distinguishes it.
        distinguishing_headers = [
            header
            for index, header in enumerate(table.header)
            if index not in table.columns.values()
            and (cells := pd.Series(table.read_texts(index))).nunique() < len(cells) / 2 + 1
            and cells.groupby(keys + categories).nunique().max() > 1
        ]
        keys += [pd.Series(table.read_texts(table.header.index(header))) for header in distinguishing_headers]
        if distinguishing_headers:
            emit_warning(
                f"{table.name}: rows that differ in {format_item_list(distinguishing_headers)} are read as "
                "other transects."
            )
        elif "size" not in table:
            emit_warning(
                f"{table.describe_row(int(repeat_index.argmax()))} is a second count on one transect, and is "
                "added to the first. If it is another transect, give it its own number."
            )
        repeat_index *= 0
    aggregations = dict.fromkeys(rows.columns, "first")
    transects = rows.groupby([*keys, repeat_index], sort=False).agg(aggregations | {"count": "sum"})
    if "species" in table and len(set(table.read_texts("species"))) == 1 and transects["count"].min() > 0:
        emit_warning(
            f"{table.name} lists one species and no zeros, so transects without urchins are "
            f"missing. Export every species."
        )
    return transects.reset_index(drop=True)
