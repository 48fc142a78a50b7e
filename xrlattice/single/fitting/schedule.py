"""Choose the likelihood that suits the data, and cheaper ones that lead up to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.geometry import Periods
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting.likelihoods import dense
from xrlattice.single.fitting.likelihoods.finite_grid import FiniteGrid
from xrlattice.single.fitting.likelihoods.vecchia import Vecchia
from xrlattice.single.fitting.likelihoods.whittle import Whittle
from xrlattice.single.fitting.nested_search import Stage
from xrlattice.single.vecchia.patterns import find_patterns

# So much deviance per cell is not worth a step while families are only being lined up.
_CRUDE = 0.005
# A fit does not crawl along a ridge for so little deviance per cell. It moves no error by 0.01%.
_STALL = 5e-5
# Under scattered gaps a pattern is a single cell, and a small sample only misleads a search:
# without this bound such fits take 1.6 times as long.
_FEWEST_CELLS = 150
# Up to here the exact sum is as cheap as a binned one.
_SKETCH_FROM_FREQUENCIES = 20_000
# From here, polynomials in place of the exact sum pay: three times over on 2048².
_REDUCE_FROM_FREQUENCIES = 400_000


def likelihood_stages(
    parts: Sequence[Windows],
    periods: Periods,
    *,
    constant: bool,
    contrasts: bool = False,
    exact_cells: int = dense.MAX_CELLS,
    packs: bool = True,
) -> list[Stage]:
    """Return the stages of a fit, from the cheapest to the one to report.

    Up to `exact_cells` observed cells, the last is exact. `contrasts` leaves the constant out, and
    `packs` compiles the steps on Vecchia's likelihood.
    """
    fields = [field[0] for field in parts[0].fields]
    observed = np.isfinite(fields[0])
    whole = len(parts) == 1
    if whole and all(periods) and observed.all():
        return whittle_stages(Whittle.on_torus(fields, constant=constant, contrasts=contrasts))
    patterns = find_patterns(parts, constant=constant or contrasts)
    if contrasts:
        patterns = patterns.for_contrasts()
    vecchia = Vecchia(patterns, periods, quadrature.working(len(periods)), contrasts, packs)
    stall = max(_STALL * vecchia.n_used, 0.01)
    stages = [
        *_samples(vecchia),
        Stage(vecchia, 0.5, 40, stall=stall),
        Stage(vecchia, 0.01, stall=stall),
    ]
    count = np.count_nonzero(observed)
    if not whole or count > exact_cells:
        return stages
    columns = np.stack([field[observed] for field in fields], axis=1)
    if constant:
        columns = np.insert(columns, 1, 1.0, axis=1)
    exact = dense.Dense(columns, np.argwhere(observed), vecchia, contrasts=contrasts)
    # A step costs count³, so with many cells it does not crawl along a ridge for less than chance.
    return [*stages, Stage(exact, 1e-6) if count <= 1000 else Stage(exact, 1e-2, stall=1.0)]


def _samples(vecchia: Vecchia) -> list[Stage]:
    """Return stages on growing samples of the patterns.

    Each is fitted no more closely than its own noise.
    """
    samples = [vecchia.on_sample(size) for size in vecchia.patterns.sample_sizes()]
    telling = [v for v in samples if v.n_used / v.patterns.inflation >= _FEWEST_CELLS]
    first, *rest = telling or samples[-1:]
    crude = max(0.5 * first.patterns.inflation, _CRUDE * vecchia.patterns.counts.sum())
    return [Stage(first, crude, 8), *(Stage(v, 0.5 * v.patterns.inflation, 25) for v in rest)]


def whittle_stages(exact: Whittle) -> list[Stage]:
    tolerance = 2e-4
    if exact.size <= _SKETCH_FROM_FREQUENCIES:
        return [Stage(exact, tolerance)]
    if exact.size <= _REDUCE_FROM_FREQUENCIES:
        stages = [Stage(exact, tolerance)]
    else:
        stages = [
            Stage(exact.reduced(order=8, panels_per_pi=8), tolerance),
            Stage(exact, tolerance, confirms=True),
        ]
    sketch = exact.reduced(order=1, panels_per_pi=24)
    return [
        Stage(sketch, _CRUDE / 10 * exact.n_used, 40),
        Stage(sketch, 1e-5 * exact.n_used, 40),
        *stages,
    ]


def finite_grid_stages(fields: Array, boundary: Sequence[str], *, constant: bool) -> list[Stage]:
    return [Stage(FiniteGrid(fields, boundary, constant=constant), 1e-5)]
