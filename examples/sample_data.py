"""What the examples share: a raster that needs no download, clouds, and a way to show maps."""

from pathlib import Path

import numpy as np
import rioxarray
import scipy.ndimage
import xarray as xr
from matplotlib import cbook


def elevation():
    """The USGS elevation model of the Jacksboro fault, Tennessee, from matplotlib's samples."""
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as sample:
        values, step = sample["elevation"], float(sample["dx"])
        top, left = max(sample["ymin"], sample["ymax"]), float(sample["xmin"])
    rows, columns = (np.arange(n) + 0.5 for n in values.shape)
    coords = {"y": top - step * rows, "x": left + step * columns}
    attrs = {"long_name": "elevation", "units": "m"}
    return xr.DataArray(values.astype("f4"), coords, attrs=attrs).rio.write_crs(4326)


def open_raster(paths):
    """The first band of the first file, or the sample elevation model if there is none."""
    if not paths:
        return elevation()
    with rioxarray.open_rasterio(paths[0], mask_and_scale=True) as bands:
        return bands.isel(band=0, drop=True).load()


def clouds(raster, share, seed=0):
    """True under blobs that cover `share` of the raster."""
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=raster.shape), 6)
    return xr.DataArray(noise > np.quantile(noise, 1 - share), raster.coords, raster.dims)


def output(name):
    Path("output").mkdir(exist_ok=True)
    return Path("output", name)


def show(ax, values, title, **style):
    image = ax.imshow(values, **style)
    ax.figure.colorbar(image, ax=ax, label=values.attrs.get("units", ""), shrink=0.85)
    ax.set(title=title, xticks=[], yticks=[])
