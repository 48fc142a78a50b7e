"""Changes of the ground: what a new date shows, which changes last, and trends.

`monitor` goes through the dates of a window in order. For each, `expectation` predicts the pixels
from a summary of their `past`, `spread` gives the errors of that, and `level` foretells the whole
scene. `runs` confirms the changes that last.

`trend` fits a slope to each of many series, under a correlation in time that they share.
"""
