"""The parameters that the spatial model adds to TRITON. None is published, and a scenario can set all of them."""

from dataclasses import replace

from local_dynamics.growth import VonBertalanffy
from local_dynamics.parameters import NO_MAX_SIZE_MM, HollingType, Parameter, Range, get_parameter_table
from local_dynamics.species import GROWTH_PARAMETERS, LOBSTER, TASMANIA, Species


def _declare_parameter(meaning: str, unit: str, value: float, low: float, high: float) -> Parameter:
    return Parameter(meaning, unit, value, (value, value), (low, high))


ASSUMED_PARAMETERS = {
    "reef_area_scale": _declare_parameter("true reef area over mapped area", "ratio", 1, 0.01, 100),
    "correlation_length_m": _declare_parameter("how far reefs resemble each other", "m", 2000, 10, 1e8),
    "urchin_patchiness": _declare_parameter(
        "further reef-to-reef spread in urchin recruitment", "SD of its log", 0, 0, 3
    ),
    "depth_effect": _declare_parameter("recruitment lost outside 8 to 35 m", "share", 1, 0, 1),
    "exposure_effect": _declare_parameter("how recruitment follows wave exposure", "exponent", 1, 0, 10),
    "mainland_supply": _declare_parameter("urchin larvae from outside the map", "TRITON's = 1", 1, 0, 100),
    "mainland_decay": _declare_parameter("its fall downstream", "log per 100 km", 0, -5, 10),
    "mainland_rise": _declare_parameter("its rise in time", "log per decade", 0, -3, 3),
    "local_supply": _declare_parameter("most urchin larvae from the map's reefs", "TRITON's = 1", 0, 0, 100),
    "local_half_saturation": _declare_parameter(
        "spawners whose larvae give half of that", "t per km² of reef reached", 0.1, 1e-6, 1e6
    ),
    "larval_spread_km": _declare_parameter("SD of urchin larval dispersal", "km", 100, 1, 5000),
    "larval_drift_km": _declare_parameter("mean drift of larvae", "km", 50, 0, 5000),
    "larval_drift_bearing_deg": _declare_parameter("direction of drift", "degrees from north", 180, 0, 360),
    "lobster_area_correlation": _declare_parameter(
        "how alike areas' lobster recruitment is in a year", "correlation of logs", 0.6, 0, 1
    ),
    "lobster_local_share": _declare_parameter("lobster recruits spawned on the map", "share", 0, 0, 1),
    "lobster_larval_spread_km": _declare_parameter("SD of lobster larval dispersal", "km", 500, 1, 5000),
    "lobster_movement_m": _declare_parameter("mean distance a lobster moves", "m a year", 150, 0, 5000),
    "male_max_mm": _declare_parameter("length at which males stop growing", "mm", 210, 100, 300),
    "male_growth": _declare_parameter("von Bertalanffy rate of males", "per year", 0.16, 0.01, 1),
    "female_max_mm": _declare_parameter("length at which females stop growing", "mm", 150, 100, 300),
    "female_growth": _declare_parameter("von Bertalanffy rate of females", "per year", 0.15, 0.01, 1),
    "effort_lean": _declare_parameter("how fishing under a TAC favours dense reef", "exponent", 1, 0, 3),
    "max_fishing_mortality": _declare_parameter("ceiling on fishing under a TAC", "per year", 3, 0.01, 20),
    "max_cull_rate": _declare_parameter("ceiling on culling by tonnes", "per year", 3, 0.01, 20),
    "diver_half_density": _declare_parameter(
        "density at which divers work at half speed", "urchins per m²", 0.3, 1e-4, 100
    ),
}
# Left at their defaults, these change no result of a scenario that predates them.
OPTIONAL_PARAMETERS = {
    "maturity_mm": _declare_parameter("length from which lobsters count as laying eggs", "mm", 90, 65, 145),
    "bay_patchiness": _declare_parameter(
        "spread in urchin recruitment over 5 correlation lengths", "SD of its log", 0, 0, 3
    ),
    "regional_patchiness": _declare_parameter(
        "spread in urchin recruitment over 25 correlation lengths", "SD of its log", 0, 0, 3
    ),
    "covariate_effect": _declare_parameter(
        "how urchin recruitment follows habitat.covariate", "log per SD of it", 0, -3, 3
    ),
    "mainland_fading_years": _declare_parameter(
        "time after mainland_year for its rise to fade by 63% (0 is never)", "years", 0, 0, 1000
    ),
    "lobster_seen_mm": _declare_parameter(
        "length at which divers see half of the lobsters (0 is all)", "mm", 0, 0, 1000
    ),
    "lobster_seen_width_mm": _declare_parameter("from there to seeing 95%", "mm", 30, 1, 1000),
    "lobster_count_factor": _declare_parameter(
        "divers' count of lobsters over those in sight on average reef", "ratio", 1, 0, 10
    ),
    "refuge_factor": _declare_parameter(
        "urchins needed for lobsters to feed as fast as in TRITON", "ratio", 1, 0.1, 100
    ),
    "crowding_per_m2": _declare_parameter(
        "density at which no more urchins settle (0 is no limit)", "urchins per m²", 0, 0, 1000
    ),
    "patch_m2_per_urchin": _declare_parameter(
        "bare rock that an urchin keeps inside standing kelp (0 is none)", "m²", 0, 0, 5
    ),
    "patch_holding_factor": _declare_parameter(
        "how many times as much rock an urchin can keep bare as it can clear", "ratio", 1, 1, 100
    ),
    "predation_share": _declare_parameter("lobsters' appetite for urchins, over TRITON's", "ratio", 1, 0, 100),
    "lobster_gradient": _declare_parameter(
        "rise in lobster recruitment along a bearing, its mean kept", "log per 100 km", 0, -20, 20
    ),
    "lobster_gradient_bearing_deg": _declare_parameter("that bearing", "degrees from north", 0, 0, 360),
    "patch_opening_years": _declare_parameter("time for bare patches to open", "years", 8, 0.01, 1000),
    "patch_closing_years": _declare_parameter("time for kelp to close them", "years", 0.5, 0.01, 100),
}
ASSUMED_PARAMETERS |= OPTIONAL_PARAMETERS
# The limits of the parameters that are sizes, for a lobster with other size classes.
SIZE_PARAMETER_LIMITS: dict[str, Range] = {
    **dict.fromkeys(("min_size_mm", "max_size_mm", "maturity_mm"), (1, NO_MAX_SIZE_MM)),
    **dict.fromkeys(("male_max_mm", "female_max_mm"), (1, NO_MAX_SIZE_MM)),
    "handling_offset_mm": (-1000, 1000),
}


def get_spatial_parameter_table(holling: HollingType = "III", species: Species = TASMANIA) -> dict[str, Parameter]:
    """Return every parameter that a scenario may set: TRITON's, then the assumed ones."""
    parameters = get_parameter_table(holling) | ASSUMED_PARAMETERS
    lobster, curve = species.lobster, species.lobster.growth
    if lobster is LOBSTER:
        return parameters
    defaults = {"maturity_mm": lobster.maturity_mm, "female_max_mm": lobster.largest_mm}
    defaults["handling_offset_mm"] = lobster.handling_offset_mm
    if isinstance(curve, VonBertalanffy):
        defaults |= dict(zip(GROWTH_PARAMETERS, sum(curve.parameters_by_sex, ()), strict=True))
    for name, value in defaults.items():
        parameters[name] = replace(parameters[name], estimate=value, default_range=(value, value))
    if (lobster.smallest_mm, lobster.largest_mm) != (LOBSTER.smallest_mm, LOBSTER.largest_mm):
        parameters |= {name: replace(parameters[name], limits=limits) for name, limits in SIZE_PARAMETER_LIMITS.items()}
    return parameters
