"""Block means under cloud: kriged, with errors, against the mean of what is left.

Usage: python examples/aggregation.py [GEOTIFF]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sample_data import clouds, open_raster, output, show

import xrlattice as xl

raster = open_raster(sys.argv[1:])
cloudy = raster.where(~clouds(raster, 0.3))

blocks = cloudy.lattice.aggregate(12, xl.PowerRSD(2, 2), where=raster.notnull())
truth, plain = (r.coarsen(y=12, x=12, boundary="pad").mean().values for r in (raster, cloudy))
partly = (blocks.n_obs > 0) & (blocks.std_error > 0)
errors = {
    "coarsen().mean()": blocks.value.copy(data=plain - truth),
    "aggregate()": blocks.value - truth,
}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
most = np.nanquantile(abs(plain - truth), 0.99)
for ax, (name, error) in zip(axes, errors.items(), strict=False):
    title = f"Error of {name}: RMSE {np.sqrt((error.where(partly) ** 2).mean()).item():.3g}"
    print(title)
    show(ax, error, title, cmap="RdBu_r", vmin=-most, vmax=most)
show(axes[2], blocks.std_error, "Standard error", cmap="magma")
figure.savefig(output("aggregation.png"), dpi=80)
blocks.rio.to_raster(output("blocks.tif"))
