"""What the grid functions compute on one slice or window.

A task solves a window for named arrays, already weighted by the window's share, so that those of
overlapping windows add up. What is not linear in them waits for `finalise`, after the blend.
What is solved is on the model's scale, while observed cells keep the data's own values.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.covariance.simulate import Simulator, child_seeds
from xrlattice.kriging.calibration import error_factors
from xrlattice.kriging.outliers import suspect_p_values
from xrlattice.kriging.solver import Kriging
from xrlattice.kriging.variance import kriging_variance, leave_one_out_precision

Arrays = Mapping[str, Array]
LogFactors = Callable[[], Array | None] | None


class Anchors(NamedTuple):
    """What a coarse solution of the whole raster knows of a gap that runs out of the window.

    `solved` is that solution, at a few anchor cells on the window's rim and NaN elsewhere.
    `variance` bounds the error variance from above.
    """

    solved: Arrays
    variance: Array | float


class Request(NamedTuple):
    """The cells of a window to work on, and its place in the raster.

    For totals, `cover` is the sparse (zone, cell) matrix of the zones, and cells have `weights`.
    """

    targets: Array
    share: Array
    key: tuple[int, ...]
    positions: Sequence[Array]
    cover: Any = None
    weights: Array | float = 1.0
    anchors: Anchors | None = None
    log_factors: LogFactors = None


class Cells(NamedTuple):
    """The `data` of a window, and its `values` on the model's scale.

    Distrusted cells have no values. Their data is NaN too, unless it is to come back as it was.
    Of overlapping windows, just one owns each cell, while several may `share` its fill.
    """

    data: Array
    values: Array
    fillable: Array
    own: Array
    share: Array
    weights: Array | float

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    @property
    def kept(self) -> Array:
        return ~np.isnan(self.data)

    def or_observed(self, filled: Array | float) -> Array:
        """`filled` in gaps, and the data elsewhere. Adding −0 changes no bit of it."""
        return np.where(self.kept, np.where(self.own, self.data, -0.0), filled)


class Task(ABC):
    fills = True
    """Whether it works on gaps, rather than on observed cells."""
    random = False
    """Whether neighbouring windows differ by chance, and so must be blended."""
    adaptive = False
    """Whether its errors are scaled by the roughness nearby, and calibrated."""
    summed = False
    """Whether its outputs are summed over blocks or zones, and so need no particular chunks."""
    narrow = False
    """Whether its outputs are in the data's units, and so fit the data's dtype."""

    @property
    @abstractmethod
    def solved(self) -> tuple[str, ...]:
        """The names that `solve` may return."""

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        """The names that `with_data` returns, each with its shape at one cell."""
        return dict.fromkeys(self.solved, ())

    @property
    def rows(self) -> int:
        """How many numbers the outputs hold for each cell."""
        return sum(map(math.prod, self.outputs.values()))

    @property
    def coarse(self) -> Task:
        """What to compute on the coarse solution."""
        return self

    def targets(self, cells: Cells) -> Array:
        """The cells at which it has work to do."""
        return cells.fillable if self.fills else cells.observed

    @abstractmethod
    def solve(self, system: Kriging, request: Request) -> Arrays:
        """Arrays that are valid at the job's targets."""

    def with_data(self, solved: Arrays, cells: Cells) -> Arrays:
        """The outputs at every cell, from arrays that are NaN where nothing was solved."""
        return solved

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """The results, from the blended outputs: numpy or dask arrays."""
        return blended


def anchored_system(system: Kriging, anchors: Anchors | None) -> Kriging:
    """With the coarse prediction as data at the anchors, which changes no conditional mean."""
    if anchors is None:
        return system
    return system.with_values(
        np.where(system.observed, system.values, anchors.solved["prediction"])
    )


def gap_variance(system: Kriging, wanted: Array, anchors: Anchors | None) -> Array:
    local = kriging_variance(system, wanted) if system.n_obs else np.full(wanted.shape, np.inf)
    return local if anchors is None else np.minimum(local, anchors.variance)


def factors_of(task: Task, system: Kriging, request: Request) -> Array:
    if not task.adaptive:
        return np.ones(())
    return error_factors(system, request.log_factors() if request.log_factors else None)


def beside_factors(
    task: Task, system: Kriging, request: Request, work: Callable[[], Any]
) -> list[Any]:
    """The work's result, and the factors. The gap solver's sweeps leave a core free for those."""
    steps: list[Any] = [work, functools.partial(factors_of, task, system, request)]
    together = task.adaptive and system.gaps is not None
    return thread_map(lambda step: step(), steps) if together else [step() for step in steps]


@dataclasses.dataclass(frozen=True)
class Fill(Task):
    """The `prediction`."""

    solved = ("prediction",)
    narrow = True

    def solve(self, system: Kriging, request: Request) -> Arrays:
        return {"prediction": request.share * anchored_system(system, request.anchors).prediction}

    def with_data(self, solved: Arrays, cells: Cells) -> Arrays:
        return {"prediction": cells.or_observed(solved["prediction"])}


@dataclasses.dataclass(frozen=True)
class Krige(Task):
    """The `prediction`, its `std_error`, and which cells were `filled`."""

    adaptive: bool = False
    denoise: bool = False
    solved = ("prediction", "variance")

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys([*self.solved, "fillable", *["data"] * self.denoise], ())

    @property
    def coarse(self) -> Task:
        return Krige()

    def targets(self, cells: Cells) -> Array:
        return cells.fillable | cells.observed if self.denoise else cells.fillable

    def solve(self, system: Kriging, request: Request) -> Arrays:
        work = functools.partial(self._stationary, system, request)
        (prediction, variance), factors = beside_factors(self, system, request, work)
        return {
            "prediction": request.share * prediction,
            "variance": request.share * variance * factors**2,
        }

    def _stationary(self, system: Kriging, request: Request) -> tuple[Array, Array]:
        anchored = anchored_system(system, request.anchors)
        prediction = anchored.solution.prediction if self.denoise else anchored.prediction
        seen, wanted = system.observed, request.targets & (request.share > 0)
        variance = gap_variance(system, wanted & ~seen, request.anchors)
        if self.denoise:
            nugget = system.model.spectrum.nugget
            precision = leave_one_out_precision(system, wanted & seen, signal=True)
            prediction = np.where(
                seen, system.values - nugget * anchored.solution.weights, prediction
            )
            variance = np.maximum(
                np.where(seen, nugget - nugget**2 * precision, variance - nugget), 0
            )
        return prediction, np.where(wanted, variance, 0)

    def with_data(self, solved: Arrays, cells: Cells) -> Arrays:
        fillable = cells.own & cells.fillable
        if self.denoise:
            variance = np.where(cells.kept & ~cells.observed, 0, solved["variance"])
            data = cells.or_observed(np.nan)
            return {**solved, "variance": variance, "fillable": fillable, "data": data}
        return {
            "prediction": cells.or_observed(solved["prediction"]),
            "variance": np.where(cells.kept, 0, solved["variance"]),
            "fillable": fillable,
        }

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        prediction = blended["prediction"]
        lacking = np.isnan(prediction)
        if self.denoise:  # what could not be denoised stays as it was observed
            prediction = np.where(lacking, blended["data"], prediction)
        return {
            "prediction": prediction,
            "std_error": np.sqrt(blended["variance"]),
            "filled": (blended["fillable"] > 0) & ~lacking,
            "denoised": ~lacking,
        }


@dataclasses.dataclass(frozen=True)
class Residuals(Task):
    """η, the value less η, η over its standard deviation, and the whitened residuals."""

    solved = ("eta", "prediction", "standardized", "whitened")
    fills = False
    narrow = True

    def solve(self, system: Kriging, request: Request) -> Arrays:
        precision = leave_one_out_precision(system, request.targets & (request.share > 0))
        weights = system.solution.weights
        return {
            "eta": weights / precision,
            "prediction": system.values - weights / precision,
            "standardized": weights / np.sqrt(precision),
            "whitened": system.whitened,
        }


@dataclasses.dataclass(frozen=True)
class OutlierTests(Task):
    """The `p_value` of possible outliers, and which cells were `distrusted` beforehand."""

    level: float
    screened: bool = False
    solved = ("p_value",)
    fills = False

    def solve(self, system: Kriging, request: Request) -> Arrays:
        return {"p_value": suspect_p_values(system, self.level)}

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["p_value", *["distrusted"] * self.screened], ())

    def with_data(self, solved: Arrays, cells: Cells) -> Arrays:
        return {**solved, "distrusted": cells.own & cells.kept & ~cells.observed}


@dataclasses.dataclass(frozen=True)
class Draws(Task):
    """`count` `draws`, each the prediction plus a draw of its error. It may mark the `fillable`."""

    count: int
    entropy: tuple[int, ...]
    adaptive: bool = False
    marks_gaps: bool = False
    solved = ("prediction", "errors")
    random = narrow = True

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {"draws": (self.count,), **dict.fromkeys(["fillable"] * self.marks_gaps, ())}

    @property
    def coarse(self) -> Task:
        return dataclasses.replace(self, adaptive=False)

    def solve(self, system: Kriging, request: Request) -> Arrays:
        factors = factors_of(self, system, request)
        system, shape = anchored_system(system, request.anchors), system.values.shape
        prediction, drawn = system.prediction, np.empty((self.count, *shape))
        simulator = Simulator(system.model.spectrum, shape, system.periods)
        seeds = child_seeds(np.random.SeedSequence(self.entropy, spawn_key=request.key), self.count)
        for k, seed in enumerate(seeds):
            draw = simulator.draw(seed)
            if request.anchors is None:
                normals = np.random.default_rng(seed).standard_normal(len(system.known_uncertainty))
                draw = draw + (normals @ system.known_uncertainty).reshape(shape)
            # Windows draw independently, so square roots of their shares keep the variance.
            drawn[k] = np.sqrt(request.share) * (draw - system.predict(draw))
            if request.anchors is not None:
                at_anchors = np.nan_to_num(request.anchors.solved["errors"][k])
                drawn[k] += request.share * system.predict(at_anchors)
        drawn *= factors
        return {"prediction": request.share * prediction, "errors": drawn}

    def with_data(self, solved: Arrays, cells: Cells) -> Arrays:
        draws = cells.or_observed(solved["prediction"] + solved["errors"])
        return {"draws": draws, "fillable": cells.own & cells.fillable}
