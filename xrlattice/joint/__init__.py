"""A stack whose layers, such as dates and bands, are modelled together, as plain arrays.

`layers` says what each layer is. `screen` finds the cells not to trust, `learn` finds the model,
and `solve` fills the gaps with it. `ground` is the model in time, and `scene` cuts a large stack
into regions.
"""
