"""Joined models keep their own laws, and move together in a way that the times asked for do not change."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchfgmc as fg

TODAY = "2027-01-15"
BERLIN = fg.Calendar("Europe/Berlin")
EVENING = fg.Profile.by_hour([0.2] * 17 + [1.0] * 4 + [0.2] * 3)
CHAIN = [[0.9, 0.1], [0.3, 0.7]]
SPIKY = fg.OUNTS(b=2, alpha=0.5, kappa=0.02, sigma=0.5)
JUMPS = fg.OUTS(b=3, alpha_p=-1, alpha_n=-1, beta_p=8, beta_n=8, c_p=900, c_n=900)


def power():
    factors = [fg.OUNTS(150, 0.5, 0.005, 400), fg.GaussianOU(1.5, 40)]
    return fg.DayAheadModel(
        factors, 80.0, form="additive", valuation_date=TODAY, loadings=[EVENING, 1], calendar=BERLIN
    )


def gas_in_regimes():
    factors = [fg.GaussianOU(60, 0.5), SPIKY]
    return fg.RegimeModel(factors, 30.0, valuation_date=TODAY, levels=[[1, 4], [0.5, 3]], transitions=CHAIN)


def gas(process):
    return fg.SpotModel(process, 30.0, valuation_date=TODAY)


def days(count):
    return fg.Schedule(end=str(np.datetime64(TODAY) + count), every="day")


def hours(count):
    return fg.Schedule(end=str(np.datetime64(TODAY) + count), every="hour")


def test_gaussian_factors_have_the_closed_form_correlation():
    speeds, rho, years, n = (1.0, 6.0), 0.7, 0.4, 40_000
    models = {name: fg.SpotModel(fg.GaussianOU(b, 0.4), 30.0) for name, b in zip("ab", speeds, strict=True)}
    logs = fg.JointModel(models, rho).simulate([years], n, seed=0)[:, 0].log()

    def integral(speed):
        return -math.expm1(-speed * years) / speed

    exact = rho * integral(sum(speeds)) / math.sqrt(integral(2 * speeds[0]) * integral(2 * speeds[1]))
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(exact, abs=4 * (1 - exact**2) / n**0.5)


@pytest.mark.parametrize("other", [gas_in_regimes(), gas(SPIKY), gas(JUMPS), gas(fg.GaussianOU(2, 0.5))], ids=repr)
def test_each_keeps_its_law_and_the_times_do_not_change_how_they_move_together(other):
    market, n = fg.JointModel({"power": power(), "gas": other}, 0.9), 10_000
    by_hour = market.simulate_market(hours(4), n, seed=1)
    at_the_end = market.simulate_market([by_hour.times[-1].item()], n, seed=2)
    for position, alone in enumerate([power(), other]):
        own = alone.simulate(hours(4), n, seed=3)
        for hour in 17, -1:
            pair = by_hour.spot[:, hour, position], own[:, hour]
            assert stats.ks_2samp(*(prices.round(decimals=6) for prices in pair)).pvalue > 1e-3
    ranks = [
        stats.spearmanr(one.factors[:, -1, 1], one.spot[:, -1, 1].round(decimals=6))[0] for one in (by_hour, at_the_end)
    ]
    assert ranks[1] > 0.3
    assert ranks[0] == pytest.approx(ranks[1], abs=4 * (2 / n) ** 0.5 * (1 - ranks[1] ** 2))


def test_two_heavy_tails_within_the_day_warn():
    market = fg.JointModel({"a": gas(SPIKY), "b": gas(SPIKY)}, 0.5)
    with pytest.warns(RuntimeWarning, match="move together less"):
        market.simulate(hours(3), 10, seed=0)


def test_the_tied_factor_of_correlated_ones_is_the_slowest():
    factors = [fg.GaussianOU(30, 0.5), fg.GaussianOU(0.1, 0.3)]
    market = fg.JointModel({"a": fg.SpotModel(factors, correlation=0.6), "b": fg.SpotModel(factors[1])}, 0.8)
    found = np.corrcoef(market.simulate_market([1 / 365], 40_000, seed=0).factors[:, 0].T)
    assert found[[0, 1, 0], [1, 2, 2]] == pytest.approx([0.6, 0.8, 0.48], abs=4 / 40_000**0.5)


def test_a_contract_on_one_series_has_that_series_own_price():
    plain = fg.SpotModel([SPIKY], 30.0, valuation_date=TODAY, calendar=BERLIN)
    market = fg.JointModel({"power": power(), "regimes": gas_in_regimes(), "plain": plain}, 0.4)
    auction = fg.DayAheadMonteCarlo(20, seed=0)
    cases = [
        (lambda name: fg.European(80.0, "2027-02-01 18:00", underlying=fg.Spot(name)), "power", power(), fg.Fourier()),
        (
            lambda name: fg.Swing(30.0, days(5), max_rights=2, commodity=name),
            "plain",
            plain,
            fg.DynamicProgramming(0.01),
        ),
        (lambda name: fg.Battery(hours(2), 1, 2, commodity=name), "power", power(), auction),
        (
            lambda name: fg.Asian(30.0, days(5), underlying=fg.Spot(name)),
            "regimes",
            gas_in_regimes(),
            fg.MonteCarlo(500, 0),
        ),
    ]
    for contract, name, alone, engine in cases:
        torch.testing.assert_close(
            fg.price(contract(name), market, engine).value, fg.price(contract(None), alone, engine).value
        )
    assert "joins several models" in fg.Fourier().obstacle(
        fg.Spread(0.0, 0.1, fg.Spot("power"), fg.Spot("plain")), market
    )


@pytest.mark.parametrize("other", [gas_in_regimes(), gas(SPIKY)], ids=["regimes", "leading"])
def test_the_gradient_in_the_correlation_and_a_tied_law_is_that_of_a_bump(other):
    market = fg.JointModel({"power": power(), "gas": other}, 0.5)
    spread = fg.SparkSpread(0.0, ["2027-01-19 06:00", "2027-01-20 12:00"], 2.6)
    engine = fg.MonteCarlo(4000, seed=0)
    found = fg.greeks(spread, market, engine).sensitivities
    for name in "correlation", next(name for name in found if name.endswith("kappa") and "gas" in name):
        value = market.named_parameters()[name]
        up, down = (
            fg.price(spread, market.with_parameters({name: value * (1 + h)}), engine).value for h in (1e-3, -1e-3)
        )
        assert found[name].value.item() == pytest.approx(((up - down) / (2e-3 * value)).item(), rel=0.02)


def test_a_batch_of_correlations_is_each_of_them():
    models = {"gas": gas(SPIKY), "regimes": gas_in_regimes()}
    times = [0.001, 0.01]
    both = fg.JointModel(models, torch.tensor([0.2, 0.8], dtype=torch.float64)).simulate(times, 50, seed=0)
    torch.testing.assert_close(both[1], fg.JointModel(models, 0.8).simulate(times, 50, seed=0))


def test_risk_sees_assets_and_payoffs_on_the_same_paths():
    """A swing with no choice is a strip of forwards, so selling those leaves nothing."""
    market = fg.JointModel({"gas": gas_in_regimes(), "power": power()}, 0.6)
    times = ["2027-01-17 18:00", "2027-01-19 18:00"]
    swing = fg.Swing(0.0, times, min_rights=2, max_rights=2, commodity="power")
    strip = fg.OptionStrip(-1e6, times, underlying=fg.Spot("power"))
    book = fg.Book([swing, strip, fg.European(1e3, 0.02, underlying=fg.Spot("gas"))], [1, -1, 1])
    assert fg.risk(book, market, 0.9, 300, seed=0).pnl.abs().max() < 1e-6


def test_regimes_go_with_correlation_and_several_series():
    factors = [fg.GaussianOU(5, 1.5), fg.GaussianOU(40, 2.0)]
    terms = {"correlation": 0.8, "valuation_date": TODAY}
    loadings = {"sum": [1, 1], "evening": [0, EVENING * 20]}
    curves = {"sum": 30.0, "evening": 80.0}
    form = {"evening": "additive"}
    market = fg.MultiCommodityModel(
        factors, curves, loadings, form=form, levels=[[1, 1]] * 2, transitions=CHAIN, **terms
    )
    plain = fg.SpotModel(factors, 30.0, **terms)
    state = torch.tensor([[[0.1, -0.2, 1.0]]], dtype=torch.float64)
    torch.testing.assert_close(
        market.forward(5 / 365, 30 / 365, state, "sum"), plain.forward(5 / 365, 30 / 365, state[..., :2])
    )
    wild = market.with_parameters({"levels": [[1.0, 6.0], [0.5, 3.0]]})
    prices = wild.simulate(["2027-02-01 18:00"], 100_000, seed=0)[:, 0]
    assert ((prices.mean(0) - torch.tensor([30.0, 80.0])).abs() < 4 * prices.std(0) / 100_000**0.5).all()


def test_factors_from_a_file_keep_their_clock_beside_others(tmp_path):
    fg.save_model(power(), tmp_path / "power.yaml")
    fitted = fg.load_model(tmp_path / "power.yaml")
    rows = [[*fitted.loadings, 0.0], [0.0, 0.0, 1.0]]
    both = fg.MultiCommodityModel(
        [*fitted.factors, fg.GaussianOU(1, 0.5)],
        {"power": 80.0, "gas": 30.0},
        rows,
        valuation_date=TODAY,
        calendar=BERLIN,
    )
    assert (both.form, both.clock) == ({"power": "additive", "gas": "log"}, {"power": "day", "gas": "continuous"})
    paths = both.simulate(hours(2), 5, seed=0)
    torch.testing.assert_close(paths[..., 0], power().simulate(hours(2), 5, seed=0))
    assert paths[..., 1].diff().all()
    fg.save_model(gas_in_regimes(), tmp_path / "gas.yaml")
    with pytest.warns(UserWarning, match="fitted under regimes"):
        fg.SpotModel(fg.load_model(tmp_path / "gas.yaml").factors)


def test_a_labelled_correlation_goes_by_name():
    table = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], list("cab"), list("cab"))
    market = fg.JointModel(dict.fromkeys("abc", gas(SPIKY)), table)
    assert market.correlation[0].tolist() == [1, 0.3, 0.1]


def test_models_of_different_days_are_joined_on_the_latest():
    earlier = fg.SpotModel(SPIKY, ([0.0, 1.0], [30.0, 66.5]), valuation_date="2027-01-13")
    with pytest.warns(UserWarning, match="'gas' is valued on 2027-01-13"):
        market = fg.JointModel({"power": power(), "gas": earlier})
    assert market.forward_curves["gas"]("2027-01-23").item() == pytest.approx(31.0)


@pytest.mark.parametrize(
    ("other", "correlation", "message"),
    [
        (fg.SpotModel(SPIKY, rate=0.03), 0.5, "Give the one to use as rate="),
        (fg.SpotModel(SPIKY, {"Feb-27": 30.0}, valuation_date="2027-01-14"), 0.5, "stale"),
        (
            fg.SpotModel(SPIKY, valuation_date=TODAY, loadings=EVENING, calendar=fg.Calendar("Europe/London")),
            0,
            "clash",
        ),
        (SPIKY, 0.5, "must be one market model"),
        (gas(SPIKY), 1.0, "positive definite"),
        (gas(SPIKY), np.eye(3), "there are 2 models"),
    ],
)
def test_a_refusal_names_its_cause(other, correlation, message):
    with pytest.raises(ValueError, match=message):
        fg.JointModel({"power": power(), "gas": other}, correlation)
