"""From a DataArray to plain arrays and back: dims, orientation, nodata and georeferencing."""
