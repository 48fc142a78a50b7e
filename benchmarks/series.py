"""How often `varma_orders` finds the Kronecker indices of known models."""

import warnings

import numpy as np
import xarray as xr

import xrlattice  # noqa: F401  (registers .lattice)

# The matrices of x(t) = Σ A x(t − j) + e(t) + Σ M e(t − j), and the left and the right indices.
MODELS = {
    "white noise": ([], [], [[0, 0], [0, 0]]),
    "VAR(2)": ([[[0.5, 0.2], [-0.1, 0.4]], [[-0.3, 0.1], [0.2, -0.4]]], [], [[2, 2], [2, 2]]),
    "VMA(1)": ([], [[[0.6, 0.3], [-0.2, 0.5]]], [[1, 1], [1, 1]]),
    "VARMA(1, 1)": ([[[0.6, 0.2], [-0.2, 0.5]]], [[[0.4, -0.2], [0.1, 0.5]]], [[1, 1], [1, 1]]),
    "sides differ": ([], [[[0, 0.8], [0, 0]], [[0.6, 0], [0, 0]]], [[2, 0], [1, 1]]),
}


def transfer(ar, ma, count):
    """The filter from the noise to the series, at the frequencies of an FFT."""
    z = np.exp(-2j * np.pi * np.arange(count) / count)[:, None, None]

    def polynomial(matrices, sign):
        return np.eye(2) + 0 * z + sign * sum(np.array(m) * z**j for j, m in enumerate(matrices, 1))

    return np.linalg.solve(polynomial(ar, -1), polynomial(ma, 1))


def simulate(ar, ma, steps, seed):
    """A stretch of a longer circular series, so that its ends are unrelated."""
    noise = np.random.default_rng(seed).normal(size=(steps + 480, 2, 1))
    waves = transfer(ar, ma, len(noise)) @ np.fft.fft(noise, axis=0)
    return xr.DataArray(np.fft.ifft(waves, axis=0).real[:steps, :, 0].T, dims=("name", "time"))


def varma():
    """Of 100 series of 20,000 steps, those in which both sides are right."""
    for name, (ar, ma, expected) in MODELS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an index that reaches the limit counts as wrong
            found = [
                simulate(ar, ma, 20_000, k).lattice.varma_orders(joint="name") for k in range(100)
            ]
        yield f"{name}: {sum(each.kronecker_index.values.tolist() == expected for each in found)}"
