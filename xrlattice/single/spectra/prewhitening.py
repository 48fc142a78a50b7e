"""The spectrum of a raster, prewhitened by a pilot fit where there are edges or gaps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.families.family import Sum
from xrlattice.single.fitting.problem import Problem
from xrlattice.single.fitting.shortlist import best_family, default_families
from xrlattice.single.spectra.estimate import (
    Smoothing,
    SpectralEstimate,
    needs_pilot,
    plain_estimate,
    prewhitened_estimate,
)
from xrlattice.single.spectra.periodogram import least_squares_residuals


def standardised_residuals(problem: Problem) -> Array:
    """Return the finest windows of a problem, less their least-squares mean."""
    return least_squares_residuals(problem.parts[0], problem.spec.mean)


def spectral_estimate(problems: Sequence[Problem], smoothing: Smoothing) -> SpectralEstimate:
    """Estimate the joint spectrum of problems with the same gaps, in the units of their data."""
    if problems[0].spec.finite:
        raise ValueError(
            f"The boundary {problems[0].spec.boundary} has no spectrum. Use 'plane' or 'torus' "
            "here."
        )
    units = [problem.scaling.scales[0] for problem in problems]
    residuals = np.array(
        [standardised_residuals(p) * unit for p, unit in zip(problems, units, strict=True)]
    )
    wraps = problems[0].parts[0].wraps
    if not needs_pilot(residuals, wraps):
        return plain_estimate(residuals, smoothing)
    shortlist = [f for f in default_families(problems[0].spec) if not isinstance(f, Sum)]
    pilots = []
    for problem, unit in zip(problems, units, strict=True):
        # A pilot need not be the exact optimum, so the last stage is spared.
        stage = max(problem.search.last - 1, 0)
        optimum = problem.search.fit(best_family([problem], shortlist, last_stage=stage), stage)
        pilots.append(optimum.density.scaled(optimum.profile.multiplier * unit**2))
    return prewhitened_estimate(residuals, wraps, pilots, smoothing)
