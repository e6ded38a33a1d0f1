"""The value to a holder who does not see the factors."""

import pytest

import torchfgmc as fg

STORAGE = fg.Storage(fg.Schedule(end=30 / 365, every="day"), 5, 1, 1, end_inventory=0)


def test_a_filter_earns_more_than_the_spot_alone_and_less_than_the_factors():
    model = fg.SpotModel([fg.GaussianOU(1.0, 0.7), fg.GaussianOU(190, 1.5)], 4.0)
    engine = fg.LeastSquaresMonteCarlo(5000, seed=0, n_fit_paths=5000, hedges=3)
    result = fg.price(STORAGE, model, engine)
    assert "sees the model's factors" in repr(result)
    assert "prices_only" in result.assumes
    filtered = result.prices_only(5000, seed=0)
    spot = model.simulate(STORAGE.times, 20_000, seed=1)
    unfiltered = engine.price_paths(STORAGE, spot, spot[..., None])
    assert unfiltered.value + 4 * unfiltered.stderr < filtered.value < result.value - 10 * filtered.stderr
    assert unfiltered.assumes is None


def test_factors_that_the_spot_shows_lose_nothing():
    """Two factors of one speed are one factor, whose value is known from its lattice."""
    one = fg.price(STORAGE, fg.SpotModel(fg.GaussianOU(50, 1.0), 4.0))
    assert one.prices_only().value == one.value
    two = fg.SpotModel([fg.GaussianOU(50, 0.6), fg.GaussianOU(50, 0.8)], 4.0)
    found = fg.price(STORAGE, two, fg.LeastSquaresMonteCarlo(100, seed=0, n_fit_paths=100)).prices_only(5000, seed=0)
    assert found.value.item() == pytest.approx(one.value.item(), abs=4 * found.stderr.item() + 0.01 * one.value.item())
