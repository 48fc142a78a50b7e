"""The command line: ``xrlattice fill`` and ``xrlattice validate``.

`main` has the commands, and turns a user's mistake into one line, in the shell's `wording`.
`sources` opens the input as a `source`: GeoTIFFs through `rasters`, and NetCDF and Zarr through
`stores`. `collection` sorts many files into bands, masks and `dates`, by what is known of the
archives' `products`, and `masks` applies those. `targets` writes the results aside and then renames
them.
"""
