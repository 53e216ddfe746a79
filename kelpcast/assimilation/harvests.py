"""Verification of the previous model against newly recorded urchin harvest seasons.

A recorded harvest is imposed on the model, which predicts only how much of it is available to land.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from kelpcast.assessment.removals import TAC_CV
from kelpcast.observations.totals import SpatialTotals
from kelpcast.scenario.preparation import PreparedScenario
from management_areas.rule_types import Culling
from spatial.simulation import Simulation

_FLOOR_T = 1e-3  # added before logs are taken, so that a model may land nothing


@dataclass(frozen=True, eq=False)
class HarvestSeasons(SpatialTotals):
    """Observation model of harvests. `rows` has the recorded tonnes by zone and season, which cap the landings."""

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        return np.minimum(super().predict_year(simulation, year), self.values[self.years == year])


def _list_seasons(study: PreparedScenario) -> list[Culling]:
    table_rows = (
        cull for cull in study.model.rules.select_by_type(Culling) if cull.is_table_row and not cull.is_projected
    )
    return [
        cull
        for cull in table_rows
        if cull.measure == "tonnes" and cull.amount > 0 and cull.first_year in study.model.years
    ]


def find_new_seasons(previous: PreparedScenario, current: PreparedScenario) -> list[HarvestSeasons]:
    """Return the harvest table rows of `current` that `previous` lacks, as a list of at most one source."""
    previous_zones_by_year = defaultdict(set)
    for cull in _list_seasons(previous):
        previous_zones_by_year[cull.first_year].add(cull.name.removeprefix(cull.programme))
    seasons = [
        cull
        for cull in _list_seasons(current)
        if cull.name.removeprefix(cull.programme) not in previous_zones_by_year[cull.first_year]
    ]
    if not seasons:
        return []
    rows = pd.DataFrame({"place": cull.name, "year": cull.first_year, "value": cull.amount} for cull in seasons)
    reef_m2, zones = current.model.reef_m2, [cull.zone for cull in seasons]
    parcel_indices, row_starts = np.concatenate(zones), np.cumsum([0, *map(len, zones)])
    counted_m2 = csr_array((reef_m2[parcel_indices], parcel_indices, row_starts), (len(rows), len(reef_m2)))
    return [HarvestSeasons("harvest", "cull_t", rows.assign(sd=TAC_CV, no_change=np.nan), counted_m2, "log", _FLOOR_T)]
