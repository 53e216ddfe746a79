"""The update workflow: each source of new observations is assimilated in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from habitats.errors import InputError, ValidationMessages
from kelpcast.assimilation import fit_files, scenario_changes
from kelpcast.assimilation import verification as assimilation_verification
from kelpcast.assimilation.adoption import adopt_rules
from kelpcast.assimilation.harvests import find_new_seasons
from kelpcast.assimilation.input_checks import reject_changed_inputs
from kelpcast.assimilation.lobster_posterior import (
    SERIES_KEY_COLUMNS,
    LobsterPosterior,
    LobsterSeries,
    classify_series_rows,
    get_last_lobster_fit_year,
    read_historical_series,
)
from kelpcast.assimilation.new_observations import (
    ClassifiedObservations,
    StatusYears,
    check_statuses,
    classify_observations,
)
from kelpcast.assimilation.particles import ParticleEnsemble, tabulate_hypothesis_weights
from kelpcast.assimilation.previous_run import PreviousRun
from kelpcast.assimilation.report import NO_CHANGE_CAUSE, BridgingStage, UpdateResult, publish_update
from kelpcast.assimilation.scenario_changes import FIT_KEYS, ScenarioConfig, get_config_value
from kelpcast.assimilation.urchin_posterior import UrchinPosterior
from kelpcast.execution.cost_estimate import require_capacity
from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import OutputDirectory
from kelpcast.execution.replicates import DiskReplicateStore, run_missing_replicates
from kelpcast.forecast.dataset import build_series_dataset, summarise_replicates
from kelpcast.inference.particle_filter import CONFLICT_P_VALUE
from kelpcast.observations.ledger import Status
from kelpcast.planning.outcome import Outcome
from kelpcast.scenario.fit_changes import get_fitted_lobsters
from kelpcast.scenario.loader import RawScenario
from kelpcast.scenario.preparation import PreparedScenario, prepare_scenario
from management_areas.rule_types import Tac


@dataclass(eq=False)
class Assimilator:
    """Sequential assimilation into the current scenario, whose fits are replaced after each source.

    `config` and `study` are the resolved and prepared forms of that scenario, and `scenario_name` is its file.
    """

    config: ScenarioConfig
    study: PreparedScenario
    scenario_name: str
    executor: Executor
    output: OutputDirectory
    messages: ValidationMessages
    conflict_messages: list[str] = field(default_factory=list)
    _ensembles: list[ParticleEnsemble] = field(default_factory=list)

    def _reload_study(self) -> PreparedScenario:
        self.study = prepare_scenario(RawScenario(self.config, Path(), self.scenario_name), verify_fits=False)
        return self.study

    def _check_conflict(self, source: str, p_value: float, refit_command: str) -> bool:
        """Return whether `p_value` indicates a prior-data conflict, and record a message if it does."""
        if p_value < CONFLICT_P_VALUE:
            self.conflict_messages.append(
                f"The new data ({source}) are too surprising to update from (p = {p_value:.1g}), so "
                "are not taken in, and this forecast is out of date. Check them. If they are "
                f"right, refit in full, with the old data too: `kelpcast {refit_command} {self.scenario_name}`."
            )
        return p_value < CONFLICT_P_VALUE

    @property
    def _staging_directory(self) -> Path:
        return self.output.staging_directory.absolute()

    @property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.study.scenario.ensemble.seed, len(self._ensembles)])

    def _save_lobsters(self, posterior: LobsterPosterior) -> None:
        self.config = fit_files.write_fit_table(
            self.config, self._staging_directory, "lobsters.fitted", posterior.table
        )
        self._reload_study()

    def assimilate_lobsters(self, series: LobsterSeries | None) -> Iterator[tuple[str, PreparedScenario]]:
        """Assimilate `series`, and yield its title and the updated study unless it is rejected.

        Afterwards the fit has the digest of the current inputs, even if `series` is None.
        """
        if not series:
            if get_fitted_lobsters(self.study.model):
                self._save_lobsters(LobsterPosterior(self.study))
            return
        if not self.study.scenario.lobsters.fitted:
            self.messages.warnings.append(
                f"The {series.title} are not taken in, as the lobsters have no fit to update. Make "
                f"one with `kelpcast assess {self.scenario_name}`."
            )
            return
        posterior = LobsterPosterior(self.study)
        ensemble = posterior.build_ensemble(series, self.executor, self.output.work_directory / "lobsters")
        observation_models = {0: series.fit_error_model(ensemble.sample_predictions(0))}
        is_rejected = self._check_conflict(
            series.title, ensemble.compute_predictive_p_value(observation_models), "assess"
        )
        if is_rejected:
            posterior.mark_outdated()
        else:
            ensemble.assimilate(observation_models, self._rng)
            posterior.arrays = ensemble.resample_draws()
            self._ensembles.append(ensemble)
        self._save_lobsters(posterior)
        if not is_rejected:
            yield series.title, self.study

    def assimilate_urchins(
        self, observations_by_hypothesis: list[ClassifiedObservations]
    ) -> Iterator[tuple[str, PreparedScenario]]:
        """Assimilate each new source in turn, and yield its label and the updated study unless it is rejected.

        Afterwards the draws have the digest of the current inputs, even if no observation was new.
        """
        model, posteriors = self.study.model, []
        for hypothesis_index, (alternative, observations) in enumerate(
            zip(self.study.hypothesis_studies, observations_by_hypothesis, strict=True)
        ):
            replicates = range(self.study.scenario.ensemble.replicates)
            assigned_replicates = [
                replicate for replicate in replicates if model.get_hypothesis_index(replicate) == hypothesis_index
            ]
            checkpoint_directory = self.output.work_directory / f"urchins_{hypothesis_index}"
            posteriors.append(
                UrchinPosterior(
                    alternative, observations, assigned_replicates, self.study, self.executor, checkpoint_directory
                )
            )
        is_saved = False
        for source in dict.fromkeys(
            source for observations in observations_by_hypothesis for source in observations.new
        ):
            if self._check_conflict(source, self._compute_p_value(source, posteriors), "calibrate"):
                for posterior in posteriors:
                    posterior.is_outdated, is_saved = True, False
                continue
            self._update_weights(source, posteriors)
            for posterior in posteriors:
                if source in posterior.sources and posterior.ensemble not in self._ensembles:
                    self._ensembles.append(posterior.ensemble)
                posterior.assimilate(source, self._rng)
            is_saved = True
            yield source, self._save_urchins(posteriors)
        if not is_saved and (model.draws or any(posterior.assimilated_sources for posterior in posteriors)):
            self._save_urchins(posteriors)

    def _save_urchins(self, posteriors: list[UrchinPosterior]) -> PreparedScenario:
        self.config = fit_files.write_urchin_draws(self.config, self._staging_directory, posteriors)
        return self._reload_study()

    @property
    def _weights(self) -> np.ndarray:
        return np.array([hypothesis.weight for hypothesis in self.study.model.hypotheses] or [1])

    def _compute_p_value(self, source: str, posteriors: list[UrchinPosterior]) -> float:
        """Return the weighted mean predictive p-value. It is 1 under a hypothesis that does not use `source`."""
        p_values = [
            posterior.ensemble.compute_predictive_p_value(posterior.tune_observation_models(source))
            if source in posterior.sources
            else 1
            for posterior in posteriors
        ]
        return float(self._weights @ p_values)

    def _update_weights(self, source: str, posteriors: list[UrchinPosterior]) -> None:
        ensemble_observations = [
            (posterior.ensemble, posterior.tune_observation_models(source))
            for posterior in posteriors
            if source in posterior.sources
        ]
        hypotheses = self.study.model.hypotheses
        if len(ensemble_observations) == len(hypotheses) > 1:
            table = tabulate_hypothesis_weights(hypotheses, ensemble_observations, source, self._rng)
            if table is not None:
                self.config = fit_files.write_hypothesis_weights(self.config, self._staging_directory, table)

    @property
    def method_notes(self) -> list[str]:
        """The report's notes on the effective sample size, and on whether draws were moved."""
        if not self._ensembles:
            return []
        smallest = min(self._ensembles, key=lambda ensemble: ensemble.min_effective_draws / ensemble.draw_count)
        move_note = (
            " The evidence was too strong for weights alone, so the draws were also moved toward "
            "it, which is rough on a reef that is tipping. Refit in full every few years."
        )
        return [
            f"The update rests on at least {smallest.min_effective_draws:.0f} effective draws of each "
            f"{smallest.draw_count}.{move_note if any(ensemble.was_moved for ensemble in self._ensembles) else ''}"
        ]


BridgingStep = tuple[str, PreparedScenario]  # a cause, and the study with that change applied
_VERSION_CAUSE, _END_YEAR_CAUSE = "this version of kelpcast", "a new last year"


class ForecastUpdate:
    """An update of a previous run. The constructor reads and validates all inputs, and simulates nothing.

    `current` is the resolved scenario, and `ensemble_overrides` has any [ensemble] keys that the caller set.
    """

    def __init__(
        self,
        previous_run: PreviousRun,
        current: RawScenario,
        ensemble_overrides: ScenarioConfig,
        output: OutputDirectory,
    ) -> None:
        self._previous_run, self._scenario_name, self._output = previous_run, current.name, output
        self.messages, self._status_years = ValidationMessages(), StatusYears()
        previous_config = fit_files.copy_fit_files(previous_run.config, output.staging_directory.absolute())
        self._config = self._inherit_settings(current.config, previous_config, ensemble_overrides)
        self._start_config = scenario_changes.build_start_config(previous_config, self._config)
        changed_keys = scenario_changes.find_changed_keys(self._start_config, self._config)
        self._current_study = self._prepare_study(self._config)
        self._start_study = self._prepare_study(self._start_config) if changed_keys else self._current_study
        self._series = self._read_series()
        series_catches = scenario_changes.read_series_catches(self._series, self._start_study, self._current_study)
        if series_catches:
            self._config = scenario_changes.append_catches(
                self._config, series_catches, self._current_study.model.rules.area_names
            )
            self._current_study = self._prepare_study(self._config)
        self._catches = scenario_changes.find_new_catches(self._start_study, self._current_study, series_catches)
        reject_changed_inputs(self._start_study, self._current_study, self._catches)
        self._observations = classify_observations(self._current_study, self._status_years)
        check_statuses(self._status_years, self.messages)
        self._adopted_study = self._prepare_adopted()
        self.messages.warnings += self._current_study.messages.warnings

    def _prepare_study(self, config: ScenarioConfig) -> PreparedScenario:
        return prepare_scenario(RawScenario(config, Path(), self._scenario_name), verify_fits=False)

    def _prepare_adopted(self) -> PreparedScenario | None:
        """Return last year's model under the rules now adopted, or None if they are last year's."""
        config = adopt_rules(self._start_config, self._config, self._current_study.scenario)
        if not (changed_keys := scenario_changes.find_changed_keys(self._start_config, config)):
            return None
        study = (
            self._prepare_study(config) if scenario_changes.has_changed(config, self._config) else self._current_study
        )
        study = scenario_changes.remove_catches(study, self._catches, self._start_study)
        is_same = changed_keys == [Tac.section] and not scenario_changes.has_other_limits(
            self._start_study, study, study.model.years
        )
        return None if is_same else study

    def _inherit_settings(
        self, current: ScenarioConfig, previous: ScenarioConfig, ensemble_overrides: ScenarioConfig
    ) -> ScenarioConfig:
        """Return `current` with the fits, [ensemble] settings and any selected hypothesis of `previous`."""
        config = scenario_changes.copy_config_keys(
            current, previous, *FIT_KEYS, "ensemble", *{"hypothesis"} - current.keys()
        )
        config["ensemble"] |= ensemble_overrides
        if get_config_value(config, "fitted.weights"):
            config = scenario_changes.remove_hypothesis_weights(config)
        for key in (*FIT_KEYS, "ensemble") if not ensemble_overrides else FIT_KEYS:
            if get_config_value(current, key) and scenario_changes.has_changed(
                get_config_value(current, key), get_config_value(config, key)
            ):
                self.messages.notes.append(
                    f"{key} is as in {self._previous_run.directory}, and not as in {self._scenario_name}."
                )
        return config

    def _read_series(self) -> pd.DataFrame:
        section = self._previous_run.scenario.assessment
        previous = read_historical_series(section, self._current_study, ValidationMessages())
        current = read_historical_series(self._current_study.scenario.assessment, self._current_study, self.messages)
        series = classify_series_rows(current, previous, get_last_lobster_fit_year(self._current_study))
        for status, measure, year in series[["standing", "measure", "year"]].values:
            self._status_years.setdefault((Status(status), measure), set()).add(year)
        # A catch in last year's table is not applied to a year that the urchins are fitted to.
        previous_keys = {*previous[SERIES_KEY_COLUMNS].itertuples(index=False, name=None)}
        was_listed = [key in previous_keys for key in series[SERIES_KEY_COLUMNS].itertuples(index=False, name=None)]
        is_fitted = (series["measure"] == "catch_t") & (series["year"] <= (self._start_study.hindcast_until or 0))
        return series.assign(is_new=series["is_new"] & ~(is_fitted & np.array(was_listed, bool)))

    def _iter_rule_steps(self) -> Iterator[BridgingStep]:
        """Yield a step for each changed rule. A step that is not a valid scenario is merged with the next."""
        config, keys = self._start_config, scenario_changes.find_changed_keys(self._start_config, self._config)
        other_years = set(self._current_study.model.years) - {tac.first_year for tac in self._catches}
        without_catches = scenario_changes.remove_catches(self._current_study, self._catches, self._start_study)
        has_limits = scenario_changes.has_other_limits(self._start_study, without_catches, other_years)
        if self._catches and has_limits:
            config = scenario_changes.append_catches(config, self._catches, self._current_study.model.rules.area_names)
        elif not has_limits:
            config = scenario_changes.copy_config_keys(config, self._config, "fishery.tac")
            keys = [key for key in keys if key != "fishery.tac"]
        steps = [(assimilation_verification.CATCHES_SOURCE, config)] if self._catches else []
        steps += scenario_changes.iter_cumulative_configs(
            config, self._config, sorted(keys, key=lambda key: key != "fishery.tac")
        )
        causes = []
        for cause, step_config in steps:
            causes.append(cause)
            try:
                study = self._current_study if step_config is steps[-1][1] else self._prepare_study(step_config)
            except InputError:
                continue
            yield ", ".join(causes), study
            causes.clear()

    def _simulate_study(
        self, study: PreparedScenario, name: str, label: str, executor: Executor, has_maps: bool = False
    ) -> DiskReplicateStore:
        """Run `study`, with checkpoints in the work directory `name`."""
        model = study.model if has_maps else replace(study.model, map_years=(study.model.years[-1],), zones=None)
        store = DiskReplicateStore(self._output.work_directory / name, study.scenario.ensemble.replicates)
        run_missing_replicates([store], model, study.build_random_streams(), executor, label)
        return store

    def _forecast_adopted(self, executor: Executor) -> xr.Dataset | None:
        if not self._adopted_study:
            return None
        store = self._simulate_study(
            self._adopted_study, "adopted", "Last year's model, with the adopted rules", executor, True
        )
        return build_series_dataset(self._adopted_study, store.read_series())

    def _verify_forecast(self, series: list[LobsterSeries], results: xr.Dataset, executor: Executor) -> pd.DataFrame:
        """`results` are those of last year's model under the adopted rules."""
        study, work_directory = self._adopted_study or self._start_study, self._output.work_directory
        has_new_observations = any(classified.new for classified in self._observations)
        observations = (
            classify_observations(study, {})
            if has_new_observations and study is not self._current_study
            else self._observations
        )
        seasons, lobster_series = (
            find_new_seasons(self._start_study, self._current_study),
            {source.title: [source] for source in series},
        )
        return assimilation_verification.concatenate_scores(
            *assimilation_verification.verify_catches(study, results, self._catches),
            *assimilation_verification.verify_harvests(
                self._current_study, seasons, executor, work_directory / "harvests"
            ),
            *assimilation_verification.verify_new_observations(
                study, observations, lobster_series, executor, work_directory / "verification"
            ),
        )

    def run(self, executor: Executor) -> Outcome:
        """Verify the previous forecast, assimilate the new observations, and publish the bridging analysis."""
        require_capacity(self._current_study, self._output, 2)
        series, adopted = (
            LobsterSeries.from_series(self._series, self._current_study.model.rules),
            self._forecast_adopted(executor),
        )
        verification = self._verify_forecast(series, adopted or self._previous_run.results, executor)
        assimilator = Assimilator(
            self._config, self._current_study, self._scenario_name, executor, self._output, self.messages
        )
        steps, previous_run = [*self._iter_rule_steps()], self._previous_run
        steps += assimilator.assimilate_lobsters(series[0] if series else None)
        steps += assimilator.assimilate_urchins(self._observations)
        if previous_run.scenario.time.end != self._current_study.scenario.time.end:
            steps.insert(0, (_END_YEAR_CAUSE, self._start_study))
        elif not previous_run.is_current_version:
            steps.insert(0, (_VERSION_CAUSE, self._start_study))
        # Only the last step needs its maps. It uses the final study, which includes any later outdated flags.
        *leading_steps, (last_cause, _) = steps or [(NO_CHANGE_CAUSE, self._current_study)]
        stages = [BridgingStage.from_series("", previous_run.results)]
        for step_index, (cause, study) in enumerate([*leading_steps, (last_cause, assimilator.study)]):
            store = self._simulate_study(
                study, f"step_{step_index}", f"With {cause}", executor, has_maps=step_index == len(leading_steps)
            )
            stages.append(BridgingStage.from_series(cause, store.read_series()))
        results = summarise_replicates(study, store)
        result = UpdateResult(
            previous_run,
            results,
            stages,
            verification,
            assimilator.conflict_messages,
            assimilator.method_notes,
            adopted,
        )
        return publish_update(result, study, self.messages, executor, self._output)
