"""Annual larval supply and recruitment deviations of urchins and lobsters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from local_dynamics import recruitment
from local_dynamics.species import LOBSTER, Lobster, Urchin
from spatial.dispersal import KM_PER_DEGREE

LARVAL_MONTHS = (8, 9)
_MAX_SUPPLY = 1e15  # keeps an extreme rise within single precision
# These strings key random streams and stored fits, so changing one changes results.
RISE_FRACTION_STREAM = "share of the doubtful years in which supply rises"
URCHIN_RECRUITMENT_STREAM, TEMPERATURE_STREAM, LOBSTER_RECRUITMENT_STREAM = (
    "urchin years",
    "warm years",
    "lobster years",
)

# Standard normals for a named process, with these years along the last axis.
AnnualNormalSampler = Callable[[str, range], np.ndarray]


def compute_distance_along_bearing_km(
    origin: ExternalSupply | Temperature, longitude: np.ndarray | float, latitude: np.ndarray | float
) -> np.ndarray:
    """Return each point's signed distance from `origin`, projected on the bearing of `origin`."""
    bearing = np.radians(origin.bearing_deg)
    east_deg = (longitude - origin.longitude + 180) % 360 - 180
    east_km = KM_PER_DEGREE * np.cos(np.radians(origin.latitude)) * east_deg
    north_km = KM_PER_DEGREE * (latitude - origin.latitude)
    return np.sin(bearing).round(12) * east_km + np.cos(bearing).round(12) * north_km


@dataclass(frozen=True)
class ExternalSupply:
    """The reference location and year at which external supply equals `mainland_supply`, and its trend."""

    latitude: float
    year: int
    rises_until: int
    longitude: float = 0
    bearing_deg: float = 180
    max_extra_rise_years: int = 0  # each replicate's rise continues for a uniform random fraction of this
    surge: tuple[int, float] | None = None  # (first year, additional rise in log supply per decade)


@dataclass(frozen=True)
class Temperature:
    """The larval season's sea temperature at `latitude`: measured, or else a trend with noise."""

    latitude: float
    northward_c_per_100km: float = 0
    mean_c: float = np.nan
    year: float = 0
    trend_c_per_decade: float = 0
    sd_c: float = 0
    measured_c: Mapping[int, float] = field(default_factory=dict)
    # From gridded data: each grid cell's offset from the station by year, and each parcel's grid cell.
    local_c: Mapping[int, np.ndarray] = field(default_factory=dict)
    cell: np.ndarray | None = None
    longitude: float = 0
    bearing_deg: float = 0  # of the gradient, which is northward only by default

    def compute_station_c(self, years: np.ndarray, standard_normals: np.ndarray) -> np.ndarray:
        """Return the station's temperature in `years`: as measured, or else the trend plus noise."""
        trend_c = self.mean_c + self.trend_c_per_decade * (years - self.year) / 10
        measured_c = np.array([self.measured_c.get(year, np.nan) for year in years.tolist()])
        return np.where(np.isnan(measured_c), trend_c + self.sd_c * standard_normals, measured_c)

    def compute_offset_c(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """Return each parcel's temperature minus the station's, for a year without gridded data."""
        if self.local_c and not self.northward_c_per_100km:
            return np.mean(list(self.local_c.values()), axis=0)[self.cell]
        return self.northward_c_per_100km * compute_distance_along_bearing_km(self, longitude, latitude) / 100


class UrchinSupply(NamedTuple):
    """The spatially uniform terms of one year's urchin recruitment, each with shape (batch_size,)."""

    noise: np.ndarray
    thermal_margin_c: np.ndarray  # the station's margin over the larval threshold; positive if larvae develop
    mainland: np.ndarray
    local: np.ndarray
    half_saturation: np.ndarray


class AnnualSupply(NamedTuple):
    """The terms of one year's recruitment that do not vary by parcel."""

    year: int
    urchins: UrchinSupply
    lobsters: np.ndarray  # by area
    spans: np.ndarray
    lobster_local_fraction: float


def get_thermal_sign(urchin: Urchin) -> int:
    """Return 1 if larvae need water above the threshold temperature, or -1 if they need it below."""
    return -1 if urchin.larvae_need == "colder" else 1


def compute_thermal_margin_c(
    years: np.ndarray, urchin: Urchin, temperature: Temperature | None, normals: np.ndarray
) -> np.ndarray:
    """Return the margin over the larval threshold in the spawning season of each year's recruits.

    Without `temperature`, the result is a random +1 or -1, and only its sign is meaningful.
    """
    if temperature is None:
        return np.where(ndtr(-normals) < urchin.recruiting_chance, 1, -1)
    station_c = temperature.compute_station_c(years - urchin.years_to_recruit, normals)
    return get_thermal_sign(urchin) * (station_c - urchin.larval_threshold_c)


def _compute_log_rise(
    spawning_years: np.ndarray, mainland: ExternalSupply, get_parameter_by_copy: Callable[[str], np.ndarray]
) -> np.ndarray:
    """Return the log change in external supply since `mainland.year`. The trend decays only after that year."""
    extra_years = mainland.max_extra_rise_years and mainland.max_extra_rise_years * get_parameter_by_copy(
        RISE_FRACTION_STREAM
    )
    years = np.minimum(spawning_years, mainland.rises_until + extra_years) - mainland.year
    fading_years = get_parameter_by_copy("mainland_fading_years")
    effective_years = -fading_years * np.expm1(-np.maximum(years, 0) / np.maximum(fading_years, 1e-9))
    log_rise = get_parameter_by_copy("mainland_rise") * (
        np.where((fading_years > 0) & (years > 0), effective_years, years) / 10
    )
    first_year, surge = mainland.surge or (0, 0)
    return log_rise + surge * np.maximum(spawning_years - first_year, 0) / 10


def compute_urchin_supply(
    years: range,
    urchin: Urchin,
    mainland: ExternalSupply,
    temperature: Temperature | None,
    get_parameter_by_copy: Callable[[str], np.ndarray],
    draw_normals: AnnualNormalSampler,
) -> list[UrchinSupply]:
    """Return the supply for each recruitment year. `get_parameter_by_copy` returns shape (batch_size, 1)."""
    spawning_years = np.array(years) - urchin.years_to_recruit
    supply = get_parameter_by_copy("mainland_supply") * np.exp(
        _compute_log_rise(spawning_years, mainland, get_parameter_by_copy)
    )
    terms = np.broadcast_arrays(
        recruitment.compute_recruitment_multiplier(urchin, draw_normals(URCHIN_RECRUITMENT_STREAM, years)),
        compute_thermal_margin_c(np.array(years), urchin, temperature, draw_normals(TEMPERATURE_STREAM, years)),
        np.minimum(supply, _MAX_SUPPLY),
        get_parameter_by_copy("local_supply"),
        get_parameter_by_copy("local_half_saturation"),
    )
    by_year = np.array(terms, np.float32).transpose(2, 0, 1).copy()
    return [UrchinSupply(*year_terms) for year_terms in by_year]


def draw_lobster_multipliers(
    years: range,
    area_names: tuple[str, ...],
    correlation: np.ndarray,
    draw_normals: AnnualNormalSampler,
    lobster: Lobster = LOBSTER,
) -> np.ndarray:
    """Draw lognormal recruitment multipliers, correlated between areas, with shape (year, copy x area).

    `correlation` has shape (batch_size, 1).
    """
    common_normals = np.sqrt(correlation) * draw_normals(LOBSTER_RECRUITMENT_STREAM, years)
    area_normals = [
        common_normals + np.sqrt(1 - correlation) * draw_normals(f"{LOBSTER_RECRUITMENT_STREAM} in {name}", years)
        for name in area_names
    ]
    return recruitment.compute_recruitment_multiplier(
        lobster, np.stack(area_normals, axis=1).reshape(-1, len(years)).T.copy()
    )
