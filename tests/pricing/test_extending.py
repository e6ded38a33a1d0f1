"""A user's own contracts, laws and engines are priced as they are written."""

import math
from typing import ClassVar

import pytest
import torch
from torch.distributions import constraints

import torchfgmc as fg

from references import tensor

MODEL = fg.SpotModel(fg.GaussianOU(4, 1), 30.0)
CAPPED = fg.price([fg.European(30.0, 1.0), fg.European(31.0, 1.0)], MODEL, fg.Fourier()).value @ tensor([1, -1])


class CappedPayoff(fg.European):
    def payoff(self, *prices):
        return super().payoff(*prices).clamp(max=1)


class CappedCashFlows(fg.European):
    def cash_flows(self, prices, step):
        return super().cash_flows(prices, step).clamp(max=1)


class CappedByTheReleasedHook(fg.European):
    def _cash(self, prices, step=None):
        return super()._cash(prices, step).clamp(max=1)


class Cap:
    def _index(self, prices):
        return prices[0].clamp(max=31)


class CappedByAMixin(Cap, fg.European):
    pass


class Lookback(fg.Option):
    def __init__(self, strike, times):
        super().__init__(strike, "call")
        self.set_fixings(times, [fg.Spot()])

    def index_of(self, prices):
        return prices[0].amax(-1, keepdim=True)


@pytest.mark.parametrize("kind", [CappedPayoff, CappedCashFlows, CappedByTheReleasedHook, CappedByAMixin])
def test_a_subclass_is_priced_as_written(kind):
    torch.manual_seed(0)
    alone, in_a_book = fg.price(kind(30.0, 1.0), MODEL), fg.price([kind(30.0, 1.0)] * 4, MODEL)
    for result in alone, in_a_book:
        assert ((result.value - CAPPED).abs() < 4 * result.stderr).all()
    with pytest.raises(ValueError, match="Fourier cannot price"):
        fg.price(kind(30.0, 1.0), MODEL, fg.Fourier())


def test_a_payoff_of_ones_own_gets_greeks_that_allow_for_jumps():
    class Jumping(fg.European):
        def payoff(self, *prices):
            return (super().payoff(*prices) > 0).double()

    found = fg.greeks(Jumping(30.0, 1.0), MODEL, fg.MonteCarlo(10**5, seed=0)).delta
    assert (found.value - fg.greeks(fg.Digital(30.0, 1.0), MODEL).delta.value).abs() < 4 * found.stderr


def test_a_sum_of_payments_cannot_stand_for_them():
    class Capped(fg.OptionStrip):
        def payoff(self, *prices):
            return super().payoff(*prices).clamp(max=1)

    with pytest.raises(ValueError, match="Override cash_flows"):
        fg.price(Capped(30.0, [0.5, 1.0]), MODEL)


def test_a_declared_index_opens_the_fourier_engine():
    class Ratio(fg.Option):
        def __init__(self):
            super().__init__(0.0, "call")
            self.set_fixings(0.25, [fg.Forward(0.3), fg.Forward(1.0)])

        def index_of(self, prices):
            return 2 * prices[0] - 1.9 * prices[1]

        def declare(self):
            return fg.Declarations(fg.LinearIndex(self.strike, self.kind, weights=(2.0, -1.9)))

    exact, sampled = fg.price(Ratio(), MODEL, fg.Fourier()), fg.price(Ratio(), MODEL, fg.MonteCarlo(10**5, seed=0))
    assert (exact.value - sampled.value).abs() < 4 * sampled.stderr


def test_a_contract_of_ones_own_can_be_hedged():
    hedger = fg.Hedger(MODEL, Lookback(30.0, [0.05, 0.1]), [fg.Forward(0.1)])
    batch = hedger.datamodule(batch_size=500).batch("test", 0)
    assert hedger.loss(batch).item() == pytest.approx((batch.spot[:, 1:].amax(1) - 30).relu().var().item(), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (lambda maturity=0.1: fg.European(30.0, maturity), "maturity", 1.0),
        (lambda strike=30.0: fg.European(strike, 0.5), "strike", [28.0, 33.0]),
        (lambda underlying=None: fg.Digital(30.0, 0.5, underlying=underlying), "underlying", fg.Forward(0.7)),
        (
            lambda far=0.6: fg.CalendarSpread(0.0, 0.2, fg.Forward(0.3), far if far != 0.6 else fg.Forward(far)),
            "far",
            fg.Forward(2.0),
        ),
    ],
)
def test_a_changed_term_changes_the_price(make, name, value):
    contract = make()
    fg.price(contract, MODEL)
    setattr(contract, name, value)
    assert torch.equal(fg.price(contract, MODEL).value, fg.price(make(value), MODEL).value)


def test_a_bad_change_is_refused_and_leaves_the_contract_whole():
    option = fg.European(30.0, 1.0)
    with pytest.raises(ValueError, match="kind"):
        option.kind = "Put"
    assert option.kind == "call"


class ExponentialJumps(fg.Law):
    arg_constraints: ClassVar = {"rate": constraints.positive, "mean": constraints.positive}

    def exponent(self, u):
        return self.rate * (1 / (1 - 1j * u * self.mean) - 1)

    def strip(self):
        return fg.TailRates(p_minus=math.inf, p_plus=1 / self.mean)


def test_a_laws_rate_is_kept_apart_from_the_interest_rate():
    model = fg.SpotModel(fg.OULevy(ExponentialJumps(rate=4.0, mean=0.2), b=5.0), 30.0, rate=0.03)
    ours = fg.SpotModel(fg.OUTS(5.0, -1, -1, 5.0, 5.0, c_p=20.0, c_n=0.0), 30.0, rate=0.03)
    option = fg.European(31.0, 0.5)
    found, expected = (fg.greeks(option, one).sensitivities for one in (model, ours))
    assert found["rate"].value.item() == pytest.approx(expected["rate"].value.item())
    assert found["process.rate"].value.item() == pytest.approx(5 * expected["c_p"].value.item())
    changed = model.with_parameters({"rate": 0.05})
    assert (changed.rate.item(), changed.process.rate.item()) == (0.05, 4.0)


def test_an_engine_of_ones_own_works_on_the_dynamics():
    class Intrinsic(fg.Engine):
        def price(self, contract, model):
            dynamics = model.prepare()
            times = dynamics.grid(contract.times)
            value = contract.payoff(dynamics.expected(times)) * dynamics.discount(times[-1])
            return fg.PriceResult(value, stderr=0 * value)

    model = fg.SpotModel(fg.GaussianOU(4, 1), 30.0, rate=0.1)
    assert fg.price(fg.Asian(28.0, [0.5, 1.0]), model, Intrinsic()).value.item() == pytest.approx(2 * math.exp(-0.1))
