"""How a stack is cut into the periods and the groups of bands that are modelled together."""

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.joint.stacks import clouded, rms, series
from xrlattice.joint.layers.layout import MOST_LAYERS, Layout


@settings(max_examples=100)
@given(st.integers(1, 60), st.integers(1, 50), st.floats(0, 0.5), st.integers(0, 999))
def test_every_layer_is_filled_once_by_a_model_of_bounded_size(dates, bands, empty, seed):
    of_dates, of_bands = np.indices((dates, bands)).reshape(2, -1)
    layout = Layout(of_dates, of_bands, of_dates.astype(float))
    informative = np.random.default_rng(seed).random(len(of_dates)) >= empty
    informative[0] = True
    members, owned = np.array(list(layout.periods(informative, 10_000))).swapaxes(0, 1)
    assert (owned.sum(axis=0) == 1).all()
    assert (members >= owned).all()
    assert (members & informative).sum(axis=1).max() <= 1.5 * MOST_LAYERS


def test_groups_of_bands_fill_and_draw_as_one_model_of_all_does(monkeypatch):
    ground = series(6, (24, 24))
    own = np.random.default_rng(0).normal(size=(14, *ground.shape))
    truth = ground + xr.DataArray(0.5 * own, dims=("band", *ground.dims))
    data = truth.where(clouded(ground).notnull())

    def scores():
        fit = xl.JointFit.from_dataset(data.lattice.fit(joint=True).to_dataset())
        filled = data.lattice.interpolate(fit)
        draw = data.lattice.simulate(fit, seed=0, tolerance=0.15) - filled
        correlations = np.corrcoef(draw.transpose("band", ...).values.reshape(14, -1))
        return fit.to_dataset().sizes["period"], rms(filled - truth), correlations.mean()

    groups, error, correlation = scores()
    monkeypatch.setattr("xrlattice.joint.layers.layout._MOST_BANDS", 14)
    _, whole_error, whole_correlation = scores()
    assert groups == 3
    assert error < 1.1 * whole_error
    assert abs(correlation - whole_correlation) < 0.1
