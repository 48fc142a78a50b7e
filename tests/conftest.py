import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("XRLATTICE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set XRLATTICE_DATA to its folder")
    return Path(folder)


@pytest.fixture
def few_draws(monkeypatch):
    """Joint variances from as few draws as a large stack gets."""
    monkeypatch.setattr("xrlattice.joint.variance._DRAWN_CELLS", 0)
