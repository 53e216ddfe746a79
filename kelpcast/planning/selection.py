"""Selection of the option that a plan recommends, which no other candidate dominates."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# Differences under half of the last digit that a report prints are ties.
_BARRENS_TOLERANCE_PCT = 0.05
_MAX_RELATIVE_CATCH_TOLERANCE = 0.01
WHOLE_TONNES_ABOVE_T = 20  # a report prints larger catches without decimals


def is_tied_for_max_catch(catch_t: np.ndarray) -> np.ndarray:
    """Mark the options on the last axis whose catch equals the greatest, within rounding."""
    max_t = catch_t.max(axis=-1, keepdims=True)
    tolerance_t = np.minimum(np.where(max_t > WHOLE_TONNES_ABOVE_T, 0.5, 0.05), _MAX_RELATIVE_CATCH_TOLERANCE * max_t)
    return catch_t >= max_t - np.abs(tolerance_t)


def argmax_lexicographic(is_candidate: np.ndarray, *criteria: ArrayLike) -> np.ndarray:
    """Return the index, on the last axis, of the candidate that maximises each of `criteria` in turn."""
    for criterion in criteria:
        scores = np.where(is_candidate, criterion, -np.inf)
        is_candidate = is_candidate & (scores == scores.max(axis=-1, keepdims=True))
    return is_candidate.argmax(axis=-1)


def argmax_catch(
    is_candidate: np.ndarray, catch_t: np.ndarray, barrens_pct: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """Return the index of the candidate with most catch. Ties within rounding go to barrens, then to value."""
    is_tied = is_candidate & is_tied_for_max_catch(np.where(is_candidate, catch_t, 0))
    min_pct = np.where(is_tied, barrens_pct, np.inf).min(axis=-1, keepdims=True)
    is_tied &= barrens_pct <= min_pct + _BARRENS_TOLERANCE_PCT
    return argmax_lexicographic(is_tied, value, -barrens_pct, catch_t)


def _get_objectives(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    catch_t, barrens_pct, value = table[["catch_t", "barrens_cover_pct", "npv_million_aud"]].to_numpy(float).T
    return catch_t, barrens_pct, value


def select_max_catch(table: pd.DataFrame) -> pd.Series:
    """Return the row of plan.csv that `argmax_catch` selects."""
    return table.iloc[int(argmax_catch(np.ones(len(table), bool), *_get_objectives(table)))]


def select_minimum(table: pd.DataFrame, score: ArrayLike) -> pd.Series:
    """Return the row of plan.csv with the lowest `score`. Ties go to barrens, then catch, then value."""
    catch_t, barrens_pct, value = _get_objectives(table)
    criteria = -np.round(np.asarray(score, float), 6), -barrens_pct, catch_t, value
    return table.iloc[int(argmax_lexicographic(np.ones(len(table), bool), *criteria))]


def is_dominated(table: pd.DataFrame) -> np.ndarray:
    """Mark each row that another equals or beats on catch, barrens and value, and beats on one of them."""
    scores = np.column_stack(_get_objectives(table)) * [1, -1, 1]
    gains = scores[None] - scores[:, None]
    return ((gains >= 0).all(axis=-1) & (gains > 0).any(axis=-1)).any(axis=-1)
