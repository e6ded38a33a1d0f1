"""A PPA on known prices and output."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchfgmc._common.checks import broadcast_shapes
from torchfgmc._common.parameters import CPU, delivered
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import PPA
from torchfgmc.contracts.ppa.output import checked_output, warn_of_a_standstill
from torchfgmc.contracts.ppa.steps import Readings
from torchfgmc.pricing.revenue import By, mean_table, summed_by


@dataclass(frozen=True)
class Settlement:
    """What ``dispatch`` gives for a PPA. Each tensor is ``[times]``, or ``[paths, times]`` for several paths.

    Attributes:
        value: The sum of the cash, ``[]`` or ``[paths]``. It is not discounted.
        capture_rate: The output's mean price over the mean of all prices, before any curtailment. ``[]`` or
            ``[paths]``.
        cash: Of the contract's own side: for the buyer, what the volume is worth less the payment.
        volume: The MWh that the buyer takes.
        curtailed: The MWh that are lost to negative prices.
        payment: What the seller gets for the volume, less the fee.
        dates: ``[times]``, local NumPy datetimes; None without a calendar.

    >>> import torchfgmc as fg
    >>> settled = fg.dispatch(fg.PPA(["2027-06-30 23:00", "2027-07-01 00:00"], volume=10, price=55), [70.0, 50.0])
    >>> settled.to_frame("month")["cash"].to_dict()
    {'2027-06': 150.0, '2027-07': -50.0}
    """

    value: Tensor
    capture_rate: Tensor
    cash: Tensor = field(repr=False)
    volume: Tensor = field(repr=False)
    curtailed: Tensor = field(repr=False)
    payment: Tensor = field(repr=False)
    dates: np.ndarray | None = field(repr=False)
    _months: list[str] = field(repr=False)

    def to_frame(self, by: By | None = None) -> Any:
        """A pandas table of the one path or of the mean over the paths: by time, or summed ``by`` 'month' or more."""
        names = "cash", "volume", "curtailed", "payment"
        table = mean_table({name: getattr(self, name) for name in names}, self.dates)
        return table if by is None else summed_by(by, table, self._months)


def settle(ppa: PPA, table: Mapping[Any, Any], timeline: Timeline) -> Settlement:
    """At the finest of the steps of the contract, the prices and the output. A lone price has the name None."""
    periods = ppa.periods_on(timeline)
    output = ppa.profile_in(periods)
    if output is None:
        if ppa.volume not in table:
            raise ValueError(f"prices has {_names(table)}, but the PPA's volume is {ppa.volume!r}. Add that column.")
        output = checked_output(f"prices[{ppa.volume!r}]", table[ppa.volume], periods, ppa.share, ppa.capacity)
        warn_of_a_standstill(output)
    name = _name_of_price(ppa, table)
    prices = Readings.of("prices" if name is None else f"prices[{name!r}]", table[name], periods)
    broadcast_shapes({f"the paths of {one.name}": one.values.shape[:-1] for one in (prices, output)})

    pieces = periods.cut_at(prices.periods, output.periods)
    price = prices.on(pieces)
    flows = ppa.terms_in(periods, pieces).flows(price, output.on(pieces))
    base = (price * pieces.hours).sum(-1) / pieces.hours.sum()
    captured = (price * flows.output).sum(-1) / flows.output.sum(-1)
    by_time = (flows.cash, flows.volume, flows.output - flows.volume, flows.payment)
    figures = (flows.cash.sum(-1), captured / base, *(periods.sums(pieces, one) for one in by_time))
    device = table[name].device if isinstance(table[name], Tensor) else CPU
    dates = None if timeline.origin is None else timeline.wall_clock(periods.years)
    value, capture_rate, cash, volume, curtailed, payment = (delivered(one, device) for one in figures)
    names, month = periods.months
    return Settlement(value, capture_rate, cash, volume, curtailed, payment, dates, [names[i] for i in month])


def _name_of_price(ppa: PPA, table: Mapping[Any, Any]) -> Any:
    others = [name for name in table if not isinstance(ppa.volume, str) or name != ppa.volume]
    if (name := ppa.commodity or "power") in others:
        return name
    if len(others) == 1 and None in (ppa.commodity, others[0]):
        return others[0]
    raise ValueError(f"prices has {_names(table)}, but no {name!r}. Give the PPA the price's name as its commodity.")


def _names(table: Mapping[Any, Any]) -> str:
    return "no names" if None in table else f"the names {list(table)}"
