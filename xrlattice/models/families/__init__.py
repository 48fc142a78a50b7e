"""From parameters to spectral densities.

A `family.Family` names parameters and builds a `density.Density` from their values. The density
gives f, its derivatives and its valid region, and the other packages see nothing else. `rational`
(CAR, RSD and their kin) uses `rational_density`, which is made of two of `stencil`, on the lags of
`lags`. `intrinsic`, `arma`, `separable` and `genssar` each hold a family with its density.
`sum_density` and `derived` make densities from others, and `serialise` writes a family as JSON.
"""
