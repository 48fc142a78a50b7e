"""Shared by the tests and the docstring examples."""

import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest

from xrlattice.core.blas import one_blas_thread

matplotlib.use("agg")


def pytest_collection_finish():
    """Searching the imported libraries for garbage, again and again, took a fifth of the time."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 50)


def pytest_collection_modifyitems(items):
    """The second process starts on stacks, and so finds the first's compiled loops in the cache."""
    stacks = [item for item in items if "joint" in item.nodeid.partition("::")[0]]
    rest, half = [item for item in items if item not in stacks], len(items) // 2
    items[:] = [*rest[:half], *stacks, *rest[half:]]


@pytest.fixture(autouse=True, scope="session")
def share_the_cores():
    """The tests run in two processes, so threaded dense algebra would only get in its own way."""
    with one_blas_thread():
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
