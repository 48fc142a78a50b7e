"""A weak term of long range: in the fit, in the errors of areas, and in `diagnose`."""

import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from benchmarks.fit_errors import DISC, with_long_term
from tests.helpers import MILD, covariance_matrix, field
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting.block_means import block_means


@pytest.mark.parametrize(("share", "slack"), [(0, 0.15), (0.1, 0.25)])
def test_the_error_of_a_disc_is_right(share, slack):
    runs = [with_long_term(share, seed) for seed in range(5)]
    ratios = [data.lattice.fit().model.variance_of_mean(DISC) ** 0.5 / true for data, true in runs]
    assert np.median(ratios) == pytest.approx(1, abs=slack)


def test_diagnose_sees_what_white_residuals_hide():
    data, _ = with_long_term(0.1, 0)
    with pytest.warns(UserWarning, match="errors of large areas are too small"):
        checks = data.lattice.diagnose(xl.RSD(1, 1))
    assert "too small" in repr(checks)
    means = data.coarsen(y=16, x=16).mean()
    assert checks.block_variance.sel(block_size=16) == pytest.approx(means.var(ddof=1).item())
    assert "No variance of block means is far" in repr(data.lattice.diagnose())


def test_the_test_of_block_variances_holds_its_level():
    checks = MILD.simulate((32, 32), n=100, seed=0).lattice.diagnose(MILD)
    assert 0.01 <= (checks.block_p_value < 0.05).mean() <= 0.1
    ratios = checks.block_variance.mean("draw") / checks.expected_block_variance.mean("draw")
    np.testing.assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.parametrize("most_cells", [2, 4])
def test_the_covariance_of_block_means_is_that_of_dense_algebra(most_cells):
    shape, stride = (12, 16), 4 // most_cells
    grid, (patch,) = block_means(Windows(field(shape=shape).values[None], []), 4, most_cells)
    rows, columns = np.indices(shape).reshape(2, -1)
    weights = (rows // 4 * 4 + columns // 4)[:, None] == np.arange(12)
    weights = weights * ((rows % stride == 0) & (columns % stride == 0))[:, None] / most_cells**2
    contrasts = patch.contrasts(np.eye(12))
    expected = (weights @ contrasts).T @ covariance_matrix(MILD, shape) @ (weights @ contrasts)
    found = patch.covariance(contrasts, *grid.semivariograms(MILD._density, (None, None)))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_fit_with_the_term_is_saved_and_fills():
    data, _ = with_long_term(0.3, 1)
    fit = xl.Fit.from_dataset(data.lattice.fit().to_dataset())
    hole = xr.DataArray(DISC, dims=data.dims)
    assert data.where(~hole).lattice.interpolate(fit).notnull().all()
    assert fit.model.variance_of_mean(DISC) > 20 / DISC.sum()
