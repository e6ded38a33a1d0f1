import pytest

from torchfgmc.io.reading import read_forward_curve

TODAY = "2026-12-15"


@pytest.mark.filterwarnings("ignore:.*Took the prices")
@pytest.mark.parametrize(
    "text",
    [
        "Contract,Price | Jan-27,90 | Feb-27,84.5",
        "NGG27,84.5 | NGF27,90",
        "Month,Last,Prior settlement,Settlement | JAN 27,1,2,90 | FEB 27,1,2,84.5",
        "Month;Price | 2027-01-01;90 | 2027-02-01;84,5",
        "Start,End,Price | 2027-01-01,2027-01-31,90 | 2027-02-01,2027-02-28,84.5",
        "Start,End,Price | 2027-01-01 06:00,2027-02-01 06:00,90 | 2027-02-01 06:00,2027-03-01 06:00,84.5",
        "Contract,Expiry,Price | Jan-27,2026-12-29,90 | Feb-27,2027-01-27,84.5",
        "Trade date,Contract,Price | 2026-12-14,Jan-27,1 | 2026-12-15,Jan-27,90 | 2026-12-15,Feb-27,84.5",
    ],
)
def test_layouts(write, text):
    curve = read_forward_curve(write(text), valuation_date=TODAY)
    assert curve(["2027-01-01", "2027-01-31", "2027-02-01", "2027-02-28"]).tolist() == pytest.approx(
        [90, 90, 84.5, 84.5]
    )
    with pytest.raises(ValueError, match="curve ends"):
        curve("2027-03-02")


def test_overlapping_quotes_are_repriced(write):
    curve = read_forward_curve(write("Date,Contract,Price | 2026-12-15,Q1 2027,80 | 2026-12-15,Cal-27,70"))
    assert str(curve.valuation_date) == TODAY
    assert curve("2027-06-01").item() == pytest.approx((70 * 365 - 80 * 90) / 275)


def test_weeks(write):
    path = write("From,To,Price | 2027-01-04,2027-01-10,5 | 2027-01-11,2027-01-17,7")
    assert read_forward_curve(path, valuation_date=TODAY).average("2027-01-04", "2027-01-18").item() == pytest.approx(6)


def test_dropped_contracts_are_reported(write):
    with pytest.warns(UserWarning, match="1 row with no price.*1 contract delivered.*Nov-26"):
        curve = read_forward_curve(write("C,P | Nov-26,1 | Jan-27,2 | Feb-27,-"), valuation_date=TODAY)
    assert list(curve.quotes) == ["Jan-27"]


@pytest.mark.parametrize(
    ("text", "today", "message"),
    [
        ("C,P | Jan-27,1", None, "Pass valuation_date"),
        ("Traded,C,P | 2026-12-14,Jan-27,1 | 2026-12-15,Jan-27,2", None, "valuation_date='2026-12-15'"),
        ("Load,C,P | Base,Jan-27,1 | Peak,Jan-27,2", TODAY, "where={'Load': 'Base'}"),
        ("C,P | Jan-27,1 | Mar-27,2", TODAY, "No quote covers"),
        ("C,P | Jan-27,1 | Spot,2 | Feb-27,3", TODAY, "line 3.*not a delivery period"),
        ("C,P | 2026-01-27,1 | 2026-02-27,2", "2026-01-01", "Write labels"),
        ("Start,End,P | 2026-12-31 23:00,2027-01-31 23:00,1", TODAY, "local time"),
    ],
)
def test_faults_are_refused(write, text, today, message):
    with pytest.raises(ValueError, match=message):
        read_forward_curve(write(text), valuation_date=today)
