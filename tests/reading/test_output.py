"""Output and load in publishers' layouts, with made-up numbers."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg
from torchfgmc.cli.histories import read_history

ZONE = "Europe/Berlin"
QUARTERS = pd.date_range("2024-10-26", "2024-10-29", freq="15min", tz=ZONE, inclusive="left")
HOURS = QUARTERS[::4]
QUARTER = pd.Timedelta(minutes=15)


def megawatts(times):
    return pd.Series(4.0 + 4 * (7 * np.arange(len(times)) % 11), times)


def rows(spell, times=QUARTERS):
    return "\n".join(spell(time, value) for time, value in megawatts(times).items())


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


def utc(time):
    return time.tz_convert("UTC")


def assert_is(found, expected):
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected)


NINJA = """# Made-up turbine - 51.000, 9.000 - Version: 1.3
# Units: time in UTC, local_time in Europe/Berlin, electricity in kW, wind_speed in m/s
# {"units": {"time": "UTC", "electricity": "kW"}, "params": {"date_from": "2024-10-26", "capacity": "1", "raw": true}}
time,local_time,electricity,wind_speed
"""
PVGIS = "Latitude (decimal degrees):\t45.000\nNominal power of the PV system (kWp):\t10.0\ntime,P,G(i),Int\n"
BY_QUARTER = {
    "ENTSO-E": '"Area","MTU","Solar  - Actual Aggregated [MW]"\n'
    + rows(lambda t, v: f'"XX","{t:%d.%m.%Y %H:%M} - {t + QUARTER:%d.%m.%Y %H:%M} (CET/CEST)","{v:.0f}"'),
    "ENTSO-E in UTC": '"Area","MTU","Solar [MW]"\n'
    + rows(lambda t, v: f'"XX","{utc(t):%d.%m.%Y %H:%M} - {utc(t + QUARTER):%d.%m.%Y %H:%M} (UTC)","{v:.0f}"'),
    "SMARD": "Datum von;Datum bis;Photovoltaik [MWh] Originalauflösungen\n"
    + rows(lambda t, v: f"{t:%d.%m.%Y %H:%M};{t + QUARTER:%d.%m.%Y %H:%M};{german(v / 4)}"),
    "a meter's ends": "Zeitpunkt;Menge (kWh);\n"
    + rows(lambda t, v: f"{t.tz_localize(None) + QUARTER:%d.%m.%Y %H:%M};{german(250 * v)};"),
    "ends on the clock that then shows": "Zeitpunkt;Menge (kWh);\n"
    + rows(lambda t, v: f"{t + QUARTER:%d.%m.%Y %H:%M};{german(250 * v)};"),
    "a midnight of the day before": "Datum;Uhrzeit;Wert;Einheit\n"
    + rows(lambda t, v: f"{t:%d.%m.%Y};{t.tz_localize(None) + QUARTER:%H:%M};{german(1000 * v)};kW"),
    "a table of details on top": "Meter;From;To;Kind;Step;Site\n111;26/10/2024;29/10/2024;Load;;Home\nTime;W\n"
    + rows(lambda t, v: f"{(t + QUARTER).isoformat()};{1e6 * v:.0f}"),
    "a unit in the cells": "Meter,Value,Read Type,End Time,Updated\n"
    + rows(lambda t, v: f"1,{1000 * v},Export (kW),{t + QUARTER:%F %R},2025-01-01"),
    "a column of zones": "Datum;von;Zeitzone von;bis;Netz (MW)\n"
    + rows(lambda t, v: f"{utc(t):%d.%m.%Y;%R};UTC;{utc(t + QUARTER):%R};{german(v)}"),
    "a unit in the title": "Unit: Wh\nStart,Meter,Value\n" + rows(lambda t, v: f"{t.isoformat()},7,{250_000 * v}"),
}
BY_HOUR = {
    "renewables.ninja": NINJA + rows(lambda t, v: f"{utc(t):%F %H:%M},{t:%F %H:%M},{1000 * v},{v / 3}", HOURS),
    "its JSON": json.dumps(
        {
            "data": {f"{t.timestamp():.0f}000": {"electricity": 1000 * v} for t, v in megawatts(HOURS).items()},
            "metadata": {"units": {"time": "UTC", "electricity": "kW"}, "params": {"capacity": "1"}},
        }
    ),
    "PVGIS": PVGIS + rows(lambda t, v: f"{utc(t):%Y%m%d:%H}10,{1e6 * v},{v},0.0", HOURS) + "\n\nP: power (W)\n",
    "PVGIS's JSON": json.dumps(
        {
            "inputs": {"pv_module": {"peak_power": 10.0}, "year_min": 2024},
            "outputs": {
                "hourly": [
                    {"time": f"{utc(t):%Y%m%d:%H}55", "P": 1e6 * v, "T2m": v} for t, v in megawatts(HOURS).items()
                ]
            },
            "meta": {"peak_power": {"units": "kW"}},
        }
    ),
}


@pytest.mark.parametrize("name", BY_QUARTER | BY_HOUR)
def test_layouts(write, name):
    found = fg.read_output(write((BY_QUARTER | BY_HOUR)[name]), timezone=ZONE)
    assert_is(found, megawatts(HOURS if name in BY_HOUR else QUARTERS))


@pytest.mark.parametrize(
    "header", ["Output", "Price [EUR/MWh]", "Sun (W/m2)", "Yield (kWh/kWp)", "Turbine 3 MW", "Export (K Wh)"]
)
def test_a_unit_is_asked_for(write, header):
    path = write(f"Time,{header} | 2027-01-04 10:00,500 | 2027-01-04 10:30,100")
    with pytest.raises(ValueError, match=r"no unit.*Pass unit="):
        fg.read_output(path)
    for unit, first in {"kW": 0.5, "MW": 500, "kWh": 1, "MWh": 1000}.items():
        assert fg.read_output(path, unit=unit).iloc[0] == first


def test_energy_is_divided_by_its_own_period(write):
    times = pd.date_range("2027-01-04", periods=24, freq="h").append(
        pd.date_range("2027-01-05", periods=96, freq="15min")
    )
    times = times.delete([5, 40, 42, 44])
    found = fg.read_output(write("Start,MWh | " + " | ".join(f"{t},{8 if t.day == 4 else 2}" for t in times)))
    assert set(found) == {8} and "no row for 4 of" in " ".join(found.attrs["notes"])
    days = fg.read_output(write("Date,MWh | 2027-03-27,48 | 2027-03-28,46 | 2027-03-30,24"), timezone=ZONE)
    assert days.tolist() == [2, 2, 1]
    assert fg.read_output(write("Month,GWh | 2027-01,0.744 | 2027-02,0.672")).tolist() == pytest.approx([1, 1])


def test_hours_that_may_be_ends(write):
    hours = pd.date_range("2027-01-04 01:00", periods=24, freq="h")
    path = write("Time,MW\n" + rows(lambda t, v: f"{t},{v}", hours))
    with pytest.raises(ValueError, match="stamps='end'"):
        fg.read_output(path)
    assert fg.read_output(path, stamps="end").index[0] == pd.Timestamp("2027-01-04")
    prices = fg.read_prices(path)
    assert prices.index[0] == hours[0] and "stamps='end'" in prices.attrs["notes"][0]


def test_a_register(write):
    readings = 9000 + 250 * megawatts(QUARTERS).cumsum().shift(fill_value=0)
    readings.iloc[200:] -= readings.iloc[200]  # a new meter
    path = write("Time,Export kWh | " + " | ".join(f"{t:%F %R},{v}" for t, v in readings.drop(QUARTERS[50]).items()))
    with pytest.raises(ValueError, match="cumulative=True"):
        fg.read_output(path, timezone=ZONE)
    found = fg.read_output(path, timezone=ZONE, cumulative=True)
    assert_is(found, megawatts(QUARTERS).drop(QUARTERS[[49, 50, 199, -1]]))


def series(points, kind="B16", flow="in", curve="A01", minutes=60, start=0, tag="quantity", more=""):
    """Four hours from ``start``."""
    return f"""<TimeSeries><{flow}BiddingZone_Domain.mRID codingScheme="A01">10YXX</{flow}BiddingZone_Domain.mRID>
    <quantity_Measure_Unit.name>MAW</quantity_Measure_Unit.name><currency_Unit.name>EUR</currency_Unit.name>{more}
    <curveType>{curve}</curveType><MktPSRType><psrType>{kind}</psrType></MktPSRType><Period>
    <timeInterval><start>2027-01-04T{start:02}:00Z</start><end>2027-01-04T{start + 4:02}:00Z</end></timeInterval>
    <resolution>PT{minutes}M</resolution>
    {"".join(f"<Point><position>{i}</position><{tag}>{v}</{tag}></Point>" for i, v in points.items())}
    </Period></TimeSeries>"""


def document(*parts, prolog=""):
    return f'<?xml version="1.0"?>{prolog}\n<GL_MarketDocument xmlns="urn:made-up">{"".join(parts)}</GL_MarketDocument>'


def test_entsoe_generation(write, tmp_path):
    text = document(
        series({1: 5, 2: 6.125, 4: 8}),
        series({1: 9, 3: 1}, curve="A03", minutes=30, start=4),
        series({1: 2}, flow="out", curve="A03"),
        series({1: 30, 3: 40}, kind="B19", curve="A03"),
    )
    path = write(text)
    solar = fg.read_output(path, "Solar", timezone=ZONE)
    assert solar.tolist() == [5, 6.125, 8, 9, 9, *[1] * 6]
    assert list(solar.index.strftime("%H:%M")[:5]) == ["01:00", "02:00", "04:00", "05:00", "05:30"]
    assert fg.read_output(path, "Solar consumption").tolist() == [2] * 4
    assert fg.read_output(path, ["Solar", "Onshore"]).tolist() == [35, 36.125, 48]
    with pytest.raises(ValueError, match=r"Wind Onshore.*Pass column"):
        fg.read_output(path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.xml", document(series({1: 7}, kind="", flow="out", curve="A03")))
    assert fg.read_output(tmp_path / "a.zip", "load").tolist() == [7] * 4


def test_entsoe_prices(write):
    hourly = series({1: -5.5, 4: 80}, curve="A03", tag="price.amount")
    assert fg.read_prices(write(document(hourly, hourly))).tolist() == [-5.5, -5.5, -5.5, 80]
    path = write(document(hourly, series({1: 3}, curve="A03", minutes=15, tag="price.amount")))
    with pytest.raises(ValueError, match=r"60 minutes.*15 minutes"):
        fg.read_prices(path)
    assert fg.read_prices(path, "15 minutes").tolist() == [3] * 16
    with pytest.raises(ValueError, match="different prices"):
        fg.read_prices(write(document(hourly, hourly.replace(">80<", ">81<"))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(series({1: "&a;"}), prolog='<!DOCTYPE a [<!ENTITY a "1">]>'), "entities"),
        (document(series({1: "&a;"}), prolog='<!DOCTYPE a [<!ENTITY a SYSTEM "own.txt">]>'), "another file"),
        (document(series({1: 1}), prolog='<!DOCTYPE a SYSTEM "own.txt">'), "another file"),
        (document("<Reason><text>No matching data</text></Reason>"), "No matching data"),
        (document(series({5: 1})), "outside"),
        (document(series({1: 1}, curve="A05")), "A01 or A03"),
        (document(series({1: 1}, curve="A03", minutes=1)).replace("<end>2027", "<end>2127"), "limit"),
        (document(series({1: 1}))[:-30], "not sound XML"),
        ("<!DOCTYPE html><html></html>", "HTML"),
    ],
    ids=range(9),
)
def test_xml_that_is_refused(write, tmp_path, text, message):
    (tmp_path / "own.txt").write_text("1")
    with pytest.raises(ValueError, match=message):
        fg.read_output(write(text))


@pytest.fixture
def files(tmp_path):
    texts = {
        "power": "Time,Price\n" + rows(lambda t, v: f"{t:%F %R},{v}", HOURS),
        "solar": BY_QUARTER["SMARD"],
        "wind": BY_HOUR["renewables.ninja"],
        "gas": "Date,Settlement\n2024-10-25,30\n2024-10-28,31",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    return {name: tmp_path / f"{name}.csv" for name in texts}


def test_a_table_has_one_clock_and_one_step(files):
    table = fg.read_table(files, volumes=["solar", "wind"], timezone=ZONE)
    assert list(table) == list(files)
    assert_is(table["power"].dropna(), megawatts(HOURS))
    assert_is(table["wind"].dropna(), megawatts(HOURS))
    assert_is(table["solar"].dropna(), megawatts(QUARTERS).resample("h").mean())
    assert table["gas"].dropna().to_dict() == {
        pd.Timestamp(f"2024-10-{d}", tz=ZONE): p for d, p in [(25, 30), (28, 31)]
    }
    with pytest.raises(ValueError, match="Pass timezone"):
        fg.read_table(files, volumes=["solar", "wind"])


def test_a_table_of_one_file_drops_an_hour_that_lacks_a_part(write):
    lines = [f"{t:%F %R},{'' if t.minute else 50},{'' if i == 5 else i},1" for i, t in enumerate(QUARTERS[:12])]
    path = write("\n".join(["Time,Price,Onshore,Offshore", *lines]))
    table = fg.read_table(path, {"power": "Price", "wind": ["Onshore", "Offshore"]}, volumes=["wind"], unit="MW")
    np.testing.assert_array_equal(table, [[50, 2.5], [50, np.nan], [50, 10.5]])
    with pytest.raises(ValueError, match="wnid"):
        fg.read_table(path, ["Price"], volumes=["wnid"])


def test_the_command_reads_a_table(files, monkeypatch):
    monkeypatch.chdir(files["gas"].parent)
    Path("long.csv").write_text("Time,Kind,Output\n" + rows(lambda t, v: f"{t},a,{v}\n{t},b,1", HOURS))
    columns = ["power=Price", "solar=solar.csv:Photo", "wind=long.csv:Kind=a:unit=kW", "load=long.csv:Kind=b"]
    table = read_history("power.csv", {"columns": columns, "volumes": ["solar=5", "wind", "load"], "timezone": ZONE})
    assert table.iloc[1].tolist() == [32, megawatts(QUARTERS)[4:8].mean(), 0.032, 1]
    assert table.attrs["notes"][0].startswith("load: The file gives no unit")


@pytest.mark.parametrize("day", ["2027-03-28", "2027-10-31"])
@pytest.mark.parametrize("step", ["15min", "60min"])
@pytest.mark.parametrize("by_new_clock", [False, True])
def test_ends_through_a_clock_change(write, day, step, by_new_clock):
    times = pd.date_range(day, periods=30, freq=step, tz=ZONE)
    ends = (times if by_new_clock else times.tz_localize(None)) + pd.Timedelta(step)
    path = write("End,MW | " + " | ".join(f"{end:%F %R},{v}" for end, v in zip(ends, megawatts(times), strict=True)))
    assert_is(fg.read_output(path, timezone=ZONE), megawatts(times))


@pytest.mark.parametrize(
    ("header", "mw"),
    [("E (kW h)", 2), ("E [kW·h]", 2), ("kW-hr", 2), ("EnergyKWh", 2), ("kW hourly", 0.5), ("SunMW", 500)],
)
def test_other_spellings_of_units(write, header, mw):
    assert fg.read_output(write(f"Start,{header} | 2027-06-01 12:00,500 | 2027-06-01 12:15,500")).tolist() == [mw, mw]


def test_series_one_below_another_make_a_table(write):
    rows = [
        f"15/06/2027 {hour}:00:00 - 15/06/2027 {hour + 1}:00:00,{kind},{hour * size}"
        for hour in (10, 11)
        for kind, size in {"Solar": 1, "Wind Onshore": 10, "Wind Offshore": 100}.items()
    ]
    path = write(" | ".join(["MTU (UTC),Production Type,Generation (MW)", *rows]))
    table = fg.read_table(path, {"solar": "Solar", "wind": ["Onshore", "Wind Offshore"]}, volumes=["solar", "wind"])
    assert table.to_dict("list") == {"solar": [10, 11], "wind": [1100, 1210]}
    with pytest.raises(ValueError, match="'Production Type': 'Wind Onshore'"):
        fg.read_output(path, column="Wind")
    assert "list it in volumes" in fg.read_table(path, ["Solar"]).attrs["notes"][-1]


def test_a_header_of_two_rows(write):
    path = write(",Solar,Solar,Wind,Gas | ,Aggregated,Consumption,Aggregated,Aggregated | 2027-06-01 12:00,1,2,3,4")
    assert fg.read_output(path, column="Solar Aggregated", unit="MW").tolist() == [1]
