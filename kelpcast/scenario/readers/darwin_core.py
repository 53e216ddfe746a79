"""Reader that joins Darwin Core events and occurrences into one table of counts."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail
from habitats.io.file_access import list_datasets
from habitats.io.text import HeaderMatcher, normalise_header, normalise_label
from kelpcast.io.table_layouts import apply_row_filters, read_table, report_column_usage
from kelpcast.io.tables import Rows, Table, TableFile, is_blank

META_FILE_NAME = "meta.xml"
CORE_ID_HEADER = "core id"  # the header assigned to the join column


class Records(NamedTuple):
    """The rows of one Darwin Core file, with their line numbers."""

    path: Path
    header: list[str]
    rows: Rows
    lines: list[int]


def _strip_namespace(text: str) -> str:
    return re.split("[/#:]", text)[-1]


def read_archive(meta_path: Path) -> dict[str, tuple[list[Path], ElementTree.Element]]:
    """Parse meta.xml, and return the files and XML element of each row type, with the core first."""
    try:
        root = ElementTree.parse(meta_path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"{META_FILE_NAME} is not valid XML ({error}). Export the archive again.") from None
    parts = {}
    for part in [*root.findall("{*}core"), *root.findall("{*}extension")]:
        names = [(location.text or "").strip() for location in part.findall("{*}files/{*}location")]
        files = [meta_path.parent / name for name in names]
        if not files or not all(
            meta_path.parent.resolve() in file.resolve().parents and file.is_file() for file in files
        ):
            raise InputError(f"{META_FILE_NAME} names {names}, which the archive lacks. Export it again.")
        parts[_strip_namespace(part.get("rowType", "Occurrence"))] = files, part
    return parts


def read_records(files: list[Path], part: ElementTree.Element) -> Records:
    """Read `files` in the dialect and with the fields that the meta.xml element `part` describes."""

    def get_attribute(name: str, default: str) -> str:
        return part.get(name, default).replace("\\t", "\t").replace("\\n", "\n").replace("\\r", "\r")

    fields = [(CORE_ID_HEADER, element) for element in (*part.findall("{*}id"), *part.findall("{*}coreid"))]
    fields += [(_strip_namespace(element.get("term", "")), element) for element in part.findall("{*}field")]
    records = Records(files[0], [header_text for header_text, _ in fields], [], [])
    quote, line_terminator = get_attribute("fieldsEnclosedBy", '"'), get_attribute("linesTerminatedBy", "\n")
    for path in files:
        try:
            text = path.read_text(part.get("encoding", "UTF-8")).lstrip("\ufeff")
            reader = csv.reader(
                io.StringIO(text if line_terminator.isspace() else text.replace(line_terminator, "\n")),
                delimiter=get_attribute("fieldsTerminatedBy", ","),
                quotechar=quote or None,
                quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
                strict=True,
            )
            for row_index, row in enumerate(reader):
                if row_index >= int(part.get("ignoreHeaderLines", 0)) and any(row):
                    records.rows.append([_get_field_value(row, element) for _, element in fields])
                    records.lines.append(reader.line_num)
        except (csv.Error, ValueError, LookupError, TypeError) as error:
            raise InputError(
                f"{path.name} is not as {META_FILE_NAME} describes it ({error}). Check its encoding, "
                "fieldsEnclosedBy and each index, or export the archive again."
            ) from None
    return records


def _get_field_value(row: list[str], field: ElementTree.Element) -> str:
    index = field.get("index")
    return (index and row[int(index)].strip()) or field.get("default", "")


# Terms that only describe a record.
DESCRIPTIVE_TERMS_PATTERN = (
    r"(core|occurrence|scientificname|taxon|location|dataset|institution|collection)id|"
    r"kingdom|genus|taxonrank|specificepithet|scientificnameauthorship|vernacularname|.*remarks|"
    r"(country|institution|collection)code|coordinate.*|locality|waterbody|basisofrecord|"
    r"stateprovince|licen[cs]e|rightsholder|datasetname|modified|type|language|catalognumber|"
    r"identifiedby|maximumdepthinmeters|footprintwkt"
)
_NON_INHERITED_TERMS = "samplesizevalue", "samplingeffort"  # a child event does not have its parent's area


def _read_plain_records(source: TableFile, path: Path) -> Records:
    """Read a file that has a header row and no meta.xml."""
    plain_source = replace(source, path=path, columns={}, where={}, units=None, crs=None)
    table = read_table(
        plain_source, {CORE_ID_HEADER: ("event id", "survey", "survey id", "id")}, [[CORE_ID_HEADER]], ".*"
    )
    rows = [[core_id, *row] for core_id, row in zip(table.read_labels(CORE_ID_HEADER), table.rows, strict=True)]
    return Records(path, [CORE_ID_HEADER, *table.header], rows, table.line_numbers)


def _load_records(source: TableFile, events: Path | None) -> list[Records]:
    """Return [events, occurrences], or one table that holds both, or [] if `source` is not Darwin Core."""
    if events:
        return [_read_plain_records(source, events), _read_plain_records(source, source.path)]
    path = source.path
    is_archive = not path.is_dir() and path.suffix.lower() in (".zip", ".gz", ".tgz", ".tar")
    members = list_datasets(path) if is_archive else [*(path if path.is_dir() else path.parent).iterdir()]
    is_complete_dataset = is_archive or path.is_dir() or path.name == META_FILE_NAME
    for meta_path in sorted(
        {member.parent / META_FILE_NAME for member in members if (member.parent / META_FILE_NAME).is_file()}
    )[:1]:
        parts = read_archive(meta_path)
        if is_complete_dataset or any(path in files for files, _ in parts.values()):
            if "Occurrence" not in parts:
                raise InputError(f"{path.name} has no occurrences. Export it with them.")
            row_types = [name for name in parts if name == "Occurrence" or name == next(iter(parts)) == "Event"]
            for files, _ in (part for name, part in parts.items() if name not in row_types):
                emit_warning(f"{files[0].name} is not read. If it holds the areas searched, set transect_m2.")
            return [read_records(*parts[name]) for name in row_types]
    if not is_complete_dataset:  # the companion file's name differs only in "event" or "occurrence"
        stem = re.sub("event|occurrence", "", path.stem.lower())
        members = [member for member in members if re.sub("event|occurrence", "", member.stem.lower()) == stem]
    candidates = [
        [member for member in members if keyword in member.stem.lower()] for keyword in ("event", "occurrence")
    ]
    if [len(paths) for paths in candidates] != [1, 1]:
        return []
    for measurement_path in (member for member in members if "measurement" in member.stem.lower()):
        emit_warning(f"{measurement_path.name} is not read. If it holds the areas searched, set transect_m2.")
    return [_read_plain_records(source, paths[0]) for paths in candidates]


def read_darwin_core(
    source: TableFile, events: Path | None, accepted_headers: Mapping[str, Sequence[str]], ignored_pattern: str
) -> Table | None:
    """Read `source` as one table of occurrences joined to their events, or return None if it is not Darwin Core.

    `accepted_headers` and `ignored_pattern` are as in `read_table`.
    """
    if not (parts := _load_records(source, events)):
        return None
    occurrence_source = replace(source, path=parts[-1].path, is_exported=True)
    where = dict(source.where)
    if len(parts) == 2:  # an event is retained as a zero count if `where` drops its occurrences
        occurrence_headers = {*map(normalise_header, parts[1].header)} - {*map(normalise_header, parts[0].header)}
        occurrence_filters = {
            filter_header: where.pop(filter_header)
            for filter_header in source.where
            if normalise_header(filter_header) in occurrence_headers
        }
        occurrences = Table(
            replace(occurrence_source, where=occurrence_filters), parts[1].header, {}, *parts[1][2:], ""
        )
        occurrences = apply_row_filters(occurrences)
        parts = [_join_events(parts[0], parts[1]._replace(rows=occurrences.rows, lines=occurrences.line_numbers))]
    _, header, rows, lines = parts[0]
    if not rows:
        raise InputError(f"{occurrence_source.path.name} has no records. Export it with them.")
    header_matcher = HeaderMatcher(
        {"datum": ("geodetic datum",), **accepted_headers}, source.columns, occurrence_source.path.name
    )
    columns, header_units = header_matcher.resolve_columns(header)
    if missing_columns := header_matcher.overrides.keys() - columns.keys():
        name = next(iter(missing_columns))
        raise InputError(
            f"columns: {source.path.name} has no column {header_matcher.overrides[name]!r}. "
            f"It has {format_item_list(header[1:], 20)}."
        )
    table = apply_row_filters(
        Table(replace(occurrence_source, where=where), header, columns, rows, lines, "", header_units)
    )
    table = replace(table, source=occurrence_source)
    report_column_usage(table, "", ignored_pattern)
    return table


def _join_events(events: Records, occurrence_records: Records) -> Records:
    """Return a row for each occurrence, and a row with only event fields for each event without occurrences."""
    if CORE_ID_HEADER not in events.header or CORE_ID_HEADER not in occurrence_records.header:
        raise InputError(f"{META_FILE_NAME} gives no id and coreid, which join its files. Export it again.")
    headers = {
        normalise_header(header_text): header_text for header_text in (*occurrence_records.header, *events.header)
    }
    event_rows, occurrences = (
        [dict(zip(map(normalise_header, records.header), row, strict=True)) for row in records.rows]
        for records in (events, occurrence_records)
    )
    events_by_id = {normalise_label(event[normalise_header(CORE_ID_HEADER)]): event for event in event_rows}
    if len(events_by_id) < len(event_rows):
        raise InputError(f"{events.path.name} has two events with one eventID. Give each its own.")
    ids = [normalise_label(occurrence[normalise_header(CORE_ID_HEADER)]) for occurrence in occurrences]
    if unknown_ids := [core_id for core_id in ids if core_id not in events_by_id]:
        raise InputError(
            f"{occurrence_records.path.name}: {events.path.name} has no event {format_item_list(unknown_ids)}. Add it."
        )
    core_id_by_event_id = {
        normalise_label(event.setdefault("eventid", core_id)): core_id for core_id, event in events_by_id.items()
    }
    parents = {
        core_id: core_id_by_event_id.get(normalise_label(event_row.get("parenteventid")), core_id)
        for core_id, event_row in events_by_id.items()
    }

    def get_inherited_value(event: str, name: str) -> object:
        """Return the event's value of `name`, or its nearest ancestor's if that is blank."""
        for _ in events_by_id:
            cell = events_by_id[event].get(name, "")
            if not is_blank(cell) or name in _NON_INHERITED_TERMS or parents[event] == event:
                break
            event = parents[event]
        return cell

    referenced_ids = {*ids, *(parent for event, parent in parents.items() if parent != event)}
    empty_event_lines = {
        core_id: line for core_id, line in zip(events_by_id, events.lines, strict=True) if core_id not in referenced_ids
    }
    log_read_detail(
        f"{occurrence_records.path.name} is joined to {events.path.name}. "
        f"{len(empty_event_lines)} event(s) found nothing."
    )
    headers.setdefault("eventid", "eventID")
    rows = [
        [get_inherited_value(event, name) if is_blank(occurrence.get(name)) else occurrence[name] for name in headers]
        for event, occurrence in [*zip(ids, occurrences, strict=True), *((event, {}) for event in empty_event_lines)]
    ]
    return Records(
        occurrence_records.path, [*headers.values()], rows, [*occurrence_records.lines, *empty_event_lines.values()]
    )
