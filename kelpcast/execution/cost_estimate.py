"""Estimates of a run's time, memory and disk use, from timing a few simulated years on this machine."""

from dataclasses import dataclass
from time import perf_counter

from habitats.errors import InputError
from kelpcast.execution.executors import count_available_cores
from kelpcast.execution.output_directory import OutputDirectory
from kelpcast.scenario.preparation import PreparedScenario
from maps.variables import COMPARED_SERIES, SERIES
from spatial.random_streams import RandomStreams
from spatial.recorders import list_map_layers, start_run

# Rounded from benchmarks/scaling.py.
_LIBRARIES_BYTES = 0.45e9
_BYTES_PER_PARCEL = 1500
_BYTES_PER_PARCEL_AND_WORKER = 900
_TRIAL_YEARS = 4
MAX_RESULTS_GB = 8.0


@dataclass(frozen=True)
class CostEstimate:
    """The expected wall-clock time, core count, memory and working disk space of a run."""

    seconds: float
    cores: int
    memory_gb: float
    disk_gb: float


def estimate_result_bytes(study: PreparedScenario) -> tuple[float, float]:
    """Return the disk bytes that the replicates use during a run, and the memory bytes of its results."""
    model, replicate_count = study.model, study.scenario.ensemble.replicates
    map_bytes = 4 * model.cell_count * (1 + len(model.map_years) * len(list_map_layers(model)))
    series_bytes = 4 * len(model.years) * ((len(model.rules.area_names) + 1) * len(SERIES) + 60)
    series_bytes += 4 * len(model.map_years) * (len(model.rules.area_names) + 1) * 2 * model.species.lobster.classes
    zone_bytes = 4 * len(model.years) * len(model.zones.names if model.zones else ())
    series_bytes += zone_bytes * len(COMPARED_SERIES)
    return replicate_count * (
        map_bytes + 2 * series_bytes + zone_bytes * len(SERIES)
    ), replicate_count * series_bytes + 8 * map_bytes


def require_capacity(study: PreparedScenario, output: OutputDirectory | None, batch_size: int = 1) -> None:
    """Raise InputError if `batch_size` sets of results exceed MAX_RESULTS_GB or the free disk space of `output`."""
    disk_bytes, memory_bytes = (batch_size * size for size in estimate_result_bytes(study))
    if memory_bytes > MAX_RESULTS_GB * 1e9:
        raise InputError(
            f"The results would take about {memory_bytes / 1e9:,.1f} GB; the limit is "
            f"{MAX_RESULTS_GB:g} GB. Use fewer ensemble.replicates, time.map_years, areas or "
            "zones."
        )
    if output is not None:
        output.require_space(disk_bytes + memory_bytes / 2)


def estimate_cost(study: PreparedScenario) -> CostEstimate:
    """Estimate the cost of running `study`, by timing a sample of its years."""
    require_capacity(study, None)
    model, replicate_count = study.model, study.scenario.ensemble.replicates
    core_count = min(count_available_cores(), replicate_count)
    trial_years = model.years[:: -max(len(model.years) // _TRIAL_YEARS, 1)]
    for _ in range(2):  # the first pass compiles
        start_s = perf_counter()
        simulation, recorder = start_run(model, RandomStreams(0, 0))
        setup_end_s = perf_counter()
        for simulation.year in trial_years:
            recorder.record_year(simulation, simulation.run_year())
    year_s = (perf_counter() - setup_end_s) / len(trial_years)
    seconds = (setup_end_s - start_s + year_s * len(model.years)) * replicate_count / core_count
    disk_bytes, results_bytes = estimate_result_bytes(study)
    bytes_per_parcel = _BYTES_PER_PARCEL + core_count * _BYTES_PER_PARCEL_AND_WORKER
    memory_bytes = _LIBRARIES_BYTES + bytes_per_parcel * len(model.reef_m2) + results_bytes
    return CostEstimate(max(seconds, 1), core_count, memory_bytes / 1e9, disk_bytes / 1e9)
