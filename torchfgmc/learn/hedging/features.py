"""What a hedging network sees. A stored hedger depends on the order of the columns."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchfgmc.learn.base import keep
from torchfgmc.learn.data.sources import rows_of
from torchfgmc.learn.hedging.baselines import Baselines, Black
from torchfgmc.learn.hedging.causality import N_PATHS, leak
from torchfgmc.learn.hedging.moments import pooled_means, pooled_moments
from torchfgmc.learn.hedging.problem import HedgingProblem, Scenario
from torchfgmc.market import MarketPaths
from torchfgmc.market.links import scaled_columns

_MOST_LEGS = 8  # of a book, that are seen one by one
_FARTHEST = 5.0  # of the moneyness
_LEAST_DELTA = math.erfc(_FARTHEST / math.sqrt(2)) / 2


class Features(nn.Module):
    """With ``realised``, the last column is how large the first prices' moves have been, beside the pilot's."""

    left: Tensor
    last_trades: Tensor
    usual: Tensor
    units: Tensor

    def __init__(self, problem: HedgingProblem, pilot: Sequence[Scenario], realised: bool) -> None:
        super().__init__()
        self._links = problem.links[: problem.n_instruments]
        self._realised = realised
        self._is_book = problem.contract.is_book or problem.has_asset
        self._is_counted = (problem.is_live & ~problem.is_option & ~problem.is_last_trade).cpu()
        keep(self, left=1 - problem.dates[:-1] / problem.dates[-1])
        # A last trade is held through the delivery, so its hedge jumps. From time alone, a smooth network would spread
        # that jump over the months before.
        keep(self, last_trades=problem.is_last_trade.T[problem.is_last_trade.any(0)].float())
        if realised:
            (squares,) = pooled_means((len(part.prices), [self._moves(part).square().sum(0)]) for part in pilot)
            units = problem.units(squares)
            keep(self, units=units, usual=(squares / units**2).sum(-1).cumsum(0))

    def _moves(self, scenario: Scenario) -> Tensor:
        floors = scenario.prices.new_tensor([link.floor for link in self._links])
        prices = scaled_columns(self._links, scenario.prices.maximum(floors + 1e-15))
        return prices.diff(dim=1) * self._is_counted.to(prices.device)

    def _squares(self, scenario: Scenario) -> Tensor:
        moves = self._moves(scenario)
        return (moves / self.units.to(moves)).square().sum(-1)

    def forward(self, scenario: Scenario, black: Sequence[Black]) -> list[Tensor]:
        """Each broadcasts to ``[paths, dates]``."""
        left = self.left.to(scenario.prices)[None]
        columns = [left, left.sqrt(), *(expected[:, :-1] for expected in scenario.expected[:_MOST_LEGS])]
        for moneyness, delta in black[:_MOST_LEGS]:
            columns += [moneyness.clamp(-_FARTHEST, _FARTHEST), delta.clamp(_LEAST_DELTA, 1 - _LEAST_DELTA)]
        others = [scenario.factors]
        if self._is_book or not black:
            others.append(scenario.prices)
            others += [history.flatten(2) for history in scenario.histories[:_MOST_LEGS] if history.shape[-1] > 1]
        # A .pt2 file fails on an empty unbind.
        filled = [other for other in (*others, scenario.others) if other.shape[-1]]
        columns += [column for other in filled for column in other[:, :-1].unbind(-1)]
        columns += [self.last_trades[i, None].to(left) for i in range(len(self.last_trades))]
        if self._realised:
            prior = 0.1 * self.usual[-1] / len(self.usual) + 1e-20
            ratios = (self._squares(scenario).cumsum(1) + prior) / (self.usual + prior)
            columns.append(nn.functional.pad(ratios.log()[:, :-1], (1, 0)))
        return columns

    def scales(self, pilot: Sequence[Scenario], baselines: Baselines, has_own_columns: bool) -> tuple[Tensor, Tensor]:
        """The centre and the spread of each column."""
        centre, spread = pooled_moments(
            (len(part.prices) * len(self.left), self(part, baselines.black(part))) for part in pilot
        )
        if has_own_columns:  # they are 0 in the pilot
            spread = torch.where((spread == 0) & (centre == 0), 1.0, spread)
        return centre, spread.maximum(1e-5 * centre.abs()).clamp(min=1e-12)


def as_inputs(columns: Sequence[Tensor], centres: Tensor, spreads: Tensor) -> Tensor:
    """``[paths, dates, columns]``. asinh keeps a spike from throwing them far outside what the network has seen."""
    scores = [
        _asinh((column.to(centre) - centre) / spread)
        for column, centre, spread in zip(columns, centres, spreads, strict=True)
    ]
    return torch.stack(torch.broadcast_tensors(*scores)).movedim(0, -1)


def _asinh(x: Tensor) -> Tensor:
    """``torch.asinh`` is far slower."""
    if torch.compiler.is_exporting():
        return x.asinh()  # ONNX has no copysign
    return (x.abs() + (x.square() + 1).sqrt()).log().copysign(x)


def check_own_features(features: Callable[[MarketPaths], Tensor], pilot: MarketPaths) -> None:
    """``pilot`` is as the function gets its paths."""
    usual = rows_of(pilot, slice(N_PATHS))
    others = rows_of(pilot, slice(N_PATHS, 2 * N_PATHS))
    given = features(usual)
    wanted = [N_PATHS, len(pilot.times)]
    if not isinstance(given, Tensor) or given.ndim not in (2, 3) or list(given.shape[:2]) != wanted:
        found = list(given.shape) if isinstance(given, Tensor) else f"a {type(given).__name__}"
        raise ValueError(f"features must give [paths, times] = {wanted}, or [paths, times, n], but gave {found}.")
    if not given.isfinite().all():
        raise ValueError("features gives a NaN or an infinity. Fill the first times, which have no past, with 0.")

    def run(is_changed: Tensor) -> Tensor:
        parts = (
            torch.where(is_changed.reshape(*wanted, *[1] * (own.ndim - 2)).to(own.device), other, own)
            for own, other in zip(usual[1:], others[1:], strict=True)
        )
        return features(MarketPaths(pilot.times, *parts)).reshape(*wanted, -1).float()

    if fault := leak(run, len(pilot.times)):
        raise ValueError(f"features {fault}. A feature may depend on its own path so far alone.")
