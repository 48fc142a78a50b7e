"""Learn the model of a stack whose layers are modelled together.

`stack` gives each period of a window its model, which `estimate` learns from the pixels that its
layers share. Where they share none, their times relate them, by the kriging of `time_lags`:
`new_dates` places the dates that have too few cells, and `orbits` relates dates that never see the
same ground. `twins` are parts of one overpass, and are learnt as one layer. `relevance` leaves
out the covariates that match nothing.
"""
