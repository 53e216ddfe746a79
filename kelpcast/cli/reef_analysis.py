"""The commands that analyse one reef, with TRITON or an alternative model."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import kelpcast
from habitats.errors import InputError
from kelpcast.cli.options import ANALYSIS_OPTIONS, RunsOption, SeedOption, add_options
from kelpcast.cli.terminal import print_analysis, publish_and_print, run_analysis_command
lazy from kelpcast import validation
lazy from kelpcast.execution.executors import Executor
lazy from kelpcast.io.tables import TableFile
lazy from kelpcast.reef_analysis import early_warning, lobster_targets, monte_carlo
lazy from kelpcast.reef_analysis.bistability import analyse_bistability
lazy from kelpcast.reef_analysis.hysteresis import analyse_hysteresis
lazy from kelpcast.reef_analysis.monte_carlo import build_experiment, parse_settings
lazy from kelpcast.reef_analysis.qualitative_model import analyse_response_signs
lazy from kelpcast.reef_analysis.sensitivity import analyse_reef_sensitivity, analyse_spatial_sensitivity
lazy from kelpcast.reef_analysis.thresholds import analyse_thresholds
lazy from kelpcast.reporting.analysis import Analysis

analyse_app = typer.Typer(help="The published analyses of one reef.", no_args_is_help=True, rich_markup_mode=None)

_MAX_INTERVENTIONS = 6


def _build_experiment(runs: int, seed: int, options: dict[str, Any]) -> Any:
    start, years = options.get("start", "kelp"), options.get("years", 50)
    return build_experiment(options["set"], start, runs, years, seed, options["holling"])


@add_options("start", "years", "set", "holling", *ANALYSIS_OPTIONS)
def reef(**options: Any) -> None:
    """Monte Carlo runs of one reef: the chance of a shift, its timing, and the catch."""
    run_analysis_command("reef", kelpcast.reef, **options)


@analyse_app.command()
@add_options("years", "set", "holling", *ANALYSIS_OPTIONS)
def thresholds(runs: RunsOption = 8000, seed: SeedOption = 1, **options: Any) -> None:
    """Tipping points and reference points for urchins and large lobsters."""
    experiment = _build_experiment(runs, seed, options)
    publish_and_print("thresholds", lambda: analyse_thresholds(experiment), options)


@analyse_app.command()
@add_options("start", "years", "set", "holling", *ANALYSIS_OPTIONS)
def risk(
    lever: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A lever, in place of the usual five; may be repeated."),
    ] = None,
    runs: RunsOption = 1000,
    seed: SeedOption = 1,
    **options: Any,
) -> None:
    """Risk against fishing mortality, under each lever and every combination of them."""
    experiment = _build_experiment(runs, seed, options)
    settings = parse_settings(lever or (), options["holling"], "lever")
    if len(settings) != len(lever or ()) or len(settings) > _MAX_INTERVENTIONS or "fishing_mortality" in settings:
        raise InputError(
            f"--lever: give up to {_MAX_INTERVENTIONS} different parameters, other than fishing_mortality."
        )
    interventions = {name: {name: value} for name, value in settings.items()} or monte_carlo.DEFAULT_INTERVENTIONS
    publish_and_print(
        "risk", lambda: monte_carlo.analyse_risk(experiment, interventions, Executor.create_local()), options
    )


@analyse_app.command("yield")
@add_options("years", "set", "holling", *ANALYSIS_OPTIONS)
def yield_curves(runs: RunsOption = 4000, seed: SeedOption = 1, **options: Any) -> None:
    """Yield curves, with the maximum and the ecologically sustainable yield."""
    experiment = _build_experiment(runs, seed, options)
    publish_and_print("yield", lambda: monte_carlo.analyse_yield(experiment, Executor.create_local()), options)


@analyse_app.command()
@add_options("start", "set", "holling", *ANALYSIS_OPTIONS)
def hysteresis(
    ramp: Annotated[
        str, typer.Option(metavar="NAME=LOW:HIGH", help="The lever and its range.")
    ] = "fishing_mortality=0:2.5",
    down_first: Annotated[bool, typer.Option("--down-first", help="Begin at HIGH.")] = False,
    **options: Any,
) -> None:
    """Ramp a lever up and then down, and plot the two paths."""
    start, settings, holling = options["start"], options["set"], options["holling"]
    ramp_settings, fixed_settings = (parse_settings([ramp], holling, "ramp"), parse_settings(settings or (), holling))
    publish_and_print(
        "hysteresis",
        lambda: analyse_hysteresis(ramp_settings, fixed_settings, start, holling, down_first),
        options,
    )


@analyse_app.command()
@add_options("set", "holling", "workers", "cell_size_m", *ANALYSIS_OPTIONS)
def sensitivity(
    scenario: Annotated[
        Path | None, typer.Argument(metavar="SCENARIO.toml", help="Analyse this coast, not one reef.")
    ] = None,
    coast: Annotated[bool, typer.Option("--coast", help="Analyse the bundled coast.")] = False,
    method: Annotated[
        Literal["efast", "sobol"] | None, typer.Option(help="By default efast for a reef, sobol for a coast.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Per factor; by default enough for the method.")
    ] = None,
    seed: SeedOption = 1,
    **options: Any,
) -> None:
    """Which parameters decide the outcome, for one reef or for a coast."""
    experiment, cell_size_m = _build_experiment(1, seed, options), options["cell_size_m"]
    executor = Executor.create_local(options["workers"], not options["json"])
    is_spatial = coast or scenario is not None
    if (options["set"] or experiment.holling != "III") if is_spatial else cell_size_m:
        raise InputError("--set and --holling are for one reef, and --cell-size-m is for a coast.")

    def run_analysis() -> Analysis:
        if is_spatial:
            return analyse_spatial_sensitivity(scenario, cell_size_m, method or "sobol", samples, seed, executor)
        return analyse_reef_sensitivity(experiment, method or "efast", samples, executor)

    publish_and_print("sensitivity", run_analysis, options)


@add_options(*ANALYSIS_OPTIONS)
def validate(
    fast: Annotated[bool, typer.Option("--fast", help="Fewer runs, and no coast.")] = False, **options: Any
) -> None:
    """Rerun the published experiments and show ours beside them. Exits 1 if any fails."""
    executor = Executor.create_local(progress=not options["json"])
    analysis = publish_and_print("validation", lambda: validation.validate(fast, executor), options)
    raise typer.Exit(1 if analysis.summary["failures"] else 0)


opinion_app = typer.Typer(help="Second opinions from other models.", no_args_is_help=True, rich_markup_mode=None)


def targets(
    urchins_per_m2: Annotated[float | None, typer.Option(metavar="X", help="The density to hold.")] = None,
    large_lobsters_per_ha: Annotated[float | None, typer.Option(metavar="N", help="Ask the inverse.")] = None,
    habitat: Literal["kelp", "barrens"] = "kelp",
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Large lobsters needed to hold urchins at a density, or the inverse."""
    print_analysis(lobster_targets.analyse_density_targets(urchins_per_m2, large_lobsters_per_ha, habitat), json)


@opinion_app.command()
@add_options(*ANALYSIS_OPTIONS)
def trophic(
    samples: Annotated[int, typer.Option(metavar="N", help="Per parameter, for the ranking.")] = 256,
    seed: SeedOption = 1,
    **options: Any,
) -> None:
    """Where two stable states exist over lobster and urchin harvest, in two models."""
    publish_and_print("trophic", lambda: analyse_bistability(samples, seed), options)


@opinion_app.command()
@add_options(*ANALYSIS_OPTIONS)
def feedback(
    graphs: Annotated[
        list[str] | None, typer.Argument(metavar="GRAPH", help="A letter from A to H, a file of links, or 'A>B, B-oA'.")
    ] = None,
    seed: SeedOption = 1,
    **options: Any,
) -> None:
    """Which way each species responds to a push, from the signs of their links alone."""
    publish_and_print("feedback", lambda: analyse_response_signs(graphs or [], seed), options)


@opinion_app.command()
@add_options("sheet", "decimal", *ANALYSIS_OPTIONS)
def warning(
    series: Annotated[Path | None, typer.Argument(metavar="SERIES.csv", help="Without one, simulated reefs.")] = None,
    column: Annotated[str | None, typer.Option(metavar="NAME", help="The column to test.")] = None,
    runs: RunsOption = 1000,
    seed: SeedOption = 1,
    **options: Any,
) -> None:
    """Test a yearly series for signs of a tipping point, or measure the test itself."""
    sheet, decimal = options["sheet"], options["decimal"]
    if series is None and (column or sheet or decimal):
        raise InputError("--column, --sheet and --decimal describe a file. Give the file too.")

    def run_analysis() -> Analysis:
        if series:
            return early_warning.analyse_series_warning(TableFile(series, sheet, decimal), column)
        return early_warning.evaluate_warning_skill(build_experiment(None, "kelp", runs, 50, seed, "III"))

    publish_and_print("warning", run_analysis, options)


@opinion_app.command()
@add_options("sheet", "decimal", *ANALYSIS_OPTIONS)
def threshold(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Year, prey and predator.")], **options: Any
) -> None:
    """Which kind of threshold, if any, a predator shows as its prey runs short."""
    arguments = {name: value for name, value in options.items() if value is not None or name == "out"}
    run_analysis_command("threshold", kelpcast.threshold, file, **arguments)


@opinion_app.command()
@add_options("sheet", "decimal", *ANALYSIS_OPTIONS)
def abalone(**options: Any) -> None:
    """South Africa's lobsters, urchins and sheltering abalone: a reconstruction."""
    run_analysis_command("abalone", kelpcast.abalone, **options)
