import itertools

import numpy as np
import pytest
import scipy.special
import xarray as xr

from tests.helpers import MILD, field, gaps
from xrlattice.models.families.lags import groups_of
from xrlattice.single.estimators.autologistic import gibbs


def ising(couplings, pull, shape, count=1):
    draws = gibbs(
        np.full(shape, pull),
        np.array(couplings),
        groups_of(1, 2, None),
        [False] * 2,
        count,
        150,
        np.random.default_rng(0),
    )
    return xr.DataArray(draws, dims=("draw", "y", "x"))


@pytest.mark.parametrize(
    ("boundary", "shape"), [("plane", (4, 4)), ("torus", (4, 4)), ("torus", (3, 5))]
)
def test_draws_match_exact_enumeration(boundary, shape):
    fit = (field(shape=(60, 60)) > -0.3).lattice.fit_autologistic(2)
    states = np.array(list(itertools.product([-1, 1], repeat=np.prod(shape)))).reshape(-1, *shape)

    def statistics(spins):
        padded = np.pad(
            spins, [(0, 0), (1, 1), (1, 1)], "wrap" if boundary == "torus" else "constant"
        )
        pairs = [
            spins * np.roll(padded, lag, (1, 2))[:, 1:-1, 1:-1]
            for lag in [(1, 0), (0, 1), (1, 1), (1, -1)]
        ]
        return np.array([*pairs, spins]).sum(axis=(2, 3)).T

    exact = statistics(states)
    chances = scipy.special.softmax(exact @ fit.params.values)
    drawn = statistics(
        2 * fit.simulate(shape, n=8000, seed=0, boundary=boundary, sweeps=30).values - 1
    )
    assert (
        np.abs(drawn.mean(axis=0) - chances @ exact) < 4 * drawn.std(axis=0) / np.sqrt(8000)
    ).all()
    totals = np.arange(-states[0].size, states[0].size + 1, 2)[:, None]
    np.testing.assert_allclose(
        (drawn[:, -1] == totals).mean(axis=1), (exact[:, -1] == totals) @ chances, atol=0.015
    )


def test_the_fit_recovers_its_parameters_with_honest_errors():
    truth = np.array([0.35, 0.15, -0.1])
    draws = ising(truth[:2], truth[2], (64, 64), 60).where(~gaps("cloud", (64, 64), 0.2))
    fit = draws.lattice.fit_autologistic()
    assert list(fit.params.parameter) == ["coupling_1_0", "coupling_0_1", "field"]
    np.testing.assert_allclose(fit.params.mean("draw"), truth, atol=0.015)
    np.testing.assert_allclose(fit.std_errors.mean("draw"), fit.params.std("draw"), rtol=0.25)


def test_probabilities_follow_the_neighbours_and_the_covariates():
    height = MILD.simulate((50, 50), seed=5)
    mask = field(shape=(50, 50)) + height > 0
    fit = mask.lattice.fit_autologistic(covariates={"height": height})
    down, across, pull, slope = fit.params.values
    s = 2 * mask.values - 1
    odds = pull + slope * height[7, 9] + down * (s[6, 9] + s[8, 9]) + across * (s[7, 8] + s[7, 10])
    assert fit.probability[7, 9] == pytest.approx(scipy.special.expit(2 * odds).item(), rel=1e-6)
    assert np.corrcoef(fit.simulate(seed=0).values.ravel(), height.values.ravel())[0, 1] > 0.3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (field(), "must be binary"),
        (field() > 99, "constant"),
        (field() * 0 + (np.arange(40) > 20), "no maximum"),
    ],
)
def test_unfit_rasters_say_why(data, message):
    with pytest.raises(ValueError, match=message):
        data.lattice.fit_autologistic()
