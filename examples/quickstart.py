"""Fit a raster, hide a fifth of it under clouds, and fill it again.

Usage: python examples/quickstart.py [GEOTIFF]
With no file it uses the elevation model that ships with matplotlib. Results go to output/.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sample_data import clouds, open_raster, output, show

import xrlattice  # noqa: F401  (registers .lattice)

raster = open_raster(sys.argv[1:])
hidden = clouds(raster, 0.2) & raster.notnull()
cloudy = raster.where(~hidden)

print("Fitting. The very first run also compiles, which takes some seconds.")
fit = cloudy.lattice.fit()
print(fit)
result = cloudy.lattice.krige(fit)

error = (result.prediction - raster).where(hidden)
covered = (abs(error) <= 1.96 * result.std_error).sum() / hidden.sum()
rmse = np.sqrt((error**2).mean()).item()
print(f"\nOver the {hidden.sum().item():,} hidden cells the RMSE is {rmse:.3g},")
print(f"and the 95% intervals cover {covered.item():.1%}.")

result.prediction.rio.to_raster(output("filled.tif"))
axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")[1]
limits = {"vmin": raster.min(), "vmax": raster.max(), "cmap": "terrain"}
show(axes[0], cloudy, "With gaps", **limits)
show(axes[1], result.prediction, "Filled", **limits)
show(axes[2], result.std_error, "Standard error", cmap="magma")
plt.savefig(output("quickstart.png"), dpi=90)
print("Wrote output/filled.tif and output/quickstart.png.")
