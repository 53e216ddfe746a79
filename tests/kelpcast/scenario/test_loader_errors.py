"""Validation errors of a scenario, as the command line reports them."""

from pathlib import Path

import pytest
import toy

pytestmark = pytest.mark.usefixtures("toy_coast")
TAC = "[[fishery.tac]]\n"


@pytest.mark.parametrize(
    ("extra_toml", "expected_fragments"),
    [
        ('[[reserves]]\nfile = "zones.geojson"', ["reserves[1].file", "zones.geojson", "'zone.geojson'"]),
        ("[fishery]\nfishing_mortalty = 1.1", ["fishery.fishing_mortalty = 1.1", "'fishing_mortality'"]),
        ("cell_size_m = 100", ["ensemble.cell_size_m", "under habitat"]),
        (TAC + 'areas = ["1", "7"]\ntonnes = 2', ["fishery.tac[1]", "'7'", "'1', '2'"]),
        (TAC + "tonnes = -20", ["fishery.tac[1].tonnes = -20"]),
        (TAC + "tonnes = nan", ["tonnes = NaN", "finite"]),
        (TAC + "tonnes = true", ["tonnes = true"]),
        (TAC + "tonnes = 2\nfrom = 2030\nto = 2029", ["to = 2029", "from = 2030"]),
        (TAC + "tonnes = 2\nrecreational_tonnes = 1", ["commercial_tonnes"]),
        ("[fishery.tac]\ntonnes = 2", ["[[fishery.tac]]"]),
        ("[parameters]\ngrazing = [7, 4]", ["parameters.grazing = [7, 4]", "reversed"]),
        ("[parameters]\nbarrens_recruitment = 64", ["64", "from 0 to 1"]),
        ("[parameters]\nsaturation = 9.4", ["saturation = 9.4", "holling"]),
        ("[parameters]\ninitial_urchins = 5", ["initial.urchins_per_m2", "Keep one"]),
        ('[parameters]\ngrazing = { file = "zone.geojson", feld = "g" }', ["grazing.feld", "'field'"]),
        ('[[culling]]\nfile = "zone.geojson"\nrate = 1\ntonnes = 3', ["culling[1]", "exactly one"]),
        ("[[reserves]]\nfrom = 2030", ["reserves[1]", "file, boundary or areas"]),
        ('[[reserves]]\nfile = "maps\\zone.geojson"', ["line 18", "with /"]),
        ('[[reserves]]\nfile = "maps\\reserve.geojson"', ["backslash"]),
        ("[[reserves]]\nfile = “zone.geojson”", ["straight quotes"]),
    ],
)
def test_run_exits_2_naming_invalid_key_and_value_without_output(cli, extra_toml, expected_fragments):
    result = cli("run", toy.write_scenario(extra_toml), "--out", "out")
    assert result.code == 2 and not Path("out").exists()
    for expected_fragment in ["scenario.toml", *expected_fragments]:
        assert expected_fragment in result.err


@pytest.mark.parametrize(
    ("arguments", "expected_fragment"),
    [
        (["--replicates", "0"], "replicates = 0"),
        (["--replicates", "1000000"], "100000"),
        (["--seed", "-1"], "seed = -1"),
        (["--workers", "0"], "workers = 0"),
        (["--map-years", "2090"], "2090"),
        (["--map-years", "soon"], "--map-years soon"),
        (["--out", "reef.gpkg"], "reef.gpkg"),
    ],
)
def test_run_exits_2_for_invalid_option(cli, arguments, expected_fragment):
    result = cli("run", toy.write_scenario(), *arguments)
    assert result.code == 2 and expected_fragment in result.err


@pytest.mark.parametrize(
    ("old", "new", "expected_fragment"),
    [
        ("format = 1", "format = 3", "Upgrade"),
        ("end = 2034", "end = 3900", "1000 years"),
        ("[time]", "[tim]", "'time'"),
    ],
)
def test_check_exits_2_for_fatal_scenario_error(cli, old, new, expected_fragment):
    result = cli("check", toy.write_scenario(text=toy.SCENARIO_TEXT.replace(old, new)))
    assert result.code == 2 and expected_fragment in result.err


def test_run_exits_2_for_missing_scenario_file(cli):
    result = cli("run", "nothing.toml")
    assert result.code == 2 and "nothing.toml" in result.err


def test_check_lists_all_errors_and_writes_preview(cli):
    toy.write_vector("far.geojson", toy.build_box(5000, 0, 6000, 900))
    invalid_toml = TAC + 'areas = ["9"]\ntonnes = -1\n[[reserves]]\nfile = "gone.shp"\n'
    invalid_toml += '[[reserves]]\nfile = "far.geojson"\n[parameters]\ngrazin = 1'
    result = cli("check", toy.write_scenario(invalid_toml))
    assert result.code == 2 and Path("kelpcast-preview.png").exists()
    assert result.err.count("error:") == 5
    for expected_fragment in "'9'", "tonnes = -1", "reserves[1].file", "reserves[2]: far.geojson", "grazin =":
        assert expected_fragment in result.err


def test_check_reports_model_size_and_ineffective_settings(cli):
    result = cli("check", toy.write_scenario("[parameters]\nlarval_spread_km = 5\n" + TAC + "tonnes = 12\nfrom = 2090"))
    assert result.code == 0 and "180.0 ha of reef in 48 cells" in result.out and "memory" in result.out
    assert "larval_spread_km has no effect" in result.err and "fishery.tac[1] has no effect" in result.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_check_reads_windows_encodings_line_endings_and_paths(cli, encoding):
    text = toy.SCENARIO_TEXT.replace("Toy", "Baie é").replace('"reef.gpkg"', r"'.\reef.gpkg'")
    Path("scenario.toml.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert "Baie é: 180.0 ha" in cli("check", "scenario.toml.txt").out
