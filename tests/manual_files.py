"""Synthetic input files, under the names that the manual's commands use."""

import shutil
from pathlib import Path

import geopandas as gpd
import manual
import numpy as np
import pandas as pd
import shapely
import tomlkit
import toy
from rasterio.transform import Affine

from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH

ISLANDS = Path("examples/channel_islands")
TRANSECTS = "urchin_transects_1992_2017.csv"


def _write_user_scenario(*pages):
    """Write the first scenario of your-data.md, merged with the first TOML block of each of `pages`."""
    scenario = tomlkit.parse(manual.find_code_blocks("your-data.md", "toml")[0])
    for page in pages:
        scenario.update(tomlkit.parse(manual.find_code_blocks(page, "toml")[0]))
    Path("scenario.toml").write_text(tomlkit.dumps(scenario), "utf-8")


def _simulate_transects(sites, years, rng, **per_m2):
    """Simulate two 50 m² transects per site and year, with Poisson counts."""
    table = sites.merge(pd.DataFrame({"year": np.repeat(years, 2)}), how="cross")
    for name, density in per_m2.items():
        table[name] = rng.poisson(50 * density(table)) / 50
    return table


def _write_lobster_tables(rng):
    years = np.arange(2025, 2037)
    rate = np.linspace(2, 1.5, len(years)) * rng.lognormal(0, 0.1, len(years))
    legal_t = np.where(years % 4, np.nan, 8 * rate)
    series = {"year": years, "catch_t": 5, "catch_rate": rate, "legal_t": legal_t}
    pd.DataFrame(series).to_csv("series.csv", index=False)
    sizes_mm = np.arange(97.5, 180, 5)
    size_weights = np.exp(-sizes_mm / 22)
    pd.concat(
        pd.DataFrame({"size_mm": sizes_mm, "count": rng.multinomial(200, size_weights / size_weights.sum())}).assign(
            year=year
        )
        for year in years[::5]
    ).to_csv("sizes.csv", index=False)
    is_male, release_mm = rng.random(200) < 0.5, rng.uniform(80, 130, 200)
    increment_mm = 0.15 * (np.where(is_male, 210, 150) - release_mm) * rng.normal(1, 0.3, 200)
    tags = {"release_mm": release_mm, "recapture_mm": release_mm + increment_mm}
    tags |= {"years_at_liberty": 1, "sex": np.where(is_male, "male", "female")}
    pd.DataFrame(tags).to_csv("tags.csv", index=False)


def _write_surveys(rng):
    points = gpd.GeoSeries.from_xy(np.full(10, toy.X0 + 100), toy.Y0 + np.arange(300, 6000, 600), crs=toy.CRS).to_crs(
        4326
    )
    sites = pd.DataFrame({"longitude": points.x, "latitude": points.y})
    densities = {"urchins_per_m2": lambda table: 0.1 + 0.02 * (table["year"] - 1990)}
    _simulate_transects(sites, range(1994, 2012, 2), rng, **densities).to_csv("surveys.csv", index=False)


def write_barrens_and_bays():
    bays = [toy.build_box(0, south, 300, south + 1500) for south in range(0, 6000, 1500)]
    toy.write_vector("bays.gpkg", *bays, bay=list("ABCD"))
    toy.write_vector("barrens.gpkg", *bays, cover_pct=[60, 30, 5, 0])


def _write_east_coast_transects(rng):
    sites = pd.read_csv(BUNDLED_SCENARIO_PATH.with_name("fitted_sites.csv"))[["longitude", "latitude"]]
    densities = {"urchins_per_m2": lambda table: np.exp(2 * (table["latitude"] + 40.5) + (table["year"] - 2017) / 15)}
    table = _simulate_transects(sites.drop_duplicates()[::8], [1992, 2002, 2011, 2017], rng, **densities)
    table.to_csv(TRANSECTS, index=False)


def _write_east_coast_zone():
    gpd.GeoSeries([shapely.box(148.25, -41.95, 148.4, -41.8)], crs=4326).to_file("zone.geojson")


def _write_scenario_variants():
    shutil.copytree(BUNDLED_SCENARIO_PATH.parent, ".", dirs_exist_ok=True)
    text = BUNDLED_SCENARIO_PATH.read_text("utf-8")
    for name, edited in {
        "base": text,
        "reserve": text + '\n[[reserves]]\nfile = "zone.geojson"\nfrom = 2030\n',
        "finer": text.replace("cell_size_m = 250", "cell_size_m = 200"),
    }.items():
        Path(f"{name}.toml").write_text(edited, "utf-8")


def _write_time_series(rng):
    years = np.arange(1980, 2020)
    prey = 55 + 45 * np.cos(years / 2.3)
    predator = np.convolve(prey, np.ones(4) / 4, "same") * rng.lognormal(0, 0.1, len(years))
    pair = pd.DataFrame({"year": years, "prey": prey, "predator": predator})
    pair.to_csv("pair.csv", index=False)
    kelp = np.linspace(100, 20, len(years)) * rng.lognormal(0, 0.1, len(years))
    pd.DataFrame({"year": years, "kelp": kelp}).to_csv("kelp.csv", index=False)
    Path("catches.csv").write_text("year,lobster_t\n2000,50\n2001,60\n")


def _write_island_data(rng):
    """Write a strip of reef along two synthetic islands, one in each area, with Anacapa in the east."""
    data = ISLANDS / "data"
    data.mkdir()
    shores = {"west": (-120.4, -120.1), "east": (-119.6, -119.35)}
    land = [shapely.box(west, 33.99, east, 34.014) for west, east in shores.values()]
    gpd.GeoSeries(land, crs=4326).to_file(data / "islands_land.gpkg")
    longitude = -120.5 + 0.0025 + 0.005 * np.arange(240)
    is_reef = sum((longitude > west) & (longitude < east) for west, east in shores.values())
    toy.write_raster(
        data / "kelp_habitat_landsat_30m.tif",
        np.tile(np.uint8(is_reef), (2, 1)),
        crs=4326,
        transform=Affine(0.005, 0, -120.5, 0, -0.005, 34.024),
    )
    reserves = [shapely.box(-119.6, 34.0, -119.5, 34.03)]
    gpd.GeoDataFrame({"protection": ["Full"]}, geometry=reserves, crs=4326).to_file(data / "reserves.gpkg")
    sites = {"longitude": [-120.35, -120.15, -119.58, -119.53, -119.45, -119.4], "latitude": 34.018}
    mean_densities = {"purple_urchin_m2": 10, "lobster_m2": 0.04, "giant_kelp_adult_m2": 0.2}
    mean_densities |= {"sunflower_star_m2": 0.02, "sheephead_index": 0.02}
    densities = {name: lambda table, mean=mean: np.full(len(table), mean) for name, mean in mean_densities.items()}
    table = _simulate_transects(pd.DataFrame(sites), range(1982, 2020, 4), rng, **densities)
    table.assign(quadrat_area_m2=50, band_area_m2=50).to_csv(data / "kfm_site_years.csv", index=False)
    pd.DataFrame({"year": range(1982, 2020), "lobster_t": 100}).to_csv(
        data / "landings_santa_barbara_ports.csv", index=False
    )


def write_page_inputs(page, use_real_data):
    """Write the inputs of `page` to the working directory, from third-party data if `use_real_data` is set."""
    rng = np.random.default_rng(0)
    if page == "first-plan.md":
        Path("scenario.toml").write_text(*manual.find_code_blocks(page, "toml"))
    elif page == "your-data.md":
        _write_user_scenario()
    elif page == "cluster.md":  # its plan sets TACs, which need the conditioning of the planning page's example
        _write_user_scenario()
        fishery = tomlkit.parse(manual.find_code_blocks("planning.md", "toml")[0])["fishery"]
        with Path("scenario.toml").open("a", encoding="utf-8") as scenario_file:
            scenario_file.write(tomlkit.dumps({"fishery": fishery.unwrap()}))
    elif page == "assessment.md":
        _write_user_scenario()
        _write_lobster_tables(rng)
    elif page == "calibration.md":
        _write_user_scenario(page)
        _write_surveys(rng)
    elif page == "places.md":
        _write_user_scenario(page)
        write_barrens_and_bays()
    elif page == "second-opinions.md":
        _write_time_series(rng)
    elif page == "channel-islands.md":
        shutil.copytree(toy.ROOT / ISLANDS, ISLANDS, ignore=shutil.ignore_patterns("data"))
        if use_real_data:
            shutil.copytree(toy.get_shared_data_path("channel_islands"), ISLANDS / "data")
        else:
            _write_island_data(rng)
    elif page in ("east-coast.md", "trust.md"):
        if use_real_data:
            shutil.copy(toy.get_shared_data_path(TRANSECTS), TRANSECTS)
        else:
            _write_east_coast_transects(rng)
    elif page == "yearly-round.md":
        sites = pd.read_csv(BUNDLED_SCENARIO_PATH.with_name("fitted_sites.csv"))[["longitude", "latitude"]]
        densities = {"urchins_per_m2": lambda table: np.full(len(table), 0.05)}
        _simulate_transects(sites.drop_duplicates()[::20], [2026], rng, **densities).to_csv(
            "new-transects.csv", index=False
        )
    elif page in ("planning.md", "monitoring.md"):
        _write_east_coast_zone()
        if page == "planning.md":
            _write_scenario_variants()
