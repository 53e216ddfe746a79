"""Sequential updating of site effects with transects that are later than a fit.

A fit stores each site's log density as a persistent and a transient effect (columns `lasting` and `recent`).
Those and the modelled change since are the prior for a new visit, so earlier counts are neither needed nor used
twice.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack
from scipy.spatial import KDTree

from habitats.crs import to_geocentric_km
from kelpcast.observations.surveys import SAME_SITE_M, Surveys, build_planned_surveys
from kelpcast.observations.transects import UNIT_CATCHABILITY, VARIATIONAL_UPDATE_COUNT, SiteModel, Transects
from kelpcast.scenario.posterior_file import SITE_COLUMNS
from kelpcast.scenario.preparation import PreparedScenario
from spatial.random_streams import LAST_SURVEY_YEAR_KEY

# Site indices; 1 or 0 to include or omit the persistent effect; years, or None to omit the transient effect.
type _Effects = tuple[np.ndarray, int, np.ndarray | int | None]

_REGIONAL_SD_FRACTION = 0.5  # assumed: of the drift's SD, for a fit that stored no region_sd


@dataclass(frozen=True, eq=False)
class _ConditionedSiteModel(SiteModel):
    """A site model whose prior is an earlier fit's posterior.

    `site_priors` has a row for every site in `prior_year`. At a new site, the persistent effect is an offset from
    the model's log density.
    """

    site_priors: pd.DataFrame = field(default_factory=pd.DataFrame)
    prior_year: int = 0
    errors: Mapping[str, float] = field(default_factory=dict)

    @property
    def error_parameters(self) -> dict[str, float]:
        return {**self.errors, LAST_SURVEY_YEAR_KEY: self.last_year}

    def _compute_autocorrelation(self, years: Any) -> Any:
        return np.exp(-(years - self.prior_year) / self.hyperparameters["drift_years"])

    def _compute_prior_mean(self, site: np.ndarray, persistent_weight: float, years: Any) -> np.ndarray:
        persistent, transient = self.site_priors[["lasting", "recent"]].to_numpy()[site].T
        return persistent_weight * persistent + self._compute_autocorrelation(years) * transient

    def _compute_cross_covariance(self, row_effects: _Effects, column_effects: _Effects) -> np.ndarray:
        """Return the prior covariance between two sets of site effects."""
        persistent_sd, transient_sd, correlation = (
            self.site_priors[name].to_numpy() for name in ("lasting_sd", "recent_sd", "correlation")
        )
        (row_sites, row_persistent, row_years), (column_sites, column_persistent, column_years) = (
            row_effects,
            column_effects,
        )
        row_decay, column_decay = (
            np.zeros(len(site)) if years is None else self._compute_autocorrelation(years) + 0 * site
            for site, years in ((row_sites, row_years), (column_sites, column_years))
        )
        cross_term = (correlation * persistent_sd * transient_sd)[row_sites, None]
        covariance = row_persistent * column_persistent * persistent_sd[row_sites, None] ** 2
        covariance = covariance + cross_term * (row_persistent * column_decay + column_persistent * row_decay[:, None])
        covariance = (covariance + np.outer(row_decay * transient_sd[row_sites] ** 2, column_decay)) * (
            row_sites[:, None] == column_sites
        )
        if row_years is None or column_years is None:
            return covariance
        lag_years = abs(np.subtract.outer(row_years + 0 * row_sites, column_years + 0 * column_sites))
        innovation = np.exp(-lag_years / self.hyperparameters["drift_years"]) - np.outer(row_decay, column_decay)
        return (
            covariance
            + self._compute_site_covariances(self.hyperparameters)[1][np.ix_(row_sites, column_sites)] * innovation
        )

    @property
    def _visit_effects(self) -> _Effects:
        return self._site, 1, self._years

    def _compute_covariance(self, scales: dict[str, float]) -> np.ndarray:
        noise = scales["visit_sd"] ** 2 * self.noise_inflation + 1 / self.precision
        return self._compute_cross_covariance(self._visit_effects, self._visit_effects) + np.diag(noise)

    @cached_property
    def _offset(self) -> Any:
        return self._compute_prior_mean(self._site, 1, self._years)

    def fit_site_effects(self, expected: np.ndarray) -> Self:
        """Run the variational updates about `expected`, with the hyperparameters fixed at the earlier fit's."""
        model = replace(self, expected=expected)
        for _ in range(2 * VARIATIONAL_UPDATE_COUNT):
            model = model._update_pseudo_observations()
        return model

    def tabulate_sites(self, final_log_density: np.ndarray) -> pd.DataFrame:
        all_sites = np.arange(len(self.site_priors))
        persistent_effects, transient_effects = (all_sites, 1, None), (all_sites, 0, self.last_year)
        cross_covariances = [
            self._compute_cross_covariance(effects, self._visit_effects)
            for effects in (persistent_effects, transient_effects)
        ]
        persistent = (
            final_log_density
            + self.site_priors["lasting"].to_numpy()
            + self._dual_coefficients @ cross_covariances[0].T
        )
        transient = (
            self._compute_prior_mean(all_sites, 0, self.last_year) + self._dual_coefficients @ cross_covariances[1].T
        )
        components = (persistent_effects, transient_effects)
        draws = (persistent - persistent.mean(0), transient - transient.mean(0))

        def compute_covariance(i: int, j: int) -> np.ndarray:
            explained = (cross_covariances[i] @ self._inverse * cross_covariances[j]).sum(axis=1)
            among_draws = (draws[i] * draws[j]).mean(axis=0)
            return self._compute_cross_covariance(components[i], components[j]).diagonal() - explained + among_draws

        persistent_sd, transient_sd = (np.sqrt(np.maximum(compute_covariance(i, i), 1e-12)) for i in (0, 1))
        return self.site_priors[["longitude", "latitude"]].assign(
            lasting=persistent.mean(axis=0),
            recent=transient.mean(axis=0),
            lasting_sd=persistent_sd,
            recent_sd=transient_sd,
            correlation=np.clip(compute_covariance(0, 1) / persistent_sd / transient_sd, -1, 1),
        )


@dataclass(frozen=True, eq=False)
class Revisits(Transects):
    """Transects that follow a fit.

    Predictions are the density at each visit, then at every site in the last year of the earlier surveys, then at
    every site in the last year of these. The first `fitted_site_count` sites were in the fit.
    """

    site_model: _ConditionedSiteModel
    fitted_site_count: int = 0

    @classmethod
    def from_fit(
        cls, transects: Transects, table: pd.DataFrame, errors: Mapping[str, float], study: PreparedScenario
    ) -> Self:
        """Condition `transects` on the site `table` and error hyperparameters that a fit stored for that survey."""
        surveys, site_priors = _merge_sites(transects.surveys, table[list(SITE_COLUMNS)], study)
        region_sd = errors.get("region_sd", _REGIONAL_SD_FRACTION * errors["drift_sd"])
        scales = {name: float(errors[name]) for name in ("site_sd", "visit_sd", "drift_years")}
        scales |= {"region_sd": region_sd, "drift_sd": (errors["drift_sd"] ** 2 - region_sd**2) ** 0.5}
        variance = sum(errors[name] ** 2 for name in ("site_sd", "drift_sd", "visit_sd"))
        new_site_prior = {"lasting": np.log(errors["survey_share"]) - variance / 2, "recent": 0}
        new_site_prior |= {"lasting_sd": errors["site_sd"], "recent_sd": errors["drift_sd"], "correlation": 0}
        initial_model = _ConditionedSiteModel.from_surveys(surveys, UNIT_CATCHABILITY, None)
        sites = replace(
            initial_model,
            hyperparameters=scales,
            site_priors=site_priors.fillna(new_site_prior),
            prior_year=int(errors[LAST_SURVEY_YEAR_KEY]),
            errors=errors,
        )
        return cls(sites, surveys, transects.likelihood_weight, transects.is_main, len(table))

    @cached_property
    def _predicted_visits(self) -> Surveys:
        with_prior_year = self.surveys.append_all_sites(self.site_model.prior_year)
        return with_prior_year.append_all_sites(self.site_model.last_year)

    def _split_log_densities(self, expected: np.ndarray) -> list[np.ndarray]:
        """Return log densities at the visits and in the last year, as changes since `prior_year` at fitted sites."""
        visit_count, site_count = len(self.surveys.visits), len(self.surveys.xy_m)
        at_visits, baseline, final = np.hsplit(
            self.surveys.to_model_log(expected), [visit_count, visit_count + site_count]
        )
        baseline = baseline * (np.arange(site_count) < self.fitted_site_count)
        return [at_visits - baseline[:, self.surveys.sites], final - baseline]

    @property
    def observed_table(self) -> pd.DataFrame:
        """The observations, with each fitted site's earlier density in the column `no_change`."""
        site_priors, site = self.site_model.site_priors, self.surveys.sites
        per_m2 = np.exp(site_priors["lasting"] + site_priors["recent"]).to_numpy()[site]
        return super().observed_table.assign(no_change=np.where(site < self.fitted_site_count, per_m2, np.nan))


def _merge_sites(surveys: Surveys, table: pd.DataFrame, study: PreparedScenario) -> tuple[Surveys, pd.DataFrame]:
    """Renumber the sites of `surveys`: those in `table` first, then the visited sites that it lacks."""
    lon_lat, fitted_site_count = table[["longitude", "latitude"]].to_numpy(), len(table)
    tree = KDTree(to_geocentric_km(*lon_lat.T))
    site = tree.query(to_geocentric_km(*surveys.lon_lat.T), distance_upper_bound=2 * SAME_SITE_M / 1000)[1]
    new_sites = np.intersect1d(np.flatnonzero(site == fitted_site_count), surveys.sites)
    site[new_sites] = fitted_site_count + np.arange(len(new_sites))
    earlier = build_planned_surveys(study, lon_lat, [0], 1)
    visits = surveys.visits.assign(site=site[surveys.sites])
    joined = replace(
        surveys,
        visits=visits.groupby(["site", "year"], as_index=False).sum(),
        xy_m=np.vstack([earlier.xy_m, surveys.xy_m[new_sites]]),
        weights=csr_array(vstack([earlier.weights, surveys.weights[new_sites]])),
        lon_lat=np.vstack([lon_lat, surveys.lon_lat[new_sites]]),
    )
    new_positions = pd.DataFrame(surveys.lon_lat[new_sites], columns=["longitude", "latitude"])
    return joined, pd.concat([table, new_positions], ignore_index=True)
