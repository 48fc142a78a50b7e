"""What the screen distrusts on simulated stacks, and what the fills make of that."""

import dask
import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import SMOOTH, field, gaps, never_compute
from tests.joint.stacks import clouded, depths, fields, rms, series, with_rims
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.screen.evidence import learn_screen
from xrlattice.joint.screen.nearby import box_mean
from xrlattice.joint.screen.reference import quantile
from xrlattice.joint.screen.screen import REACH
from xrlattice.models.observations.distances import distances_to

TRUTH = fields()
CLEAN = clouded(TRUTH, 0.15)
HAZY = with_rims(CLEAN)
GAPS = CLEAN.isnull()
DISC = np.hypot(*np.ogrid[-30:34, -28:36]) < 6


def screen_of(data):
    values = data.values.reshape(-1, *data.shape[-2:])
    layout = Layout(*np.divmod(np.arange(len(values)), len(values) // len(data)))
    return learn_screen(values, layout), values


def distrusted(data):
    screen, values = screen_of(data)
    return screen.distrusted(values, [False, False]).reshape(data.shape)


def replaced(data):
    """Those of the screen, and those of hazy dates."""
    return (data.lattice.krige(joint=True, repair=True).filled & data.notnull()).values


@pytest.fixture(scope="module")
def repaired():
    return HAZY.lattice.krige(joint="time", repair=True)


@pytest.mark.parametrize("haze", [0.1, -0.04])
def test_haze_and_shadow_stay_out_of_the_fill(haze):
    data = with_rims(CLEAN, haze)
    found, trusting = (data.lattice.interpolate(joint=True, screen=s) for s in (None, False))
    clean = rms((CLEAN.lattice.interpolate(joint=True) - TRUTH).where(GAPS))
    assert rms((found - TRUTH).where(GAPS)) < 1.6 * clean
    assert rms((trusting - TRUTH).where(GAPS)) > 4 * clean
    assert np.array_equal(found.where(~GAPS), data, equal_nan=True)


def test_a_date_with_clean_rims_keeps_them_in_a_hazy_scene():
    data = HAZY.copy()
    data[5] = CLEAN[5]
    data[5, 20:26, 20:26] += 0.022  # would pass for cloud on a hazy date
    found = distrusted(data)
    assert not found[5].any()
    assert found[4].mean() > 0.05


def test_haze_on_only_a_third_of_the_dates_is_found():
    data = CLEAN.copy()
    data[::3] = HAZY[::3]
    assert distrusted(data)[::3][depths(CLEAN)[::3] == 1].mean() > 0.95


def test_a_date_with_a_thin_faint_rim_is_not_excused_by_hazier_ones():
    data = HAZY.copy()
    data[5] = (CLEAN + 0.012 * (depths(CLEAN) == 1))[5]
    assert distrusted(data)[5][depths(CLEAN)[5] == 1].mean() > 0.8


def test_a_rim_that_is_bright_here_and_dark_there_is_not_excused_by_hazier_ones():
    data, signs = HAZY.copy(), np.sign(np.sin(np.arange(64) / 2 + 0.1))
    data[5] = with_rims(CLEAN, 0.02 * signs)[5]
    assert distrusted(data)[5][depths(CLEAN)[5] == 1].mean() > 0.8


@pytest.mark.parametrize("relief", [0.03, 0.04], ids=["as on other dates", "more than on others"])
def test_clouds_that_gather_over_mountains_raise_no_alarm(relief):
    random = np.random.default_rng(0)
    heights = scipy.ndimage.gaussian_filter(random.normal(size=DISC.shape), 3)
    heights = np.maximum(heights / heights.std(), 0)
    noise = TRUTH.copy(data=0.003 * random.normal(size=TRUTH.shape))
    data = with_rims((noise - 0.03 * heights).where(~GAPS))
    data[5] = (noise[5] - relief * heights).where(heights * random.random(DISC.shape) < 0.5)
    found = distrusted(data)
    assert found[5].mean() < 0.01
    assert found[4].mean() > 0.05


def test_repair_replaces_the_distrusted_cells_and_no_others(repaired):
    plain, spoilt = HAZY.lattice.krige(joint="time"), distrusted(HAZY)
    assert np.array_equal(plain.filled, GAPS)
    assert np.array_equal(repaired.filled, GAPS | spoilt)
    for result in (plain, repaired):
        assert np.array_equal(result.std_error > 0, result.filled)
        assert np.array_equal(result.prediction == HAZY, ~result.filled)
    xr.testing.assert_equal(repaired.where(GAPS), plain.where(GAPS))
    assert rms((repaired.prediction - TRUTH).values[spoilt]) < 0.25 * rms(
        (HAZY - TRUTH).values[spoilt]
    )
    inside = abs(repaired.prediction - TRUTH) <= 1.96 * repaired.std_error
    assert inside.values[repaired.filled].mean() > 0.95
    # Errors allow for the haze that real clouds leave beyond the screen, though here none is left.
    assert rms(repaired.std_error) < 2 * rms(
        repaired.prediction - TRUTH.where(repaired.filled, HAZY)
    )


def test_every_function_takes_the_same_cells_for_gaps(repaired):
    xr.testing.assert_identical(
        HAZY.lattice.krige(HAZY.lattice.fit(joint=True), repair=True), repaired
    )
    draws = HAZY.lattice.simulate(joint=True, repair=True, seed=0)
    assert np.array_equal(draws[0] != HAZY, repaired.filled)
    blocks = HAZY.lattice.aggregate(32, joint=True)
    assert np.array_equal(blocks.n_obs, (~repaired.filled).coarsen(y=32, x=32).sum())
    assert blocks.value.values == pytest.approx(
        repaired.prediction.coarsen(y=32, x=32).mean().values
    )
    flags = HAZY.lattice.outliers(joint=True)
    assert flags.values[distrusted(HAZY)].all()
    assert not flags.values[GAPS].any()


def test_repair_keeps_what_may_not_be_filled():
    west = TRUTH.x < 30
    found = HAZY.lattice.krige(joint=True, repair=True, where=west, max_distance=1)
    assert np.array_equal(found.prediction[..., 30:], HAZY[..., 30:], equal_nan=True)
    assert np.array_equal(
        found.filled,
        west.values & (distrusted(HAZY) | (GAPS & (depths(HAZY.isnull().where(GAPS)) <= 1))).values,
    )


@pytest.mark.parametrize("rims", [False, True])
@pytest.mark.parametrize("dates", [slice(5, None), slice(5, 8)], ids=["for good", "three dates"])
def test_a_change_beside_a_cloud_is_kept(rims, dates):
    truth, cloud = TRUTH.copy(), np.roll(DISC, 9, 1)
    truth.values[dates, DISC] -= 0.1
    data = truth.where(~(GAPS & ~scipy.ndimage.binary_dilation(DISC, iterations=8)))
    data.values[5, cloud] = np.nan
    data = with_rims(data, 0.1 * rims)
    result = data.lattice.krige(joint=True, repair=True)
    seen = DISC & (depths(data)[5].values > 6 * rims)
    assert result.filled.values[5, seen].mean() < 0.3 * rims + 0.01
    assert not result.filled.values[6, DISC].any()
    assert abs((result.prediction - truth).values[5, DISC & ~cloud].mean()) < 0.02


@pytest.mark.parametrize("data", [TRUTH, CLEAN, HAZY], ids=["no gaps", "clean", "hazy"])
@pytest.mark.parametrize("size", [0.15, -0.08])
def test_a_missed_cloud_is_flagged(data, size):
    data = data.copy()
    data[6] += size * scipy.ndimage.gaussian_filter(1.0 * DISC, 1.5)
    assert distrusted(data)[6, DISC & data[6].notnull().values].all()


def test_what_is_left_of_a_cloudy_date_goes():
    data = CLEAN.copy()
    data[6] = (TRUTH[6] + 0.2).where(gaps("cloud", DISC.shape, 0.3))
    assert np.array_equal(replaced(data)[6], data[6].notnull())
    data[6] = data[6] - 0.2
    assert replaced(data)[6].mean() < 0.01


def test_what_is_left_goes_if_a_shadow_shows_in_one_band_only():
    bands = xr.concat([with_rims(CLEAN + fields(seed=k)) for k in range(1, 5)], "band")
    bands = bands.transpose("time", ...).copy()
    left = gaps("cloud", DISC.shape, 0.3)
    bands[6] = (bands[5].fillna(bands[7]) + 0.1 * (depths(TRUTH.where(left))[6] == 1)).where(left)
    assert replaced(bands)[6].sum() < 0.9 * bands[6].count()
    bands[6, 3] -= 0.08
    assert replaced(bands)[6].sum() > 0.99 * bands[6].count()


STRIPES = np.array([(np.arange(64) + 5 * k) % 16 < 4 for k in range(12)])[:, :, None]
COAST = np.add(*np.ogrid[:64, :64]) > 90


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "make",
    [
        lambda seed: clouded(fields(seed=seed), 0.3),
        lambda seed: clouded(fields(seed=seed), 0.3, "scatter"),
        lambda seed: fields(seed=seed).where(~STRIPES),
        lambda seed: clouded(fields(seed=seed).where(~COAST)),
        lambda seed: clouded(series(6, (32, 36), seed=seed)),
        lambda seed: clouded(series(20, (64, 64), 0.3, seed)),
        lambda seed: clouded(np.maximum(series(20, (64, 64), 0.3, seed), 0) ** 2),
    ],
    ids=["clouds", "scatter", "stripes", "coast", "few dates", "weather", "rain"],
)
def test_under_one_percent_of_clean_cells_are_distrusted(make, seed):
    data = make(seed)
    assert distrusted(data).sum() < 0.01 * data.count()


def test_hazy_clouds_are_found_among_clean_stripes():
    data = HAZY.where(~STRIPES)
    found, near = distrusted(data), depths(CLEAN).values
    assert found[data.notnull() & (near <= 2)].mean() > 0.95
    assert found[data.notnull() & (near > 10)].mean() < 0.2  # the stripes' rims are in doubt too


def test_a_sensor_without_clouds_is_not_screened_for_another():
    bands = xr.concat([HAZY, with_rims(2 * CLEAN), fields(seed=1)], "band").transpose("time", ...)
    found = distrusted(bands)
    assert np.array_equal(found[:, 0], found[:, 1])
    assert found[:, 0].mean() > 0.1
    assert found[:, 2].mean() < 0.001


def test_windows_agree_beyond_the_reach():
    screen, values = screen_of(with_rims(clouded(fields(8, (40, 120)), 0.15)))
    whole, part = (screen.distrusted(values[..., k:], [False, False]) for k in (0, 37))
    assert np.array_equal(whole[..., 37 + REACH :], part[..., REACH:])


@settings(max_examples=5)
@given(st.floats(-9, 9), st.floats(-1e3, 1e3))
def test_units_play_no_part(exponent, offset):
    assert (distrusted((HAZY + offset) * 10**exponent) != distrusted(HAZY)).mean() < 1e-4


@given(st.sampled_from([(30,), (9, 14), (5, 6, 7)]), st.integers(0, 99))
def test_steps_to_neighbours_are_near_the_true_distance(shape, seed):
    seeds = np.random.default_rng(seed).random(shape) < 0.03
    seeds.flat[seed % seeds.size] = True
    found, exact = (
        distances_to(seeds[None])[0],
        scipy.ndimage.distance_transform_edt(~seeds),
    )
    assert (found >= 0.98 * exact).all()
    assert (found <= 1.14 * exact + 1e-5).all()


def test_lazy_and_eager_agree(repaired):
    with dask.config.set(scheduler=never_compute):
        lazy = HAZY.chunk(time=1, x=40).lattice.krige(joint="time", repair=True)
    xr.testing.assert_allclose(lazy.compute(), repaired, rtol=0, atol=1e-12)


@pytest.mark.parametrize("chunks", [None, 13])
@pytest.mark.parametrize("width", [1, 2.5])
def test_a_number_widens_the_gaps_of_a_single_raster(chunks, width):
    data = field(SMOOTH, (24, 28), "cloud", 0.1)
    by_hand, own = data.where(depths(data) > width), data.chunk(chunks) if chunks else data
    xr.testing.assert_equal(
        own.lattice.fit(xl.CAR(1), screen=width).params, by_hand.lattice.fit(xl.CAR(1)).params
    )
    expected = by_hand.lattice.krige(SMOOTH)
    xr.testing.assert_allclose(own.lattice.krige(SMOOTH, screen=width, repair=True), expected)
    found = own.lattice.krige(SMOOTH, screen=width)
    assert np.array_equal(found.prediction, data.fillna(expected.prediction))
    assert np.array_equal(found.filled, data.isnull())
    xr.testing.assert_allclose(
        own.lattice.aggregate(8, SMOOTH, screen=width), by_hand.lattice.aggregate(8, SMOOTH)
    )


def test_a_number_reaches_round_a_dim_that_wraps():
    data = TRUTH[:2].copy()
    data[0, 5, 0] = np.nan
    for own in (data, data.chunk(x=20)):
        filled = own.lattice.krige(
            joint=True, screen=1, repair=True, boundary={"x": "torus"}
        ).filled
        assert np.argwhere(filled.values).tolist() == [
            [0, *c] for c in [(4, 0), (5, 0), (5, 1), (5, 63), (6, 0)]
        ]


def test_a_static_variable_beside_the_stack_is_only_filled():
    found = xr.Dataset({"red": HAZY, "height": CLEAN[0].drop_vars("time")}).lattice.interpolate(
        joint="time", repair=True
    )
    assert np.array_equal(found.height != CLEAN.values[0], GAPS[0])
    assert np.array_equal(found.red != HAZY, GAPS | distrusted(HAZY))


@pytest.mark.parametrize("method", ["fit", "interpolate", "aggregate", "validate"])
@pytest.mark.parametrize("screen", [True, -1, "auto", np.nan, np.inf, [2]])
def test_a_mistaken_screen_is_refused(method, screen):
    with pytest.raises(ValueError, match=r"screen=.* is not valid. Pass None"):
        getattr(HAZY.lattice, method)(joint=True, screen=screen)


def test_a_mistaken_repair_is_named():
    with pytest.raises(TypeError, match="repair=3 is not valid"):
        HAZY.lattice.krige(joint=True, repair=3)
    with pytest.warns(UserWarning, match="repair=True .* trusts all"):
        HAZY[0].lattice.interpolate(SMOOTH, repair=True)


def test_validate_gives_its_gaps_the_real_rims():
    for screen in (None, False):
        check = HAZY.lattice.validate(joint=True, screen=screen)
        real = rms((HAZY.lattice.interpolate(joint=True, screen=screen) - TRUTH).where(GAPS))
        assert 1 / 1.5 < check.table.rmse["xrlattice"] / real < 1.5
        assert ("rims of the gaps look spoilt" in repr(check)) == (screen is False)
        share = distrusted(HAZY).sum() / HAZY.count().item()
        assert (f"{share:.1%} of the observed cells" in repr(check)) == (screen is None)
        assert check.to_dataset().error.isnull().values[distrusted(HAZY)].all()
    line = check.plot()[0].lines[-3]
    assert line.get_label() == "bias beside real gaps"
    assert line.get_ydata()[:3] == pytest.approx(
        0.1 * np.exp(-np.array([1.1, 2.1, 3]) / 1.5), rel=0.25
    )
    assert "spoilt" not in repr(CLEAN.lattice.validate(joint=True, screen=False))


@settings(max_examples=25)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(0, 99))
def test_box_means_and_quantiles_match_the_libraries(shape, seed):
    random = np.random.default_rng(seed)
    values, cells = random.normal(size=shape), random.random(shape) < 0.7
    kernel = np.ones(())
    for _ in shape:
        kernel = np.multiply.outer(kernel, np.convolve(np.ones(5), np.ones(3)))
    total, mass = (
        scipy.ndimage.convolve(a * 1.0, kernel, mode="constant") for a in (values * cells, cells)
    )
    weight = 0.1 * kernel.sum()
    found = box_mean(values, cells, (5, 3), prior=2, weight=0.1)
    np.testing.assert_allclose(found, (total + 2 * weight) / (mass + weight), atol=1e-5)
    assert quantile(values.ravel(), seed / 99) == pytest.approx(np.quantile(values, seed / 99))
