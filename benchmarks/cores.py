"""Benchmark the speedup of the bundled scenario's replicates from a second thread or process.

python benchmarks/cores.py [ROUNDS]
"""

import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
from measurement import BUNDLED, ROOT, describe_machine, measure_best_s

from kelpcast.scenario.preparation import prepare_scenario
from spatial.random_streams import RandomStreams
from spatial.recorders import run_replicate

MODEL, REPLICATE_COUNT = prepare_scenario(ROOT / BUNDLED).model, 12


def run_bundled_replicate(index: int) -> None:
    run_replicate(MODEL, RandomStreams(1, index))


def measure_pool_s(pool: Executor) -> float:
    return measure_best_s(lambda: list(pool.map(run_bundled_replicate, range(REPLICATE_COUNT))), 1)


if __name__ == "__main__":
    print(describe_machine())
    run_bundled_replicate(0)  # compiled before the processes fork
    pools = {
        "two processes": ProcessPoolExecutor(2, multiprocessing.get_context("fork")),
        "two threads": ThreadPoolExecutor(2),
        "one thread": ThreadPoolExecutor(1),
    }
    rounds = range(1 + (int(sys.argv[1]) if sys.argv[1:] else 5))
    seconds = pd.DataFrame({name: measure_pool_s(pool) for name, pool in pools.items()} for _ in rounds)[1:]
    print("Times as fast as one thread, in the median round")
    print(seconds.rdiv(seconds["one thread"], axis=0).median().round(2).to_string())
