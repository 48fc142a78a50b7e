"""The solver for the gap cells, against dense algebra and against the exact solver."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import (
    GRASS,
    NEAR_LIMIT,
    NOISY,
    SMOOTH,
    Tuned,
    covariance_matrix,
    dense_kriging,
    field,
    gaps,
    hide,
)
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.single.kriging import solver
from xrlattice.single.kriging.embedding import embed
from xrlattice.single.kriging.gaps import GapKriging

LONG = xl.Model(SMOOTH.family, alpha={(1, 0): 0.25, (0, 1): 0.24999})
MODELS = {
    "grass": GRASS,
    "car": NEAR_LIMIT,
    "long": LONG,
    "noisy": NOISY,
    "intrinsic": xl.Model(xl.Intrinsic(1), alpha={(1, 0): 0.3, (0, 1): 0.2}),
}
SHAPE = (150, 170)


def by_gaps(data):
    """It raises unless the gap solver runs."""
    return Tuned(data, gap_solver=True)


def mask(kind, shape=SHAPE):
    hidden = np.zeros(shape, bool)
    if kind == "hole":
        hidden[30:110, 45:130] = True
    elif kind == "bay":
        hidden[:12, 60:84] = hidden[-4:] = True
    else:
        hidden = gaps(
            *{
                "cloud": ("cloud", shape, 0.2),
                "scatter": ("scatter", shape, 0.3),
                "sparse": ("scatter", shape, 0.95),
            }[kind]
        )
    return hidden


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_close(result, prediction, deviation, hidden, tolerance=0.05):
    errors, border = (
        (result.prediction.values - prediction) / np.where(hidden, deviation, 1),
        hidden.copy(),
    )
    border[*[slice(8, -8)] * hidden.ndim] = False
    assert rms(errors[hidden]) < tolerance
    assert not border.any() or rms(errors[border]) < tolerance
    relative = np.abs(result.std_error.values[hidden] / deviation[hidden] - 1)
    assert np.median(relative) < 0.03
    assert np.quantile(relative, 0.95) < 0.10


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("boundary", ["plane", "torus"])
def test_it_matches_dense_algebra(name, boundary):
    model, shape = MODELS[name], (44, 50)
    if boundary == "torus" and name == "intrinsic":
        model = SMOOTH  # the helper has no covariance for that
    hidden = gaps("cloud", shape, 0.3) | gaps("scatter", shape, 0.05)
    data = hide(100 + model.simulate(shape, seed=1, boundary=boundary), hidden)
    result = by_gaps(data).krige(model, adaptive=False, tolerance=0.05, boundary=boundary)
    prediction, errors = dense_kriging(
        covariance_matrix(model, shape, boundary == "torus"), data.values
    )
    assert_close(result, prediction, np.sqrt(np.abs(np.diag(errors))).reshape(shape), hidden)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["cloud", "scatter", "sparse", "hole", "bay"])
def test_large_rasters_are_within_the_default_tolerance(name, kind):
    hidden = mask(kind)
    data = hide(MODELS[name].simulate(SHAPE, seed=2), hidden)
    exact = data.lattice.krige(MODELS[name], adaptive=False, tolerance=1e-3)
    for lattice in (data.lattice, by_gaps(data)):
        result = lattice.krige(MODELS[name], adaptive=False)
        assert_close(result, exact.prediction.values, exact.std_error.values, hidden)
        xr.testing.assert_equal(result.prediction.where(~hidden), data.rename("prediction"))


def test_users_get_it_for_clouds_on_a_large_raster_but_not_on_a_small_one():
    data = field(GRASS, SHAPE, "cloud")
    fit = data.lattice.fit(GRASS.family)
    xr.testing.assert_identical(data.lattice.krige(fit), by_gaps(data).krige(fit))
    with pytest.raises(ValueError, match="gap solver cannot"):
        by_gaps(data[:100, :100]).krige(fit)


@pytest.mark.parametrize("tolerance", [0.3, 0.01])
def test_the_tolerance_holds_with_a_trend_a_covariate_and_a_wrapped_dim(tolerance):
    height, hidden = SMOOTH.simulate(SHAPE, seed=5), mask("cloud")
    data = hide(field(SMOOTH, SHAPE) + 2 * height + 0.3 * np.arange(150)[:, None], hidden)
    options = {
        "trend": "linear",
        "covariates": {"h": height},
        "boundary": {"x": "torus"},
        "adaptive": False,
    }
    exact = data.lattice.krige(SMOOTH, tolerance=1e-3, **options)
    result = by_gaps(data).krige(SMOOTH, tolerance=tolerance, **options)
    assert_close(result, exact.prediction.values, exact.std_error.values, hidden, tolerance)


def test_a_long_series():
    model = xl.Model(xl.PowerRSD(1, power=1.5), alpha={(1,): 0.499})
    hidden = gaps("cloud", (20_000,), 0.3) | gaps("scatter", (20_000,), 0.1)
    data = hide(model.simulate(20_000, seed=0), hidden)
    exact = data.lattice.krige(model, adaptive=False, tolerance=1e-3)
    result = by_gaps(data).krige(model, adaptive=False)
    assert_close(result, exact.prediction.values, exact.std_error.values, hidden)


def test_one_missing_cell_costs_a_small_window():
    whole = GRASS.simulate((400, 400), seed=0)
    data = whole.copy()
    data[200, 150] = np.nan
    expected = whole[170:230, 120:180].lattice.residuals(GRASS, trend=None).prediction[30, 30]
    filled = data.lattice.interpolate(GRASS, trend=None)
    assert abs(filled[200, 150] - expected) < 0.02 * GRASS.interpolation_variance**0.5
    covariance = GridCovariance(GRASS._on(data.dims), data.shape, (None, None))
    assert (
        np.prod(embed(covariance, data.notnull().values, data.isnull().values, 0.05).shape) < 130**2
    )


@settings(max_examples=6)
@given(
    scale=st.sampled_from([1e-12, 1e-3, 1e12]), shift=st.sampled_from([0, 1e8]), model=st.booleans()
)
def test_units_change_nothing(scale, shift, model):
    """Also when the model's scale is not the data's."""
    data = field(SMOOTH, (130, 130), "cloud")
    other = (
        xl.Model(SMOOTH.family, alpha={(1, 0): 0.2988, (0, 1): 0.1992}, scale=scale**2)
        if model
        else SMOOTH
    )
    exact = data.lattice.krige(SMOOTH, tolerance=1e-3)
    filled = (scale * (data + shift)).lattice.interpolate(other) / scale - shift
    assert rms(((filled - exact.prediction) / exact.std_error.where(exact.filled)).fillna(0)) < 0.02


def test_draws_and_block_means_go_through_it():
    data = field(SMOOTH, SHAPE, "cloud")
    exact = data.lattice.krige(SMOOTH, adaptive=False, tolerance=1e-3)
    draws = by_gaps(data).simulate(SMOOTH, n=6, seed=0, adaptive=False)
    assert (
        (draws - exact.prediction) / exact.std_error.where(exact.filled)
    ).std() == pytest.approx(1, abs=0.08)
    blocks, truth = (data.lattice.aggregate(10, SMOOTH, tolerance=t) for t in (None, 1e-3))
    assert (abs(blocks.value - truth.value) <= 0.1 * truth.std_error + 1e-9).all()


def test_adaptive_errors_agree_with_those_of_the_exact_solver():
    data = field(GRASS, SHAPE, "cloud") * np.linspace(1, 5, SHAPE[1])
    exact, result = (data.lattice.krige(GRASS, tolerance=t) for t in (1e-3, None))
    assert abs(result.std_error / exact.std_error.where(exact.filled) - 1).quantile(0.95) < 0.1


def test_where_it_does_not_converge_the_exact_solver_takes_over(monkeypatch):
    data = field(LONG, (130, 130), "scatter")
    exact = data.lattice.krige(LONG, tolerance=1e-3)
    monkeypatch.setattr(GapKriging, "predict", lambda self, data: (np.nan_to_num(data), False))
    errors = (data.lattice.interpolate(LONG) - exact.prediction) / exact.std_error.where(
        exact.filled
    )
    assert abs(errors).max() < 0.01
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge.*Fit the raster again"):
        data.lattice.interpolate(LONG)


def test_imagery_with_no_power_at_the_nyquist_lines_converges(monkeypatch):
    monkeypatch.setattr("xrlattice.single.kriging.gap_solver.MAX_ITERATIONS", 20)
    monkeypatch.setattr(solver.Kriging, "_iterate", None)
    truth = scipy.ndimage.uniform_filter(NEAR_LIMIT.simulate(SHAPE, seed=0).values, 2)
    data = hide(xr.DataArray(truth, dims=("y", "x")), mask("cloud"))
    result = data.lattice.krige(xl.RSD(1, 2))
    assert ((result.prediction - truth) / result.std_error.where(result.filled)).std() < 1.2


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, "tight", True])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match=r"tolerance=.* is not valid"):
        field(kind="cloud").lattice.interpolate(GRASS, tolerance=tolerance)


def test_a_gap_whose_fill_is_mostly_an_uncertain_mean_gets_the_exact_one():
    model = xl.Model(SMOOTH.family, alpha={(1, 0): 0.25, (0, 1): 0.2496})
    data = model.simulate((300, 300), seed=1)
    data[70:250, 80:260] = np.nan
    exact = data.lattice.krige(model, adaptive=False, tolerance=1e-3)
    errors = (data.lattice.interpolate(model) - exact.prediction) / exact.std_error
    assert rms(errors.values[exact.filled]) < 0.005
