"""The likelihood of a field that is seen through block means, or with noise of a known variance."""

from __future__ import annotations

from typing import NamedTuple

from xrlattice.core.types import Array
from xrlattice.models.families.density import Density
from xrlattice.models.families.derived import block_means_of
from xrlattice.models.families.rational import Noise
from xrlattice.models.families.sum_density import SumDensity
from xrlattice.single.fitting.likelihoods.base import Derivatives, Likelihood, Profile


class Sensor(NamedTuple):
    """Each value is the mean of a `block` of the field's cells, plus `noise` of this variance."""

    block: tuple[int, ...] = ()
    noise: float = 0.0

    def seen(self, density: Density) -> Density:
        """Return the density of the values. Its local coordinates begin with the field's."""
        density = block_means_of(density, self.block) if self.block else density
        if not self.noise:
            return density
        white = Noise()._seed(density.ndim, 0)
        parts = density.parts if isinstance(density, SumDensity) else [density]
        return SumDensity([*parts, white.scaled(self.noise / white.nugget)])


class Observed(Likelihood):
    """The likelihood of a field's density, from that `of_values` which a `sensor` gave."""

    def __init__(self, of_values: Likelihood, sensor: Sensor) -> None:
        self._of_values, self._sensor = of_values, sensor
        self.kind, self.n_used = of_values.kind, of_values.n_used
        of_values.solves_for_scale = not sensor.noise

    def _seen(self, density: Density) -> Density:
        return self._of_values.prepared(self._sensor.seen(density.unpacked))

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        profile, of_values = self._of_values(self._seen(density))
        own = slice(-1 if self._sensor.noise else None)

        def derivatives() -> tuple[Array, Array]:
            gradient, hessian = of_values()
            return gradient[own], hessian[own, own]

        return profile, derivatives

    def prepared(self, density: Density) -> Density:
        return self._of_values.prepared(density)

    def hessian(self, density: Density) -> Array:
        own = slice(-1 if self._sensor.noise else None)
        return self._of_values.hessian(self._seen(density))[own, own]
