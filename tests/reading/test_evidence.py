"""What a reader needs to see before it takes a month, a zone, a column or a type; and what it will not unpack."""

import decimal
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

import torchfgmc as fg
from torchfgmc.calendars.labels import delivery_period

HOURS = pd.date_range("2026-06-15", periods=48, freq="h")
PRICES = pd.Series([40.125 + 7 * i % 11 for i in range(48)], HOURS, name="Price")


def assert_is(found, expected=PRICES):
    assert list(found.items()) == list(expected.items())


@pytest.mark.parametrize(
    ("month", "labels"),
    [
        (
            "2027-01",
            ["janv-27", "gen-27", "GEN27", "Jän 27", "ene-27", "sty 2027", "NGF27", "ngf27", "NG F27", "NGF 27"],
        ),
        ("2027-03", ["Mrz 27", "MRZ27", "März 2027", "mrt-27", "mars-27", "2027 marzo", "Mar-27"]),
        ("2027-05", ["mag-27", "Mai 27", "maj-27", "mei 27", "LOK27"]),
        ("2027-07", ["lug-27", "juil.-27", "lipiec 2027"]),
        ("2027-09", ["Sept-27", "set-27", "wrz-27"]),
        ("2027-06", ["ngm-27", "Clm_27", "tfmm 2027", "brnm.27"]),
        ("1999-12", ["CLZ99", "Dez 99"]),
    ],
)
def test_months_in_labels(month, labels):
    assert {f"{delivery_period(label)[0]:%Y-%m}" for label in labels} == {month}


@pytest.mark.parametrize(("label", "cause"), [("lis 27", "language"), ("LIP27", "language"), ("Haz 27", "not a")])
def test_a_doubtful_month_is_refused(label, cause):
    with pytest.raises(ValueError, match=cause):
        delivery_period(label)


@pytest.mark.parametrize(("other", "months"), [("gru", [11, 12]), ("stu", [10, 11])])
def test_the_other_months_settle_the_language(write, other, months):
    labels = [f"2027-{month}" for month in months]
    assert list(fg.read_prices(write(f"Data;Cena | 5 lis 2027;1 | 5 {other} 2027;2")).index.month) == months
    assert list(fg.read_settlements(write(f"Date,lis 27,{other} 27 | 2027-01-04,1,2"))) == labels
    curve = fg.read_forward_curve(write(f"C,P | lis 27,1 | {other} 27,2"), valuation_date="2027-01-04")
    assert [curve.average(label).item() for label in labels] == pytest.approx([1, 2])
    with pytest.raises(ValueError, match="another language"):
        fg.read_prices(write("Data;Cena | 5 lis 2027;1"))


@pytest.mark.parametrize(
    "text",
    [
        "MTU,Price | 15.06.2026 12:00 - 15.06.2026 13:00 (CET),1",
        "Time,Price | 15.06.2026 13:00 (EET/EEST),1",
        "MTU,Price | 15.06.2026 11:00 - 15.06.2026 12:00 (UTC+1),1",
        "MTU,Price | 15.06.2026 12:00 - 15.06.2026 13:00 (Europe/Berlin),1",
        "Time (ET),Price | 06/15/2026 06:00,1",
        "All hours are in Central Prevailing Time | Time,Price | 06/15/2026 05:00,1",
        "Timezone,UTC | Time,Price | 2026-06-15 10:00,1 | 2026-06-15 11:00,1",
        "# timestamps are UTC | Time,Price | 2026-06-15 10:00,1",
        "Time,Price | 2026-06-15 10:00,1 | All times are in UTC",
        "latitude,longitude,timezone | 52.5,13.4,GMT | time,Price | 2026-06-15 10:00,1",
        "Time Stamp,Time Zone,Price | 06/15/2026 06:00,EDT,1",
        "# time in UTC, local_time in Europe/Berlin | local_time,time,Price | 2026-06-15 12:00,2026-06-15 10:00,1",
        '# {"a": "b", "c": [1, 2]} | # time in Europe/Berlin | time,Price | 2026-06-15 12:00,1',
    ],
)
def test_zones(write, text):
    assert fg.read_prices(write(text), timezone="Europe/Lisbon").index[0] == pd.Timestamp("2026-06-15 10:00Z")


def test_the_zone_of_another_column_is_not_taken(write):
    path = write("# time in UTC | time,local,Price | 2026-06-15 10:00,2026-06-15 12:00,1")
    assert fg.read_prices(path, time="local", timezone="Europe/Berlin").index[0].hour == 12


@pytest.mark.parametrize(
    "remark",
    ["# Export time: 2026-07-01T10:00:00 UTC", "# Times in UTC+2 in summer and UTC+1 in winter", "Load zone: CT"],
)
def test_a_remark_that_is_not_the_zone_of_the_times(write, remark):
    assert fg.read_prices(write(f"{remark} | Time,Price | 2026-06-15 12:00,1"), timezone="CET").index[0].hour == 12


def test_an_unknown_zone_is_noted(write):
    path = write("MTU,Price | 15.06.2026 12:00 - 15.06.2026 13:00 (MSK),1")
    assert "'MSK', which is unknown" in fg.read_prices(path).attrs["notes"][0]


@pytest.mark.parametrize("names", ["Close,High Price", "RRP,RAISE6SECPRICE", "Day-ahead,price_forecast"])
def test_a_secondary_price_is_not_taken_over_the_main(write, names):
    with pytest.raises(ValueError, match=names.split(",")[0]):
        fg.read_prices(write(f"Date,{names} | 2026-06-15,40,1"))
    assert fg.read_prices(write(f"Date,Volume,{names.split(',')[1]} | 2026-06-15,40,1")).tolist() == [1]


def test_the_repeated_hour_as_ercot_marks_it(write):
    rows = [f"11/01/2026 {end},{i}" for i, end in enumerate(["01:00", "02:00", "02:00 DST", "03:00"])]
    prices = fg.read_prices(write(" | ".join(["Hour Ending,P", *rows])), timezone="US/Central", date_order="mdy")
    assert_is(prices, pd.Series(range(4), pd.date_range("2026-11-01 05:00Z", periods=4, freq="h")))


def test_a_part_of_a_price_is_not_the_price(write):
    assert fg.read_prices(write("Date,total_lmp,congestion_price | 2026-06-15,40,1")).tolist() == [40]
    with pytest.raises(ValueError, match="'Total'"):
        fg.read_prices(write("Date,Total,Loss price | 2026-06-15,40,1"))


def test_gaps_are_noted_but_not_a_clock_change(write):
    def notes(day):
        return fg.read_prices(write(" | ".join(f"{day} {hour:02}:00,1" for hour in (0, 1, 3, 4, 5)))).attrs["notes"]

    assert "no row for 1 of its periods, from 2026-06-15 02:00" in notes("2026-06-15")[0]
    assert not notes("2026-03-29")


LAYOUTS = {
    "days across": "Hour Ending;15.06.2026;16.06.2026\n"
    + "\n".join(f"{hour + 1};{PRICES.iloc[hour]}0;{PRICES.iloc[hour + 24]}0" for hour in range(24)),
    "a dated title": "C,REPORT,2026/07/02,03:00:00,123\nI,PRICE,2,DATE,RUN,AREA,RRP price\n"
    + "\n".join(f"D,PRICE,2,{time},1,A,{price}" for time, price in PRICES.items()),
    "types and a count": "H,Date,Hour Ending,Price\nH,Date,HE,Number,String\n"
    + "\n".join(f"D,{time:%F},{time.hour + 1},{price}" for time, price in PRICES.items())
    + "\nT,48 lines",
    "the last end with its day's date": "Datum;Uhrzeit bis;Preis\n"
    + "\n".join(f"{time:%F};{(time.hour + 1) % 24}:00;{price}0" for time, price in PRICES.items()),
    "the same in one column": "End,Price\n"
    + "\n".join(f"{time:%F} {(time.hour + 1) % 24}:00,{price}" for time, price in PRICES.items()),
    "a date beside its stamp": "Date,Heure,Date et Heure,Prix\n"
    + "\n".join(f"{time:%F,%H:%M},{time},{price}" for time, price in PRICES.items()),
    "pandas' split Series": PRICES.to_json(orient="split", date_format="iso"),
    **{
        f"pandas' {orient}, {kind}": frame.to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split", "table")
        for kind, frame in {"indexed": PRICES.to_frame(), "numbered": PRICES.rename_axis("Time").reset_index()}.items()
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(write, name):
    assert_is(fg.read_prices(write(LAYOUTS[name])))


def test_a_list_of_contents_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Sheet": ["Data 1"], "Series": [1], "Latest": ["6/16/2026"]}).to_excel(book, sheet_name="List")
        PRICES.to_excel(book, sheet_name="Data 1")
    assert_is(fg.read_prices(tmp_path / "a.xlsx"))


@pytest.mark.parametrize("frequency", ["h", "D", "M"])
def test_periods_and_decimals_in_parquet(tmp_path, frequency):
    periods = pd.period_range("2025-01-01", periods=48, freq=frequency)
    pd.DataFrame({"price": [decimal.Decimal(price) for price in PRICES]}, periods).to_parquet(tmp_path / "a.parquet")
    assert_is(fg.read_prices(tmp_path / "a.parquet"), PRICES.set_axis(periods.start_time))


def test_an_unnamed_series_in_parquet(tmp_path):
    PRICES.rename(None).to_frame().to_parquet(tmp_path / "a.parquet")
    assert_is(fg.read_prices(tmp_path / "a.parquet"))


def test_an_arrow_index_keeps_its_zone():
    times = pd.Index(HOURS[:2].tz_localize("Europe/Berlin"), dtype="timestamp[us, tz=Europe/Berlin][pyarrow]")
    assert (8760 * fg.year_fractions(times, "2026-06-14T00:00+02:00")).tolist() == pytest.approx([24, 25])


@pytest.mark.parametrize("options", [{}, {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}])
def test_parquet_is_measured_before_it_is_decoded(tmp_path, options):
    path = tmp_path / "a.parquet"
    PRICES.to_frame().assign(note="x" * 500_000).to_parquet(path, compression="zstd", **options)
    with pytest.raises(ValueError, match="limit of 20 MB"):
        fg.read_prices(path)
    PRICES.to_frame().assign(note="x").to_parquet(path, **options)
    assert_is(fg.read_prices(path))


def test_a_stray_cell_leaves_the_table_as_it_is(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as book:
        PRICES.to_excel(book)
        book.sheets["Sheet1"].cell(5, 600, "x")
    assert_is(fg.read_prices(tmp_path / "a.xlsx"))


def test_workbooks_with_far_cells_or_entities(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["2026-06-15", 1])
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, b'<!DOCTYPE a [<!ENTITY a "1">]>' * ("sheet1" in name) + source.read(name))
    with pytest.raises(ValueError, match="entities"):
        fg.read_prices(tmp_path / "a.xlsx")
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"</sheetData>", b'<row r="9999999"/></sheetData>'))
    with pytest.raises(ValueError, match="past Excel's last"):
        fg.read_prices(tmp_path / "a.xlsx")
    for row in range(2, 200):
        book.active.cell(row, 16384, 1)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="beyond the table"):
        fg.read_prices(tmp_path / "a.xlsx")
