import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import xrlattice as xl
from tests.helpers import field

SHAPE = (9, 11)


def dense_deviance(data, params, boundary):
    """With the neighbours of each cell written out one by one."""
    cells = np.arange(data.size).reshape(SHAPE)
    modes = {
        "dirichlet": {"constant_values": -1},
        "neumann": {"mode": "symmetric"},
        "torus": {"mode": "wrap"},
    }
    padded = np.pad(
        np.pad(cells, [(2, 2), (0, 0)], **modes[boundary["y"]]),
        [(0, 0), (2, 2)],
        **modes[boundary["x"]],
    )
    weights = np.zeros((data.size, data.size + 1))
    for name, alpha in params.items():
        if name.startswith("alpha"):
            u, v = map(int, name.split("_")[1:])
            for du, dv in [(u, v), (-u, -v)]:
                np.add.at(weights, (cells, np.roll(padded, (-du, -dv), (0, 1))[2:-2, 2:-2]), alpha)
    covariance = params["scale"] * np.linalg.inv(
        np.eye(data.size) - (weights[:, :-1] + weights[:, :-1].T) / 2
    )
    seen = data.notnull().values.ravel()
    return -2 * scipy.stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(
        data.values.ravel()[seen] - params["mean"]
    )


@pytest.mark.parametrize(
    "family",
    [xl.CAR(1), xl.CAR(2, symmetry="reflection"), xl.CAR(3), xl.CAR([(1, 0), (0, 2)])],
    ids=repr,
)
@pytest.mark.parametrize(
    "kinds",
    [("dirichlet",) * 2, ("neumann",) * 2, ("neumann", "dirichlet"), ("dirichlet", "torus")],
    ids="-".join,
)
@pytest.mark.parametrize("kind", ["none", "scatter"])
def test_deviances_equal_dense_computations(family, kinds, kind):
    data, boundary = 3 + field(shape=SHAPE, kind=kind), dict(zip("yx", kinds, strict=True))
    fit = data.lattice.fit(family, boundary=boundary)
    params = fit.params.to_series().to_dict()
    if family.symmetry:
        params["alpha_1_-1"] = params["alpha_1_1"]
    assert fit.deviance == pytest.approx(dense_deviance(data, params, boundary), abs=1e-7)


def test_the_fit_is_the_dense_optimum_and_predicts_on_the_plane():
    data, boundary = field(shape=SHAPE, kind="scatter"), dict.fromkeys("yx", "dirichlet")
    data = data + 2 * field(xl.Model(xl.Noise()), SHAPE, seed=1)
    fit = data.lattice.fit(xl.CAR([(1, 0), (1, 1)]), boundary="dirichlet")
    assert not fit.at_limit  # a finite grid would allow more than the stationary limit
    names = fit.params.parameter.values
    best = scipy.optimize.minimize(
        lambda p: dense_deviance(data, dict(zip(names, p, strict=True)), boundary),
        fit.params,
        method="Nelder-Mead",
    )
    assert fit.deviance - best.fun < 1e-4
    mean = fit.params.sel(parameter="mean").item()
    np.testing.assert_allclose(
        data.lattice.interpolate(fit),
        mean + (data - mean).lattice.interpolate(fit.model, trend=None),
        atol=1e-3,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.lattice.fit(xl.RSD(1, 1), boundary="neumann"), "CAR families only"),
        (lambda d: d.lattice.fit(xl.CAR(1), boundary={"x": "neumann"}), "cannot mix with 'plane'"),
        (lambda d: d.lattice.spectrum(boundary="dirichlet"), "has no spectrum"),
        (lambda d: xl.Model(xl.CAR(1)).simulate(d, boundary="neumann"), "for fitting a CAR only"),
    ],
)
def test_other_uses_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(field())
