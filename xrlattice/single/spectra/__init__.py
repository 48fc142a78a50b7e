"""Spectra and inverse correlations that assume no family, and checks of one that does.

`periodogram` has the raw transforms, and `smoothing` the windows and the choice of their width.
`estimate` has the smoothed spectrum and all that follows from its inverse. Where there are edges or
gaps, `prewhitening` fits a pilot model, with which `periodic_fill` completes the data first.
`diagnostics` compares a model's residuals with what it implies, and `block_variances` the means of
blocks.
"""
