"""Profit and discounted value of the lobster catch."""

import numpy as np

DISCOUNT_RATE = 0.065  # published
_MIN_CATCH_RATE = 0.05  # keeps the cost of fishing an empty reef finite


def compute_present_value(annual_values: np.ndarray, rate: float = DISCOUNT_RATE) -> np.ndarray:
    """Return the discounted sum over the last (year) axis. The first year is not discounted."""
    return (annual_values / (1 + rate) ** np.arange(annual_values.shape[-1])).sum(axis=-1)


def compute_profit_aud(
    catch_t: np.ndarray, catch_rate: np.ndarray, price_aud_per_kg: float, cost_aud_per_kg: float
) -> np.ndarray:
    """Compute the profit on `catch_t`, with the cost per kg inversely proportional to the catch rate.

    `catch_rate` is relative to the catch rate at which `cost_aud_per_kg` applies.
    """
    margin = price_aud_per_kg - cost_aud_per_kg / np.maximum(catch_rate, _MIN_CATCH_RATE)
    return 1000 * catch_t * margin
