"""What the values of a variable are, and what its times are."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import MILD, field
from tests.joint.stacks import clouded, series
from xrlattice.labelled.inputs.times import times_along

DATA = field(kind="cloud")
CODES = (DATA.isnull() * 3 + 4).astype("u1")


@pytest.fixture(params=["numpy", "dask"])
def prepare(request):
    return (lambda data: data.chunk(16)) if request.param == "dask" else (lambda data: data)


def test_masks_pass_through_with_their_links(prepare):
    ds = xr.Dataset({"ndvi": DATA.assign_attrs(ancillary_variables="samples")})
    ds = ds.assign(SCL=CODES, samples=CODES).where(DATA.notnull()).assign(SummaryQA=CODES)
    result = prepare(ds).lattice.interpolate(MILD).compute()
    assert result.ndvi.notnull().all()
    assert result.ndvi.ancillary_variables == "samples"
    xr.testing.assert_identical(result.drop_vars("ndvi"), ds.drop_vars("ndvi"))


def test_attributes_decide_before_names_and_a_doubtful_one_is_named(prepare):
    whole = (10 * DATA).round().fillna(-999).astype("i2").assign_attrs(_FillValue=-999)
    ds = xr.Dataset({"cloud_top_temperature": whole.assign_attrs(scale_factor=0.1), "cloud": whole})
    with pytest.warns(UserWarning, match="'cloud' holds integers with no units"):
        result = prepare(ds).lattice.interpolate(MILD).compute()
    assert abs(result.cloud_top_temperature - DATA.lattice.interpolate(MILD)).max() < 0.2
    xr.testing.assert_identical(result.cloud, ds.cloud)


def test_an_empty_variable_stops_no_other():
    ds = xr.Dataset({"empty": np.nan * DATA, "full": DATA})
    with pytest.warns(UserWarning, match="In 'empty'.*left as it is"):
        result = ds.lattice.krige(MILD.family)
    assert result.full.notnull().all()
    assert result.empty_std_error.isnull().all()
    assert not result.empty_filled.any()
    with pytest.raises(ValueError, match="In 'empty'"):
        ds[["empty"]].lattice.krige()


def test_the_scale_of_mod13_divides(prepare):
    attrs = {"scale_factor": 10000.0, "valid_range": "-2000, 10000", "_FillValue": -3000}
    packed = (5000 + 300 * DATA).round().fillna(-3000).astype("i2").assign_attrs(attrs)
    with pytest.warns(UserWarning, match="must be divided"):
        filled = prepare(packed).lattice.interpolate(MILD).compute()
    assert filled.mean() == pytest.approx(0.5, abs=0.02)


def test_a_range_with_one_end_gives_no_warning_of_numpy():
    assert (
        CODES.where(DATA.notnull(), 0).assign_attrs(valid_min=1).lattice.interpolate(MILD).min() > 1
    )


def test_the_dims_own_coordinate_gives_the_times():
    dates = pd.to_datetime(["2024-05-01", "2024-05-03", "2024-06-01"])
    as_text = xr.DataArray(np.zeros(3), {"time": dates.strftime("%Y-%m-%d")})
    assert np.diff(times_along(as_text, "time")[0]).tolist() == [2, 29]
    numbered = xr.DataArray(np.zeros(3), {"time": [0, 5, 6], "processed": ("time", dates)}, "time")
    assert times_along(numbered, "time")[0].tolist() == [0, 5, 6]


def test_a_dry_date_has_the_errors_of_the_others_in_draws_and_blocks(prepare):
    data = clouded(series().clip(0))
    data[2] *= 0
    lattice, options = prepare(data).lattice, {"joint": True, "screen": False}
    result = lattice.krige(**options).isel(time=2).compute()
    spread, gaps = float(result.std_error.max()), result.filled
    assert spread == pytest.approx(float(data.drop_isel(time=2).var(["y", "x"]).mean()) ** 0.5)
    draws = lattice.simulate(n=60, seed=0, **options).isel(time=2)
    assert float(draws.std("draw").max()) == pytest.approx(spread, rel=0.25)
    whole = lattice.aggregate(99, **options).std_error[2]
    assert float(whole.sum()) == pytest.approx(spread * float(gaps.mean()))


@pytest.mark.parametrize("factor", [100, 0.01])
def test_a_fit_for_other_units_gets_a_warning(prepare, factor):
    stack = clouded(series(3))
    for data, fit in [
        (DATA, DATA.lattice.fit(MILD.family)),
        (stack, stack.lattice.fit(joint=True)),
    ]:
        with pytest.warns(UserWarning, match="may be in other units"):
            prepare(factor * data).lattice.krige(fit).compute()


def test_validate_scores_all_that_it_hides_under_max_gap():
    found = DATA.lattice.validate(MILD, max_gap=50).to_dataset()
    assert found.error.count() == found.hidden.sum() > 0
