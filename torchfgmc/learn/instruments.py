"""What a hedge can trade, when, and at what prices."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import European
from torchfgmc.market import Dynamics, Forward, Future, Underlying
from torchfgmc.pricing.fourier.along_paths import OptionAlongPaths

Instrument = Underlying | European


class Tradable:
    """An instrument that can be held for part of a hedge only. Outside that time its price may be missing, as NaN.

    Args:
        instrument: A ``Forward``, a ``Future`` or a ``European`` option.
        first: When it can first be bought, in years or as a date.
        last: Its last trading day. The position is closed, at a cost, on the last trading date up to then.
        delivers: Whether the position is kept instead, and settled against the spot, as a power quarter's is. If
            the hedge ends before the delivery does, it is settled at its price then.

    >>> import torchfgmc as fg
    >>> front = fg.Tradable.rolling([fg.Future("Feb-27"), fg.Future("Mar-27")], ["2027-01-27", "2027-02-24"])
    >>> front[1].first, front[1].last
    ('2027-01-27', '2027-02-24')
    """

    def __init__(
        self, instrument: Instrument, first: Time | None = None, last: Time | None = None, *, delivers: bool = False
    ) -> None:
        if delivers and isinstance(instrument, European):
            raise ValueError("delivers=True is for a forward or a future. An option ends at its expiry.")
        self.instrument = instrument
        self.first = first
        self.last = last
        self.delivers = delivers

    @staticmethod
    def rolling(instruments: Sequence[Instrument], roll_dates: Sequence[Time]) -> list["Tradable"]:
        """One at a time: each is held up to its roll date, on which the next takes over."""
        if len(instruments) != len(roll_dates):
            raise ValueError(
                f"roll_dates needs a date for each of {len(instruments)} instruments, but has {len(roll_dates)}."
            )
        return [Tradable(one, *span) for one, span in zip(instruments, pairwise([None, *roll_dates]), strict=True)]

    def span(self, timeline: Timeline) -> tuple[float, float]:
        """In years, with an option's expiry."""
        ends = [end for end in (self.last, getattr(self.instrument, "times", None)) if end is not None]
        first = 0.0 if self.first is None else timeline.years(self.first, "first", signed=True).item()
        last = min([timeline.years(end, "last", signed=True).item() for end in ends], default=float("inf"))
        return first - SAME_TIME, last + SAME_TIME

    def __repr__(self) -> str:
        return f"Tradable({name_of(self.instrument)}, first={self.first!r}, last={self.last!r})"


def as_tradables(instruments: Any) -> list[Tradable]:
    listed = instruments if isinstance(instruments, list | tuple) else []
    found = [one if isinstance(one, Tradable) else Tradable(one) for one in listed]
    if not found or not all(isinstance(one.instrument, Forward | Future | European) for one in found):
        raise ValueError(
            f"instruments must be a list of Forwards, Futures or European options, but got {instruments!r}. The spot "
            "cannot be held, and trading it would teach the network an arbitrage."
        )
    return found


def underlying_of(instrument: Instrument) -> Underlying:
    return instrument.underlying if isinstance(instrument, European) else instrument


def name_of(instrument: Instrument) -> str:
    """As a trader would call it, such as 'Feb-27' or 'Feb-27 call 30'."""
    if isinstance(instrument, European):
        own = "" if not isinstance(instrument.underlying, Forward | Future) else name_of(instrument.underlying)
        return f"{own or _time(instrument.maturity)} {instrument.kind} {instrument.strike.flatten()[0]:g}"
    if isinstance(instrument, Future):
        period = instrument.start if instrument.end is None else f"{_time(instrument.start)} to {_time(instrument.end)}"
        words = [instrument.commodity, str(period), None if instrument.load == "base" else instrument.load]
    else:
        words = [
            instrument.commodity,
            f"forward {_time(instrument.maturity)}" if isinstance(instrument, Forward) else "spot",
        ]
    return " ".join(filter(None, words))


def _time(time: Any) -> str:
    return f"{float(time):.4g}" if isinstance(time, float | Tensor) else str(time).removesuffix(" 00:00:00")


class InstrumentPrices:
    """From the prices of ``underlyings``, one for each instrument, to those of the instruments."""

    def __init__(self, dynamics: Dynamics, instruments: Sequence[Any], times: Tensor) -> None:
        bare = [one.instrument if isinstance(one, Tradable) else one for one in instruments]
        self._options = {
            i: OptionAlongPaths(dynamics, one, times) for i, one in enumerate(bare) if isinstance(one, European)
        }
        self.underlyings: list[Any] = [
            self._options[i].underlying if i in self._options else one for i, one in enumerate(bare)
        ]
        self.needs_states = any(option.regime is not None for option in self._options.values())

    def __call__(self, forwards: Tensor, states: Tensor) -> Tensor:
        """``[paths, times, instruments]``."""
        if not self._options:
            return forwards
        columns = enumerate(forwards.unbind(-1))
        prices = [self._options[i](column, states) if i in self._options else column for i, column in columns]
        return torch.stack(prices, -1)
