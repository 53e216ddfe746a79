"""Every output variable, declared once, and the formatting of its labels and values."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

RESULTS_FORMAT = 1
PERCENTILES = {"p05": 5, "p95": 95}

# Teal is kelp; the rest darken with barrens, so the order survives colour blindness and print.
BARRENS_COLOURS = ("#5ab4ac", "#f6e27f", "#f7a945", "#e4602f", "#a81e3c", "#440f3f")
BLUES = ("#d9ecf2", "#a3cfe0", "#63a9cf", "#2f7bb6", "#164f8f", "#0a2552")


@dataclass(frozen=True)
class Variable:
    """The metadata and map styling of an output variable.

    Attributes:
        units: A UDUNITS string, in which a count is dimensionless.
        has_percentiles: Whether the 5th and 95th percentiles are written with the mean.
        breaks: The boundaries between colour classes, in `units`.
    """

    title: str
    units: str
    has_percentiles: bool = False
    breaks: tuple[float, ...] = ()
    colours: tuple[str, ...] = BARRENS_COLOURS


MAPS = {
    "barrens_probability": Variable("Chance of extensive barrens (0 to 1)", "1", False, (0.05, 0.15, 0.3, 0.5, 0.75)),
    "barrens_cover": Variable("Barrens cover (%)", "percent", True, (5, 15, 30, 50, 75)),
    "urchin_density": Variable("Emergent urchins per m²", "m-2", True, (0.1, 0.25, 0.5, 1, 2)),
    "large_lobster_density": Variable("Large lobsters per ha", "hectare-1", True, (1, 3, 10, 30, 100), BLUES),
    "lobster_density": Variable(
        "Lobsters per ha as divers would count them", "hectare-1", True, (50, 100, 200, 400, 800), BLUES
    ),
    "catch": Variable("Lobster catch (kg per ha of reef)", "kg hectare-1", True, (1, 5, 10, 20, 40), BLUES),
    "seaweed_lost": Variable("Seaweed lost (%)", "percent", True, (5, 15, 30, 50, 75)),
    "hypothesis_spread": Variable(
        "Where the hypotheses differ (SD of barrens cover, points)", "percent", False, (1, 3, 6, 10, 15), BLUES
    ),
}

# Blue is less and brown is more, with no claim about which is better.
_DIVERGING_COLOURS = ("#08306b", "#2171b5", "#7fbce0", "#b8b8b8", "#fdae6b", "#e6550d", "#8c2d04")
DIFFERENCES = {
    f"{name}_difference": Variable(
        f"Difference in {MAPS[name].title[0].lower()}{MAPS[name].title[1:]}",
        MAPS[name].units,
        breaks=(*(-step for step in steps[::-1]), *steps),
        colours=_DIVERGING_COLOURS,
    )
    for name, steps in {
        "barrens_probability": (0.02, 0.1, 0.25),
        "barrens_cover": (0.3, 2, 10),
        "urchin_density": (0.02, 0.1, 0.5),
        "large_lobster_density": (1, 5, 20),
        "lobster_density": (5, 25, 100),
        "catch": (1, 5, 15),
        "seaweed_lost": (1, 5, 15),
    }.items()
}

SIGN_AGREEMENT = {
    "barrens_cover_sureness": Variable(
        "Share of replicates in which barrens change the way that their mean does",
        "1",
        breaks=(0.25, 0.5, 0.75, 0.9, 0.95),
        colours=("#b8b8b8", *BLUES[1:]),
    )
}

PRIORITY = {
    "cull_priority_by_tonnes": Variable(
        "Kelp saved per tonne of urchins (m²)", "m2 t-1", False, (50, 100, 200, 400, 800), BLUES
    ),
    "cull_priority": Variable("Kelp saved per diver hour (m²)", "m2 h-1", False, (5, 10, 20, 30, 50), BLUES),
}

SURVEY_VALUE = Variable(
    "What one visit would tell (SDs between hypotheses)", "1", False, (0.1, 0.2, 0.4, 0.7, 1), BLUES
)

# One map for the whole run.
STATIC_MAPS = {
    "year_barrens_form": Variable(
        "Year by which half the replicates have had extensive barrens", "1", colours=BARRENS_COLOURS[:0:-1]
    ),
    "reef_area": Variable("Reef in the cell (ha)", "hectare", colours=BLUES),
    "local_evidence": Variable(
        "Local evidence, from 0 (a guess from coastwide figures) to 1 (settled on the spot)",
        "1",
        breaks=(0.1, 0.25, 0.5, 0.75, 0.9),
        colours=("#b8b8b8", *BLUES[1:]),
    ),
}

BREAK_EVEN_BINDS, STOCK_IF_TAC_CAUGHT = "break_even_binds", "legal_pct_if_tac_caught"  # only under the break_even rule
SERIES = {
    "barrens_cover_pct": Variable("Barrens cover (%)", "percent", True),
    "catch_t": Variable("Lobster catch, all sectors (t)", "t", True),
    "tac_t": Variable("TAC (t)", "t"),
    "shortfall_t": Variable("TAC left uncaught (t)", "t", True),
    "recreational_catch_t": Variable("Recreational part of the catch (t)", "t"),
    "fishing_mortality": Variable("Fishing mortality on open reef (per year)", "year-1", True),
    "lobster_t": Variable("Lobster biomass (t)", "t"),
    "legal_lobster_t": Variable("Legal-sized lobster biomass (t)", "t", True),
    "legal_pct_of_unfished": Variable("Legal-sized lobsters (% of unfished)", "percent", True),
    "fishable_kg_per_ha": Variable("Legal lobsters on open reef (kg per ha)", "kg hectare-1"),
    "large_lobsters_per_ha": Variable("Large lobsters per ha", "hectare-1", True),
    "urchin_t": Variable("Urchin biomass (t)", "t"),
    "urchins_per_m2": Variable("Emergent urchins per m²", "m-2", True),
    "extensive_barrens_pct": Variable("Reef in extensive barrens (%)", "percent"),
    "cull_t": Variable("Urchins culled or harvested (t)", "t", True),
    "translocated_t": Variable("Lobsters released (t)", "t"),
    "lobster_production_t": Variable("Lobster recruitment and growth less natural death (t)", "t"),
    "lobster_immigration_t": Variable("Lobsters walking in less those walking out (t)", "t"),
    "urchin_production_t": Variable("Urchin recruitment and growth less natural death (t)", "t"),
    "urchins_eaten_t": Variable("Urchins eaten, by lobsters and any other predators (t)", "t"),
    "urchins_eaten_by_others_t": Variable("The part eaten by other predators, if any (t)", "t"),
    "lobster_recruitment_scale": Variable("Conditioning factor on lobster recruitment", "1"),
    "large_lobster_t": Variable("Lobsters over 140 mm (t)", "t", True),
    "catch_rate": Variable("Catch rate (as fitted, or else kg per ha)", "1", True),
    "eggs_pct_of_unfished": Variable("Lobster egg production (% of unfished)", "percent", True),
    "urchins_millions": Variable("Emergent urchins (millions)", "1e6", True),
    "seaweed_lost_pct": Variable("Seaweed lost (%)", "percent", True),
    BREAK_EVEN_BINDS: Variable("With break_even: boats stop short of the TAC (0 to 1)", "1"),
    STOCK_IF_TAC_CAUGHT: Variable("With break_even: % of unfished if the TAC is caught", "percent", True),
}

# The series in a comparison, which are therefore stored per replicate for each zone.
COMPARED_SERIES = (
    "barrens_cover_pct",
    "catch_t",
    "legal_pct_of_unfished",
    "large_lobsters_per_ha",
    "urchins_per_m2",
    "cull_t",
)
# Per-zone statistics relative to planning.barrens_limit_pct.
ZONE_RISK = Variable("Chance of barrens over the limit (0 to 1)", "1")
ZONE_LIMIT_YEAR = Variable("Year by which half the replicates have passed the barrens limit", "1")

REGION_MEASURES = ("barrens_cover_pct", "urchins_millions")

# Series along another axis than area: name to (axis, variable).
OTHER_SERIES = {
    "group_tac_t": ("tac_group", SERIES["tac_t"]),
    "group_catch_t": ("tac_group", SERIES["catch_t"]),
    "group_shortfall_t": ("tac_group", SERIES["shortfall_t"]),
    "programme_cull_t": ("cull_programme", SERIES["cull_t"]),
    "programme_shortfall_t": ("cull_programme", Variable("Urchins sought and not found (t)", "t", True)),
    **{f"region_{name}": ("region", SERIES[name]) for name in REGION_MEASURES},
    "band_barrens_cover_pct": ("band_latitude", SERIES["barrens_cover_pct"]),
    "longitude_barrens_cover_pct": ("band_longitude", SERIES["barrens_cover_pct"]),
}
DENSITY_BY_SIZE = Variable("Lobsters per ha in a size class; 0 without such reef", "hectare-1", True)

# The definition of `barrens_cover`, without and with bare patches.
BARRENS_MEASURES = ("seaweed lost", "bare rock, patches inside kelp included")


def substitute_large_size(title: str, large_mm: float) -> str:
    """Replace the default large-lobster size in `title` with `large_mm`."""
    return title.replace("over 140 mm", f"over {large_mm:g} mm")


def build_data_variable(
    dims: tuple[str, ...], values: Any, variable: Variable, title: str = ""
) -> tuple[tuple[str, ...], np.ndarray, dict[str, str]]:
    """Build the (dims, float32 values, attributes) tuple that `xarray.Dataset` accepts."""
    attributes = {"long_name": title or variable.title, "units": variable.units}
    return dims, np.asarray(values, np.float32), attributes


def get_band_titles(name: str) -> dict[str, str]:
    """Return the title of each band of the map `name`, by the band's variable name."""
    variable = (MAPS | STATIC_MAPS)[name]
    if not variable.has_percentiles:
        return {name: variable.title}
    percentile_titles = {
        f"{name}_{tag}": f"{variable.title}, {percentile}th percentile" for tag, percentile in PERCENTILES.items()
    }
    return {name: f"{variable.title}, mean"} | percentile_titles


def get_observed_series(attributes: Mapping[str, Any], region: str, measure: str) -> tuple[list[int], list[float]]:
    """Return the survey years and values of `measure` in `region`, from the attributes of a results dataset."""
    rows = [row for row in json.loads(attributes["observed"]) if (row["region"], row["measure"]) == (region, measure)]
    return [row["year"] for row in rows], [row["value"] for row in rows]


STOCK_LIMIT_PCT = 20  # of unfished: the limit that Tasmania's managers are held to


def compute_stock_risk(legal_pct_of_unfished: np.ndarray) -> np.ndarray:
    """Return the fraction of replicates (axis 0) whose stock is below `STOCK_LIMIT_PCT`."""
    return (legal_pct_of_unfished < STOCK_LIMIT_PCT).mean(axis=0)


_MIN_REPLICATES_FOR_INTERVAL = 20


def format_area_title(name: str) -> str:
    """Return the display title of the area `name`."""
    return "Whole map" if name == "all" else f"Area {name}" if name.isdigit() else name


def describe_prediction_interval(replicate_count: int) -> str:
    """Describe the 90% prediction interval, with a caveat if the replicates are too few to resolve its tails."""
    if replicate_count >= _MIN_REPLICATES_FOR_INTERVAL:
        return "nine replicates in ten"
    return f"most of the {replicate_count} replicates run, which are too few to show the full range"


def format_as_condition(description: str) -> str:
    """Format a hypothesis description as a conditional clause."""
    return f"if “{description.strip().rstrip('.')}”"


def format_number(value: float, digits: int = 0) -> str:
    """Format `value` with `digits` decimals and thousands separators, or as a dash if it is not finite."""
    return f"{round(value, digits) + 0.0:,.{digits}f}" if math.isfinite(value) else "–"


def format_with_interval(mean: float, low: float, high: float, digits: int = 0) -> str:
    """Format as "mean (low to high)", omitting the interval if `low` is not finite."""
    interval = f" ({format_number(low, digits)} to {format_number(high, digits)})" if math.isfinite(low) else ""
    return format_number(mean, digits) + interval
