"""Loading and validation of a scenario, from a file or from Python objects.

In-memory tables and layers are saved as files, so that the same readers validate every input. The files are
content-addressed, so a run resumes only with identical data.
"""

import hashlib
import json
import os
import re
import tempfile
import tomllib
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from habitats.crs import parse_crs
from habitats.errors import InputError, ValidationMessages, emit_warning, format_option, suggest_choice
from habitats.io.file_access import record_input_paths
from habitats.io.text import read_text
from kelpcast.io import cache as io_cache
from kelpcast.scenario import schema, stored_paths
from kelpcast.scenario.migrations import get_migration_hint, migrate_changes, migrate_resolved_scenario
from kelpcast.scenario.schema import Scenario
from kelpcast.scenario.stored_paths import compute_file_checksum

_POINT_TABLE_KEYS = {"surveys", "more_surveys", "table", "sites"}  # read as longitude and latitude


def save_objects_as_files(value: Any, name: str = "") -> Any:
    """Return `value` with each DataFrame, GeoDataFrame or DataArray saved and replaced by its path.

    `name` is the scenario key that holds `value`.
    """
    if isinstance(value, Mapping):
        return {key: save_objects_as_files(item, name if key == "file" else str(key)) for key, item in value.items()}
    if isinstance(value, list):
        return [save_objects_as_files(item, name) for item in value]
    if isinstance(value, gpd.GeoSeries):
        value = gpd.GeoDataFrame(geometry=value)
    if isinstance(value, xr.DataArray) and value.ndim > 1:
        return _save_grid(value, name)
    if not isinstance(value, pd.DataFrame):
        return value
    frame = value.reset_index(drop=not any(value.index.names) or value.index.name in value)
    return _save_layer(frame, name) if isinstance(frame, gpd.GeoDataFrame) else _save_table(frame, name)


def _save_content_addressed(name: str, content: list[bytes], write: Callable[[Path], object]) -> str:
    """Write the file `name` atomically, in a directory named by the digest of `content`, and return its path."""
    digest = hashlib.sha256(b"\0".join(content)).hexdigest()[:24]
    path = io_cache.get_input_directory() / digest / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent.parent) as staging_directory:
            staging_path = Path(staging_directory, name)
            write(staging_path)
            staging_path.replace(path)
    return str(path)


def _save_table(frame: pd.DataFrame, name: str) -> str:
    text = frame.to_csv(index=False, lineterminator="\n").encode()
    return _save_content_addressed(f"{name}.csv", [text], lambda path: path.write_bytes(text))


def _save_layer(frame: gpd.GeoDataFrame, name: str) -> str:
    if frame.crs is None:
        raise InputError(f"{name}: the GeoDataFrame has no crs. Give it one with set_crs.")
    fields = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if name in _POINT_TABLE_KEYS:
        points = frame.representative_point().to_crs(4326)
        attributes = fields.loc[:, ~fields.columns.astype(str).str.fullmatch("(?i)lon(gitude)?|lat(itude)?")]
        return _save_table(attributes.assign(longitude=points.x, latitude=points.y), name)
    shapes = [wkb or b"" for wkb in shapely.to_wkb(np.asarray(frame.geometry.values))]
    content = [frame.crs.to_wkt().encode(), fields.to_csv().encode(), *shapes]
    layer = frame.rename(columns=str)
    return _save_content_addressed(f"{name}.gpkg", content, lambda path: layer.to_file(path, FID="kelpcast_row"))


def _save_grid(values: xr.DataArray, name: str) -> str:
    variable_name = str(values.name or name)
    grid = values.drop_encoding().to_dataset(name=variable_name)
    if grid[variable_name].dtype == bool:
        grid[variable_name] = grid[variable_name].astype("i1")
    grid_mappings = [
        str(coordinate_name)
        for coordinate_name, coordinate in values.coords.items()
        if {"crs_wkt", "spatial_ref"} & {*coordinate.attrs}
    ]
    grid = grid.reset_coords(grid_mappings)
    attrs = {
        key: value if isinstance(value, int | float | np.number) else str(value) for key, value in values.attrs.items()
    }
    grid[variable_name].attrs = attrs | ({"grid_mapping": grid_mappings[0]} if grid_mappings else {})
    if "crs" in attrs and not grid_mappings:  # as pyproj takes it, in place of CF's own variable
        grid["spatial_ref"] = (), 0, {"crs_wkt": parse_crs(str(attrs["crs"])).to_wkt()}
        grid[variable_name].attrs["grid_mapping"] = "spatial_ref"
    parts = [
        (repr([key, variable.dims, variable.attrs]).encode(), variable.values.tobytes())
        for key, variable in grid.variables.items()
    ]
    return _save_content_addressed(f"{name}.nc", [part for pair in parts for part in pair], grid.to_netcdf)


BUNDLED_SCENARIO_PATH = stored_paths.BUNDLED_DIRECTORY / "scenario.toml"

Location = tuple[str | int, ...]

# Keys whose files change no forecast. A result holds no copy of them, and opens without them.
OPTIONAL_INPUT_KEYS = (
    *("calibration.surveys", "calibration.more_surveys", "calibration.barrens", "calibration.totals"),
    *("assessment.sizes", "assessment.tags", "habitat.places"),
)
ARGUMENT_KEYS = {
    "replicates": "ensemble.replicates",
    "seed": "ensemble.seed",
    "map_years": "time.map_years",
    "cell_size_m": "habitat.cell_size_m",
    "from_": "planning.from",
    "year": "planning.year",
    "areas": "planning.areas",
    "barrens_limit": "planning.barrens_limit_pct",
    "probability": "planning.probability",
    "surveys": "calibration.surveys.file",
    "until": "calibration.until",
    "fitted": "fitted",
    "zones": "zones.file",
    "zone_field": "zones.name_field",
    "future": "future",
    "hypothesis": "hypothesis",
    "stock_floor": "planning.stock_floor_pct",
    "observations": "assessment.observations.file",
    "sizes": "assessment.sizes.file",
    "tags": "assessment.tags.file",
}


@dataclass(frozen=True)
class RawScenario:
    """A scenario before validation.

    Attributes:
        config: The parsed TOML.
        base_directory: The directory that relative paths start from.
        name: The scenario's name in error messages.
        arguments: For each dotted key that a caller's argument has overridden, the argument's name.
    """

    config: dict[str, Any]
    base_directory: Path
    name: str
    arguments: Mapping[str, str] = field(default_factory=dict)

    def override_keys(self, changes: Mapping[str, Any]) -> RawScenario:
        """Return a copy with the dotted keys in `changes` overridden. A value of None leaves its key unchanged."""
        raw = deepcopy(self.config)
        for key, value in migrate_changes(changes).items():
            if value is not None:
                _set_dotted_key(raw, key, _to_toml_value(value))
        return replace(self, config=raw)

    def merge_changes(self, changes: Mapping[str, Any]) -> RawScenario:
        """Return a copy merged with `changes`, whose keys are dotted or nested.

        Entries of an array of tables are appended, and any other value overrides the scenario's. A file in the
        working directory takes precedence over one in the scenario's directory.
        """
        raw = deepcopy(self.config)
        for key, value in migrate_changes(
            dict(_flatten_keys(_resolve_local_paths(_to_toml_value(save_objects_as_files(changes)))))
        ).items():
            if _is_array_of_tables(key) and isinstance(value, list | Mapping):
                *sections, name = key.split(".")
                parent = reduce(lambda table, part: table.get(part) or {}, sections, raw)
                existing_entries = parent.get(name) if isinstance(parent, dict) else None
                value = _append_entries(key, existing_entries or [], value if isinstance(value, list) else [value])
            if value is not None:
                _set_dotted_key(raw, key, value)
        return replace(self, config=raw)

    def remove_keys(self, *keys: str) -> RawScenario:
        """Return a copy without `keys`, each of which is at the top level or one section down."""
        raw = deepcopy(self.config)
        for section, _, name in (key.rpartition(".") for key in keys):
            if isinstance(parent := raw.get(section) if section else raw, dict):
                parent.pop(name, None)
        return replace(self, config=raw)

    def apply_arguments(self, **arguments: Any) -> RawScenario:
        """Return a copy in which a command's `arguments` override their keys in ARGUMENT_KEYS."""
        names_by_key = {ARGUMENT_KEYS[name]: name for name, value in arguments.items() if value is not None}
        overridden = self.override_keys({key: arguments[name] for key, name in names_by_key.items()})
        return replace(overridden, arguments={**self.arguments, **names_by_key})

    def detach_reporting_zones(self, is_new_file: bool) -> RawScenario:
        """Return a copy whose [zones] can be overridden, because each table by zone names its current zones.

        If `is_new_file`, the existing [zones] section is cleared.
        """
        raw = deepcopy(self.config)
        table_zones = raw.get("zones") or raw.get("areas")
        table_zones = (
            {key: value for key, value in table_zones.items() if key != "outside"}
            if isinstance(table_zones, dict)
            else table_zones
        )
        for entry in _iterate_zone_tables(raw) if table_zones else ():
            entry.setdefault("zones", table_zones)
        if isinstance(zones := raw.pop("zones", None), str | Path):
            zones = {"file": zones}
        return replace(self, config=raw | {"zones": {} if is_new_file else zones or {}})

    def prefix_error_source(self, message: str) -> str:
        """Prefix `message` with the argument that caused it, or else with the scenario's name."""
        for key, name in self.arguments.items():
            if re.match(rf"{re.escape(key)}\b", message) or (
                key == "time.map_years" and message.startswith("time: map_years")
            ):
                return f"{format_option(name)}: {message}"
        return f"{self.name}: {message}"


def _append_entries(key: str, existing_entries: list[Any], added_entries: list[Any]) -> list[Any]:
    """Return both lists as one. A TAC or culling entry that restates an existing one replaces it, as in a plan."""
    if not (scope_key := {"fishery.tac": "areas", "culling": "name"}.get(key)):
        return [*existing_entries, *added_entries]

    def is_restatement(entry: Any) -> bool:
        return isinstance(entry, dict) and any(
            isinstance(other, dict) and all(entry.get(name) == other.get(name) for name in ("from", scope_key))
            for other in existing_entries
        )

    changed_entries = (entry for entry in added_entries if entry not in existing_entries)
    return [
        *existing_entries,
        *({"replaces": True} | entry if is_restatement(entry) else entry for entry in changed_entries),
    ]


def _iterate_zone_tables(value: Any, name: str = "") -> Iterator[dict[str, Any]]:
    if isinstance(value, list):
        for item in value:
            yield from _iterate_zone_tables(item, name)
    elif isinstance(value, dict):
        has_single_value = {"value", "rate", "tonnes", "diver_hours"} & value.keys()
        if (
            name in ("culling", "totals")
            and not has_single_value
            and schema.is_table_file(Path(str(value.get("file"))))
        ):
            yield value
        for key, item in value.items():
            yield from _iterate_zone_tables(item, key)


ScenarioSource = str | PathLike[str] | Mapping[str, Any] | RawScenario | None


def _to_toml_value(value: Any) -> Any:
    """Convert NumPy values, ranges and tuples to the types that a TOML parser returns."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return [_to_toml_value(item) for item in value]
    return value


@cache
def _is_array_of_tables(key: str) -> bool:
    """Return whether the dotted `key` is a TOML array of tables, which has a header in double brackets."""
    section: Any = Scenario
    *sections, leaf_name = key.split(".")
    for name in sections:
        field_info = section and section.model_fields.get(name)
        section = field_info and next(_iterate_section_types(field_info.annotation), None)
    annotation = getattr(section and section.model_fields.get(leaf_name), "annotation", None)
    return typing.get_origin(annotation) is list and any(_iterate_section_types(annotation))


def _flatten_keys(changes: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in changes.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and value and "file" not in value and not _is_array_of_tables(key):
            yield from _flatten_keys(value, f"{key}.")
        else:
            yield key, value


def _resolve_local_paths(value: Any) -> Any:
    """Make each string that names an existing file in the working directory an absolute path."""
    if isinstance(value, Mapping):
        return {key: item if key == "name" else _resolve_local_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_resolve_local_paths(_to_toml_value(item)) for item in value]
    is_file = isinstance(value, str | PathLike) and Path(value).suffix and os.path.exists(value)  # noqa: PTH110
    return str(Path(value).absolute()) if is_file else _to_toml_value(value)


def read_raw_scenario(source: ScenarioSource) -> RawScenario:
    """Read a scenario from a TOML file, its directory, a result directory or a mapping. None is the bundled one."""
    if isinstance(source, RawScenario):
        return source
    if isinstance(source, Mapping):
        return RawScenario({"name": "scenario"} | deepcopy(save_objects_as_files(source)), Path.cwd(), "scenario")
    if not isinstance(source, str | PathLike | None):
        raise InputError(f"scenario = {source!r}: give a file, a dictionary or None.")
    path = BUNDLED_SCENARIO_PATH if source is None else Path(source)
    if (path / "manifest.json").exists() and not (path / BUNDLED_SCENARIO_PATH.name).exists():
        record_input_paths(path)
        return RawScenario(_read_result_scenario(path), path.absolute(), path.resolve().name)
    if path.is_dir():
        path = path / BUNDLED_SCENARIO_PATH.name
    record_input_paths(path)
    text = read_text(path)
    try:
        raw = tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name} is not valid TOML: {error}.{_get_toml_hint(text, error)}") from None
    locations = stored_paths.find_external_inputs(raw, path.absolute().parent)
    raw = replace_paths(raw, {name: str(location) for name, location in locations.items() if location})
    return RawScenario({"name": path.stem} | raw, path.absolute().parent, path.name)


def replace_paths(value: Any, replacements: Mapping[str, Any]) -> Any:
    """Return a resolved scenario, or a part of one, with each path in `replacements` substituted."""
    return stored_paths.replace_strings(value, replacements)


def read_saved_scenario(result_directory: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """Read the scenario that produced a result.

    Returns:
        The scenario, which uses the result's copy of any input that has since changed; and the checksum of each
        input that cannot be found, by stored path.
    """
    try:
        manifest = json.loads(read_text(result_directory / "manifest.json"))
        locations = stored_paths.find_result_inputs(manifest, result_directory)
    except ValueError, KeyError, TypeError:
        raise InputError(
            f"{result_directory / 'manifest.json'} is not from a forecast. Give a scenario file."
        ) from None
    raw = replace_paths(manifest["scenario"], {name: str(path) for name, path in locations.items() if path})
    missing = {name: manifest["sha256"].get(name, "") for name, path in locations.items() if not path}
    return migrate_resolved_scenario(raw), missing


def list_missing_inputs(raw: Any, missing: Iterable[str]) -> list[str]:
    """Return the stored paths in `missing` that a scenario, or a part of one, references."""
    return [name for name in missing if replace_paths(raw, {name: None}) != raw]


def drop_missing_optional_inputs(raw: dict[str, Any], missing: Iterable[str]) -> tuple[dict[str, Any], list[str]]:
    """Remove each of OPTIONAL_INPUT_KEYS that references a missing file. Return the scenario and those keys."""
    keys = []
    for key in OPTIONAL_INPUT_KEYS:
        section, _, name = key.partition(".")
        if list_missing_inputs(raw.get(section, {}).get(name), missing):
            keys.append(key)
    return RawScenario(raw, Path(), "").remove_keys(*keys).config, keys


def _read_result_scenario(result_directory: Path) -> dict[str, Any]:
    raw, missing = read_saved_scenario(result_directory)
    raw, dropped_keys = drop_missing_optional_inputs(raw, missing)
    if missing_paths := list_missing_inputs(raw, missing):
        raise InputError(
            f"{missing_paths[0]} has changed or moved since {result_directory} was run. Give a scenario file."
        )
    for key in dropped_keys:
        emit_warning(
            f"{key} is left out: its file has changed or moved since {result_directory.resolve().name} was run."
        )
    return raw


def _set_dotted_key(raw: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in place. A section that is not a table is left for `validate_config` to report."""
    *sections, name = key.split(".")
    for depth, section in enumerate(sections):
        if depth and name == "file" and isinstance(raw.get(section), list):
            raw[section] = {}  # one file in place of several
        if depth and isinstance(raw.get(section), str):
            raw[section] = {"file": raw[section]}
        raw = raw.setdefault(section, {})
        if not isinstance(raw, dict):
            return
    raw[name] = value


def _get_toml_hint(text: str, error: Exception) -> str:
    match = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(match[1]) - 1 if match else -1].strip()
    if "\\" in line:
        return f" In `{line}`, write the path with / instead of \\."
    if set(line) & set("“”‘’"):
        return f' In `{line}`, use straight quotes (").'
    return f" Correct `{line}`: text needs quotes, and numbers a decimal point and no commas."


def validate_config(
    raw: dict[str, Any], base_directory: Path, messages: ValidationMessages, form: type[Scenario] = Scenario
) -> Scenario | None:
    """Validate `raw` against the schema, and add any errors to `messages`.

    Invalid values are removed, so that the rest can still be checked. Return None if no valid scenario remains.
    """
    raw, is_first_pass = deepcopy(raw), True
    while True:
        try:
            scenario = form.model_validate(raw, context={"directory": base_directory})
            record_input_paths(*iterate_input_files(scenario))
            return scenario
        except ValidationError as error:
            if is_first_pass:
                messages.errors += [_describe_validation_error(detail) for detail in error.errors()]
            is_first_pass = False
            if not _remove_invalid_value(raw, error.errors()[-1]):
                return None


def validate_raw_scenario(raw_scenario: RawScenario) -> Scenario:
    """Return the validated scenario, or raise an InputError that lists every schema error."""
    messages = ValidationMessages()
    scenario = validate_config(raw_scenario.config, raw_scenario.base_directory, messages)
    if messages.errors or not scenario:
        raise InputError(*map(raw_scenario.prefix_error_source, messages.errors))
    return scenario


def _remove_invalid_value(raw: dict[str, Any], detail: ErrorDetails) -> bool:
    """Remove the value that `detail` reports, or its nearest existing ancestor. Return whether one was removed.

    An invalid list entry becomes None, so that the others keep their indices.
    """
    parent: Any = None
    node: Any = raw
    part: Any
    for part in detail["loc"]:
        is_entry = isinstance(node, list) and isinstance(node[part], dict)
        if is_entry and detail["type"] != "extra_forbidden":
            node[part] = None
            return True
        if not is_entry and not (isinstance(node, dict) and part in node):
            break
        parent, parent_key, node = node, part, node[part]
    if parent is None or parent_key == "format":
        return False
    del parent[parent_key]
    return True


def format_key(location: Location) -> str:
    """Format `location` as a scenario key, with entries counted from 1: `fishery.tac[2].tonnes`."""
    parts = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location]
    return "".join(parts).lstrip(".").replace(".corners", "")


def _describe_validation_error(detail: ErrorDetails) -> str:
    location, value, error_type = detail["loc"], detail["input"], detail["type"]
    key = format_key(location)
    if error_type == "missing":
        return f"{key} is missing. Add it."
    if error_type == "extra_forbidden":
        subject = key if isinstance(value, dict) else f"{key} = {_format_value(value)}"
        return f"{subject} is not a known key. {get_migration_hint(location) or _suggest_key(location)}"
    if error_type == "list_type" and isinstance(value, dict):
        return f"{key} is a list of entries. Head each with [[{key}]], in double brackets."
    if error_type == "model_type":
        return f"{key} = {_format_value(value)} must be a section, headed [{key}]."
    reason = re.sub(r"^Input should", "must", detail["msg"].removeprefix("Value error, "))
    subject = key if isinstance(value, dict) else f"{key} = {_format_value(value)}"
    return f"{subject}: {reason}{'' if reason[-1] in '.?' else '.'}"


def _format_value(value: Any) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 120 else text[:117] + "..."


def _iterate_section_types(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _iterate_section_types(argument)


def iterate_schema_keys(model: type[BaseModel] = Scenario, prefix: Location = ()) -> Iterator[Location]:
    """Yield the location of every key that `model` accepts, recursively."""
    for name, field_info in model.model_fields.items():
        if field_info.exclude:
            continue
        location = (*prefix, field_info.alias or name)
        yield location
        for section in _iterate_section_types(field_info.annotation):
            yield from iterate_schema_keys(section, location)


def _suggest_key(location: Location) -> str:
    *section, name = (part for part in location if isinstance(part, str))
    schema_keys = list(iterate_schema_keys())
    siblings = [str(key[-1]) for key in schema_keys if list(key[:-1]) == section]
    parent_keys = [format_key(key[:-1]) for key in schema_keys if key[-1] == name and len(key) > 1]
    hint = suggest_choice(name, siblings or schema.Layer.model_fields)
    if parent_keys and (len(parent_keys) == 1 or not hint.startswith("Did")):
        return f"It belongs under {' or '.join(parent_keys[:3])}."
    return hint


def dump_resolved_scenario(scenario: Scenario) -> dict[str, Any]:
    """Return every setting, defaults included, in a form that `validate_config` accepts."""
    return scenario.model_dump(mode="json", by_alias=True, exclude_none=True)


def dump_explicit_settings(scenario: Scenario) -> dict[str, Any]:
    """Return only the explicit settings, in a form that `validate_config` accepts."""
    return scenario.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)


def iterate_input_files(value: Any) -> Iterator[Path]:
    """Yield every file that `value` references, including the parts of shapefiles and geodatabases."""
    if isinstance(value, Path):
        yield from stored_paths.list_dataset_files(value)
    elif isinstance(value, BaseModel):
        yield from iterate_input_files([part for _, part in value])
    elif isinstance(value, list):
        for item in value:
            yield from iterate_input_files(item)


def compute_input_checksums(scenario: Scenario | Path) -> dict[str, str]:
    """Return the SHA-256 of each input file, by path."""
    return {str(path): compute_file_checksum(path) for path in iterate_input_files(scenario)}
