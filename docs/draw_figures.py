"""Draw the manual's pictures again.

Usage: python docs/draw_figures.py
Each picture of a tutorial is what the block of code before it draws. The README's needs the public
data in the folder XRLATTICE_DATA.
"""

import contextlib
import os
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home, contextlib.chdir(home):
        runpy.run_path(str(DOCS.parent / "examples" / "sample_items.py"))
        for tutorial in sorted(DOCS.glob("tutorial-*.md")):
            draw_tutorial(tutorial)
    if "XRLATTICE_DATA" in os.environ:
        draw_real_clouds(Path(os.environ["XRLATTICE_DATA"]))
