"""Loadings, activity, rates and payment dates, through every engine."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg

from references import SPIKES, tensor

TODAY = "2027-01-10"
MONTHS = [1.6, 1.5, 1.2, 0.7, 0.7, 0.8, 0.9, 0.9, 0.8, 1.0, 1.3, 1.5]
WINTER = fg.Profile.by_month(MONTHS)
RATES = fg.RateCurve([0.05, 0.5], [0.02, 0.08])
DATES = ["2027-01-25", "2027-02-20", "2027-03-20", "2027-04-20"]
YEARS = fg.year_fractions(DATES, TODAY)


def model_of(form="log", months=MONTHS, **options):
    """A level with no mean reversion, and spikes that are larger and more frequent in winter."""
    size = 1.0 if form == "log" else 25.0
    profile = fg.Profile.by_month(months)
    factors = [fg.GaussianOU(b=0, sigma=0.3), fg.SeasonalOU(SPIKES, profile)]
    options = {"rate": RATES, "valuation_date": TODAY, "loadings": [size, size * 0.6 * profile]} | options
    return fg.SpotModel(factors, ([0.0, 1.0], [30.0, 24.0]), form=form, **options)


def assert_within_4_errors(samples, expected):
    misses = (samples.mean(0) - expected).abs()
    assert (misses <= 4 * samples.std(0) / len(samples) ** 0.5 + 1e-12).all()


def test_a_loading_scales_blacks_volatility_by_the_month_of_delivery():
    model = fg.SpotModel(fg.GaussianOU(b=0, sigma=0.3), 30.0, RATES, loadings=[WINTER], valuation_date=TODAY)
    option = fg.European(32.0, "2027-01-30", underlying=fg.Future("Apr-27"), payment_date="2027-05-20")
    paid = 130 / 365
    discount = math.exp(-np.interp(paid, [0.05, 0.5], [0.02, 0.08]) * paid)
    expected = discount * fg.black76(30.0, 32.0, 20 / 365, 0.3 * 0.7)
    assert fg.price(option, model, fg.Fourier()).value.item() == pytest.approx(expected.item(), abs=1e-9)


@pytest.mark.parametrize("form", ["log", "additive"])
def test_forwards_are_martingales(form):
    model, instruments = model_of(form), [fg.Forward("2027-04-01"), fg.Future("2027-02-15", "2027-03-05")]
    paths = model.simulate_market([TODAY, *DATES], 40_000, seed=0, instruments=instruments)
    assert_within_4_errors(paths.spot, model.forward_curve([TODAY, *DATES]))
    moves = paths.forwards.diff(dim=1)
    assert_within_4_errors(moves, 0.0)
    assert_within_4_errors(moves * (paths.factors[:, :-1, 1:] > 0.05), 0.0)  # also after a spike


@pytest.mark.parametrize("form", ["log", "additive"])
def test_fourier_and_monte_carlo_agree(form):
    average = "geometric" if form == "log" else "arithmetic"
    book = [
        fg.OptionStrip([27.0, 33.0], DATES, payment_date=fg.PaymentLag(months=1, day=20)),
        fg.Asian(29.0, DATES, average=average, payment_date="2027-09-01"),
        fg.CalendarSpread(0.0, DATES[1], fg.Forward("2027-02-25"), fg.Forward("2027-05-01")),
    ]
    model = model_of(form, x0=[0.02, 0.1])
    exact, sampled = fg.price(book, model, fg.Fourier()), fg.price(book, model, fg.MonteCarlo(10**5, seed=0))
    assert ((exact.value - sampled.value).abs() < 4 * sampled.stderr).all()


def test_correlated_factors_with_their_own_activities():
    activity = fg.Profile.by_month([4.0, 0.0, *[1.0] * 10])
    factors = [fg.SeasonalOU(fg.GaussianOU(b=0, sigma=0.2), activity), fg.GaussianOU(b=0, sigma=0.3)]
    model = fg.SpotModel(factors, 30.0, correlation=-0.5, valuation_date=TODAY)
    stretches = [(22, 0.4), (28, 0.0), (19, 0.2)]
    variance = sum(days * (sigma**2 + 0.3**2 - sigma * 0.3) for days, sigma in stretches) / 365
    expected = fg.black76(30.0, 31.0, 1.0, variance**0.5).item()
    assert fg.price(fg.European(31.0, DATES[2]), model).value.item() == pytest.approx(expected, abs=1e-9)
    assert_within_4_errors((model.simulate(["2027-02-03", *DATES[1:3]], 10**5, seed=0)[:, -1] - 31).relu(), expected)


@pytest.mark.parametrize("form", ["log", "additive"])
def test_a_swing_with_a_right_for_every_date_is_a_strip(form):
    model, lag = model_of(form), fg.PaymentLag(days=40)
    strip = fg.price(fg.OptionStrip(29.0, DATES, payment_date=lag), model).value
    swing = fg.Swing(29.0, DATES, payment_date=lag)
    solved = fg.price(swing, model, fg.DynamicProgramming())
    assert solved.value.item() == pytest.approx(strip.item(), rel=5e-4)
    regressed = fg.price(swing, model, fg.LeastSquaresMonteCarlo(20_000, seed=0, n_fit_paths=2000))
    assert (regressed.value - strip).abs() < 4 * regressed.stderr


def test_storage_pays_for_gas_later_than_its_costs():
    rate = tensor(0.1).requires_grad_()
    model = fg.SpotModel(fg.GaussianOU(4, 0.01), ([0.0, 1.0], [10.0, 50.0]), rate)
    storage = fg.Storage([0.25, 0.75], 1, 1, 1, 1.0, 2.0, end_inventory=0, payment_date=[0.5, 1.0])
    flows = [(0.25, -1.0), (0.5, -20.0), (0.75, -2.0), (1.0, 40.0)]
    value = fg.price(storage, model).value
    assert value.item() == pytest.approx(sum(cash * math.exp(-0.1 * t) for t, cash in flows))
    (rho,) = torch.autograd.grad(value, rate)
    assert rho.item() == pytest.approx(sum(-t * cash * math.exp(-0.1 * t) for t, cash in flows))


def test_greeks_in_loadings_activity_and_rates_match_differences():
    model, option = model_of(), fg.European(30.0, DATES[1], underlying=fg.Forward("2027-03-05"))
    exact, sampled = fg.greeks(option, model), fg.greeks(option, model, fg.MonteCarlo(2**15, seed=0))
    calendar_names = [
        name for name in exact.sensitivities if "loadings" in name or "activity" in name or "rate" in name
    ]
    assert len(calendar_names) >= 4
    for name in calendar_names:
        value, slope = model.named_parameters()[name], exact.sensitivities[name].value
        direction = 1e-4 * torch.linspace(1, 2, value.numel(), dtype=torch.float64).reshape(value.shape)
        up, down = (fg.price(option, model.with_parameters({name: value + s * direction})).value for s in (1, -1))
        assert (slope * direction).sum().item() == pytest.approx((up - down).item() / 2, rel=1e-5)
        found = sampled.sensitivities[name]
        assert ((found.value - slope).abs() <= 4.5 * found.stderr + 1e-9).all()


def test_a_batch_of_profiles_is_the_loop_over_them():
    months, option = tensor([MONTHS, MONTHS[::-1]]), fg.OptionStrip([28.0, 31.0], DATES[:2])
    for engine in fg.Fourier(), fg.MonteCarlo(200, seed=0):
        one_by_one = [fg.price(option, model_of(months=row), engine).value for row in months]
        batch = fg.price(option, model_of(months=months), engine).value
        torch.testing.assert_close(batch, torch.stack(one_by_one), atol=1e-6, rtol=0)


def test_several_commodities_take_profiles_by_name():
    factors = [fg.GaussianOU(b=0, sigma=0.3), fg.GaussianOU(b=0, sigma=0.4)]
    loadings = {"gas": [0.0, WINTER], "power": [1.0, 0.0]}
    model = fg.MultiCommodityModel(factors, {"power": 80.0, "gas": 30.0}, loadings, valuation_date=TODAY)
    value = fg.price(fg.European(30.0, DATES[1], underlying=fg.Spot("gas")), model).value
    assert value.item() == pytest.approx(fg.black76(30.0, 30.0, YEARS[1], 0.4 * 1.5).item(), abs=1e-9)


def test_a_future_is_the_mean_of_every_hour_that_it_delivers():
    hours = pd.date_range("2027-01-01", "2027-01-31 23:00", freq="h")
    prices = np.where((hours.day_of_week < 5) & (hours.hour >= 8) & (hours.hour < 20), 120.0, 70.0)
    curve = fg.ForwardCurve(hours, prices, "step", "2026-12-15", end="2027-02-01")
    model = fg.SpotModel(fg.GaussianOU(10, 0.9), curve)
    values = fg.price(fg.European([0.0, 85.0], "2026-12-28", underlying=fg.Future("Jan-27")), model).value
    assert values.tolist() == pytest.approx([prices.mean(), 4.0414], abs=1e-4)

    futures = [fg.Future("Jan-27", load=load) for load in ("base", "peak", "offpeak")]
    paths = model.simulate_market([*hours, "2027-02-01"], 3, seed=0, instruments=futures)
    spot, is_peak = paths.spot[:, :-1], torch.from_numpy(prices > 100)
    delivered = torch.stack([spot.mean(1), spot[:, is_peak].mean(1), spot[:, ~is_peak].mean(1)], 1)
    torch.testing.assert_close(paths.forwards[:, -1], delivered)


def test_a_peak_future_on_a_curve_of_months_warns():
    model = fg.SpotModel(fg.GaussianOU(10, 0.9), fg.QuotedCurve({"Feb-27": 90.0}, TODAY))
    with pytest.warns(RuntimeWarning, match="flat within each day"):
        fg.price(fg.European(90.0, DATES[0], underlying=fg.Future("Feb-27", load="peak")), model)


def test_with_curve_keeps_everything_else():
    model = model_of("additive", x0=[0.0, 0.1])
    option = fg.European(41.0, DATES[1])
    moved = model.with_curve(([0.0, 1.0], [40.0, 34.0]))
    assert fg.price(option, moved).value.item() == pytest.approx(
        fg.price(fg.European(31.0, DATES[1]), model).value.item()
    )
    assert model.with_curve(fg.QuotedCurve({"Feb-27": 90.0}, "2027-01-20")).valuation_date == "2027-01-20"


def test_the_lightning_modules_take_the_calendar_and_store_it():
    model, swing = model_of(), fg.Swing(29.0, DATES, max_rights=2, payment_date=fg.PaymentLag(days=10))
    hedger = fg.Hedger(model, fg.European(30.0, DATES[1]), [fg.Future("Mar-27")], times=DATES[:1])
    for module in hedger, fg.ExercisePolicy(model, swing):
        checkpoint, batch = {}, module.datamodule(batch_size=64).batch("test", 0)
        module.on_save_checkpoint(checkpoint)
        rebuilt = type(module)(**checkpoint["hyper_parameters"])
        assert rebuilt.loss(batch).item() == pytest.approx(module.loss(batch).item())
