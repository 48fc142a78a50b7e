"""Write a small simulated Sentinel-2 archive as STAC items, with three parcels on it.

Usage: python examples/sample_items.py
The tutorial on parcels reads these. They go to sample/, and need no download.
"""

import datetime
from pathlib import Path

import geopandas
import numpy as np
import pystac
import rasterio
import scipy.ndimage
import shapely

SHAPE, CELL, WEST, NORTH, EPSG = (64, 80), 10, 600_000, 5_100_000, 32632
# The side of a field in cells, and the days of the year on which the satellite passes.
FIELD, DAYS = 16, [95, 100, 110, 115, 125, 135, 140, 150, 160, 165, 175, 185, 190, 200, 210, 220]
CLOUD_SHARES = [0, 0.2, 0.3, 0, 0, 1, 0.45, 0.2, 0, 0.35, 0, 0.4, 0, 0.15, 0.3, 0]
PACKING = {"scale": 1e-4, "nodata": 0, "data_type": "uint16"}
# As in the real archive, a new processing baseline adds an offset partway through.
FIRST_DAY_WITH_OFFSET = 125
random = np.random.default_rng(0)


def blurred_noise(width):
    noise = scipy.ndimage.gaussian_filter(random.normal(size=SHAPE), width)
    return noise / noise.std()


def of_each_field(low, high):
    values = random.uniform(low, high, np.floor_divide(SHAPE, FIELD))
    return np.kron(values, np.ones((FIELD, FIELD)))


def seen_through_clouds(cover, cloud_share, offset):
    """Red, near infrared and the SCL, whose clouds leave haze just outside them."""
    thickness = blurred_noise(9)[::2, ::2]
    cloud = thickness >= np.quantile(thickness, 1 - cloud_share) + (cloud_share == 0)
    distances = scipy.ndimage.distance_transform_edt(~cloud.repeat(2, 0).repeat(2, 1))
    haze = np.where(distances > 0, 0.6 * np.exp(-distances / 0.8), 1) * cloud.any()
    red, nir = (
        (1 - haze) * (ground + 0.002 * blurred_noise(0.5)) + 0.5 * haze
        for ground in (0.16 - 0.13 * cover, 0.22 + 0.25 * cover)
    )
    digits = (np.array([red, nir]) - offset) / PACKING["scale"]
    return {"red": digits[0], "nir": digits[1], "scl": np.where(cloud, 9, 4)}


def asset(path, values, offset):
    cell = CELL * SHAPE[0] // len(values)
    transform = rasterio.Affine(cell, 0, WEST, 0, -cell, NORTH)
    band = PACKING | {"offset": offset} if cell == CELL else {"nodata": 0, "data_type": "uint8"}
    layout = (values.shape[1], len(values), 1, f"EPSG:{EPSG}", transform, band["data_type"], 0)
    with rasterio.open(path, "w", "GTiff", *layout) as file:
        file.write(values.round().astype(band["data_type"]), 1)
    about = {"proj:shape": values.shape, "proj:transform": transform[:6], "raster:bands": [band]}
    return pystac.Asset(str(path.resolve()), None, None, "image/tiff", ["data"], about)


def in_degrees(*boxes):
    """From the first and the last column and row of each."""
    corners = (np.reshape(boxes, (-1, 2)) * [CELL, -CELL] + [WEST, NORTH]).reshape(-1, 4)
    return geopandas.GeoSeries(shapely.box(*corners.T), crs=EPSG).to_crs(4326)


folder = Path("sample")
folder.mkdir(exist_ok=True)
peaks, lengths = of_each_field(125, 200), of_each_field(22, 40)
vigour = of_each_field(0.75, 0.95) + 0.05 * blurred_noise(2)
outline, items = in_degrees([0, 0, *SHAPE[::-1]])[0], []
for day, cloud_share in zip(DAYS, CLOUD_SHARES, strict=True):
    date = datetime.datetime(2024, 1, 1, 10, 30) + datetime.timedelta(day - 1)
    cover = vigour * np.exp(-(((day - peaks) / lengths) ** 2) / 2) + 0.02 * blurred_noise(3)
    item = pystac.Item(
        f"{date:%Y%m%d}", outline.__geo_interface__, outline.bounds, date, {"proj:epsg": EPSG}
    )
    item.stac_extensions = [
        f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json"
        for name in ("projection", "raster")
    ]
    offset = -0.1 if day >= FIRST_DAY_WITH_OFFSET else 0.0
    for name, values in seen_through_clouds(cover, cloud_share, offset).items():
        item.add_asset(name, asset(folder / f"{item.id}_{name}.tif", values, offset))
    items.append(item)
pystac.ItemCollection(items).save_object(str(folder / "items.json"))

parcels = in_degrees([17, 1, 31, 15], [49, 17, 63, 31], [17, 49, 31, 63])
geopandas.GeoDataFrame({"name": ["north", "east", "south"]}, geometry=parcels).to_file(
    folder / "parcels.gpkg"
)
print(f"Wrote {len(items)} dates to sample/items.json, and sample/parcels.gpkg.")
