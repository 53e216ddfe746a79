"""The observation model of transect counts: a Poisson likelihood with latent Gaussian-process site effects.

    count ~ Poisson(area_m2 * exp(model log density + persistent + transient + visit noise))

The persistent effect is the survey's log catchability, a site effect, and any spatial patchiness that the model
lacks. The transient effect is an Ornstein-Uhlenbeck process in time, with site and regional components. Spatial
kernels are squared exponential. Visit noise is Student's t, so that one outlying count is not attributed to a
change at the site.

The posterior is a variational Gaussian approximation (Opper and Archambeau 2009), which unlike the Laplace
approximation stays accurate where nearly every count is zero. It replaces each count with a Gaussian
pseudo-observation of its log density (conjugate-computation variational inference; Khan and Lin 2017).
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, lapack
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from habitats.errors import InputError
from habitats.parcels import Parcels
from kelpcast.observations.base import Observation, ObservationModel, ParcelTerms
from kelpcast.observations.footprints import Footprint
from kelpcast.observations.surveys import SAME_SITE_M, SITE_RADIUS_M, Surveys
from spatial.random_streams import LAST_SURVEY_YEAR_KEY
from spatial.simulation import Simulation

MAX_VISITS = 5000
VISIT_DEGREES_OF_FREEDOM = 4  # assumed
# Assumed lognormal priors of the hyperparameters, each uncertain by a factor of two.
_PRIOR_MEDIANS = {
    "patch_sd": 1.0,
    "site_sd": 0.8,
    "drift_sd": 0.4,
    "region_sd": 0.25,
    "visit_sd": 0.3,
    "drift_years": 8.0,
}
_PRIOR_LOG_SD = 0.7
_SITE_M, _REGION_M = 2 * SITE_RADIUS_M, 30_000.0
VARIATIONAL_UPDATE_COUNT = 6  # variational updates before, and again after, the hyperparameters are fitted


class CatchabilityPrior(NamedTuple):
    """The lognormal prior of a survey's catchability: counted density over true density."""

    log_median: float
    log_sd: float


# Assumed. The urchin surveys set the scale, unless they are shallow. Other surveys' catchability is estimated.
UNIT_CATCHABILITY, SHALLOW_CATCHABILITY, UNKNOWN_CATCHABILITY = (
    CatchabilityPrior(0, 0),
    CatchabilityPrior(np.log(0.3), 1),
    CatchabilityPrior(0, 1.5),
)


def _get_prior_medians(length_m: float | None) -> dict[str, float]:
    if length_m:
        return dict(_PRIOR_MEDIANS)
    unshared = {"site_sd": _PRIOR_MEDIANS["site_sd"] / 2**0.5}
    return {name: median for name, median in _PRIOR_MEDIANS.items() if name != "patch_sd"} | unshared


def _invert_from_cholesky(cholesky_factor: np.ndarray) -> np.ndarray:
    lower = lapack.dpotri(cholesky_factor, lower=True)[0]
    return lower + np.tril(lower, -1).T


@dataclass(frozen=True, eq=False)
class SiteModel:
    """The Gaussian process of site effects, conditioned on one pseudo-observation for each visit.

    Attributes:
        length_m: The correlation length of patchiness, or None if the spatial model includes patchiness.
        hyperparameters: The SD of each component in log units, and the time scale `drift_years`.
        expected: The model's log density, with shape (draw, visit).
        pseudo_observations: Each visit's estimated log density, with variance 1 / `precision`.
    """

    surveys: Surveys
    catchability_prior: CatchabilityPrior
    length_m: float | None
    hyperparameters: dict[str, float]
    expected: np.ndarray
    pseudo_observations: np.ndarray
    precision: np.ndarray
    noise_inflation: np.ndarray | float = 1.0  # each visit's noise variance over visit_sd²

    @classmethod
    def from_surveys(cls, surveys: Surveys, factor: CatchabilityPrior, length_m: float | None) -> Self:
        """Initialise the pseudo-observations from the counts, and the hyperparameters at their prior medians."""
        if len(surveys.visits) > MAX_VISITS:
            raise InputError(
                f"There are {len(surveys.visits):,} visits, and a fit takes "
                f"{MAX_VISITS:,}. Fit a part of the coast at a time."
            )
        precision = surveys.visits["count"].to_numpy() + 0.3
        pseudo_observations = np.log(precision / surveys.visits["area_m2"].to_numpy())
        return cls(
            surveys,
            factor,
            length_m,
            _get_prior_medians(length_m),
            pseudo_observations[None],
            pseudo_observations,
            precision,
        )

    def reset_for_surveys(self, surveys: Surveys) -> Self:
        return self.from_surveys(surveys, self.catchability_prior, self.length_m)

    @property
    def _site(self) -> np.ndarray:
        return self.surveys.sites

    @property
    def _years(self) -> np.ndarray:
        return self.surveys.years

    @cached_property
    def _spatial_correlations(self) -> dict[str, np.ndarray]:
        """The (site, site) correlation matrix of each component.

        Half of a site effect's variance is shared with nearby reef, unless the model's patchiness includes that
        half.
        """
        squared_m2 = cdist(self.surveys.xy_m, self.surveys.xy_m, "sqeuclidean")
        local = (np.exp(-squared_m2 / _SITE_M**2) + np.eye(len(squared_m2))) / 2
        site_correlation = local if self.length_m else np.eye(len(local))
        correlations = {"site_sd": site_correlation, "drift_sd": local, "region_sd": np.exp(-squared_m2 / _REGION_M**2)}
        return correlations | ({"patch_sd": np.exp(-squared_m2 / self.length_m**2)} if self.length_m else {})

    def _compute_site_covariances(self, scales: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the (site, site) covariances of the persistent and the transient effects."""
        components = {name: scales[name] ** 2 * correlation for name, correlation in self._spatial_correlations.items()}
        persistent = components.get("patch_sd", 0) + components["site_sd"] + self.catchability_prior.log_sd**2
        return persistent, components["drift_sd"] + components["region_sd"]

    def _compute_temporal_correlation(self, scales: dict[str, float], years: np.ndarray | int) -> np.ndarray:
        lag_years = abs(np.subtract.outer(years, self._years))
        return np.exp(-np.arange(lag_years.max() + 1) / scales["drift_years"])[lag_years]

    def _compute_covariance(self, scales: dict[str, float]) -> np.ndarray:
        """Return the marginal (visit, visit) covariance K of the pseudo-observations about the model."""
        persistent, transient = (
            covariance[self._site][:, self._site] for covariance in self._compute_site_covariances(scales)
        )
        noise = np.diag(scales["visit_sd"] ** 2 * self.noise_inflation + 1 / self.precision)
        return persistent + transient * self._compute_temporal_correlation(scales, self._years) + noise

    def _compute_mean_offset(self, scales: dict[str, float]) -> float:
        """Return the prior mean of the log effects, such that each factor except catchability has mean 1."""
        variance = sum(sd**2 for name, sd in scales.items() if name.endswith("_sd"))
        return float(self.catchability_prior.log_median - variance / 2)

    @cached_property
    def _offset(self) -> float:
        return self._compute_mean_offset(self.hyperparameters)

    @cached_property
    def _cholesky(self) -> np.ndarray:
        return cholesky(self._compute_covariance(self.hyperparameters), lower=True)

    @cached_property
    def _whitening(self) -> np.ndarray:
        return lapack.dtrtri(self._cholesky, lower=True)[0].T.astype(np.float32, order="C")

    @cached_property
    def _inverse(self) -> np.ndarray:
        return _invert_from_cholesky(self._cholesky)

    @cached_property
    def _dual_coefficients(self) -> np.ndarray:
        """K⁻¹ (pseudo-observations - prior mean), with shape (draw, visit)."""
        return (self.pseudo_observations - self.expected - self._offset) @ self._inverse

    def compute_residuals(self, expected: np.ndarray) -> np.ndarray:
        """Return residuals whitened by the Cholesky factor of K, for log densities with shape (run, visit)."""
        residuals = (expected + (self._offset - self.pseudo_observations)).astype(np.float32)
        return (residuals @ self._whitening).astype(float)

    @cached_property
    def _noiseless_cholesky(self) -> np.ndarray:
        return replace(self, noise_inflation=0, precision=np.full(len(self.pseudo_observations), 1e8))._cholesky

    def sample_site_effects(self, rng: np.random.Generator) -> np.ndarray:
        """Sample each visit's log offset from the model under the prior, without visit noise."""
        return self._offset + self._noiseless_cholesky @ rng.standard_normal(len(self.pseudo_observations))

    def fit_site_effects(self, expected: np.ndarray) -> Self:
        """Run variational EM about the log densities `expected`, fitting the hyperparameters once, halfway."""
        model = replace(self, expected=expected)
        for update in range(2 * VARIATIONAL_UPDATE_COUNT):
            model = (
                model._fit_hyperparameters() if update == VARIATIONAL_UPDATE_COUNT else model
            )._update_pseudo_observations()
        return model

    def _update_pseudo_observations(self) -> Self:
        visits, noise = self.surveys.visits, 1 / self.precision
        mean = self.pseudo_observations - noise * self._dual_coefficients.mean(axis=0)
        variance_adjustment = self._dual_coefficients.var(axis=0) - self._inverse.diagonal()
        variance = np.maximum(noise + noise**2 * variance_adjustment, 0)
        rate = np.maximum(visits["area_m2"].to_numpy() * np.exp(mean + variance / 2), 1e-4)
        # Damp the natural parameters by 1/2, because full steps oscillate where counts are zero.
        precision = (self.precision + rate) / 2
        precision_times_mean = (
            self.precision * self.pseudo_observations + rate * (mean - 1) + visits["count"].to_numpy()
        ) / 2
        # EM update of Student's t as a scale mixture of normals: (df + E[noise²] / visit_sd²) / (df + 1).
        base_variance, degrees_of_freedom = self.hyperparameters["visit_sd"] ** 2, VISIT_DEGREES_OF_FREEDOM
        visit_variance = base_variance * self.noise_inflation
        squared_noise = visit_variance + visit_variance**2 * (
            (self._dual_coefficients**2).mean(axis=0) - self._inverse.diagonal()
        )
        noise_inflation = (degrees_of_freedom + squared_noise / base_variance) / (degrees_of_freedom + 1)
        return replace(
            self,
            pseudo_observations=precision_times_mean / precision,
            precision=precision,
            noise_inflation=noise_inflation,
        )

    def _fit_hyperparameters(self) -> Self:
        """Take up to 5 L-BFGS-B steps on the hyperparameters' negative log marginal posterior (type-II MAP).

        With a = K⁻¹ r, the gradient in θ is tr((K⁻¹ - a aᵀ) ∂K/∂θ) / 2, averaged over draws (Rasmussen and
        Williams 2006), plus terms for the mean offset and the prior.
        """
        names = list(self.hyperparameters)
        log_medians = np.log([_get_prior_medians(self.length_m)[name] for name in names])
        correlations = {
            component: correlation[self._site][:, self._site]
            for component, correlation in self._spatial_correlations.items()
        }
        lag_years = abs(np.subtract.outer(self._years, self._years))

        def compute_objective(log_scales: np.ndarray) -> tuple[float, np.ndarray]:
            scales = dict(zip(names, np.exp(log_scales), strict=True))
            residuals = self.pseudo_observations - self.expected - self._compute_mean_offset(scales)
            cholesky_factor = cholesky(self._compute_covariance(scales), lower=True)
            inverse = _invert_from_cholesky(cholesky_factor)
            dual_coefficients = residuals @ inverse
            temporal_correlation = self._compute_temporal_correlation(scales, self._years)
            trace_weights = inverse - dual_coefficients.T @ dual_coefficients / len(residuals)
            transient_trace_weights = trace_weights * temporal_correlation
            gradient = {
                component: (
                    (transient_trace_weights if component in ("drift_sd", "region_sd") else trace_weights) * correlation
                ).sum()
                * scales[component] ** 2
                for component, correlation in correlations.items()
            }
            gradient["visit_sd"] = (trace_weights.diagonal() * self.noise_inflation).sum() * scales["visit_sd"] ** 2
            offset_gradient = dual_coefficients.sum() / len(residuals)
            gradient = {name: partial + offset_gradient * scales[name] ** 2 for name, partial in gradient.items()}
            transient = self._compute_site_covariances(scales)[1][self._site][:, self._site]
            gradient["drift_years"] = (
                (transient_trace_weights * transient * lag_years).sum() / 2 / scales["drift_years"]
            )
            prior_z = (log_scales - log_medians) / _PRIOR_LOG_SD
            mahalanobis = (residuals * dual_coefficients).sum() / len(residuals)
            value = mahalanobis / 2 + np.log(cholesky_factor.diagonal()).sum() + prior_z @ prior_z / 2
            return value, np.array([gradient[name] for name in names]) + prior_z / _PRIOR_LOG_SD

        start = np.log(list(self.hyperparameters.values()))
        result = minimize(
            compute_objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=np.add.outer(log_medians, [-4, 2]),
            options={"maxiter": 5},
        )
        return replace(self, hyperparameters=dict(zip(names, np.exp(result.x).tolist(), strict=True)))

    @property
    def drift_sd(self) -> float:
        return float(np.hypot(self.hyperparameters["drift_sd"], self.hyperparameters["region_sd"]))

    @property
    def error_parameters(self) -> dict[str, float]:
        """The parameters needed to simulate a count at a new site, as columns of the draws."""
        log_catchability = (
            self.catchability_prior.log_median
            + self.catchability_prior.log_sd**2 * self._dual_coefficients.mean(axis=0).sum()
        )
        columns = {name: self.hyperparameters[name] for name in ("site_sd", "visit_sd", "region_sd", "drift_years")}
        columns["site_sd"] = float(np.hypot(columns["site_sd"], self.hyperparameters.get("patch_sd", 0)))
        columns |= {"survey_share": min(float(np.exp(log_catchability)), 10), "drift_sd": self.drift_sd}
        return columns | {LAST_SURVEY_YEAR_KEY: self.last_year}

    @property
    def last_year(self) -> int:
        return int(self._years.max())

    def tabulate_sites(self, final_log_density: np.ndarray) -> pd.DataFrame:
        """Tabulate the posterior of each site's log count per m² in the last survey year.

        The column `lasting` is the model plus the persistent effect, and `recent` is the transient effect.
        `final_log_density` is the model's in that year, with shape (draw, site).
        """
        sites, (persistent_covariance, transient_covariance) = (
            np.unique(self._site),
            self._compute_site_covariances(self.hyperparameters),
        )
        persistent_cross = persistent_covariance[sites][:, self._site]
        transient_cross = transient_covariance[sites][:, self._site] * self._compute_temporal_correlation(
            self.hyperparameters, self._years.max()
        )

        def compute_explained_covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return (first @ self._inverse * second).sum(axis=1)

        persistent = final_log_density[:, sites] + self._offset + self._dual_coefficients @ persistent_cross.T
        transient = self._dual_coefficients @ transient_cross.T
        persistent_variance = persistent_covariance.diagonal()[sites] - compute_explained_covariance(
            persistent_cross, persistent_cross
        )
        transient_variance = transient_covariance.diagonal()[sites] - compute_explained_covariance(
            transient_cross, transient_cross
        )
        persistent_sd = np.sqrt(persistent_variance + persistent.var(axis=0))
        transient_sd = np.sqrt(transient_variance + transient.var(axis=0))
        among_draws = ((persistent - persistent.mean(axis=0)) * transient).mean(axis=0)
        return pd.DataFrame(self.surveys.lon_lat[sites], columns=["longitude", "latitude"]).assign(
            lasting=persistent.mean(axis=0),
            recent=transient.mean(axis=0),
            lasting_sd=persistent_sd,
            recent_sd=transient_sd,
            correlation=(among_draws - compute_explained_covariance(persistent_cross, transient_cross))
            / persistent_sd
            / transient_sd,
        )


_UNBIASED_SURVEY = {"survey_share": 1.0, "site_sd": 0.0, "visit_sd": 0.0}  # whose mean count is the true density


@dataclass(frozen=True, eq=False)
class Transects(ObservationModel):
    """The observation model of one survey programme.

    Predictions are the density at each visit, then at every site in the last survey year.
    """

    site_model: SiteModel
    surveys: Surveys
    likelihood_weight: float = 1
    is_main: bool = False
    has_stated_errors = False

    @cached_property
    def _predicted_visits(self) -> Surveys:
        return self.surveys.append_all_sites(self.site_model.last_year)

    @property
    def years(self) -> np.ndarray:
        return self._predicted_visits.years

    @property
    def values(self) -> np.ndarray:
        return self.surveys.per_m2

    @property
    def positions_m(self) -> np.ndarray:
        return self.surveys.xy_m[self.surveys.sites]

    @property
    def title(self) -> str:
        return f"transects of {self.surveys.name}"

    def get_legacy_ledger_values(self, year: int) -> list[float]:
        visits = self.surveys.select_period(year, year).visits
        return visits[["area_m2", "count"]].sum().tolist() if len(visits) else []

    def list_observations(self, parcels: Parcels) -> list[Observation]:
        """Return one for each year, so that a ledger discloses no visit's count.

        Sites are weighted by their counts too, so moving a count between sites moves the footprint.
        """
        observations = []
        for year, visits in self.surveys.visits.groupby("year"):
            area_m2, counts = visits["area_m2"].to_numpy(float), visits["count"].to_numpy(float)
            weights_m2 = area_m2 + area_m2.sum() * counts / max(counts.sum(), 1e-9)
            footprint = Footprint.from_points(self.surveys.xy_m[visits["site"]], weights_m2, parcels)
            measure, values = f"transects of {self.surveys.counted.group}", [area_m2.sum(), counts.sum()]
            observations.append(Observation(measure, int(year), footprint, values, SAME_SITE_M))
        return observations

    @property
    def observed_table(self) -> pd.DataFrame:
        locations = [f"{lon:.4f}, {lat:.4f}" for lon, lat in self.surveys.lon_lat[self.surveys.sites]]
        measure = f"{self.surveys.counted.group}_per_m2"
        return self.surveys.visits[["year"]].assign(measure=measure, place=locations, value=self.values)

    def sample_observed_values(self, true_values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        logs = self._split_log_densities(true_values)[0] + [
            self.site_model.sample_site_effects(rng) for _ in true_values
        ]
        return np.array(
            [simulate_visits_per_m2(self.surveys, run_logs, self.site_model.hyperparameters, rng) for run_logs in logs]
        )

    def transform_values(self, values: np.ndarray) -> np.ndarray:
        return self.surveys.to_observed_log(values)

    def select_years(self, years: Collection[int]) -> list[Self]:
        is_selected = np.isin(self.surveys.years, list(years))
        return [self.select_rows(is_selected)] if is_selected.any() else []

    def select_rows(self, is_selected: np.ndarray) -> Self:
        """Return the visits where `is_selected`, with the site model reset."""
        surveys = replace(self.surveys, visits=self.surveys.visits[is_selected].reset_index(drop=True))
        return replace(self, surveys=surveys, site_model=self.site_model.reset_for_surveys(surveys))

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        return self._predicted_visits.predict_year(simulation, year)

    def merge_parcels(self, merge_matrix: csr_array) -> Self:
        return replace(self, surveys=self.surveys.merge_parcels(merge_matrix))

    def build_parcel_weights(self, reef_m2: np.ndarray) -> csr_array:
        return self.surveys.weights[self._predicted_visits.sites]

    def compute_parcel_terms(self, simulation: Simulation, year: int) -> ParcelTerms:
        return self.surveys.compute_parcel_terms(simulation)

    def _split_log_densities(self, expected: np.ndarray) -> list[np.ndarray]:
        return np.hsplit(self.surveys.to_model_log(expected), [len(self.surveys.visits)])

    def compute_residuals(self, expected: np.ndarray) -> np.ndarray:
        return np.sqrt(self.likelihood_weight) * self.site_model.compute_residuals(
            self._split_log_densities(expected)[0]
        )

    def fit_error_model(self, expected: np.ndarray) -> Self:
        return replace(self, site_model=self.site_model.fit_site_effects(self._split_log_densities(expected)[0]))

    def simulate_observations(self, true_values: np.ndarray, rng: np.random.Generator) -> Self:
        per_m2 = self.sample_observed_values(true_values[None], rng)[0]
        visits = self.surveys.visits.assign(count=(per_m2 * self.surveys.visits["area_m2"]).round())
        surveys = replace(self.surveys, visits=visits)
        return replace(self, surveys=surveys, site_model=self.site_model.reset_for_surveys(surveys))

    def tabulate_sites(self, expected: np.ndarray) -> pd.DataFrame:
        """Tabulate each site's posterior in the last survey year, given the counts and the draws' predictions."""
        at_visits, final_log_density = self._split_log_densities(expected)
        return replace(self.site_model, expected=at_visits).tabulate_sites(final_log_density)


def simulate_counts_per_m2(
    surveys: Surveys,
    true_per_m2: np.ndarray,
    values: Mapping[str, float],
    rng: np.random.Generator,
    site_sd_ratio: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Simulate Poisson counts per m² about `true_per_m2`, times random site and visit factors.

    The factors are lognormal, except that log visit noise is Student's t if `values` has `drift_sd`.
    """
    values, visits = _UNBIASED_SURVEY | dict(values), surveys.visits

    def sample_log_factor(sd: np.ndarray | float, size: int) -> np.ndarray:
        return sd * rng.standard_normal(size) - sd**2 / 2

    logs = sample_log_factor(values["site_sd"] * site_sd_ratio, len(surveys.xy_m))[visits["site"]]
    if "drift_sd" not in values:
        logs += sample_log_factor(values["visit_sd"], len(visits))
        return _sample_poisson_per_m2(surveys, values["survey_share"] * true_per_m2 * np.exp(logs), rng)
    logs += sample_log_factor(values["drift_sd"], len(visits)) - values["visit_sd"] ** 2 / 2
    return simulate_visits_per_m2(surveys, np.log(values["survey_share"] * true_per_m2) + logs, values, rng)


def simulate_visits_per_m2(
    surveys: Surveys, logs: np.ndarray, values: Mapping[str, float], rng: np.random.Generator
) -> np.ndarray:
    """Simulate counts per m² at log densities `logs`. `visit_sd` is the scale of Student's t, not its SD."""
    logs = logs + values["visit_sd"] * rng.standard_t(VISIT_DEGREES_OF_FREEDOM, len(logs))
    return _sample_poisson_per_m2(surveys, np.exp(np.minimum(logs, np.log(surveys.counted.max_per_m2))), rng)


def _sample_poisson_per_m2(surveys: Surveys, per_m2: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    area_m2 = surveys.visits["area_m2"].to_numpy()
    counts = rng.poisson(np.minimum(np.nan_to_num(per_m2) * area_m2, 1e9))
    return np.where(np.isnan(per_m2), np.nan, counts / area_m2)
