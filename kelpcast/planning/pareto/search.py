"""The Pareto search: NSGA-II on an emulator, validation on independent replicates, and regret across futures.

NSGA-II (Deb et al. 2002) runs on a radial basis function emulator, which is refitted after each
round of low-fidelity simulations. Areas are nearly independent, so each area has its own emulator
and one simulation samples all of them, which keeps the number of simulations small.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RBFInterpolator
from scipy.stats import qmc

from habitats.errors import InputError, format_option
from kelpcast.comparison.estimates import compute_regret, estimate_risk
from kelpcast.execution.cost_estimate import estimate_cost
from kelpcast.execution.ensemble import Fork, record_outputs, run_ensemble
from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import OutputDirectory
from kelpcast.io.array_store import load_or_compute_array
from kelpcast.planning import limits as planning_limits
from kelpcast.planning.limits import describe_infeasibility, is_within_limits, select_least_infeasible
from kelpcast.planning.options import STATUS_QUO, Plan, build_size_limit, prepare_plan
from kelpcast.planning.outcome import Outcome
from kelpcast.planning.pareto import scenario_export
from kelpcast.planning.pareto.decision_space import (
    Candidate,
    DecisionSpace,
    DecisionVariables,
    SearchConstraints,
    validate_search_arguments,
)
from kelpcast.planning.report import build_outcome, describe_sweep
from kelpcast.planning.selection import is_dominated
from kelpcast.planning.sweep import build_plan_table, evaluate_options
from kelpcast.planning.workflow import Planner
from kelpcast.scenario import loader
from kelpcast.scenario.preparation import prepare_scenario
from kelpcast.scenario.rules import Option
from kelpcast.scenario.variants import prepare_draft, prepare_draft_from_study
from management_areas.rule_types import Tac
from management_areas.schedule import Rules
from spatial.checkpoint import Branches

# Maps points, shape (point, dimension), to shape (point, 3): two objectives to minimise and the constraint violation.
ObjectiveFunction = Callable[[np.ndarray], np.ndarray]
_POPULATION_SIZE = 60


def find_pareto_front(catch_t: np.ndarray, cover_pct: np.ndarray) -> np.ndarray:
    """Return the indices of the points that are undominated in catch and cover, in ascending order of catch."""
    order = np.lexsort([cover_pct, -catch_t])
    running_min = np.minimum.accumulate(np.r_[np.inf, cover_pct[order]])[:-1]
    return order[cover_pct[order] < running_min][::-1]


def run_nsga2(evaluate_points: ObjectiveFunction, dimension_count: int, generations: int, seed: int) -> np.ndarray:
    """Run NSGA-II on the unit hypercube, and return the final population sorted by the first objective."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.config import Config
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class SearchProblem(Problem):
        def _evaluate(self, points: np.ndarray, out: dict[str, np.ndarray], *_: object, **__: object) -> None:
            out["F"], out["G"] = np.hsplit(evaluate_points(points), [2])

    Config.warnings["not_compiled"] = False
    problem = SearchProblem(n_var=dimension_count, n_obj=2, n_ieq_constr=1, xl=0.0, xu=1.0)
    population = minimize(problem, NSGA2(_POPULATION_SIZE), ("n_gen", generations), seed=seed).pop
    return population.get("X")[np.argsort(population.get("F")[:, 0])]


_BASE_FUTURE = "as written"
_MEASURES = ["barrens_cover_pct", "catch_t", "legal_pct_of_unfished", "npv_million_aud"]


def _evaluate_futures(
    draft_plan: Plan, new_rules: dict[str, Rules], validated: pd.DataFrame, directory: Path, executor: Executor
) -> pd.DataFrame:
    """Build futures.csv by adding each future's paired low-fidelity change to the `validated` rows of plan.csv.

    Regret is an option's loss of net present value relative to the best option in the same future.
    """
    models = {_BASE_FUTURE: draft_plan.study.model} | {
        name: future.model for name, future in draft_plan.study.futures.items()
    }
    tables = {}
    for index, (name, model) in enumerate(models.items()):
        plan = replace(draft_plan, study=replace(draft_plan.study, model=replace(model, map_years=(draft_plan.year,))))
        options = [
            Option(option_name, model.rules.override_from_year(rules, plan.first_year), {})
            for option_name, rules in new_rules.items()
        ]
        evaluation = evaluate_options(plan, options, directory / str(index), executor, label=f"Future {name}")
        tables[name] = build_plan_table(evaluation, options, plan).set_index("option")[_MEASURES]
    bias_correction = validated.set_index("option").loc[list(new_rules), _MEASURES] - tables[_BASE_FUTURE]
    table = pd.concat({name: future_table + bias_correction for name, future_table in tables.items()}, names=["future"])
    table[_MEASURES[:-1]] = table[_MEASURES[:-1]].clip(lower=0)
    table["regret_million_aud"] = table["npv_million_aud"].groupby("future").transform(compute_regret)
    replicate_count = draft_plan.study.scenario.ensemble.replicates
    return table.reset_index().assign(basis=f"rough: {replicate_count} paired draft replicates")


def describe_minimax_regret(table: pd.DataFrame, validated: pd.DataFrame, plan: Plan) -> str:
    """Name the option of minimax regret among those of `validated` that meet the stock floor."""
    best, regret_million_aud, is_restricted = planning_limits.select_minimax_regret(table, validated, plan)
    cover = table.loc[table["option"] == best.option, "barrens_cover_pct"]
    scope = " of the undominated options that best keep the stock floor" if is_restricted else ""
    return (
        f"Across {table['future'].nunique()} futures, “{best.option}” regrets least{scope}: at worst it gives up "
        f"about {regret_million_aud:,.1f} million {plan.settings.currency} at assumed prices. Its barrens "
        f"are then roughly {cover.min():.0f} to {cover.max():.0f}%.{planning_limits.describe_stock_risk(best, plan)}"
    )


MAX_VALIDATED_OPTIONS = 9
_ROUNDS, _TRIALS_PER_ROUND = 2, 20
_GENERATIONS = 50
_OTHER_AREAS_WEIGHT = 0.2  # the scale of the other areas' mean TAC as an input to an area's emulator
_EMULATED_MEASURES = ("barrens_cover_pct", "legal_pct_of_unfished", "catch_t")


def _count_initial_trials(space: DecisionSpace) -> int:
    return 16 + 14 * space.decode_point(np.zeros(space.dimension_count)).features.shape[1]


def _should_try_shared_tac(space: DecisionSpace, constraints: SearchConstraints) -> bool:
    return len(space.plan.areas) > 1 and not constraints.least_share


def _count_all_trials(space: DecisionSpace, constraints: SearchConstraints) -> int:
    return _count_initial_trials(space) + (_ROUNDS + _should_try_shared_tac(space, constraints)) * _TRIALS_PER_ROUND


def _simulate_outcomes(fork: Fork) -> np.ndarray:
    """Run one candidate, and return final states and mean flows with shape (area, measure)."""
    record, first_index = record_outputs(fork), fork.branch.model.years.index(fork.branch.first_year)
    outcomes = [
        record[name][first_index:].mean(axis=0) if name.endswith("_t") else record[name][-1]
        for name in _EMULATED_MEASURES
    ]
    return np.nan_to_num(outcomes).T


@dataclass(frozen=True, eq=False)
class SurrogateOptimiser:
    """The surrogate-assisted optimisation. Its draft plan has the low-fidelity model and replicates of the trials."""

    space: DecisionSpace
    constraints: SearchConstraints
    draft_plan: Plan
    directory: Path
    executor: Executor

    def _simulate_candidates(self, candidates: list[Candidate], label: str) -> np.ndarray:
        """Simulate `candidates`, and return outcomes with shape (candidate, area, measure, replicate).

        They are cached on disk by `label`, because a resumed search requests the same candidates.
        """
        plan = self.draft_plan

        def simulate() -> np.ndarray:
            study = plan.study
            years = range(study.model.years[0], plan.year + 1)
            rule_sets = [self.space.build_rules(candidate, study.geography) for candidate in candidates]
            branches = Branches.from_options(
                replace(study.model, years=years, map_years=()),
                plan.first_year,
                tuple(study.model.rules.override_from_year(rules, plan.first_year) for rules in rule_sets),
            )
            outcomes = run_ensemble(branches, study.build_random_streams(), _simulate_outcomes, self.executor, label)
            return np.stack([np.array(outcome)[:, list(plan.areas)] for outcome in outcomes], axis=-1)

        return load_or_compute_array(self.directory / f"{label}.npz", simulate)

    def _score_candidate(self, candidate: Candidate, outcome: np.ndarray) -> tuple[float, float, float]:
        """Return mean catch (t), mean barrens cover (%) and the constraint violation, which is 0 if feasible."""
        cover, stock, catch_t = outcome.transpose(1, 0, 2)
        constraints = self.constraints
        total_cover, probability = self.space.reef_fractions @ cover, self.draft_plan.settings.probability
        violations: list[Any] = [[0]]
        violations += [
            constraints.least_share - tac_t / tac_t.sum()
            for tac_t in (candidate.tac_t, candidate.initial_tac_t)
            if tac_t.any()
        ]
        if constraints.barrens_pct is not None:
            violations.append([(np.quantile(total_cover, probability) - constraints.barrens_pct) / 100])
        violations.append((self.draft_plan.floor_pct - np.quantile(stock, 1 - probability, axis=1)) / 100)
        total_violation = np.maximum(np.concatenate(violations), 0).sum()
        return float(catch_t.mean(axis=1).sum()), float(total_cover.mean()), float(total_violation)

    def _fit_emulator(
        self, candidates: list[Candidate], outcomes: np.ndarray
    ) -> Callable[[list[Candidate]], np.ndarray]:
        """Fit an interpolator for each area, and return a function that predicts the outcomes of candidates."""

        def build_inputs(batch: list[Candidate], area: int) -> np.ndarray:
            features = np.array([candidate.features for candidate in batch])
            other_tacs = np.delete(features[:, :, 0], area, axis=1)
            mean_other_tac = other_tacs.sum(axis=1) / max(other_tacs.shape[1], 1)
            return np.column_stack([features[:, area], _OTHER_AREAS_WEIGHT * mean_other_tac])

        areas = range(outcomes.shape[1])
        is_varying = [np.ptp(build_inputs(candidates, area), axis=0) > 1e-9 for area in areas]
        interpolators = [
            RBFInterpolator(build_inputs(candidates, area)[:, is_varying[area]], outcomes[:, area], smoothing=1e-3)
            for area in areas
        ]
        return lambda batch: np.stack(
            [interpolators[area](build_inputs(batch, area)[:, is_varying[area]]) for area in areas], axis=1
        )

    def _propose_candidates(self, emulate: Callable[[list[Candidate]], np.ndarray], seed: int) -> list[Candidate]:
        def evaluate_points(points: np.ndarray) -> np.ndarray:
            candidates = [self.space.decode_point(point) for point in points]
            return np.array([*map(self._score_candidate, candidates, emulate(candidates), strict=False)]) * [-1, 1, 1]

        population = run_nsga2(
            evaluate_points, self.space.dimension_count, _GENERATIONS + 3 * self.space.dimension_count, seed
        )
        return [self.space.decode_point(point) for point in _subsample_evenly(population, _TRIALS_PER_ROUND)]

    def find_front(self) -> list[Candidate]:
        """Return simulated candidates spaced along the Pareto front, or the least infeasible if none is feasible."""
        space, seed = self.space, self.draft_plan.study.scenario.ensemble.seed % 2**31
        self.directory.mkdir(exist_ok=True)
        points = qmc.LatinHypercube(space.dimension_count, rng=seed).random(_count_initial_trials(space))
        points[0, : len(space.genes) * len(space.plan.areas) : len(space.genes)] = 0  # no fishing
        candidates = [space.decode_point(point) for point in points]
        outcomes = self._simulate_candidates(candidates, "Trying mixes")
        for round_number in range(1, _ROUNDS + 1):
            proposals = self._propose_candidates(self._fit_emulator(candidates, outcomes), seed + round_number)
            outcomes = np.concatenate(
                [outcomes, self._simulate_candidates(proposals, f"Checking front {round_number}")]
            )
            candidates += proposals
        if _should_try_shared_tac(space, self.constraints):
            # A fleet that can move between areas may outperform every fixed split.
            proposals = [replace(candidate, is_shared=True) for candidate in proposals if candidate.tac_t.any()]
            if proposals:
                outcomes = np.concatenate([outcomes, self._simulate_candidates(proposals, "Sharing the TAC")])
                candidates += proposals
        catch_t, cover, violation = np.transpose([*map(self._score_candidate, candidates, outcomes, strict=False)])
        feasible = np.flatnonzero(violation == 0)
        if not len(feasible):
            return [candidates[np.lexsort([cover, violation])[0]]]
        front = feasible[find_pareto_front(catch_t[feasible], cover[feasible])]
        # Sample evenly by arc length, to cover both the flat and the steep parts of the front.
        steps = [np.diff(objective[front]) / max(np.ptp(objective[front]), 1e-12) for objective in (catch_t, cover)]
        arc_length = np.r_[0, np.cumsum(np.hypot(*steps))]
        nearest_indices = abs(arc_length - np.linspace(0, arc_length[-1], MAX_VALIDATED_OPTIONS)[:, None]).argmin(
            axis=1
        )
        return [candidates[index] for index in front[np.unique(nearest_indices)]]


def _subsample_evenly(items: np.ndarray, count: int) -> np.ndarray:
    return items[np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


_TRIAL_REPLICATES = 16
_MIN_PARCELS_TO_COARSEN = 600  # below this, larger cells save no time
_MAX_TAC_REDUCTIONS, _TAC_REDUCTION_FACTOR = 2, 0.9


@dataclass(frozen=True, eq=False)
class ParetoSearch:
    """The Pareto search workflow for `plan`, which was prepared from `raw_scenario`."""

    raw_scenario: loader.RawScenario
    plan: Plan
    variables: DecisionVariables
    constraints: SearchConstraints

    def __post_init__(self) -> None:
        validate_search_arguments(self.plan, self.variables, self.constraints)
        scenario_export.build_base_config(self.plan)
        if not self.space.max_tac_t.any():
            raise InputError(f"No planned area has reef to fish. Check {format_option('areas')}.")
        for bound in 0.0, 1.0:  # reject invalid TAC rules before any simulation
            candidate = self.space.decode_point(np.full(self.space.dimension_count, bound))
            rules = self.space.build_rules(candidate, self.plan.study.geography)
            self.plan.create_option("searched", rules.replace_type(Tac))

    @cached_property
    def space(self) -> DecisionSpace:
        return DecisionSpace(self.plan, self.variables)

    @cached_property
    def _draft_plan(self) -> Plan:
        study = self.plan.study
        should_coarsen = len(study.model.reef_m2) > _MIN_PARCELS_TO_COARSEN and not study.draft
        return replace(self.plan, study=prepare_draft_from_study(study, _TRIAL_REPLICATES, should_coarsen))

    @property
    def cost_description(self) -> str:
        """A description of the search's size and estimated duration."""
        plan, years = self.plan, self.plan.study.model.years
        planned_fraction = (years[-1] + 1 - plan.first_year) / len(years)
        validation_runs, trial_count = (
            1 + MAX_VALIDATED_OPTIONS * planned_fraction,
            _count_all_trials(self.space, self.constraints),
        )
        draft_runs = 3 + trial_count * planned_fraction + (1 + len(plan.study.futures)) * validation_runs
        draft_cost = estimate_cost(self._draft_plan.study)  # too small to keep several cores busy
        seconds = (
            estimate_cost(plan.study).seconds * validation_runs + draft_cost.seconds * draft_cost.cores * draft_runs
        )
        return (
            f"Searching {self.space.dimension_count} levers with {trial_count} draft trials, then "
            f"confirming up to {MAX_VALIDATED_OPTIONS} options: roughly {max(seconds / 60, 1):.0f} min. "
            f"Each area's stock is to stay over {plan.floor_pct:g}% of unfished."
        )

    def run_search(self, planner: Planner) -> Outcome:
        """Run the search, validate its front at full fidelity, and publish the outcome."""
        task = {"kind": "search"} | asdict(self.variables) | asdict(self.constraints)
        return planner.run_and_publish(
            task, MAX_VALIDATED_OPTIONS + 1, lambda output: self._compute_outcome(planner, output)
        )

    def _compute_outcome(self, planner: Planner, output: OutputDirectory) -> Outcome:
        search = SurrogateOptimiser(
            self.space, self.constraints, self._draft_plan, output.work_directory / "search", planner.executor
        )
        candidates = {self._format_name(candidate): candidate for candidate in search.find_front()}
        for attempt in range(1 + _MAX_TAC_REDUCTIONS):
            directory = output.work_directory / f"confirming_{attempt}"
            directory.mkdir(exist_ok=True)
            plan = self._prepare_validation_plan(candidates, directory)
            options = plan.build_configured_options()
            evaluation, table = replace(planner, plan=plan).validate_options(options, directory)
            results = evaluation.results
            reduced = [self._reduce_failing_tacs(candidate, results[name]) for name, candidate in candidates.items()]
            if attempt == _MAX_TAC_REDUCTIONS or [*map(self._format_name, reduced)] == [*candidates]:
                break
            candidates = {self._format_name(candidate): candidate for candidate in reduced}
        include_barrens = self.constraints.barrens_pct is not None
        table["meets_limits"] = is_within_limits(table, plan, include_barrens)
        status_quo, searched = table[-1:], table[:-1]
        front = searched[searched["meets_limits"]]
        if len(front):
            front_indices = find_pareto_front(front["catch_t"].values, front["barrens_cover_pct"].values)
            front, findings = front.iloc[front_indices], []
            is_dominated_row = is_dominated(pd.concat([front, status_quo[status_quo["meets_limits"]]]))[: len(front)]
            if not is_dominated_row.all():
                front = front[~is_dominated_row]
        else:
            front = searched.loc[[select_least_infeasible(searched, plan, include_barrens).name]]
            findings = [
                "No option found meets the limits with probability "
                f"{plan.settings.probability:.0%}. {describe_infeasibility(searched, plan, include_barrens)[0]}"
            ]
        option_names = [*front["option"], STATUS_QUO]
        reported = pd.concat([front, status_quo], ignore_index=True)
        findings = findings or [
            _describe_front(front, status_quo.iloc[0], plan),
            *describe_sweep(reported, status_quo, results, plan)[1:],
        ]
        files = [f"option_{option_number}.toml" for option_number in range(1, len(front) + 1)]
        tables = {"plan": reported[:-1].assign(scenario=files), "status_quo": status_quo}
        if self._draft_plan.study.futures and not plan.study.scenario.future:
            geography = self._draft_plan.study.geography
            new_rules = {name: self.space.build_rules(candidates[name], geography) for name in option_names[:-1]}
            new_rules[STATUS_QUO] = replace(new_rules[option_names[0]], all_rules=())
            directory = output.work_directory / "futures"
            tables["futures"] = _evaluate_futures(self._draft_plan, new_rules, reported, directory, planner.executor)
            findings.append(describe_minimax_regret(tables["futures"], reported, plan))
        for name, file in zip(option_names, files, strict=False):
            zone_file = file.replace(".toml", ".gpkg")
            entries, shapes = self.space.build_entries(candidates[name], zone_file)
            scenario_export.write_zones(output.staging_directory / zone_file, shapes, plan)
            scenario_export.write_scenario(
                output.staging_directory / file, scenario_export.build_base_config(self.plan), name, entries
            )
        by_name = {planned.name: planned for planned in options}
        evaluation = evaluation._replace(results={name: results[name] for name in option_names})
        outcome = build_outcome(plan, evaluation, [by_name[name] for name in option_names], reported, findings)
        return replace(outcome, tables=outcome.tables | tables)

    def _reduce_failing_tacs(self, candidate: Candidate, results: xr.Dataset) -> Candidate:
        """Reduce the TAC of each area that fails the stock floor.

        The low-fidelity search puts an area at the same constraint boundary in most candidates, so one
        narrow failure would otherwise eliminate them all.
        """
        plan, floor_pct = self.plan, self.plan.floor_pct
        stocks = results["legal_pct_of_unfished"].sel(year=plan.year).values[:, list(plan.areas)]
        fails_floor = estimate_risk(stocks < floor_pct).mean > 1 - plan.settings.probability + 1e-9
        factor = np.where(fails_floor | (candidate.is_shared and fails_floor.any()), _TAC_REDUCTION_FACTOR, 1)
        tac_t, first_t = (
            np.round(factor * tonnes, self.space.tac_decimals) for tonnes in (candidate.tac_t, candidate.initial_tac_t)
        )
        return replace(candidate, tac_t=tac_t, initial_tac_t=first_t)

    def _format_name(self, candidate: Candidate) -> str:
        raise_clause = f" from {self.variables.raise_in}, {candidate.initial_tac_t.sum():.4g} t before"
        split = "shared" if candidate.is_shared else "/".join(f"{tonnes:g}" for tonnes in candidate.tac_t)
        tac = f"{candidate.tac_t.sum():.4g} t"
        if len(candidate.tac_t) > 1:
            tac += f" ({split})"
        if (candidate.initial_tac_t != candidate.tac_t).any():
            tac += raise_clause
        # A high TAC can pass only because a size limit leaves it uncaught, so the name says so.
        sizes = [build_size_limit(key, size_mm)[0] for key, size_mm in candidate.sizes.items()]
        zones = [
            kind for kind, segments in (("reserves", candidate.reserves), ("culling", candidate.culling)) if segments
        ]
        return ", ".join([tac, *sizes, *zones])

    def _prepare_validation_plan(self, candidates: dict[str, Candidate], directory: Path) -> Plan:
        """Prepare a plan of `candidates` whose parcels are split along the new zones, as an exported scenario's are."""
        options = []
        for index, (name, candidate) in enumerate(candidates.items()):
            path = (directory / f"zones_{index}.gpkg").absolute()
            entries, shapes = self.space.build_entries(candidate, str(path))
            scenario_export.write_zones(path, shapes, self.plan)
            options.append({"name": name} | entries)
        raw_scenario = self.raw_scenario.override_keys({"planning.options": [*options, {"name": STATUS_QUO}]})
        return prepare_plan(prepare_draft(raw_scenario) if self.plan.study.draft else prepare_scenario(raw_scenario))


def _describe_front(front: pd.DataFrame, status_quo: pd.Series, plan: Plan) -> str:
    def format_row(row: pd.Series) -> str:
        return f"{row.catch_t:,.1f} t a year with {row.barrens_cover_pct:.1f}%"

    front_cover_pct = np.interp(status_quo.catch_t, front["catch_t"], front["barrens_cover_pct"], right=np.inf)
    status_quo_clause = (
        ", which the mixes found do not better" if status_quo.barrens_cover_pct <= front_cover_pct else ""
    )
    return (
        f"The choice runs from {format_row(front.iloc[0])} barrens in {plan.year} to "
        f"{format_row(front.iloc[-1])}. The status quo gives {format_row(status_quo)}{status_quo_clause}."
    )
