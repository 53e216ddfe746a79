"""The results of the previous run, and the scenario that produced them."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from habitats.errors import InputError
from habitats.io.file_access import record_input_paths
from kelpcast.execution.output_directory import MANIFEST_FILE
from kelpcast.forecast.workflow import RESULTS_FILE
from kelpcast.scenario import loader, schema
from kelpcast.version import __version__
from maps.netcdf import open_netcdf


class PreviousRun(NamedTuple):
    """The run that an update starts from. `config` is its resolved scenario."""

    directory: Path
    config: dict[str, Any]
    scenario: schema.Scenario
    results: xr.Dataset
    is_current_version: bool


def _find_matching_prefix(path: Path, checksum: str) -> bytes | None:
    """Return the leading lines of `path` that have `checksum`, if the table has only had rows appended."""
    digest, content = hashlib.sha256(), b""
    for line in path.read_bytes().splitlines(keepends=True):
        unterminated_digest = digest.copy()  # its last line may have had no ending
        unterminated_digest.update(line.rstrip(b"\r\n"))
        digest.update(line)
        if checksum in (digest.hexdigest(), unterminated_digest.hexdigest()):
            return content + line
        content += line
    return None


def _recover_input(
    original_path: Path, checksum: str, current_checksums: dict[str, str], scratch_directory: Path
) -> str | None:
    """Return the path of a file with `checksum`, found among the current inputs or rebuilt from one."""
    if matches := [file_name for file_name in current_checksums if current_checksums[file_name] == checksum]:
        return matches[0]
    same_name_paths = (
        path for path in (original_path, *map(Path, current_checksums)) if path.name == original_path.name
    )
    for path in (candidate for candidate in same_name_paths if candidate.is_file() and schema.is_table_file(candidate)):
        if (content := _find_matching_prefix(path, checksum)) is not None:
            directory = scratch_directory / checksum[:12]
            directory.mkdir(parents=True, exist_ok=True)
            (directory / path.name).write_bytes(content)
            return str((directory / path.name).absolute())
    return None


def open_previous_run(directory: Path, current_scenario: schema.Scenario, scratch_directory: Path) -> PreviousRun:
    """Open the run in `directory`. Input tables that must be rebuilt are written to `scratch_directory`."""
    for name in (MANIFEST_FILE, RESULTS_FILE):
        if not (directory / name).is_file():
            raise InputError(
                f"{directory} has no {name}. Give the directory of last year's `kelpcast run` or `kelpcast "
                "update`, made in full and not as a draft."
            )
    record_input_paths(directory)
    config, missing_checksums = loader.read_saved_scenario(directory)
    config, current_checksums = (
        loader.drop_missing_optional_inputs(config, missing_checksums)[0],
        loader.compute_input_checksums(current_scenario),
    )
    required_names = loader.list_missing_inputs(config, missing_checksums)
    recovered_paths = {
        name: _recover_input(directory / name, missing_checksums[name], current_checksums, scratch_directory)
        for name in required_names
    }
    if unrecovered_names := [name for name, path in recovered_paths.items() if path is None]:
        raise InputError(
            *(f"{directory} was made with {name}, which has since changed or gone." for name in unrecovered_names),
            "Put last year's copy back there, and give this year's another name. If the reef or "
            "the fit has changed, there is nothing to update: use `kelpcast calibrate` and "
            "`kelpcast run`.",
        )
    version = json.loads((directory / MANIFEST_FILE).read_text("utf-8")).get("kelpcast_version")
    with open_netcdf(directory / RESULTS_FILE) as results:
        series_names = [name for name, variable in results.data_vars.items() if "y" not in variable.dims]
        loaded_results = results[[*series_names, "barrens_cover"]].load()
    scenario = loader.validate_raw_scenario(
        loader.RawScenario(loader.replace_paths(config, recovered_paths), directory, str(directory))
    )
    return PreviousRun(
        directory, loader.dump_resolved_scenario(scenario), scenario, loaded_results, version == __version__
    )
