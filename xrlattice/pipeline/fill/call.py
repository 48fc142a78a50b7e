"""What a fill is asked for: the user's arguments, and the sizes of its parts."""

from __future__ import annotations

import dataclasses
from typing import Any

import xarray as xr

from xrlattice.labelled.inputs.dates import Times
from xrlattice.labelled.inputs.joint import Joint
from xrlattice.labelled.inputs.noise import Noise
from xrlattice.labelled.inputs.options import DEFAULT_TREND, Covariates, Seed
from xrlattice.labelled.inputs.screen import ScreenOption
from xrlattice.labelled.inputs.transform import Bounds
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.model import Model
from xrlattice.models.families.family import Family

AnyModel = Family | Model | Fit | JointFit | None


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The sizes and solvers that are normally chosen for the user.

    Tests pass their own, so that small rasters take the route of large ones.

    With `region_cells`, any raster is cut into regions of that size, which see a `halo` beyond.
    `lead` is how many windows dask may read ahead, and `spill_bytes` when chunks wait on disk.
    `validate` takes a window of `validated_pixels`. `gap_solver` insists on that solver.
    """

    region_cells: int | None = None
    halo: int | None = None
    overview_cells: int | None = None
    lead: int | None = None
    spill_bytes: int | None = None
    validated_pixels: int | None = None
    gap_solver: bool = False


@dataclasses.dataclass(frozen=True)
class Call:
    """The arguments of any public function that fills, not yet checked."""

    data: xr.DataArray
    model: AnyModel = None
    joint: Joint = None
    dims: Dims = None
    trend: str | None = DEFAULT_TREND
    covariates: Covariates = None
    boundary: Boundary = None
    bounds: Bounds = None
    transform: str | None = None
    screen: ScreenOption = None
    repair: bool = False
    times: Times = None
    where: Any = None
    max_distance: float | None = None
    max_gap: int | None = None
    tolerance: float | None = None
    adaptive: bool = True
    denoise: bool = False
    noise: Noise = None
    level: float | None = None
    n: int = 1
    seed: Seed = None
    block: Any = None
    zones: Any = None
    how: str = "mean"
    weights: Any = None
    hide: Any = None
    progress: bool | None = None
    tuning: Tuning = dataclasses.field(default_factory=Tuning)
