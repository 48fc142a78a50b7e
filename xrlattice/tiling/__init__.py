"""Run work over the slices of a stack and the windows of each, in memory or on dask.

`run` is the one driver. It takes a job and named layers, cut as `tiles` says by the arithmetic of
`intervals`. The jobs are `fit` (a model for each tile), `fill` (a kriging task on each),
`joint_fill` (the same on all the layers of a stack at once), and `overview` (a coarse solution, for
the mean and for wide gaps). `frame` orients their windows, and `tile_models` gives each its model.
`calibration` checks a slice's errors for all its windows. `dask_graphs` builds the lazy form of a
run, and `streaming` bounds its memory. `subsample` picks the windows on which a huge raster is
fitted, with a job that counts cells, and `reduce` sums results over blocks and labelled zones.
`zone_sums` wraps a fill to sum it over zones that overlap, and `gap_sizes` finds the gaps that are
too large to fill. Only this package imports dask.
"""
