"""Tests that run every command in the manual, page by page and in order.

Commands are scaled down. `pytest -m system --full-size` runs them unchanged, which takes an hour.
"""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import manual
import manual_files
import manual_small
import pandas as pd
import pytest
import toy

pytestmark = pytest.mark.usefixtures("toy_coast")
PAGES = [path.name for path in manual.PROSE_PAGES if manual.find_commands(path.name)]
# These two repeat some commands of the pages that explain them, word for word.
SUMMARIES = "README.md", "east-coast.md"
GUIDES = "planning.md", "monitoring.md", "yearly-round.md", "your-data.md"
FILES_NOT_WRITTEN_BY_PAGE = {
    # Its coast has no reserve, and it has no observations by place.
    "calibration.md": {"reserve_effects.csv", "barrens_fit.csv", "skill_by_place.csv"},
    "outputs.md": {"zones.csv", "replicates.nc"},  # places.md's commands write them
    "east-coast.md": {"lobster_evidence.csv"},  # an input that is bundled
    "planning.md": {"areas.csv"},  # a run's
    "yearly-round.md": {"fitted_weights.csv"},  # only if the synthetic transects are assimilated
}
FILE_NAME = re.compile(r"`(?:maps/)?([\w-]+\.(?:csv|tif|gpkg|html|png|nc|json|xlsx|zip))`")


@pytest.fixture
def full_size(request):
    return request.config.getoption("full_size")


@pytest.mark.system
@pytest.mark.parametrize("page", PAGES)
def test_page_commands_run_and_write_documented_files(page, cli, monkeypatch, full_size):
    manual_files.write_page_inputs(page, full_size)
    if not full_size:
        manual_small.patch_small_sizes(monkeypatch)
    skipped_commands = [
        command for guide_page in GUIDES for command in manual.find_commands(guide_page) if page in SUMMARIES
    ]
    skipped_commands = [command for command in skipped_commands if command[0] != "init"]
    skipped_commands.append(("explore",))  # which serves until it is stopped, and has tests of its own
    for arguments in (command for command in manual.find_commands(page) if command not in skipped_commands):
        result = cli(*(arguments if full_size else manual_small.add_small_size_options(arguments)))
        output = f"kelpcast {shlex.join(arguments)}\n{result.out}{result.err}"
        # Logged for comparison with the values on the page.
        with Path("output.log").open("a", encoding="utf-8") as log:
            print(output, file=log)
        assert result.code == 0 and result.out.strip(), output
        assert not re.search(r"\b(nan|inf)\b|could not be drawn", output, re.IGNORECASE), output
        assert "--json" not in arguments or json.loads(result.out), output
    actual_files = {re.sub(r"_\d{4}\.", "_YEAR.", path.name) for path in Path().rglob("*")}
    missing_files = set(FILE_NAME.findall(manual.get_page_text(page))) - actual_files
    assert missing_files - FILES_NOT_WRITTEN_BY_PAGE.get(page, set()) == set()


def run_script(text, full_size):
    """Run `text` in bash on a free local port, with stubs for the SLURM commands."""
    with socket.socket() as probe_socket:
        probe_socket.bind(("127.0.0.1", 0))
        port = probe_socket.getsockname()[1]
    python = shlex.quote(sys.executable)
    small_cli = shlex.quote(manual_small.__file__)
    stubs = {
        "kelpcast": f'exec {python} {"-m kelpcast" if full_size else small_cli} "$@"',
        "dask": f'exec {python} -m dask "$@"',
        "hostname": "echo 127.0.0.1",
        "srun": 'shift; exec "$@"',
        # As long as the scheduler needs, which on a busy machine is more than the script allows.
        "sleep": f"until : 2>/dev/null >/dev/tcp/127.0.0.1/{port}; do /bin/sleep 0.2; done",
    }
    programs = Path("programs").absolute()
    programs.mkdir()
    for name, line in stubs.items():
        (programs / name).write_text(f"#!/usr/bin/env bash\n{line}\n")
        (programs / name).chmod(0o755)
    environment = {"PATH": f"{programs}:{os.defpath}", "PYTHONPATH": str(toy.ROOT)}
    with Path("output.log").open("w") as log:
        script = subprocess.Popen(
            ["bash", "-ec", text.replace("8786", str(port))],
            env=os.environ | environment | {"SLURM_CPUS_PER_TASK": "1"},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        assert script.wait(timeout=600) == 0, Path("output.log").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(script.pid, signal.SIGKILL)


@pytest.mark.system
def test_local_cluster_example_writes_forecast(full_size):
    run_script(*manual.find_code_blocks("cluster.md", "sh"), full_size)
    assert pd.read_csv("forecast/areas.csv")["barrens_cover_pct"].max() > 0


@pytest.mark.system
def test_slurm_example_writes_plan(full_size):
    manual_files.write_page_inputs("cluster.md", full_size)
    run_script(*manual.find_code_blocks("cluster.md", "bash"), full_size)
    assert list(pd.read_csv("plan/plan.csv")["tac_t"]) == [0, 160, 200]


def test_every_code_block_is_covered_by_a_test():
    """A block that fails here needs its own test, and then an entry in this one."""
    assert manual.find_pages_with_language("python") == ["development.md", "python.md", "tutorial.md"]
    assert manual.find_pages_with_language("bash") == ["cluster.md"]
    assert manual.find_pages_with_language("") == ["model.md", "outputs.md"]  # equations
    ci = (toy.ROOT / ".ci" / "run").read_text()
    for path, text in manual.PAGES.items():
        for language, code in manual.FENCED_BLOCK.findall(text):
            assert language in ("", "sh", "bash", "toml", "python"), path.name
            is_plain = language == "sh" and path.name != "cluster.md"
            for line in re.sub(r" +#.*", "", code).splitlines() if is_plain else ():
                arguments = shlex.split(line.removeprefix("pip install . && "))
                is_run = arguments[0] == "kelpcast" and tuple(arguments[1:]) in manual.find_commands(path.name)
                assert is_run or f"\n{line} " in ci, f"{path.name}: {line}"
