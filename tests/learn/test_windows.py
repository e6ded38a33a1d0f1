"""Windows for a network of the user's own, and those that a hedger or a policy cuts from a history."""

import math
import pickle

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from common.kinds import by_series, curve_of, model_of, names_of

import torchfgmc as fg

from exercise.assets import AUCTION, battery
from references import assert_mean

BERLIN = fg.Calendar("Europe/Berlin", holidays="DE")
HOURS = pd.date_range("2025", "2026", freq="h", tz="Europe/Berlin", inclusive="left")
COUNTED = pd.Series(np.arange(len(HOURS), dtype=float), HOURS)
PLAIN = fg.SpotModel(fg.GaussianOU(4, 1), 30.0)
DAILY = {"context": "2D", "horizon": "1D", "align": "day"}


def starts_of(batch):
    return pd.to_datetime(batch.start.numpy(), unit="s")


def feature(batch, name):
    return batch.calendar[..., fg.WindowDataModule.calendar_features.index(name)]


def same(one, other):
    return all(map(torch.equal, one, other))


def test_states_have_the_long_run_law_from_the_first_date_on():
    model = fg.SpotModel(fg.GaussianOU(0.35, 0.5), 30.0, x0=1.0, valuation_date="2027-01-01")
    data = fg.WindowDataModule(model, context=300, horizon=65, batch_size=4096, warm_up=30)
    batch = data.batch("train", 0)
    early = batch.context[starts_of(batch) < "2027-12-01", 0].double()
    variance = 0.5**2 / 0.7
    assert abs(early.log().var() / variance - 1) < 4 * math.sqrt(2 * 1.2 / len(early))
    assert abs(early.mean() - 30) < 4 * early.std() * math.sqrt(1.2 / len(early))  # a tenth share their path
    assert fg.WindowDataModule(model, context=1, horizon=1).warm_up == pytest.approx(3 * math.log(2) / 0.35)

    today = fg.WindowDataModule(model, context=0, horizon=1, batch_size=4096, warm_up=0).batch("train", 0)
    assert today.target[starts_of(today) == "2027-01-01"].unique().tolist() == pytest.approx([30 * math.e])


@pytest.mark.parametrize("kind", ["seasonal", "correlated regimes", "marked", "stack"])
def test_after_warming_up_the_mean_price_is_still_the_curves(kind):
    model = model_of(kind)
    data = fg.WindowDataModule(model, context=0, horizon=25, every="day", batch_size=300 if kind == "marked" else 4096)
    errors = []
    for number in range(16):  # each is so large that it has paths of its own
        batch = data.batch("train", number)
        days, which = np.unique(starts_of(batch) + pd.Timedelta(hours=12), return_inverse=True)
        curves = torch.stack([curve_of(model, name, days)[which] for name in names_of(model)], -1)
        errors.append((by_series(batch.target)[:, 0] - curves).mean(0))
    assert_mean(torch.stack(errors), 0.0)


def test_regimes_forget_todays():
    chain = {"levels": [[0.01, 1.0]], "transitions": [[0.99, 0.01], [0.01, 0.99]], "probabilities": [1.0, 0.0]}
    model = fg.RegimeModel([fg.GaussianOU(300, 100)], 0.0, form="additive", valuation_date="2027-01-01", **chain)
    batch = fg.WindowDataModule(model, context=10, horizon=355, batch_size=8192).batch("train", 0)
    early = batch.context[starts_of(batch) < "2027-01-25"]
    is_wild = (early.std(1) > 1).double()
    assert abs(is_wild.mean() - 0.53) < 4 * math.sqrt(0.25 / len(is_wild))  # a half, and those that have just been


@pytest.mark.filterwarnings("ignore:The price is about")
def test_each_window_has_the_prices_and_the_calendar_of_its_own_dates():
    hours = pd.date_range("2027", "2028-02-01", freq="h", tz="Europe/Berlin")
    curve = fg.ForwardCurve(hours, (1000.0 * hours.day_of_year + hours.hour).to_numpy(), "step")
    power = fg.DayAheadModel(
        fg.GaussianOU(50, 1e-3), curve, form="additive", valuation_date="2026-12-20 23:00", calendar=BERLIN
    )
    gas = fg.SpotModel(fg.GaussianOU(20, 1e-6), 7.0, valuation_date="2026-12-20")
    model = fg.JointModel({"gas": gas, "power": power}, 0.5)
    data = fg.WindowDataModule(model, **DAILY, known=["gas"], batch_size=4096)
    batch = data.batch("train", 0)
    starts = starts_of(batch)
    assert (data.every, data.series, starts.nunique()) == ("hour", ["power"], 365)
    expected = 1000 * starts.day_of_year.to_numpy()[:, None] + np.arange(24)
    expected[starts == "2027-03-28", 2] -= 1
    assert np.abs(batch.target[..., 0].numpy() - expected).max() < 0.1
    assert batch.known.shape == (4096, 72, 1)
    assert (batch.known - 7).abs().max() < 1e-3

    def days_with(name, value=1):
        return set(starts[(feature(batch, name)[:, 50] == value).numpy()].strftime("%m-%d"))

    assert (days_with("clock_change", -1), days_with("clock_change")) == ({"03-28"}, {"10-31"})
    assert days_with("holiday") == {"01-01", "03-26", "03-29", "05-01", "05-06", "05-17", "10-03", "12-25", "12-26"}
    assert (min(days_with("summer_time")), max(days_with("summer_time"))) == ("03-29", "10-31")
    assert feature(batch, "sunday")[:, 48].tolist() == (starts.day_of_week == 6).tolist()

    days = fg.WindowDataModule(power, context=0, horizon=1, every="day").batch("val", 0)
    assert np.abs(days.target[:, 0].numpy() - 1000 * starts_of(days).day_of_year - 11.5).max() < 0.5


def test_a_batch_depends_on_its_seed_split_and_number_alone():
    def make(**terms):
        return fg.WindowDataModule(PLAIN, context=50, horizon=5, steps_per_epoch=9, **terms)

    data = make()
    epochs = [*data.train_dataloader(), *data.train_dataloader()]
    assert same(epochs[17], make().batch("train", 17))
    assert same(epochs[2], pickle.loads(pickle.dumps(data)).batch("train", 2))
    assert all(map(same, epochs, make(num_workers=1).train_dataloader()))
    for other in epochs[17], data.batch("val", 0), data.batch("test", 0), make(seed=1).batch("train", 0):
        assert not np.isin(other.target, epochs[0].target).mean() > 0.01


def test_history_keeps_the_local_clock_in_any_zone():
    data = fg.WindowDataModule(history=COUNTED.tz_convert("UTC"), **DAILY, calendar=BERLIN)
    for history in COUNTED, COUNTED.tz_convert("Asia/Tokyo"), COUNTED.tz_localize(None):
        batch = data.windows(history)
        days = pd.DataFrame(batch.target.numpy(), starts_of(batch))
        assert len(days) == 363
        assert days[18].tolist() == COUNTED[HOURS.hour == 18].iloc[2:].tolist()
        assert (days.loc["2025-03-30", :3] - days.loc["2025-03-30", 0]).tolist() == [0, 1, 1, 2]
        assert (days.loc["2025-10-26", :3] - days.loc["2025-10-26", 0]).tolist() == [0, 1, 2.5, 4]


def test_no_window_crosses_a_split_or_a_gap():
    history = COUNTED.drop(HOURS[1000:1003]).mask(COUNTED == 7000)
    data = fg.WindowDataModule(
        history=history, context=30, horizon=6, split=["2025-09-01", "2025-11-01"], batch_size=999
    )
    edges = [0, *HOURS.searchsorted(pd.DatetimeIndex(["2025-09-01", "2025-11-01"], tz=HOURS.tz)), len(HOURS)]
    for i, loader in enumerate([data.train_dataloader(), data.val_dataloader(), data.test_dataloader()]):
        paths = torch.cat([torch.cat([batch.context, batch.target], 1) for batch in loader])
        assert (paths.min(), paths.max()) == (edges[i], edges[i + 1] - 1)
        assert paths.diff().max() <= 1.5
    assert paths[:, 0].tolist() == list(range(edges[2], len(HOURS) - 35))


def test_finer_prices_are_averaged_over_whole_steps_alone():
    quarters = pd.date_range("2025-10-01", "2025-11-01", freq="15min", tz=HOURS.tz, inclusive="left")
    history = pd.concat([COUNTED[:"2025-09-30"], pd.Series(np.arange(len(quarters), dtype=float), quarters)])
    history = history.drop(quarters[200])
    assert fg.WindowDataModule(history=history, context=1, horizon=1).every == "hour"
    assert fg.WindowDataModule(history=history["2025-10":], context=1, horizon=1).every == "quarter_hour"
    days = fg.WindowDataModule(history=history, context=0, horizon=1, every="day").windows(history)
    means = history.groupby(history.index.date).mean().drop(quarters[200].date())
    assert days.target[:, 0].tolist() == pytest.approx(means.tolist())
    assert starts_of(days)[feature(days, "clock_change")[:, 0].numpy() != 0].day.tolist() == [30, 26]


def test_an_hours_price_fills_its_quarters():
    quarters = pd.date_range("2025-11-01", "2025-11-02", freq="15min", tz=HOURS.tz, inclusive="left")
    hourly = COUNTED["2025-10-26":"2025-10-31"]
    history = pd.concat([hourly, pd.Series(np.arange(96.0), quarters)])
    data = fg.WindowDataModule(
        history=history, context=0, horizon=96, align="day", every="quarter_hour", split=(1, 0, 0)
    )
    by_hour = hourly.groupby(hourly.index.tz_localize(None)).mean()
    assert data.windows(history).target.flatten().tolist() == [*by_hour.repeat(4), *range(96)]


def test_an_index_that_cannot_be_local_is_warned_of():
    with pytest.warns(UserWarning, match="skip its 2025-03-30 02:00"):
        fg.WindowDataModule(history=COUNTED.tz_convert(None), calendar=BERLIN, **DAILY)


def test_a_market_that_closes_keeps_its_price_for_a_few_days():
    dates = pd.bdate_range("2025-01-01", "2025-12-31")
    gas = pd.Series(np.arange(len(dates), dtype=float), dates).drop(pd.to_datetime(["2025-04-18", "2025-04-21"]))
    gas = gas.drop(gas["2025-06-02":"2025-06-13"].index)
    data = fg.WindowDataModule(history=gas, context=1, horizon=1)
    batch = data.windows(gas)
    served = pd.Series(batch.target[:, 0].numpy(), starts_of(batch))
    assert data.every == "weekday"
    assert served["2025-04-17":"2025-04-22"].diff().dropna().tolist() == [0, 0, 3]
    assert served["2025-06-04":"2025-06-16"].empty
    assert starts_of(data.next_window(gas[:"2025-12-19"]))[0] == pd.Timestamp("2025-12-22")

    table = pd.DataFrame({"power": COUNTED, "gas": gas.tz_localize(HOURS.tz)})[:"2025-12-21"]
    live = fg.WindowDataModule(history=table, **DAILY).next_window(table)
    assert (starts_of(live)[0], live.context[0, -1, 1]) == (pd.Timestamp("2025-12-22"), gas["2025-12-19"])


def test_a_mix_has_its_share_and_real_held_out_prices():
    history = 1000 + fg.sample_prices()
    data = fg.WindowDataModule(PLAIN, history, context=5, horizon=1, real_share=0.3, batch_size=8)
    batches = [data.batch("train", number) for number in range(10)]
    assert sum(batch.is_real.sum() for batch in batches) == 24
    assert all(torch.equal(batch.is_real, batch.target[:, 0] > 1000) for batch in batches)
    assert all(starts_of(batch).day_of_week.max() < 5 for batch in batches)
    assert data.batch("val", 0).is_real.all()
    with pytest.warns(UserWarning, match="flatters"):
        fg.WindowDataModule(PLAIN.mark("2025-12-31", {"Cal-26": 30.0}), history, context=5, horizon=1)


def test_features_see_what_is_known_and_no_target():
    table = pd.DataFrame({"wind": -COUNTED, "power": COUNTED})
    seen = []

    def last_wind(batch):
        seen.append(batch.target.untyped_storage().nbytes())
        return batch.known[:, -1]

    data = fg.WindowDataModule(history=table, **DAILY, known=["wind"], features=last_wind)
    batch = data.batch("train", 0)
    assert torch.equal(batch.features, -batch.target[:, -1])
    live = data.next_window(table.assign(power=COUNTED[:"2025-12-30"]))
    assert (starts_of(live)[0], live.context[0, -1, 0], live.features[0, 0]) == (
        pd.Timestamp("2025-12-31"),
        8735,
        -8759,
    )
    assert live.target.isnan().all()
    assert seen == [0, 0]
    with pytest.raises(ValueError, match="any known series"):
        data.next_window(table)


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.seen = []

    def training_step(self, batch):
        self.seen.append(batch)
        return (self.weight * batch.context[:, -1:] - batch.target).abs().mean()

    def validation_step(self, batch):
        self.log("windows", float(len(batch.target)), reduce_fx="sum")

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


@pytest.mark.filterwarnings("ignore:.*does not have many workers")
def test_a_resumed_run_goes_on_with_the_next_batch(tmp_path):
    def run(epochs, path=None):
        module = Recorder()
        data = fg.WindowDataModule(PLAIN, fg.sample_prices(), context=5, horizon=2, steps_per_epoch=3)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **quiet)
        trainer.fit(module, data, ckpt_path=path)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return module.seen, data

    run(1)
    seen, data = run(2, tmp_path / "last.ckpt")
    assert len(seen) == 3
    assert same(seen[0], data.batch("train", 3))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({}, "Give a model"),
        ({"model": COUNTED}, "history="),
        ({"model": PLAIN, "context": "36h"}, "whole steps of one day"),
        ({"model": PLAIN, "horizon": "soon"}, "such as '7D'"),
        ({"model": PLAIN, "context": 1e9}, "at most"),
        ({"model": PLAIN, "batch_size": 1e13}, "GB"),
        ({"model": PLAIN, "known": ["wind"]}, "known must name"),
        ({"model": PLAIN, "warm_up": -1}, "warm_up"),
        ({"model": PLAIN, "calendar": BERLIN}, "has its own"),
        ({"model": PLAIN.mark("2027-01-01", {"Jan-27": 30.0}), "context": 40}, "cover only 31"),
        ({"model": PLAIN, "history": pd.DataFrame({"a": COUNTED, "b": COUNTED})}, "one column"),
        ({"history": COUNTED, "real_share": 2}, "from 0 to 1"),
        ({"history": COUNTED, "split": ["2025-09-01", "2025-03-01"]}, "in order"),
        ({"history": COUNTED, "split": ["2025-09-01", "later"]}, "two dates"),
        ({"history": COUNTED, "context": "90D"}, "no whole window .* 'val'"),
        ({"history": COUNTED[::2], "every": "hour"}, "gaps"),
        ({"history": COUNTED.tz_localize(None)}, "twice"),
        ({"history": COUNTED.replace(5.0, np.inf)}, "infinite"),
    ],
)
def test_bad_input_is_refused(terms, words):
    with pytest.raises(ValueError, match=words):
        fg.WindowDataModule(**{"context": 2, "horizon": 1} | terms)


@pytest.mark.parametrize("today", ["2025-12-31 23:00", "2026-03-28 09:00"])
def test_a_policys_windows_keep_the_hour_of_the_day(today):
    market = fg.SpotModel(fg.GaussianOU(100, 300), 0.0, form="additive", valuation_date=today, calendar=BERLIN)
    times = pd.date_range(pd.Timestamp(today).ceil("D"), periods=22, freq="h", tz=HOURS.tz)
    policy = fg.ExercisePolicy(market, fg.Swing(0.0, times, max_rights=1))
    history = pd.Series((HOURS.hour == 18) * 100.0, HOURS)[:"2025-02-01"].tz_convert("UTC")
    spot = fg.PriceDataModule.from_history(history, policy).paths["train"].spot[:, -22:]
    assert set(times[spot.argmax(1).numpy()].hour) == {18}


def test_one_hours_price_does_not_set_the_level_of_a_policys_windows():
    late = fg.Profile.by_hour([1.0] * 23 + [0.0])
    market = fg.DayAheadModel(
        fg.GaussianOU(100, 300), 50.0, form="additive", loadings=[late], valuation_date="2025-12-31 23:00"
    )
    policy = fg.ExercisePolicy(market, fg.Swing(0.0, pd.date_range("2026-01-01", periods=48, freq="h"), max_rights=1))
    history = pd.Series(70.0 + 240 * (HOURS.hour == 23), HOURS)[:"2025-02-01"]
    assert policy.windows(history).paths.spot[:, 1:].mean(1).numpy() == pytest.approx(50)


def test_a_policys_error_allows_for_windows_that_overlap():
    """Over many histories, the stated error is about the spread of the value."""
    market = fg.SpotModel(fg.GaussianOU(1e4, 100), 50.0, form="additive")
    days = fg.Schedule(20 / 365, 20)
    policy = fg.ExercisePolicy(market, fg.Swing(0.0, days, min_daily=1))
    dates = pd.date_range("2025", periods=500)
    found = []
    for moves in np.random.default_rng(0).normal(size=(40, 500)):
        data = fg.PriceDataModule.from_history(pd.Series(moves.cumsum(), dates), policy, (0.1, 0.1, 0.8))
        found.append(policy.evaluate(data).figures)
    figures = pd.DataFrame(found)
    assert 0.9 < figures.stderr.mean() / figures.value.std() < 1.6 and (figures.overlap == 20).all()


def test_a_bidders_error_allows_for_days_that_windows_share():
    policy = fg.ExercisePolicy(AUCTION, battery("bid"))
    data = fg.WindowDataModule(history=COUNTED[:"2025-03-01"], context="1D", horizon="3D", align="day")
    assert [policy.evaluate(one).figures["overlap"] for one in (data, data.batch("test", 0))] == [3, 3]
    # Of ten batches of 256 windows, all are cut from the same 256 years.
    assert fg.WindowDataModule(PLAIN, context=2, horizon=1).overlap == pytest.approx(11, abs=0.01)


def test_a_hedgers_windows_end_by_the_last_trade():
    dates = pd.date_range("2020-01-01", "2021-12-31")
    months = pd.period_range("2020-06", "2021-12", freq="M")
    moves = np.random.default_rng(0).normal(0, 0.03, (len(dates), len(months)))
    history = pd.DataFrame(3 * np.exp(moves.cumsum(0)), dates, months.astype(str))
    history = history.where(dates.to_numpy()[:, None] <= (months.start_time - pd.Timedelta(days=4)).to_numpy())
    future = fg.Future(31 / 365, 61 / 365)
    call = fg.European(3.0, 30 / 365, underlying=future)
    hedger = fg.Hedger(
        fg.SpotModel(fg.GaussianOU(0.5, 0.6), 3.0), call, [future], fg.Schedule(end=30 / 365, every="day")
    )
    assert len(hedger.windows(history, None).dates) == len(months)
    for every in None, 1:
        assert (hedger.windows(history, every).paths.forwards.diff(dim=1) != 0).all()
