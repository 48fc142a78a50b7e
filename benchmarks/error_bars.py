"""Error bars on skewed, bounded and very smooth rasters, and what `validate` makes of real ones."""

import functools

import numpy as np
import scipy.ndimage
import scipy.stats
import xarray as xr

from benchmarks.fields import data_path, gaps, hide, raster
from benchmarks.gap_filling import cases, scores
from benchmarks.imagery import load
from benchmarks.timing import best_time
from xrlattice.scoring.baselines import gdal_fill

SKEWED = dict.fromkeys(
    ["rain_radar", "rain_hourly", "chlorophyll", "backscatter", "night_lights"], (0, None)
) | {"sea_ice": (0, 1)}


def skewed_scenes():
    """`transform="auto"` within bounds, beside the plain fill. Sea ice is not in the mean."""
    ratios = []
    for name, bounds in SKEWED.items():
        scene = load(f"scenes/{name}")
        options = {"bounds": bounds, "transform": "auto"}
        data = scene.train.fillna(scene.truth.where(scene.test))
        plain, clipped, auto = (
            data.lattice.validate(hide=scene.test, **each)
            for each in ({}, {"bounds": bounds}, options)
        )
        plain, clipped, ours = (each.table.loc["xrlattice"] for each in (plain, clipped, auto))
        ratios.append(ours.crps / plain.crps)
        fit = scene.train.lattice.fit(**options)
        results = [
            *scene.train.lattice.krige(fit)[["prediction", "lower", "upper"]].values(),
            scene.train.lattice.simulate(fit, n=5, seed=0),
            *(blocks := scene.train.lattice.aggregate(8, fit, where=scene.test))[
                ["value", "lower", "upper"]
            ].values(),
        ]
        outside = sum(int(((r < bounds[0]) | (r > (bounds[1] or np.inf))).sum()) for r in results)
        means = (
            data.astype(float).coarsen(dict.fromkeys(data.dims, 8), boundary="pad").mean().values
        )
        inside = (means >= blocks.lower * (1 - 1e-6)) & (means <= blocks.upper * (1 + 1e-6))
        yield (
            f"{name}: {fit.transform}; CRPS {ratios[-1]:.3f}, RMSE {ours.rmse / plain.rmse:.2f} of "
            f"the plain fill's; coverage {ours.coverage:.3f} ({clipped.coverage:.3f} with bounds "
            f"alone), of blocks {inside.values[blocks.std_error > 0].mean():.3f}; {outside} outside"
        )
    yield f"geometric mean {scipy.stats.gmean(ratios[:-1]):.3f}"


def _hard_rasters():
    band = load("cubes/s2_monthly").truth[5, 3].values.astype(float)
    yield "repeated 2 × 2", np.kron(band, np.ones((2, 2)))
    yield "cubic upsampling", scipy.ndimage.zoom(band, 2, order=3)
    yield (
        "blurred",
        scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 3),
    )
    yield "wind", xr.load_dataset(data_path("rasters/wind_gaussian_grid.nc")).U[0].values
    y, x = np.indices((200, 200)) * 2 * np.pi
    noise = np.random.default_rng(0).normal(size=y.shape)
    yield "periodic", np.sin(x / 16) * np.sin(y / 23) + 0.05 * noise
    for name in ("s2_mosaic", "s2_resampled", "hls_resampled"):
        yield name, load(f"scenes/{name}").truth.values


def hard_coverage():
    """The coverage of bare `krige()` under 20% cloud and 20% scattered gaps, over several masks."""
    for name, truth in _hard_rasters():
        found = []
        for kind in ("cloud", "scatter"):
            masks = [
                gaps(kind, truth.shape, 0.2, seed) & np.isfinite(truth)
                for seed in range(3 if truth.size > 128**2 else 10)
            ]
            each = [
                scores(truth, hide(raster(truth), m).lattice.krige(), m)["coverage"] for m in masks
            ]
            found.append(f"{kind} {np.mean(each):.3f} ({min(each):.3f} to {max(each):.3f})")
        yield f"{name}: {', '.join(found)}"


def validation():
    """The RMSE that bare `validate()` foretells, over that in the real gaps of the twelve cases."""
    for name, truth, values in cases():
        data, test = xr.DataArray(values, dims=("y", "x")), np.isnan(values) & np.isfinite(truth)
        real = scores(truth, data.lattice.krige(), test)["rmse"]
        ratios = [data.lattice.validate(seed=seed).table.rmse.iloc[0] / real for seed in range(3)]
        yield "{}: {:.2f}; with other seeds {:.2f} and {:.2f}".format(name, *ratios)


def extra_costs():
    """What adaptive errors and a transform add, on the mosaic and on a corner of it."""
    mosaic = load("scenes/s2_mosaic").train
    for data in (mosaic, mosaic[:256, :256]):
        fit, logs = data.lattice.fit(), data.lattice.fit(transform="log")
        calls = {
            "bare krige": data.lattice.krige,
            "krige": functools.partial(data.lattice.krige, fit),
            "interpolate": lambda d=data, f=fit: d.lattice.interpolate(f),
        }
        transformed = [
            lambda d=data: d.lattice.krige(transform="log"),
            lambda d=data, f=logs: d.lattice.krige(f),
            lambda d=data, f=logs: d.lattice.interpolate(f),
        ]
        unit = best_time(lambda d=data: gdal_fill(d.values), 5)[0]
        for (name, call), other in zip(calls.items(), transformed, strict=True):
            without = best_time(lambda c=call: c(adaptive=False))[0] if "krige" in name else None
            seconds = best_time(call)[0]
            yield (
                f"{len(data)}², {name}: {seconds / unit:.1f} units; adaptive errors add "
                f"{seconds / (without or seconds) - 1:.0%}, "
                f"a log {best_time(other)[0] / seconds - 1:.0%}"
            )
