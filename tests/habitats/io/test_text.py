"""Text in old code pages."""

import warnings

import pytest

from habitats.io.text import read_text


def test_a_western_code_page_is_read_and_another_is_warned_of(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("Récif créé, 12 °C".encode("cp1252"))
    with warnings.catch_warnings(action="error"):
        assert read_text(path) == "Récif créé, 12 °C"
    path.write_bytes("Залив".encode("cp1251"))
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        read_text(path)
