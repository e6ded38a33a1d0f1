import pytest

from torchfgmc.market.curve import ForwardCurve
from torchfgmc.market.dates import Schedule, year_fractions
from torchfgmc.market.quotes import delivery_period


def test_overlapping_quotes_are_repriced():
    quotes = {"NGF27": 33.0, "1Q27": 31.0, "Sum-27": 25.0, "Cal 2027": 29.0, "Win-27": 35.0}
    curve = ForwardCurve.from_quotes(quotes, "2026-12-01")
    for label, price in quotes.items():
        assert curve.average(*delivery_period(label)).item() == pytest.approx(price)


@pytest.mark.parametrize(("label", "cause"), [("2027-01", "imply"), ("Mar-27", "covers"), ("Jan-26", "expired")])
def test_bad_quotes_are_refused(label, cause):
    with pytest.raises(ValueError, match=cause):
        ForwardCurve.from_quotes({"Jan-27": 30.0, label: 31.0}, "2026-12-01")


def test_monthly_schedule_follows_the_calendar():
    years = year_fractions(Schedule(start="2027-01-31", end="2027-03-31", every="month"), "2027-01-01")
    assert (365 * years).tolist() == pytest.approx([30, 58, 89])
