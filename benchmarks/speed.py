"""Benchmark the time per cell-step in the working tree and the reference commit, in interleaved rounds.

    python benchmarks/speed.py [ROUNDS]

It measures each instruction set that the processor supports. Run it in a git checkout.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
from measurement import REFERENCE, build_comparison_cases, build_tree_environment, describe_machine, extract_commit

AVX2_ENVIRONMENT = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


def run_rounds(
    cases: dict[str, tuple[Path, Path]], compiler_environment: dict[str, str], round_count: int
) -> list[dict[str, Any]]:
    """Time each case, a (source tree, scenario) pair, once per round. Only one case runs at a time."""
    timings = []
    with ExitStack() as stack:
        timers = {
            name: stack.enter_context(
                subprocess.Popen(
                    [sys.executable, tree / "benchmarks" / "timing_tree.py", scenario],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                    env=build_tree_environment(tree) | compiler_environment,
                )
            )
            for name, (tree, scenario) in cases.items()
        }
        for round_index in range(-1, round_count):  # round -1 is a warm-up that waits for compilation
            for name, timer in timers.items():
                assert timer.stdin and timer.stdout
                print(file=timer.stdin, flush=True)
                timings.append({"case": name, "round": round_index} | json.loads(timer.stdout.readline()))
    return [row for row in timings if row["round"] >= 0]


if __name__ == "__main__":
    print(machine := describe_machine())
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    instruction_sets = {"AVX2": AVX2_ENVIRONMENT} | ({"AVX-512": {}} if "AVX-512" in machine else {})
    with extract_commit() as reference_root:
        cases = build_comparison_cases(reference_root)
        for name, compiler_environment in instruction_sets.items():
            timings = pd.DataFrame(run_rounds(cases, compiler_environment, int(sys.argv[1]) if sys.argv[1:] else 9))
            ns = timings.set_index(["case", "round"])
            speedups = (ns.loc[REFERENCE] / ns).drop(columns="floor")
            print(f"\n{name}: ns per cell-step on one core, the best round")
            print(ns.groupby("case").min().round(1).to_string())
            print(f"Times as fast as {REFERENCE}, the median round")
            print(speedups.groupby("case").median().drop(REFERENCE).round(2).to_string())
    if len(instruction_sets) == 1:
        print("\nThis processor has no AVX-512.")
