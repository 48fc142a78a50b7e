"""One module for each Gaussian likelihood, as a function of the spectral density.

`base` has what they share: the mean and the scale are solved for, not searched. `whittle` is exact
on a complete torus, `dense` on a few thousand cells, and `finite_grid` for a CAR that ends at the
raster's edges. `vecchia` approximates every other case. `fitting.schedule` chooses among them.
`observed` wraps any of them for values that have known noise, or are means of finer cells.
"""
