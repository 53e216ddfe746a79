"""The public function `reef`, which runs Monte Carlo simulations of one reef."""

from collections.abc import Iterable, Mapping
from typing import get_args

import numpy as np

from kelpcast.api.calls import FilePath, parse_list, require_choice, require_integer
from kelpcast.options import document_arguments
from kelpcast.reef_analysis.monte_carlo import analyse_monte_carlo, build_experiment
from kelpcast.reporting.analysis import Analysis, run_and_publish
from local_dynamics.parameters import HOLLING_TYPES, HollingType, InitialState, Range


@document_arguments("The chance of a shift, its timing, and the catch.")
def reef(
    *,
    start: InitialState = "kelp",
    runs: int = 8000,
    years: int = 50,
    set: Mapping[str, float | Range] | Iterable[str] | None = None,
    holling: HollingType = "III",
    seed: int = 1,
    out: FilePath | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Monte Carlo runs of one published reef: the chance of a shift, its timing, and the catch."""
    if isinstance(set, Mapping):
        set = [f"{name}={':'.join(map(str, np.atleast_1d(value)))}" for name, value in set.items()]
    experiment = build_experiment(
        parse_list("set", set, str),
        require_choice("start", start, get_args(InitialState)),
        require_integer("runs", runs),
        require_integer("years", years),
        require_integer("seed", seed),
        require_choice("holling", holling, HOLLING_TYPES),
    )
    return run_and_publish("reef", lambda: analyse_monte_carlo(experiment), out, overwrite)
