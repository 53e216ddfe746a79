"""The single-reef parameters, each declared once with its unit, point estimate and range.

Biomass is in grams of wet weight per 200 m² of reef, and rates are per year. Values are those of
Marzloff et al. (2013) and Johnson et al. (2013).
"""

from dataclasses import dataclass, replace
from typing import Literal

HollingType = Literal["I", "II", "III"]
InitialState = Literal["kelp", "barrens"]
Range = tuple[float, float]

HOLLING_TYPES: tuple[HollingType, ...] = ("I", "II", "III")
STEPS_PER_YEAR = 26
STEP_YEARS = 1 / STEPS_PER_YEAR
G_PER_T = 1e6
PLOT_M2 = 200.0
PLOTS_PER_HA = 1e4 / PLOT_M2
EXTENSIVE_BARRENS_COVER = 0.1
RECOVERED_COVER = 0.5
NO_MAX_SIZE_MM = 1000.0


@dataclass(frozen=True)
class Parameter:
    """The declaration of one model parameter.

    Attributes:
        default_range: The uniform range that is sampled unless the user overrides it.
        limits: The bounds on values that a user may set.
        per_reef: Whether the range describes spatial variation between reefs, as opposed to uncertainty.
    """

    description: str
    unit: str
    estimate: float
    default_range: Range
    limits: Range
    per_reef: bool = False


_BIOMASS_UNIT = "g per 200 m²"
_FLUX_UNIT = "g per 200 m² a year"
_RATE_UNIT = "per year"
# Far above any real biomass, and low enough that its square is finite in single precision.
_MAX_BIOMASS_G = 1e8

_PARAMETERS = {
    # Above one doubling per step, the discrete logistic map oscillates.
    "seaweed_growth": Parameter(
        "intrinsic growth of seaweed", _RATE_UNIT, 4.43, (1.72, 7.14), (0, STEPS_PER_YEAR), True
    ),
    "seaweed_capacity": Parameter(
        "seaweed at full cover", _BIOMASS_UNIT, 3.4e5, (2.8e5, 4e5), (1e3, _MAX_BIOMASS_G), True
    ),
    "seaweed_supply": Parameter("seaweed recruitment", _FLUX_UNIT, 5000, (2500, 1e4), (0, _MAX_BIOMASS_G)),
    "grazing": Parameter("seaweed eaten by emergent urchins", "g per g a year", 5.94, (4.13, 7.75), (0, 1e3)),
    "urchin_mortality": Parameter("natural mortality of urchins", _RATE_UNIT, 0.11, (0.10, 0.15), (1e-3, 50)),
    "urchin_recruitment": Parameter(
        "urchin recruits in a warm year", _FLUX_UNIT, 4100, (2500, 6000), (0, _MAX_BIOMASS_G), True
    ),
    "lobster_mortality": Parameter("natural mortality of lobsters", _RATE_UNIT, 0.23, (0.20, 0.26), (1e-3, 50)),
    "lobster_recruitment": Parameter(
        "lobster recruits under full kelp", _FLUX_UNIT, 350, (200, 800), (0, _MAX_BIOMASS_G), True
    ),
    "barrens_recruitment": Parameter(
        "lobster recruitment on barrens", "share of that in kelp", 0.64, (0.46, 0.83), (0, 1)
    ),
    "attack": Parameter("predation at low urchin biomass", "by Holling type", 2.35e-7, (1.46e-7, 3.25e-7), (0, 1)),
    "saturation": Parameter("levelling-off of predation", "by Holling type", 2.5e-8, (1.47e-8, 3.6e-8), (0, 1)),
    "handling_offset_mm": Parameter(
        "offset in the size of lobster that can take an urchin", "mm", 48.91, (48.91, 48.91), (0, 200)
    ),
    "fishing_mortality": Parameter("fishing of legal lobsters", _RATE_UNIT, 1.3, (1.0, 1.8), (0, 50)),
    "min_size_mm": Parameter("smallest legal carapace length", "mm", 110, (110, 110), (30, 220)),
    "max_size_mm": Parameter(
        "largest legal carapace length (1000 is no limit)",
        "mm",
        NO_MAX_SIZE_MM,
        (NO_MAX_SIZE_MM, NO_MAX_SIZE_MM),
        (65, NO_MAX_SIZE_MM),
    ),
    "cull_rate": Parameter("culling of emergent urchins", _RATE_UNIT, 0, (0, 0), (0, 50)),
    "initial_seaweed": Parameter("seaweed at the start", _BIOMASS_UNIT, 3e5, (2e5, 4e5), (0, _MAX_BIOMASS_G)),
    "initial_urchins": Parameter("urchins at the start", _BIOMASS_UNIT, 2000, (0, 4000), (0, _MAX_BIOMASS_G)),
    "initial_lobsters": Parameter("lobsters at the start", _BIOMASS_UNIT, 6000, (0, 1.2e4), (0, _MAX_BIOMASS_G)),
}
REEF_PARAMETER_NAMES = tuple(_PARAMETERS)

# The entries that replace those of `_PARAMETERS`, by Holling type and by initial state.
_VARIANTS: dict[str, dict[str, Parameter]] = {
    "I": {
        "attack": replace(_PARAMETERS["attack"], estimate=6.68e-4, default_range=(6.31e-4, 7.05e-4)),
        "saturation": replace(_PARAMETERS["saturation"], estimate=9.40, default_range=(4.46, 14.33), limits=(0, 1e4)),
    },
    "II": {
        "attack": replace(_PARAMETERS["attack"], estimate=11.09e-4, default_range=(8.34e-4, 13.85e-4)),
        "saturation": replace(_PARAMETERS["saturation"], estimate=1.10e-4, default_range=(7.76e-5, 14.19e-5)),
    },
    "III": {},
    "kelp": {},
    "barrens": {
        "initial_seaweed": replace(_PARAMETERS["initial_seaweed"], estimate=2e4, default_range=(0, 4e4)),
        "initial_urchins": replace(_PARAMETERS["initial_urchins"], estimate=1.05e5, default_range=(7e4, 1.4e5)),
    },
}


def get_parameter_table(holling: HollingType = "III", start: InitialState = "kelp") -> dict[str, Parameter]:
    """Return the parameter table for one functional response and initial state."""
    return _PARAMETERS | _VARIANTS[holling] | _VARIANTS[start]


def get_point_estimates(holling: HollingType = "III", start: InitialState = "kelp") -> dict[str, float]:
    """Return the published point estimates. An initial biomass takes the midpoint of its range."""
    return {name: parameter.estimate for name, parameter in get_parameter_table(holling, start).items()}
