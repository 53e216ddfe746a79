"""Simulated surveys under each hypothesis, split into a training set to select sites and a validation set."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.special import log_ndtr, logsumexp

from kelpcast.calibration.posterior_predictive import SurveyModel, simulate_true_values, update_hypothesis_weights
from kelpcast.execution.executors import Executor
from kelpcast.inference import discriminant_analysis
from kelpcast.io.array_store import load_or_compute_array
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.surveys import Surveys
from kelpcast.scenario.preparation import PreparedScenario
from spatial.random_streams import RandomStreams

_REPEAT_COUNT = 8  # simulated surveys per replicate
# A control site, where the hypotheses barely differ, still measures the coast-wide year effect. That
# depends strongly on the assumed spatial correlation of years, so the number of controls is limited.
_CONTROL_SEPARATION_FRACTION = 0.2  # of the best site's separation
_MAX_CONTROL_FRACTION = 0.25  # of the selected sites


@dataclass(frozen=True, eq=False)
class SimulatedSurveys:
    """Simulated log counts, in two sets that share no posterior draw.

    Attributes:
        weights: The prior weight of each hypothesis.
        training: Shape (hypothesis, replicate, repeat, visit).
        validation: The same axes, for the held-out replicates.
    """

    weights: np.ndarray
    training: np.ndarray
    validation: np.ndarray

    def select_visits(self, visits: np.ndarray) -> SimulatedSurveys:
        """Select the visits at the indices `visits`."""
        return SimulatedSurveys(self.weights, self.training[..., visits], self.validation[..., visits])

    def _compute_pairwise_differences(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return each pair of hypotheses' weight and mean difference (pair, visit), then the covariance's factors."""
        means, factors, noise_variance = discriminant_analysis.estimate_covariance_factors(self.training.astype(float))
        first, second = np.transpose(list(combinations(range(len(means)), 2)))
        weights = self.weights[first] * self.weights[second]
        return weights / weights.sum(), means[first] - means[second], factors, noise_variance

    @cached_property
    def separation(self) -> np.ndarray:
        """Each visit's root-mean-square difference between pairs of hypotheses, in SDs of its log count."""
        weights, differences, factors, noise_variance = self._compute_pairwise_differences()
        return np.sqrt(weights @ differences**2 / ((factors**2).sum(axis=0) + noise_variance))

    def select_best_visits(
        self, site_count: int, square: np.ndarray, required: np.ndarray, is_allowed: np.ndarray
    ) -> np.ndarray:
        """Select up to `site_count` visits by greedy forward selection, and return their indices in order.

        Each visit minimises the weighted pairwise misclassification rate Phi(-D / 2), where D is the
        Mahalanobis distance given the earlier visits. A redundant visit therefore adds little.

        Args:
            site_count: The maximum number of visits.
            square: Each visit's square. Selecting a visit excludes the others in its square.
            required: The indices of the visits to select first.
            is_allowed: A mask of the visits that may be selected.
        """
        weights, differences, factors, noise_variance = self._compute_pairwise_differences()
        variance, squared_distance = (factors**2).sum(axis=0) + noise_variance, np.zeros((len(differences), 1))
        cholesky_rows, is_available = np.empty((0, len(noise_variance))), is_allowed.copy()
        is_control = self.separation < _CONTROL_SEPARATION_FRACTION * self.separation.max()
        max_controls = max(int(_MAX_CONTROL_FRACTION * site_count), 1)
        selected: list[int] = []
        while len(selected) < site_count and (is_available.any() or len(selected) < len(required)):
            candidate_distance = squared_distance + differences**2 / np.maximum(variance, noise_variance)
            is_eligible = is_available & (~is_control | (is_control[selected].sum() < max_controls))
            log_error_rate = logsumexp(log_ndtr(-np.sqrt(candidate_distance) / 2), 0, weights[:, None])
            log_error_rate[~(is_eligible if is_eligible.any() else is_available)] = np.inf
            visit = required[len(selected)] if len(selected) < len(required) else log_error_rate.argmin()
            sd = np.sqrt(max(variance[visit], noise_variance[visit]))
            cholesky_row = (factors[:, visit] @ factors - cholesky_rows[:, visit] @ cholesky_rows) / sd
            differences = differences - np.outer(differences[:, visit] / sd, cholesky_row)
            squared_distance, variance = candidate_distance[:, [visit]], variance - cholesky_row**2
            cholesky_rows = np.vstack([cholesky_rows, cholesky_row])
            is_available &= square != square[visit]
            selected.append(int(visit))
        return np.array(selected)

    @cached_property
    def _discriminant(self) -> discriminant_analysis.Discriminant:
        return discriminant_analysis.fit_discriminant(self.training.astype(float))

    def _compute_posterior_weights(self, discriminant: discriminant_analysis.Discriminant) -> np.ndarray:
        scores = discriminant.compute_log_likelihoods(self.validation)
        return update_hypothesis_weights(self.weights, scores.reshape(len(scores), -1, len(scores)))

    @cached_property
    def posterior_weights(self) -> np.ndarray:
        """The weights as `calibrate` would update them, with shape (true hypothesis, survey, hypothesis)."""
        return self._compute_posterior_weights(self._discriminant)

    def compute_selections(self, posterior_weights: np.ndarray | None = None) -> np.ndarray:
        """Convert posterior weights to one-hot selections of the most probable hypothesis, splitting ties equally."""
        posterior_weights = self.posterior_weights if posterior_weights is None else posterior_weights
        is_top = posterior_weights >= posterior_weights.max(axis=-1, keepdims=True) - 1e-12
        return is_top / is_top.sum(axis=-1, keepdims=True)

    def compute_performance(self) -> dict[str, float]:
        """Compute the probability of selecting the true hypothesis, its standard error, and the weight on the truth."""
        posterior_weights, truth = self.posterior_weights, np.arange(len(self.weights))
        weight_on_truth = posterior_weights[truth, :, truth]
        accuracy = self.weights @ self.compute_selections()[truth, :, truth]
        by_replicate = accuracy.reshape(self.validation.shape[1], -1).mean(axis=1)
        # The Monte Carlo variance has a validation term and a jackknife term for the training replicates.
        jackknife_fits = discriminant_analysis.fit_jackknife_discriminants(
            self.training.astype(float), self._discriminant
        )
        jackknife_accuracies = [
            self.weights
            @ self.compute_selections(self._compute_posterior_weights(discriminant))[truth, :, truth].mean(1)
            for discriminant in jackknife_fits
        ]
        variance = by_replicate.var(ddof=1) / len(by_replicate) + (len(jackknife_accuracies) - 1) * np.var(
            jackknife_accuracies
        )
        gains_weight = weight_on_truth > self.weights[:, None] + 1e-12
        return {
            "chance_right": float(accuracy.mean()),
            "chance_right_se": float(np.sqrt(variance)),
            "chance_truth_gains_weight": float(self.weights @ gains_weight.mean(axis=1)),
            "weight_on_truth": float(self.weights @ weight_on_truth.mean(axis=1)),
        }


def simulate_surveys(
    study: PreparedScenario,
    surveys: Surveys,
    square: np.ndarray,
    replicate_count: int,
    cache_prefix: Path,
    executor: Executor,
) -> SimulatedSurveys:
    """Simulate `surveys` under each hypothesis with common random numbers, on a grid aggregated by `square`."""
    replicate_streams = [RandomStreams(study.scenario.ensemble.seed, index) for index in range(replicate_count)]

    def simulate_densities(observation_operator: ObservationOperator) -> np.ndarray:
        return simulate_true_values(observation_operator.coarsen_grid(square), replicate_streams, executor)[0]

    log_counts = []
    for index, alternative in enumerate(study.hypothesis_studies):
        survey_model = SurveyModel.from_main_survey(alternative, surveys)
        path = cache_prefix.with_name(f"{cache_prefix.name}_{index}.npz")
        densities = load_or_compute_array(
            path, partial(simulate_densities, ObservationOperator(alternative.model, [survey_model.predicted_visits]))
        )
        log_counts.append(
            survey_model.simulate_log_counts(densities, replicate_streams, _REPEAT_COUNT).astype(np.float32)
        )
    draw_rows = np.array([study.model.get_draw_index(index) for index in range(replicate_count)])
    is_validation = (draw_rows if draw_rows.any() else np.arange(replicate_count)) % 2 == 1
    weights, all_counts = np.array([hypothesis.weight for hypothesis in study.model.hypotheses]), np.array(log_counts)
    return SimulatedSurveys(weights, all_counts[:, ~is_validation], all_counts[:, is_validation])
