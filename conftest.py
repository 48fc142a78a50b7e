"""Shared by the tests and the docstring examples."""

import matplotlib
import matplotlib.pyplot as plt
import pytest

from xrlattice.core.blas import one_blas_thread

matplotlib.use("agg")


@pytest.fixture(autouse=True, scope="session")
def share_the_cores():
    """The tests run in two processes, so threaded dense algebra would only get in its own way."""
    with one_blas_thread():
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
