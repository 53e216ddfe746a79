"""Maps of the fitted recruitment field, and of the variance reduction that the observations give locally."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from kelpcast.calibration.problem import CalibrationProblem
from kelpcast.execution.executors import Executor
from kelpcast.forecast.dataset import build_attributes
from kelpcast.observations.base import Observable, ObservationModel, ObservationOperator
from kelpcast.observations.transects import Transects
from kelpcast.scenario.posterior_file import FIELD_BANDS, LOCAL_EVIDENCE, format_band_name
from kelpcast.scenario.preparation import PreparedScenario
from maps import geotiff
from maps.cell_grid import build_grid_coordinates
from maps.variables import DIFFERENCES
from spatial.model import SpatialModel
from spatial.random_fields import PATCHINESS_LENGTH_FACTORS, GeocentricPoints
from spatial.random_streams import RandomStreams, compute_central_values, format_field_name, get_correlation_length_m
from spatial.simulation import Simulation

_QUANTISATION_STEP = 1 / 64  # exact in binary, so the file compresses well
_DENSITY_FLOOR_PER_M2, _BARRENS_WEIGHT = 0.01, 4  # full barrens is equivalent to this change in log density
_MAX_LOCAL_FRACTION = 0.6  # of the reef: a total over more than this has no local information


@dataclass(frozen=True, eq=False)
class ParcelState(Observable):
    """Each parcel's log urchin density in `year`, followed by each parcel's weighted barrens fraction."""

    year: int
    parcel_count: int

    @property
    def years(self) -> np.ndarray:
        return np.full(2 * self.parcel_count, self.year)

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        logs = np.log(simulation.urchins_per_m2 + _DENSITY_FLOOR_PER_M2)
        return np.r_[logs, _BARRENS_WEIGHT * simulation.barrens][None]


def compute_max_variance_reduction(
    sources: Sequence[ObservationModel], study: PreparedScenario, fitted_model: SpatialModel
) -> np.ndarray:
    """Return each parcel's upper bound on variance reduction, from its distance to a local observation.

    The bound suppresses Monte Carlo noise on reef that is far from every observation.
    """
    reef_m2, values = fitted_model.reef_m2, compute_central_values(fitted_model)
    is_observed = np.zeros(len(reef_m2), bool)
    for source in sources:
        covers_parcel = source.build_parcel_weights(reef_m2) > 0
        is_local = isinstance(source, Transects) | (covers_parcel @ reef_m2 < _MAX_LOCAL_FRACTION * reef_m2.sum())
        is_observed[covers_parcel[np.flatnonzero(is_local)].indices] = True
    if not is_observed.any() or not fitted_model.anchors:
        return 0 * reef_m2
    xy_m = study.geography.parcels.xy_m
    distance_m = KDTree(xy_m[is_observed]).query(xy_m)[0]
    return np.average(
        [np.exp(-((distance_m / get_correlation_length_m(name, values)) ** 2)) for name in PATCHINESS_LENGTH_FACTORS],
        axis=0,
        weights=[
            values[name] ** 2 + 1e-9 / length_multiple**2 for name, length_multiple in PATCHINESS_LENGTH_FACTORS.items()
        ],
    )


def compute_variance_reduction(
    prior_states: np.ndarray, posterior_states: np.ndarray, max_reduction: np.ndarray
) -> np.ndarray:
    """Return each parcel's 1 - posterior / prior variance, from `ParcelState` predictions with a row per run."""
    variances = [states.var(axis=0).reshape(2, -1).sum(axis=0) for states in (prior_states, posterior_states)]
    return np.clip(1 - variances[1] / np.maximum(variances[0], 1e-12), 0, max_reduction)


def estimate_variance_reduction(
    problem: CalibrationProblem, fitted_model: SpatialModel, replicate_count: int, executor: Executor
) -> np.ndarray:
    """Return each parcel's fractional variance reduction when the fitted random fields replace prior ones."""
    max_reduction = compute_max_variance_reduction(problem.observations.fitted, problem.study, fitted_model)
    if not max_reduction.any():
        return max_reduction
    fields = {format_field_name(name) for name in fitted_model.anchors}
    prior_field_model = replace(
        fitted_model, draws={name: values for name, values in fitted_model.draws.items() if name not in fields}
    )
    replicate_streams = [
        RandomStreams(problem.study.scenario.ensemble.seed, replicate) for replicate in range(replicate_count)
    ]
    state = ParcelState(problem.parameter_space.last_year, len(max_reduction))
    prior_states, posterior_states = (
        np.vstack(
            [
                *executor.map(
                    ObservationOperator.simulate_predictions,
                    ObservationOperator(model, [state]),
                    replicate_streams,
                    "Evidence map",
                )
            ]
        )
        for model in (prior_field_model, fitted_model)
    )
    return compute_variance_reduction(prior_states, posterior_states, max_reduction)


def merge_hypothesis_maps(maps: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Combine the hypotheses' maps into one dataset, with a band for each variable and hypothesis."""
    first = next(iter(maps.values()))
    bands = {
        (title := format_band_name(str(band), name)): dataset[band].assign_attrs(long_name=title)
        for name, dataset in maps.items()
        for band in dataset.data_vars
    }
    return xr.Dataset(bands, first.coords, first.attrs)


def build_field_map(study: PreparedScenario, fitted_model: SpatialModel, evidence: np.ndarray) -> xr.Dataset:
    """Return, by reef cell, the mean log recruitment factor, its posterior / prior SD, and the local `evidence`."""
    parcels, values = study.geography.parcels, compute_central_values(fitted_model)
    positions, logs, variance = (
        GeocentricPoints.from_lon_lat(fitted_model.longitude, fitted_model.latitude),
        0 * evidence[None],
        0.0,
    )
    for name in (name for name in PATCHINESS_LENGTH_FACTORS if name in fitted_model.anchors):
        normals = fitted_model.draws[format_field_name(name)]
        log_sd = np.reshape(fitted_model.draws.get(name, values[name]), (-1, 1))
        logs = logs + log_sd * fitted_model.anchors[name].interpolate_values(
            normals, positions, get_correlation_length_m(name, values)
        )
        variance += float((log_sd**2).mean())
    sd_ratio = np.minimum(logs.std(axis=0) / variance**0.5, 1) if variance else 1 + 0 * evidence
    layers, bands = {}, (logs.mean(axis=0), sd_ratio, evidence)
    for name, by_parcel in zip([*FIELD_BANDS, LOCAL_EVIDENCE], bands, strict=True):
        by_cell = np.bincount(fitted_model.cell, by_parcel) / np.bincount(fitted_model.cell)
        rounded = (np.round(by_cell / _QUANTISATION_STEP) * _QUANTISATION_STEP).astype(np.float32)
        layers[name] = "cell", rounded, {"long_name": name, "units": "1"}
    coordinates = build_grid_coordinates(parcels.grid, np.unique(parcels.cell))
    return xr.Dataset(layers, coordinates, build_attributes(study))


def write_layers(layers: xr.Dataset, path: Path) -> None:
    """Write `layers` to `path` as a multi-band GeoTIFF."""
    variable = replace(DIFFERENCES["urchin_density_difference"], breaks=(-2, -1, -0.25, 0.25, 1, 2))
    geotiff.write_geotiff(path, list(layers.data_vars.values()), variable, layers)
