import numpy as np
import pytest
import rioxarray
import scipy.stats
import xarray as xr

import xrlattice as xl
from benchmarks.fields import excess_deviance
from tests.helpers import (
    GRASS,
    MILD,
    SMOOTH,
    covariance_matrix,
    field,
    gaps,
    georeferenced,
    hide,
    texture,
)

TEXTURE_FAMILIES = [xl.CAR(p) for p in range(1, 6)] + [
    xl.RSD(p, q) for p in (1, 2, 3) for q in (1, 2, 3)
]
TEXTURE_DEVIANCES = {
    "grass": 141_000
    + np.array(
        [
            11942.84,
            6255.40,
            3855.68,
            1874.52,
            1595.74,
            3775.31,
            522.29,
            376.73,
            2056.67,
            141.07,
            123.37,
            938.77,
            63.99,
            26.98,
        ]
    ),
    "wool": 133_000
    + np.array(
        [
            1482.84,
            995.01,
            711.50,
            605.37,
            602.25,
            772.52,
            617.75,
            605.50,
            652.82,
            599.88,
            580.27,
            626.39,
            592.01,
            515.71,
        ]
    ),
}


def value(fit, name):
    return fit.params.sel(parameter=name).item()


def dense_deviance(fit, data, mean, torus=False):
    seen = np.isfinite(data.values).ravel()
    covariance = covariance_matrix(fit.model, data.shape, torus)[seen][:, seen]
    return -2 * scipy.stats.multivariate_normal(cov=covariance).logpdf(
        (data - mean).values.ravel()[seen]
    )


@pytest.mark.parametrize("name", TEXTURE_DEVIANCES)
def test_texture_deviances_on_the_torus(data_dir, name):
    image = texture(data_dir, name)
    found = [image.lattice.fit(family, boundary="torus").deviance for family in TEXTURE_FAMILIES]
    np.testing.assert_allclose(found, TEXTURE_DEVIANCES[name], atol=0.05, rtol=0)


def test_published_texture_estimates(data_dir):
    wool = texture(data_dir, "wool").lattice.fit(xl.CAR(4), boundary="torus")
    assert [wool.aic - 133_000, wool.bic - 133_000] == pytest.approx([629.37, 721.81], abs=0.01)
    assert 1 - wool.determinism == pytest.approx(0.2271, abs=1e-4)
    grass = texture(data_dir, "grass").lattice.fit(xl.RSD(2, 2), boundary="torus")
    expected = [0.376, 0.301, -0.130, -0.055, 0.449, 0.407, 0.167, 0.226]
    np.testing.assert_allclose(grass.params[:8], expected, atol=1e-3)


def test_exact_fit_of_mercer_and_halls_wheat(data_dir):
    wheat = xr.DataArray(np.load(data_dir / "trials" / "wheat_20x25.npy"), dims=("y", "x"))
    fit = wheat.lattice.fit(xl.CAR(1))
    np.testing.assert_allclose(fit.params, [0.3708, 0.1032, 0.1155, 3.9421], atol=1e-4)
    assert fit.deviance == pytest.approx(459.275, abs=1e-3)


@pytest.mark.parametrize("shape", [(200,), (14, 17), (5, 6, 7)])
@pytest.mark.parametrize("family", [xl.RSD(1, 1), xl.PowerRSD(1), xl.CAR(1) + xl.Noise()], ids=repr)
def test_plane_deviance_is_that_of_a_multivariate_normal(shape, family):
    ndim = len(shape)
    model = xl.Model(xl.CAR(1, symmetry="complete"), alpha={(1, 0, 0)[:ndim]: 0.47 / ndim})
    data = 5 + field(model, shape, "scatter")
    fit = data.lattice.fit(family, dims=data.dims)
    assert fit.deviance == pytest.approx(dense_deviance(fit, data, value(fit, "mean")), abs=1e-4)


@pytest.mark.parametrize("kind", ["none", "scatter"])
@pytest.mark.parametrize("boundary", ["plane", "torus"])
def test_trend_and_covariates_are_generalised_least_squares(kind, boundary):
    noise = georeferenced(field(shape=(15, 18), kind=kind), north_up=False)
    height = noise.copy(data=1000 + 50 * MILD.simulate(noise.shape, seed=9).values)
    data = noise + 0.02 * height + 0.01 * noise.x
    fit = data.lattice.fit(
        xl.CAR(1), trend="linear", covariates={"height": height}, boundary=boundary
    )
    columns = xr.broadcast(
        xr.ones_like(data), data.y - data.y.mean(), data.x - data.x.mean(), height
    )
    design = np.stack([column.values.ravel() for column in columns], axis=1)
    seen = np.isfinite(data.values).ravel()
    precision = np.linalg.inv(
        covariance_matrix(fit.model, data.shape, boundary == "torus")[seen][:, seen]
    )
    covariance = np.linalg.inv(design[seen].T @ precision @ design[seen])
    expected = covariance @ design[seen].T @ precision @ data.values.ravel()[seen]
    names = ["mean", "trend.y", "trend.x", "covariate.height"]
    np.testing.assert_allclose(fit.params.sel(parameter=names), expected, rtol=1e-5)
    np.testing.assert_allclose(
        fit.std_errors.sel(parameter=names), np.sqrt(np.diag(covariance)), rtol=1e-5
    )
    mean = (design @ expected).reshape(data.shape)
    assert fit.deviance == pytest.approx(
        dense_deviance(fit, data, mean, boundary == "torus"), abs=1e-4
    )


def test_a_quadratic_trend_on_a_large_gappy_grid():
    noise = field(shape=(120, 100), kind="cloud")
    y, x = np.indices(noise.shape) - np.array([59.5, 49.5])[:, None, None]
    fit = (noise + 3 + 0.1 * y - 0.002 * x * y + 0.004 * x**2).lattice.fit(
        xl.CAR(1), trend="quadratic"
    )
    truth = {
        "mean": 3,
        "trend.y": 0.1,
        "trend.x": 0,
        "trend.y^2": 0,
        "trend.y*x": -0.002,
        "trend.x^2": 0.004,
    }
    for name, expected in truth.items():
        assert abs(value(fit, name) - expected) < 4 * fit.std_errors.sel(parameter=name)
    assert "mean" not in noise.lattice.fit(xl.CAR(1), trend=None).params.parameter


@pytest.mark.parametrize(
    ("model", "kind", "factor"), [(GRASS, "none", 3), (GRASS, "cloud", 3), (SMOOTH, "scatter", 5)]
)
def test_the_default_likelihood_is_efficient(model, kind, factor):
    fits = [
        field(model, (128, 128), kind, 0.3, seed).lattice.fit(model.family) for seed in range(4)
    ]
    excess = [excess_deviance(model, fit.model, (128, 128)) for fit in fits]
    assert np.mean(excess) <= factor * model.params.size


def test_standard_errors_match_the_spread_of_estimates():
    fit = (
        MILD.simulate((56, 56), n=60, seed=0)
        .where(~gaps("cloud", (56, 56), 0.1))
        .lattice.fit(xl.CAR(1))
    )
    scores = (fit.params - np.append(MILD.params, 0)[:, None]) / fit.std_errors
    np.testing.assert_allclose(np.sqrt((scores**2).mean("draw")), 1, atol=0.3)


@pytest.mark.parametrize("model", [xl.Model(xl.Noise()), SMOOTH], ids=["noise", "smooth"])
@pytest.mark.parametrize("boundary", ["plane", "torus"])
def test_a_larger_family_never_has_a_worse_deviance(model, boundary):
    data = field(model, (60, 60), "cloud" if boundary == "plane" else "none")
    chain = [
        xl.Noise(),
        xl.CAR(1),
        xl.RSD(1, 1),
        xl.RSD(2, 1),
        xl.PowerRSD(2, 1),
        xl.PowerRSD(2, 1) + xl.Noise(),
    ]
    deviances = [data.lattice.fit(family, boundary=boundary).deviance for family in chain]
    assert (np.diff(deviances) < 1e-3).all()


@pytest.mark.parametrize("boundary", ["plane", "torus"])
@pytest.mark.parametrize("side", [20, 100])
def test_white_noise_gets_the_smallest_family(boundary, side):
    assert (
        field(xl.Model(xl.Noise()), (side, side)).lattice.fit(boundary=boundary).family
        == xl.Noise()
    )


def test_anisotropy_on_non_square_cells():
    # A(λ) ≈ λᵀMλ gives contours uᵀM⁻¹u. Pick M for a ratio of 2 at 30°, on 10 m by 15 m cells.
    turn = np.radians(30)
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    (xx, xy), (_, yy) = rotation @ np.diag([4.0, 1.0]) @ rotation.T / np.outer([15, 10], [15, 10])
    weights = {(0, 1): xx - xy, (1, 0): yy - xy, (1, 1): xy}
    alpha = {lag: 0.498 * w / sum(weights.values()) for lag, w in weights.items()}
    grid = georeferenced(field(shape=(200, 200)), cell=(10.0, 15.0))
    data = xl.Model(xl.PowerRSD(2, power=2), alpha=alpha).simulate(grid, seed=0)
    for fit in (
        data.lattice.fit(xl.PowerRSD(2)),
        data.lattice.fit(xl.PowerRSD(2), dims=("x", "y")),
    ):
        assert fit.anisotropy_ratio == pytest.approx(2, abs=0.1)
        assert fit.anisotropy_angle == pytest.approx(30, abs=2)


def test_correlation_length_is_the_radius_of_the_correlated_area():
    fit = georeferenced(field(SMOOTH, (100, 100)), cell=(10.0, 40.0)).lattice.fit(SMOOTH.family)
    area = (fit.model.correlation(60) > 1 / np.e).sum() * 400
    assert fit.correlation_length == pytest.approx(np.sqrt(area / np.pi).item(), rel=0.02)


def test_a_fit_at_the_limit_is_ok():
    fit = field(SMOOTH, (70, 70)).lattice.fit(xl.CAR(1, symmetry="complete"))
    assert (fit.status, fit.at_limit, fit.correlation_length) == (0, True, np.inf)
    assert list(np.isnan(fit.std_errors)) == [True, False, False]


def test_a_huge_raster_is_fitted_on_a_sample(monkeypatch):
    monkeypatch.setattr("xrlattice.tiling.subsample.MAX_FIT_CELLS", 10_000)
    data = field(SMOOTH, (1300, 1100), "cloud")
    fit = data.lattice.fit(SMOOTH.family)
    assert fit.n_used < fit.n_obs == data.count()
    assert (abs(fit.params[:3] - SMOOTH.params) < 4 * fit.std_errors[:3]).all()
    xr.testing.assert_identical(
        data.chunk(y=333, x=500).lattice.fit(SMOOTH.family).to_dataset(), fit.to_dataset()
    )


def test_a_large_torus_has_its_exact_deviance():
    data = GRASS.simulate((1000, 900), seed=0, boundary="torus")
    fit = data.lattice.fit(GRASS.family, boundary="torus")
    f = np.fft.ifftshift(fit.model.spectrum(data.shape).values)
    power = np.abs(np.fft.fft2(data - data.mean())) ** 2 / data.size
    assert fit.deviance == pytest.approx((np.log(2 * np.pi * f) + power / f).sum(), abs=0.01)
    assert excess_deviance(GRASS, fit.model, data.shape) < 30


@pytest.mark.parametrize("name", ["landsat_stripes", "dem_float32"])
def test_real_rasters_fit_with_no_options(data_dir, name):
    fit = rioxarray.open_rasterio(data_dir / "rasters" / f"{name}.tif").lattice.fit()
    assert fit.status == 0
    assert fit.determinism > 0.99
    assert fit.params.dims == ("parameter",)


@pytest.mark.parametrize(
    ("data", "family", "message"),
    [
        (xr.full_like(field(), 7), None, "constant: every observed cell is 7"),
        (field() * np.nan, None, "empty: every cell is missing"),
        (field()[:0], None, "empty"),
        (field()[:2, :3], None, "only 6 are observed"),
        (field()[:2], xl.CAR(3), "order of CAR.3. is too large for the grid"),
        (field()[:5, :5], xl.CAR(5), "order of CAR.5. is too large for 25 observed cells"),
        (field(), "CAR", "not a family"),
    ],
)
def test_data_that_cannot_be_fitted_says_why(data, family, message):
    with pytest.raises((ValueError, TypeError), match=message):
        data.lattice.fit(family)


def test_slices_of_a_stack_are_fitted_alone_and_bad_ones_get_a_status():
    good = hide(field(), gaps("scatter", (30, 40), 0.1))
    stack = xr.concat([good, good * 0 + 1, good * np.nan], "band").assign_coords(band=[1, 2, 3])
    with pytest.warns(UserWarning, match="could not do 2 of 3 slices"):
        fit = stack.lattice.fit()
    meanings = fit.status.attrs["flag_meanings"].split()
    assert [meanings[code] for code in fit.status.values] == ["ok", "constant", "too_few_cells"]
    assert fit.params.sel(band=[2, 3]).isnull().all()
    assert list(fit.n_obs) == [good.count(), good.count(), 0]
    np.testing.assert_allclose(fit.sel(band=1).params, good.lattice.fit(fit.family).params)
    with pytest.raises(ValueError, match=r"\.sel\(\)"):
        _ = fit.model
    with pytest.raises(ValueError, match="its status is 'constant'"):
        _ = fit.sel(band=2).model
