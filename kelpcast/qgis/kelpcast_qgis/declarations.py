"""Conversion between the CLI's option declarations and Processing parameters."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

DECLARATIONS = json.loads(Path(__file__).with_name("declared.json").read_text("utf-8"))
_ADVANCED = {"seed", "workers", "scheduler", "save-history", "start-from", "map-years"}


@dataclass(frozen=True)
class Option:
    """A declared CLI option. `kind` is switch, integer, number, text, folder, table or polygons."""

    flag: str
    label: str
    help: str
    kind: str
    default: Any = None
    required: bool = False

    @property
    def name(self) -> str:
        return self.flag.upper().replace("-", "_")

    def create_parameter(self) -> QgsProcessingParameterDefinition:
        """Create the Processing parameter for this option."""
        name_and_label, default_and_optional = (self.name, self.label), (self.default, not self.required)
        number_class, file_class = QgsProcessingParameterNumber, QgsProcessingParameterFile
        if self.kind == "switch":
            parameter = QgsProcessingParameterBoolean(*name_and_label, bool(self.default))
        elif self.kind in ("integer", "number"):
            number_type = number_class.Type.Integer if self.kind == "integer" else number_class.Type.Double
            parameter = number_class(*name_and_label, number_type, *default_and_optional, minValue=0)
        elif self.kind == "folder":
            parameter = file_class(*name_and_label, file_class.Behavior.Folder, "", *default_and_optional)
        elif self.kind == "table":
            parameter = file_class(*name_and_label, file_class.Behavior.File, "", *default_and_optional)
        elif self.kind == "polygons":
            source_types = [QgsProcessing.SourceType.TypeVectorPolygon]
            parameter = QgsProcessingParameterFeatureSource(*name_and_label, source_types, *default_and_optional)
        else:
            parameter = QgsProcessingParameterString(*name_and_label, self.default, False, not self.required)
        parameter.setHelp(self.help)
        return mark_advanced(parameter) if self.flag in _ADVANCED else parameter

    def read_value(self, algorithm: QgsProcessingAlgorithm, parameters: dict[str, Any], context: Any) -> Any:
        """Return the value entered for this option, or None if it is empty."""
        lookup_arguments = parameters, self.name, context
        if self.kind == "switch":
            return algorithm.parameterAsBoolean(*lookup_arguments) or None
        if self.kind == "polygons":
            source = algorithm.parameterAsSource(*lookup_arguments)
            if source is None and parameters.get(self.name):
                raise algorithm.create_error(f"“{self.label}” cannot be opened. Choose a polygon layer.")
            return source
        if not (text := algorithm.parameterAsString(*lookup_arguments).strip()):
            return None
        read_number = {"integer": algorithm.parameterAsInt, "number": algorithm.parameterAsDouble}.get(self.kind)
        return read_number(*lookup_arguments) if read_number else text


def mark_advanced(parameter: QgsProcessingParameterDefinition) -> QgsProcessingParameterDefinition:
    """Set the advanced flag of `parameter`, and return it."""
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def get_command_options(command: str) -> list[Option]:
    """Return the declared options of `command`."""
    return [Option(**option) for option in DECLARATIONS["commands"][command]["options"]]


def replace_flags_with_labels(message: str, options: list[Option]) -> str:
    """Replace each --flag in `message` with the dialog's label for it."""
    labels = {"out": "Output folder", **{option.flag: option.label for option in options}}
    return re.sub(
        r"--([a-z][a-z-]*)", lambda match: f"“{labels[match[1]]}”" if match[1] in labels else match[0], message
    )
