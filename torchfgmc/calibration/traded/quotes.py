"""The futures and the options that a fit to spot prices was given, checked against those prices."""

from typing import Any, NamedTuple

import pandas as pd

from torchfgmc.calibration.history.observations import Observations
from torchfgmc.io.reading.settlements import as_settlements

_OPTION_COLUMNS = ("expiry", "strike", "forward")


class Traded(NamedTuple):
    settlements: pd.DataFrame | None = None  # all that were given, also those after the spot's last date
    options: pd.DataFrame | None = None

    @staticmethod
    def checked(data: Observations, futures: Any, options: Any) -> "Traded":
        for name, given, reader in ("futures", futures, "settlements"), ("options", options, "option_quotes"):
            if given is not None and not isinstance(given, pd.DataFrame):
                raise ValueError(f"{name} must be a table, as read_{reader} gives, but got {given!r:.80}.")
        today = last_day(data)
        traded = Traded(None if futures is None else as_settlements(futures, None), options)
        if traded.settlements is not None and traded.settlements.index[0] > today:
            raise ValueError(
                f"futures start on {traded.settlements.index[0].date()}, after the last spot price, of {today.date()}. "
                "Give spot prices up to the same date."
            )
        if options is not None:
            _check_options(options, today)
        return traded

    def known_on(self, day: pd.Timestamp) -> "Traded":
        """Without the quotes of later days."""
        settlements = None if self.settlements is None else self.settlements[:day]
        is_known = self.options is not None and trade_date(self.options) <= day
        return Traded(
            None if settlements is None or settlements.empty else settlements, self.options if is_known else None
        )


def last_day(data: Observations) -> pd.Timestamp:
    return data.prices.index[-1].tz_localize(None).normalize()


def trade_date(options: pd.DataFrame) -> pd.Timestamp:
    return pd.Timestamp(options.attrs["valuation_date"])


def _check_options(options: pd.DataFrame, today: pd.Timestamp) -> None:
    has_premiums = {"price", "kind"} <= set(options.columns)
    if not set(_OPTION_COLUMNS) <= set(options.columns) or not (has_premiums or "volatility" in options):
        raise ValueError(
            "options needs the columns expiry, strike and forward, and a volatility or a price and a kind, as "
            f"read_option_quotes gives, but has {list(options.columns)!r:.120}."
        )
    if "valuation_date" not in options.attrs:
        raise ValueError("options has no trade date. Set options.attrs['valuation_date'], as read_option_quotes does.")
    if trade_date(options) > today:
        raise ValueError(
            f"The options are of {trade_date(options).date()}, after the last spot price, of {today.date()}. Give spot "
            "prices up to that date, or earlier options."
        )
