"""The ground under all the layers of one window of a stack.

Variables that are seen on the same dates form a group, with one model. Each group is regressed on
the groups before it: first come the covariates, and then the groups with the most dates.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.ground.model import GroundModel
from xrlattice.joint.ground.posterior import BroadScales, Estimate, Posterior, Regressors, steps_of
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.layers.moments import Moments, longer_step
from xrlattice.joint.layers.stack import Stack
from xrlattice.models.observations.mean import require_moderate

# Two variables are of one group unless, on some date, one shows this many times the other's share
# of the scene. That share counts as at least the second of these.
_SHARE_RATIO, _LEAST_SHARE = 5.0, 0.01
# A moving frame has a margin that the pattern crosses in so many steps between dates.
_MARGIN_STEPS = 3
# A cell that the joint fill has completed counts as if this share of it was seen.
_FILLED_WEIGHT = 0.3


def _groups(stack: Stack, moments: Moments) -> list[Array]:
    """Return the variables of each group that has two dates or more, in the order of regression."""
    layout, timed = moments.layout, moments.of_layers >= 0
    counts = np.zeros((layout.variables.max() + 1, len(moments.times)))
    np.add.at(counts, (layout.variables[timed], moments.of_layers[timed]), stack.counts[timed])
    shares = np.log(np.maximum(counts / np.maximum(counts.max(axis=1)[:, None], 1), _LEAST_SHARE))
    dates, is_data = (
        np.count_nonzero(counts, axis=1),
        np.arange(len(counts)) < layout.first_covariate,
    )
    groups: list[list[int]] = []
    for variable in np.lexsort([-dates, is_data]).tolist():
        for group in groups:
            alike = np.abs(shares[variable] - shares[group[0]]).max() < np.log(_SHARE_RATIO)
            shared = np.count_nonzero(counts[[*group, variable]].all(axis=0))
            if alike and shared > 1 and is_data[variable] == is_data[group[0]]:
                group.append(variable)
                break
        else:
            groups += [[variable]] * int(dates[variable] > 1)
    return [np.sort(group) for group in groups]


@dataclasses.dataclass(frozen=True)
class StackGround:
    """The ground under a `stack`, by the `given` models or by ones it learns.

    If it `denoises`, a group takes only the ground from the groups before it. A window of a large
    scene has the `broad` scales of each group. An overview has the `weights` of its blocks. A
    pattern that has a `drift`, in cells for each unit of time, is followed as it moves.
    """

    stack: Stack
    given: Sequence[GroundModel] | None = None
    denoises: bool = False
    broad: Sequence[BroadScales] | None = None
    weights: Array | None = None
    drift: Array | None = None
    noise: Array | None = None
    """The known variances of the cells' errors, over (layer, *lattice)."""
    learns_new_dates: bool = False
    """Whether the given models are to learn the dates that come after their own."""

    def completed_by(self, fill: Array) -> StackGround:
        """Return the ground with a better `fill` of some gaps than its own completion would find.

        A window of a large scene stays as it is, as its steps must be those of the overview.
        """
        if self.broad:
            return self
        gaps = ~self.stack.observed
        values = np.where(gaps & ~gaps.all(axis=0), fill, self.stack.values)
        weights = np.where(gaps, np.float32(_FILLED_WEIGHT), np.float32(1))
        return dataclasses.replace(self, stack=self.stack.with_values(values), weights=weights)

    @cached_property
    def moments(self) -> Moments:
        return Moments.of(self.stack.layout)

    @cached_property
    def scales(self) -> Scales:
        shape = self.stack.values.shape[1:]
        if self.drift is None:
            return Scales(shape, self.stack.wraps)
        # The frame moves round a torus. Its margin keeps what leaves apart from what enters.
        reach = _MARGIN_STEPS * np.abs(self.drift) * longer_step(self.moments.times)
        margins = np.where(self.stack.wraps, 0, np.minimum(np.ceil(reach), shape).astype(int))
        return Scales(tuple((shape + margins).tolist()), [True] * len(shape))

    def _moved(self, fields: Array, sign: int) -> Array:
        """Move fields over (..., moment, band, *lattice) along the drift, or back against it."""
        assert self.drift is not None
        out, axes = np.empty_like(fields), self.scales.axes
        path = np.outer(self.moments.times - self.moments.times[0], sign * self.drift)
        pairs = (np.moveaxis(array, axes[0] - 2, 0) for array in (fields, out))
        for shift, source, target in zip(np.round(path).astype(int), *pairs, strict=True):
            target[...] = np.roll(source, shift, axes)
        return out

    def _mosaic(self, variables: Array, layers: Array | None = None) -> Array:
        """Return a group's values, or other `layers`, over (moment, band, *moving frame)."""
        values = self.moments.mosaic(self.stack.values if layers is None else layers, variables)
        if self.drift is None:
            return values
        margins = np.subtract(self.scales.shape, values.shape[2:])
        padded = np.pad(
            values, [(0, 0), (0, 0), *((0, n) for n in margins)], constant_values=np.nan
        )
        return self._moved(padded, -1)

    def begun(self, groups: Iterable[Array]) -> list[GroundModel]:
        """Begin a model for each of these groups of variables."""
        require_moderate(float(np.fmax.reduce(np.abs(self.stack.values), axis=None, initial=0)))
        times, cycles = self.moments.times, self.stack.layout.cycles
        models = [GroundModel.begin(group, self._mosaic(group), times, cycles) for group in groups]
        if self.drift is None:
            return models
        # What a moving pattern gains or loses is no lasting change of a place.
        return [dataclasses.replace(model, steps=model.steps.that_finds_none()) for model in models]

    @cached_property
    def _models(self) -> Sequence[GroundModel]:
        if self.given is None:
            return self.begun(_groups(self.stack, self.moments))
        if self.learns_new_dates and self.stack.counts.any():
            return [m.continued(self._mosaic(m.variables), self.moments.times) for m in self.given]
        return self.given if self.broad or self.stack.counts.any() else []

    @cached_property
    def posteriors(self) -> list[Posterior]:
        posteriors: list[Posterior] = []
        for k, model in enumerate(self._models):
            weights = self.weights
            if weights is not None:
                weights = np.where(self.stack.observed, weights, np.float32(np.nan))
                weights = np.nan_to_num(self._mosaic(model.variables, weights))
            posteriors.append(
                Posterior(
                    self._mosaic(model.variables),
                    self.moments.times,
                    model,
                    self.scales,
                    Regressors.of(posteriors, denoises=self.denoises),
                    self.broad[k] if self.broad else None,
                    weights,
                    None if self.noise is None else self._mosaic(model.variables, self.noise),
                )
            )
        return posteriors

    @property
    def of_data(self) -> list[Posterior]:
        """The posteriors of the groups that are not covariates."""
        return [p for p in self.posteriors if p.variables[0] < self.stack.layout.first_covariate]

    @property
    def models(self) -> list[GroundModel]:
        """The models with all that the window has taught."""
        return [posterior.model for posterior in self.posteriors]

    @property
    def modelled(self) -> Array:
        """Whether each layer is one of the data that has a ground."""
        variables = [variable for model in self._models for variable in model.variables]
        return np.asarray(
            np.isin(self.stack.layout.variables, variables) & self.stack.layout.is_data
        )

    def in_layers(self, fields: Callable[[Posterior], Array], lead: int = 0) -> Array:
        """Gather fields over (*lead, moment, band, ...) into the layers. Others get zeros."""
        out: Any = None
        before: Any = [slice(None)] * lead
        for posterior in self.of_data:
            field, (layers, places) = fields(posterior), self.moments.places(posterior.variables)
            if self.drift is not None and field.ndim > lead + 2:
                window: Any = (..., *map(slice, self.stack.values.shape[1:]))
                field = self._moved(field, 1)[window]
            if out is None:
                shape = (*field.shape[:lead], len(self.stack.values), *field.shape[lead + 2 :])
                out = np.zeros(shape, field.dtype)
            out[*before, layers] = field[*before, *places]
        return np.asarray(out)

    def estimate(self, pick: Callable[[Posterior], Estimate]) -> Estimate:
        """Gather one of the estimates of each posterior into the layers."""
        return Estimate(*self.in_layers(lambda posterior: np.stack(pick(posterior)), 1))

    @cached_property
    def units(self) -> Array:
        """The centre and the deviation by which each layer is standardised."""
        out = np.zeros((2, self.stack.layout.variables.max() + 1, *[1] * self.scales.ndim))
        for model in self._models:
            out.reshape(2, -1)[:, model.variables] = model.centres, model.deviations
        return out[:, self.stack.layout.variables]

    def less_steps(self) -> Array:
        """Return the values less the sum of their steps so far."""
        out, times = self.stack.values.copy(), self.moments.times
        for model in self._models:
            standardised = model.standardised(self._mosaic(model.variables))
            steps = steps_of(standardised, model, times, self.scales).at(times)[0]
            layers, places = self.moments.places(model.variables)
            out[layers] -= (steps * self.scales.along(model.deviations))[places]
        return out
