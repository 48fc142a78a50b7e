import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import (
    GRASS,
    MILD,
    SMOOTH,
    at,
    field,
    gaps,
    georeferenced,
    hide,
    ring_field,
    texture,
)

NEAREST = [(1, 0), (0, 1), (1, 1), (1, -1)]
WINDOWS = ["daniell", "tukey", "parzen", "bartlett", "bartlett-priestley"]


@given(st.lists(st.integers(3, 12), min_size=2, max_size=3), st.integers(0, 10**6))
def test_the_periodogram_is_the_squared_fft(shape, seed):
    values = np.random.default_rng(seed).normal(5, 1, (shape[0] + 1, *shape[1:]))
    data = xr.DataArray(values)
    expected = np.fft.fftshift(np.abs(np.fft.fftn(values - values.mean())) ** 2) / values.size
    np.testing.assert_allclose(data.lattice.periodogram(dims=data.dims), expected, atol=1e-10)


def test_the_periodogram_of_a_series_is_scipys():
    values = np.random.default_rng(0).normal(size=101)
    found = xr.DataArray(values, {"t": 0.25 * np.arange(101)}).lattice.periodogram()
    frequencies, expected = np.fft.fftshift(
        scipy.signal.periodogram(values, 4, return_onesided=False), 1
    )
    np.testing.assert_allclose([found.freq_t, found], [frequencies, expected], atol=1e-12)


@pytest.mark.parametrize("taper", [None, "hann", ("tukey", 0.3)])
@pytest.mark.parametrize("kind", ["none", "cloud"])
def test_the_periodogram_integrates_to_the_variance(taper, kind):
    draws = georeferenced(MILD.simulate((60, 50), n=60, seed=0), cell=(2.0, 7.0)).where(
        ~gaps(kind, (60, 50), 0.2)
    )
    power = draws.lattice.periodogram(taper=taper).mean("draw")
    assert power.sum() * power.freq_y.spacing * power.freq_x.spacing == pytest.approx(
        MILD.variance, rel=0.03
    )


@pytest.mark.parametrize(
    ("name", "shares", "correlations", "inverse"),
    [
        (
            "grass",
            [0.0360, 0.0374, 0.0389],
            [0.801, 0.747, 0.572, 0.663],
            [-0.696, -0.531, 0.395, 0.274],
        ),
        (
            "wool",
            [0.2323, 0.2348, 0.2374],
            [0.741, 0.671, 0.615, 0.556],
            [-0.446, -0.227, -0.013, 0.092],
        ),
    ],
)
def test_published_texture_figures(data_dir, name, shares, correlations, inverse):
    lattice = texture(data_dir, name).lattice
    found = [
        1 - lattice.determinism(width=width, boundary="torus")["index"] for width in (17, 19, 21)
    ]
    assert found == pytest.approx(shares, abs=1e-4)
    assert at(lattice.correlation(boundary="torus"), NEAREST) == pytest.approx(
        correlations, abs=1e-3
    )
    assert at(
        lattice.inverse_correlation(width=19, boundary="torus").estimate, NEAREST
    ) == pytest.approx(inverse, abs=1e-3)


def test_sample_correlations_are_sums_over_pairs():
    data = field(shape=(3, 40))
    centred = (data - data.mean()).values
    found = data.lattice.correlation()
    assert at(found, [(1, -2)]) == pytest.approx(
        [(centred[1:, :-2] * centred[:-1, 2:]).sum() / (centred**2).sum()]
    )
    assert found.sel(lag_y=3).isnull().all()
    gappy = field(shape=(200, 200), kind="scatter", share=0.5).lattice.correlation(2)
    np.testing.assert_allclose(gappy, MILD.correlation(2), atol=0.04)


def test_a_lag_window_is_the_transform_of_weighted_covariances():
    series = xl.Model(xl.CAR(1), alpha={(1,): 0.4}).simulate(64, seed=0)
    centred = (series - series.mean()).values
    lags = np.arange(-9, 10)
    weighted = [centred @ np.roll(centred, u) / 64 * (1 - abs(u) / 10) for u in lags]
    found = series.lattice.spectrum(window="bartlett", width=10, boundary="torus")
    np.testing.assert_allclose(found, np.cos(2 * np.pi * np.outer(found.freq_x, lags)) @ weighted)


@pytest.mark.parametrize("window", WINDOWS)
def test_every_window_recovers_the_spectrum_and_records_its_width(window):
    data = georeferenced(field(SMOOTH, (96, 128), "cloud"), cell=(2.0, 3.0))
    found = data.lattice.spectrum(window=window)
    assert np.median(np.abs(np.log(found.values / (6 * SMOOTH.spectrum(data.shape).values)))) < 0.15
    xr.testing.assert_identical(
        data.lattice.spectrum(window=window, width=found.attrs["width"]), found
    )


@pytest.mark.parametrize(
    ("model", "kind", "share", "draws"),
    [(SMOOTH, "none", 0, 1), (SMOOTH, "cloud", 0.2, 1), (GRASS, "scatter", 0.3, 5)],
)
def test_edges_and_gaps_are_corrected_for(model, kind, share, draws):
    """Under scattered gaps the worst error varies from 0.013 to 0.048, so five draws are judged."""
    fields = [field(model, (256, 256), kind, share, seed) for seed in range(draws)]
    truth = model.inverse_correlation(2)
    errors = np.array([data.lattice.inverse_correlation(2).estimate - truth for data in fields])
    assert np.abs(errors.mean(axis=0)).max() < 0.02
    assert np.abs(errors).max(axis=(1, 2)).mean() < 0.03
    assert fields[0].lattice.determinism().interpolation_variance == pytest.approx(
        model.interpolation_variance, rel=0.15
    )


@pytest.mark.parametrize("kind", ["none", "scatter"])
def test_a_ring_that_no_family_fits_shows(kind):
    data = hide(ring_field(), gaps(kind, (256, 256), 0.3))
    radial = data.lattice.spectrum(radial=True)
    assert radial.idxmax() == pytest.approx(0.2, abs=0.01)
    assert radial.max() == pytest.approx(31, rel=0.3)
    assert radial.sel(freq_r=[0.08, 0.35], method="nearest").values == pytest.approx(
        [1, 1], rel=0.4
    )
    assert (radial["count"] > 0).all()


@pytest.mark.parametrize("boundary", ["plane", "torus"])
def test_intervals_of_inverse_correlations_cover_on_white_noise(boundary):
    draws = xl.Model(xl.Noise()).simulate((64, 64), n=16, seed=0)
    found = draws.lattice.inverse_correlation(boundary=boundary).sel(lag_y=slice(1, None))
    assert 0.92 <= (abs(found.estimate) <= 1.96 * found.std_error).mean() <= 0.98


@pytest.mark.parametrize("boundary", ["plane", "torus"])
def test_joint_results_match_the_closed_forms_of_a_var1(boundary):
    step, noise = np.array([[0.5, 0.3], [-0.2, 0.6]]), np.array([[1.0, 0.4], [0.4, 2.0]])
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], noise, 40_000)
    for t in range(1, len(shocks)):
        shocks[t] += step @ shocks[t - 1]
    data = xr.DataArray(shocks, {"name": ["a", "b"]}, ("time", "name"))
    total = scipy.linalg.solve_discrete_lyapunov(step, noise)
    precision = np.linalg.inv(noise) + step.T @ np.linalg.inv(noise) @ step
    left = np.linalg.inv(precision)
    found = data.lattice.determinism(joint="name", boundary=boundary)
    assert found["index"] == pytest.approx(
        1 - np.linalg.det(left) / np.linalg.det(total), abs=0.015
    )
    assert found.trace_index == pytest.approx(1 - np.trace(left) / np.trace(total), abs=0.015)
    assert found.predictability == pytest.approx(
        1 - np.linalg.det(noise) / np.linalg.det(total), abs=0.015
    )
    np.testing.assert_allclose(found.interpolation_variance, np.diag(left), rtol=0.04)
    matrices = data.lattice.inverse_correlation(1, joint="name", boundary=boundary)
    scale = np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    np.testing.assert_allclose(
        matrices.estimate.sel(lag_time=1), -np.linalg.inv(noise) @ step / scale, atol=0.03
    )
    assert matrices.estimate.dims == ("name", "name_other", "lag_time")


def test_bands_that_repeat_each_other_are_refused():
    band = field(shape=(40, 40))
    with pytest.raises(ValueError, match="singular"):
        xr.concat([band, 2 * band], "band").lattice.determinism(joint="band", boundary="torus")


def test_bad_slices_of_a_stack_are_nan():
    stack = xr.concat([field(), field() * np.nan, field() * 0], "time")
    for function in (xl.periodogram, xl.spectrum, xl.correlation):
        with pytest.warns(UserWarning, match="could not do 2 of 3 slices"):
            result = function(stack)
        assert result[0].notnull().all()
        assert result[1:].isnull().all()


def test_huge_rasters_are_averaged_over_tiles(monkeypatch):
    for name, size in {
        "MAX_FIT_CELLS": 10_000,
        "MAX_TRANSFORM_CELLS": 10_000,
        "_WINDOWS": 3,
    }.items():
        monkeypatch.setattr(f"xrlattice.tiling.subsample.{name}", size)
    data = field(shape=(1100, 600), kind="cloud", share=0.1).chunk(300)
    power = data.lattice.periodogram()
    assert power.shape == (512, 512)
    assert power.mean() == pytest.approx(MILD.variance, rel=0.03)
    np.testing.assert_allclose(data.lattice.correlation(1), MILD.correlation(1), atol=0.02)
    np.testing.assert_allclose(
        data.lattice.inverse_correlation(1).estimate, MILD.inverse_correlation(1), atol=0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "hann"}, "window='hann'"),
        ({"taper": "pointy"}, "taper='pointy'"),
        ({"width": 0}, "width=0"),
        ({"width": 999}, "the limit"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        field().lattice.spectrum(**options)


@pytest.mark.parametrize(
    "function",
    [xl.periodogram, xl.spectrum, xl.correlation, xl.inverse_correlation, xl.determinism],
)
def test_the_observed_share_is_recorded(function):
    data = field(shape=(20, 20), kind="scatter", share=0.25)
    for each in (data, data.chunk(7)):
        assert function(each).attrs["observed_share"] == 0.75
