"""Draw the manual's pictures again.

Usage: python docs/draw_figures.py
Each picture of a tutorial is what the block of code before it draws. The others need the public
data in the folder XRLATTICE_DATA.
"""

import contextlib
import os
import re
import runpy
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rioxarray
import xarray as xr

import xrlattice  # noqa: F401  (registers .lattice)

DOCS = Path(__file__).resolve().parent
STEP = re.compile(r"```python\n(.*?)```\n(?:\n!\[.*?\]\((.*?)\))?", re.DOTALL)


def draw_tutorial(page):
    names = {}
    for code, picture in STEP.findall(page.read_text(encoding="utf-8")):
        exec(code, names)
        if picture:
            plt.savefig(DOCS / picture, dpi=75, bbox_inches="tight")
        plt.close("all")


def draw_real_clouds(folder, date="2019-07-16"):
    scene = xr.load_dataset(folder / "qa" / "s2_romania.nc").sel(time="2019")
    masked = scene.reflectance.where(scene.SCL.isin([4, 5, 6, 7]))
    result = masked.lattice.krige(joint=True, repair=True).sel(time=date)
    colours = {"band": ["B4", "B3", "B2"]}
    panels = {
        "As delivered": scene.reflectance.sel(time=date),
        "Under its own cloud mask": masked.sel(time=date),
        "Filled and repaired": result.prediction,
    }
    figure, axes = plt.subplots(1, 4, figsize=(12.6, 3.2), layout="constrained")
    for ax, (title, own) in zip(axes, panels.items(), strict=False):
        image = (own.sel(colours).transpose(..., "band") / 0.16).clip(0, 1) ** 0.7
        ax.imshow(image.fillna(0.6))
        ax.set_title(title)
    errors = axes[3].imshow(result.std_error.sel(band="B4"), cmap="magma")
    figure.colorbar(errors, label="reflectance")
    axes[3].set_title("Standard error of the red band")
    plt.setp(axes, xticks=[], yticks=[])
    figure.savefig(DOCS / "images" / "real_clouds.png", dpi=80)


def robust_whittaker(series, stiffness=2000):
    """On every day, with second differences and Tukey's weights."""
    daily = series.resample(time="1D").mean()
    seen, values = daily.notnull().values, daily.fillna(0).values
    bends, weights = np.diff(np.eye(len(values)), 2, axis=0), 1.0 * seen
    for _ in range(6):
        smooth = np.linalg.solve(np.diag(weights) + stiffness * bends.T @ bends, weights * values)
        scores = (values - smooth) / (6 * np.median(np.abs(values - smooth)[seen]))
        weights = seen * np.maximum(1 - scores**2, 0) ** 2
    return daily.copy(data=smooth)


def draw_real_fields(folder):
    places = {"A mown meadow": ("s2_meadow", 26, 28), "A crop": ("s2_cropland", 8, 8)}
    figure, axes = plt.subplots(1, 2, figsize=(12.6, 3.4), layout="constrained", sharey=True)
    for ax, (title, (name, y, x)) in zip(axes, places.items(), strict=True):
        red, near = xr.load_dataset(folder / "series" / f"{name}.nc").truth.transpose("band", ...)
        ndvi = ((near - red) / (near + red)).drop_vars("band", errors="ignore")
        field = xr.zeros_like(ndvi.isel(time=0, drop=True)) * np.nan
        field[y : y + 5, x : x + 5] = 1
        options = {"joint": "time", "denoise": True, "times": "2D", "bounds": (-1, 1)}
        ground = ndvi.lattice.aggregate(zones=field, **options).squeeze("zone")
        seen = (ndvi * field).mean(["y", "x"])
        ax.fill_between(ground.time, ground.lower, ground.upper, alpha=0.25, label="95% interval")
        ax.plot(ground.time, ground.value, label="denoise=True")
        smooth = robust_whittaker(seen)
        ax.plot(smooth.time, smooth, linewidth=1, label="robust Whittaker")
        ax.plot(seen.time, seen, "k.", label="passes")
        ax.set_title(title)
    axes[0].set_ylabel("NDVI")
    axes[0].legend(ncols=2, loc="lower left")
    figure.savefig(DOCS / "images" / "real_fields.png", dpi=80)


def draw_maps(panels, name, label):
    """Draw rasters side by side, on the colour scale of the last one."""
    figure, axes = plt.subplots(1, len(panels), figsize=(12.6, 3.2), layout="constrained")
    low, high = np.nanquantile([*panels.values()][-1], [0.01, 0.99])
    for ax, (title, raster) in zip(axes, panels.items(), strict=True):
        image = ax.imshow(raster, vmin=low, vmax=high)
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label=label)
    figure.savefig(DOCS / "images" / name, dpi=80)


def draw_coarse_sensor(folder):
    cube = xr.load_dataset(folder / "series" / "s2_cropland.nc")
    red, near = cube.truth.transpose("band", ...)
    truth = ((near - red) / (near + red)).drop_vars("band", errors="ignore")
    hidden = cube.fold == 1
    date = np.flatnonzero(hidden & (truth.time.dt.month > 5) & truth.notnull().all(["y", "x"]))[0]
    blurred = truth.rolling(y=9, x=9, center=True, min_periods=1).mean()
    coarse = 1.3 * blurred.coarsen(y=8, x=8).mean()
    coarse += np.random.default_rng(0).normal(0, 0.01, coarse.shape)
    alone, fused = (
        truth.where(~hidden).lattice.interpolate(joint="time", covariates=given)[date]
        for given in (None, {"coarse": coarse})
    )
    panels = {"The coarse image": coarse[date] / 1.3, "From time alone": alone}
    panels |= {"With the coarse image": fused, "The hidden truth": truth[date]}
    draw_maps(panels, "coarse_sensor.png", "NDVI")


def draw_downscaling(folder):
    bands = rioxarray.open_rasterio(folder / "rasters" / "landsat_6band.tif")[:, :160, :160]
    green, red = (bands.sel(band=k, drop=True).astype(float) for k in (2, 3))
    coarse = red.coarsen(y=8, x=8).mean().rio.write_transform()
    alone, helped = (
        coarse.lattice.downscale(green, covariates=given).prediction
        for given in (None, {"green": green})
    )
    panels = {"The coarse cells": coarse, "Downscaled alone": alone, "With the green band": helped}
    draw_maps(panels | {"The truth": red}, "downscaling.png", "digital number")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home, contextlib.chdir(home):
        runpy.run_path(str(DOCS.parent / "examples" / "sample_items.py"))
        for name in ("one-raster", "parcels"):
            draw_tutorial(DOCS / f"tutorial-{name}.md")
        if "XRLATTICE_DATA" in os.environ:
            shutil.copy(Path(os.environ["XRLATTICE_DATA"], "qa", "s2_romania.nc"), home)
            draw_tutorial(DOCS / "tutorial-changes.md")
    if "XRLATTICE_DATA" in os.environ:
        for draw in (draw_real_clouds, draw_real_fields, draw_coarse_sensor, draw_downscaling):
            draw(Path(os.environ["XRLATTICE_DATA"]))
