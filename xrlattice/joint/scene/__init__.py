"""Handle stacks that are too large for one window, on plain arrays.

`regions` cuts them up. `sample` picks the patches from which the fine scales are learnt. `overview`
solves a coarse copy of the whole scene, from which each region starts.
"""
