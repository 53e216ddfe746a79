"""Public functions that evaluate management options: `plan`, `cull` and `compare`."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from habitats.errors import InputError, format_option
from kelpcast.api.calls import (
    ApiCall,
    DataSource,
    FilePath,
    ScenarioArgument,
    parse_list,
    require_integer,
    require_positive,
    to_absolute_path,
)
from kelpcast.messages import LISTENER
from kelpcast.options import document_arguments
from kelpcast.planning import scenario_comparison as comparing
from kelpcast.planning.cull_priority import Harvest
from kelpcast.planning.options import NewZones, SweepAxes, format_tac_argument, prepare_plan
from kelpcast.planning.outcome import Outcome
from kelpcast.planning.pareto.decision_space import DecisionVariables, SearchConstraints
from kelpcast.planning.workflow import Planner
from kelpcast.scenario.preparation import PreparedScenario
from local_dynamics.parameters import NO_MAX_SIZE_MM
lazy from kelpcast.planning.pareto.search import ParetoSearch

# In a comparison these apply to the base scenario, from which the others inherit them.
_BASE_SCENARIO_ARGUMENTS = "replicates", "seed", "map_years", "zones", "zone_field"


def _parse_max_size_mm(item: Any) -> float:
    return NO_MAX_SIZE_MM if item in (None, "none") else float(item)


def _build_decision_space(
    study: PreparedScenario, choices: SweepAxes, reserve_share: float | None, raise_in: int | None
) -> DecisionVariables:
    if len(choices.diver_hours) > 1:
        raise InputError(f"{format_option('diver_hours')} is the search's budget. Give one figure.")
    lobster, min_allowed_mm = study.model.species.lobster, study.scenario.fittable_limits["min_size_mm"][0]
    for keyword, sizes_mm, low, high in (
        ("min_size", choices.min_sizes_mm, min_allowed_mm, lobster.largest_mm),
        ("max_size", choices.max_sizes_mm, lobster.smallest_mm, NO_MAX_SIZE_MM),
    ):
        if not all(low <= mm <= high for mm in sizes_mm):
            raise InputError(f"{format_option(keyword)}: each must be from {low:g} to {high:g} mm.")
    return DecisionVariables(
        choices.min_sizes_mm,
        choices.max_sizes_mm,
        require_positive("reserve_share", reserve_share, 0.6) if reserve_share else 0,
        sum(require_positive("diver_hours", hours, 1e8) for hours in choices.diver_hours if hours),
        None if raise_in is None else require_integer("raise_in", raise_in),
    )


@document_arguments("A row of results for each option, the findings, and each option's maps.")
def plan(
    scenario: ScenarioArgument = None,
    *,
    tac: Iterable[float | str | Iterable[float]] | float | None = None,
    commercial: Iterable[float | str | Iterable[float]] | float | None = None,
    min_size: Iterable[float] | float | None = None,
    max_size: Iterable[float | str | None] | float | None = None,
    diver_hours: Iterable[float] | float | None = None,
    cull_zone: DataSource | None = None,
    find: bool = False,
    search: bool = False,
    reserve_share: float | None = None,
    raise_in: int | None = None,
    stock_floor: float | None = None,
    least_share: float | None = None,
    barrens_limit: float | None = None,
    probability: float | None = None,
    zones: DataSource | None = None,
    zone_field: str | None = None,
    start_from: FilePath | None = None,
    save_history: int | None = None,
    from_: int | None = None,
    year: int | None = None,
    areas: Iterable[str | int] | None = None,
    fitted: FilePath | None = None,
    future: str | None = None,
    hypothesis: str | None = None,
    counterfactual: bool = False,
    quick: bool = False,
    out: FilePath | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Outcome:
    """Weigh future TACs, size limits and culling budgets, or `find` the highest safe TAC.

    `search` finds the front of catch against barrens. The sizes are then those it may choose from,
    `diver_hours` and `reserve_share` are budgets, and `barrens_limit` is a constraint.
    """
    call = ApiCall(locals())
    if tac is not None and commercial is not None:
        raise InputError(f"{format_option('tac')} and {format_option('commercial')} set the same caps. Keep one.")
    keyword, caps = ("tac", tac) if commercial is None else ("commercial", commercial)
    choices = SweepAxes(
        parse_list(keyword, caps, format_tac_argument),
        parse_list("min_size", min_size, float),
        parse_list("max_size", max_size, _parse_max_size_mm),
        parse_list("diver_hours", diver_hours, float),
        None if (zone_path := to_absolute_path("cull_zone", cull_zone)) is None else Path(zone_path),
        keyword,
    )
    search_arguments = {"reserve_share": reserve_share, "raise_in": raise_in, "least_share": least_share}
    sweep_arguments: dict[str, Any] = {keyword: caps, "find": find or None, "cull_zone": cull_zone}
    sweep_arguments |= {"start_from": start_from, "save_history": save_history}
    for keyword, value in (sweep_arguments if search else search_arguments).items():
        if value is not None:
            reason = "cannot be used with" if search else "has no effect without"
            raise InputError(f"{format_option(keyword)} {reason} {format_option('search', True)}. Leave it out.")
    if find and choices:
        raise InputError(f"{format_option('find')} chooses the TACs itself. Put any other new rules in the scenario.")
    if zone_path and not choices.diver_hours:
        raise InputError(
            f"{format_option('cull_zone')} has no effect without {format_option('diver_hours')}. Add that."
        )
    raw_scenario = call.read_scenario(scenario)
    if search:
        planning_problem = prepare_plan(call.prepare_study(raw_scenario))
        decision_space = _build_decision_space(planning_problem.study, choices, reserve_share, raise_in)
        limits = SearchConstraints(barrens_limit, require_positive("least_share", least_share, 1) if least_share else 0)
        searcher = ParetoSearch(raw_scenario, planning_problem, decision_space, limits)
        with call.open_executor(searcher.plan.study.messages) as executor:
            LISTENER.get().report_outline(searcher.cost_description)
            return searcher.run_search(Planner(searcher.plan, executor, call.destination))
    planning_problem = prepare_plan(call.prepare_study(choices.add_to_scenario(raw_scenario)))
    choices.validate_years(planning_problem.first_year, planning_problem.study.model.years[-1])
    history = call.open_history(planning_problem.study, planning_problem.first_year - 1)
    options = [] if find else planning_problem.build_configured_options()
    with call.open_executor(planning_problem.study.messages) as executor:
        planner = Planner(planning_problem, executor, call.destination, history)
        return planner.find_tac() if find else planner.sweep_options(options)


@document_arguments("The best allocation: priority zones, today's pattern, an even spread or the densest urchins.")
def cull(
    scenario: ScenarioArgument = None,
    *,
    diver_hours: float | None = None,
    tonnes: float | None = None,
    add: bool = False,
    by_zone: bool = False,
    patch_size_m: float = 1000,
    zones: DataSource | None = None,
    zone_field: str | None = None,
    from_: int | None = None,
    year: int | None = None,
    areas: Iterable[str | int] | None = None,
    fitted: FilePath | None = None,
    future: str | None = None,
    hypothesis: str | None = None,
    counterfactual: bool = False,
    quick: bool = False,
    out: FilePath | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Outcome:
    """Rank reef by kelp saved per diver hour or tonne. The recommended allocation is its `zones`."""
    call = ApiCall(locals())
    if (diver_hours is None) == (tonnes is None):
        raise InputError(f"Give {format_option('diver_hours')} or {format_option('tonnes')}: one of the two.")
    if tonnes is None and (add or by_zone):
        keyword = "add" if add else "by_zone"
        raise InputError(f"{format_option(keyword, True)} has no effect without {format_option('tonnes')}.")
    keyword = "diver_hours" if tonnes is None else "tonnes"
    amount = require_positive(keyword, diver_hours if tonnes is None else tonnes, 1e8)
    side_m = require_positive("patch_size_m", patch_size_m, 1e8)
    planning_problem = prepare_plan(call.prepare_study(call.read_scenario(scenario)))
    with call.open_executor(planning_problem.study.messages) as executor:
        planner = Planner(planning_problem, executor, call.destination)
        if tonnes is None:
            return planner.plan_cull(amount, side_m)
        return planner.plan_harvest(Harvest(planning_problem, amount, add), None if by_zone else side_m)


@document_arguments(
    "Each paired difference by year and area, and maps of them.",
    scenarios="The scenarios, of which the first is the base.",
    others="More scenarios.",
)
def compare(
    scenarios: Iterable[ScenarioArgument] | ScenarioArgument = None,
    *others: ScenarioArgument,
    reserve: DataSource | None = None,
    cull_zone: DataSource | None = None,
    diver_hours: float | None = None,
    from_: int | None = None,
    map_years: Iterable[int] | None = None,
    zones: DataSource | None = None,
    zone_field: str | None = None,
    fitted: FilePath | None = None,
    future: str | None = None,
    hypothesis: str | None = None,
    counterfactual: bool = False,
    quick: bool = False,
    out: FilePath | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Outcome:
    """Run scenarios on the same replicates, and map how each differs from the first.

    Give them as one list, or one after another. `reserve` and `cull_zone` are files of polygons,
    which make one more scenario: the first, with those zones added.
    """
    call = ApiCall(locals())
    new_zones = NewZones(
        to_absolute_path("reserve", reserve),
        to_absolute_path("cull_zone", cull_zone),
        None if diver_hours is None else require_positive("diver_hours", diver_hours, 1e8),
        None if from_ is None else require_integer("from_", from_),
    )
    leading_sources = [scenarios] if isinstance(scenarios, str | PathLike | Mapping | None) else scenarios
    raw_scenarios = [
        call.read_scenario(source, from_=None, **dict.fromkeys(_BASE_SCENARIO_ARGUMENTS if index else ()))
        for index, source in enumerate((*leading_sources, *others))
    ]
    comparison = comparing.prepare_comparison(raw_scenarios, call.prepare_study, new_zones)
    with call.open_executor(*(study.messages for study in comparison.studies.values())) as executor:
        return comparing.compare_scenarios(comparison, executor, call.destination)
