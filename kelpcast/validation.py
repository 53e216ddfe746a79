"""Validation of kelpcast against published results, including those that it does not reproduce."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import NO_DESTINATION, open_output
from kelpcast.planning.options import prepare_plan
from kelpcast.planning.sweep import build_plan_table, evaluate_options
from kelpcast.reef_analysis.monte_carlo import YIELD_FISHING_MORTALITIES, analyse_yield
from kelpcast.reef_analysis.thresholds import FULL_FISHING_RANGE, define_threshold_regressions, fit_threshold
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics import equilibrium
from local_dynamics.monte_carlo import Experiment, ParameterOverrides, ReefTrajectories
from local_dynamics.parameters import STEPS_PER_YEAR, InitialState, Range, get_point_estimates
from local_dynamics.reef_batch import Reefs
from local_dynamics.species import LOBSTER, URCHIN

PASS, FAIL, KNOWN_MISS, NOT_TESTED = "pass", "FAIL", "known miss", "level not tested"
_EQUILIBRIUM_TOLERANCE = 1e-3  # relative; the reference values are given to one decimal


@dataclass(frozen=True)
class ValidationRow:
    """A simulated value and its reference. If `accepted_range` is None, the status is `default_status`."""

    experiment: str
    published: str
    simulated: float
    accepted_range: Range | None
    digits: int = 2
    default_status: str = KNOWN_MISS
    is_published: bool = True  # False for an analytical solution that tests the code

    @property
    def status(self) -> str:
        if self.accepted_range is None:
            return self.default_status
        return PASS if self.accepted_range[0] <= self.simulated <= self.accepted_range[1] else FAIL


def _build_monte_carlo_rows(base: Experiment) -> list[ValidationRow]:
    def run_experiment(settings: ParameterOverrides, start: InitialState = "kelp") -> ReefTrajectories:
        return replace(base, settings=settings, start=start).run()

    def compute_risk(**settings: Range) -> float:
        return run_experiment(settings).is_barrens.mean()

    forward, backward = run_experiment(FULL_FISHING_RANGE), run_experiment(FULL_FISHING_RANGE, "barrens")
    regressions = define_threshold_regressions(forward, backward)

    def estimate_threshold(group: str, point: str) -> float:
        return fit_threshold(*regressions[group, point][:3]).value

    return [
        ValidationRow("P(barrens), F 1.0 to 1.8", "about 0.50", compute_risk(), (0.45, 0.57)),
        ValidationRow(
            "the same, urchin recruitment to 10,000",
            "about 0.80",
            compute_risk(urchin_recruitment=(2500, 1e4)),
            (0.67, 0.85),
        ),
        ValidationRow(
            "P(barrens), F 2.0 to 2.5", "0.50 to 0.60", compute_risk(fishing_mortality=(2, 2.5)), (0.5, 0.62)
        ),
        ValidationRow("P(barrens), F 0 to 0.25", "about 0.15", compute_risk(fishing_mortality=(0, 0.25)), None),
        ValidationRow("Years to barrens, F 0 to 2.5", "22.1", forward.years_to_barrens.mean(), (20, 24), 1),
        ValidationRow("P(recovery), F 0 to 2.5", "under 0.10", backward.is_recovered.mean(), (0.02, 0.1)),
        ValidationRow(
            "Large lobsters at 5% risk (g)",
            "700 to 900",
            estimate_threshold("Large lobsters", "5% risk"),
            (650, 950),
            0,
        ),
        ValidationRow(
            "Urchins at 50% cover (g)", "about 55,000", estimate_threshold("Urchins", "50% cover"), (50_000, 66_000), 0
        ),
        ValidationRow("Urchins at 5% risk (g)", "about 16,000", estimate_threshold("Urchins", "5% risk"), None, 0),
    ]


def _build_yield_rows(curves: Analysis) -> list[ValidationRow]:
    table, peak_mortality = (curves.tables["yield"], curves.summary["maximum_sustainable_yield"]["fishing_mortality"])
    single_species_catch_g = table["single_species_catch_g"][table["fishing_mortality"] >= peak_mortality]
    max_decline_g = float((single_species_catch_g.cummax() - single_species_catch_g).max())
    return [
        ValidationRow("F of greatest long-run catch", "0.4 to 0.6", peak_mortality, (0.35, 0.7)),
        ValidationRow("Fall in single-species catch above it (g)", "levels off", max_decline_g, (0, 0), 0),
    ]


def _build_equilibrium_rows() -> list[ValidationRow]:
    """Compare equilibria under constant recruitment, published estimates, full cover and no predation."""
    values: dict[str, Any] = get_point_estimates() | {
        "attack": 0,
        "grazing": 0,
        "fishing_mortality": np.array([0, 1.3]),
    }
    reefs = Reefs(2, values)
    reefs.seaweed = values["seaweed_capacity"]
    reefs.set_recruits(1000, 350)
    reefs.advance(300 * STEPS_PER_YEAR)
    urchins, (unfished, fished) = reefs.urchins[:, 0], reefs.lobsters.T
    legal_g = reefs.legal_biomass[1]
    equilibria = {
        "urchins, 1,000 g of recruits": (51_602.3, urchins.sum()),
        "emergent urchins": (46_201.1, urchins @ URCHIN.is_emergent),
        "unfished lobsters, 350 g of recruits": (10_006.1, unfished.sum()),
        "unfished large lobsters": (5_715.5, unfished @ LOBSTER.is_large),
        "lobsters at F 1.3": (2_422.3, fished.sum()),
        "legal lobsters at F 1.3": (746.2, legal_g),
        "large lobsters at F 1.3": (94.3, fished @ LOBSTER.is_large),
        "catch at F 1.3": (946.3, legal_g * equilibrium.compute_step_loss(1.3) * STEPS_PER_YEAR),
    }
    reefs.set_fishing_mortality(0)
    reefs.advance(17 * STEPS_PER_YEAR)
    rebuilt_per_ha = LOBSTER.large_per_ha @ reefs.lobsters[:, 1]
    return [
        ValidationRow("Large lobsters per ha, 17 years after closure", "120", rebuilt_per_ha, (100, 140), 0),
        *(
            ValidationRow(
                f"Equilibrium: {name} (g)",
                f"{expected:,.1f} (solved)",
                simulated,
                (expected * (1 - _EQUILIBRIUM_TOLERANCE), expected * (1 + _EQUILIBRIUM_TOLERANCE)),
                1,
                is_published=False,
            )
            for name, (expected, simulated) in equilibria.items()
        ),
    ]


def _build_coast_rows(executor: Executor) -> tuple[list[ValidationRow], Panel]:
    """Rerun the 2013 decision. Only the ranking of the options is tested against the published one."""
    plan = prepare_plan(prepare_scenario(BUNDLED_SCENARIO_PATH.with_name("published_2013.toml")))
    options = plan.build_configured_options()
    with open_output(NO_DESTINATION, None) as output:
        table = build_plan_table(evaluate_options(plan, options, output.work_directory, executor), options, plan)
    rows, lines = [], []
    for year in (2021, 2032):
        simulated, published = table[f"ours_{year}_pct"], table[f"published_{year}_pct"]
        lines += [
            Line(f"Ours, {year}", table["catch_t"], simulated),
            Line(f"Published, {year}", table["catch_t"], published, style="--"),
        ]
        for name, simulated_pct, published_pct in zip(table["option"], simulated, published, strict=True):
            rows.append(
                ValidationRow(
                    f"Coastwide barrens % in {year}, {name}", f"{published_pct:g}", simulated_pct, None, 0, NOT_TESTED
                )
            )
    misranked_count = int((simulated.rank() != published.rank()).sum())
    rows.append(ValidationRow("Options out of the published order in 2032", "0", misranked_count, (0, 0), 0))
    return rows, Panel("The 2013 decision", "Mean catch (t a year)", "Coastwide barrens (%)", lines)


def _summarise_rows(rows: list[ValidationRow]) -> list[str]:
    published = [row for row in rows if row.is_published]
    solved = [row for row in rows if not row.is_published]
    published_pass_count, solved_pass_count = (
        sum(row.status == PASS for row in group) for group in (published, solved)
    )
    return [
        f"One reef meets {published_pass_count} of {len(published)} published results, and misses "
        f"{len(published) - published_pass_count}. Our reading of the equations was chosen to fit them, so they are "
        "no independent test.",
        f"The step gives {solved_pass_count} of {len(solved)} equilibria that were solved exactly. Those test "
        "the code, and are not published results.",
    ]


def validate(fast: bool, executor: Executor) -> Analysis:
    """Rerun the published experiments. `fast` uses fewer runs and omits the spatial model."""
    base = Experiment({}, runs=2000 if fast else 8000)
    curves = analyse_yield(base, executor, YIELD_FISHING_MORTALITIES[::2] if fast else YIELD_FISHING_MORTALITIES)
    rows = [*_build_monte_carlo_rows(base), *_build_yield_rows(curves), *_build_equilibrium_rows()]
    findings, panels = _summarise_rows(rows), list(curves.panels)
    if not fast:
        coast_rows, panel = _build_coast_rows(executor)
        rows, panels = rows + coast_rows, [*panels, panel]
        findings.append(
            "The 2013 decision is compared in the order of its options, and its levels are shown beside ours."
        )
    table = pd.DataFrame(
        {
            "experiment": row.experiment,
            "published": row.published,
            "ours": f"{row.simulated:,.{row.digits}f}",
            "accept": " to ".join(f"{bound:,.{row.digits}f}" for bound in row.accepted_range or ()),
            "verdict": row.status,
        }
        for row in rows
    )
    return Analysis(
        "kelpcast beside the published results",
        findings,
        {"failures": int((table["verdict"] == FAIL).sum()), "rows": table.to_dict("records")},
        table,
        {"validation": table},
        panels,
        f"{base.runs:,} runs of {base.years} years for each experiment, seed {base.seed}.",
    )
