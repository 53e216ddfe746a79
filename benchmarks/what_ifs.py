"""Benchmark what-if queries on the bundled scenario, from a workbench and a browser, against the reference run.

    python benchmarks/what_ifs.py times [SCREENSHOT.png]
    python benchmarks/what_ifs.py memory     # after 1,000 queries

Run it in a git checkout. `times` requires Chromium and kelpcast's test extra.
"""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from time import perf_counter

import numpy as np
from measurement import BUNDLED, REFERENCE, describe_machine, extract_commit, run_process

import kelpcast

ROUND_COUNT, QUERY_COUNT = 3, 1000


def build_reserve_changes(index: int) -> dict:
    """Build a reserve at Bicheno whose boundary depends on `index`, so that no query hits the cache."""
    corners = [[148.25, -41.95 + index / 1e5], [148.4, -41.8]]
    return {"reserves": [{"boundary": corners, "from": 2027}]}


def measure_workbench(workbench: kelpcast.Workbench) -> dict[str, float]:
    durations_s = {}
    for replicates in 20, 100:
        times_s = []
        for index in range(ROUND_COUNT):
            start_s = perf_counter()
            workbench.what_if(build_reserve_changes(replicates + index), replicates)
            times_s.append(perf_counter() - start_s)
        durations_s[f"A what-if of {replicates} replicates"] = float(np.median(times_s))
    return durations_s


def measure_browser() -> dict[str, float]:
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "kelpcast", "explore", "--port", "0", "--no-browser"]
    start_s, latencies_s = perf_counter(), []
    server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    try:
        address = next(match[0] for line in server.stdout or () if (match := re.search("http.*", line)))
        with sync_playwright() as playwright:
            flags = ["--disable-background-networking", "--disable-component-update"]
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
            page = browser.new_page(viewport={"width": 1500, "height": 900})
            page.goto(address)
            page.wait_for_selector("#answer table", timeout=300_000)
            warm_s = perf_counter() - start_s
            for place_name in "Bicheno", "Forestier", "Wineglass":
                page.wait_for_selector("#about >> text=means of 100")
                page.click("#reset")
                page.select_option("#places", label=place_name)
                page.wait_for_selector(f"#about h2 >> text={place_name}")
                page.wait_for_selector("#about >> text=means of 100")
                start_s, stage_latencies_s = perf_counter(), []
                page.click("#use-place")
                for selector in "#answer table", "#caption", "#firmness >> text=Final":
                    page.wait_for_selector(selector)
                    stage_latencies_s.append(perf_counter() - start_s)
                latencies_s.append(stage_latencies_s)
            for path in sys.argv[2:]:
                page.fill('[data-setting="commercial_t.2"]', "10")
                page.keyboard.press("Enter")
                page.click("#zoom-reset")
                page.wait_for_selector("#about >> text=means of 100")
                page.screenshot(path=path)
        with open(f"/proc/{server.pid}/status") as status:  # noqa: PTH123
            peak_kb = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    finally:
        server.terminate()
    print(f"explore's peak memory: {peak_kb * 1024 / 1e9:.2f} GB")
    labels = (f"explore: a new reserve's {stage}" for stage in ("first figures", "first map", "last"))
    return {"explore: warming up": warm_s} | dict(zip(labels, np.median(latencies_s, 0), strict=True))


def report_times() -> None:
    with extract_commit() as reference_root, tempfile.TemporaryDirectory() as cache:
        os.environ["KELPCAST_CACHE"] = "off"
        run_process("run", reference_root / BUNDLED, "--replicates", 2, tree=reference_root)  # which compiles it
        run_s = run_process("run", reference_root / BUNDLED, tree=reference_root)[0]
        os.environ["KELPCAST_CACHE"] = cache
        durations_s = measure_browser() | measure_workbench(kelpcast.Workbench())
    print(f"{REFERENCE}'s run: {run_s:.1f} s")
    for label, seconds in durations_s.items():
        print(f"{label}: {seconds:.2f} s, 1/{run_s / seconds:.1f} of that")


def report_memory() -> None:
    workbench = kelpcast.Workbench()
    for index in range(QUERY_COUNT):
        workbench.ask(build_reserve_changes(index), 100 if index % 250 == 0 else 1).result()
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"Peak after {QUERY_COUNT:,} questions: {peak_gb:.2f} GB")


if __name__ == "__main__":
    print(describe_machine())
    warnings.simplefilter("ignore", UserWarning)
    {"times": report_times, "memory": report_memory}[sys.argv[1]]()
