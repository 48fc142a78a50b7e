"""Draw the manual's pictures again.

Usage: python docs/draw_figures.py
Each picture of a tutorial is what the block of code before it draws. The README's need the public
data in the folder XRLATTICE_DATA.
"""

import contextlib
import os
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home, contextlib.chdir(home):
        runpy.run_path(str(DOCS.parent / "examples" / "sample_items.py"))
        for tutorial in sorted(DOCS.glob("tutorial-*.md")):
            draw_tutorial(tutorial)
    if "XRLATTICE_DATA" in os.environ:
        draw_real_clouds(Path(os.environ["XRLATTICE_DATA"]))
        draw_real_fields(Path(os.environ["XRLATTICE_DATA"]))
