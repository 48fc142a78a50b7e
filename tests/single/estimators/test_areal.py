import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.spatial
import scipy.stats
import xarray as xr

SIZE = 80
RANDOM = np.random.default_rng(0)
DISTANCES = scipy.spatial.distance_matrix(*[RANDOM.random((SIZE, 2))] * 2)
BINARY = ((DISTANCES < 0.25) & (DISTANCES > 0)).astype(float)
DECAYING = BINARY * np.exp(-5 * DISTANCES)
NEAREST = (DISTANCES.argsort().argsort() <= 4) - np.eye(SIZE)
INCOME = RANDOM.normal(50, 9, SIZE)
VALUES = (
    np.linalg.solve(np.eye(SIZE) - 0.7 * BINARY / BINARY.sum(1)[:, None], RANDOM.normal(size=SIZE))
    + 0.1 * INCOME
)
DATA = xr.DataArray(VALUES, {"county": RANDOM.permutation(1000)[:SIZE]})


def standardised(weights):
    return weights / weights.sum(axis=1, keepdims=True)


def test_spatialregs_fit_of_the_wheat(data_dir):
    wheat = np.load(data_dir / "trials" / "wheat_20x25.npy")
    distances = scipy.spatial.distance_matrix(*[np.argwhere(wheat > 0)] * 2, p=1)
    weights = standardised((distances <= 2) - np.eye(500))
    fit = xr.DataArray((wheat - np.median(wheat, axis=0)).ravel()).lattice.fit_regions(
        weights, kind="sar"
    )
    assert fit.params.sel(parameter="rho") == pytest.approx(0.601897, abs=2e-6)
    assert -fit.deviance / 2 == pytest.approx(-192.9519, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "weights", "given", "variances"),
    [
        ("car", BINARY, None, np.ones(SIZE)),
        ("car", standardised(BINARY), None, 1 / BINARY.sum(1)),
        ("car", standardised(DECAYING), None, DECAYING.max() / DECAYING.sum(1)),
        ("car", standardised(BINARY), 3 / BINARY.sum(1), 3 / BINARY.sum(1)),
        ("sar", standardised(BINARY), INCOME, INCOME),
        ("sar", NEAREST, None, np.ones(SIZE)),
    ],
)
def test_fits_are_the_dense_optimum(kind, weights, given, variances):
    def deviance(params):
        rho, scale, mean, slope = params
        filter_ = np.eye(SIZE) - rho * weights
        precision = (
            (filter_.T if kind == "sar" else np.eye(SIZE)) @ (filter_ / variances[:, None]) / scale
        )
        return -2 * scipy.stats.multivariate_normal(
            mean + slope * INCOME, np.linalg.inv(precision)
        ).logpdf(VALUES)

    income = DATA.copy(data=INCOME).sortby("county")
    fit = DATA.lattice.fit_regions(
        scipy.sparse.csr_matrix(weights), kind=kind, variances=given, covariates={"income": income}
    )
    assert list(fit.parameter) == ["rho", "scale", "mean", "covariate.income"]
    assert fit.deviance == pytest.approx(deviance(fit.params.values), abs=1e-7)
    steps = 0.01 * np.diag(fit.std_errors)
    ups, downs = (
        np.array([deviance(fit.params.values + sign * step) for step in steps]) for sign in (1, -1)
    )
    assert (np.minimum(ups, downs) > fit.deviance.item()).all()
    # A hundredth of a standard error costs at least 1e-4 of deviance, more where estimates
    # correlate.
    assert ups[0] + downs[0] - 2 * fit.deviance.item() == pytest.approx(2.3e-4, abs=0.4e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": NEAREST}, "no joint distribution"),
        ({"variances": INCOME}, "no joint distribution"),
        ({"weights": BINARY + np.eye(SIZE)}, "its own neighbour"),
        ({"weights": BINARY[1:, 1:]}, "80 regions"),
        ({"variances": -INCOME}, "positive numbers"),
        ({"kind": "lag"}, "kind='lag'"),
    ],
)
def test_bad_weights_are_refused_with_the_reason(options, message):
    with pytest.raises(ValueError, match=message):
        DATA.lattice.fit_regions(**{"weights": BINARY, "kind": "car", **options})
