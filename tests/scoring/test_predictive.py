import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from xrlattice.models.observations.transform import Transform
from xrlattice.scoring import baselines, predictive, scores

TRANSFORMS = [
    Transform(None, 0, 1),
    Transform(None, high=2),
    Transform("sqrt"),
    Transform("sqrt", -1, 5),
    Transform("log"),
    Transform("log", 0, offset=0.1),
    Transform("logit", 0, 100),
]
NORMAL = scipy.stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
each_transform = pytest.mark.parametrize("transform", TRANSFORMS, ids=str)


@each_transform
@given(st.floats(0, 1))
def test_the_way_back_undoes_the_transform_and_has_its_slope(transform, share):
    low, high = np.clip(transform.support, -3, 100)
    value = np.array([low + (high - low) * (0.01 + 0.98 * share)])
    scaled = transform.forward(value)
    assert transform.backward(scaled) == pytest.approx(value, abs=1e-9)
    slope = np.diff(transform.backward(scaled + np.array([-1e-6, 1e-6]))) / 2e-6
    assert transform.mean_log_slope(scaled) == pytest.approx(np.log(slope[0]), abs=1e-4)
    assert Transform.from_json(transform.to_json()) == transform


@each_transform
@pytest.mark.parametrize(("centre", "scale"), [(0.5, 0.1), (0.2, 0.7), (-1, 0.8), (2.2, 1.0)])
def test_moments_and_scores_match_a_fine_sample(transform, centre, scale):
    sample = transform.backward(centre + scale * NORMAL)
    arrays = np.array([[centre], [scale]])
    found = np.ravel(predictive.moments(transform, *arrays))
    expected = [sample.mean(), sample.std(), np.mean(sample * NORMAL)]
    assert found == pytest.approx(expected, rel=4e-3, abs=1e-5)
    spread = 2 * np.mean(sample * (2 * scipy.stats.norm.cdf(NORMAL) - 1))
    crps = np.abs(sample - 0.6).mean() - spread / 2
    assert scores.crps(np.array([0.6]), *arrays, transform) == pytest.approx(crps, rel=5e-3)


def test_the_normal_scores_have_their_closed_forms():
    found = scores.summed(scores.of_distributions(np.array([0, 3.0]), np.zeros(2), np.ones(2)))
    expected = {
        "rmse": 4.5**0.5,
        "mae": 1.5,
        "crps": (0.233695 + 2.436575) / 2,
        "interval_score": 3.919928 + 20 * 1.040036,
        "coverage": 0.5,
        "n": 2,
    }
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("transform", "law"),
    [
        (Transform(), scipy.stats.norm(3, 2)),
        (Transform("log"), scipy.stats.lognorm(0.5, scale=3)),
        (Transform("sqrt", 2), scipy.stats.gamma(4, loc=2)),
        (Transform(None, -1, 9), scipy.stats.beta(3, 5, loc=-1, scale=10)),
    ],
)
def test_the_interval_of_a_mean_is_that_of_a_law_on_its_support(transform, law):
    found = predictive.interval_of_mean(
        transform, np.array([law.mean()]), np.array([law.std()]), 0.9
    )
    assert found.ravel() == pytest.approx(law.interval(0.9))


@given(st.integers(0, 99))
def test_linear_in_time_is_numpy_interp(seed):
    random = np.random.default_rng(seed)
    times, values = random.permutation(np.cumsum(random.random(7))), random.normal(size=(5, 7))
    values[random.random(values.shape) < 0.6] = np.nan
    for row, found in zip(values, baselines.linear_in_time(values, times, 1), strict=True):
        seen = [k for k in np.argsort(times) if not np.isnan(row[k])]
        expected = np.interp(times, times[seen], row[seen]) if seen else row
        assert found == pytest.approx(expected, nan_ok=True)
