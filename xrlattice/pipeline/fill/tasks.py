"""What each public function computes on one window, whichever kind of model it has.

Outputs are weighted by the window's share, so that those of overlapping windows add up. What was
predicted is on the model's scale, while observed cells keep the data's own values.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.ground.fusion import Sensor
from xrlattice.pipeline.fill.predictor import Predictor

Arrays = Mapping[str, Array]


class Cells(NamedTuple):
    """The `data` of a window, and its `values` on the model's scale.

    Distrusted cells have no values, unless they are only hazy. Their data is NaN too, unless it is
    to come back as it was. When denoising, the observed cells are `fillable` too.
    Of overlapping windows, just one owns each cell, while several may `share` its fill. For totals
    cells have `weights`, and `cover` is the sparse (zone, cell) matrix of the zones.
    """

    data: Array
    values: Array
    fillable: Array
    distrusted: Array
    owned: Array
    share: Array
    weights: Array
    cover: Any = None
    noise: Array | None = None
    """In a joint fill, the known variances of the values' errors."""
    sensors: Sequence[Sensor] = ()
    """In a joint fill, the covariates that show each date on coarser cells."""

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    def of_layers(self, pick: Callable[[Array], Array]) -> Cells:
        """Apply `pick` to the arrays that have the layers' dims in a joint fill."""
        names = "data", "values", "fillable", "distrusted"
        picked: dict[str, Any] = {name: pick(getattr(self, name)) for name in names}
        return self._replace(**picked)

    def with_covariates(self, covariates: Iterable[Array]) -> Cells:
        """Append the covariates as further layers, in which nothing is to be filled."""
        layers = np.concatenate(
            [covariate.reshape(-1, *self.values.shape[1:]) for covariate in covariates]
        )
        none = np.zeros(layers.shape, bool)
        more = {"data": layers, "values": layers, "fillable": none, "distrusted": none}
        joined: dict[str, Any] = {k: np.concatenate([getattr(self, k), a]) for k, a in more.items()}
        return self._replace(**joined)

    def or_data(self, filled: Array | float, *, zeros: bool = False) -> Array:
        """Return `filled` in the gaps to fill, NaN in other gaps, and the data elsewhere.

        The data is replaced by 0 in cells that another window owns, and with `zeros` in all.
        """
        out = np.empty(np.broadcast_shapes(np.shape(filled), self.data.shape))
        # Another window's zeros have the data's sign, so adding them changes no bit of it.
        np.multiply(np.abs(self.data) if zeros else self.data, self.owned & (not zeros), out=out)
        np.copyto(out, filled, where=self.fillable)
        return out


class Task(ABC):
    fills = True
    """Whether it works on gaps, rather than on observed cells."""
    random = False
    """Whether neighbouring windows differ by chance, and so must be blended."""
    in_quadrature: ClassVar[tuple[str, ...]] = ()
    """The outputs whose squares add up."""

    @property
    @abstractmethod
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        """The names that `solve` returns, each with its shape at one cell."""

    @property
    def rows(self) -> int:
        """The number of values that the outputs hold for each cell."""
        return sum(map(math.prod, self.outputs.values()))

    def wanted(self, cells: Cells) -> Array:
        """Return a mask of the cells at which this window has work to do."""
        return (cells.fillable if self.fills else cells.observed) & (cells.share > 0)

    @abstractmethod
    def solve(self, predictor: Predictor, cells: Cells) -> Arrays: ...

    def anchors(self, predictor: Predictor, wanted: Array) -> Arrays:
        """Return what the task needs of a coarse solution, for gaps that run out of a window."""
        return {"prediction": predictor.prediction, "variance": predictor.std_errors(wanted) ** 2}

    def for_mean(self, terms: int) -> Task:
        """Return the task adapted to a mean with so many `terms`."""
        return self

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Turn the blended outputs, which are numpy or dask arrays, into the results."""
        return blended


@dataclasses.dataclass(frozen=True)
class Fill(Task):
    """The task of `interpolate`, which gives only the `prediction`."""

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {"prediction": ()}

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        return {"prediction": cells.or_data(cells.share * predictor.prediction)}

    def anchors(self, predictor: Predictor, wanted: Array) -> Arrays:
        return {"prediction": predictor.prediction}


@dataclasses.dataclass(frozen=True)
class Krige(Task):
    """The task of `krige`, which gives the `prediction` and its `std_error`.

    Its results also tell which cells were `filled`, and which were `modelled`.
    """

    in_quadrature = ("std_error",)

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["prediction", "std_error", "fillable"], ())

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        errors = predictor.std_errors(self.wanted(cells))
        prediction = cells.or_data(cells.share * predictor.prediction)
        return {
            "prediction": prediction,
            "std_error": cells.or_data(np.sqrt(cells.share) * errors, zeros=True),
            "fillable": self._marks(cells, prediction),
        }

    @staticmethod
    def _marks(cells: Cells, prediction: Array) -> Array:
        """Return 1 at the owned cells to fill and 0 at others, but NaN where the prediction is.

        So `filled` follows from the marks alone, and dask need not hold the prediction for it.
        """
        return np.where(np.isnan(prediction), np.float32("nan"), cells.owned & cells.fillable)

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        filled = blended["fillable"] > 0
        return {**blended, "filled": filled, "modelled": filled}


@dataclasses.dataclass(frozen=True)
class Denoise(Krige):
    """The task that gives the results of `Krige` without the noise, at observed cells too."""

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {**super().outputs, "data": ()}

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        prediction, errors = predictor.denoised(self.wanted(cells))
        prediction = np.where(cells.fillable, cells.share * prediction, np.nan)
        errors = np.where(
            np.isnan(prediction), 0 * np.abs(cells.data), np.sqrt(cells.share) * errors
        )
        return {
            "prediction": prediction,
            "std_error": errors,
            "fillable": self._marks(cells._replace(fillable=np.isnan(cells.data)), prediction),
            "data": cells.data * cells.owned,
        }

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the results, in which what could not be denoised stays as it was observed."""
        lacking = np.isnan(blended["prediction"])
        prediction = np.where(lacking, blended["data"], blended["prediction"])
        return {**super().finalise(blended), "prediction": prediction, "modelled": ~lacking}


@dataclasses.dataclass(frozen=True)
class Draws(Task):
    """The task of `simulate`: `count` `draws`, each the prediction plus a draw of its error.

    With `marks_gaps` it also tells which cells are `fillable`.
    """

    count: int
    entropy: tuple[int, ...]
    marks_gaps: bool = False
    random = True

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {"draws": (self.count,), **dict.fromkeys(["fillable"] * self.marks_gaps, ())}

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        errors = predictor.factors * predictor.errors(self.count, self.entropy, cells.share)
        errors += cells.share * predictor.prediction
        marks = {"fillable": cells.owned & cells.fillable} if self.marks_gaps else {}
        return {"draws": cells.or_data(errors), **marks}

    def anchors(self, predictor: Predictor, wanted: Array) -> Arrays:
        errors = predictor.errors(self.count, self.entropy, np.ones(()))
        return {"prediction": predictor.prediction, "errors": errors}


@dataclasses.dataclass(frozen=True)
class Residuals(Task):
    """The task of `residuals`, which works on observed cells.

    It gives η, the value less η, η over its standard deviation, and the whitened residuals.
    """

    fills = False

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["eta", "prediction", "standardized", "whitened"], ())

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        residuals = predictor.residuals(self.wanted(cells))
        arrays = {**residuals._asdict(), "prediction": cells.values - residuals.eta}
        return {name: np.where(cells.observed, array, np.nan) for name, array in arrays.items()}


@dataclasses.dataclass(frozen=True)
class OutlierTests(Task):
    """The task of `outliers`, which gives the `p_value` of each possible outlier.

    If the data is `screened`, it also tells which cells were `distrusted` beforehand.
    """

    level: float
    screened: bool = False
    fills = False

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["p_value", *["distrusted"] * self.screened], ())

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        marks = {"distrusted": cells.distrusted} if self.screened else {}
        return {
            "p_value": np.where(cells.observed, predictor.p_values(self.level), np.nan),
            **marks,
        }
