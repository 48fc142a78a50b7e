import numpy as np
import pytest

import xrlattice as xl
from tests.helpers import GRASS, MILD, SMOOTH
from xrlattice.models.covariance.simulate import Simulator
from xrlattice.models.families.stencil import contract

AT_LIMIT = xl.Model(xl.PowerRSD(1, power=2), alpha={(1, 0): 0.3, (0, 1): 0.2 - 1e-9})
MODELS = {
    "grass": GRASS,
    "smooth": SMOOTH,
    "at limit": AT_LIMIT,
    "negative": xl.Model(xl.CAR(1), alpha={(1, 0): -0.25, (0, 1): 0.25 - 1e-10}),
    "stripes": xl.Model(
        xl.CAR([(0, 1), (0, 2), (1, 0)]), alpha={(0, 1): 0.4, (0, 2): -0.2, (1, 0): 0.1999}
    ),
    "series": xl.Model(xl.PowerRSD(1, power=1.5), alpha={(1,): 0.5 - 1e-8}),
    "cube": xl.Model(xl.PowerRSD(1, power=2, symmetry="complete"), alpha={(1, 0, 0): 0.16666}),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("side", [9, 40, 150])
def test_the_waves_add_up_to_the_semivariogram_at_every_lag(name, side):
    model = MODELS[name]
    ndim = len(model.dims)
    side = side // 5 + 2 if ndim == 3 else side
    simulator = Simulator(model._density, (side,) * ndim, (None,) * ndim)
    lags = np.arange(1 - side, side)
    power = simulator.amplitude**2
    waves = [np.exp(1j * np.outer(wave.nodes, lags)) for wave in simulator.waves]
    implied = power.sum() - contract(power, waves).real
    expected = model.semivariogram(side - 1).values
    np.testing.assert_allclose(implied, expected, rtol=0.01, atol=1e-13 * power.sum())


@pytest.mark.parametrize("model", [GRASS, AT_LIMIT], ids=["grass", "power 2 at the limit"])
@pytest.mark.parametrize("side", [32, 130])
def test_plane_draws_have_the_semivariogram_out_to_half_the_grid(model, side):
    draws = model.simulate((side, side), n=300, seed=1).values
    half = side // 2
    gamma = model.semivariogram(half)
    for u, v in [(1, 0), (0, 1), (3, 3), (half, 0), (0, half), (half, half)]:
        each = ((draws[:, u:, v:] - draws[:, : side - u, : side - v]) ** 2).mean(axis=(1, 2)) / 2
        assert abs(each.mean() - gamma.sel(lag_y=u, lag_x=v)) < 4 * each.std() / np.sqrt(len(each))


def test_only_the_torus_wraps():
    draws = SMOOTH.simulate((24, 24), n=200, seed=0, boundary={"x": "torus"}).values
    step = np.diff(draws, axis=2).var()
    assert (draws[:, :, 0] - draws[:, :, -1]).var() == pytest.approx(step, rel=0.25)
    assert (draws[:, 0] - draws[:, -1]).var() > 10 * step


def test_a_seed_fixes_the_draws():
    first = MILD.simulate((9, 8), n=3, seed=4)
    assert first.identical(MILD.simulate((9, 8), n=3, seed=4))
    assert (first[0] == MILD.simulate((9, 8), seed=4)).all()
    assert (first[0] != first[1]).all()
