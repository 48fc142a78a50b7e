"""Covariances, likelihoods, the optimiser, kriging and simulation, on plain arrays."""
