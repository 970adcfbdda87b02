import xarray as xr

import yaglom as yg


def test_a_result_is_what_the_public_constructor_would_build(monkeypatch):
    def ask():
        return yg.evolve(yg.example("predator-prey", N=10), [0.1, 0.2])

    quick, direct = ask(), xr.Dataset._construct_direct
    xr.testing.assert_identical(quick, xr.Dataset(quick.data_vars, quick.coords, quick.attrs))

    def changed(*arguments, **keywords):
        if len(arguments) == 1 and "coord_names" in keywords:
            raise TypeError("a later xarray takes other arguments")
        return direct(*arguments, **keywords)

    monkeypatch.setattr(xr.Dataset, "_construct_direct", changed)
    xr.testing.assert_identical(quick, ask())


def test_a_small_variance_keeps_its_digits_beside_a_huge_mean():
    walk = yg.JumpProcess(reactions=["-> X; 3", "X -> ; 2"], initial={"X": 10**15})
    assert abs(yg.evolve(walk, [1.0]).covariance.item() - (3 + 2)) < 1e-6
