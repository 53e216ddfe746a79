"""The processes that a fit to observed barrens adds to TRITON: incipient barrens and density dependence.

Surveys record bare patches inside standing kelp, which TRITON lacks. Without them a fit matches
surveyed barrens only with over twice the surveyed urchins.
"""

from typing import NamedTuple

import numpy as np

from habitats.errors import InputError
from kelpcast.observations.loader import Observations
from kelpcast.observations.totals import SpatialTotals, Total
from kelpcast.scenario.parameters import get_explicit_parameters, get_species_parameters
from kelpcast.scenario.preparation import PreparedScenario
from local_dynamics.parameters import Range
from local_dynamics.species import URCHIN

_PATCH_AREA, _CROWDING = "patch_m2_per_urchin", "crowding_per_m2"
_PATCH_PRIORS = {
    _PATCH_AREA: (0.45, 0.9),  # 0.48 and 0.6 were measured (Flukes et al. 2012; Johnson et al. 2013)
    "patch_opening_years": (1.0, 100.0),  # assumed
    "patch_holding_factor": (3.0, 7.0),  # assumed: barrens outlast the loss of two thirds of their urchins
}
_CROWDING_PER_M2 = 3.2  # assumed: the densest site mean known is 3.1


class BarrensDefaults(NamedTuple):
    """The priors and fixed values that a fit supplies because its scenario does not."""

    priors: dict[str, Range]
    constants: dict[str, float]

    def describe(self) -> str:
        """Return a sentence that marks the defaults as assumed, or "" if there are none."""
        if not (self.priors or self.constants):
            return ""
        ranges = (f"{name} from {low:g} to {high:g}" for name, (low, high) in self.priors.items())
        values = (f"{name} = {value:g}" for name, value in self.constants.items())
        return (
            f"Assumed, as the fit is to observed barrens: {', '.join([*ranges, *values])}. "
            "Set or fit a parameter to replace its assumed value."
        )


NO_BARRENS_DEFAULTS = BarrensDefaults({}, {})


def has_barrens_evidence(observations: Observations) -> bool:
    return any(
        isinstance(evidence, Total | SpatialTotals) and evidence.measure == "barrens_cover_pct"
        for evidence in observations.fitted
    )


def get_barrens_defaults(study: PreparedScenario) -> BarrensDefaults:
    """Return the defaults for the parameters that `study`, under one hypothesis, neither sets nor fits."""
    scenario = study.scenario
    explicit_names = {*scenario.calibration.fit, *get_explicit_parameters(scenario), *get_species_parameters(scenario)}
    missing_names = [name for name in (_PATCH_AREA, _CROWDING) if name not in explicit_names]
    if missing_names and (urchin_name := study.model.species.urchin.name) != URCHIN.name:
        raise InputError(
            f"A fit to observed barrens needs {' and '.join(missing_names)}, whose defaults are for the "
            f"{URCHIN.name} and not for {urchin_name!r}. Set each under [parameters] (0 omits that process), "
            "or give it a range under [calibration.fit]."
        )
    has_patches = _PATCH_AREA in missing_names or np.max(study.model.settings[_PATCH_AREA]) > 0
    priors = {name: span for name, span in _PATCH_PRIORS.items() if has_patches and name not in explicit_names}
    return BarrensDefaults(priors, {_CROWDING: _CROWDING_PER_M2} if _CROWDING in missing_names else {})
