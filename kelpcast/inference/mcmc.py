"""Vectorised Metropolis-Hastings chains with a mixture of four proposals.

Parameters are whitened to a standard normal prior, and residuals r(x) are standardised by their
errors. At inverse temperature beta, the target density is

    log pi(x) = -|x|^2 / 2 - beta |r(x)|^2 / 2 + constant.

Each chain selects one proposal at random in each step:

- LANGEVIN: a preconditioned Crank-Nicolson Langevin proposal (pCNL; Cotter, Roberts, Stuart and
  White 2013), x' = x + C^(1/2) (h z - (1 - sqrt(1 - h^2)) C^(1/2) g), with step size h and standard
  normal z. The surrogate supplies the covariance C and the gradient g of -log pi. It scales to
  thousands of parameters where the model is smooth.
- INDEPENDENCE: redraws a random subset of the parameters from the prior. It needs no gradient, so
  it can move a reef between alternative stable states.
- MODE_JUMP: an antithetic pCN proposal for a switch (a parameter that acts through a threshold,
  such as whether a winter was warm enough for larvae), with a compensating shift of the others.
- RIDGE: the Langevin proposal, projected onto the few parameters that affect every observation,
  such as natural mortality. Its steps can be far longer than those that also change every year's
  recruitment.

A target may add custom kernels that exploit the structure of its parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from kelpcast.execution.executors import Executor
from kelpcast.inference.surrogate import Surrogate, TrainingData

LANGEVIN, INDEPENDENCE, MODE_JUMP, RIDGE = PROPOSAL_TYPES = range(4)
_MAX_RESIDUAL = 1e4  # also replaces the NaN residuals of an evaluation that overflowed
CUSTOM_KERNEL_INTERVAL = 7  # steps
_MODE_JUMP_ANTICORRELATION = 0.8  # minus the correlation of a switch parameter before and after a mode jump


class CustomKernel(Protocol):
    """A Markov kernel that leaves the posterior invariant at the given inverse temperature."""

    @property
    def evaluation_count(self) -> int:
        """The number of model evaluations per chain in one application."""

    def __call__(self, chains: Chains, inverse_temperature: float, rng: np.random.Generator) -> Chains: ...


class Target(ABC):
    """A posterior distribution to sample. Every `points` array has shape (chain, parameter)."""

    min_tuning_inverse_temperature = 0.05  # hyperparameters stay fixed below this inverse temperature

    @property
    def max_chains_per_island(self) -> int:
        """The maximum number of chains on one island."""
        return 64

    @property
    def chains_per_task(self) -> int:
        """The number of chains that one worker evaluates as a batch."""
        return 32

    @property
    def hyperparameter_update_count(self) -> int:
        """The number of calls to `update_hyperparameters` after the inverse temperature reaches 1."""
        return 0

    @property
    @abstractmethod
    def parameter_count(self) -> int:
        """The dimension of the parameter vector."""

    @abstractmethod
    def evaluate_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals (chain, residual) and the quantities monitored for convergence (chain, quantity)."""

    @property
    def is_switch(self) -> np.ndarray:
        """A mask over `surrogate_indices` of the parameters that act through a threshold."""
        return np.zeros(len(self.surrogate_indices), bool)

    def compute_switch_activations(self, points: np.ndarray) -> np.ndarray:
        """Compute the activation of each switch, from 0 (off) to 1 (on), with shape (chain, switch)."""
        return points[:, self.is_switch]

    @property
    def is_quadratic(self) -> np.ndarray:
        """A mask over `surrogate_indices` of the parameters that have second-order terms in the surrogate.

        These few affect every observation, so the posterior may be a narrow, curved ridge in them.
        """
        return np.zeros(len(self.surrogate_indices), bool)

    @property
    def surrogate_indices(self) -> np.ndarray:
        """The indices of the parameters that the standard proposals update.

        The surrogate's Jacobian is regressed on those proposals, which suits a few hundred parameters.
        `custom_kernels` must update the remainder.
        """
        return np.arange(self.parameter_count)

    @property
    def has_flat_prior(self) -> np.ndarray:
        """A mask of the proposal-space coordinates whose prior is uniform instead of standard normal."""
        return np.zeros(len(self.surrogate_indices), bool)

    def to_proposal_space(self, points: np.ndarray) -> np.ndarray:
        """Reparameterise the surrogate's parameters to coordinates in which the model is nearly linear."""
        return points[:, self.surrogate_indices]

    def from_proposal_space(self, coordinates: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return a copy of `points` moved to `coordinates`, with NaN in rows outside the prior's support."""
        points = points.copy()
        points[:, self.surrogate_indices] = coordinates
        return points

    @property
    def custom_kernels(self) -> Sequence[CustomKernel]:
        """Additional kernels, applied every `CUSTOM_KERNEL_INTERVAL` steps."""
        return ()

    def update_hyperparameters(self, points: np.ndarray, remaining_updates: int | None, executor: Executor) -> Self:
        """Return the target with any error hyperparameters re-estimated from `points`.

        `remaining_updates` is the number of later calls, or None during tempering.
        """
        return self


class Chains(NamedTuple):
    """The current state of a set of chains.

    Attributes:
        points: Whitened parameters, with shape (chain, parameter).
        residuals: Standardised residuals, with shape (chain, residual).
        monitored: Quantities for the convergence diagnostics, with shape (chain, quantity).
    """

    points: np.ndarray
    residuals: np.ndarray
    monitored: np.ndarray

    @classmethod
    def from_points(cls, target: Target, points: np.ndarray) -> Chains:
        """Evaluate `target` at `points`, ignoring floating-point errors."""
        with np.errstate(all="ignore"):
            return cls.from_evaluations(points, *target.evaluate_points(points))

    @classmethod
    def from_evaluations(cls, points: np.ndarray, residuals: np.ndarray, monitored: np.ndarray) -> Chains:
        """Build chains from model output, replacing non-finite values and clipping the residuals."""
        residuals = np.nan_to_num(residuals, nan=_MAX_RESIDUAL).clip(-_MAX_RESIDUAL, _MAX_RESIDUAL)
        return cls(points, residuals, np.nan_to_num(monitored))

    @classmethod
    def concatenate_chains(cls, batches: list[Chains]) -> Chains:
        """Concatenate `batches` along the chain axis."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    def select_chains(self, indices: np.ndarray | slice) -> Chains:
        """Select the chains at `indices`."""
        return Chains(*(array[indices] for array in self))

    def accept_proposals(self, proposals: Chains, is_accepted: np.ndarray) -> Chains:
        """Replace each chain by its proposal where `is_accepted`."""
        return Chains(*(np.where(is_accepted[:, None], *pair) for pair in zip(proposals, self, strict=True)))

    @property
    def residual_sum_of_squares(self) -> np.ndarray:
        """Minus twice the log likelihood of each chain, up to a constant."""
        return (self.residuals**2).sum(axis=1)


class BlockConfig(NamedTuple):
    """The settings of a block of MCMC steps, during which nothing adapts.

    `step_sizes` and `proposal_probabilities` are indexed by proposal type. The points are stored
    after each step whose index is in `stored_steps`.
    """

    target: Target
    surrogate: Surrogate
    step_sizes: np.ndarray
    proposal_probabilities: np.ndarray
    step_count: int
    stored_steps: np.ndarray


class BlockResult(NamedTuple):
    """The output of a block of MCMC steps.

    Attributes:
        final_chains: The state after the last step.
        monitored: Shape (chain, step, quantity). The last quantity is the residual sum of squares.
        points: Shape (chain, stored step, parameter).
        training_data: The proposals, for updating the surrogate.
        proposal_statistics: A row per proposal type: the number proposed, the number accepted, and
            the sum of the accepted proposals' normalised squared jump distances.
    """

    final_chains: Chains
    monitored: np.ndarray
    points: np.ndarray
    training_data: TrainingData
    proposal_statistics: np.ndarray


def run_mcmc_block(config: BlockConfig, start: tuple[Chains, list[int]]) -> BlockResult:
    """Run a block of MCMC steps from `start`, which holds the initial chains and the random seed."""
    chains, seed = start
    rng = np.random.default_rng(seed)
    monitored, stored_points, training_batches, proposal_statistics = [], [], [], np.zeros((len(PROPOSAL_TYPES), 3))
    for step in range(config.step_count):
        if step % CUSTOM_KERNEL_INTERVAL == 0:
            for kernel in config.target.custom_kernels:
                chains = kernel(chains, config.surrogate.inverse_temperature, rng)
        chains, training_batch = _run_metropolis_hastings_step(config, chains, rng, proposal_statistics)
        training_batches.append(training_batch)
        monitored.append(np.column_stack([chains.monitored, chains.residual_sum_of_squares]).astype(np.float32))
        if step in config.stored_steps:
            stored_points.append(chains.points.astype(np.float32))
    training_data = TrainingData(*map(np.concatenate, zip(*training_batches, strict=True)))
    return BlockResult(
        chains, np.stack(monitored, axis=1), np.stack(stored_points, axis=1), training_data, proposal_statistics
    )


def _run_metropolis_hastings_step(
    config: BlockConfig, chains: Chains, rng: np.random.Generator, proposal_statistics: np.ndarray
) -> tuple[Chains, TrainingData]:
    """Apply one Metropolis-Hastings update to every chain, accumulating `proposal_statistics` in place."""
    target, surrogate = config.target, config.surrogate
    current = target.to_proposal_space(chains.points)
    proposal_type = rng.choice(len(PROPOSAL_TYPES), len(current), p=config.proposal_probabilities)
    is_langevin = np.isin(proposal_type, [LANGEVIN, RIDGE])

    def project_ridge_proposals(vectors: np.ndarray) -> np.ndarray:
        return np.where((proposal_type == RIDGE)[:, None], surrogate.project_onto_ridge(vectors), vectors)

    gradient = project_ridge_proposals(surrogate.compute_preconditioned_gradient(current, chains.residuals))
    # Jittered step sizes let a chain escape from regions of high curvature.
    step_size = np.minimum(config.step_sizes[proposal_type] * rng.uniform(0.3, 1.5, len(proposal_type)), 1)[:, None]
    noise, drift_scale = project_ridge_proposals(rng.standard_normal(gradient.shape)), 1 - np.sqrt(1 - step_size**2)
    langevin_step = (step_size * noise - drift_scale * gradient) * ~surrogate.is_switch
    proposed = current + surrogate.apply_preconditioner(langevin_step)
    # A shear with unit Jacobian, which follows the curvature of the ridge.
    proposed += (
        surrogate.compute_quadratic_features(proposed) - surrogate.compute_quadratic_features(current)
    ) @ surrogate.ridge_shear
    is_independence = proposal_type == INDEPENDENCE
    is_redrawn = _draw_coordinate_mask(step_size[is_independence], gradient.shape[1], rng)
    proposed[is_independence] = np.where(is_redrawn, noise[is_independence], current[is_independence])
    is_mode_jump = proposal_type == MODE_JUMP
    if is_mode_jump.any():
        proposed[is_mode_jump] = _propose_mode_jump(config, current[is_mode_jump], noise[is_mode_jump], rng)
    points = target.from_proposal_space(proposed, chains.points)
    is_in_support = ~np.isnan(points).any(axis=1)
    proposals = Chains.from_points(target, np.where(is_in_support[:, None], points, chains.points))

    # Each term is twice a log ratio. An independence proposal is reversible with respect to the whole
    # prior, and a mode jump with respect to the switches' prior, so those prior terms cancel.
    reverse_noise = (
        drift_scale * project_ridge_proposals(surrogate.compute_preconditioned_gradient(proposed, proposals.residuals))
        - langevin_step
    ) / step_size
    prior_term = (current**2 - proposed**2) @ ~surrogate.is_switch * (proposal_type != INDEPENDENCE)
    prior_term -= (current**2 - proposed**2) @ target.has_flat_prior
    proposal_term = (noise**2 - reverse_noise**2) @ ~surrogate.is_switch * is_langevin
    twice_log_ratio = (
        surrogate.inverse_temperature * (chains.residual_sum_of_squares - proposals.residual_sum_of_squares)
        + prior_term
        + proposal_term
    )
    is_accepted = (np.log(rng.random(len(proposal_type))) < twice_log_ratio / 2) & is_in_support

    # The squared jump distance is scaled so that an independent posterior draw gives about 1.
    displacement = proposed - current
    whitened_jump = np.where(is_langevin[:, None], langevin_step, surrogate.apply_preconditioner(displacement, -1))
    squared_jump = np.minimum((whitened_jump**2).mean(axis=1) / 2, 1)
    np.add.at(
        proposal_statistics,
        proposal_type,
        np.column_stack([1 + 0 * proposal_type, is_accepted, is_accepted * squared_jump]),
    )

    # Accepted and rejected proposals both train the surrogate.
    displacement[:, target.is_switch] = target.compute_switch_activations(proposed) - target.compute_switch_activations(
        current
    )
    quadratic_change = surrogate.compute_quadratic_features(proposed) - surrogate.compute_quadratic_features(current)
    predicted_change = (
        displacement.astype(np.float32) @ surrogate.jacobian[:-1].T
        + quadratic_change @ surrogate.quadratic_coefficients[:-1].T
    )
    prediction_errors, mean_residuals = (
        proposals.residuals - chains.residuals - predicted_change,
        (proposals.residuals + chains.residuals) / 2,
    )
    training_arrays = np.hstack([displacement, quadratic_change]), prediction_errors, mean_residuals
    training_data = TrainingData(
        *(array[(proposal_type != INDEPENDENCE) & is_in_support].astype(np.float32) for array in training_arrays)
    )
    return chains.accept_proposals(proposals, is_accepted), training_data


def _draw_coordinate_mask(step_size: np.ndarray, parameter_count: int, rng: np.random.Generator) -> np.ndarray:
    """Select each coordinate with probability `step_size`^2, and at least one per chain."""
    uniforms = rng.random((len(step_size), parameter_count))
    return uniforms <= np.maximum(step_size**2, uniforms.min(axis=1, keepdims=True, initial=1))


def _propose_mode_jump(
    config: BlockConfig, points: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Reverse one switch or two consecutive switches, and shift the other parameters to compensate.

    Reversing two consecutive switches can move a recruitment pulse by one year.
    """
    switch_indices, proposed = np.flatnonzero(config.surrogate.is_switch), points.copy()
    first_switch = rng.integers(len(switch_indices), size=len(points))
    for selected_switch in (
        first_switch,
        np.minimum(first_switch + rng.integers(2, size=len(first_switch)), len(switch_indices) - 1),
    ):
        entries = np.arange(len(points)), switch_indices[selected_switch]
        proposed[entries] = (
            np.sqrt(1 - _MODE_JUMP_ANTICORRELATION**2) * noise[entries] - _MODE_JUMP_ANTICORRELATION * points[entries]
        )
    activation_change = config.target.compute_switch_activations(proposed) - config.target.compute_switch_activations(
        points
    )
    return proposed + config.surrogate.compute_compensating_shift(
        activation_change @ config.surrogate.jacobian[:-1, switch_indices].T
    )
