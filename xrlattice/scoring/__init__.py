"""Predictive distributions, and how well they match cells that were hidden. Plain arrays only.

`holdout` picks the cells to hide, and `scores` scores a fill of them, such as one of the
`baselines`. `predictive` takes normal distributions back through a transform, to the data's units.
`calibration` scales standard errors so that they hold on such cells.
"""
