"""Benchmark the time and peak memory of whole commands on two cores, relative to the reference commit.

    python benchmarks/commands.py [ROUNDS]

Run it in a git checkout. Each tree is freshly extracted, so its first run includes compilation.
"""

import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measurement import BUNDLED, REFERENCE, describe_machine, extract_commit, run_process

QUICK_PLAN = "plan --quick --workers 2 --tac"
# A run that writes no output files. Its arguments are the replicate count and the scenario.
RUN_WITHOUT_OUTPUT = "import kelpcast as k, sys; k.run(sys.argv[2], replicates=int(sys.argv[1]), workers=2)"
COMMANDS = {
    "run": "run --workers 2",
    "four replicates": "run --workers 2 --replicates 4",
    "run, with no files": "100",
    "four replicates, with no files": "4",
    "quick plan": f"{QUICK_PLAN} 0,100,160,240,status-quo",
    "second what-if": f"{QUICK_PLAN} 20,80,120,180,200",
}


def measure_commands(tree: Path, scenario: Path, commands: dict[str, str]) -> dict[str, tuple[float, float]]:
    """Return each command's seconds and peak GB. All but the second what-if start with an empty cache."""
    measurements = {}
    with tempfile.TemporaryDirectory() as cache_root:
        for name, command in commands.items():
            if name != "second what-if":
                os.environ["KELPCAST_CACHE"] = str(Path(cache_root, name))
            code = RUN_WITHOUT_OUTPUT if command.isdigit() else ""
            measurements[name] = run_process(*command.split(), scenario, tree=tree, code=code)
    return measurements


if __name__ == "__main__":
    print(describe_machine())
    rows = []
    with extract_commit() as reference_root, extract_commit("HEAD") as head_root:
        cases = {
            REFERENCE: (reference_root, reference_root / BUNDLED, {"first run": COMMANDS["run"]}),
            "HEAD, on its coast": (head_root, reference_root / BUNDLED, {"first run": COMMANDS["run"]}),
            "HEAD, on today's coast": (head_root, head_root / BUNDLED, {"one worker": "run --workers 1"}),
        }
        for round_index in range(int(sys.argv[1]) if sys.argv[1:] else 3):
            for case, (tree, scenario, first_round_commands) in cases.items():
                measurements = measure_commands(
                    tree, scenario, ({} if round_index else first_round_commands) | COMMANDS
                )
                rows += [(case, name, *values) for name, values in measurements.items()]
    table = pd.DataFrame(rows, columns=["case", "command", "seconds", "peak_gb"])
    medians = table.groupby(["case", "command"], sort=False).median()
    medians["times_as_fast"] = medians["seconds"].rdiv(medians["seconds"][REFERENCE], level=1)
    print(medians.round(2).to_string())
