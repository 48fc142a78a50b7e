"""All that knows xarray's labels: dims, coordinates, attributes and the CRS.

`raster` turns a DataArray into plain arrays and back. `inputs` checks the other arguments,
`results` has the classes that users get back, and `plots` draws them.
"""
