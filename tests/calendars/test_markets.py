import holidays
import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg
from torchfgmc.cli import main


def closed(code, year):
    days = np.arange(f"{year}-01-01", f"{year + 1}-01-01", dtype="datetime64[D]")
    return [str(day)[5:] for day in days[fg.Calendar(holidays=code).is_holiday(days)]]


def test_nerc_moves_a_sunday_but_not_a_saturday():
    assert closed("NERC", 2027) == ["01-01", "05-31", "07-05", "09-06", "11-25", "12-25"]
    assert closed("nerc", 2023) == ["01-02", "05-29", "07-04", "09-04", "11-23", "12-25"]


def test_britain_has_easter_monday_and_the_august_holiday():
    assert {"03-29", "08-30"} <= set(closed("GB", 2027))
    assert "08-30" not in closed("GB-Scotland", 2027)


@pytest.mark.parametrize(
    ("name", "month", "hours"),
    [("NERC", "2027-11", 21 * 16), ("NERC-West", "2027-11", 25 * 16), ("gb", "2027-08", 22 * 12)],
)
def test_peak_hours_survive_a_model_file(tmp_path, name, month, hours):
    model = fg.SpotModel(fg.GaussianOU(4, 1), 80.0, valuation_date="2027-01-01", calendar=name)
    fg.save_model(model, tmp_path / "a.yaml")
    calendar = fg.load_model(tmp_path / "a.yaml").calendar
    assert calendar == model.calendar == fg.Calendar.named(name)
    assert (
        calendar.is_peak(pd.date_range(month, periods=24 * pd.Period(month).days_in_month, freq="h").to_numpy()).sum()
        == hours
    )


@pytest.mark.parametrize("country", ["BE", "BR", "CH", "FR", "NZ"])
def test_regions_in_any_case(country):
    for region in holidays.country_holidays(country).subdivisions[-3:]:
        expected = sorted(f"{day:%m-%d}" for day in holidays.country_holidays(country, region, 2027))
        assert closed(f"{country}-{region}", 2027) == closed(f"{country}-{region}".lower(), 2027) == expected


def test_unknown_names_list_the_known():
    with pytest.raises(ValueError, match="BW, BY"):
        fg.Calendar(holidays="DE-Bavaria!")
    with pytest.raises(ValueError, match="NERC-West"):
        fg.Calendar.named("WECC")


def test_a_bare_name_does_for_a_calendar():
    nerc = fg.Calendar.named("NERC")
    prices = fg.sample_prices()[:300]
    assert fg.calibrate(prices[:80], fg.GaussianOU, calendar="NERC").model.calendar == nerc
    for curve in fg.QuotedCurve, fg.ShapedCurve:
        assert curve({"Nov-27": 50.0}, "2027-01-01", calendar="NERC").calendar == nerc
    ppa = fg.PPA(fg.Schedule.of("Nov-27", every="hour", load="peak"), volume=1, price=0)
    assert fg.dispatch(ppa, np.ones(336), calendar="NERC").value == 336
    windows = [fg.WindowDataModule(history=prices, context=5, horizon=2, calendar=one) for one in ("NERC", nerc)]
    assert next(iter(windows[0].val_dataloader())).calendar.equal(next(iter(windows[1].val_dataloader())).calendar)
    with pytest.raises(ValueError, match=r"Calendar\('Europe/Berlin', 'DE'\), or one of NERC"):
        fg.SpotModel(fg.GaussianOU(4, 1), 80.0, calendar="DE")


def test_a_walk_forward_takes_a_name(monkeypatch):
    def refuse(history, fit, **options):
        raise ValueError(calendars.append(fit.keywords["calendar"]))

    calendars = []
    monkeypatch.setattr("torchfgmc.cli.walk_forward.walk_forward", refuse)
    main(["walk-forward", "sample", "--calendar", "NERC"])
    assert calendars == [fg.Calendar.named("NERC")]


def test_the_command_takes_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fg.HistoryFit, "report", lambda *_: None)
    fg.sample_prices()[:80].to_csv("a.csv")
    assert main(["calibrate", "a.csv", "--family", "GaussianOU", "--calendar", "GB"]) == 0
    assert fg.load_model("a.model.yaml").calendar == fg.Calendar.named("GB")
