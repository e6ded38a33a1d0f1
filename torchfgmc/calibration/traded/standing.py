"""The latest quotes, as the curve that a fitted model stands on."""

import datetime
from typing import Any, NamedTuple

import pandas as pd

from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calibration.curves import bridged_curve
from torchfgmc.calibration.history.observations import DAY, Observations
from torchfgmc.calibration.traded.quotes import Traded, last_day, trade_date
from torchfgmc.market import SpotModel

STALE = 31 * DAY  # older quotes say less of the curve than today's spot does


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
            found.append(LatestQuotes(settlements.iloc[-1].dropna(), settlements.index[-1]))
        if options is not None and ("contract" in options or not found):
            found.append(LatestQuotes(_forwards_of(options), trade_date(options)))
        day = max((one.day for one in found), default=None)
        if day is None or today - day > STALE:
            return None
        prices = pd.concat([one.prices for one in found if one.day == day])
        prices = prices[~prices.index.duplicated(keep="last")]
        starts = pd.DatetimeIndex([delivery_period(label)[0] for label in prices.index])
        prices = prices[(starts > today) & (starts <= today + 366 * data.settings.horizon * DAY)]
        return LatestQuotes(prices, day) if len(prices) else None

    def under(self, model: SpotModel, data: Observations) -> SpotModel:
        """Until the first quoted period, the price goes halfway from what the model expects to that period's quote."""
        today = last_day(data).date()
        first = min(self.prices.index, key=delivery_period)
        tomorrow = today + datetime.timedelta(days=1)
        eve = delivery_period(first)[0] - datetime.timedelta(days=1)
        prices = {f"{today} to {today}": float(data.prices.iloc[-1])} if not data.is_intraday else {}
        if eve >= tomorrow:
            gap = f"{tomorrow} to {eve}"
            prices[gap] = (model.forward_curve.average(gap).item() + self.prices[first]) / 2
        date: Any = model.valuation_date
        return model.mark(date, bridged_curve(pd.concat([pd.Series(prices, dtype=float), self.prices]), date, []))


def _forwards_of(options: pd.DataFrame) -> pd.Series:
    """Without contracts, each forward holds from its option's expiry until the next."""
    if "contract" in options:
        return options.groupby("contract")["forward"].median()
    forwards = options.groupby("expiry")["forward"].median()
    ends = [*(forwards.index[1:] - DAY), forwards.index[-1] + 30 * DAY]
    return forwards.set_axis(
        [f"{start.date()} to {end.date()}" for start, end in zip(forwards.index, ends, strict=True)]
    )
