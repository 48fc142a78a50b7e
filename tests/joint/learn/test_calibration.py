import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import gaps
from tests.joint.stacks import clouded, series
from xrlattice.joint.learn import estimate
from xrlattice.scoring.calibration import Calibration
from xrlattice.scoring.holdout import like_gaps


def test_calibration_recovers_a_known_law():
    random = np.random.default_rng(0)
    features, law = random.normal(size=(3, 50_000)), np.array([0.4, 0.1, 0.5, -0.2])
    scores = random.normal(size=50_000) * np.exp(law[0] + law[1:] @ features)
    found = Calibration.prior(0, 0, 0).updated(scores, features, np.arange(50_000))
    assert found.coefficients == pytest.approx(law, abs=0.02)


def test_the_model_that_is_calibrated_has_not_seen_the_hidden_cells(monkeypatch):
    data, found = clouded(series()), []
    calibration = estimate._calibration

    def spy(stack, hidden, model, *rest):
        found.append((hidden, model))
        return calibration(stack, hidden, model, *rest)

    monkeypatch.setattr(estimate, "_calibration", spy)
    honest = data.lattice.fit(joint=True, screen=False).to_dataset()
    hidden, model = found[0]
    noisy = data + 50 * hidden * np.random.default_rng(0).normal(size=data.shape)
    changed = noisy.lattice.fit(joint=True, screen=False).to_dataset()
    assert np.array_equal(found[1][1].spectrum.covariances, model.spectrum.covariances)
    assert np.array_equal(found[1][1].means, model.means)
    assert changed.calibration[0, 0] > honest.calibration[0, 0] + 1


@given(st.floats(0, 0.9), st.sampled_from(["cloud", "scatter"]), st.integers(0, 99))
def test_hidden_cells_are_observed_and_leave_most_of_each_layer(share, kind, seed):
    observed = ~np.array([gaps(kind, (40, 50), share, k // 2) for k in range(8)])
    hidden = like_gaps(observed, ~observed, np.arange(8) // 2, 0.1, np.random.default_rng(seed))
    assert not (hidden & ~observed).any()
    assert hidden.sum() < 0.3 * observed.sum()
    assert np.array_equal(hidden[::2], hidden[1::2])


def test_errors_hold_at_a_few_pixels_that_vary_far_more_than_the_rest():
    flares = np.zeros((48, 48), bool)
    flares[6::12, 6::16] = True
    truth = series(24, flares.shape)
    truth += 300 * flares * np.random.default_rng(0).normal(size=truth.shape)
    result = clouded(truth).lattice.krige(joint=True, screen=False)
    covered = (abs(result.prediction - truth) <= 1.96 * result.std_error).values
    assert covered[result.filled.values & flares].mean() > 0.8  # 0.3 by their own residuals
    assert 0.92 < covered[result.filled.values & ~flares].mean() < 0.98
