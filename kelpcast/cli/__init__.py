"""The command line. Commands import the model lazily, so that `--help` answers at once."""

import atexit
import gc
import sys
from contextvars import copy_context
from typing import Annotated

import typer

from habitats.errors import FORMAT_OPTIONS_AS_FLAGS, InputError
from kelpcast.cli import commands, qgis, reef_analysis
from kelpcast.cli.terminal import TerminalListener
from kelpcast.messages import LISTENER
from kelpcast.version import __version__

_GC_THRESHOLD = 50_000
_THREAD_SWITCH_INTERVAL_S = 0.001  # Windows rounds anything shorter down to zero, and waiting threads then spin

app = typer.Typer(
    help="Forecast urchin barrens along a coast under lobster fishing, reserves and culling.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    commands.run,
    commands.init,
    commands.check,
    commands.plan,
    commands.cull,
    commands.compare,
    commands.update,
    commands.explore,
    commands.monitor,
    commands.assess,
    commands.calibrate,
    commands.score,
    reef_analysis.reef,
    reef_analysis.validate,
    reef_analysis.targets,
    qgis.qgis,
):
    app.command()(command)
app.add_typer(reef_analysis.analyse_app, name="analyse")
app.add_typer(reef_analysis.opinion_app, name="opinion")
for group in app, reef_analysis.analyse_app, reef_analysis.opinion_app:
    for command_info in group.registered_commands:
        command_info.short_help = command_info.callback.__doc__  # otherwise the command list truncates it


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"kelpcast {__version__}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def _run_app(arguments: list[str] | None) -> None:
    FORMAT_OPTIONS_AS_FLAGS.set(True)
    LISTENER.set(TerminalListener())
    app(arguments, prog_name="kelpcast")


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Exit with 2 on invalid input, 1 on an I/O error and 130 on Ctrl-C."""
    if arguments is None:
        # kelpcast owns the process. The libraries' many objects live until it exits, so garbage
        # collection of them only slows start-up and exit.
        gc.set_threshold(_GC_THRESHOLD)
        atexit.register(gc.freeze)
        # A thread that compresses or steps needs the GIL only briefly, so should not wait.
        sys.setswitchinterval(_THREAD_SWITCH_INTERVAL_S)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # the console's encoding may lack some characters
    try:
        copy_context().run(_run_app, arguments)
    except InputError as error:
        for problem in error.problems:
            print(f"error: {problem}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
