"""Posterior predictive survey counts, and the hypothesis weights that they imply."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import softmax

from habitats import crs as habitats_crs
from habitats.errors import InputError
from kelpcast.execution.executors import Executor
from kelpcast.inference import discriminant_analysis
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.surveys import SAME_SITE_M, Surveys
from kelpcast.observations.transects import simulate_counts_per_m2, simulate_visits_per_m2
from kelpcast.scenario.posterior_file import SITE_COLUMNS, SURVEY_ERROR_COLUMNS, read_more_sites, read_sites
from kelpcast.scenario.preparation import PreparedScenario
from local_dynamics.monte_carlo import create_process_rng
from spatial.random_streams import LAST_SURVEY_YEAR_KEY, RandomStreams

_MIN_SIMULATED_SURVEYS = 2000


def simulate_true_values(
    operator: ObservationOperator, replicate_streams: Sequence[RandomStreams], executor: Executor
) -> list[np.ndarray]:
    """Return the predictions of each observable of `operator`, with shape (replicate, value)."""
    return operator.split_predictions(
        np.vstack([*executor.map(ObservationOperator.simulate_predictions, operator, replicate_streams, "Replicates")])
    )


@dataclass(frozen=True, eq=False)
class SurveyModel:
    """The posterior predictive distribution of counts given the true density, under one hypothesis's fit.

    `errors` holds the error parameters of one of `more_surveys`. Those of the main survey are in the draws.
    """

    study: PreparedScenario
    surveys: Surveys
    site_sd_ratio: np.ndarray | float
    site_posteriors: dict[str, np.ndarray] | None
    last_survey_year: int
    errors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def from_main_survey(cls, study: PreparedScenario, surveys: Surveys) -> SurveyModel:
        fitted, draw, site_posteriors = study.scenario.fitted, study.model.get_draw(0), None
        last_survey_year = int(draw.get(LAST_SURVEY_YEAR_KEY, 0))
        if fitted and fitted.sites and "drift_sd" in draw and last_survey_year in study.model.years:
            table = read_sites(fitted.sites.source, study.scenario.hypothesis)
            # The map includes part of the transient effect, which then decays through urchin turnover.
            site_posteriors = _match_fitted_sites(
                study, surveys, table, _average_setting_at_sites(study, surveys, "survey_recent", 0.0)
            )
        site_sd_ratio = _average_setting_at_sites(study, surveys, "survey_spread", 1.0)
        return cls(study, surveys, site_sd_ratio, site_posteriors, last_survey_year)

    @classmethod
    def from_extra_survey(cls, study: PreparedScenario, surveys: Surveys) -> SurveyModel:
        fitted, table = study.scenario.fitted, pd.DataFrame({"survey": []})
        if fitted and fitted.more_sites:
            table = read_more_sites(fitted.more_sites.source, study.scenario.hypothesis)
        table = table[table["survey"] == surveys.name]
        if table.empty:
            raise InputError(
                f"calibration.more_surveys: the fit has no factor for {surveys.name}. Run "
                "`kelpcast calibrate` with it, and name the result's fitted.more_sites."
            )
        errors = table[list(SURVEY_ERROR_COLUMNS)].iloc[0].to_dict()
        site_posteriors = _match_fitted_sites(study, surveys, table[list(SITE_COLUMNS)].reset_index(drop=True), 0.0)
        return cls(study, surveys, 1.0, site_posteriors, int(errors[LAST_SURVEY_YEAR_KEY]), errors)

    @property
    def predicted_visits(self) -> Surveys:
        """The visits whose true density `simulate_log_counts` needs."""
        has_site_posteriors = self.site_posteriors is not None
        return self.surveys.append_all_sites(self.last_survey_year) if has_site_posteriors else self.surveys

    def simulate_log_counts(
        self, true_per_m2: np.ndarray, replicate_streams: Sequence[RandomStreams], repeat_count: int = 0
    ) -> np.ndarray:
        """Simulate log counts per m² with shape (replicate, repeat, visit), from each replicate's true densities."""
        ensemble = self.study.scenario.ensemble
        rng = create_process_rng(ensemble.seed, "scored counts")
        repeat_count = repeat_count or -(-_MIN_SIMULATED_SURVEYS // ensemble.replicates)
        draws = (self.study.model.get_draw(streams.replicate) | self.errors for streams in replicate_streams)
        return np.array(
            [
                self._simulate_replicate(densities, draw, repeat_count, rng)
                for densities, draw in zip(true_per_m2, draws, strict=True)
            ]
        )

    def _simulate_replicate(
        self, true_per_m2: np.ndarray, draw: dict[str, float], repeat_count: int, rng: np.random.Generator
    ) -> np.ndarray:
        surveys, site_posteriors, visit_count = self.surveys, self.site_posteriors, len(self.surveys.visits)
        visit_per_m2, site_sd_ratio, log_densities = true_per_m2[:visit_count], self.site_sd_ratio, []
        if "drift_sd" in draw:  # some stored fits have no transient site effect
            visit_per_m2, site_sd_ratio = (
                visit_per_m2 + surveys.counted.background_per_m2,
                np.sqrt((1 + site_sd_ratio**2) / 2),
            )
        for _ in range(repeat_count):
            per_m2 = simulate_counts_per_m2(surveys, visit_per_m2, draw, rng, site_sd_ratio)
            if site_posteriors is not None:
                visit_logs, baseline_logs = np.split(surveys.to_model_log(true_per_m2), [visit_count])
                change = visit_logs - baseline_logs[surveys.visits["site"]]
                conditioned_per_m2 = _simulate_fitted_sites(surveys, site_posteriors, change, draw, rng)
                per_m2 = np.where(np.isnan(conditioned_per_m2), per_m2, conditioned_per_m2)
            log_densities.append(surveys.to_observed_log(per_m2))
        return np.array(log_densities)


def simulate_log_densities(
    study: PreparedScenario, surveys: Surveys, replicate_streams: Sequence[RandomStreams], executor: Executor
) -> np.ndarray:
    """Simulate the main survey's log counts per m² under one hypothesis, with shape (replicate, repeat, visit)."""
    survey_model = SurveyModel.from_main_survey(study, surveys)
    return survey_model.simulate_log_counts(
        simulate_true_values(
            ObservationOperator(study.model, [survey_model.predicted_visits]), replicate_streams, executor
        )[0],
        replicate_streams,
    )


def _average_setting_at_sites(study: PreparedScenario, surveys: Surveys, name: str, default: float) -> np.ndarray:
    model = study.model
    return surveys.weights @ np.broadcast_to(model.settings.get(name, default), len(model.cell))


def _match_fitted_sites(
    study: PreparedScenario, surveys: Surveys, table: pd.DataFrame, mapped_transient: np.ndarray | float
) -> dict[str, np.ndarray]:
    """Return the columns of the fit's site `table` for each visit, with NaN at a site that was not fitted."""
    crs = study.geography.parcels.grid.crs
    fitted_xy_m, survey_xy_m = (
        np.column_stack(habitats_crs.transform(lon_lat[:, 0], lon_lat[:, 1], habitats_crs.LON_LAT, crs))
        for lon_lat in (table[["longitude", "latitude"]].to_numpy(), surveys.lon_lat)
    )
    row = KDTree(fitted_xy_m).query(survey_xy_m, distance_upper_bound=2 * SAME_SITE_M)[1]
    sites: pd.DataFrame = table.reindex(row).reset_index(drop=True)
    sites = sites.assign(lasting=sites["lasting"] + mapped_transient, recent=sites["recent"] - mapped_transient)
    return {name: sites[name].to_numpy()[surveys.visits["site"]] for name in sites}


def _simulate_fitted_sites(
    surveys: Surveys,
    site_posteriors: dict[str, np.ndarray],
    change: np.ndarray,
    draw: dict[str, float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate counts per m² from each site's posterior at the last survey, plus the modelled log `change`."""
    lag_years = abs(surveys.visits["year"].to_numpy() - draw[LAST_SURVEY_YEAR_KEY])
    autocorrelation = np.exp(-lag_years / draw["drift_years"])
    persistent_sd, transient_sd = site_posteriors["lasting_sd"], autocorrelation * site_posteriors["recent_sd"]
    variance = persistent_sd**2 + transient_sd**2 + 2 * site_posteriors["correlation"] * persistent_sd * transient_sd
    variance += draw["drift_sd"] ** 2 * (1 - autocorrelation**2)
    log_densities = site_posteriors["lasting"] + autocorrelation * site_posteriors["recent"] + change
    log_densities += np.sqrt(variance) * rng.standard_normal(len(log_densities))
    return simulate_visits_per_m2(surveys, log_densities, draw, rng)


# Both assumed. The survey's errors are only estimated, and none of the hypotheses is the truth.
LIKELIHOOD_EXPONENT = 0.5  # tempers the likelihood
RETAINED_WEIGHT_FRACTION = 0.2  # of its prior weight, which a hypothesis retains in any one update
_MIN_REPLICATES = 10


def update_hypothesis_weights(weights: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
    """Apply a tempered Bayes update along the last axis, and shrink the result toward the prior `weights`."""
    posterior = softmax(np.log(weights) + LIKELIHOOD_EXPONENT * log_likelihoods, axis=-1)
    return RETAINED_WEIGHT_FRACTION * weights + (1 - RETAINED_WEIGHT_FRACTION) * posterior


def tabulate_hypothesis_weights(study: PreparedScenario, surveys: Surveys | None, executor: Executor) -> pd.DataFrame:
    """Tabulate the hypothesis weights, updated by any visits in `surveys` that are later than the fit.

    The likelihood is a Gaussian synthetic likelihood (Wood 2010), fitted by linear discriminant analysis.
    """
    hypotheses, model = study.model.hypotheses, study.model
    weights = np.array([hypothesis.weight for hypothesis in hypotheses])
    table = pd.DataFrame(
        {
            "hypothesis": [hypothesis.name for hypothesis in hypotheses],
            "weight": weights,
            "weight_source": [hypothesis.weight_source for hypothesis in hypotheses],
        }
    )
    new_surveys = surveys and surveys.select_period(int(model.get_draw(0).get(LAST_SURVEY_YEAR_KEY, 0)) + 1, 9999)
    awaits_fit = not study.scenario.fitted and any(
        alternative.scenario.calibration.fit for alternative in study.hypothesis_studies
    )
    if len(hypotheses) < 2 or awaits_fit or not new_surveys or new_surveys.visits.empty:
        return table
    ensemble = study.scenario.ensemble
    replicates = [
        RandomStreams(ensemble.seed, replicate) for replicate in range(max(ensemble.replicates, _MIN_REPLICATES))
    ]
    log_densities = np.array(
        [
            simulate_log_densities(alternative, new_surveys, replicates, executor)
            for alternative in study.hypothesis_studies
        ]
    )
    log_likelihoods = discriminant_analysis.fit_discriminant(log_densities).compute_log_likelihoods(
        new_surveys.to_observed_log(new_surveys.per_m2)
    )
    years = new_surveys.visits["year"]
    span = " to ".join(dict.fromkeys(map(str, (years.min(), years.max()))))
    return table.assign(
        weight=update_hypothesis_weights(weights, log_likelihoods),
        weight_source=[
            f"{hypothesis.weight:.2f} ({hypothesis.weight_source}), updated by {len(years):,} unseen visits of {span}"
            for hypothesis in hypotheses
        ],
        earlier_weight=weights,
        log_likelihood=log_likelihoods - log_likelihoods.max(),
    )
