import dask
import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import SMOOTH, georeferenced, never_compute
from tests.joint.stacks import clouded, rms, series

RED = georeferenced(clouded(series(3, (24, 28)) / 100 + 0.3)).astype("f4").assign_attrs(units="1")
NIR = (
    RED.copy(data=clouded((series(3, (24, 28)) + series(3, (24, 28), seed=1))[::-1]).values[::-1])
    * 100
).round()
PACKED = NIR.fillna(-32768).astype("i2")
PACKED.attrs = {"_FillValue": -32768, "scale_factor": 0.01, "units": "W m-2"}
FLAGS = {"flag_values": [0, 1], "flag_meanings": "a b"}
DS = xr.Dataset(
    {
        "red": RED,
        "nir": PACKED,
        "height": RED[0].drop_vars("time") * 9,
        "clear": RED.notnull(),
        "SCL": RED.isnull().astype("u1"),
        "cover": RED[0].drop_vars("time").isnull().astype("i1").assign_attrs(FLAGS),
        "sun": ("time", [30.0, np.nan, 50.0]),
    },
    attrs={"title": "a scene"},
)
RASTERS, OTHERS = ["red", "nir", "height"], ["clear", "SCL", "cover", "sun"]
CAR = xl.CAR(1)


def test_each_variable_gets_its_own_results_and_the_rest_pass_through():
    before, filled, kriged = DS.copy(deep=True), DS.lattice.interpolate(CAR), xl.krige(DS, CAR)
    for name in RASTERS:
        xr.testing.assert_identical(filled[name], DS[name].lattice.interpolate(CAR))
        for key, values in DS[name].lattice.krige(CAR).items():
            own = name if key == "prediction" else f"{name}_{key}"
            xr.testing.assert_identical(kriged[own], values.rename(own))
    for result in (filled, kriged):
        xr.testing.assert_identical(result[OTHERS], DS[OTHERS])
    assert list(filled) == list(DS)
    xr.testing.assert_identical(DS, before)


@pytest.mark.parametrize("options", [{"block": 4}, {"zones": DS.cover}])
def test_aggregate_keeps_what_still_applies(options):
    found = DS.lattice.aggregate(model=CAR, **options)
    assert set(found) == {
        "sun",
        *(n + end for n in RASTERS for end in ("", "_std_error", "_n_obs")),
    }
    own = DS.nir.lattice.aggregate(model=CAR, **options)
    xr.testing.assert_identical(found.nir_std_error, own.std_error.rename("nir_std_error"))
    assert found.attrs == DS.attrs


@pytest.mark.parametrize("joint", [True, ["variable", "time"], "variable"])
def test_joint_variables_are_a_band_dim(joint):
    bands = xr.concat([RED, (NIR * 0.01).astype("f4")], "band")
    dims = "band" if joint == "variable" else True
    expected, found = bands.lattice.krige(joint=dims), DS.lattice.krige(joint=joint)
    for k, name in enumerate(["red", "nir"]):
        assert rms(found[name] - expected.prediction[k]) < 1e-3 * rms(expected.std_error[k])
        assert rms(found[f"{name}_std_error"] - expected.std_error[k]) < 1e-3 * rms(
            expected.std_error[k]
        )
        assert found[name].dims == RED.dims
        assert found[name].units == found[f"{name}_std_error"].units == DS[name].units
    assert np.array_equal(found.red.where(RED.notnull()), RED, equal_nan=True)
    assert found.height.notnull().all()
    assert found.nir.rio.crs == RED.rio.crs
    blocks = DS[["red", "nir"]].lattice.aggregate(4, joint=joint)
    assert rms(blocks.nir.values - found.nir.coarsen(y=4, x=4).mean().values) < 1e-4


def test_joint_in_time_alone_and_options_by_variable():
    found = DS.lattice.interpolate(joint="time", bounds={"red": (-9, 9)})
    xr.testing.assert_identical(found.nir, DS.nir.lattice.interpolate(joint="time"))
    xr.testing.assert_identical(found.red, DS.red.lattice.interpolate(joint="time", bounds=(-9, 9)))


def test_fits_are_matched_to_their_variables():
    ds = xr.Dataset({"a": RED, "b": 5 * RED[::-1].assign_coords(time=RED.time)})
    expected, stack = ds.lattice.interpolate(CAR), ds.to_dataarray()
    for model in ({name: ds[name].lattice.fit(CAR) for name in ds}, stack.lattice.fit(CAR)):
        xr.testing.assert_allclose(ds.lattice.interpolate(model), expected, atol=1e-4)
    xr.testing.assert_allclose(
        ds.lattice.interpolate(stack.lattice.fit(joint=True)), ds.lattice.interpolate(joint=True)
    )


@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
@pytest.mark.parametrize("options", [{"model": SMOOTH}, {"joint": True}], ids=["apart", "joint"])
def test_it_is_lazy_and_survives_files(kind, options, tmp_path):
    ds = DS.drop_vars("height").chunk(time=1)
    getattr(ds, f"to_{kind}")(tmp_path / "in")
    engine = kind.replace("cdf", "cdf4")
    with xr.open_dataset(
        tmp_path / "in", engine=engine, chunks={"time": 1}, decode_coords="all"
    ) as opened:
        with dask.config.set(scheduler=never_compute):
            results = {
                "cells": opened.lattice.krige(**options),
                "blocks": opened.lattice.aggregate(4, **options),
            }
        for name, result in results.items():
            getattr(result, f"to_{kind}")(tmp_path / name)
            back = xr.load_dataset(tmp_path / name, engine=engine, decode_coords="all")
            assert np.array_equal(back.nir, result.nir)
            assert back.nir.notnull().all()
            assert back.red.rio.crs == RED.rio.crs


def test_validate(tmp_path):
    found = DS.lattice.validate(CAR)
    assert found.table.loc["nir"].equals(DS.nir.lattice.validate(CAR).table)
    assert found["red"].table.equals(found.table.loc["red"])
    assert "Validation: height" in repr(found)
    assert found.plot().shape == (3, 3)
    found.to_dataset().to_netcdf(tmp_path / "scores.nc")
    assert "linear_time" in DS[["red", "nir"]].lattice.validate(joint=True).table.index


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DS[OTHERS[:3]], {}, "no raster to work on"),
        (DS, {"joint": "band"}, "joint= names 'band'"),
        (DS, {"bounds": {"blue": (0, 1)}}, "bounds= names 'blue'"),
        (DS, {"joint": True, "transform": {"red": "log"}}, "transform= differs among"),
        (DS.assign(red_filled=DS.clear), {"model": SMOOTH}, "'red_filled' would replace"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.lattice.krige(**options)


def test_one_variable_s_fit_is_not_used_for_the_others():
    with pytest.raises(ValueError, match="the fit of one variable"):
        DS.lattice.interpolate(DS.height.lattice.fit(CAR))


def test_a_crs_that_xarray_did_not_decode_is_kept(tmp_path):
    DS[["height"]].to_netcdf(tmp_path / "in.nc")
    xr.load_dataset(tmp_path / "in.nc").lattice.krige(SMOOTH).to_netcdf(tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc").height_std_error.grid_mapping == "spatial_ref"


def test_an_error_names_its_variable():
    with pytest.raises(ValueError, match=r"In 'nir': .* lie outside bounds"):
        DS.lattice.krige(SMOOTH, bounds=(-1, 1))
