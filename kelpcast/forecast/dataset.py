"""Aggregation of replicates into one xarray Dataset, by cell, area and zone."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.comparison.estimates import estimate_risk
from kelpcast.execution.replicates import ReplicateStore
from kelpcast.forecast.area_scale import scale_reef_areas
from kelpcast.scenario.geography import iterate_entries
from kelpcast.scenario.posterior_file import LOCAL_EVIDENCE
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.version import __version__
from management_areas.areas import WHOLE_MAP
from management_areas.schedule import Rules
from maps import hypothesis_split, variables
from maps.cell_grid import build_grid_coordinates
from maps.variables import (
    COMPARED_SERIES,
    MAPS,
    OTHER_SERIES,
    PERCENTILES,
    SERIES,
    STATIC_MAPS,
    ZONE_LIMIT_YEAR,
    ZONE_RISK,
    Variable,
    build_data_variable,
    format_number,
    format_with_interval,
    substitute_large_size,
)
from spatial.area_series import EXTENSIVE_BARRENS_THRESHOLD_PCT, list_zone_measures
from spatial.initial_state import MAPPED_STATE_SETTINGS
from spatial.model import SpatialModel
from spatial.recorders import Record, assign_bands, list_map_layers

_MAPPED_EVIDENCE = 0.5  # assumed: an initial map determines a reef's state, but not its recruitment
_COVER = "barrens_cover_pct"
_LIMIT_ATTRIBUTE = "barrens_limit_pct"  # an attribute of zone_barrens_risk


def _compute_percentiles(values: np.ndarray) -> np.ndarray:
    """Return the `PERCENTILES` of each row of `values`, with shape (percentile, row).

    This equals `np.percentile` with linear interpolation, but a full sort is faster.
    """
    sorted_values, last_index = np.sort(values), values.shape[1] - 1
    lower_index, fraction = np.divmod(np.array(list(PERCENTILES.values())) / 100 * last_index, 1)
    low, high = (sorted_values[:, np.minimum(lower_index.astype(int) + offset, last_index)] for offset in (0, 1))
    return (low + fraction * (high - low)).T


def _build_zone_variables(study: PreparedScenario, replicates: ReplicateStore) -> dict[str, tuple[Any, ...]]:
    """Return the `zone_*` data variables, which are empty if the scenario has no zones."""
    model, dims, limit_pct = (study.model, ("year", "zone"), study.scenario.planning.barrens_limit_pct)
    if not model.zones:
        return {}
    area_attributes = {"long_name": "Reef (ha)", "units": "hectare"}
    data_variables: dict[str, tuple[Any, ...]] = {
        "zone_reef_ha": ("zone", model.zones.overlap_fractions @ model.reef_m2 / 1e4, area_attributes)
    }
    for name in list_zone_measures(model.rules):
        values, variable = replicates.read_zone_series(model, name), SERIES[name]
        data_variables[f"zone_{name}_mean"] = build_data_variable(dims, values.mean(axis=0, dtype=float), variable)
        if variable.has_percentiles:
            percentiles = _compute_percentiles(np.ascontiguousarray(values.reshape(len(values), -1).T))
            for suffix, percentile in zip(PERCENTILES, percentiles, strict=True):
                data_variables[f"zone_{name}_{suffix}"] = build_data_variable(
                    dims, percentile.reshape(values.shape[1:]), variable
                )
        if name in COMPARED_SERIES:
            data_variables[f"zone_{name}"] = build_data_variable(("replicate", *dims), values, variable)
    exceeds_limit = data_variables[f"zone_{_COVER}"][1] >= limit_pct
    is_likely = np.maximum.accumulate(exceeds_limit, axis=1).mean(axis=0) >= 0.5
    limit_year = np.where(is_likely.any(axis=0), model.years[0] + is_likely.argmax(axis=0), np.nan)
    data_variables["zone_barrens_risk"] = build_data_variable(dims, estimate_risk(exceeds_limit).mean, ZONE_RISK)
    data_variables["zone_barrens_risk"][2][_LIMIT_ATTRIBUTE] = limit_pct
    return data_variables | {"zone_barrens_limit_year": build_data_variable(("zone",), limit_year, ZONE_LIMIT_YEAR)}


def summarise_zones(views: Mapping[str, xr.Dataset], year: int) -> pd.DataFrame | None:
    """Return a formatted row for each zone and option in `year`, or None if there are no zones.

    The option column is omitted if there is only one option.
    """
    rows = []
    for option, results in views.items():
        if "zone" not in results.dims:
            continue
        limit_label = f"{results['zone_barrens_risk'].attrs[_LIMIT_ATTRIBUTE]:g}%"
        never_label = f"not by {int(results['year'][-1])}"
        variable_names = [str(n) for n in results.data_vars if str(n).startswith("zone_")]
        variable_names = [name for name in variable_names if "replicate" not in results[name].dims]
        year_table = results[variable_names].sel(year=year).reset_coords(drop=True).to_dataframe()
        for zone, row in year_table.rename(columns=lambda name: name.removeprefix("zone_")).to_dict("index").items():
            cover, urchins = ([row[f"{n}_{tag}"] for tag in ("mean", *PERCENTILES)] for n in (_COVER, "urchins_per_m2"))
            limit_year = row["barrens_limit_year"]
            # A hindcast is fitted only at its survey years, so it cannot date a reef's transition.
            year_label = "already" if limit_year <= results.attrs["hindcast_until"] else f"{limit_year:.0f}"
            rows.append(
                {"Zone": zone, "Option": option, "Reef ha": format_number(row["reef_ha"])}
                | {"Barrens %": format_with_interval(cover[0], cover[1], cover[2])}
                | {"Urchins per m²": format_with_interval(urchins[0], urchins[1], urchins[2], 2)}
                | {f"Chance of over {limit_label}": f"{row['barrens_risk']:.0%}"}
                | {"Likely past it by": year_label if np.isfinite(limit_year) else never_label}
            )
    if not rows:
        return None
    table = pd.DataFrame(rows)
    table = table.iloc[np.argsort(pd.factorize(table["Zone"])[0], kind="stable")]
    return table if table["Option"].nunique() > 1 else table.drop(columns="Option")


def describe_zones(results: xr.Dataset) -> list[str]:
    """Describe how many zones probably exceed the barrens limit in the final year, and the worst zone."""
    if "zone" not in results.dims:
        return []
    final_year, zone_count = results.isel(year=-1), results.sizes["zone"]
    worst_zone = final_year.isel(zone=int(final_year[f"zone_{_COVER}_mean"].values.argmax()))
    risk = final_year["zone_barrens_risk"]
    return [
        f"{int((risk >= 0.5).sum()):,} of {zone_count:,} zone(s) will more likely than not have over "
        f"{risk.attrs[_LIMIT_ATTRIBUTE]:g}% barrens in {int(final_year['year'])}. "
        f"{worst_zone['zone'].item()} has most, at {float(worst_zone[f'zone_{_COVER}_mean']):.0f}%."
    ]


def summarise_replicates(study: PreparedScenario, replicates: ReplicateStore, rules: Rules | None = None) -> xr.Dataset:
    """Aggregate `replicates` into series, maps and zone variables. `rules` defaults to the scenario's."""
    series = replicates.read_series()
    maps = _build_maps(study.model, replicates, series[hypothesis_split.HYPOTHESIS_INDEX_VARIABLE].astype(np.int32))
    parcels = study.geography.parcels
    cell_coordinates = build_grid_coordinates(parcels.grid, np.unique(parcels.cell))
    results = build_series_dataset(
        study, series, rules, maps | _build_zone_variables(study, replicates), cell_coordinates
    )
    return results.assign_attrs(build_attributes(study))


def build_series_dataset(
    study: PreparedScenario,
    series: Record,
    rules: Rules | None = None,
    extra_variables: Mapping[str, tuple[Any, ...]] = {},
    extra_coordinates: Mapping[str, Any] = {},
) -> xr.Dataset:
    """Build the results Dataset from `series`, whose arrays have replicate as their first axis."""
    model = study.model
    rules, lobster = rules or model.rules, model.species.lobster
    hypothesis_index = series[hypothesis_split.HYPOTHESIS_INDEX_VARIABLE].astype(np.int32)
    area_names, reef_ha = list(rules.area_names), np.bincount(rules.area, model.reef_m2) / 1e4
    if rules.has_areas:
        area_names, reef_ha = [*area_names, WHOLE_MAP], np.append(reef_ha, reef_ha.sum())
    axes = {
        "replicate": np.arange(len(hypothesis_index), dtype=np.int32),
        "year": np.array(model.years, np.int32),
        "map_year": np.array(model.map_years, np.int32),
        "area": np.array(area_names, object),
        "tac_group": np.array([rules.format_group_name(group) for group in rules.tac_groups], object),
        "cull_programme": np.array(rules.cull_names, object),
        "region": np.array(list(model.regions), object),
        "zone": np.array(model.zones.names if model.zones else (), object),
        "size_year": np.array(model.map_years, np.int32),
        "reef_status": np.array(["open", "reserve"], object),
        "size_mm": lobster.mid_mm,
        **{f"band_{name}": midpoints for name, (_, midpoints) in assign_bands(model).items()},
    }
    data = {"reef_ha": build_data_variable(("area",), reef_ha, Variable("Reef (ha)", "hectare"))}
    for name, (axis, variable) in ({n: ("area", v) for n, v in SERIES.items()} | OTHER_SERIES).items():
        if len(axes.get(axis, ())) and name in series:
            title = substitute_large_size(variable.title, lobster.large_mm)
            data[name] = build_data_variable(("replicate", "year", axis), series[name], variable, title)
    if "usual_fishable_kg_per_ha" in series:
        reference_density = series["usual_fishable_kg_per_ha"]
        data["usual_fishable_kg_per_ha"] = build_data_variable(
            ("replicate", "area"), reference_density, SERIES["fishable_kg_per_ha"]
        )
    data["lobsters_per_ha_by_size"] = build_data_variable(
        ("replicate", "size_year", "area", "reef_status", "size_mm"),
        series["lobsters_per_ha_by_size"],
        variables.DENSITY_BY_SIZE,
    )
    if model.hypotheses:
        hypothesis_attributes = {"long_name": "Place in the list of hypotheses, from 0", "units": "1"}
        data[hypothesis_split.HYPOTHESIS_INDEX_VARIABLE] = ("replicate",), hypothesis_index, hypothesis_attributes
    coordinates = {
        name: (name, values, {"long_name": name.replace("_", " ")}) for name, values in axes.items() if len(values)
    }
    return scale_reef_areas(xr.Dataset({**data, **extra_variables}, {**coordinates, **extra_coordinates}), study)


def build_attributes(study: PreparedScenario) -> dict[str, object]:
    """Return the global attributes of the results Dataset."""
    keys = "name", "description", "weight", "weight_source"
    hypothesis_records = [
        {key: getattr(hypothesis, key) for key in keys}
        | ({"answers": hypothesis.answers} if hypothesis.answers else {})
        for hypothesis in study.model.hypotheses
    ]
    optional_attributes = (
        {"hypotheses": json.dumps(hypothesis_records, ensure_ascii=False)} if hypothesis_records else {}
    )
    if study.counterfactual_label:
        optional_attributes["counterfactual"] = study.counterfactual_label
    return optional_attributes | {
        "title": study.scenario.name,
        "source": f"kelpcast {__version__}",
        "kelpcast_format": variables.RESULTS_FORMAT,
        "seed": str(study.scenario.ensemble.seed),
        "replicates": study.scenario.ensemble.replicates,
        "barrens_measure": variables.BARRENS_MEASURES[study.model.has_patches],
        "hindcast_until": study.hindcast_until or 0,
        "observed": json.dumps(_list_observed_totals(study), ensure_ascii=False),
        "is_fitted": int(bool(study.model.draws)),
        "caution": study.scenario.caution or "",
        "species": f"{study.model.species.urchin.name}; {study.model.species.lobster.name}",
        "draft": int(study.draft is not None),
        "stand_in": study.geography.proxy_description,
        "assumptions": json.dumps(study.assumptions, ensure_ascii=False),
        "warnings": json.dumps(study.messages.warnings, ensure_ascii=False),
    }


def _list_observed_totals(study: PreparedScenario) -> list[dict[str, object]]:
    return [
        {"region": name} | total.model_dump(include={"year", "measure", "value"})
        for key, total in iterate_entries(study.scenario.calibration, "totals", "calibration.")
        if (name := total.name or key) in study.model.regions and not total.is_table and total.year in study.model.years
    ]


def _compute_between_hypothesis_sd(values: np.ndarray, hypothesis_index: np.ndarray) -> np.ndarray:
    """Estimate the SD of the hypotheses' means for each row, corrected for sampling error (one-way ANOVA).

    Each hypothesis has only a fraction of the replicates, so the uncorrected SD would mostly map patchy reef.

    Args:
        values: Shape (row, replicate).
        hypothesis_index: Shape (replicate,).
    """
    is_member = hypothesis_index[:, None] == np.unique(hypothesis_index)
    counts, replicate_count = is_member.sum(axis=0), len(hypothesis_index)
    if len(counts) == 1:
        return np.zeros(len(values))
    means = values @ (is_member / counts).astype(np.float32)
    between_sum_squares = (means - values.mean(axis=1, keepdims=True)) ** 2 @ counts
    within_variance = (values.var(axis=1) * replicate_count - between_sum_squares) / max(
        replicate_count - len(counts), 1
    )
    return np.sqrt(np.maximum(between_sum_squares - (len(counts) - 1) * within_variance, 0) / replicate_count)


def compute_local_evidence(model: SpatialModel) -> np.ndarray:
    """Return how far local data constrain each cell, from 0 to 1, averaged over hypotheses.

    Fits from earlier releases store only `survey_spread`, the ratio of posterior to prior spread.
    """
    weighted_settings = [(hypothesis.weight, hypothesis.settings) for hypothesis in model.hypotheses] or [
        (1, model.settings)
    ]
    by_parcel = np.zeros(len(model.cell))
    for weight, settings in weighted_settings:
        fitted = settings.get(LOCAL_EVIDENCE, 1 - np.square(settings.get("survey_spread", 1)))
        mapped = sum(np.asarray(settings.get(name, 0)) for name in MAPPED_STATE_SETTINGS)
        by_parcel += weight * np.maximum(fitted, _MAPPED_EVIDENCE * mapped)
    by_parcel /= sum(weight for weight, _ in weighted_settings)
    return np.bincount(model.cell, by_parcel * model.reef_m2) / np.bincount(model.cell, model.reef_m2)


def _build_maps(
    model: SpatialModel, replicates: ReplicateStore, hypothesis_index: np.ndarray
) -> dict[str, tuple[Any, ...]]:
    """Return the data variables by cell: each layer's statistics over replicates, and the static maps."""
    cell_count, layers = model.cell_count, list_map_layers(model)
    shape = len(model.map_years), len(layers), cell_count
    chunk_statistics = [
        np.vstack(
            [
                values.mean(axis=1, dtype=float),
                _compute_percentiles(values),
                (values > EXTENSIVE_BARRENS_THRESHOLD_PCT).mean(axis=1),
                _compute_between_hypothesis_sd(values, hypothesis_index),
            ],
            dtype=np.float32,
        )
        for values in replicates.iter_cell_blocks(1, shape[0] * shape[1], cell_count)
    ]
    *statistics, exceedance_fraction, hypothesis_sd = np.hstack(chunk_statistics).reshape(-1, *shape)
    dims = ("map_year", "cell")
    probability = exceedance_fraction[:, layers.index("barrens_cover")]
    maps = {"barrens_probability": build_data_variable(dims, probability, MAPS["barrens_probability"])}
    if np.ptp(hypothesis_index):
        cover_sd = hypothesis_sd[:, layers.index("barrens_cover")]
        maps["hypothesis_spread"] = build_data_variable(dims, cover_sd, MAPS["hypothesis_spread"])
    for layer_index, name in enumerate(layers):
        for (band, title), statistic in zip(variables.get_band_titles(name).items(), statistics, strict=True):
            maps[band] = build_data_variable(dims, statistic[:, layer_index], MAPS[name], title)
    median_index = (replicates.count - 1) // 2
    median_year = np.hstack(
        [np.sort(values)[:, median_index].copy() for values in replicates.iter_cell_blocks(0, 1, cell_count)]
    )
    static_maps = {
        "year_barrens_form": np.where(np.isinf(median_year), np.nan, median_year),
        "reef_area": np.bincount(model.cell, model.reef_m2) / 1e4,
        LOCAL_EVIDENCE: compute_local_evidence(model),
    }
    return maps | {name: build_data_variable(("cell",), static_maps[name], STATIC_MAPS[name]) for name in static_maps}
