"""Tile geometry and dask graphs."""
