"""Tiles and slices that descend from a start, against the search on each alone."""

import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import GRASS, NEAR_LIMIT, SMOOTH, field
from xrlattice.single.fitting.nested_search import NestedSearch

FAMILY = xl.PowerRSD(2, 2)


@pytest.fixture
def searched(monkeypatch):
    """The searches that were made for the family itself."""
    made, search = [], NestedSearch._search

    def counted(self, family):
        made.extend([self] * (family == FAMILY))
        return search(self, family)

    monkeypatch.setattr(NestedSearch, "_search", counted)
    return made


@pytest.fixture(scope="module")
def stack():
    """Slices that differ in model, level and scale."""
    models = [GRASS, NEAR_LIMIT, SMOOTH] * 3
    return xr.concat(
        [10.0**k * (k + field(m, (64, 64), "cloud", seed=k)) for k, m in enumerate(models)], "time"
    )


@pytest.fixture(scope="module")
def alone(stack):
    return np.array([each.lattice.fit(FAMILY).deviance for each in stack])


def test_slices_end_where_their_own_searches_do(stack, alone, searched):
    fit = stack.lattice.fit(FAMILY)
    assert len(searched) == 1
    np.testing.assert_allclose(fit.deviance, alone, atol=0.2, rtol=0)


@pytest.mark.parametrize("lazy", [False, True])
def test_tiles_end_near_their_own_searches(stack, alone, searched, lazy):
    scene = xr.DataArray(np.hstack(stack.values), dims=("y", "x"))
    fit = (scene.chunk(100) if lazy else scene).lattice.fit(FAMILY, tiles=64).compute()
    assert not searched
    assert (fit.deviance[0] < alone + 1).all()


def test_a_slice_that_a_few_cells_dominate_gets_a_search(stack, searched):
    spiky = stack.copy()
    spiky[0, ::16, ::16] += 300
    fit = spiky.lattice.fit(FAMILY)
    assert len(searched) == 2
    assert fit.deviance[0] == pytest.approx(spiky[0].lattice.fit(FAMILY).deviance)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (xl.Noise(), {}),
        (xl.Intrinsic(1), {}),
        (xl.CAR(1) + xl.Noise(), {"trend": "linear"}),
        (xl.CAR(2), {"boundary": {"x": "torus"}}),
        (xl.CAR(1), {"boundary": "torus", "trend": None}),
        (xl.CAR(1), {"boundary": "neumann"}),
    ],
    ids=str,
)
def test_any_family_mean_and_boundary(family, options):
    stack = NEAR_LIMIT.simulate((56, 56), n=8, seed=0)
    fit = stack.lattice.fit(family, **options)
    for k in (0, 7):
        alone = stack[k].lattice.fit(family, **options)
        assert abs(fit.deviance[k] - alone.deviance) < 0.2


def test_lazy_tiles_of_a_stack_with_a_covariate_equal_those_in_memory():
    height = SMOOTH.simulate((110, 110), seed=1)
    stack = NEAR_LIMIT.simulate((110, 110), n=2, seed=0) + 2 * height
    eager, lazy = (
        data.lattice.fit(xl.CAR(1), tiles=55, covariates={"height": height}).compute()
        for data in (stack, stack.chunk(draw=1, y=40))
    )
    np.testing.assert_allclose(lazy.params, eager.params, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(eager.params.sel(parameter="covariate.height"), 2, atol=0.1)
