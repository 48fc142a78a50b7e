"""The ways to fit, above and besides maximum likelihood.

`lattice` is `method=` of `fit`: it hands "ml" to `fitting`, and has the pseudo-likelihood and the
spectral method itself. `autologistic` fits and draws binary fields. Both regress on the sums of
`neighbour_sums`. `areal` fits CAR and SAR models to regions that lie on no grid.
"""
