"""From a labelled raster to a run of `tiling.run`, and back.

`fit` fits each slice or tile, and `fill` runs a kriging task on each. Before a fill,
`resolve_model` turns `model=` into a model for each slice, and fits one if need be. `joint` fits
the layers of a stack together. Both match a given fit to the data by `matching`. `plan` is what the
public functions call: it runs their task one way or the other. `choose_transform` settles the scale
of the model first, and `data_units` takes the results back from it. `validate` hides cells and
scores their fill. `slices` runs any function on each slice, for work that takes a slice whole.
"""
