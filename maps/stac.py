"""A STAC catalogue of a result's maps, with an item for each year."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import shapely
import xarray as xr

from habitats import crs
from maps.cell_grid import read_results_grid

CATALOGUE_FILE_NAME, _ITEM_DIRECTORY, _STAC_VERSION = "catalog.json", "stac", "1.1.0"
_EXTENSIONS = ["https://stac-extensions.github.io/projection/v2.0.0/schema.json"]
_COG_MEDIA_TYPE = "image/tiff; application=geotiff; profile=cloud-optimized"


def _build_link(relation: str, href: str, media_type: str = "application/json") -> dict[str, str]:
    return {"rel": relation, "href": href, "type": media_type}


def _build_footprint(results: xr.Dataset) -> dict[str, Any]:
    grid = read_results_grid(results)
    to_degrees = crs.get_transformer(grid.crs, crs.LON_LAT)
    west, south, east, north = (round(v, 6) for v in to_degrees.transform_bounds(*grid.get_bounds()))
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]  # split at the antimeridian
    shape = shapely.MultiPolygon([shapely.box(w, south, e, north) for w, e in spans])
    return {"bbox": [west, south, east, north], "geometry": shape.__geo_interface__}


def _build_projection_properties(results: xr.Dataset) -> dict[str, Any]:
    grid = read_results_grid(results)
    (west, south, east, north), side_m = grid.get_bounds(), grid.cell_size_m
    code = grid.crs.to_authority(min_confidence=100)
    return {
        "proj:code": code and ":".join(code),
        **({} if code else {"proj:wkt2": grid.crs.to_wkt()}),
        "proj:bbox": [west, south, east, north],
        "proj:shape": [grid.rows, grid.cols],
        "proj:transform": [side_m, 0, west, 0, -side_m, north],
    }


def _build_asset(path: str, bands: list[xr.DataArray]) -> dict[str, Any]:
    return {
        "href": f"../{path}",
        "type": _COG_MEDIA_TYPE,
        "title": bands[0].attrs["long_name"],
        "roles": ["data"],
        "bands": [
            {"name": str(band.name), "description": band.attrs["long_name"]}
            | {"unit": band.attrs["units"], "data_type": "float32", "nodata": "nan"}
            for band in bands
        ],
    }


def write_stac_catalogue(
    output_directory: Path, maps: dict[str, list[xr.DataArray]], results: xr.Dataset, years: range
) -> None:
    """Write a STAC catalogue and its items to `output_directory`.

    Args:
        maps: The bands of each GeoTIFF, by path relative to `output_directory`.
        years: The period assigned to a map that has no year.
    """
    assets: dict[tuple[int, int], dict[str, Any]] = defaultdict(dict)
    for path, bands in maps.items():
        map_years = [int(bands[0]["map_year"])] if "map_year" in bands[0].coords else years
        assets[map_years[0], map_years[-1]][Path(path).stem.replace(f"_{map_years[0]}", "", 1)] = _build_asset(
            path, bands
        )
    title, proxy_label = results.attrs["title"], results.attrs["stand_in"]
    proxy_suffix = f" on a {proxy_label}" if proxy_label else ""
    description = f"Modelled by {results.attrs['source']}{proxy_suffix}."
    if label := results.attrs.get("counterfactual"):
        description += f" This is a {label}."
    (output_directory / _ITEM_DIRECTORY).mkdir(exist_ok=True)
    links, footprint = [_build_link("root", f"./{CATALOGUE_FILE_NAME}")], _build_footprint(results)
    for (first_year, last_year), item_assets in sorted(assets.items()):
        item_id = "_".join(dict.fromkeys(["maps", str(first_year), str(last_year)]))
        time_properties = {"start_datetime": f"{first_year:04}-01-01T00:00:00Z"}
        time_properties |= dict.fromkeys(["end_datetime", "datetime"], f"{last_year:04}-12-31T23:59:59Z")
        item = {"type": "Feature", "stac_version": _STAC_VERSION, "id": item_id, **footprint}
        text_properties = {"title": f"{title}, {last_year}", "description": description}
        item |= {
            "stac_extensions": _EXTENSIONS,
            "properties": time_properties | text_properties | _build_projection_properties(results),
        }
        item |= {"links": [_build_link(relation, f"../{CATALOGUE_FILE_NAME}") for relation in ("root", "parent")]}
        _write_json(output_directory / _ITEM_DIRECTORY / f"{item_id}.json", item | {"assets": item_assets})
        links.append(_build_link("item", f"./{_ITEM_DIRECTORY}/{item_id}.json", "application/geo+json"))
    catalogue = {"type": "Catalog", "stac_version": _STAC_VERSION, "id": "kelpcast", "title": title}
    _write_json(output_directory / CATALOGUE_FILE_NAME, catalogue | {"description": description, "links": links})


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", "utf-8")
