"""The golden cases. They call only the public command line and the public functions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import kelpcast

# Iteration counts that no public option sets. These are the only internal names that the cases use.
SHORT_SEARCH = {
    "kelpcast.planning.pareto.search._TRIAL_REPLICATES": 2,
    "kelpcast.planning.pareto.search.MAX_VALIDATED_OPTIONS": 2,
    "kelpcast.planning.pareto.search._ROUNDS": 1,
    "kelpcast.planning.pareto.search._GENERATIONS": 2,
}
SHORT_FIT = {
    "kelpcast.calibration.workflow._HINDCAST_COUNT": 2,
    "kelpcast.calibration.cross_validation._REPLICATE_COUNT": 4,
    "kelpcast.assessment.diagnostics._PEEL_COUNT": 1,
    "kelpcast.inference.sampler._MIN_BLOCK_STEPS": 2,
    "kelpcast.inference.sampler._MAX_BLOCK_STEPS": 2,
}
SHORT_UPDATE = {"kelpcast.assimilation.particles._MAX_RUNS": 32}
SHORT_TROPHIC = {"local_dynamics.alternative_models.trophic._HOLD_YEARS": 250}
FEW_SAMPLES = {"kelpcast.reef_analysis.sensitivity_indices.MIN_SAMPLES": 2}


@dataclass(frozen=True)
class Case:
    """Steps that run in order in one directory of input files, and write under its `out` directory.

    Attributes:
        steps: Each is a command line without `kelpcast`, or a function. The key names its output.
        patches: Values of internal constants, by dotted name.
        is_path_dependent: Whether a sampler or an optimiser amplifies rounding error, so that the
            values are reproducible only on one kind of processor.
    """

    steps: dict[str, str | Callable[[Path], None]]
    patches: dict[str, object] = field(default_factory=dict)
    is_path_dependent: bool = False


def query_workbench(output_directory):
    output_directory.mkdir()
    workbench = kelpcast.Workbench("hypotheses.toml", zones="bays.gpkg", zone_field="bay", workers=1)
    reserve = {"reserves": [{"file": "zone.geojson", "from": 2030}]}
    for answer in workbench.ask(reserve):
        answer.differences.to_csv(output_directory / f"differences_{answer.replicates}.csv", index=False)
        answer.zone_differences.to_csv(output_directory / f"zone_differences_{answer.replicates}.csv", index=False)
    queries = {
        "reserve": reserve,
        "tac": {"fishery.tac": [{"tonnes": 2, "from": 2028}]},
        "parameter": {"parameters.local_supply": 0.5},
    }
    for name, changes in queries.items():
        workbench.what_if(changes).drop_attrs().to_netcdf(output_directory / f"{name}.nc")


CASES = {
    "run": Case(
        {
            "rules": "run rules.toml --keep-replicates",
            "future": "run rules.toml --future no-culling --replicates 2",
        }
    ),
    "run_hypotheses": Case({"mixture": "run hypotheses.toml"}),
    "run_history": Case(
        {
            "saved": "run control_rule.toml --save-history 2027",
            "resumed": "run control_rule.toml --start-from out/saved",
        }
    ),
    "check": Case({"check": "check rules.toml --json --preview out/preview.gpkg --release-points out/points.csv"}),
    "plan_tac": Case({"plan": "plan hypotheses.toml --tac 0,3/1,4:index,2:5@2032,status-quo"}),
    "plan_commercial": Case({"plan": "plan base.toml --commercial 0,3 --max-size 140,none --diver-hours 0,200"}),
    "plan_options": Case({"plan": "plan options.toml --zones bays.gpkg --zone-field bay"}),
    "plan_find": Case({"plan": "plan base.toml --find --barrens-limit 60 --probability 0.5"}, is_path_dependent=True),
    "plan_search": Case({"plan": "plan base.toml --search --reserve-share 0.2"}, SHORT_SEARCH, is_path_dependent=True),
    "cull_hours": Case({"cull": "cull base.toml --diver-hours 300"}),
    "cull_tonnes": Case({"cull": "cull base.toml --tonnes 20"}),
    "compare": Case(
        {
            "scenarios": "compare base.toml low_tac.toml --zones bays.gpkg --zone-field bay",
            "reserve": "compare hypotheses.toml --reserve zone.geojson --from 2028",
        }
    ),
    "monitor": Case(
        {
            "design": "monitor hypotheses.toml --transects 6 --per-site 2 --year 2031 --tac 2,5 --replicates 40"
            " --reserve zone.geojson --from 2028"
        },
        is_path_dependent=True,
    ),
    "update": Case(
        {
            "forecast": "run last_year.toml",
            "update": "update out/forecast this_year.toml",
            "plan": "plan out/update --tac 0,4 --from 2029",
        },
        SHORT_UPDATE,
        is_path_dependent=True,
    ),
    "score": Case({"score": "score hindcast.toml --surveys surveys.csv --from 2020"}),
    "workbench": Case({"queries": query_workbench}),
    "calibrate_transects": Case(
        {
            "fit": "calibrate transects.toml --until 2021",
            "score": "score transects.toml --fitted out/fit",
        },
        SHORT_FIT,
        is_path_dependent=True,
    ),
    "calibrate_totals": Case(
        {"fit": "calibrate totals.toml", "forecast": "run totals.toml --fitted out/fit"},
        SHORT_FIT,
        is_path_dependent=True,
    ),
    "calibrate_barrens": Case({"fit": "calibrate barrens.toml --folds 2"}, SHORT_FIT, is_path_dependent=True),
    "assess": Case(
        {"fit": "assess lobsters.toml --observations series.csv --sizes sizes.csv --tags tags.csv"},
        SHORT_FIT,
        is_path_dependent=True,
    ),
    "reef": Case({"kelp": "reef --runs 64", "barrens": "reef --runs 64 --start barrens --holling II --years 20"}),
    "targets": Case(
        {
            "lobsters": "targets --urchins-per-m2 0.2 --json",
            "urchins": "targets --large-lobsters-per-ha 100 --habitat barrens --json",
        }
    ),
    "validate": Case({"validate": "validate --fast"}),
    "analyse_thresholds": Case({"analysis": "analyse thresholds --runs 400"}),
    "analyse_risk": Case({"analysis": "analyse risk --runs 16 --years 30 --lever max_size_mm=140"}),
    "analyse_yield": Case({"analysis": "analyse yield --runs 32"}),
    "analyse_hysteresis": Case({"analysis": "analyse hysteresis"}),
    "analyse_sensitivity": Case(
        {"reef": "analyse sensitivity --samples 65", "coast": "analyse sensitivity base.toml --samples 2"}, FEW_SAMPLES
    ),
    "opinion_trophic": Case({"opinion": "opinion trophic --samples 4"}, SHORT_TROPHIC | FEW_SAMPLES),
    "opinion_feedback": Case({"opinion": "opinion feedback A D"}),
    "opinion_warning": Case({"series": "opinion warning kelp.csv", "simulated": "opinion warning --runs 50"}),
    "opinion_threshold": Case({"opinion": "opinion threshold pair.csv"}, is_path_dependent=True),
    "opinion_abalone": Case({"opinion": "opinion abalone --set poaching=0.1"}),
}
