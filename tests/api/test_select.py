import numpy as np
import pytest
import scipy.stats

import xrlattice as xl
from tests.helpers import GRASS, MILD, SECOND_ORDER, SMOOTH, at, field, ring_field


def test_select_ranks_fits_and_reports_failures():
    data = field(shape=(3, 300))
    families = [xl.Noise(), xl.CAR(1), xl.CAR(2), xl.CAR(7)]
    selection = data.lattice.select(families)
    assert list(selection.table.index) == ["CAR(1)", "CAR(2)", "Noise()", "CAR(7)"]
    assert list(selection.table.status) == ["ok", "ok", "ok", "too_few_cells"]
    assert selection.best.family == xl.CAR(1)
    assert selection[xl.CAR(2)].deviance == data.lattice.fit(xl.CAR(2)).deviance
    assert selection.table.bic["CAR(2)"] == pytest.approx(selection[xl.CAR(2)].bic.item())


def test_select_and_fit_pick_the_same_family():
    data = field(SMOOTH, (70, 70), "cloud")
    assert data.lattice.select().best.family == data.lattice.fit().family


def test_the_likelihood_ratio_test():
    data = field(shape=(20, 20))
    fit = data.lattice.fit
    small, large = fit(xl.CAR(1, symmetry="complete")), fit(xl.RSD(1, 1), trend="linear")
    test = xl.likelihood_ratio_test(small, large)
    assert (test.df, test.statistic) == (5, small.deviance - large.deviance)
    assert test.p_value == pytest.approx(scipy.stats.chi2.sf(test.statistic, 5))
    changed = data.copy()
    changed[3, 4] += 0.01
    for first, second, message in [
        (large, small, "not nested"),
        (small, small, "not nested"),
        (fit(xl.CAR(2)), fit(xl.RSD(1, 2)), "not nested"),
        (small, changed.lattice.fit(xl.CAR(2)), "different data"),
        (small, fit(xl.CAR(2), boundary="torus"), "different likelihoods"),
        (small, fit(xl.CAR(2), method="pseudo"), "method='ml'"),
    ]:
        with pytest.raises(ValueError, match=message):
            xl.likelihood_ratio_test(first, second)


@pytest.fixture(scope="module")
def draws():
    return SECOND_ORDER.simulate((128, 128), n=40, seed=0, boundary="torus")


@pytest.mark.parametrize("method", ["ml", "pseudo", "spectral"])
def test_methods_recover_bhansali_and_ippolitis_field(draws, method):
    assert SECOND_ORDER.determinism == pytest.approx(0.1359, abs=1e-4)
    fit = draws.lattice.fit(xl.CAR(2), method=method, boundary="torus")
    alpha = fit.params[:4]
    # Smoothing damps the spectral estimate by a few percent.
    np.testing.assert_allclose(
        alpha.mean("draw"), SECOND_ORDER.params[:4], atol=0.008 if method == "spectral" else 0.004
    )
    assert alpha.std("draw").mean() == pytest.approx(0.0075, abs=0.001)
    assert fit.std_errors[:4].mean() == pytest.approx(0.0075, abs=0.001)
    assert (fit.deviance >= draws.lattice.fit(xl.CAR(2), boundary="torus").deviance).all()


def test_their_misfitted_first_order_model(draws):
    checks = {
        m: draws.lattice.diagnose(
            draws.lattice.fit(xl.CAR(1), method=m, boundary="torus"), boundary="torus"
        )
        for m in ("ml", "pseudo")
    }
    assert [checks["ml"].model_index.mean(), checks["pseudo"].model_index.mean()] == pytest.approx(
        [0.116, 0.097], abs=0.004
    )
    assert at(checks["ml"].residual_correlation.mean("draw"), [(1, 1), (1, -1)]) == pytest.approx(
        [0.098, 0.112], abs=0.005
    )
    assert (checks["ml"].p_value < 0.05).all()
    index = draws.lattice.determinism(window="tukey", width=25, boundary="torus")["index"]
    assert index.mean() == pytest.approx(0.153, abs=0.004)


def test_only_a_car_has_a_pseudo_likelihood():
    with pytest.raises(ValueError, match="only CAR"):
        field().lattice.fit(xl.RSD(1, 1), method="pseudo")
    assert field(SMOOTH, (60, 60), "cloud").lattice.fit(method="pseudo").status == 0


def test_a_true_model_is_rejected_at_about_the_level():
    data = MILD.simulate((54, 54), n=40, seed=0).where(
        field(shape=(54, 54), kind="cloud", share=0.1).notnull()
    )
    checks = data.lattice.diagnose(xl.CAR(1))
    assert scipy.stats.kstest(checks.p_value, "uniform").pvalue > 0.01
    scores = (
        checks.residual_correlation - checks.expected_correlation
    ) / checks.residual_error.where(checks.residual_error > 1e-6)
    assert scores.std() == pytest.approx(1, abs=0.15)


def test_the_default_fit_of_a_ring_is_rejected():
    assert ring_field(80).lattice.diagnose().p_value < 1e-6


def test_yule_walker_residuals_show_the_numerator():
    checks = field(GRASS, (200, 200)).lattice.diagnose(GRASS)
    lags = [(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (2, 2)]
    assert at(checks.yule_walker, lags) == pytest.approx(
        [0.448, 0.407, 0.164, 0.227, 0, 0], abs=0.03
    )
    assert checks.spectral_index == pytest.approx(checks.model_index.item(), abs=0.003)
