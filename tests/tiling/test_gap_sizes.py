import dask
import dask.array
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import MILD, field, never_compute
from tests.joint.stacks import clouded, series
from xrlattice.tiling.gap_sizes import outside_large_gaps


@given(st.integers(0, 99), st.integers(0, 60), st.tuples(*[st.integers(1, 12)] * 3), st.booleans())
def test_any_chunks_give_the_gaps_of_the_whole_slice(seed, most, chunks, wrap):
    gaps = np.random.default_rng(seed).random((2, 11, 13)) < 0.5
    gaps[:, :, 6] = False  # so that a roll shows the gaps across the seam whole
    expected = []
    for plane in gaps:
        labels = scipy.ndimage.label(np.roll(plane, -6 * wrap, 1))[0]
        expected.append(
            np.roll((np.bincount(labels.ravel())[labels] <= most) | (labels == 0), 6 * wrap, 1)
        )
    for array in (gaps, dask.array.from_array(gaps, chunks)):
        assert np.array_equal(np.asarray(outside_large_gaps(array, [False, wrap], most)), expected)


@pytest.mark.parametrize("method", ["interpolate", "krige", "simulate"])
@pytest.mark.parametrize("lazy", [False, True])
def test_max_gap_leaves_large_gaps_whole(method, lazy):
    data = field(MILD, (40, 50))
    data[:, :3] = data[20, 10:23] = data[5:8, 30:34] = data[30, 45] = np.nan
    with dask.config.set(scheduler=never_compute):
        result = getattr((data.chunk(7) if lazy else data).lattice, method)(
            MILD, max_gap=12, where=np.arange(50) + 0 * data.fillna(0) < 40
        )
    filled = result.prediction if method == "krige" else result.squeeze()
    assert np.array_equal(
        np.argwhere((filled.notnull() & data.isnull()).values),
        np.argwhere(np.ones((3, 4))) + np.array([5, 30]),
    )


def test_max_gap_in_a_joint_fill_and_its_errors():
    data = clouded(series(3), kind="scatter")
    data[1, :9] = np.nan
    assert data.lattice.interpolate(joint=True, max_gap=50).isnull().any(
        ["y", "x"]
    ).values.tolist() == [False, True, False]
    for bad in (-1, 2.5, "9"):
        with pytest.raises((TypeError, ValueError), match="max_gap="):
            data.lattice.interpolate(MILD, max_gap=bad)
