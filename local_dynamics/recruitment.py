"""TRITON's lognormal interannual variation in recruitment."""

import numpy as np

from local_dynamics.species import LOBSTER, URCHIN, Animal, Urchin

_LOG_MEAN = -0.15  # published together with the log SDs of the two Tasmanian species


def compute_mean_multiplier(animal: Animal) -> float:
    """Compute the mean multiplier of the matching TRITON species, so that `recruitment_sd` does not alter the mean."""
    reference_animal = URCHIN if isinstance(animal, Urchin) else LOBSTER
    return float(np.exp(_LOG_MEAN + reference_animal.recruitment_sd**2 / 2))


def compute_recruitment_multiplier(animal: Animal, standard_normal: np.ndarray) -> np.ndarray:
    """Transform standard normal deviates to lognormal multipliers of annual recruitment."""
    log_sd = animal.recruitment_sd
    return compute_mean_multiplier(animal) * np.exp(log_sd * standard_normal - log_sd**2 / 2)


MEAN_URCHIN_MULTIPLIER = URCHIN.recruiting_chance * compute_mean_multiplier(URCHIN)
MEAN_LOBSTER_MULTIPLIER = compute_mean_multiplier(LOBSTER)
