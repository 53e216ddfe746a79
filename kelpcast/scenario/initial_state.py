"""The first year's barrens, urchins and kelp, from maps and surveys."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely

from habitats import crs
from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail
from habitats.layers import Sampler, interpolate_inverse_distance
from habitats.parcels import Parcels
from kelpcast.scenario import schema
from kelpcast.scenario.readers.barrens import read_barrens
from kelpcast.scenario.readers.surveys import get_survey_taxon, read_transects
from local_dynamics import equilibrium
from local_dynamics.species import Species, Urchin
from management_areas.areas import Areas
from spatial.initial_state import BARRENS_DENSITY_SETTING, MAPPED_STATE_SETTINGS
from spatial.model import Setting

INITIAL_MAP_SAMPLE_SPACING_M = 50.0
RESERVE_EDGE_M = 50.0  # tolerance: a reserve's shoreward edge is as uncertain as a site's position
_COVER_TOLERANCE_POINTS = 1.5  # percentage points of barrens cover
_COVER_RELATIVE_TOLERANCE = 0.1
_MIN_STATE_FRACTION = 1e-4
_MAX_UNMAPPED_FRACTION = 0.01
_MAX_KELP_LOSS_POINTS = 3
_MAX_MAP_OFFSET_YEARS = 3
_MAX_SITE_DISTANCE_M = 100_000


def split_by_mapped_state(
    areas: Areas, section: schema.StartingBarrens, time: schema.Time
) -> tuple[Areas, dict[str, np.ndarray]]:
    """Split each parcel into up to three of the same shape: barrens, kelp and unmapped reef.

    A parcel that started at its mean cover would converge to one stable state, and lose the mapped cover.

    Returns:
        The areas over the new parcels, and settings with shape (parcel_count,) that indicate each one's state.
    """
    parcels, file_name = areas.parcels, section.file.name
    by_year = read_barrens(section, parcels)
    (year, barrens_map), *other_years = by_year.items()
    if other_years:
        raise InputError(f"{file_name} has the years {format_item_list(by_year)}. Set year to the one to start from.")
    if year is not None and abs(year - time.start) > _MAX_MAP_OFFSET_YEARS:
        raise InputError(
            f"{file_name} is of {year}, and the run starts in {time.start}. Change time.start, or fit "
            "to the map under [[calibration.barrens]]."
        )
    barrens_fraction, mapped_fraction = (
        np.bincount(barrens_map.parcel, barrens_map.parcel_fraction * cover, len(parcels))
        for cover in (barrens_map.cover, 1)
    )
    state_fractions = np.column_stack([barrens_fraction, mapped_fraction - barrens_fraction, 1 - mapped_fraction])
    state_fractions[state_fractions < _MIN_STATE_FRACTION] = 0
    if (unmapped_fraction := np.average(state_fractions[:, 2], weights=parcels.reef_m2)) > _MAX_UNMAPPED_FRACTION:
        emit_warning(
            f"{file_name} says nothing of {unmapped_fraction:.0%} of the reef. That part's start is assumed, from "
            "the rest of [initial]."
        )
    parent, state = np.nonzero(state_fractions)
    state_parcels = parcels.take(parent)
    state_parcels = replace(
        state_parcels, reef_m2=state_parcels.reef_m2 * state_fractions[parent, state] / state_fractions.sum(1)[parent]
    )
    settings = {name: 1.0 * (state == index) for index, name in enumerate(MAPPED_STATE_SETTINGS)}
    if section.urchins_per_m2:
        settings[BARRENS_DENSITY_SETTING] = np.full(len(state), section.urchins_per_m2)
    return replace(areas, parcels=state_parcels, area=areas.area[parent]), settings


def warn_if_kelp_is_thinned(settings: Mapping[str, Setting], parcels: Parcels, urchin: Urchin) -> None:
    """Warn if the initial urchins would soon graze the kelp of `initial.barrens` into further barrens."""
    if (name := "initial_urchins_per_m2") not in settings or MAPPED_STATE_SETTINGS[1] not in settings:
        return
    initial_density = settings[name]
    per_m2 = np.broadcast_to(
        np.mean(initial_density) if isinstance(initial_density, tuple) else initial_density, len(parcels)
    )
    patch_fraction = np.minimum(np.mean(settings["patch_m2_per_urchin"]) * per_m2, 1)
    lost_fraction = np.maximum(_estimate_barrens_fraction(name, per_m2, settings, urchin), patch_fraction)
    lost_points = 100 * np.average(lost_fraction * settings[MAPPED_STATE_SETTINGS[1]], weights=parcels.reef_m2)
    if lost_points > _MAX_KELP_LOSS_POINTS:
        emit_warning(
            f"The starting urchins soon add about {lost_points:.0f} points to the barrens of "
            "initial.barrens, by grazing its kelp. Their density should be that in kelp alone."
        )


def _estimate_barrens_fraction(
    name: str, values: np.ndarray, settings: Mapping[str, Setting], urchin: Urchin
) -> np.ndarray:
    """Estimate the barrens fraction implied by `values` of the initial setting `name`, at mid-range parameters."""
    if name == "initial_kelp_cover_pct":  # thinner kelp than this may not grow back
        return values < 50
    midpoints = {name: np.mean(setting) for name, setting in settings.items()}
    profile = equilibrium.compute_urchins_per_recruit(np.array([midpoints["urchin_mortality"]]), urchin)
    biomass = values * profile[urchin.is_emergent].sum() / (urchin.emergent_per_m2 @ profile)
    growth, capacity, supply = (midpoints[f"seaweed_{suffix}"] for suffix in ("growth", "capacity", "supply"))
    equilibrium_seaweed = equilibrium.compute_equilibrium_seaweed(
        capacity, midpoints["grazing"] * biomass, growth, capacity, supply
    )
    return 1 - np.minimum(equilibrium_seaweed / capacity, 1)


def check_barrens_are_resolved(
    name: str,
    point_values: np.ndarray,
    sampler: Sampler,
    parcels: Parcels,
    settings: Mapping[str, Setting],
    urchin: Urchin,
) -> None:
    """Raise InputError if averaging the initial map `name` by parcel changes its barrens cover.

    `point_values` holds the map's value at each of the sample points of `sampler`.
    """
    mapped_fraction = sampler.average_by_parcel(_estimate_barrens_fraction(name, point_values, settings, urchin))
    resolved_fraction = _estimate_barrens_fraction(name, sampler.average_by_parcel(point_values), settings, urchin)
    mapped_pct, resolved_pct = (
        100 * np.average(fraction, weights=parcels.reef_m2) for fraction in (mapped_fraction, resolved_fraction)
    )
    if abs(mapped_pct - resolved_pct) > max(_COVER_TOLERANCE_POINTS, _COVER_RELATIVE_TOLERANCE * mapped_pct):
        raise InputError(
            f"The map in {name.replace('_', '.', 1)} has barrens on about {mapped_pct:.0f}% of the "
            f"reef, and cells of {parcels.grid.cell_size_m:g} m average that to {resolved_pct:.0f}%. "
            "Lower habitat.cell_size_m to the size of its patches, or give the map of barrens as initial.barrens."
        )


def interpolate_initial_density(
    section: schema.StartingSurveys,
    start_year: int,
    parcels: Parcels,
    species: Species,
    reserves: Sequence[shapely.Geometry] = (),
) -> np.ndarray:
    """Interpolate surveyed urchin densities to parcels, by inverse distance weighting of log density.

    Each site's transects are pooled over the section's years. A site inside one of `reserves` informs only
    that reserve, which no other site then informs.

    Returns:
        Urchins per m², with shape (parcel_count,).
    """
    first_year, last_year = section.first_year or start_year, section.last_year or section.first_year or start_year
    transects = read_transects(section, species)
    selected_transects = transects[transects["year"].between(first_year, last_year)]
    if selected_transects.empty:
        raise InputError(
            f"{section.source.path.name} has no survey from {first_year} to {last_year}; its years are "
            f"{transects['year'].min()} to {transects['year'].max()}. Set from and to."
        )
    sites = selected_transects.groupby(["longitude", "latitude"], as_index=False)[["count", "area_m2"]].sum()
    sites_m = np.column_stack(crs.transform(sites["longitude"], sites["latitude"], crs.LON_LAT, parcels.grid.crs))
    max_distance_m = _MAX_SITE_DISTANCE_M + np.ptp(parcels.xy_m, axis=0).sum()
    if not (np.linalg.norm(sites_m - parcels.xy_m[0], axis=1) < max_distance_m).any():
        raise InputError(f"{section.source.path.name} has no site near the reef. Check positions.")
    floor_per_m2 = get_survey_taxon(section, species).floor_per_m2
    log_densities = np.log((sites["count"] / sites["area_m2"]).to_numpy() + floor_per_m2)
    log_read_detail(f"The urchins start from {len(sites)} site(s), surveyed from {first_year} to {last_year}.")
    in_reserve = [shapely.dwithin(outline, shapely.points(sites_m), RESERVE_EDGE_M) for outline in reserves]
    is_fished = ~np.any([np.zeros(len(sites), bool), *in_reserve], axis=0)
    is_source = is_fished if is_fished.any() else ~is_fished
    parcel_log_densities = interpolate_inverse_distance(
        sites_m[is_source], log_densities[None, is_source], parcels.xy_m
    )[0]
    for outline, is_source in zip(reserves, in_reserve, strict=True):
        if is_source.any() and (is_inside := parcels.is_inside(outline)).any():
            parcel_log_densities[is_inside] = interpolate_inverse_distance(
                sites_m[is_source], log_densities[None, is_source], parcels.xy_m[is_inside]
            )[0]
    return np.maximum(np.exp(parcel_log_densities) - floor_per_m2, 0)
