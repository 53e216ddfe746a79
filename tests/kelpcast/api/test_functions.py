"""Each public function matches its command, prints nothing, and writes no files without `out`."""

import pkgutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
from matplotlib.figure import Figure

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
SCENARIO_FILE = "scenario.toml"
CALIBRATION_TEXT = """
[calibration]
most_runs = 3000
draws = 20
fit = { mainland_supply = [0.1, 3] }
totals = [{ year = 2026, measure = "urchins_per_m2", value = 0.8, sd = 0.1 }]
"""
CALLS_BY_COMMAND = {
    f"plan {SCENARIO_FILE} --tac 0,2/3 --max-size 140,none --from 2027": lambda: kelpcast.plan(
        SCENARIO_FILE, tac=[0, [2, 3]], max_size=[140, None], from_=np.int64(2027)
    ),
    f"cull {SCENARIO_FILE} --diver-hours 50 --areas 2": lambda: kelpcast.cull(SCENARIO_FILE, diver_hours=50, areas=[2]),
    f"compare {SCENARIO_FILE} other.toml --seed 3": lambda: kelpcast.compare(
        [SCENARIO_FILE, Path("other.toml")], seed=3
    ),
    f"calibrate {SCENARIO_FILE}": lambda: kelpcast.calibrate(SCENARIO_FILE),
    f"score {SCENARIO_FILE} --surveys surveys.csv --from 2030": lambda: kelpcast.score(
        SCENARIO_FILE, surveys="surveys.csv", from_=2030
    ),
    "reef --runs 50 --set grazing=4:5": lambda: kelpcast.reef(runs=50, set={"grazing": (4, 5)}),
}


@pytest.mark.parametrize("command", CALLS_BY_COMMAND)
def test_function_returns_same_tables_as_command(cli, capsys, command):
    Path("other.toml").write_text(toy.SCENARIO_TEXT + toy.TRITON_PRODUCTIVITY + "[[fishery.tac]]\ntonnes = 4")
    toy.write_scenario(toy.TRITON_PRODUCTIVITY + CALIBRATION_TEXT)
    site = toy.build_frame(toy.build_box(0, 0, 100, 100).centroid).to_crs(4326).geometry[0]
    rows = {"year": [2026, 2028, 2031], "lon": site.x, "lat": site.y, "density": [0.7, 1, 0.9]}
    pd.DataFrame(rows).to_csv("surveys.csv", index=False)
    initial_paths = set(Path().rglob("*"))
    result = CALLS_BY_COMMAND[command]()
    assert capsys.readouterr() == ("", "") and set(Path().rglob("*")) == initial_paths
    assert isinstance(result.figure, Figure) and isinstance(result.table, pd.DataFrame)

    assert cli(*command.split(), "--out", "out").code == 0
    assert {path.stem for path in Path("out").glob("*.csv")} == set(result.tables)
    for name, table in result.tables.items():
        numeric_columns = table.select_dtypes("number")
        csv_table = pd.read_csv(f"out/{name}.csv")[numeric_columns.columns]
        np.testing.assert_allclose(csv_table.astype(float), numeric_columns.astype(float), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "keyword", "flag"),
    [
        ({"tac": [-5]}, "tac=-5", "--tac -5"),
        ({"tac": ["1/2/3"]}, "tac: ", "--tac: "),
        ({"tac": [5], "barrens_limit": 400}, "barrens_limit: ", "--barrens-limit: "),
        ({"tac": [5], "from_": 1900}, "(from_)", "(--from)"),
        ({"tac": [5], "min_size": [5]}, "min_size: ", "--min-size: "),
        ({"tac": [5], "replicates": 0}, "replicates: ", "--replicates: "),
        ({"cull_zone": "zone.geojson"}, "without diver_hours", "without --diver-hours"),
    ],
)
def test_invalid_argument_is_named_as_keyword_or_flag(cli, arguments, keyword, flag):
    with pytest.raises(kelpcast.InputError) as caught:
        kelpcast.plan(toy.write_scenario(), **arguments)
    assert keyword in str(caught.value) and "--" not in str(caught.value)
    flags = [f"--{name.strip('_').replace('_', '-')}={np.ravel(value)[0]}" for name, value in arguments.items()]
    assert flag in cli("plan", SCENARIO_FILE, *flags).err


def test_check_returns_summary_or_attaches_it_to_error():
    result = kelpcast.check(toy.build_scenario(reserves=[{"file": "zone.geojson"}]))
    assert result.areas_ha == pytest.approx({"1": 93, "2": 87}) and result.cost.seconds > 0
    assert result.reserves_ha == pytest.approx([30], rel=1e-4)
    with pytest.raises(kelpcast.InputError, match="no area '9'") as caught:
        kelpcast.check(toy.build_scenario(fishery={"tac": [{"tonnes": 1, "areas": [9]}]}))
    assert caught.value.check.reef_ha == pytest.approx(toy.REEF_HA)


def test_no_submodule_shadows_a_public_name():
    submodules = {module.name for module in pkgutil.iter_modules(kelpcast.__path__)}
    assert not submodules & set(kelpcast.__all__)
    assert all(getattr(kelpcast, name) for name in kelpcast.__all__)
