"""Joint fills of stacks that are cut into regions, in memory and on dask."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

from tests.helpers import Tuned, never_compute
from tests.joint.stacks import clouded, fields, rms, series, with_rims
from xrlattice.tiling import cluster
from xrlattice.tiling.spill import spilled

TRUTH = series(4, (100, 110))
DATA = clouded(TRUTH)
GAPS = DATA.isnull()


def in_regions(data, **tuning):
    return Tuned(data, region_cells=60**2, **tuning)


def coverage(result, truth, cells):
    return (abs(result.prediction - truth) <= 1.96 * result.std_error).values[cells].mean()


@pytest.fixture(scope="module")
def regions():
    return in_regions(DATA).krige(joint=True)


@pytest.fixture(scope="module")
def larger():
    """Regions that are large enough to learn from, as real ones are, and the fit of the whole."""
    truth = series(4, (200, 220))
    data = clouded(truth)
    return truth, data, Tuned(data, region_cells=120**2), data.lattice.fit(joint=True)


def test_regions_leave_no_seam(larger):
    truth, data, cut, _ = larger
    whole, regions, gaps = data.lattice.krige(joint=True), cut.krige(joint=True), data.isnull()
    assert rms(regions.prediction - truth) < 1.05 * rms(whole.prediction - truth)
    assert np.array_equal(regions.prediction.where(~gaps), data, equal_nan=True)
    # The few pixels that no date saw converge last, wherever they lie.
    apart = (regions.prediction - whole.prediction).where(~gaps.all("time"))
    steps = apart.diff("x").where(gaps[..., 1:])
    assert rms(steps[..., 107:114]) < 1.5 * rms(steps)
    assert rms(regions.std_error) == pytest.approx(rms(whole.std_error), rel=0.15)


def test_a_lower_tolerance_comes_closer_to_the_solve_of_the_whole(larger):
    _, data, cut, fit = larger
    exact = data.lattice.krige(fit, tolerance=0.01)
    errors = [
        rms(
            (cut.interpolate(fit, tolerance=t) - exact.prediction)
            / exact.std_error.where(data.isnull())
        )
        for t in (1, 0.15, 0.02)
    ]
    assert errors[2] < errors[1] < 0.3
    assert errors[0] == pytest.approx(1, abs=0.25)  # the pyramid alone


def test_a_cloud_wider_than_a_region_is_filled_from_the_clear_ground_beside_it():
    """As users get it: with no tuning, the stack is too large for one window."""
    truth = fields(8, (560, 1200))
    hidden = np.zeros(truth.shape, bool)
    hidden[3, :, :900] = hidden[5, 100:400, 700:] = True
    truth[3] += 0.3 * (truth[0] - truth[0].mean()) + 0.02  # what no neighbour in time foretells
    result = truth.where(~hidden).lattice.krige(joint=True)
    errors = (result.prediction - truth).values
    assert rms(errors[hidden]) < 1.35 * 0.0041  # each date's own noise
    assert np.abs(errors[3, :, :900].reshape(4, 140, 6, 150).mean(axis=(1, 3))).max() < 0.001
    assert 0.92 < coverage(result, truth, hidden) < 0.98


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


def test_regions_screen_alike_in_memory_on_dask_and_flipped():
    truth = fields(8, (100, 130))
    data = with_rims(clouded(truth, 0.15)).assign_coords(y=np.arange(100.0))
    eager = in_regions(data).krige(joint=True, repair=True)
    assert rms((eager.prediction - truth.values).where(eager.filled)) < 0.007
    assert np.array_equal(eager.prediction == data, ~eager.filled)
    lazy = in_regions(data[:, ::-1].chunk(time=1)).krige(joint=True, repair=True)
    xr.testing.assert_allclose(lazy.compute().sortby("y"), eager, rtol=1e-5)


def test_chunks_of_one_date_wait_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    data = clouded(series(24, (24, 2000)), 0.1)
    lazy = Tuned(-(-data).chunk(time=1), region_cells=24 * 125, spill_bytes=0, lead=2)
    filled, held = lazy.interpolate(joint=True, tolerance=1, screen=False), []

    def count(key, result, graph, state, worker):
        arrays = [a for a in state["cache"].values() if isinstance(a, np.ndarray)]
        held.append(sum(a.size == 24 * 2000 for a in arrays))

    with Callback(posttask=count):
        means = filled.mean(["y", "x"]).compute(scheduler="sync")
    expected = Tuned(data, region_cells=24 * 125).interpolate(joint=True, tolerance=1, screen=False)
    assert means.values == pytest.approx(expected.mean(["y", "x"]).values)
    assert max(held) < 24 + 8  # the source itself is in the graph
    assert not list(tmp_path.rglob("*.raw"))


@pytest.fixture(scope="module")
def idle_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options, silence_logs=60) as workers:
        yield workers


@pytest.fixture
def client(idle_cluster):
    with idle_cluster.get_client() as own:
        yield own


def test_a_cluster_gives_the_same_and_sends_no_spilled_values(regions, idle_cluster):
    lazy = in_regions(DATA.chunk(time=1), spill_bytes=0).krige(joint=True)  # before any client
    with idle_cluster.get_client() as client:
        xr.testing.assert_allclose(lazy.compute(), regions, rtol=0, atol=1e-5)
        sent = client.submit(lambda: len(pickle.dumps(spilled(np.ones(10**5)))))
        assert sent.result() < 1000


def test_several_machines_shuffle_chunks_of_one_date(client, monkeypatch):
    monkeypatch.setattr(cluster, "is_on_one_machine", lambda: False)
    data = clouded(series(6, (24, 900)), 0.1)
    tuning, options = {"region_cells": 24 * 60, "spill_bytes": 0}, {"joint": True, "tolerance": 1}
    with dask.config.set({"array.chunk-size": "100kB"}):
        lazy = Tuned(data.chunk(time=1), **tuning).krige(**options)
    names = list(map(str, dask.optimize(lazy.prediction.data)[0].dask))
    assert sum("shuffle-barrier" in name for name in names) >= 2  # the input, and the result
    assert not any("spill" in name for name in names)
    assert lazy.prediction.chunks == data.chunk(time=1).chunks
    xr.testing.assert_allclose(lazy.compute(), Tuned(data, **tuning).krige(**options))


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_stack_that_dask_shuffles_can_be_read_several_times(regions, client, on_disk):
    """That is how `.chunk(time=-1, y=256, x=256)` works on a cluster."""
    with dask.config.set({"array.rechunk.method": "p2p", "distributed.p2p.storage.disk": on_disk}):
        data = (-(-DATA).chunk(time=1)).chunk(time=-1, y=40, x=40)
    found = in_regions(data).interpolate(joint=True).compute()
    assert abs(found - regions.prediction).max() < 1e-12


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("simulate", {"n": 2, "seed": 0, "where": TRUTH[0, :36].drop_vars("time") > 0}),
        ("aggregate", {"block": 40}),
        ("residuals", {}),
        ("outliers", {}),
    ],
)
def test_every_task_is_lazy_with_a_fit(method, options):
    data = DATA[:, :36].expand_dims(band=1)
    fit = data.lattice.fit(joint="time")
    with dask.config.set(scheduler=never_compute):
        lazy = getattr(in_regions(data.chunk(time=1)), method)(model=fit, **options)
    xr.testing.assert_allclose(
        lazy.compute(), getattr(in_regions(data), method)(model=fit, **options)
    )


def test_block_errors_across_regions_are_those_of_one_window(larger):
    data, fit = larger[1][:, :74], larger[3]
    cut = Tuned(data, region_cells=100**2)
    ours, theirs = (own.aggregate(37, fit, adaptive=False) for own in (cut, data.lattice))
    some = theirs.std_error > 0.2 * theirs.std_error.mean()
    assert rms(np.log(ours.std_error.where(some) / theirs.std_error)) < 0.25
    assert rms(ours.std_error) == pytest.approx(rms(theirs.std_error), rel=0.12)
    assert rms((ours.value - theirs.value) / theirs.std_error.where(some)) < 0.4
    assert ours.n_obs.equals(theirs.n_obs)


def test_draws_in_regions_have_the_spread_of_krige(regions):
    errors = in_regions(DATA).simulate(joint=True, n=12, seed=0) - regions.prediction
    assert rms(errors / regions.std_error.where(GAPS)) == pytest.approx(1, abs=0.12)


def test_a_fit_of_a_large_stack_reads_a_sample_where_the_data_is():
    values = np.full((4, 3000, 3000), np.nan, "f4")
    values[:, 200:1000, 2000:2880] = np.pad(DATA, [(0, 0), (0, 700), (0, 770)], "symmetric")
    fit = xr.DataArray(values, {"time": DATA.time}, DATA.dims).chunk(time=1).lattice.fit(joint=True)
    assert 10_000 < fit.to_dataset().n_used.sum() < 4 * 100_000
    whole = DATA.lattice.fit(joint=True)
    assert fit.coherence[:2].values == pytest.approx(whole.coherence[:2].values, abs=0.05)


def test_regions_reach_round_a_dim_that_wraps(regions):
    found = in_regions(DATA.roll(x=55)).interpolate(joint=True, boundary={"x": "torus"})
    seam = rms((found.roll(x=55) - TRUTH)[..., 50:60])
    assert seam < 1.3 * rms((regions.prediction - TRUTH)[..., 50:60])


@pytest.mark.parametrize("method", ["krige", "aggregate"])
def test_a_region_with_no_data_is_filled_from_the_overview(method):
    data = DATA.copy()
    data[:, :85, :90] = np.nan
    with pytest.warns(UserWarning, match="an area that no date saw"):
        found = getattr(in_regions(data), method)(
            joint=True, **{"block": 10} if method != "krige" else {}
        )
    errors = found.std_error.coarsen(y=found.sizes["y"] // 10, x=found.sizes["x"] // 11).mean()
    assert np.isfinite(found.to_array()).all()
    assert (errors[:, 2, 2] > 1.5 * errors[:, 8, 8]).all()


def test_constant_and_empty_dates_of_a_large_stack():
    data = xr.concat([DATA, 0 * DATA[:1] + 7, np.nan * DATA[:1]], "time")
    data["time"] = DATA.time.values[0] + np.array([0, 10, 20, 30, 40, 15], "m8[D]")
    result = in_regions(data).krige(joint=True, screen=False)
    assert result.prediction[4].values == pytest.approx(7, rel=1e-12)
    errors = result.std_error[4].values[result.filled[4]]
    assert errors == pytest.approx(rms(DATA.std(["y", "x"])), rel=0.1)
    assert rms(result.prediction[5] - TRUTH[1:3].mean("time")) < rms(result.std_error[5])


def test_a_large_stack_with_no_data_is_left_with_a_warning():
    with pytest.warns(UserWarning, match="4 of 4 regions.*too few cells"):
        assert in_regions(np.nan * DATA).interpolate(joint=True).isnull().all()


def test_a_nearly_empty_date_does_not_run_away(data_dir):
    """Under this scene's clouds, a careless EM inflates the variance of one date without bound."""
    half = xr.load_dataset(data_dir / "wide/cbers_ndvi.nc").thin(x=2, y=2)
    half = half.drop_vars(["x", "y"], errors="ignore")
    scene = xr.concat([half, half.isel(x=slice(None, None, -1))], "x")
    data = Tuned(scene.truth.where(~scene.test), region_cells=150**2)
    errors = (data.interpolate(joint=True, screen=False) - scene.truth).where(scene.test)
    assert rms(errors) < 0.0873  # that of a regression which ignores space
