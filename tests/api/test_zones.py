"""Polygons, arrays of fractions, weights and areas."""

import dask
import exactextract
import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import (
    GRASS,
    MILD,
    SMOOTH,
    Tuned,
    covariance_matrix,
    dense_kriging,
    field,
    gaps,
    georeferenced,
    hide,
    never_compute,  # fmt: skip
)
from tests.joint.stacks import clouded, rms, series

SHAPE = (26, 30)
TRUTH = georeferenced(SMOOTH.simulate(SHAPE, seed=0) + 100)
HIDDEN = gaps("cloud", SHAPE, 0.25) | gaps("scatter", SHAPE, 0.05)
DATA = hide(TRUTH, HIDDEN)


def frame(shapes, like=TRUTH):
    """From shapes in cells."""
    moved = gpd.GeoSeries(shapes).affine_transform(like.rio.transform().to_shapely())
    return gpd.GeoDataFrame(geometry=moved.set_crs(like.rio.crs))


ZONES = frame(
    {
        "disc": shapely.Point(12, 11).buffer(7.3),
        "overlapping": shapely.box(8.2, 6.7, 25.5, 14.1),
        "ring": shapely.Point(18, 17).buffer(8).difference(shapely.Point(18, 17).buffer(4.4)),
        "two parts": shapely.MultiPolygon(
            [shapely.box(0.5, 0.5, 4, 9), shapely.box(22, 1.2, 29, 5.1)]
        ),
        "over the edge": shapely.Polygon([(-5, 15), (9, 20.3), (3, 40)]),
        "within a cell": shapely.box(3.2, 3.2, 3.5, 3.6),
    }
)


def fractions(zones, like):
    rows = exactextract.exact_extract(
        like.fillna(0), zones, ["cell_id", "coverage"], output="pandas"
    )
    out = np.zeros((len(zones), like.size))
    for own, cells, cover in zip(out, rows.cell_id, rows.coverage, strict=True):
        own[cells] = cover
    return out


@pytest.mark.parametrize("crs", [32632, 4326, 3857])
@pytest.mark.parametrize("view", [lambda d: d, lambda d: d[::-1, ::-1], lambda d: d.T])
def test_means_of_a_complete_raster_are_those_of_exactextract(crs, view):
    expected = exactextract.exact_extract(TRUTH, ZONES, ["mean", "sum"], output="pandas")
    for how in ("mean", "sum"):
        found = view(TRUTH).lattice.aggregate(zones=ZONES.to_crs(crs), how=how)
        assert found.value.values == pytest.approx(expected[how].values, rel=1e-6)
    assert found.zone.values.tolist() == ZONES.index.tolist()
    assert (found.std_error == 0).all()
    assert found.n_obs.values.tolist() == (fractions(ZONES, TRUTH) > 0).sum(axis=1).tolist()


@pytest.mark.parametrize("tolerance", [None, 0.01], ids=["data solver", "gap solver"])
@pytest.mark.parametrize("model", [SMOOTH, MILD, GRASS], ids=["smooth", "mild", "grass"])
def test_values_and_errors_match_dense_algebra(model, tolerance):
    data = hide(georeferenced(model.simulate(SHAPE, seed=1), north_up=False), HIDDEN)
    like, weights = (
        data[::-1].rio.write_transform(data[::-1].rio.transform(recalc=True)),
        1 + 0 * data.fillna(0) + np.arange(30) / 9,
    )
    zones = frame(
        ZONES.geometry.affine_transform((~TRUTH.rio.transform()).to_shapely()).to_dict(), like
    )
    mean, errors = dense_kriging(covariance_matrix(model, SHAPE), data.values)
    cover = (
        fractions(zones, like).reshape(-1, *SHAPE)[:, ::-1].reshape(len(zones), -1)
        * weights.values.ravel()
    )
    cover /= cover.sum(axis=1, keepdims=True)
    found = Tuned(data, gap_solver=tolerance is not None).aggregate(
        zones=zones, model=model, weights=weights, adaptive=False, tolerance=tolerance
    )
    deviations = np.sqrt(np.abs(np.diag(cover @ errors @ cover.T)))
    excess = abs(found.std_error.values + 1e-5) / (deviations + 1e-5) - 1
    assert np.median(abs(excess)) < 0.03
    assert abs(excess).max() < 0.1
    assert (abs(found.value - cover @ mean.ravel()) <= 0.03 * deviations + 1e-5).all()


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"joint": True}], ids=str)
def test_polygons_fractions_and_labels_agree(options):
    data = georeferenced(clouded(np.exp(series(3, SHAPE) / 30)))
    options = {"model": data.lattice.fit(None if "joint" in options else xl.CAR(1), **options)}
    boxes = frame([shapely.box(0, 0, 30, 13), shapely.box(0, 13, 30, 26)])
    labels = xr.DataArray(np.arange(26)[:, None] // 13 + np.zeros(30, int), dims=("y", "x"))
    masks = labels == xr.DataArray([0, 1], dims="region")
    by_label = data.lattice.aggregate(zones=labels, **options)
    for zones in (boxes, boxes.geometry, masks, masks.transpose("region", ...).values * 0.5):
        xr.testing.assert_allclose(
            data.lattice.aggregate(zones=zones, **options), by_label, rtol=1e-6
        )


@pytest.mark.parametrize("tiles", [None, 40])
@pytest.mark.parametrize("transform", [None, "log"])
def test_lazy_input_stays_lazy_across_regions_and_tiles(tiles, transform):
    data = georeferenced(np.exp(field(SMOOTH, (80, 90), "cloud") / 30))
    zones = frame([shapely.Point(40, 42).buffer(30), shapely.box(3.5, 30, 88, 50)], data)
    fit = data.lattice.fit(xl.PowerRSD(1), tiles=tiles, transform=transform)
    cover, whole = (
        fractions(zones, data),
        data.lattice.aggregate(
            zones=zones, model=data.lattice.fit(xl.PowerRSD(1), transform=transform)
        ),
    )
    with dask.config.set(scheduler=never_compute):
        lazy = Tuned(data.chunk(33), region_cells=40**2).aggregate(zones=zones, model=fit)
    found = lazy.compute(scheduler="processes" if tiles and transform else "sync")
    expected = cover @ data.lattice.interpolate(fit).values.ravel() / cover.sum(axis=1)
    assert (abs(found.value - expected) < 0.05 * found.std_error).all()
    assert found.std_error.values == pytest.approx(
        whole.std_error.values, rel=0.15 if tiles else 0.03
    )
    assert found.n_obs.equals(whole.n_obs)


def test_a_zone_outside_is_nan():
    zones = frame({7: shapely.box(50, 50, 60, 60), 3: shapely.box(1, 1, 5, 5), 9: None})
    found = DATA.lattice.aggregate(zones=zones, model=SMOOTH)
    assert found.value.isnull().values.tolist() == [True, False, True]
    assert found.n_obs.sel(zone=7) == 0
    with pytest.warns(UserWarning, match="None of the 1 zones meets"):
        assert DATA.lattice.aggregate(zones=zones[:1], model=SMOOTH).value.isnull().all()


def globe(step=5.0, start=0.0, poles=False):
    lat = np.arange(-90, 90.1, step) if poles else np.arange(-90 + step / 2, 90, step)
    coords = {"lat": lat, "lon": start + step / 2 + np.arange(0, 360, step)}
    data = xr.DataArray(np.ones((len(lat), len(coords["lon"]))), coords, attrs={"units": "K"})
    return data.copy(data=data * (300 - 50 * np.sin(np.radians(data.lat)) ** 2))


def test_area_weights_on_a_sphere():
    data, whole = globe(1.0), {"lat": 180, "lon": 360}
    found = data.lattice.aggregate(whole, weights="area").value.item()
    assert found == pytest.approx(
        data.weighted(np.cos(np.radians(data.lat))).mean().item(), rel=1e-12
    )
    assert found == pytest.approx(300 - 50 / 3, abs=1e-3)
    for ones in (globe() * 0 + 1, (globe(poles=True) * 0 + 1).T[:, ::-1]):
        total = ones.assign_attrs(units="K").lattice.aggregate(400, weights="area", how="sum").value
        assert total.item() == pytest.approx(510_065_621.724e6)
        assert total.units == "K m2"


def test_area_weights_have_their_error():
    data = globe(12.0)
    data = hide(data + MILD.simulate(data.shape, seed=0).values, gaps("scatter", data.shape, 0.3))
    weights = (np.cos(np.radians(data.lat)) + 0 * data.lon).values.ravel()
    mean, errors = dense_kriging(covariance_matrix(MILD, data.shape), data.values)
    found = data.lattice.aggregate(99, MILD, weights="area", adaptive=False, boundary="plane")
    assert found.value.item() == pytest.approx(weights @ mean.ravel() / weights.sum())
    assert found.std_error.item() == pytest.approx(
        (weights @ errors @ weights) ** 0.5 / weights.sum(), rel=0.03
    )


def test_the_true_areas_of_a_mercator_map():
    edge = 6_378_137 * np.log(np.tan(np.radians(45 + 60 / 2)))
    coords = {"y": (np.arange(300)[::-1] + 0.5) * edge / 300, "x": (np.arange(10) + 0.5) * 1e4}
    ones = xr.DataArray(np.ones((300, 10)), coords).rio.write_crs(3857)
    total = ones.lattice.aggregate(300, weights="area", how="sum").value.item()
    assert total == pytest.approx(6_378_137 * 1e5 * np.sin(np.radians(60)), rel=5e-3)


@pytest.mark.parametrize("start", [0.0, -180.0])
def test_polygons_reach_across_the_seam_of_the_globe(start):
    data = globe(start=start)
    data = data + np.cos(np.radians(data.lon))
    zones = gpd.GeoSeries([shapely.box(-20, 0, 20, 5), shapely.box(170, 0, 200, 5)], crs=4326)
    row = data.sel(lat=2.5).assign_coords(lon=data.lon % 360)
    expected = [
        row[(row.lon < 20) | (row.lon > 340)].mean(),
        row[(row.lon > 170) & (row.lon < 200)].mean(),
    ]
    assert data.lattice.aggregate(zones=zones).value.values == pytest.approx(np.array(expected))


def test_unequal_areas_warn_unless_weights_are_given():
    data = globe()
    north = (data.lat > 0) + 0 * data.lon
    for options in [
        {"block": 6},
        {"zones": north},
        {"zones": north.expand_dims("zone")},
        {"zones": gpd.GeoSeries([shapely.box(0, 40, 9, 60)])},
    ]:
        with pytest.warns(UserWarning, match="differ in area .* weights='area'"):
            plain = data.lattice.aggregate(**options)
        xr.testing.assert_allclose(
            data.lattice.aggregate(**options, weights=xr.ones_like(data)), plain
        )
    assert data.lattice.aggregate({"lon": 6}).value.shape == (36, 12)
    assert data.sel(lat=slice(-10, 10)).lattice.aggregate(4).value.shape == (1, 18)


@given(st.integers(0, 99), st.integers(1, 9))
def test_weighted_blocks_are_those_of_xarray(seed, block):
    weights = TRUTH.copy(data=np.random.default_rng(seed).random(SHAPE))
    blocks = {"y": block, "x": block, "boundary": "pad"}
    expected = (TRUTH * weights).coarsen(**blocks).sum() / weights.coarsen(**blocks).sum()
    assert (
        rms(TRUTH.lattice.aggregate(block, weights=weights).value.values - expected.values) < 1e-9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": fractions(ZONES, TRUTH)[0].reshape(SHAPE)}, "look like fractions"),
        ({"zones": np.full((2, *SHAPE), 3.0)}, "booleans or fractions from 0 to 1"),
        ({"zones": frame([shapely.GeometryCollection([shapely.Point(1, 1)])])}, "collections"),
        ({"zones": [shapely.Point(1, 1)]}, "bare shapes"),
        ({"zones": frame([shapely.Polygon([(0, 0), (5, 5), (5, 0), (0, 5)])])}, "not valid. Mend"),
        ({"zones": ZONES[:0]}, "has no rows"),
        ({"zones": "parcels.gpkg"}, "is a path"),
        ({"block": ZONES}, "Pass geometries as zones="),
        ({"block": 4, "weights": -TRUTH}, "none may be negative"),
        ({"block": 4, "weights": "cos"}, "weights='cos' is not valid"),
        ({"block": 4, "weights": "area", "dims": "x"}, "needs a map"),
        ({"zones": ZONES, "dims": "x"}, "nothing says where the cells"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TRUTH.lattice.aggregate(**options)
