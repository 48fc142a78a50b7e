"""A known model against dense cokriging, with a covariance matrix built from its formula."""

import geopandas
import numpy as np
import pytest
import scipy.linalg
import shapely
import xarray as xr

import xrlattice as xl
from tests.helpers import SMOOTH, dense_kriging, gaps
from tests.joint.stacks import dated, rms
from xrlattice.joint.solve.cross_spectrum import KNOTS
from xrlattice.joint.solve.torus import Torus

SHAPE = (12, 14)
FINE = np.array([[1, 0.5, 0.2], [0.5, 1.5, 0.4], [0.2, 0.4, 0.7]])
BROAD = np.array([[1, 0.9, -0.6], [0.9, 1, -0.5], [-0.6, -0.5, 2]])
SHIFTS = np.array([[0, 0], [0.3, -0.2], [-0.4, 0.1]])
SCALES = np.array([1.0, 20.0, 0.1])


def covariance_matrix(torus):
    """Of the layers' cells. Two rings, at 2 Σ (1 − cos λ) = 4 and 1, mixed in three steps."""
    axes = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in torus), indexing="ij")
    radius = sum(2 - 2 * np.cos(axis) for axis in axes)
    broad = np.round(3 * np.clip(np.log2(4 / (radius + 1e-30)) / 2, 0, 1)) / 3
    odd = np.stack([np.where(np.isclose(abs(a), np.pi), 0, a) for a in axes], -1)
    amplitude = SCALES * np.exp(1j * odd @ SHIFTS.T) * (radius[..., None] + 1 / 16) ** -0.65
    matrices = FINE + broad[..., None, None] * (BROAD - FINE)
    spectrum = amplitude[..., :, None] * matrices * amplitude[..., None, :].conj()
    table = np.fft.ifft2(spectrum, axes=(0, 1)).real
    cells = np.indices(SHAPE).reshape(2, -1)
    lags = (cells[:, :, None] - cells[:, None, :]) % np.array(torus)[:, None, None]
    return table[*lags].transpose(2, 0, 3, 1).reshape(3 * cells.shape[1], -1)


class Case:
    def __init__(self, boundary):
        self.options = {"boundary": boundary}
        self.covariance = covariance_matrix(Torus(SHAPE, [boundary == "torus"] * 2, 2).shape)
        noise = np.random.default_rng(0).standard_normal(len(self.covariance))
        truth = (np.linalg.cholesky(self.covariance) @ noise).reshape(3, *SHAPE) + 5
        hidden = np.array([gaps("scatter", SHAPE, 0.12, seed) for seed in range(3)])
        hidden[0, 2:8, 3:9] = hidden[1, 5:, :4] = hidden[:, 1, 11] = True
        self.data, self.hidden = dated(np.where(hidden, np.nan, truth)), hidden
        self.design = np.kron(np.eye(3), np.ones((truth[0].size, 1)))
        self.mean, self.errors = dense_kriging(self.covariance, self.data.values, self.design)
        self.deviations = np.sqrt(np.abs(np.diag(self.errors))).reshape(truth.shape)
        table = self.data.lattice.fit(joint="time").to_dataset().drop_vars("covariances")
        self.fit = xl.JointFit.from_dataset(
            table.assign(
                covariances=(("period", "ring", "member", "member_other"), [[FINE, BROAD]]),
                log_envelope=(("period", "knot"), np.zeros((1, len(KNOTS) ** 2))),
                shifts=table.shifts.copy(data=[SHIFTS]),
                scales=table.scales.copy(data=[SCALES]),
            )
        )

    def call(self, method, **options):
        return getattr(self.data.lattice, method)(model=self.fit, **self.options, **options)

    def in_errors(self, values):
        return np.asarray(values)[..., self.hidden] / self.deviations[self.hidden]


@pytest.fixture(scope="module", params=["plane", "torus"])
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("tolerance", [None, 0.01, 1e-5])
def test_predictions_are_within_the_tolerance(case, tolerance):
    filled = case.call("interpolate", tolerance=tolerance)
    assert rms(case.in_errors(filled - case.mean)) < (tolerance or 0.05)


@pytest.mark.parametrize(("tolerance", "typical", "worst"), [(None, 0.05, 0.2), (0.01, 0.025, 0.1)])
def test_standard_errors(case, many_draws, tolerance, typical, worst):
    ratios = case.in_errors(case.call("krige", adaptive=False, tolerance=tolerance).std_error)
    assert rms(ratios - 1) < typical
    assert np.abs(ratios - 1).max() < worst


def test_standard_errors_from_as_few_draws_as_a_large_stack_gets(case):
    ratios = case.in_errors(case.call("krige", adaptive=False).std_error)
    assert rms(ratios - 1) < 0.2
    assert ratios.mean() == pytest.approx(1, abs=0.07)


def test_draws_have_the_joint_distribution(case):
    count, cells = 1200, case.hidden.ravel()
    errors = (case.call("simulate", n=count, seed=0, adaptive=False).values - case.mean)[
        :, case.hidden
    ]
    root = np.linalg.cholesky(case.errors[np.ix_(cells, cells)])
    white = scipy.linalg.solve_triangular(root, errors.T, lower=True)
    excess = (white @ white.T / count - np.eye(len(white))) * np.sqrt(count)
    assert rms(excess) == pytest.approx(1, abs=0.05)
    assert np.abs(excess).max() < 5.5
    assert rms(white.mean(axis=1)) * np.sqrt(count) < 1.3


def test_block_means(case, many_draws):
    found = case.call("aggregate", block=(6, 7), adaptive=False, tolerance=0.0125)
    blocks = np.kron(np.arange(12).reshape(3, 2, 2), np.ones((6, 7))).ravel()
    weights = (blocks == np.arange(12)[:, None]) / 42
    deviations = np.sqrt(np.diag(weights @ case.errors @ weights.T))
    assert found.std_error.values.ravel() == pytest.approx(deviations, rel=0.08)
    assert rms((found.value.values.ravel() - weights @ case.mean.ravel()) / deviations) < 0.05


def test_composites_of_cells_and_of_a_station(case, many_draws):
    """The first period has two dates, and the second one."""
    weights = np.kron([[0.5, 0.5, 0], [0, 0, 1]], np.eye(np.prod(SHAPE)))
    means = (weights @ case.mean.ravel()).reshape(2, *SHAPE)
    deviations = np.sqrt(np.abs(np.diag(weights @ case.errors @ weights.T))).reshape(2, *SHAPE)
    found = case.call("aggregate", block={"time": "20D"}, adaptive=False, tolerance=0.025)
    gaps = found.n_obs.values < [[[2]], [[1]]]
    assert found.value.values[~gaps] == pytest.approx(means[~gaps])
    assert not found.std_error.values[~gaps].any()
    assert rms((found.value.values - means)[gaps] / deviations[gaps]) < 0.025
    assert rms(found.std_error.values[gaps] / deviations[gaps] - 1) < 0.04

    station = geopandas.GeoSeries([shapely.Point(11.3, 0.8)])  # no date saw its cell
    series = case.data.assign_coords(y=range(SHAPE[0]), x=range(SHAPE[1])).lattice.aggregate(
        zones=station, model=case.fit, adaptive=False, **case.options
    )
    errors = case.deviations[:, 1, 11]
    assert np.abs((series.value.values[:, 0] - case.mean[:, 1, 11]) / errors).max() < 0.05
    assert series.std_error.values[:, 0] == pytest.approx(errors, rel=0.05)


def test_residuals(case, many_draws):
    seen = ~case.hidden.ravel()
    design = case.design[seen]
    system = np.block([[case.covariance[seen][:, seen], design], [design.T, np.zeros((3, 3))]])
    precision = np.linalg.inv(system)[:-3, :-3]
    scores = precision @ case.data.values.ravel()[seen] / np.sqrt(np.diag(precision))
    found = case.call("residuals")
    assert rms(found.standardized.values.ravel()[seen] - scores) < 0.03
    assert rms(found.eta.values.ravel()[seen] * np.sqrt(np.diag(precision)) - scores) < 0.05
    assert rms(found.whitened) == pytest.approx(1, abs=0.08)
    assert found.to_array().isnull().values[:, case.hidden].all()


def test_a_layer_with_no_data_follows_from_the_others(case):
    """Its mean is the fit's, so only its pattern is compared."""
    values = case.data.values.copy()
    values[1] = np.nan
    mean, _ = dense_kriging(case.covariance, values, case.design[:, [0, 2]])
    found = dated(values).lattice.interpolate(case.fit, tolerance=1e-4, **case.options)
    assert np.std(found.values[1] - mean[1]) < 1e-3 * np.std(mean[1])


def test_the_fit_recovers_a_coherence_that_changes_with_scale():
    shape = (96, 96)
    a, b, c = np.fft.fft2(SMOOTH.simulate(shape, n=3, seed=1).values)
    radius = np.sqrt(sum(np.ix_(*(2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(n)) for n in shape))))

    def coherence(radius):
        return np.clip(0.2 + 0.2 * np.log2(2 / (radius + 1e-9)), 0.2, 0.9)

    second = coherence(radius) * a + np.sqrt(1 - coherence(radius) ** 2) * b
    layers = np.fft.ifft2([a, 100 * second, c]).real
    hidden = np.array([gaps("cloud", shape, 0.2, seed) for seed in range(3)])
    data = xr.DataArray(np.where(hidden, np.nan, layers), dims=("band", "y", "x"))
    found = data.lattice.fit(joint="band").coherence[:4]
    expected = coherence(2 * np.sin(np.pi / found.wavelength.values))
    assert found.sel(layer=0, layer_other=1).values == pytest.approx(expected, abs=0.07)
    frequencies = 96**2 / 2 / 4 ** np.arange(4)
    assert (abs(found.sel(layer=0, layer_other=2)) < 3 / np.sqrt(frequencies)).all()
