"""Choose the likelihood that suits the data, and cheaper ones that lead up to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.numerics import dense, panels
from xrlattice.numerics.likelihood import Likelihood
from xrlattice.numerics.panels import Periods
from xrlattice.numerics.vecchia import Piece, Vecchia, find_patterns
from xrlattice.numerics.whittle import Whittle

_SKETCH_PATTERNS = 300
_SKETCH_FROM_FREQUENCIES = 20_000
_REDUCE_FROM_FREQUENCIES = 400_000


def likelihood_stages(
    pieces: Sequence[Piece], periods: Periods, *, constant: bool, contrasts: bool = False
) -> list[Likelihood]:
    """Likelihoods from the cheapest to the one to report. `contrasts` leaves the level out."""
    fields = pieces[0].fields[:, 0]
    observed = np.isfinite(fields[0])
    whole = len(pieces) == 1
    if whole and all(periods) and observed.all():
        return _torus_stages(Whittle.on_torus(fields, constant=constant))
    patterns = find_patterns(pieces, constant=constant and not contrasts)
    if contrasts:
        patterns = patterns.for_contrasts()
    ndim = len(periods)
    sketch = Vecchia(patterns.sample(_SKETCH_PATTERNS), periods, panels.rough(ndim))
    sketch.is_sketch = True
    vecchia = Vecchia(patterns, periods, panels.working(ndim))
    if not whole or np.count_nonzero(observed) > dense.MAX_CELLS:
        return [sketch, vecchia]
    columns = fields[:, observed].T
    if constant and not contrasts:
        columns = np.insert(columns, 1, 1.0, axis=1)
    return [
        sketch,
        vecchia,
        dense.Dense(columns, np.argwhere(observed), vecchia, contrasts=contrasts),
    ]


def _torus_stages(exact: Whittle) -> list[Likelihood]:
    if exact.size <= _SKETCH_FROM_FREQUENCIES:
        return [exact]
    sketch = exact
    stages: list[Likelihood] = [exact]
    if exact.size > _REDUCE_FROM_FREQUENCIES:
        exact.confirms = True
        stages.insert(0, exact.reduced(order=8, panels_per_pi=8))
    sketch = exact.reduced(order=1, panels_per_pi=24)
    sketch.is_sketch = True
    return [sketch, *stages]
