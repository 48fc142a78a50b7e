"""`bounds=`, `transform=` and `level=`."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import (
    MILD,
    SMOOTH,
    Tuned,
    covariance_matrix,
    dense_kriging,
    field,
    gaps,
    hide,
    never_compute,
)
from tests.joint.stacks import clouded, rms, series

LOGS = xl.Model(xl.PowerRSD(1, power=2), alpha={(1, 0): 0.26, (0, 1): 0.22}, scale=0.05)
HIDDEN = gaps("scatter", (20, 24), 0.1)
HIDDEN[3:12, 5:16] = True
SKEWED = hide(np.exp(LOGS.simulate((20, 24), seed=0) + 1), HIDDEN)
RAIN_TRUTH = (0.2 * SMOOTH.simulate((70, 80), seed=3)).clip(0) ** 2
RAIN = hide(RAIN_TRUTH, gaps("cloud", (70, 80), 0.2))


class TestLogNormal:
    """Against dense kriging of the logs, and the closed-form moments."""

    centre, covariance = dense_kriging(covariance_matrix(LOGS, (20, 24)), np.log(SKEWED.values))
    variance = np.where(HIDDEN, np.diag(covariance).reshape(20, 24), 0)
    mean = np.exp(centre + variance / 2)
    options = (("model", LOGS), ("transform", "log"), ("adaptive", False))

    def test_cells(self):
        found = SKEWED.lattice.krige(**dict(self.options), level=0.9)
        assert self.variance.max() > 0.3
        assert found.prediction.values == pytest.approx(self.mean, rel=5e-3)
        deviation = self.mean * np.sqrt(np.expm1(self.variance))
        assert found.std_error.values == pytest.approx(deviation, rel=0.03)
        for end, sign in [(found.lower, -1), (found.upper, 1)]:
            expected = np.exp(self.centre + sign * 1.644854 * self.variance**0.5)
            assert end.values == pytest.approx(expected, rel=0.02)

    @pytest.mark.parametrize("block", [(4, 4), (10, 12), (20, 24)])
    def test_block_means(self, block):
        found = SKEWED.lattice.aggregate(block, **dict(self.options))
        labels = np.kron(np.arange(found.value.size).reshape(found.value.shape), np.ones(block))
        weights = (labels.ravel() == np.arange(found.value.size)[:, None]) * self.mean.ravel()
        weights /= np.prod(block)
        variances = np.abs(np.diag(weights @ np.expm1(self.covariance) @ weights.T))
        assert found.value.values.ravel() == pytest.approx(weights.sum(axis=1), rel=5e-3)
        assert found.std_error.values.ravel() == pytest.approx(variances**0.5, rel=0.05, abs=1e-6)
        errors = np.random.default_rng(0).multivariate_normal(
            0 * weights[0], self.covariance, 20_000, check_valid="ignore", method="eigh"
        )
        means = np.exp(errors - self.variance.ravel() / 2) @ weights.T
        for end, expected in zip(
            (found.lower, found.upper), np.quantile(means, [0.025, 0.975], 0), strict=True
        ):
            assert (abs(end.values.ravel() - expected) <= 0.25 * variances**0.5 + 1e-6).all()

    def test_draws(self):
        draws = SKEWED.lattice.simulate(**dict(self.options), n=4, seed=0)
        logs = np.log(SKEWED).lattice.simulate(LOGS, adaptive=False, n=4, seed=0)
        assert draws.values == pytest.approx(np.exp(logs.values))

    def test_the_deviance_has_the_jacobian(self):
        ours, of_logs = (
            SKEWED.lattice.fit(xl.CAR(1), transform="log"),
            np.log(SKEWED).lattice.fit(xl.CAR(1)),
        )
        assert ours.deviance.item() == pytest.approx(
            (of_logs.deviance + 2 * np.log(SKEWED).sum()).item()
        )
        assert ours.params.values == pytest.approx(of_logs.params.values)
        assert ours.deviance < SKEWED.lattice.fit(xl.CAR(1)).deviance
        chosen = SKEWED.lattice.select([xl.CAR(1)], transform="log").best
        assert (chosen.transform, chosen.deviance.item()) == ("log", ours.deviance.item())

    def test_residuals_use_the_fit_s_scale(self):
        fit = SKEWED.lattice.fit(xl.CAR(1), transform="log")
        found, logs = SKEWED.lattice.residuals(fit), np.log(SKEWED)
        expected = logs.lattice.residuals(logs.lattice.fit(xl.CAR(1)))
        assert rms(found.standardized - expected.standardized) < 1e-6
        assert rms(found.prediction - np.exp(expected.prediction)) < 1e-6
        assert rms(found.prediction + found.eta - SKEWED) < 1e-9


@settings(max_examples=16)
@given(
    st.sampled_from([None, "sqrt", "log", "logit"]),
    st.sampled_from([(0, 1), (-1, 1), (0.1, 0.7), (0, 100)]),
    st.sampled_from(["f4", "f8"]),
    st.sampled_from([None, "time"]),
)
def test_nothing_leaves_the_bounds_and_observed_values_come_back(transform, bounds, dtype, joint):
    low, high = bounds
    data = clouded(low + (high - low) * (0.5 + series(3, (20, 24)) / 30).clip(0, 1)).astype(dtype)
    fit = data.lattice.fit(
        None if joint else xl.CAR(1), joint=joint, bounds=bounds, transform=transform
    )
    assert (fit.transform, fit.bounds) == (transform, bounds)
    cells, draws = data.lattice.krige(fit), data.lattice.simulate(fit, n=2, seed=0)
    for result in (cells.prediction, cells.lower, cells.upper, draws[1]):
        filled = result.values[data.isnull()].astype(float)
        assert low <= filled.min() <= filled.max() <= high
        assert np.array_equal(result.where(data.notnull()), data, equal_nan=True)
    blocks = data.lattice.aggregate(4, fit).astype(float)
    assert ((low <= blocks.lower) & (blocks.lower <= blocks.upper) & (blocks.upper <= high)).all()
    expected = cells.prediction.coarsen(y=4, x=4).mean()
    assert abs(blocks.value - expected.values).max() < 0.01 * (high - low)


def test_zeros_are_ordinary_data():
    fit = RAIN.lattice.fit(xl.PowerRSD(1), bounds=(0, None), transform="sqrt")
    result, hidden = RAIN.lattice.krige(fit), RAIN.isnull().values
    dry = hidden & (RAIN_TRUTH == 0).values
    assert (result.lower.values[dry] == 0).mean() > 0.95
    assert ((result.lower <= RAIN_TRUTH) & (result.upper >= RAIN_TRUTH)).values[
        hidden
    ].mean() > 0.92
    assert np.array_equal(RAIN.lattice.interpolate(fit), result.prediction)
    assert np.isfinite(fit.deviance)
    draws = RAIN.lattice.simulate(fit, n=200, seed=0)
    assert rms(draws.std("draw")) == pytest.approx(rms(result.std_error), rel=0.1)
    assert rms(draws.mean("draw") - result.prediction) < 0.2 * rms(result.std_error)
    assert "log with an offset of" in RAIN.lattice.fit(xl.CAR(1), transform="log").summary()


def test_a_level_alone_adds_normal_intervals():
    data = field(MILD, kind="cloud")
    assert set(data.lattice.krige(MILD)) == {"prediction", "std_error", "filled"}
    assert set(data.lattice.aggregate(5, MILD)) == {"value", "std_error", "n_obs"}
    cells, blocks = data.lattice.krige(MILD, level=0.5), data.lattice.aggregate(5, MILD, level=0.5)
    for result, centre in [(cells, cells.prediction), (blocks, blocks.value)]:
        assert rms(result.upper - centre - 0.6744898 * result.std_error) < 1e-6
        assert rms(result.lower - centre + 0.6744898 * result.std_error) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_auto_leaves_a_gaussian_field_alone(seed):
    data = field([SMOOTH, MILD][seed % 2], (100, 100), ["cloud", "scatter"][seed // 2], seed=seed)
    fit = (data - data.min()).lattice.fit(xl.CAR(1), transform="auto")
    assert fit.transform is None
    assert "none, chosen on hidden cells" in fit.summary()


def test_auto_finds_the_log_and_says_so():
    data = np.exp(field(LOGS, (100, 100), "cloud"))
    assert data.lattice.krige(xl.PowerRSD(1), transform="auto").attrs["chosen_transform"] == "log"
    stack = clouded(np.exp(series(3, (60, 60)) / 10))
    assert (
        "log, chosen on hidden cells" in stack.lattice.fit(joint=True, transform="auto").summary()
    )


@pytest.mark.parametrize("joint", [None, "time"])
def test_a_saved_fit_keeps_its_transform(joint, tmp_path):
    data = xr.concat(
        [RAIN[:30, :30], RAIN[30:60, :30].drop_vars("y", errors="ignore")], "time", join="override"
    )
    fit = data.lattice.fit(
        None if joint else xl.CAR(1), joint=joint, transform="log", bounds=(0, 500)
    )
    fit.to_dataset().to_netcdf(tmp_path / "fit.nc")
    back = type(fit).from_dataset(xr.load_dataset(tmp_path / "fit.nc"))
    assert (back.transform, back.bounds) == ("log", (0, 500))
    xr.testing.assert_identical(data.lattice.krige(back), data.lattice.krige(fit))


@pytest.mark.parametrize("method", ["krige", "interpolate", "simulate", "aggregate"])
def test_tiles_and_lazy_input(method):
    options = {"simulate": {"seed": 0}, "aggregate": {"block": 16}}.get(method, {})
    fitting = {"family": xl.CAR(1), "tiles": 40, "transform": "sqrt", "bounds": (0, None)}
    with dask.config.set(scheduler=never_compute):
        data = RAIN.chunk(33)
        lazy = getattr(data.lattice, method)(model=data.lattice.fit(**fitting), **options)
    eager = getattr(RAIN.lattice, method)(model=RAIN.lattice.fit(**fitting), **options)
    xr.testing.assert_allclose(lazy.compute(), eager, atol=1e-6)
    assert (eager.to_array() if isinstance(eager, xr.Dataset) else eager).min() >= 0


def test_the_way_back_comes_after_regions_are_blended():
    logs = field(LOGS, (70, 80), "cloud").chunk(33)
    draws = Tuned(np.exp(logs), region_cells=40**2).simulate(LOGS, transform="log", seed=0)
    assert rms(np.log(draws) - Tuned(logs, region_cells=40**2).simulate(LOGS, seed=0)) < 1e-6


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SKEWED, {"bounds": (0, 5)}, rf"{(SKEWED > 5).sum().item()} values lie outside .* clip"),
        (
            SKEWED - 2,
            {"transform": "log"},
            rf"{(SKEWED < 2).sum().item()} values are negative.*Mask",
        ),
        (SKEWED.chunk(9) - 2, {"transform": "sqrt"}, "values in one part of the data are negative"),
        (RAIN.chunk(9), {"transform": "log"}, "are 0, .* use transform='sqrt'"),
        (SKEWED, {"transform": "logit", "bounds": (0, None)}, "needs both bounds"),
        (-SKEWED, {"transform": "log", "bounds": (None, 0)}, "Give a lower bound"),
        (SKEWED, {"transform": "boxcox"}, "transform='boxcox' is not known"),
        (SKEWED, {"transform": "auto"}, "cannot be used with a Model"),
        *(
            (SKEWED, {"bounds": b}, "bounds=.* is not valid")
            for b in [(1, 0), 5, "ab", (0, np.nan)]
        ),
        *((SKEWED, {"level": level}, "level=.* is not valid") for level in [95, 0, "0.9"]),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.lattice.krige(LOGS, **options).compute()


def test_options_must_agree_with_a_fit_s_scale():
    fit = SKEWED.lattice.fit(xl.CAR(1), transform="log")
    most = float(SKEWED.max())
    assert SKEWED.lattice.krige(fit, bounds=(0, most), transform="auto").upper.max() == most
    for options in [{"transform": "sqrt"}, {"bounds": (-1, None)}]:
        with pytest.raises(ValueError, match="differs from the scale of the fit"):
            SKEWED.lattice.krige(fit, **options)
    with pytest.raises(ValueError, match="Fit is of the log"):
        SKEWED.lattice.plot_spectrum(fit)
