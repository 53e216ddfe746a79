"""Measure how often a stock assessment's 90% intervals cover the true values of a synthetic stock.

    python benchmarks/lobster_recovery.py [TRIALS [FIRST_SEED [KIND ...]]]

The true stock is simulated on the grid, not with the aggregated model that is fitted. The tests run one trial.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import kelpcast
from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics.species import LOBSTER
from spatial.lobster_history import LobsterHistory
from spatial.random_streams import RandomStreams
from spatial.recorders import run_replicate

YEARS, AREAS = range(1995, 2021), ["rebuilt", "run down", "steady"]
# Fishing mortality in 1995, 2008 and 2020.
FISHING_MORTALITY_BY_AREA = [(0.9, 1.0, 0.2), (0.15, 0.4, 1.1), (0.4, 0.4, 0.4)]
CV = {"commercial_t": 0.03, "recreational_t": 0.2, "catch_rate": 0.12, "legal_t": 0.25}

KINDS = {
    "full": "catch that follows effort, a catch rate, three surveys and sizes",
    "other-form": "the same, but growth is inverse logistic, and pots shun the largest lobsters",
    "catch-alone": "nothing but the catch",
    "short-index": "the catch, and a catch rate for the last six years",
    "quota": "as full, but TACs set the catch, whatever the recruitment",
    "taken-for-quota": "as full, but the fit is not told that catch followed effort",
}
DATA_POOR_KINDS = "catch-alone", "short-index"


def write_coast(directory: Path) -> dict[str, Any]:
    """Write three areas of reef, and return a scenario without urchins for them."""
    boxes = [shapely.box(6e5, 53e5 + n * 1e4, 6e5 + 1e3, 53e5 + (n + 1) * 1e4) for n in range(3)]
    gpd.GeoDataFrame({"area": AREAS}, geometry=boxes, crs=7855).to_file(directory / "areas.gpkg")
    return {
        "time": {"start": YEARS[0], "end": YEARS[-1], "map_years": [2000, 2006, 2012, 2018]},
        "habitat": {"reef": str(directory / "areas.gpkg"), "cell_size_m": 1000},
        "areas": {"file": str(directory / "areas.gpkg")},
        "initial": {"urchins_per_m2": 0},
        "parameters": {"urchin_recruitment": 0},
    }


def simulate_true_stock(
    scenario: dict[str, Any], rng: np.random.Generator, kind: str
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Simulate a stock with random biology and AR(1) recruitment. Return its outputs and its true parameters."""
    shared_noise, area_noise = rng.standard_normal((len(YEARS), 1)), rng.standard_normal((len(YEARS), 3))
    log_deviations = np.sqrt(0.6) * shared_noise + np.sqrt(0.4) * area_noise
    for year in range(1, len(YEARS)):
        log_deviations[year] = 0.5 * log_deviations[year - 1] + np.sqrt(0.75) * log_deviations[year]
    mean_t, growth = 8 * rng.lognormal(0, 0.5, (1, 3)), rng.lognormal(-0.14, 0.15)
    fishing_mortality = np.transpose(
        [np.interp(YEARS, [1995, 2008, 2020], knots) for knots in FISHING_MORTALITY_BY_AREA]
    )
    biology = {"lobster_mortality": rng.lognormal(np.log(0.145), 0.3)}
    if kind == "other-form":
        curve = {"most_mm_per_year": 17 * growth, "half_mm": 115, "slow_mm": 185}
        scenario = scenario | {"species": {"lobster": {"growth": curve}}}
    else:
        biology |= {"male_growth": 0.16 * growth, "female_growth": 0.15 * growth}
    if kind in DATA_POOR_KINDS:  # randomised, so that the priors do not reveal the fishing mortality
        fishing_mortality = fishing_mortality[:, rng.permutation(3)] * np.exp(rng.uniform(-1.8, 0.9))
    history = LobsterHistory(
        YEARS[0],
        mean_t,
        (mean_t * np.exp(0.55 * log_deviations - 0.55**2 / 2))[None],
        (fishing_mortality * rng.lognormal(0, 0.12, fishing_mortality.shape))[None],
        biology={name: np.array([value]) for name, value in biology.items()},
    )
    model, streams = prepare_scenario(scenario).model, RandomStreams(int(rng.integers(1e9)), 0)
    if kind == "quota":  # three quarters of what that fishing takes under average recruitment
        average_history = replace(history, recruits_t=np.tile(mean_t, (1, len(YEARS), 1)))
        catch_t = run_replicate(replace(model, lobsters=average_history), streams)["catch_t"]
        tacs = [
            {"areas": [area], "from": year, "to": year, "tonnes": 0.75 * float(tonnes)}
            for year, by_area in zip(YEARS, catch_t, strict=True)
            for area, tonnes in zip(AREAS, by_area, strict=False)
        ]
        model = prepare_scenario(scenario | {"fishery": {"tac": tacs}}).model
    return run_replicate(replace(model, lobsters=history), streams), biology


def write_series(directory: Path, true_outputs: dict[str, np.ndarray], rng: np.random.Generator, kind: str) -> None:
    """Write noisy observations: annual catch, a catch rate with gaps, three biomass surveys and four size samples."""
    index = pd.MultiIndex.from_product([YEARS, AREAS], names=["year", "area"])
    catch_t, rate, legal_t = (
        true_outputs[output_name][:, :3].ravel() for output_name in ("catch_t", "fishable_kg_per_ha", "legal_lobster_t")
    )
    exact = {"commercial_t": 0.8 * catch_t, "recreational_t": 0.2 * catch_t}
    exact |= {"catch_rate": rate * np.tile([0.02, 0.05, 0.03], len(YEARS)), "legal_t": legal_t}
    table = pd.DataFrame(index=index)
    for name, values in exact.items():
        table[name], table[f"{name}_cv"] = (values * rng.lognormal(0, CV[name], len(values)), CV[name])
    table.loc[rng.random(len(table)) < 0.15, "catch_rate"] = np.nan
    table.loc[~index.get_level_values(0).isin([2002, 2010, 2017]), "legal_t"] = np.nan
    if kind in DATA_POOR_KINDS:
        table.loc[index.get_level_values(0) < 2015, "catch_rate"] = np.nan
        table = table.drop(columns=table.filter(regex="legal|rate" if kind == "catch-alone" else "legal"))
    table.to_csv(directory / "series.csv")
    dome_selectivity = np.exp(-(((LOBSTER.mid_mm[6:] - 125) / 45) ** 2) / 2)
    selectivity = dome_selectivity if kind == "other-form" else 1
    rows = []
    for year, by_area in zip((2000, 2006, 2012, 2018), true_outputs["lobsters_per_ha_by_size"], strict=True):
        for area, per_ha in zip(AREAS, by_area[:3, 0, 6:], strict=True):
            counts = rng.multinomial(200, per_ha * selectivity / (per_ha * selectivity).sum())
            rows += [(year, area, *pair) for pair in zip(LOBSTER.mid_mm[6:], counts, strict=True)]
    pd.DataFrame(rows, columns=["year", "area", "size_mm", "count"]).to_csv(directory / "sizes.csv", index=False)


def run_trial(seed: int, directory: Path, kind: str = "full", **settings: int) -> pd.DataFrame:
    """Return each quantity's true value and 90% interval, for 2000, 2010 and 2020."""
    scenario, rng = write_coast(directory), np.random.default_rng(seed)
    true_outputs, biology = simulate_true_stock(scenario, rng, kind)
    write_series(directory, true_outputs, rng, kind)
    effort_settings = {"effort_until": YEARS[-1]} if kind in ("full", "other-form") else {}
    fit = kelpcast.assess(
        scenario | {"assessment": {"draws": 100} | effort_settings | settings},
        observations=directory / "series.csv",
        sizes=None if kind in DATA_POOR_KINDS else directory / "sizes.csv",
        seed=seed,
        out=directory / "fit",
    )
    stock, rows = fit.tables["lobster_stock"].set_index(["year", "area"]), []
    truths = {"legal_t": true_outputs["legal_lobster_t"], "unfished_share": true_outputs["legal_pct_of_unfished"] / 100}
    for name, values in truths.items():
        for year in 2000, 2010, 2020:
            for area, value in zip(AREAS, values[year - YEARS[0]], strict=False):
                rows.append((name, value, *stock.loc[(year, area), [name, f"{name}_p05", f"{name}_p95"]]))
    fitted = fit.table.set_index("quantity")
    for name in sorted(biology.keys() - {"female_growth"}):
        rows.append((name, biology[name], *fitted.loc[name, ["median", "p05", "p95"]]))
    table = pd.DataFrame(rows, columns=["quantity", "truth", "median", "p05", "p95"])
    return table.assign(
        pinned_down=fitted["pinned_down"].filter(like="legal_t").mean(),
        covered=table["truth"].between(table["p05"], table["p95"]),
        bias=table["median"] / table["truth"] - 1,
        error=abs(table["median"] / table["truth"] - 1),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    trial_count, first_seed = (int(text) for text in [*sys.argv[1:3], *("20", "0")[len(sys.argv) - 1 :]])
    for kind_index, kind in enumerate(KINDS):
        trials = []
        for seed in range(first_seed, first_seed + trial_count) if kind in (sys.argv[3:] or KINDS) else ():
            with tempfile.TemporaryDirectory() as root:
                trials.append(run_trial(seed + 10_000 * kind_index, Path(root), kind=kind))
        if trials:
            results = pd.concat(trials)
            coverages = pd.Series([table["covered"].mean() for table in trials])
            print(f"{kind}: {KINDS[kind]}")
            aggregations = {"covered": "mean", "bias": "median", "error": "median"}
            print(results.groupby("quantity").agg(aggregations).round(2))
            print(
                f"{coverages.mean():.0%} (SE {coverages.sem():.0%}) of {len(results)} intervals hold the "
                f"truth; {results['pinned_down'].mean():.0%} of stocks are called pinned down\n",
                flush=True,
            )
