"""Compiled functions that convert a quota, diver effort or predation into the fraction removed in one step.

Arrays have shape (parcel_count,). Densities are grams or animals per 200 m² plot, and `plots` is each parcel's reef
area in plots. `spans` has shape (span_count, 2) and holds half-open ranges of parcel indices.
"""

import numpy as np

from local_dynamics.jit import compile_inline

# Sums may be reassociated so that they vectorise. The order is fixed at compile time, so results are reproducible.
_compile_reduction = compile_inline(forceinline=False, fastmath={"reassoc", "nnan", "nsz"})
_MAX_NEWTON_ITERATIONS = 50


@_compile_reduction
def _compute_removal_and_slope(
    density: np.ndarray, plots: np.ndarray, effort_weight: np.ndarray, effort: float, max_fraction: float
) -> tuple[float, float]:
    """Return the grams removed at `effort`, and their derivative with respect to effort."""
    removed_g = slope = 0.0
    for i in range(len(density)):
        parcel_stock_g = np.float64(density[i]) * plots[i]
        removed_g += parcel_stock_g * min(effort * effort_weight[i], max_fraction)
        slope += parcel_stock_g * effort_weight[i] if effort * effort_weight[i] < max_fraction else 0.0
    return removed_g, slope


@_compile_reduction
def sum_stock_g(density: np.ndarray, plots: np.ndarray, spans: np.ndarray) -> float:
    """Return the total biomass in `spans`, in grams."""
    total_g = 0.0
    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        span_density, span_plots = density[start:end], plots[start:end]
        for i in range(len(span_density)):
            total_g += span_density[i] * span_plots[i]
    return total_g


@_compile_reduction
def sum_removals_g(density: np.ndarray, plots: np.ndarray, spans: np.ndarray, removal_fraction: np.ndarray) -> float:
    """Return the grams that `removal_fraction` removes in `spans`."""
    removed_g = 0.0
    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        removed_g += _compute_removal_and_slope(
            density[start:end], plots[start:end], removal_fraction[start:end], 1.0, 1.0
        )[0]
    return removed_g


@_compile_reduction
def _try_uncapped_removal(
    density: np.ndarray,
    plots: np.ndarray,
    spans: np.ndarray,
    quota_g: float,
    max_fraction: float,
    removal_fraction: np.ndarray,
) -> bool:
    """Solve the common case, effort proportional to density, in two passes. Return False if a cap binds."""
    slope = 0.0
    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        span_density, open_plots = density[start:end], plots[start:end]
        for i in range(len(span_density)):
            slope += span_density[i] * span_density[i] * open_plots[i]
    if not 0 < slope < 1e30:
        return False
    effort, max_fraction_32, capped_count = np.float32(min(quota_g / slope, 1e30)), np.float32(max_fraction), 0
    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        span_density, open_plots, span_fraction = density[start:end], plots[start:end], removal_fraction[start:end]
        for i in range(len(span_density)):
            span_fraction[i] = effort * span_density[i] if open_plots[i] > 0 else np.float32(0)
            capped_count += span_fraction[i] > max_fraction_32
    return capped_count == 0


@_compile_reduction
def solve_quota_removal(
    density: np.ndarray,
    plots: np.ndarray,
    spans: np.ndarray,
    quota_g: float,
    effort_exponent: float,
    max_fraction: float,
    removal_fraction: np.ndarray,
) -> float:
    """Set `removal_fraction` = min(effort x density^effort_exponent, max_fraction) in `spans` to remove `quota_g`.

    Closed parcels have zero `plots`. Effort is found by Newton's method, whose first iteration is exact unless
    `max_fraction` binds.

    Returns:
        The grams removed, which are below `quota_g` only if every open parcel is at `max_fraction`.
    """
    if effort_exponent == 1 and _try_uncapped_removal(density, plots, spans, quota_g, max_fraction, removal_fraction):
        return quota_g
    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        span_density, effort_weight = density[start:end], removal_fraction[start:end]
        for i in range(len(span_density)):
            effort_weight[i] = span_density[i]
        if effort_exponent != 1:
            for i in range(len(span_density)):
                effort_weight[i] = span_density[i] ** effort_exponent
    effort = removed_g = 0.0
    for _ in range(_MAX_NEWTON_ITERATIONS):
        removed_g = slope = 0.0
        for span in range(len(spans)):
            start, end = spans[span, 0], spans[span, 1]
            removal_and_slope = _compute_removal_and_slope(
                density[start:end], plots[start:end], removal_fraction[start:end], effort, max_fraction
            )
            removed_g += removal_and_slope[0]
            slope += removal_and_slope[1]
        if removed_g >= quota_g * (1 - 1e-7) or slope == 0:
            break
        effort += (quota_g - removed_g) / slope
    for span in range(len(spans)):
        start, end = spans[span, 0], spans[span, 1]
        open_plots, effort_weight = plots[start:end], removal_fraction[start:end]
        for i in range(len(effort_weight)):
            effort_weight[i] = min(effort * effort_weight[i], max_fraction) if open_plots[i] > 0 else 0.0
    return removed_g


@_compile_reduction
def set_diver_removal(
    urchins_per_plot: np.ndarray,
    plots: np.ndarray,
    is_uniform: bool,
    max_removal_count: float,
    half_saturation: float,
    removal_fraction: np.ndarray,
) -> None:
    """Set the fraction of urchins that divers remove, under a Holling type II functional response.

    The divers' time would remove `max_removal_count` urchins at saturation. It is allocated in proportion to urchin
    numbers, or to reef area if `is_uniform`.
    """
    total_weight = 0.0
    for i in range(len(urchins_per_plot)):
        total_weight += plots[i] * (1.0 if is_uniform else urchins_per_plot[i])
    for i in range(len(urchins_per_plot)):
        max_removal_per_plot = (
            max_removal_count * (1.0 if is_uniform else urchins_per_plot[i]) / max(total_weight, 1e-30)
        )
        removal_fraction[i] = (
            _compute_removal_probability(max_removal_per_plot / (urchins_per_plot[i] + half_saturation))
            if plots[i] > 0
            else 0.0
        )


@_compile_reduction
def set_predator_removal(
    urchins_per_plot: np.ndarray, max_intake_per_plot: np.ndarray, half_saturation: float, removal_fraction: np.ndarray
) -> None:
    """Set the fraction of urchins that predators eat, under a Holling type II functional response."""
    for i in range(len(urchins_per_plot)):
        removal_fraction[i] = _compute_removal_probability(
            max_intake_per_plot[i] / (urchins_per_plot[i] + half_saturation)
        )


@compile_inline()
def _compute_removal_probability(hazard: float) -> float:
    """Approximate 1 - exp(-hazard) to second order, in a form that vectorises and stays below 1."""
    return 1 - 1 / (1 + hazard + hazard * hazard / 2)
