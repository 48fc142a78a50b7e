"""Where a raster lies, judged by GDAL and by geodesic areas."""

import datetime
import warnings

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import MILD, field
from xrlattice.labelled.raster import geotiff

GEOD = pyproj.Geod(ellps="WGS84")
ROTATED_POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def ones(crs, west, south, east, north, side=120):
    x, y = (
        np.linspace(*ends, 2 * count + 1)[1::2]
        for ends, count in [((west, east), side), ((north, south), side)]
    )
    return xr.DataArray(np.ones((side, side)), {"y": y, "x": x}).rio.write_crs(crs)


def areas(data, shapes, crs):
    zones = geopandas.GeoSeries(shapes, crs=crs)
    return data.lattice.aggregate(zones=zones, how="sum", weights="area").value.values


def geodesic_area(shape, crs):
    dense = shapely.segmentize(shape, shape.length / 4000)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return abs(GEOD.polygon_area_perimeter(*to_degrees.transform(*dense.exterior.xy))[0])


def centred(crs, longitude, latitude, reach):
    """A raster that reaches so many metres each way; or the globe, if it is in degrees."""
    if pyproj.CRS(crs).is_geographic:
        return ones(crs, -180 * (longitude < 0), -90, 360 - 180 * (longitude < 0), 90, 720)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    return ones(crs, x - reach, y - reach, x + reach, y + reach)


# Places with CRSs that hold there: the date line, both poles, and a datum with another meridian.
PLACES = [
    (179.9, -17, [4326, 32760, 32701, 3832]),
    (-179.5, 52, [4326, 32660, 3413, 3571]),
    (10, 89.9, [4326, 3413, 3995, 6931]),
    (-60, -89.5, [4326, 3031, 6932]),
    (11, 47, [4326, 3035, 3857, 31251, 27572, "ESRI:54009"]),
]


@settings(max_examples=40)
@given(st.sampled_from(PLACES), st.integers(0, 10**6))
def test_random_polygons_have_their_geodesic_areas_in_any_pair_of_crss(place, seed):
    (longitude, latitude, systems), random = place, np.random.default_rng(seed)
    own, target = (systems[k] for k in random.integers(len(systems), size=2))
    centre = pyproj.Transformer.from_crs(4326, own, always_xy=True).transform(longitude, latitude)
    angles = 2 * np.pi * (np.arange(7) + random.uniform(0, 0.8, 7)) / 7
    reach = random.uniform(0.5, 1, 7) * (2 if own == 4326 else 200_000)
    points = centre + (reach * np.array([np.cos(angles), np.sin(angles)])).T
    points[:, 1] -= (own == 4326) * np.sign(latitude) * max(abs(latitude) - 87.5, 0)
    shape = shapely.Polygon(points)
    found = areas(centred(target, longitude, latitude, 900_000), [shape], own)
    # Within a cell of half a degree beside a pole, the area is far from even.
    share = 0.02 if target == 4326 and abs(latitude) > 80 else 1e-3
    assert found == pytest.approx(geodesic_area(shape, own), rel=share)


@pytest.mark.parametrize(
    ("data", "shape", "crs"),
    [
        (ones(3035, 2e6, 1.5e6, 6.5e6, 4.6e6), shapely.box(-10, 40, 30, 60), 4326),
        (ones(3413, -3e6, -3e6, 3e6, 3e6), shapely.box(-180, 70, 180, 90), 4326),
        (ones(4326, -180, -90, 180, 90, 720), shapely.box(7e5, 1e6, 9e5, 1.2e6), 32660),
        (ones(3857, -20037508, -9e6, 20037508, 9e6, 720), shapely.box(7e5, 1e6, 9e5, 1.2e6), 32660),
    ],
)
def test_edges_are_straight_in_their_own_crs_and_cut_at_the_seam(data, shape, crs):
    assert areas(data, [shape], crs) == pytest.approx(geodesic_area(shape, crs), rel=1e-3)


def test_of_the_whole_world_only_what_overlaps_a_scene_counts():
    world = [
        shapely.box(x, y, x + 60, y + 60) for x in range(-180, 180, 60) for y in (-90, -30, 30)
    ]
    scene = ones(32632, 4e5, 5e6, 5e5, 5.1e6)
    expected = np.full(len(world), np.nan)
    expected[3 * 3 + 2] = geodesic_area(shapely.box(*scene.rio.bounds()), 32632)
    np.testing.assert_allclose(areas(scene, world, 4326), expected, rtol=1e-5)


def in_km(data):
    return data.assign_coords({d: (d, data[d].values / 1000, {"units": "km"}) for d in "xy"})


def test_coordinates_in_km_count_as_such():
    scene, box = ones(32632, 4e5, 5e6, 5e5, 5.1e6), shapely.box(42e4, 503e4, 45e4, 507e4)
    assert areas(in_km(scene), [box], 32632) == pytest.approx(geodesic_area(box, 32632), rel=1e-5)
    coarse = in_km(scene).lattice.aggregate(12).spatial_ref.GeoTransform
    assert list(map(float, coarse.split())) == pytest.approx([4e5, 1e4, 0, 5.1e6, 0, -1e4])
    total = in_km(scene).drop_vars("spatial_ref").lattice.aggregate(120, how="sum", weights="area")
    assert total.value.item() == pytest.approx(1e10)


def test_a_rotated_pole_needs_its_grid_mapping():
    data = ones(4326, -10, -10, 10, 10).drop_vars("spatial_ref").rename(x="rlon", y="rlat")
    data, box = data.assign_attrs(grid_mapping="pole"), shapely.box(14, 48, 20, 53)
    data.encoding = {}
    with pytest.raises(ValueError, match=r"the variable 'pole'.*decode_coords='all'"):
        areas(data, [box], 4326)
    found = areas(data.assign_coords(pole=((), 0, ROTATED_POLE)), [box], 4326)
    assert found == pytest.approx(geodesic_area(box, 4326), rel=1e-3)


def _numbered(folder, transform):
    """Each cell holds its own number."""
    with rasterio.open(
        folder / "in.tif", "w", "GTiff", 20, 16, 1, "EPSG:32632", transform, "float32"
    ) as file:
        file.write(np.arange(320, dtype="f4").reshape(1, 16, 20))
    return rioxarray.open_rasterio(folder / "in.tif").load().squeeze("band", drop=True)


CHANGES = {
    "flip y": lambda data: data.isel(y=slice(None, None, -1)),
    "flip x": lambda data: data.isel(x=slice(None, None, -1)),
    "stride": lambda data: data.isel(x=slice(1, None, 2)),
    "crop": lambda data: data.isel(y=slice(3, -2), x=slice(2, None)),
    "transpose": lambda data: data.T,
    "km": lambda data: in_km(data) if "x" in data.coords else data,
}


@settings(max_examples=30)
@given(
    st.sampled_from([0, 25]),
    st.lists(st.sampled_from(list(CHANGES)), unique=True),
    st.sampled_from([None, "nc", "zarr"]),
    st.booleans(),
)
def test_each_cell_stays_at_its_place_on_the_ground(tmp_path_factory, angle, changes, form, lazy):
    folder = tmp_path_factory.mktemp("place")
    transform = Affine.translation(4e5, 5e6) * Affine.rotation(angle) * Affine.scale(30, -20)
    data = _numbered(folder, transform).rename("a")
    for change in changes:
        data = CHANGES[change](data)
    if form:
        path, data.encoding = folder / f"in.{form}", {"grid_mapping": "spatial_ref"}
        data.attrs = {}
        data.to_netcdf(path) if form == "nc" else data.to_dataset().to_zarr(path)
        data = xr.load_dataset(path, decode_coords="all").a
    data = data.chunk(7) if lazy else data
    numbers = data.values.ravel()[[0, 5, -1]].astype(int)
    ground = np.transpose(transform * (numbers % 20 + 0.5, numbers // 20 + 0.5))

    spots = geopandas.GeoSeries(shapely.buffer(shapely.points(ground), 2), crs=32632).to_crs(4326)
    assert data.lattice.aggregate(zones=spots).value.values == pytest.approx(numbers)
    filled, blocks = data.lattice.interpolate(MILD), data.lattice.aggregate(1).value
    for result in (filled, geotiff.north_up(blocks)):
        geotiff.write(result.compute(), folder / "out.tif")
        with rasterio.open(folder / "out.tif") as file:
            assert np.ravel(list(file.sample(ground))).tolist() == numbers.tolist()
    if not angle and "km" not in changes:
        filled.transpose("y", "x").to_netcdf(folder / "out.nc")
        with rasterio.open(f"netcdf:{folder / 'out.nc'}:a") as file:
            assert np.ravel(list(file.sample(ground))).tolist() == numbers.tolist()


def _item(path, data):
    import pystac

    footprint, schema = data.rio.transform_bounds(4326), "projection/v1.1.0/schema.json"
    about = {
        "proj:epsg": data.rio.crs.to_epsg(),
        "proj:shape": list(data.shape),
        "proj:transform": list(data.rio.transform())[:6],
        "view": {"azimuth": None},
    }
    item = pystac.Item(
        "a", shapely.box(*footprint).__geo_interface__, footprint, datetime.datetime(2024, 5, 1),
        about, stac_extensions=[f"https://stac-extensions.github.io/{schema}"],
    )  # fmt: skip
    item.add_asset("red", pystac.Asset(str(path), media_type="image/tiff", roles=["data"]))
    return item


def _by_odc(path, data):
    import odc.stac

    return odc.stac.load([_item(path, data)], dtype="float64", nodata=np.nan).red


def _by_stackstac(path, data):
    stackstac = pytest.importorskip("stackstac", reason="stackstac needs pandas 2")
    return stackstac.stack([_item(path, data).to_dict()], rescale=False)


def _as_stackstac_would(path, data):
    corners = {"x": data.x.values - 15, "y": data.y.values + 15, "view": ((), {"azimuth": None})}
    attrs = {"crs": f"epsg:{data.rio.crs.to_epsg()}", "transform": data.rio.transform()}
    return xr.DataArray(data.values, corners, data.dims, attrs=attrs)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning:stackstac")
@pytest.mark.parametrize("load", [_by_odc, _by_stackstac, _as_stackstac_would])
def test_stac_loaders_give_the_parcel_means_of_the_files(tmp_path, load):
    x, y = 600_015.0 + 30 * np.arange(30), 5_099_985.0 - 30 * np.arange(24)
    data = xr.DataArray(field(shape=(24, 30), kind="cloud").values, {"y": y, "x": x})
    data = data.rio.write_crs(32632).rio.write_nodata(np.nan)
    data.rio.to_raster(tmp_path / "red.tif")
    parcels = [shapely.box(600_100 + k, 5_099_500, 600_400 + k, 5_099_900) for k in (0, 250)]
    zones = geopandas.GeoSeries(parcels, crs=32632).to_crs(4326)
    loaded = load(tmp_path / "red.tif", data)
    loaded.lattice.krige(MILD).to_netcdf(tmp_path / "out.nc")
    saved = xr.load_dataset(tmp_path / "out.nc", decode_coords="all")
    assert saved.std_error.rio.crs == data.rio.crs
    expected, *found = (
        each.lattice.aggregate(model=MILD, zones=zones).value.values.ravel()
        for each in (data, loaded, saved.prediction)
    )
    np.testing.assert_allclose(found, [expected] * 2, rtol=1e-4)
    coarse = loaded.lattice.aggregate(6, MILD).value.rio.transform(recalc=True)
    assert coarse.almost_equals(data.rio.transform() * Affine.scale(6))


@pytest.mark.parametrize(("code", "warns"), [(32633, False), (25833, False), (32634, True)])
def test_a_raster_with_the_same_coordinates_in_another_zone_is_not_taken_silently(code, warns):
    data = field(MILD, (12, 12)).assign_coords(y=5.3e6 - 30 * np.arange(12))
    data = data.assign_coords(x=6e5 + 30 * np.arange(12)).rio.write_crs(32633)
    other = data.notnull().rio.write_crs(code)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data.where(data < 1).lattice.interpolate(MILD, where=other)
    assert ["zone 34N" in str(own.message) for own in caught] == [True] * warns


def test_a_crs_in_the_attributes_needs_no_transform():
    data, box = ones(3857, 0, 8e6, 1e5, 8.1e6), shapely.box(0.2, 58.2, 0.6, 58.4)
    bare = data.drop_vars("spatial_ref").drop_encoding().assign_attrs(crs="EPSG:3857")
    assert bare.rio.crs == data.rio.crs
    np.testing.assert_allclose(areas(bare, [box], 4326), geodesic_area(box, 4326), rtol=1e-3)


@pytest.mark.parametrize("shift", [0, 5])
def test_corners_are_told_from_centres_beside_a_grid_mapping(shift):
    coords = {"y": 5e6 - 10 * np.arange(8) - shift, "x": 4e5 + 10 * np.arange(8) + shift}
    data = xr.DataArray(np.arange(64.0).reshape(8, 8), coords).rio.write_crs(32632)
    data.attrs["transform"] = Affine(10, 0, 4e5, 0, -10, 5e6)
    cell = geopandas.GeoSeries([shapely.box(400_020, 4_999_980, 400_030, 4_999_990)], crs=32632)
    assert data.lattice.aggregate(zones=cell).value.item() == pytest.approx(10)


@pytest.mark.parametrize("crs", [3413, 3031, 6931])
@pytest.mark.parametrize("side", [40, 100])
def test_a_square_round_the_pole_keeps_every_cell(crs, side):
    attrs = {key: value for key, value in pyproj.CRS(crs).to_cf().items() if "_name" not in key}
    attrs["grid_mapping_name"] = pyproj.CRS(crs).to_cf()["grid_mapping_name"]
    del attrs["crs_wkt"]
    km = 25 * (np.arange(side) - side / 2 + 0.5)
    coords = {dim: (dim, km, {"units": "km"}) for dim in "yx"} | {"crs": ((), 0, attrs)}
    data = xr.DataArray(np.ones((side, side)), coords, ("y", "x"))
    square = geopandas.GeoSeries([shapely.box(-5e5, -5e5, 5e5, 5e5)], crs=crs)
    assert data.lattice.aggregate(zones=square, how="sum").value == pytest.approx(1600, abs=0.1)
