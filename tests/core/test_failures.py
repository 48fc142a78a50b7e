"""The one policy for slices and tiles that cannot be done."""

import dask
import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import MILD, Tuned, field, georeferenced, never_compute
from xrlattice.core.exceptions import SingularModelError
from xrlattice.single.kriging.solver import Kriging

FAMILY = xl.CAR(1)
DATA = georeferenced(field(shape=(40, 120), kind="scatter", share=0.1))
SMALL = DATA[:8, :27]
LAZINESS = pytest.mark.parametrize(
    "prepare", [lambda d: d, lambda d: d.chunk(25)], ids=["numpy", "dask"]
)


@LAZINESS
@pytest.mark.parametrize("tiles", [None, 40])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": xl.RSD(1, 1), "boundary": "neumann"}, "CAR families only"),
        ({"family": FAMILY, "boundary": {"y": "neumann"}}, "cannot mix with 'plane'"),
        ({"method": "spectral", "boundary": "dirichlet"}, "Use 'plane' or 'torus'"),
    ],
)
def test_a_mistake_in_the_call_raises_at_once(prepare, tiles, options, message):
    stack = prepare(xr.concat([DATA, DATA], "time"))
    with dask.config.set(scheduler=never_compute), pytest.raises(ValueError, match=message):
        stack.lattice.fit(tiles=tiles, **options)


def test_tiles_too_small_for_the_family_are_a_mistake():
    with pytest.raises(ValueError, match="too large for 16 observed cells"):
        DATA.chunk(20).lattice.fit(xl.RSD(2, 2), tiles=4)


@LAZINESS
def test_a_covariate_with_gaps_is_the_same_error_for_tiles(prepare):
    height = DATA.copy(data=field(shape=DATA.shape, seed=1).values)
    height[5, 50:60] = np.nan
    count = (height.isnull() & DATA.notnull()).sum().item()
    for tiles in (None, 40):
        with pytest.raises(ValueError, match=f"covariate.h is missing at {count} cells"):
            prepare(DATA).lattice.fit(FAMILY, tiles=tiles, covariates={"h": height}).compute()


def test_if_every_tile_fails_the_reason_is_raised():
    with pytest.raises(ValueError, match=r"covariate\.h is collinear"):
        DATA.lattice.fit(FAMILY, tiles=40, covariates={"h": xr.ones_like(DATA)})


@LAZINESS
def test_failing_tiles_get_a_status_and_one_warning(prepare):
    step = (DATA.x > DATA.x[60]).broadcast_like(DATA)
    with pytest.warns(UserWarning, match=r"of 3 tiles.*y=0, x=[02]: covariate.h is coll") as caught:
        fit = prepare(DATA).lattice.fit(FAMILY, tiles=40, covariates={"h": step}).compute()
    assert len(caught) == 1
    assert fit.status.values.tolist() == [[4, 0, 4]]
    assert fit.params.isnull().all("parameter").values.tolist() == [[True, False, True]]


@LAZINESS
def test_a_tile_that_fails_during_a_fill_is_not_called_filled(prepare, monkeypatch):
    maps, solve = DATA.lattice.fit(FAMILY, tiles=40), Kriging.solve
    expected, last = DATA.lattice.krige(maps), maps.params.sel(parameter="mean")[0, 2].item()

    def fail_in_the_last_tile(system, data):
        if system.model.known.coefficients[0] == last:
            raise SingularModelError
        return solve(system, data)

    monkeypatch.setattr(Kriging, "solve", fail_in_the_last_tile)
    with pytest.warns(UserWarning, match="of 3 tiles.*left NaN.*y=0, x=2.*singular") as caught:
        result = prepare(DATA).lattice.krige(maps).compute()
    assert len(caught) == 1
    assert (result.filled == (DATA.isnull() & result.prediction.notnull())).all()
    assert (result.std_error.isnull() == result.prediction.isnull()).all()
    assert not result.filled[:, 80:].any()
    xr.testing.assert_allclose(result.isel(x=slice(64)), expected.isel(x=slice(64)))
    xr.testing.assert_equal(result.prediction.where(DATA.notnull()), DATA)


@pytest.mark.parametrize("options", [{}, {"boundary": "torus"}, {"tiles": 40}])
def test_an_optimiser_whose_every_step_fails_has_not_converged(monkeypatch, options):
    monkeypatch.setattr("xrlattice.single.fitting.optimise._try_step", lambda *_: None)
    fit = field(shape=(40, 80)).lattice.fit(FAMILY, **options)
    assert (fit.status == 1).all()
    assert "not_converged" in repr(fit)


def test_a_fit_that_did_not_converge_still_fills_and_one_that_failed_does_not():
    saved = xr.concat([DATA, DATA], "time").lattice.fit(FAMILY).to_dataset()
    saved["status"][:] = [1, 4]
    with pytest.warns(UserWarning, match=r"1 of 2 slices \(1 failed\).*time=1"):
        result = xr.concat([DATA, DATA], "time").lattice.krige(xl.Fit.from_dataset(saved))
    assert result.filled.sum(["y", "x"]).values.tolist() == [DATA.isnull().sum(), 0]


@LAZINESS
@pytest.mark.parametrize("model", [None, FAMILY])
def test_a_dry_day_is_filled_with_its_constant(prepare, model):
    dry = 0 * SMALL + 2.5
    stack = xr.concat([SMALL, dry], "time")
    for data, pick in [(dry, {}), (stack, {"time": 1})]:
        lattice = prepare(data).lattice
        result = lattice.krige(model).isel(pick)
        assert (result.prediction == 2.5).all()
        assert (result.std_error == 0).all()
        assert (result.filled == SMALL.isnull()).all()
        assert (lattice.simulate(model, n=2, seed=0).isel(pick) == 2.5).all()
        assert (lattice.aggregate(8, model).value.isel(pick) == 2.5).all()
    with pytest.raises(ValueError, match="constant"):
        prepare(dry).lattice.residuals(model)


def test_a_dry_day_is_filled_in_regions_that_have_no_data():
    dry = (0 * DATA + 2.5).where(DATA.x < DATA.x[20])
    assert (Tuned(dry.chunk(30), region_cells=32**2, halo=8).interpolate() == 2.5).all()


@LAZINESS
def test_the_fit_of_a_dry_day_does_not_fill_other_data(prepare):
    with pytest.warns(UserWarning, match="1 of 2 slices .1 constant"):
        fit = xr.concat([DATA, 0 * DATA], "time").lattice.fit(FAMILY).isel(time=1)
    with pytest.warns(UserWarning, match="left NaN.*its status is 'constant'"):
        xr.testing.assert_equal(prepare(DATA).lattice.interpolate(fit).compute(), DATA)


@LAZINESS
@pytest.mark.parametrize("model", [None, MILD])
@pytest.mark.parametrize("name", ["interpolate", "krige", "simulate"])
def test_slices_left_unfilled_get_one_warning(prepare, model, name):
    stack = prepare(xr.concat([SMALL * np.nan, SMALL, SMALL * np.nan], "time"))
    with pytest.warns(
        UserWarning, match=f"{name} could not do .* of 3 slices.*time=[02]"
    ) as caught:
        result = getattr(stack.lattice, name)(model).compute()
    assert len(caught) == 1
    values = result.prediction if name == "krige" else result.squeeze()
    assert values.notnull().all(["y", "x"]).values.tolist() == [False, True, False]


def test_select_reports_slices_and_families_apart():
    stack = xr.concat([DATA, DATA * np.nan], "time")
    with pytest.warns(UserWarning, match="select could not do 1 of 2 slices"):
        selection = stack.lattice.select([FAMILY, xl.RSD(1, 1)], boundary="neumann")
    assert selection.table.status.tolist() == ["ok", "failed"]
