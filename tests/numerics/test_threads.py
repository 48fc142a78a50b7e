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
from xrlattice.numerics.kriging import Kriging
from xrlattice.numerics.threads import serial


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


OVERLAPPING_TASKS = """
import json, scipy.linalg, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from xrlattice.numerics.threads import serial

def blas_threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return max((library["num_threads"] for library in libraries), default=1)

def on(thread, *call):
    return thread.submit(*call).result()

first, second = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
seen = {"before": blas_threads()}
with serial():
    seen["main"] = blas_threads()
one, other = serial(), serial()
on(first, one.__enter__)
on(second, other.__enter__)
seen["first"] = on(first, blas_threads)
on(first, one.__exit__, None, None, None)
seen["second"] = on(second, blas_threads)
on(second, other.__exit__, None, None, None)
seen["after"] = [blas_threads(), on(first, blas_threads), on(second, blas_threads)]
print(json.dumps(seen))
"""


def test_overlapping_tasks_keep_blas_to_one_thread_and_then_give_it_back():
    # A process of its own, as the suite holds the limit from start to end.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    command = [sys.executable, "-c", OVERLAPPING_TASKS]
    seen = json.loads(subprocess.check_output(command, env=environment))
    if seen["before"] == 1:
        pytest.skip("this BLAS has one thread anyway")
    assert seen == {"before": 2, "main": 1, "first": 1, "second": 1, "after": [2, 2, 2]}
