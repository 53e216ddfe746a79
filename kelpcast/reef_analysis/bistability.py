"""Regions of bistability over lobster and urchin harvest rates, in TRITON and in the trophic model."""

import numpy as np
import pandas as pd

from kelpcast.reef_analysis.sensitivity_indices import build_ranking_panel, compute_sensitivity_indices
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from local_dynamics.alternative_models import trophic
from local_dynamics.bifurcation import (
    MEAN_RECRUITMENT_NOTE,
    DeterministicTriton,
    HysteresisLoop,
    build_point_estimates,
    trace_hysteresis_loop,
)
from local_dynamics.monte_carlo import format_overrides
from local_dynamics.parameters import EXTENSIVE_BARRENS_COVER, InitialState

URCHIN_HARVESTS = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6])
CULL_RATES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 4, 6, 10])
_LOBSTER_HARVESTS = np.linspace(0.3, 0.9, 61)
_TRITON_HARVESTS = np.linspace(0, 2.5, 51)
_HARVEST_RANGES = {"lobster_harvest": (0.0, 1.0), "urchin_harvest": (0.0, 0.4)}
_RELATIVE_HALF_WIDTH = 0.25  # assumed half-width of each parameter's range in the sensitivity analysis


def trace_trophic_loop(urchin_harvests: np.ndarray) -> HysteresisLoop:
    """Sweep lobster harvest in both directions in the trophic model, with one case per urchin harvest rate."""
    model = trophic.TrophicModel([{"urchin_harvest": rate} for rate in urchin_harvests])
    return trace_hysteresis_loop(model.equilibrate, _LOBSTER_HARVESTS)


def trace_triton_loop(cull_rates: np.ndarray) -> HysteresisLoop:
    """Sweep fishing mortality in both directions in TRITON, with one case per cull rate.

    The descending sweep starts from barrens, because under culling the ascending sweep never reaches that state.
    """
    levels, loops = _TRITON_HARVESTS, []
    sweeps: list[tuple[InitialState, bool]] = [("kelp", False), ("barrens", True)]
    for start, down_first in sweeps:
        values = build_point_estimates(len(cull_rates), {}, "III", start) | {"cull_rate": cull_rates}
        loops.append(
            trace_hysteresis_loop(DeterministicTriton(values, "fishing_mortality").equilibrate, levels, down_first)
        )
    return HysteresisLoop(levels, loops[0].ascending_cover, loops[1].descending_cover)


def _build_phase_diagram(title: str, loop: HysteresisLoop, harvests: np.ndarray) -> Panel:
    level, harvest = np.meshgrid(loop.levels, harvests, indexing="ij")
    is_monostable, has_kelp = ~loop.is_bistable, loop.ascending_cover > EXTENSIVE_BARRENS_COVER
    region_masks = {
        "Kelp only": is_monostable & has_kelp,
        "Two states": ~is_monostable,
        "Barrens only": is_monostable & ~has_kelp,
    }
    lines = [Line(name, level[mask], harvest[mask], style="s") for name, mask in region_masks.items()]
    return Panel(title, "Lobster harvest (per year)", "Urchin harvest (per year)", lines, y_ticks=harvests)


def analyse_bistability(samples: int, seed: int) -> Analysis:
    """Map both models' bistable regions, and rank the trophic model's parameters by Sobol indices."""
    loops = {
        "Two trophic levels": (trace_trophic_loop(URCHIN_HARVESTS), URCHIN_HARVESTS),
        "TRITON": (trace_triton_loop(CULL_RATES), CULL_RATES),
    }
    rows = [
        (model, *row)
        for model, (loop, harvests) in loops.items()
        for row in zip(harvests, *loop.find_bistable_range(), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["model", "urchin_harvest", "two_states_from", "two_states_to"])

    def compute_final_cover(factors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"kelp cover": trophic.TrophicModel(pd.DataFrame(factors).to_dict("records")).equilibrate()}

    ranges = {
        name: (value * (1 - _RELATIVE_HALF_WIDTH), value * (1 + _RELATIVE_HALF_WIDTH))
        for name, value in trophic.DEFAULT_TROPHIC_PARAMETERS.items()
    }
    ranking = compute_sensitivity_indices(compute_final_cover, ranges | _HARVEST_RANGES, "sobol", samples, seed)
    return Analysis(
        "Lobster harvests with two stable states",
        [f"The trophic model's state is decided most by {', '.join(ranking['factor'][:4])}."],
        {"two_states": table.to_dict("records"), "ranking": ranking.to_dict("records")},
        table.round(3),
        {"two_states": table, "ranking": ranking},
        [
            *(_build_phase_diagram(name, *pair) for name, pair in loops.items()),
            build_ranking_panel("What decides the trophic model's state", ranking),
        ],
        "Each model ramps lobster harvest up and down. Their harvest rates act on different sizes, "
        f"so compare shapes and not values. {MEAN_RECRUITMENT_NOTE} TRITON's ramp ends at "
        f"{_TRITON_HARVESTS[-1]:g}, and two states may go on above that. The ranking is by Sobol "
        f"indices, over assumed ranges: {format_overrides(_HARVEST_RANGES)}, and the rest {_RELATIVE_HALF_WIDTH:.0%} "
        "either way.",
    )
