"""The futures and the options that a fit to spot prices was given, checked against those prices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.io.reading.settlements import as_settlements

_OPTION_COLUMNS = ("expiry", "strike", "forward")


class Traded(NamedTuple):
    settlements: pd.DataFrame | None = None  # all that were given, also those after the spot's last date
    options: pd.DataFrame | None = None

    def known_on(self, day: pd.Timestamp) -> "Traded":
        """Without the quotes of later days."""
        settlements = None if self.settlements is None else self.settlements[:day]
        is_known = self.options is not None and trade_date(self.options) <= day
        return Traded(
            None if settlements is None or settlements.empty else settlements, self.options if is_known else None
        )


def checked_quotes(data: Observations, futures: Any, options: Any) -> dict[str | None, Traded]:
    """By the name of each series that has any, which is None for a lone one."""
    today = last_day(data)
    found: dict[str | None, Traded] = {}
    for name, table in _by_series(data, "futures", futures, "read_settlements").items():
        settlements = as_settlements(table)
        if settlements.index[0] > today:
            raise ValueError(
                f"futures start on {settlements.index[0].date()}, after the last spot price, of {today.date()}. Give "
                "spot prices up to the same date."
            )
        found[name] = Traded(settlements)
    by_name = _by_series(data, "options", options, "read_option_quotes")
    if len(by_name) > 1:
        raise ValueError(f"options takes the quotes of one column, but got {list(by_name)}. Keep one.")
    for name, table in by_name.items():
        _check_options(table, today)
        found[name] = found.get(name, Traded())._replace(options=table)
    return found


def _by_series(data: Observations, argument: str, given: Any, reader: str) -> Mapping[str | None, pd.DataFrame]:
    if given is None:
        return {}
    prices = [name for name in data.series if name not in data.settings.volumes]
    if data.table and isinstance(given, Mapping):
        check_keys(f"{argument}, which goes by the table's prices,", given, prices)
    elif len(prices) == 1:
        given = {prices[0]: given}
    else:
        raise ValueError(f"{argument} must say which of the prices {prices} it is for, as in {{NAME: table}}.")
    for table in given.values():
        if not isinstance(table, pd.DataFrame):
            raise ValueError(f"{argument} must be a table, as {reader} gives, but got {table!r:.80}.")
    return given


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
