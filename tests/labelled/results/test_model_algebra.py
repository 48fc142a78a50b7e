import numpy as np
import pytest
import scipy.signal
import xarray as xr

import xrlattice as xl
from tests.helpers import GRASS, NOISY, SMOOTH, at, covariance_matrix, dense_kriging, field
from tests.labelled.results.test_model import LAGS
from tests.single.kriging.test_fill import assert_matches_dense

A10, A01 = 0.3, 0.18
CAR = xl.Model(xl.CAR(1), alpha={(1, 0): A10, (0, 1): A01}, scale=1.7)
FIRST, SECOND = np.ix_(*[2 * np.pi * np.fft.fftshift(np.fft.fftfreq(n)) for n in (9, 14)])
KERNEL = np.array([[1.0, 2.0, -0.5], [0.3, 0.0, 4.0]])


def spectrum(model):
    return model.spectrum((9, 14)).values


def test_examples_4_1_to_4_4_of_the_rsd_paper():
    def close(model, expected):
        np.testing.assert_allclose(spectrum(model), expected, rtol=1e-10)

    nu = 1.7 / 0.6
    beta = {(1, 0): -A10 / (1 + nu), (0, 1): -A01 / (1 + nu)}
    rsd = xl.Model(xl.RSD(1, 1), alpha={(1, 0): A10, (0, 1): A01}, beta=beta, scale=0.6 * (1 + nu))
    close(CAR + xl.Model(xl.Noise(), scale=0.6), spectrum(rsd))

    gain = (2 + 2 * np.cos(FIRST)) * (1 + 2 * np.cos(SECOND)) ** 2
    close(CAR.smooth(np.ones((2, 3))), gain * spectrum(CAR))

    a1, a2 = 1 + np.cos(FIRST), 1 + np.cos(SECOND)
    b1, b2 = (3 + 4 * np.cos(x) + np.cos(2 * x) for x in (FIRST, SECOND))
    below = (
        1
        - 4 * A10**2 * a1
        - 4 * A01**2 * a2
        - 8 * (A10 * A01) ** 2 * a1 * a2
        + 2 * A10**4 * b1
        + 2 * A01**4 * b2
    )
    close(CAR.sample(2), 1.7 * (1 - 2 * A10**2 * a1 - 2 * A01**2 * a2) / below)

    # The paper prints "1 +" where the factor of a1 a2 has A10 A01.
    cross = 2 * A10 * A01 * (1 + A10 + A01)
    above = (
        1
        + (1 - 2 * A10) * A10 * a1
        + (1 - 2 * A01) * A01 * a2
        + cross * a1 * a2
        - A10**3 * b1
        - A01**3 * b2
    )
    close(CAR.aggregate(2, how="sum"), 4 * 1.7 * above / below)


@pytest.mark.parametrize("model", [GRASS, SMOOTH, NOISY], ids=["grass", "smooth", "noisy"])
def test_derived_covariances_are_sums_over_the_fine_ones(model):
    fine = model.covariance(20).values

    def filtered(kernel, step):
        table = scipy.signal.convolve(
            fine, scipy.signal.correlate(kernel, kernel), "same", "direct"
        )
        return table[np.ix_(*(20 + k * np.arange(-2, 3) for k in step))]

    for derived, expected in [
        (model.smooth(KERNEL), filtered(KERNEL, (1, 1))),
        (model.sample((2, 5)), filtered(np.ones((1, 1)), (2, 5))),
        (model.aggregate((3, 4)), filtered(np.ones((3, 4)) / 12, (3, 4))),
        (model.aggregate(2).aggregate({"x": 3}, "sum"), filtered(np.ones((2, 6)) / 4, (2, 6))),
    ]:
        np.testing.assert_allclose(
            derived.covariance(2), expected, rtol=0, atol=1e-9 * expected.max()
        )
        assert xl.Model.from_dataset(derived.to_dataset()) == derived
        xr.testing.assert_identical(derived.params, model.params)


@pytest.mark.parametrize(
    "model",
    [SMOOTH.aggregate(3), GRASS.smooth(np.ones((2, 2))) + NOISY],
    ids=["aggregated", "smoothed"],
)
def test_a_derived_model_simulates_and_kriges(model):
    data = field(model, (30, 34), "cloud")
    result = data.lattice.krige(model, adaptive=False)
    assert_matches_dense(
        result,
        *dense_kriging(covariance_matrix(model, data.shape), data.values),
        data.isnull().values,
    )


def test_a_fine_model_can_be_fitted_to_coarse_data():
    coarse = CAR.simulate((300, 300), seed=0).coarsen(y=2, x=2).mean()
    fit = coarse.lattice.fit(CAR.aggregate(2).family)
    assert (abs(fit.params[:3] - CAR.params) < 3.5 * fit.std_errors[:3]).all()


def test_zeros_in_the_spectrum_are_reported():
    box = CAR.smooth(np.ones((3, 3)))
    with pytest.raises(ValueError, match="has zeros"):
        box.inverse_correlation()
    assert box.interpolation_variance == 0
    assert CAR.aggregate(3).inverse_correlation(1).notnull().all()


def test_variance_of_mean_is_the_mean_covariance():
    mask = np.random.default_rng(0).random((9, 12)) < 0.4
    expected = covariance_matrix(GRASS, mask.shape)[mask.ravel()][:, mask.ravel()].mean()
    assert GRASS.variance_of_mean(mask) == pytest.approx(expected, rel=1e-9)
    north_up = xr.DataArray(mask, {"y": np.arange(9), "x": np.arange(12)})[::-1].T
    assert GRASS.variance_of_mean(north_up) == pytest.approx(expected, rel=1e-9)


EXAMPLE_5_1 = xl.Model(
    xl.RSD(1, 1, symmetry="complete"), alpha={(1, 0): 0.248}, beta={(1, 0): 0.248}
)
EXAMPLE_5_2 = xl.Model(
    xl.RSD(1, 3, symmetry="complete"), alpha={(1, 0): 0.248}, beta={(1, 0): -0.248, (2, 0): 0.2}
)
ML_ROWS = {
    EXAMPLE_5_1: """713 583 507 634 557 496 514 471 442 287  713 525 398 559 441 352 368 305 261 190
        713 463 295 559 386 255 281 194 138 184  713 463 322 559 414 314 359 300 266 151
        713 463 311 559 414 304 338 263 213 139""",
    EXAMPLE_5_2: """391 176 086 247 137 074 090 054 036 635  391 254 170 363 232 162 189 139 113 632
        391 462 324 363 341 313 361 303 287 561  391 462 325 363 340 314 361 303 287 561
        391 462 297 363 340 286 282 265 237 497""",
}


@pytest.mark.parametrize("model", ML_ROWS, ids=["table 1", "table 2"])
def test_the_ml_rows_of_the_papers_tables(model):
    for order, row in enumerate(np.array(ML_ROWS[model].split(), float).reshape(5, 10) / 1000, 1):
        car = model.approximate(xl.CAR(order, symmetry="complete"))
        assert [*at(car.correlation(), LAGS), 1 - car.determinism] == pytest.approx(row, abs=0.003)


def test_table_3_and_the_rd_method():
    family = xl.CAR(5, symmetry="complete")
    inverse = at(
        EXAMPLE_5_2.approximate(family).inverse_correlation(),
        [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2)],
    )
    assert inverse == pytest.approx([-0.037, -0.021, -0.264, -0.017, 0.108], abs=0.003)
    rd = EXAMPLE_5_1.approximate(xl.CAR(2, symmetry="complete"), "rd")
    assert at(rd.correlation(), LAGS[:4]) == pytest.approx([0.694, 0.495, 0.362, 0.528], abs=0.02)
    assert rd.variance == pytest.approx(EXAMPLE_5_1.variance)


def test_a_family_that_holds_the_model_returns_it():
    np.testing.assert_allclose(GRASS.approximate(xl.RSD(2, 2)).params, GRASS.params, atol=1e-4)
