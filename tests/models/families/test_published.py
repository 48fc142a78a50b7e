"""Closed forms and equivalences of the simultaneous, unilateral and intrinsic models."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats

import xrlattice as xl
from tests.helpers import MILD, at, covariance_matrix, field

SYMMETRIC = xl.Model(xl.Intrinsic(1), alpha={(1, 0): 0.25, (0, 1): 0.25})


def test_a_sar_is_a_car():
    a, b = 0.3, 0.15
    norm = 1 + 2 * a * a + 2 * b * b
    alpha = {
        (1, 0): 2 * a,
        (0, 1): 2 * b,
        (1, 1): -2 * a * b,
        (1, -1): -2 * a * b,
        (2, 0): -a * a,
        (0, 2): -b * b,
    }
    car = xl.Model(
        xl.CAR(3), alpha={lag: value / norm for lag, value in alpha.items()}, scale=1 / norm
    )
    np.testing.assert_allclose(
        xl.Model(xl.SAR(1), alpha={(1, 0): a, (0, 1): b}).covariance(), car.covariance(), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("phi", "delta"),
    [
        ((0.9, 0.9), 1.0),
        ((0.9, 0.9), 1.8),
        ((0.9, 0.9), 0.2),
        ((0.4, 0.7), 1.8),
        ((-0.99, 0.5), 0.7),
    ],
)
def test_genssar_has_shitan_and_peiriss_closed_form(phi, delta):
    k = np.arange(11)
    rising = scipy.special.poch(delta, k) / scipy.special.factorial(k)
    rows, columns = (
        p**k * rising * scipy.special.hyp2f1(delta, k + delta, k + 1, p * p) for p in phi
    )
    found = xl.Model(xl.GENSSAR(), phi=phi, delta=delta).covariance(10)[10:, 10:]
    np.testing.assert_allclose(found, np.outer(rows, columns), atol=1e-9 * rows[0] * columns[0])


def test_shitan_and_peiriss_tables_with_their_misprints_mended():
    def table(phi, delta, lags):
        return at(xl.Model(xl.GENSSAR(), phi=phi, delta=delta).correlation(10), lags)

    assert table((0.9, 0.9), 1.8, [(0, 4), (3, 7), (10, 10)]) == pytest.approx(
        [0.912, 0.750, 0.447], abs=1e-3
    )
    assert table((0.9, 0.9), 0.2, [(0, 1), (1, 2), (5, 0)]) == pytest.approx(
        [0.201, 0.023, 0.043], abs=1e-3
    )
    assert table((0.4, 0.7), 1.8, [(0, 1), (1, 0), (3, 4)]) == pytest.approx(
        [0.920, 0.645, 0.089], abs=1e-3
    )


def test_genssar_at_one_is_a_product_of_autoregressions():
    factors = [xl.Model(xl.ARMA(1, 0), phi={(1,): phi}) for phi in (0.6, -0.8)]
    product = xl.Model(xl.Separable(xl.ARMA(1, 0), xl.ARMA(1, 0)), factors=factors)
    assert list(product.params.parameter) == ["y.phi_1", "x.phi_1", "scale"]
    unilateral = xl.Model(xl.ARMA(2, 0), phi={(1, 0): 0.6, (0, 1): -0.8, (1, 1): 0.48})
    for model in (product, unilateral):
        np.testing.assert_allclose(
            model.spectrum(8), xl.Model(xl.GENSSAR(), phi=(0.6, -0.8)).spectrum(8), rtol=1e-12
        )


def test_an_arma_has_the_covariance_of_its_filter():
    response = scipy.signal.lfilter([1, 0.4], [1, -0.5, 0.3], np.eye(1, 200)[0])
    model = xl.Model(xl.ARMA(2, 1), phi={(1,): 0.5, (2,): -0.3}, theta={(1,): 0.4})
    np.testing.assert_allclose(
        model.covariance(3), np.correlate(response, response, "full")[196:203], atol=1e-10
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xl.Model(xl.ARMA(1, 0), phi={(1,): 2.0}), "not stationary"),
        (lambda: xl.Model(xl.ARMA(1, 0), phi={(1, 0): 0.6, (0, 1): 0.6}), "not stationary"),
        (lambda: xl.Model(xl.ARMA(1, 0), phi={(1, 0): 0.6, (0, 1): -0.6}), "not stationary"),
        (lambda: xl.Model(xl.ARMA(0, 1), theta={(0, 1): -1.5}), "not invertible"),
        (lambda: xl.ARMA([(-1, 1)], 0), "points to a later cell"),
        (lambda: xl.Model(xl.GENSSAR(), phi=(1, 0)), "not stationary"),
        (lambda: xl.Model(xl.Intrinsic(1), alpha={(1, 0): 0.3}), "sum to 0.3"),
        (lambda: xl.Model(xl.Intrinsic(1), alpha={(1, 0): 0.5}), "in every direction"),
        (lambda: xl.Separable(xl.Intrinsic(1), xl.CAR(1)), "cannot be intrinsic"),
        (lambda: SYMMETRIC.variance, "no variance"),
        (lambda: SYMMETRIC.correlation(), "use semivariogram"),
    ],
)
def test_what_is_not_valid_says_why(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_kunschs_increment_variances():
    found = at(2 * SYMMETRIC.semivariogram(), [(1, 0), (1, 1), (2, 0)])
    assert found == pytest.approx([2, 8 / np.pi, 8 - 16 / np.pi], abs=1e-9)
    assert SYMMETRIC.smooth([[-1, 1]]).variance == pytest.approx(2, abs=1e-8)
    walk = xl.Model(xl.Intrinsic(1), alpha={(1,): 0.5})
    np.testing.assert_allclose(walk.semivariogram(50), abs(np.arange(-50, 51)), atol=1e-7)


@pytest.mark.parametrize("variances", [(1.0, 1.0), (1.0, 3.0)])
def test_kunschs_theorem(variances):
    """White noise on the edges, given zero circulation, is the increments of an intrinsic field."""
    n = 33
    step, same = np.diff(np.eye(n), axis=0), np.eye(n)
    curl = np.hstack([np.kron(np.eye(n - 1), step), -np.kron(step, np.eye(n - 1))])
    model = np.repeat(variances, n * (n - 1))
    conditional = np.diag(model) - (curl * model).T @ np.linalg.solve(
        (curl * model) @ curl.T, curl * model
    )
    beta = variances[1] / sum(variances)
    model = xl.Model(
        xl.Intrinsic(1),
        alpha={(1, 0): beta / 2, (0, 1): (1 - beta) / 2},
        scale=np.prod(variances) / 2 / sum(variances),
    )
    gradient = np.vstack([np.kron(step, same), np.kron(same, step)])
    expected = gradient @ covariance_matrix(model, (n, n)) @ gradient.T
    central = np.flatnonzero(
        abs(gradient) @ (abs(np.indices((n, n)) - n // 2).max(axis=0) <= 1).ravel() == 2
    )
    # The finite grid differs from the infinite lattice by about 1 / n².
    np.testing.assert_allclose(
        conditional[np.ix_(central, central)], expected[np.ix_(central, central)], atol=3 / n**2
    )


def test_select_compares_intrinsic_families_on_contrasts():
    data = 9 + field(SYMMETRIC, (12, 14), "scatter")
    selection = data.lattice.select([xl.Intrinsic(1), xl.CAR(1), xl.Noise()])
    seen = data.notnull().values.ravel()
    increments = np.diff(np.eye(seen.sum()), axis=0)
    for fit in selection.values():
        covariance = (
            increments @ covariance_matrix(fit.model, data.shape)[seen][:, seen] @ increments.T
        )
        expected = -2 * scipy.stats.multivariate_normal(cov=covariance).logpdf(
            increments @ data.values.ravel()[seen]
        )
        assert fit.deviance == pytest.approx(expected, abs=1e-4)
        assert "mean" not in fit.params.parameter
        assert data.lattice.interpolate(fit).mean() == pytest.approx(9, abs=1)
    with pytest.raises(ValueError, match="different likelihoods"):
        xl.likelihood_ratio_test(selection[xl.Intrinsic(1)], data.lattice.fit(xl.CAR(2)))


@pytest.mark.parametrize("boundary", ["plane", "torus"])
def test_contrasts_favour_neither_kind_on_a_large_grid(boundary):
    families = [xl.Intrinsic(1), xl.CAR(1)]
    for model, family in zip([SYMMETRIC, MILD], families, strict=True):
        data = model.simulate((80, 80), seed=0, boundary=boundary)
        assert data.lattice.select(families, boundary=boundary).best.family == family
