"""The observation model of a field experiment on lobster predation."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from habitats.parcels import Parcels
from kelpcast.observations.base import Observation
from kelpcast.observations.footprints import Footprint
from kelpcast.observations.totals import Total
from local_dynamics import equilibrium
from local_dynamics.parameters import STEPS_PER_YEAR, HollingType
from local_dynamics.reef_batch import Reefs
from local_dynamics.species import Species
from spatial.random_streams import ParameterValues
from spatial.simulation import Simulation, adjust_predation_parameters

TRIAL_MEASURE = "urchins_per_m2_at_end"
_DAYS_PER_YEAR = 365.25
_TRIAL_PARAMETERS = (
    *("urchin_mortality", "lobster_mortality", "attack", "saturation"),
    *("refuge_factor", "predation_share", "handling_offset_mm"),
)
_PLACEHOLDER_VALUES = defaultdict(lambda: np.ones(()), cull_rate=np.zeros(()))  # for seaweed and fishing


@dataclass(frozen=True, eq=False, kw_only=True)
class PredationTrial(Total):
    """The urchin density after `days` of exposure to a fixed density of large lobsters, with normal error."""

    days: float
    large_lobsters_per_ha: float
    start_per_m2: float

    @property
    def series_key(self) -> str:
        return f"{self.name} (experiment): {self.measure}"

    def list_observations(self, parcels: Parcels) -> list[Observation]:
        values = [self.value, self.sd, self.days, self.large_lobsters_per_ha, self.start_per_m2]
        return [Observation(self.measure, self.year, Footprint(), values)]

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        model, values = simulation.model, simulation.values
        mean_values = {
            name: value.reshape(model.batch_size, -1).mean(axis=1) if value.ndim else value
            for name, value in values.items()
            if name in _TRIAL_PARAMETERS
        }
        final_per_m2 = self.simulate_final_density(mean_values, model.holling, simulation.stock.species)
        return np.broadcast_to(final_per_m2, model.batch_size)[:, None]

    def simulate_final_density(self, values: ParameterValues, holling: HollingType, species: Species) -> np.ndarray:
        """Return emergent urchins per m² at the end of the trial, for each set of parameter `values`.

        Recruitment would hold the initial density steady without lobsters. The lobsters are constant, with the
        size distribution of the large ones in an unfished stock.
        """
        urchin, lobster = species.urchin, species.lobster
        run_count = max(np.size(values[name]) for name in _TRIAL_PARAMETERS)
        per_recruit = equilibrium.compute_urchins_per_recruit(np.full(run_count, values["urchin_mortality"]), urchin)
        recruits = self.start_per_m2 / (urchin.emergent_per_m2 @ per_recruit)
        unfished = equilibrium.compute_unfished_per_recruit(lobster.growth_matrix, values["lobster_mortality"])
        large_lobsters = unfished.reshape(lobster.classes, -1) * lobster.is_large[:, None]
        reefs = Reefs(run_count, _PLACEHOLDER_VALUES | adjust_predation_parameters(values, holling), holling, species)
        reefs.urchins = per_recruit * recruits
        reefs.lobsters = large_lobsters * self.large_lobsters_per_ha / (lobster.large_per_ha @ large_lobsters)
        reefs.freeze_lobsters()
        reefs.set_recruits(recruits, 0)
        reefs.advance(round(self.days / _DAYS_PER_YEAR * STEPS_PER_YEAR))
        return urchin.emergent_per_m2 @ reefs.urchins
