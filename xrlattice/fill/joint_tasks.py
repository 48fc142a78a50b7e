"""What each task of `kriging.tasks` computes when the layers are modelled together."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.covariance.simulate import child_seeds
from xrlattice.fill.tasks import (
    Arrays,
    Draws,
    Fill,
    Krige,
    OutlierTests,
    Request,
    Residuals,
    Task,
)
from xrlattice.fill.totals import BY_ZONE, Totals, summed
from xrlattice.joint.outliers import suspect_p_values
from xrlattice.joint.prediction import StackKriging
from xrlattice.joint.stack import Stack
from xrlattice.joint.variance import Variances, draw_seeds

# A zone's or an η's variance cannot be smoothed as a gap's can. So many leave its root within 13%.
_LEAST_DRAWS = 32


class _Period(NamedTuple):
    """One period, with the window's request and what earlier periods have solved of its layers."""

    system: StackKriging
    stack: Stack
    request: Request
    earlier: Arrays


@functools.singledispatch
def _solve(task: Task, period: _Period) -> Arrays:
    """Over (..., the period's layer, *lattice), before the window's share is applied."""
    raise NotImplementedError


@_solve.register
def _fill(task: Fill, period: _Period) -> Arrays:
    return {"prediction": period.system.prediction}


@_solve.register
def _krige(task: Krige, period: _Period) -> Arrays:
    system, variances = period.system, Variances(period.system)
    factors = system.scales * variances.factors(task.adaptive)
    return {"prediction": system.prediction, "variance": variances.of_gaps * factors**2}


@_solve.register
def _draws(task: Draws, period: _Period) -> Arrays:
    system, key = period.system, (*period.request.key, int(period.system.model.layers[0]))
    seeds = child_seeds(np.random.SeedSequence(task.entropy, spawn_key=key), task.count)
    # Layers that an earlier period has drawn count as observed, so draws run on across periods.
    given = period.earlier["errors"][:, system.model.layers]
    varying = np.isnan(period.stack.constants[system.model.layers])
    drawn = ~np.isnan(given[0]) & system.torus.spread(system.seen & varying)
    linked = system.with_values(np.where(drawn, 0, system.values)) if drawn.any() else system
    linked.draw_tolerance = system.tolerance
    errors = linked.errors(seeds, np.where(drawn, given, 0) if drawn.any() else None)
    factors = np.broadcast_to(Variances(system).factors(task.adaptive), system.values.shape)
    return {"prediction": system.prediction, "errors": np.array(list(errors)), "factors": factors}


@_solve.register
def _totals(task: Totals, period: _Period) -> Arrays:
    system, request = period.system, period.request
    wanted = request.targets[system.model.layers]
    variances, found = Variances(system), {"prediction": system.prediction}
    factors = np.broadcast_to(variances.factors(task.adaptive), wanted.shape)
    if not task.transform.is_identity:
        found["cell_variance"] = variances.of_gaps * (system.scales * factors) ** 2
        factors = factors * task.slopes(system.prediction, found["cell_variance"], wanted)
    seeds, products, cover = draw_seeds(system, _LEAST_DRAWS), np.zeros(()), task.cover(request)
    weights = wanted * factors * request.weights
    for errors in system.errors(seeds, of_means=False):
        errors *= weights
        products = products + summed(cover, request.share * errors) * summed(cover, errors)
    shared = np.zeros((task.terms, *wanted.shape))
    shared[0] = factors * system.scales * system.torus.spread(np.sqrt(system.mean_variances))
    of_zones = task.of_variances(products / len(seeds), cover, request.share * wanted)
    return {**found, "shared": shared, **of_zones}


@_solve.register
def _residuals(task: Residuals, period: _Period) -> Arrays:
    system, variances = period.system, Variances(period.system, _LEAST_DRAWS)
    eta, standardized, whitened = np.full((3, *system.values.shape), np.nan)
    eta[system.seen] = system.scales[system.seen] * variances.weights / variances.precisions
    standardized[system.seen] = variances.weights / np.sqrt(variances.precisions)
    # Only a draw of the gaps, and not their mean, leaves the cells beside them with unit variance.
    drawn = system.completed + system.seen_errors(draw_seeds(system, 1)[:1])[0]
    whitened[system.seen] = system.torus.cropped(system.solver.spectrum.whitened(drawn))
    return {
        "eta": eta,
        "prediction": system.values - eta,
        "standardized": standardized,
        "whitened": whitened,
    }


@_solve.register
def _outliers(task: OutlierTests, period: _Period) -> Arrays:
    system, stack = period.system, period.stack
    layout = stack.layout.of_layers(system.model.layers)

    def without(values: Array) -> StackKriging:
        """A model learnt from the faults too would take them for ordinary."""
        if stack.given is not None:
            return system.with_values(values)
        return system.with_values(values, Stack(values, layout, stack.wraps).refitted(system.model))

    return {"p_value": suspect_p_values(system, layout.dates, task.level, without)}


def _of_constants(task: Task, constants: Array) -> Arrays:
    """A constant layer is its constant, without error."""
    known = {"prediction": constants, "p_value": 1 + 0 * constants}
    return {name: known.get(name, 0 * constants) for name in task.solved}


def solve_stack(
    task: Task, stack: Stack, request: Request, tolerance: float, advance: Callable[[], object]
) -> Arrays:
    """As `Task.solve`, for targets over (layer, *lattice). What has no model is NaN."""
    shape = stack.values.shape
    lattice: Any = [slice(None)] * (len(shape) - 1)
    own_dims = {"errors": task.outputs.get("draws", ()), **task.outputs}
    solved = {name: np.empty((*own_dims.get(name, ()), *shape)) for name in task.solved}
    constants = stack.constants.reshape(-1, *[1] * len(lattice))
    for name, values in _of_constants(task, constants).items():
        solved[name][...] = values
    wanted = np.array([layer.any() for layer in request.targets & (request.share > 0)])
    # Later periods need the earlier ones' draws as the model made them, so factors wait.
    solved["factors"] = np.ones(shape if "errors" in solved else (shape[0], *[1] * len(lattice)))
    by_zone: dict[str, Array] = {}
    for system in stack.systems(wanted, task.adaptive, tolerance, advance):
        owned, layers = system.model.owned, system.model.layers[system.model.owned]
        for name, values in _solve(task, _Period(system, stack, request, solved)).items():
            if name == BY_ZONE:
                by_zone.setdefault(name, np.zeros((shape[0], values.shape[1])))[layers] = values[
                    owned
                ]
            else:
                solved[name][..., layers, *lattice] = values[..., owned, *lattice]
    factors = solved.pop("factors")
    for name, values in solved.items():
        # Windows draw independently, so square roots of their shares keep the variance.
        values *= factors * np.sqrt(request.share) if name == "errors" else request.share
    return solved | by_zone
