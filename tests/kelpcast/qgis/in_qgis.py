"""A script for QGIS's Python, run in the toy coast's directory. It writes its observations to observed.json."""

import json
import os
import sys
import threading
import time
from pathlib import Path

from qgis import core

app = core.QgsApplication([], False)
app.initQgis()
sys.path += [str(Path(app.pkgDataPath(), "python", "plugins")), sys.argv[1]]

import kelpcast_qgis  # noqa: E402
import processing  # noqa: E402
from kelpcast_qgis import process, result_layers  # noqa: E402
from processing.core.Processing import Processing  # noqa: E402
from processing.gui.Postprocessing import handleAlgorithmResults  # noqa: E402

Processing.initialize()
plugin = kelpcast_qgis.classFactory(None)
plugin.initProcessing()
project, observed = core.QgsProject.instance(), {}


class RecordingFeedback(core.QgsProcessingFeedback):
    def reportError(self, text, fatalError=False):
        observed.setdefault("errors", []).append(text)


def run_algorithm(name, feedback=None, **parameters):
    """Return the algorithm's outputs, or its error message."""
    context = core.QgsProcessingContext()
    context.setProject(project)
    on_finish = handleAlgorithmResults
    try:
        return processing.run(f"kelpcast:{name}", parameters, on_finish, feedback or RecordingFeedback(), context)
    except core.QgsProcessingException as error:
        return str(error)


def load_memory_layer(path):
    layer = core.QgsVectorLayer(path).materialize(core.QgsFeatureRequest())
    return project.addMapLayer(layer)


def build_scenario_from_layers():
    reef, reserves = load_memory_layer("classes.gpkg"), load_memory_layer("zones.gpkg")
    areas = project.addMapLayer(core.QgsVectorLayer("quotas.gpkg"))
    areas.setSubsetString("area <> 'unwanted'")
    reserves.selectByExpression("name = 'chosen'")
    return run_algorithm(
        "scenario",
        NAME='Récif "$1$"',
        END=2034,
        URCHINS_PER_M2=0.8,
        REEF=reef,
        CLASS_FIELD="kind",
        CLASSES="reef",
        DEPTH="depth.tif",
        LAND="land.gpkg",
        AREAS=areas,
        NAME_FIELD="area",
        TAC_FIELD="tac",
        CATCH_FIELD="catch",
        FISHING_MORTALITY=1.3,
        RESERVES=core.QgsProcessingFeatureSourceDefinition(reserves.id(), True),
        ZONES=load_memory_layer("zones.gpkg"),
        BARRENS=load_memory_layer("zone.geojson"),
        ALL_SURVEYED=True,
        OUTPUT="made é",
    )["SCENARIO"]


def cancel_then_resume(scenario):
    feedback, parameters = RecordingFeedback(), {"SCENARIO": scenario, "OUTPUT": "cut off", "REPLICATES": 40}

    def cancel():
        while not list(Path("cut off").glob(".unfinished/**/*.npz")):
            time.sleep(0.01)
        feedback.cancel()

    threading.Thread(target=cancel, daemon=True).start()
    observed["cancelled"] = run_algorithm("run", feedback, WORKERS=1, **parameters)
    observed["finished_when_cancelled"] = Path("cut off/areas.csv").exists()
    feedback = RecordingFeedback()
    observed["resumed"] = run_algorithm("run", feedback, RESUME=True, **parameters)
    observed["progress"] = feedback.progress()


def describe_loaded_layers():
    return [
        {
            "name": layer.name(),
            "file": Path(layer.source().split("|")[0]).name,
            "renderer": layer.renderer() and layer.renderer().type(),
            "is_temporal": layer.temporalProperties().isActive(),
            "links": [link.url for link in layer.metadata().links()],
        }
        for layer in (node.layer() for node in project.layerTreeRoot().findLayers())
    ]


observed["algorithms"] = sorted(algorithm.name() for algorithm in plugin.provider.algorithms())
observed["scenario"] = build_scenario_from_layers()
project.clear()
cancel_then_resume(observed["scenario"])
observed["layers"] = describe_loaded_layers()
project.clear()
zone_parameters = {"SCENARIO": "scenario.toml", "ZONE": load_memory_layer("zone.geojson"), "OUTPUT": "zone"}
observed["no_budget"] = run_algorithm("zone", KIND=1, **zone_parameters)
observed["zone"] = run_algorithm("zone", KIND=0, QUICK=True, ZONES=load_memory_layer("zones.gpkg"), **zone_parameters)
observed["zone_layers"] = describe_loaded_layers()
run_algorithm("monitor", SCENARIO="scenario.toml", TRANSECTS=8, YEAR=2030, QUICK=True, OUTPUT="survey")
observed["survey_layers"] = [layer["name"] for layer in describe_loaded_layers()]
manifest = {"files": ["inputs/fit.tif", "maps/reef_area.tif"], "kept_inputs": {"a": "inputs/fit.tif"}}
observed["kinds"] = [kind for kind, _ in result_layers._group_map_files(Path(), manifest)]
process.DECLARATIONS["version"] = "0.0.1"
process._verified_programs.clear()
observed["other_version"] = run_algorithm("run", OUTPUT="never")
os.environ["KELPCAST_COMMAND"] = "no-such-program"
observed["not_found"] = run_algorithm("run", OUTPUT="never")
Path("observed.json").write_text(json.dumps(observed))
os._exit(0)  # QGIS can crash while Python shuts down
