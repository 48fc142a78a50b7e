"""A fault in numba's cache costs a compilation, and no more."""

import runpy

import pytest

SOURCE = """
from xrlattice.core.compiled.jit import compiled_loop

@compiled_loop
def double(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loop.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "loop.py"), run_name="builtins")["double"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_anew(load, tmp_path, suffix):
    assert load()(2) == 4
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(b"")
    for hits in (0, 1):
        double = load()
        assert double(3) == 6
        assert len(double.stats.cache_hits) == hits


def test_a_cache_that_cannot_be_written(load, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert load()(2) == 4


def test_a_numba_without_the_private_names_keeps_its_own_cache(load, monkeypatch):
    monkeypatch.delattr("numba.core.caching.Cache.flush")
    monkeypatch.delattr("numba.core.caching._Cache.flush")
    assert load()(2) == 4
    double = load()
    assert double(3) == 6
    assert len(double.stats.cache_hits) == 1
