"""The data of one slice and the model of its mean, as plain arrays.

`windows` holds the values and regressors. `mean` describes the regressors and standardises them,
`spec` joins that to the grid's boundary and geometry, and `requirements` refuses data that a family
cannot be fitted to. `transform` has the bounds of the data, and the scale on which it is modelled.
`areas` has the size of each cell on the ground. `frame` orients the stored windows of a raster, and
`distances` finds how deep its gaps are. `footprints` finds the fine cells that a coarse one covers.
"""
