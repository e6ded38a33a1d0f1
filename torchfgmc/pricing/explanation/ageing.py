"""What the time between two marks does to a contract: the cash that it pays, and what is left of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_keys, has_dated_index
from torchfgmc.calendars.dates import has_dates
from torchfgmc.calendars.payments import PaymentLag
from torchfgmc.calendars.series import as_series, prices_at, prices_of_days
from torchfgmc.contracts import Contract
from torchfgmc.market.marking import MarkedModel

SAME_TIME = 1e-7  # years, or three seconds


class Aged(NamedTuple):
    left: Contract | None
    cash: float  # received


class RealPrices:
    """The spot prices that came about between the marks, for any of a model's commodities."""

    def __init__(self, prices: Any, model: MarkedModel) -> None:
        self._timeline = model.timeline
        self._names: Any = model.commodities or (None,)
        is_named = hasattr(prices, "columns") or (isinstance(prices, Mapping) and not _is_by_date(prices))
        if is_named and model.commodities:
            check_keys("prices, which goes by commodity,", dict(prices.items()), model.commodities)
        elif len(self._names) > 1:
            raise ValueError(f"prices must map some of the commodities {list(self._names)} to a Series by date.")
        else:
            prices = {self._names[0]: prices}
        for _, one in prices.items():
            if not (has_dated_index(one) or _is_by_date(one)):
                raise ValueError(f"prices must be a Series or a mapping by date, but got {one!r:.80}.")
        self._series = {name: as_series("prices", one) for name, one in prices.items()}

    def at(self, commodity: str | None, times: Tensor, are_days: bool, forwards: Tensor) -> Tensor:
        """Those of a commodity that has none are its ``forwards``. A price by date serves all the hours of its day."""
        name = commodity or self._names[0]
        series = self._series.get(name)
        if series is None or not len(times):
            return forwards
        if are_days or (series.index == series.index.normalize()).all():
            found = prices_of_days(series, times, self._timeline)
        else:
            found = prices_at(series, times, self._timeline, times.diff().min().item() if len(times) > 1 else 0.0)
        for missing in np.flatnonzero(np.isnan(found))[:1]:
            raise ValueError(
                f"prices has no price{'' if name is None else f' of {name!r}'} for "
                f"{self._timeline.describe(times[missing].item())}, which is between the marks. Add it, or leave that "
                "commodity out, and yesterday's forwards are used."
            )
        return torch.tensor(found, device=forwards.device)


def _is_by_date(prices: Any) -> bool:
    return isinstance(prices, Mapping) and bool(prices) and all(str(key)[:4].isdigit() for key in prices)


def check_dated(contract: Contract, name: str, times: Any) -> None:
    if not isinstance(times, PaymentLag | None) and not has_dates(times):
        raise counted_from_today(contract, name)


def counted_from_today(contract: Contract, name: str) -> ValueError:
    return ValueError(
        f"The {type(contract).__name__} counts its {name} from the valuation date, so it would be another contract on "
        "each of the two days. Give dates in place of years, and give a Schedule a start or a named period."
    )
