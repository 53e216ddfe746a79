from pathlib import Path

import numpy as np
import pytest
import toy

import kelpcast
from kelpcast.io.array_store import load_or_compute_array

pytestmark = pytest.mark.usefixtures("toy_coast", "skip_rendering")
SCENARIO = toy.build_scenario(time={"end": 2028}, habitat={"cell_size_m": 1000})


def flip_byte(path, index):
    content = bytearray(Path(path).read_bytes())
    content[index] ^= 0x40
    Path(path).write_bytes(content)


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_checkpoint_with_any_corrupt_byte_is_recomputed():
    path, expected = Path("values.npz"), np.arange(3.0)
    load_or_compute_array(path, lambda: expected)
    for index in range(0, path.stat().st_size, 7):
        flip_byte(path, index)
        expected = expected + 1
        np.testing.assert_array_equal(load_or_compute_array(path, expected.copy), expected)


def test_corrupt_replicates_and_histories_are_recomputed(monkeypatch):
    options = {"workers": 1, "save_history": 2026}
    expected = kelpcast.run(SCENARIO, out="unbroken", **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("kelpcast.forecast.workflow.summarise_replicates", interrupt)
        kelpcast.run(SCENARIO, out="out", **options)
    Path("out/.unfinished/replicates/000000.npz").write_bytes(b"PK")
    Path("out/.unfinished/replicates/000001.f32").write_bytes(b"")
    flip_byte("out/.unfinished/replicates/000002.f32", -1)
    flip_byte("out/.unfinished/history/000003.npz", 500)
    kelpcast.run(SCENARIO, out="out", resume=True, **options)
    # The manifest holds the checksum of every file.
    assert Path("out/manifest.json").read_text() == Path("unbroken/manifest.json").read_text()

    flip_byte("out/history/000000.npz", 500)
    assert kelpcast.run(SCENARIO, start_from="out", workers=1).equals(expected)
    index_path = Path("out/history/history.json")
    index_path.write_text(index_path.read_text().replace('"year": 2026', '"year": 2025'))
    with pytest.raises(kelpcast.InputError, match=r"history\.json is damaged"):
        kelpcast.run(SCENARIO, start_from="out")


def test_update_rejects_resume_with_seed_other_than_inherited(monkeypatch):
    kelpcast.run(SCENARIO, seed=3, out="last", workers=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("kelpcast.assimilation.workflow.publish_update", interrupt)
        kelpcast.update("last", SCENARIO, out="now", workers=1)
    with pytest.raises(kelpcast.InputError, match=r"ensemble\.seed"):
        kelpcast.update("last", SCENARIO, out="now", resume=True, seed=SCENARIO["ensemble"]["seed"])
