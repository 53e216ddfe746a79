"""Tests that the manual is complete and current, and that its examples run."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from dataclasses import fields
from pathlib import Path
from textwrap import dedent

import geopandas as gpd
import manual_files
import numpy as np
import pandas as pd
import pytest
import shapely
import toy
import typer.main
from manual import PAGES, PROSE_PAGES, find_code_blocks, find_pages_with_language, get_page_text
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

import kelpcast
from kelpcast.cli import app
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.totals import Total
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH, iterate_schema_keys
from kelpcast.scenario.preparation import prepare_scenario
from kelpcast.scenario.schema import rules as rule_schema
from management_areas import rule_types
from spatial.random_streams import RandomStreams

SEAMAP_REEF = ["Reef", "Patchy reef", *(f"{n} profile reef" for n in ("High", "Medium", "Low"))]
MANUAL = "\n".join(PROSE_PAGES.values())


@pytest.fixture
def user_data_directory(toy_coast):
    toy.write_vector(
        "seamap.shp",
        *(toy.build_box(0, north, 200, north + 1200) for north in range(0, 6000, 1200)),
        toy.build_box(200, 0, 800, 6000),
        SM_HAB_CLS=[*SEAMAP_REEF, "Sand"],
    )
    Path("seamap").mkdir()
    for part in Path().glob("seamap.*"):
        part.rename("seamap" / part)
    shutil.make_archive("seamap", "zip", "seamap")
    lines = [shapely.LineString(toy.build_box(x - 1, -99, x, 6099).exterior.coords[:2]) for x in (-1, 400)]
    toy.write_vector("contours.shp", *lines, CONTOUR=[0, -40])
    toy.build_frame(toy.build_box(0, 4000, 300, 5000)).to_crs(4326).to_file("cull.kml", driver="KML")
    toy.write_vector("productivity.gpkg", toy.build_box(0, 0, 300, 6000), recruits=[300])
    toy.write_raster("urchins.tif", np.full((120, 6), 0.2))
    pd.DataFrame({"Season": ["2025/26", "2026/27"], "Tonnes": [6, 5]}).to_excel("catch.xlsx")
    manual_files.write_barrens_and_bays()
    Path("winters.csv").write_text("year,temperature_c\n2022,12.3\n")
    Path("links.csv").write_text("from,to,share\n2,1,0.01\n")


# The others add to the first of "Use your own reef". The first guide's scenario stands alone.
EXAMPLES = find_code_blocks("your-data.md", "toml") + [
    block
    for page in find_pages_with_language("toml")
    if page not in ("your-data.md", "first-plan.md")
    for block in find_code_blocks(page, "toml")
]


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_scenario_example_runs_when_merged_with_base_example(user_data_directory, example, recwarn):
    scenario = tomllib.loads(EXAMPLES[0])
    for key, value in tomllib.loads(example).items():
        scenario[key] = scenario.get(key, {}) | value if isinstance(value, dict) else value
    results = kelpcast.run(scenario, replicates=2, map_years=[scenario["time"]["end"]])
    assert float(results["reef_ha"][-1]) == pytest.approx(120 if "seamap" in example else toy.REEF_HA)
    assert toy.compute_series_mean(results, "catch_t") > 0


def test_replacing_bundled_habitat_requires_counterfactual(user_data_directory, cli):
    cli("init", "east")
    text = BUNDLED_SCENARIO_PATH.read_text("utf-8")
    for line in next(example for example in EXAMPLES if "seamap" in example).splitlines()[1:]:
        text = re.sub(f"(?m)^{line.split()[0]} = .*$", line, text)
    reef = gpd.read_file(BUNDLED_SCENARIO_PATH.with_name("reef.gpkg")).drop(columns="stand_in")
    reef.assign(SM_HAB_CLS=np.resize(SEAMAP_REEF, len(reef))).to_crs(4326).to_file("east/seamap.shp.zip")
    Path("east/seamap.shp.zip").rename("east/seamap.zip")
    rings = [reef.buffer(distance_m).union_all().boundary.simplify(50) for distance_m in (100, 400)]
    gpd.GeoDataFrame({"CONTOUR": [10, 30]}, geometry=rings, crs=toy.CRS).to_file("east/contours.shp")
    Path("east/scenario.toml").write_text(text, "utf-8")
    with pytest.raises(kelpcast.InputError, match=r"habitat\.reef.*kelpcast calibrate"):
        prepare_scenario("east")
    study = prepare_scenario("east", {"counterfactual": True})
    assert "habitat.reef" in study.counterfactual_label
    assert study.model.reef_m2.sum() == pytest.approx(1.47e8, rel=1e-3) and not study.geography.proxy_description


def test_python_example_runs(toy_coast):
    toy.write_scenario()
    namespace = {}
    exec("\n".join(find_code_blocks("python.md", "python")), namespace)
    assert namespace["closed"].sizes["replicate"] == 4 and namespace["answer"].is_final
    assert namespace["last_map"].dims == ("y", "x") and namespace["cover"].dims == ("year",)


@pytest.mark.system
def test_the_tutorial_runs_as_a_script_and_in_a_notebook(toy_coast, monkeypatch):
    cells = find_code_blocks("tutorial.md", "python")
    monkeypatch.setenv("PYTHONPATH", str(toy.ROOT))
    Path("tutorial.py").write_text("\n".join(cells), "utf-8")  # with no __main__ guard
    completed = subprocess.run([sys.executable, "tutorial.py"], capture_output=True, text=True)
    assert completed.returncode == 0 and "1,500 ha of reef" in completed.stdout, completed.stderr
    assert Path("trade_off.png").exists() and Path("barrens_avoided.png").exists()

    notebook = new_notebook(cells=[new_code_cell(cell) for cell in [*cells[:-1], "plan.figure"]])
    NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    assert "".join(output.text for output in outputs if output.get("name") == "stdout") == completed.stdout
    assert "image/png" in outputs[-1].data


def test_generated_docs_match_declarations(monkeypatch):
    monkeypatch.syspath_prepend(toy.ROOT / "scripts")
    script = runpy.run_path(str(toy.ROOT / "scripts" / "update_docs.py"))
    assert [path.name for path, text in PAGES.items() if script["replace_tables"](text) != text] == []
    for name, render_page in script["PAGES"].items():
        assert PAGES[toy.ROOT / "docs" / "reference" / name] == render_page(), name


def test_first_plan_guide_writes_plan_without_warnings(toy_coast, cli):
    Path("scenario.toml").write_text(*find_code_blocks("first-plan.md", "toml"))
    for line in find_code_blocks("first-plan.md", "sh")[0].splitlines():
        completed = cli(*shlex.split(line)[1:])
        assert completed.code == 0 and "warning" not in completed.err, completed.err
    assert "gives most catch" in completed.out and Path("plan/report.html").exists()


@pytest.mark.system
def test_site_builds_and_search_works_offline(tmp_path, browser):
    arguments = re.search(r"sphinx-build (.*) site`", get_page_text("README.md"))[1].split()
    build = [sys.executable, "-m", "sphinx", *arguments, tmp_path]
    completed = subprocess.run(build, capture_output=True, text=True, cwd=toy.ROOT)
    assert completed.returncode == 0, completed.stderr
    page, requested_urls = browser.new_context(offline=True).new_page(), []
    page.on("request", lambda request: requested_urls.append(request.url))
    for query in "CPUE", "MSY", "MPA", "Pareto", "harvest control rule", "Jasus edwardsii":
        page.goto(f"{(tmp_path / 'search.html').as_uri()}?q={query}")
        page.wait_for_selector("#search-results li a", timeout=20_000)
    assert all(url.startswith(("file:", "data:")) for url in requested_urls)


def test_every_scenario_key_is_documented():
    code = " ".join(re.findall(r"(?s)`+(.*?)`+", MANUAL))
    assert {key[-1] for key in iterate_schema_keys()} - set(re.findall(r"\w+", code)) == set()


def iterate_commands(command, arguments=()):
    yield arguments, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from iterate_commands(subcommand, (*arguments, name))


def test_every_option_is_documented_and_help_is_not_truncated(cli):
    for arguments, command in iterate_commands(typer.main.get_command(app)):
        options = {name for param in command.params for name in param.opts if name[0] == "-"}
        assert options - set(re.findall(r"--[\w-]+", MANUAL)) == set()
        assert not re.search(r"[a-z]\.\.\.$", cli(*arguments, "--help").out, re.MULTILINE)


def run_development_example(marker, **namespace):
    """Execute the one Python block of development.md that contains `marker`, and return its namespace."""
    (block,) = (block for block in find_code_blocks("development.md", "python") if marker in block)
    namespace["__name__"] = __name__
    exec(dedent(block), namespace)
    return namespace


def test_rule_example_matches_restoration_rule(monkeypatch):
    monkeypatch.setattr(rule_types, "RULE_TYPES", [])  # keeps the example out of the real registry
    documented = run_development_example("(ZonedRule)", **vars(rule_types))["Restoration"]
    implemented = rule_types.Restoration
    assert [documented] == rule_types.RULE_TYPES
    assert (documented.section, documented.map_label) == (implemented.section, implemented.map_label)
    assert {field.name for field in fields(documented)} <= {field.name for field in fields(implemented)}
    assert documented(zone=np.arange(1), cover=0.5).describe_rule("the bay") == "Kelp restored to 50% on the bay."

    entry_type = run_development_example("(Event)", **vars(rule_schema))["Restoration"]
    assert entry_type.model_fields.keys() <= rule_schema.Restoration.model_fields.keys()
    assert entry_type.model_fields["cover"].metadata == rule_schema.Restoration.model_fields["cover"].metadata


def test_observation_example_predicts_and_simulates_observations(toy_coast):
    observation = run_development_example("(ObservationModel)")["MaxBarrensCover"](2030, cover_pct=40, sd=5)
    model = prepare_scenario(toy.build_scenario(initial={"urchins_per_m2": 3})).model
    mean_cover = Total("", np.arange(len(model.reef_m2)), 2030, "barrens_cover_pct", 0, 1)
    operator = ObservationOperator(model, [observation, mean_cover])
    max_pct, mean_pct = operator.split_predictions(operator.simulate_predictions(RandomStreams(1, 0)))
    assert 0 < mean_pct.item() <= max_pct.item() + 1e-3 and max_pct.item() <= 100

    rng = np.random.default_rng(1)
    residuals = [observation.simulate_observations(max_pct[0], rng).compute_residuals(max_pct) for _ in range(2000)]
    assert (np.mean(residuals), np.std(residuals)) == pytest.approx((0, 1), abs=0.1)


def test_command_example_publishes_its_table(toy_coast, monkeypatch):
    toy.write_scenario()
    function = run_development_example("@document_arguments")["measure"]
    monkeypatch.setattr(kelpcast, "measure", function, raising=False)
    example_app = typer.Typer()
    example_app.command()(run_development_example("@add_options")["measure"])
    example_app(["scenario.toml", "--out", "measured"], standalone_mode=False)
    assert pd.read_csv("measured/reef_area.csv")["reef_ha"].sum() == pytest.approx(toy.REEF_HA)


def test_documented_source_paths_exist():
    source_path = r"`((?:kelpcast|spatial|habitats|local_dynamics|management_areas|tests)/[\w/.]*|maps/\w+\.py)`"
    paths = re.findall(source_path, MANUAL)
    assert paths and [path for path in paths if not (toy.ROOT / path).exists()] == []


def test_documented_layers_match_import_contract():
    contracts = tomllib.loads((toy.ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (layers,) = (contract["layers"] for contract in contracts if contract.get("containers") == ["kelpcast"])
    table = re.search(r"(?ms)^\| Layer \|.*?\n\n", get_page_text("development.md"))[0]
    documented = [set(re.findall(r"`(\w+)`", row.split("|")[1])) for row in table.strip().splitlines()[2:]]
    assert documented == [set(layer.split(" | ")) for layer in layers]


def test_documented_scripts_and_extras_exist():
    scripts = re.findall(r"(?:benchmarks|scripts)/\w+\.py", MANUAL)
    assert scripts and [name for name in scripts if not (toy.ROOT / name).exists()] == []
    project = tomllib.loads((toy.ROOT / "pyproject.toml").read_text())["project"]
    assert set(re.findall(r'"\.\[(\w+)\]"', MANUAL)) == set(project["optional-dependencies"])


def test_every_link_resolves():
    for path, text in PAGES.items():
        for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", text)):
            page = (path.parent / target).resolve() if target else path
            assert page.exists(), f"{path.name}: {target}"
            headings = re.findall(r"(?m)^#+ (.*)", PAGES.get(page, ""))
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
