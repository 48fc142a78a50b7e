"""One raster, as plain arrays: fit a model to it, krige it, and estimate its spectrum.

`vecchia` is the approximation that both `fitting` and `kriging` rest on. `spectra` assumes no
family, and `estimators` has the ways to fit besides maximum likelihood.
"""
