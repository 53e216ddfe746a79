"""A scenario's parcels, with the areas and zones in which its entries apply."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse import csr_array

from habitats import land_mask
from habitats.errors import (
    InputError,
    ValidationMessages,
    emit_warning,
    format_item_list,
    format_option,
    match_name_case,
    suggest_choice,
)
from habitats.grid import Grid
from habitats.io import vector
from habitats.io.text import normalise_label
from habitats.land_mask import Land
from habitats.layers import Sampler
from habitats.parcels import Parcels
from habitats.reef_mask import read_reef
from habitats.suitability import compute_depth_suitability
from habitats.zonal_statistics import compute_overlap_fractions
from kelpcast.scenario import schema
from kelpcast.scenario.initial_state import split_by_mapped_state
from kelpcast.scenario.readers.area_tables import CatchRow, read_culls
from management_areas import areas as area_maps
from management_areas.areas import WHOLE_MAP, Areas
from management_areas.rule_types import RULE_TYPES, UNBOUNDED_YEAR, CullMeasure, Rule, ZonedRule
from spatial.model import ReportedZones
from spatial.movement import compute_max_distance_m
from spatial.parameters import ASSUMED_PARAMETERS


@dataclass(frozen=True, eq=False)
class Geography:
    """A scenario's parcels and the spatial data sampled on them.

    Attributes:
        proxy_description: What substitutes for a reef map, or "" if the map is of reef.
        zone_shapes: The outline of each entry's zone, by scenario key.
        larval_zones: The outline of each zone of the connectivity table, by name.
        depth_m: Mean depth, with shape (parcel_count,), or None without a depth map.
        depth_suitability: Suitability of the depth for barrens, from 0 to 1, with shape (parcel_count,).
        exposure: Wave exposure, from 0 to 1, with shape (parcel_count,).
    """

    areas: Areas
    land: Land
    land_polygons: np.ndarray
    proxy_description: str
    zone_shapes: dict[str, shapely.Geometry]
    larval_zones: dict[str, shapely.Geometry]
    sampler: Sampler
    depth_m: np.ndarray | None
    depth_suitability: np.ndarray
    exposure: np.ndarray
    named_zones: dict[str, dict[str, shapely.Geometry]]  # under "zones", or a table's key
    cull_tables: dict[str, tuple[CullMeasure, list[CatchRow]]]  # each table of culling, by its key
    parcel_settings: dict[str, np.ndarray]  # mapped initial states and the covariate, by setting name
    format_1_fit_until: int = 0  # the last year of a format 1 fit, whose model is kept; otherwise 0
    undivided: Geography | None = None  # before late zones divided any parcel
    base_indices: np.ndarray | None = None  # the index in `uncut` of the parcel that each was cut from

    @property
    def base(self) -> Geography:
        """The geography on which parcels' qualities are sampled."""
        return self.undivided or self

    def inherit_values(self, base_values: np.ndarray) -> np.ndarray:
        """Map values by parcel of `base` to this geography's parcels."""
        return base_values if self.base_indices is None else base_values[self.base_indices]

    @property
    def parcels(self) -> Parcels:
        return self.areas.parcels

    def get_named_zones(self, key: str = "zones") -> dict[str, shapely.Geometry]:
        """Return the named zones of the table at `key`, or else the scenario's reporting zones."""
        return self.named_zones.get(key) or self.named_zones.get("zones", {})


class NonSpatialGeography:
    """A substitute for `Geography` in a fit with no map, in which each area is one parcel."""

    depth_m, without_reef = None, ()

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.area, self.areas = names, np.arange(len(names)), self
        self.zone_shapes: dict[str, shapely.Geometry] = {}
        self.parcel_settings: dict[str, np.ndarray] = {}

    @property
    def base(self) -> NonSpatialGeography:
        return self

    def inherit_values(self, base_values: np.ndarray) -> np.ndarray:
        return base_values

    @property
    def sampler(self) -> Sampler:
        raise InputError("a map of values needs [habitat]. Add it, or give one number.")


def iterate_entries(section: schema.Section, name: str, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield (key, entry) for each valid entry of the list `name`. Keys count from 1, as in `culling[2]`."""
    value = getattr(section, name, [])
    if not isinstance(value, list):
        if value:
            yield prefix + name, value
        return
    for position, entry in enumerate(value, 1):
        if entry is not None:
            yield f"{prefix}{name}[{position}]", entry


def iterate_rule_entries(
    source: schema.Scenario | schema.Option, kind: type[Rule], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Yield (key, entry) for each rule of `kind`.

    A scenario has some kinds under [fishery], whereas a planning option has all at its top level.
    """
    if isinstance(source, schema.Scenario) and kind.section != kind.get_list_name():
        return iterate_entries(source.fishery, kind.get_list_name(), "fishery.")
    return iterate_entries(source, kind.get_list_name(), prefix)


def iterate_zone_entries(scenario: schema.Scenario, include_options: bool = True) -> Iterator[tuple[str, schema.Place]]:
    """Yield (key, entry) for each calibration total and each rule that can have a zone."""
    yield from iterate_entries(scenario.calibration, "totals", "calibration.")
    options = iterate_entries(scenario.planning, "options", "planning.") if include_options else ()
    for prefix, source in [("", scenario), *((f"{key}.", entry) for key, entry in options)]:
        for kind in (kind for kind in RULE_TYPES if issubclass(kind, ZonedRule)):
            yield from iterate_rule_entries(source, kind, prefix)


def is_table(entry: schema.Section) -> bool:
    """Return whether `entry` refers to a table of values by zone."""
    return isinstance(entry, schema.ZoneTable) and entry.is_table


def has_zone_geometry(entry: schema.Section) -> bool:
    """Return whether `entry` defines its zone by a boundary or a map file."""
    has_geometry = isinstance(entry, schema.Place) and (entry.boundary or entry.file)
    return bool(has_geometry) and not is_table(entry)


def get_first_year(entry: Any) -> int:
    """Return the year in which a zone's entry begins, or 0 if it is undated."""
    return getattr(entry, "year", None) or getattr(entry, "first_year", None) or 0


def get_last_initial_year(scenario: schema.Scenario, format_1_fit_until: int) -> int:
    """Return the last year in which a zone can begin and still be part of the initial layout.

    Such a zone divides the reef before depth, random fields and the starting state are sampled. Any
    later zone is late: its pieces inherit those qualities, so it cannot change the years before it.
    """
    return max(scenario.time.start - 1, format_1_fit_until)


def _find_initial_zones(
    scenario: schema.Scenario, culls: dict[str, tuple[CullMeasure, list[CatchRow]]], last_year: int
) -> set[str]:
    """Return the keys in `zone_shapes` of the initial layout. A plan's options are never part of it."""
    first_years = {key: get_first_year(zone) for key, zone in iterate_zone_entries(scenario, include_options=False)}
    keys = {key for key, year in first_years.items() if year <= last_year}
    for key in culls.keys() & first_years.keys():
        rows = (row for row in culls[key][1] if max(row.year, first_years[key]) <= last_year)
        keys |= {f"{key} {name}" for row in rows for name in row.areas or ()}
    return keys


def _read_features(location: schema.MapOptions | list[list[float]]) -> gpd.GeoDataFrame:
    if isinstance(location, list):
        return vector.build_boundary(location)
    if isinstance(location, schema.Place) and location.boundary:
        return vector.build_boundary(location.boundary, location.crs, location.swap_axes)
    vector.require_classes(location.source)
    return vector.read_features(location.source)


def _get_geometry_key(key: str, location: schema.MapOptions | list[list[float]]) -> str:
    """Return a key that two locations share only if they have identical inline boundaries."""
    if isinstance(location, schema.Place) and location.boundary:
        return repr((location.boundary, location.crs, location.swap_axes))
    return key


def find_parcels_in_polygons(keyword: str, path: Path, geography: Geography) -> np.ndarray:
    """Return the indices of the parcels whose centres lie in the polygons at `path`.

    `keyword` is the argument that error messages name.
    """
    if not path.exists():
        raise InputError(f"{format_option(keyword, path)}: there is no such file.")
    outline = area_maps.dissolve_features(vector.read_features(vector.MapFile(path)), geography.parcels.grid)
    if not (is_inside := geography.parcels.is_inside(outline)).any():
        raise InputError(f"{format_option(keyword)}: {path.name} holds no reef. Check its position.")
    return np.flatnonzero(is_inside)


def build_geography(
    scenario: schema.Scenario, messages: ValidationMessages, format_1_fit_until: int = 0
) -> Geography | None:
    """Read the scenario's maps, and divide the reef into parcels by land, area and zone.

    Return None if the reef map cannot be read. Any other error is added to `messages`, and its input is skipped.
    """
    habitat, frames, reef = scenario.habitat, {}, None
    locations = {"habitat.boundary": habitat.boundary, "habitat.land": habitat.land}
    locations |= {key: zone for key, zone in iterate_zone_entries(scenario) if has_zone_geometry(zone)}
    frame_cache: dict[str, gpd.GeoDataFrame] = {}  # rules for different years often share a boundary
    for key, location in locations.items():
        if location:
            with messages.collect_errors_for_key(key):
                if (geometry_key := _get_geometry_key(key, location)) not in frame_cache:
                    frame_cache[geometry_key] = _read_features(location)
                frames[key] = frame_cache[geometry_key]
    boundary, land_frame = frames.pop("habitat.boundary", None), frames.pop("habitat.land", None)
    if boundary is None and scenario.areas and scenario.areas.outside == "drop":
        with ValidationMessages().collect_errors_for_key("areas"):  # an error here is reported when the areas are read
            area_frame = _read_features(scenario.areas)
            boundary = area_frame.set_geometry(area_frame.envelope.scale(1.05, 1.05))
    with messages.collect_errors_for_key("habitat.reef"):
        movement_m = scenario.parameters.lobster_movement_m
        movement_m = ASSUMED_PARAMETERS["lobster_movement_m"].estimate if movement_m is None else np.max(movement_m)
        reef = read_reef(
            habitat.reef.source,
            habitat.reef.units,
            habitat.cell_size_m,
            habitat.crs,
            boundary,
            messages,
            compute_max_distance_m(movement_m),
        )
    if reef is None:
        return None

    parcels, grid = reef.parcels, reef.parcels.grid
    land_polygons = np.array([], object)
    if land_frame is not None:
        nearby_land = vector.reproject(land_frame, grid.crs, grid.get_bounds(2 * land_mask.ROUTE_MARGIN_M))
        land_polygons = np.asarray(nearby_land.geometry.values)
    land = Land.from_polygons(land_polygons, grid)
    if land_frame is not None:
        _check_land(parcels, land, reef.is_from_raster, messages)
        parcels = land.clip_parcels_to_water(parcels) if reef.is_from_raster else parcels
        land = land.subtract_reef(parcels.shape)
        parcels = land.split_parcels(parcels)

    frames_by_id = {id(frame): frame for frame in frames.values()}
    outlines = {frame_id: area_maps.dissolve_features(frame, grid) for frame_id, frame in frames_by_id.items()}
    zone_shapes = {key: outlines[id(frame)] for key, frame in frames.items()}
    area_shapes, larval_zones = {}, {}
    if scenario.areas:
        with messages.collect_errors_for_key("areas"):
            area_shapes = area_maps.read_areas(scenario.areas.source, scenario.areas.name_field, grid)
    if (connectivity := scenario.larvae.connectivity) and connectivity.zones:
        with messages.collect_errors_for_key("larvae.connectivity.zones"):
            larval_zones = area_maps.read_areas(connectivity.zones.source, connectivity.name_field, grid)
    named_zones, culls = _read_named_zones(scenario, grid, messages), {}
    for key, entry in iterate_zone_entries(scenario):
        if isinstance(entry, schema.Culling) and entry.is_table:
            with messages.collect_errors_for_key(key):
                table_zones = named_zones.get(key) or named_zones.get("zones", {})
                culls[key] = read_culls(entry.table, [*dict.fromkeys([*table_zones, *area_shapes])])
                culled_names = {name for row in culls[key][1] for name in row.areas or ()}
                zone_shapes |= {f"{key} {name}": table_zones[name] for name in table_zones if name in culled_names}
    initial_keys = _find_initial_zones(scenario, culls, get_last_initial_year(scenario, format_1_fit_until))
    initial_shapes = [shape for key, shape in zone_shapes.items() if key in initial_keys]
    shapes = [*area_shapes.values(), *initial_shapes, *larval_zones.values()]
    for shape in {shape.wkb: shape for shape in shapes if not shape.is_empty}.values():
        parcels = parcels.split_by(shape)
    areas = area_maps.build_whole_map_area(parcels)
    if scenario.areas and area_shapes:
        with messages.collect_errors_for_key(f"areas ({scenario.areas.file.name})"):
            areas = area_maps.assign_areas(parcels, area_shapes, scenario.areas.outside == "drop", messages)
    areas = replace(areas, parcels=areas.parcels.crop_grid())
    parcel_settings: dict[str, np.ndarray] = {}
    if scenario.initial.barrens:
        with messages.collect_errors_for_key("initial.barrens"):
            areas, parcel_settings = split_by_mapped_state(areas, scenario.initial.barrens, scenario.time)

    sampler = Sampler(areas.parcels, messages)
    depth_m, depth_suitability, exposure = None, np.ones(len(areas.parcels)), np.ones(len(areas.parcels))
    if habitat.depth:
        with messages.collect_errors_for_key("habitat.depth"):
            barrens_depth_m = scenario.species.build_species().urchin.barrens_depth_m
            point_depths_m = sampler.sample_depths_m(habitat.depth.source, habitat.depth.positive, habitat.depth.units)
            depth_m, depth_suitability = (
                sampler.average_by_parcel(point_depths_m),
                sampler.average_by_parcel(compute_depth_suitability(point_depths_m, barrens_depth_m)),
            )
    if habitat.exposure:
        with messages.collect_errors_for_key("habitat.exposure"):
            exposure = sampler.average_by_parcel(sampler.sample_values(habitat.exposure.source, 0, 1))
    if habitat.covariate:
        with messages.collect_errors_for_key("habitat.covariate"):
            parcel_settings["covariate"] = _sample_standardised_layer(habitat.covariate, sampler, areas.parcels)
    geography = Geography(
        areas,
        land,
        land_polygons,
        reef.proxy_description,
        zone_shapes,
        larval_zones,
        sampler,
        depth_m,
        depth_suitability,
        exposure,
        named_zones,
        culls,
        parcel_settings,
        format_1_fit_until,
    )
    late_shapes = [shape for key, shape in zone_shapes.items() if key not in initial_keys]
    return _divide_parcels(geography, late_shapes, messages)[0]


def _read_named_zones(
    scenario: schema.Scenario, grid: Grid, messages: ValidationMessages
) -> dict[str, dict[str, shapely.Geometry]]:
    zone_files = {key: getattr(entry, "zones", None) for key, entry in iterate_zone_entries(scenario)}
    named_zones = {}
    for key, zone_file in ({"zones": scenario.zones} | zone_files).items():
        if zone_file:
            with messages.collect_errors_for_key(key if key == "zones" else f"{key}.zones"):
                named_zones[key] = area_maps.read_areas(zone_file.source, zone_file.name_field, grid, True)
    return named_zones


def _sample_standardised_layer(layer: schema.Layer, sampler: Sampler, parcels: Parcels) -> np.ndarray:
    """Return the z-score of `layer` over the reef, with shape (parcel_count,).

    The mean and SD are those of the sample points, so they do not depend on the cell size.
    """
    values = sampler.sample_values(layer.source, -1e12, 1e12)
    values = values - np.average(sampler.average_by_parcel(values), weights=parcels.reef_m2)
    if np.ptp(values) == 0:
        raise InputError(f"{layer.file.name} is the same all over the reef. Remove it.")
    variance = np.average(sampler.average_by_parcel(values**2), weights=parcels.reef_m2)
    return sampler.average_by_parcel(values) / np.sqrt(variance)


def _check_land(parcels: Parcels, land: Land, is_from_raster: bool, messages: ValidationMessages) -> None:
    if len(land.tiles) == 0:
        messages.warnings.append("habitat.land has no land near the reef. Check the file and its crs.")
    fraction_on_land = np.average(land.contains_points(parcels.xy_m), weights=parcels.reef_m2)
    if fraction_on_land > (0.6 if is_from_raster else 0.3):
        messages.warnings.append(
            f"{fraction_on_land:.0%} of the reef lies on habitat.land, and is kept as reef. Check that both "
            "files are in the CRS they claim, and that the polygons are land and not sea."
        )


def divide_by_new_zones(
    geography: Geography, scenario: schema.Scenario, messages: ValidationMessages
) -> tuple[Geography, np.ndarray]:
    """Divide `geography` by each zone of `scenario` that it lacks. Also return each parcel's parent index."""
    shapes = {}
    for key, zone in iterate_zone_entries(scenario):
        if key not in geography.zone_shapes and has_zone_geometry(zone):
            with messages.collect_errors_for_key(key):
                shapes[key] = area_maps.dissolve_features(_read_features(zone), geography.parcels.grid)
    return _divide_parcels(replace(geography, zone_shapes=geography.zone_shapes | shapes), [*shapes.values()], messages)


def _divide_parcels(
    geography: Geography, shapes: list[shapely.Geometry], messages: ValidationMessages
) -> tuple[Geography, np.ndarray]:
    """Divide the parcels by late zones. Also return the index of the parcel that each piece came from."""
    parcels, parent_indices = geography.parcels, np.arange(len(geography.parcels))
    for shape in {shape.wkb: shape for shape in shapes if not shape.is_empty}.values():
        parcels, split_parent_indices = parcels.split_with_parents(shape)
        parent_indices = parent_indices[split_parent_indices]
    if len(parcels) == len(geography.parcels):
        return geography, parent_indices
    return replace(
        geography,
        areas=replace(geography.areas, parcels=parcels, area=geography.areas.area[parent_indices]),
        undivided=geography.base,
        base_indices=parent_indices if geography.base_indices is None else geography.base_indices[parent_indices],
        sampler=Sampler(parcels, messages),
        depth_m=None if geography.depth_m is None else geography.depth_m[parent_indices],
        depth_suitability=geography.depth_suitability[parent_indices],
        exposure=geography.exposure[parent_indices],
        parcel_settings={name: values[parent_indices] for name, values in geography.parcel_settings.items()},
    ), parent_indices


def get_area_indices(names: Sequence[object] | None, area_names: Sequence[str]) -> tuple[int, ...]:
    """Return the sorted indices of `names` in `area_names`. "1+2" is a group; no names, or "all", is every area."""
    requested_names: list[str] = []
    for name in map(normalise_label, names or [WHOLE_MAP]):
        requested_names += [name] if name in area_names else [normalise_label(part) for part in name.split("+")]
    requested_names = [match_name_case(name, {*area_names, WHOLE_MAP}) for name in requested_names]
    unknown_names = [name for name in requested_names if name not in (*area_names, WHOLE_MAP)]
    if unknown_names:
        hint = f"The areas with reef are {format_item_list(area_names, 20)}."
        if list(area_names) == [WHOLE_MAP]:
            hint = "The scenario has no [areas]: add them, or leave areas out for the whole map."
        elif (nearest := suggest_choice(unknown_names[0], area_names)).startswith("Did"):
            hint = nearest
        raise InputError(f"there is no area {format_item_list(unknown_names)}. {hint}")
    if WHOLE_MAP in requested_names:
        return tuple(range(len(area_names)))
    return tuple(sorted({area_names.index(name) for name in requested_names}))


class NoReefError(InputError):
    """An entry's zone contains no reef."""


def find_zone_parcels(
    key: str, entry: schema.Place, geography: Geography, default_areas: Sequence[str] | None = None
) -> np.ndarray:
    """Return the indices of the parcels that `entry` covers.

    An entry with no areas or geometry covers `default_areas`, or else the whole map.
    """
    areas = entry.areas or (None if entry.file or entry.boundary else default_areas)
    is_inside = np.isin(geography.areas.area, get_area_indices(areas, geography.areas.names))
    if isinstance(geography, NonSpatialGeography) and (entry.file or entry.boundary):
        raise InputError("a zone needs a reef map. Add [habitat], or name its areas.")
    if key in geography.zone_shapes:
        is_inside &= geography.parcels.is_inside(geography.zone_shapes[key])
    if not is_inside.any():
        zone_label = entry.file.name if entry.file else f"boundary = {entry.boundary}"
        raise NoReefError(
            f"{zone_label} touches no reef{' in those areas' if entry.areas else ''}. Check its "
            "position, crs and swap_axes against the preview from `kelpcast check`."
        )
    return np.flatnonzero(is_inside)


def get_rule_period_fields(key: str, entry: schema.Dated) -> dict[str, Any]:
    """Return the `key`, `first_year` and `last_year` fields of the rule for `entry`."""
    single_year = getattr(entry, "year", None)
    return {
        "key": key,
        "first_year": single_year or entry.first_year or -UNBOUNDED_YEAR,
        "last_year": single_year or entry.last_year or UNBOUNDED_YEAR,
    }


def build_reported_zones(shapes: Mapping[str, shapely.Geometry], parcels: Parcels) -> ReportedZones:
    """Build the reporting zones from those of `shapes` that contain reef, with a warning for the others."""
    names = np.array(list(shapes), object)
    overlap_fractions = compute_overlap_fractions(parcels, np.array(list(shapes.values()), object))
    if not (has_reef := np.diff(overlap_fractions.indptr) > 0).any():
        raise InputError("none of them has any overlap with the reef. Check their position, crs and swap_axes.")
    if not has_reef.all():
        emit_warning(f"Zone {format_item_list(names[~has_reef])} holds no reef, and is left out.")
    return ReportedZones(tuple(names[has_reef]), overlap_fractions[np.flatnonzero(has_reef)])


def compute_named_zone_fractions(names: list[str], key: str, geography: Geography) -> csr_array:
    """Return the fraction of each parcel in each zone or area that the table at `key` names.

    The result has shape (len(names), parcel_count).
    """
    shapes, areas = geography.get_named_zones(key), geography.areas
    outlines = np.array([shapes.get(name, shapely.Polygon()) for name in names], object)
    overlap_fractions = compute_overlap_fractions(geography.parcels, outlines).tolil()
    for row, name in enumerate(names):
        if name not in shapes:
            is_named = np.equal(areas.names, name) | (name == WHOLE_MAP)
            overlap_fractions[row, np.flatnonzero(is_named[areas.area])] = 1
    return overlap_fractions.tocsr()
