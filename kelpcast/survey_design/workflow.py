"""The survey design workflow of `kelpcast monitor`: select sites, evaluate the designs, and write the report."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from habitats.errors import InputError, format_option
from habitats.grid import bin_points
from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import Destination, open_output
from kelpcast.forecast.workflow import build_manifest, collect_run_inputs
from kelpcast.observations.surveys import build_planned_surveys
from kelpcast.planning.options import Plan
from kelpcast.reporting.analysis import Analysis
from kelpcast.scenario import schema
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.survey_design import report, sites, value_of_information
from kelpcast.survey_design.report import (
    EVEN_DESIGN,
    EXISTING_DESIGN,
    EXPERIMENT_DESIGN,
    OPTIMISED_DESIGN,
    SurveyDesign,
)
from kelpcast.survey_design.simulated_surveys import SimulatedSurveys, simulate_surveys
from kelpcast.survey_design.sites import Candidates
from management_areas.rule_types import Reserve

_VISITS_PER_PAIR = 4
_BUDGET_MULTIPLIERS = 0.25, 0.5, 1, 2, 4
_YEAR_OFFSETS = 0, 5, 10
_MIN_REPLICATES = 60
_DRAFT_REPLICATES = 60
_MAX_RUNS = 4000


@dataclass(frozen=True, eq=False)
class SurveyDesigner:
    """A request for a survey design.

    Attributes:
        transects: The total budget.
        per_site: The number of transects at each site.
        zone: The indices of the parcels that new sites are restricted to.
        required_sites_path: A table of sites that must be included.
        reserve_study: The scenario with an experimental reserve appended as its last reserve.
        plan: The TAC options for which to compute the value of information.
    """

    study: PreparedScenario
    transects: int
    year: int
    per_site: int
    zone: np.ndarray | None = None
    required_sites_path: Path | None = None
    reserve_study: PreparedScenario | None = None
    plan: Plan | None = None

    def __post_init__(self) -> None:
        if (run_count := self._replicate_count * len(self.study.model.hypotheses)) > _MAX_RUNS:
            raise InputError(
                f"{self._replicate_count:,} replicates under each hypothesis make {run_count:,} runs, and "
                f"monitor's limit is {_MAX_RUNS:,}. Lower {format_option('replicates')}, or keep fewer "
                "hypotheses."
            )
        if self.reserve_study and self.transects < _VISITS_PER_PAIR:
            raise InputError(
                f"An experiment takes {_VISITS_PER_PAIR} transects or more: inside and outside, "
                f"before and after. Raise {format_option('transects')}."
            )
        if self.reserve_study and not self.study.model.years[0] < self._reserve.first_year <= self.year:
            raise InputError(
                f"The reserve closes in {self._reserve.first_year}, which must be after the run's "
                f"first year and no later than the survey. Set {format_option('from_')}."
            )

    @property
    def _reserve(self) -> Reserve:
        assert self.reserve_study is not None
        return self.reserve_study.model.rules.select_by_type(Reserve)[-1]

    @property
    def _transect_m2(self) -> float:
        return (self.study.scenario.calibration.surveys or schema.SurveyFile()).transect_m2

    @property
    def _replicate_count(self) -> int:
        requested_count = _DRAFT_REPLICATES if self.study.draft else self.study.scenario.ensemble.replicates
        return max(requested_count, _MIN_REPLICATES)

    def run_design(self, executor: Executor, destination: Destination) -> Analysis:
        """Design the survey and build its report, writing the outputs if `destination` names a directory."""
        study, site_count = self.study, self.transects // self.per_site
        candidates = sites.build_candidates(study, site_count, self.zone, self.required_sites_path)
        self._validate_candidates(candidates, site_count)
        related_inputs = [
            related_study and collect_run_inputs(related_study)
            for related_study in (self.reserve_study, self.plan and self.plan.study)
        ]
        request = [self.transects, self.year, self.per_site, candidates.table.round(6).to_dict("list")]
        inputs = collect_run_inputs(study)
        with open_output(destination, inputs | {"monitor": request, "others": related_inputs}) as output:
            design = self._optimise_design(candidates, output.work_directory, executor)
            analysis = report.build_design_analysis(study, design)
            if output.directory:
                report.write_design_outputs(output.staging_directory, study, design, analysis, executor)
                output.publish(build_manifest(study, inputs) | {"findings": analysis.findings})
        return analysis

    def _validate_candidates(self, candidates: Candidates, site_count: int) -> None:
        if (required_count := candidates.table["required"].sum()) > site_count:
            raise InputError(
                f"{format_option('sites')} has {required_count} sites, and the budget pays for {site_count}. Raise "
                f"{format_option('transects')}, or lower {format_option('per_site')}."
            )
        if (square_count := len(set(candidates.square[candidates.table["parcel"]]))) < site_count:
            self.study.messages.warnings.append(
                f"There is room for about {square_count} sites, so they take more transects each than the "
                f"{self.per_site} that were simulated. Raise {format_option('per_site')}."
            )

    def _simulate_surveys(
        self,
        study: PreparedScenario,
        table: pd.DataFrame,
        years: list[int],
        square: np.ndarray,
        cache_prefix: Path,
        executor: Executor,
    ) -> SimulatedSurveys:
        lon_lat = table[["longitude", "latitude"]].to_numpy()
        surveys = build_planned_surveys(study, lon_lat, years, self.per_site * self._transect_m2)
        return simulate_surveys(study, surveys, square, self._replicate_count, cache_prefix, executor)

    def _build_designs(
        self, candidates: Candidates, simulated: SimulatedSurveys, site_count: int
    ) -> dict[str, np.ndarray]:
        """Select the candidate indices of the optimised, evenly spread and existing-site designs."""
        table = candidates.table
        parcel, kind = table["parcel"].to_numpy(), table["kind"].to_numpy()
        required = np.flatnonzero(table["required"])
        designs = {
            OPTIMISED_DESIGN: simulated.select_best_visits(
                site_count, candidates.square[parcel], required, candidates.is_allowed[parcel]
            )
        }
        for name, site_kind in (EVEN_DESIGN, sites.NEW), (EXISTING_DESIGN, sites.REVISIT):
            if len(rows := np.flatnonzero(kind == site_kind)):
                designs[name] = rows[
                    sites.select_evenly_spaced(self.study.geography.parcels.xy_m[parcel[rows]], site_count)
                ]
        return designs

    def _optimise_design(self, candidates: Candidates, checkpoint_directory: Path, executor: Executor) -> SurveyDesign:
        study, table = self.study, candidates.table
        years = [self.year + year_index for year_index in _YEAR_OFFSETS if self.year + year_index in study.model.years]
        all_surveys = self._simulate_surveys(
            study, table, years, candidates.square, checkpoint_directory / "watching", executor
        )
        by_year = [
            all_surveys.select_visits(year_index * len(table) + np.arange(len(table)))
            for year_index in range(len(years))
        ]
        rows = []
        for year, simulated in zip(years, by_year, strict=True):
            for budget in sorted(
                {max(round(multiplier * self.transects), self.per_site) for multiplier in _BUDGET_MULTIPLIERS}
            ):
                designs = self._build_designs(candidates, simulated, budget // self.per_site)
                for name, selected in designs.items():
                    row_key = {"design": name, "year": year, "transects": budget, "sites": len(selected)}
                    rows.append(row_key | simulated.select_visits(selected).compute_performance())
        selected = self._build_designs(candidates, by_year[0], self.transects // self.per_site)[OPTIMISED_DESIGN]
        survey_value = by_year[0].separation
        design = SurveyDesign(
            self.transects,
            self.year,
            self._transect_m2,
            self._replicate_count,
            candidates,
            survey_value,
            table.iloc[selected].assign(survey_value=survey_value[selected]),
            self._enforce_monotonic_accuracy(pd.DataFrame(rows)),
            by_year[0].select_visits(selected).compute_selections().mean(axis=1),
        )
        if self.reserve_study:
            design = self._add_experiment(design, checkpoint_directory, executor)
        if self.plan:
            tables = value_of_information.evaluate_tac_options(self.plan, checkpoint_directory / "options", executor)
            posterior_weights = by_year[0].select_visits(selected).posterior_weights
            information_value = value_of_information.compute_value_of_information(
                tables, self.plan, all_surveys.weights, posterior_weights
            )
            design = replace(design, information_value=information_value)
        return design

    def _enforce_monotonic_accuracy(self, table: pd.DataFrame) -> pd.DataFrame:
        """Make accuracy non-decreasing in the budget, keeping the value at the requested budget fixed.

        A larger survey can always be subsampled, so any decrease is Monte Carlo error.
        """
        for _, group in table.groupby(["design", "year"]):
            accuracy = group["chance_right"]
            is_larger, is_smaller = group["transects"] >= self.transects, group["transects"] <= self.transects
            for monotonic in accuracy[is_larger].cummax(), accuracy[is_smaller][::-1].cummin():
                table.loc[monotonic.index, "chance_right"] = monotonic
        return table

    def _add_experiment(self, design: SurveyDesign, checkpoint_directory: Path, executor: Executor) -> SurveyDesign:
        """Add a before-after control-impact (BACI) design, with half its transects in the year before closure."""
        assert self.reserve_study is not None
        transects_per_visit = min(self.per_site, self.transects // _VISITS_PER_PAIR)
        pair_count, baseline_year = (
            self.transects // (_VISITS_PER_PAIR * transects_per_visit),
            self._reserve.first_year - 1,
        )
        table = sites.select_experiment_sites(self.reserve_study, self._reserve.zone, pair_count)
        years, site_count = design.performance["year"].unique().tolist(), len(table)
        square = bin_points(self.reserve_study.geography.parcels.xy_m, design.candidates.side_m)[1]
        experiment_request = replace(self, per_site=transects_per_visit)
        all_surveys = experiment_request._simulate_surveys(
            self.reserve_study, table, [baseline_year, *years], square, checkpoint_directory / "closed", executor
        )
        rows = [
            {"design": EXPERIMENT_DESIGN, "year": year, "transects": self.transects, "sites": site_count}
            | all_surveys.select_visits(
                np.r_[:site_count, year_index * site_count : (year_index + 1) * site_count]
            ).compute_performance()
            for year_index, year in enumerate(years, 1)
        ]
        performance = pd.concat([design.performance, pd.DataFrame(rows)], ignore_index=True)
        return replace(
            design,
            performance=performance,
            experiment=table.assign(first_year=baseline_year, transects=transects_per_visit),
        )
