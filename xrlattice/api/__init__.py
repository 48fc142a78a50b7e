"""The public functions, with their docstrings and their result's labels.

Each checks its arguments with `labelled`, hands the work to `pipeline`, and labels the result.
The modules `fit` and `select` estimate models, which `diagnose` and `residuals` (with `outliers`)
check. `fill` has `interpolate`, `krige` and `simulate`, and `aggregate` their means over areas.
`downscale` goes to a finer grid, and `anomalies` and `time_trend` find changes in time.
`validate` scores a fill on hidden cells, and `datasets` lets four of those take a Dataset.
`spectra`, `inverse_correlation` and `varma` need no model, `autologistic` and `areal` have models
of their own, and `plot` draws. `xrlattice.accessor` makes each function a method.
"""
