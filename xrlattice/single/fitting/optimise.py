"""Fisher scoring with damping, a secant correction and linear constraints.

Fisher scoring for Vecchia's likelihood follows Guinness (2019, arXiv:1905.08374). The damping is
Levenberg and Marquardt's. The secant update, its sizing, and the choice at each step between the
plain and the corrected model are those of NL2SOL: Dennis, Gay and Welsch (1981), "An adaptive
nonlinear least-squares algorithm", ACM Transactions on Mathematical Software 7(3), 348-368.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.exceptions import SingularModelError, UnresolvedSpectrumError
from xrlattice.core.linalg import scaled_eigh
from xrlattice.core.types import Array
from xrlattice.models.covariance.steepness import log_steepness, with_steepness
from xrlattice.models.families.density import Constraints, Density, Limits
from xrlattice.single.fitting.likelihoods.base import Derivatives, Likelihood, Profile

# Beside unit curvature this is as good as none, but it keeps a singular model solvable.
_MIN_DAMPING = 1e-9
# A step this damped is too short to change the deviance beyond rounding.
_MAX_DAMPING = 1e5
# Gains are summed over so many steps, as one alone may be small on a curved ridge.
_PATIENCE = 5
# Damping does not shorten a step that a bound limits, so it is raised until the step shrinks so.
_BACKTRACK = 0.7
# Every coordinate is taken to have at least this curvature.
_RIDGE = 1e-6


class Point:
    """A density with its deviance, and its derivatives once they are asked for."""

    def __init__(self, density: Density, profile: Profile, derivatives: Derivatives | None) -> None:
        self.density, self.profile, self._derivatives = density, profile, derivatives
        self._slopes: tuple[Array, Array] | None = None

    @classmethod
    def at(cls, likelihood: Likelihood, density: Density) -> Point | None:
        """Evaluate the likelihood at a density, or return None if float64 cannot compute it."""
        density = likelihood.prepared(density)
        try:
            with np.errstate(divide="raise", over="raise", invalid="raise"):
                return cls(density, *likelihood(density))
        except (SingularModelError, UnresolvedSpectrumError, FloatingPointError):
            return None

    def slopes(self) -> tuple[Array, Array] | None:
        """Return the gradient and the expected Hessian, or None if they are not finite."""
        if self._derivatives is not None:
            slopes, self._derivatives = self._derivatives(), None  # frees the factorisation
            self._slopes = slopes if all(np.isfinite(part).all() for part in slopes) else None
        return self._slopes


class Optimum(NamedTuple):
    point: Point
    converged: bool

    @property
    def density(self) -> Density:
        return self.point.density.unpacked

    @property
    def profile(self) -> Profile:
        return self.point.profile

    @property
    def deviance(self) -> float:
        return self.point.profile.deviance


def bounds_of(density: Density, limits: Limits) -> Constraints:
    bounds = density.constraints(limits)
    return (
        bounds if limits.steepness == np.inf else with_steepness(bounds, density, limits.steepness)
    )


def _try_step(
    likelihood: Likelihood, density: Density, step: Array, limits: Limits
) -> Point | None:
    if not step.any():
        return None
    moved = density.moved(step, limits)
    # The bound on steepness is curved, so a step along it may overshoot a little.
    most = np.log(3 * limits.steepness)
    with np.errstate(all="ignore"):
        if most < np.inf and most < log_steepness(moved) > log_steepness(density):
            return None
    return Point.at(likelihood, moved)


class _Quadratic:
    """A quadratic model of the deviance, within linear bounds."""

    def __init__(self, gradient: Array, hessian: Array, bounds: Constraints) -> None:
        self.gradient, self.hessian, self.bounds = gradient, hessian, bounds
        self._scale, self._eigenvalues, vectors = scaled_eigh(hessian, _RIDGE)
        self._vectors = vectors / self._scale[:, None]

    def gain(self, step: Array) -> float:
        return float(-step @ (self.gradient + self.hessian @ step / 2))

    def backtrack(self, failed: Array, damping: float) -> tuple[Array, float]:
        """Return a step clearly shorter than one that failed, and the damping that gives it."""
        most = _BACKTRACK * np.linalg.norm(self._scale * failed) or np.inf
        while True:
            damping = max(8 * damping, 1e-4)
            step = self.step(damping)
            if damping > _MAX_DAMPING or np.linalg.norm(self._scale * step) < most:
                return step, damping

    def step(self, damping: float) -> Array:
        """Return the step to the damped model's minimum within the bounds, or zero on failure."""
        normals, slack, _ = self.bounds
        whitener = self._vectors / np.sqrt(self._eigenvalues + damping)
        free = -whitener @ (self.gradient @ whitener)
        violation = -slack - normals @ free
        if (violation <= 0).all():
            return free
        # The nearest feasible point, by Lawson and Hanson's reduction to NNLS.
        whitened = normals @ whitener
        lengths = np.sqrt((whitened**2).sum(axis=1)) + 1e-300
        distances = violation / lengths
        unit = distances.max()
        system = np.vstack([whitened.T / lengths, np.maximum(distances / unit, -1e6)])
        target = np.append(np.zeros(len(free)), 1.0)
        try:
            weights = scipy.optimize.nnls(system, target, maxiter=50 * len(target))[0]
        except RuntimeError:
            return np.zeros_like(free)
        residual = system @ weights - target
        if not residual[-1] < 0:
            return np.zeros_like(free)
        step = free - whitener @ residual[:-1] * (unit / residual[-1])
        # Rounding in a near-singular model can leave the step well outside.
        return step / max(1.0, (-normals @ step / (2 * slack + 1e-3)).max())


def remaining_gain(point: Point, limits: Limits) -> float:
    """Return the deviance that one undamped step is predicted to gain."""
    slopes = point.slopes()
    if slopes is None:
        return np.inf
    model = _Quadratic(*slopes, bounds_of(point.density, limits))
    return abs(model.gain(model.step(_MIN_DAMPING)))


class _Secant:
    """A correction for what the expected Hessian misses, learnt from gradients.

    On real data it misses much.
    """

    def __init__(self, size: int) -> None:
        self.correction = np.zeros((size, size))
        self.trusted = False

    def judge(self, step: Array, plain_gain: float, gain: float) -> None:
        """Trust the correction if it would have predicted the last step's gain better."""
        corrected = plain_gain - step @ self.correction @ step / 2
        self.trusted = bool(abs(corrected - gain) <= abs(plain_gain - gain))

    def learn(self, step: Array, change: Array, expected: Array) -> None:
        missing, known = change - expected @ step, step @ self.correction @ step
        if known:
            self.correction *= min(1.0, abs(step @ missing / known))
        error, weight = missing - self.correction @ step, expected @ step
        size = step @ weight
        if size > 0:
            update = np.outer(error, weight) / size
            self.correction += update + update.T - step @ error / size**2 * np.outer(weight, weight)

    def apply(self, expected: Array) -> Array:
        """Return the corrected Hessian, kept within a factor of the expected one."""
        if not self.trusted or not self.correction.any():
            return expected
        scale, eigenvalues, vectors = scaled_eigh(expected, _RIDGE)
        roots = np.sqrt(np.maximum(eigenvalues, 1e-12))
        inverse, root = vectors / roots / scale[:, None], vectors * roots * scale[:, None]
        ratios, turn = np.linalg.eigh(inverse.T @ self.correction @ inverse)
        root = root @ turn
        return (root * np.clip(1 + ratios, 0.05, 1e3)) @ root.T


def _gained(history: list[float], steps: int) -> float:
    return history[-1 - steps] - history[-1] if len(history) > steps else np.inf


def minimise(
    likelihood: Likelihood,
    point: Point,
    limits: Limits,
    tolerance: float,
    max_steps: int,
    stall: float,
) -> Optimum:
    """Descend until less than `tolerance` of deviance is left to gain. It never ends higher.

    On a ridge it ends when several steps together gain less than `stall`.
    """
    slopes = point.slopes()
    secant, damping = _Secant(len(slopes[0]) if slopes else 0), 1e-4
    history = [point.profile.deviance]
    while slopes is not None and len(history) <= max_steps:
        (gradient, expected), density = slopes, point.density
        model = _Quadratic(gradient, secant.apply(expected), bounds_of(density, limits))
        undamped = model.step(_MIN_DAMPING)
        remaining, solved = model.gain(undamped), bool(undamped.any() or not gradient.any())
        if 0 < remaining < tolerance:
            return Optimum(point, True)
        step = undamped if damping <= _MIN_DAMPING else model.step(damping)
        while True:
            predicted = model.gain(step)
            if damping > _MAX_DAMPING or (step.any() and predicted < tolerance / 30):
                # A search that never left its start has found no optimum, unless it began at one.
                return Optimum(
                    point, len(history) > 1 or (solved and remaining < max(tolerance, 1))
                )
            trial = _try_step(likelihood, density, step, limits)
            if trial and trial.profile.deviance < history[-1]:
                break
            step, damping = model.backtrack(step, damping)
        point, gain = trial, history[-1] - trial.profile.deviance
        history.append(point.profile.deviance)
        # A step that did as predicted and gained little leaves far less behind.
        if (
            predicted / 2 < gain < min(1.3 * predicted, 3 * tolerance) and damping < 1e-3
        ) or _gained(history, _PATIENCE) < max(4 * tolerance, stall):
            return Optimum(point, True)
        change = 0.1 if gain > 0.7 * predicted else 1 if gain > 0.25 * predicted else 4
        damping = max(damping * change, _MIN_DAMPING)
        secant.judge(step, float(-step @ (gradient + expected @ step / 2)), gain)
        slopes = point.slopes()
        same_chart = np.array_equal(np.sign(point.density.chart()), np.sign(density.chart()))
        if slopes is not None and same_chart and gain < 0.01 * likelihood.n_used:
            secant.learn(step, slopes[0] - gradient, slopes[1])
        else:
            secant = _Secant(len(gradient))
    # A last stretch that gains less than chance would is a flat ridge, not a failure.
    return Optimum(point, _gained(history, 2 * _PATIENCE) < 1)
