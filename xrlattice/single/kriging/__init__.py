"""Predictions and their errors, on one window with one model.

`solver` finds the conditional mean under a `field_model`, exactly, by a weight for each observed
cell. Where a tolerance allows, it hands over to `gaps`, which is far cheaper: that puts the window
on the torus of `embedding`, where `gap_solver` solves for the gap cells alone. `variance` gives
each cell's error, from `gaps` or from the observed cells that `blocks` finds around it, and
`zone_variance` that of a sum of cells. `adaptive` scales errors by the roughness nearby, and
by how they did on hidden cells. `outliers` tests observed cells. `tile_models` gives
each tile of a slice its model, and `broad_scales` lends that the long waves of a typical tile.
`noisy` kriges cells that have known noise, and `area_to_point` fine cells from coarse ones.
"""
