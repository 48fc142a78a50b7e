"""Run work over the slices of a stack and the windows of each, in memory or on dask.

`run` is the one driver. It takes a job and named layers, cut as `tiles` says by the arithmetic of
`spans`. `dask_graphs` builds the lazy form of a run, and `streaming` bounds its memory, with
`spill` for chunks that must wait. `cluster` tells where the graph will run. `subsample` picks the
windows on which a huge raster is fitted, with a job that counts cells, and `gap_sizes` finds the
gaps that are too large to fill. It knows no statistics, and alone imports dask.
"""
