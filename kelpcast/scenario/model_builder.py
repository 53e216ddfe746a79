"""Assembly of a scenario's geography, rules and parameters into a `SpatialModel`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from habitats.errors import InputError, ValidationMessages
from habitats.io import netcdf
from habitats.io.vector import MapFile
from habitats.parcels import Parcels
from kelpcast.scenario import schema
from kelpcast.scenario.geography import Geography, build_reported_zones, find_zone_parcels, iterate_entries
from kelpcast.scenario.hypotheses import compute_setting_ranges, read_hypotheses, warn_of_uneven_allocation
from kelpcast.scenario.lobsters import read_lobsters
from kelpcast.scenario.parameters import read_fitted_draws, read_settings, warn_of_ineffective_settings
from kelpcast.scenario.posterior_file import FitDiagnostics
from kelpcast.scenario.readers import tables, temperatures
from kelpcast.scenario.readers.connectivity import read_tracks
from kelpcast.scenario.species import check_sizes_within_classes, read_species
from kelpcast.scenario.validation import check_conditioning, check_legal_sizes, check_plausibility
from local_dynamics.parameters import PLOT_M2
from management_areas import areas as area_maps
from management_areas.schedule import Rules
from maps.variables import REGION_MEASURES
from spatial import recruitment
from spatial.dispersal import ZoneConnectivity, build_dispersal_nodes
from spatial.ensemble_design import assign_lobster_stocks
from spatial.model import LOBSTER_DRAW, Setting, SpatialModel
from spatial.movement import find_neighbours
from spatial.parameters import ASSUMED_PARAMETERS
from spatial.random_streams import HINDCAST_STREAM_KEY, parse_innovation_name
from spatial.subdivision import subdivide_model


def build_spatial_model(
    scenario: schema.Scenario, geography: Geography, rules: Rules, calibrating: bool, messages: ValidationMessages
) -> SpatialModel | None:
    """Build and check the spatial model. Return None if `messages` has errors that prevent building it.

    If `calibrating`, each parameter with a prior takes the prior's range.
    """
    # Parcel attributes are sampled before late zones divide them.
    divided_geography, geography = geography, geography.base
    parcels, time = geography.parcels, scenario.time
    longitude, latitude = parcels.lon_lat
    years = range(time.start, time.end + 1)
    species = read_species(scenario, messages)
    hypotheses = read_hypotheses(scenario, geography, calibrating, messages)
    if hypotheses:
        top_hypothesis = max(hypotheses, key=lambda hypothesis: hypothesis.weight)
        settings, draws, holling = compute_setting_ranges(hypotheses), top_hypothesis.draws, top_hypothesis.holling
        anchors = top_hypothesis.anchors
    else:
        settings, holling = (read_settings(scenario, geography, messages), scenario.parameters.holling)
        if scenario.hypotheses or scenario.hypothesis:  # no hypothesis is valid, and the errors are already recorded
            return None
        draws, anchors = read_fitted_draws(scenario, geography, settings, calibrating, messages)
    plot_counts = np.bincount(geography.areas.area, parcels.reef_m2) / PLOT_M2
    lobsters = read_lobsters(scenario, species.lobster, rules.area_names, plot_counts, messages)
    for name, values in lobsters.biology.items() if lobsters else ():
        settings[name] = values.min(), values.max()
        for hypothesis in hypotheses:
            cast(dict[str, Setting], hypothesis.settings)[name] = settings[name]
        for key, entry in iterate_entries(scenario, "hypotheses"):
            if name in entry.fit or getattr(entry.parameters, name, None) is not None:
                messages.errors.append(f"{key}: {name} is fitted in lobsters.fitted. Remove it.")
        if calibrating and name in scenario.calibration.fit:
            messages.errors.append(f"calibration.fit.{name} is fitted in lobsters.fitted. Remove it.")
    warn_of_ineffective_settings(scenario, settings, messages)
    check_legal_sizes(rules, settings, years, messages)
    check_sizes_within_classes(species, rules, scenario.fittable_limits, settings, messages)
    temperature = neighbours = None
    larval_zones: ZoneConnectivity | None = None
    if scenario.temperature:
        spawning_years = [year - species.urchin.years_to_recruit for year in years]
        with messages.collect_errors_for_key("temperature"):
            temperature = _build_temperature(scenario.temperature, spawning_years, parcels)
    if scenario.larvae.connectivity:
        with messages.collect_errors_for_key("larvae.connectivity"):
            larval_zones = _read_larval_zones(scenario.larvae.connectivity, geography, messages)
    if scenario.larvae.tracks:
        with messages.collect_errors_for_key("larvae.tracks"):
            larval_zones = read_tracks(scenario.larvae.tracks, parcels)
    with messages.collect_errors_for_key("parameters"):
        max_movement_m = float(np.max(settings["lobster_movement_m"]))
        neighbours = find_neighbours(parcels, geography.land, max_movement_m)
        neighbours.get_movement_matrix(max_movement_m)  # fill the cache once, rather than concurrently in every worker
    reporting_zones = None
    if shapes := divided_geography.get_named_zones():
        with messages.collect_errors_for_key("zones"):
            reporting_zones = build_reported_zones(shapes, parcels)
    if messages.errors or neighbours is None:
        return None

    has_local_urchin_supply = np.max(settings["local_supply"]) > 0
    has_local_lobster_supply = np.max(settings["lobster_local_share"]) > 0
    nodes = None
    if has_local_lobster_supply or (has_local_urchin_supply and larval_zones is None):
        nodes = build_dispersal_nodes(parcels, geography.land)
    if scenario.habitat.land is None:
        messages.notes.append("Without habitat.land, nothing blocks lobsters or larvae.")
    default_crowding_counts = "all" if geography.format_1_fit_until else "emergent"
    model = SpatialModel(
        years=years,
        map_years=tuple(sorted(set(time.map_years or _get_default_map_years(years)))),
        rules=rules,
        reef_m2=parcels.reef_m2,
        cell=np.unique(parcels.cell, return_inverse=True)[1],
        longitude=longitude,
        latitude=latitude,
        depth_fit=geography.depth_suitability,
        exposure=geography.exposure,
        neighbours=neighbours,
        urchin_routes=(larval_zones or nodes) if has_local_urchin_supply else None,
        lobster_routes=nodes if has_local_lobster_supply else None,
        mainland=_build_mainland_supply(scenario, longitude, latitude),
        temperature=temperature,
        holling=holling,
        settings=top_hypothesis.settings if hypotheses else settings,
        species=species,
        crowds_on_emergent=(scenario.parameters.crowding_counts or default_crowding_counts) == "emergent",
        starts_as_surveyed=scenario.initial.surveys is not None,
        has_lobster_detection_model=any(
            name in hypothesis_draws or np.any(hypothesis_settings[name] != ASSUMED_PARAMETERS[name].estimate)
            for hypothesis_settings, hypothesis_draws in [
                (hypothesis.settings, hypothesis.draws) for hypothesis in hypotheses
            ]
            or [(settings, draws)]
            for name in ("lobster_seen_mm", "lobster_count_factor")
        ),
        draws=draws,
        anchors=anchors,
        lobsters=lobsters,
        zones=reporting_zones,
        hypotheses=tuple(hypotheses),
        has_interleaved_hypotheses=bool(hypotheses),
    )
    if divided_geography.base_indices is not None:
        zone_shapes = np.array([shapes[name] for name in (reporting_zones.names if reporting_zones else ())], object)
        model = subdivide_model(model, divided_geography.parcels, divided_geography.base_indices, zone_shapes)
    model = replace(model, regions=_find_surveyed_regions(scenario, divided_geography))
    if scenario.lobsters.fitted and _has_matched_stocks(scenario, draws):
        replicate_count = 0 if calibrating else 2 * scenario.ensemble.replicates  # main and validation replicates
        model = replace(model, stock_indices=assign_lobster_stocks(model, scenario.ensemble.seed, replicate_count))
    warn_of_uneven_allocation(model, scenario.ensemble.replicates)
    check_plausibility(scenario, model, messages)
    try:
        check_conditioning(model, messages, calibrating and "lobster_recruitment" in scenario.calibration.fit)
    except InputError as error:
        messages.errors += error.problems
    return model


def _has_matched_stocks(scenario: schema.Scenario, draws: Mapping[str, np.ndarray]) -> bool:
    """Return whether lobster stocks are allocated evenly among hypotheses, independently of the urchin draws.

    A stored fit keeps its model, in which each draw may be paired with one lobster stock.
    """
    processes = {column[0] for name in draws if (column := parse_innovation_name(name))}
    has_lobster_innovations = recruitment.LOBSTER_RECRUITMENT_STREAM in processes or (
        HINDCAST_STREAM_KEY in draws and not processes
    )
    if LOBSTER_DRAW in draws or has_lobster_innovations:
        return False
    return len(scenario.hypotheses) > 1 or FitDiagnostics.from_columns(draws) is not None


def _build_mainland_supply(
    scenario: schema.Scenario, longitude: np.ndarray, latitude: np.ndarray
) -> recruitment.ExternalSupply:
    """Build the external larval supply. Its reference point defaults to the reef's upstream end, in the first year."""
    larvae, time = scenario.larvae, scenario.time
    earliest_end_year, latest_end_year = np.broadcast_to(larvae.mainland_rises_until or time.end, 2).tolist()
    reference_year, bearing_deg = larvae.mainland_year or time.start, larvae.mainland_bearing_deg
    provisional = recruitment.ExternalSupply(
        latitude[0], reference_year, earliest_end_year, longitude[0], bearing_deg, latest_end_year - earliest_end_year
    )
    upstream_index = recruitment.compute_distance_along_bearing_km(provisional, longitude, latitude).argmin()
    return replace(
        provisional,
        latitude=latitude[upstream_index] if larvae.mainland_latitude is None else larvae.mainland_latitude,
        longitude=longitude[upstream_index] if larvae.mainland_longitude is None else larvae.mainland_longitude,
    )


def _find_surveyed_regions(scenario: schema.Scenario, geography: Geography) -> dict[str, np.ndarray]:
    """Return the parcel indices of each urchin total, by name. Only a calibration requires each to contain reef."""
    regions: dict[str, np.ndarray] = {}
    for key, entry in iterate_entries(scenario.calibration, "totals", "calibration."):
        if entry.measure in REGION_MEASURES and not entry.is_table:
            with suppress(InputError):
                regions.setdefault(entry.name or key, find_zone_parcels(key, entry, geography))
    return regions


def _get_default_map_years(years: range) -> list[int]:
    interval_years = 5 if len(years) <= 40 else 10 * (1 + (len(years) - 2) // 100)
    return [year for year in years if year % interval_years == 0 or year == years[-1]]


def _build_temperature(
    section: schema.Temperature, spawning_years: list[int], parcels: Parcels
) -> recruitment.Temperature:
    measured_c, local_c, cell = _read_winter_temperatures(section, parcels)
    missing_years = [year for year in spawning_years if year not in measured_c]
    if missing_years and section.mean_c is None:
        raise InputError(
            f"{section.source.path.name} lacks {len(missing_years)} of the winters from "
            f"{spawning_years[0]} to {spawning_years[-1]}, the first being {missing_years[0]}. Add them, "
            "or set mean_c and sd_c to fill the gaps."
        )
    return recruitment.Temperature(
        latitude=section.latitude or 0,
        northward_c_per_100km=section.northward_c_per_100km,
        mean_c=section.mean_c or 0,
        year=section.year or 0,
        trend_c_per_decade=section.trend_c_per_decade,
        sd_c=section.sd_c or 0,
        measured_c=measured_c,
        local_c=local_c,
        cell=cell,
        longitude=section.longitude or 0,
        bearing_deg=section.bearing_deg,
    )


def _read_winter_temperatures(section: schema.Temperature, parcels: Parcels) -> temperatures.WinterTemperatures:
    if section.file is None:
        return temperatures.WinterTemperatures({})
    is_grid = netcdf.is_netcdf(section.file)
    for name in ("sheet", "decimal", "day_first", "site", "columns", "where") if is_grid else ("layer",):
        if getattr(section, name) is not None:
            raise InputError(f"{name} has no effect on {section.file.name}. Remove it.")
    months = section.months or recruitment.LARVAL_MONTHS
    if is_grid:
        source = MapFile(section.file, section.layer, section.crs)
        winters = temperatures.read_temperature_grid(source, section.units, parcels, months)
    else:
        winters = temperatures.WinterTemperatures(
            temperatures.read_temperatures(section.source, section.site, parcels, months)
        )
    temperatures.validate_winter_temperatures(winters.mean_c, section.mean_c, section.file.name)
    return winters


def _read_larval_zones(
    section: schema.Connectivity, geography: Geography, messages: ValidationMessages
) -> ZoneConnectivity:
    names, zone_indices = geography.areas.names, geography.areas.area
    if geography.larval_zones:
        names, zone_indices = area_maps.find_area_membership(geography.parcels, geography.larval_zones, None, messages)
    names_without_reef = [name for name in geography.larval_zones if name not in names]
    return ZoneConnectivity(zone_indices, tables.read_connectivity(section.source, names, names_without_reef))
