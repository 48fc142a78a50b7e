"""Arrays that wait on disk: who gets them, and that nothing is left behind."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

from xrlattice.tiling.spill import spilled, spilled_input

VALUES = np.arange(6000.0).reshape(2, 30, 100)[:, ::-1]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    return lambda: list(tmp_path.rglob("*.raw"))


def refuse(*_):
    raise OSError("not on this disk")


@pytest.mark.parametrize(
    ("address", "has_links", "by_link"),
    [
        ("tcp://127.0.0.1:4000", True, True),
        ("tcp://127.0.0.1:4000", False, False),
        ("tls://192.0.2.127:4000", True, False),
    ],
)
def test_a_copy_outlives_the_original(files, monkeypatch, address, has_links, by_link):
    worker = SimpleNamespace(address=address)
    monkeypatch.setitem(sys.modules, "distributed", SimpleNamespace(get_worker=lambda: worker))
    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    array = spilled(VALUES)
    for _ in range(2):
        message = pickle.dumps(array)
        assert (len(message) < VALUES.nbytes) == by_link
        del array
        array = pickle.loads(message)
    assert np.array_equal(array[1, ..., 1:3], VALUES[1, :, 1:3])
    assert len(files()) == 1
    del array
    assert not files()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot lock a folder")
def test_the_files_of_a_killed_process_go_and_those_of_a_running_one_stay(files):
    own = spilled(VALUES)
    code = (
        "import numpy, os; from xrlattice.tiling.spill import spilled; a = spilled(numpy.ones(9))"
    )
    subprocess.run([sys.executable, "-c", f"{code}; os._exit(0)"], check=True)
    assert len(files()) == 2
    subprocess.run([sys.executable, "-c", code], check=True)
    assert len(files()) == 1
    assert np.array_equal(own[...], VALUES)


def test_a_folder_that_was_cleared_away_is_made_again(files):
    first = spilled(VALUES)
    shutil.rmtree(files()[0].parent)
    assert np.array_equal(spilled(VALUES)[...], VALUES)
    del first


def test_a_full_disk_is_named_with_the_remedy(monkeypatch, tmp_path):
    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.raises(OSError, match=f"{tmp_path.name}: not on this disk. Set TMPDIR"):
        spilled(VALUES)


def test_gdal_keeps_no_copy_of_a_spilled_chunk_and_its_limit_stays(tmp_path):
    path, limit = tmp_path / "date.tif", rasterio.env.get_gdal_config("GDAL_CACHEMAX")
    ones, twos = (np.full((256, 256), value, "f4") for value in (1, 2))
    xr.DataArray(ones, {"y": -np.arange(256.0), "x": np.arange(256.0)}).rio.to_raster(path)
    with rasterio.open(path) as file:
        chunk = file.read(1)
        path.write_bytes(path.read_bytes().replace(ones[0].tobytes(), twos[0].tobytes()))
        assert np.array_equal(file.read(1), ones)  # from the cache
        assert np.array_equal(spilled_input(chunk)[...], ones)
        assert np.array_equal(file.read(1), twos)
    assert rasterio.env.get_gdal_config("GDAL_CACHEMAX") == limit
