import numpy as np
import pytest

import xrlattice as xl
from tests.helpers import GRASS, NOISY, SMOOTH, covariance_matrix, field
from xrlattice.models.families.density import Limits
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting.schedule import likelihood_stages
from xrlattice.single.vecchia.ordering import subgrids_of
from xrlattice.single.vecchia.patterns import NEIGHBOURS

CUBE = xl.Model(
    xl.PowerRSD(1, 1), alpha={(1, 0, 0): 0.2, (0, 0, 1): 0.25}, beta={(0, 1, 0): 0.1}, power=1.3
)


def stages(data, torus=False):
    fields = np.stack([data.values, np.cos(np.arange(data.size)).reshape(data.shape)])[:, None]
    periods = data.shape if torus else (None,) * data.ndim
    found = likelihood_stages(
        [Windows(fields[0], fields[1:], (torus,) * data.ndim)], periods, constant=True
    )
    return [stage.likelihood for stage in found]


@pytest.mark.parametrize(
    ("model", "shape"), [(GRASS, (20, 24)), (NOISY, (20, 24)), (CUBE, (6, 7, 8))]
)
@pytest.mark.parametrize(("kind", "torus"), [("scatter", False), ("scatter", True), ("none", True)])
def test_gradients_match_finite_differences(model, shape, kind, torus):
    density, limits = model._density, Limits(1000)
    for likelihood in stages(field(model, shape, kind), torus):
        gradient, _ = likelihood(density)[1]()
        for k, step in enumerate(1e-7 * np.eye(len(gradient))):
            up, down = (likelihood(density.moved(s, limits))[0].deviance for s in (step, -step))
            assert gradient[k] == pytest.approx((up - down) / 2e-7, rel=1e-4, abs=1e-3)


def test_vecchia_is_exact_when_every_earlier_cell_is_a_neighbour():
    *_, vecchia, dense = stages(field(GRASS, (4, 6), "scatter"))
    ours, exact = vecchia(GRASS._density)[0], dense(GRASS._density)[0]
    assert ours.deviance == pytest.approx(exact.deviance, abs=1e-8)
    np.testing.assert_allclose(ours.coefficients, exact.coefficients, rtol=1e-7)


@pytest.mark.parametrize("model", [GRASS, SMOOTH])
def test_vecchia_is_the_product_of_each_cells_conditional_density(model):
    """By dense algebra on each cell's own neighbours, so nothing is approximated."""
    data = field(model, (26, 28), "cloud").values
    columns = np.stack([data.ravel(), np.ones(data.size)], axis=1)
    full, cells = covariance_matrix(model, data.shape), np.arange(data.size).reshape(1, *data.shape)
    white, log_determinant = [], 0.0
    for subgrid in subgrids_of(np.isfinite(data)[None], (False, False), NEIGHBOURS):
        index = subgrid.pad(cells[subgrid.view]).ravel()
        for cell, chosen, size in zip(
            subgrid.cells, *subgrid.neighbours(subgrid.labels), strict=True
        ):
            group = index[np.append(cell + subgrid.steps[chosen[:size]], cell)]
            factor = np.linalg.cholesky(full[np.ix_(group, group)])
            white.append(np.linalg.solve(factor, columns[group])[-1])
            log_determinant += 2 * np.log(factor[-1, -1])
    count, white = len(white), np.array(white)
    squares = np.linalg.lstsq(white[:, 1:], white[:, 0])[1].item()
    part = Windows(data[None], [], (False, False))
    *_, vecchia, dense = likelihood_stages([part], (None, None), constant=True)
    deviance, exact = (each.likelihood(model._density)[0].deviance for each in (vecchia, dense))
    assert count == np.isfinite(data).sum()
    expected = count * (np.log(2 * np.pi * squares / count) + 1) + log_determinant
    assert deviance == pytest.approx(expected, abs=0.01)
    assert deviance == pytest.approx(exact, abs=0.03 * count)
