"""Publishers' own files, which are kept outside the repository."""

import json
from pathlib import Path

import pandas as pd
import pytest

from torchfgmc.io.reading import read_forward_curve, read_prices

FOLDER = Path(__file__).parents[3] / "shared" / "prices"
if not FOLDER.is_dir():
    pytest.skip("the publishers' files are absent", allow_module_level=True)
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


def assert_summary(prices, expected):
    summary = [len(prices), prices.mean(), prices.min(), prices.max()]
    assert summary == pytest.approx([expected[key] for key in ("n", "mean", "min", "max")], abs=1e-8)


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("name", EXPECTED)
def test_prices(name, timezone):
    expected = EXPECTED[name]
    column = "Deutschland" if name.startswith("smard") else None
    prices = read_prices(FOLDER / name, column, expected.get("filter"), timezone)
    assert prices.name == expected["column"]
    assert_summary(prices, expected)
    for end, time in (("first", prices.index[0]), ("last", prices.index[-1])):
        assert time.isoformat().startswith(expected[end])
        if timezone and f"{end}_utc" in expected:
            assert time == pd.Timestamp(expected[f"{end}_utc"])
            assert set(prices.index.diff()[1:]) == {pd.Timedelta(hours=1)}


@pytest.mark.parametrize(
    "options",
    [
        {"where": {"TimeStamp": "2024-04-23T00:00:00.000+0200"}},
        {"where": {"TimeStamp": "2024-04-23"}},
        {"valuation_date": "2024-04-23"},
    ],
)
def test_curve(options):
    name = "eex_de_base_month_futures.csv"
    quotes = read_forward_curve(FOLDER / name, "Settlement", **options).quotes
    assert_summary(pd.Series([price.item() for price in quotes.values()]), EXPECTED[name])
    assert [f"{label}-01" for label in (min(quotes), max(quotes))] == [EXPECTED[name]["first"], EXPECTED[name]["last"]]
