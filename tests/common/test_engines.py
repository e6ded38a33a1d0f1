"""Each engine agrees with another on every kind of model, or says why it does not take it."""

import re

import pytest
import torch
from common.kinds import KINDS, TIMES, by_series, curve_of, names_of, reference, volatility_of

import torchfgmc as fg

from references import assert_mean, assert_within_errors


def strike_of(model):
    return curve_of(model, names_of(model)[-1], TIMES[-1]).item()


def across(model):
    """A contract on all of its series, with a strike at the money."""
    first, *_ = names = names_of(model)
    if len(names) == 1:
        return fg.Asian(strike_of(model), TIMES)
    strike = strike_of(model) - curve_of(model, first, TIMES[-1]).item()
    return fg.Spread(strike, TIMES[-1], fg.Spot(names[-1]), fg.Spot(first))


def test_fourier_and_every_way_of_sampling_agree(kind, model):
    name = names_of(model)[-1]
    future = fg.Future("2027-02-04", "2027-02-07", commodity=name)
    book = [fg.European(strike_of(model), TIMES[-1], underlying=one) for one in (fg.Spot(name), future)]
    exact = reference(fg.Book(book), model)
    assert (fg.Fourier().obstacle(book[0], model) or "").endswith(KINDS[kind].refusals.get("fourier", ""))
    assert exact.stderr.any() == ("fourier" in KINDS[kind].refusals)
    error = exact.stderr + (0.0 if exact.error is None else exact.error / 4)
    plain = fg.price([*book, across(model)], model, fg.MonteCarlo(8192, seed=0))
    assert_within_errors(plain.value[:2], exact.value, plain.stderr[:2] + error)
    for option in "antithetic", "sobol":
        found = fg.price([*book, across(model)], model, fg.MonteCarlo(8192, seed=1, **{option: True}))
        assert_within_errors(found.value[:2], exact.value, found.stderr[:2] + error)
        assert_within_errors(found.value, plain.value, found.stderr.hypot(plain.stderr))
    if (reason := fg.Fourier().obstacle(across(model), model)) is None:
        assert_within_errors(plain.value[2], fg.price(across(model), model, fg.Fourier(1e-6)).value, plain.stderr[2])
    else:
        assert re.search("regimes|several models or clocks|sums exponentials|stack form", reason)


def test_greeks_are_bumps(model):
    contract = across(model)
    engine = fg.MonteCarlo(1024, seed=0)
    found = fg.greeks(contract, model, engine)
    values = model.named_parameters()
    slopes = {name: found.sensitivities[name].value for name in (volatility_of(model), "rate")}
    if "correlation" in values:
        slopes["correlation"] = found.sensitivities["correlation"].value
    curves = model.curve_parameters()
    slopes |= zip(curves, found.delta.value.split([values[name].numel() for name in curves]), strict=True)
    step = 1e-5
    for name, slope in slopes.items():
        bumped = torch.stack([values[name] * (1 + step), values[name] * (1 - step)])
        up, down = fg.price(contract, model.with_parameters({name: bumped}), engine).value
        assert (slope * values[name]).sum().item() == pytest.approx(((up - down) / (2 * step)).item(), rel=0.02), name


def test_a_swing_with_a_right_for_every_date_is_a_strip(kind, model):
    name = names_of(model)[-1]
    strike = strike_of(model)
    calls = [fg.European(strike, time, underlying=fg.Spot(name)) for time in TIMES]
    total = reference(fg.Book(calls), model).total
    strip = total.value
    swing = fg.Swing(strike, TIMES, max_rights=len(TIMES), commodity=name)
    sampled = fg.price(swing, model, fg.LeastSquaresMonteCarlo(4000, seed=0, n_fit_paths=2000))
    assert_within_errors(sampled.value, strip, sampled.stderr + total.stderr + 1e-4 * strip)
    lattice = fg.DynamicProgramming(0.01)
    if cause := KINDS[kind].refusals.get("lattice"):
        with pytest.raises(ValueError, match=cause):
            fg.price(swing, model, lattice)
    else:
        assert fg.price(swing, model, lattice).value.item() == pytest.approx(strip.item(), rel=0.01)


def test_an_auction_earns_the_best_spread_of_its_hours(model):
    """A battery that is empty at both ends of two hours earns the rise from one to the other."""
    name = names_of(model)[-1]
    hours = ["2027-02-01 16:00", "2027-02-01 17:00"]
    battery = fg.Battery(hours, 1, 1, commodity=name)
    found = fg.price(battery, model, fg.DayAheadMonteCarlo(1000, seed=0))
    prices = by_series(model.simulate(hours, 10_000, seed=1))[..., -1]
    cash = torch.relu((prices * model.prepare().discount(model.timeline.grid(hours))).diff()[:, 0])
    assert_within_errors(found.value, cash.mean(), found.stderr.hypot(cash.std() / len(cash) ** 0.5) + 1e-6)


def test_risk_is_that_of_the_paths(model):
    names = names_of(model)
    book = fg.Book([fg.European(0.0, TIMES[-1], underlying=fg.Spot(name)) for name in names], [1, -2][: len(names)])
    found = fg.risk(book, model, 0.9, 4000, seed=0)
    prices = by_series(model.simulate(TIMES[-1:], 40_000, seed=1))[:, 0]
    cash = prices @ book.quantities * model.prepare().discount(model.timeline.grid(TIMES[-1:]))
    assert_within_errors(found.var.value, cash.mean() - cash.quantile(0.1), 1.05 * found.var.stderr)
    assert_mean((found.pnl - found.pnl.mean()) ** 2, cash.var())
