"""Storage and swing traded through a history, and strategies that users bring."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from scipy.optimize import linprog

import torchfgmc as fg
from torchfgmc.cli import main
from torchfgmc.io.spec import to_spec

MONTHS = ["2027-04", "2027-05", "2027-06", "2027-07"]
DAYS = pd.date_range("2027-04-01", "2027-06-30")
MODEL = fg.SpotModel(
    [fg.GaussianOU(0.5, 0.3), fg.GaussianOU(20, 1.2)],
    fg.QuotedCurve({"Q1-27": 3.0, "Apr-27": 3.0, "May-27": 3.02, "Jun-27": 3.1, "Jul-27": 3.1}, "2027-03-15"),
)
STORAGE = fg.Storage(DAYS, 40, 1, 2, 0.01, 0.01, end_inventory=0)
SWING = fg.Swing(3.0, DAYS, min_total=20, max_total=45, max_monthly=25)


@pytest.fixture(scope="module")
def market():
    """Spot prices and settlements on weekdays. A contract trades until its month begins."""
    dates = pd.bdate_range("2027-03-15", "2027-06-30")
    paths = MODEL.simulate_market(dates, 1, seed=3, instruments=[fg.Future(month) for month in MONTHS])
    futures = pd.DataFrame(paths.forwards[0].numpy(), dates, MONTHS)
    trades = dates.to_numpy()[:, None] < pd.DatetimeIndex(MONTHS).to_numpy()
    return pd.Series(paths.spot[0].numpy(), dates), futures.where(trades)


def rolled_by_linear_programs(futures):
    days = np.array([30, 31, 30])
    stored = np.tril(np.ones((3, 3))) @ np.hstack([np.eye(3), -np.eye(3)])
    plan = np.zeros(6)
    cash = []
    for prices in futures[MONTHS[:3]].dropna(how="all").to_numpy():
        is_fixed = np.isnan(np.tile(prices, 2))
        paid = np.nan_to_num(np.r_[prices + 0.01, 0.01 - prices])
        bounds = np.where(is_fixed[:, None], plan[:, None], np.column_stack([np.zeros(6), np.r_[days, 2 * days]]))
        new = linprog(paid, np.vstack([stored, -stored]), [40] * 3 + [0] * 3, stored[-1:], [0], bounds).x
        cash.append(-paid @ (new - plan))
        plan = new
    return cash[0], sum(cash)


def test_the_intrinsic_strategies_agree_with_linear_programs(market):
    first, rolled = rolled_by_linear_programs(market[1])
    assert rolled > 1.2 * first
    assert fg.backtest_asset(STORAGE, market[1], "intrinsic").value.item() == pytest.approx(first)
    result = fg.backtest_asset(STORAGE, market[1], "rolling_intrinsic")
    assert result.claim == {"value": pytest.approx(first)}
    totals = (
        result.value,
        result.daily["cash"].sum(),
        result.to_frame()["cash"].sum(),
        result.daily["locked_in"].iloc[-1],
    )
    assert [float(total) for total in totals] == pytest.approx([rolled] * 4)


@pytest.mark.parametrize("asset", [STORAGE, SWING])
def test_a_roll_pays_for_its_trades(market, asset):
    result = fg.backtest_asset(asset, market[1], "rolling_intrinsic", cost=0.01)
    held = result.positions.mask(market[1].isna()).ffill()
    assert result.daily["costs"].sum() == pytest.approx(-0.01 * held.diff().fillna(held).abs().sum().sum())
    assert result.daily["locked_in"].is_monotonic_increasing
    assert result.daily["locked_in"].iloc[-1] == pytest.approx(result.value.item())


def test_missing_quotes_are_named(market):
    futures = market[1].copy()
    futures.loc["2027-03-15", "2027-06"] = futures.loc["2027-03-18", "2027-05"] = np.nan
    with pytest.warns(UserWarning, match="starts on 2027-03-16"):
        result = fg.backtest_asset(STORAGE, futures, "rolling_intrinsic")
    assert "the first 2027-03-18" in result.notes[1]
    assert result.daily["locked_in"].iloc[-1] == pytest.approx(result.value.item())
    with pytest.warns(UserWarning, match="stop for over ten days after 2027-03-19"):
        fg.backtest_asset(STORAGE, market[1][:"2027-03-19"], "rolling_intrinsic")
    futures = market[1].copy()
    futures.loc["2027-03-22":, "2027-05"] = np.nan
    with pytest.warns(UserWarning, match="the first 2027-03-22, for 2027-05"):
        fg.backtest_asset(STORAGE, futures, "rolling_intrinsic")


def test_a_quarter_that_cascades_is_named(market):
    futures = market[1].assign(**{"Q2-27": 3.0})
    futures.loc["2027-03-15", MONTHS] = np.nan
    assert "is traded whole" in fg.backtest_asset(STORAGE, futures[:"2027-03-31"], "rolling_intrinsic").notes[0]


def below_the_mean(known):
    volume = 1.0 if known.prices.iloc[-1] < known.prices.mean() else -2.0
    return volume, {"2027-07": -known.inventory * known.quotes["2027-07"].iloc[-1] / 3}


def refit(past):
    """A fit that any later price would change."""
    return fg.SpotModel([fg.GaussianOU(0.5, 0.3), fg.GaussianOU(20, past.mean() / 2)], 3.0, valuation_date="2027-03-15")


@pytest.mark.parametrize("name", ["intrinsic", "rolling_intrinsic", "spot", "unhedged", "function", "policy"])
def test_changing_the_future_changes_no_past_decision(market, name):
    strategy = {"unhedged": "spot", "function": below_the_mean}.get(name, name)
    if name == "policy":
        torch.manual_seed(0)
        strategy = fg.ExercisePolicy(MODEL, STORAGE)
    cut = pd.Timestamp("2027-04-26")  # the day of a roll
    changed = [prices.copy() for prices in market]
    for prices in changed:
        later = prices[prices.index > cut]
        prices.loc[later.index] = later * np.random.default_rng(0).uniform(0.7, 1.4, later.shape)
    one, other = (
        fg.backtest_asset(STORAGE, spot, strategy, quotes=None if name == "unhedged" else quotes, fit=refit)
        for spot, quotes in (market, changed)
    )
    assert one.claim == other.claim
    assert one.positions.empty or one.positions[:cut].equals(other.positions[:cut])
    pd.testing.assert_series_equal(one.to_frame()["volume"][:cut], other.to_frame()["volume"][:cut], check_exact=True)
    assert name == "intrinsic" or not one.volume.equal(other.volume)


@pytest.mark.filterwarnings("ignore:The settlements stop")
@pytest.mark.parametrize("name", ["spot", "function", "policy"])
def test_a_history_that_ends_early_gives_the_days_so_far(market, name):
    torch.manual_seed(0)
    policy = fg.ExercisePolicy(MODEL, STORAGE, instruments=[fg.Future("Jul-27")])
    strategy = {"function": below_the_mean, "policy": policy}.get(name, name)
    spot, futures = market
    today = "2027-04-28"
    whole = fg.backtest_asset(STORAGE, spot, strategy, quotes=futures, fit=MODEL)
    with pytest.warns(UserWarning, match=f"cash is that up to {today}"):
        so_far = fg.backtest_asset(STORAGE, spot[:today], strategy, quotes=futures[:today], fit=MODEL)
    assert so_far.volume.abs().sum() > 0
    pd.testing.assert_series_equal(so_far.to_frame()["volume"], whole.to_frame()["volume"][:today])
    pd.testing.assert_frame_equal(so_far.daily, whole.daily[:today], check_freq=False)
    assert so_far.value.item() == pytest.approx(whole.daily["cash"][:today].sum())


def test_a_policy_sees_the_settlements_of_the_day_before(market):
    spot, futures = market
    torch.manual_seed(0)
    policy = fg.ExercisePolicy(MODEL, STORAGE, instruments=[fg.Future("Jul-27")])
    seen = torch.tensor([futures["2027-07"][futures.index < day].iloc[-1] for day in DAYS])[None, :, None]
    paths = fg.MarketPaths(policy.times, torch.tensor(spot.reindex(DAYS).ffill().to_numpy())[None], seen[..., :0], seen)
    volume = fg.backtest_asset(STORAGE, spot, policy, quotes=futures).volume
    assert volume.tolist() == pytest.approx(policy(paths)[0].tolist(), abs=1e-5)
    with pytest.raises(ValueError, match="no settlement just before 2027-05-06"):
        expiring = fg.ExercisePolicy(MODEL, STORAGE, instruments=[fg.Future("May-27")])
        fg.backtest_asset(STORAGE, spot, expiring, quotes=futures)


def test_an_asset_that_has_begun_is_traded_from_the_start(market):
    begun = fg.Storage(DAYS, 40, 1, 2, end_inventory=0, current_inventory=10)
    result = fg.backtest_asset(begun, market[0], lambda known: -2.0, start="2027-05-10")
    assert result.value.item() == pytest.approx(2 * market[0]["2027-05-10":"2027-05-14"].sum())
    with pytest.raises(ValueError, match="current_inventory is given, but not its date"):
        fg.backtest_asset(begun, market[0], lambda known: -2.0)
    with pytest.raises(ValueError, match="Give the asset its taken"):
        fg.backtest_asset(SWING, market[0], lambda known: 1.0, start="2027-05-10")


@pytest.mark.filterwarnings("ignore:The log price has a standard deviation")
def test_a_claim_that_rests_on_a_few_paths_is_named(market):
    wild = fg.SpotModel(fg.GaussianOU(100, 40), 3.0, valuation_date="2027-03-15")
    swing = fg.Swing(3.0, DAYS[:5])
    assert "few extreme paths" in fg.backtest_asset(swing, market[0], "spot", fit=wild).notes[-1]


def test_a_few_extreme_paths_do_not_make_the_rule_buy_a_spike():
    spikes = fg.OUNTS(b=15, alpha=0.5, kappa=0.3, sigma=1.0, theta=0.3)
    wild = fg.SpotModel([fg.GaussianOU(0.5, 0.3), spikes], 3.0, valuation_date="2027-03-15")
    prices = pd.Series(3.0, DAYS[:20])
    prices.iloc[8:12] = [6.0, 11.0, 24.0, 8.0]
    storage = fg.Storage(DAYS[:20], 10, 1, 2, end_inventory=0)
    for seed in range(4):
        assert (fg.backtest_asset(storage, prices, "spot", fit=wild, seed=seed).volume[8:12] <= 0).all()


def test_a_days_settlement_comes_too_late_for_its_spot_and_its_weekend(market):
    def volumes(factor):
        futures = market[1].copy()
        futures.loc["2027-05-14"] *= factor
        return fg.backtest_asset(STORAGE, market[0], "spot", quotes=futures, fit=MODEL).to_frame()["volume"]

    higher = volumes(1.5)
    lower = volumes(0.6)
    assert higher[:"2027-05-16"].equals(lower[:"2027-05-16"])
    assert higher["2027-05-17"] > lower["2027-05-17"]


def test_the_claims_are_the_models_own_and_the_hedge_narrows_them(market):
    spot, futures = market
    model = MODEL.mark("2027-03-15", {"BOM": futures.iloc[0, 0], **futures.iloc[0]})
    best = fg.price(STORAGE, model, fg.DynamicProgramming(0.01)).value.item()
    hedged = fg.backtest_asset(STORAGE, spot, "spot", quotes=futures, fit=model, start="2027-03-15")
    unhedged = fg.backtest_asset(STORAGE, spot, "spot", fit=model).claim
    width = hedged.claim["P10"] - hedged.claim["P90"]
    stderr = width / 2.56 / 1000**0.5
    assert 0.9 * best < hedged.claim["value"] < best + 4 * stderr
    assert width < 0.7 * (unhedged["P10"] - unhedged["P90"])
    rolling = fg.backtest_asset(STORAGE, futures, "rolling_intrinsic", fit=model)
    assert "such ranges held" in rolling.notes[-1] and "such ranges held" in hedged.notes[-1]
    rolling = rolling.claim
    assert rolled_by_linear_programs(futures)[0] <= rolling["P90"] + 1e-9 < rolling["value"] < hedged.claim["value"]

    margin = (hedged.positions.shift() * futures.diff()).sum().sum()
    volume = hedged.volume.numpy()
    assert hedged.value.item() == pytest.approx(margin - volume @ spot.reindex(DAYS).ffill() - 0.01 * abs(volume).sum())


def test_a_model_from_after_the_start_is_named(market):
    with pytest.warns(UserWarning, match="model is of 2027-06-01, but is used from 2027-03-16"):
        fg.backtest_asset(STORAGE, market[1], "rolling_intrinsic", fit=MODEL.mark("2027-06-01", {"BOM": 3.0}))


def test_the_command_writes_a_spreadsheet_and_a_plot(market, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    market[1].to_csv("futures.csv", index_label="date")
    (tmp_path / "storage.yaml").write_text(yaml.safe_dump({"contract": to_spec(STORAGE)}))
    words = ["backtest-asset", "storage.yaml", "--quotes", "futures.csv", "--strategy"]
    assert main([*words, "rolling_intrinsic", "--output", "cash.xlsx", "--plot", "cash.png", "--json"]) == 0
    rolled = rolled_by_linear_programs(market[1])[1]
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(rolled)
    assert pd.read_excel("cash.xlsx", "daily", engine="openpyxl")["cash"].sum() == pytest.approx(rolled)
    assert (tmp_path / "cash.png").stat().st_size
    assert main([*words, "spot"]) == main([*words, "intrinsic", "--output", "futures.csv"]) == 2
    assert "needs --history" in capsys.readouterr().err


def test_a_function_is_held_to_the_terms(market):
    result = fg.backtest_asset(STORAGE, market[0], lambda known: 100.0, cost=0.02)
    volume = np.r_[[1.0] * 40, [0.0] * 31, [-2.0] * 20]
    assert result.volume.tolist() == volume.tolist()
    assert result.value.item() == pytest.approx(-volume @ market[0].reindex(DAYS).ffill() - 0.03 * 80)
    assert "changed 91 of 91" in result.notes[-1]
    taken = fg.backtest_asset(SWING, market[0], lambda known: 100.0).to_frame()["volume"]
    assert taken.resample("MS").sum().tolist() == pytest.approx([25, 20, 0])


@pytest.mark.parametrize("kind", ["battery", "plant"])
def test_a_days_bids_come_before_its_prices_and_earn_what_a_dispatch_does(kind):
    hours = pd.date_range("2027-10-29", "2027-11-02", freq="h", tz="Europe/Berlin", inclusive="left")
    table = pd.DataFrame(np.random.default_rng(1).uniform(0, 100, (len(hours), 2)), hours, ["power", "wind"])
    asset = fg.Battery(hours[24:], 1, 2, 0.9, 0.9, cycles_per_day=1.5, start_charge=0.5)
    if kind == "plant":
        asset = fg.PowerPlant(hours[24:], 2, 4, 10, fuel=25.0, start_cost=30, min_up=2)
    best = fg.dispatch(asset, table["power"])
    volumes = pd.Series(best.volume.numpy(), hours[24:])

    def strategy(known):
        assert known.prices["power"].last_valid_index() == known.times[0] - pd.Timedelta(hours=1)
        assert known.prices["wind"].last_valid_index() == known.times[-1]
        return volumes[known.times]

    result = fg.backtest_asset(asset, table, strategy, volumes=["wind"])
    pd.testing.assert_frame_equal(result.to_frame(), best.to_frame())
    assert not result.notes


@pytest.mark.filterwarnings("ignore:The Battery has several times a day")
def test_a_bidding_policy_bids_on_the_days_before():
    hours = pd.date_range("2027-10-01", "2027-11-02", freq="h", tz="Europe/Berlin", inclusive="left")
    prices = pd.Series(np.random.default_rng(2).uniform(20, 100, len(hours)), hours)
    model = fg.SpotModel(fg.GaussianOU(50, 200), 60.0, form="additive", valuation_date=hours[0])
    policy = fg.ExercisePolicy(model, fg.Battery(hours[:72], 1, 2, foresight="bid"))
    battery = fg.Battery(hours[29 * 24 :], 1, 2)
    volume = fg.backtest_asset(battery, prices, policy).volume
    earlier = torch.tensor(prices["2027-10-02":"2027-10-29"].to_numpy()).reshape(1, 28, 24)
    assert volume.abs().sum() > 0
    assert volume[:24].tolist() == pytest.approx(policy.bid(earlier, "2027-10-30")[0].tolist())
    with pytest.raises(ValueError, match="sees each day's prices"):
        fg.backtest_asset(battery, prices, fg.ExercisePolicy(model, fg.Battery(hours[:72], 1, 2)))


def test_hours_in_utc_are_cut_at_the_markets_midnight():
    hours = pd.date_range("2027-03-26", "2027-03-31", freq="h", tz="UTC")
    prices = pd.Series(np.arange(len(hours), dtype=float), hours)
    swing = fg.Swing(0.0, ["2027-03-27", "2027-03-28", "2027-03-29"])

    def strategy(known):
        assert known.prices.index[-1].tz_convert("Europe/Berlin").hour == 23
        return 1.0

    result = fg.backtest_asset(swing, prices, strategy, calendar=fg.Calendar("Europe/Berlin"))
    assert result.cash.tolist() == [34.5, 58.0, 81.5]


def test_bad_input_is_named(market):
    spot, futures = market
    for match, arguments in {
        "no price for 2027-05-12": (spot.drop(spot["2027-05-10":"2027-05-14"].index), lambda known: 0.0),
        "one finite volume.*2027-04-01": (spot, lambda known: np.nan),
        "needs spot prices": (futures, lambda known: 0.0),
        "no column of quotes": (spot, lambda known: (0.0, {"2027-07": 1.0})),
        "quotes a future for 2027-05-01": (futures.drop(columns="2027-05"), "intrinsic"),
        "table of settlements": (spot, "intrinsic"),
        "No trade date from 2027-04-01": (futures["2027-04-01":], "intrinsic"),
        "rolling_intrinsic": (futures, "rolling"),
    }.items():
        with pytest.raises(ValueError, match=match):
            fg.backtest_asset(STORAGE, *arguments)
    with pytest.raises(ValueError, match="position in 2027-07 on 2027-04-01"):
        fg.backtest_asset(STORAGE, spot, lambda known: (0.0, {"2027-07": np.nan}), quotes=futures)
    with pytest.raises(ZeroDivisionError, match="deciding 2027-04-01"):
        fg.backtest_asset(STORAGE, spot, lambda known: 1 / 0)
