"""A fill is smoother than the ground. Conditional draws show what the gaps may really hold.

Usage: python examples/cloud_filling.py [GEOTIFF]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sample_data import clouds, open_raster, output, show

import xrlattice as xl

raster = open_raster(sys.argv[1:])[:160, :200]
cloudy = raster.where(~clouds(raster, 0.3))

fit = cloudy.lattice.fit(xl.PowerRSD(2, 2))
result = cloudy.lattice.krige(fit)
draws = cloudy.lattice.simulate(fit, n=20, seed=0)

figure, axes = plt.subplot_mosaic("ABC;DDD", figsize=(12, 6), layout="constrained")
limits = {"vmin": raster.min(), "vmax": raster.max(), "cmap": "terrain"}
show(axes["A"], cloudy, "With gaps", **limits)
show(axes["B"], result.prediction, "Filled", **limits)
show(axes["C"], draws[0], "One conditional draw", **limits)

row = int(result.std_error.sum("x").argmax("y"))
cells = np.arange(raster.shape[1])
fill = result.prediction[row]
margin = 1.96 * result.std_error[row]
axes["D"].plot(cells, draws[:, row].T, color="grey", linewidth=0.4)
axes["D"].fill_between(cells, fill - margin, fill + margin, alpha=0.3, label="95% interval")
axes["D"].plot(cells, fill, label="fill")
axes["D"].plot(cells, raster[row], "k", label="truth")
axes["D"].set(
    title=f"Row {row}, with 20 draws in grey", xlabel="column", ylabel=raster.attrs.get("units", "")
)
axes["D"].legend()
figure.savefig(output("cloud_filling.png"), dpi=80)
