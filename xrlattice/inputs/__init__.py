"""The user's arguments, checked.

`options` checks the plain ones, and builds the mean from `trend=` and `covariates=`. `masks` reads
`where=` and `max_gap=`, and `draw_grid` the grid of an unconditional draw. `joint` reads `joint=`
and the layers' times, and `variables` the rasters of a Dataset. `transform` checks the data against
`bounds=` and `transform=`, and `screen` reads `screen=` and `repair=`. `zones`, with `polygons` and
`reproject`, and `weights` read the options of `aggregate`.
"""
