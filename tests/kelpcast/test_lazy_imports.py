import pytest

import kelpcast
from local_dynamics import jit


def test_every_public_name_resolves():
    names = sorted(set(kelpcast.__all__) - {"__version__"})
    assert [getattr(kelpcast, name).__name__ for name in names] == names


@pytest.mark.parametrize("statement", ["lazy import spatial.constants", "lazy from spatial import constants"])
def test_import_scan_follows_lazy_imports(tmp_path, monkeypatch, statement):
    (tmp_path / "spatial").mkdir()
    (tmp_path / "spatial" / "importer.py").write_text(statement)
    monkeypatch.setattr(jit, "_ROOT", tmp_path)
    _, imported_modules = jit._read_source_and_imports.__wrapped__("spatial.importer")
    assert "spatial.constants" in imported_modules
