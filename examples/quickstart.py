"""Hide a third of each date of a stack under clouds with hazy rims, and repair it.

Usage: python examples/quickstart.py
The stack is simulated, so that nothing needs a download. Results go to output/.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sample_data import clouds, haze, output, seasons, show

import xrlattice  # noqa: F401  (registers .lattice)

stack = seasons()
hidden = xr.concat([clouds(date, 0.35, seed) for seed, date in enumerate(stack)], "time")
cloudy = stack.where(~hidden) * (1 - haze(hidden))  # haze lowers the NDVI

print("Filling a simulated stack of NDVI.")
fit = cloudy.lattice.fit(joint="time")
print(fit)
result = cloudy.lattice.krige(fit, repair=True)

error = (result.prediction - stack).where(hidden)
covered = (abs(error) <= 1.96 * result.std_error).sum() / hidden.sum()
rmse = np.sqrt((error**2).mean()).item()
print(f"\nOver the {hidden.sum().item():,} hidden cells the RMSE is {rmse:.3g},")
print(f"and the 95% intervals cover {covered.item():.1%}.")
print("They allow for the faint haze that real clouds leave, so here they are wider than needed.")

result.prediction.rio.to_raster(output("filled.tif"))
print("Filling one date by itself, to compare. The very first run compiles for a while.")
date = 4
axes = plt.subplots(1, 4, figsize=(13, 2.6), layout="constrained")[1]
limits = {"vmin": stack[date].min(), "vmax": stack[date].max(), "cmap": "YlGn"}
show(axes[0], cloudy[date], "One of 8 simulated dates", **limits)
show(axes[1], cloudy[date].lattice.interpolate(), "Filled by itself", **limits)
show(axes[2], result.prediction[date], "Repaired with the other dates", **limits)
show(axes[3], result.std_error[date], "Its standard error", cmap="magma")
plt.savefig(output("quickstart.png"), dpi=90)
print("Wrote output/filled.tif and output/quickstart.png.")
