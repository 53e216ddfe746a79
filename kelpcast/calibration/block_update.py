"""A parallel block update: a Metropolis-Hastings kernel that accepts or rejects each spatial block separately.

On a long coast, a joint proposal for a whole random field is accepted only with a tiny step. But distant reefs
are nearly independent, and each prediction is a sum over parcels. Two runs, at the current point and with every
block changed, therefore approximate the residuals of any subset of changes, without gradients and even where
reefs tip. Each round:

1. Partitions the coast into random Voronoi blocks.
2. Proposes x' = sqrt(1 - β²) x + β ξ, ξ ~ N(0, I), in each block. This is the preconditioned Crank-Nicolson (pCN)
proposal (Cotter et al. 2013), which leaves the prior invariant.
3. Selects blocks in random order by the approximate likelihood ratio.
4. Runs the model at the selection, as larvae and quotas do couple blocks, and accepts it with probability min(1,
(L' / L)^inverse_temperature * q(reverse selection) / q(forward selection)).

Steps 3 and 4 are a form of delayed acceptance (Christen and Fox 2005), so the approximation adds no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import log_expit

from kelpcast.calibration.parameters import ParameterSpace
from kelpcast.inference.mcmc import Chains
from kelpcast.observations.base import Observable, ObservationModel, ParcelTerms
from spatial.random_fields import FieldKnots, GeocentricPoints
from spatial.random_streams import format_field_name
from spatial.simulation import Simulation

_MIN_BLOCKS = 4
# Between block centres, in correlation lengths. The approximation errs at block boundaries, so wider blocks
# are used where many still fit.
_SPACING, _WIDE_SPACING, _WIDE_SPACING_MIN_BLOCKS = 3.0, 5.0, 30
_SQUARED_STEP_RANGE = 0.35, 1.0  # the fraction of a block's prior variance that a pCN step resamples
_ACCEPTANCE_SHARPNESS = 3  # 1 is Barker's rule, and infinity is Metropolis's


@dataclass(frozen=True, eq=False)
class PredictionTerms(Observable):
    """The weighted per-parcel terms of one observation model's predictions: all numerators, then all denominators."""

    observation_model: ObservationModel
    weights: csr_array

    @cached_property
    def value_index(self) -> np.ndarray:
        """The index of the prediction that each term belongs to."""
        return np.repeat(np.arange(self.weights.shape[0]), np.diff(self.weights.indptr))

    @cached_property
    def years(self) -> np.ndarray:
        return np.tile(self.observation_model.years[self.value_index], 2)

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        is_in_year = self.observation_model.years[self.value_index] == year
        parcel, weight = self.weights.indices[is_in_year], self.weights.data[is_in_year]
        numerator, denominator = self.observation_model.compute_parcel_terms(simulation, year)
        numerator_terms = numerator.reshape(simulation.model.batch_size, -1)[:, parcel] * weight
        if denominator is None:  # use denominator terms that sum to 1 for each prediction
            fractions = 1 / np.diff(self.weights.indptr)[self.value_index[is_in_year]]
            return np.hstack([numerator_terms, 0 * numerator_terms + fractions])
        return np.hstack([numerator_terms, denominator.reshape(len(numerator_terms), -1)[:, parcel] * weight])


class EvaluatedChains(NamedTuple):
    """Chain states, with each observation model's predictions and the values of its `PredictionTerms`."""

    chains: Chains
    predictions: list[np.ndarray]
    terms: list[np.ndarray]

    def select_chains(self, rows: slice) -> EvaluatedChains:
        return EvaluatedChains(
            self.chains.select_chains(rows), *([array[rows] for array in arrays] for arrays in self[1:])
        )

    def accept_proposals(self, proposed: EvaluatedChains, is_accepted: np.ndarray) -> EvaluatedChains:
        """Return `proposed` for the chains where `is_accepted`, and the current state for the others."""
        parts = (
            [np.where(is_accepted[:, None], *pair) for pair in zip(new, old, strict=True)]
            for new, old in zip(proposed[1:], self[1:], strict=True)
        )
        return EvaluatedChains(self.chains.accept_proposals(proposed.chains, is_accepted), *parts)


class BlockUpdateTarget(Protocol):
    """The interface that the block update needs from a calibration problem."""

    @property
    def parameter_space(self) -> ParameterSpace: ...

    @property
    def lon_lat(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude of each parcel."""

    @property
    def terms(self) -> Sequence[PredictionTerms]: ...

    def run_with_terms(self, points: np.ndarray) -> EvaluatedChains: ...


class _Partition(NamedTuple):
    """The block index of each parameter (-1 if it is not updated) and of each parcel."""

    parameter_block: np.ndarray
    parcel_block: np.ndarray


class _ResidualApproximation:
    """One observation model's approximate residuals, as blocks switch in turn from one run's terms to another's."""

    def __init__(
        self,
        terms: PredictionTerms,
        source_index: int,
        current: EvaluatedChains,
        proposed: EvaluatedChains,
        parcel_block: np.ndarray,
    ) -> None:
        self._terms, self._predictions = terms, current.predictions[source_index].copy()
        self._term_block = parcel_block[terms.weights.indices]
        shape = len(self._predictions), 2, -1
        current_terms, proposed_terms = (run.terms[source_index].reshape(shape) for run in (current, proposed))
        self._change, self._sums = proposed_terms - current_terms, np.zeros((*shape[:2], self._predictions.shape[1]))
        np.add.at(self._sums.T, terms.value_index, current_terms.T)
        self._initial_sums, self.residuals = (
            self._sums.copy(),
            terms.observation_model.compute_residuals(self._predictions),
        )

    def propose_block(self, block_index: int) -> np.ndarray | None:
        """Return the residuals with this block also switched, or None if no prediction depends on it."""
        term_indices = np.flatnonzero(self._term_block == block_index)
        if not len(term_indices):
            return None
        value_indices, segment_starts = np.unique(self._terms.value_index[term_indices], return_index=True)
        sums = self._sums[..., value_indices] + np.add.reduceat(self._change[..., term_indices], segment_starts, axis=2)
        predictions = self._predictions.copy()
        new_sums, initial_sums = (
            ParcelTerms(*block_sums.swapaxes(0, 1)) for block_sums in (sums, self._initial_sums[..., value_indices])
        )
        predictions[:, value_indices] = self._terms.observation_model.approximate_predictions(
            value_indices, new_sums, initial_sums
        )
        self._candidate = value_indices, sums, predictions, self._terms.observation_model.compute_residuals(predictions)
        return self._candidate[-1]

    def accept_block(self, is_accepted: np.ndarray) -> None:
        """Apply the last `propose_block` to the chains where `is_accepted`."""
        value_indices, sums, predictions, residuals = self._candidate
        self._sums[np.ix_(is_accepted, np.arange(2), value_indices)] = sums[is_accepted]
        self._predictions[is_accepted], self.residuals[is_accepted] = predictions[is_accepted], residuals[is_accepted]


@dataclass(frozen=True, eq=False)
class BlockUpdate:
    """The parallel block update kernel.

    `block_spacings` has the knots of each field that spans several blocks, with the block spacing in m.
    """

    problem: BlockUpdateTarget
    block_spacings: list[tuple[FieldKnots, float]]
    round_count: int = 2

    @property
    def evaluation_count(self) -> int:
        return 1 + 3 * self.round_count

    @classmethod
    def build_kernels(cls, problem: BlockUpdateTarget) -> list[BlockUpdate]:
        """Return a list of one kernel, or an empty list if no field spans enough blocks."""
        parameter_space = problem.parameter_space
        length_by_knots = {
            field_knots: parameter_space.get_min_length_m(name) for name, field_knots in parameter_space.knots.items()
        }
        rng = np.random.default_rng(0)
        block_spacings = []
        for knots, length_m in length_by_knots.items():
            block_count = len(_sample_block_centres(knots, _SPACING * length_m, rng))
            if block_count >= _MIN_BLOCKS:
                spacing = _WIDE_SPACING if block_count >= _WIDE_SPACING_MIN_BLOCKS else _SPACING
                block_spacings.append((knots, length_m * spacing))
        return [cls(problem, block_spacings)] if block_spacings else []

    @property
    def updated_indices(self) -> np.ndarray:
        """The indices of the parameters that need no other kernel."""
        parameter_space, updated_knots = self.problem.parameter_space, [knots for knots, _ in self.block_spacings]
        names = (
            format_field_name(name)
            for name, field_knots in parameter_space.knots.items()
            if field_knots in updated_knots
        )
        return np.r_[*(parameter_space.slices[name] for name in names)]

    def __call__(self, chains: Chains, inverse_temperature: float, rng: np.random.Generator) -> Chains:
        current, chain_count = self.problem.run_with_terms(chains.points), len(chains.points)
        for _ in range(self.round_count):
            partition, points = self._sample_partition(rng), current.chains.points
            order = rng.permutation(partition.parcel_block.max() + 1)
            block_step_size = np.sqrt(rng.uniform(*_SQUARED_STEP_RANGE, (chain_count, len(order))))
            step_size = block_step_size[:, partition.parameter_block]
            step_size *= partition.parameter_block >= 0
            proposed_points = np.sqrt(1 - step_size**2) * points + step_size * rng.standard_normal(points.shape)
            proposed = self.problem.run_with_terms(proposed_points)
            log_uniforms = np.log(rng.random((chain_count, len(order))))
            is_selected, log_forward = self._select_blocks(
                current, proposed, partition, order, inverse_temperature, log_uniforms
            )
            is_new = is_selected[:, partition.parameter_block]
            evaluated = self.problem.run_with_terms(
                np.vstack([np.where(is_new, proposed_points, points), np.where(is_new, points, proposed_points)])
            )
            mixed, complement = (
                evaluated.select_chains(slice(chain_count)),
                evaluated.select_chains(slice(chain_count, None)),
            )
            # The reverse move makes the same selections in reverse order, with the complement as its proposal.
            forcing_thresholds = np.where(is_selected, -np.inf, np.inf)
            log_reverse = self._select_blocks(
                mixed, complement, partition, order[::-1], inverse_temperature, forcing_thresholds
            )[1]
            log_acceptance_ratio = (
                inverse_temperature
                * (current.chains.residual_sum_of_squares - mixed.chains.residual_sum_of_squares)
                / 2
                + log_reverse
                - log_forward
            )
            current = current.accept_proposals(mixed, np.log(rng.random(chain_count)) < log_acceptance_ratio)
        return current.chains

    def _sample_partition(self, rng: np.random.Generator) -> _Partition:
        """Sample a new Voronoi partition, so that no knot is always at a block boundary."""
        parameter_space = self.problem.parameter_space
        sizes = np.sqrt([len(knots) for knots, _ in self.block_spacings])
        knots, spacing_m = self.block_spacings[rng.choice(len(sizes), p=sizes / sizes.sum())]
        tree = KDTree(_sample_block_centres(knots, spacing_m, rng))
        knot_block = tree.query(knots.points.points_m)[1]
        parameter_block = np.full(parameter_space.parameter_count, -1)
        for name in (name for name, field_knots in parameter_space.knots.items() if field_knots is knots):
            parameter_block[parameter_space.slices[format_field_name(name)]] = knot_block
        parcel_block = tree.query(GeocentricPoints.from_lon_lat(*self.problem.lon_lat).points_m)[1]
        return _Partition(parameter_block, parcel_block)

    def _select_blocks(
        self,
        current: EvaluatedChains,
        proposed: EvaluatedChains,
        partition: _Partition,
        order: np.ndarray,
        inverse_temperature: float,
        log_uniforms: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the selection, with shape (chain, block), and each chain's log probability of making it.

        A block with likelihood ratio r is selected with probability (r^k / (1 + r^k))^(1/k). This lies between
        the rules of Barker (1965) and Metropolis, and is smooth, so a small approximation error costs little.
        """
        approximations = [
            _ResidualApproximation(terms, source_index, current, proposed, partition.parcel_block)
            for source_index, terms in enumerate(self.problem.terms)
        ]
        # Hold any coarse-grid bias correction of the residuals constant.
        split_indices = np.cumsum([approximation.residuals.shape[1] for approximation in approximations])[:-1]
        corrections = np.hsplit(
            current.chains.residuals - np.hstack([approximation.residuals for approximation in approximations]),
            split_indices,
        )
        is_selected, log_probability = np.zeros(log_uniforms.shape, bool), np.zeros(len(log_uniforms))
        for block_index in order:
            log_likelihood_ratio, affected = np.zeros(len(log_uniforms)), []
            for approximation, correction in zip(approximations, corrections, strict=True):
                if (candidate := approximation.propose_block(block_index)) is not None:
                    squares_decrease = (approximation.residuals + correction) ** 2 - (candidate + correction) ** 2
                    log_likelihood_ratio += inverse_temperature / 2 * squares_decrease.sum(axis=1)
                    affected.append(approximation)
            log_acceptance = (
                log_expit(_ACCEPTANCE_SHARPNESS * np.nan_to_num(log_likelihood_ratio)) / _ACCEPTANCE_SHARPNESS
            )
            is_accepted = is_selected[:, block_index] = log_uniforms[:, block_index] < log_acceptance
            log_probability += np.where(is_accepted, log_acceptance, np.log(1e-300 - np.expm1(log_acceptance)))
            for approximation in affected:
                approximation.accept_block(is_accepted)
        return is_selected, log_probability


def _sample_block_centres(knots: FieldKnots, spacing_m: float, rng: np.random.Generator) -> np.ndarray:
    """Return a random subset of the knots' positions, more than `spacing_m` apart (Poisson-disk sampling)."""
    remaining_m, centres_m = rng.permutation(knots.points.points_m), []
    while len(remaining_m):
        centres_m.append(remaining_m[0])
        remaining_m = remaining_m[np.linalg.norm(remaining_m - remaining_m[0], axis=1) > spacing_m]
    return np.array(centres_m)
