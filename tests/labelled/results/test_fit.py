import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import NOISY, field, georeferenced


@pytest.fixture(scope="module")
def fit():
    stack = georeferenced(NOISY.simulate((16, 18), n=2, seed=0)).rename(draw="<b>")
    return stack.lattice.fit(
        NOISY.family,
        trend="linear",
        covariates={"<script>": stack.copy(data=np.cos(np.arange(576.0)).reshape(stack.shape))},
    )


def test_the_summary_gives_estimates_errors_and_cells():
    single = field(kind="cloud").lattice.fit(xl.CAR(1))
    text = single.summary()
    assert text == repr(single)
    for part in [
        "CAR(1)",
        "exact",
        "960 used of 960 observed",
        f"{single.params[0].item():.5g}",
        f"{single.std_errors[0].item():.2g}",
    ]:
        assert part in text


def test_html_escapes_the_users_names(fit):
    page = fit._repr_html_()
    assert "covariate.&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page


def test_criteria_count_every_parameter(fit):
    np.testing.assert_allclose(fit.aic - fit.deviance, 2 * 8)
    np.testing.assert_allclose(fit.bic - fit.deviance, 8 * np.log(288))


@pytest.mark.parametrize("store", ["nc", "zarr"])
def test_the_saved_form_survives_files(fit, tmp_path, store):
    saved, path = fit.to_dataset().rename({"<b>": "band"}), tmp_path / f"fit.{store}"
    saved.to_netcdf(path) if store == "nc" else saved.to_zarr(path)
    reopened = xl.Fit.from_dataset(xr.load_dataset(path))
    xr.testing.assert_identical(reopened.to_dataset(), saved)
    assert reopened.isel(band=1).model == fit.isel({"<b>": 1}).model
    assert xl.Model.from_dataset(saved.isel(band=1)) == reopened.isel(band=1).model


def test_a_fit_pickles_and_cannot_be_changed_through_its_fields(fit):
    before = fit.to_dataset()
    fit.params[...] = 0
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).to_dataset(), before)


def test_pickles_name_nothing_private(fit):
    for value in (fit, fit.isel({"<b>": slice(0)}), NOISY.aggregate(2)):
        data = pickle.dumps(value)
        assert re.findall(rb"xrlattice[.:][\w.]+", data) == [
            f"xrlattice:{type(value).__name__}.from_dataset".encode()
        ]
        for again in (pickle.loads(data), copy.copy(value), copy.deepcopy(value)):
            xr.testing.assert_identical(again.to_dataset(), value.to_dataset())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda ds: ds.params, "not a saved fit"),
        (lambda ds: ds.drop_attrs(), "not a saved fit"),
        (lambda ds: NOISY.to_dataset(), "a saved Model"),
        (lambda ds: ds.assign_attrs(xrlattice_format=99), "newer format version 99"),
        (lambda ds: ds.assign_attrs(xrlattice_format="one"), "damaged"),
        (lambda ds: ds.assign_attrs(family="{"), "damaged"),
        (lambda ds: ds.assign_attrs(family='{"family": "eval"}'), "damaged: 'eval' is not a known"),
        (lambda ds: ds.assign_attrs(cell_size="[1]"), "damaged"),
        (lambda ds: ds.drop_vars("deviance"), "damaged: it lacks 'deviance'"),
        (lambda ds: ds.isel(parameter=slice(1, None)), "damaged"),
        (lambda ds: ds.assign(params=ds.params * 0 + 3), "damaged: The stencil A"),
        (lambda ds: ds.assign(params=ds.params * np.nan), "damaged"),
        (lambda ds: ds.assign(status=ds.status + 9), "damaged"),
    ],
)
def test_a_bad_saved_form_says_what_is_wrong(fit, damage, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xl.Fit.from_dataset(damage(fit.to_dataset()))


def test_a_fit_saved_in_format_1_opens_whole():
    saved = xr.load_dataset(Path(__file__).parents[2] / "fixtures" / "fit_format_1.nc")
    assert saved.attrs["xrlattice_format"] == 1
    old = xl.Fit.from_dataset(saved)
    assert old.family == xl.CAR(1, symmetry="complete") + xl.Noise()
    for name in saved.data_vars.keys() - {"spatial_ref"}:
        np.testing.assert_array_equal(old.to_dataset()[name], saved[name])
    data = georeferenced(field(NOISY, (20, 40), "scatter"))
    height = data.copy(data=np.cos(np.arange(800.0)).reshape(20, 40))
    assert data.lattice.interpolate(old.sel(band=2), covariates={"height": height}).notnull().all()


@pytest.mark.parametrize("version", [2, 3, 4])
def test_format_1_is_migrated_and_later_ones_open_with_their_transform(version):
    old, new = (
        xl.Fit.from_dataset(xr.load_dataset(Path(__file__).parents[2] / "fixtures" / name))
        for name in ("fit_format_1.nc", f"fit_format_{version}.nc")
    )
    assert (old.transform, old.bounds, old.to_dataset().xrlattice_format) == (None, None, 4)
    assert (new.transform, new.bounds) == ("log", (0, 100))
    data = georeferenced(field(shape=(20, 40), kind="scatter").clip(0) ** 2)
    assert data.lattice.krige(new).lower.min() == 0
    with pytest.raises(ValueError, match="damaged: its transform is"):
        table = new.to_dataset()
        xl.Fit.from_dataset(
            table.assign_attrs(transform=table.attrs["transform"].replace("log", "exp"))
        )


@pytest.mark.parametrize("chunks", [None, {}], ids=["loaded", "lazy"])
@pytest.mark.parametrize(
    "name", ["mean_covariance", "params", "tile_centre", "trend_origin", "n_obs"]
)
def test_a_saved_fit_with_absent_chunks_is_damaged(tmp_path, name, chunks):
    data, path = georeferenced(field(shape=(20, 40), kind="scatter")), tmp_path / "fit.zarr"
    data.lattice.fit(xl.CAR(1), tiles=20).to_dataset().to_zarr(path)
    for file in (path / name).rglob("[0-9]*"):
        if file.is_file():
            file.unlink()
    uses = [xl.Fit.compute, data.lattice.krige]
    if name != "n_obs":  # a lazy fill reads only what it needs
        uses.append(lambda fit: data.chunk(20).lattice.krige(fit).compute())
    for use in uses:
        with pytest.raises(ValueError, match=f"^The saved fit is damaged: '{name}' has missing"):
            use(xl.Fit.from_dataset(xr.open_zarr(path, chunks=chunks)))
