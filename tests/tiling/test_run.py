"""The driver by itself, on a job whose result is known."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xrlattice.labelled.raster.read import read_raster
from xrlattice.tiling import spans
from xrlattice.tiling.run import WindowJob, run_job
from xrlattice.tiling.tiles import Extent, Tiling


@dataclasses.dataclass(frozen=True)
class RootOfRunningSum(WindowJob):
    """Needs all dates at once, overlaps its neighbours, and ends with a step that is not linear."""

    tiling: Tiling
    title = "test"
    outputs = property(lambda self: {"sum": (), "cover": ()})

    def solve(self, index, tile, layers, context):
        own = spans.box(tile.support, tile.window)
        total = np.cumsum(layers["values"] * layers["weight"], axis=0)[own]
        return {"sum": total, "cover": np.ones(total.shape)}

    def finalise(self, blended):
        return {"root": np.sqrt(blended["sum"] / blended["cover"])}


@pytest.mark.parametrize("lazy", [False, True])
@given(
    side=st.integers(3, 12), margin=st.integers(0, 3), wrap=st.booleans(), chunk=st.integers(1, 9)
)
def test_a_unit_of_several_layers_is_solved_blended_and_finalised(lazy, side, margin, wrap, chunk):
    values = np.random.default_rng(side).uniform(1, 2, (2, 4, 11))
    data = xr.DataArray(values, dims=("band", "time", "x"))
    raster = read_raster(data.chunk(time=1, x=chunk) if lazy else data, "x")
    layers = {"values": raster.values, "weight": raster.align(data[0, 0], "weight")}
    extents = [
        Extent(*(spans.widened(core, m, 11, wrap) for m in (margin + 2, margin, 0)))
        for core in spans.spans_of(spans.edges(11, side))
    ]
    tiling = Tiling([extents], [side], *[(11 if wrap else None,)] * 2).across(4)
    root = run_job(RootOfRunningSum(tiling), layers, lazy=lazy)["root"]
    assert hasattr(root, "dask") == lazy
    np.testing.assert_allclose(root, np.sqrt(np.cumsum(values * values[0, 0], axis=1)))
