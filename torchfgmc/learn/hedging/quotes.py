"""From any batch to the prices that a hedge needs, at its own times."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchfgmc.calendars.grids import take_columns, unrounded
from torchfgmc.contracts import European
from torchfgmc.learn.data import PathDataModule
from torchfgmc.learn.data.sources import as_paths
from torchfgmc.learn.focus import Focus
from torchfgmc.learn.hedging.settlement import CASH
from torchfgmc.learn.inference import SpotFilter
from torchfgmc.learn.instruments import Instrument, InstrumentPrices, name_of
from torchfgmc.market import MarketModel, MarketPaths, Spot
from torchfgmc.market.observation import Observation

_SAME_TIME = 1e-6  # years, or half a minute, which allows for float32


class ModelPaths(MarketPaths):
    """Paths whose prices follow from their factors. Replacing the factors alone drops the prices, which are stale."""

    def _replace(self, **parts: Any) -> Self:
        if parts.keys() == {"factors"} and parts["factors"].shape == self.factors.shape:
            parts |= {"spot": self.forwards[..., :0], "forwards": self.forwards[..., :0]}
        return super()._replace(**parts)


class ModelData(PathDataModule):
    """Its batches are ``ModelPaths``."""

    def batch(self, split: str, number: int) -> MarketPaths:
        return ModelPaths(*super().batch(split, number))


class BatchQuotes:
    """Completes batches. Their factors are the model's or none, and then a column for each name in ``carried``.

    Args:
        grid: Every time at which the model's state matters.
        needed: The positions in it of the times that a batch must have.
        quoted: What the columns of ``forwards`` stand for.
    """

    def __init__(
        self,
        model: MarketModel,
        grid: Tensor,
        needed: Tensor,
        quoted: Sequence[Instrument],
        needs_spot: bool,
        carried: Sequence[str],
        focus: Focus,
    ) -> None:
        self._model = model
        self._focus = focus
        self._dynamics = model.prepare()
        self.grid = grid
        self._needed = needed
        self.quoted = quoted
        self.needs_spot = needs_spot
        self.carried = list(carried)
        self._prices = InstrumentPrices(self._dynamics, quoted, grid)

    def __call__(self, batch: Any) -> MarketPaths:
        """On ``grid``, with the spot if it is needed, and with every forward."""
        if torch.compiler.is_compiling() and len(batch[0]) == len(self.grid) and batch[3].shape[-1] == len(self.quoted):
            paths = MarketPaths(*(batch[3][..., :0] if part is None else part for part in batch))
            self._check_factors(paths)
            return self._guarded(paths)
        paths, is_complete = self._on_grid(as_paths(batch))
        n_given = paths.forwards.shape[-1]
        has_spot = bool(paths.spot.numel())
        names = [name_of(one) for one in self.quoted]
        if has_spot and paths.spot.shape[2:] != (
            (len(self._dynamics.commodities),) if self._dynamics.commodities else ()
        ):
            raise ValueError(
                f"spot has shape {list(paths.spot.shape)}, but the model's commodities are "
                f"{self._dynamics.commodities}."
            )
        self._check_factors(paths)
        if n_given == len(names) and (has_spot or not self.needs_spot):
            return paths
        if CASH in self.carried:
            raise ValueError(f"The batch needs forwards for {names}, and any spot. Make it with hedger.datamodule().")
        states = self.states_in(paths) if is_complete else None
        if n_given > len(names) or (states is None and (n_given or not has_spot)):
            wanted = " and the spot" * self.needs_spot
            raise ValueError(
                f"The batch needs forwards for {names}, in that order,{wanted} but has {n_given} forwards."
            )
        if states is None:
            warnings.warn(
                f"The batch has no prices for {names}, so they are what the model makes of the spot. Nobody can trade "
                "at those, and the gains may be an illusion. Give the instruments' prices as forwards.",
                stacklevel=2,
            )
            states = self._from_spot(paths.spot)
        elif has_spot and not self.are_own(paths):
            warnings.warn(
                f"The batch's spot is not what this hedger's model makes of its factors, but the prices of {names} "
                "had to be taken from those. Make the batch with instruments=hedger.quoted.",
                stacklevel=2,
            )
        factors = states.unbind(-1)
        underlyings = torch.stack([seen(factors, self.grid) for seen in self._observations], -1)
        implied = self._prices(underlyings, states).to(states.device)
        forwards = torch.cat([paths.forwards.to(implied), implied[..., n_given:]], -1)
        return MarketPaths(paths.times, paths.spot if has_spot else self._spot_of(states), paths.factors, forwards)

    def _check_factors(self, paths: MarketPaths) -> None:
        count = paths.factors.shape[-1]
        if CASH in self.carried and count < len(self.carried):
            raise ValueError(f"The batch's factors must end in {self.carried}. Make it with hedger.datamodule().")
        if count - len(self.carried) not in (0, self._dynamics.n_states):
            raise ValueError(
                f"The batch's factors have {count} columns, but this hedger takes its model's "
                f"{self._dynamics.n_states} or none of them, and then {self.carried or 'nothing'}. Drop the rest, or "
                "name columns of your own in features=."
            )

    def _guarded(self, paths: MarketPaths) -> MarketPaths:
        """A traced program checks its times as it runs. ONNX drops assertions, so there the prices become NaN."""
        is_on_grid = ((paths.times - self.grid.to(paths.times)).abs() <= _SAME_TIME).all()
        torch._assert_async(is_on_grid, "The batch's times must be hedger.grid.")  # noqa: SLF001
        return MarketPaths(paths.times, *(torch.where(is_on_grid, part, torch.nan) for part in paths[1:]))

    def carried_in(self, paths: MarketPaths) -> Tensor:
        return paths.factors[..., paths.factors.shape[-1] - len(self.carried) :]

    def states_in(self, paths: MarketPaths) -> Tensor | None:
        """The batch's own factors, if it has as many as the model."""
        count = self._dynamics.n_states
        return paths.factors[..., :count] if paths.factors.shape[-1] == count + len(self.carried) else None

    def are_own(self, paths: MarketPaths) -> bool:
        """Whether the batch's factors give its spot under this model, if it has a spot."""
        if (states := self.states_in(paths)) is None or not paths.spot.numel():
            return states is not None
        own = self._spot_of(states[:8])
        given = paths.spot[:8]
        return bool((own - given).abs().max() <= 1e-4 * given.abs().max())

    def first_prices(self) -> Tensor:
        """Today's price of each that is quoted, or for an option, of its underlying."""
        return torch.stack([seen.expected()[0] for seen in self._observations])

    def _spot_of(self, states: Tensor) -> Tensor:
        spots = [seen(states.unbind(-1), self.grid) for seen in self._spots]
        return torch.stack(spots, -1) if self._dynamics.commodities else spots[0]

    def _on_grid(self, paths: MarketPaths) -> tuple[MarketPaths, bool]:
        """Also whether it had all the times. One that it lacks and is not needed gets the prices before it."""
        times = paths.times.cpu()
        if times.dtype == torch.float32 and torch.equal(times, self.grid.float()):  # the usual case, found quickly
            return paths, True
        times = unrounded(times).double()
        if times.shape == self.grid.shape and bool(((times - self.grid).abs() <= _SAME_TIME).all()):
            return paths, True
        columns = (torch.searchsorted(times, self.grid + _SAME_TIME, right=True) - 1).clamp(min=0)
        is_lacking = (times[columns] - self.grid).abs() > _SAME_TIME
        if is_lacking[self._needed].any() or (times.diff() <= 0).any():
            first = self.grid[self._needed][is_lacking[self._needed].int().argmax()].item()
            raise ValueError(
                f"The batch's times must increase, and include today and each trading date and fixing, such as "
                f"{self._dynamics.timeline.describe(first)}. Give it the times hedger.grid."
            )
        parts = (take_columns(part.movedim(1, -1), columns).movedim(-1, 1) for part in paths[1:])
        return MarketPaths(self.grid, *parts), not is_lacking.any()

    @cached_property
    def _observations(self) -> list[Observation]:
        return [Observation(self._dynamics, one, self.grid) for one in self._prices.underlyings]

    @cached_property
    def _spots(self) -> list[Observation]:
        return [Observation(self._dynamics, Spot(name), self.grid) for name in self._dynamics.commodities or [None]]

    @cached_property
    def _from_spot(self) -> SpotFilter:
        return SpotFilter(self._model, self.grid, self._focus)

    @property
    def is_linear(self) -> list[bool]:
        return [not isinstance(one, European) for one in self.quoted]
