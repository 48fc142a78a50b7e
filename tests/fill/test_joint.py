"""Joint fills in several regions, in memory and on dask."""

import dask
import numpy as np
import pytest
import xarray as xr

from tests.helpers import Tuned, never_compute
from tests.joint.stacks import clouded, rms, series
from xrlattice.joint import regions as joint_fill

TRUTH = series(4, (100, 110))
DATA = clouded(TRUTH)


@pytest.fixture(scope="module")
def whole():
    return DATA.lattice.krige(joint=True)


def in_regions(data):
    return Tuned(data, region_cells=60**2)


@pytest.fixture(scope="module")
def regions():
    return in_regions(DATA).krige(joint=True)


def test_regions_leave_no_seam(whole, regions):
    assert rms(regions.prediction - TRUTH) < 1.05 * rms(whole.prediction - TRUTH)
    assert np.array_equal(regions.prediction.where(DATA.notnull()), DATA, equal_nan=True)
    steps = (regions.prediction - whole.prediction).diff("x").where(DATA.isnull()[..., 1:])
    assert rms(steps[..., 52:57]) < 1.5 * rms(steps)
    assert rms(regions.std_error) == pytest.approx(rms(whole.std_error), rel=0.15)


@pytest.mark.parametrize(
    ("chunks", "scheduler"),
    [({"time": 1}, "threads"), ({"time": 3, "y": 37, "x": 64}, "sync"), (-1, "processes")],
)
def test_lazy_fills_are_the_same_for_any_chunks(regions, chunks, scheduler):
    data = DATA.chunk(chunks)
    with dask.config.set(scheduler=never_compute):
        lazy = in_regions(data).interpolate(joint="time")
    assert lazy.chunks == data.chunks
    assert abs(lazy.compute(scheduler=scheduler) - regions.prediction).max() < 1e-12


def test_a_cluster_gives_the_same(regions):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        found = in_regions(DATA.chunk(time=1)).krige(joint=True).compute()
    xr.testing.assert_allclose(found, regions, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("simulate", {"n": 2, "seed": 0, "where": TRUTH[0, :64].drop_vars("time") > 0}),
        ("aggregate", {"block": 40}),
        ("residuals", {}),
        ("outliers", {}),
    ],
)
def test_every_task_is_lazy_with_a_fit(regions, method, options):
    data = DATA[:, :64].expand_dims(band=1)
    fit = data.lattice.fit(joint="time")
    with dask.config.set(scheduler=never_compute):
        lazy = getattr(in_regions(data.chunk(time=1)), method)(model=fit, **options)
    xr.testing.assert_allclose(
        lazy.compute(), getattr(in_regions(data), method)(model=fit, **options)
    )


def test_a_fit_of_a_large_stack_reads_a_sample(whole, regions, monkeypatch):
    monkeypatch.setattr(joint_fill, "_PIXEL_RANGE", (60**2, 60**2))
    monkeypatch.setattr(joint_fill, "_LEAST_STRIP", 36)
    fit = DATA.chunk(time=1).lattice.fit(joint=True)
    assert fit.to_dataset().n_used.sum() <= 4 * 76**2
    assert rms(DATA.lattice.interpolate(fit) - TRUTH) < 1.1 * rms(whole.prediction - TRUTH)


def test_regions_reach_round_a_dim_that_wraps(regions):
    data = DATA.roll(x=55)
    found = in_regions(data).interpolate(joint=True, boundary={"x": "torus"})
    assert rms((found.roll(x=55) - TRUTH)[..., 50:60]) < 1.3 * rms(
        (regions.prediction - TRUTH)[..., 50:60]
    )


def test_a_region_with_no_data_is_left_with_a_warning(regions):
    data = DATA.copy()
    data[:, :85, :90] = np.nan
    with pytest.warns(UserWarning, match="1 of 4 regions"):
        found = in_regions(data).interpolate(joint=True, screen=False)
    assert found[:, :30, :30].isnull().all()
    assert found[:, 70:].notnull().all()
