"""Large rasters: scaling, peak memory, graphs, and a whole scene from file to file."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.array
import distributed
import numpy as np
import psutil
import rioxarray
import xarray as xr

import xrlattice as xl
from benchmarks.fields import GRASS, SMOOTH, gaps, hide, raster
from benchmarks.timing import ROOT

SCENE_SIDE = 10_980


def measured(function, *arguments):
    """Run a function of this module in a new process: its seconds, and the peak GB in all."""
    code = (
        "from benchmarks import scenes; "
        f"print(scenes.{function.__name__}(*{[str(a) for a in arguments]}))"
    )
    child = psutil.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=ROOT)
    peak = 0
    while child.poll() is None:
        try:
            peak = max(
                peak, sum(p.memory_info().rss for p in [child, *child.children(recursive=True)])
            )
        except psutil.Error:
            continue
        time.sleep(0.02)
    if child.returncode:
        raise RuntimeError(f"{function.__name__} failed")
    return json.loads(child.stdout.read().splitlines()[-1]), peak / 1e9


def _timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def krige_file(path):
    data = raster(np.load(path))
    data[:99, :99].lattice.krige(GRASS)
    return _timed(lambda: data.lattice.krige(GRASS))


def scaling():
    """`krige` with a model and 20% cloud, at ten times the cells."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for side in (648, 2048):
            np.save(
                Path(folder, "a.npy"),
                hide(GRASS.simulate((side, side), seed=0), gaps("cloud", (side, side), 0.2)),
            )
            found.append(measured(krige_file, Path(folder, "a.npy")))
            yield f"{side}²: {found[-1][0]:.2f} s, peak {found[-1][1]:.2f} GB"
    yield "time grows {:.1f} times, memory {:.1f} times".format(*np.divide(found[1], found[0]))


def wide_gaps():
    """The worst difference of a lazy fill from one in memory, on 2560², in standard errors."""
    long = xl.Model(SMOOTH.family, alpha={(1, 0): 0.25, (0, 1): 0.24999})
    for name, model in {"grass": GRASS, "power 2 with a long range": long}.items():
        truth = model.simulate((2560, 2560), seed=0)
        narrow, wide = np.zeros((2, *truth.shape), bool)
        narrow[1008:1040, 100:2400] = narrow[100:2400, 1008:1040] = True
        wide[800:2200, 900:2300] = True
        worst = []
        for hidden in (narrow, wide):
            data = hide(truth, hidden)
            whole = data.lattice.krige(model, adaptive=False)
            worst.append(
                (
                    abs(data.chunk(512).lattice.interpolate(model) - whole.prediction).values[
                        hidden
                    ]
                    / whole.std_error.values[hidden]
                ).max()
            )
        yield f"{name}: {worst[0]:.4f} in gaps 32 wide, {worst[1]:.3f} in one 1,400 wide"


def graph_size():
    """Graphs for 100,000² in chunks of 1024²."""
    side = 100_000
    data = raster(dask.array.zeros((side, side), chunks=1024, dtype="f4"))
    calls = {
        "tiled fit": lambda: data.lattice.fit(tiles=256).to_dataset(),
        "krige with a model": lambda: data.lattice.krige(GRASS),
        "tiled fit, then krige": lambda: data.lattice.krige(data.lattice.fit(tiles=256)),
    }
    for name, call in calls.items():
        start = time.perf_counter()
        graph = call().__dask_graph__()
        yield (
            f"{name}: built in {time.perf_counter() - start:.2f} s, "
            f"{len(pickle.dumps(graph)) / 1e6:.1f} MB pickled"
        )


def _write_scene(path, side):
    """uint16 with 20% cloud, made of independent patches."""

    def patch(block_info=None):
        shape = block_info[None]["chunk-shape"]
        seed = int(np.ravel_multi_index(block_info[None]["chunk-location"], (99, 99)))
        values = 5000 + 100 * GRASS.simulate(shape, seed=seed).values
        return np.where(gaps("cloud", shape, 0.2, seed), 0, values).astype("u2")

    scene = raster(
        dask.array.map_blocks(
            patch,
            chunks=dask.array.empty((side, side), chunks=2048).chunks,
            meta=np.empty((0, 0), "u2"),
        )
    )
    scene = scene.assign_coords(y=5e6 - 10 * scene.y, x=4e5 + 10 * scene.x)
    scene.rio.write_crs(32632).rio.write_nodata(0).rio.to_raster(
        path, tiled=True, lock=threading.Lock()
    )


def _load_kernels():
    GRASS.simulate((60, 60), seed=0).lattice.fit(xl.CAR(1))


def _lazy_fit(folder, rows):
    scene = rioxarray.open_rasterio(Path(folder, "scene.tif"), chunks=1024)[:, : int(rows)]
    return scene.lattice.fit(GRASS.family, tiles=256)


def fit_scene(folder, workers, rows):
    maps = _lazy_fit(folder, rows)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=int(workers), **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(_load_kernels)
        return _timed(lambda: maps.compute().to_dataset().to_netcdf(Path(folder, "maps.nc")))


def fit_on_threads(folder, threads, rows):
    maps = _lazy_fit(folder, rows).to_dataset()
    _load_kernels()
    return _timed(lambda: maps.compute(scheduler="threads", num_workers=int(threads)))


def fill_scene(folder):
    scene = rioxarray.open_rasterio(Path(folder, "scene.tif"), chunks=1024)
    filled = scene.lattice.interpolate(
        xl.Fit.from_dataset(xr.load_dataset(Path(folder, "maps.nc")))
    )
    return _timed(
        lambda: filled.rio.to_raster(Path(folder, "filled.tif"), tiled=True, lock=threading.Lock())
    )


def two_workers():
    """A tiled fit of a GeoTIFF of 4096 × 2048, on a local cluster and on dask's threads."""
    with tempfile.TemporaryDirectory() as folder:
        _write_scene(Path(folder, "scene.tif"), 4096)
        for kind, fit in {"worker": fit_scene, "thread": fit_on_threads}.items():
            one, two = (measured(fit, folder, count, 2048)[0] for count in (1, 2))
            yield f"one {kind} {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast"


def whole_scene():
    """A Sentinel-2-sized GeoTIFF, from file to file, with RSD(2, 2) on tiles of 256²."""
    os.environ["GDAL_CACHEMAX"] = "64"  # MB; by default GDAL takes 5% of the machine's memory
    with tempfile.TemporaryDirectory() as folder:
        _write_scene(Path(folder, "scene.tif"), SCENE_SIDE)
        seconds, peak = measured(fit_scene, folder, 2, SCENE_SIDE)
        status = xr.load_dataset(Path(folder, "maps.nc")).status
        yield (
            f"tiled fit of {SCENE_SIDE}², two workers: {seconds:.0f} s, peak {peak:.2f} GB; "
            f"{(status == 0).sum().item()} of {status.size} tiles ok"
        )
        seconds, peak = measured(fill_scene, folder)
        left = (
            rioxarray.open_rasterio(Path(folder, "filled.tif"), chunks=1024)
            .isnull()
            .sum()
            .compute()
            .item()
        )
        yield (
            f"fill from that fit, on threads: {seconds:.0f} s, peak {peak:.2f} GB; {left} cells "
            "left unfilled"
        )
