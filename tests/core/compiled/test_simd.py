import subprocess
import sys

import numpy as np
import pytest


def test_numba_still_compiles_the_vector_type():
    matrices = np.random.default_rng(0).normal(size=(4, 9, 9))
    matrices = matrices @ matrices.swapaxes(1, 2) + np.eye(9)
    lanes = np.zeros((12, 9, 4))
    lanes[:9] = np.moveaxis(matrices, 0, -1)
    try:
        import numba

        from xrlattice.core.compiled.cholesky import factor
        from xrlattice.core.compiled.simd import as_lanes

        numba.njit(lambda array: factor(as_lanes(array), 9, 9))(lanes)
        below = np.tril(np.moveaxis(lanes[:9], -1, 0), -1)
        np.testing.assert_allclose(below, np.tril(np.linalg.cholesky(matrices), -1), atol=1e-12)
    except Exception as error:
        pytest.fail(
            "xrlattice/core/compiled/simd.py builds LLVM through numba's internals, and this numba "
            f"breaks it. Mend that module, or cap numba in pyproject.toml. {error!r}"
        )


WITH_ONE_LANE = """
import sys
import numpy as np
sys.modules["xrlattice.core.compiled.simd"] = None  # as if importing it had failed
import numba
from xrlattice.core.compiled.cholesky import factor
from xrlattice.core.compiled.lanes import LANES, as_lanes
lanes = np.zeros((5, 2, LANES))
lanes[:2, :, 0] = [[4, 2], [2, 3]]
numba.njit(lambda array: factor(as_lanes(array), 2, 2))(lanes)
print(LANES, lanes[1, 0, 0])
"""


def test_loops_have_one_lane_if_numba_lacks_its_internals():
    printed = subprocess.check_output([sys.executable, "-c", WITH_ONE_LANE], text=True)
    assert printed.split() == ["1", "1.0"]
