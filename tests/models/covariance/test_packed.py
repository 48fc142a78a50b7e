"""The compiled step of the default families, against the general one."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import MILD, SMOOTH, field
from xrlattice.labelled.raster.read import read_raster
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.packed import PackedDensity
from xrlattice.models.families.density import Limits
from xrlattice.models.observations.windows import Windows
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.fitting.likelihoods.vecchia import Vecchia
from xrlattice.single.fitting.optimise import Point, minimise
from xrlattice.single.fitting.shortlist import default_families, general_family, noisy_families
from xrlattice.single.vecchia.patterns import find_patterns

LIMITS = Limits(64, 1e5)
FAMILIES = [
    xl.Noise(), xl.CAR(1), xl.DC(2), xl.SAR(1), xl.CAR([(1, 0)]) + xl.Noise(), xl.PowerRSD(2, 2),
    xl.RSD(3, 2, symmetry="reflection"), xl.PowerRSD(2, 2) + xl.PowerRSD(2),
]  # fmt: skip


def likelihoods_of(model):
    values = field(model, (48, 56), "cloud").values
    patterns = find_patterns(
        [Windows(values[None] / np.nanstd(values), [], (False, False))], constant=True
    )
    return [
        Vecchia(patterns, (None, None), quadrature.working(2), False, packs)
        for packs in (True, False)
    ]


@pytest.fixture(scope="module")
def likelihoods():
    return likelihoods_of(SMOOTH)


def assert_close(ours, theirs, share):
    np.testing.assert_allclose(ours, theirs, atol=share * np.abs(theirs).max(), rtol=0)


@settings(max_examples=60)
@given(st.sampled_from(FAMILIES), st.integers(0, 10**6))
def test_a_step_and_its_bounds_are_the_general_ones(likelihoods, family, seed):
    """Steps are long enough to reach the limits, and the other corners of the frequencies."""
    random, general = np.random.default_rng(seed), family._seed(2, 2)
    count = general.chart().shape[1]
    general = general.moved(0.2 * random.normal(size=count), LIMITS)
    step = 0.05 * random.normal(size=count)
    packed = PackedDensity.of(general).moved(step, LIMITS)
    assert isinstance(packed, PackedDensity)
    assert_close(packed.values, general.moved(step, LIMITS).values, 1e-4)  # minima are rough

    general = packed.unpacked
    assert_close(packed.chart(), general.chart(), 1e-14)
    ours, theirs = (np.column_stack(own.constraints(LIMITS)) for own in (packed, general))
    assert ours.shape == theirs.shape
    assert np.abs(ours[:, None] - theirs).max(axis=2).min(axis=0).max() < 1e-12  # in any order
    ours, theirs = (Point.at(own, general) for own in likelihoods)
    if theirs is None:  # a ridge that is too narrow to integrate
        assert ours is None
        return
    assert ours.profile.deviance == pytest.approx(theirs.profile.deviance, rel=1e-8)
    (gradient, hessian), (expected, information) = ours.slopes(), theirs.slopes()
    errors = np.sqrt(np.diag(information))
    assert_close(hessian / errors / errors[:, None], information / errors / errors[:, None], 1e-6)
    np.testing.assert_allclose(gradient / errors, expected / errors, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES[1:6], ids=str)
def test_a_descent_ends_where_the_general_one_does(likelihoods, family):
    if family == xl.DC(2):  # on smooth data it stalls along its limits, wherever rounding has it
        likelihoods = likelihoods_of(xl.Model(xl.DC(1), beta={(1, 0): 0.2, (0, 1): 0.15}))
    ours, theirs = (
        minimise(own, Point.at(own, family._seed(2, 2)), LIMITS, 1e-4, 150, 0.01)
        for own in likelihoods
    )
    assert type(ours.point.density) is PackedDensity is not type(theirs.point.density)
    assert ours.deviance == pytest.approx(theirs.deviance, abs=0.01)


@pytest.mark.parametrize(
    ("shape", "slices", "tiles", "packs"),
    [
        ((64, 64), 3, None, False),
        ((64, 64), 8, None, True),
        ((64, 64), 1, 64, True),
        ((130, 130), 1, None, True),
    ],
)
def test_only_a_large_fit_or_many_are_worth_compiling(usual_steps, shape, slices, tiles, packs):
    data = field(SMOOTH, shape).expand_dims(band=slices)
    with mock.patch.object(PackedDensity, "of", wraps=PackedDensity.of) as spy:
        data.lattice.fit(xl.CAR(1), tiles=tiles)
    assert spy.called == packs


@pytest.mark.parametrize(("model", "kind"), [(SMOOTH, "cloud"), (MILD, "scatter")])
def test_a_bare_fit_is_the_same_without_compiled_steps(model, kind, request):
    data = field(model, (64, 64), kind)
    compiled = data.lattice.fit()
    request.getfixturevalue("usual_steps")
    plain = data.lattice.fit()
    assert plain.family == compiled.family
    assert (abs(plain.params - compiled.params) < 0.05 * compiled.std_errors).all()


def test_every_default_family_is_packed():
    spec = RasterStack.of(read_raster(field(), None, None), "constant", None).spec
    for family in [*default_families(spec), *noisy_families(spec), general_family(spec, "ml")]:
        assert isinstance(PackedDensity.of(family._seed(2, 1)), PackedDensity)
