"""Groups of dates that never see the same ground, as from two orbits side by side.

No pixel tells how the dates of one group go with those of another, so their times must.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.cross_spectrum import CrossSpectrum
from xrlattice.joint.layout import Layout
from xrlattice.joint_fitting.time_lags import TimeKriging


class Orbits:
    """Layers are in one group if a chain of them shares `least_cells` at each link."""

    def __init__(self, observed: Array, layout: Layout, least_cells: int) -> None:
        self._layout, self._groups = layout, list[tuple[Array, float]]()
        if layout.times is None:
            return
        own = np.flatnonzero(layout.is_data)
        cells = observed.reshape(len(observed), -1)[own].astype(np.float32)
        count, labels = scipy.sparse.csgraph.connected_components(cells @ cells.T >= least_cells)
        for label in range(count if count > 1 else 0):
            members = np.isin(np.arange(len(observed)), own[labels == label])
            dates = np.bincount(layout.variables[members], minlength=layout.variables.max() + 1)
            if dates[layout.variables[own]].min() > 1:  # or it could not place the others
                self._groups.append((members, float(cells[labels == label].max(axis=0).sum())))

    def related(self, spectrum: CrossSpectrum) -> CrossSpectrum:
        """Each group places the other dates on its own ground, which counts by its size."""
        if not self._groups:
            return spectrum
        data, given = self._layout.is_data, spectrum.covariances
        total = np.zeros(given.shape)
        for members, size in self._groups:
            own, known = spectrum.of_layers(members).covariances, members | ~data
            kriging = TimeKriging(self._layout.of_layers(data), members[data], own)
            for ring, covariance in enumerate(given):
                weights, rest = np.diag(known.astype(float)), np.zeros(covariance.shape)
                weights[np.ix_(data, members)], rest[np.ix_(data, data)] = kriging.regression(
                    own[ring]
                )
                total[ring] += size * (weights @ covariance @ weights.T + rest)
        return dataclasses.replace(spectrum, covariances=total / sum(n for _, n in self._groups))
