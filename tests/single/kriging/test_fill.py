import itertools

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import (
    GRASS,
    MILD,
    NEAR_LIMIT,
    NOISY,
    SMOOTH,
    covariance_matrix,
    dense_kriging,
    field,
    gaps,
    georeferenced,
    hide,
)

TWO_SCALE = (
    xl.Model(xl.PowerRSD(1), alpha={(1, 0): 0.2499, (0, 1): 0.25}, power=2.3, scale=0.01) + GRASS
)
MODELS = {
    "grass": GRASS,
    "car": NEAR_LIMIT,
    "smooth": SMOOTH,
    "noisy": NOISY,
    "two-scale": TWO_SCALE,
}
SHAPE = (36, 42)


def mask(kind, shape=SHAPE):
    if kind == "hole":
        hidden = np.zeros(shape, bool)
        hidden[5:30, 10:38] = True
        return hidden
    return gaps(
        *{
            "cloud": ("cloud", shape, 0.3),
            "scatter": ("scatter", shape, 0.3),
            "sparse": ("scatter", shape, 0.97),
        }[kind]
    )


def assert_matches_dense(result, prediction, errors, cells):
    deviation = np.sqrt(np.diag(errors).reshape(cells.shape)[cells])
    assert (np.abs(result.prediction.values - prediction)[cells] / deviation).max() < 1e-3
    relative = np.abs(result.std_error.values[cells] / deviation - 1)
    assert np.median(relative) < 0.03
    assert np.quantile(relative, 0.95) < 0.10


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["cloud", "scatter", "hole", "sparse"])
def test_kriging_matches_dense_algebra(name, kind):
    model, hidden = MODELS[name], mask(kind)
    data = hide(100 + model.simulate(SHAPE, seed=1), hidden)
    result = data.lattice.krige(model, adaptive=False)
    assert_matches_dense(
        result, *dense_kriging(covariance_matrix(model, SHAPE), data.values), hidden
    )
    assert (result.filled == hidden).all()
    assert (result.std_error.values[~hidden] == 0).all()


@pytest.mark.parametrize("shape", [(1500,), (3, 500), (9, 12, 14)])
def test_series_strips_and_cubes(shape):
    ndim = len(shape)
    model = xl.Model(
        xl.PowerRSD(1, power=1.5, symmetry="complete"), alpha={(1, 0, 0)[:ndim]: 0.499 / ndim}
    )
    hidden = gaps("cloud", shape, 0.3) | gaps("scatter", shape, 0.1)
    data = hide(model.simulate(shape, seed=0), hidden)
    result = data.lattice.krige(model, adaptive=False, dims=data.dims)
    assert_matches_dense(
        result, *dense_kriging(covariance_matrix(model, shape), data.values), hidden
    )


@pytest.mark.parametrize("shape", [(37, 42), (3, 450)])
def test_on_the_torus(shape):
    hidden = mask("cloud", shape)
    data = hide(SMOOTH.simulate(shape, seed=0, boundary="torus"), hidden)
    result = data.lattice.krige(SMOOTH, adaptive=False, boundary="torus")
    assert_matches_dense(
        result, *dense_kriging(covariance_matrix(SMOOTH, shape, True), data.values), hidden
    )


@pytest.mark.parametrize("trend", [None, "linear"])
def test_trends_and_covariates_carry_their_uncertainty(trend):
    hidden = np.indices(SHAPE)[1] > 15
    height = 500 + SMOOTH.simulate(SHAPE, seed=5)
    data = hide(MILD.simulate(SHAPE, seed=0) + 0.1 * height, hidden)
    columns = [height.values, *([np.ones(SHAPE), *np.indices(SHAPE)] if trend else [])]
    design = np.stack([column.ravel() for column in columns], 1)
    result = data.lattice.krige(MILD, adaptive=False, trend=trend, covariates={"height": height})
    assert_matches_dense(
        result, *dense_kriging(covariance_matrix(MILD, SHAPE), data.values, design), hidden
    )


def test_a_fit_brings_its_mean_to_another_window():
    whole = georeferenced(MILD.simulate((40, 80), seed=0))
    whole = whole + 0.01 * whole.x - 0.02 * whole.y
    fit = whole[:, :40].lattice.fit(xl.CAR(1), trend="linear")
    window = whole[:, 45:].where(whole.x < whole.x[50])
    slope = fit.params.sel(parameter=["trend.y", "trend.x"]).values
    mean = (
        fit.params.sel(parameter="mean").item()
        + slope[0] * (window.y - whole.y.mean())
        + slope[1] * (window.x - whole.x[:40].mean())
    )
    np.testing.assert_allclose(
        window.lattice.interpolate(fit)[:, -1], mean[:, -1], atol=1e-3, rtol=0
    )
    with pytest.raises(ValueError, match=r"cell size of 30 .* is 60.*fit.model"):
        whole[::2, ::2].lattice.interpolate(fit)
    with pytest.raises(ValueError, match="Pass the same ones again"):
        whole.lattice.interpolate(fit, covariates={"h": whole})


def test_options_that_contradict_a_fit_are_refused():
    data = field(kind="cloud")
    fits = {t: data.lattice.fit(xl.CAR(1), trend=t) for t in (None, "constant", "linear")}
    for (own, fit), trend in itertools.product(fits.items(), fits):
        if trend == own:
            xr.testing.assert_equal(data.lattice.krige(fit, trend=trend), data.lattice.krige(fit))
            continue
        with pytest.raises(ValueError, match=f"trend={trend!r} differs from the Fit's"):
            data.chunk().lattice.krige(fit, trend=trend)
    with pytest.raises(ValueError, match=r"pass dims=\('y', 'x'\)"):
        data.lattice.krige(fits[None], dims=("x", "y"))


def test_a_stacks_fit_serves_a_subset_when_dates_repeat():
    dates = np.array(["2020-01-01", "2020-01-05", "2020-01-05", "2020-02-01"], "M8[ns]")
    slices = [10 * k + field(kind="cloud", seed=k) for k in range(4)]
    stack = xr.concat(slices, "time").assign_coords(time=dates)
    fit = stack.lattice.fit(xl.CAR(1))
    whole = stack.lattice.interpolate(fit)
    for subset in ([3, 0], 3, [1, 2], [0, 0]):
        xr.testing.assert_equal(stack[subset].lattice.interpolate(fit), whole[subset])
    with pytest.raises(ValueError, match=r"2 fits for time=2020-01-05.*fit\.isel"):
        stack[:2].lattice.interpolate(fit)


def test_a_stack_over_a_multiindex():
    cube = MILD.simulate((14, 16), n=4, seed=0).where(~gaps("scatter", (14, 16), 0.1))
    cube = xr.DataArray(cube.values.reshape(2, 2, 14, 16), dims=("year", "doy", "y", "x"))
    stack = cube.assign_coords(year=[2001, 2002], doy=[1, 9]).stack(date=["year", "doy"])
    fit = stack.lattice.fit(xl.CAR(1))
    assert "date (2002, 9)" in repr(fit)
    assert "date (2002, 9)" in fit._repr_html_()
    filled = stack.lattice.interpolate(fit)
    np.testing.assert_allclose(
        filled.unstack().transpose(*cube.dims), cube.lattice.interpolate(xl.CAR(1))
    )
    xr.testing.assert_equal(stack[..., 1:3].lattice.interpolate(fit), filled[..., 1:3])


def test_a_fit_and_its_model_agree_on_the_same_data():
    data = field(SMOOTH, (24, 24), "cloud", 0.4)
    fit = data.lattice.fit(SMOOTH.family, trend="linear")
    expected = data.lattice.krige(fit.model, trend="linear", adaptive=False)
    xr.testing.assert_allclose(
        data.lattice.krige(fit, adaptive=False), expected, rtol=2e-3, atol=2e-3
    )


def test_denoising_matches_dense_algebra():
    data = hide(NOISY.simulate(SHAPE, seed=0), mask("cloud"))
    result = data.lattice.krige(NOISY, adaptive=False, denoise=True)
    expected = dense_kriging(covariance_matrix(NOISY, SHAPE), data.values, nugget=1.5)
    for cells in (mask("cloud"), ~mask("cloud")):
        assert_matches_dense(result, *expected, cells)
    assert (result.filled == mask("cloud")).all()
    with pytest.raises(ValueError, match="has none"):
        data.lattice.krige(GRASS, denoise=True)


def test_denoising_with_no_model_gets_closer_to_the_signal():
    signal = SMOOTH.simulate((70, 70), seed=0)
    data = signal + xl.Model(xl.Noise(), scale=25).simulate((70, 70), seed=1)
    assert (data.lattice.krige(denoise=True).prediction - signal).std() < 0.5 * (
        data - signal
    ).std()


def test_one_missing_cell_is_the_value_less_eta():
    whole = GRASS.simulate((40, 40), seed=0)
    data = whole.copy()
    data[20, 20] = np.nan
    expected = whole.lattice.residuals(GRASS).prediction[20, 20]
    assert (
        abs(data.lattice.interpolate(GRASS)[20, 20] - expected)
        < 0.02 * GRASS.interpolation_variance**0.5
    )


def test_adaptive_errors_follow_the_local_roughness():
    truth = NEAR_LIMIT.simulate((120, 120), seed=0) * np.where(np.arange(120) < 60, 0.3, 3.0)
    hidden = gaps("scatter", truth.shape, 0.3)
    result = hide(truth, hidden).lattice.krige(NEAR_LIMIT)
    scores = (result.prediction - truth) / result.std_error.where(hidden)
    assert [scores[:, :40].std(), scores[:, 80:].std()] == pytest.approx([1, 1], abs=0.15)


def test_where_and_max_distance_leave_cells_alone():
    data = field()
    data[:, 20:] = np.nan
    sea = xr.DataArray(np.arange(30) < 10, dims="y")
    result = data.lattice.krige(MILD, where=sea, max_distance=3)
    expected = np.zeros(data.shape, bool)
    expected[:10, 20:23] = True
    assert (result.filled == expected).all()
    left = data.isnull() & ~expected
    assert (result.prediction.isnull() == left).all()
    assert (result.std_error.isnull() == left).all()
    np.testing.assert_allclose(
        result.prediction.values[expected], data.lattice.interpolate(MILD).values[expected]
    )


@given(st.integers(0, 10**6), st.sampled_from(["f4", "f8"]), st.floats(0.05, 0.9))
def test_observed_values_come_back_bit_for_bit(seed, dtype, share):
    data = (1e3 + field(shape=(12, 13), kind="scatter", share=share, seed=seed)).astype(dtype)
    before = data.copy(deep=True)
    filled = data.lattice.interpolate(MILD)
    assert filled.dtype == dtype
    assert filled.notnull().all()
    xr.testing.assert_identical(filled.where(data.notnull()), before)
    xr.testing.assert_identical(data, before)


@pytest.mark.filterwarnings("ignore:.* could not do 1 of 3 slices")
def test_a_stack_uses_the_fit_of_each_slice_and_skips_empty_ones():
    first, second = field(kind="cloud"), 50 + 9 * field(SMOOTH, kind="scatter")
    stack = xr.concat([first, first * np.nan, second], "time").assign_coords(time=[5, 6, 7])
    fit = stack.lattice.fit(xl.CAR(1))
    result = stack.transpose("y", "time", "x").isel(time=[2, 1, 0]).lattice.krige(fit)
    assert result.prediction.dims == ("y", "time", "x")
    assert not result.filled.sel(time=6).any()
    xr.testing.assert_allclose(result.sel(time=7, drop=True), second.lattice.krige(fit.sel(time=7)))
    assert stack.lattice.interpolate(MILD).sel(time=6).isnull().all()
    with pytest.raises(ValueError, match="do not match the data's slices"):
        first.lattice.krige(fit)


def test_conditional_draws_have_the_kriging_mean_and_covariance():
    data = field(SMOOTH, (12, 14), "cloud", 0.3)
    hidden = data.isnull().values.ravel()
    draws = data.lattice.simulate(SMOOTH, n=600, seed=0, adaptive=False)
    assert (draws.where(data.notnull()).fillna(0) == data.fillna(0)).all()
    prediction, errors = dense_kriging(covariance_matrix(SMOOTH, data.shape), data.values)
    residuals = (draws - prediction).values.reshape(600, -1)[:, hidden]
    white = np.linalg.solve(np.linalg.cholesky(errors[hidden][:, hidden]), residuals.T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(600)
    assert np.abs(np.cov(white) - np.eye(hidden.sum())).max() < 5.5 / np.sqrt(600)
    xr.testing.assert_identical(
        data.lattice.simulate(SMOOTH, n=2, seed=0, adaptive=False), draws[:2]
    )


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("xrlattice.single.kriging.solver.MAX_ITERATIONS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge in 1 iterations"):
        field(GRASS, kind="cloud").lattice.interpolate(GRASS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "rsd"}, "model='rsd' is not valid"),
        ({"model": xl.Model(xl.CAR(1), dims="t")}, "match by position"),
        ({"max_distance": -1}, "max_distance=-1"),
        ({"where": np.ones((3, 3), bool)}, "has the shape"),
        ({"trend": "cubic"}, "trend='cubic'"),
        ({"boundary": "sphere"}, "boundary='sphere'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        field(kind="cloud").lattice.krige(**options)


def test_a_resampled_raster_is_filled_without_trouble():
    """Its spectrum falls off a cliff, which a fit must not follow beyond what can be kriged."""
    truth = xr.DataArray(
        scipy.ndimage.zoom(NEAR_LIMIT.simulate((20, 20), seed=0), 4), dims=("y", "x")
    )
    data = hide(truth, gaps("scatter", truth.shape, 0.1))
    result = data.lattice.krige(xl.PowerRSD(1, 1))
    error = (result.prediction - truth).where(result.filled)
    assert error.std() < 0.01 * truth.std()
    assert (abs(error) <= 1.96 * result.std_error).sum() > 0.9 * result.filled.sum()
