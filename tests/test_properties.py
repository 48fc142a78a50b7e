"""Invariances, and behaviour on arbitrary small arrays."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import xrlattice as xl
from tests.helpers import GRASS, SMOOTH, field, georeferenced


def scale_free(data, scale=1.0, shift=0.0):
    """Results of each kind, in units that a change of scale leaves alone, and in a fixed layout."""
    lattice = data.lattice
    fit = lattice.fit(xl.CAR(2))
    filled = lattice.krige(fit).transpose("y", "x").sortby(["y", "x"])
    return [
        fit.params[:4],
        fit.deviance - 2 * fit.n_used * np.log(abs(scale)),
        (filled.prediction - shift) / scale,
        filled.std_error / abs(scale),
        lattice.residuals(fit).standardized.transpose("y", "x").sortby(["y", "x"]) * np.sign(scale),
        lattice.correlation(2),
        lattice.periodogram().transpose("freq_y", "freq_x") / scale**2 / 900,
    ]


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from([(11, 14), (55, 58)]),
    steps=st.tuples(*[st.sampled_from([1, -1])] * 2),
    transpose=st.booleans(),
    chunk=st.none() | st.integers(5, 40),
    dtype=st.sampled_from(["f8", "f4", "i4"]),
    scale=st.sampled_from([1, -1, 3, 1000]),
    shift=st.sampled_from([0, -50, 10_000]),
)
def test_layout_dtype_and_units_change_nothing(
    seed, shape, steps, transpose, chunk, dtype, scale, shift
):
    """To 1e-3 of the data's spread, which is the rounding of float32 at the largest shift."""
    data = georeferenced((10 * field(GRASS, shape, "cloud", 0.1, seed)).round())
    other = (
        (scale * data + shift)
        .fillna(-(2**24))
        .astype(dtype)
        .assign_attrs(nodata=-(2**24))[:: steps[0], :: steps[1]]
    )
    other = other.T if transpose else other
    for ours, theirs in zip(
        scale_free(other.chunk(chunk) if chunk else other, scale, shift),
        scale_free(data),
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-3 * max(float(theirs.std()), 1))


CALLS = {
    "fit": lambda d: d.lattice.fit().params,
    "fit with a trend": lambda d: d.lattice.fit(xl.PowerRSD(1), trend="linear").params,
    "torus": lambda d: d.lattice.fit(xl.RSD(1, 1), boundary="torus").params,
    "neumann": lambda d: d.lattice.fit(xl.CAR(2), boundary="neumann").params,
    "pseudo": lambda d: d.lattice.fit(xl.CAR(1), method="pseudo").params,
    "spectral": lambda d: d.lattice.fit(xl.CAR(1), method="spectral").params,
    "others": lambda d: (
        d.lattice.select([xl.Intrinsic(1), xl.ARMA(1, 1), xl.GENSSAR()]).best.params
    ),
    "krige": lambda d: d.lattice.krige(xl.RSD(1, 1)).to_dataarray(),
    "krige with a model": lambda d: d.lattice.krige(SMOOTH, trend="linear").to_dataarray(),
    "denoise": lambda d: d.lattice.krige(
        SMOOTH + xl.Model(xl.Noise()), denoise=True, boundary="torus"
    ).to_dataarray(),
    "residuals": lambda d: d.lattice.residuals(GRASS).to_dataarray().where(np.isfinite(d), 0),
    "outliers": lambda d: d.lattice.outliers(SMOOTH),
    "simulate": lambda d: d.lattice.simulate(SMOOTH, n=2, seed=0),
    "aggregate": lambda d: d.lattice.aggregate(3, GRASS).to_dataarray(),
    "periodogram": lambda d: d.lattice.periodogram(taper="hann"),
    "spectrum": lambda d: d.lattice.spectrum(radial=True),
    "correlation": lambda d: d.lattice.correlation(0),
    "determinism": lambda d: d.lattice.determinism().to_dataarray(),
    "inverse": lambda d: d.lattice.inverse_correlation(boundary="torus").estimate.sel(
        lag_y=0, lag_x=0
    ),
    "diagnose": lambda d: d.lattice.diagnose(xl.CAR(1)).spectral_index,
    "autologistic": lambda d: (d > 0).lattice.fit_autologistic().params,
}
VALUES = st.floats(-100, 100, width=32) | st.sampled_from([0.0, 1.0, np.nan, np.inf, 1e-30, 5e6])
SHAPES = st.tuples(st.integers(1, 9), st.integers(1, 9))
PATTERNS = [
    np.add,
    np.multiply,
    lambda y, x: (y + x) % 2,
    lambda y, x: y + 0 * x,
    lambda y, x: np.sin(x) * np.cos(y),
]


ORDINARY = field(GRASS, (12, 13), "scatter", 0.03)
REFUSALS = (
    "is empty|Too few cells|is constant|is too large for|is collinear|"
    "have all their neighbours observed|"
    "No family could be fitted|no observed pairs|could not be fitted|has no maximum|"
    "is not positive at every frequency"
)


@st.composite
def rasters(draw):
    shape = draw(SHAPES)
    values = draw(arrays(float, shape, elements=VALUES))
    noise = np.random.default_rng(draw(st.integers(0, 99))).normal(size=shape)
    values = (
        values
        + draw(st.sampled_from([0, 1])) * draw(st.sampled_from(PATTERNS))(*np.indices(shape))
        + draw(st.sampled_from([0, 1e-9, 1])) * noise
    )
    return xr.DataArray(values, dims=("y", "x"))


@pytest.mark.filterwarnings("ignore:The value .* looks like a nodata value")
@pytest.mark.parametrize("name", CALLS)
@given(data=rasters())
@example(data=ORDINARY)
def test_any_small_array_gives_finite_results_or_a_documented_error(name, data):
    try:
        result = CALLS[name](data)
    except ValueError as error:
        assert data is not ORDINARY
        assert re.search(REFUSALS, str(error))
    else:
        assert np.isfinite(result).all()
