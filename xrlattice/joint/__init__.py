"""Stacks whose layers, such as dates and bands, are modelled together, on one window.

The model is a `cross_spectrum` on a `torus`. `layout` cuts a long stack into periods, and `stack`
gives each its `model`. `estimate` learns one: from a `first_guess` it alternates between draws of
the gaps and the `periodogram`, and `time_lags` then places the dates that have too few cells.
`solver` cokriges the gaps, and `prediction` turns that into fills and draws in the data's units.

`pixel` models the layers of one pixel alone, and the `pyramid` applies that from coarse to fine. It
gives a fill and its variance without iterating, and that variance is calibrated by the `features`
of each cell. `variance` finds the model's own from draws.
"""
