"""From a DataArray to plain arrays, and back.

`read` does the first. For the values, `attributes` parses nodata, packing and valid ranges,
`evidence` judges whether they still apply, `decode` applies them, and `sentinels` warns of nodata
that looks wrong. For the grid, `dims` finds the lattice dims, `grid` their spacing and wrapping,
and `georeference` the CRS. `label` gives results their coordinates, attributes and encoding, and
`coarse` does so for a grid of blocks or tiles. `place` says where the cells lie, `areas` measures
them, and `geotiff` reads and writes such files for the command line.
"""
