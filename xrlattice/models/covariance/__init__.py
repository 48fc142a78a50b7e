"""From a spectrum to what holds between cells.

`quadrature` samples a spectrum closely near its peaks. `lag_table` integrates those samples to the
semivariogram at any lags, and `grid` to that between all cells of a raster, with products by FFT.
`packed` does both in compiled loops, for the default families while they are fitted.
`simulate` draws unconditional fields. `summaries` gives the range, anisotropy and determinism that
a fit reports, and `steepness` the bound that keeps a fitted spectrum fit to krige with.
"""
