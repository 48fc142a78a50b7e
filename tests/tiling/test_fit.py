import os
import signal
import time

import dask
import distributed
import numpy as np
import pytest
import rioxarray
import xarray as xr

import xrlattice as xl
from benchmarks.gap_filling import scores
from tests.helpers import MILD, SMOOTH, field, gaps, georeferenced, hide, never_compute

FAMILY = xl.CAR(1)
# The raster has an empty and a constant tile. `core/test_failures.py` is about that warning.
pytestmark = pytest.mark.filterwarnings("ignore:fit could not do")


def assert_same(first, second):
    """Up to rounding, which in LAPACK depends on where in memory an array lies."""
    xr.testing.assert_allclose(first, second, rtol=1e-8, atol=1e-10)


@pytest.fixture(scope="module")
def data():
    data = georeferenced(field(shape=(130, 150), kind="cloud", share=0.1))
    data[:60, :70], data[60:120, :70] = np.nan, 3.0
    return data


@pytest.fixture(scope="module")
def maps(data):
    return data.lattice.fit(FAMILY, tiles=(60, 70), trend="linear")


@pytest.fixture(scope="module")
def expected(data, maps):
    return data.lattice.krige(maps)


def test_each_tile_is_as_good_as_the_fit_of_its_window(data, maps):
    assert maps.status.values.tolist() == [[2, 0, 0], [3, 0, 0], [0, 0, 0]]
    overlapping = data.lattice.fit(FAMILY, tiles={"y": 60, "x": 70}, overlap=5, trend="linear")
    for tile, window in [
        (maps.isel(y=1, x=1), data[60:120, 70:140]),
        (maps.isel(y=2, x=2), data[120:, 140:]),
        (overlapping.isel(y=0, x=1), data[:65, 65:145]),
    ]:
        alone = window.lattice.fit(FAMILY, trend="linear")
        assert tile.n_obs == alone.n_obs
        assert -0.1 < tile.bic - alone.bic < 0.2 * alone.params.size
        assert (abs(tile.params - alone.params) < alone.std_errors).all()
        np.testing.assert_allclose(tile.std_errors, alone.std_errors, rtol=0.1)
        np.testing.assert_allclose(tile.correlation_length, alone.correlation_length, rtol=0.1)


def test_maps_are_georeferenced_and_survive_files(data, maps, tmp_path):
    maps.params.rio.to_raster(tmp_path / "maps.tif")
    with rioxarray.open_rasterio(tmp_path / "maps.tif") as reopened:
        assert reopened.rio.transform() == data.rio.transform() * data.rio.transform().scale(70, 60)
        assert reopened.rio.crs == data.rio.crs
    maps.to_dataset().to_netcdf(tmp_path / "maps.nc")
    saved = xl.Fit.from_dataset(xr.load_dataset(tmp_path / "maps.nc"))
    xr.testing.assert_identical(saved.to_dataset(), maps.to_dataset())
    assert saved.determinism.rio.crs == data.rio.crs
    assert [ax.get_title() for ax in maps.plot(["mean", "status"])] == ["mean", "status"]


def test_a_lazy_fit_stays_lazy_through_the_fill(data, maps, expected):
    chunked = data.chunk(y=(7, 100, 23), x=33)
    with dask.config.set(scheduler=never_compute):
        lazy = chunked.lattice.fit(FAMILY, tiles=(60, 70), trend="linear")
        filled = chunked.lattice.krige(lazy)
        assert "lazy" in repr(lazy)
    assert_same(lazy.compute().to_dataset(), maps.to_dataset())
    assert_same(filled.compute(), expected)
    assert expected.prediction.notnull().all()


def test_all_schedulers_agree_also_when_a_worker_dies(data, maps, expected):
    chunked = data.chunk(50)
    lazy = chunked.lattice.fit(FAMILY, tiles=(60, 70), trend="linear")
    assert_same(lazy.compute(scheduler="processes").to_dataset(), maps.to_dataset())
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 60,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        pids = client.run(os.getpid)
        future = client.compute(chunked.lattice.krige(lazy))
        deadline = time.monotonic() + 60
        while not (
            busy := [
                w for w, keys in client.has_what().items() if any("fit-" in str(k) for k in keys)
            ]
        ):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert not future.done()
        os.kill(pids[busy[0]], signal.SIGKILL)
        assert_same(future.result(timeout=120), expected)
        assert_same(chunked.persist().lattice.krige(maps).compute(), expected)


def test_tiles_follow_a_raster_made_of_two_fields():
    shape = (128, 256)
    rough = MILD.simulate(shape, seed=0) * 12
    truth = SMOOTH.simulate(shape, seed=1).where(np.arange(256) < 128 + np.zeros((128, 1)), rough)
    hidden = gaps("scatter", shape, 0.05) | gaps("cloud", shape, 0.03)
    data = hide(truth, hidden)
    family = xl.PowerRSD(1)
    maps = data.lattice.fit(family, tiles=64)
    expected = [SMOOTH.interpolation_variance] * 2 + [144] * 2
    np.testing.assert_allclose(maps.interpolation_variance, [expected] * 2, rtol=0.15)
    fits, found = (maps, data.lattice.fit(family)), []
    for seed in range(3):  # a few clouds alone calibrate the errors only roughly
        hidden = gaps("scatter", shape, 0.05, seed) | gaps("cloud", shape, 0.03, seed)
        found.append([scores(truth, hide(truth, hidden).lattice.krige(f), hidden) for f in fits])
    for name in ("rmse", "interval_score"):
        tiled, single = np.mean([[each[name] for each in pair] for pair in found], axis=0)
        assert tiled < single


def test_a_fill_across_tiles_has_no_seam_and_serves_another_window():
    data = georeferenced(field(SMOOTH, (64, 192)) * np.repeat([1, 2, 4], 64))
    maps = data.lattice.fit(xl.PowerRSD(1), tiles=64)
    data[15:50, 40:90] = np.nan
    filled = data.lattice.krige(maps, adaptive=False)
    for name in ("prediction", "std_error"):
        bends = abs(filled[name][25:40, 45:85].diff("x", 2)).mean("y")
        assert bends[16:22].max() < 4 * bends.median() + 0.02 * filled.std_error.max()
    window = data[::-1, 20:150].lattice.krige(maps, adaptive=False)
    assert (
        abs(window.prediction - filled.prediction) / filled.std_error.where(filled.filled)
    ).max() < 0.05


def test_each_function_uses_the_model_of_its_own_tile_and_slice():
    """Far from the seam, a tile's results are those of its own fit alone."""
    shape, west = (24, 200), {"x": slice(40)}
    height = georeferenced(field(SMOOTH, shape, seed=5))
    slices = [
        field(shape=shape, kind="scatter", seed=k) * np.repeat([1 + k, 9], 100) for k in (0, 1)
    ]
    stack, given = (
        georeferenced(xr.concat(slices, "time")) + 2 * height,
        {"covariates": {"h": height}},
    )
    maps = stack.lattice.fit(FAMILY, tiles=100, **given)
    np.testing.assert_allclose(maps.params.sel(parameter="covariate.h"), 2, atol=0.3)
    own, data = maps.isel(time=1, y=0, x=0), stack[1].lattice
    for call, window in [
        (lambda lattice, fit: lattice.krige(fit, adaptive=False, **given), west),
        (lambda lattice, fit: lattice.residuals(fit, **given)[["eta", "standardized"]], west),
        (lambda lattice, fit: lattice.aggregate(8, fit, adaptive=False, **given), {"x": slice(5)}),
    ]:
        xr.testing.assert_allclose(
            call(stack.lattice, maps).isel(window | {"time": 1}),
            call(data, own).isel(window),
            atol=5e-3,
        )
    result = stack.lattice.krige(maps, adaptive=False, **given)
    errors = stack.lattice.simulate(maps, n=8, seed=0, adaptive=False, **given) - result.prediction
    scores = (
        (errors / result.std_error.where(result.filled)).coarsen(x=50).construct(x=("part", "x"))
    )
    np.testing.assert_allclose(scores.std(["draw", "y", "x"]), 1, atol=0.1)


def test_progress_has_a_switch(data, capsys):
    data.lattice.fit(FAMILY, tiles=70, progress=True)
    assert "100%" in capsys.readouterr().err
    data.lattice.fit(FAMILY, tiles=70)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tiles": 0}, "tiles=0"), ({"tiles": 2}, "the limits are"), ({"overlap": 3}, "Pass tiles=")],
)
def test_bad_tiles_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.lattice.fit(**options)


def test_tiles_keep_their_own_long_waves_where_those_differ():
    """Ranges of 2 and 25 cells look alike at short waves, but not in the errors of a wide gap."""
    models = [xl.Model(xl.CAR(1), alpha={(1, 0): a, (0, 1): a}) for a in (0.235, 0.2499, 0.2499)]
    data = xr.concat([m.simulate((128, 128), seed=k) for k, m in enumerate(models)], "x")
    data = georeferenced(data.drop_vars(data.coords))
    data[44:84, 44:84] = np.nan
    errors = data.lattice.krige(data.lattice.fit(FAMILY, tiles=128), adaptive=False).std_error
    assert errors[64, 64] == pytest.approx(models[0].variance ** 0.5, rel=0.05)


def test_tiles_fill_real_imagery_as_well_as_one_model(data_dir):
    """Left to their own long waves, the tiles are 3% worse."""
    scene = xr.load_dataset(data_dir / "scenes/s2_mosaic.nc")
    data = scene.train
    tiled, single = (
        ((data.lattice.interpolate(fit) - scene.truth) ** 2).where(scene.test).mean() ** 0.5
        for fit in (data.lattice.fit(tiles=256), data.lattice.fit())
    )
    assert tiled < 1.01 * single
