"""Growth curves and their size-transition matrices.

Curve parameters may be arrays, which yield one matrix per element along the leading axes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from local_dynamics.jit import compile_cached
from local_dynamics.parameters import STEP_YEARS

# Less probable transitions are moved to the diagonal, which keeps the matrix banded.
_MIN_TRANSITION_PROBABILITY = 1e-8
_SUBDIVISIONS_PER_CLASS = 4
_MAX_Z_SCORE = 8.3  # the z-score above which the normal CDF rounds to 1 in double precision


@dataclass(frozen=True, kw_only=True)
class GrowthCurve:
    """A growth model whose annual increment is normal, with SD = max(cv x mean, least_sd_mm).

    TRITON grows each animal from its class midpoint, which rounds increments to whole classes. `rounding_mm`
    reproduces that rounding for any class width. If it is None, there is no such bias.
    """

    cv: float = 0.3
    least_sd_mm: float = 0
    rounding_mm: float | None = None

    def compute_increments_mm(self, size_mm: np.ndarray) -> list[np.ndarray]:
        """Compute the mean annual increment at `size_mm`, as one array for each sex."""
        raise NotImplementedError

    def compute_transitions(self, mid_mm: np.ndarray) -> np.ndarray:
        """Compute the annual transition probabilities to class i from class j, averaged over the sexes."""
        matrices = [
            self.compute_transitions_from_increments(mid_mm, mean_mm) for mean_mm in self.compute_increments_mm(mid_mm)
        ]
        return sum(matrices[1:], matrices[0]) / len(matrices)

    def compute_transitions_from_increments(self, mid_mm: np.ndarray, mean_mm: np.ndarray) -> np.ndarray:
        """Compute the annual transition probabilities for the mean increments `mean_mm`, with shape (..., class)."""
        class_count, width_mm = len(mid_mm), mid_mm[1] - mid_mm[0]
        sd_mm = np.maximum(self.cv * mean_mm, max(self.least_sd_mm, 1e-9))
        unit_mm = self.rounding_mm or width_mm / _SUBDIVISIONS_PER_CLASS
        max_increment_mm = min((mean_mm + 6 * sd_mm).max(), class_count * width_mm)
        jumps_in_classes = (unit_mm * np.arange(int(max_increment_mm / unit_mm) + 2) / width_mm).round(9)
        means, sds = (np.reshape(values_mm / unit_mm, (-1, class_count)) for values_mm in (mean_mm, sd_mm))
        return _discretise_increments(means, sds, jumps_in_classes).reshape(*mean_mm.shape, class_count)


@compile_cached(error_model="numpy")
def _discretise_increments(means: np.ndarray, sds: np.ndarray, jumps_in_classes: np.ndarray) -> np.ndarray:
    """Convert normal increments to transition matrices with shape (case, to_class, from_class).

    Increments are rounded to integers, and increment n spans `jumps_in_classes[n]` classes. A destination between two
    midpoints is split linearly between their classes. Negative increments count as zero.
    """
    class_count, last_jump = means.shape[1], len(jumps_in_classes) - 1
    probabilities = np.zeros((len(means), class_count, class_count))
    for case in range(len(means)):
        for start in range(class_count):
            previous_cdf, matrix = 0.0, probabilities[case]
            for jump in range(last_jump + 1):
                z_score = (jump + 0.5 - means[case, start]) / sds[case, start]
                cdf = 1.0 if jump == last_jump or z_score > _MAX_Z_SCORE else math.erfc(-z_score / 2**0.5) / 2
                end = min(start + jumps_in_classes[jump], class_count - 1.0)
                matrix[int(end), start] += (cdf - previous_cdf) * (1 - end % 1)
                matrix[min(int(end) + 1, class_count - 1), start] += (cdf - previous_cdf) * (end % 1)
                previous_cdf = cdf
                if previous_cdf == 1:
                    break
            matrix[start, start] = 1
            for target in range(start + 1, class_count):
                matrix[target, start] *= matrix[target, start] >= _MIN_TRANSITION_PROBABILITY
                matrix[start, start] -= matrix[target, start]
    return probabilities


@dataclass(frozen=True, kw_only=True)
class VonBertalanffy(GrowthCurve):
    """Von Bertalanffy growth: the mean increment at size L is max(0, max_mm - L)(1 - exp(-rate)).

    Females use `max_mm` and `rate` unless `female_max_mm` or `female_rate` is set.
    """

    max_mm: Any
    rate: Any
    female_max_mm: Any = None
    female_rate: Any = None

    @property
    def parameters_by_sex(self) -> list[tuple[Any, Any]]:
        asymptote_mm, rate = self.female_max_mm, self.female_rate
        female = self.max_mm if asymptote_mm is None else asymptote_mm, self.rate if rate is None else rate
        return [(self.max_mm, self.rate), female]

    def compute_increments_mm(self, size_mm: np.ndarray) -> list[np.ndarray]:
        return [
            np.maximum(np.subtract.outer(asymptote_mm, size_mm), 0) * -np.expm1(-np.asarray(rate))[..., None]
            for asymptote_mm, rate in self.parameters_by_sex
        ]


@dataclass(frozen=True, kw_only=True)
class InverseLogistic(GrowthCurve):
    """Inverse logistic growth: the increment tends to `most_mm_per_year` at small sizes.

    It is 50% of that maximum at `half_mm`, and 5% at `slow_mm`.
    """

    most_mm_per_year: float
    half_mm: float
    slow_mm: float

    def compute_increments_mm(self, size_mm: np.ndarray) -> list[np.ndarray]:
        exponent = np.log(19) * (size_mm - self.half_mm) / (self.slow_mm - self.half_mm)
        return [self.most_mm_per_year / (1 + np.exp(np.minimum(exponent, 50)))]


def remove_shrinkage(probabilities: np.ndarray) -> np.ndarray:
    """Move the probabilities of shrinkage, and of negligible transitions, to the diagonal."""
    upward_transitions = np.tril(np.where(probabilities < _MIN_TRANSITION_PROBABILITY, 0, probabilities), -1)
    return upward_transitions + np.eye(probabilities.shape[-1]) * (1 - upward_transitions.sum(axis=-2, keepdims=True))


def build_growth_matrix(transitions: np.ndarray, weight_g: np.ndarray) -> np.ndarray:
    """Build the biomass growth matrix for one step, G[i,j] = (I + dt (A - I))[i,j] w[i] / w[j].

    A is the annual matrix `transitions`, and w is `weight_g`.
    """
    identity = np.eye(len(weight_g))
    return (identity + STEP_YEARS * (transitions - identity)) * np.outer(weight_g, 1 / weight_g)
