"""Lazy work reads its input several times, however that input was made, and never holds it all."""

import dask
import dask.array
import numpy as np
import pytest
import rioxarray
import xarray as xr
import zarr
from dask.callbacks import Callback

import xrlattice as xl
from tests.helpers import MILD, Tuned, field, georeferenced
from xrlattice.single.kriging.solver import Kriging

FAMILY, SIDE = xl.CAR(1), 32
MAKERS = {
    "squeeze": lambda d: d.squeeze(),
    "sel and crop": lambda d: d.sel(band=1).isel(x=slice(5, -9)),
    "rechunk": lambda d: d.squeeze().chunk(x=48),
    "concat": lambda d: xr.concat([d[0, :, :300], d[0, :, 300:]], "x"),
    "stale packing": lambda d: (d * 2).assign_attrs(scale_factor=0.5, add_offset=1.0)[0],
}


def in_regions(data):
    return Tuned(data, region_cells=SIDE**2, halo=8, overview_cells=400, lead=4)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    path, data = tmp_path_factory.mktemp("scene") / "scene.tif", field(shape=(SIDE, 128 * SIDE))
    data[10:14, [50, 51, 700, 1200]] = np.nan
    georeferenced(data).astype("f4").rio.to_raster(path)
    return rioxarray.open_rasterio(path, chunks=SIDE)


class Peak(Callback):
    """The most bytes of arrays that the scheduler has held at once."""

    bytes = 0

    def _posttask(self, key, result, graph, state, worker):
        held = {id(v): v.nbytes for v in state["cache"].values() if isinstance(v, np.ndarray)}
        self.bytes = max(self.bytes, sum(held.values()))


@pytest.fixture(scope="module", params=MAKERS)
def made(scene, request):
    """Lazy data, its lazy fit, and its fill in memory."""
    data, options = MAKERS[request.param](scene), {"method": "pseudo", "tiles": 4 * SIDE}
    loaded = data.compute()
    expected = in_regions(loaded).interpolate(loaded.lattice.fit(FAMILY, **options))
    return data, data.lattice.fit(FAMILY, **options), expected


@pytest.mark.parametrize("kind", ["lazy", "zarr", "memory"])
def test_a_fill_streams_however_the_input_and_the_fit_were_made(made, tmp_path, kind):
    data, fit, expected = made
    if kind == "zarr":
        fit.to_dataset().to_zarr(tmp_path / "fit.zarr")
        fit = xl.Fit.from_dataset(xr.open_zarr(tmp_path / "fit.zarr"))
    filled = in_regions(data).interpolate(fit.compute() if kind == "memory" else fit)
    out = zarr.zeros(data.shape, dtype=filled.dtype)
    with Peak() as peak:
        dask.array.store(filled.data, out, scheduler="synchronous")
    np.testing.assert_allclose(out[:], expected, rtol=1e-5)
    assert peak.bytes < 0.35 * data.nbytes


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "interpolate") for name in MAKERS), ("rechunk", "outliers")]
)
def test_memory_does_not_grow_with_the_number_of_chunks(scene, name, method):
    data = MAKERS[name](scene)
    with Peak() as peak:
        getattr(in_regions(data), method)(MILD).max().compute(scheduler="synchronous")
    assert peak.bytes < 0.35 * data.nbytes


def test_a_corner_of_a_result_costs_a_corner(scene, monkeypatch):
    data = scene.squeeze().where(np.arange(scene.x.size) % SIDE != 9)
    fit, solved, solve = data[:, :99].lattice.fit(FAMILY), [], Kriging.predict
    monkeypatch.setattr(Kriging, "predict", lambda *a: solved.append(1) or solve(*a))
    assert in_regions(data).interpolate(fit)[:, -SIDE:].notnull().all()
    assert len(solved) == 1


def test_one_lazy_result_feeds_another(scene):
    data = scene[0, :, :300]
    means = in_regions(in_regions(data).interpolate(MILD)).aggregate(8, MILD).value
    np.testing.assert_allclose(means, in_regions(data).aggregate(8, MILD).value, atol=1e-6)


def test_persisted_and_empty_chunks_work(scene):
    data = scene[0, :, :100].compute()
    expected = in_regions(data.chunk(SIDE)).interpolate(MILD).compute()
    for lazy in (data.chunk(SIDE).persist(), data.chunk(y=(0, 32), x=(40, 0, 60, 0))):
        xr.testing.assert_equal(in_regions(lazy).interpolate(MILD).compute(), expected)
        assert lazy.lattice.fit(FAMILY, tiles=50).compute().status.max() == 0


def test_chunks_of_unknown_size_are_named():
    rows = dask.array.ones((20, 20), chunks=10)
    with pytest.raises(ValueError, match=r"unknown size along 'y'.*compute_chunk_sizes"):
        xr.DataArray(rows[rows[:, 0] > 0], dims=("y", "x")).lattice.interpolate(MILD)
