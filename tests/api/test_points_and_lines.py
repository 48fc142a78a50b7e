import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import SMOOTH, field, georeferenced

FULL = georeferenced(field(SMOOTH, (12, 15)), cell=(20.0, 30.0))
WEST, SOUTH, EAST, NORTH = FULL.rio.bounds()
CELLS = shapely.box(*(a + d for d in ([-15, -10], [15, 10]) for a, d in zip(
    np.meshgrid(FULL.x, FULL.y), d, strict=True
)))  # fmt: skip
GLOBE = xr.DataArray(
    np.tile(np.arange(36.0), (18, 1)), {"lat": np.arange(-85, 90, 10), "lon": np.arange(5, 360, 10)}
)


@given(st.integers(0, 10**6), st.sampled_from([32632, 4326, 3035]), st.booleans())
def test_points_take_their_cell_and_lines_their_length_in_each(seed, crs, turned):
    random = np.random.default_rng(seed)
    point = random.uniform([WEST, SOUTH], [EAST, NORTH])
    line = shapely.LineString([point, *random.uniform(point - 400, point + 400, (3, 2))])
    zones = geopandas.GeoSeries([shapely.Point(point), line, CELLS[2, 3], None], crs=32632)
    data = FULL[::-1].transpose() if turned else FULL
    sums = data.lattice.aggregate(zones=zones.to_crs(crs), how="sum").value.values
    means = data.lattice.aggregate(zones=zones.to_crs(crs)).value.values
    lengths = shapely.length(line & CELLS)
    assert means[0] == FULL.sel(x=point[0], y=point[1], method="nearest")
    assert sums[1] == pytest.approx(
        (lengths * FULL.values).sum(), abs=1e-3 * (lengths * abs(FULL.values)).sum()
    )
    assert means[1] == pytest.approx(np.average(FULL, weights=lengths), abs=0.01)
    assert means[2] == pytest.approx(FULL[2, 3].item(), rel=1e-4)
    assert np.isnan(means[3])


def test_a_station_under_cloud_has_the_fill_of_its_cell_and_one_outside_has_none():
    data = FULL.where(FULL.x != FULL.x[4])
    places = [(FULL.x[4], FULL.y[5]), (EAST, NORTH), (EAST + 1, NORTH)]
    zones = geopandas.GeoSeries(shapely.points(places), list("abc"), 32632)
    cells = data.lattice.krige(SMOOTH, adaptive=False)
    for own in (data, data.chunk(5)):
        found = own.lattice.aggregate(zones=zones, model=SMOOTH, adaptive=False)
        assert found.value[0] == pytest.approx(cells.prediction[5, 4].item())
        assert found.std_error[0] == pytest.approx(cells.std_error[5, 4].item(), rel=0.05)
        assert found.value[1] == FULL[0, -1]
        assert found.value[2].isnull()
        assert found.n_obs.values.tolist() == [0, 1, 0]


def test_points_all_over_the_world_miss_a_scene():
    places = shapely.points(*np.meshgrid(np.arange(-171, 180, 10.0), np.arange(-85, 90, 10.0)))
    with pytest.warns(UserWarning, match="None of the 648 zones"):
        found = FULL.lattice.aggregate(zones=geopandas.GeoSeries(places.ravel(), crs=4326))
    assert found.value.isnull().all()


def test_a_track_across_the_date_line_has_its_length_on_the_globe():
    track = shapely.LineString([(5e5, 1e5), (1.2e6, 2e5)])
    zones = geopandas.GeoSeries([track, shapely.Point(1.2e6, 2e5)], crs=32660)
    ends = shapely.get_coordinates(zones[:1].to_crs(4326)).ravel()
    found = xr.ones_like(GLOBE).lattice.aggregate(zones=zones, how="sum").value
    assert found[0] == pytest.approx(pyproj.Geod(ellps="WGS84").inv(*ends)[2], rel=1e-4)
    assert GLOBE.lattice.aggregate(zones=zones).value[1] == 18
