import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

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
