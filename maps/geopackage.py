"""Areas, zones, barrens patches and overviews as GeoPackage layers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from threading import Lock

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr
from pyogrio.errors import DataLayerError, DataSourceError

from habitats.grid import bin_points, dissolve_by_key
from habitats.io.file_access import FIXED_TIMESTAMP
from habitats.parcels import Parcels
from maps.basemap import Basemap
from maps.cell_grid import compute_cell_centres_m, read_results_grid

MIN_PATCH_PROBABILITY = 0.5

_GDAL_OPTION_LOCK = Lock()


def find_barrens_patches(results: xr.Dataset) -> gpd.GeoDataFrame:
    """Find, for each map year, the connected cells whose probability of extensive barrens is at least 0.5."""
    grid, frames = read_results_grid(results), []
    for year in results["map_year"].values:
        maps = results[["barrens_probability", "barrens_cover", "reef_area"]].sel(map_year=year)
        maps = maps.isel(cell=maps["barrens_probability"].values >= MIN_PATCH_PROBABILITY)
        patch_index, reef_ha = grid.label_patches(maps["cell"].values), maps["reef_area"].values
        patch_ha = np.bincount(patch_index, reef_ha)
        columns = {
            "year": np.full(len(patch_ha), year),
            "reef_ha": patch_ha,
            "barrens_probability": np.bincount(patch_index, reef_ha * maps["barrens_probability"].values) / patch_ha,
            "barrens_cover_pct": np.bincount(patch_index, reef_ha * maps["barrens_cover"].values) / patch_ha,
        }
        shapes = dissolve_by_key(patch_index, grid.build_cell_polygons(maps["cell"].values))[1]
        frames.append(gpd.GeoDataFrame(columns, geometry=shapes, crs=grid.crs))
    return pd.concat(frames, ignore_index=True)


@contextmanager
def _fix_timestamp() -> Iterator[None]:
    """Make GeoPackages reproducible. GDAL's option is global to the process, so a lock guards it."""
    with _GDAL_OPTION_LOCK:
        previous = pyogrio.get_gdal_config_option("OGR_CURRENT_DATE")
        pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": f"{FIXED_TIMESTAMP:%Y-%m-%dT%H:%M:%S}.000Z"})
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": previous})


def write_layers(
    path: Path,
    layers: dict[str, gpd.GeoDataFrame],
    proxy_label: str,
    geometry_type: str = "MultiPolygon",
    *,
    counterfactual: str = "",
) -> None:
    """Write `layers` to a GeoPackage, with `proxy_label` and `counterfactual` as columns where they are set.

    Raises:
        OSError: If GDAL cannot write `path`.
    """
    try:
        for name, frame in layers.items():
            frame = frame.assign(reef_map=proxy_label) if proxy_label else frame
            frame = frame.assign(counterfactual=counterfactual) if counterfactual else frame
            # Version 1.3, because GDAL before 3.7 warns on anything later.
            options = {"geometry_type": geometry_type, "promote_to_multi": "Multi" in geometry_type, "VERSION": "1.3"}
            with _fix_timestamp():
                frame.to_file(path, layer=name, driver="GPKG", **options)
    except (DataLayerError, DataSourceError) as error:
        raise OSError(f"could not write {path.name} ({error})") from error


def write_geopackage(
    path: Path,
    results: xr.Dataset,
    tables: Mapping[str, pd.DataFrame],
    basemap: Basemap,
    zones: Mapping[str, shapely.Geometry],
) -> None:
    """Write the barrens patches, and the `areas` and `zones` layers with one table row per geometry and map year."""
    areas = basemap.areas or {"all": shapely.box(*basemap.grid.get_bounds())}
    layers = {}
    for layer_name, column, shapes in ("areas", "area", areas), ("zones", "zone", zones):
        if (rows := tables.get(layer_name)) is not None:
            rows = rows[rows[column].isin(list(shapes)) & rows["year"].isin(results["map_year"].values)]
            geometry = [shapes[name] for name in rows[column]]
            layers[layer_name] = gpd.GeoDataFrame(rows.reset_index(drop=True), geometry=geometry, crs=basemap.grid.crs)
    layers["barrens_patches"] = find_barrens_patches(results)
    write_layers(path, layers, results.attrs["stand_in"], counterfactual=results.attrs.get("counterfactual", ""))


OVERVIEW_FILE_NAME = "overview.gpkg"


def _build_outline_layers(basemap: Basemap, views: Mapping[str, Basemap]) -> dict[str, gpd.GeoDataFrame]:
    """Build the non-empty layers among land, areas and the zones of each view."""
    crs = basemap.grid.crs

    def build_named_frame(shapes: dict[str, shapely.Geometry], source_basemap: Basemap) -> gpd.GeoDataFrame:
        columns = {"name": pd.Series(list(shapes), dtype=object)}
        frame = gpd.GeoDataFrame(columns, geometry=list(shapes.values()), crs=source_basemap.grid.crs)
        return frame.to_crs(crs)

    layers = {
        "land": gpd.GeoDataFrame(geometry=basemap.land, crs=crs),
        "areas": build_named_frame(basemap.areas, basemap),
    }
    for kind in basemap.zones:
        zones = [
            build_named_frame(view_basemap.zones[kind].shapes, view_basemap).assign(view=view_name)
            for view_name, view_basemap in views.items()
        ]
        layers[kind] = pd.concat(zones, ignore_index=True)
    return {name: frame for name, frame in layers.items() if len(frame)}


def _build_bin_layer(maps: Mapping[str, np.ndarray], results: xr.Dataset, basemap: Basemap) -> gpd.GeoDataFrame:
    """Build a layer of the figures' display bins, with each map's mean weighted by reef area."""
    grid, bin_size_m = basemap.grid, basemap.bin_size_m
    origin, reef_ha = np.array([grid.west_m, grid.north_m]), results["reef_area"].values
    bin_coordinates, bin_index = bin_points(np.transpose(compute_cell_centres_m(results)) - origin, bin_size_m)
    columns: dict[str, np.ndarray] = {"reef_ha": np.bincount(bin_index, reef_ha)}
    for name, values in maps.items():
        valid_ha = np.bincount(bin_index, reef_ha * np.isfinite(values))
        weighted_sum = np.bincount(bin_index, reef_ha * np.nan_to_num(values))
        columns[name] = weighted_sum / np.where(valid_ha > 0, valid_ha, np.nan)
    corners = (origin + bin_size_m * bin_coordinates).T
    return gpd.GeoDataFrame(columns, geometry=shapely.box(*corners, *corners + bin_size_m), crs=grid.crs)


def write_overview(
    path: Path, maps: Mapping[str, np.ndarray], results: xr.Dataset, basemap: Basemap, views: Mapping[str, Basemap]
) -> None:
    """Write the binned `maps`, each with shape (cell_count,), and the outline layers to a GeoPackage."""
    layers = {"squares": _build_bin_layer(maps, results, basemap)}
    layers |= _build_outline_layers(basemap, views or {"": basemap})
    write_layers(path, layers, results.attrs["stand_in"], counterfactual=results.attrs.get("counterfactual", ""))


def write_input_layers(path: Path, parcels: Parcels, basemap: Basemap, zones: pd.DataFrame, proxy_label: str) -> None:
    """Write a scenario's reef cells and outlines, and the table `zones` of the reef in each zone."""
    cells, cell_index = np.unique(parcels.cell, return_inverse=True)
    reef = gpd.GeoDataFrame(
        {"reef_ha": np.bincount(cell_index, parcels.reef_m2) / 1e4},
        geometry=parcels.grid.build_cell_polygons(cells),
        crs=parcels.grid.crs,
    )
    write_layers(path, {"reef": reef} | _build_outline_layers(basemap, {"": basemap}), proxy_label)
    pyogrio.write_dataframe(zones, path, layer="zones")
