"""Fill the gaps of one window of a stack, given the model of its layers.

The `model` is a `cross_spectrum` on a `torus`, and `periodogram` estimates that from a completed
stack, of which `first_guess` gives the first. `prediction` is the way in. It has the `solver`
cokrige the gaps, starting from the `pyramid`, which fills from coarse to fine without iterating.
The solver's preconditioner is `multilevel`, on ever coarser `grids`.
"""
