"""Scaled-down versions of the manual's commands, for CI. Run as a script, this is a scaled-down `kelpcast`.

Commands get larger cells, fewer years, hypotheses, replicates, draws and steps, and neither a real
shoreline nor a bundled local field. Their numerical results are meaningless: other tests check those.
"""

import sys

import pytest
import tomlkit

from kelpcast.cli import main
from kelpcast.scenario import loader
from kelpcast.scenario.format_1_checksums import find_format_1_changes
from local_dynamics.monte_carlo import Experiment

CELL_SIZE_FACTOR, REPLICATES, LAST_YEAR = 32, 8, 2040
HYPOTHESES = "lobsters-control", "seldom-eaten"  # of the bundled coast's
SMALL_CONSTANTS = {
    "kelpcast.planning.pareto.search._TRIAL_REPLICATES": 2,
    "kelpcast.planning.pareto.search.MAX_VALIDATED_OPTIONS": 2,
    "kelpcast.planning.pareto.search._MAX_TAC_REDUCTIONS": 0,
    "kelpcast.calibration.cross_validation._REPLICATE_COUNT": 4,
    "kelpcast.planning.pareto.search._ROUNDS": 1,
    "kelpcast.planning.pareto.search._GENERATIONS": 2,
    "kelpcast.validation.Experiment": lambda settings, runs: Experiment(settings, runs=2000),
    "kelpcast.forecast.multi_fidelity._MIN_REPLICATES": REPLICATES,
    "kelpcast.forecast.multi_fidelity._RERUN_COUNT": 2,
    "kelpcast.survey_design.workflow._MIN_REPLICATES": 10,
    "kelpcast.calibration.workflow._HINDCAST_COUNT": 2,
    "kelpcast.calibration.workflow._REFINEMENT_SWEEPS": 1,
    "kelpcast.assimilation.particles._MAX_RUNS": 16,
    "kelpcast.assessment.diagnostics._PEEL_COUNT": 1,
    "kelpcast.inference.sampler._MIN_BLOCK_STEPS": 2,
    "kelpcast.inference.sampler._MAX_BLOCK_STEPS": 2,
    "kelpcast.reef_analysis.sensitivity_indices.MIN_SAMPLES": 2,
    "local_dynamics.alternative_models.trophic._HOLD_YEARS": 250,
}
# Options appended to a command that contains all of the key's arguments. The last value of an option wins.
SMALL_SIZE_OPTIONS = {
    "analyse sensitivity": "--samples 65",
    "sensitivity --coast": "--samples 2 --cell-size-m 8000",
    "sensitivity sobol": "--samples 16",
    "opinion trophic": "--samples 16",
    "opinion warning": "--runs 100",
    "analyse risk": "--runs 20",
    "analyse yield": "--runs 200",
    "--replicates": f"--replicates {REPLICATES}",
}


def _shrink_scenario_text(text):
    scenario = tomlkit.parse(text)
    habitat = scenario["habitat"]
    if "places" in habitat or "boundary" in habitat:  # a real coast, and not the toy one
        habitat["cell_size_m"] = CELL_SIZE_FACTOR * habitat.get("cell_size_m", 250)
        del habitat["land"]  # cutting along a real shoreline costs the same at any cell size
    end = min(scenario["time"]["end"], LAST_YEAR)
    scenario["time"].update(end=end, map_years=[end])
    scenario["ensemble"] = {"replicates": REPLICATES}
    scenario.get("fitted", {}).pop("field", None)  # its pixels are far finer than these cells
    if len(hypotheses := scenario.get("hypotheses", [])) > len(HYPOTHESES):
        scenario["hypotheses"] = [hypothesis.unwrap() for hypothesis in hypotheses if hypothesis["name"] in HYPOTHESES]
    for section in scenario.keys() & {"calibration", "assessment"}:
        scenario[section].update(draws=10, most_runs=100)
    return tomlkit.dumps(scenario)


def _find_changes_except_land(*arguments):
    """The bundled fits depend on habitat.land, which `_shrink_scenario_text` removes. Every other input is verified."""
    return [name for name in find_format_1_changes(*arguments) if name != "habitat.land"]


def patch_small_sizes(monkeypatch):
    monkeypatch.setattr("kelpcast.scenario.fit_changes.find_format_1_changes", _find_changes_except_land)
    read_text = loader.read_text
    monkeypatch.setattr(
        loader,
        "read_text",
        lambda path: _shrink_scenario_text(read_text(path)) if path.suffix == ".toml" else read_text(path),
    )
    for name, value in SMALL_CONSTANTS.items():
        monkeypatch.setattr(name, value)


def add_small_size_options(arguments):
    extra_options = [
        options for trigger, options in SMALL_SIZE_OPTIONS.items() if set(trigger.split()) <= set(arguments)
    ]
    return [*arguments, *" ".join(extra_options).split()]


if __name__ == "__main__":
    patch_small_sizes(pytest.MonkeyPatch())
    main(add_small_size_options(sys.argv[1:]))
