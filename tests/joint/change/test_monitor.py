"""`anomalies`: its scores, its changes, and that it never looks ahead."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.cli.running import run
from tests.helpers import SMOOTH, field, georeferenced, never_compute
from tests.joint.stacks import dated
from xrlattice.pipeline.change import anomalies as job

NOISE, PATCH = 0.1, (slice(8, 14), slice(20, 26))


def scenes(dates=40, shape=(32, 36), seed=0):
    """Two patterns that follow the season, under the light of each date."""
    rng = np.random.default_rng(seed)
    patterns = np.array([field(SMOOTH, shape, seed=k).values for k in range(2)])
    season = np.sin(np.arange(dates) * 2 * np.pi / 18)
    weights = np.column_stack([rng.normal(1, 0.1, dates), season])
    values = np.tensordot(weights, patterns / patterns.std(), 1)
    values += (season + rng.normal(0, 0.1, dates))[:, None, None]
    return georeferenced(dated(values + rng.normal(0, NOISE, values.shape), "20D"))


DATA = scenes()
SINCE = DATA.time.values[30]


def lowered(dates, size=1.0, place=PATCH):
    data = DATA.copy()
    data[dates, *place] -= size
    return data


def test_unchanged_cells_have_the_noise_as_their_error():
    found = DATA.lattice.anomalies(since=SINCE)
    xr.testing.assert_allclose(found.score, (DATA - found.expected) / found.std_error)
    assert NOISE < found.std_error.median() < 1.25 * NOISE
    assert 0.003 < (abs(found.score) > 2.58).mean() < 0.015
    assert found.changed_on.notnull().mean() < 0.003
    assert found.score.rio.transform() == found.change.rio.transform() == DATA.rio.transform()


@pytest.mark.parametrize("place", [PATCH, (slice(16), slice(18))], ids=["patch", "quarter"])
@pytest.mark.parametrize("confirm", [1, 2, 4])
def test_a_lasting_change_has_its_first_date_and_its_size(place, confirm):
    data = lowered(slice(33, None), 1.5, place)
    data[34, :20] = np.nan  # a cloud does not end the run
    found = data.lattice.anomalies(since=SINCE, confirm=confirm, level=1e-4)
    assert (found.changed_on[place] == DATA.time[33]).mean() > 0.97
    assert found.change[place].median() == pytest.approx(-1.5, abs=0.1)
    assert found.score[4, :20].isnull().all()


@pytest.mark.parametrize("dates", [[33], [33, 35], slice(26, None), slice(29, None)], ids=str)
def test_single_dates_and_older_changes_are_no_changes(dates):
    assert lowered(dates).lattice.anomalies(since=SINCE).changed_on[PATCH].notnull().mean() < 0.06


def test_a_shadow_after_a_cloud_and_two_granules_of_a_cloud_are_no_changes():
    data = lowered([33])
    data[34, *PATCH] += 1
    twin = data[[34]].assign_coords(time=data.time[[34]] + np.timedelta64(1, "m"))
    found = xr.concat([data, twin], "time").lattice.anomalies(since=SINCE)
    assert found.changed_on[PATCH].notnull().mean() < 0.06
    assert (np.diff(found.time) > np.timedelta64(0)).all()


@settings(max_examples=8)
@given(end=st.integers(31, 39), local=st.booleans(), seed=st.integers(0, 99))
def test_a_later_pass_never_changes_a_score(end, local, seed):
    data = lowered(slice(33, None)).where(np.random.default_rng(seed).random(DATA.shape) > 0.2)
    early, late = (own.lattice.anomalies(since=SINCE, local=local) for own in (data[:end], data))
    xr.testing.assert_equal(early.score, late.score[: end - 30])
    xr.testing.assert_equal(early.changed_on, late.changed_on.where(early.changed_on.notnull()))


def test_a_drought_counts_only_if_the_scene_is_not_expected():
    data = lowered(slice(33, None), 2, (slice(None),) * 2)
    local, whole = (data.lattice.anomalies(since=SINCE, local=own) for own in (True, False))
    assert local.changed_on.notnull().mean() < 0.01
    assert (whole.changed_on == DATA.time[33]).mean() > 0.95
    assert whole.change.median() == pytest.approx(-2, abs=0.4)
    assert DATA.lattice.anomalies(since=SINCE, local=False).changed_on.notnull().mean() < 0.01


def test_bands_pool_their_evidence_even_if_one_is_missing_at_times():
    bands = xr.concat([scenes(seed=k) for k in range(4)], "band")
    bands[:, 33:, *PATCH] -= 3 * NOISE
    bands[3, ::5] = np.nan
    pooled, apart = (bands.lattice.anomalies(since=SINCE, joint=own) for own in ("band", None))
    assert pooled.changed_on.dims == ("y", "x")
    assert pooled.change.dims == apart.changed_on.dims == ("band", "y", "x")
    assert pooled.changed_on[PATCH].notnull().mean() > 0.7
    assert apart.changed_on[:, *PATCH].notnull().mean() < 0.4
    assert pooled.changed_on[16:].notnull().mean() < 0.01


def test_regions_are_lazy_and_the_layout_plays_no_part(monkeypatch):
    monkeypatch.setattr(job, "REGION_CELLS", 400)
    data = lowered(slice(33, None))
    eager = data.lattice.anomalies(since=SINCE)
    turned = data[::-1, ::-1].transpose("y", "time", "x").chunk(time=7, x=20)
    with dask.config.set(scheduler=never_compute):
        lazy = turned.lattice.anomalies(since=SINCE)
    xr.testing.assert_allclose(lazy.isel(y=slice(None, None, -1)).transpose(*DATA.dims), eager)
    assert (eager.changed_on[PATCH] == DATA.time[33]).mean() > 0.9


@pytest.mark.parametrize("kind", ["noleap", "numbers"])
def test_other_kinds_of_time(kind):
    days = xr.date_range("2020", periods=40, freq="20D", calendar="noleap", use_cftime=True)
    times, since = (days, "2021-08") if kind == "noleap" else (np.arange(40), 30)
    found = lowered(slice(33, None)).assign_coords(time=times).lattice.anomalies(since=since)
    assert found.changed_on[10, 22].item() == times[33]
    assert found.changed_on[20:].isnull().mean() > 0.99


def test_a_pixel_with_no_past_has_no_score_and_a_warning():
    data = DATA.copy()
    data[:29, :8] = np.nan
    with pytest.warns(UserWarning, match="earlier clear dates"):
        found = data.lattice.anomalies(since=SINCE)
    assert found.score[:3, :8].isnull().all()
    assert found.score[3:].notnull().all()
    assert found.changed_on.notnull().mean() < 0.03


def test_a_scene_that_repeats_itself_shows_only_its_change():
    data = xr.zeros_like(DATA)
    data[33:, *PATCH] = 1
    found = data.lattice.anomalies(since=SINCE)
    assert found.changed_on.count() == found.changed_on[PATCH].count() == 36


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"since": "2031"}, "after the last date"),
        (DATA, {"since": "2020-02"}, "leaves 2 earlier dates"),
        (DATA, {"since": "soon"}, "cannot be compared"),
        (DATA, {"since": 30}, "cannot be compared"),
        (DATA, {"since": SINCE, "confirm": 0}, "confirm=0"),
        (DATA, {"since": SINCE, "level": 5}, "level=5"),
        (DATA[:, :3, :3], {"since": SINCE}, "40 pixels"),
        (DATA[0], {"since": SINCE}, "one dim of time"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        xl.anomalies(data, **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_command(tmp_path, lazy):
    data = lowered(slice(33, None))
    for image in data:
        image.rio.to_raster(tmp_path / f"ndvi_{str(image.time.values)[:10]}.tif")
    words = "anomalies", tmp_path / "*.tif", "--since", "2021-08", "-o"
    run(*words, tmp_path / "alerts.nc", lazy=lazy)
    found = xr.load_dataset(tmp_path / "alerts.nc", decode_coords="all").squeeze()
    expected = data.lattice.anomalies(since="2021-08")
    np.testing.assert_array_equal(found.changed_on, expected.changed_on)
    assert found.score.rio.crs == data.rio.crs
    assert ".nc or .zarr" in run(*words, tmp_path / "alerts.tif", code=2).stderr
