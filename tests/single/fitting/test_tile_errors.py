"""Tiles end at their own optima, and the errors of their maps hold."""

import numpy as np
import pytest
import rioxarray
import xarray as xr

import xrlattice as xl
from benchmarks.fit_errors import summaries_of
from tests.helpers import NEAR_LIMIT, field

STRETCHED = xl.Model(
    xl.PowerRSD(2), alpha={(1, 0): 0.25, (0, 1): 0.12, (1, 1): 0.1, (1, -1): 0.02}, power=1.5
)
SUMMARIES = ("correlation_length", "anisotropy_ratio", "anisotropy_angle")


@pytest.fixture(scope="module")
def maps():
    return STRETCHED.simulate((6 * 48, 7 * 48), seed=0).lattice.fit(xl.PowerRSD(2), tiles=48)


def test_a_tile_does_not_depend_on_distant_ground(data_dir):
    dem = rioxarray.open_rasterio(data_dir / "rasters" / "dem_float32.tif", masked=True)
    dem = dem[0, 62:126, 60:124]
    whole, south = (part.lattice.fit(tiles=32) for part in (dem, dem[32:]))
    np.testing.assert_allclose(whole.correlation_length[1], south.correlation_length[0], rtol=1e-6)
    alone = dem[32:, :32].lattice.fit(whole.family)
    assert abs(alone.deviance - whole.deviance[1, 0]) < 1


@pytest.mark.parametrize("name", SUMMARIES)
def test_the_errors_of_the_maps_match_their_scatter(maps, name):
    off, error = (
        getattr(maps, name) - getattr(summaries_of(STRETCHED), name),
        getattr(maps, f"{name}_error"),
    )
    assert (abs(off) <= 1.96 * error).mean() >= 0.88
    assert 0.7 < error.median() / off.std() < 1.6


def test_the_intervals_of_the_parameters_cover(maps):
    held = abs(maps.params - STRETCHED.params) <= 1.96 * maps.std_errors
    assert (held.mean(maps.status.dims) >= 0.85).all()


def test_the_angle_of_an_isotropic_field_is_crossed_out(maps):
    flat = field(NEAR_LIMIT, (96, 144)).lattice.fit(xl.CAR(1), tiles=48)
    crosses = [
        sum(len(c.get_offsets()) for c in ax.collections if c.get_label() == "not determined")
        for (ax,) in (fit.plot("anisotropy_angle") for fit in (flat, maps))
    ]
    assert crosses[0] >= 5
    assert crosses[1] == 0


def test_overlaps_are_counted_once():
    data = field(shape=(128, 128))
    apart, together = (data.lattice.fit(xl.CAR(1), tiles=64, overlap=k) for k in (0, 16))
    assert "of 16,384 observed" in str(together.summary())
    shares = together.to_dataset().n_own / together.n_obs
    assert (shares * together.aic).sum() == pytest.approx(apart.aic.sum().item(), rel=0.005)
    assert f"{(shares * together.aic).sum().item():,.2f}" in str(together.summary())


def test_an_older_fit_has_no_errors_of_its_summaries(request):
    saved = xr.load_dataset(request.config.rootpath / "tests" / "fixtures" / "fit_format_3.nc")
    assert xl.Fit.from_dataset(saved).correlation_length_error.isnull().all()


def test_the_power_is_covered_though_a_numerator_can_stand_in_for_it():
    model = xl.Model(xl.PowerRSD(1), alpha={(1, 0): 0.2475, (0, 1): 0.2475}, power=2)
    fit = model.simulate((5 * 48, 6 * 48), seed=3).lattice.fit(tiles=48)
    power, error = (a.sel(parameter="power") for a in (fit.params, fit.std_errors))
    assert (power > 2.6).any()
    assert (abs(power - 2) <= 1.96 * error).mean() >= 0.85
