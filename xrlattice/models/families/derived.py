"""The exact models of a smoothed, subsampled or block-aggregated field."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array, Axes
from xrlattice.models.families.density import Constraints, Density, Limits, Peak
from xrlattice.models.families.family import Family
from xrlattice.models.families.stencil import contract

# The time to evaluate the spectrum grows with the weights; at the limit it is seconds.
MAX_KERNEL_CELLS = 10_000
# The time grows in the same way with the cells of a block.
MAX_BLOCK_CELLS = 10_000
# This many values of the parent take about two minutes.
MAX_EVALUATIONS = 1e10
# A batch has so many values of the parent, which is 16 MB for each temporary array.
_FINE_VALUES = 2_000_000

Gain = Callable[[Axes], Array]


def _kernel_gain(kernel: Array, axes: Axes) -> Array:
    """Return the gain |H|² of a kernel on the tensor grid of `axes`.

    Each wave is split as 1 + (wave − 1), so that differences stay accurate near λ = 0.
    """
    tables, tensor = [], kernel.astype(complex)
    for k, (axis, size) in enumerate(zip(axes, kernel.shape, strict=True)):
        angle = np.outer(np.arange(size) - size // 2, axis)
        tables.append(
            np.vstack([np.ones(len(axis)), -2 * np.sin(angle / 2) ** 2 + 1j * np.sin(angle)])
        )
        tensor = np.concatenate([tensor.sum(axis=k, keepdims=True), tensor], axis=k)
    return np.abs(contract(tensor, tables)) ** 2


def _box_gain(block: Sequence[int], how: str, axes: Axes) -> Array:
    gains = []
    for axis, size in zip(axes, block, strict=True):
        of_mean = np.sinc(size * axis / (2 * np.pi)) / np.sinc(axis / (2 * np.pi))
        gains.append((of_mean * size if how == "sum" else of_mean) ** 2)
    return functools.reduce(np.multiply.outer, gains)


def _white(axes: Axes) -> Array:
    return np.ones([len(axis) for axis in axes])


def _wrapped(frequency: Array) -> Array:
    return frequency - 2 * np.pi * np.round(frequency / (2 * np.pi))


@dataclasses.dataclass(frozen=True, eq=False)
class DerivedDensity(Density):
    """The parent times a `gain`, folded onto the frequencies of every `step`-th cell."""

    parent: Density
    gain: Gain | None
    step: tuple[int, ...]

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.parent.ndim

    def _folded(self, function: Callable[[Axes], Array], axes: Axes) -> Array:
        fine = [
            _wrapped((axis + 2 * np.pi * np.arange(k)[:, None]) / k)
            for axis, k in zip(axes, self.step, strict=True)
        ]
        if (count := math.prod(map(len, axes)) * self._fine_cells) > MAX_EVALUATIONS:
            raise ValueError(
                f"Each cell of this model stands for {self._fine_cells:,} of its parent's, so this "
                f"needs the spectrum at {count:.3g} frequencies, and the limit is "
                f"{MAX_EVALUATIONS:.3g}. For the mean of a large area use variance_of_mean(), or "
                "approximate() the model between steps."
            )
        batches, left = [], -(-math.prod(a.size for a in fine) // _FINE_VALUES)
        for aliases in fine:
            batches.append(np.array_split(aliases, min(left, len(aliases))))
            left = -(-left // len(aliases))
        total: Any = 0
        for batch in itertools.product(*batches):
            grid = [aliases.ravel() for aliases in batch]
            with np.errstate(divide="ignore", invalid="ignore"):
                values = function(grid) * (1 if self.gain is None else self.gain(grid))
            values = np.where(np.isnan(values), 0, values)  # a difference across a pole
            lead = values.shape[: -self.ndim]
            values = values.reshape(*lead, *(n for aliases in batch for n in aliases.shape))
            total = total + values.sum(axis=tuple(range(len(lead), values.ndim, 2)))
        return total / math.prod(self.step)

    @property
    def _fine_cells(self) -> int:
        return math.prod(self.step) * getattr(self.parent, "_fine_cells", 1)

    def __call__(self, axes: Axes) -> Array:
        return self._folded(self.parent, axes)

    def log_jacobian(self, axes: Axes) -> Array:
        slopes = self._folded(lambda fine: self.parent.log_jacobian(fine) * self.parent(fine), axes)
        return slopes / np.maximum(self(axes), 1e-300)

    def peaks(self) -> list[Peak]:
        return [
            Peak(_wrapped(at * self.step), width * self.step) for at, width in self.parent.peaks()
        ]

    def _response(self, axes: Axes) -> Array:
        """Return the spectrum that all the operations so far make of white noise."""
        if isinstance(self.parent, DerivedDensity):
            return self._folded(self.parent._response, axes)
        return self._folded(_white, axes)

    @cached_property
    def has_zeros(self) -> bool:
        count = {1: 4096, 2: 120, 3: 24}[self.ndim]
        axes, spacing = [2 * np.pi * np.fft.fftfreq(count)] * self.ndim, 2 * np.pi / count
        values = self._response(axes)
        largest = values.max()
        for _ in range(20):
            lowest = np.unravel_index(values.argmin(), values.shape)
            axes = [
                axis[i] + spacing * np.linspace(-1, 1, 7)
                for axis, i in zip(axes, lowest, strict=True)
            ]
            values, spacing = self._response(axes), spacing / 2
        return bool(values.min() < 1e-13 * largest)

    @property
    def intrinsic(self) -> bool:
        origin = [np.zeros(1)] * self.ndim
        return self.parent.intrinsic and (self.gain is None or self.gain(origin).item() > 1e-24)

    @property
    def nugget(self) -> float:
        """The variance of the parent's noise after the operation, or 0 if it is no longer white.

        Noise stays white unless neighbouring cells share some of it.
        """
        if self.gain is None:
            return self.parent.nugget
        response = self._folded(_white, [np.array([0.0, 0.7, 2.3])] * self.ndim)
        is_flat = np.ptp(response) < 1e-9 * response.max()
        return self.parent.nugget * float(response.max()) if is_flat else 0.0

    @property
    def values(self) -> Array:
        return self.parent.values

    def chart(self) -> Array:
        return self.parent.chart()

    def _fine(self, limits: Limits) -> Limits:
        return dataclasses.replace(limits, extent=limits.extent * max(self.step))

    def constraints(self, limits: Limits) -> Constraints:
        return self.parent.constraints(self._fine(limits))

    def moved(self, step: Array, limits: Limits) -> Density:
        return dataclasses.replace(self, parent=self.parent.moved(step, self._fine(limits)))

    def scaled(self, factor: float) -> Density:
        return dataclasses.replace(self, parent=self.parent.scaled(factor))

    def at_limit(self, limits: Limits) -> bool:
        return self.parent.at_limit(self._fine(limits))


def block_means_of(density: Density, block: Sequence[int]) -> DerivedDensity:
    """Return the density of the means over blocks with these sides."""
    return DerivedDensity(density, functools.partial(_box_gain, block, "mean"), tuple(block))


@dataclasses.dataclass(frozen=True, repr=False)
class Derived(Family):
    """An operation on the fields of a parent family, whose parameters it keeps."""

    parent: Family

    @abstractmethod
    def _wrap(self, density: Density) -> DerivedDensity: ...

    def _names(self, dims: Sequence[str]) -> list[str]:
        return self.parent._names(dims)

    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        return self.parent._values(ndim, keywords)

    def _density(self, ndim: int, values: Array) -> Density:
        self._require_ndim(ndim)
        return self._wrap(self.parent._density(ndim, values))

    def _seed(self, ndim: int, length: float) -> Density:
        return self._wrap(self.parent._seed(ndim, length))

    def _is_intrinsic(self) -> bool:
        return self._seed(self._ndim() or 0, 1).intrinsic

    def _reach(self, ndim: int) -> tuple[int, ...]:
        self._require_ndim(ndim)
        return tuple(min(reach, 1) for reach in self.parent._reach(ndim))


def _require_block(name: str, sizes: tuple[int, ...]) -> None:
    if (
        not all(isinstance(size, int) and size > 0 for size in sizes)
        or math.prod(sizes) > MAX_BLOCK_CELLS
    ):
        raise ValueError(
            f"{name}={sizes} is out of range: a model's {name} is positive and spans at most "
            f"{MAX_BLOCK_CELLS:,} cells. For the mean of a larger area use variance_of_mean()."
        )


def as_kernel(kernel: Any, ndim: int) -> tuple[Any, ...]:
    """Check a kernel's shape, and return its weights as nested tuples, which a family can hold."""
    weights = np.asarray(kernel, float)
    if weights.ndim != ndim or not 0 < weights.size <= MAX_KERNEL_CELLS:
        raise ValueError(
            f"The kernel has the shape {weights.shape}. It needs one axis for each of the model's "
            f"{ndim} dims, and the limit is {MAX_KERNEL_CELLS:,} weights."
        )
    return tuple(weights.tolist() if ndim == 1 else (as_kernel(row, ndim - 1) for row in weights))


@dataclasses.dataclass(frozen=True, repr=False)
class Smoothed(Derived):
    kernel: tuple[Any, ...]

    def __post_init__(self) -> None:
        kernel = np.array(self.kernel, float)
        if not (np.isfinite(kernel).all() and kernel.any()):
            raise ValueError("The kernel must hold finite weights, and not only zeros.")

    def _ndim(self) -> int:
        return np.ndim(self.kernel)

    def _wrap(self, density: Density) -> DerivedDensity:
        return DerivedDensity(
            density, functools.partial(_kernel_gain, np.array(self.kernel)), (1,) * density.ndim
        )

    def __repr__(self) -> str:
        return f"Smoothed({self.parent!r}, kernel of shape {np.shape(self.kernel)})"


@dataclasses.dataclass(frozen=True, repr=False)
class Sampled(Derived):
    step: tuple[int, ...]

    def __post_init__(self) -> None:
        _require_block("step", self.step)

    def _ndim(self) -> int:
        return len(self.step)

    def _has_noise(self) -> bool:
        return self.parent._has_noise()

    def _wrap(self, density: Density) -> DerivedDensity:
        return DerivedDensity(density, None, self.step)


@dataclasses.dataclass(frozen=True, repr=False)
class Aggregated(Derived):
    block: tuple[int, ...]
    how: str = "mean"

    def __post_init__(self) -> None:
        _require_block("block", self.block)
        if self.how not in ("mean", "sum"):
            raise ValueError(f"how={self.how!r} is not known. Use 'mean' or 'sum'.")

    def _ndim(self) -> int:
        return len(self.block)

    def _has_noise(self) -> bool:
        return self.parent._has_noise()

    def _wrap(self, density: Density) -> DerivedDensity:
        return DerivedDensity(
            density, functools.partial(_box_gain, self.block, self.how), self.block
        )
