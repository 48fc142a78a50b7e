"""Carry a fill from a user's call to the arrays of its result.

`call` holds the arguments. `plan` checks them, finds the `models`, and runs a `job` over the
raster's windows. That is a `single` fill, of each slice with its own model, or a `joint` one, of
all the layers together. On each window the job makes a `predictor`: a `single_predictor`, or a
`joint_predictor` and a `ground_predictor`, whose `layer_outputs` are gathered. One of the `tasks`
turns a predictor into outputs. `totals` is the task of `aggregate`, and a stack finds its errors by
`zone_draws`. `placement` puts the outputs on the grid, on blocks or on zones, and `units` takes
them back through any transform.

The windows of a single fill share an `overview` of their slice, and errors that `calibrate` has
checked. Those of a joint fill share a `scene`. `downscale` is a job of its own.
"""
