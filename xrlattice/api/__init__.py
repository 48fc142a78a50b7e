"""The public functions, with their docstrings and their result's labels.

Each checks its arguments with `inputs`, hands the work to `drivers`, and labels what comes back.
`fit` and `select` estimate models, and `diagnose` and `residuals` check them. `fill` and
`aggregate` predict. `spectra` and `inverse_correlation` need no model, `autologistic` and `areal`
have models of their own, and `plot` draws. `xrlattice.accessor` makes each a method.
"""
