"""The user's arguments, checked.

`options` checks the plain ones, and builds the mean from `trend=` and `covariates=`. `masks` reads
`where=` and `max_gap=`, and `draw_grid` the grid of an unconditional draw. `joint` reads `joint=`
with the help of `times`, `dates` the dates of the result, and `variables` the rasters of a Dataset.
`transform` checks the data against `bounds=` and `transform=`, and `screen` reads `screen=` and
`repair=`. `zones` and `weights` read the options of `aggregate`. Of zones that are `geometries`,
`reproject` moves them on to the raster's map, and `polygons` and `points_and_lines` find their
cells. `noise` reads that option. `other_grids` lays a coarse raster on a fine one, which `sensors`
does for joint covariates.
"""
