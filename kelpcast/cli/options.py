"""Conversion of the public functions' arguments to command-line options."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from habitats.errors import InputError, format_option
from kelpcast.options import Argument, get_argument_specs

ScenarioFile = Annotated[
    Path | None, typer.Argument(metavar="SCENARIO.toml", help="Without one, the bundled east coast.")
]
SeedOption = Annotated[int, typer.Option(metavar="N", min=0, help="Seed for the random numbers.")]
RunsOption = Annotated[int, typer.Option(metavar="N", help="Runs for each experiment.")]


RESUMABLE_OPTIONS = "out", "seed", "workers", "scheduler", "resume", "overwrite"
ZONE_OPTIONS = "zones", "zone_field"
FORECAST_OPTIONS = "replicates", "fitted", "future", "hypothesis", "counterfactual", "quick", *RESUMABLE_OPTIONS
PLANNING_OPTIONS = "from_", "year", "areas", *FORECAST_OPTIONS
HISTORY_OPTIONS = "save_history", "start_from"
ANALYSIS_OPTIONS = "out", "overwrite", "json"

_LIST_ITEM_PARSERS: dict[str, Callable[[str], Any]] = {
    "areas": str,
    "map_years": int,
    "tac": str,
    "commercial": str,
    "min_size": float,
    "max_size": lambda mm: None if mm == "none" else float(mm),
    "diver_hours": float,
}


def _build_parameter(name: str, argument: Argument) -> inspect.Parameter:
    flag, is_flag = f"--{name.strip('_').replace('_', '-')}", argument.value_type is bool
    option_type = argument.value_type | None if argument.default is None and not is_flag else argument.value_type
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        annotation=Annotated[option_type, typer.Option(flag, metavar=argument.metavar, help=argument.description)],
        default={...: inspect.Parameter.empty}.get(argument.default, not is_flag and argument.default),
    )


def add_options(*shared_names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that adds options to a command, which receives them as keyword arguments.

    The options specific to the public function of the same name come first, followed by `shared_names`.
    """

    def decorate(command: Any) -> Callable[..., None]:
        declared_parameters = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [parameter for parameter in declared_parameters if parameter.kind != parameter.VAR_KEYWORD]
        parameters += [_build_parameter(*pair) for pair in get_argument_specs(command, shared_names).items()]
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def parse_list_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return `options` with each comma-separated value parsed into a list."""

    def parse_option(name: str, text: Any) -> Any:
        if name not in _LIST_ITEM_PARSERS or not isinstance(text, str):
            return text
        try:
            return [_LIST_ITEM_PARSERS[name](part.strip()) for part in text.split(",")]
        except ValueError:
            raise InputError(
                f"{format_option(name, text)} cannot be read. Give numbers with commas between them."
            ) from None

    return {name: parse_option(name, text) for name, text in options.items()}
