"""Readers of time series, place names, connectivity and growth tables.

This module defines the required columns. `kelpcast.io` handles file formats and layouts.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from habitats import crs
from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail, match_name_case, suggest_choice
from habitats.io import text, vector
from habitats.io.text import normalise_header
from habitats.io.vector import MapFile
from kelpcast.io.row_keys import require_unique_rows
from kelpcast.io.table_layouts import MissingColumnError, read_table
from kelpcast.io.tables import POSITION_HEADERS, REQUIRED_POSITION_COLUMNS, YEAR_HEADERS, TableFile
from local_dynamics.growth import remove_shrinkage
from local_dynamics.species import Animal

AREA_HEADERS = ("areas", "area name", "zone", "block", "region")
_VECTOR_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".kml", ".kmz", ".zip", ".fgb", ".gpx", ".parquet", ".gdb"}


def read_series(source: TableFile, column: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Read an abundance series, and return its sorted years and their values. Blank values are omitted."""
    headers = {"year": YEAR_HEADERS} | ({column: ()} if column else {})
    table = read_table(source, headers, [[name] for name in headers], ".*")
    value_indices = [index for index in range(len(table.header)) if index != table.columns["year"]]
    if column is None and len(value_indices) != 1:
        names = format_item_list(table.header[index] for index in value_indices)
        raise InputError(f"{source.path.name}: choose the column to test with --column, from {names}.")
    years, values = (
        table.read_years("year"),
        table.read_numbers(column or value_indices[0], 0, 1e15, blank_value=np.nan),
    )
    require_unique_rows(table, years.tolist(), "year")
    order = np.argsort(years)
    order = order[np.isfinite(values[order])]
    return years[order], values[order]


def read_places(source: TableFile) -> pd.DataFrame:
    """Read the name, longitude and latitude of each place from a table or a vector layer."""
    name_headers = ("place", "place name", "site", "site name", "label", "title", "location")
    if source.path.suffix.lower() in _VECTOR_SUFFIXES:
        frame = vector.read_features(MapFile(source.path, source.sheet, source.crs), (0, 1, 2))
        fields = [
            field_name
            for header in ("name", *name_headers)
            for field_name in frame
            if normalise_header(field_name) == normalise_header(header)
        ]
        fields += [field for field in frame if "name" in field.lower()]
        if not fields:
            raise InputError(f"{source.path.name} has no field 'name'. Add or rename it.")
        points, names = frame.representative_point(), vector.normalise_labels(frame[fields[0]])
        lon, lat = crs.transform(points.x, points.y, frame.crs, crs.LON_LAT)
    else:
        table = read_table(
            source, {"name": name_headers[:1], **POSITION_HEADERS}, [["name"], *REQUIRED_POSITION_COLUMNS], ".*"
        )
        names, (lon, lat) = np.array(table.read_labels("name")), table.read_lon_lat()
    return pd.DataFrame({"name": names, "longitude": lon, "latitude": lat})[names != ""]


def read_links(source: TableFile) -> list[tuple[str, str, str, float]]:
    """Read links as (row description, origin, destination, fraction).

    The file is an edge list, or a matrix whose corner cell says whether its rows are "from" or "to".
    """
    headers = {
        "from": ("source", "origin", "release", "from mm", "from zone", "from id", "id1", "from/to"),
        "to": ("destination", "sink", "target", "receiver", "to mm", "to zone", "to id", "id2", "to/from"),
        "share": ("probability", "prob", "proportion", "chance", "fraction", "value", "weight"),
        "time": ("year", "season", "date", "month", "release date"),
    }
    try:
        table = read_table(source, headers, [["from", "to"]], ".*")
    except MissingColumnError:
        if source.columns:
            raise
        raise InputError(
            f"{source.path.name} does not say which way it runs. If it is a matrix, put from or to "
            "in its corner cell, to say what the rows are. If not, name its columns from, to and "
            "share."
        ) from None
    if "share" in table and (missing_columns := {"from", "to"} - set(table.columns)):
        raise InputError(f"{table.name} has no column {missing_columns.pop()!r}. Add or rename it.")
    if "from" in table and "to" in table:
        if "share" not in table:
            raise InputError(f"{source.path.name} has no column 'share'. Add or rename it.")
        links = list(zip(table.read_labels("from"), table.read_labels("to"), strict=True))
        times = table.read_labels("time") if "time" in table else [""] * len(links)
        require_unique_rows(table, list(zip(links, times, strict=True)), "from and to")
        if (time_count := len(set(times))) > 1:
            log_read_detail(f"{table.name}: its links are averaged over {time_count} times. One not listed is 0.")
        if unread_headers := [header for header in table.unmatched_headers if header]:
            emit_warning(f"{table.name}: these columns are not read: {format_item_list(unread_headers)}.")
        fractions = table.read_numbers("share", 0, 1, dimension=text.FRACTION) / time_count
        log_read_detail(f"{table.name}: {len(links):,} links, with shares up to {fractions.max():g}.")
        return [(table.describe_row(row), *link, fractions[row]) for row, link in enumerate(links)]
    row_axis = "from" if "from" in table else "to"
    names, matrix_links = table.read_labels(row_axis), []
    require_unique_rows(table, names, row_axis)
    log_read_detail(f"{table.name}: a matrix whose {len(names):,} rows are {row_axis!r}.")
    for column in range(table.columns[row_axis] + 1, len(table.header)):
        for row, fraction in enumerate(table.read_numbers(column, 0, 1, blank_value=0)):
            origin, destination = (
                (names[row], table.header[column]) if row_axis == "from" else (table.header[column], names[row])
            )
            matrix_links.append((table.describe_row(row), origin, destination, fraction))
    return matrix_links


def read_connectivity(source: TableFile, zones: Sequence[str], zones_without_reef: Sequence[str]) -> np.ndarray:
    """Read settlement fractions between `zones`, indexed [to, from]. Links of `zones_without_reef` are dropped."""
    all_zones = [*zones, *zones_without_reef]
    fractions = np.zeros((len(all_zones), len(all_zones)))
    links = [
        (location, match_name_case(origin, all_zones), match_name_case(destination, all_zones), fraction)
        for location, origin, destination, fraction in read_links(source)
    ]
    for location, origin, destination, fraction in links:
        for name in (origin, destination):
            if name not in all_zones:
                raise InputError(f"{location}: there is no zone {name!r}. {suggest_choice(name, all_zones)}")
        fractions[all_zones.index(destination), all_zones.index(origin)] += fraction
    missing_zones = [zone for zone in zones if not any(zone in link[1:3] for link in links)]
    if missing_zones:
        raise InputError(f"{source.path.name} has no row for {format_item_list(missing_zones)}. Add one, even of 0.")
    if fractions.sum(axis=0).max() > 1.01:
        raise InputError(
            f"{source.path.name}: the shares from {all_zones[fractions.sum(axis=0).argmax()]!r} add up to "
            "more than 1. Check which way round from and to are."
        )
    return fractions[: len(zones), : len(zones)]


def read_growth(source: TableFile, animal: Animal) -> np.ndarray:
    """Read annual transition probabilities between the size classes of `animal`, indexed [to, from]."""

    def parse_size_class(name: str, location: str) -> int:
        try:
            size_mm = float(name.replace(",", "."))
        except ValueError:
            size_mm = np.nan
        if not animal.smallest_mm <= size_mm < animal.largest_mm:
            raise InputError(
                f"{location}: {name!r} is not a class. Use midpoints from {animal.mid_mm[0]:g} to "
                f"{animal.mid_mm[-1]:g} mm."
            )
        return animal.find_size_class(size_mm)

    transition = np.zeros((animal.classes, animal.classes))
    for location, origin, destination, probability in read_links(source):
        transition[parse_size_class(destination, location), parse_size_class(origin, location)] += probability
    totals = transition.sum(axis=0)
    invalid_classes = np.flatnonzero(abs(totals - 1) > 0.01)
    if len(invalid_classes):
        raise InputError(
            f"{source.path.name}: the probabilities from the {animal.mid_mm[invalid_classes[0]]:g} mm class add up "
            f"to {totals[invalid_classes[0]]:.3g}, not 1. Give all {animal.classes} classes, and check from "
            "and to."
        )
    return remove_shrinkage(transition / totals)
