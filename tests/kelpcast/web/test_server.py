"""Tests that the server's results match `run` and `plan`, and that it rejects invalid requests."""

import base64
import json
import re
import shutil
import signal
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

import explorer
import numpy as np
import pytest
import rasterio
import shapely
import toy
from explorer import build_box_polygons

import kelpcast
from kelpcast.web.views import NO_CHANGE, NOT_SIGNIFICANT, FormattedChange

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RESERVE = {"kind": "reserves", "name": "Bay", "year": 2029, "polygons": build_box_polygons(-50, 1130, 900, 2420)}
POLYGON_WITH_HOLE = [[*build_box_polygons(-50, 3300, 900, 5000)[0], *build_box_polygons(100, 3700, 200, 4500)[0]]]
OPTION = {
    "commercial_t": {"1": 0.5},
    "min_size_mm": {"2": 120},
    "size_year": 2031,
    "harvest_t": 3,
    "zones": [
        RESERVE,
        {"kind": "culling", "name": "Cull", "year": 2030, "polygons": POLYGON_WITH_HOLE, "diver_hours": 200},
        {"kind": "restoration", "name": "Sown", "year": 2033, "polygons": build_box_polygons(0, 0, 300, 400)},
    ],
}


@pytest.fixture(scope="module")
def explorer_client(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        directory = tmp_path_factory.mktemp("explored")
        patch.chdir(directory)
        patch.setattr("platformdirs.user_data_path", lambda *_: directory / "data")
        toy.write_coast(directory)
        explorer.write_scenario()
        with explorer.serve_explorer() as client:
            yield client


def parse_table_row(html, area):
    row = re.search(rf'<th scope="row">{area}</th>(.*?)</tr>', html, re.DOTALL)[1]
    return [re.sub("<.*?>", " ", cell).split() for cell in re.findall("<td>(.*?)</td>", row)]


def decode_layer(view, name):
    layer = view["layers"][name]
    return layer["low"] + layer["step"] * np.frombuffer(base64.b64decode(layer["codes"]), "<u2")


@pytest.mark.parametrize("overrides", [{}, {"future": "harvest-ends", "hypothesis": "seldom"}])
def test_exported_scenario_reproduces_page_values_and_maps(explorer_client, overrides):
    option, counts = OPTION | overrides, [0]
    while counts[-1] < 30:
        answer = explorer_client.post_json("answer", option=option, replicates=counts[-1])
        counts.append(answer["replicates"])
    assert counts == [0, 8, 24, 30]
    saved_option = {"name": "Mine", "option": option}
    Path("taken").mkdir(exist_ok=True)
    Path("taken/mine.toml").write_bytes(explorer_client.post("scenario", saved_option).body)
    option_results = kelpcast.run("taken/mine.toml", map_years=[2026, 2037, 2044])
    baseline_results = kelpcast.run("scenario.toml", hypothesis=overrides.get("hypothesis"), map_years=[2037])
    baseline_pct, option_pct = (
        toy.compute_series_mean(results, "barrens_cover_pct") for results in (baseline_results, option_results)
    )
    assert f"from {baseline_pct:.1f}% to {option_pct:.1f}%" in answer["html"] and abs(option_pct - baseline_pct) > 0.5
    catch, risk, kelp, _ = parse_table_row(answer["html"], "Area 1")
    option_area, baseline_area = (
        results.sel(area="1", year=slice(2028, None)) for results in (option_results, baseline_results)
    )
    assert float(catch[0]) == pytest.approx(float(option_area["catch_t"].mean()), abs=0.051)
    assert float(catch[1]) == pytest.approx(float((option_area - baseline_area)["catch_t"].mean()), abs=0.051)
    assert risk[0] == f"{float((option_area['legal_pct_of_unfished'][:, -1] < 20).mean()):.0%}"
    kelp_ha = option_area["reef_ha"] * (1 - option_area["barrens_cover_pct"][:, -1].mean() / 100)
    assert float(kelp[0]) == pytest.approx(float(kelp_ha), abs=0.051)
    assert toy.compute_series_mean(option_results, "recreational_catch_t", 2028) == pytest.approx(1, abs=0.1)

    for year, shows in (2026, "option"), (2037, "option"), (2037, "baseline"):
        results = option_results if shows == "option" else baseline_results
        view = explorer_client.post_json("map", option=option, replicates=30, year=year, shows=shows)
        for name in "barrens_cover", "urchin_density", "large_lobster_density":
            expected = results[name].sel(map_year=year).values
            np.testing.assert_allclose(
                np.sort(decode_layer(view, name)), np.sort(expected[np.isfinite(expected)]), 2e-3, 2e-3
            )
    with ZipFile(BytesIO(explorer_client.post("geotiffs", saved_option).body)) as archive:
        geotiff = archive.read("maps/barrens_cover_2044.tif")
    with rasterio.open(BytesIO(geotiff)) as raster:
        np.testing.assert_allclose(raster.read(1), option_results["barrens_cover"][-1], atol=1e-3)
    assert Path("scenario.toml").read_text() == explorer.SCENARIO


def test_npv_and_decision_table_match_plan(explorer_client):
    option = {"commercial_t": {"1": 1, "2": 3}}
    tacs = [
        {"areas": [area], "tonnes": tonnes, "sector": "commercial"} for area, tonnes in option["commercial_t"].items()
    ]
    text = "".join(
        "[[planning.options.tac]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in tac.items())
        for tac in tacs
    )
    Path("plan.toml").write_text(f'{explorer.SCENARIO}[[planning.options]]\nname = "Caps"\n{text}')
    plan = kelpcast.plan("plan.toml")
    html = explorer_client.post_json("answer", option=option, replicates=29)["html"]
    assert float(parse_table_row(html, "Whole coast")[3][0]) == pytest.approx(
        plan.table["npv_million_aud"][0], abs=0.006
    )
    by_area = [float(parse_table_row(html, f"Area {area}")[3][0]) for area in "12"]
    assert float(parse_table_row(html, "Whole coast")[3][0]) == pytest.approx(sum(by_area), abs=0.011)
    explorer_client.post_json("keep", name="Caps", option=option)
    while "html" not in (response := explorer_client.post_json("decision")):
        assert response["running"] in ("Baseline", "Caps")
    actual_risks = re.findall(r"(\d+)% <small>", response["html"].partition(">Caps</th>")[2])
    risks = plan.tables["decision"].query("year in (2028, 2032, 2044)").groupby("area", sort=False)
    expected_risks = [rows[["floor_risk", "barrens_risk"]].T.values for _, rows in risks]
    assert actual_risks == [f"{100 * risk:.0f}" for risk in np.ravel(expected_risks)]
    explorer_client.post_json("forget", name="Caps")


def test_place_series_matches_zone_series_of_run(explorer_client):
    option = {"zones": [RESERVE]}
    html = explorer_client.post_json("place", option=option, replicates=30, polygons=RESERVE["polygons"])["html"]
    Path("bay.toml").write_bytes(explorer_client.post("scenario", {"name": "Bay", "option": option}).body)
    zone = toy.build_frame(shapely.Polygon(RESERVE["polygons"][0][0]))
    runs = [kelpcast.run(path, zones=zone) for path in ("scenario.toml", "bay.toml")]
    cover = [float(results["zone_barrens_cover_pct_mean"][-1, 0]) for results in runs]
    reported_cover = re.search(r"from ([\d.]+)% to ([\d.]+)%", html).groups()
    np.testing.assert_allclose(np.array(reported_cover, float), cover, atol=0.1)
    assert f"in 2044 is {float(runs[1]['zone_barrens_risk'][-1, 0]):.0%}" in html
    assert "38.7 ha" in html and "0.437" in html
    distant_html = explorer_client.post_json("place", replicates=8, polygons=build_box_polygons(0, 5000, 300, 5500))[
        "html"
    ]
    assert "0.437" not in distant_html and "a guess" in distant_html


def test_change_within_sampling_error_is_not_significant():
    rng = np.random.default_rng(0)
    before = rng.normal(20, 5, (400, 12))
    verdicts = [FormattedChange.from_replicates(sample, sample + rng.normal(0, 3, 12), 1).verdict for sample in before]
    assert 0.92 < verdicts.count(NOT_SIGNIFICANT) / 400 < 0.98
    assert FormattedChange.from_replicates(before[0], before[0], 1).verdict == NO_CHANGE
    assert FormattedChange.from_replicates(before[0], before[0] + 2, 1)[2:] == ("+2.0", "0.0", "")
    risks = [rng.random((2, 30)) < 0.1 for _ in range(400)]
    assert sum(not FormattedChange.from_replicates(*sample, 0).verdict for sample in risks) < 0.07 * 400
    assert FormattedChange.from_replicates(np.zeros(30, bool), np.arange(30) < 15, 0)[2::2] == ("+50", "")


SELF_INTERSECTING = [[[[toy.X0 + x, toy.Y0 + y] for x, y in ((0, 0), (300, 900), (300, 0), (0, 900))]]]


@pytest.mark.parametrize(
    ("option", "setting", "expected_message"),
    [
        ({"zones": [RESERVE | {"polygons": build_box_polygons(-3000, 0, -2000, 900)}]}, "zones.0", "on land"),
        ({"zones": [RESERVE | {"polygons": SELF_INTERSECTING}]}, "zones.0", "crosses itself"),
        ({"zones": [RESERVE, RESERVE]}, "zones.1.name", "taken"),
        ({"zones": [RESERVE | {"name": "Harvest"}]}, "zones.0.name", "taken"),
        ({"zones": [RESERVE | {"year": 2026}]}, "zones.0.year", "2028 to 2044"),
        ({"zones": [RESERVE | {"file": "reef.gpkg"}]}, "zones.0.file", "not permitted"),
        ({"commercial_t": {"1": -3}}, "commercial_t.1", "under 0"),
        ({"commercial_t": {"1": "1,5"}}, "commercial_t.1", "number"),
        ({"commercial_t": {"9": 1}}, "commercial_t", "no area"),
        ({"min_size_mm": {"1": 150}, "max_size_mm": {"1": 120}}, "max_size_mm", "above"),
        ({"future": "other"}, "future", "harvest-ends"),
        ({"hypothesis": "other"}, "hypothesis", "seldom"),
    ],
)
def test_validation_error_is_attributed_to_its_setting(explorer_client, option, setting, expected_message):
    assert expected_message in explorer_client.get_errors("answer", {"option": option})[setting]
    assert explorer_client.get_errors("keep", {"name": "Faulty", "option": option})
    assert not explorer_client.post_json("kept")["options"] and explorer_client.post_json("answer")["replicates"]


@pytest.mark.parametrize("name", ["z.geojson", "z.gpkg", "z.kml", "z.kmz", "z.zip"])
def test_upload_reads_outline_from_each_supported_format(explorer_client, name, tmp_path):
    shape = shapely.Polygon(POLYGON_WITH_HOLE[0][0], POLYGON_WITH_HOLE[0][1:])
    frame = toy.build_frame(shape).to_crs(4326) if ".km" in name else toy.build_frame(shape)
    member_name = name.replace("kmz", "kml").replace("zip", "shp")
    directory = tmp_path / "z"
    directory.mkdir()
    frame.to_file(directory / member_name, **{"driver": "KML"} if ".km" in name else {})
    path = directory / name if member_name == name else Path(shutil.make_archive(directory, "zip", directory))
    reply = explorer_client.post("upload", path.read_bytes(), x_file_name=name)
    ((outline, *holes),) = json.loads(reply.body)["polygons"]
    assert shapely.Polygon(outline, holes).symmetric_difference(shape).area < 1e-3 * shape.area


def test_upload_rejects_file_references_and_oversized_bodies(explorer_client):
    reef = Path("reef.gpkg").absolute()
    vrt_content = (
        f'<OGRVRTDataSource><OGRVRTLayer name="reef"><SrcDataSource>{reef}</SrcDataSource>'
        "</OGRVRTLayer></OGRVRTDataSource>"
    ).encode()
    buffer = BytesIO()
    with ZipFile(buffer, "w") as archive:
        archive.writestr("../z.shp", vrt_content)
    for name in "z.vrt", "z.gpkg", "z.geojson", "z.kml", "z.zip", str(reef):
        content = buffer.getvalue() if name == "z.zip" else vrt_content
        assert explorer_client.get_errors("upload", content, x_file_name=name)["upload"].startswith(name[:80])
    assert "over 20 MB" in explorer_client.get_errors("upload", bytes(20_000_001), x_file_name="z.gpkg")["upload"]


def test_foreign_hosts_origins_and_unknown_paths_are_rejected(explorer_client):
    """Only the headers name another site. Every request goes to our own server."""
    assert explorer_client.send("GET", "/", host=f"localhost:{explorer_client.port}").status == 200
    assert explorer_client.send("GET", "/", host="other.example").status == 403
    assert explorer_client.post("kept", {}, origin="http://other.example").status == 403
    assert explorer_client.post("kept", {}, sec_fetch_site="cross-site").status == 403
    assert explorer_client.send("POST", "/api/kept", "{}").status == 409  # no launch token
    for path in "/scenario.toml", "/explore/page.html", "/vendor/../../../pyproject.toml":
        assert explorer_client.send("GET", path).status == 404


@pytest.mark.system
def test_explore_prints_url_rejects_busy_port_and_stops_on_sigint(explorer_client, cli):
    busy_port_result = cli("explore", "scenario.toml", "--port", explorer_client.port, "--no-browser")
    assert busy_port_result.code == 2 and "in use" in busy_port_result.err
    command = toy.start_command("explore", "scenario.toml", "--port", 0, "--no-browser")
    try:
        startup_output = command.stdout.readline() + command.stdout.readline()
        client = explorer.Client(int(re.search(r"http://127.0.0.1:(\d+)/", startup_output)[1]))
        assert client.post("coast", {}).status in (200, 202)
        command.send_signal(signal.SIGINT)
        out, err = command.communicate(timeout=60)
    finally:
        command.kill()
    assert command.returncode == 0 and "Stopped" in out and "Traceback" not in err
