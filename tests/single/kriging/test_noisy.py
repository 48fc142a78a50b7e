"""`noise=` on a single raster, against dense algebra."""

import dask
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xrlattice as xl
from tests.helpers import (
    NEAR_LIMIT,
    NOISY,
    SMOOTH,
    Tuned,
    covariance_matrix,
    field,
    gaps,
    never_compute,
)
from tests.joint.stacks import clouded, rms, series

SHAPE = (28, 32)
RANDOM = np.random.default_rng(0)
NOISES = {
    "even": xr.DataArray(np.full(SHAPE, 1.5), dims=("y", "x")),
    "uneven": xr.DataArray(RANDOM.lognormal(0, 1, SHAPE), dims=("y", "x")),
    "patches": xr.DataArray(20.0 * gaps("cloud", SHAPE, 0.3, 5), dims=("y", "x")),
}


def noisy(model, noise):
    return field(model, SHAPE, "cloud") + noise * np.random.default_rng(1).normal(size=SHAPE)


def dense(covariance, data, noise):
    """The mean of the field, and the covariance of its errors, under an unknown constant."""
    seen = np.isfinite(data.values.ravel())
    system = np.ones((seen.sum() + 1,) * 2)
    system[:-1, :-1] = covariance[seen][:, seen] + np.diag(np.ravel(noise)[seen] ** 2)
    system[-1, -1] = 0
    right = np.vstack([covariance[seen], np.ones(len(seen))])
    solved = np.linalg.solve(system, right)
    return (solved[:-1].T @ data.values.ravel()[seen]).reshape(SHAPE), covariance - right.T @ solved


@pytest.mark.parametrize("model", [NEAR_LIMIT, SMOOTH], ids=["rough", "smooth"])
@pytest.mark.parametrize("kind", NOISES)
def test_cells_and_blocks_agree_with_dense_algebra(model, kind):
    data, options = noisy(model, NOISES[kind]), {"noise": NOISES[kind], "adaptive": False}
    mean, covariance = dense(covariance_matrix(model, SHAPE), data, NOISES[kind])
    errors = np.sqrt(np.diag(covariance).clip(0)).reshape(SHAPE)
    found = data.lattice.krige(model, denoise=True, **options)
    np.testing.assert_allclose(found.prediction, mean, atol=0.003 * errors.mean())
    np.testing.assert_allclose(found.std_error, errors, rtol=0.06, atol=1e-4)
    plain = data.lattice.krige(model, **options)
    np.testing.assert_allclose(plain.prediction, data.fillna(found.prediction), atol=1e-9)
    members = np.kron(np.eye(4).reshape(4, 2, 2), np.ones((14, 16))).reshape(4, -1) / (14 * 16)
    blocks = data.lattice.aggregate((14, 16), model, denoise=True, **options)
    np.testing.assert_allclose(blocks.value.values.ravel(), members @ mean.ravel(), atol=0.01)
    expected = np.sqrt(np.diag(members @ covariance @ members.T))
    np.testing.assert_allclose(blocks.std_error.values.ravel(), expected, rtol=0.1)


def test_a_noise_term_is_taken_out_of_draws_and_means():
    data = field(NOISY, SHAPE, "cloud")
    mean, covariance = dense(covariance_matrix(NEAR_LIMIT, SHAPE), data, np.full(SHAPE, 1.5**0.5))
    options = {"denoise": True, "adaptive": False}
    draws = data.lattice.simulate(NOISY, n=60, seed=0, **options)
    assert rms((draws - mean) / np.diag(covariance).reshape(SHAPE) ** 0.5) == pytest.approx(1, 0.03)
    whole = data.lattice.aggregate(SHAPE, NOISY, **options)
    assert whole.std_error.item() == pytest.approx(covariance.mean() ** 0.5, rel=0.1)
    assert data.lattice.validate(NOISY, hide=0.3, **options).table.coverage["xrlattice"] > 0.9


def test_a_fit_is_of_the_field_without_the_noise():
    data = noisy(NEAR_LIMIT, 1.5)
    fit, seen = data.lattice.fit(xl.CAR(1), noise=1.5), np.isfinite(data.values.ravel())
    covariance = covariance_matrix(fit.model, SHAPE)[seen][:, seen] + 1.5**2 * np.eye(seen.sum())
    normal = scipy.stats.multivariate_normal(np.zeros(seen.sum()), covariance)
    residuals = data.values.ravel()[seen] - fit.params.sel(parameter="mean").item()
    assert fit.deviance.item() == pytest.approx(-2 * normal.logpdf(residuals), abs=0.01)
    noise = xr.DataArray(RANDOM.uniform(0.5, 2, (128, 128)), dims=("y", "x"))
    large = field(NEAR_LIMIT, noise.shape) + noise * RANDOM.normal(size=noise.shape)
    for tiles in (None, 64):
        found = large.lattice.fit(xl.CAR(1), noise=noise, tiles=tiles).interpolation_variance
        assert found.mean() == pytest.approx(1, rel=0.15)
    check = large.lattice.validate(noise=noise).table.coverage["xrlattice"]
    assert 0.93 < check < 0.97


def test_lazy_regions_agree_and_infinity_makes_a_gap():
    data, noise = noisy(NEAR_LIMIT, NOISES["uneven"]), NOISES["uneven"].copy()
    noise[:3] = np.inf
    options = {"denoise": True, "adaptive": False}
    with dask.config.set(scheduler=never_compute):
        lazy = Tuned(data.chunk(10), region_cells=300).krige(
            NEAR_LIMIT, noise=noise.chunk(7), **options
        )
    gappy = data.where(np.isfinite(noise))
    expected = gappy.lattice.krige(NEAR_LIMIT, noise=NOISES["uneven"], **options)
    assert rms(lazy.prediction - expected.prediction) < 0.05 * rms(expected.std_error)
    assert lazy.filled.equals(expected.filled)


@pytest.mark.parametrize(
    ("value", "message"), [(-1.0, "is -1 at an"), (np.nan, "is missing at an")]
)
def test_a_bad_noise_is_refused_only_at_observed_cells(value, message):
    data = field(kind="cloud")
    assert (
        data.lattice.interpolate(NEAR_LIMIT, noise=xr.where(data.isnull(), value, 1)).count()
        == data.size
    )
    for noise in (value, xr.where(data > 1, value, 1)):
        with pytest.raises(ValueError, match=message):
            data.lattice.krige(noise=noise)


@pytest.mark.parametrize("denoise", [False, True])
def test_a_stack_trusts_its_noisy_cells_less(denoise):
    truth = series(10, (32, 32))
    noise = truth.copy(
        data=np.where(RANDOM.random(truth.shape) < 0.2, 2, 0.01) * truth.std().item()
    )
    data = clouded(truth + noise * RANDOM.normal(size=truth.shape))
    options = {"joint": "time", "denoise": denoise, "screen": False}
    blind, told = (data.lattice.interpolate(noise=own, **options) for own in (None, noise))
    scored = data.isnull() | denoise
    assert rms((told - truth).where(scored)) < 0.85 * rms((blind - truth).where(scored))
    assert denoise or told.where(data.notnull()).equals(data)
    assert data.lattice.interpolate(noise=noise, times="5D", **options).notnull().all()
