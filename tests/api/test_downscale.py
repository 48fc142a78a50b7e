"""`downscale`, against dense algebra."""

import dask
import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import NEAR_LIMIT, SMOOTH, covariance_matrix, field, georeferenced, never_compute
from tests.joint.stacks import rms
from xrlattice.api.downscale import _downscale
from xrlattice.single.kriging import area_to_point

SHAPE = (30, 36)
HEIGHT = georeferenced(field(SMOOTH, SHAPE, seed=3))
FINE = georeferenced(field(NEAR_LIMIT, SHAPE)) + 0.5 * HEIGHT


def overlaps(fine, coarse):
    """The (coarse, fine) weights of equal cells that span the same length."""
    edges, cells = np.linspace(0, fine, coarse + 1)[:, None], np.arange(fine)
    return (
        (np.minimum(edges[1:], cells + 1) - np.maximum(edges[:-1], cells)).clip(0) * coarse / fine
    )


def coarsened(fine, shape):
    rows, columns = map(overlaps, fine.shape, shape)
    values = xr.DataArray(rows @ fine.values @ columns.T, dims=("y", "x"))
    return georeferenced(values, tuple(30 * np.divide(fine.shape, shape))), np.kron(rows, columns)


def dense(coarse, means, design, noise):
    seen, covariance = np.isfinite(coarse.values.ravel()), covariance_matrix(NEAR_LIMIT, SHAPE)
    means, terms = means[seen], design.shape[1]
    among = means @ covariance @ means.T + noise**2 * np.eye(seen.sum())
    system = np.block([[among, means @ design], [(means @ design).T, np.zeros((terms, terms))]])
    right = np.vstack([means @ covariance, design.T])
    solved = np.linalg.solve(system, right)
    variances = np.diag(covariance) - (right * solved).sum(axis=0)
    return solved[:-terms].T @ coarse.values.ravel()[seen], np.sqrt(variances)


@pytest.mark.parametrize("shape", [(10, 9), (5, 6), (7, 8), (13, 16)])
@pytest.mark.parametrize("noise", [None, 0.5])
@pytest.mark.parametrize("is_dense", [True, False])
def test_it_agrees_with_dense_algebra(shape, noise, is_dense, monkeypatch):
    monkeypatch.setattr(area_to_point, "_DENSE_PAIRS", 1e9 * is_dense)
    coarse, means = coarsened(FINE, shape)
    coarse[2, 1:3] = np.nan
    design = np.column_stack([np.ones(FINE.size), HEIGHT.values.ravel()])
    mean, errors = dense(coarse, means, design, noise or 0)
    found = coarse.lattice.downscale(FINE, NEAR_LIMIT, covariates={"h": HEIGHT}, noise=noise)
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-4)
    if is_dense:
        np.testing.assert_allclose(found.std_error.values.ravel(), errors, rtol=1e-4)
    else:  # coarse cells of 2.3 fine ones differ much in how they cut those
        assert rms(found.std_error.values.ravel() / errors - 1) < (0.12 if 13 in shape else 0.05)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"bounds": (0, None)}], ids=str)
@pytest.mark.parametrize("how", ["mean", "sum"])
def test_the_coarse_values_hold_under_a_fitted_model(options, how):
    fine = georeferenced(np.exp(field(SMOOTH, (64, 80)) / 20))
    coarse = getattr(fine.coarsen(y=4, x=4), how)()
    found = coarse.lattice.downscale(fine, how=how, **options)
    again = getattr(found.prediction.coarsen(y=4, x=4), how)()
    assert abs(again - coarse).max() < 1e-6 * coarse.std()
    assert 0.88 < (abs(found.prediction - fine) < 1.96 * found.std_error).mean() < 0.995
    assert found.prediction.rio.transform() == fine.rio.transform()


def test_lazy_regions_of_a_flipped_stack_have_no_seams():
    height = georeferenced(field(SMOOTH, (72, 64), seed=3))
    fine = georeferenced(NEAR_LIMIT.simulate((72, 64), n=2, seed=0)) + height
    coarse, covariates = fine.coarsen(y=4, x=4).mean(), {"h": height}
    whole = coarse.lattice.downscale(height, covariates=covariates)
    turned = coarse.transpose("x", "draw", "y").isel(y=slice(None, None, -1)).chunk(x=5)
    with dask.config.set(scheduler=never_compute):
        lazy = _downscale(turned, height, None, covariates, "constant", "mean", *[None] * 5, 1200)
    assert rms(lazy.prediction - whole.prediction) < 0.05 * rms(whole.std_error)
    assert abs(lazy.prediction.coarsen(y=4, x=4).mean() - coarse).max() < 1e-6 * coarse.std()


def test_the_coarse_grid_may_have_another_crs():
    fine = georeferenced(field(SMOOTH, (96, 96)))
    coarse = fine.rio.write_nodata(np.nan).rio.reproject(3035, resolution=150, resampling=5)
    like = fine[20:70, 20:70]
    nearest = coarse.rio.reproject_match(like)
    found = coarse.lattice.downscale(like)
    assert rms(found.prediction - like) < 0.7 * rms(nearest.values - like)


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (FINE.coarsen(y=6, x=6).mean(), "must be smaller"),
        (FINE.assign_coords(x=FINE.x + 1e5), "does not overlap"),
        (field(), "no coordinates"),
    ],
)
def test_a_grid_that_cannot_serve_is_refused(like, message):
    with pytest.raises(ValueError, match=message):
        xl.downscale(FINE.coarsen(y=3, x=3).mean(), like)
