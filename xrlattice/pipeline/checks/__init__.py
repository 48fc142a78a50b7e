"""Judge a fill or the data, around a run of the fill.

`validate` hides cells and scores their fill. `discoveries` cuts off the p-values of `outliers`.
"""
