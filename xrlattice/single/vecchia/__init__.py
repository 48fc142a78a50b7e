"""Vecchia's approximation: each cell given a few earlier neighbours.

`ordering` orders the cells from coarse to fine, and finds the pattern of neighbours of each.
`patterns` reduces the data to those patterns, for the likelihood in `fitting.likelihoods.vecchia`.
`preconditioner` makes of them the sparse factor that speeds up kriging and whitens residuals.
`gap_factor` is the like of that for the gap cells given the observed ones.
"""
