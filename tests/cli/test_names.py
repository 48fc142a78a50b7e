"""Names built from each product's grammar, and the dates in other names."""

import datetime
from pathlib import PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from xrlattice.cli.dates import dates_in
from xrlattice.cli.names import recognise
from xrlattice.cli.paths import below_shared_folder

S2, OLI, TM = (
    {"B04": "red", "B08": "nir", "B11": "swir1"},
    {4: "red", 5: "nir"},
    {3: "red", 4: "nir"},
)
# Each form has its bands, and whether it holds the time of day.
FORMS = {
    "T{mgrs}_{t:%Y%m%dT%H%M%S}_{band}_10m": (S2, True),
    "S2B_MSIL2A_{t:%Y%m%dT%H%M%S}_N0510_R022_T{mgrs}_{later:%Y%m%dT%H%M%S}_{band}": (S2, True),
    "S2A_{mgrs}_{t:%Y%m%d}_0_L2A_{band}": (S2, False),
    "{t:%Y%m%dT%H%M%S}_{later:%Y%m%dT%H%M%S}_T{mgrs}_{band}": (S2, True),
    "LC09_L2SP_{wrs}_{t:%Y%m%d}_{later:%Y%m%d}_02_T1_SR_B{band}": (OLI, False),
    "LE07_L2SP_{wrs}_{t:%Y%m%d}_SR_B{band}": (TM, False),
    "LT05_CU_{wrs}_{t:%Y%m%d}_{later:%Y%m%d}_02_SR_B{band}": (TM, False),
    "LC8{wrs}{t:%Y%j}LGN00_B{band}": (OLI, False),
    "HLS.L30.T{mgrs}.{t:%Y%jT%H%M%S}.v2.0.B0{band}": (OLI, True),
    "HLS.S30.T{mgrs}.{t:%Y%jT%H%M%S}.v2.0.{band}": ({"B8A": "nir", "B05": "red_edge1"}, True),
    "HLSL30.020_B0{band}_doy{t:%Y%j}_aid0001_32N": (OLI, False),
    "HLSS30.020_{band}_{t:%Y%m%dT%H%M%S}_aid0001": ({"B04": "red", "B8A": "nir"}, True),
    "MOD13Q1.061__250m_16_days_{band}_doy{t:%Y%j}_aid0001": ({"EVI": "EVI"}, False),
    "MYD13A2.A{t:%Y%j}.h18v04.061.{later:%Y%j%H%M%S}_{band}": ({"NDVI": "NDVI"}, False),
    "MOD11A1.061_{band}_1km_{t:%Y%m%d}T000000_aid0001": ({"LST_Day": "LST_Day"}, False),
    "{t:%Y%m%d_%H%M%S}_12_2484_3B_AnalyticMS_SR{band}": ({"_8b": None}, True),
    "ga_ls8c_nbart_3-2-1_{wrs}_{t:%Y-%m-%d}_final_band0{band}": (OLI, False),
    "ga_s2bm_nbart_3-2-1_{mgrs}_{t:%Y-%m-%d}_final_band{band}": ({"08a": "nir_narrow"}, False),
}


@given(
    st.sampled_from(list(FORMS)),
    st.datetimes(datetime.datetime(1984, 1, 1), datetime.datetime(2040, 1, 1)),
    st.from_regex(r"[0-5][0-9][C-X][A-Z]{2}", fullmatch=True),
    st.integers(1001, 233_248).map("{:06}".format),
    st.sampled_from(["", "clip_", "20251231_", "B2_farm-", "2019.", "subset 3 of "]),
    st.sampled_from(["", "_clip", "_20251231", ".v2", "_250m", " (1)", "_B1_run"]),
    st.data(),
)
def test_no_name_of_a_product_gets_a_wrong_date_or_band(
    form, time, mgrs, wrs, prefix, suffix, data
):
    (bands, has_clock), time = FORMS[form], time.replace(microsecond=0)
    band, later = data.draw(st.sampled_from(list(bands))), time + datetime.timedelta(9)
    known = recognise(
        prefix + form.format(t=time, later=later, mgrs=mgrs, wrs=wrs, band=band) + suffix
    )
    assert known.time == (time if has_clock else time.replace(hour=0, minute=0, second=0))
    assert known.common_name(known.layer) == bands[band]


@pytest.mark.parametrize(
    ("names", "days"),
    [
        (["plot_196012_20210603"], ["2021-06-03"]),
        (["ndvi_2020-10-5", "ndvi_2020-10-15"], ["2020-10-05", "2020-10-15"]),
        (["ndvi_2020_1_5", "ndvi_2020_10_15"], ["2020-01-05", "2020-10-15"]),
        (["ndvi_2020_250m", "ndvi_2021_250m"], ["2020-01-01", "2021-01-01"]),
        (["ndvi_2020_10m", "ndvi_2021_10m"], ["2020-01-01", "2021-01-01"]),
        (["ndvi_20200105_1000m"], ["2020-01-05"]),
        (["a_05-01-2020", "a_25-01-2020"], ["2020-01-05", "2020-01-25"]),
        (["run20250101_20200105", "run20250101_20200115"], ["2020-01-05", "2020-01-15"]),
        (["a_20200101_20200116", "a_20200117_20200131"], ["2020-01-01", "2020-01-17"]),
    ],
)
def test_the_dates_of_other_names(names, days):
    assert dates_in(names) == list(map(datetime.datetime.fromisoformat, days))


@pytest.mark.parametrize(
    "names", [["a_05-01-2020", "a_06-01-2020"], ["20250101_20200105", "20250102_20200115"]]
)
def test_dates_that_can_be_read_in_two_ways_are_refused(names):
    with pytest.raises(ValueError, match="--dates"):
        dates_in(names)


def test_files_on_two_drives_keep_the_letters():
    paths = [PureWindowsPath(r"C:\a\x.tif"), PureWindowsPath(r"D:\a\x.tif")]
    assert [path.as_posix() for path in below_shared_folder(paths)] == ["C/a/x.tif", "D/a/x.tif"]
