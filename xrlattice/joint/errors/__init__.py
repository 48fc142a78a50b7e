"""How far the fill of one window may be from the truth.

`model` gives every standard error that is reported by default. It scales the pyramid's variance by
a calibration on the `features` of each cell. `draws` simulates the errors, which says how they go
together. From those draws, `drawn_variances` finds the variances of the Gaussian model itself, for
`adaptive=False`, for zones and for η. `format_2` serves the saved fits whose calibration was made
for the drawn variances.
"""
