import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchfgmc as fg
from torchfgmc._common.crps import crps
from torchfgmc.cli import main
from torchfgmc.evaluation.scores import overlapping_stderr

DAYS = pd.bdate_range("2020-01-01", "2023-12-31")
GAS = pd.Series(20 * np.exp(0.02 * np.random.default_rng(0).standard_normal(len(DAYS)).cumsum()), DAYS)
HOURS = pd.date_range("2022-08-01", "2022-12-01", freq="h", tz="Europe/Berlin", inclusive="left")
SHORT = {"window": 2, "every": 1, "period": "month", "ahead": 1, "n_paths": 20}
RANGE = ["P90", "P50", "P10"]


def walk_from_the_last(past):
    model = fg.GaussianOU(b=0.1, sigma=past.pct_change().std() * 16)
    return fg.SpotModel(model, past.iloc[-1], valuation_date=past.index[-1].date())


def table():
    """Hourly power with a clock change and a gap, hourly wind, and gas on weekdays."""
    rng = np.random.default_rng(1)
    wind = rng.uniform(1, 9, len(HOURS))
    power = 90 + 40 * np.cos(HOURS.hour.to_numpy() / 2) - 9 * wind + rng.normal(0, 9, len(HOURS))
    found = pd.DataFrame({"power": power, "wind": wind, "gas": GAS.tz_localize(HOURS.tz)}, HOURS)
    return found.drop(found.loc["2022-11-10 03:00":"2022-11-10 05:00"].index)


def joint(past):
    today = past.index[-1].normalize()
    levels = past.mean()
    return fg.MultiCommodityModel(
        [fg.GaussianOU(b=300, sigma=10), fg.GaussianOU(b=1, sigma=0.5)],
        {name: levels[name] for name in ("gas", "wind", "power")},
        loadings=[[0, 1], [-1, 0], [1, 1]],
        valuation_date=today,
    )


def of_the_model(result):
    return result.forecasts.query("forecaster == 'model'").set_index(["period", "series", "fact"]).sort_index()


def test_crps_is_that_of_a_normal_law():
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / math.sqrt(math.pi)
    assert crps(draws[::-1], 0.7) == pytest.approx(exact, abs=1e-5)


def test_the_error_bar_allows_for_overlap():
    noise = np.random.default_rng(0).standard_normal((2000, 33))
    scores = sum(noise[:, lag : lag + 30] for lag in range(4))
    variances = np.array([overlapping_stderr(one, np.arange(30), 4) ** 2 for one in scores])
    exact = (np.convolve(np.ones(30), np.ones(4)) ** 2).sum() / 30**2
    assert variances.mean() == pytest.approx(exact, rel=0.1)  # independent scores would give a quarter of it
    assert math.isnan(overlapping_stderr(scores[0, :8], np.arange(8), 4))


def test_the_true_model_covers_four_outcomes_in_five():
    days = pd.date_range("2000-01-01", "2008-12-31")
    truth = fg.SpotModel(fg.GaussianOU(b=300, sigma=6), 20.0, valuation_date="1999-12-01")
    prices = pd.Series(truth.simulate(days, 1, seed=0)[0].numpy(), days)
    result = fg.walk_forward(prices, lambda past: truth, window=12, every=12, period="month", ahead=12, n_paths=200)
    scores = result.scores.loc["price", "log_base"]
    assert scores["n"].tolist() == [96] * 3
    assert abs(scores.loc["model", "coverage"] - 0.8) < 3 * math.sqrt(0.16 / 96)
    assert scores.loc["random walk", "gain"] > 3 * scores.loc["random walk", "gain_stderr"]


def test_the_future_never_changes_a_forecast():
    history = table()
    quotes = pd.DataFrame({"Oct-22": 70.0, "Nov-22": 75.0}, pd.bdate_range("2022-09-01", "2022-10-31"))
    contracts = [fg.Battery(fg.Schedule.of("Jan-27"), 1, 2), fg.Asian(0.0, DAYS[:9], underlying=fg.Spot("gas"))]
    seen = []

    def run(history, quotes):
        def fit(past):
            seen.append(past.index[[0, -1]].strftime("%F %H").tolist())
            return joint(past)

        options = SHORT | {"ahead": 2, "end": "2022-10-01", "volumes": ["wind"]}
        return fg.walk_forward(history, fit, contracts=contracts, quotes={"power": quotes}, **options).forecasts

    before = run(history, quotes)
    history.loc["2022-10-01":] = 3 * history.loc["2022-10-01":] - 200
    quotes.loc["2022-10-01":] *= 3
    after = run(history, quotes)
    assert seen == [["2022-08-01 00", "2022-09-30 23"]] * 2
    assert set(before["forecaster"]) == {"model", "random walk"} and before[RANGE].notna().all(axis=None)
    pd.testing.assert_frame_equal(before[RANGE], after[RANGE], check_exact=True)
    assert (before["outcome"] != after["outcome"]).all()


def test_a_longer_history_changes_no_earlier_forecast():
    short, long = (fg.walk_forward(GAS[:end], walk_from_the_last, n_paths=20).forecasts for end in ("2022-06", "2023"))
    shared = long[long["period"] <= "2022Q2"].reset_index(drop=True)
    assert set(short["forecaster"]) == {"model", "last year", "random walk"}
    pd.testing.assert_frame_equal(short, shared, check_exact=True)


def test_outcomes_are_those_of_the_real_values():
    history = table()
    hours = fg.Schedule.of("Jan-27")
    contracts = {
        "battery": fg.Battery(hours, 1, 2, 0.9),
        "plant": fg.PowerPlant(hours, heat_rate=2, min_output=0, max_output=1),
        "spark": fg.SparkSpread(0.0, hours, heat_rate=2.0),
        "peak": fg.Asian(0.0, fg.Schedule.of("Jan-27", load="peak")),
        "days": fg.Asian(0.0, [1 / 365, 2 / 365]),
    }
    result = fg.walk_forward(history, joint, contracts=contracts, volumes=["wind"], **SHORT)
    outcome = of_the_model(result)["outcome"]
    october = history.loc["2022-10"]
    power = october["power"]
    days = power.groupby(power.index.date)
    margin = (power - 2 * october["gas"].ffill().bfill()).clip(0).sum()
    expected = {
        ("power", "log_base"): math.log(power.mean()),
        ("power", "log_spread"): math.log(days.apply(lambda x: x.nlargest(2).mean() - x.nsmallest(2).mean()).mean()),
        ("power", "midday"): power.between_time("10:00", "15:00").mean() / power.mean(),
        ("power", "negative"): (power < 0).mean(),
        ("gas", "log_base"): math.log(GAS["2022-10"].mean()),
        ("wind", "log_mean"): math.log(october["wind"].mean()),
        ("wind", "capture"): np.average(power, weights=october["wind"]) / power.mean(),
        ("battery", "revenue"): fg.dispatch(fg.Battery(power.index, 1, 2, 0.9), power).value.item(),
        ("plant", "hindsight_value"): margin,
        ("spark", "revenue"): margin,
        ("peak", "revenue"): power[power.index.day_of_week < 5].between_time("08:00", "19:00").mean(),
        ("days", "revenue"): days.mean().mean(),
    }
    assert len(power) == 745 and len(outcome["2022-11"]) == len(expected)
    assert outcome["2022-10"].to_dict() == pytest.approx(expected)


def test_paths_that_are_the_real_prices_make_no_error():
    quarters = table()["power"].resample("15min").interpolate()
    history = quarters.drop(quarters["2022-10-12"].index)

    class Oracle:
        def simulate(self, times, n_paths, seed):
            return np.tile(quarters.reindex(times).to_numpy(), (n_paths, 1))

    contracts = [fg.Battery(fg.Schedule.of("Jan-27"), 1, 2), fg.Storage(fg.Schedule.of("Jan-27", "day"), 5, 1, 1)]
    result = fg.walk_forward(history, lambda past: Oracle(), contracts=contracts, **SHORT)
    assert len(result.forecasts) == 12
    assert result.forecasts["crps"].abs().max() < 1e-8


def test_a_base_that_has_been_negative_is_scored_as_it_is():
    prices = GAS - GAS["2020":"2021"].mean()

    def fit(past):
        return fg.SpotModel(fg.GaussianOU(1, 5), past.iloc[-1], form="additive", valuation_date=past.index[-1])

    forecasts = of_the_model(fg.walk_forward(prices, fit, end="2022-01-01", n_paths=20))
    assert forecasts.loc[("2022Q2", "price", "base"), "outcome"] == pytest.approx(prices["2022-04":"2022-06"].mean())


def test_quotes_are_the_last_known_and_stale_ones_are_named():
    last = {"Q4-21": ("2021-12-30", 9), "Jan-22": ("2021-12-30", 60), "Q1-22": ("2021-12-30", 50)}
    last |= {"Q2-22": ("2021-12-15", 70), "Q3-22": ("2021-10-01", 9), "Q4-22": ("2021-12-30", 9)}
    quotes = pd.DataFrame({label: {pd.Timestamp(day): float(price)} for label, (day, price) in last.items()})
    quotes.loc[pd.Timestamp("2022-01-01"), "Q1-22"] = 9.0
    asian = fg.Asian(0.0, fg.Schedule.of("Q1-27", "day"))
    result = fg.walk_forward(GAS, walk_from_the_last, quotes=quotes, contracts=[asian], end="2022-07-01", n_paths=1000)
    first = result.forecasts.query("origin < '2022-02-01' and series == 'Asian'")
    assert first["period"].tolist() == ["2022Q1", "2022Q2"] * 3
    assert first["P50"].tolist() == pytest.approx([50, 70] * 3, rel=0.05)  # a median is a little below its mean
    notes = " ".join(result.origins["notes"].iloc[0])
    for part in "used the stale quote of Q2 2022", "left out the stale quote of Q3 2022", "gap", "not cover 2022Q3":
        assert part in notes
    assert result.origins["quoted"].tolist() == [["price"], []]


def test_a_failed_origin_is_reported_and_not_dropped(tmp_path):
    def fit(past):
        if past.index[-1].month == 6 and past.index[-1].year == 2022:
            raise RuntimeError("=no maximum")
        return walk_from_the_last(past)

    with pytest.warns(UserWarning, match="1 of 4 origins failed"):
        result = fg.walk_forward(GAS, fit, n_paths=20)
    assert result.failures.to_dict() == {pd.Timestamp("2022-07-01"): "RuntimeError: =no maximum"}
    assert result.scores[["n", "failed"]].to_numpy().tolist() == [[10, 4]] * 3
    assert of_the_model(result)["crps"].isna().sum() == 4
    assert "2022-07-01 failed" in str(result)
    assert json.loads(json.dumps(result.summary(), allow_nan=False))["origins"][1]["error"]
    assert result.scores_by("ahead").xs("model", level="forecaster")["n"].tolist() == [3, 3, 2, 2]
    assert "of 10 inside" in result.plot().axes[0].get_title()


def test_a_history_in_whole_seconds_and_another_zone_gives_the_same():
    other = GAS.set_axis(DAYS.as_unit("s") + pd.Timedelta(hours=6)).tz_localize("America/Chicago")
    one, two = (fg.walk_forward(prices, walk_from_the_last, n_paths=20).scores for prices in (GAS, other[::-1]))
    pd.testing.assert_frame_equal(one, two)


def test_a_period_with_a_long_gap_is_named_and_not_scored():
    result = fg.walk_forward(GAS.drop(GAS["2022-05"].index), walk_from_the_last, end="2022-01-01", n_paths=20)
    assert result.forecasts["period"].unique().tolist() == ["2022Q1", "2022Q3", "2022Q4"]
    assert "too much of 2022Q2 is missing" in str(result)


DAILY = fg.Schedule.of("Q1-27", "day")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contracts": [fg.European(20.0, 1.0)]}, "do not say how"),
        ({"contracts": [fg.Asian([19.0, 20.0], DAILY)]}, "several strikes"),
        ({"contracts": [fg.Asian(20.0, DAILY, past_fixings=[1.0])]}, "part-way"),
        ({"contracts": [fg.Asian(20.0, DAILY, underlying=fg.Forward(9.0))]}, "only spot prices"),
        ({"contracts": [fg.Battery(fg.Schedule.of("Q1-27"), 1, 2)]}, "no prices that fine"),
        ({"contracts": [fg.Battery(DAILY, 1, 2, foresight="none")]}, "may not see later prices"),
        ({"contracts": [fg.Battery(DAILY, 1, 2, foresight="bid")]}, "may not see later prices"),
        ({"contracts": [fg.PowerPlant(DAILY, 2, 0, 1)]}, "needs the price 'power'"),
        ({"contracts": [fg.Swing({"2027-01-01": 20.0}, DAILY)]}, "must fit each period"),
        ({"volumes": ["wind"]}, "no key 'wind'"),
        ({"window": 48}, "nothing to score"),
        ({"start": "2022-01-15"}, "first day"),
        ({"n_paths": 1e9}, "at most"),
    ],
)
def test_what_cannot_be_scored_is_refused_before_any_fit(options, message):
    with pytest.raises(ValueError, match=message):
        fg.walk_forward(GAS, lambda past: pytest.fail("fitted"), **options)


def test_the_command_writes_json_a_workbook_and_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.yaml").write_text("contract: {class_path: Asian, init_args: {strike: 0, times: [2027-01-01, 2027-01-02]}}")
    Path("q.csv").write_text("date,contract,price\n2025-06-30,Q3-25,40\n2025-06-30,Q4-25,50\n")
    command = "walk-forward sample --family GaussianOU --start 2025-07-01 --contracts a.yaml --quotes q.csv --json"
    assert main([*command.split(), "--output", "w.xlsx", "--plot", "w.png"]) == 0
    rows = pd.DataFrame(json.loads(capsys.readouterr().out)["forecasts"])
    assert rows.query("forecaster == 'model' and series == 'Asian'")["P50"].tolist() == pytest.approx([40, 50], rel=0.1)
    assert pd.read_excel("w.xlsx", "forecasts", engine="openpyxl")["crps"].tolist() == pytest.approx(
        rows["crps"].tolist()
    )
    assert Path("w.png").stat().st_size
    assert main([*command.split(), "--output", "q.csv"]) == 2
    assert main([*command.split(), "--window", "1"]) == 2
    assert "Every origin failed" in capsys.readouterr().err


def test_the_command_joins_files_and_passes_its_flags_to_the_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    history = table().round(3)
    history[["power", "wind"]].rename_axis("time").rename(columns={"power": "Price"}).to_csv("hours.csv")
    GAS["2022-08":].round(3).rename_axis("date").rename("price").to_csv("gas.csv")
    calls = []

    def calibrate(past, family, **options):
        calls.append((past, family, options))
        return joint(past)

    monkeypatch.setattr("torchfgmc.evaluation.walking.calibrate", calibrate)
    command = "walk-forward hours.csv --timezone Europe/Berlin --columns power=Price wind gas=gas.csv --volumes wind"
    assert main(f"{command} --form stack --window 2 --period month --ahead 1 --n_paths 20".split()) == 0
    ((past, family, options),) = calls
    assert (family, options) == ("auto", {"form": "stack", "volumes": {"wind": None}, "progress": False})
    np.testing.assert_allclose(past, history[:"2022-09"])
    assert "capture" in capsys.readouterr().out
    fg.walk_forward(history, volumes={"wind": 10.0}, end="2022-10-01", **SHORT)
    assert calls[-1][2]["volumes"] == {"wind": 10.0}


def test_a_joint_model_is_read_by_name_at_each_step():
    def fit(past):
        today = past.index[-1].normalize()
        power = fg.DayAheadModel([fg.GaussianOU(b=50, sigma=1)], 80.0, form="additive", valuation_date=today)
        gas = fg.SpotModel(fg.GaussianOU(b=1, sigma=0.001), 30.0, valuation_date=today.date())
        return fg.JointModel({"gas": gas, "power": power}, correlation=0.7)

    quotes = {"gas": pd.DataFrame({"Oct-22": [25.0]}, pd.to_datetime(["2022-09-29"]))}
    plant = fg.PowerPlant(fg.Schedule.of("Jan-27"), heat_rate=2, min_output=0, max_output=1)
    result = fg.walk_forward(table()[["power", "gas"]], fit, contracts=[plant], quotes=quotes, **SHORT)
    medians = of_the_model(result).xs("hindsight_value", level="fact")["P50"]
    assert medians.tolist() == pytest.approx([745 * (80 - 2 * 25), 720 * (80 - 2 * 30)], rel=0.01)


def drawn(past):
    return walk_from_the_last(past * torch.rand(()).item())


def test_two_ranks_give_the_answer_of_one(tmp_path):
    ranks = [subprocess.Popen([sys.executable, __file__, str(rank), tmp_path / "store"]) for rank in range(2)]
    assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    rank = int(sys.argv[1])
    alone = fg.walk_forward(GAS, drawn, n_paths=20)
    torch.distributed.init_process_group("gloo", init_method=f"file://{sys.argv[2]}", rank=rank, world_size=2)
    fitted = []
    shared = fg.walk_forward(GAS, lambda past: fitted.append(past) or drawn(past), n_paths=20)
    assert len(fitted) == 2 and shared.summary() == alone.summary()
    with pytest.raises(ValueError, match="different histories"):
        fg.walk_forward(GAS + rank, drawn)
    torch.distributed.destroy_process_group()
