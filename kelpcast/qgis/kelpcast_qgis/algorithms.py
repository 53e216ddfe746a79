"""Processing algorithms for the commands, built from their declarations."""

from __future__ import annotations

from dataclasses import replace
from html import escape
from itertools import count
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterMultipleLayers,
)

from . import process
from .declarations import DECLARATIONS, Option, get_command_options, replace_flags_with_labels
from .layer_export import write_zone
from .result_layers import schedule_coast_load, schedule_result_load


def find_unused_path(output_directory: Path, pattern: str) -> Path:
    """Return the first path that does not exist, formatting `pattern` with 1, 2 and so on."""
    paths = (output_directory / pattern.format(index) for index in count(1))
    return next(path for path in paths if not path.exists())


class BaseAlgorithm(QgsProcessingAlgorithm):
    """The base of the plug-in's algorithms.

    A subclass sets `key`, `title`, `description` and `options`, and implements `execute_algorithm`.
    """

    key = title = description = ""
    options: list[Option]

    def name(self) -> str:
        return self.key

    def displayName(self) -> str:
        return self.title

    def shortDescription(self) -> str:
        return self.description

    def shortHelpString(self) -> str:
        entries = [f"<b>{escape(option.label)}</b>: {escape(option.help)}" for option in self.options if option.help]
        return replace_flags_with_labels("\n".join([escape(self.description), *entries]), self.options)

    def createInstance(self) -> BaseAlgorithm:
        return type(self)()

    def add_options(self, *options: Option) -> None:
        for option in options:
            self.addParameter(option.create_parameter())

    def add_scenario(self) -> None:
        self.addParameter(
            QgsProcessingParameterFile(
                "SCENARIO", "Scenario (the bundled east coast if empty)", optional=True, fileFilter="Scenarios (*.toml)"
            )
        )

    def add_output_directory(self) -> None:
        self.addParameter(QgsProcessingParameterFolderDestination("OUTPUT", "Output folder"))

    def get_scenario_arguments(self, parameters: dict[str, Any], context: Any) -> list[str]:
        """Return the scenario's absolute path as command-line arguments, or none for the bundled scenario."""
        scenario_path = self.parameterAsFile(parameters, "SCENARIO", context)
        return [str(Path(scenario_path).absolute())] if scenario_path else []

    def create_error(self, text: str) -> QgsProcessingException:
        return QgsProcessingException(text)

    def run_command(self, arguments: list[str], feedback: Any) -> None:
        """Run kelpcast, showing dialog labels instead of flags in its messages."""
        process.run_kelpcast(arguments, feedback, lambda text: replace_flags_with_labels(text, self.options))

    def check_scenario(self, scenarios: list[str], output_directory: Path, context: Any, feedback: Any) -> None:
        """Run `kelpcast check`, and schedule its preview for loading."""
        output_directory.mkdir(parents=True, exist_ok=True)
        preview_path = find_unused_path(output_directory, "as_read_{}.gpkg")
        self.run_command(["check", *scenarios, f"--preview={preview_path}"], feedback)
        schedule_coast_load(preview_path, context)

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        output_directory = Path(self.parameterAsFileOutput(parameters, "OUTPUT", context)).absolute()
        try:
            return {
                "OUTPUT": str(output_directory),
                **self.execute_algorithm(output_directory, parameters, context, feedback),
            }
        except OSError as error:
            raise self.create_error(f"{error}. Choose another output folder.") from None
        except process.CancelledError:
            hint = f" To go on, run it again with “Resume” ticked and {output_directory} for its output."
            can_resume = (output_directory / ".unfinished").exists()
            raise self.create_error("Cancelled." + (hint if can_resume else "")) from None

    def execute_algorithm(
        self, output_directory: Path, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        """Do the algorithm's work, and return its outputs by name."""
        raise NotImplementedError


# Each command's title and main table.
_COMMANDS = {
    "run": ("Run a forecast", "areas.csv"),
    "plan": ("Plan TACs", "plan.csv"),
    "compare": ("Compare scenarios", "compare.csv"),
    "cull": ("Find where to cull", "plan.csv"),
    "monitor": ("Find where to survey", "designs.csv"),
}
_ZONE_KINDS = {"reserve": "A reserve", "cull-zone": "A culling zone"}
_ZONE_FLAGS = {*_ZONE_KINDS, "diver-hours", "from"}


class CommandAlgorithm(BaseAlgorithm):
    """An algorithm that runs one kelpcast command."""

    def __init__(self, command: str) -> None:
        super().__init__()
        self.key = self.command = command
        self.title, self.table = _COMMANDS[command]
        self.description, self.options = DECLARATIONS["commands"][command]["help"], get_command_options(command)
        if command == "compare":  # ZoneAlgorithm offers these
            self.options = [option for option in self.options if option.flag not in _ZONE_FLAGS]

    def createInstance(self) -> BaseAlgorithm:
        return CommandAlgorithm(self.command)

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_inputs()
        self.add_output_directory()
        self.addOutput(QgsProcessingOutputFile("TABLE", "Table"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))

    def add_inputs(self) -> None:
        self.add_scenario()
        if self.command == "compare":
            self.addParameter(
                QgsProcessingParameterMultipleLayers(
                    "OTHERS", "Scenarios to compare with it", QgsProcessing.SourceType.TypeFile
                )
            )
        self.add_options(*self.options)

    def get_flag(self, option: Option, parameters: dict[str, Any], context: Any) -> str:
        return option.flag

    def execute_algorithm(
        self, output_directory: Path, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        arguments = [self.command, *self.get_scenario_arguments(parameters, context), f"--out={output_directory}"]
        if self.parameterDefinition("OTHERS"):
            if len(arguments) == 2:
                raise self.create_error("Choose the scenario that the others are compared with.")
            others = self.parameterAsFileList(parameters, "OTHERS", context)
            arguments += [str(Path(other).absolute()) for other in others]
        for option in self.options:
            if (value := option.read_value(self, parameters, context)) is not None:
                if option.kind == "polygons":
                    value = write_zone(value, output_directory / "zones", context, option.flag == "zones")
                flag = self.get_flag(option, parameters, context)
                arguments.append(f"--{flag}" if value is True else f"--{flag}={value}")
        self.run_command(arguments, feedback)
        schedule_result_load(output_directory / self.table, context)
        report_path = output_directory / "report.html"
        return {
            "TABLE": str(output_directory / self.table),
            **({"REPORT": str(report_path)} if report_path.exists() else {}),
        }


class ZoneAlgorithm(CommandAlgorithm):
    """An algorithm that compares a scenario with and without a reserve or culling zone."""

    def __init__(self) -> None:
        super().__init__("compare")
        self.key, self.title = "zone", "Try a reserve or a culling zone"
        self.description = "Map what closing these polygons to fishing, or culling in them, would change."
        options_by_flag = {option.flag: option for option in get_command_options("compare")}
        zone = replace(options_by_flag["reserve"], flag="zone", label="Polygons", help="", required=True)
        self.options = [zone, options_by_flag["diver-hours"], options_by_flag["from"], *self.options]

    def createInstance(self) -> BaseAlgorithm:
        return ZoneAlgorithm()

    def add_inputs(self) -> None:
        self.add_options(self.options[0])
        self.addParameter(QgsProcessingParameterEnum("KIND", "Make them", list(_ZONE_KINDS.values()), False, 0))
        self.add_options(*self.options[1:3])
        self.add_scenario()
        self.add_options(*self.options[3:])

    def get_flag(self, option: Option, parameters: dict[str, Any], context: Any) -> str:
        kind = list(_ZONE_KINDS)[self.parameterAsEnum(parameters, "KIND", context)]
        return kind if option.flag == "zone" else option.flag


class CheckAlgorithm(BaseAlgorithm):
    """An algorithm that validates a scenario and loads its inputs as parsed."""

    key, title, description = "check", "Check a scenario", DECLARATIONS["commands"]["check"]["help"]
    options: list[Option] = []  # noqa: RUF012

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_scenario()
        self.add_output_directory()

    def execute_algorithm(
        self, output_directory: Path, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        self.check_scenario(self.get_scenario_arguments(parameters, context), output_directory, context, feedback)
        return {}
