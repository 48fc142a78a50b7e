import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.series import MODELS, simulate, transfer
from xrlattice.api.varma import kronecker_indices


def exact_indices(ar, ma):
    """From the exact correlations and inverse correlations, by a fine FFT."""
    filters = transfer(ar, ma, 4096)
    spectrum = filters @ np.array([[1, 0.3], [0.3, 2]]) @ filters.conj().swapaxes(1, 2)
    sides = [spectrum, np.linalg.inv(spectrum).swapaxes(1, 2)]
    tables = [
        np.fft.ifft(each, axis=0).real[np.arange(-9, 10)].transpose(1, 2, 0) for each in sides
    ]
    return [kronecker_indices(table, 1e14, 4, 0.01).indices.tolist() for table in tables]


def hankel_indices(responses):
    """The rows of the Hankel matrix of the impulse responses that those before do not span."""
    rows = np.block([[responses[i + j + 1] for j in range(6)] for i in range(5)])
    ranks = [np.linalg.matrix_rank(rows[:k], 1e-9) if k else 0 for k in range(len(rows) + 1)]
    return np.diff(ranks).reshape(5, 2).sum(axis=0).tolist()


@pytest.mark.parametrize("name", MODELS)
def test_exact_correlations_give_the_known_indices(name):
    ar, ma, expected = MODELS[name]
    assert exact_indices(ar, ma) == expected
    assert sum(expected[0]) == sum(expected[1])


@given(st.integers(0, 999))
def test_both_sides_are_those_of_the_impulse_responses(seed):
    random = np.random.default_rng(seed)
    ar, ma = random.uniform(0.1, 0.24, (2, 2, 2, 2)) * random.choice([-1, 0, 0, 0, 1], (2, 2, 2, 2))
    responses = np.fft.ifft(transfer(ar, ma, 4096), axis=0).real
    singular = np.linalg.svd(
        np.block([[responses[i + j + 1] for j in range(6)] for i in range(6)])
    )[1]
    left, right = exact_indices(ar, ma)
    if not ((singular > 1e-12) & (singular < 1e-4)).any():  # else the degree is itself in doubt
        assert [left, right] == [
            hankel_indices(responses),
            hankel_indices(responses.swapaxes(1, 2)),
        ]
        assert sum(left) == sum(right) == np.count_nonzero(singular > 1e-9)


@pytest.mark.filterwarnings("ignore:A Kronecker index")
@pytest.mark.parametrize("name", MODELS)
def test_both_sides_are_right_in_most_series(name):
    ar, ma, expected = MODELS[name]
    found = [
        simulate(ar, ma, 20_000, seed).lattice.varma_orders(joint="name") for seed in range(40)
    ]
    assert sum(each.kronecker_index.values.tolist() == expected for each in found) >= 34


def test_the_result_is_labelled_and_has_its_tests():
    data = simulate(*MODELS["sides differ"][:2], 20_000, 0).assign_coords(name=["a", "b"])
    data = data.assign_coords(time=np.arange(20_000))
    found = data.lattice.varma_orders(joint="name")
    assert found.kronecker_index.sel(side="left", name="a") == 2
    assert (found.p_value > 0.01).all()
    assert (found.p_value_by_lead.where(found.lead < found.kronecker_index) > 0.01).sum() == 0
    assert found.p_value_by_lead.count() == (found.kronecker_index + 1).sum()
    other = (data * xr.DataArray([1e-6, 1e4], dims="name") + 5).T[::-1].chunk(999)
    xr.testing.assert_allclose(other.lattice.varma_orders(joint="name"), found, atol=1e-6)


def test_each_fault_is_named():
    data = simulate(*MODELS["VAR(2)"][:2], 3000, 0)
    with pytest.warns(UserWarning, match="left and the right side reaches max_order=1"):
        assert (data.lattice.varma_orders(joint="name", max_order=1).kronecker_index == 1).all()
    for bad, message in [
        (data[0], "not a vector series"),
        (data.expand_dims(x=3), "not a vector series"),
        (data[:, :150], "too short: it has 150 steps.* need 200"),
        (data.where(data < 3), "missing values"),
        (data * xr.DataArray([1, 0], dims="name"), "is constant"),
        (xr.concat([data, data[:1]], "name"), "singular"),
    ]:
        with pytest.raises(ValueError, match=message):
            bad.lattice.varma_orders(joint="name")
    for options in ({"level": 2}, {"level": None}, {"max_order": 0}):
        with pytest.raises(ValueError, match=f"{next(iter(options))}="):
            data.lattice.varma_orders(joint="name", **options)


def test_dims_names_the_steps_whatever_their_name():
    data = simulate(*MODELS["sides differ"][:2], 20_000, 0).rename(time="depth")
    found = data.lattice.varma_orders(joint="name", dims="depth")
    assert found.kronecker_index.values.tolist() == MODELS["sides differ"][2]
