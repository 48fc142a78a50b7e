"""One way for the functions that krige to run a task, layer by layer or jointly."""

from __future__ import annotations

import dataclasses
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.resources import require_memory
from xrlattice.drivers.choose_transform import checked, transform_for
from xrlattice.drivers.joint_fit import Sample, SceneModels
from xrlattice.drivers.stack import RasterStack
from xrlattice.families.family import Family
from xrlattice.fill import run as fill
from xrlattice.fill.joint import JointFill
from xrlattice.fill.models import ModelLike, ResolvedModel, matched_periods, read_for, resolve
from xrlattice.fill.run import Limits, has_gaps
from xrlattice.fill.tasks import Krige, Task
from xrlattice.fill.totals import Totals
from xrlattice.fitting.shortlist import default_families, noisy_families
from xrlattice.inputs import options
from xrlattice.inputs.joint import Joint, JointRaster, is_joint, read_joint, refuse
from xrlattice.inputs.masks import read_masks
from xrlattice.inputs.options import Covariates
from xrlattice.inputs.screen import ScreenOption, read_repair, read_screen, with_wider_gaps
from xrlattice.inputs.transform import AUTO, Bounds, with_fitted
from xrlattice.joint import regions
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import Layer, Raster, read_raster
from xrlattice.results.fit import Fit
from xrlattice.results.joint_fit import JointFit
from xrlattice.results.model import Model
from xrlattice.tiling import dask_graphs

AnyModel = Family | Model | Fit | JointFit | None


class Plan(ABC):
    """A raster with the options of its model. Nothing has been fitted yet."""

    raster: Raster

    @property
    def screened(self) -> bool:
        return self.raster.unscreened is not None

    def limits(
        self,
        where: Any,
        max_distance: Any,
        tolerance: Any,
        max_gap: Any = None,
        repair: Any = False,
    ) -> Limits:
        if max_distance is not None and not (
            isinstance(max_distance, Real) and float(max_distance) >= 0
        ):
            raise ValueError(
                f"max_distance={max_distance!r} is not valid. Pass a number of cells, 0 or more."
            )
        distance = None if max_distance in (None, math.inf) else float(max_distance)
        return Limits(
            read_masks(self.raster, where, max_gap),
            distance,
            options.tolerance_of(tolerance),
            repair=read_repair(repair, screened=self.screened),
        )

    @abstractmethod
    def run(self, task: Task, title: str, what: str, limits: Limits) -> Mapping[str, Any]:
        """The results, each over (*its own dims, *stack, *lattice). `what` begins a refusal."""


def _require_noise(resolved: ResolvedModel) -> None:
    if resolved.source is not None and not (family := resolved.source.family)._has_noise():
        raise ValueError(
            f"denoise=True removes the Noise() term, and {family!r} has none. Fit "
            f"{family!r} + Noise(), or pass no model."
        )


@dataclasses.dataclass
class _SeparatePlan(Plan):
    raster: Raster
    model: ModelLike
    trend: str | None
    covariates: Covariates
    progress: bool | None

    def _resolved(self, task: Task, masks: dict[str, Layer], denoise: bool) -> ResolvedModel:
        raster, model = self.raster, self.model
        if task.summed and isinstance(model, Family | None) and not has_gaps(raster, masks):
            return ResolvedModel(RasterStack.of(raster, self.trend, self.covariates), None)
        families = noisy_families if denoise else default_families
        return resolve(
            raster, model, self.trend, self.covariates, self.progress, families, fills=task.fills
        )

    def run(self, task: Task, title: str, what: str, limits: Limits) -> Mapping[str, Any]:
        masks, tolerance, raster = limits.masks, limits.tolerance, self.raster
        fill.require_memory_for(raster, self.model, task.rows, what)
        denoise = isinstance(task, Krige) and task.denoise
        resolved = self._resolved(task, masks or {}, denoise)
        if denoise:
            _require_noise(resolved)
        if isinstance(task, Totals):  # one for each term of the mean, the constant and the anchors
            task = dataclasses.replace(task, terms=len(resolved.stack.spec.mean.names) + 2)
        if denoise or not task.fills:  # only the exact solver weighs every observed cell
            tolerance = 0.0
        elif tolerance is None:
            tolerance = 0.0 if raster.n_cells <= options.EXACT_CELLS else options.DEFAULT_TOLERANCE
        return fill.run(resolved, task, title, limits._replace(tolerance=tolerance), self.progress)


@dataclasses.dataclass
class _JointPlan(Plan):
    raster: Raster
    stack: JointRaster
    fit: JointFit | None
    screens: bool
    progress: bool | None

    @property
    def screened(self) -> bool:
        return self.screens or super().screened

    def _contexts(self) -> list[Any]:
        """For each separate stack its `SceneModels`, as a task if the raster is lazy."""
        stack, raster = self.stack, self.raster
        indices, sample = list(np.ndindex(*stack.separate_shape)), Sample.of(stack)
        periods = [None] * len(indices) if self.fit is None else matched_periods(self.fit, stack)
        call: Any = dask_graphs.delayed if raster.lazy else operator.call
        return [
            call(sample.with_screen, own, sample.stored(raster, index))
            if self.screens
            else call(SceneModels, own, None)
            for index, own in zip(indices, periods, strict=True)
        ]

    def _require_memory(self, job: JointFill, what: str) -> None:
        raster, layers = self.raster, len(self.stack.order.stored)
        remedy = "Take fewer layers, or fewer draws, at a time."
        require_memory(job.window_bytes, f"{what} one region of {layers:,} layers", remedy)
        if not raster.lazy:
            size = job.window_bytes + fill.RESULT_BYTES * job.task.rows * raster.source.size
            require_memory(size, f"{what} {raster.source.size:,} cells", fill.USE_CHUNKS)

    def run(self, task: Task, title: str, what: str, limits: Limits) -> Mapping[str, Any]:
        refuse(denoise=isinstance(task, Krige) and task.denoise)
        stack, raster = self.stack, self.raster
        values = RasterStack.of(raster, "constant", None)
        bounds = regions.region_bounds(raster.grid.shape, len(stack.order.stored))
        # With one window to solve, the bar counts its steps.
        alone = (
            not raster.lazy
            and math.prod([*stack.separate_shape, *(len(b) - 1 for b in bounds)]) == 1
        )
        job = JointFill(
            title, values.frame, task, bounds, False, limits.max_distance,
            limits.tolerance or options.DEFAULT_TOLERANCE, limits.areas, limits.repair,
            order=stack.order, screens=self.screens,
            progress=self.progress if alone else False,
        )  # fmt: skip
        self._require_memory(job, what)
        return fill.run_fill(
            job, values, limits, self._contexts(), False if alone else self.progress
        )


def _transformed(
    raster: Raster, model: AnyModel, bounds: Bounds, name: str | None, *, stay_lazy: bool
) -> Raster:
    if isinstance(model, Model) and name == AUTO:
        raise ValueError(
            "transform='auto' cannot be used with a Model, which is for one scale. Name that "
            "transform, or pass no model."
        )
    if not isinstance(model, Fit | JointFit):
        return raster.transformed(transform_for(raster, bounds, name, stay_lazy=stay_lazy))
    fitted = model._transform
    transform = with_fitted(fitted, bounds, name)
    checked(raster, transform, stay_lazy=True)  # the fit's own offset holds
    return raster.transformed(transform)


def raster_for(
    data: xr.DataArray, model: AnyModel, joint: Joint, dims: Dims, boundary: Boundary
) -> tuple[Raster, JointRaster | None]:
    """The raster, and its joint dims if it has any."""
    if isinstance(model, JointFit):
        stack = read_for(model, data, joint, dims, boundary)
    elif not is_joint(joint):
        return read_raster(data, dims, boundary), None
    elif model is None:
        stack = read_joint(data, joint, dims, boundary)
    else:
        raise TypeError(
            f"model= is a {type(model).__name__}, and with joint= it must be None or a JointFit. "
            "Leave it out, or pass the result of fit(joint=...)."
        )
    return stack.raster, stack


def plan_for(
    data: xr.DataArray,
    model: AnyModel,
    joint: Joint,
    dims: Dims,
    trend: str | None,
    covariates: Covariates,
    boundary: Boundary,
    progress: bool | None,
    bounds: Bounds = None,
    transform: str | None = None,
    screen: ScreenOption = False,
) -> Plan:
    width = read_screen(screen)
    raster, stack = raster_for(data, model, joint, dims, boundary)
    if stack is not None:
        refuse(trend=trend != "constant", covariates=covariates is not None)
    lazy_model = stack is not None or isinstance(model, Model)
    raster = _transformed(raster, model, bounds, transform, stay_lazy=lazy_model)
    raster = with_wider_gaps(raster, width)
    if isinstance(model, JointFit | None) and stack is not None:
        stack, screens = (
            dataclasses.replace(stack, raster=raster),
            width is None and stack.over_time,
        )
        return _JointPlan(raster, stack, model, screens, progress)
    assert not isinstance(model, JointFit)
    return _SeparatePlan(raster, model, trend, covariates, progress)
