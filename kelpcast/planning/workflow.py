"""The planning workflows: evaluation of a plan's options, and its output files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from kelpcast.execution.cost_estimate import require_capacity
from kelpcast.execution.executors import Executor
from kelpcast.execution.history_store import History
from kelpcast.execution.output_directory import (
    NO_DESTINATION,
    Destination,
    OutputDirectory,
    open_output,
    warn_on_plot_failure,
)
from kelpcast.forecast import report as forecast_report
from kelpcast.forecast.workflow import build_manifest, collect_run_inputs, write_maps
from kelpcast.planning import cull_priority, decision_table, tac_search
from kelpcast.planning.allocations import Allocation, build_entries, select_allocation
from kelpcast.planning.cull_priority import Harvest
from kelpcast.planning.options import Plan
from kelpcast.planning.outcome import HARVEST_FILE, ZONE_FILE, Outcome, draw_trade_off, save_outcome
from kelpcast.planning.report import build_outcome, describe_cull, describe_sweep, get_baseline_name, is_closure
from kelpcast.planning.sweep import (
    Evaluation,
    build_plan_table,
    build_status_quo_table,
    evaluate_options,
    find_status_quo,
)
from kelpcast.planning.valuation import rename_currency_columns
from kelpcast.reporting.forecast_page import Report, write_report
from kelpcast.reporting.tables import write_tables
from kelpcast.scenario.rules import Option
from maps import figures, variables
from maps.figures import draw_priority
from maps.geopackage import write_layers

_BUDGET_TOLERANCE = 1e-3  # relative; landings are summed in single precision


@dataclass(frozen=True, eq=False)
class Planner:
    """The runner of each kind of plan, which writes the outputs if `destination` has a directory."""

    plan: Plan
    executor: Executor
    destination: Destination = NO_DESTINATION
    history: History = History()  # noqa: RUF009  # frozen

    def sweep_options(self, options: list[Option]) -> Outcome:
        """Evaluate `options`, and also a fishery closure to show what no option can achieve."""
        plan, closure_option = self.plan, self.plan.create_closure()
        existing_closure = next((option for option in options if is_closure(option, plan)), None)
        extra_options = [] if existing_closure or not closure_option else [closure_option]

        def compute_outcome(output: OutputDirectory) -> Outcome:
            directory, all_options = output.work_directory / "options", [*options, *extra_options]
            evaluation = evaluate_options(plan, all_options, directory, self.executor, history=self.history)
            results = evaluation.results
            closure = results[existing_closure.name] if existing_closure else results.pop("", None)
            table = build_plan_table(evaluation, options, plan)
            findings = describe_sweep(table, build_status_quo_table(evaluation.baseline, plan), results, plan)
            if closure is not None:
                risks = decision_table.build_decision_table(
                    results | ({} if existing_closure else {decision_table.CLOSURE: closure}), plan
                )
                findings = decision_table.describe_infeasible_limits(risks, plan) + findings
                findings += decision_table.describe_unavoidable_loss(
                    evaluation, closure, get_baseline_name(evaluation), plan
                )
            return build_outcome(plan, evaluation, options, table, findings)

        run_count = len(options) + len(extra_options) + (find_status_quo(options, plan) is None)
        return self.run_and_publish({"kind": "sweep"}, run_count, compute_outcome)

    def find_tac(self) -> Outcome:
        """Search for the highest TAC that meets the limits, and validate it on independent replicates."""

        def compute_outcome(output: OutputDirectory) -> Outcome:
            options, stopped_by = tac_search.find_tac_options(
                self.plan, output.work_directory / "search", self.executor, self.history
            )
            evaluation, table = self.validate_options(options, output.work_directory)
            findings = tac_search.describe_validation(table, self.plan, stopped_by)
            return build_outcome(self.plan, evaluation, options, table, findings)

        return self.run_and_publish(
            {"kind": "find"}, len(tac_search.TAC_LEVELS) + len(tac_search.FALLBACK_FRACTIONS) + 1, compute_outcome
        )

    def plan_cull(self, hours: float, patch_size_m: float) -> Outcome:
        """Recommend where to spend `hours` of diving a year, among square patches of side `patch_size_m`."""

        def compute_outcome(output: OutputDirectory) -> Outcome:
            ranking = cull_priority.rank_patches(self.plan, patch_size_m, output.work_directory, self.executor)
            allocations = cull_priority.list_allocations(self.plan, ranking, hours)
            control = self.plan.create_option_with_rules(cull_priority.NO_EXTRA_CULLING)
            return self._evaluate_allocations(ranking, control, allocations, output, hours, "diver hours")

        task = {"kind": "cull", "diver_hours": hours, "patch_size_m": patch_size_m}
        return self.run_and_publish(task, 5, compute_outcome)

    def plan_harvest(self, harvest: Harvest, patch_size_m: float | None) -> Outcome:
        """Recommend where to take `harvest`: among square patches, or among the zones if `patch_size_m` is None."""
        diveable, patch_index, zone_names = cull_priority.group_into_patches(self.plan, patch_size_m)

        def compute_outcome(output: OutputDirectory) -> Outcome:
            ranking = harvest.rank_patches(diveable, patch_index, output.work_directory, self.executor)
            allocations = harvest.list_allocations(ranking, zone_names)
            outcome = self._evaluate_allocations(
                ranking, harvest.create_control(), allocations, output, harvest.total_t, "t"
            )
            (output.staging_directory / HARVEST_FILE).write_text(
                harvest.format_entries(outcome.culling_entries), "utf-8"
            )
            assert outcome.zones is not None
            harvest_table = pd.DataFrame(outcome.zones.drop(columns="geometry"))
            return replace(outcome, tables=outcome.tables | {"harvest": harvest_table})

        task = {"kind": "harvest", "tonnes": harvest.total_t, "add": harvest.is_additional}
        return self.run_and_publish(task | {"patch_size_m": patch_size_m}, 6, compute_outcome)

    def _evaluate_allocations(
        self,
        ranking: cull_priority.Ranking,
        control: Option,
        allocations: list[Allocation],
        output: OutputDirectory,
        amount: float,
        unit: str,
    ) -> Outcome:
        """Validate `allocations` against `control`, and recommend the one with least barrens cover."""
        plan, study = self.plan, self.plan.study
        options = [control, *(allocation.option for allocation in allocations)]
        evaluation, table = self.validate_options(options, output.work_directory)
        results = evaluation.results
        # The standing harvest, which has no new teams, is a candidate only if it lands no more than the budget.
        landed_t = table["cull_t"].iloc[1:] - table["cull_t"].iloc[0]
        candidates = [
            allocation
            for allocation, tonnes in zip(allocations, landed_t, strict=True)
            if allocation.teams or tonnes <= amount * (1 + _BUDGET_TOLERANCE)
        ]
        best = select_allocation(candidates, table)
        zones, table["recommended"] = best.zones, table["option"] == best.option.name
        layer_name = "cull_priority_by_tonnes" if unit == "t" else "cull_priority"
        priority_results = results[cull_priority.PRIORITY]
        by_cell = cull_priority.compute_cell_priority(plan, ranking)
        priority_results[layer_name] = variables.build_data_variable(("cell",), by_cell, variables.PRIORITY[layer_name])
        basemap = study.basemap.with_zone("culling", "Recommended zones", zones.union_all(), True)
        findings = describe_cull(results, plan, amount, unit, allocations, best)
        zoned_plan = replace(plan, study=replace(study, basemap=basemap))
        outcome = replace(
            build_outcome(zoned_plan, evaluation, options, table, findings),
            zones=zones,
            culling_entries=build_entries(best, plan, ZONE_FILE),
            _draw=partial(draw_priority, priority_results, basemap),
        )
        if output.directory:
            write_layers(output.staging_directory / ZONE_FILE, {"cull_zones": zones}, study.geography.proxy_description)
            with warn_on_plot_failure("cull_priority.png", study.messages.warnings):
                figures.save_png(outcome.figure, output.staging_directory / "cull_priority.png")
        return outcome

    def validate_options(self, options: list[Option], work_directory: Path) -> tuple[Evaluation, pd.DataFrame]:
        """Evaluate `options` on independent validation replicates, and return the results and plan.csv."""
        directory = work_directory / "options"
        evaluation = evaluate_options(
            self.plan, options, directory, self.executor, True, "Fresh replicates", self.history
        )
        return evaluation, build_plan_table(evaluation, options, self.plan)

    def run_and_publish(
        self, task: dict[str, Any], run_count: int, compute_outcome: Callable[[OutputDirectory], Outcome]
    ) -> Outcome:
        """Call `compute_outcome` in an open output directory, then write and publish its results.

        Args:
            task: The plan's kind and arguments, which the manifest records.
            run_count: The number of ensembles for which disk space is required.
        """
        study = self.plan.study
        inputs = collect_run_inputs(study) | {"plan": task, "save_history": self.history.save_year}
        with open_output(self.destination, inputs) as output:
            require_capacity(study, output, run_count)
            outcome = compute_outcome(output)
            tables = rename_currency_columns(outcome.tables, self.plan.settings.currency)
            if label := study.counterfactual_label:
                tables = {title: table.assign(counterfactual=label) for title, table in tables.items()}
            outcome = replace(outcome, tables=tables)
            if output.directory:
                self._write_outputs(output.staging_directory, outcome.tables, outcome._report)
                self.history.publish(study, output.work_directory, output.staging_directory)
                plan_entries = {"findings": outcome.findings, "views": _map_suffixes_to_options(outcome._report)}
                plan_entries |= {"outcome": save_outcome(output.staging_directory, outcome._report)}
                output.publish(build_manifest(study, inputs) | plan_entries)
        return outcome

    def _write_outputs(self, directory: Path, tables: dict[str, pd.DataFrame], report: Report) -> None:
        study = self.plan.study
        with warn_on_plot_failure("plan.png", study.messages.warnings):
            figures.save_png(draw_trade_off(report), directory / "plan.png")
        write_tables(directory, None if study.draft else "plan.xlsx", tables)
        self._write_maps(directory / "maps", report)
        if not study.draft:
            with warn_on_plot_failure(forecast_report.REPORT_FILE, study.messages.warnings):
                write_report(directory / forecast_report.REPORT_FILE, report)

    def _write_maps(self, directory: Path, report: Report) -> None:
        year, files, basemaps = self.plan.year, {}, {}
        for suffix, option in _map_suffixes_to_options(report).items():
            results = report.views[option]
            for name in () if self.plan.study.draft else ("barrens_cover", "barrens_probability"):
                bands = [results[band].sel(map_year=year) for band in variables.get_band_titles(name)]
                files[f"{name}_{year}_{suffix}.tif"] = bands, variables.MAPS[name]
                basemaps[suffix] = report.basemap_by_view.get(option, report.basemap)
            for name, variable in variables.PRIORITY.items():
                if name in results:
                    files[f"{name}.tif"], basemaps[""] = ([results[name]], variable), report.basemap
        if files:
            write_maps(directory, files, results, self.executor, report.basemap, basemaps)


def _map_suffixes_to_options(report: Report) -> dict[str, str]:
    """Return each option's name by the suffix of its map files."""
    return {f"option_{option_number}": name for option_number, name in enumerate(report.views, 1)}
