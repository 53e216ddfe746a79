"""The posterior sampler: tempered sequential Monte Carlo (SMC), then adaptive MCMC until convergence.

1. An SMC sampler (Del Moral, Doucet and Jasra 2006) moves the chains from the prior through the
   distributions prior * likelihood^beta. Each stage raises the inverse temperature beta, resamples
   and applies a block of MCMC steps, so that modes such as kelp and barrens retain their weights.
2. At beta = 1, the target's error hyperparameters are re-estimated between blocks (empirical Bayes).
3. Adaptive MCMC then runs until R-hat and the effective sample size (ESS) pass their thresholds.

The chains form four islands, which are resampled separately and never exchange chains. Agreement
between the islands therefore cannot result from common ancestry.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from threadpoolctl import threadpool_limits
lazy from arviz_stats.base import array_stats

from kelpcast.execution.executors import Executor
from kelpcast.inference.mcmc import (
    CUSTOM_KERNEL_INTERVAL,
    INDEPENDENCE,
    LANGEVIN,
    MODE_JUMP,
    PROPOSAL_TYPES,
    BlockConfig,
    BlockResult,
    Chains,
    Target,
    run_mcmc_block,
)
from kelpcast.inference.surrogate import Surrogate, TrainingData
from kelpcast.io.array_store import is_intact, read_arrays, write_arrays
from kelpcast.scenario.posterior_file import MAX_R_HAT, MIN_EFFECTIVE_DRAWS, FitDiagnostics

ISLAND_COUNT = 4
_TARGET_ESS_FRACTION = 0.5  # of an island's chains, after each reweighting
_MIN_TEMPERING_RATIO = 1.5  # between the inverse temperatures of successive stages
_TEMPERING_BUDGET_FRACTION = 0.3
_HYPERPARAMETER_BUDGET_FRACTION = 0.15
_EXPECTED_STAGE_COUNT = 20
# Indexed by proposal type. The step sizes adapt toward these rates.
_TARGET_ACCEPTANCE_RATES = np.array([0.35, 0.25, 0.25, 0.35])
_RIDGE_PROPOSAL_WEIGHT = 0.5  # relative to the Langevin and independence proposals together
_MIN_BLOCK_STEPS = 6
_MAX_BLOCK_STEPS = 150
_STEPS_PER_CHAIN = 1500, 300  # of a long chain and of a short chain
_CHEAP_EVALUATION_COUNT = 100_000
_MAX_WARMUP_BLOCKS = 6
_DRAFT_BUDGET_DIVISOR = 10
_MAX_DIAGNOSTIC_DRAWS = 5000  # per half island, which bounds the diagnostics' run time
_MIN_SHIFT_IMPROVEMENT = (
    -50.0
)  # a larger loss in the residual sum of squares means that a shift crossed a discontinuity
# The checkpoint's array name for each field of `_SamplerState` that is stored under another name.
_CHECKPOINT_KEYS = {
    "jacobian": "slopes",
    "quadratic_coefficients": "bends",
    "expansion_point": "middle",
    "inverse_temperature": "power",
    "evaluation_count": "runs",
    "posterior_block_count": "settled_walks",
    "mean_squared_jump": "mobility",
    "step_sizes": "strides",
    "proposal_weights": "shares",
    "hyperparameter_points": "retuned_at",
    "monitored": "watched",
}


class SamplerBudget(NamedTuple):
    """The sampler's stopping rule.

    Attributes:
        draw_count: The number of draws to return. While evaluations are cheap, sampling continues
            until the ESS reaches this number too.
        max_evaluations: Sampling stops after this many model evaluations.
        min_effective_size: Sampling stops earlier once the chains have converged with this ESS.
            With 0, only R-hat is tested.
    """

    draw_count: int
    max_evaluations: int
    min_effective_size: float

    @classmethod
    def from_settings(cls, draw_count: int, max_evaluations: int, is_draft: bool = False) -> SamplerBudget:
        """Build the default budget. A draft has fewer evaluations and no ESS requirement."""
        if is_draft:
            return cls(draw_count, max_evaluations // _DRAFT_BUDGET_DIVISOR, 0)
        return cls(draw_count, max_evaluations, 1.5 * MIN_EFFECTIVE_DRAWS)


@dataclass(eq=False)
class _SamplerState:
    """Everything needed to resume an interrupted fit.

    `hyperparameter_points` has an entry per hyperparameter update. `monitored` and `points` have an
    entry per stored block.
    """

    chains: Chains
    jacobian: np.ndarray
    quadratic_coefficients: np.ndarray
    expansion_point: np.ndarray
    inverse_temperature: float = 0
    stage: int = 0
    evaluation_count: int = 0
    posterior_block_count: int = 0
    mean_squared_jump: float = 0.1  # the fraction of its variance that a chain renews per step
    step_sizes: np.ndarray = field(default_factory=lambda: np.full(len(PROPOSAL_TYPES), 0.5))
    proposal_weights: np.ndarray = field(default_factory=lambda: np.array([0.5, 0.3, 0.2, _RIDGE_PROPOSAL_WEIGHT]))
    hyperparameter_points: list[np.ndarray] = field(default_factory=list)
    monitored: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)

    def write_checkpoint(self, path: Path) -> None:
        arrays = {f"chains {index}": array for index, array in enumerate(self.chains)}
        for name, value in vars(self).items():
            key = _CHECKPOINT_KEYS.get(name, name)
            if isinstance(value, list):
                arrays |= {f"{key} {index}": array for index, array in enumerate(value)}
            elif name != "chains":
                arrays[key] = value
        write_arrays(path, arrays)

    @classmethod
    def read_checkpoint(cls, path: Path) -> _SamplerState:
        stored: dict[str, Any] = {}
        for array_name, value in read_arrays(path).items():
            if " " in array_name:
                stored.setdefault(array_name.split()[0], []).append(value)
            else:
                stored[array_name] = value if value.ndim else value.item()
        stored["chains"] = Chains(*stored["chains"])
        field_names = {stored_key: name for name, stored_key in _CHECKPOINT_KEYS.items()}
        return cls(**{field_names.get(key, key): value for key, value in stored.items()})


class Posterior[TargetT: Target](NamedTuple):
    """The sampler's result. `target` holds the estimated hyperparameters, and `points` is (draw, parameter)."""

    target: TargetT
    points: np.ndarray
    diagnostics: FitDiagnostics
    evaluation_count: int
    surrogate: Surrogate


class Sampler[TargetT: Target]:
    """An island SMC sampler followed by adaptive MCMC.

    With a `checkpoint_directory`, it saves its state after each stage and resumes from any saved state.
    """

    def __init__(
        self,
        target: TargetT,
        budget: SamplerBudget,
        seed: int,
        executor: Executor,
        checkpoint_directory: Path | None = None,
    ) -> None:
        self._target, self._budget, self._seed = target, budget, seed
        self._executor, self._checkpoint_path = executor, checkpoint_directory and checkpoint_directory / "chains.npz"
        # More chains estimate the weights of two modes better, and longer chains travel further along
        # a ridge. If a large batch costs little more than a small one, more and shorter chains are used.
        long_chain_count, short_chain_count = budget.max_evaluations / ISLAND_COUNT / np.array(_STEPS_PER_CHAIN)
        chains_per_island = np.clip(
            max(long_chain_count, min(short_chain_count, target.chains_per_task / 2)), 4, target.max_chains_per_island
        )
        self._chain_count = ISLAND_COUNT * 2 ** int(np.log2(chains_per_island))
        self._state: _SamplerState

    def sample_posterior(self, label: str = "") -> Posterior[TargetT]:
        """Sample the posterior. The result does not depend on the number of workers."""
        max_evaluations = self._budget.max_evaluations
        with threadpool_limits(1), self._executor.open_progress_bar(label, 100) as advance:
            self._initialise_state()
            state, percent_reported = self._state, 0
            while not (state.evaluation_count >= max_evaluations or self._has_stalled() or self._has_converged()):
                if state.inverse_temperature < 1:
                    self._run_tempering_stage()
                else:
                    self._run_posterior_stage()
                if self._checkpoint_path:
                    state.write_checkpoint(self._checkpoint_path)
                percent_done = min(100 * state.evaluation_count // max_evaluations, 100)
                for _ in range(percent_reported, percent_done):
                    advance()
                percent_reported = percent_done
            for _ in range(percent_reported, 100):
                advance()
            return self._build_posterior()

    def sample_perturbed_target(self, target: TargetT, draw_count: int) -> np.ndarray:
        """Draw approximately from a target with slightly different observations, by a warm start.

        The chains are first shifted by a Gauss-Newton estimate of the change in the posterior mode, so
        that a short run retains little of the previous target. Every parameter of `target` must be in
        its `surrogate_indices`.
        """
        with threadpool_limits(1):
            state, old_gradient = self._state, self._surrogate.compute_preconditioned_gradient(*self._state.chains[:2])
            self._target, self._checkpoint_path, state.inverse_temperature = target, None, 1
            state.chains = self._evaluate_chains(state.chains.points)
            self._run_adaptive_block(self._choose_step_count(0.3), learning_rate=1)
            shift = (old_gradient - self._surrogate.compute_preconditioned_gradient(*state.chains[:2])).mean(
                axis=0, keepdims=True
            )
            shifted_chains = self._evaluate_chains(state.chains.points + self._surrogate.apply_preconditioner(shift))
            state.chains = state.chains.accept_proposals(
                shifted_chains,
                state.chains.residual_sum_of_squares - shifted_chains.residual_sum_of_squares > _MIN_SHIFT_IMPROVEMENT,
            )
            return _subsample_draws(
                [self._run_adaptive_block(self._choose_step_count(0.6), 1, draw_count).points],
                draw_count,
                self._create_rng(),
            )

    def _create_rng(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self._state.stage, 0, *keys])

    def _initialise_state(self) -> None:
        """Resume from the checkpoint, replaying its hyperparameter updates, or else draw chains from the prior."""
        if self._checkpoint_path and is_intact(self._checkpoint_path):
            state = self._state = _SamplerState.read_checkpoint(self._checkpoint_path)
            posterior_update_count = min(state.posterior_block_count, self._target.hyperparameter_update_count)
            tempering_updates: list[int | None] = [None] * (len(state.hyperparameter_points) - posterior_update_count)
            update_schedule = tempering_updates + [
                self._target.hyperparameter_update_count - 1 - index for index in range(posterior_update_count)
            ]
            for points, remaining_updates in zip(state.hyperparameter_points, update_schedule, strict=True):
                self._target = self._target.update_hyperparameters(points, remaining_updates, self._executor)
            return
        shape = self._chain_count, self._target.parameter_count
        chains = self._evaluate_chains(np.random.default_rng(self._seed).standard_normal(shape))
        row_count, quadratic_count = chains.residuals.shape[1] + 1, self._target.is_quadratic.sum()
        jacobian = np.zeros((row_count, len(self._target.surrogate_indices)), np.float32)
        quadratic_coefficients = np.zeros((row_count, sum(range(quadratic_count + 1))), np.float32)
        self._state = _SamplerState(
            chains, jacobian, quadratic_coefficients, np.zeros(quadratic_count), evaluation_count=self._chain_count
        )

    @property
    def _task_slices(self) -> list[slice]:
        # Custom kernels hold the GIL for so long that a second task gains nothing.
        batch_size = min(self._target.chains_per_task, self._chain_count // (1 if self._target.custom_kernels else 2))
        return [slice(start, start + batch_size) for start in range(0, self._chain_count, batch_size)]

    @property
    def _evaluations_per_step(self) -> float:
        return self._chain_count * (
            1 + sum(kernel.evaluation_count for kernel in self._target.custom_kernels) / CUSTOM_KERNEL_INTERVAL
        )

    @property
    def _max_total_steps(self) -> float:
        return self._budget.max_evaluations / self._evaluations_per_step

    def _evaluate_chains(self, points: np.ndarray) -> Chains:
        batches = [points[task_slice] for task_slice in self._task_slices]
        return Chains.concatenate_chains(list(self._executor.map(Chains.from_points, self._target, batches)))

    @property
    def _surrogate(self) -> Surrogate:
        state, target = self._state, self._target
        coefficients = state.jacobian, state.quadratic_coefficients, state.expansion_point
        return Surrogate(*coefficients, target.is_switch, target.is_quadratic, state.inverse_temperature)

    def _update_hyperparameters(self, remaining_updates: int | None) -> None:
        state = self._state
        target = self._target.update_hyperparameters(state.chains.points, remaining_updates, self._executor)
        if target is not self._target or remaining_updates is not None:
            state.hyperparameter_points.append(state.chains.points)
            self._target = target
            state.chains = self._evaluate_chains(state.chains.points)

    def _choose_step_count(self, renewal_count: float) -> int:
        """Choose a block length that renews a chain's variance `renewal_count` times, within the budget."""
        state = self._state
        remaining_steps = -(-(self._budget.max_evaluations - state.evaluation_count) // self._evaluations_per_step)
        max_steps = min(_MAX_BLOCK_STEPS, remaining_steps) if remaining_steps > 0 else _MAX_BLOCK_STEPS
        return int(max(min(max(renewal_count / state.mean_squared_jump, _MIN_BLOCK_STEPS), max_steps), 2))

    def _run_tempering_stage(self) -> None:
        """Run one SMC stage: raise the inverse temperature, resample, and move the chains."""
        state = self._state
        self._resample_chains(
            _find_next_inverse_temperature(state.chains.residual_sum_of_squares, state.inverse_temperature)
        )
        budgeted_steps = _TEMPERING_BUDGET_FRACTION * self._max_total_steps / _EXPECTED_STAGE_COUNT
        self._run_adaptive_block(
            int(min(self._choose_step_count(0.6), max(budgeted_steps, _MIN_BLOCK_STEPS))), learning_rate=1
        )
        if self._target.min_tuning_inverse_temperature <= state.inverse_temperature < 1:
            self._update_hyperparameters(None)

    def _resample_chains(self, inverse_temperature: float) -> None:
        """Advance to `inverse_temperature` by systematic resampling within each island, which keeps copies adjacent."""
        state, island_size = self._state, self._chain_count // ISLAND_COUNT
        weights = softmax(
            (state.inverse_temperature - inverse_temperature)
            / 2
            * state.chains.residual_sum_of_squares.reshape(ISLAND_COUNT, -1),
            1,
        )
        uniforms = (self._create_rng(1).random((ISLAND_COUNT, 1)) + np.arange(island_size)) / island_size
        ancestors = (uniforms[:, :, None] > weights.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
        state.chains = state.chains.select_chains((ancestors + island_size * np.arange(ISLAND_COUNT)[:, None]).ravel())
        state.inverse_temperature = inverse_temperature

    def _run_posterior_stage(self) -> None:
        """Run one block at inverse temperature 1. Blocks are stored once the hyperparameters are final."""
        state = self._state
        remaining_updates = self._target.hyperparameter_update_count - 1 - state.posterior_block_count
        if remaining_updates >= 0:
            self._update_hyperparameters(remaining_updates)
        state.posterior_block_count += 1
        if remaining_updates > 0:
            budgeted_steps = (
                _HYPERPARAMETER_BUDGET_FRACTION * self._max_total_steps / self._target.hyperparameter_update_count
            )
            self._run_adaptive_block(
                int(min(self._choose_step_count(1), max(budgeted_steps, _MIN_BLOCK_STEPS))), learning_rate=1
            )
            return
        # Diminishing adaptation (Roberts and Rosenthal 2007), so that the chains converge to the posterior.
        stored_block_count = len(state.monitored)
        block = self._run_adaptive_block(
            self._choose_step_count(3),
            min(3 / (1 + stored_block_count), 1),
            self._budget.draw_count / (1 + stored_block_count / 2),
        )
        state.monitored.append(block.monitored)
        state.points.append(block.points)

    def _run_adaptive_block(self, step_count: int, learning_rate: float, draw_count: float = 1) -> BlockResult:
        """Run a block of MCMC steps, then adapt the surrogate, the step sizes and the proposal weights.

        Args:
            step_count: The length of the block.
            learning_rate: The weight of this block in the adaptation, from 0 to 1.
            draw_count: The minimum number of points to store, over all chains.
        """
        state, target = self._state, self._target
        surrogate = self._surrogate
        proposal_weights = state.proposal_weights * [1, 1, target.is_switch.any(), target.is_quadratic.any()]
        stored_steps = np.linspace(step_count - 1, 0, int(np.ceil(draw_count / self._chain_count)), endpoint=False)
        config = BlockConfig(
            target,
            surrogate,
            state.step_sizes,
            proposal_weights / proposal_weights.sum(),
            step_count,
            stored_steps.astype(int),
        )
        starts = [
            (state.chains.select_chains(task_slice), [self._seed, state.stage, task_index])
            for task_index, task_slice in enumerate(self._task_slices, 1)
        ]
        final_chains, monitored, points, training_batches, task_statistics = zip(
            *self._executor.map(run_mcmc_block, config, starts), strict=True
        )
        block = BlockResult(
            Chains.concatenate_chains(list(final_chains)),
            np.concatenate(monitored),
            np.concatenate(points),
            TrainingData(*map(np.concatenate, zip(*training_batches, strict=True))),
            np.sum(task_statistics, axis=0),
        )
        state.chains, state.stage = block.final_chains, state.stage + 1
        custom_evaluations = sum(kernel.evaluation_count for kernel in target.custom_kernels) * -(
            -step_count // CUSTOM_KERNEL_INTERVAL
        )
        state.evaluation_count += (step_count + custom_evaluations) * self._chain_count
        if len(block.training_data.feature_changes):
            surrogate = surrogate.update_coefficients(block.training_data, learning_rate).recentre_expansion(
                target.to_proposal_space(block.final_chains.points)
            )
            state.jacobian, state.quadratic_coefficients, state.expansion_point = (
                surrogate.jacobian,
                surrogate.quadratic_coefficients,
                surrogate.expansion_point,
            )
        proposed_counts, accepted_counts, squared_jumps = block.proposal_statistics.T
        acceptance_rates = (accepted_counts + _TARGET_ACCEPTANCE_RATES) / (proposed_counts + 1)
        step_size_factors = ((acceptance_rates + 0.05) / (_TARGET_ACCEPTANCE_RATES + 0.05)) ** (
            0.7 * max(learning_rate, 0.3)
        )
        state.step_sizes = np.clip(state.step_sizes * step_size_factors, 0.01, 2)
        # Favour the proposal with the larger expected squared jump distance, and mode jumps while some are rejected.
        expected_squared_jump = squared_jumps[:MODE_JUMP] / (proposed_counts[:MODE_JUMP] + 1) + 1e-12
        independence_weight = np.clip(
            expected_squared_jump[INDEPENDENCE]
            / (expected_squared_jump[INDEPENDENCE] + expected_squared_jump[LANGEVIN])
            / 2,
            0.08,
            0.4,
        )
        mode_jump_weight = np.clip(1 - acceptance_rates[MODE_JUMP], 0.03, 0.4)
        state.proposal_weights = np.array(
            [1 - independence_weight, independence_weight, mode_jump_weight, _RIDGE_PROPOSAL_WEIGHT]
        )
        state.mean_squared_jump = float(squared_jumps.sum() / proposed_counts.sum()) + 1e-6
        return block

    def _discard_warmup(self, blocks: list[np.ndarray]) -> list[np.ndarray]:
        """Discard the first third of `blocks` as warm-up.

        Custom kernels reach stationarity within a few blocks, so with them the warm-up is capped.
        """
        warmup_count = (len(blocks) + 1) // 3
        return blocks[min(warmup_count, _MAX_WARMUP_BLOCKS) if self._target.custom_kernels else warmup_count :]

    def _compute_diagnostics(self) -> tuple[float, float]:
        return compute_convergence_diagnostics(np.concatenate(self._discard_warmup(self._state.monitored), axis=1))

    def _has_stalled(self) -> bool:
        """Test whether a long run has left every chain with a poor fit that is no longer improving.

        Such chains seldom converge, however long they run.
        """
        state = self._state
        if len(state.monitored) < 3 or state.evaluation_count < _CHEAP_EVALUATION_COUNT / 2:
            return False
        earlier_minimum, latest_minimum = (state.monitored[block_index][..., -1].min() for block_index in (-3, -1))
        return bool(latest_minimum > max(3 * state.chains.residuals.shape[1] + 100, 0.9 * earlier_minimum))

    def _has_converged(self) -> bool:
        if len(self._state.monitored) < 2:
            return False
        r_hat, effective_size = self._compute_diagnostics()
        draw_count, max_evaluations, required_size = self._budget
        if not required_size:
            return r_hat <= MAX_R_HAT
        required_size = max(
            required_size,
            draw_count * (self._state.evaluation_count < min(max_evaluations / 4, _CHEAP_EVALUATION_COUNT)),
        )
        # A margin on R-hat offsets optional stopping at the first value that is low by chance.
        return r_hat <= 1 + 0.7 * (MAX_R_HAT - 1) and effective_size >= required_size

    def _build_posterior(self) -> Posterior[TargetT]:
        state, draw_count, final_inverse_temperature = (
            self._state,
            self._budget.draw_count,
            self._state.inverse_temperature,
        )
        if not state.monitored:  # the budget ran out before any block was stored
            self._resample_chains(1)
            block = self._run_adaptive_block(_MIN_BLOCK_STEPS, 0, draw_count)
            state.monitored, state.points = [block.monitored], [block.points]
            final_inverse_temperature = min(final_inverse_temperature, 0.99)
        points = _subsample_draws(self._discard_warmup(state.points), draw_count, self._create_rng(2))
        diagnostics = replace(
            FitDiagnostics(*self._compute_diagnostics()),
            evidence_share=final_inverse_temperature,
            is_hopeless=self._has_stalled(),
        )
        return Posterior(self._target, points, diagnostics, state.evaluation_count, self._surrogate)


def _find_next_inverse_temperature(residual_sum_of_squares: np.ndarray, inverse_temperature: float) -> float:
    """Find the inverse temperature at which the islands' mean ESS falls to half of their chains.

    This is adaptive tempering (Jasra, Stephens, Doucet and Tsagaris 2011), with a minimum ratio between stages.
    """
    by_island = residual_sum_of_squares.reshape(ISLAND_COUNT, -1)

    def compute_excess_ess_fraction(log_increment: float) -> float:
        weights = softmax(-np.exp(log_increment) / 2 * by_island, axis=1)
        return float(np.mean(1 / (weights**2).sum(axis=1))) / weights.shape[1] - _TARGET_ESS_FRACTION

    max_log_increment = np.log(1 - inverse_temperature)
    if compute_excess_ess_fraction(max_log_increment) >= 0:
        return 1.0
    return min(
        max(
            inverse_temperature + float(np.exp(brentq(compute_excess_ess_fraction, -40, max_log_increment))),
            _MIN_TEMPERING_RATIO * inverse_temperature,
        ),
        1.0,
    )


def compute_convergence_diagnostics(monitored: np.ndarray) -> tuple[float, float]:
    """Compute the maximum rank-normalised R-hat and the minimum bulk ESS (Vehtari et al. 2021).

    Each island's chains are concatenated, separately for the first and second halves of the steps.
    The diagnostics therefore detect a common drift as well as a difference between islands, and a
    stuck chain counts as one draw.

    Args:
        monitored: Shape (chain, step, quantity), with the chains ordered by island.
    """
    thinning = max(monitored.shape[0] * monitored.shape[1] // (2 * ISLAND_COUNT * _MAX_DIAGNOSTIC_DRAWS), 1)
    thinned = monitored[:, ::-thinning][:, ::-1, np.ptp(monitored, axis=(0, 1)) > 0]
    if not thinned.size:
        return 9.99, 0.0
    half_length = thinned.shape[1] // 2
    halves = thinned[:, -2 * half_length : -half_length], thinned[:, -half_length:]
    split_chains = np.concatenate([half.reshape(ISLAND_COUNT, -1, thinned.shape[2]) for half in halves])
    with np.errstate(all="ignore"):
        r_hat = np.nan_to_num(array_stats.rhat(split_chains, chain_axis=0, draw_axis=1), nan=9.99)
        effective_size = np.nan_to_num(array_stats.ess(split_chains, chain_axis=0, draw_axis=1))
    return float(min(r_hat.max(), 9.99)), float(effective_size.min())


def _subsample_draws(blocks: list[np.ndarray], draw_count: int, rng: np.random.Generator) -> np.ndarray:
    """Take a stratified sample over chains and steps, in random order."""
    points = np.concatenate(blocks, axis=1).reshape(-1, blocks[0].shape[2])
    indices = ((np.arange(draw_count) + rng.random(draw_count)) * len(points) / draw_count).astype(int)
    return rng.permutation(points[indices]).astype(float)
