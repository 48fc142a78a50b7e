"""The ground under a stack's dates: what changes steadily or lasts, without what one date saw.

An observation is the ground plus its date's own effect, whose size is learnt for each date and
scale. `stack` is the way in: it turns layers into the moments of each group of bands, and gives
each group a `posterior`. That takes out the sudden `steps`, has `completion` fill the gaps of the
observed `dates`, and splits them into `scales`. Each scale may have a `regression` on other
variables. It gets a `scale_model` of the `terms` in time, and a `scale_smoother` applies that.

`model` holds all that was learnt. `errors` draws from the posterior, and `haze` says where a date
is so far from the ground that it should be replaced. `fusion` improves a missing date with a coarse
sensor's image, which it sees through a `sensor_view`.
"""
