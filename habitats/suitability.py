"""Scaling of urchin recruitment by depth and wave exposure. The functional forms are assumptions."""

from collections.abc import Sequence

import numpy as np

_TAPER_WIDTH_M = 5.0


def compute_depth_suitability(depth_m: np.ndarray, barrens_depth_m: Sequence[float]) -> np.ndarray:
    """Return 1 within `barrens_depth_m` (shallow, deep), tapering linearly to 0 over 5 m on either side."""
    shallow_m, deep_m = barrens_depth_m
    return np.interp(depth_m, [shallow_m - _TAPER_WIDTH_M, shallow_m, deep_m, deep_m + _TAPER_WIDTH_M], [0, 1, 1, 0])


def compute_suitability(
    depth_suitability: np.ndarray, exposure: np.ndarray, depth_effect: np.ndarray, exposure_effect: np.ndarray
) -> np.ndarray:
    """Return the recruitment multiplier, from 0 to 1. The arguments broadcast together.

    The multiplier is (1 - depth_effect * (1 - depth_suitability)) * exposure^exposure_effect.
    """
    return (1 - depth_effect * (1 - depth_suitability)) * exposure**exposure_effect
