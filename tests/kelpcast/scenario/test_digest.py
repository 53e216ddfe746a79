"""Digests of input files."""

import os
from pathlib import Path

import pytest
import toy

from kelpcast.scenario.digest import digest_content


@pytest.mark.parametrize("suffix", [".gpkg", ".shp"])
def test_digest_of_layer_depends_on_its_features_and_not_on_when_it_was_saved(tmp_path, monkeypatch, suffix):
    def digest_layer(date, north_m=100, name="a", crs=toy.CRS):
        monkeypatch.setitem(os.environ, "OGR_CURRENT_DATE", f"{date}T00:00:00.000Z")
        path = Path(tmp_path, f"{len(list(tmp_path.iterdir()))}{suffix}")
        layer = toy.build_frame(toy.build_box(0, 0, 100, north_m), name=[name]).set_crs(crs, allow_override=True)
        layer.to_file(path, **({"DBF_DATE_LAST_UPDATE": date} if suffix == ".shp" else {}))
        return digest_content(path)

    original = digest_layer("2020-01-01")
    assert digest_layer("2021-02-03") == original
    for change in {"north_m": 101}, {"name": "b"}, {"crs": "EPSG:7856"}:
        assert digest_layer("2020-01-01", **change) != original
