"""Moment-matched subsamples of replicates, and stratified assignment of lobster stocks to hypotheses.

A stock is one lobster draw with its recruitment deviations. Hypotheses should be compared on equivalent stocks, but
giving them identical ones would leave a run of 100 replicates with a dozen distinct stocks, and triple the standard
error of its risks. So every replicate has a distinct stock, and the stocks are stratified by legal biomass.
"""

from collections.abc import Sequence

import numpy as np

from local_dynamics.parameters import STEPS_PER_YEAR
from local_dynamics.recruitment import MEAN_LOBSTER_MULTIPLIER
from spatial import recruitment
from spatial.model import LOBSTER_DRAW, SpatialModel
from spatial.random_streams import (
    FIELD_REPLICATE_KEY,
    HINDCAST_STREAM_KEY,
    HISTORY_UNTIL_KEY,
    RandomStreams,
    compute_central_values,
    draw_scalar_values,
)
from spatial.recruitment import LOBSTER_RECRUITMENT_STREAM, TEMPERATURE_STREAM, URCHIN_RECRUITMENT_STREAM

_PERIOD_COUNT = 3
_HYPOTHESIS_BALANCE_WEIGHT = 10  # weight of the hypothesis proportions relative to the other features


def _compute_features(model: SpatialModel, streams: RandomStreams) -> list[float]:
    """Return a replicate's scalar parameters, its mean annual deviations by period, and its mean recruitment."""
    streams = streams.condition_on_fit(model)
    values = draw_scalar_values(model.select_replicate(streams.replicate), streams)[0]
    identifier_names = (HINDCAST_STREAM_KEY, HISTORY_UNTIL_KEY, FIELD_REPLICATE_KEY, LOBSTER_DRAW)
    reference_values = draw_scalar_values(model.select_replicate(0), streams)[0] if model.hypotheses else values
    features = [
        float(np.mean(values.get(name, 0)))
        for name, value in reference_values.items()
        if not value.ndim and name not in identifier_names and "_year_" not in name
    ]
    first_year = min(max(model.years[0], streams.history_last_year), model.years[-1] - _PERIOD_COUNT)
    for process in URCHIN_RECRUITMENT_STREAM, TEMPERATURE_STREAM, LOBSTER_RECRUITMENT_STREAM:
        process_streams = streams.select_lobster_streams(model) if process == LOBSTER_RECRUITMENT_STREAM else streams
        normals = process_streams.draw_annual_normals(process, range(max(first_year, 0), model.years.stop))
        features += [period.mean() if len(period) else 0 for period in np.array_split(normals, _PERIOD_COUNT)]
    if model.lobsters and model.lobsters.mean_recruits_t is not None:
        history = model.lobsters.select_replicate(model.get_lobster_draw_index(streams.replicate))
        features += list(np.ravel(history.future_recruitment_ratio * np.asarray(history.mean_recruits_t)))
    return features


def select_moment_matched_subsample(model: SpatialModel, seed: int, replicates: Sequence[int], count: int) -> list[int]:
    """Select `count` of `replicates` whose mean features match those of the whole set.

    A greedy exchange algorithm starts from the first `count`, and makes the best swap until none reduces the error.
    """
    if count >= len(replicates):
        return list(replicates)
    features = np.array([_compute_features(model, RandomStreams(seed, replicate)) for replicate in replicates])
    features = (features - features.mean(axis=0))[:, np.ptp(features, axis=0) > 0]
    features /= features.std(axis=0)
    if len(model.hypotheses) > 1:
        hypothesis_indicators = np.eye(len(model.hypotheses))[
            [model.get_hypothesis_index(replicate) for replicate in replicates]
        ]
        features = np.hstack(
            [features, _HYPOTHESIS_BALANCE_WEIGHT * (hypothesis_indicators - hypothesis_indicators.mean(axis=0))]
        )
    order = np.arange(len(replicates))
    for _ in range(10 * count):
        selected, unselected = features[order[:count]], features[order[count:]]
        selected_sum = selected.sum(axis=0)
        error_after_swap = ((selected_sum - selected[:, None] + unselected) ** 2).sum(axis=-1)
        removed_index, added_index = np.unravel_index(error_after_swap.argmin(), error_after_swap.shape)
        if error_after_swap.min() >= selected_sum @ selected_sum - 1e-9:
            break
        order[[removed_index, count + added_index]] = order[[count + added_index, removed_index]]
    return sorted(replicates[i] for i in order[:count])


_STRATIFIED_BLOCK_SIZE, _MAX_STRATIFIED_REPLICATES = 96, 2000  # beyond the maximum, sampling error is small enough
_YEARS_AHEAD = 3  # after the lobster assessment ends: about when a plan would begin
_GOLDEN_RATIO_CONJUGATE = (5**0.5 - 1) / 2


def _approximate_legal_biomass_t(model: SpatialModel, seed: int, stock_count: int) -> np.ndarray:
    """Approximate each stock's legal biomass under its fitted fishing mortality.

    The result must not depend on management rules, or two options would be simulated with different stocks.
    """
    history, values, lobster = model.lobsters, compute_central_values(model), model.species.lobster
    assert history and history.fishing_mortality is not None and history.mean_recruits_t is not None
    first_year, draws = history.first_year, np.arange(stock_count) % len(history.fishing_mortality)
    years = range(first_year, first_year + history.fishing_mortality.shape[1] + _YEARS_AHEAD)
    correlation, recruits_t = values["lobster_area_correlation"].reshape(1, 1), []
    for stock_index in range(stock_count):
        draw_normals = RandomStreams(seed, stock_index).draw_annual_normals
        multipliers = recruitment.draw_lobster_multipliers(
            years, model.rules.area_names, correlation, draw_normals, lobster
        )
        random_strengths = multipliers / MEAN_LOBSTER_MULTIPLIER
        strengths = history.select_replicate(stock_index).compute_year_class_strengths(random_strengths, years)
        recruits_t.append(strengths * history.mean_recruits_t[draws[stock_index]])
    biology = [values | {name: column[draw] for name, column in history.biology.items()} for draw in np.unique(draws)]
    step_growth = np.array([lobster.with_growth_parameters(parameters).growth_matrix for parameters in biology])
    growth = np.linalg.matrix_power(step_growth, STEPS_PER_YEAR)[draws]
    mortality = np.array([np.mean(parameters["lobster_mortality"]) for parameters in biology])[draws, None, None]
    legal_fraction = lobster.compute_fraction_between(np.mean(values["min_size_mm"]), np.inf)[:, None]
    stock_t = np.zeros((stock_count, lobster.classes, len(model.rules.area_names)))
    for row, entering_t in enumerate(np.swapaxes(recruits_t, 0, 1)):
        fishing = history.fishing_mortality[draws, min(row, len(years) - _YEARS_AHEAD - 1)]
        stock_t[:, 0] += entering_t
        stock_t = growth @ stock_t * np.exp(-mortality - legal_fraction * fishing[:, None])
    return (stock_t * legal_fraction).sum(axis=(1, 2))


def assign_balanced_strata(legal_t: np.ndarray, hypothesis_count: int) -> np.ndarray:
    """Return stock indices with shape (stratum, hypothesis), in strata of ascending `legal_t`.

    In each stratum, the hypothesis with the lowest running total receives the largest stock. Strata with the widest
    range are assigned first, so that the others can compensate.
    """
    strata, totals_t = np.argsort(legal_t).reshape(-1, hypothesis_count), np.zeros(hypothesis_count)
    for stratum in np.argsort(-np.ptp(legal_t[strata], axis=1)):
        strata[stratum, np.argsort(-totals_t, kind="stable")] = strata[stratum].copy()
        totals_t += legal_t[strata[stratum]]
    return strata


def assign_lobster_stocks(model: SpatialModel, seed: int, requested_count: int) -> np.ndarray:
    """Return each replicate's stock index. The result for a shorter run is a prefix of that for a longer one.

    Each hypothesis takes its stocks in stratum order, so that its sample is balanced whatever its weight.
    """
    if (hypothesis_count := len(model.hypotheses)) < 2 or not requested_count:
        return np.empty(0, int)
    stratum_count = -(-_STRATIFIED_BLOCK_SIZE // hypothesis_count)
    replicate_count = (
        -(-min(requested_count, _MAX_STRATIFIED_REPLICATES) // (stratum_count * hypothesis_count))
        * stratum_count
        * hypothesis_count
    )
    hypothesis_indices = np.array([model.get_hypothesis_index(replicate) for replicate in range(replicate_count)])
    stratum_indices = (np.eye(hypothesis_count, dtype=int)[hypothesis_indices].cumsum(axis=0) - 1)[
        np.arange(replicate_count), hypothesis_indices
    ]
    block_count = min(
        stratum_indices.max() // stratum_count + 1, -(-_MAX_STRATIFIED_REPLICATES // (stratum_count * hypothesis_count))
    )
    legal_t = _approximate_legal_biomass_t(model, seed, block_count * stratum_count * hypothesis_count).reshape(
        block_count, -1
    )
    # A golden-ratio low-discrepancy order, so that any prefix of the strata spans the range of biomass.
    order = np.argsort(np.argsort((0.5 + _GOLDEN_RATIO_CONJUGATE * np.arange(stratum_count)) % 1))
    stocks = np.vstack(
        [
            assign_balanced_strata(block_legal_t, hypothesis_count)[order] + block_index * len(block_legal_t)
            for block_index, block_legal_t in enumerate(legal_t)
        ]
    )
    is_assigned = np.logical_and.accumulate(stratum_indices < len(stocks))
    return stocks[stratum_indices[is_assigned], hypothesis_indices[is_assigned]]
