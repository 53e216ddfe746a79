"""Public functions that run and reopen a forecast: `run` and `open_results`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from habitats.errors import InputError
from kelpcast.api.calls import ApiCall, DataSource, FilePath, ScenarioArgument
from kelpcast.assessment.stored_series import record_series_regions
from kelpcast.forecast.workflow import RESULTS_FILE, run_forecast
from kelpcast.messages import LISTENER
from kelpcast.options import document_arguments
from maps.cell_grid import to_gridded_dataset
from maps.netcdf import open_netcdf
lazy from kelpcast.planning import outcome


@document_arguments("Series on (replicate, year, area), and maps on (map_year, y, x).")
def run(
    scenario: ScenarioArgument = None,
    *,
    out: FilePath | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    map_years: Iterable[int] | None = None,
    zones: DataSource | None = None,
    zone_field: str | None = None,
    keep_replicates: bool = False,
    fitted: FilePath | None = None,
    future: str | None = None,
    hypothesis: str | None = None,
    counterfactual: bool = False,
    quick: bool = False,
    start_from: FilePath | None = None,
    save_history: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Forecast barrens, urchins and lobsters along a scenario's coast."""
    call = ApiCall(locals())
    if keep_replicates and out is None:
        raise InputError("keep_replicates needs a directory to write in. Give out.")
    study = call.prepare_study(call.read_scenario(scenario))
    if out is not None and not quick:
        record_series_regions(study)
    history = call.open_history(study, study.model.years[-1])
    with call.open_executor(study.messages) as executor:
        LISTENER.get().report_outline(study.summary_line)
        return to_gridded_dataset(run_forecast(study, executor, call.destination, history, keep_replicates))


@document_arguments(
    "What `run`, `plan`, `cull` or `compare` gave. Maps are read when they are used.",
    path="The directory, or a NetCDF file in it.",
)
def open_results(path: FilePath) -> Any:
    """Open the directory of a finished run, plan or comparison, as its function returned it."""
    if (path := Path(path)).is_dir() and not (path / RESULTS_FILE).exists() and outcome.has_saved_outcome(path):
        return outcome.load_outcome(path)
    return open_netcdf(path / RESULTS_FILE if path.is_dir() else path)
