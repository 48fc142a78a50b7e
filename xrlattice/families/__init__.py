"""Stencils and spectral densities, on plain arrays."""
