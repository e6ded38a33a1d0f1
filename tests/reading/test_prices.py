import datetime
import re

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfgmc.io.reading import read_prices

DAYS = {"2024-01-12": 1031.5, "2024-01-15": -2.25}
HOURS = {"2024-01-13 23:00": 1.5, "2024-01-14 00:00": 2.5}


def assert_reads(prices, expected):
    assert list(prices.items()) == [(pd.Timestamp(time), price) for time, price in expected.items()]


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-12,1031.5 | 2024-01-15,-2.25",
        "Datum;Preis | 15.01.2024;-2,25 | 12.01.2024;1.031,50",
        'Day,Close | 1/12/2024,"$1,031.50" | 1/15/2024,($2.25)',
        "Jour\tPrix | 12 janv. 2024\t1\u202f031,5 € | 15 janv. 2024\t\u22122,25 €",
        'Date,Price,Open,Change % | "Jan 15, 2024",-2.25,3,1.5% | "Jan 12, 2024",1031.5,4,2%',
        "Date|Price | 12-Jan-24|1'031.5 | 15-Jan-24|2.25-",
        "date   price | 20240112   1.0315e3 | 20240115   -2.25",
        "Date,Price | 24/01/12,1031.5 | 24/01/15,-2.25",
        "Date,Price | 45303,1031.5 | 45306,-2.25",
        "Year,Month,Day,Price | 2024,1,12,1031.5 | 2024,1,15,-2.25",
        'Date,Price | "Friday, January 12th, 2024",1031.5 | "Monday, January 15th, 2024",-2.25',
        "sep=; | Gas | Made;2024-05-01;Rows;2 |  | Date;Price | ;EUR | 2024-01-12;1031,5 | 2024-01-15;-2,25 | Mean;514",
        "Date,Price | 2024-01-11,. | 2024-01-12,1031.5 | Date,Price | # note | 2024-01-14,#N/A | 2024-01-15,-2.25",
        "Sourcekey,ABC | Date,Hub | 2024-01-12,1031.5 | 2024-01-12,1031.5 | 2024-01-15,-2.25",
        ",Date,Price | 0,2024-01-12 00:00:00-05:00,1031.5 | 1,2024-01-15 00:00:00-05:00,-2.25",
    ],
)
def test_daily_layouts(write, text):
    assert_reads(read_prices(write(text)), DAYS)


@pytest.mark.parametrize(
    "text",
    [
        "Time,Price | 1/13/2024 11:00 PM,1.5 | 1/14/2024 12:00 AM,2.5",
        "MTU,Price | 13.01.2024 23:00 - 14.01.2024 00:00,1.5 | 14.01.2024 00:00 - 14.01.2024 01:00,2.5",
        "MTU,Price | 2024-01-13 23:00-00:00,1.5 | 2024-01-14 00:00-01:00,2.5",
        "Datum;Anfang;Ende;Preis | 13.01.2024;23:00;00:00;1,5 | 14.01.2024;00:00;01:00;2,5",
        'Date,Start,End,X | "Jan 13, 2024",11:00 PM,12:00 AM,1.5 | "Jan 14, 2024",12:00 AM,1:00 AM,2.5',
        "Delivery Date,Hour Ending,Price | 01/13/2024,24:00,1.5 | 01/14/2024,01:00,2.5",
        "Date,HE,LMP | 2024-01-13,24,1.5 | 2024-01-14,1,2.5",
        "Date,Hour,Price | 2024-01-13,23,1.5 | 2024-01-14,0,2.5",
        "Date,Settlement Period,Price | 2024-01-13,47,1.5 | 2024-01-14,1,2.5",
        ",Hours,Oslo | 13-01-2024,23\xa0-\xa000,1.5 | 14-01-2024,00\xa0-\xa001,2.5",
        "2024-01-13,23:00,1.5 | 2024-01-14,00:00,2.5",
        "2024-01-13,23, | 2024-01-13,24,1.5 | 2024-01-14,1,2.5",
        "Interval End,Price | 2024-01-14 00:00,1.5 | 2024-01-14 01:00,2.5",
        "Time,Price | 2024-01-13 24:00,1.5 | 2024-01-14 01:00,2.5",
        "HourUTC,HourDK,Price | 2024-01-13 22:00,2024-01-13 23:00,1.5 | 2024-01-13 23:00,2024-01-14 00:00,2.5",
    ],
)
def test_hourly_layouts(write, text):
    assert_reads(read_prices(write(text)), HOURS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(write, encoding):
    path = write("Datum;Österreich €;Belgien € | 12.01.2024;1031,5;1 | 15.01.2024;-2,25;2", encoding)
    assert_reads(read_prices(path, "österreich"), DAYS)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("Date,P | 01/02/2024,1.5", "date_order='dmy'", {"date_order": "mdy"}, {"2024-01-02": 1.5}),
        ("Date;P | 2024-01-02;1.234", "decimal=", {"decimal": ","}, {"2024-01-02": 1234}),
        ("Date,Close,Adj Close | 2024-01-02,1,2", "Pass column", {"column": "Close"}, {"2024-01-02": 1}),
        ("Date,Close,Price change | 2024-01-02,1,2", "Pass column", {"column": "column 2"}, {"2024-01-02": 1}),
        ("Price,Close,Low | Ticker,X,X | Date,, | 2024-01-02,2,1", "column", {"column": "low"}, {"2024-01-02": 1}),
        ("Date,P | 2024-01-02,1 | 2024-01-02,2", "repeated=", {"repeated": "mean"}, {"2024-01-02": 1.5}),
        ("Date,P | 2024-01-02,1 | 2024-01-02,2", "lines 2 and 3", {"repeated": "last"}, {"2024-01-02": 2}),
        ("Z,Date,P | A,2024-01-02,1 | B,2024-01-02,2", "where={'Z': 'A'}", {"where": {"Z": "b"}}, {"2024-01-02": 2}),
        ("Traded,Flow,P | 2024-01-02,2024-01-03,1", "Pass time", {"time": "Flow"}, {"2024-01-03": 1}),
        ("Date,Hour,P | 2024-01-02,5,1", "stamps=", {"stamps": "end"}, {"2024-01-02 04:00": 1}),
        ("Date,P | 2024-01-02,1 | 2024-01-03,W", "missing=['W']", {"missing": ["W"]}, {"2024-01-02": 1}),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(write, text, message, options, expected):
    with pytest.raises(ValueError, match=re.escape(message)):
        read_prices(write(text))
    assert_reads(read_prices(write(text), **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Date,Price", "None of the first"),
        ("Date,P | 2024-01-02,1,5 | 2024-01-03,2", "Line 2 has 3 fields"),
        ("Date;P | 2024-01-02;1,5 | 2024-01-03;2.5", "line 3.*another decimal mark"),
        ("Date,P | 2024-01-02,$1 | 2024-01-03,€2", "another currency"),
        ("Date,P | 2024-02-28,1 | 2024-02-30,2", "line 3.*not a date that exists"),
        ("Date,P | 13/01/2024,1 | 01/14/2024,2", "not a date that exists"),
        ("Date,P | soon,1 | 2024-01-03,2", "line 2.*not a date"),
        ("Date,P | 2024-01-02,1 | ,5 | 2024-01-04,2", "line 3.*not a date"),
        ("Date,P | 2024-01-02,1 | 2024-01-0,2", "line 3"),
        ("Date,Gas | 2024-01-02,1 | Date,Oil | 2024-01-04,2", "line 3.*not a date"),
        ("Date,P | Jan-13,1 | Jan-14,2 | Jan-15,3", "year in full"),
        ('Date,P | 2024-01-02,1 | 2024-01-03,"2 | 2024-01-04,3', "Line 3 is not valid CSV"),
        ("Date,Price,Volume | 2024-01-02,,7 | 2024-01-03,,8", "Pass column"),
        ("Time,P | 2024-01-02 01:00+01:00,1 | 2024-01-02 02:00,2", "no offset"),
        ("Time,P | 2024-06-02 02:00,1 | 2024-06-02 02:00,2", "different prices"),
    ],
)
def test_faults_are_refused(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_prices(write(text))


def test_prices_that_look_like_times_of_day_stay_prices(write):
    assert_reads(read_prices(write("Date,Real time | 2024-01-02,12.35")), {"2024-01-02": 12.35})


def test_notes_say_what_was_dropped(write):
    path = write("Title | Date,P | 2024-01-02,-999.0 | 2024-01-03,2 | 2024-01-04,- | Source: us")
    notes = " ".join(read_prices(path).attrs["notes"])
    assert all(part in notes for part in ("'Title'", "'Source: us'", "no price, from line 5", "missing=[-999]"))
    assert read_prices(path, missing=[-999]).tolist() == [2]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago"])
@pytest.mark.parametrize("spelling", ["%d.%m.%Y %H:%M", "%m/%d/%Y,%I:%M %p", "%Y-%m-%dT%H:%M%z"])
def test_clock_changes(write, spelling, zone, newest_first):
    times = pd.date_range("2024-03-09", "2024-11-05", freq="30min", tz=zone)
    times = times[times.day_of_week == 6]
    rows = [f"{time},{i}.5" for i, time in enumerate(times.strftime(spelling))]
    path = write(" | ".join(rows[:: -1 if newest_first else 1]))
    prices = read_prices(path, timezone=zone)
    assert list(prices.index) == list(times)
    assert prices.tolist() == [i + 0.5 for i in range(len(times))]
    assert sorted(read_prices(path)) == prices.tolist()


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_hours_counted_through_a_clock_change(write, day, hours):
    path = write("Date,Hour ending,Price | " + " | ".join(f"{day},{h},{h}" for h in range(1, hours + 1)))
    with pytest.raises(ValueError, match="Pass timezone"):
        read_prices(path)
    expected = pd.date_range(day, periods=hours, freq="h", tz="Europe/Madrid")
    assert list(read_prices(path, timezone="Europe/Madrid").index) == list(expected)


def test_a_price_in_a_skipped_hour_is_refused(write):
    with pytest.raises(ValueError, match="clocks skip"):
        read_prices(write("Time,P | 2024-03-31 02:00,1"), timezone="Europe/Berlin")


@pytest.mark.parametrize("text", ["Time (UTC),P | 2024-01-13 22:00,1", "time,P | 1705183200,1"])
def test_utc_is_converted(write, text):
    assert_reads(read_prices(write(text), timezone="Europe/Berlin"), {"2024-01-13 23:00+01:00": 1})


def test_a_stray_offset_is_mended_and_reported(write):
    prices = read_prices(write("2024-02-01T02:00+01:00,1 | 2024-02-01T03:00+00:00,2 | 2024-02-01T04:00+01:00,3"))
    assert list(prices.index.hour) == [2, 3, 4]
    assert "stray offset" in prices.attrs["notes"][0]


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "prices.xlsx"
    book.active.append(["Contents"])
    for name in ("Power", "Gas"):
        sheet = book.create_sheet(name)
        sheet.append([None, "Date", "Hour ending", "Price"])
        sheet.append([None, datetime.date(2024, 1, 2), datetime.timedelta(hours=24), 1.125])
        sheet.append([None, datetime.date(2024, 1, 3), datetime.time(1), 2.375])
        book.save(path)
        assert_reads(read_prices(path, sheet=name), {"2024-01-02 23:00": 1.125, "2024-01-03": 2.375})
    with pytest.raises(ValueError, match="Pass sheet='Power'"):
        read_prices(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="not a sound xlsx"):
        read_prices(path)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    rows=st.dictionaries(
        st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)), st.integers(-(10**7), 10**7), min_size=1
    ),
    spelling=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"]),
    marks=st.sampled_from([",.", ".,", " ,"]),
    decimals=st.integers(0, 4),
)
def test_a_file_is_read_exactly_or_called_ambiguous(tmp_path_factory, rows, spelling, marks, decimals):
    prices = {day: count / 10**decimals for day, count in rows.items()}
    lines = [
        f"{day:{spelling}};" + f"{price:,.{decimals}f}".translate(str.maketrans(",.", marks))
        for day, price in prices.items()
    ]
    path = tmp_path_factory.getbasetemp() / "drawn.csv"
    path.write_text("\n".join(["Date;Price", *lines]))
    try:
        read = read_prices(path)
    except ValueError as error:
        assert re.search("Pass (date_order|decimal)=", str(error))
        read = read_prices(path, date_order="mdy" if spelling.startswith("%m") else "dmy", decimal=marks[1])
    assert_reads(read, dict(sorted(prices.items())))
