"""Lazy kriging. Regions are shrunk, so that small rasters take the path of huge ones."""

import pickle

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import GRASS, MILD, NOISY, SMOOTH, Tuned, field, georeferenced, never_compute

MODELS = {"smooth": SMOOTH, "noisy": NOISY}
CALLS = {
    "interpolate": lambda d, m: d.lattice.interpolate(m),
    "krige": lambda d, m: d.lattice.krige(m, max_distance=5),
    "residuals": lambda d, m: d.lattice.residuals(m),
    "outliers": lambda d, m: d.lattice.outliers(m),
    "simulate": lambda d, m: d.lattice.simulate(m, n=2, seed=0),
    "blocks": lambda d, m: d.lattice.aggregate(7, m),
    "zones": lambda d, m: d.lattice.aggregate(
        model=m, zones=np.indices(d.shape[-2:]).sum(axis=0) // 20
    ),
}


def in_regions(data):
    return Tuned(data, region_cells=128**2, overview_cells=128**2, halo=48)


@pytest.mark.filterwarnings("ignore:.* could not do .* of 2 slices")
@pytest.mark.parametrize("name", CALLS)
def test_a_small_lazy_raster_is_solved_as_in_memory(name):
    data = georeferenced(xr.concat([field(kind="cloud"), field() * np.nan], "time"))
    data[0, 0, 0] = 30
    with dask.config.set(scheduler=never_compute):
        lazy = CALLS[name](data.chunk(time=2, y=(3, 20, 7), x=9), MILD)
    assert dask.is_dask_collection(lazy)
    xr.testing.assert_allclose(lazy.compute(), CALLS[name](data, MILD), rtol=1e-10)


@pytest.mark.parametrize("name", CALLS)
def test_lazy_results_equal_those_in_memory_across_tiles(name):
    """With a tiled fit both cut the same nine tiles, and differ in how they read and blend them."""
    data = georeferenced(
        xr.concat([field(shape=(60, 66), kind="cloud", seed=k) for k in (0, 1)], "time")
    )
    data[0, 0, 0] = 30
    maps = data.lattice.fit(xl.CAR(1), tiles=(20, 22), method="pseudo", overlap=8)
    with dask.config.set(scheduler=never_compute):
        lazy = CALLS[name](data.chunk(time=2, y=(3, 50, 7), x=19), maps)
    xr.testing.assert_allclose(lazy.compute(), CALLS[name](data, maps), rtol=1e-8)


@pytest.mark.parametrize(
    ("shape", "halo", "cells"), [((1500,), 128, 256), ((20, 22, 36), 8, 12**3)]
)
def test_series_and_cubes_in_regions(shape, halo, cells):
    ndim = len(shape)
    model = xl.Model(xl.CAR(1, symmetry="complete"), alpha={(1, 0, 0)[:ndim]: 0.48 / ndim})
    data = 50 + field(model, shape, "scatter", 0.05)
    data[*(slice(n // 2 - 3, n // 2 + 7) for n in shape)] = np.nan
    whole, parts = (
        Tuned(d, region_cells=cells, halo=halo).krige(model, dims=d.dims, adaptive=False)
        for d in (data, data.chunk(17))
    )
    parts, error = parts.compute(), whole.std_error.where(whole.filled)
    assert 0 < (abs(parts.prediction - whole.prediction) / error).max() < 0.05
    assert abs(parts.std_error / error - 1).max() < 0.05
    assert (parts.filled == data.isnull()).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_fill_in_regions_is_close_to_the_whole(name):
    model = MODELS[name]
    data = georeferenced(50 + field(model, (260, 300), "cloud"))
    data[112:144, 112:144] = data[20:52, 200:] = np.nan
    whole, parts = (
        in_regions(d).krige(model, tolerance=1e-3).compute() for d in (data, data.chunk(50))
    )
    error = whole.std_error.where(whole.filled)
    assert (abs(parts.prediction - whole.prediction) / error).max() < 0.05
    assert abs(parts.std_error / error - 1).quantile(0.99) < 0.05
    quick = in_regions(data.chunk(50)).interpolate(model)
    assert (((quick - whole.prediction) / error) ** 2).mean() < 0.05**2
    assert (parts.filled == whole.filled).all()
    xr.testing.assert_equal(parts.prediction.where(data.notnull()), data)


def test_a_gap_wider_than_a_region():
    model = xl.Model(xl.PowerRSD(1, power=2), alpha={(1, 0): 0.25, (0, 1): 0.24999})
    data = georeferenced(field(model, (384, 384)))
    data[60:330, 50:320] = np.nan
    whole, parts = (
        in_regions(d).krige(model, adaptive=False, tolerance=1e-3).compute()
        for d in (data, data.chunk(64))
    )
    error = whole.std_error.where(whole.filled)
    assert (abs(parts.prediction - whole.prediction) / error).max() < 0.25
    assert abs(parts.std_error / error - 1).max() < 0.15
    quick = data.lattice.krige(model, adaptive=False)
    assert abs(quick.std_error / error - 1).quantile(0.95) < 0.1
    blocks = [
        in_regions(d).aggregate(16, model, adaptive=False).compute() for d in (data, data.chunk(64))
    ]
    assert (
        abs(blocks[1].std_error / blocks[0].std_error.where(blocks[0].n_obs < 256) - 1).max() < 0.25
    )


def test_other_methods_in_regions():
    data = georeferenced(field(SMOOTH, (200, 270), "cloud"))
    data[127, 5] += 20
    data = data + 0.001 * data.x
    lazy, options = data.chunk(70), {"trend": "linear"}
    whole, parts = (
        in_regions(d).residuals(SMOOTH, **options).standardized.compute() for d in (data, lazy)
    )
    assert abs(whole - parts).max() < 0.05
    xr.testing.assert_equal(
        in_regions(lazy).outliers(SMOOTH, **options), data.lattice.outliers(SMOOTH, **options)
    )
    for how in ({"block": 50}, {"zones": np.indices(data.shape)[1] // 100}):
        whole, parts = (
            in_regions(d).aggregate(model=SMOOTH, **how, **options).compute() for d in (data, lazy)
        )
        assert (abs(parts.value - whole.value) <= 0.05 * whole.std_error + 1e-9).all()
        np.testing.assert_allclose(parts.std_error, whole.std_error, rtol=0.05)
        xr.testing.assert_equal(parts.n_obs, whole.n_obs)


def test_draws_in_regions_have_the_right_spread_and_no_seam():
    data = field(SMOOTH, (130, 256))
    data[20:110, 100:160] = np.nan
    result = data.lattice.krige(SMOOTH, adaptive=False)
    errors = in_regions(data.chunk(64)).simulate(SMOOTH, n=24, seed=0).compute() - result.prediction
    assert (errors / result.std_error.where(result.filled)).std() == pytest.approx(1, abs=0.08)
    steps = errors[:, 30:100, 112:148].diff("x").std(["draw", "y"])
    assert steps.max() < 1.3 * steps.min()


def test_a_global_longitude_has_no_seam_in_regions():
    grid = xr.DataArray(np.zeros((60, 360)), {"lat": np.arange(60.0), "lon": np.arange(360.0)})
    data = SMOOTH.simulate(grid, seed=0).where(
        (abs(grid.lat - 30) > 10) | (abs(grid.lon - 180) < 170)
    )
    whole = data.lattice.krige(SMOOTH)
    assert (
        abs(in_regions(data.chunk(40)).interpolate(SMOOTH) - whole.prediction)
        / whole.std_error.where(whole.filled)
    ).max() < 0.05


def test_chunks_change_nothing():
    data = field(GRASS, (150, 200), "cloud").astype("f4")
    first, second = (
        in_regions(data.chunk(chunks)).krige(GRASS) for chunks in ({"y": (5, 100, 45), "x": 31}, -1)
    )
    assert first.prediction.chunks == ((5, 100, 45), (31,) * 6 + (14,))
    xr.testing.assert_identical(first.compute(), second.compute())


def test_regions_with_no_gap_are_not_solved():
    """The gap solver would refuse them."""
    data = field(shape=(256, 256))
    data[10, 10] = np.nan
    fit = data[:40, :40].lattice.fit(xl.CAR(1))
    lattice = Tuned(data.chunk(64), region_cells=128**2, halo=48, gap_solver=True)
    assert lattice.interpolate(fit).notnull().all()


def test_graphs_are_small_and_their_names_deterministic():
    data = xr.DataArray(
        dask.array.zeros((31_600, 31_600), chunks=1024, dtype="f4"), dims=("y", "x")
    )
    with dask.config.set(scheduler=never_compute):
        first, second = (
            data.lattice.interpolate(data.lattice.fit(tiles=256)).data for _ in range(2)
        )
    assert first.name == second.name
    assert len(pickle.dumps(first.dask)) < 1e6
