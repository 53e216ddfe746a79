"""The `qgis` command, which exports the other commands' options to the QGIS plug-in's forms."""

import inspect
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.models import OptionInfo

from kelpcast.cli import commands as cli_commands
from kelpcast.cli.options import add_options
lazy from kelpcast.qgis.plugin_archive import write_plugin

_WIDGET_KINDS = {bool: "switch", int: "integer", float: "number", str: "text"}
_PATH_WIDGET_KINDS = {"DIR": "folder", "FILE": "polygons", "FILE.csv": "table"}
_EXCLUDED_OPTIONS = {"out", "json", "preview"}
_LABEL_SUFFIXES = {"_m": " (m)", "_size": " size (mm)", "_limit": " limit (%)", "_floor": " floor (%)"}


def _format_label(name: str) -> str:
    for suffix, replacement in _LABEL_SUFFIXES.items():
        name = name.removesuffix(suffix) + replacement if name.endswith(suffix) else name
    return name.strip("_").replace("_", " ").capitalize().replace("Tac", "TAC")


def describe_command(command: Callable[..., None]) -> dict[str, Any]:
    """Return the help text and option specifications from which the plug-in builds a command's form."""
    options = []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        annotation, parameter_info = typing.get_args(parameter.annotation)
        if isinstance(parameter_info, OptionInfo) and name not in _EXCLUDED_OPTIONS:
            option_type = (typing.get_args(annotation) or [annotation])[0]
            is_required = parameter.default is parameter.empty
            examples = f" For example, {parameter_info.metavar}" if "," in (parameter_info.metavar or "") else ""
            options.append(
                {
                    "flag": name.strip("_").replace("_", "-"),
                    "label": _format_label(name),
                    "help": f"{parameter_info.help}{examples}",
                    "kind": _PATH_WIDGET_KINDS[parameter_info.metavar or ""]
                    if option_type is Path
                    else _WIDGET_KINDS[option_type],
                    "default": None if is_required else parameter.default,
                    "required": is_required,
                }
            )
    return {"help": command.__doc__, "options": options}


@add_options("overwrite")
def qgis(
    out: Annotated[Path, typer.Option(metavar="FILE.zip", help="Where to write it.")] = Path("kelpcast_qgis.zip"),
    **options: Any,
) -> None:
    """Write the QGIS plug-in."""
    commands: list[Callable[..., None]] = [
        cli_commands.check,
        cli_commands.run,
        cli_commands.plan,
        cli_commands.compare,
        cli_commands.cull,
        cli_commands.monitor,
    ]
    write_plugin(out, {command.__name__: describe_command(command) for command in commands}, options["overwrite"])
    print(f"Wrote {out.resolve()}")
    print("In QGIS: Plugins > Manage and Install Plugins > Install from ZIP.")
