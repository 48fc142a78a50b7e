import numpy as np
import pytest
import rasterio.fill
import scipy.ndimage
import scipy.stats
import xarray as xr

import xrlattice as xl
from tests.helpers import MILD, SMOOTH, Tuned, field, gaps, georeferenced
from tests.joint.stacks import clouded, rms, series
from xrlattice.pipeline.checks import validate

DATA = georeferenced(field(SMOOTH, (60, 70), "cloud"))
MASK = DATA.copy(data=gaps("cloud", DATA.shape, 0.15, seed=5))
HIDDEN = (MASK & DATA.notnull()).values


@pytest.mark.parametrize("model", [None, xl.CAR(1), SMOOTH])
def test_a_mask_gives_the_scores_of_doing_it_by_hand(model):
    rest, truth = DATA.where(~MASK), DATA.values[HIDDEN]
    result = rest.lattice.krige(model, level=0.8)
    mean, deviation, lower, upper = (
        result[name].values[HIDDEN] for name in ("prediction", "std_error", "lower", "upper")
    )
    z, normal = (truth - mean) / deviation, scipy.stats.norm
    expected = {
        "rmse": rms(mean - truth),
        "mae": np.abs(mean - truth).mean(),
        "crps": np.mean(
            deviation * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - np.pi**-0.5)
        ),
        "interval_score": np.mean(upper - lower + 10 * np.abs(truth - truth.clip(lower, upper))),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "n": HIDDEN.sum(),
    }
    table = DATA.lattice.validate(model, hide=MASK, level=0.8).table
    assert table.loc["xrlattice"].to_dict() == pytest.approx(expected, rel=1e-12)
    gdal = rasterio.fill.fillnodata(rest.fillna(0).values.astype("f4"), rest.notnull().values)
    assert table.rmse["gdal"] == pytest.approx(rms(gdal[HIDDEN] - truth))


@pytest.mark.parametrize("kind", ["bare", "fit", "tiles", "auto", "joint", "joint fit"])
def test_hidden_values_reach_neither_the_fit_nor_the_calibration(kind, monkeypatch):
    base = clouded(np.exp(series(3, (40, 44)) / 20)) if "joint" in kind else np.exp(DATA / 10)
    mask, found = gaps("cloud", base.shape[-2:], 0.15, seed=7) & base.notnull(), []
    scored = validate.scored
    monkeypatch.setattr(validate, "scored", lambda *a: found.append(a[4]) or scored(*a))
    for data in (base, base.where(~mask, 50 * base)):
        options = {
            "bare": dict,
            "fit": lambda d=data: {
                "model": d.lattice.fit(xl.CAR(1), trend="linear", transform="log")
            },
            "tiles": lambda d=data: {"model": d.lattice.fit(xl.CAR(1), tiles=35)},
            "auto": lambda: {"model": xl.CAR(1), "transform": "auto"},
            "joint": lambda: {"joint": True},
            "joint fit": lambda d=data: {"model": d.lattice.fit(joint=True)},
        }[kind]()
        found.append(data.lattice.validate(hide=mask, **options).table.rmse.iloc[0])
    outputs, rmse, changed_outputs, changed_rmse = found
    assert changed_rmse > 10 * rmse
    for name in ("prediction", "std_error"):
        assert np.array_equal(outputs[name], changed_outputs[name])


@pytest.mark.parametrize("kind", ["cloud", "scatter", "stripe", "none"])
def test_hidden_cells_are_shaped_like_the_gaps(kind):
    truth = SMOOTH.simulate((160, 160), seed=1)
    missing = (
        np.arange(160)[:, None] % 16 < 4 + 0 * truth.values
        if kind == "stripe"
        else gaps(kind, truth.shape, 0.2)
    )
    found = truth.where(~missing).lattice.validate(SMOOTH)
    hidden = found.to_dataset().hidden.values
    assert not (hidden & missing).any()
    assert hidden.sum() / (~missing).sum() == pytest.approx(0.1, abs=0.02)
    if kind == "none":
        assert scipy.ndimage.distance_transform_edt(hidden).max() > 5
    else:
        real = rms((truth.where(~missing).lattice.interpolate(SMOOTH) - truth).values[missing])
        assert found.table.rmse["xrlattice"] == pytest.approx(real, rel=0.25)


def test_a_stack_is_scored_beside_linear_interpolation_in_time(tmp_path):
    data = clouded(series()).transpose("y", "time", "x")
    found = data.lattice.validate(joint="time")
    assert found.table.index.tolist() == ["xrlattice", "gdal", "linear_time"]
    assert "Better than linear interpolation in time" in repr(found)
    assert found.by_distance.n.sum() == found.table.n["xrlattice"]
    assert found.by_distance.rmse.iloc[0] < found.by_distance.rmse.iloc[2]
    found.to_dataset().to_netcdf(tmp_path / "scores.nc")
    assert found.to_dataset().error.dims == data.dims
    assert [ax.get_title() for ax in found.plot()] == [
        "Error",
        "95% intervals",
        "Error at hidden cells",
    ]
    whole = data.lattice.validate(joint="time", hide=data.time == data.time[2])
    assert whole.by_distance.index.tolist() == [np.inf]
    assert whole.table.n.tolist() == [data[:, 2].count(), 0, data[:, 2].count()]


def test_the_verdict_is_plain():
    bad = repr(DATA.lattice.validate(xl.Model(xl.Noise()), adaptive=False))
    assert "Worse than GDAL's fill" in bad
    assert "intervals are too narrow" in bad
    assert "intervals hold" in field(MILD, (90, 90), "scatter").lattice.validate(MILD)._repr_html_()


def test_a_huge_raster_is_sampled_and_that_is_said():
    data = DATA.where(DATA.x > DATA.x[35]).chunk(25)
    found = Tuned(data, validated_pixels=32**2).validate(
        xl.CAR(1), covariates={"a": DATA.fillna(0) * 0 + DATA.y}
    )
    assert "of the raster: the cells y" in repr(found)
    assert found.to_dataset().error.size == 32**2
    assert found.to_dataset().x[0] > DATA.x[30]


def test_packed_values_and_options_of_krige():
    packed = (DATA * 100).round().fillna(-32768).astype("i2")
    packed.attrs = {"_FillValue": -32768, "scale_factor": 0.01}
    options = {"hide": MASK.values, "where": DATA.x > DATA.x[30], "max_distance": 3}
    found = packed.lattice.validate(SMOOTH, **options)
    assert found.table.rmse.values == pytest.approx(
        DATA.lattice.validate(SMOOTH, **options).table.rmse, rel=0.01
    )
    assert found.by_distance.index[found.by_distance.n > 0].max() == 4
    assert found.table.n["gdal"] == found.table.n["xrlattice"] < HIDDEN[:, 31:].sum()
    assert found.to_dataset().error.rio.crs == DATA.rio.crs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"hide": share}, "hide=.* is not valid") for share in (0, 0.9, True, "cloud", None)),
        ({"hide": MASK[:5]}, "hide= is on a different grid"),
        ({"hide": DATA.isnull()}, "covers none of the"),
        ({"hide": MASK, "max_distance": 0}, "none of the .* hidden cells was filled"),
        ({"hide": DATA > 5, "bounds": (None, 5)}, "values lie outside bounds"),
        ({"joint": True}, "JointFit"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DATA.lattice.validate(SMOOTH, **options)


def test_a_series():
    data = xr.DataArray(np.cumsum(np.random.default_rng(0).normal(size=500)), dims="t")
    found = data.lattice.validate(xl.CAR(1))
    assert found.table.index.tolist() == ["xrlattice"]
    assert len(found.plot()) == 3


def test_a_tiled_fit_is_made_again_with_its_overlap():
    data, hide = field(SMOOTH, (24, 24)), xr.DataArray(np.eye(24, dtype=bool), dims=("y", "x"))
    given, again = (
        own.lattice.fit(xl.CAR(1), tiles=12, overlap=5) for own in (data, data.where(~hide))
    )
    expected = data.where(~hide).lattice.krige(again).prediction - data
    found = data.lattice.validate(given, hide=hide).to_dataset().error
    assert rms(found - expected) < 1e-6


def test_it_warns_of_classes_and_of_undeclared_nodata_as_krige_does():
    data = field(SMOOTH, (24, 24), "cloud")
    with pytest.warns(UserWarning, match="-9999"):
        data.fillna(-9999).lattice.validate(SMOOTH)
    with pytest.warns(UserWarning, match="classes"):
        data.round().assign_attrs(flag_values=[0, 1]).lattice.validate(SMOOTH)
