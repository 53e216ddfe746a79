"""An algorithm that writes a scenario file from open layers, and validates it with kelpcast."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputFile,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterRasterLayer,
)

from .algorithms import BaseAlgorithm, find_unused_path
from .declarations import Option, mark_advanced
from .layer_export import build_raster_settings, iterate_features, write_features

_OPTIONS = [
    Option("name", "Name", "", "text", "My coast", True),
    Option("start", "First year", "", "integer", 2025, True),
    Option("end", "Last year", "", "integer", 2050, True),
    Option("cell-size-m", "Cell size (m)", "", "number", 250, True),
    Option("urchins-per-m2", "Urchins per m² at the start", "Very few by default.", "number"),
    Option("reef", "Reef polygons", "Filters and selections are kept, as for all.", "polygons"),
    Option("classes", "Reef classes", "Those to keep, with ; between them.", "text"),
    Option("land", "Land", "Lobsters and larvae go round it.", "polygons"),
    Option("areas", "Management areas", "Polygons with one name are one area.", "polygons"),
    Option("drop-outside", "Leave out reef that is in no area", "", "switch"),
    Option("tac-from", "First year of the TACs", "", "integer"),
    Option(
        "fishing-mortality",
        "Fishing mortality behind the recent catch",
        "With the catch, it sets how many lobsters each area has. Give both with any TAC.",
        "number",
    ),
    Option("reserves", "Reserves", "Closed to lobster fishing.", "polygons"),
    Option("reserves-from", "First year of the reserves", "", "integer"),
    Option("culling", "Culling zones", "They share the diver hours.", "polygons"),
    Option("diver-hours", "Diver hours a year", "", "number"),
    Option("culling-from", "First year of culling", "", "integer"),
    Option("zones", "Zones to report on", "Bays or blocks. They change no result.", "polygons"),
    Option("barrens", "Barrens at the start", "Their outlines, or areas with a cover.", "polygons"),
    Option("all-surveyed", "Reef outside those barrens is known to be kelp", "", "switch"),
    Option("overwrite", "Overwrite", "Replace an earlier scenario.", "switch"),
]
# The attribute fields that follow a layer in the form.
_FIELDS = {
    "REEF": {"CLASS_FIELD": "Reef class field"},
    "AREAS": {
        "NAME_FIELD": "Area name field",
        "TAC_FIELD": "TAC field (t a year, all sectors)",
        "CATCH_FIELD": "Recent catch field (t a year)",
    },
    "ZONES": {"ZONE_FIELD": "Zone name field"},
    "BARRENS": {"COVER_FIELD": "Barrens cover field (%)"},
    "DEPTH_SHAPES": {"DEPTH_FIELD": "Depth field"},
}
_RASTERS = {
    "REEF_RASTER": "Or a raster of reef fraction",
    "DEPTH": "Depth raster",
    "BARRENS_RASTER": "Raster of barrens cover at the start (%)",
}
# Each parameter, and the parameters without which it would be ignored.
_DEPENDENCIES = {
    "CLASS_FIELD": ["REEF", "CLASSES"],
    "NAME_FIELD": ["AREAS"],
    "DROP_OUTSIDE": ["AREAS"],
    "TAC_FIELD": ["NAME_FIELD"],
    "TAC_FROM": ["TAC_FIELD"],
    "CATCH_FIELD": ["NAME_FIELD", "FISHING_MORTALITY"],
    "FISHING_MORTALITY": ["CATCH_FIELD"],
    "DEPTH_FIELD": ["DEPTH_SHAPES"],
    "RESERVES_FROM": ["RESERVES"],
    "CULLING": ["DIVER_HOURS"],
    "DIVER_HOURS": ["CULLING"],
    "CULLING_FROM": ["CULLING"],
    "ZONE_FIELD": ["ZONES"],
    "COVER_FIELD": ["BARRENS"],
    "ALL_SURVEYED": ["BARRENS"],
}
_VECTORS = "REEF", "DEPTH_SHAPES", "LAND", "AREAS", "RESERVES", "CULLING", "ZONES", "BARRENS"


def _format_toml_value(value: Any) -> str:
    """Format `value` as TOML, whose syntax for strings, numbers and arrays matches JSON's."""
    if isinstance(value, dict):
        return "{ " + ", ".join(_format_toml_pairs(value)) + " }"
    return json.dumps(value, ensure_ascii=False)


def _format_toml_pairs(keys: dict[str, Any]) -> list[str]:
    return [f"{key} = {_format_toml_value(value)}" for key, value in keys.items() if value is not None]


class ScenarioAlgorithm(BaseAlgorithm):
    """An algorithm that exports open layers and writes a scenario that refers to them."""

    key, title = "scenario", "Make a scenario from layers"
    description = (
        "Save open layers as a scenario, and check it. It uses the published reef's parameters, "
        "which are not fitted to your coast."
    )
    options = _OPTIONS

    def initAlgorithm(self, configuration: Any = None) -> None:
        for option in self.options:
            if option.name == "LAND":
                for name, label in _RASTERS.items():
                    self.addParameter(QgsProcessingParameterRasterLayer(name, label, optional=True))
            self.add_options(option)
            for field in self._create_field_parameters(option.name):
                self.addParameter(field)
        depth_parameter = QgsProcessingParameterFeatureSource(
            "DEPTH_SHAPES",
            "Depth as contours or polygons",
            [QgsProcessing.SourceType.TypeVectorAnyGeometry],
            optional=True,
        )
        for field in (depth_parameter, *self._create_field_parameters("DEPTH_SHAPES")):
            self.addParameter(mark_advanced(field))
        self.add_output_directory()
        self.addOutput(QgsProcessingOutputFile("SCENARIO", "Scenario"))

    def _create_field_parameters(self, layer: str) -> list[QgsProcessingParameterField]:
        return [
            QgsProcessingParameterField(name, label, None, layer, optional=True)
            for name, label in _FIELDS.get(layer, {}).items()
        ]

    def _quote_label(self, name: str) -> str:
        return f"“{self.parameterDefinition(name).description()}”"

    def _read_inputs(self, parameters: dict[str, Any], context: Any) -> dict[str, Any]:
        """Read every input by parameter name, and reject inconsistent combinations."""
        inputs = {option.name: option.read_value(self, parameters, context) for option in self.options}
        for name in (name for fields in _FIELDS.values() for name in fields):
            inputs[name] = self.parameterAsString(parameters, name, context) or None
        for name in _RASTERS:
            inputs[name] = self.parameterAsRasterLayer(parameters, name, context)
        inputs["DEPTH_SHAPES"] = self.parameterAsSource(parameters, "DEPTH_SHAPES", context)
        for name, dependencies in _DEPENDENCIES.items():
            for dependency in dependencies:
                if inputs[name] is not None and inputs[dependency] is None:
                    raise self.create_error(f"{self._quote_label(name)} needs {self._quote_label(dependency)} too.")
        if (inputs["REEF"] is None) == (inputs["REEF_RASTER"] is None):
            raise self.create_error("Give the reef as polygons or as a raster: one of the two.")
        if inputs["DEPTH"] is not None and inputs["DEPTH_SHAPES"] is not None:
            raise self.create_error("Give depth as a raster or as contours, and not both.")
        if inputs["BARRENS"] is not None and inputs["BARRENS_RASTER"] is not None:
            raise self.create_error("Give barrens as polygons or as a raster, and not both.")
        return inputs

    def _read_tonnes_by_area(self, inputs: dict[str, Any], name: str) -> dict[str, float]:
        """Read the field chosen for `name`, by area. An area's polygons must agree, and are not summed."""
        tonnes: dict[str, float] = {}
        for feature in iterate_features(inputs["AREAS"]) if inputs[name] else ():
            area, value = feature[inputs["NAME_FIELD"]], feature[inputs[name]]
            if value is None or str(value).strip() in ("", "NULL"):
                continue
            area = str(int(area) if isinstance(area, float) and area.is_integer() else area)
            if isinstance(value, bool) or not isinstance(value, (int, float)):
                raise self.create_error(f"{self._quote_label(name)} must be a field of numbers, not text.")
            if tonnes.setdefault(area, value) != value:
                raise self.create_error(
                    f"{self._quote_label(name)}: area {area} has both {tonnes[area]:g} and {value:g}. "
                    "Give each of its polygons the figure for the whole area."
                )
        if inputs[name] and not tonnes:
            raise self.create_error(f"{self._quote_label(name)} is empty in every area. Choose another.")
        return tonnes

    def _build_sections(self, inputs: dict[str, Any], layer_directory: str) -> list[tuple[str, dict[str, Any]]]:
        """Build the scenario's non-empty (TOML header, keys) sections."""

        def build_vector_keys(name: str, **settings: Any) -> dict[str, Any] | None:
            file = f"{layer_directory}/{name.lower()}.gpkg"
            return None if inputs[name] is None else {"file": file, **settings}

        def build_raster_keys(name: str) -> dict[str, Any] | None:
            return None if inputs[name] is None else build_raster_settings(inputs[name])

        classes = inputs["CLASSES"] and [part.strip() for part in inputs["CLASSES"].split(";")]
        reef = build_vector_keys("REEF", class_field=inputs["CLASS_FIELD"]) or build_raster_keys("REEF_RASTER") or {}
        habitat = {
            "reef": {**reef, "classes": classes},
            "depth": build_raster_keys("DEPTH") or build_vector_keys("DEPTH_SHAPES", field=inputs["DEPTH_FIELD"]),
            "land": build_vector_keys("LAND"),
            "cell_size_m": inputs["CELL_SIZE_M"],
        }
        barrens = build_vector_keys("BARRENS", field=inputs["COVER_FIELD"], all_surveyed=inputs["ALL_SURVEYED"])
        outside = "drop" if inputs["DROP_OUTSIDE"] else None
        hours, mortality = inputs["DIVER_HOURS"], inputs["FISHING_MORTALITY"]
        sections = [
            ("", {"format": 1, "name": inputs["NAME"]}),
            ("[time]", {"start": inputs["START"], "end": inputs["END"]}),
            ("[habitat]", habitat),
            ("[initial]", {"urchins_per_m2": inputs["URCHINS_PER_M2"]}),
            ("[initial.barrens]", barrens or build_raster_keys("BARRENS_RASTER")),
            ("[zones]", build_vector_keys("ZONES", name_field=inputs["ZONE_FIELD"])),
            ("[areas]", build_vector_keys("AREAS", name_field=inputs["NAME_FIELD"], outside=outside)),
            ("[[reserves]]", build_vector_keys("RESERVES", **{"from": inputs["RESERVES_FROM"]})),
            ("[[culling]]", build_vector_keys("CULLING", diver_hours=hours, **{"from": inputs["CULLING_FROM"]})),
        ]
        for area, tonnes in self._read_tonnes_by_area(inputs, "TAC_FIELD").items():
            keys = {"areas": [area], "tonnes": tonnes, "from": inputs["TAC_FROM"]}
            sections.append(("[[fishery.tac]]", keys))
        for area, tonnes in self._read_tonnes_by_area(inputs, "CATCH_FIELD").items():
            keys = {"areas": [area], "catch_tonnes": tonnes, "fishing_mortality": mortality}
            sections.append(("[[fishery.conditioning]]", keys))
        return [(header, keys) for header, keys in sections if keys and _format_toml_pairs(keys)]

    def execute_algorithm(
        self, output_directory: Path, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        inputs = self._read_inputs(parameters, context)
        scenario_path = output_directory / "scenario.toml"
        if scenario_path.exists() and not inputs["OVERWRITE"]:
            raise self.create_error(f"{scenario_path} exists. Choose another folder, or tick “Overwrite”.")
        # A new directory each time, so that no layer overwrites its own source file.
        layer_directory = find_unused_path(output_directory, "layers_{}")
        sections = self._build_sections(inputs, layer_directory.name)
        text = "\n\n".join("\n".join([header, *_format_toml_pairs(keys)]) for header, keys in sections)
        layer_directory.mkdir(parents=True)
        for name in (name for name in _VECTORS if inputs[name] is not None):
            write_features(inputs[name], layer_directory / f"{name.lower()}.gpkg", context)
        scenario_path.write_text(text.lstrip() + "\n", "utf-8")
        self.check_scenario([str(scenario_path)], output_directory, context, feedback)
        return {"SCENARIO": str(scenario_path)}
