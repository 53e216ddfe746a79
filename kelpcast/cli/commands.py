"""The commands that act on a scenario."""

import json as json_text
import shutil
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Annotated, Any

import typer
lazy import tomlkit

import kelpcast
from habitats.errors import InputError, format_item_list
from kelpcast.cli.options import (
    ANALYSIS_OPTIONS,
    FORECAST_OPTIONS,
    HISTORY_OPTIONS,
    PLANNING_OPTIONS,
    RESUMABLE_OPTIONS,
    ZONE_OPTIONS,
    ScenarioFile,
    add_options,
)
from kelpcast.cli.terminal import print_analysis, print_table, run_analysis_command, run_resumable_command
lazy from kelpcast.api.calls import ApiCall, emit_messages
lazy from kelpcast.assessment.workflow import FITTED_FILE
lazy from kelpcast.execution.executors import Executor
lazy from kelpcast.execution.output_directory import MANIFEST_FILE
lazy from kelpcast.forecast import dataset
lazy from kelpcast.forecast.input_check import CheckFailed
lazy from kelpcast.forecast.summary import summarise_areas
lazy from kelpcast.planning.outcome import HARVEST_FILE, ZONE_FILE
lazy from kelpcast.scenario.posterior_file import find_fit_files
lazy from kelpcast.web.server import open_listening_socket, serve
lazy from kelpcast.web.session import Session
lazy from maps.variables import format_with_interval

_MAX_PRINTED_ZONES = 20


@add_options("map_years", *ZONE_OPTIONS, "keep_replicates", *FORECAST_OPTIONS, *HISTORY_OPTIONS)
def run(scenario: ScenarioFile = None, **options: Any) -> None:
    """Run a forecast and write its maps and tables."""
    results, out = run_resumable_command("forecast", kelpcast.run, scenario, **options)
    manifest = json_text.loads((out / MANIFEST_FILE).read_text("utf-8"))
    print()
    title, table = summarise_areas(results)
    print_table(f"{title} (draft)" if manifest["draft"] else title, table)
    if (zones := dataset.summarise_zones({"": results}, int(results["year"][-1]))) is not None:
        truncation_note = (
            f" (the first {_MAX_PRINTED_ZONES}; zones.csv has all)" if len(zones) > _MAX_PRINTED_ZONES else ""
        )
        print_table(f"By zone{truncation_note}", zones.head(_MAX_PRINTED_ZONES))
    print(*manifest["findings"], sep="\n")
    for row in manifest["conditioning"]:
        scale = format_with_interval(row["scale"], row["scale_p05"], row["scale_p95"], 3)
        print(f"Conditioning: lobster recruitment x {scale} in {row['areas']} from {row['from']}")
    for line in manifest["assumptions"]:
        print(f"Assumed: {line}")
    print(f"\nResults are in {out.resolve()}")
    if not manifest["draft"]:
        print("  report.html and forecast.png to read, maps/*.tif for a GIS, areas.csv for the numbers")


def init(directory: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Copy the bundled scenario and its files, to edit."""
    bundled_directory = Path(__file__).parents[1] / "east_coast"
    sources = sorted(path for path in bundled_directory.iterdir() if path.is_file())
    conflicting_names = [path.name for path in sources if (directory / path.name).exists()]
    if conflicting_names or directory.is_file():
        raise InputError(
            f"{directory} already holds {format_item_list(conflicting_names) or 'a file'}. Choose another directory."
        )
    directory.mkdir(parents=True, exist_ok=True)
    for path in sources:
        shutil.copyfile(path, directory / path.name)
    scenario = directory / "scenario.toml"
    print(f"Edit {scenario}, then: kelpcast check {scenario}")


def check(
    scenario: ScenarioFile = None,
    preview: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="The map of what was read; .gpkg gives layers.")
    ] = None,
    release_points: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write places for a particle tracker to start from.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print what was read; draw only with --preview.")] = False,
) -> None:
    """List every problem in a scenario, draw what was read, and estimate the run."""
    if json:
        try:
            with redirect_stdout(sys.stderr):
                result = kelpcast.check(scenario, preview=preview, release_points=release_points)
        except CheckFailed as failure:
            print(json_text.dumps(failure.check.summary, indent=2))
            raise
        print(json_text.dumps(result.summary, indent=2))
        return
    result = kelpcast.check(scenario, preview=preview or "kelpcast-preview.png", release_points=release_points)
    print(result.outline)
    for zone, reef_ha in result.table.itertuples(index=False):
        print(f"  {zone}: {reef_ha:,.1f} ha")
    if cost := result.cost:
        print(
            f"Expect about {cost.seconds:,.0f} s of simulation time on {cost.cores} cores, "
            f"{cost.memory_gb:.1f} GB of memory and {cost.disk_gb:.2f} GB of working disk."
        )
    warning_note = f" Read the {len(result.warnings)} warning(s) above." if result.warnings else ""
    print(f"No errors found.{warning_note}")


_DECISION_COLUMN_PATTERN = "^(Option|Barrens|Risk of|Catch t|NPV|Meets|Ours|Published)"
_TABLE_WIDTH = 100


def _print_outcome(outcome: kelpcast.Outcome, out: Path) -> None:
    table = outcome.shown
    summary_table = table
    if table.shape[1] > 6:  # the report and plan.csv have the rest
        summary_table = table.filter(regex=_DECISION_COLUMN_PATTERN).replace(r" \([-\d,.]+ to .*", "", regex=True)
    is_draft = outcome.is_draft
    title = table.attrs["title"].removesuffix(" (draft)")
    print_table(f"\n{title}{' (draft)' if is_draft else ''}", summary_table, _TABLE_WIDTH)
    if "decision" in outcome.tables:
        print("decision.csv has each area's catch and risks in each year.")
    print(*outcome.findings, sep="\n")
    hint = "" if is_draft else " Start with report.html, which lists the assumptions."
    print(f"\nResults are in {out.resolve()}.{hint}")


@add_options("tac", *ZONE_OPTIONS, *PLANNING_OPTIONS, *HISTORY_OPTIONS)
def plan(scenario: ScenarioFile = None, **options: Any) -> None:
    """Weigh future TACs, size limits and culling budgets, or find the highest safe TAC."""
    _print_outcome(*run_resumable_command("plan", kelpcast.plan, scenario, **options))


@add_options(*ZONE_OPTIONS, *PLANNING_OPTIONS)
def cull(scenario: ScenarioFile = None, **options: Any) -> None:
    """Rank reef by kelp saved per diver hour or tonne, and write the best as a culling zone."""
    outcome, out = run_resumable_command("cull", kelpcast.cull, scenario, **options)
    _print_outcome(outcome, out)
    if not outcome.culling_entries:
        return
    if options["tonnes"]:
        print(f"To use them, copy {ZONE_FILE} beside a scenario, and add the lines in {HARVEST_FILE}.")
        return
    entries = [entry | {"file": (out.resolve() / ZONE_FILE).as_posix()} for entry in outcome.culling_entries]
    print(f"To use the zones, add to a scenario:\n{tomlkit.dumps({'culling': entries})}", end="")


@add_options("from_", *ZONE_OPTIONS, "map_years", *FORECAST_OPTIONS)
def compare(
    scenarios: Annotated[
        list[Path] | None,
        typer.Argument(metavar="SCENARIO.toml", help="The first is the base. To try a zone, one or none is enough."),
    ] = None,
    **options: Any,
) -> None:
    """Run scenarios on the same replicates, and map how each differs from the first."""
    _print_outcome(*run_resumable_command("compare", kelpcast.compare, scenarios or None, **options))


@add_options("surveys", "replicates", *RESUMABLE_OPTIONS)
def update(
    earlier: Annotated[Path, typer.Argument(metavar="EARLIER", help="The directory of last year's run or update.")],
    scenario: ScenarioFile = None,
    **options: Any,
) -> None:
    """Test last year's forecast on a scenario's new data, take them in, and say what changed."""
    outcome, out = run_resumable_command("update", kelpcast.update, earlier, scenario, **options)
    _print_outcome(outcome, out)
    print(f"To plan with the updated fit, give that directory as the scenario: kelpcast plan {out} ...")


@add_options(*ZONE_OPTIONS, "replicates", "fitted", "counterfactual", "seed", "workers")
def explore(
    scenario: ScenarioFile = None,
    port: Annotated[
        int | None, typer.Option(metavar="N", min=0, max=65535, help="By default 8765, or any that is free.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the page's address.")] = False,
    **options: Any,
) -> None:
    """Ask "what if?" on a map, in your browser."""

    def print_address(address: str) -> None:
        print(f"Explore it at {address}\nPress Ctrl-C to stop.", flush=True)

    with open_listening_socket(port) as server_socket:
        raw_scenario = ApiCall(options).read_scenario(scenario)
        source = "bundled" if scenario is None else str(scenario.resolve())
        session = Session(raw_scenario, source, Executor.create_local(options["workers"]))
        print(session.study.summary_line)
        emit_messages(session.study.messages)
        with suppress(KeyboardInterrupt):
            serve(session, server_socket, not no_browser, print_address)
    print(f"\nStopped. Any options that you kept are in {session.option_store.directory}")


@add_options("from_", "replicates", "future", "counterfactual", "quick", *RESUMABLE_OPTIONS)
def monitor(scenario: ScenarioFile = None, **options: Any) -> None:
    """Choose the survey sites that would best tell the hypotheses apart."""
    analysis, out = run_resumable_command("monitor", kelpcast.monitor, scenario, **options)
    print_analysis(analysis)
    print(f"\nResults are in {out.resolve()}. Take survey_sites.csv to sea, and fill in its counts.")


@add_options("cell_size_m", "quick", *RESUMABLE_OPTIONS, "json")
def assess(scenario: ScenarioFile = None, **options: Any) -> None:
    """Fit the lobsters of each area to catches, catch rates, biomass and sizes."""
    run_analysis_command("assessment", kelpcast.assess, scenario, progress=not options["json"], **options)
    if not options["json"]:
        print("To use the fit, copy it beside the scenario, remove any conditioning, and add:")
        print(f'[lobsters]\nfitted = "{FITTED_FILE}"')


@add_options("surveys", "hypothesis", "cell_size_m", "quick", *RESUMABLE_OPTIONS)
def calibrate(scenario: ScenarioFile = None, **options: Any) -> None:
    """Fit the parameters under [calibration.fit] to surveys, barrens maps and totals."""
    analysis, out = run_resumable_command("calibration", kelpcast.calibrate, scenario, **options)
    print_analysis(analysis)
    print("\nTo use the fit, put this in the scenario:\n[fitted]")
    for key, path in find_fit_files(out).items():
        print(f'{key} = "{path}"')


@add_options("surveys", "fitted", "hypothesis", "counterfactual", "replicates", "workers", *ANALYSIS_OPTIONS)
def score(
    scenario: Annotated[
        Path | None, typer.Argument(metavar="SCENARIO.toml | RESULTS", help="Without one, the bundled east coast.")
    ] = None,
    **options: Any,
) -> None:
    """Score a run against surveys it was not fitted to, beside forecasts that need no model."""
    run_analysis_command("score", kelpcast.score, scenario, progress=not options["json"], **options)
