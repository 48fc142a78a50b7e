"""Real clouds: spoilt rims, scenes as delivered, and what the screen costs."""

import functools

import numpy as np
import scipy.stats

from benchmarks.imagery import load
from benchmarks.stacks import DINEOF, covered, linear_in_time, rmse
from benchmarks.timing import cpu_time
from xrlattice.core.threads import serial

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
            f"no screen); coverage {covered(result, *scored).mean():.3f}; validate foretells "
            f"{foretold / real:.2f} of it, and with no screen names the rims: {named}"
        )
    yield f"geometric mean {scipy.stats.gmean(ratios):.3f}"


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
    added = {}
    for name in [*(f"rims/{n}" for n in RIMS), *(f"cubes/{n}" for n in DINEOF)]:
        data = load(name).train
        calls = [
            functools.partial(data.lattice.interpolate, joint=True, screen=s) for s in (None, False)
        ]
        with serial():  # in turn and on one thread, as the difference is small beside the noise
            on, off = np.min([[cpu_time(call, 1)[0] for call in calls] for _ in range(3)], axis=0)
        added[name] = on / off - 1
    yield ", ".join(f"{name} {share:+.0%}" for name, share in added.items())
    yield f"median {np.median(list(added.values())):+.0%}, at worst {max(added.values()):+.0%}"
