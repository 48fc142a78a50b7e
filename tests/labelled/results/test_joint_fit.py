import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import georeferenced
from tests.joint.stacks import clouded, rms, series

FIXTURES = Path(__file__).parents[2] / "fixtures"
TRUTH = xr.concat([series(4, seed=0), series(4, seed=1)], "band").assign_coords(band=["red", "nir"])
DATA = clouded(TRUTH)


@pytest.fixture(scope="module")
def fit():
    return DATA.lattice.fit(joint=True)


def test_coherence_is_labelled_by_layer(fit):
    coherence, day = fit.coherence, DATA.time.values
    assert coherence.dims == ("wavelength", "layer", "layer_other")
    row = coherence.isel(wavelength=0).sel(time=day[0], band="red")
    assert row.sel(time_other=day[1], band_other="red") > 0.9
    assert abs(row.sel(time_other=day[1], band_other="nir")) < 0.1
    single = DATA[0, ::-1].lattice.fit(joint="time").coherence
    assert (
        single.sel(layer=day[0], layer_other=day[1])[0]
        > single.sel(layer=day[0], layer_other=day[3])[0]
    )


def test_it_prints_and_plots(fit):
    assert "time (4) × band (2)" in fit.summary()
    assert "calibrated on" in fit._repr_html_()
    axes = fit.plot()
    assert np.allclose(axes[0].collections[0].get_array(), fit.coherence[0])
    assert axes[0].get_xticklabels()[0].get_text() == "2020-01-01 red"
    assert len(DATA.lattice.fit(joint="time").plot()) == 6


@pytest.mark.parametrize("how", ["netcdf", "zarr", "pickle", "copy"])
def test_it_survives_saving(fit, how, tmp_path):
    if how in ("netcdf", "zarr"):
        options = {"consolidated": False} if how == "zarr" else {}
        getattr(fit.to_dataset(), f"to_{how}")(tmp_path / "fit", **options)
        with xr.open_dataset(
            tmp_path / "fit", engine=how.replace("cdf", "cdf4"), **options
        ) as file:
            back = xl.JointFit.from_dataset(file)
    else:
        back = copy.copy(fit) if how == "copy" else pickle.loads(pickle.dumps(fit))
    xr.testing.assert_identical(back.coherence, fit.coherence)
    xr.testing.assert_identical(DATA.lattice.interpolate(back), DATA.lattice.interpolate(fit))


@pytest.mark.parametrize("version", [2, 3, 4])
def test_each_format_opens_and_means_what_it_meant(version, many_draws):
    """The file also has a stack, and what the fit made of it when it was saved."""
    path = FIXTURES / f"joint_fit_format_{version}.nc"
    table, then = xr.load_dataset(path), xr.load_dataset(path, group="example")
    assert table.xrlattice_format == version
    now = then.data.lattice.krige(xl.JointFit.from_dataset(table), tolerance=0.01)
    errors = then.std_error.where(then.std_error > 0)
    assert rms((now.prediction - then.prediction) / errors) < 0.02
    assert rms(now.std_error / errors - 1) < 0.05


def test_format_4_keeps_the_ground():
    path = FIXTURES / "joint_fit_format_4.nc"
    then, fit = (
        xr.load_dataset(path, group="example"),
        xl.JointFit.from_dataset(xr.load_dataset(path)),
    )
    now = then.data.lattice.krige(fit, denoise=True)
    assert rms((now.prediction - then.ground) / then.ground_error) < 0.02
    assert rms(now.std_error / then.ground_error - 1) < 0.02


@pytest.mark.parametrize("version", [2, 3])
def test_older_formats_learn_the_ground_when_it_is_needed(version):
    path = FIXTURES / f"joint_fit_format_{version}.nc"
    data = xr.load_dataset(path, group="example").data
    fit, options = xl.JointFit.from_dataset(xr.load_dataset(path)), {"denoise": True, "times": "4D"}
    again = {"joint": fit._joint_dims, "bounds": fit.bounds, "transform": fit.transform}
    xr.testing.assert_allclose(
        data.lattice.krige(fit, **options), data.lattice.krige(**again, **options)
    )
    assert data.lattice.interpolate(fit, times="4D").notnull().all()


def test_the_saved_ground_is_used_and_gives_what_joint_gives(fit):
    expected = DATA.lattice.krige(joint=True, denoise=True)
    table = fit.to_dataset()
    xr.testing.assert_allclose(
        DATA.lattice.krige(xl.JointFit.from_dataset(table), denoise=True), expected
    )
    noisier = xl.JointFit.from_dataset(table.assign(ground_effects=100 * table.ground_effects))
    assert rms(DATA.lattice.krige(noisier, denoise=True).std_error) > 1.1 * rms(expected.std_error)


def test_it_serves_some_of_its_layers(fit):
    whole = rms(DATA.lattice.interpolate(fit) - TRUTH)
    some = DATA.isel(time=[3, 0, 1]).sel(band="nir")
    assert rms(some.lattice.interpolate(fit) - TRUTH[1]) < 2 * whole
    one = DATA[0, 0]
    assert one.lattice.krige(fit).filled.sum() == one.isnull().sum()


def test_what_does_not_match_is_refused(fit):
    with pytest.raises(ValueError, match=r"along 'band'.*not all among them"):
        DATA.assign_coords(band=["red", "blue"]).lattice.krige(fit)
    with pytest.raises(ValueError, match="along 'time'"):
        DATA.isel(time=[0, 0]).lattice.krige(fit)
    with pytest.raises(TypeError, match="not a JointFit"):
        DATA.lattice.diagnose(fit)
    with pytest.raises(ValueError, match="joint='time' differs"):
        DATA.lattice.krige(fit, joint="time")
    with pytest.raises(ValueError, match="JointFit is for a cell size of 1 "):
        georeferenced(DATA).lattice.krige(fit)


def test_damage_and_other_saved_forms_are_named(fit):
    table = fit.to_dataset()
    with pytest.raises(ValueError, match="newer format version 99"):
        xl.JointFit.from_dataset(table.assign_attrs(xrlattice_format=99))
    for damaged in (
        table.drop_vars("shifts"),
        table.isel(knot=[0]),
        table.drop_vars("ground_speeds"),
        table.drop_vars("overlaps"),
        table.assign(ground_terms=-table.ground_terms),
        table.isel(ground_term=[0]),
        table.assign(means=table.means * np.nan),
    ):
        with pytest.raises(ValueError, match="damaged"):
            xl.JointFit.from_dataset(damaged)
    with pytest.raises(ValueError, match="is a saved JointFit"):
        xl.Fit.from_dataset(table)
    with pytest.raises(ValueError, match="is a saved Fit or Model"):
        xl.JointFit.from_dataset(xl.Model(xl.Noise()).to_dataset())
