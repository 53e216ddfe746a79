"""Recorded urchin landings as a soft lower bound on biomass.

Divers land little from a reef with few urchins of harvestable size. A run is therefore penalised if a year's
remaining accessible biomass is below its landings, which is a fishing mortality of about 1 per year. The residual
is min(ln(remaining / landed + 0.001), 0) / 0.25.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from kelpcast.observations.base import ObservationModel, ParcelTerms
from local_dynamics.parameters import G_PER_T
from management_areas.rule_types import Culling
from spatial.simulation import Simulation

_LOG_SD = 0.25  # assumed: the scale of the penalty on ln(remaining / landed)
_ANNUAL_CARRYOVER = 0.9  # of accessible biomass; affects only proposals


@dataclass(frozen=True, eq=False)
class Landings(ObservationModel):
    """Predicts the accessible tonnes that remain after harvest, for each programme and year of `rows`."""

    rows: pd.DataFrame  # name, year and tonnes
    accessible_m2: csr_array
    sizes_mm: tuple[float, float]
    has_stated_errors = False  # most residuals are 0, which would inflate the goodness-of-fit p-value

    @classmethod
    def from_culls(cls, culls: list[tuple[Culling, int]], reef_m2: np.ndarray) -> Self:
        """Build from (cull, year) pairs that share one size range."""
        rows = pd.DataFrame({"name": cull.name, "year": year, "tonnes": cull.amount} for cull, year in culls)
        zones, first_cull = [cull.zone for cull, _ in culls], culls[0][0]
        parcels, row_starts = np.concatenate(zones), np.cumsum([0, *map(len, zones)])
        accessible_m2 = csr_array((reef_m2[parcels], parcels, row_starts), (len(rows), len(reef_m2)))
        return cls(rows, accessible_m2, (first_cull.min_size_mm, first_cull.max_size_mm))

    @cached_property
    def years(self) -> np.ndarray:
        return self.rows["year"].to_numpy()

    @cached_property
    def _tonnes(self) -> np.ndarray:
        return self.rows["tonnes"].to_numpy()

    def merge_parcels(self, merge_matrix: csr_array) -> Self:
        return replace(self, accessible_m2=self.accessible_m2 @ merge_matrix)

    def build_parcel_weights(self, reef_m2: np.ndarray) -> csr_array:
        return self.accessible_m2

    def compute_parcel_terms(self, simulation: Simulation, year: int) -> ParcelTerms:
        model = simulation.model
        grams = simulation.reefs.sum_urchins(model.species.urchin.compute_cullable_fraction(*self.sizes_mm)[None])
        grams_to_tonnes = simulation.stock.plots / model.reef_m2 / G_PER_T
        return ParcelTerms(grams[0] * grams_to_tonnes, simulation.totals.culled * grams_to_tonnes)

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        remaining = ParcelTerms(self.compute_parcel_terms(simulation, year).numerator)
        return remaining.sum_over_parcels(self.accessible_m2)[:, self.years == year]

    @cached_property
    def _carryover_matrix(self) -> np.ndarray:
        """The tonnes added to each column's remaining biomass by one tonne not harvested in each row's year."""
        lag_years, names = self.years - self.years[:, None], self.rows["name"].to_numpy()
        return (names == names[:, None]) * (lag_years >= 0) * _ANNUAL_CARRYOVER ** np.abs(lag_years)

    def approximate_predictions(
        self, value_indices: np.ndarray, sums: ParcelTerms, initial_sums: ParcelTerms
    ) -> np.ndarray:
        """Approximate the remaining tonnes. The total harvest is fixed, so more from some parcels is less from
        others.
        """
        assert sums.denominator is not None
        displaced_t = (sums.denominator - initial_sums.denominator) @ self._carryover_matrix[
            np.ix_(value_indices, value_indices)
        ]
        return np.maximum(sums.numerator + displaced_t, 0)

    def compute_residuals(self, expected: np.ndarray) -> np.ndarray:
        return np.minimum(np.log(expected / self._tonnes + 1e-3), 0) / _LOG_SD

    def simulate_observations(self, true_values: np.ndarray, rng: np.random.Generator) -> Self:
        return replace(self, rows=self.rows.assign(tonnes=np.minimum(self._tonnes, true_values) + 1e-9))

    def describe_predictions(self, expected: np.ndarray) -> list[str]:
        exploitation_rates = (self._tonnes / (self._tonnes + expected)).mean(axis=0)
        max_row = self.rows.iloc[exploitation_rates.argmax()]
        return [
            f"The hardest fished of the landings is “{max_row['name']}” in {max_row.year}, which takes "
            f"{exploitation_rates.max():.0%} of the urchins within reach."
        ]
