"""Stacks whose layers, such as dates and bands, are modelled together, on one window.

The `model` is a `cross_spectrum` on a `torus`. `layout` says which date and variable each layer
is, and cuts a long stack into periods. From a `first_guess`, `solver` cokriges the gaps, and
`prediction` turns that into fills and draws in the data's units. `periodogram` finds the spectrum
of a completed stack.

`pixel` models the layers of one pixel alone, and the `pyramid` applies that from coarse to fine. It
gives a fill and its variance without iterating, and that variance is calibrated by the `features`
of each cell. `variance` finds the model's own from draws.
"""
