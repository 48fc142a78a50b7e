"""From a labelled raster to its fits.

`stack` joins a raster to its mean, and reads from it the arrays of any slice. `fit` fits each
slice, or each tile by the job in `tile_fits`. `joint_fit` fits the layers of a stack together.
`choose_transform` settles the scale of the model first. `slices` runs any function on each slice,
for work that takes a slice whole. `matching` and `joint_matching` find a raster's slices in a given
fit, and `misfit` warns of one that was made in other units.
"""
