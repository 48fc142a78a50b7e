"""A fault in numba's cache costs a compilation, and compiling leaves Python as it was."""

import gc
import runpy

import numba
import pytest

from xrlattice.core.compiled import jit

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


@pytest.mark.parametrize("was_enabled", [True, False])
@pytest.mark.parametrize("argument", [2, "a value that does not compile"])
def test_the_garbage_collector_pauses_only_while_a_loop_compiles(was_enabled, argument, request):
    seen = []

    def halved(x):
        raise NotImplementedError

    @numba.extending.overload(halved)
    def _(x):
        seen.append(gc.isenabled())
        return lambda x: x / 2

    def loop(x):
        return halved(x)

    loop.__module__ = jit.__name__
    request.addfinalizer(gc.enable)
    (gc.enable if was_enabled else gc.disable)()
    if argument == 2:
        assert numba.njit(loop)(argument) == 1
    else:
        with pytest.raises(numba.TypingError):
            numba.njit(loop)(argument)
    assert set(seen) == {False}
    assert gc.isenabled() == was_enabled
