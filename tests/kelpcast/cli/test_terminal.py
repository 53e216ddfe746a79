import re

import pandas as pd
import pytest

from kelpcast.cli.terminal import print_table

OPTIONS = ["94.4 t (47/33.8/13.6)", "100 t, max 140 mm, 2000 diver hours"]


@pytest.mark.parametrize("width", [50, 80, 120, 200])
def test_print_table_fits_terminal_without_truncating_cells(width, capsys, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setenv("TERM", "xterm")
    numeric_columns = {f"Large lobsters {index}": [1000.5 + index, 2000.25 + index] for index in range(9)}
    print_table("Plan", pd.DataFrame({"Option": OPTIONS, **numeric_columns}))
    output = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    numbers = {f"{value:,}" for values in numeric_columns.values() for value in values}
    assert numbers | {"lobsters", *" ".join(OPTIONS).split()} <= set(output.split())
    assert max(map(len, output.splitlines())) <= width
    assert (output.count("Option") == 1) == (width >= 120)
