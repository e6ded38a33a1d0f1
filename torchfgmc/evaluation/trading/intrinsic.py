"""Plans that are locked in with futures: made once, or again whenever the curve pays for it."""

import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.progress import progress
from torchfgmc.contracts.control import LevelProblem, Side
from torchfgmc.evaluation.history import DAY
from torchfgmc.evaluation.trading.job import Trades, TradingJob, as_prices, units_traded
from torchfgmc.evaluation.trading.moves import Operator
from torchfgmc.evaluation.trading.strip import Strip, model_on
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.grid import VOLUME
from torchfgmc.pricing.exercise.states.induction import OperatingPlan, known_plan

_LEVELS = 500
_CLAIM_PATHS = 400
_ROUNDING = 1e-9  # of the turnover


def intrinsic(job: TradingJob) -> Trades:
    strip = Strip(job)
    return _traded(job, strip, strip.prices.iloc[:1])


def rolling_intrinsic(job: TradingJob) -> Trades:
    strip = Strip(job)
    strip.note_gaps()
    trades = _traded(job, strip, strip.prices)
    return trades if job.fit is None else trades._replace(claim=_simulated(job, strip))


class _Roller:
    """Holds a plan on each path, and the futures that deliver it."""

    def __init__(self, job: TradingJob, strip: Strip) -> None:
        self._cost = job.cost
        merged = _by_contract(job.terms, strip.contract)
        self._terms = merged or job.terms
        self._contract = np.unique(strip.contract) if merged else strip.contract
        self._decisions = np.bincount(strip.contract) if merged else np.ones_like(strip.contract)
        self._firsts = np.searchsorted(self._contract, np.arange(len(strip.labels)))
        self._in_contract = 1.0 * (np.arange(len(strip.labels))[:, None] == self._contract)
        self._grid = grid_of(self._terms, _LEVELS, True)

    def volumes(self, plan: OperatingPlan) -> np.ndarray:
        """Of the first path, at the asset's own decisions."""
        return np.repeat(plan.flows[:, VOLUME, 0] / self._decisions, self._decisions)

    def positions(self, plan: OperatingPlan) -> np.ndarray:
        """``[contracts, paths]``."""
        return 0.0 - self._in_contract @ plan.flows[:, 0]

    def _cash(self, plan: OperatingPlan, prices: np.ndarray) -> np.ndarray:
        return (plan.cash(prices) + self._cost * units_traded(self._terms, plan)).sum(0)

    def run(self, curves: Iterable[np.ndarray]) -> Iterator[tuple[OperatingPlan, np.ndarray]]:
        """The plan after each curve ``[contracts, paths]``, and the cash ``[paths]`` that is then locked in.

        The plan changes only after the last contract that has no price, and only if that pays for the trades.
        """
        cost = self._cost
        curves = iter(curves)
        prices = as_prices(next(curves)[self._contract])
        plan = known_plan(self._grid, prices)
        locked = self._cash(plan, prices) - cost * np.abs(self.positions(plan)).sum(0)
        yield plan, locked
        for curve in curves:
            free = np.flatnonzero(np.isnan(curve[:, 0])).max(initial=-1) + 1
            t = self._firsts[free] if free < len(curve) else len(prices)
            if t < len(prices):
                prices = as_prices(np.nan_to_num(curve[self._contract]))
                start = (plan.states[t - 1], plan.nodes[t - 1].astype(np.int64)) if t else None
                rest = known_plan(self._grid, prices[t:], start)
                new = OperatingPlan(*(np.concatenate([old[:t], part]) for old, part in zip(plan, rest, strict=True)))
                traded = np.abs(self.positions(new) - self.positions(plan))
                gain = self._cash(new, prices) - self._cash(plan, prices) - cost * traded.sum(0)
                pays = gain > _ROUNDING * np.abs(plan.cash(prices)).sum(0)
                plan = OperatingPlan(*map(np.where, (pays, pays[:, None], pays), new, plan))
                locked = locked + pays * gain
            yield plan, locked


def _by_contract(terms: LevelProblem, contract: np.ndarray) -> LevelProblem | None:
    """One decision for each contract, if the terms let any of its volumes flow evenly over its days."""
    is_within = np.diff(contract) == 0
    sides = terms.up, terms.down
    is_even = not any(np.diff(part.numpy(), axis=0)[is_within].any() for part in (*terms.up, *terms.down, terms.base))
    # A straight line between two levels stays under a concave ceiling, and above a convex floor.
    bends = np.diff([terms.upper.numpy(), -terms.lower.numpy()], 2)[:, is_within]
    is_plain = terms.budget is None and len(terms.knots) == 1 and (terms.kept == 1).all() and not terms.holding.any()
    if not (is_even and is_plain and (bends <= terms.slack).all()):
        return None
    last = np.flatnonzero(np.append(~is_within, True))
    counts = torch.from_numpy(np.bincount(contract))
    up, down = (Side(rate[last] * counts[:, None], spot[last], fixed[last]) for rate, spot, fixed in sides)
    bounds = {name: getattr(terms, name)[np.append(0, last + 1)] for name in ("lower", "upper")}
    others = {name: getattr(terms, name)[last] for name in ("times", "kept", "holding")}
    return dataclasses.replace(terms, up=up, down=down, base=terms.base[last] * counts, **bounds, **others)


def _traded(job: TradingJob, strip: Strip, curves: pd.DataFrame) -> Trades:
    roller = _Roller(job, strip)
    positions = []
    locked_in = []
    for plan, locked in progress(roller.run(curves.to_numpy()[..., None]), "trade dates", len(curves)):
        positions.append(roller.positions(plan)[:, 0])
        locked_in.append(locked[0])
    dates = strip.prices.index
    return Trades(
        Operator(job).move(roller.volumes(plan)).plan(),
        pd.DataFrame(positions, curves.index, strip.labels).reindex(dates, method="ffill"),
        as_prices(strip.prices.ffill().to_numpy()[-1, strip.contract, None]),
        np.array(locked_in[:1]),
        pd.Series(locked_in, curves.index).reindex(dates, method="ffill"),
    )


def _simulated(job: TradingJob, strip: Strip) -> np.ndarray:
    """The same trading on the model's curves, on every weekday."""
    job.note(
        "For a NYMEX storage, such ranges held for a fit to ten years of spot prices (window=120). Fits to three years "
        "held too seldom, and claimed several times the real gain over the intrinsic value."
    )
    model = model_on(job, strip.start)
    dates = pd.bdate_range(strip.start + DAY, strip.starts[-1]).insert(0, strip.start)
    curves = strip.simulated(model, dates, _CLAIM_PATHS)[1]
    ((_, locked),) = deque(progress(_Roller(job, strip).run(curves), "the claim", len(curves)), maxlen=1)
    return locked
