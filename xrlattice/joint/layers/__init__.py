"""What the layers of a stack are, and the simplest model of them.

A `stack` holds the observations of one window. `layout` says which date and variable each layer is,
and cuts a long stack into periods. `moments` groups the granules of one overpass. `pixel` models
the layers of one pixel as a Gaussian vector.
"""
