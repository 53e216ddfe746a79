"""Cloud-Optimised GeoTIFF output, with a QGIS style sidecar for each file."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
import xarray as xr
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from rasterio.windows import Window

from maps import variables
from maps.cell_grid import TILE_SIZE, iterate_dense_tiles, read_results_grid
from maps.variables import MAPS, STATIC_MAPS, Variable

_MAX_UNCOMPRESSED_PIXELS = 10**7


def list_map_files(results: xr.Dataset) -> dict[str, tuple[list[xr.DataArray], Variable]]:
    """Return the bands and the variable of each map in `results`, by file name."""
    files = {
        f"{name}_{year}.tif": (
            [results[band_name].sel(map_year=year) for band_name in variables.get_band_titles(name)],
            variable,
        )
        for year in results["map_year"].values
        for name, variable in MAPS.items()
        if name in results
    }
    static_variables = {name: variable for name, variable in STATIC_MAPS.items() if name in results}
    return files | {f"{name}.tif": ([results[name]], variable) for name, variable in static_variables.items()}


def write_geotiff(path: Path, bands: Sequence[xr.DataArray], variable: Variable, results: xr.Dataset) -> None:
    """Write `bands`, each with shape (cell_count,), as a Cloud-Optimised GeoTIFF with a .qml style."""
    grid, values = read_results_grid(results), np.array([band.values for band in bands])
    profile = {
        "driver": "GTiff",
        "width": grid.cols,
        "height": grid.rows,
        "count": len(bands),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": grid.crs.to_wkt(),
        "transform": Affine(grid.cell_size_m, 0, grid.west_m, 0, -grid.cell_size_m, grid.north_m),
    }
    layout = {"tiled": True, "blockxsize": TILE_SIZE, "blockysize": TILE_SIZE, "sparse_ok": True}
    # Built in memory, because GDAL can ignore a full disk, whereas Python raises an error.
    with MemoryFile() as staging_file, MemoryFile() as cog_file:
        with staging_file.open(**profile, **layout, interleave="band") as raster:
            for rows, cols, dense in iterate_dense_tiles(values, results["cell"].values, grid):
                raster.write(dense, window=Window.from_slices(rows, cols))
            raster.descriptions = [band.attrs["long_name"] for band in bands]
            raster.units = [band.attrs["units"] for band in bands]
            raster.update_tags(**_build_tags(results, bands[0]))
        # GDAL would otherwise compress the overviews twice.
        gdal_options = {"COG_TMP_COMPRESSION": "NONE"} if grid.rows * grid.cols < _MAX_UNCOMPRESSED_PIXELS else {}
        with staging_file.open() as raster, rasterio.Env(**gdal_options):
            # Averaging skips NaN; the default resampling would erase a reef one cell wide.
            options = {"resampling": "average", "compress": "deflate", "level": 1, "blocksize": TILE_SIZE}
            rasterio.shutil.copy(raster, cog_file.name, driver="COG", **options)
        path.write_bytes(cog_file.read())
    path.with_suffix(".qml").write_bytes(_build_qgis_style(variable, values[0]))


def _build_tags(results: xr.Dataset, band: xr.DataArray) -> dict[str, str]:
    year_suffix = f", {int(band['map_year'])}" if "map_year" in band.coords else ""
    proxy_suffix = f" ({results.attrs['stand_in']})" if results.attrs["stand_in"] else ""
    is_barrens = "barrens" in str(band.name) and "barrens_measure" in results.attrs
    optional_tags = {"barrens_measure": results.attrs["barrens_measure"]} if is_barrens else {}
    if label := results.attrs.get("counterfactual"):
        optional_tags["counterfactual"] = label
    return optional_tags | {
        "TIFFTAG_IMAGEDESCRIPTION": f"{results.attrs['title']}{year_suffix}{proxy_suffix}",
        "TIFFTAG_SOFTWARE": results.attrs["source"],
        "kelpcast_format": str(results.attrs["kelpcast_format"]),
        "replicates": str(results.attrs["replicates"]),
    }


def compute_class_breaks(variable: Variable, values: np.ndarray) -> list[float]:
    """Return the declared breaks of `variable`, or else equal-interval breaks over the finite `values`."""
    finite_values = values[np.isfinite(values)]
    if variable.breaks or len(finite_values) == 0:
        return list(variable.breaks)
    equal_breaks = np.linspace(finite_values.min(), finite_values.max(), len(variable.colours) + 1)[1:-1]
    return np.unique(np.round(equal_breaks, 0 if finite_values.max() > 100 else 2)).tolist()


def _build_qgis_style(variable: Variable, values: np.ndarray) -> bytes:
    """Build a QML style that classifies band 1. Without it, QGIS renders three bands as RGB."""
    add_element = ElementTree.SubElement
    root = ElementTree.Element("qgis", version="3.22", styleCategories="Symbology")
    renderer = add_element(
        add_element(root, "pipe"), "rasterrenderer", type="singlebandpseudocolor", band="1", opacity="1"
    )
    shader = add_element(add_element(renderer, "rastershader"), "colorrampshader", colorRampType="DISCRETE", clip="0")
    breaks = compute_class_breaks(variable, values)
    labels = [f"up to {limit:g}" for limit in breaks] + [f"over {breaks[-1]:g}" if breaks else "any"]
    for limit, label, colour in zip([*breaks, np.inf], labels, variable.colours, strict=False):
        add_element(shader, "item", value=f"{limit:g}", label=label, color=colour, alpha="255")
    return b"<!DOCTYPE qgis>\n" + ElementTree.tostring(root, "utf-8")
