import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import xrlattice as xl
from tests.helpers import GRASS, field
from xrlattice.core.threads import serial
from xrlattice.single.kriging.solver import Kriging


def test_two_threads_solve_at_the_same_time(monkeypatch):
    both, solve = threading.Barrier(2), Kriging.solve

    def meet(system, data):
        both.wait(timeout=60)
        return solve(system, data)

    monkeypatch.setattr(Kriging, "solve", meet)
    data = field(GRASS, kind="cloud")
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: data.lattice.interpolate(GRASS), range(2))
    assert first.equals(second)


def test_a_fit_does_not_depend_on_the_number_of_threads():
    data, family = field(GRASS, (60, 60), "scatter"), xl.CAR(1) + xl.Noise()
    with serial():
        alone = data.lattice.fit(family)
    np.testing.assert_array_equal(data.lattice.fit(family).params, alone.params)


def run(script):
    """In a process of its own, as the suite holds the BLAS limit from start to end."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    command = [sys.executable, "-c", script]
    return json.loads(subprocess.check_output(command, env=environment, timeout=240))


BLAS_LIMITS = """
import json, threading, dask, scipy.linalg, threadpoolctl
from xrlattice.core.threads import serial

def blas_threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return max((library["num_threads"] for library in libraries), default=1)

def task(number):
    with serial():
        both.wait()
        return blas_threads()

def work():
    with serial():
        both.wait()
        both.wait()

seen, both = {"before": blas_threads()}, threading.Barrier(2, timeout=60)
seen["dask"] = dask.compute(*map(dask.delayed(task), range(2)), num_workers=2)
with serial():
    seen["main"] = blas_threads()
seen["after"] = blas_threads()

# The user's limit begins during our work and ends after it; then the other way round.
thread = threading.Thread(target=work)
thread.start(), both.wait()
with threadpoolctl.threadpool_limits(3):
    both.wait(), thread.join()
    seen["theirs"] = blas_threads()
seen["restored"] = [blas_threads()]
with threadpoolctl.threadpool_limits(1):
    thread = threading.Thread(target=work)
    thread.start(), both.wait()
both.wait(), thread.join()
seen["restored"].append(blas_threads())
print(json.dumps(seen))
"""


def test_blas_is_kept_to_one_thread_and_the_users_setting_survives():
    seen = run(BLAS_LIMITS)
    if seen.pop("before") == 1:
        pytest.skip("this BLAS has one thread anyway")
    assert seen == {"dask": [1, 1], "main": 1, "after": 2, "theirs": 3, "restored": [2, 2]}


FORKED_AND_LATE = """
import json, multiprocessing, threading, xrlattice as xl

data = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3}).simulate((60, 120), seed=0)

def deviance():
    return data.lattice.fit(xl.CAR(1), tiles=60).deviance.sum().item()

def after_the_main_thread():
    threading.main_thread().join()
    print(json.dumps([*found, deviance()]))

found = [deviance()]
with multiprocessing.get_context("fork").Pool(1) as pool:
    found.append(pool.apply_async(deviance).get(120))
threading.Thread(target=after_the_main_thread).start()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_and_a_thread_that_outlives_the_main_one():
    first, *others = run(FORKED_AND_LATE)
    assert others == pytest.approx([first, first], rel=1e-9)
