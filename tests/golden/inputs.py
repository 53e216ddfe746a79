"""Synthetic input files and scenarios for the golden cases, on the toy coast's 6 km strip of reef."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import tomlkit
import toy

CONDITIONING = [{"catch_tonnes": 6, "fishing_mortality": 1.3}]
BASE = {
    "name": "Golden",
    "time": {"start": 2025, "end": 2036, "map_years": [2030, 2036]},
    "habitat": {"reef": "reef.gpkg", "land": "land.gpkg", "cell_size_m": 1000},
    "areas": {"file": "areas.gpkg", "name_field": "area"},
    "initial": {"urchins_per_m2": 0.6},
    "parameters": {"urchin_recruitment": {"file": "supply.gpkg", "field": "grams"}, "patch_m2_per_urchin": 0.6},
    "fishery": {"conditioning": CONDITIONING, "tac": [{"commercial_tonnes": 4, "recreational_tonnes": 1}]},
    "planning": {"from": 2028, "diver_aud_per_hour": 100, "abalone_aud_per_ha": 500},
    "ensemble": {"replicates": 4, "seed": 1},
}
ZONES = {"file": "bays.gpkg", "name_field": "bay"}
HYPOTHESES = [
    {"name": "published", "description": "Published predation.", "weight": 2},
    {
        "name": "weak",
        "description": "Weak predation and a high larval supply.",
        "weight": 1,
        "parameters": {"predation_share": 0.1, "mainland_supply": 2},
    },
]
# The scenarios that are fitted start in 2010, and have one area.
HINDCAST = {
    "time": {"start": 2010, "end": 2028, "map_years": [2028]},
    "areas": None,
    "initial": {"urchins_per_m2": 0.05},
    "parameters": {"urchin_recruitment": None},
    "fishery": {"conditioning": None, "tac": None, "fishing_mortality": 1.3},
    "planning": None,
}
CALIBRATION = {"fit": {"mainland_supply": [0.05, 5]}, "draws": 10, "most_runs": 100}
LAST_YEAR = {
    "parameters": {"urchin_recruitment": None, "mainland_supply": [0.2, 3], "urchin_patchiness": 0.5},
    "initial": {"urchins_per_m2": 0.1},
    "ensemble": {"replicates": 8},
}
# Each scenario's overrides of BASE, by file stem.
SCENARIOS = {
    "base": {},
    "rules": {
        "habitat": {"cell_size_m": 500, "depth": {"file": "depth.tif", "positive": "down"}},
        "zones": ZONES,
        "parameters": {"local_supply": 0.5, "urchin_patchiness": 0.5},
        "temperature": {"mean_c": 12.5, "sd_c": 0.4, "year": 2025, "trend_c_per_decade": 0.2},
        "fishery": {
            "tac": [
                {"file": "catch.csv"},
                {"areas": ["1", "2"], "commercial_tonnes": 3, "recreational_tonnes": 1, "from": 2027},
            ],
            "size_limits": [{"areas": ["2"], "max_size_mm": 150, "from": 2030}],
        },
        "reserves": [{"name": "Reserve", "file": "zone.geojson", "from": 2028}],
        "culling": [
            {"name": "Harvest", "file": "harvest.csv"},
            {"name": "Divers", "file": "north.geojson", "diver_hours": 100, "from": 2029},
        ],
        "translocation": [{"name": "Release", "file": "north.geojson", "year": 2027, "number": 2000, "size_mm": 145}],
        "restoration": [{"name": "Planting", "file": "north.geojson", "year": 2033, "cover": 0.8}],
        "kelp_loss": [{"name": "Heatwave", "areas": ["1"], "year": 2031, "share": 0.3}],
        "futures": [{"name": "no-culling", "culling_ends": 2030}],
    },
    "hypotheses": {"hypotheses": HYPOTHESES, "ensemble": {"replicates": 6}},
    "control_rule": {
        "fishery": {"tac": [{"tonnes": 4, "follow_index": {"harvest_share": 0.4, "index_cv": 0.2, "max_change": 0.15}}]}
    },
    "options": {
        "planning": {
            "options": [
                {"name": "Baseline"},
                {"name": "Reserve", "tac": [{"tonnes": 3}], "reserves": [{"file": "zone.geojson"}]},
            ]
        }
    },
    "low_tac": {"fishery": {"tac": [{"commercial_tonnes": 2, "recreational_tonnes": 1}]}},
    "last_year": LAST_YEAR | {"fishery": {"tac": [{"file": "catch.csv"}, {"tonnes": 4, "from": 2027}]}},
    "this_year": LAST_YEAR
    | {
        "fishery": {"tac": [{"file": "new_catch.csv"}, {"tonnes": 3, "from": 2028}]},
        "calibration": {"surveys": {"file": "new_surveys.csv", "transect_m2": 200}},
    },
    "hindcast": HINDCAST,
    "transects": HINDCAST | {"calibration": CALIBRATION | {"surveys": {"file": "surveys.csv"}}},
    "totals": HINDCAST
    | {
        "calibration": CALIBRATION | {"totals": [{"year": 2020, "measure": "urchins_per_m2", "value": 0.3, "sd": 0.05}]}
    },
    "barrens": HINDCAST
    | {"zones": ZONES, "calibration": CALIBRATION | {"barrens": [{"file": "barrens.gpkg", "year": 2024}]}},
    "lobsters": {
        "time": {"start": 2025, "end": 2032, "map_years": [2032]},
        "areas": None,
        "fishery": None,
        "planning": None,
        "assessment": {"draws": 10, "most_runs": 100},
    },
}


def merge_overrides(base, overrides):
    """Merge nested tables recursively. An override of None deletes the key."""
    merged = base | overrides
    for key, value in overrides.items():
        if isinstance(value, dict) and key in base:
            merged[key] = merge_overrides(base[key], value)
    return {key: value for key, value in merged.items() if value is not None}


def write_maps():
    toy.write_coast(Path())
    toy.write_vector("north.geojson", toy.build_box(-50, 4200, 900, 5400))
    toy.write_vector(
        "supply.gpkg", toy.build_box(0, 0, 300, 3100), toy.build_box(0, 3100, 300, 6000), grams=[1000, 5000]
    )
    bays = [toy.build_box(0, south_m, 300, south_m + 1500) for south_m in range(0, 6000, 1500)]
    toy.write_vector("bays.gpkg", *bays, bay=list("ABCD"))
    toy.write_vector("barrens.gpkg", *bays, cover_pct=[2, 5, 15, 30])


def write_surveys(path, years, rng):
    """Write two Poisson transects of 50 m² per site and year, at a density that rises with time."""
    northings_m = toy.Y0 + np.arange(500, 6000, 1000)
    points = gpd.GeoSeries.from_xy(np.full(6, toy.X0 + 100), northings_m, crs=toy.CRS).to_crs(4326)
    sites = pd.DataFrame({"longitude": points.x, "latitude": points.y}).round(6)
    table = sites.merge(pd.DataFrame({"year": np.repeat(years, 2)}), how="cross")
    table["urchins_per_m2"] = rng.poisson(50 * (0.05 + 0.015 * (table["year"] - 2010))) / 50
    table.to_csv(path, index=False)


def write_lobster_observations(rng):
    years = np.arange(2025, 2033)
    catch_rate = np.linspace(2, 1.5, len(years)) * rng.lognormal(0, 0.1, len(years))
    legal_t = np.where(years % 4, np.nan, 8 * catch_rate)
    series = pd.DataFrame({"year": years, "catch_t": 5, "catch_rate": catch_rate, "legal_t": legal_t})
    series.round(3).to_csv("series.csv", index=False)
    sizes_mm = np.arange(97.5, 180, 5)
    weights = np.exp(-sizes_mm / 22)
    counts = rng.multinomial(200, weights / weights.sum())
    pd.DataFrame({"year": 2030, "size_mm": sizes_mm, "count": counts}).to_csv("sizes.csv", index=False)
    is_male, release_mm = rng.random(60) < 0.5, rng.uniform(80, 130, 60)
    growth_mm = 0.15 * (np.where(is_male, 210, 150) - release_mm) * rng.normal(1, 0.3, 60)
    tags = pd.DataFrame({"release_mm": release_mm, "recapture_mm": release_mm + growth_mm, "years_at_liberty": 1})
    tags.assign(sex=np.where(is_male, "male", "female")).round(1).to_csv("tags.csv", index=False)


def write_abundance_series(rng):
    years = np.arange(1995, 2020)
    prey = 55 + 45 * np.cos(years / 2.3)
    predator = np.convolve(prey, np.ones(4) / 4, "same") * rng.lognormal(0, 0.1, len(years))
    pd.DataFrame({"year": years, "prey": prey, "predator": predator}).round(2).to_csv("pair.csv", index=False)
    kelp = np.linspace(100, 20, 40) * rng.lognormal(0, 0.1, 40)
    pd.DataFrame({"year": range(1980, 2020), "kelp": kelp}).round(2).to_csv("kelp.csv", index=False)


def write_inputs():
    """Write every input file and scenario to the working directory."""
    write_maps()
    write_surveys("surveys.csv", [2013, 2017, 2021, 2025], np.random.default_rng(1))
    write_surveys("new_surveys.csv", [2027], np.random.default_rng(2))
    write_lobster_observations(np.random.default_rng(3))
    write_abundance_series(np.random.default_rng(4))
    Path("catch.csv").write_text("year,tonnes\n2025,5\n2026,4.5\n")
    Path("new_catch.csv").write_text("year,tonnes\n2025,5\n2026,4.5\n2027,3.5\n")
    Path("harvest.csv").write_text("year,area,tonnes\n2026,1,2\n2026,2,6\n2027,1,1\n2027,2,8\n")
    for name, overrides in SCENARIOS.items():
        Path(f"{name}.toml").write_text(tomlkit.dumps(merge_overrides(BASE, overrides)), "utf-8")
