"""One history of hours, across the autumn clock change, in each kind of file that publishers use."""

import bz2
import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg

ZONE = "Europe/Berlin"
HOURS = pd.date_range("2024-10-26", "2024-10-29", freq="h", tz=ZONE, inclusive="left")
PRICES = pd.Series(50.25 + np.arange(len(HOURS)), HOURS)
DAYS = [day for _, day in PRICES.groupby(HOURS.day)]


def lines(header, times=HOURS, spelling="%Y-%m-%d %H:%M", prices=PRICES):
    return "\n".join(
        [header, *(f"{time},{price}" for time, price in zip(times.strftime(spelling), prices, strict=True))]
    )


def check(path, timezone=ZONE, **options):
    found = fg.read_prices(path, timezone=timezone, **options)
    assert list(found.index) == list(HOURS) and found.tolist() == PRICES.tolist()


ENDS = HOURS.tz_convert("UTC") + pd.Timedelta(hours=1)
RECORDS = [{"start": time.isoformat(), "price": {"eur": price}} for time, price in PRICES.items()]
ACROSS = [",".join(map(str, day)) for day in DAYS]
NUMBERS = ",".join(f"H{hour:02}" for hour in range(1, 26))
TEXTS = {
    **{name: lines(f"{name},Price", ENDS) for name in ("UTCIntervalEnding", "INTERVALENDTIMEGMT", "enddate_utc")},
    "another zone": lines("Time (EET/EEST),Price", HOURS.tz_convert("Europe/Athens")),
    "an offset": lines("Time (UTC+01:00),Price", HOURS.tz_convert("Etc/GMT-1")),
    "winter time": lines("TimeEST,Price", HOURS.tz_convert("Etc/GMT+5")),
    "a zone in the title": "All times in UTC\n" + lines("Time,Price", HOURS.tz_convert("UTC")),
    "no end in a weekend": lines("Weekend time,Price"),
    "quoted lines": "\n".join('"{},""{}"""'.format(*line.split(",")) for line in lines("Time,Price").splitlines()),
    "json records": json.dumps({"unit": "EUR", "data": RECORDS}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps({"unix_seconds": [int(time.timestamp()) for time in HOURS], "price": PRICES.tolist()}),
    "json pairs": json.dumps({"series": [[1000 * int(time.timestamp()), price] for time, price in PRICES.items()]}),
    "hours across": "\n".join([f"Day,{NUMBERS}", *(f"2024-10-{26 + i},{row}" for i, row in enumerate(ACROSS))]),
    "dates in titles": "\n".join(
        f"Prices for {26 + i}.10.2024\nZone,{NUMBERS}\nDE,{row}" for i, row in enumerate(ACROSS)
    ),
    "no header": "\n".join(f"2024;10;{26 + i};{k};{p};" for i, day in enumerate(DAYS) for k, p in enumerate(day, 1)),
}


@pytest.mark.parametrize("name", TEXTS)
def test_texts(write, name):
    check(write(TEXTS[name]))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("shift_jis", "システムプライス"), ("cp1251", "Цена на электроэнергию"), ("cp1252", "Börsenpreis")],
)
def test_encodings(write, encoding, name):
    check(write(lines(f"Time,{name}"), encoding), column=name)


def test_containers_and_several_parts(tmp_path):
    parts = [lines("Time,Price", day.index, "%d/%m/%Y %H:%M", day) for day in DAYS]
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive, pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        archive.writestr("readme.txt", "Made-up prices")
        for i, (text, day) in enumerate(zip(parts, DAYS, strict=True)):
            archive.writestr(f"{9 - i}.csv", text)
            (tmp_path / f"{i}.csv").write_text(text)
            day.tz_localize(None).rename("Price").rename_axis("Time").to_excel(book, sheet_name=f"Day {i}")
    (tmp_path / "a.gz").write_bytes(gzip.compress(lines("Time,Price").encode()))
    (tmp_path / "a.bz2").write_bytes(bz2.compress(lines("Time,Price").encode()))
    PRICES.to_frame("price").to_parquet(tmp_path / "a.parquet")
    for name in "a.zip", "a.xlsx", "a.gz", "a.bz2", "a.parquet", "*.csv":
        check(tmp_path / name)
    check(tmp_path / "a.xlsx", sheet=["Day 0", "Day 1", "Day 2"])
    check([tmp_path / "a.gz", tmp_path / "1.csv"])
    (tmp_path / "1.csv").write_text(parts[1].replace("80.25", "1"))
    with pytest.raises(ValueError, match="different prices in"):
        fg.read_prices([tmp_path / "a.gz", tmp_path / "1.csv"], timezone=ZONE)


def test_an_archive_may_not_unpack_to_much(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 10**8))
    with pytest.raises(ValueError, match="limit of 20 MB"):
        fg.read_prices(tmp_path / "a.gz")


def test_an_hour_and_its_quarter(write):
    rows = [f"2024-06-17,{hour},{part},{4 * hour + part}.5" for hour in range(1, 25) for part in range(1, 5)]
    found = fg.read_prices(write("\n".join(["Date,Hour,Interval,Price", *rows])))
    assert (
        list(found.index) == list(pd.date_range("2024-06-17", periods=96, freq="15min"))
        and found.is_monotonic_increasing
    )


def test_24_hours_on_the_day_that_has_23(write):
    text = "Time,Price | 2024-03-31 01:00,7 | 2024-03-31 02:00,{} | 2024-03-31 03:00,9"
    assert fg.read_prices(write(text.format(7)), timezone=ZONE).tolist() == [7, 9]
    with pytest.raises(ValueError, match="skipped='drop'"):
        fg.read_prices(write(text.format(1)), timezone=ZONE)
    assert fg.read_prices(write(text.format(1)), timezone=ZONE, skipped="drop").tolist() == [7, 9]


def test_weekends_that_do_not_touch(write):
    curve = fg.read_forward_curve(
        write("Begin,End,Price | 2024-06-15,2024-06-17,71 | 2024-06-22,2024-06-24,96"), valuation_date="2024-06-14"
    )
    assert curve(["2024-06-16", "2024-06-22"]).tolist() == pytest.approx([71, 96])
    assert curve.average("2024-06-15", "2024-06-17").item() == pytest.approx(71)
    with pytest.raises(ValueError, match="No quote covers 2024-06-17"):
        curve("2024-06-17")
