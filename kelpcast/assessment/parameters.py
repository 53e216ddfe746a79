"""The assessment's parameters and priors, in a non-centred parameterisation with a standard normal prior.

A trial is one parameter set. The model runs many trials as a batch.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from kelpcast.assessment.tag_growth import TagFit
from local_dynamics.species import GROWTH_PARAMETERS
from spatial.lobster_history import LobsterHistory

_MAX_FISHING_MORTALITY = 20.0
# Assumed 95% prior intervals for the selectivity of the gear that takes the size samples.
SELECTIVITY_PRIORS = {
    # The size at 50% selectivity, relative to the legal size. Divers and research pots are unselective.
    "selectivity_50": [0.4, 1.3],
    "selectivity_width": [0.02, 0.3],  # from 50% to 95% selectivity, relative to the legal size
    "selectivity_of_large": [0.5, 2.0],  # at 1.4 times the legal size, relative to the legal size
}
# Estimated if samples are sexed. Berried females may not be landed, and enter pots less often.
FEMALE_PRIORS = {"female_vulnerability": [0.15, 1.5], "female_selectivity_50": [0.4, 1.3]}
INITIAL_FISHING_PRIOR = [0.04, 3.0]
_DRIFT_SD, _DRIFT_YEARS = 0.7, 12.0  # assumed: of log fishing mortality, as fleets grow and shrink


def transform_to_lognormal(interval: list[float], standard_normal: np.ndarray) -> np.ndarray:
    """Transform standard normals to the lognormal distribution whose central 95% interval is `interval`."""
    low, high = np.log(interval)
    return np.exp((low + high) / 2 + standard_normal * (high - low) / 3.92)


def build_effort_cholesky(year_count: int, step_sd: float) -> np.ndarray:
    """Build the Cholesky factor (year, year) of the prior covariance of log fishing mortality.

    The covariance sums a constant level, a random walk with white noise, and a squared-exponential
    drift. Half of the variance `step_sd`^2 of each annual change is assumed to persist.
    """
    year_index, level_sd = np.arange(year_count), np.diff(np.log(INITIAL_FISHING_PRIOR))[0] / 3.92
    random_walk = np.minimum.outer(year_index, year_index) / 2 + np.eye(year_count) / 4
    drift = np.exp(-((np.subtract.outer(year_index, year_index) / _DRIFT_YEARS) ** 2) / 2)
    return np.linalg.cholesky(level_sd**2 + step_sd**2 * random_walk + _DRIFT_SD**2 * drift)


class ParameterSets(NamedTuple):
    """A batch of parameter sets on their natural scales.

    Attributes:
        history: Recruitment, fishing mortality and biology by trial.
        catch_factors: True catch / reported catch, with shape (trial, year, area).
        scalars: The values (trial,) of each parameter in `ParameterSpace.priors`.
    """

    history: LobsterHistory
    catch_factors: np.ndarray
    scalars: dict[str, np.ndarray]

    def compute_vulnerability(self, sex_count: int) -> np.ndarray:
        """Compute the multiplier on fishing mortality for each sex, with shape (trial, sex)."""
        ones = np.ones(len(self.catch_factors))
        return np.column_stack([ones, self.scalars.get("female_vulnerability", ones)])[:, :sex_count]


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The layout of the whitened parameter vector, and its transformation to model inputs.

    Attributes:
        priors: The 95% lognormal prior interval of each scalar parameter.
        base_biology: The biological parameters before any estimated factor is applied.
        recruits_prior_t: The 95% prior interval of each area's mean recruitment, in tonnes.
        area_log_sd: The prior SD of the contrasts in log mean recruitment between areas.
        catch_error_loadings: The SD of log catch due to each error parameter, with shape
            (parameter, year, area).
        effort_cholesky: Maps standard normals to an area's log fishing mortality in the initial
            years, in which effort and not a quota determined the catch.
        fixed_history: The values that the scenario imports from another assessment.
    """

    years: range
    priors: dict[str, list[float]]
    base_biology: dict[str, float]
    tags: TagFit | None
    recruits_prior_t: list[list[float]]
    area_log_sd: float
    starts_fished: bool
    recruit_years: range
    recruitment_sd: float
    recruitment_autocorrelation: float
    area_correlation: float
    catch_error_loadings: np.ndarray
    effort_cholesky: np.ndarray
    fixed_history: LobsterHistory

    @property
    def has_scale_parameter(self) -> bool:
        """Whether mean recruitment is estimated, in which case parameter 0 scales the whole stock."""
        return self.fixed_history.mean_recruits_t is None

    @cached_property
    def block_slices(self) -> dict[str, slice]:
        """The slice of the parameter vector for each block of parameters."""
        area_count = len(self.recruits_prior_t)
        counts = {
            "scale": area_count if self.has_scale_parameter else 0,
            "single": len(self.priors),
            "starting_fishing": area_count if self.starts_fished else 0,
            "tags": len(GROWTH_PARAMETERS) if self.tags else 0,
            "recruits": area_count * len(self.recruit_years),
            "effort": area_count * len(self.effort_cholesky),
            "catches": len(self.catch_error_loadings),
        }
        block_ends = np.cumsum(list(counts.values()))
        return {name: slice(end - size, end) for (name, size), end in zip(counts.items(), block_ends, strict=True)}

    @property
    def parameter_count(self) -> int:
        return int(self.block_slices["catches"].stop)

    @property
    def time_invariant_indices(self) -> np.ndarray:
        """The indices of the parameters that apply to every year, which the observations must identify."""
        return np.arange(self.block_slices["starting_fishing"].stop)

    def transform_points(self, points: np.ndarray) -> ParameterSets:
        """Transform whitened `points` (trial, parameter) to parameter sets on their natural scales."""
        blocks = {name: points[:, block_slice] for name, block_slice in self.block_slices.items()}
        scalars = {
            name: transform_to_lognormal(interval, normals)
            for (name, interval), normals in zip(self.priors.items(), blocks["single"].T, strict=True)
        }
        shape = len(points), len(self.recruits_prior_t)
        mean_recruits_t = (
            self._compute_mean_recruits_t(blocks["scale"])
            if self.has_scale_parameter
            else self.fixed_history.mean_recruits_t
        )
        mean_recruits_t, initial_fishing = np.broadcast_to(np.asarray(mean_recruits_t), shape), np.zeros(shape)
        if self.starts_fished:
            initial_fishing = np.minimum(
                transform_to_lognormal(INITIAL_FISHING_PRIOR, blocks["starting_fishing"]), _MAX_FISHING_MORTALITY
            )
        history = LobsterHistory(
            self.years[0],
            mean_recruits_t,
            self._compute_recruits_t(mean_recruits_t, blocks["recruits"]),
            self._compute_fishing_mortality(blocks["effort"], initial_fishing),
            biology=self._compute_biology(scalars, blocks["tags"]),
            starting_t=self.fixed_history.starting_t,
            starting_fishing=initial_fishing,
        )
        return ParameterSets(history, np.exp(np.tensordot(blocks["catches"], self.catch_error_loadings, 1)), scalars)

    def _compute_mean_recruits_t(self, normals: np.ndarray) -> np.ndarray:
        """Compute mean recruitment (trial, area). Column 0 of `normals` scales all areas; the rest are contrasts."""
        common_t = np.column_stack(
            [transform_to_lognormal(interval, normals[:, 0]) for interval in self.recruits_prior_t]
        )
        contrasts = null_space(np.ones((1, normals.shape[1])))
        return common_t * np.exp(self.area_log_sd * normals[:, 1:] @ contrasts.T)

    def _compute_fishing_mortality(self, normals: np.ndarray, initial_fishing: np.ndarray) -> np.ndarray:
        """Compute fishing mortality (trial, year, area), which applies wherever no catch is imposed."""
        fishing, year_count = np.repeat(initial_fishing[:, None], len(self.years), 1), len(self.effort_cholesky)
        log_deviations = self.effort_cholesky @ normals.reshape(fishing[:, :year_count].shape)
        prior_median = np.sqrt(np.prod(INITIAL_FISHING_PRIOR))
        fishing[:, :year_count] = np.minimum(prior_median * np.exp(log_deviations), _MAX_FISHING_MORTALITY)
        return fishing

    def _compute_biology(self, scalars: dict[str, np.ndarray], normals: np.ndarray) -> dict[str, np.ndarray]:
        biology = {name: np.full(len(normals), value) for name, value in self.base_biology.items()}
        if self.tags:
            tag_parameters = np.exp(self.tags.log_parameters + normals @ self.tags.covariance_cholesky.T)
            biology |= dict(zip(GROWTH_PARAMETERS, tag_parameters.T, strict=True))
        dimorphism = np.sqrt(scalars.get("size_gap_factor", 1))
        sex_factors = {"male_max_mm": dimorphism, "female_max_mm": 1 / dimorphism}
        for name in biology.keys() & GROWTH_PARAMETERS.keys():
            factor = scalars.get("growth_factor" if "growth" in name else "max_size_factor", 1)
            factor = factor * sex_factors.get(name, 1)
            biology[name] = np.clip(biology[name] * factor, 0.01, 1 if "growth" in name else 1000)
        return biology | {name: values for name, values in scalars.items() if name == "lobster_mortality"}

    def _compute_recruits_t(self, mean_recruits_t: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Compute recruitment (trial, year, area) with bias-corrected lognormal deviations, or any fixed values."""
        recruits_t = np.repeat(mean_recruits_t[:, None], len(self.years), axis=1)
        log_deviations = self.recruitment_sd * normals @ self._recruitment_cholesky.T - self.recruitment_sd**2 / 2
        first_index = len(self.years) - len(self.recruit_years)
        recruits_t[:, first_index:] *= np.exp(log_deviations).reshape(recruits_t[:, first_index:].shape)
        if self.fixed_history.recruits_t is not None:
            for year, fixed_t in enumerate(self.fixed_history.recruits_t[0], self.fixed_history.first_year):
                if year in self.years:
                    year_recruits_t = recruits_t[:, year - self.years[0]]
                    year_recruits_t[:] = np.where(np.isfinite(fixed_t), fixed_t, year_recruits_t)
        return recruits_t

    @cached_property
    def _recruitment_cholesky(self) -> np.ndarray:
        """The Cholesky factor of a separable correlation: AR(1) in time, and exchangeable between areas."""
        year, area = np.indices((len(self.recruit_years), len(self.recruits_prior_t))).reshape(2, -1)
        temporal_correlation = self.recruitment_autocorrelation ** abs(np.subtract.outer(year, year))
        spatial_correlation = np.where(np.equal.outer(area, area), 1, min(self.area_correlation, 0.999))
        return np.linalg.cholesky(temporal_correlation * spatial_correlation)
