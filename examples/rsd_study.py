"""The texture study of Ippoliti, Martin and Bhansali (2013): look, fit, check.

Usage: python examples/rsd_study.py [IMAGE]
The image may be in any format that GDAL reads. The middle 128² of its first band is used.
"""

import sys

import matplotlib.pyplot as plt
from sample_data import open_raster, output, show

import xrlattice as xl

raster = open_raster(sys.argv[1:])
image = raster[*(slice(max(n // 2 - 64, 0), n // 2 + 64) for n in raster.shape)]

# The paper wraps its textures on a torus. For an image with smooth trends the plane is safer.
options = {"boundary": "plane"}
print(image.lattice.determinism(width=19, **options))

families = [xl.CAR(p) for p in range(1, 6)] + [xl.RSD(p, q) for p in (1, 2, 3) for q in (1, 2, 3)]
selection = image.lattice.select(families, **options)
print(selection, selection.best, sep="\n")
print(xl.likelihood_ratio_test(selection[xl.CAR(2)], selection[xl.RSD(2, 2)]))

figure, axes = plt.subplots(3, 3, figsize=(13, 10), layout="constrained")
show(axes[0, 0], image, "Image", cmap="gray")
image.lattice.plot_spectrum(selection.best, ax=axes[0, 1:], width=19, **options)
image.lattice.plot_inverse_correlation(ax=axes[1, 0], width=19, **options)
image.lattice.plot_correlation(selection.best, ax=axes[1, 1], **options)
show(
    axes[1, 2], image.lattice.residuals(selection.best, **options).eta, "Residuals η", cmap="RdBu_r"
)
image.lattice.diagnose(selection.best, **options).plot(ax=axes[2])
figure.suptitle(f"Best by BIC: {selection.best.family}")
figure.savefig(output("rsd_study.png"), dpi=70)
