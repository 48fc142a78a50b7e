"""Stacks whose layers, such as dates and bands, are modelled together, on one window.

The model is a `cross_spectrum` on a `torus`. `layout` cuts a long stack into periods, and `stack`
gives each its `model`. `estimate` learns one: from a `first_guess` it alternates between draws of
the gaps and the `periodogram`, and `time_lags` then places the dates that have too few cells.
`solver` cokriges the gaps, and `prediction` turns that into fills and draws in the data's units.
`variance` finds standard errors from such draws. `outliers` tests the
observed cells. `pixel` is the model of one pixel's layers alone, and `regions` sizes the windows.
"""
