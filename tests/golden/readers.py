"""Read any output file as a flat mapping from names to NumPy arrays of numbers or of strings."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely
import xarray as xr

# Text that differs between two recordings of the same code, and its replacement.
VOLATILE_TEXT = {
    re.compile(r"/[^\s\"'>]*/golden-\w{8}"): ".",  # the temporary working directory
    re.compile(r"\b[0-9a-f]{16,64}\b(?<![0-9]{16})"): "<digest>",  # of files that contain that directory's path
    re.compile(r"(?m)^.*━.*\n"): "",  # progress bars
}
EMBEDDED_JSON = re.compile(r'(?s)<script type="application/json" id="(\w+)">(.*?)</script>')
HTML_MARKUP = re.compile(r"(?s)<(script|style)\b.*?</\1>|<[^>]*>")


def normalise_text(text):
    for pattern, replacement in VOLATILE_TEXT.items():
        text = pattern.sub(replacement, text)
    return text


def to_array(values):
    """Keep numbers as they are, and convert anything else to normalised strings."""
    array = np.atleast_1d(values)
    if array.dtype.kind in "biuf":
        return array
    return np.array([normalise_text(str(value)) for value in array.flat], object).reshape(array.shape)


def flatten_tree(name, value):
    """Yield the leaves of nested mappings and lists. A list of strings is one leaf, with a line for each."""
    if isinstance(value, dict):
        for key, child in value.items():
            yield from flatten_tree(f"{name}.{key}".removeprefix("."), child)
    elif not isinstance(value, list | tuple):
        yield name, value
    elif all(isinstance(item, str) for item in value):
        yield name, "\n".join(value)
    elif all(type(item) in (int, float) for item in value):
        yield name, value
    else:
        for index, item in enumerate(value):
            yield from flatten_tree(f"{name}[{index}]", item)


def flatten_table(table, prefix=""):
    yield f"{prefix}<columns>", "\n".join(table.columns)
    for column, values in table.items():
        yield f"{prefix}{column}", values.to_numpy()


def read_csv(path):
    if path.read_text("utf-8").strip():
        yield from flatten_table(pd.read_csv(path, thousands=",", keep_default_na=False, na_values=""))


def read_workbook(path):
    for sheet, table in pd.read_excel(path, sheet_name=None, header=None, engine="calamine").items():
        numbers = table.apply(pd.to_numeric, errors="coerce")
        yield f"{sheet}.numbers", numbers.dropna(how="all").to_numpy(float)
        yield f"{sheet}.text", "\n".join(map(str, table.where(numbers.isna()).stack().dropna()))


def read_netcdf(path):
    with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
        yield from flatten_tree("<attributes>", dataset.attrs)
        for name, variable in dataset.variables.items():
            yield name, variable.values
            yield from flatten_tree(f"{name}.<attributes>", variable.attrs | {"dimensions": variable.dims})


def read_geotiff(path):
    with rasterio.open(path) as raster:
        georeference = {"crs": raster.crs.to_string(), "transform": raster.transform[:6], "nodata": raster.nodata}
        yield from flatten_tree("<attributes>", georeference | raster.tags() | {"bands": raster.descriptions})
        for band in raster.indexes:
            yield f"band{band}", raster.read(band)


def read_geopackage(path):
    for layer, geometry_type in pyogrio.list_layers(path):
        table = pyogrio.read_dataframe(path, layer=layer)
        if geometry_type:
            yield f"{layer}.<crs>", table.crs.to_string()
            coordinates, feature_indices = shapely.get_coordinates(table.pop("geometry"), return_index=True)
            yield f"{layer}.<geometry>", np.column_stack([feature_indices, coordinates])
        yield from flatten_table(table, f"{layer}.")


def read_npz(path):
    with np.load(path) as arrays:
        for name, array in arrays.items():
            if array.dtype.kind == "U" and str(array).startswith("{"):  # JSON, whose key order varies
                yield from flatten_tree(name, json.loads(str(array)))
            else:
                yield name, array


def read_html(path):
    page = path.read_text("utf-8")
    for name, content in EMBEDDED_JSON.findall(page):
        yield from flatten_tree(name, json.loads(content))
    yield "<text>", " ".join(HTML_MARKUP.sub(" ", page).split())


def read_text(path):
    yield "<text>", path.read_text("utf-8", "backslashreplace")


READERS = {
    ".csv": read_csv,
    ".gpkg": read_geopackage,
    ".html": read_html,
    ".json": lambda path: flatten_tree("", json.loads(path.read_text("utf-8"))),
    ".nc": read_netcdf,
    ".npz": read_npz,
    ".tif": read_geotiff,
    ".toml": lambda path: flatten_tree("", tomllib.loads(path.read_text("utf-8"))),
    ".xlsx": read_workbook,
}


def read_arrays(path):
    """Return every column, variable, band and value in the file, by name."""
    return {normalise_text(name): to_array(values) for name, values in READERS.get(path.suffix, read_text)(path)}
