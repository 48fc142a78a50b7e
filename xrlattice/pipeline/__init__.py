"""From a user's call to the jobs that answer it.

`fit` finds the models of a labelled raster. `fill` runs any work that needs a prediction, window by
window. `checks` has what `validate` and `outliers` do around such a run. `change` follows each
pixel through all of its dates.
"""
