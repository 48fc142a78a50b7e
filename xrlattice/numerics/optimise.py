"""Fisher scoring with damping, a secant correction and linear constraints."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy

from xrlattice.families.base import Array, Constraints, Density, Limits
from xrlattice.numerics.likelihood import Derivatives, Likelihood, Profile, SingularModelError
from xrlattice.numerics.panels import UnresolvedSpectrumError

_MIN_DAMPING = 1e-9
_MAX_DAMPING = 1e5
_PATIENCE = 5


@dataclasses.dataclass(frozen=True)
class Optimum:
    density: Density
    profile: Profile
    converged: bool

    @property
    def deviance(self) -> float:
        return self.profile.deviance


def try_evaluate(likelihood: Likelihood, density: Density) -> tuple[Profile, Derivatives] | None:
    """The likelihood at a density, or None if float64 cannot compute it."""
    try:
        return likelihood(density)
    except (SingularModelError, UnresolvedSpectrumError):
        return None


def _constrained_step(
    gradient: Array, hessian: Array, damping: float, bounds: Constraints
) -> Array:
    """The minimum of the damped quadratic model within the bounds."""
    scale = np.sqrt(np.diag(hessian) + 1e-6)
    eigenvalues, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    whitener = vectors / np.sqrt(np.maximum(eigenvalues, 0) + damping) / scale[:, None]
    free = -whitener @ (gradient @ whitener)
    shortfall = -bounds.room - bounds.normals @ free
    if (shortfall <= 0).all():
        return free
    # The nearest feasible point, by Lawson and Hanson's reduction to non-negative least squares.
    normals = bounds.normals @ whitener
    lengths = np.sqrt((normals**2).sum(axis=1)) + 1e-300
    distances = shortfall / lengths
    unit = distances.max()
    system = np.vstack([normals.T / lengths, np.maximum(distances / unit, -1e6)])
    target = np.append(np.zeros(len(free)), 1.0)
    try:
        residual = (
            system @ scipy.optimize.nnls(system, target, maxiter=50 * len(target))[0] - target
        )
    except RuntimeError:
        return np.zeros_like(free)
    if not residual[-1] < 0:
        return np.zeros_like(free)
    step = free - whitener @ residual[:-1] * (unit / residual[-1])
    # Rounding in a near-singular model can leave the step well outside.
    used = -bounds.normals @ step
    return step / max(1.0, (used / (2 * bounds.room + 1e-3)).max())


def remaining_gain(density: Density, gradient: Array, hessian: Array, limits: Limits) -> float:
    """The deviance that one undamped step promises to gain."""
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return np.inf
    step = _constrained_step(gradient, hessian, _MIN_DAMPING, density.constraints(limits))
    return float(-step @ (gradient + hessian @ step / 2))


class _Secant:
    """What the expected Hessian misses, learnt from gradients. On real data it misses much."""

    def __init__(self, size: int) -> None:
        self.correction = np.zeros((size, size))
        self.trusted = False

    def learn(self, step: Array, change: Array, expected: Array) -> None:
        missing = change - expected @ step
        known = self.correction @ step
        if step @ known:
            self.correction *= min(1.0, abs(step @ missing / (step @ known)))
        error = missing - self.correction @ step
        weight = expected @ step
        size = step @ weight
        if size > 0:
            update = np.outer(error, weight) / size
            self.correction += (
                update + update.T - (step @ error) / size**2 * np.outer(weight, weight)
            )

    def apply(self, expected: Array) -> Array:
        """The corrected Hessian, kept within a factor of the expected one."""
        if not self.trusted:
            return expected
        scale = np.sqrt(np.diag(expected) + 1e-6)
        eigenvalues, vectors = np.linalg.eigh(expected / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(eigenvalues, 1e-12))
        inverse, root = vectors / roots / scale[:, None], vectors * roots * scale[:, None]
        ratios, turn = np.linalg.eigh(inverse.T @ self.correction @ inverse)
        root = root @ turn
        return (root * np.clip(1 + ratios, 0.05, 1e3)) @ root.T


def minimise(
    likelihood: Likelihood,
    density: Density,
    limits: Limits,
    *,
    tolerance: float,
    max_steps: int,
    evaluated: tuple[Profile, Derivatives] | None = None,
) -> Optimum:
    """Descend until less than `tolerance` of deviance is left to gain. It never ends higher."""
    profile, derivatives = evaluated or likelihood(density)
    gradient, expected = derivatives()
    secant, damping, history = _Secant(len(gradient)), 1e-4, [profile.deviance]
    for _ in range(max_steps):
        if not (np.isfinite(gradient).all() and np.isfinite(expected).all()):
            break
        bounds, hessian = density.constraints(limits), secant.apply(expected)
        boldest = _constrained_step(gradient, hessian, _MIN_DAMPING, bounds)
        if 0 < -boldest @ (gradient + hessian @ boldest / 2) < tolerance or not gradient.any():
            return Optimum(density, profile, True)
        while True:
            step = _constrained_step(gradient, hessian, damping, bounds)
            hoped = -step @ (gradient + hessian @ step / 2)
            if damping > _MAX_DAMPING or (step.any() and hoped < tolerance / 100):
                return Optimum(density, profile, True)
            moved = density.moved(step, limits)
            trial = try_evaluate(likelihood, moved) if step.any() else None
            if trial and trial[0].deviance < profile.deviance:
                break
            damping = max(damping * 8, 1e-5)
        gain = profile.deviance - trial[0].deviance
        damping = max(
            damping * (0.1 if gain > 0.7 * hoped else 1 if gain > 0.25 * hoped else 4), _MIN_DAMPING
        )
        plain = -step @ (gradient + expected @ step / 2)
        secant.trusted = abs(plain - step @ secant.correction @ step / 2 - gain) <= abs(
            plain - gain
        )
        same_chart = np.array_equal(np.sign(moved.chart()), np.sign(density.chart()))
        density, (profile, derivatives) = moved, trial
        history.append(profile.deviance)
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < max(
            4 * tolerance, 0.01
        ):
            return Optimum(density, profile, True)
        before, (gradient, expected) = gradient, derivatives()
        if same_chart and gain < 0.01 * likelihood.n_used:
            secant.learn(step, gradient - before, expected)
        else:
            secant = _Secant(len(gradient))
    # A last stretch that gains less than chance would is a flat ridge, not a failure.
    stalled = len(history) > 2 * _PATIENCE and history[-1 - 2 * _PATIENCE] - history[-1] < 1
    return Optimum(density, profile, stalled)
