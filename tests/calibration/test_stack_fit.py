"""The stack fit, to one Series and to a table. The sample table comes from a merit order, and from no model of ours."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.cli import main

TABLE = fg.sample_prices("table")
VOLUMES = ["wind", "solar"]
JUNE = pd.date_range("2026-06-01", "2026-06-21 23:00", freq="h", tz="Europe/Berlin")


def fitted(table, **options):
    return fg.calibrate(table, "auto", horizon=0.5, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(TABLE, volumes={"wind": None, "solar": {"2025-01-01": 6000, "2026-06-11": 9000}})


@pytest.fixture(scope="module")
def june(fit):
    paths = fit.model.simulate(JUNE, 400, seed=0).numpy()
    return {name: paths[..., i] for i, name in enumerate(TABLE)}


def capture(output, prices):
    return (output * prices).sum(-1) / output.sum(-1) / prices.mean(-1)


def test_a_mark_before_the_end_of_the_history_names_the_curves_that_have_not_begun(fit):
    def warned_of(date):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.model.mark(date, {"power": {"BOM": 90.0}, "gas": {"BOM": 30.0}})
        return re.findall(r"curve of '(\w+)' begins on 2025-12-31", " ".join(str(one.message) for one in caught))

    assert warned_of("2025-12-10") == VOLUMES
    assert warned_of("2025-12-30") == []


def test_replicas_have_the_facts_of_the_table_and_stick_near_zero(fit):
    assert fit.model.commodities == tuple(TABLE)
    # Its spikes come back at the same hour for days on end, which factors with a day's memory do not reproduce.
    assert set(fit.facts.query("verdict == 'miss'").index) <= {"same_hour_tomorrow"}
    prices = fit.replicas(10, seed=1)[..., 0]
    assert (prices.abs() <= 2).double().mean().item() == pytest.approx((TABLE.power.abs() <= 2).mean(), rel=0.25)


def test_volumes_keep_their_bounds_and_follow_the_given_capacity(june):
    assert june["wind"].min() >= 0
    assert not june["solar"][:, JUNE.hour.isin([23, 0, 1, 2, 3])].any()
    before, after = (june["solar"][:, days] for days in (JUNE.day <= 10, JUNE.day > 11))
    assert (before.max() <= 6000, after.max() <= 9000) == (True, True)
    assert after.mean() / before.mean() == pytest.approx(1.5, rel=0.05)


def test_next_june_has_last_junes_capture_rates_within_its_range(june):
    last = TABLE.loc["2025-06-01":"2025-06-21"]
    for name in VOLUMES:
        low, high = np.quantile(capture(june[name], june["power"]), [0.05, 0.95])
        assert low < capture(last[name].to_numpy(), last.power.to_numpy()) < min(high, 1)


def test_power_and_gas_move_together_by_the_month_as_they_did(fit):
    hours = pd.date_range("2026-01-01", "2026-06-30", freq="5h", tz="Europe/Berlin")
    paths = fit.model.simulate(hours, 200, seed=0).numpy()
    moves = [np.log(pd.DataFrame(paths[..., i].T, hours).resample("MS").mean()).diff().dropna() for i in (0, 3)]
    history = np.log(TABLE[["power", "gas"]].resample("MS").mean()).diff().corr().iloc[0, 1]
    assert moves[0].stack().corr(moves[1].stack()) == pytest.approx(history, abs=0.2)


def test_a_mark_needs_no_quotes_for_volumes_and_survives_a_file(fit, tmp_path):
    quotes = {"power": {"Q1-26": 90.0, "Q2-26": 60.0}, "gas": {"Q1-26": 33.0, "Q2-26": 30.0}}
    marked = fit.model.mark("2026-01-05", quotes).mark("2026-01-06", quotes)
    fg.save_model(marked, tmp_path / "model.yaml")
    paths = fg.load_model(tmp_path / "model.yaml").simulate(JUNE[:48], 2000, seed=0)
    torch.testing.assert_close(paths, marked.simulate(JUNE[:48], 2000, seed=0))
    curves = torch.stack([curve(JUNE[:48]).mean() for curve in marked.curves])
    assert ((paths.mean((0, 1)) - curves).abs() < 4 * paths.mean(1).std(0) / 2000**0.5).all()
    torch.testing.assert_close(marked.forward_curves["wind"](JUNE), fit.model.forward_curves["wind"](JUNE))
    assert fg.Fourier().obstacle(fg.European(30.0, "2026-03-02", underlying=fg.Spot("gas")), marked) is None


def test_update_starts_from_the_new_days():
    table = TABLE[["power", "gas"]]
    later = fitted(table[:"2025-09-30"]).update(table["2025-10-01":] * 3).model
    assert later.timeline.describe(0.0) == "2025-12-31T23:00"
    assert later.forward_curves["gas"]("2026-01-02").item() == pytest.approx(3 * table.gas.dropna().iloc[-1], rel=0.05)
    assert later.forward_curves["power"].average("Jan-26") > 2 * table.power["2025-12"].mean()


def test_update_names_a_stale_fuel_a_sudden_level_and_another_unit(fit):
    week = TABLE[["power", "solar"]]["2025-12-01":].shift(31, freq="D")
    with pytest.warns(UserWarning, match="gas: Its last price is from 2025-12"):
        later = fit.update({"power": week.power * np.where(week.index.day > 19, 0.4, 1)})
    assert sum("last eight days" in note for note in later.notes) == 1
    with pytest.raises(ValueError, match=r"solar is .* fit's unit"):
        fit.update({"solar": 1000 * TABLE.solar})


def test_a_standstill_is_not_taken_for_a_season():
    idle = TABLE.index.month.isin([5, 6])
    fits = [fitted({"site": TABLE.wind.mask(idle, fill)}, volumes=["site"]) for fill in (0.0, np.nan)]
    torch.testing.assert_close(*(one.model.curves[0](JUNE) for one in fits))
    assert "Left out 2025-05-01 to 2025-06-30" in str(fits[0])


def test_the_sun_does_not_follow_the_clock_change(fit):
    days = pd.date_range("2026-03-28", "2026-03-31", freq="h", tz="Europe/Berlin", inclusive="left")
    output = pd.Series(fit.model.forward_curves["solar"](days).numpy(), days.tz_convert("UTC"))
    noons = [np.average(day.index.hour, weights=day) for day in (output["2026-03-28"], output["2026-03-30"])]
    assert noons[0] == pytest.approx(noons[1], abs=0.01)


def test_a_short_meter_history_borrows_its_seasons_and_gaps_do_no_harm():
    noise = np.exp(0.1 * np.random.default_rng(0).standard_normal(365)).repeat(24)
    site = (TABLE.solar * noise / 1000)["2025-10-01":]
    solar = TABLE.solar.mask(TABLE.index.day_of_year % 30 < 3)
    fit = fitted({"power": TABLE.power, "solar": solar, "site": site}, volumes=["solar", "site"])
    paths = fit.model.simulate(JUNE, 100, seed=0)
    assert paths[..., 2].mean().item() == pytest.approx(TABLE.solar["2025-06"].mean() / 1000, rel=0.15)
    daily = paths.unflatten(1, (-1, 24)).mean(2).diff(dim=1).flatten(0, 1)
    assert np.corrcoef(daily[:, 1:].T)[0, 1] > 0.7


def test_two_zones_share_their_weather():
    other = 0.8 * TABLE.power + 10 + 5 * np.random.default_rng(0).standard_normal(len(TABLE))
    fit = fitted(pd.DataFrame({"north": TABLE.power, "south": other}))
    paths = fit.model.simulate(JUNE, 50, seed=0)
    assert np.corrcoef(paths.mean(1).log().T)[0, 1] > 0.95  # half a year ahead, so this is the slow factors'
    assert fit.facts.loc["south.spread", "history"] == pytest.approx((other - TABLE.power).abs().mean())
    daily = paths.unflatten(1, (-1, 24)).mean(2).diff(dim=1).flatten(0, 1)
    assert np.corrcoef(daily.T)[0, 1] > 0.85


def test_quarter_hours_keep_their_saw_tooth():
    hourly = TABLE.power["2025-07":]
    fine = hourly["2025-11":].resample("15min").ffill()[:-1]
    fine += np.tile([6.0, 2.0, -2.0, -6.0], len(fine) // 4) + np.random.default_rng(0).standard_normal(len(fine))
    model = fitted(pd.concat([hourly[:"2025-10"], fine[:"2025-12-30"]]), form="stack").model
    hours = model.simulate(fg.Schedule.of("Wk03-2026", "quarter_hour"), 50, seed=0).unflatten(1, (-1, 4))
    assert (hours[..., 0] - hours[..., 3]).mean().item() == pytest.approx(12, rel=0.3)


def test_the_command_fits_the_sample_table(tmp_path, capsys):
    words = ["calibrate", "sample-table", "--volumes", "wind=6000", "solar", "--start", "2025-10", "--horizon", "0.1"]
    assert main([*words, "--output", str(tmp_path / "fit.yaml")]) == 0
    assert "solar.capture" in capsys.readouterr().out
    assert fg.load_model(tmp_path / "fit.yaml").stack["wind"].capacity.values.item() == 6000


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (TABLE, {"volumes": ["sun"]}, "volumes.*sun"),
        (TABLE.power, {"volumes": ["wind"]}, "Give a DataFrame"),
        (TABLE, {"volumes": {"wind": 6.0}}, "wind: The output is at most .* times the capacity"),
        (TABLE.assign(wind=-TABLE.wind), {"volumes": ["wind"]}, "wind: A volume cannot be negative"),
        (TABLE, {"form": "additive"}, "JointModel"),
        (TABLE, {"holdout": 0.2}, "walk_forward"),
        (TABLE.power - 500, {"form": "stack"}, "mostly positive"),
        (TABLE.power[:400], {"form": "stack"}, "28 days"),
    ],
)
def test_a_refusal_names_its_cause(prices, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(prices, **options)


def test_a_history_in_utc_gets_a_note_of_its_clock():
    prices = fg.sample_prices("hour")[:1000]
    for zone, is_noted in ("UTC", True), ("Europe/Berlin", False):
        notes = fg.calibrate(prices.tz_convert(zone), "auto", form="stack").notes
        assert any("those of UTC" in note for note in notes) == is_noted
