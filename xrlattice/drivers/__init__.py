"""From a labelled raster to a run of `tiling.run`, and back.

`fit` fits each slice or tile, and `fill` runs a kriging task on each. Before a fill,
`resolve_model` turns `model=` into a model for each slice, and fits one if need be. `slices` runs
any function on each slice, for work that takes a slice whole.
"""
