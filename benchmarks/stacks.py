"""Stacks filled jointly: accuracy on real cubes, speed, and memory."""

import numpy as np
import rioxarray
import xarray as xr

import xrlattice as xl
from benchmarks.fields import data_path
from benchmarks.imagery import load
from benchmarks.timing import best_time, peer_time, versus
from xrlattice.scoring import baselines, scores

# The RMSE of DINEOF, by an independent implementation with its rank chosen by cross-validation.
DINEOF = {
    "hls_cropland": 0.01881,
    "s2_monthly": 0.02214,
    "s2_ndvi_slovenia": 0.06272,
    "modis_ndvi_alaska": 0.03784,
    "modis_lst_madrid": 1.782,
    "sst_alboran": 0.5391,
    "era5_t2m_uk": 0.7725,
    "radar_brisbane": 3.102,
}


def linear_in_time(data):
    times = data.time.values.astype("M8[s]").astype(float)
    return data.copy(data=baselines.linear_in_time(data.values, times, data.get_axis_num("time")))


def _in_common_units(errors, truth):
    """With each band's errors scaled as if all bands had the mean of their deviations."""
    if "band" not in truth.dims:
        return errors.astype(float)
    deviations = truth.std([dim for dim in truth.dims if dim != "band"])
    return errors.astype(float) * deviations.mean() / deviations


def rmse(filled, truth, test):
    return float((_in_common_units((filled - truth).where(test), truth) ** 2).mean()) ** 0.5


def interval_score(result, truth, test):
    """Of the 95% intervals."""
    cells = xr.apply_ufunc(
        lambda *own: scores.of_distributions(*own)["interval_score"],
        truth.where(test),
        result.prediction,
        result.std_error.where(test),
    )
    return float(_in_common_units(cells, truth).mean())


def covered(result, truth, test):
    """Whether each test cell lies in its 95% interval."""
    inside = abs(result.prediction - truth) <= 1.96 * result.std_error
    return inside.values[(test & truth.notnull()).values]


def eight_cubes():
    """Bare `krige(joint=True)`, beside the best of linear in time, DINEOF and each layer alone."""
    ratios, inside = [], []
    for name, dineof in DINEOF.items():
        cube = load(f"cubes/{name}")
        data, scored = cube.train, (cube.truth, cube.test)
        seconds, result = best_time(lambda d=data: d.lattice.krige(joint=True), 1)
        alone = data.lattice.interpolate(xl.PowerRSD(2, 2))
        peers = rmse(linear_in_time(data), *scored), dineof, rmse(alone, *scored)
        ours = rmse(result.prediction, *scored)
        ratios.append(ours / min(peers))
        inside.append(covered(result, *scored))
        trusting = rmse(data.lattice.interpolate(joint=True, screen=False), *scored)
        yield (
            "{}: RMSE {:.4g}; linear {:.4g}, DINEOF {:.4g}, alone {:.4g}; ".format(
                name, ours, *peers
            )
            + f"{ratios[-1]:.3f} of the best; coverage {inside[-1].mean():.3f}; {seconds:.1f} s; "
            + f"interval score {interval_score(result, *scored):.4g}; "
            + f"the screen costs {ours / trusting - 1:+.1%}"
        )
    yield (
        f"geometric mean {np.exp(np.log(ratios).mean()):.3f}, overall coverage "
        f"{np.concatenate(inside).mean():.3f}"
    )


def published_masks():
    """The masks of Sarafanov et al. (2020) on Madrid, and of Gerber et al. (2018) on Alaska."""
    for name, power, score in [("modis_lst_madrid", 1, "MAE"), ("modis_ndvi_alaska", 2, "RMSE")]:
        cube, found = load(f"cubes/{name}"), []
        for hidden in cube.published_hide:
            filled = cube.truth.where(~hidden).lattice.interpolate(joint=True)
            found.append(
                float((abs(filled - cube.truth).where(hidden) ** power).mean()) ** (1 / power)
            )
        yield f"{name}: {score} {np.round(found, 4).tolist()}, mean {np.mean(found):.4f}"


def whole_dates():
    """Every fifth date hidden whole, from each of five starts, beside linear interpolation."""
    for name in [*DINEOF, "landsat_long"]:
        cube = load(f"cubes/{name}")
        truth, squares, inside = cube.truth, [], []
        clear = np.flatnonzero(truth.notnull().mean([d for d in truth.dims if d != "time"]) > 0.1)
        for start in range(5):
            hidden = truth.time.copy(data=np.isin(range(truth.sizes["time"]), clear[start::5]))
            data = cube.get("train", truth).where(~hidden)
            result, linear = data.lattice.krige(joint=True), linear_in_time(data)
            test = linear.notnull() & hidden
            squares.append([rmse(f, truth, test) ** 2 for f in (result.prediction, linear)])
            inside.append(covered(result, truth, test))
        ours, theirs = np.transpose(squares)
        yield (
            f"{name}: {np.sqrt(ours.sum() / theirs.sum()):.2f} of linear's RMSE, at worst "
            f"{np.sqrt(ours / theirs).max():.2f}; coverage {np.concatenate(inside).mean():.3f}, at "
            f"worst {min(each.mean() for each in inside):.3f}"
        )


def striped_bands():
    """Each of six Landsat bands in turn with 4 rows in 16 hidden, beside that band alone."""
    truth = rioxarray.open_rasterio(data_path("rasters/landsat_6band.tif")).astype(float)
    stripes, ratios = truth.y.copy(data=np.arange(truth.sizes["y"]) % 16 >= 12), []
    for band in truth.band.values:
        data = truth.where(~(stripes & (truth.band == band)))
        fills = data.lattice.interpolate(joint=True), data.sel(band=[band]).lattice.interpolate()
        ours, alone = (rmse(f.sel(band=band), truth.sel(band=band), stripes) for f in fills)
        ratios.append(ours / alone)
    yield f"{np.round(ratios, 2).tolist()}, geometric mean {np.exp(np.log(ratios).mean()):.3f}"


def joint_speed():
    """`interpolate(joint=True)` on Alaska beside pydineof."""
    cube = load("cubes/modis_ndvi_alaska")
    data = cube.train
    ours, filled = best_time(lambda: data.lattice.interpolate(joint=True))
    theirs, by_peer = peer_time("pydineof", data.values)
    test = cube.test & ~np.isnan(by_peer)
    errors = [rmse(f, cube.truth, test) for f in (filled, data.copy(data=by_peer))]
    yield versus(ours, theirs, "pydineof") + "; RMSE {:.4f} against {:.4f}".format(*errors)
