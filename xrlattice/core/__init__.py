"""What every package uses, and none of the statistics.

`types` names the plain arrays, and `geometry` has offsets, distances and wrapping on a grid.
`exceptions` has the errors and statuses, and `failures` the one policy that turns the first into
the second. `threads` spreads loops over the cores that `resources` finds, while `blas` keeps the
linear algebra library from competing. `allocator` says when freed memory goes back to the system.
`linalg` has what scipy lacks, such as conjugate gradients on any operator. `smoothing` takes local
means, and `robust` medians. `caching` and `progress` are a cached property and a progress bar.
`temporary` makes folders that a killed process does not leave for long.
`compiled` has every loop that numba compiles.
"""
