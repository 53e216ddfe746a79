"""Replacement of a result whose files are locked, special characters in names, and figure failures."""

import json
from pathlib import Path

import pytest
import toy

import kelpcast


def test_locked_file_preserves_old_result_and_resume_removes_stale_sidecar(toy_coast, monkeypatch):
    out, scenario = Path("résultats d'été"), toy.build_scenario(name=r"$\oops$", time={"end": 2026})
    kelpcast.run(scenario, out=out)
    stale_sidecar = out / "maps/reef_area.tif.aux.xml"
    stale_sidecar.write_text("<PAMDataset/>")
    original_contents = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    original_replace = Path.replace

    def replace_unless_locked(path, target):
        if path == out / "forecast.xlsx":
            raise PermissionError(13, "in use")
        return original_replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"forecast\.xlsx"):
        patch.setattr(Path, "replace", replace_unless_locked)
        kelpcast.run(scenario, seed=2, out=out, overwrite=True)
    assert {path: path.read_bytes() for path in original_contents} == original_contents
    kelpcast.run(scenario, seed=2, out=out, overwrite=True, resume=True)
    with kelpcast.open_results(out) as results:
        assert results.attrs["seed"] == "2" and not stale_sidecar.exists()


def test_figure_failure_warns_and_keeps_results(toy_coast, monkeypatch):
    monkeypatch.setattr("kelpcast.forecast.report_files.draw_forecast", lambda *_: 1 / 0)
    kelpcast.run(toy.build_scenario(time={"end": 2026}), out="out")
    assert Path("out/report.html").exists() and not Path("out/forecast.png").exists()
    assert "forecast.png" in json.loads(Path("out/manifest.json").read_text())["warnings"][-1]
