"""The stack form's means are its curve, and its forwards are the means of its later prices."""

import numpy as np
import pytest
import torch
from scipy import special

import torchfgmc as fg

TODAY = "2027-01-20"
VALUES = [-1.5, -0.02, 0.0, 0.4, 1.0, 1.2, 1.5, 2.5, 9.0]
NOON = fg.Profile.by_hour(np.exp(-(((np.arange(24) - 13) / 3) ** 2)).tolist())
SHAPE = fg.Profile.by_hour([0.9] * 10 + [0.3] * 5 + [1.5] * 6 + [1.0] * 3)
QUOTES = {"Jan-27": 90.0, "Feb-27": 80.0, "Mar-27": 60.0}


def power(**terms):
    factors = [fg.OUNTS(0.4, 0.5, 0.02, 0.8), fg.OUNTS(200, 0.5, 0.004, 14, theta=-300), fg.GaussianOU(3, 1.5)]
    stack = fg.Stack(VALUES, [0], SHAPE)
    model = fg.DayAheadModel(factors, 80.0, valuation_date=TODAY, loadings=[1, 1, NOON], stack=stack)
    return model.mark(TODAY, QUOTES, **terms)


def within(samples, expected):
    return ((samples.mean(0) - expected).abs() <= 4 * samples.std(0) / len(samples) ** 0.5 + 1e-9).all()


def test_a_gaussian_score_has_the_closed_form_forward():
    """g is a ramp from 0 to 4, so G is a difference of two of Bachelier's calls."""
    stack = fg.Stack([0.0, 0.0, 1.0], capacity=fg.Profile.constant(50.0))
    model = fg.SpotModel(fg.GaussianOU(0.0, 2.0), 10.0, stack=stack)
    today = model.simulate_market([0.25], 5, seed=0)

    def mean(score, deviation):
        d = np.array([score, score - 4]) / deviation
        calls = deviation * (d * special.ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))
        return 50 * (calls[0] - calls[1]) / 4

    scores = np.linspace(-4, 4, 800_001)
    score = np.interp(10.0, mean(scores, 2 * 0.5**0.5), scores)
    expected = mean(score + today.factors[:, 0, 0].numpy(), 1.0)
    assert model.forward([0.25], 0.5, today.factors)[:, 0].tolist() == pytest.approx(expected, abs=2e-3)


def test_means_reprice_base_and_peak_quotes_and_prices_stick_near_zero():
    model = power(peak={"Feb-27": 70.0})
    prices = model.simulate(fg.Schedule.of("Feb-27"), 4000, seed=0)
    peak = model.simulate(fg.Schedule.of("Feb-27", load="peak"), 4000, seed=1)
    assert within(prices.mean(1), 80.0)
    assert within(peak.mean(1), 70.0)
    assert (prices / 4).round().flatten().mode().values == 0
    hours = ["2027-01-20 18:00", "2027-01-21 12:00", "2027-01-21 18:00", "2027-03-31 12:00"]
    assert within(model.simulate(hours, 10**6, seed=2), model.forward_curve(hours))


def test_a_base_quote_scales_its_month_alone():
    hours = ["2027-01-31 12:00", "2027-02-01 12:00"]
    moved = power().mark(TODAY, QUOTES | {"Feb-27": 120.0}).simulate(hours, 50, seed=0)
    torch.testing.assert_close(moved[:, 1], 1.5 * power().simulate(hours, 50, seed=0)[:, 1])


def test_forwards_are_the_means_of_later_prices_from_any_state():
    model = power()
    state = torch.tensor([[[0.3, -1.5, 1.0]]], dtype=torch.float64)
    for later in "2027-01-21 12:00", "2027-02-10 18:00":
        prices = model.simulate([later], 10**6, seed=0, x0=state.flatten().tolist())
        assert within(prices, model.forward([0.0], later, state)[0])
        assert within(prices, model.with_parameters({"x0": state.flatten()}).forward([0.0], later))


def test_a_future_along_paths_is_a_martingale_that_ends_at_its_mean_spot():
    future = fg.Future("2027-01-23", "2027-01-25")
    paths = power().simulate_market(fg.Schedule(end="2027-01-25", every="hour"), 10_000, seed=0, instruments=[future])
    prices = paths.forwards[:, 11::24, 0]
    assert prices[0, 0].item() == pytest.approx(90.0)
    assert within(prices[:, 1:], 90.0)
    assert within(prices.diff() * (prices[:, :-1] > 90), 0.0)
    torch.testing.assert_close(paths.forwards[:, -1, 0], paths.spot[:, -49:-1].mean(1), rtol=0, atol=1e-6 * 90)


def test_gradients_are_those_of_bumps():
    model = power(peak={"Feb-27": 70.0})
    call = fg.European(60.0, "2027-02-01 12:00", underlying=fg.Future("2027-02-01", "2027-02-03"))
    engine = fg.MonteCarlo(2048, seed=0)
    found = fg.greeks(call, model, engine)
    slopes = {name: one.value for name, one in found.sensitivities.items()} | {
        "forward_curve.prices": found.delta.value
    }
    for name in "forward_curve.prices", "factor0.sigma", "factor1.kappa", "factor1.b", "loadings.2.values", "x0":
        value = model.named_parameters()[name]
        step = 1e-4 * (value.abs() + (value == 0)) * torch.linspace(1, 2, value.numel()).reshape(value.shape)
        up, down = (
            fg.price(call, model.with_parameters({name: value + side * step}), engine).value for side in (1, -1)
        )
        assert (slopes[name] * step).sum().item() == pytest.approx((up - down).item() / 2, rel=0.01), name


def test_a_volume_stays_within_its_capacity_and_is_0_at_night():
    sun = fg.Profile.by_hour([0.0] * 8 + [40.0] * 8 + [0.0] * 8)
    curve = fg.ShapedCurve({"Jan-27": 4.0}, TODAY, shape=sun)
    model = fg.DayAheadModel(fg.GaussianOU(200, 20), curve, stack=fg.Stack([0.0, 0.4, 1.0], capacity=sun))
    output = model.simulate(["2027-01-25 03:00", "2027-01-25 12:00"], 10**5, seed=0)
    assert (output[:, 0] == 0).all()
    assert 0 <= output.min() < output.max() <= 40
    assert within(output[:, 1], 12.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.Stack([1.0, 0.0]), "never fall"),
        (lambda: fg.SpotModel(fg.GaussianOU(1, 1), form="stack"), "go together"),
        (lambda: fg.SpotModel(fg.GaussianOU(1, 1), stack=fg.Stack(VALUES, [0])), "some, and not all"),
        (lambda: fg.SpotModel([fg.GaussianOU(1, 1)] * 2, correlation=0.5, stack=fg.Stack(VALUES, [0])), "independent"),
        (lambda: power().with_curve(-5.0, keep_shape=False).simulate([0.1], 1), "must be positive"),
        (lambda: power(peak={"Feb-27": 2000.0}).simulate(["2027-02-02 03:00"], 1), "only reaches from"),
        (lambda: fg.price(fg.European(80.0, 0.1), power(), fg.Fourier()), "it has the stack form"),
    ],
)
def test_a_refusal_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_batterys_deltas_by_base_and_peak_quote_are_those_of_bumps():
    model = power(peak={"Feb-27": 70.0})
    battery = fg.Battery(fg.Schedule.of("Wk06-2027"), power=1, energy=2, cycles_per_day=1)
    engine = fg.DayAheadMonteCarlo(100, seed=0)
    quotes = model.forward_curve.prices.clone().requires_grad_()
    result = fg.price(battery, model.with_parameters({"forward_curve.prices": quotes}), engine)
    torch.testing.assert_close(torch.autograd.grad(result.value, quotes)[0], result.delta)
    for bucket in 1, 3:
        step = 0.01 * torch.eye(4)[bucket]
        moved = (model.with_parameters({"forward_curve.prices": quotes.detach() + side * step}) for side in (1, -1))
        up, down = (fg.price(battery, one, engine).value.item() for one in moved)
        assert result.delta[bucket].item() == pytest.approx((up - down) / 0.02, rel=2e-3)
