"""explain, against hand calculations, Greeks and prices made apart."""

import math
from pathlib import Path

import pandas as pd
import pytest

import torchfgmc as fg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GAS = fg.SpotModel(fg.GaussianOU(b=4, sigma=0.8), 30.0, unit="EUR/MWh")
QUOTES = {"Jan-27": 32.0, "Feb-27": 30.0, "Mar-27": 28.0}
MONDAY = GAS.mark("2027-01-11", QUOTES)
TUESDAY = MONDAY.mark("2027-01-12", {"Jan-27": 33.0, "Feb-27": 30.5, "Mar-27": 27.0})
JANUARY = fg.Schedule.of("Jan-27", "day")
FEBRUARY = fg.Schedule.of("Feb-27", "day")


def changes(*arguments, **options):
    result = fg.explain(*arguments, **options)
    assert result.table["change"].sum() == pytest.approx(result.after - result.before, abs=1e-7)
    assert result.by_contract.sum(axis=1).to_numpy() == pytest.approx(result.table["change"].to_numpy())
    return {cause: change for cause, change in result.table["change"].items() if change}


def power_and_gas():
    evening = fg.Profile.by_hour([0.9] * 17 + [1.3] * 4 + [0.9] * 3)
    curve = fg.ShapedCurve({"Q1-27": 80.0}, "2027-01-11", shape=evening)
    power = fg.DayAheadModel([fg.GaussianOU(b=5, sigma=60), fg.GaussianOU(b=200, sigma=300)], curve, form="additive")
    gas = fg.DayAheadModel(fg.GaussianOU(b=2, sigma=0.5), 30.0, valuation_date="2027-01-11")
    return fg.JointModel({"power": power, "gas": gas}, 0.6)


def test_a_swap_is_priced_on_the_curve_with_its_volume_as_delta():
    model = GAS.mark("2027-01-11", QUOTES, peak={"Feb-27": 36.0})
    peak = fg.Swap(35.0, fg.Schedule.of("Feb-27", load="peak"), volume=-5)
    greeks = fg.greeks(peak, model)
    assert greeks.value.value.item() == pytest.approx(-5 * 240)
    assert greeks.delta.value.tolist() == pytest.approx([0, 0, 0, -5 * 240], abs=1e-8)
    assert fg.price(fg.Book([peak, peak], [1, 2]), model).total.value.item() == pytest.approx(-15 * 240)
    sampled = fg.price(peak, model, fg.MonteCarlo(2000, seed=0))
    assert abs(sampled.value + 1200) < 4 * sampled.stderr


def test_an_unchanged_market_explains_to_exactly_nothing():
    book = [fg.Asian(30.0, FEBRUARY), fg.European(30.0, 0.1), fg.Swing(30.0, FEBRUARY, max_rights=5)]
    assert changes(book, MONDAY, GAS.mark("2027-01-11", QUOTES), fg.MonteCarlo(500)) == {}


def test_a_swap_in_delivery_by_hand():
    swap = fg.Swap(31.0, fg.Schedule.of("Q1-27", "day"), volume=10)
    moves = {"Jan-27": 200.0, "Feb-27": 140.0, "Mar-27": -310.0}
    assert changes(swap, MONDAY, TUESDAY) == pytest.approx({"cash paid": -10.0, **moves})
    real = changes(swap, MONDAY, TUESDAY, prices={"2027-01-11": 35.0})
    assert real == pytest.approx({"cash paid": -40.0, "fixings": 30.0, **moves})
    row = fg.explain(swap, MONDAY, TUESDAY).table.loc["Feb-27"]
    assert (row["from"], row["to"], row["unit"]) == (pytest.approx(30.0), 30.5, "EUR/MWh")


def test_time_and_rates_by_hand():
    before = GAS.mark("2027-01-11", QUOTES, rate=0.05)
    after = before.mark("2027-01-14", QUOTES | {"Feb-27": 31.0}, rate=0.06)
    old, rolled, new = (math.exp(-rate * days / 365) for rate, days in ((0.05, 30), (0.05, 27), (0.06, 27)))
    wanted = {"time": 10 * (rolled - old), "Feb-27": rolled, "rates": 11 * (new - rolled)}
    assert changes(fg.Swap(20.0, ["2027-02-10"]), before, after) == pytest.approx(wanted)


def test_quotes_that_cascade_and_peak_quotes_that_come_and_go():
    before = GAS.mark("2027-03-30", {"Q2-27": 30.0}, peak={"Q2-27": 36.0})
    months = {"Apr-27": 31.0, "May-27": 30.0, "Jun-27": 29.0, "Q3-27": 25.0}
    after = before.mark("2027-03-31", months, peak={"Q2-27": 37.0})
    assert changes(fg.Swap(0.0, fg.Schedule.of("Q2-27", load="peak")), before, after) == pytest.approx(
        {"Q2-27 peak": 65 * 12}
    )
    result = fg.explain(fg.Swap(0.0, fg.Schedule.of("Apr-27")), before, after).table
    assert result.loc["Apr-27", "change"] == pytest.approx(720 * (31 - before.forward_curve.average("Apr-27").item()))
    dropped = changes(
        fg.Swap(0.0, fg.Schedule.of("Q2-27", load="peak")), before, before.mark("2027-03-31", {"Q2-27": 30})
    )
    assert dropped == pytest.approx({"listings": -6 * 65 * 12})


def test_an_options_rows_are_its_theta_delta_gamma_and_vega():
    call = fg.European(30.0, "2027-02-15")
    refit = fg.SpotModel(fg.GaussianOU(b=4, sigma=0.81), TUESDAY.forward_curve)
    found = changes(call, MONDAY, refit)
    rolled = fg.greeks(call, MONDAY.mark("2027-01-12", QUOTES))
    assert found["time"] == pytest.approx((rolled.value.value - fg.price(call, MONDAY).value).item())
    assert found["Feb-27"] == pytest.approx((0.5 * rolled.delta.value[1] + rolled.gamma.value / 8).item(), rel=1e-3)
    assert found["model"] == pytest.approx(
        0.01 * fg.greeks(call, TUESDAY).sensitivities["sigma"].value.item(), rel=1e-3
    )
    assert set(found) == {"time", "Feb-27", "model"}


def test_sampled_rows_are_far_less_noisy_than_the_values():
    asian = fg.Asian(32.0, fg.Schedule(start="2027-01-11", end="2027-02-28", every="day"), average="geometric")
    exact = fg.explain(asian, MONDAY, TUESDAY).table["change"]
    sampled = fg.explain(asian, MONDAY, TUESDAY, fg.MonteCarlo(5000, seed=0)).table
    assert ((sampled["change"] - exact).abs() <= 4 * sampled["stderr"] + 1e-12).all()
    alone = fg.price(asian, MONDAY, fg.MonteCarlo(5000, seed=0)).stderr.item()
    assert 0 < sampled.loc["time", "stderr"] < 0.3 * alone


def test_contracts_that_fix_or_expire_between_the_marks():
    thursday = MONDAY.mark("2027-01-14", QUOTES)
    real = pd.Series([32.0, 36.0, 31.0], pd.date_range("2027-01-11", periods=3))
    expired = fg.explain(fg.European(30.0, "2027-01-12"), MONDAY, thursday, prices=real)
    assert (expired.after, expired.cash, expired.table.loc["fixings", "change"]) == pytest.approx((0, 6, 4))
    owed = fg.explain(fg.European(30.0, "2027-01-12", payment_date="2027-01-20"), MONDAY, thursday, prices=real)
    assert (owed.after, owed.cash) == pytest.approx((6, 0))
    days = pd.date_range("2027-01-11", "2027-01-20")
    asian = fg.explain(fg.Asian(32.0, days, average="geometric"), MONDAY, thursday, prices=real)
    left = fg.Asian(32.0, days[3:], average="geometric", past_fixings=real.tolist())
    assert asian.after == pytest.approx(fg.price(left, thursday).value.item())
    week = fg.Future("2027-01-11", "2027-01-18")
    on_future = fg.explain(fg.European(0.0, "2027-01-18", underlying=week), MONDAY, thursday, prices=real).table
    assert abs(on_future.loc["fixings", "change"] - 3 / 7) < 1e-6


@pytest.mark.parametrize("engine", [None, fg.LeastSquaresMonteCarlo(2000, seed=0, n_fit_paths=2000, levels=10)])
def test_a_storage_in_its_term(engine):
    def storage(inventory):
        days = fg.Schedule(start="2027-01-01", end="2027-02-10", every="day")
        return fg.Storage(days, 10, 1, 1, withdrawal_cost=0.1, end_inventory=0, current_inventory=inventory)

    result = fg.explain(storage(5), MONDAY, TUESDAY, engine, book_today=storage(4), prices={"2027-01-11": 34.0})
    assert result.cash == pytest.approx(33.9)
    assert result.after == pytest.approx(fg.price(storage(4), TUESDAY).value.item(), rel=0.02)
    assert abs(result.table.loc["rest", "change"]) < 0.05 * result.table.loc["Jan-27", "change"]
    assert result.table.loc["trades", "change"] == 0


def test_a_swing_takes_what_was_planned():
    def swing(taken):
        return fg.Swing(
            10.0, fg.Schedule(start="2027-01-11", end="2027-01-20", every="day"), max_rights=10, taken=taken
        )

    result = fg.explain(swing(0), MONDAY, TUESDAY)
    assert (result.before, result.cash, result.after) == pytest.approx((220, 22, 9 * 23), rel=1e-3)


def test_a_plant_and_a_battery_in_their_term_under_a_joint_model():
    before = power_and_gas().mark("2027-01-27", {"power": {"Jan-27": 80.0}, "gas": {"Jan-27": 38.0}})
    after = before.mark("2027-01-28", {"power": {"Jan-27": 82.0}, "gas": {"Jan-27": 38.5}})
    hours = fg.Schedule.of("Jan-27")
    plant = fg.PowerPlant(hours, 2.0, 5, 10, start_cost=100)
    battery = fg.Battery(hours, 1, 2, commodity="power")
    day = pd.date_range("2027-01-27", periods=24, freq="h")
    power = pd.Series([60.0] * 17 + [120.0] * 4 + [60.0] * 3, day)
    engine = fg.LeastSquaresMonteCarlo(1000, seed=0, n_fit_paths=1000)
    result = fg.explain([plant, battery], before, after, engine, prices={"power": power})
    assert result.values["cash"].tolist() == pytest.approx([4 * 10 * (120 - 76) - 100, 2 * 60])
    alone = fg.price(plant, after, fg.LeastSquaresMonteCarlo(4000, seed=1, n_fit_paths=1000))
    assert abs(result.values["after"].iloc[0] - alone.value) < 4 * 5**0.5 * alone.stderr
    rows = result.by_contract.iloc[:, 0]
    assert rows["power Jan-27"] > 0 > rows["gas Jan-27"]
    assert abs(rows["rest"]) < 0.05 * rows["power Jan-27"]


def test_a_first_mark_and_a_future_whose_label_counts_from_today():
    unmarked = fg.SpotModel(fg.GaussianOU(b=4, sigma=0.8), 30.0, valuation_date="2027-01-11")
    assert changes(fg.Swap(0.0, FEBRUARY), unmarked, TUESDAY) == pytest.approx({"Feb-27": 14.0})
    days = {"2027-01-12 to 2027-01-12": 50.0, "2027-01-13 to 2027-01-31": 30.0}
    on_the_rest = fg.European(0.0, "2027-01-12", underlying=fg.Future("BOM"))
    result = fg.explain(on_the_rest, GAS.mark("2027-01-11", days), GAS.mark("2027-01-12", days))
    assert result.after == pytest.approx((50 + 19 * 30) / 20)


def test_trades():
    old = fg.Swap(29.0, FEBRUARY)
    new = fg.Swap(26.0, fg.Schedule.of("Mar-27", "day"))
    found = changes(old, MONDAY, TUESDAY, book_today=fg.Book([new, fg.Swap(29.0, FEBRUARY)], [1, 3]))
    assert found == pytest.approx({"Feb-27": 14, "trades": 31 + 2 * 42})


def test_plain_curves_regimes_and_models_without_dates():
    flat = changes(fg.Swap(0.0, [0.5, 1.0]), GAS, GAS.with_curve(31.0))
    assert flat == pytest.approx({"flat": 2.0})
    before, after = (
        GAS.with_curve(fg.QuotedCurve({"Feb-27": x}, day)) for x, day in ((30, "2027-01-11"), (31, "2027-01-12"))
    )
    assert changes(fg.Swap(0.0, FEBRUARY), before, after) == pytest.approx({"Feb-27": 28.0})
    fitted = fg.load_model(Path(__file__).parents[1] / "data/second_release/regime.yaml").mark("2027-01-11", QUOTES)
    strip = fg.OptionStrip(32.0, JANUARY)
    engine = fg.MonteCarlo(2000, seed=0)
    table = fg.explain(strip, fitted, fitted.mark("2027-01-12", QUOTES), engine).table
    assert table["change"].drop(["time", "cash paid"]).eq(0).all()
    assert table.loc["time", "stderr"] < 0.7 * fg.price(strip, fitted, engine).stderr


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((fg.European(30.0, 0.1), MONDAY, TUESDAY), {}, "counts its times from the valuation date"),
        ((fg.European(30.0, "2027-01-20", underlying=fg.Forward(0.1)), MONDAY, TUESDAY), {}, "its underlying"),
        ((fg.Swing(30.0, fg.Schedule("2027-01-20", every="day")), MONDAY, TUESDAY), {}, "a start"),
        ((fg.Swap(30.0, JANUARY), TUESDAY, MONDAY), {}, "Swap them"),
        ((fg.Swap(30.0, JANUARY), GAS, MONDAY), {}, "valuation date"),
        ((fg.Swap(30.0, JANUARY), MONDAY, power_and_gas()), {}, "commodities"),
        ((fg.Swap(30.0, JANUARY), MONDAY, TUESDAY), {"prices": {"2027-01-10": 3.0}}, "no price for 2027-01-11"),
        ((fg.Swap(30.0, JANUARY), MONDAY, TUESDAY), {"prices": [3.0]}, "by date"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fg.explain(*arguments, **options)


def test_a_battery_and_a_swap_under_a_stack():
    stack = fg.Stack([-1.0, -0.02, 0.0, 0.5, 1.0, 1.2, 1.5, 2.5, 8.0], level_factors=[0])
    evening = fg.Profile.by_hour([0.5] * 17 + [1.0] * 7)
    factors = [fg.GaussianOU(b=0.35, sigma=0.6), fg.GaussianOU(b=200, sigma=20)]
    model = fg.DayAheadModel(factors, 80.0, stack=stack, loadings=[1.0, evening], valuation_date="2027-01-01")
    before = model.mark("2027-01-28", {"Jan-27": 80.0})
    after = before.mark("2027-01-29", {"Jan-27": 84.0})
    hours = fg.Schedule.of("Jan-27")
    result = fg.explain([fg.Battery(hours, 1, 2), fg.Swap(80.0, hours)], before, after, fg.DayAheadMonteCarlo(200, 0))
    battery, swap = result.by_contract.loc["Jan-27"]
    assert swap == pytest.approx(72 * 4)
    assert battery == pytest.approx(result.values["after"].iloc[0] * 4 / 84)  # its value scales with the level
