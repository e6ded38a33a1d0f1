"""Made-up files in publishers' layouts that are easy to misread, which are kept outside the repository."""

import json
from pathlib import Path

import pytest

import torchfgmc as fg

FOLDER = Path(__file__).parents[3] / "shared" / "cases" / "files"
if not FOLDER.is_dir():
    pytest.skip("the files are absent", allow_module_level=True)
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [name for name, answer in EXPECTED.items() if "mean" in answer])
def test_histories(name):
    expected = EXPECTED[name]
    prices = fg.read_prices(FOLDER / name, **expected["options"])
    assert [len(prices), prices.mean()] == pytest.approx([expected["n"], expected["mean"]], abs=1e-6)
    assert [time.isoformat() for time in prices.index[[0, -1]]] == [expected["first"], expected["last"]]


def test_contracts():
    curve = fg.read_forward_curve(FOLDER / "curve_mrz.csv", tolerance=0.05)  # its year is rounded to one decimal
    for label, price in EXPECTED["curve_mrz.csv"]["averages"].items():
        assert curve.average(label).item() == pytest.approx(price, abs=1e-9)
    assert list(fg.read_settlements(FOLDER / "contracts_1990s.csv")) == EXPECTED["contracts_1990s.csv"]["columns"]


def test_the_advice_on_gaps_gives_the_right_value():
    expected = EXPECTED["a03_gaps.csv"]
    prices = fg.read_prices(FOLDER / "a03_gaps.csv", **expected["options"])
    assert len(prices) == expected["n"] and ".asfreq('60min', method='ffill')" in prices.attrs["notes"][0]
    filled = prices.asfreq("60min", method="ffill")
    value = fg.dispatch(fg.Battery(filled.index, **expected["battery"]), filled).value
    assert float(value) == pytest.approx(expected["value_if_gaps_repeat_the_price"])


@pytest.mark.parametrize("name", ["far_empty.xlsx", "far_filled.xlsx", "far.xls", "dict.parquet"])
def test_small_files_that_would_take_gigabytes(name):
    with pytest.raises(ValueError, match="limit"):
        fg.read_prices(FOLDER / name)
