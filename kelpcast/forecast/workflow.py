"""The forecast workflow: replicates, results and output files."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BaseModel

from habitats.errors import TableRegion
from kelpcast.comparison.estimates import compute_prediction_interval
from kelpcast.execution.cost_estimate import require_capacity
from kelpcast.execution.executors import Executor, count_available_cores
from kelpcast.execution.history_store import History
from kelpcast.execution.output_directory import NO_DESTINATION, Destination, open_output
from kelpcast.execution.replicates import DiskReplicateStore, ReplicateStore, run_missing_replicates
from kelpcast.forecast.area_scale import draw_area_scales
from kelpcast.forecast.dataset import summarise_replicates
from kelpcast.forecast.summary import (
    build_hypothesis_table,
    build_question_table,
    describe_forecast,
    describe_hypotheses,
)
from kelpcast.io.extracts import extract_regions
from kelpcast.reporting.tables import build_result_tables, write_tables
from kelpcast.scenario import loader, schema
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.stored_paths import compute_file_checksum
from maps import geotiff, hypothesis_split
from maps.basemap import Basemap
from maps.geopackage import OVERVIEW_FILE_NAME, write_geopackage, write_overview
from maps.netcdf import write_netcdf
from maps.stac import write_stac_catalogue
from maps.variables import MAPS, STATIC_MAPS
from spatial.recorders import list_map_layers

RESULTS_FILE = "forecast.nc"
_INPUTS_DIRECTORY = "inputs"
_MAX_INPUT_BYTES = 50e6
_EXCLUDED_KEYS = {"initial.surveys", "initial.barrens", *loader.OPTIONAL_INPUT_KEYS}


def copy_inputs(study: PreparedScenario, checksums: dict[str, str], directory: Path) -> dict[str, str]:
    """Copy the inputs that an update needs into `directory`, and return each copy's relative path by source path.

    A file that no longer matches `checksums` is not copied.
    """
    scenario, regions = study.scenario, _find_regions(study)
    fitted_paths = set(loader.iterate_input_files([scenario.fitted, scenario.lobsters.fitted]))
    copies: dict[str, str] = {}
    for path in dict.fromkeys(loader.iterate_input_files(scenario)):
        if path.is_relative_to(directory):
            copies[str(path)] = path.relative_to(directory).as_posix()
            continue
        if path.stat().st_size > _MAX_INPUT_BYTES:
            continue
        if path in fitted_paths and (path.suffix.lower() == ".csv" or not schema.is_table_file(path)):
            name, content = path.name, path.read_bytes()
        elif schema.is_table_file(path) and (
            file_regions := [region for region in regions if region.source.path == path]
        ):
            name, content = extract_regions(path, file_regions)
        else:
            continue
        if compute_file_checksum(path) != checksums[str(path)]:
            continue
        # Messages identify a table by its file name, so a duplicate name gets a subdirectory.
        copy_name = f"{_INPUTS_DIRECTORY}/{name}"
        if (directory / copy_name).exists():
            copy_name = f"{_INPUTS_DIRECTORY}/{len(copies)}/{name}"
        (directory / copy_name).parent.mkdir(parents=True, exist_ok=True)
        (directory / copy_name).write_bytes(content)
        copies[str(path)] = copy_name
    return copies


def _find_regions(study: PreparedScenario) -> list[TableRegion]:
    """Return the table regions read for keys outside `_EXCLUDED_KEYS`.

    One workbook may also hold the table of an excluded key.
    """
    sources = list(_iterate_table_sources(study.scenario))
    return [
        region
        for region in study.messages.table_regions
        if (region.source.path, region.source.sheet, region.source.where) in sources
    ]


def _iterate_table_sources(value: Any, key: str = "") -> Iterator[tuple[Path, str | None, dict[str, Any]]]:
    if isinstance(value, list):
        for item in value:
            yield from _iterate_table_sources(item, key)
    elif isinstance(value, BaseModel) and key not in _EXCLUDED_KEYS:
        if path := getattr(value, "file", None):
            yield path, getattr(value, "sheet", None), getattr(value, "where", None) or {}
        for name, item in value:
            yield from _iterate_table_sources(item, f"{key}.{name}".lstrip("."))


def collect_run_inputs(study: PreparedScenario) -> dict[str, Any]:
    """Return everything that determines a result: the resolved scenario, file checksums and fidelity."""
    scenario = study.scenario
    return {
        "scenario": loader.dump_resolved_scenario(scenario),
        "sha256": loader.compute_input_checksums(scenario),
        "draft": study.draft is not None,
    }


def build_manifest(study: PreparedScenario, inputs: dict[str, Any]) -> dict[str, Any]:
    """Build the manifest entries that forecasts and plans share."""
    ensemble, grid = study.scenario.ensemble, study.geography.parcels.grid
    return {
        "name": study.scenario.name,
        **({"counterfactual": label} if (label := study.counterfactual_label) else {}),
        "seed": ensemble.seed,
        "replicates": ensemble.replicates,
        "crs": grid.crs.to_string(),
        "reef_cells": study.model.cell_count,
        "assumptions": study.assumptions,
        "warnings": study.messages.warnings,
        "notes": study.messages.notes,
        "reading": study.messages.read_log,
        **inputs,
        "parameters": study.parameter_rows,
    }


def _summarise_conditioning(study: PreparedScenario, results: xr.Dataset) -> list[dict[str, Any]]:
    """Return the mean and 90% interval of the lobster recruitment scale that each conditioning entry produced."""
    rules, rows = study.model.rules, {}
    for year in study.model.years:
        for entry in (entry for entry in rules.get_conditioning(year) if entry not in rows):
            scale = results["lobster_recruitment_scale"].sel(year=year)[:, entry.areas[0]]
            statistics = {"scale": float(scale.mean())} | compute_prediction_interval(scale.astype(float)).to_columns(
                "scale"
            )
            rows[entry] = {"areas": rules.format_group_name(entry.areas), "from": year} | statistics
    return list(rows.values())


def run_forecast(
    study: PreparedScenario,
    executor: Executor,
    destination: Destination = NO_DESTINATION,
    history: History = History(),  # noqa: B008  # frozen
    keep_replicates: bool = False,
) -> xr.Dataset:
    """Run the replicates and return the results by reef cell, also writing them to any `destination`."""
    inputs = collect_run_inputs(study) | {"save_history": history.save_year}
    with open_output(destination, inputs) as output:
        require_capacity(study, output)
        replicates = DiskReplicateStore(output.work_directory / "replicates", study.scenario.ensemble.replicates)
        run_missing_replicates(
            [replicates],
            study.model,
            study.build_random_streams(),
            executor,
            history=history,
            work_directory=output.work_directory,
        )
        results = summarise_replicates(study, replicates)
        if output.directory:
            findings = write_results(output.staging_directory, results, study, executor)
            if keep_replicates:
                _write_replicates(output.staging_directory / "replicates.nc", results, study, replicates)
            history.publish(study, output.work_directory, output.staging_directory)
            output.publish(build_forecast_manifest(study, inputs, results, findings, output.staging_directory))
    return results


def build_forecast_manifest(
    study: PreparedScenario, inputs: dict[str, Any], results: xr.Dataset, findings: list[str], directory: Path
) -> dict[str, Any]:
    """Build a forecast's manifest, and copy the inputs that an update needs into `directory`."""
    input_copies = {} if study.draft else copy_inputs(study, inputs["sha256"], directory)
    forecast_entries = {
        "conditioning": _summarise_conditioning(study, results),
        "findings": findings,
        "kept_inputs": input_copies,
    }
    return build_manifest(study, inputs) | forecast_entries


def _write_replicates(path: Path, results: xr.Dataset, study: PreparedScenario, replicates: ReplicateStore) -> None:
    maps = {
        name: (MAPS[name], partial(replicates.read_map, study.model, layer=name))
        for name in list_map_layers(study.model)
    }
    scales, mapped_ha = draw_area_scales(study), np.bincount(study.model.cell, study.model.reef_m2) / 1e4
    dims, reef_ha = ["cell"], scales[0] * mapped_ha
    if np.ptp(scales):  # each replicate's densities are per its own reef area
        dims, reef_ha = ["replicate", "cell"], np.outer(scales, mapped_ha)
    weights = results[["reef_area", *{hypothesis_split.HYPOTHESIS_INDEX_VARIABLE} & {*results}]]
    weights = weights.assign_coords({name: results[name] for name in ("replicate", "map_year", "x", "y")})
    write_netcdf(path, weights.assign(reef_area=(dims, reef_ha, results["reef_area"].attrs)), maps)


def write_maps(
    directory: Path,
    files: dict[str, tuple[Any, ...]],
    results: xr.Dataset,
    executor: Executor,
    basemap: Basemap,
    views: dict[str, Basemap] | None = None,
) -> None:
    """Write the GeoTIFFs, their overview and their STAC catalogue.

    Args:
        files: Each map's bands and variable, by file name.
        views: The basemap with each option's or scenario's zones, by file name suffix.
    """
    directory.mkdir(exist_ok=True)
    means = {Path(name).stem: bands[0].values for name, (bands, _) in files.items()}
    means = {name: values for name, values in means.items() if name not in STATIC_MAPS or name == "local_evidence"}
    write_overview(directory / OVERVIEW_FILE_NAME, means, results, basemap, views or {})
    years = results["year"].values
    bands_by_path = {f"{directory.name}/{name}": bands for name, (bands, _) in files.items()}
    write_stac_catalogue(directory.parent, bands_by_path, results, range(years.min(), years.max() + 1))

    def write_geotiff(_: None, name: str) -> None:
        bands, variable = files[name]
        geotiff.write_geotiff(directory / name, bands, variable, results)

    list(
        Executor(min(executor.count, count_available_cores()), executor.progress).map(
            write_geotiff, None, files, "Maps"
        )
    )


class ExtraOutputs(NamedTuple):
    """The outputs that an update adds to a forecast's: maps by file name, and a function that amends the report."""

    maps: dict[str, tuple[Any, ...]] = {}  # noqa: RUF012  # never changed
    amend_report: Callable[[Any], Any] = lambda report: report


def write_results(
    directory: Path,
    results: xr.Dataset,
    study: PreparedScenario,
    executor: Executor,
    additions: ExtraOutputs | None = None,
) -> list[str]:
    """Write a forecast's output files, and return the report's findings.

    A draft has only the tables and the final map of barrens cover.
    """
    additions = additions or ExtraOutputs()
    tables = build_result_tables(results) | {"parameters": pd.DataFrame(study.parameter_rows)}
    hypotheses = build_hypothesis_table(results, study.first_planned_year)
    if len(hypotheses):
        tables["hypotheses"] = hypotheses
    if len(questions := build_question_table(results)):
        tables["questions"] = questions
    maps = geotiff.list_map_files(results) | additions.maps
    if study.draft:
        final_map = f"barrens_cover_{study.model.map_years[-1]}.tif"
        write_maps(directory / "maps", {final_map: maps[final_map]}, results, executor, study.basemap)
        write_tables(directory, None, tables)
        return describe_forecast(results, describe_hypotheses(hypotheses, questions))
    with ThreadPoolExecutor(min(executor.count, 2)) as thread_pool:
        # These libraries release the GIL while they compress.
        map_executor = Executor(max(executor.count - 1, 1))
        raster_futures = [
            thread_pool.submit(write_maps, directory / "maps", maps, results.copy(), map_executor, study.basemap),
            thread_pool.submit(write_netcdf, directory / RESULTS_FILE, results.copy()),
        ]
        from kelpcast.forecast.report_files import write_report_files  # slow to import; drafts skip it

        write_geopackage(directory / "forecast.gpkg", results, tables, study.basemap, study.geography.get_named_zones())
        findings = write_report_files(directory, results, tables, study, executor, additions.amend_report)
        for future in raster_futures:
            future.result()
    return findings
