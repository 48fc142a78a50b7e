"""What each public function computes on one window, whichever kind of model it has.

Outputs are weighted by the window's share, so that those of overlapping windows add up. What was
predicted is on the model's scale, while observed cells keep the data's own values.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xrlattice.core.types import Array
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
    own: Array
    share: Array
    weights: Array
    cover: Any = None

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    def of_layers(self, pick: Callable[[Array], Array]) -> Cells:
        """In a joint fill only these arrays have the layers' dims."""
        names = "data", "values", "fillable", "distrusted"
        return self._replace(**{name: pick(getattr(self, name)) for name in names})

    def with_covariates(self, covariates: Iterable[Array]) -> Cells:
        """As further layers, in which nothing is to be filled."""
        own = np.concatenate([each.reshape(-1, *self.values.shape[1:]) for each in covariates])
        none = np.zeros(own.shape, bool)
        more = {"data": own, "values": own, "fillable": none, "distrusted": none}
        return self._replace(**{k: np.concatenate([getattr(self, k), a]) for k, a in more.items()})

    def or_data(self, filled: Array | float, *, zeros: bool = False) -> Array:
        """`filled` in the gaps to fill, NaN in others, and elsewhere its own data or `zeros`."""
        out = np.empty(np.broadcast_shapes(np.shape(filled), self.data.shape))
        # Another window's zeros have the data's sign, so adding them changes no bit of it.
        np.multiply(np.abs(self.data) if zeros else self.data, self.own & (not zeros), out=out)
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
        """How many numbers the outputs hold for each cell."""
        return sum(map(math.prod, self.outputs.values()))

    def wanted(self, cells: Cells) -> Array:
        """The cells at which this window has work to do."""
        return (cells.fillable if self.fills else cells.observed) & (cells.share > 0)

    @abstractmethod
    def solve(self, predictor: Predictor, cells: Cells) -> Arrays: ...

    def anchors(self, predictor: Predictor, wanted: Array) -> Arrays:
        """What it needs of a coarse solution, for gaps that run out of a window."""
        return {"prediction": predictor.prediction, "variance": predictor.std_errors(wanted) ** 2}

    def for_mean(self, terms: int) -> Task:
        """Once it is known how many terms the mean has."""
        return self

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """The results, from the blended outputs: numpy or dask arrays."""
        return blended


@dataclasses.dataclass(frozen=True)
class Fill(Task):
    """The `prediction`."""

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {"prediction": ()}

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        return {"prediction": cells.or_data(cells.share * predictor.prediction)}

    def anchors(self, predictor: Predictor, wanted: Array) -> Arrays:
        return {"prediction": predictor.prediction}


@dataclasses.dataclass(frozen=True)
class Krige(Task):
    """The `prediction`, its `std_error`, which cells were `filled`, and which were `modelled`."""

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
        """NaN with the prediction. So `filled` needs none, and dask need not hold it for that."""
        return np.where(np.isnan(prediction), np.float32("nan"), cells.own & cells.fillable)

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        filled = blended["fillable"] > 0
        return {**blended, "filled": filled, "modelled": filled}


@dataclasses.dataclass(frozen=True)
class Denoise(Krige):
    """The same without the model's noise, at observed cells too."""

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
            "data": cells.data * cells.own,
        }

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """What could not be denoised stays as it was observed."""
        lacking = np.isnan(blended["prediction"])
        prediction = np.where(lacking, blended["data"], blended["prediction"])
        return {**super().finalise(blended), "prediction": prediction, "modelled": ~lacking}


@dataclasses.dataclass(frozen=True)
class Draws(Task):
    """`count` `draws`, each the prediction plus a draw of its error. It may mark the `fillable`."""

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
        marks = {"fillable": cells.own & cells.fillable} if self.marks_gaps else {}
        return {"draws": cells.or_data(errors), **marks}

    def anchors(self, predictor: Predictor, wanted: Array) -> Arrays:
        errors = predictor.errors(self.count, self.entropy, np.ones(()))
        return {"prediction": predictor.prediction, "errors": errors}


@dataclasses.dataclass(frozen=True)
class Residuals(Task):
    """η, the value less η, η over its standard deviation, and the whitened residuals."""

    fills = False

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["eta", "prediction", "standardized", "whitened"], ())

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        found = predictor.residuals(self.wanted(cells))
        arrays = {**found._asdict(), "prediction": cells.values - found.eta}
        return {name: np.where(cells.observed, own, np.nan) for name, own in arrays.items()}


@dataclasses.dataclass(frozen=True)
class OutlierTests(Task):
    """The `p_value` of possible outliers, and which cells were `distrusted` beforehand."""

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
