"""The transforms of a torus that keeps only its low frequencies, against the full FFT."""

import numpy as np
import pytest

from xrlattice.joint.solve.torus import Torus


@pytest.mark.parametrize("shape", [(20, 31), (9, 9), (400, 12)])
@pytest.mark.parametrize("cutoff", [0.1, 1.0])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_few_frequencies_are_a_low_pass_filter(shape, cutoff, dtype):
    torus = Torus(shape, [False, True], 3).below(cutoff)
    fields = np.random.default_rng(0).normal(size=(2, 3, *torus.shape)).astype(dtype)
    down, across = (np.abs(2 * np.pi * np.fft.fftfreq(n)) <= cutoff for n in torus.shape)
    expected = np.fft.ifft2(np.fft.fft2(fields) * np.outer(down, across)).real
    found = torus.fields(torus.waves(fields))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)
