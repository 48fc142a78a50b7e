import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import xrlattice as xl
from tests.helpers import MILD, field, georeferenced


@pytest.fixture(scope="module")
def data():
    return georeferenced(field(shape=(60, 60))).assign_attrs(units="m")


def test_pictures_have_titles_units_and_colour_bars(data):
    axes = data.lattice.plot_spectrum(MILD)
    assert all(ax.get_title() and "cycles per" in ax.get_xlabel() for ax in axes)
    assert all("m2" in ax.collections[0].colorbar.ax.get_ylabel() for ax in axes)
    first, second = (ax.collections[0].get_array() for ax in axes)
    assert np.abs(first - second).mean() < 0.1


def test_significant_lags_are_marked(data):
    ax = plt.subplots()[1]
    assert data.lattice.plot_inverse_correlation(2, ax=ax) is ax
    assert {(0, 1), (1, 0), (0, -1), (-1, 0)} <= set(
        map(tuple, ax.collections[1].get_offsets().tolist())
    )


def test_correlations_are_drawn_against_the_models(data):
    lines = {
        line.get_label(): line.get_ydata()
        for line in data.lattice.plot_correlation(MILD, max_lag=3).lines
    }
    np.testing.assert_allclose(lines["model along y"], MILD.correlation(3)[3:, 3])
    np.testing.assert_allclose(lines["data along y"], lines["model along y"], atol=0.1)


def test_panels_go_on_the_axes_given(data):
    checks = data.lattice.diagnose(MILD)
    axes = plt.subplots(1, 3)[1]
    assert list(checks.plot(ax=axes)) == list(axes)
    assert "whiteness" in checks.plot(ax=plt.subplots()[1])[0].get_title()
    with pytest.raises(ValueError, match="3 panels"):
        checks.plot(ax=axes[:2])


def test_series_and_radial_spectra_are_lines(data):
    series = xl.Model(xl.CAR(1), alpha={(1,): 0.4}).simulate(300, seed=0)
    assert len(series.lattice.plot_spectrum(xl.CAR(1)).lines) == 2
    assert len(series.lattice.diagnose(xl.CAR(1)).plot()) == 3
    assert len(data.lattice.plot_spectrum(MILD, radial=True).lines) == 2


def test_a_missing_matplotlib_is_explained(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        data.lattice.plot_spectrum()
