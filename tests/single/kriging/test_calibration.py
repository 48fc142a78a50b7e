import numpy as np
import pytest
import scipy.ndimage

import xrlattice as xl
from tests.helpers import MILD, SMOOTH, field, gaps, hide
from tests.joint.stacks import clouded, rms, series


def coverage(result, truth, cells):
    return (abs(result.prediction - truth) <= 1.96 * result.std_error).values[cells].mean()


@pytest.mark.parametrize("boundary", ["plane", "torus"])
@pytest.mark.parametrize("kind", ["cloud", "scatter"])
def test_a_periodic_texture(kind, boundary):
    y, x = np.indices((144, 144)) * 2 * np.pi
    truth = 0.05 * field(xl.Model(xl.Noise()), y.shape) + np.sin(x / 16) * np.sin(y / 24)
    hidden = gaps(kind, truth.shape, 0.2)
    result = hide(truth, hidden).lattice.krige(xl.PowerRSD(2, 2), boundary=boundary)
    assert 0.92 < coverage(result, truth, hidden) < 0.98


@pytest.mark.parametrize("chunks", [None, 64])
def test_a_wrong_model_s_errors_are_corrected(chunks):
    """It has the roughness of a smooth field, but far too short a range."""
    truth, hidden = SMOOTH.simulate((200, 200), seed=0), gaps("cloud", (200, 200), 0.2)
    data = hide(truth, hidden)
    wrong = xl.Model(SMOOTH.family, alpha={(1, 0): 0.28, (0, 1): 0.18})
    assert coverage(data.lattice.krige(wrong, adaptive=False), truth, hidden) < 0.8
    data = data.chunk(chunks) if chunks else data
    assert 0.92 < coverage(data.lattice.krige(wrong), truth, hidden) < 0.98


def test_a_true_model_s_errors_are_left_alone():
    data = field(SMOOTH, (150, 150), "cloud")
    adaptive, exact = (data.lattice.krige(SMOOTH, adaptive=a).std_error for a in (True, False))
    assert rms(adaptive) == pytest.approx(rms(exact), rel=0.08)


@pytest.mark.parametrize("kind", ["cloud", "scatter"])
def test_a_blurred_field(kind):
    """All the errors under one cloud go together, so it takes several masks to tell."""
    truth = field(xl.Model(xl.Noise()), (160, 160))
    truth = truth.copy(data=scipy.ndimage.gaussian_filter(truth, 3))
    masks = [gaps(kind, truth.shape, 0.2, seed) for seed in range(4)]
    fit = hide(truth, masks[0]).lattice.fit(xl.PowerRSD(2, 2))
    found = [coverage(hide(truth, mask).lattice.krige(fit), truth, mask) for mask in masks]
    assert 0.92 < np.mean(found) < 0.98


def test_draws_follow_the_roughness():
    truth = MILD.simulate((100, 160), seed=0) * np.where(np.arange(160) < 80, 1, 10)
    hidden = gaps("cloud", truth.shape, 0.2)
    data = hide(truth, hidden)
    fit = data.lattice.fit(xl.CAR(1))
    draws, result = data.lattice.simulate(fit, n=100, seed=0), data.lattice.krige(fit)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    for part in np.s_[:, :80], np.s_[:, 80:]:
        assert 0.9 < ((lower <= truth) & (truth <= upper)).values[part][hidden[part]].mean() < 0.98
    ratios = (draws.std("draw", ddof=1) / result.std_error).values[hidden]
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios.std() < 0.09


def test_joint_draws_have_the_spread_of_krige(many_draws):
    data = clouded(series(4) * np.geomspace(1, 8, 36))
    fit = data.lattice.fit(joint=True)
    spread = data.lattice.simulate(fit, n=200, seed=0).std("draw")
    ratios = (spread / data.lattice.krige(fit).std_error).values[data.isnull()]
    assert rms(ratios - 1) < 0.1
