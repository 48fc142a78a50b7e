"""The command line, whose commands are `fill`, `aggregate` and `validate`.

`main` runs them, and turns a user's mistake into one line, in the shell's `wording`. They share
their `options`. `sources` opens the input as a `source`: GeoTIFFs through `rasters`, and NetCDF and
Zarr through `stores`. `collection` sorts many files into bands, masks and `dates`, by what is known
of the archives' `products`, and `masks` applies those. `vectors` reads zones and makes their table.
`targets` writes the results aside and then renames them.
"""
