"""What a field is, and how it is observed.

`families` turns parameters into a spectral density, and `covariance` turns that into what holds
between cells. `observations` describes the data of a slice: its mean, its transform and its gaps.
"""
