"""What the examples share: data that needs no download, clouds, and a way to show maps."""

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


def haze(hidden):
    """The share of the ground's signal that is lost beside the clouds of each date."""
    distances = [scipy.ndimage.distance_transform_edt(~date) for date in hidden.values]
    return hidden.copy(data=0.6 * np.exp(-np.array(distances, "f4") / 1.5))


def seasons(dates=8):
    """A simulated stack: a green-up that comes later uphill, on real terrain, with some weather."""
    height = elevation()[:160, :200]
    random, days = np.random.default_rng(0), 14 * np.arange(dates)
    onset = 20 + 60 * (height.values - height.values.min()) / np.ptp(height.values)
    soil, *weather = scipy.ndimage.gaussian_filter(
        random.normal(size=(dates + 1, *height.shape)), (0, 1.5, 1.5)
    )
    green = 0.2 + (0.5 + 0.4 * soil) / (1 + np.exp((onset - days[:, None, None]) / 15))
    stack = height.expand_dims(time=np.datetime64("2024-04-01", "ns") + days.astype("m8[D]"))
    stack = stack.copy(data=(green + 0.03 * np.array(weather)).astype("f4"))
    return stack.assign_attrs(long_name="simulated NDVI", units="")


def output(name):
    Path("output").mkdir(exist_ok=True)
    return Path("output", name)


def show(ax, values, title, **style):
    image = ax.imshow(values, **style)
    ax.figure.colorbar(image, ax=ax, label=values.attrs.get("units", ""), shrink=0.85)
    ax.set(title=title, xticks=[], yticks=[])
