"""A PPA under a model, against closed forms and against its own settlement on simulated paths."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import torchfgmc as fg

BERLIN = fg.Calendar("Europe/Berlin")
TODAY = "2027-03-01"
HOURS = pd.date_range("2027-03-27", "2027-04-04", freq="h", tz="Europe/Berlin", inclusive="left")
YEARS = ((HOURS - pd.Timestamp(TODAY, tz=HOURS.tz)) / pd.Timedelta(days=365)).to_numpy()
VARIANCE = 200**2 * (1 - np.exp(-2 * 30 * YEARS)) / (2 * 30)  # of the price
ENGINE = fg.MonteCarlo(4000, seed=0)


def gaussian(forward=30.0, name="power", **terms):
    """The price is forward + X, and wind is 20 - 0.1 X + Y."""
    factors = [fg.GaussianOU(30, 200), fg.GaussianOU(200, 30)]
    curves = {name: forward, "wind": 20.0}
    loadings = {name: [1.0, 0.0], "wind": [-0.1, 1.0]}
    terms = {"form": "additive", "valuation_date": TODAY, "calendar": BERLIN} | terms
    return fg.MultiCommodityModel(factors, curves, loadings, **terms)


def assert_near(result, expected):
    assert abs(result.value - expected) < 4 * result.stderr


@pytest.mark.parametrize("options", [{}, {"antithetic": True}, {"sobol": True}])
def test_wind_loses_its_covariance_with_the_price(options):
    result = fg.price(fg.PPA(HOURS, "wind", 25), gaussian(name="spot"), fg.MonteCarlo(2048, seed=0, **options))
    fair = 30 - 0.1 * VARIANCE.mean() / 20
    assert_near(result, 20 * len(HOURS) * (fair - 25))
    assert abs(result.fair_price - fair) < 4 * result.stderr / result.volume
    assert result.capture_rate.item() == pytest.approx(result.fair_price.item() / 30)
    assert result.delta.item() == pytest.approx(result.volume.item(), rel=0.01)
    assert result.revenue("term")["mean"].item() == pytest.approx(result.value.item())


def test_curtailment_and_the_delta_of_its_jump():
    deviation = VARIANCE**0.5
    chance = norm.cdf(30 / deviation)
    density = norm.pdf(30 / deviation) / deviation
    forward = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    ppa = fg.PPA(HOURS, 1, 55, negative_prices="curtailed")
    result = fg.price(ppa, gaussian(forward), ENGINE)
    assert_near(result, ((30 - 55) * chance + VARIANCE * density).sum())
    found = fg.greeks(ppa, gaussian(), ENGINE).delta
    slope = (chance - 55 * density).sum()
    assert found.stderr[0] < 0.05 * 55 * density.sum()  # so that the jump's part would be missed
    for delta in found.value[0], result.delta[0], torch.autograd.grad(result.value, forward)[0]:
        assert abs(delta - slope) < 4 * found.stderr[0]


def test_torch_func_takes_a_ppa():
    def value(forward):
        return fg.price(fg.PPA(HOURS[:5], 1, 25), gaussian(forward), fg.MonteCarlo(10, seed=0)).value

    assert torch.func.grad(value)(torch.tensor(30.0, dtype=torch.float64)).item() == pytest.approx(5)


def test_a_floor_is_a_strip_of_puts():
    score = (40 - 30) / VARIANCE**0.5
    puts = VARIANCE**0.5 * (score * norm.cdf(score) + norm.pdf(score))
    assert_near(fg.price(fg.PPA(HOURS, 1, floor=40, side="seller"), gaussian(), ENGINE), puts.sum())


def test_the_fair_price_leaves_no_value():
    terms = {"negative_prices": "unpaid", "negative_hours": 3, "balancing_fee": 2, "side": "seller"}
    model = gaussian(rate=0.3)
    engine = fg.MonteCarlo(200, seed=0)
    fair = fg.price(fg.PPA(HOURS, "wind", floor=10, **terms), model, engine).fair_price.item()
    assert fg.price(fg.PPA(HOURS, "wind", fair, **terms), model, engine).value.item() == pytest.approx(0, abs=1e-6)


def test_a_month_is_paid_on_one_day():
    ppa = fg.PPA(HOURS, 2, 25, payment_date=fg.PaymentLag(months=1, day=20))
    paid = [(pd.Timestamp(day) - pd.Timestamp(TODAY)).days / 365 - 1 / 8760 for day in ("2027-04-20", "2027-05-20")]
    expected = 2 * 5 * (119 * np.exp(-0.05 * paid[0]) + 72 * np.exp(-0.05 * paid[1]))
    with torch.inference_mode():
        assert fg.price(ppa, gaussian(rate=0.05), fg.MonteCarlo(100, seed=0)).value.item() == pytest.approx(expected)


@pytest.mark.parametrize("every", ["hour", "quarter_hour"])
def test_peak_load_is_hedged_by_its_own_future(every):
    curve = fg.ShapedCurve({"Mar-27": 90.0}, "2027-02-15", peak={"Mar-27": 104.0}, calendar=BERLIN)
    model = fg.SpotModel([fg.GaussianOU(4, 1), fg.GaussianOU(900, 9)], curve, calendar=BERLIN)
    peak = fg.Profile.by_hour([5.0 * (8 <= hour % 24 < 20 and hour < 120) for hour in range(168)])
    for times, volume in (fg.Schedule.of("Mar-27", every), peak), (fg.Schedule.of("Mar-27", every, "peak"), 5):
        result = fg.price(fg.PPA(times, volume, 100, side="seller"), model, fg.MonteCarlo(100, seed=0))
        assert result.value.item() == pytest.approx(-5 * 276 * 4)
        assert result.rolled_up_delta().to_dict() == pytest.approx({"Mar-27 peak": -5 * 276})
        hedge = result.hedge(peak=True).iloc[0]
        assert hedge[["base MW", "peak MW", "at risk after"]].tolist() == pytest.approx([0, 5, 0], abs=1e-6)
        assert hedge[["base price", "peak price"]].tolist() == pytest.approx([90, 104])


def test_quantiles_and_hedge_are_those_of_its_settlement_on_paths():
    model = gaussian()
    ppa = fg.PPA(HOURS, "wind", 25, negative_prices="curtailed")
    result = fg.price(ppa, model, ENGINE)
    power, wind = model.simulate(HOURS, 4000, seed=0).unbind(-1)
    cash = fg.dispatch(ppa, {"power": power, "wind": wind}).cash.numpy()
    hedge = result.hedge()
    left = 0
    for quarter in 1, 2:
        own = cash[:, HOURS.quarter == quarter].sum(1)
        gain = (power.numpy() - 30)[:, HOURS.quarter == quarter].sum(1)
        megawatts = -np.polyfit(gain, own, 1)[0]
        left = left + own + megawatts * gain
        assert hedge.loc[f"2027 Q{quarter}", "base MW"] == pytest.approx(megawatts)
        assert result.revenue("quarter").loc[f"2027 Q{quarter}", "P90"] == pytest.approx(np.quantile(own, 0.1))
    assert hedge.loc["all", "at risk after"] == pytest.approx(left.mean() - np.quantile(left, 0.05))
    tail = fg.risk(ppa, model, 0.95, 4000, seed=0)
    assert hedge.loc["all", "at risk before"] == pytest.approx(tail.var.value.item(), rel=0.01)


def test_a_swap_closes_a_baseload_ppa_in_a_book():
    book = [fg.PPA(HOURS, 3, 25), fg.Swap(28, HOURS, -3, "power")]
    result = fg.price(book, gaussian())
    assert result.total.value.item() == pytest.approx(3 * 3 * len(HOURS)) and result.n_paths == 10_000
    assert fg.risk(book, gaussian(), 0.95, 400, seed=0).pnl.abs().max() < 1e-6


@pytest.fixture(scope="module")
def fitted():
    table = fg.sample_prices("table")[["power", "solar"]] / [1, 1000]
    top = table.solar.max()
    capacity = {"2025-01-01": top, "2028-01-01": 2 * top}
    return fg.calibrate(table, "auto", volumes={"solar": capacity}, horizon=2.6).model


def test_own_prices_and_capacities_serve_beyond_the_quotes(fitted):
    model = fitted.mark("2025-12-31", {"power": {"Cal-26": 80.0, "Cal-27": 80.0, "Cal-28": 40.0}})
    first, second = (
        fg.price(fg.PPA(fg.Schedule.of(month), "solar", 0), model, fg.MonteCarlo(500, seed=0))
        for month in ("Jun-27", "Jun-28")
    )
    assert (second.volume / first.volume).item() == pytest.approx(2, rel=0.03)
    assert (second.hedge()["base price"].item() / first.hedge()["base price"].item()) == pytest.approx(0.5, rel=0.02)
    # With no fixed price the value is in proportion to the year's price.
    assert_near(second, 40 * second.rolled_up_delta().item())
    with pytest.raises(ValueError, match=r"ends at 2028-08.* horizon"):
        fg.price(fg.PPA(fg.Schedule.of("Dec-28"), "solar", 0), model)
    with pytest.raises(ValueError, match=r"MW on 2026-06-01T.*capacity is 0.01"):
        fg.price(fg.PPA(fg.Schedule.of("Jun-26"), "solar", 0, capacity=0.01), model)


def test_explain_pays_what_dispatch_settles(fitted):
    hours = pd.date_range("2026-01-05", "2026-01-09", freq="h", tz="Europe/Berlin", inclusive="left")
    real = fg.sample_prices("table")[["power", "solar"]].iloc[4000 : 4000 + len(hours)].set_axis(hours) / [1, 1000]
    monday = fitted.mark("2026-01-05", {"power": {"BOM": 80.0}})
    wednesday = monday.mark("2026-01-07", {"power": {"BOM": 90.0}})
    terms = {"volume": "solar", "price": 55, "negative_prices": "unpaid", "capacity": 100}
    ppa = fg.PPA(hours, **terms)
    engine = fg.MonteCarlo(200, seed=0)
    found = fg.explain(ppa, monday, wednesday, engine, prices=real)
    assert found.cash == pytest.approx(fg.dispatch(fg.PPA(hours[:48], **terms), real).value.item())
    assert found.table.loc["power BOM", "change"] > 0 == found.table.loc["rest", "change"]
    with pytest.raises(ValueError, match="MW on 2026-01-05"):
        fg.explain(ppa, monday, wednesday, engine, prices=real * [1, 1000])


def test_a_book_values_a_ppa_as_it_is_alone():
    ppa = fg.PPA(HOURS, "wind", 25)
    engine = fg.MonteCarlo(100, seed=0)
    book = [fg.European(30.0, HOURS[0], underlying=fg.Spot("power")), ppa, fg.Swap(28, HOURS, -20, "power")]
    values = fg.price(book, gaussian(), engine).value.tolist()
    assert values[1:] == pytest.approx([fg.price(ppa, gaussian(), engine).value.item(), -40 * len(HOURS)])
    with pytest.raises(ValueError, match="volume is 'sun'"):
        fg.price(fg.PPA(HOURS, "sun", 25), gaussian())


def test_what_is_past_is_left_out():
    ppa = fg.PPA(HOURS, 1, 25)
    engine = fg.MonteCarlo(100, seed=0)
    assert fg.price(ppa, gaussian(valuation_date="2027-04-03"), engine).value.item() == pytest.approx(24 * 5)
    with pytest.raises(ValueError, match="last delivery is on 2027-04-03T23:00"):
        fg.price(ppa, gaussian(valuation_date="2027-04-04"), engine)
    with pytest.warns(UserWarning, match="index of 2027-04 is the mean of the rest"):
        fg.price(fg.PPA(HOURS, 1, floor=25, index="month"), gaussian(valuation_date="2027-04-03"), engine)


def test_the_index_of_a_month_in_delivery_counts_its_past():
    spot = pd.Series(np.where(HOURS.month == 3, 500.0, 60.0), HOURS)
    model = gaussian(valuation_date="2027-04-03")
    engine = fg.MonteCarlo(100, seed=0)
    ppa = fg.PPA(HOURS, 1, discount=0.1, index="month", past_fixings=spot[:"2027-04-02"])
    assert fg.price(ppa, model, engine).value.item() == pytest.approx(24 * (30 - 0.9 * (60 + 60 + 30) / 3))
    with pytest.raises(ValueError, match="past_fixings has no value for 2027-04-02"):
        fg.price(fg.PPA(HOURS, 1, discount=0.1, index="month", past_fixings=spot[:"2027-04-01"]), model, engine)


def quarter_hours():
    """Two days, whose hours each have two prices below 0 and a mean of 40."""
    times = pd.date_range("2027-03-01", periods=192, freq="15min", tz="Europe/Berlin")
    return pd.Series(np.tile([-10.0, -10.0, 80.0, 100.0], 48), times)


@pytest.mark.filterwarnings("ignore:The price is about 50")
def test_hours_meet_each_price_of_a_quarter_hourly_model():
    prices = quarter_hours()
    curve = fg.ForwardCurve(prices.index, prices.to_list())
    model = fg.SpotModel(fg.GaussianOU(30, 1e-6), curve, form="additive", valuation_date=TODAY, calendar=BERLIN)
    hours = prices.index[::4]
    ppa = fg.PPA(hours, 2, [50.0] * 24 + [60.0] * 24, negative_prices="curtailed", payment_date=["2027-04-01"] * 48)
    expected = 24 * (90 - 50) + 24 * (90 - 60)
    engine = fg.MonteCarlo(50, seed=0)
    assert fg.dispatch(ppa, prices).value.item() == pytest.approx(expected)
    assert fg.price(ppa, model, engine).value.item() == pytest.approx(expected)
    assert fg.risk(ppa, model, 0.5, 50, seed=0).value.value.item() == pytest.approx(expected)


def test_explain_settles_on_prices_that_are_finer_than_the_contract():
    prices = quarter_hours()
    table = pd.DataFrame({"power": prices, "wind": np.tile([1.0, 2.0, 3.0, 4.0], 48), "load": 1.0})
    ppa = fg.PPA(prices.index[::4], "wind", 50, negative_prices="curtailed")
    found = fg.explain(ppa, gaussian(), gaussian(valuation_date="2027-03-02"), fg.MonteCarlo(50, 0), prices=table)
    assert found.cash == pytest.approx(24 * (3 * 30 + 4 * 50) / 4)
    with pytest.raises(ValueError, match="no key 'Wind'"):
        fg.explain(ppa, gaussian(), gaussian(), prices=table[["power", "wind"]].rename(columns={"wind": "Wind"}))


@pytest.mark.filterwarnings("error", "ignore:The Battery has several times")
def test_a_million_paths_are_warned_of_before_they_are_drawn():
    ppa = fg.PPA(HOURS, "wind", 25)
    battery = fg.Battery(HOURS, power=1, energy=2, commodity="power")
    for contract in ppa, battery:
        with pytest.raises(UserWarning, match="191 deliveries or decisions"):
            fg.risk(contract, gaussian())
    for function in fg.price, fg.greeks:
        with pytest.raises(UserWarning, match="Give n_paths"):
            function(ppa, gaussian(), fg.MonteCarlo(seed=0))
    with pytest.raises(UserWarning, match="Give n_paths"):
        fg.explain(fg.Book([ppa]), gaussian(), gaussian(), fg.MonteCarlo(seed=0))


def test_a_volume_is_no_price(fitted):
    with pytest.raises(ValueError, match="commodity='solar' is a volume"):
        fg.price(fg.PPA(HOURS, 1, 25, commodity="solar"), fitted.mark("2025-12-31", {"power": {"Cal-26": 80.0}}))
