"""Maps of roughness, range and anisotropy, from one fit per tile.

Usage: python examples/texture_maps.py [GEOTIFF]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sample_data import open_raster, output

import xrlattice as xl

raster = open_raster(sys.argv[1:])
maps = raster.lattice.fit(xl.PowerRSD(2), tiles=max(raster.shape) // 7 + 1, overlap=8)
print(maps)

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
raster.plot(ax=axes[0, 0], cmap="terrain")
angle, length = np.radians(maps.anisotropy_angle), np.log(maps.anisotropy_ratio)
bars = {"pivot": "middle", "headwidth": 0, "headlength": 0, "headaxislength": 0, "angles": "xy"}
axes[0, 0].quiver(angle.x, angle.y, length * np.cos(angle), length * np.sin(angle), **bars)
axes[0, 0].locator_params(axis="x", nbins=4)
axes[0, 0].set_title("The grain of each tile")
maps.plot(["interpolation_variance", "correlation_length", "power"], ax=axes.ravel()[1:])
figure.savefig(output("texture_maps.png"), dpi=80)
