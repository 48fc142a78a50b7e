"""Large rasters: scaling, peak memory, graphs, and a whole scene from file to file."""

import itertools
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
import numpy as np
import psutil
import rasterio.fill
import rioxarray
import xarray as xr

import xrlattice as xl
from benchmarks.fields import GRASS, SMOOTH, hide, raster
from benchmarks.imagery import load
from benchmarks.tiles import masks
from benchmarks.timing import ROOT, best_time

SCENE_SIDE = 10_980
# Sentinel-2 stores reflectance times this.
_DIGITS = 10_000
# In cells: GDAL's default, and how far it must search to fill the widest of the ten masks' clouds.
_SEARCHES = (100, 400)


def measured(function, *arguments):
    """Run a function in a new process: its seconds, and the peak GB in all."""
    code = (
        f"from {function.__module__} import {function.__name__} as work; "
        f"print(work(*{[str(a) for a in arguments]}))"
    )
    child = psutil.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=ROOT)
    peak, family, steps = 0, [child], itertools.count()
    while child.poll() is None:
        try:
            if next(steps) % 25 == 0:  # done at each step, this search takes a tenth of a core
                family = [child, *child.children(recursive=True)]
            peak = max(peak, sum(p.memory_info().rss for p in family))
        except psutil.Error:
            continue
        time.sleep(0.02)
    if child.returncode:
        raise RuntimeError(f"{function.__name__} failed")
    return json.loads(child.stdout.read().splitlines()[-1]), peak / 1e9


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _pieced(name, side):
    """The mosaic's `truth` or `train`, mirrored over and over so that it has no seams. Lazy."""
    values = dask.array.from_array(load("scenes/s2_mosaic")[name].values)
    count = -(-side // len(values))
    rows = [[values[:: (-1) ** i, :: (-1) ** j] for j in range(count)] for i in range(count)]
    return dask.array.block(rows)[:side, :side]


def krige_pieces(side, path):
    data, fit = raster(_pieced("train", int(side)).compute()), _saved_fit(path)
    data[:200, :200].lattice.krige(fit)
    return timed(lambda: data.lattice.krige(fit))


def _saved_fit(path):
    return xl.Fit.from_dataset(xr.load_dataset(path))


def scaling():
    """`krige` with a fit on the mosaic with 20% cloud, and on ten times the cells."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.nc")
        raster(_pieced("train", 1024).compute()).lattice.fit().to_dataset().to_netcdf(path)
        for side in (648, 2048):
            found.append(measured(krige_pieces, side, path))
            yield f"{side}²: {found[-1][0]:.2f} s, peak {found[-1][1]:.2f} GB"
    yield "time grows {:.1f} times, memory {:.1f} times".format(*np.divide(found[1], found[0]))


def parcels():
    """Means over 10,000 parcels that tile 2048² of the mosaic, beside `krige`, with a fit."""
    import geopandas
    import shapely

    data = raster(_pieced("train", 2048).compute())
    points = shapely.multipoints(np.random.default_rng(0).uniform(0, 2048, (10_000, 2)))
    zones = geopandas.GeoSeries(shapely.voronoi_polygons(points).geoms).clip_by_rect(
        0, 0, 2048, 2048
    )
    fit = data[:1024, :1024].lattice.fit()
    unit = best_time(lambda: data.lattice.krige(fit))[0]
    for name, options in {"parcels": {"zones": zones}, "8 × 8 blocks": {"block": 8}}.items():
        seconds = best_time(lambda o=options: data.lattice.aggregate(model=fit, **o))[0]
        yield f"{name}: {seconds:.1f} s, {seconds / unit:.2f} times krige's {unit:.1f} s"


def wide_gaps():
    """How far default fills of 2560² lie from the exact one, in standard errors."""
    long = xl.Model(SMOOTH.family, alpha={(1, 0): 0.25, (0, 1): 0.24999})
    for name, model in {"grass": GRASS, "power 2 with a long range": long}.items():
        truth = model.simulate((2560, 2560), seed=0)
        narrow, wide = np.zeros((2, *truth.shape), bool)
        narrow[1008:1040, 100:2400] = narrow[100:2400, 1008:1040] = True
        wide[800:2200, 900:2300] = True
        for width, hidden in {32: narrow, 1400: wide}.items():
            data = hide(truth, hidden)
            exact = data.lattice.interpolate(model, tolerance=1e-3)
            whole = data.lattice.krige(model, adaptive=False)
            fills = {
                "in memory": whole.prediction,
                "lazy": data.chunk(512).lattice.interpolate(model),
            }
            for kind, filled in fills.items():
                errors = abs(filled - exact).values[hidden] / whole.std_error.values[hidden]
                yield (
                    f"{name}, {width} wide, {kind}: {np.sqrt(np.mean(errors**2)):.3f} in root mean "
                    f"square, {errors.max():.3f} at worst"
                )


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


def _clouds(side, varied):
    """The mosaic's own; or if `varied`, the next of the ten masks on each piece. Lazy."""
    if not varied:
        return np.isnan(_pieced("train", side))
    each, count = itertools.cycle(map(dask.array.from_array, masks())), -(-side // 1024)
    return dask.array.block([[next(each) for _ in range(count)] for _ in range(count)])[
        :side, :side
    ]


def _write_scene(path, side, varied=False):
    """Reflectance as uint16."""
    values = dask.array.nan_to_num(_DIGITS * _pieced("truth", side)) * ~_clouds(side, varied)
    scene = raster(values.round().astype("u2"))
    scene = scene.assign_coords(y=5e6 - 10 * scene.y, x=4e5 + 10 * scene.x)
    scene.rio.write_crs(32632).rio.write_nodata(0).rio.to_raster(
        path, tiled=True, lock=threading.Lock()
    )


def _load_kernels():
    GRASS.simulate((60, 60), seed=0).lattice.fit(xl.CAR(1))


def fit_and_fill(folder):
    def work():
        scene = rioxarray.open_rasterio(Path(folder, "scene.tif"), chunks=1024)
        filled = scene.lattice.interpolate(scene.lattice.fit(tiles=256).compute())
        filled.rio.to_raster(Path(folder, "ours.tif"), tiled=True, lock=threading.Lock())

    _load_kernels()
    return timed(work)


def fill_by_gdal(folder, search):
    def work():
        with rasterio.open(Path(folder, "scene.tif")) as source:
            values, profile = source.read(1), source.profile
        filled = rasterio.fill.fillnodata(values.astype("f4"), values > 0, float(search))
        with rasterio.open(
            Path(folder, "gdal.tif"), "w", **profile | {"dtype": "float32"}
        ) as target:
            target.write(filled, 1)

    return timed(work)


def _scene_rmse(path, varied):
    """Over the hidden cells. A cell left unfilled makes it NaN."""
    truth = _pieced("truth", SCENE_SIDE)
    test = _clouds(SCENE_SIDE, varied) & np.isfinite(truth)
    errors = rioxarray.open_rasterio(path, chunks=1024).data[0] / _DIGITS - truth
    return np.sqrt(np.where(test, errors**2, 0).sum(dtype=float) / test.sum()).compute()


def whole_scene(varied=False):
    """A Sentinel-2-sized GeoTIFF of real imagery, from file to file: a tiled fit, and the fill."""
    os.environ["GDAL_CACHEMAX"] = "64"  # MB; by default GDAL takes 5% of the machine's memory
    with tempfile.TemporaryDirectory() as folder:
        _write_scene(Path(folder, "scene.tif"), SCENE_SIDE, varied)
        found = {
            "gdal": measured(fill_by_gdal, folder, _SEARCHES[varied]),
            "ours": measured(fit_and_fill, folder),
        }
        for name, (seconds, peak) in found.items():
            yield (
                f"{name}: {seconds:.1f} s, {seconds / found['gdal'][0]:.1f} units, peak "
                f"{peak:.2f} GB, RMSE {_scene_rmse(Path(folder, f'{name}.tif'), varied):.5f}"
            )


def cloudy_scene():
    """The same under ten masks, with clouds that are hundreds of cells wide."""
    return whole_scene(varied=True)
