"""An ancillarity-sufficiency interweaving (ASIS) kernel for the hyperparameters of recruitment (Yu and Meng 2011).

A parcel's recruitment is the product of larval supply, habitat suitability and lognormal random fields at three
scales. The likelihood depends only on that product, so in the sampler's non-centred parameterisation one factor
can barely move alone. This kernel switches to the centred parameterisation: it fixes the product at every knot of
the finest field, and updates the factors by random-walk Metropolis under their priors, with no model run. One
model run then gives a Metropolis-Hastings correction for the parcels between knots.

A second move fixes only the density at the observed locations. A location's urchins are mostly on its few best
reefs, so a change in a field's SD or a habitat effect perturbs each location differently. Density is
approximately a saturating function of recruitment, so a deterministic shift of the fields can compensate. Its
Jacobian enters the acceptance ratio (Green 1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, ndtri

from habitats.suitability import compute_suitability
from kelpcast.calibration.block_update import PredictionTerms
from kelpcast.calibration.parameters import (
    SUPPLIES,
    TYPICAL_SPAWNING_FRACTION,
    ParameterSpace,
    compute_prior_values,
    is_log_uniform,
)
from kelpcast.inference.mcmc import Chains, Target
from local_dynamics.equilibrium import compute_urchins_per_recruit
from spatial.random_fields import PATCHINESS_LENGTH_FACTORS, GeocentricPoints
from spatial.random_streams import ParameterValues, format_field_name

# These affect only efficiency: a saturated density, a floor as a fraction of it, and the SD of a location's
# log density under observations with and without stated errors.
_SATURATED_PER_M2, _DENSITY_FLOOR_FRACTION, _STATED_SD, _OTHER_SD = 3.0, 1e-3, 0.2, 0.6
_MAX_LOCATIONS = 16  # per observation model; more are pooled
_NEWTON_STEPS, _TOLERANCE = 8, 1e-3


def _build_location_weights(terms: PredictionTerms, along_m: np.ndarray) -> np.ndarray:
    """Return normalised weights with shape (location, parcel), pooling locations in order of `along_m`."""
    rows = np.unique(terms.weights.toarray(), axis=0)
    rows = rows[rows.any(axis=1)]
    rows = rows / rows.sum(axis=1, keepdims=True)
    pools = np.array_split(np.argsort(rows @ along_m), _MAX_LOCATIONS)
    return np.reshape([rows[pool].mean(axis=0) for pool in pools if len(pool)], (-1, len(along_m)))


@dataclass(frozen=True, eq=False)
class CompensatingTransform:
    """Shifts the random fields so that a hyperparameter proposal preserves the density at observed locations."""

    parameter_space: ParameterSpace
    terms: Sequence[PredictionTerms]

    @cached_property
    def _locations(self) -> tuple[np.ndarray, np.ndarray]:
        """The (location, parcel) weights, and the tolerated SD of each location's log density."""
        model = self.parameter_space.model
        offset_m = GeocentricPoints.from_lon_lat(model.longitude, model.latitude).offset_m
        along_m = offset_m[:, np.ptp(offset_m, axis=0).argmax()]
        weights = [_build_location_weights(terms, along_m) for terms in self.terms]
        sds = [_STATED_SD if terms.observation_model.has_stated_errors else _OTHER_SD for terms in self.terms]
        return np.vstack(weights), np.repeat(sds, [len(source_weights) for source_weights in weights])

    @cached_property
    def _shift_bases(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each field, the minimum-norm change in its normals that raises each location (row), and its parcel
        effect.
        """
        bases = {}
        for name in (name for name in PATCHINESS_LENGTH_FACTORS if name in self.parameter_space.knots):
            to_parcels = self.parameter_space.get_field_basis(name).astype(float)
            normals = self._locations[0] @ to_parcels.T
            bases[name] = normals, normals @ to_parcels
        return bases

    @cached_property
    def _saturation_per_gram(self) -> float:
        model, urchin = self.parameter_space.model, self.parameter_space.model.species.urchin
        mortality = np.mean({**model.settings, **self.parameter_space.priors}["urchin_mortality"])
        per_m2 = urchin.emergent_per_m2 @ compute_urchins_per_recruit(mortality, urchin)
        return float(per_m2 * urchin.recruiting_chance / _SATURATED_PER_M2)

    def _compute_density_logits(self, points: np.ndarray) -> np.ndarray:
        """Return the approximate logit of density over saturated density, with shape (chain, parcel)."""
        values, model = self.parameter_space.compute_model_inputs(points)[0], self.parameter_space.model
        effects = values["depth_effect"], values["exposure_effect"]
        supply = values["mainland_supply"] + TYPICAL_SPAWNING_FRACTION * values["local_supply"]
        recruits = values["urchin_recruitment"] * compute_suitability(model.depth_fit, model.exposure, *effects)
        return np.log(recruits * supply * self._saturation_per_gram + 1e-30)

    def _approximate_log_density(self, logits: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each location's log density, and its Jacobian in the shifts with a ridge term of SD² added."""
        (weights, sds), saturation = self._locations, expit(logits)
        totals = saturation @ weights.T + _DENSITY_FLOOR_FRACTION
        jacobian = weights @ ((saturation * (1 - saturation))[:, None] * effects).swapaxes(1, 2)
        return np.log(totals), jacobian / totals[..., None] + np.diag(sds**2)

    def _solve_shifts(self, logits: np.ndarray, effects: np.ndarray, target_logs: np.ndarray) -> np.ndarray:
        """Solve log density(shifts) + SD² * shifts = `target_logs` by Newton's method."""
        shifts = np.zeros(target_logs.shape)
        for _ in range(_NEWTON_STEPS):
            logs, jacobian = self._approximate_log_density(_shift_logits(logits, shifts, effects), effects)
            residuals = logs - target_logs + shifts * self._locations[1] ** 2
            step = np.linalg.solve(jacobian, residuals[..., None])[..., 0]
            shifts -= step
            if abs(step).max() < _TOLERANCE:
                break
        return shifts

    def __call__(self, points: np.ndarray, proposed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shift the fields of `proposed`, which equal those of `points`. Both have shape (chain, parameter).

        Returns:
            The shifted points, and their term in the log Metropolis-Hastings ratio: the fields' log prior ratio
                plus the log Jacobian determinant. It is -inf where the reverse move would not return to `points`.
        """
        current_values, proposed_values = (
            self.parameter_space.compute_shared_values(state) for state in (points, proposed)
        )
        sds = {
            name: np.broadcast_arrays(current_values[name], proposed_values[name], points[:, :1])[:2]
            for name in self._shift_bases
        }
        weight = {name: np.sqrt(before * after) for name, (before, after) in sds.items()}
        reverse_effects, forward_effects = np.sum(
            [(np.array(sds[name]) * weight[name])[..., None] * basis[1] for name, basis in self._shift_bases.items()], 0
        )
        current_logits, proposed_logits = self._compute_density_logits(points), self._compute_density_logits(proposed)
        current_logs, current_jacobian = self._approximate_log_density(current_logits, reverse_effects)
        shifts = self._solve_shifts(proposed_logits, forward_effects, current_logs)
        proposed_logs, proposed_jacobian = self._approximate_log_density(
            _shift_logits(proposed_logits, shifts, forward_effects), forward_effects
        )
        reverse_shifts = self._solve_shifts(
            _shift_logits(current_logits, shifts, reverse_effects), reverse_effects, proposed_logs
        )
        shifted, log_ratio = proposed.copy(), np.zeros(len(points))
        for name, (normals, _) in self._shift_bases.items():
            field_slice = self.parameter_space.slices[format_field_name(name)]
            shifted[:, field_slice] += weight[name] * shifts @ normals
            log_ratio += (points[:, field_slice] ** 2 - shifted[:, field_slice] ** 2).sum(axis=1) / 2
        log_ratio += np.linalg.slogdet(current_jacobian)[1] - np.linalg.slogdet(proposed_jacobian)[1]
        is_reversible = abs(shifts + reverse_shifts).max(axis=1) < _TOLERANCE
        return np.where(is_reversible[:, None], shifted, points), np.where(is_reversible, log_ratio, -np.inf)


def _shift_logits(logits: np.ndarray, shifts: np.ndarray, effects: np.ndarray) -> np.ndarray:
    return logits + np.einsum("cs,csp->cp", shifts, effects)


_HABITAT_PARAMETERS = "depth_effect", "exposure_effect", "covariate_effect"
_SWEEP_COUNT = 5  # per model run, as a sweep costs far less
_STEPS_PER_DIRECTION, _STEP_SIZE_RANGE = 12, (0.01, 0.5)  # steps are in prior quantiles
_COMPENSATED_STEP_SIZE_RANGE = 0.03, 0.2  # in prior quantiles
_OCCUPIED_REEF_Z = 0.6  # the approximate z-score, in a field, of the reefs that hold most urchins
_SUITABILITY_FLOOR = 0.05  # recruitment need not be preserved in habitat poorer than this
_MIN_KNOTS = 30  # the default kernels suffice for fewer


class _FieldSvd(NamedTuple):
    """The SVD of the linear map from a coarser field's normals to the equivalent normals of the finest field."""

    left_vectors: np.ndarray
    singular_values: np.ndarray
    right_vectors: np.ndarray


class _FieldSum(NamedTuple):
    """The required sum of the finest field and one coarser field, in the finest field's whitened basis at SD 1.

    With V = `right_vectors`, `total` ~ N(0, fine_sd² I + Vᵀ diag(coarse_sds²) V).
    """

    total: np.ndarray
    fine_sd: np.ndarray
    coarse_sds: np.ndarray
    right_vectors: np.ndarray

    @property
    def log_density(self) -> np.ndarray:
        """The log density of `total` for each chain, up to a constant, by the Woodbury identity."""
        fine_variance, projection = self.fine_sd**2, self.total @ self.right_vectors.T
        total_variance = fine_variance + self.coarse_sds**2
        squares = np.einsum("ca,ca->c", self.total, self.total)[:, None]
        fine_terms = self.total.shape[1] * np.log(fine_variance) + squares / fine_variance
        coarse_terms = np.log(total_variance / fine_variance) + projection**2 * (1 / total_variance - 1 / fine_variance)
        return -(fine_terms.sum(axis=1) + coarse_terms.sum(axis=1)) / 2

    def sample_fields(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Sample the finest field's normals, and the coarser field's along `right_vectors`, conditional on `total`."""
        total_variance = self.fine_sd**2 + self.coarse_sds**2
        coarse = self.coarse_sds * (self.total @ self.right_vectors.T) / total_variance
        coarse += self.fine_sd / np.sqrt(total_variance) * rng.standard_normal(total_variance.shape)
        return (self.total - (self.coarse_sds * coarse) @ self.right_vectors) / self.fine_sd, coarse


def _sample_log_uniform(bounds: tuple[float, float], count: int, rng: np.random.Generator) -> np.ndarray:
    return np.exp(rng.uniform(np.log(bounds[0]), np.log(bounds[1]), count))


@dataclass(frozen=True, eq=False)
class InterweavingKernel:
    """The ASIS kernel. `fields` names the model's patchiness fields, finest first."""

    target: Target
    parameter_space: ParameterSpace
    fields: list[str]
    compensating_transform: CompensatingTransform

    @classmethod
    def build_kernels(
        cls, target: Target, parameter_space: ParameterSpace, terms: Sequence[PredictionTerms]
    ) -> list[InterweavingKernel]:
        """Return a list of one kernel, or an empty list if knots are too few or the correlation length is fitted."""
        fields = [name for name in PATCHINESS_LENGTH_FACTORS if name in parameter_space.knots]
        if not fields or "correlation_length_m" in (*parameter_space.priors, *parameter_space.ranges):
            return []
        has_enough_knots = len(parameter_space.knots[fields[0]]) >= _MIN_KNOTS
        return (
            [cls(target, parameter_space, fields, CompensatingTransform(parameter_space, terms))]
            if has_enough_knots
            else []
        )

    @property
    def updated_indices(self) -> np.ndarray:
        """The indices of the parameters that need no other kernel."""
        coarser_slices = (self.parameter_space.slices[format_field_name(name)] for name in self.fields[1:])
        return np.r_[self._interwoven_indices, *coarser_slices]

    @cached_property
    def _interwoven_indices(self) -> np.ndarray:
        """The indices of the fields' SDs, and of the habitat effects if knots number over half the parcels."""
        has_dense_knots = 2 * len(self._knot_parcels) > len(self.parameter_space.model.reef_m2)
        return np.flatnonzero(self._is_named(*self.fields, *(_HABITAT_PARAMETERS if has_dense_knots else ())))

    @property
    def evaluation_count(self) -> int:
        return 1 + len(self._compensated_groups)

    def __call__(self, chains: Chains, inverse_temperature: float, rng: np.random.Generator) -> Chains:
        for indices in self._compensated_groups:
            chains = self._accept_or_reject(
                chains, *self._propose_compensated_step(chains.points, indices, rng), inverse_temperature, rng
            )
        points = chains.points
        for _ in range(_SWEEP_COUNT):
            points = self._run_centred_sweep(points, rng)
        return self._accept_or_reject(chains, points, 0, inverse_temperature, rng)

    def _is_named(self, *names: str) -> np.ndarray:
        return np.array([name in names for name in self.parameter_space.priors], bool)

    @cached_property
    def _compensated_groups(self) -> list[np.ndarray]:
        """Groups of parameter indices, from each of which one also takes a compensated step.

        Where the observations say little about a field, only that step lets its SD move far.
        """
        groups = *([name] for name in self.fields), _HABITAT_PARAMETERS
        index_groups = (
            np.intersect1d(np.flatnonzero(self._is_named(*names)), self._interwoven_indices) for names in groups
        )
        return [indices for indices in index_groups if len(indices)]

    def _propose_compensated_step(
        self, points: np.ndarray, indices: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step one random parameter of `indices` in each chain. Return the points and the log ratio's term."""
        chain_count, priors, initial_quantiles = (
            len(points),
            self.parameter_space.priors,
            self.parameter_space.to_prior_quantiles(points),
        )
        quantiles, step = initial_quantiles.copy(), _sample_log_uniform(_COMPENSATED_STEP_SIZE_RANGE, chain_count, rng)
        quantiles[np.arange(chain_count), rng.choice(indices, chain_count)] += step * rng.standard_normal(chain_count)
        if self._scalable_supplies:  # offset the effect of the SD's change on the most occupied reefs
            endpoint_values = [compute_prior_values(priors, state.T) for state in (initial_quantiles, quantiles)]
            sds = np.array([[values.get(name, 0 * step) for name in self.fields] for values in endpoint_values])
            quantiles += np.outer(
                np.diff((sds**2 / 2 - _OCCUPIED_REEF_Z * sds).sum(axis=1), axis=0), self._supply_direction
            )
        is_inside = ((quantiles > 0) & (quantiles < 1) | (quantiles == initial_quantiles)).all(axis=1, keepdims=True)
        proposed = points.copy()
        np.copyto(proposed[:, : len(priors)], ndtri(quantiles), where=is_inside & (quantiles != initial_quantiles))
        return self.compensating_transform(points, proposed)

    def _accept_or_reject(
        self,
        current: Chains,
        points: np.ndarray,
        log_ratio: np.ndarray | float,
        inverse_temperature: float,
        rng: np.random.Generator,
    ) -> Chains:
        proposed = Chains.from_points(self.target, points)
        log_acceptance_ratio = (
            inverse_temperature * (current.residual_sum_of_squares - proposed.residual_sum_of_squares) / 2 + log_ratio
        )
        return current.accept_proposals(proposed, np.log(rng.random(len(points))) < log_acceptance_ratio)

    @cached_property
    def _knot_parcels(self) -> np.ndarray:
        """The parcel nearest to each knot of the finest field."""
        model, knots = self.parameter_space.model, self.parameter_space.knots[self.fields[0]]
        tree = KDTree(GeocentricPoints.from_lon_lat(model.longitude, model.latitude).points_m)
        return tree.query(knots.points.points_m)[1]

    def _get_knot_basis(self, field: str) -> np.ndarray:
        return self.parameter_space.get_field_basis(field)[:, self._knot_parcels].astype(float)

    @cached_property
    def _whitening_matrix(self) -> np.ndarray:
        """Maps a row of log values at the knots to the finest field's normals that produce it."""
        return np.linalg.inv(self._get_knot_basis(self.fields[0]))

    @cached_property
    def _coarser_svds(self) -> dict[str, _FieldSvd]:
        matrices = {name: self._get_knot_basis(name) @ self._whitening_matrix for name in self.fields[1:]}
        return {name: _FieldSvd(*np.linalg.svd(matrix, False)) for name, matrix in matrices.items()}

    @cached_property
    def _scalable_supplies(self) -> list[str]:
        """The model's larval supplies if all are fitted with log-uniform priors, and otherwise none."""
        priors, settings = self.parameter_space.priors, self.parameter_space.model.settings
        active_supplies = [name for name in SUPPLIES if name in priors or np.max(settings[name]) > 0]
        return (
            active_supplies if all(name in priors and is_log_uniform(priors[name]) for name in active_supplies) else []
        )

    @cached_property
    def _supply_direction(self) -> np.ndarray:
        """The change in prior quantiles that adds 1 to the log of each scalable supply."""
        priors = self.parameter_space.priors.items()
        return np.array(
            [1 / np.log(high / low) if name in self._scalable_supplies else 0 for name, (low, high) in priors]
        )

    @cached_property
    def _directions(self) -> np.ndarray:
        """The random-walk direction of each factor (row), in prior quantiles."""
        directions = np.eye(len(self.parameter_space.priors))[self._interwoven_indices]
        return (
            np.vstack([directions, self._supply_direction / self._supply_direction.max()])
            if self._scalable_supplies
            else directions
        )

    def _whiten_habitat(self, values: ParameterValues) -> np.ndarray:
        model, knot_parcels = self.parameter_space.model, self._knot_parcels
        depth, exposure, effect = (values[name] for name in _HABITAT_PARAMETERS)
        habitat = compute_suitability(model.depth_fit[knot_parcels], model.exposure[knot_parcels], depth, exposure)
        logs = np.log(habitat + _SUITABILITY_FLOOR)
        if "covariate" in values:
            logs = logs + effect * values["covariate"][knot_parcels] - effect**2 / 2
        return logs @ self._whitening_matrix

    @cached_property
    def _whitened_constant(self) -> np.ndarray:
        """The finest field's normals that add 1 to the log at every knot."""
        return self._whitening_matrix.sum(axis=0)

    def _compute_fixed_effects(
        self, shared: ParameterValues, quantiles: np.ndarray, habitat_term: np.ndarray | None
    ) -> tuple[np.ndarray, ParameterValues]:
        """Return the whitened log of all factors except the fields, and each field's SD.

        `habitat_term` is the precomputed habitat part, or None if the habitat effects are being updated.
        """
        values = shared | compute_prior_values(self.parameter_space.priors, quantiles.T[..., None])
        sds = {name: np.broadcast_to(values[name], (len(quantiles), 1)) for name in self.fields}
        logs = -sum(sd**2 / 2 for sd in sds.values())
        if self._scalable_supplies:
            logs = logs + np.log(values[self._scalable_supplies[0]])
        habitat_term = self._whiten_habitat(values) if habitat_term is None else habitat_term
        return habitat_term + logs * self._whitened_constant, sds

    def _run_centred_sweep(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Update the hyperparameters by collapsed Metropolis-within-Gibbs, with recruitment fixed at the knots."""
        parameter_space, finest, points = self.parameter_space, self.fields[0], points.copy()
        normals = {name: points[:, parameter_space.slices[format_field_name(name)]] for name in self.fields}
        fields = {
            name: (normals[name] @ svd.left_vectors * svd.singular_values) @ svd.right_vectors
            for name, svd in self._coarser_svds.items()
        }
        shared, quantiles = parameter_space.compute_shared_values(points), parameter_space.to_prior_quantiles(points)
        updates_habitat = self._is_named(*_HABITAT_PARAMETERS)[self._interwoven_indices].any()
        habitat_term = None if updates_habitat else self._whiten_habitat(shared)
        fixed_effects, sds = self._compute_fixed_effects(shared, quantiles, habitat_term)
        log_recruitment = fixed_effects + sum(
            sds[name] * field for name, field in (fields | {finest: normals[finest]}).items()
        )
        # Marginalise one coarser field, and resample it from its conditional distribution afterwards.
        marginalised = str(rng.choice(self.fields[1:])) if fields else ""
        coarse_svd = self._coarser_svds.get(marginalised) or _FieldSvd(
            log_recruitment[:0], log_recruitment[0, :0], log_recruitment[:0]
        )
        fields.pop(marginalised, None)

        def build_marginal(quantiles: np.ndarray) -> _FieldSum:
            fixed_effects, sds = self._compute_fixed_effects(shared, quantiles, habitat_term)
            total = log_recruitment - fixed_effects - sum(sds[name] * field for name, field in fields.items())
            return _FieldSum(
                total, sds[finest], sds.get(marginalised, 0) * coarse_svd.singular_values, coarse_svd.right_vectors
            )

        log_density = build_marginal(quantiles).log_density
        for direction in rng.permutation(np.repeat(self._directions, _STEPS_PER_DIRECTION, axis=0)):
            step = _sample_log_uniform(_STEP_SIZE_RANGE, len(points), rng) * rng.standard_normal(len(points))
            proposed = quantiles + np.outer(step, direction)
            is_inside = ((proposed > 0) & (proposed < 1) | (direction == 0)).all(axis=1, keepdims=True)
            proposed = np.where(is_inside, proposed, quantiles)
            proposed_log_density = build_marginal(proposed).log_density
            is_accepted = np.log(rng.random(len(points))) < proposed_log_density - log_density
            quantiles[is_accepted], log_density[is_accepted] = proposed[is_accepted], proposed_log_density[is_accepted]

        normals[finest][:], coarse_normals = build_marginal(quantiles).sample_fields(rng)
        if marginalised:
            normals[marginalised] += (
                coarse_normals - normals[marginalised] @ coarse_svd.left_vectors
            ) @ coarse_svd.left_vectors.T
        updated_columns = np.flatnonzero(self._directions.any(axis=0))
        points[:, updated_columns] = ndtri(quantiles[:, updated_columns])
        return points
