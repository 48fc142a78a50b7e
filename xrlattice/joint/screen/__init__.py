"""Which observed cells of a time series not to trust: hazy rims and missed clouds.

`trust` is the way in. `reference` predicts each cell from the other dates of its pixel, and scores
the residual. `evidence` learns from a sample what such scores are like in this scene, beside gaps
and away from them. `slopes` tells it how they rise toward each date's gaps. `screen` then marks the
cells of any window. `nearby` has the distances and the means over boxes that they use.

`rim_copies` gives the rims of real gaps to gaps that were made for a test. `outliers` tests the
cells that are left against the stack's full model.

Values are over (date, variable, *lattice), and scores and masks over (date, *lattice).
"""
