"""The command line: `fill`, `aggregate`, `validate`, `downscale` and `anomalies`.

`main` runs them, and turns a user's mistake into one line, in the shell's `wording`. They share
their `options`. `paths` finds the input files, and `sources` opens them as a `source`: images
through `rasters`, catalogues through `stac`, and NetCDF and Zarr through `stores`.

Images and assets are `members`, whose `names` are looked up in the table of `products`.
`collection` sorts them into `dates`, `bands` and `masks`, each of which has its `codes`.
`encodings` brings them to one scale, and `stacking` mosaics and stacks them.

`companions` reads the noise and the covariates, `vectors` zones, and `stations` those in a CSV.
`targets` writes the results aside and then renames them.
"""
