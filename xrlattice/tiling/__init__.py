"""Run work over the slices of a stack and the windows of each, in memory or on dask.

`run` is the one driver. It takes a job and named layers, cut as `tiles` says by the arithmetic of
`spans`. `window_graph` builds the lazy form of a run, and `streaming` bounds its memory, with
`spill` for chunks that must wait. `cluster` tells where a graph will run, and `dask_graphs` has the
smaller lazy steps. `subsample` picks the windows on which a huge raster is fitted, with a job that
counts cells, and `gap_sizes` finds the gaps that are too large to fill. It knows no statistics, and
alone imports dask.
"""
