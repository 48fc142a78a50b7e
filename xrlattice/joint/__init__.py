"""Model the layers of a stack, such as its dates and bands, together, on plain arrays.

`layers` says what each layer is. `screen` finds the cells not to trust, `learn` finds the model,
`solve` fills the gaps with it, and `errors` says how far that fill may be off. `ground` is the
model in time, and `scene` cuts a large stack into regions. `change` finds alerts and trends.
"""
