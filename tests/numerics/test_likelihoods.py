import numpy as np
import pytest

import xrlattice as xl
from tests.helpers import GRASS, NOISY, SMOOTH, field
from xrlattice.families.density import Limits
from xrlattice.fitting.schedule import likelihood_stages
from xrlattice.observations.windows import Windows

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
def test_vecchia_is_close_to_exact(model):
    *_, vecchia, dense = stages(field(model, (48, 50), "cloud"))
    assert (
        abs(vecchia(model._density)[0].deviance - dense(model._density)[0].deviance)
        < 0.03 * dense.n_used
    )
