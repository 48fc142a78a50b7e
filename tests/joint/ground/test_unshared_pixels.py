"""Layers that share no pixels are related by their times."""

import numpy as np
import pytest
import xarray as xr

from tests.joint.stacks import fields, rms, series

LEFT = xr.DataArray(np.arange(36) < 18, dims="x")


def halves(delay):
    """A series whose third date comes in two parts, and the right half of that date."""
    truth = series(5)
    twin = truth[[2]].where(~LEFT).assign_coords(time=truth.time[[2]] + np.timedelta64(delay))
    first = truth.where((truth.time != truth.time[2]) | LEFT)
    return xr.concat([first, twin], "time"), truth[2, :, 18:]


@pytest.mark.parametrize("lazy", [False, True])
def test_each_half_of_an_overpass_fills_the_other(lazy):
    data, right = halves(np.timedelta64(25, "s"))
    found = (data.chunk() if lazy else data).lattice.krige(joint="time").isel(time=2)
    errors = found.prediction[:, 18:] - right
    assert rms(errors) < 0.1 * rms(series(5).diff("time"))
    assert 0 < found.std_error[:, 18:].min() < found.std_error.max() < right.std() / 10
    assert (abs(errors) < 1.96 * found.std_error[:, 18:]).mean() > 0.95


def test_frames_that_are_minutes_apart_are_no_twins_if_that_is_their_step():
    minutes = np.array([0, 1, 2, 3, 4, 100_000], "m8[m]") + np.datetime64("2020-01-01", "ns")
    truth = series(6).assign_coords(time=minutes)
    found = truth.where(truth.time != truth.time[2]).lattice.krige(joint="time")
    assert rms((found.prediction - truth)[2] / found.std_error[2]) < 1.3


def orbits(truth):
    """With odd dates on the left and even ones on the right: the errors, and their peers."""
    data = truth.where(truth.time.copy(data=np.arange(len(truth)) % 2 > 0) == LEFT)
    found, linear = data.lattice.krige(joint="time"), data.interpolate_na("time")
    test = (data.isnull() & linear.notnull()).values
    return [own.values[test] for own in (found.prediction - truth, linear - truth, found.std_error)]


def test_orbits_that_never_overlap_are_related_by_time():
    errors, linear, _ = orbits(series(12, memory=0.9))  # for this, linear is about the best
    assert rms(errors) < 1.1 * rms(linear)
    errors, linear, std_errors = orbits(fields(12, (32, 36)))
    assert rms(errors) < 0.9 * rms(linear)
    assert 0.92 < (abs(errors) < 1.96 * std_errors).mean() < 0.99
