import pytest

import xrlattice as xl


def names(family, **options):
    return list(xl.Model(family, **options).params.parameter.values)


def test_orders_count_distance_shells():
    assert [len(names(xl.CAR(p))) - 1 for p in range(1, 6)] == [2, 4, 6, 10, 12]
    assert names(xl.CAR(2)) == ["alpha_1_0", "alpha_0_1", "alpha_1_1", "alpha_1_-1", "scale"]
    assert names(xl.DC(2), dims="t") == ["beta_1", "beta_2", "scale"]
    assert len(names(xl.CAR(2), dims=("t", "y", "x"))) == 10


def test_symmetries_tie_coefficients():
    assert names(xl.CAR(2, symmetry="reflection")) == [
        "alpha_1_0",
        "alpha_0_1",
        "alpha_1_1",
        "scale",
    ]
    tied = xl.Model(xl.CAR(2, symmetry="complete"), alpha={(0, 1): 0.1, (-1, 1): 0.05})
    free = xl.Model(xl.CAR(2), alpha={(1, 0): 0.1, (0, 1): 0.1, (1, 1): 0.05, (1, -1): 0.05})
    assert abs(tied.spectrum(6) - free.spectrum(6)).max() < 1e-12


def test_families_are_immutable_values():
    assert {xl.CAR([(0, 1), (-1, 0)])} == {xl.CAR([[1, 0], [0, 1]])}
    assert xl.CAR(1) + (xl.DC(1) + xl.Noise()) == (xl.CAR(1) + xl.DC(1)) + xl.Noise()
    with pytest.raises(AttributeError):
        xl.CAR(1).p = 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xl.CAR(-1), "Order -1 is out of range"),
        (lambda: xl.CAR(1.5), "neither a whole number"),
        (lambda: xl.CAR([(0, 0)]), "zero lag"),
        (lambda: xl.RSD([(1, 0)], [(1,)]), "differ in length"),
        (lambda: xl.CAR(1, symmetry="round"), "symmetry='round'"),
        (lambda: xl.PowerRSD(1, power=-1), "must be positive"),
        (lambda: xl.Model(xl.CAR(1), alpha={(1, 1): 0.1}), "which this family lacks"),
        (lambda: xl.Model(xl.CAR(1), alpha={(1, 0): 0.1, (-1, 0): 0.2}), "different values"),
        (lambda: xl.Model(xl.CAR(1), beta={(1, 0): 0.1}), "no parameter 'beta'"),
        (lambda: xl.Model(xl.CAR(1), scale=0), "scale=0"),
        (lambda: xl.Model(xl.PowerRSD(1)), "Pass power="),
        (lambda: xl.Model(xl.CAR(1) + xl.Noise()), "add the models"),
        (lambda: xl.Model(xl.CAR), "not a family"),
    ],
)
def test_bad_families_and_values_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
