"""A model's state, inferred from its spot prices so far."""

from typing import Any

from torch import Tensor

from torchfgmc.calendars.dates import Times
from torchfgmc.learn.focus import Focus
from torchfgmc.market import Forward, Future, MarketModel, Underlying
from torchfgmc.market.filtering import StateFilter
from torchfgmc.sampling.streams import Stream

_MOST_PATHS = 2**12


class SpotFilter:
    """The state of a model at some times, from the spot prices there that are in ``focus``."""

    def __init__(self, model: MarketModel, times: Times, focus: Focus) -> None:
        self._focus = focus
        n_paths = max(min(_MOST_PATHS, 2**22 // len(model.timeline.grid(times))), 512)
        pilot = model.simulate_market(times, n_paths, 0, stream=Stream.FITTING)
        self._filter = StateFilter(focus.scaled_spots(pilot.spot), pilot.factors)

    def __call__(self, spot: Tensor) -> Tensor:
        return self._filter.to(spot.device)(self._focus.scaled_spots(spot))


def as_quoted(instruments: Any) -> list[Underlying]:
    """The checked forwards and futures whose prices a holder sees."""
    if not isinstance(instruments, list | tuple) or not all(isinstance(one, Forward | Future) for one in instruments):
        raise ValueError(f"instruments must be a list of Forwards or Futures, but got {instruments!r:.80}.")
    return list(instruments)
