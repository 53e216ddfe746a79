"""Join a station's winters to a satellite grid's, and write the bundled winters.csv.

    python scripts/make_winters.py STATION.csv SST.nc

The satellite's mean offset from the station, over the winters both have, is removed. Where both
have a winter it is their mean, as the station has only a sample or two.
"""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr

from kelpcast.io.tables import TableFile
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.readers.temperatures import read_temperatures

STATION = {"lon": 148.23, "lat": -42.6}
FIRST_YEAR = 1970

if __name__ == "__main__":
    station_c = pd.Series(read_temperatures(TableFile(Path(sys.argv[1]))))
    sst = xr.open_dataset(sys.argv[2])["sst"].sel(STATION, method="nearest")
    satellite_c = sst[sst["time.month"].isin([8, 9])].groupby("time.year").mean().to_series()
    offsets_c = (satellite_c - station_c).dropna()
    print(f"Offset {offsets_c.mean():+.2f} °C, SD {offsets_c.std():.2f}, over {len(offsets_c)} winters")
    winters_c = pd.DataFrame({"station": station_c, "satellite": satellite_c - offsets_c.mean()})
    winters_c = winters_c.sort_index().loc[FIRST_YEAR:]
    source = winters_c.notna().apply(lambda row: " and ".join(winters_c.columns[row]), axis=1)
    table = pd.DataFrame({"temperature_c": winters_c.mean(axis=1).round(2), "basis": source})
    table.to_csv(BUNDLED_SCENARIO_PATH.with_name("winters.csv"), index_label="year", lineterminator="\n")
