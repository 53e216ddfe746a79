import json
from pathlib import Path

import numpy as np
import odc.stac
import pystac.validation
import pytest
import rasterio
import shapely
import toy
from rasterio.warp import transform_bounds

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]


def test_stac_catalogue_is_valid_and_relocatable():
    results = kelpcast.run(toy.build_scenario(time={"map_years": [2030, 2044]}), out="first")
    catalogue = pystac.Catalog.from_file(Path("first").rename("moved").absolute() / "catalog.json")
    items = {item.id: item for item in catalogue.get_items()}
    for stac_object in catalogue, *items.values():  # against the schemas that pystac bundles
        pystac.validation.validate_dict(stac_object.to_dict() | {"stac_extensions": []})
    files = [asset.href for item in items.values() for asset in item.assets.values()]
    assert sorted(Path(href).name for href in files) == sorted(path.name for path in Path("moved/maps").glob("*.tif"))
    item, final_item = items["maps_2030"], items["maps_2044"]
    assert item.assets.keys() == final_item.assets.keys() and item.ext.proj.code == toy.CRS
    asset, cube = item.assets["urchin_density"], odc.stac.load([item, final_item], ["barrens_cover"])
    np.testing.assert_array_equal(cube["barrens_cover"], results["barrens_cover"])
    np.testing.assert_allclose(cube["x"], results["x"])
    assert item.datetime.year == 2030 and asset.to_dict()["bands"][0]["unit"] == "m-2"
    with rasterio.open(asset.get_absolute_href()) as raster:
        np.testing.assert_array_equal(raster.read(1), results["urchin_density"].sel(map_year=2030))
        assert item.bbox == pytest.approx(transform_bounds(raster.crs, 4326, *raster.bounds), abs=1e-5)
    assert shapely.from_geojson(json.dumps(item.geometry)).bounds == pytest.approx(item.bbox)
