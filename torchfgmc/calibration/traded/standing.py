"""The latest quotes, as the curve that a fitted model stands on."""

import datetime
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calibration.curves import bridged_curve
from torchfgmc.calibration.history.observations import DAY, Observations, stamp
from torchfgmc.calibration.traded.quotes import Traded, last_day, trade_date
from torchfgmc.market import ForwardCurve, QuotedCurve

_STALE = 31 * DAY  # older quotes say less of the curve than today's spot does
_LAST_TRADE = 7 * DAY  # a contract may stop trading so long before it delivers


class LatestQuotes(NamedTuple):
    prices: pd.Series  # by label, of the periods that are still to come
    day: pd.Timestamp

    @staticmethod
    def of(traded: Traded, data: Observations) -> "LatestQuotes | None":
        """None if all are stale. Of futures and options of one day, the forwards of the options have the last word."""
        today = last_day(data)
        settlements, options = traded.known_on(today)
        found = []
        if settlements is not None:
            latest = settlements[settlements.index[-1] - _LAST_TRADE :].ffill()
            found.append(LatestQuotes(latest.iloc[-1].dropna(), latest.index[-1]))
        if options is not None and ("contract" in options or not found):
            found.append(LatestQuotes(_forwards_of(options), trade_date(options)))
        day = max((one.day for one in found), default=None)
        if day is None or today - day > _STALE:
            return None
        prices = pd.concat([one.prices for one in found if one.day == day])
        prices = prices[~prices.index.duplicated(keep="last")]
        starts = pd.DatetimeIndex([delivery_period(label)[0] for label in prices.index])
        prices = prices[(starts > today) & (starts <= today + 366 * data.settings.horizon * DAY)]
        return LatestQuotes(prices, day) if len(prices) else None

    def curve(self, own: ForwardCurve, data: Observations) -> QuotedCurve:
        """Until the first quoted period, the price is halfway between the model's ``own`` and that period's quote."""
        today = last_day(data).date()
        first = min(self.prices.index, key=delivery_period)
        tomorrow = today + datetime.timedelta(days=1)
        eve = delivery_period(first)[0] - datetime.timedelta(days=1)
        prices = {} if data.is_intraday else {f"{today} to {today}": own.prices[0].item()}
        if eve >= tomorrow:
            gap = f"{tomorrow} to {eve}"
            prices[gap] = (own.average(gap).item() + self.prices[first]) / 2
        return bridged_curve(pd.concat([pd.Series(prices, dtype=float), self.prices]), stamp(data.prices.index[-1]), [])


def on_latest_quotes(model: Any, data: Observations, traded: Mapping[str | None, Traded]) -> Any:
    curves = {}
    for name, own in traded.items():
        if quotes := LatestQuotes.of(own, data):
            curves[name] = quotes.curve(model.curves[list(data.series).index(name)], data)
            continue
        warnings.warn(
            f"No quote for a later delivery is from the {_STALE.days} days to {last_day(data).date()}, so "
            f"{name or 'the model'} stands on its own expected prices. To value at the market, use model.mark.",
            UserWarning,
            stacklevel=2,
        )
    return model.mark(model.valuation_date, curves if data.table else curves[None]) if curves else model


def _forwards_of(options: pd.DataFrame) -> pd.Series:
    """Without contracts, each forward holds from its option's expiry until the next."""
    if "contract" in options:
        return options.groupby("contract")["forward"].median()
    forwards = options.groupby("expiry")["forward"].median()
    ends = [*(forwards.index[1:] - DAY), forwards.index[-1] + 30 * DAY]
    return forwards.set_axis(
        [f"{start.date()} to {end.date()}" for start, end in zip(forwards.index, ends, strict=True)]
    )
