"""The user's arguments, checked.

`options` checks the plain ones, and builds the mean from `trend=` and `covariates=`. `masks` reads
`where=` and `zones=`, and `draw_grid` the grid of an unconditional draw. `stack` joins a raster to
its mean, and reads from it the arrays of any slice. `joint` reads `joint=`, and the layers' times.
`transform` reads `bounds=` and `transform=`, and checks the data against them.
"""
