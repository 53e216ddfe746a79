"""The hysteresis loop of kelp cover as one control parameter increases and decreases."""

import numpy as np
import pandas as pd

from habitats.errors import InputError
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from local_dynamics.bifurcation import (
    EQUILIBRATION_YEARS,
    MEAN_RECRUITMENT_NOTE,
    DeterministicTriton,
    HysteresisLoop,
    build_point_estimates,
    trace_hysteresis_loop,
)
from local_dynamics.monte_carlo import ParameterOverrides, format_overrides, get_reef_parameters
from local_dynamics.parameters import EXTENSIVE_BARRENS_COVER, HollingType, InitialState

_LEVEL_COUNT = 101


def build_loop_panel(title: str, x_label: str, loop: HysteresisLoop, case_index: int = 0) -> Panel:
    """Plot kelp cover on the ascending and descending sweeps of one case."""
    lines = [
        Line("Going up", loop.levels, 100 * loop.ascending_cover[:, case_index]),
        Line("Coming down", loop.levels, 100 * loop.descending_cover[:, case_index], style="--"),
    ]
    return Panel(title, x_label, "Kelp cover (%)", lines)


def analyse_hysteresis(
    control_range: ParameterOverrides,
    settings: ParameterOverrides,
    start: InitialState,
    holling: HollingType,
    down_first: bool,
) -> Analysis:
    """Sweep the single parameter in `control_range` in both directions, and report where the reef is bistable."""
    ((name, bounds),) = control_range.items()
    if not isinstance(bounds, tuple) or name.startswith("initial"):
        raise InputError(f"--ramp {name}: give a rate or a size with a range, as cull_rate=0:2.5.")
    for setting_name, value in settings.items():
        if isinstance(value, tuple) or setting_name == name:
            raise InputError(f"--set {setting_name}: give one value, for a parameter that is not ramped.")
    model = DeterministicTriton(build_point_estimates(1, settings, holling, start), name, holling)
    loop = trace_hysteresis_loop(model.equilibrate, np.linspace(*bounds, _LEVEL_COUNT), down_first)
    low, high = (float(limit[0]) for limit in loop.find_bistable_range())
    findings = [f"The reef has two stable states for {name} from {low:.3g} to {high:.3g}."]
    start_index = -1 if down_first else 0
    if loop.ascending_cover.max() < EXTENSIVE_BARRENS_COVER and np.isnan(low):
        findings = ["The reef is barrens all the way. Try --start kelp, with or without --down-first."]
    elif np.isnan(low):
        findings = ["The two paths are the same: this ramp shows no second stable state."]
    elif loop.is_bistable[start_index, 0]:
        findings.append(f"It does not return to its first state, even back at {bounds[start_index]:g}.")
    if high == bounds[1]:
        findings.append(f"The ramp ends at {high:g}, and the two states may go on above it.")
    table = pd.DataFrame(
        {name: loop.levels, "cover_up": loop.ascending_cover[:, 0], "cover_down": loop.descending_cover[:, 0]}
    )
    return Analysis(
        f"Hysteresis in {name}",
        findings,
        {"lever": name, "two_states_from": low, "two_states_to": high},
        tables={"hysteresis": table},
        panels=[build_loop_panel("", f"{name} ({get_reef_parameters()[name].unit})", loop)],
        method=f"{EQUILIBRATION_YEARS} years at each level, in steps of {np.ptp(bounds) / (_LEVEL_COUNT - 1):.3g}"
        f"{f', with {format_overrides(settings)}' if settings else ''}. {MEAN_RECRUITMENT_NOTE}",
    )
