"""Real clouds: spoilt rims, scenes as delivered, and what the screen costs."""

import functools

import numpy as np
import scipy.ndimage
import scipy.stats

from benchmarks.imagery import load
from benchmarks.stacks import DINEOF, covered, interval_score, linear_in_time, rmse
from benchmarks.timing import cpu_time
from xrlattice.core.threads import serial
from xrlattice.scoring.holdout import seen_elsewhere

RIMS = ["s2_romania", "modis_lst_madrid", "s2_ndvi_slovenia", "hls_cropland"]


def delivered(name):
    """The reflectance under the product's own mask, and the clear dates to hide."""
    scene = load(f"qa/{name}")
    clear = scene.SCL.isin([4, 5, 6, 7]) if "SCL" in scene else (scene.SR_CLOUD_QA & 0b1110) == 0
    return scene.reflectance.where(clear), scene.whole


def real_rims():
    """Bare `krige(joint=True)` under real clouds moved with their rims, and `validate`."""
    ratios = []
    for name in RIMS:
        stack = load(f"rims/{name}")
        data, scored = stack.train, (stack.truth, stack.test)
        result, linear = data.lattice.krige(joint=True), rmse(linear_in_time(data), *scored)
        trusting = rmse(data.lattice.interpolate(joint=True, screen=False), *scored)
        ours = rmse(result.prediction, *scored)
        ratios.append(ours / linear)
        real = float(((result.prediction - stack.truth).where(stack.test) ** 2).mean()) ** 0.5
        foretold = data.lattice.validate(joint=True).table.rmse["xrlattice"]
        named = "look spoilt" in repr(data.lattice.validate(joint=True, screen=False))
        yield (
            f"{name}: RMSE {ours:.4g}, {ratios[-1]:.3f} of linear's ({trusting / linear:.2f} with "
            f"no screen); coverage {covered(result, *scored).mean():.3f}; interval score "
            f"{interval_score(result, *scored):.4g}; validate foretells "
            f"{foretold / real:.2f} of it, and with no screen names the rims: {named}"
        )
    yield f"geometric mean {scipy.stats.gmean(ratios):.3f}"


def _moved_clouds(truth, seeds):
    """Stacks in which half of the clearest dates have another date's clouds and rims, mirrored.

    A rim is the data within 6 cells of a gap, less a fill of those cells from all the rest.
    """
    gaps = seen_elsewhere(truth.notnull().all("band").values)
    shares = gaps.mean(axis=(1, 2))
    clear = shares <= max(0.02, np.quantile(shares, 0.2))
    donors = np.flatnonzero(~clear & (shares > 0.05) & (shares < 0.6))
    rims = np.zeros(gaps.shape, bool)
    rims[donors] = [scipy.ndimage.distance_transform_edt(~own) <= 6 for own in gaps[donors]]
    ground = truth.where(~rims[:, None]).lattice.interpolate(joint=True, screen=False)
    hazes = (truth - ground).values
    for random in map(np.random.default_rng, seeds):
        data = truth.copy()
        for date in random.permutation(np.flatnonzero(clear))[: min(clear.sum() // 2, 8)]:
            donor, axes = random.choice(donors), [-1, -2, (-1, -2)][random.integers(3)]
            haze = np.where(gaps[donor], np.nan, np.nan_to_num(hazes[donor]))
            data.values[date] += np.flip(haze, axes)
        yield data


def other_rims():
    """As `real_rims`, on six stacks with three other choices of clouds and dates each."""
    stacks = {name: load(f"rims/{name}").truth for name in RIMS}
    stacks["modis_ndvi_alaska"] = load("cubes/modis_ndvi_alaska").truth
    stacks["l7_coast"] = delivered("l7_coast")[0]
    for name, stack in stacks.items():
        truth = stack if "band" in stack.dims else stack.expand_dims("band")
        truth, found = truth.transpose("time", "band", "y", "x"), []
        for data in _moved_clouds(truth, (101, 102, 103)):
            scored, result = (truth, data.isnull()), data.lattice.krige(joint=True)
            trusting = data.lattice.interpolate(joint=True, screen=False)
            errors = [rmse(f, *scored) for f in (result.prediction, trusting, linear_in_time(data))]
            found.append([*np.divide(errors[:2], errors[2]), covered(result, *scored).mean()])
        yield "{}: {} of linear's RMSE ({} with no screen); coverage {}".format(
            name, *np.round(found, 3).T.tolist()
        )


def as_delivered():
    """Untouched scenes under their own masks, and then with some clear dates hidden whole."""
    for name, red in {"s2_romania": "B4", "l7_coast": "red"}.items():
        data, whole = delivered(name)
        band = data.sel(band=red)
        filled = band.lattice.interpolate(joint="time", repair=True)
        bright = [float((a > 0.25).sum() / a.count()) for a in (filled.where(band.isnull()), band)]
        repaired = float((band.notnull() & (filled != band)).sum() / band.count())
        truth = data.isel(band=slice(-2, None))
        rest, test = truth.where(~whole), truth.notnull() & whole
        result = rest.lattice.krige(joint=True)
        ours, linear = (rmse(f, truth, test) for f in (result.prediction, linear_in_time(rest)))
        stated = rmse(truth + result.std_error, truth, test)
        yield (
            f"{name}: {bright[0]:.2%} of the filled red cells exceed 0.25, and {bright[1]:.2%} of "
            f"the observed; {repaired:.1%} are repaired. Whole dates: {ours / linear:.2f} of "
            f"linear's RMSE, standard errors {stated / ours:.2f} of ours, coverage "
            f"{covered(result, truth, test).mean():.3f}"
        )


def screen_costs():
    """What the screen adds to the CPU time of `interpolate(joint=True)`."""
    added, groups = {}, {"rims": RIMS, "cubes": DINEOF, "wide": ["s2_valley", "cbers_ndvi"]}
    for name in [f"{folder}/{own}" for folder, names in groups.items() for own in names]:
        stack = load(name)
        data = stack.train if "train" in stack else stack.truth.where(~stack.test)
        calls = [
            functools.partial(data.lattice.interpolate, joint=True, screen=s) for s in (None, False)
        ]
        with serial():  # in turn and on one thread, as the difference is small beside the noise
            on, off = np.min([[cpu_time(call, 1)[0] for call in calls] for _ in range(3)], axis=0)
        added[name] = on / off - 1
    yield ", ".join(f"{name} {share:+.0%}" for name, share in added.items())
    yield f"median {np.median(list(added.values())):+.0%}, at worst {max(added.values()):+.0%}"
