import os
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings

from xrlattice.joint.errors import drawn_variances
from xrlattice.single.fitting import problem

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Small fits take the faster, compiled steps of large ones, also while tests are collected.
FIRST_TRY_CELLS, problem._FIRST_TRY_CELLS = problem._FIRST_TRY_CELLS, 0


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("XRLATTICE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set XRLATTICE_DATA to its folder")
    return Path(folder)


@pytest.fixture(autouse=True, scope="session")
def few_draws():
    """Joint variances from as few draws as a large stack gets. It gives the usual setting."""
    usual = drawn_variances._DRAWN_CELLS
    with mock.patch.object(drawn_variances, "_DRAWN_CELLS", 0):
        yield usual


@pytest.fixture
def many_draws(few_draws, monkeypatch):
    monkeypatch.setattr(drawn_variances, "_DRAWN_CELLS", few_draws)


@pytest.fixture
def usual_steps(monkeypatch):
    monkeypatch.setattr(problem, "_FIRST_TRY_CELLS", FIRST_TRY_CELLS)
