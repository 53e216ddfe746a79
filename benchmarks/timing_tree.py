"""Time one source tree for speed.py, printing one round in ns per cell-step for each line on standard input.

Each tree runs its own copy of this file, so the output format must stay that of the reference commit.
"""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
from measurement import measure_best_s
from numba import njit

from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics import reference_kernel
from local_dynamics.parameters import STEPS_PER_YEAR, get_point_estimates
from local_dynamics.simd import LANE_COUNT, load, store
from spatial.random_streams import RandomStreams
from spatial.recorders import run_replicate, run_until, start_run

MULTIPLY_ADDS = 350


@njit(nogil=True)
def multiply_add(rows: np.ndarray, cell_steps: int) -> None:
    """Execute only the step's count of multiply-adds, in registers and in independent dependency chains."""
    a, b, c, factor = load(rows, 0), load(rows, 1), load(rows, 2), rows[3, 0]
    for _ in range(cell_steps * MULTIPLY_ADDS // (3 * rows.shape[1])):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
    store(rows, 0, a + b + c)


def main() -> None:
    model = prepare_scenario(Path(sys.argv[1])).model
    year_steps, streams = len(model.reef_m2) * STEPS_PER_YEAR, RandomStreams(1, 0)
    (simulation, recorder), rows = start_run(model, streams), np.full((4, LANE_COUNT), 0.5, np.float32)
    run_until(simulation, recorder, model.years[0] + 20)
    reefs = simulation.reefs
    state, values = reference_kernel.State(reefs.seaweed, reefs.urchins, reefs.lobsters), get_point_estimates()
    growth = ()
    if "lobster_growth" in inspect.signature(reference_kernel.advance_step).parameters:
        growth = (np.eye(len(reefs.lobsters)),)
    for _ in sys.stdin:
        year_s = {
            "floor": measure_best_s(lambda: multiply_add(rows, year_steps), 10),
            "numpy": measure_best_s(lambda: reference_kernel.advance_step(state, values, 1, 1, *growth), 3)
            * STEPS_PER_YEAR,
            "year": measure_best_s(lambda: reefs.advance(STEPS_PER_YEAR), 10),
            "step": measure_best_s(lambda: [reefs.advance(1) for _ in range(STEPS_PER_YEAR)], 10),
            "replicate": measure_best_s(lambda: run_replicate(model, streams), 2) / len(model.years),
        }
        print(json.dumps({name: 1e9 * seconds / year_steps for name, seconds in year_s.items()}), flush=True)


if __name__ == "__main__":
    main()
