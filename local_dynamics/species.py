"""Biological parameters of the urchin and the lobster. The Tasmanian species are the default.

P marks a value published with TRITON (Marzloff et al. 2013; Johnson et al. 2013), and A an assumed value.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from local_dynamics.growth import GrowthCurve, InverseLogistic, VonBertalanffy, build_growth_matrix
from local_dynamics.parameters import PLOT_M2, PLOTS_PER_HA

MIN_SIZE_CLASSES, MAX_SIZE_CLASSES = 6, 128
# Maps each fittable parameter name to its field of the lobster growth curve.
GROWTH_PARAMETERS = {
    "male_max_mm": "max_mm",
    "male_growth": "rate",
    "female_max_mm": "female_max_mm",
    "female_growth": "female_rate",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Animal:
    """A size-structured species. The field names are also scenario keys.

    Attributes:
        measure: The name of the body dimension that sizes refer to.
        classes: The number of equal-width size classes from `smallest_mm` to `largest_mm`.
        weight_a: The coefficient a of the allometry weight_g = a size_mm^b.
        weight_b: The exponent b.
        growth: A growth curve, or a matrix of annual transition probabilities to class i from class j.
        recruit_mm: The size at which recruitment biomass is expressed. None means the first class.
        years_to_recruit: The lag from spawning to recruitment.
        recruitment_sd: The standard deviation of log recruitment between years.
    """

    name: str
    measure: str
    classes: int
    smallest_mm: float
    largest_mm: float
    weight_a: float
    weight_b: float
    growth: GrowthCurve | np.ndarray
    recruit_mm: float | None
    years_to_recruit: int
    recruitment_sd: float

    @property
    def width_mm(self) -> float:
        return round((self.largest_mm - self.smallest_mm) / self.classes, 12)

    @cached_property
    def edges_mm(self) -> np.ndarray:
        """The lower edge of each class."""
        return self.smallest_mm + self.width_mm * np.arange(self.classes)

    @cached_property
    def mid_mm(self) -> np.ndarray:
        return self.edges_mm + self.width_mm / 2

    def compute_weight_g(self, size_mm: Any) -> Any:
        return self.weight_a * size_mm**self.weight_b

    @cached_property
    def weight_g(self) -> np.ndarray:
        return self.compute_weight_g(self.mid_mm)

    @property
    def recruit_factor(self) -> float:
        """The biomass entering the first class per gram of recruitment, which conserves the number of recruits."""
        return round((self.mid_mm[0] / (self.recruit_mm or self.mid_mm[0])) ** self.weight_b, 12)

    @cached_property
    def growth_matrix(self) -> np.ndarray:
        """The biomass growth matrix G for one time step, with shape (to_class, from_class)."""
        growth = self.growth
        annual_transitions = growth.compute_transitions(self.mid_mm) if isinstance(growth, GrowthCurve) else growth
        return build_growth_matrix(annual_transitions, self.weight_g)

    def compute_fraction_between(self, min_mm: ArrayLike, max_mm: ArrayLike) -> np.ndarray:
        """Compute the fraction of each class's width between two sizes. Size class is the first axis."""
        low_mm, high_mm = np.broadcast_arrays(min_mm, max_mm)
        upper_mm = np.minimum.outer(self.edges_mm + self.width_mm, high_mm)
        fraction = (upper_mm - np.maximum.outer(self.edges_mm, low_mm)) / self.width_mm
        return np.clip(fraction.round(12), 0, 1)

    def find_size_class(self, size_mm: float) -> int:
        """Find the index of the class that contains `size_mm`. A class includes its lower edge."""
        return int(np.searchsorted(self.edges_mm[1:], size_mm, side="right"))


@dataclass(frozen=True, kw_only=True, eq=False)
class Urchin(Animal):
    """The grazer. Only emergent urchins graze, spawn, and are eaten by lobsters, culled or counted."""

    emergent_mm: float
    recruiting_chance: float  # annual probability of recruitment, used if the scenario has no temperatures
    larval_threshold_c: float
    larvae_need: Literal["warmer", "colder"]
    barrens_depth_m: tuple[float, float]
    culled_per_minute: float  # maximum rate for one diver

    @cached_property
    def is_emergent(self) -> np.ndarray:
        return self.mid_mm >= self.emergent_mm

    @cached_property
    def emergent_per_m2(self) -> np.ndarray:
        """The weights that convert biomass by class (g per 200 m²) to emergent urchins per m²."""
        return self.is_emergent / self.weight_g / PLOT_M2

    def compute_cullable_fraction(self, min_mm: float, max_mm: float) -> np.ndarray:
        """Compute the fraction of each class that is emergent and between `min_mm` and `max_mm`."""
        return self.compute_fraction_between(min_mm, max_mm) * self.is_emergent


@dataclass(frozen=True, kw_only=True, eq=False)
class Lobster(Animal):
    """The predator. It can eat an urchin if its length >= handling_slope_mm ln(urchin size) - handling_offset_mm."""

    large_mm: float
    maturity_mm: float
    handling_slope_mm: float
    handling_offset_mm: float

    @cached_property
    def is_large(self) -> np.ndarray:
        return self.mid_mm > self.large_mm

    @cached_property
    def large_per_ha(self) -> np.ndarray:
        return self.is_large / self.weight_g * PLOTS_PER_HA

    def compute_detection_probability(self, half_mm: np.ndarray, width_mm: np.ndarray) -> np.ndarray:
        """Compute the probability that divers detect each size class (the last axis).

        The logistic curve is 0.5 at `half_mm` and 0.95 at `half_mm + width_mm`. It is 1 if `half_mm` is 0.
        """
        log_odds = np.clip(np.log(19) * (self.mid_mm - half_mm) / width_mm, -30, 30)
        return np.where(half_mm > 0, 1 / (1 + np.exp(-log_odds)), 1)

    def with_growth_parameters(self, values: Mapping[str, Any]) -> Lobster:
        """Return a copy whose von Bertalanffy curve uses `values`, or `self` if it has no such curve."""
        if not isinstance(self.growth, VonBertalanffy):
            return self
        curve_fields = {field_name: values[name] for name, field_name in GROWTH_PARAMETERS.items()}
        return replace(self, growth=replace(self.growth, **curve_fields))


@dataclass(frozen=True, eq=False)
class Species:
    """The urchin and lobster of one ecosystem."""

    urchin: Urchin
    lobster: Lobster

    def find_min_predator_class(self, handling_offset_mm: ArrayLike) -> np.ndarray:
        """Find the smallest lobster class that can eat each urchin class (the first axis)."""
        size_term_mm = self.lobster.handling_slope_mm * np.log(self.urchin.mid_mm)
        return np.searchsorted(self.lobster.mid_mm, np.subtract.outer(size_term_mm, handling_offset_mm))


_DIAMETER_PER_JAW_LENGTH = 4.12  # P: test diameter over jaw length, in which growth was measured
URCHIN = Urchin(
    name="Centrostephanus rodgersii",
    measure="test diameter",
    classes=21,  # P: midpoints of 41.2 to 123.6 mm
    smallest_mm=39.14,
    largest_mm=125.66,
    weight_a=0.00267,  # P
    weight_b=2.534,
    growth=InverseLogistic(  # P
        most_mm_per_year=2.599 * _DIAMETER_PER_JAW_LENGTH,
        half_mm=17.994 * _DIAMETER_PER_JAW_LENGTH,
        slow_mm=27.290 * _DIAMETER_PER_JAW_LENGTH,
        cv=0.244 / 2.599,
        rounding_mm=_DIAMETER_PER_JAW_LENGTH,
    ),
    recruit_mm=41.2,
    years_to_recruit=3,  # P
    recruitment_sd=0.5,  # P
    emergent_mm=70,  # P
    recruiting_chance=0.4,  # P
    larval_threshold_c=12,  # P
    larvae_need="warmer",
    barrens_depth_m=(8, 35),  # P
    culled_per_minute=10.7,  # P
)
LOBSTER = Lobster(
    name="Jasus edwardsii",
    measure="carapace length",
    classes=31,  # P
    smallest_mm=65,
    largest_mm=220,
    weight_a=0.000271,  # P
    weight_b=3.135,
    growth=VonBertalanffy(  # A: inside the increments measured in South Australia
        max_mm=210, rate=0.16, female_max_mm=150, female_rate=0.15, least_sd_mm=1, rounding_mm=5
    ),
    recruit_mm=67.5,
    years_to_recruit=5,  # A
    recruitment_sd=0.55,  # P
    large_mm=140,  # P
    maturity_mm=90,  # A
    handling_slope_mm=43.48,  # P
    handling_offset_mm=48.91,  # P
)
TASMANIA = Species(URCHIN, LOBSTER)
