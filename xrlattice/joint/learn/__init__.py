"""Learn the model of a stack whose layers are modelled together.

`periods` gives each period of a window its model, which `estimate` learns from the pixels that its
layers share. `relevance` leaves out the covariates that match nothing. `support` says in which gaps
such a model has nothing to go on, so that the ground must take its place.
"""
