"""Turn a user's call into a job and run it: at once in memory, or as a dask graph."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xrlattice.core.resources import require_memory
from xrlattice.joint.scene import regions
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.dates import AddedDates, add_dates, date_names
from xrlattice.labelled.inputs.joint import (
    JointRaster,
    is_joint,
    read_joint,
    refuse,
    require_series,
)
from xrlattice.labelled.inputs.masks import read_masks
from xrlattice.labelled.inputs.noise import with_noise, without_noisiest, without_unknown_cells
from xrlattice.labelled.inputs.screen import read_repair, read_screen, with_wider_gaps
from xrlattice.labelled.inputs.transform import AUTO, with_fitted
from xrlattice.labelled.raster.read import Layer, Raster, read_raster
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.model import Model
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.families.family import Family
from xrlattice.models.observations.frame import NOISE, VALUES
from xrlattice.pipeline.fill.call import Call
from xrlattice.pipeline.fill.job import FillJob, Settings
from xrlattice.pipeline.fill.joint import JointFill
from xrlattice.pipeline.fill.models import ResolvedModel, is_tiled, resolve
from xrlattice.pipeline.fill.placement import OnGrid, Placement
from xrlattice.pipeline.fill.single import MAX_SOLVE_CELLS, REGION_CELLS, SingleFill, region_edges
from xrlattice.pipeline.fill.tasks import Task
from xrlattice.pipeline.fit.choose_transform import checked, transform_for
from xrlattice.pipeline.fit.joint_matching import matched_models, read_for
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.fitting.shortlist import default_families, noisy_families
from xrlattice.single.kriging.solver import DEFAULT_TOLERANCE
from xrlattice.tiling.run import run_job
from xrlattice.tiling.subsample import CountCells, window_shape
from xrlattice.tiling.tiles import Tiling

# Up to here an exact fill takes a few hundredths of a second.
_EXACT_CELLS = 128**2
# The overview of a larger slice would keep under one cell in 500 along each dim.
_MAX_LAZY_CELLS = 2**38
# A result is in float64, and two copies of it are made on the way.
RESULT_BYTES = 24
_USE_CHUNKS = "Open the raster with chunks=, or call .chunk(), so that it is done in parts."
_ON_GRID = OnGrid()
# The ground weighs each cell by its noise, so it can use much noisier ones than a joint fill.
_GROUND_NOISE_TOLERANCE = 25


@dataclasses.dataclass(frozen=True)
class Plan:
    """A checked call, for which nothing has been fitted yet. It has a `stack` if it is joint.

    `masks` are the layers beside the data, such as that of `where=`. If it `screens`, it learns
    which cells to distrust. With `times=`, the raster and the stack have the `added` dates too.
    """

    call: Call
    raster: Raster
    stack: JointRaster | None
    screens: bool
    masks: dict[str, Layer]
    settings: Settings
    added: AddedDates | None = None

    @property
    def given(self) -> Raster:
        """The user's raster, without added dates. Other arguments are aligned with it."""
        return self.raster if self.added is None else self.added.given.raster

    def with_masks(self, layers: Mapping[str, Layer]) -> Plan:
        """Return the plan with these further masks, which lie on the `given` raster."""
        masks = {
            k: self.added.carried(layer) if self.added else layer for k, layer in layers.items()
        }
        return dataclasses.replace(self, masks=self.masks | masks)

    def on_dates(self, result: xr.DataArray) -> xr.DataArray:
        """Select the dates of `times=` from a result, if that option was given."""
        return result if self.added is None else self.added.dates.picked(result)

    @property
    def screened(self) -> bool:
        return self.screens or self.raster.unscreened is not None

    def with_settings(self, **changes: Any) -> Plan:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def run(
        self, task: Task, title: str, what: str, placement: Placement = _ON_GRID
    ) -> Mapping[str, Any]:
        """Run a task, and return its results, each over (*its own dims, *stack, *lattice).

        `what` begins the message of a refusal, as in "Kriging".
        """
        raster, prepare = self.raster, self._single if self.stack is None else self._joint
        job, layers, contexts, progress = prepare(task, title, what, placement)
        chunks = raster.values.stored.chunks
        return run_job(
            job,
            layers | self.masks,
            lazy=raster.lazy,
            contexts=contexts,
            chunks=chunks and placement.chunks(job.tiling, chunks),
            dtype=raster.dtype if placement == _ON_GRID else float,
            progress=progress,
            lead=self.call.tuning.lead,
            spill_bytes=self.call.tuning.spill_bytes,
        )

    def _has_gaps(self) -> bool:
        raster, shape = self.raster, self.raster.grid.shape
        job = CountCells(Tiling.of_blocks(shape, window_shape(shape, REGION_CELLS)))
        layers = {VALUES: raster.values, **self.masks}
        return bool(run_job(job, layers, lazy=raster.lazy)["fillable"].any())

    def _require_memory(self, rows: int, what: str) -> None:
        raster = self.raster
        if raster.lazy and raster.n_cells > _MAX_LAZY_CELLS:
            raise ValueError(
                f"{what} a slice of {raster.n_cells:,} cells is too much for one graph: the limit "
                f"is {_MAX_LAZY_CELLS:,}. Work on it in parts, such as scene by scene."
            )
        in_parts = raster.lazy or is_tiled(self.call.model)
        cells = min(raster.n_cells, MAX_SOLVE_CELLS) if in_parts else raster.n_cells
        size = GridCovariance.bytes_per_cell(len(raster.grid.shape)) * cells
        size += RESULT_BYTES * rows * (cells if raster.lazy else raster.source.size)
        remedy = "Ask for fewer at a time." if raster.lazy else _USE_CHUNKS
        require_memory(size, f"{what} {raster.source.size:,} cells", remedy)

    def _single(
        self, task: Task, title: str, what: str, placement: Placement
    ) -> tuple[FillJob, dict[str, Layer], list[Any], bool | None]:
        call, raster, tolerance = self.call, self.raster, self.settings.tolerance
        self._require_memory(task.rows, what)
        learns_noise = call.denoise and raster.noise is None
        may_need_none = placement != _ON_GRID and not call.denoise
        if may_need_none and isinstance(call.model, Family | None) and not self._has_gaps():
            resolved = ResolvedModel(RasterStack.of(raster, call.trend, call.covariates), None)
        else:
            families = noisy_families if learns_noise else default_families
            resolved = resolve(
                raster, call.model, call.trend, call.covariates, call.progress, families,
                fills=task.fills,
            )  # fmt: skip
        if learns_noise:
            resolved.require_noise()
        if call.denoise or not task.fills:  # only the exact solver weighs every observed cell
            tolerance = 0.0
        elif tolerance is None:
            tolerance = 0.0 if raster.n_cells <= _EXACT_CELLS else DEFAULT_TOLERANCE
        stack, tiled = resolved.stack, resolved.tiled
        edges = region_edges(raster.grid.shape, raster.lazy, call.tuning)
        job = SingleFill(
            title=title,
            frame=stack.frame,
            task=task.for_mean(len(stack.spec.mean.names)),
            placement=placement,
            settings=dataclasses.replace(self.settings, tolerance=tolerance),
            edges=resolved.tile_edges if tiled else edges,
            tiled=tiled,
        )
        return job, stack.raw_layers, job.contexts(resolved, self.masks), call.progress

    def _joint(
        self, task: Task, title: str, what: str, placement: Placement
    ) -> tuple[FillJob, dict[str, Layer], list[Any], bool | None]:
        assert self.stack is not None
        call, raster, stack = self.call, self.raster, self.stack
        values, count = RasterStack.of(raster, "constant", None), stack.order.count
        edges = regions.region_edges(
            raster.grid.shape, [s < 0 for s in values.frame.steps], count, call.tuning.region_cells
        )
        # With one window to solve, the bar counts its steps.
        windows = math.prod([*stack.separate_shape, *(len(axis_edges) - 1 for axis_edges in edges)])
        alone = not raster.lazy and windows == 1
        job = JointFill(
            title=title,
            frame=values.frame,
            task=task,
            placement=placement,
            settings=self.settings,
            edges=edges,
            order=stack.order,
            screens=self.screens,
            time_dim=stack.dims[0] if stack.dims else None,
            dates=date_names(stack),
            progress=call.progress if alone else False,
        )
        remedy = "Take fewer layers, or fewer draws, at a time."
        require_memory(job.window_bytes, f"{what} one region of {count:,} layers", remedy)
        if not raster.lazy:
            size = job.window_bytes + RESULT_BYTES * task.rows * raster.source.size
            require_memory(size, f"{what} {raster.source.size:,} cells", _USE_CHUNKS)
        given = None
        if isinstance(call.model, JointFit):
            given = matched_models(call.model, stack, self.added)
        contexts = job.contexts(stack, given, call.progress)
        return (
            job,
            stack.layers | stack.sensor_layers | values.raw_layers,
            contexts,
            False if alone else call.progress,
        )


def _transformed(raster: Raster, call: Call, *, stay_lazy: bool) -> Raster:
    model, bounds, name = call.model, call.bounds, call.transform
    if isinstance(model, Model) and name == AUTO:
        raise ValueError(
            "transform='auto' cannot be used with a Model, which is for one scale. Name that "
            "transform, or pass no model."
        )
    if not isinstance(model, Fit | JointFit):
        return raster.transformed(transform_for(raster, bounds, name, stay_lazy=stay_lazy))
    transform = with_fitted(model._transform, bounds, name)
    checked(raster, transform, stay_lazy=True)  # the fit's own offset holds
    return raster.transformed(transform)


def raster_for(call: Call) -> tuple[Raster, JointRaster | None]:
    """Read the call's raster, and return it with its joint stack, or None if it is not joint."""
    if isinstance(call.model, JointFit):
        stack = read_for(call.model, call.data, call.joint, call.dims, call.boundary)
    elif not is_joint(call.joint):
        return read_raster(call.data, call.dims, call.boundary), None
    elif call.model is None:
        stack = read_joint(call.data, call.joint, call.dims, call.boundary)
    else:
        raise TypeError(
            f"model= is a {type(call.model).__name__}, and with joint= it must be None or a "
            "JointFit. Leave it out, or pass the result of fit(joint=...)."
        )
    return stack.raster, stack


def with_gaps_of_noise(call: Call) -> Call:
    """Return the call with gaps in its data where the noise is infinite."""
    if call.noise is None:
        return call
    return dataclasses.replace(call, data=without_unknown_cells(raster_for(call)[0], call.noise))


def plan_for(call: Call) -> Plan:
    call = with_gaps_of_noise(call)
    width, (raster, stack) = read_screen(call.screen), raster_for(call)
    if stack is not None:
        refuse(trend=call.trend != "constant")
    if stack is not None and call.denoise:
        require_series(stack)
    masks = read_masks(raster, call.where, call.max_gap)
    added = None if call.times is None else add_dates(stack, call.times)
    if added and call.max_distance is not None:
        raise ValueError(
            "max_distance= counts from the data of each date, and the dates of times= have none. "
            "Use where= or max_gap= instead."
        )
    stay_lazy = stack is not None or isinstance(call.model, Model)
    raster = _transformed(raster, call, stay_lazy=stay_lazy)
    raster = with_noise(raster, call.noise)
    masks |= {} if raster.noise is None else {NOISE: raster.noise}
    if added:
        noise = raster.noise and added.carried(raster.noise)
        stack, raster = added.stack, added.stack.raster.transformed(raster.transform)
        raster = dataclasses.replace(raster, noise=noise)
    raster = with_wider_gaps(raster, width)
    if stack is not None:
        raster = without_noisiest(raster, _GROUND_NOISE_TOLERANCE if call.denoise else 1)
    screens = width is None and stack is not None and stack.over_time
    settings = Settings(
        max_distance=options.max_distance_of(call.max_distance),
        tolerance=options.tolerance_of(call.tolerance),
        adaptive=bool(call.adaptive),
        repair=read_repair(call.repair, screened=screens or bool(width)),
        tuning=call.tuning,
        denoise=bool(call.denoise),
        has_fit=isinstance(call.model, Fit | JointFit),
    )
    if stack is not None:
        stack = dataclasses.replace(stack, raster=raster)
        stack = stack.with_covariates(call.covariates, added.added if added else None)
    return Plan(call, raster, stack, screens, {}, settings, added).with_masks(masks)
