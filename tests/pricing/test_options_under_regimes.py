"""Options under regimes, by their characteristic function: today, and along paths."""

import itertools
import math

import pytest
import torch

import torchfgmc as fg

from references import GAS, SPIKES, assert_mean, assert_within_errors, tensor

CHAIN = [[0.9, 0.1], [0.3, 0.7]]
TERMS = {"levels": [[0.5, 6.0], [0.3, 4.0]], "transitions": CHAIN, "valuation_date": "2027-01-20"}
WINTER = fg.Profile.by_month([3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2])
LOG = fg.RegimeModel([fg.GaussianOU(1, 0.6), fg.SeasonalOU(GAS, WINTER)], 30.0, 0.05, x0=[0.1, -0.1], **TERMS)
ADDITIVE = fg.RegimeModel(
    [fg.GaussianOU(2, 20), fg.GaussianOU(40, 60)], 30.0, form="additive", correlation=-0.6, **TERMS
)
JUMPS = fg.RegimeModel([SPIKES], 30.0, levels=[[0.5, 5.0]], transitions=CHAIN, valuation_date="2027-01-20")
MARCH = fg.Future("Mar-27")


def test_a_call_and_its_greeks_are_a_mixture_of_blacks_over_the_paths_of_the_chain():
    levels = [0.5, 6.0]
    paths = list(itertools.product((0, 1), repeat=6))
    chances = tensor([math.prod(CHAIN[now][then] for now, then in itertools.pairwise((0, *path))) for path in paths])
    sigma = tensor(0.8, grad=True)
    curve = tensor(30.0, grad=True)
    variances = sigma**2 * tensor([sum(levels[regime] for regime in path) / 365 for path in paths])
    forwards = curve * (variances / 2).exp() / (chances @ (variances / 2).exp())
    market = fg.RegimeModel(fg.GaussianOU(0, 0.8), 30.0, levels=[levels], transitions=CHAIN, probabilities=[1, 0])
    for strike in 25.0, 30.0, 32.0:
        truth = chances @ fg.black76(forwards, strike, 1.0, variances.sqrt())
        vega, delta = torch.autograd.grad(truth, [sigma, curve], create_graph=True)
        (gamma,) = torch.autograd.grad(delta, curve, retain_graph=True)
        found = fg.greeks(fg.European(strike, 6 / 365), market, fg.Fourier())
        figures = [found.value, found.sensitivities["sigma"], found.delta, found.gamma]
        for figure, expected in zip(figures, [truth, vega, delta, gamma], strict=True):
            assert figure.value.item() == pytest.approx(expected.item(), abs=1e-6)


@pytest.mark.filterwarnings("ignore:Fourier approximates")
@pytest.mark.parametrize("underlying", [fg.Spot(), fg.Forward("2027-02-15"), MARCH], ids=repr)
@pytest.mark.parametrize("model", [LOG, ADDITIVE, JUMPS], ids=["log", "additive", "jumps"])
def test_fourier_agrees_with_monte_carlo(model, underlying):
    put = fg.European([26.0, 30.0, 36.0], "2027-02-05", "put", underlying=underlying)
    sampled = fg.price(put, model, fg.MonteCarlo(2**15, seed=0, sobol=True))
    found = fg.price(put, model, fg.Fourier(1e-6))
    assert_within_errors(found.value, sampled.value, sampled.stderr + found.error / 4)
    assert (found.error < 0.02).all()


def test_it_is_not_the_default():
    assert not fg.Fourier().is_default_for(fg.European(30.0, "2027-01-23"), LOG)


@pytest.mark.parametrize("model", [LOG, ADDITIVE], ids=["log", "additive"])
def test_a_premium_is_the_mean_payoff_given_the_price_and_the_regime(model):
    times = ["2027-01-20", "2027-01-27", "2027-02-02", "2027-02-05"]
    forward = fg.Forward("2027-02-15")
    call = fg.European(31.0, times[-1], underlying=forward)
    data = fg.PathDataModule(model, times, 40_000, instruments=[call, forward], factors=True)
    paths = data.batch("test", 0)
    premiums = paths.forwards[..., 0] * model.prepare().discount(paths.times)
    assert premiums[0, 0].item() == pytest.approx(fg.price(call, model, fg.Fourier()).value.item(), rel=5e-4)
    for time, regime, is_above in itertools.product((1, 2), (0, 1), (True, False)):
        is_chosen = (paths.factors[:, time, -1] == regime) & ((paths.forwards[:, time, 1] > 31) == is_above)
        assert_mean((premiums[:, -1] - premiums[:, time])[is_chosen], 0.0)


def test_an_option_hedges_the_regime_that_a_forward_cannot():
    end = "2027-01-30"
    sold = fg.European(30.0, end)
    deviations = []
    for options in [], [fg.European(31.0, end)]:
        torch.manual_seed(0)
        hedger = fg.Hedger(ADDITIVE, sold, [fg.Forward(end), *options], ["2027-01-23", "2027-01-26"], width=8)
        data = hedger.datamodule(batch_size=2048)
        hedger.warm_start(data)
        deviations.append(hedger.loss(data.batch("test", 0)).item() ** 0.5)
    assert deviations[1] < deviations[0] / 3
