"""The interface of observation models, and the operator that runs a spatial model to predict their values."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import isclose
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from habitats.parcels import Parcels
from kelpcast.observations.footprints import Footprint
from spatial.aggregation import aggregate_model, find_aggregation_groups
from spatial.initial_state import find_unique_combinations
from spatial.model import SpatialModel
from spatial.random_streams import ParameterValues, RandomStreams
from spatial.simulation import Simulation


class ParcelTerms(NamedTuple):
    """Per-parcel terms of a prediction: the weighted sum of `numerator`, over that of any `denominator`."""

    numerator: np.ndarray
    denominator: np.ndarray | None = None

    def sum_over_parcels(self, weights: csr_array) -> np.ndarray:
        """Return predictions with shape (batch, value), given `weights` with shape (value, parcel)."""
        numerator, *denominator = (
            (weights @ terms.reshape(-1, weights.shape[1]).T).T for terms in self if terms is not None
        )
        return numerator / np.maximum(denominator[0], 1e-300) if denominator else numerator


@dataclass(frozen=True, eq=False)
class Observation:
    """One entry of a fit's ledger.

    Attributes:
        values: What was observed, in enough detail to detect a revision.
        pooling_m: If it pools a year's transects or map blocks, how far its centroid may move when
            they are grouped differently; otherwise 0.
    """

    measure: str
    year: int
    footprint: Footprint
    values: Sequence[float]
    pooling_m: float = 0

    def is_at(self, footprint: Footprint) -> bool:
        """Whether `footprint` is this one, within rounding error."""
        is_same_area = isclose(self.footprint.area_m2, footprint.area_m2, rel_tol=1e-4, abs_tol=1)
        is_same_size = is_same_area and abs(self.footprint.radius_m - footprint.radius_m) <= max(
            footprint.radius_m / 2, self.pooling_m, 1
        )
        return is_same_size and self.footprint.measure_distance_m(footprint) <= max(self.pooling_m, 2)

    def is_near(self, footprint: Footprint) -> bool:
        """Whether this may be a revision of an observation at `footprint`."""
        distance_m = self.footprint.measure_distance_m(footprint)
        if self.pooling_m:
            return distance_m <= self.footprint.radius_m + footprint.radius_m
        is_similar_area = isclose(self.footprint.area_m2, footprint.area_m2, rel_tol=0.25)
        return is_similar_area and distance_m <= footprint.radius_m / 4


class Observable(ABC):
    """Quantities that a simulation can predict, whether or not they have been observed."""

    @property
    @abstractmethod
    def years(self) -> np.ndarray:
        """The year of each predicted value."""

    @abstractmethod
    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        """Return the predictions for `year`, which `simulation` has just run, with shape (batch, value)."""

    @property
    def zones(self) -> Collection[np.ndarray]:
        """Sets of parcels that must not be merged with others."""
        return ()

    def merge_parcels(self, merge_matrix: csr_array) -> Self:
        """Return this observable on a coarser grid. `merge_matrix` is a 0/1 matrix of (parcel, merged parcel)."""
        return self


class ObservationModel(Observable):
    """Observed values with their likelihood. Each `expected` argument holds predictions with shape (run, value)."""

    likelihood_weight: float  # exponent on the likelihood; defined only if `title` is not empty
    has_stated_errors = True  # if so, large residuals indicate model misfit

    @abstractmethod
    def compute_residuals(self, expected: np.ndarray) -> np.ndarray:
        """Return whitened residuals r for each run, such that the log likelihood is -|r|² / 2 + constant.

        They are independent standard normals if the run is the truth.
        """

    @abstractmethod
    def simulate_observations(self, true_values: np.ndarray, rng: np.random.Generator) -> Self:
        """Return a copy with synthetic observations of `true_values`, which has shape (value,)."""

    def build_parcel_weights(self, reef_m2: np.ndarray) -> csr_array:
        """Return the (value, parcel) weights on `compute_parcel_terms`, for predictions that are weighted sums.

        They let the block update evaluate distant blocks separately.
        """
        return csr_array((len(self.years), len(reef_m2)))

    def compute_parcel_terms(self, simulation: Simulation, year: int) -> ParcelTerms:
        """Return each parcel's terms in the predictions for `year`."""
        raise NotImplementedError

    def approximate_predictions(
        self, value_indices: np.ndarray, sums: ParcelTerms, initial_sums: ParcelTerms
    ) -> np.ndarray:
        """Approximate the predictions at `value_indices` if changed parcels turn `initial_sums` into `sums`."""
        assert sums.denominator is not None
        return np.maximum(sums.numerator, 0) / np.maximum(sums.denominator, 1e-300)

    @property
    def title(self) -> str:
        """The source's name, which is the same in every year. An untitled source is never classed as new."""
        return ""

    def get_legacy_ledger_values(self, year: int) -> Sequence[float]:
        """Return the values of `year` that the named ledger entries of earlier releases have a checksum of."""
        return ()

    def list_observations(self, parcels: Parcels) -> list[Observation]:
        """Return its ledger entries. Every kind that has a title has some."""
        return []

    def select_observations(self, observations: Sequence[Observation], is_selected: np.ndarray) -> list[Self]:
        """Return the part, if any, that `is_selected` among its `observations`."""
        return self.select_years({observations[index].year for index in np.flatnonzero(is_selected).tolist()})

    @property
    def observed_table(self) -> pd.DataFrame:
        """A row for each observation, with columns measure, place, year, value, and any x_m and y_m.

        Assimilation needs this, `sample_observed_values` and `transform_values` from every titled source.
        """
        raise NotImplementedError

    def sample_observed_values(self, true_values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Sample the rows of `observed_table` with observation error, for each run (row) of `true_values`."""
        raise NotImplementedError

    def transform_values(self, values: np.ndarray) -> np.ndarray:
        """Apply the variance-stabilising transform, under which errors are approximately normal."""
        raise NotImplementedError

    def select_years(self, years: Collection[int]) -> list[Self]:
        """Return the part observed in `years`, as a list of zero or one items."""
        return [self] if self.years[0] in years else []

    def describe_predictions(self, expected: np.ndarray) -> list[str]:
        """Return any report sentences that compare `expected` with the observations."""
        return []

    def fit_error_model(self, expected: np.ndarray) -> Self:
        """Return a copy with any unstated error variances estimated from the residuals about `expected`."""
        return self


class ObservationOperator(NamedTuple):
    """Maps a run of `model` to the predictions of `observables`."""

    model: SpatialModel
    observables: Sequence[Observable]

    @property
    def last_year(self) -> int:
        return max(int(observable.years.max(initial=0)) for observable in self.observables)

    def simulate_predictions(self, streams: RandomStreams, values: ParameterValues | None = None) -> np.ndarray:
        """Run the model and return all predictions, concatenated, with shape (batch, value)."""
        simulation, last_year = Simulation(self.model, streams, values), self.last_year
        predictions = np.empty((self.model.batch_size, sum(len(observable.years) for observable in self.observables)))
        observables_by_year: dict[int, list[tuple[Observable, np.ndarray]]] = {}
        for observable, columns in zip(self.observables, self.split_predictions(predictions), strict=True):
            for year in set(observable.years.tolist()):
                observables_by_year.setdefault(year, []).append((observable, columns))
        while simulation.year <= last_year:
            year = simulation.run_year().year
            for observable, columns in observables_by_year.get(year, ()):
                columns[:, observable.years == year] = observable.predict_year(simulation, year)
        return predictions

    def split_predictions(self, predictions: np.ndarray) -> list[np.ndarray]:
        """Split the last axis of `predictions` into one array for each observable."""
        return np.split(
            predictions, np.cumsum([len(observable.years) for observable in self.observables])[:-1], axis=-1
        )

    def split_cells_by_zone(self, coarse_cell_index: np.ndarray) -> np.ndarray:
        """Return each parcel's coarse cell index after splitting the cells at the boundaries of observed zones."""
        parcel_count = len(coarse_cell_index)
        zones = {zone.tobytes(): zone for observable in self.observables for zone in observable.zones}.values()
        return find_unique_combinations(
            parcel_count, coarse_cell_index, *(np.bincount(zone, minlength=parcel_count) for zone in zones)
        )[1]

    def coarsen_grid(self, coarse_cell_index: np.ndarray) -> ObservationOperator:
        """Return the operator with the parcels of each coarse cell merged, except across observed zones."""
        parcel_count, coarse_cell_index = len(coarse_cell_index), self.split_cells_by_zone(coarse_cell_index)
        merge_matrix = csr_array(
            (np.ones(parcel_count), (np.arange(parcel_count), find_aggregation_groups(self.model, coarse_cell_index)))
        )
        return ObservationOperator(
            aggregate_model(self.model, coarse_cell_index),
            [observable.merge_parcels(merge_matrix) for observable in self.observables],
        )
