"""Plans that are locked in with futures: made once, or again whenever the curve pays for it."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from torchfgmc._common.progress import progress
from torchfgmc.evaluation.history import DAY
from torchfgmc.evaluation.trading.job import Trades, TradingJob
from torchfgmc.evaluation.trading.strip import Strip
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.induction import OperatingPlan, known_plan

_LEVELS = 200
_CLAIM_PATHS = 200
_LAST_TRADE = 3 * DAY  # before its delivery, in a simulation
_WINDOW = 36  # months
_ROUNDING = 1e-9  # of the turnover


def intrinsic(job: TradingJob) -> Trades:
    strip = Strip(job, starts_early=job.history is None)
    return _traded(job, strip, strip.prices.iloc[:1])


def rolling_intrinsic(job: TradingJob) -> Trades:
    strip = Strip(job, starts_early=job.history is None)
    _note_gaps(job, strip)
    trades = _traded(job, strip, strip.prices)
    return trades if job.fit is None else trades._replace(claim=_simulated(job, strip))


class _Roller:
    """Holds a plan on each path, and the futures that deliver it."""

    def __init__(self, job: TradingJob, strip: Strip) -> None:
        self._job = job
        self._contract = strip.contract
        self._firsts = np.searchsorted(strip.contract, np.arange(len(strip.labels)))
        self._in_contract = 1.0 * (np.arange(len(strip.labels))[:, None] == strip.contract)
        self._grid = grid_of(job.terms, _LEVELS, True)

    def prices(self, curve: np.ndarray) -> np.ndarray:
        """``[times, 2, paths]`` from ``[contracts, paths]``."""
        by_time = np.nan_to_num(curve[self._contract])
        return np.stack([by_time, np.ones_like(by_time)], 1)

    def positions(self, plan: OperatingPlan) -> np.ndarray:
        """``[contracts, paths]``."""
        return 0.0 - self._in_contract @ plan.flows[:, 0]

    def _cash(self, plan: OperatingPlan, prices: np.ndarray) -> np.ndarray:
        return (plan.cash(prices) + self._job.spot_costs(plan)).sum(0)

    def run(self, curves: Iterable[np.ndarray]) -> Iterator[tuple[OperatingPlan, np.ndarray]]:
        """The plan after each curve ``[contracts, paths]``, and the cash ``[paths]`` that is then locked in.

        The plan changes only after the last contract that has no price, and only if that pays for the trades.
        """
        cost = self._job.cost
        curves = iter(curves)
        prices = self.prices(next(curves))
        plan = known_plan(self._grid, prices)
        locked = self._cash(plan, prices) - cost * np.abs(self.positions(plan)).sum(0)
        yield plan, locked
        for curve in curves:
            free = np.flatnonzero(np.isnan(curve[:, 0])).max(initial=-1) + 1
            t = self._firsts[free] if free < len(curve) else len(prices)
            if t < len(prices):
                prices = self.prices(curve)
                start = (plan.states[t - 1], plan.nodes[t - 1].astype(np.int64)) if t else None
                rest = known_plan(self._grid, prices[t:], start)
                new = OperatingPlan(*(np.concatenate([old[:t], part]) for old, part in zip(plan, rest, strict=True)))
                traded = np.abs(self.positions(new) - self.positions(plan))
                gain = self._cash(new, prices) - self._cash(plan, prices) - cost * traded.sum(0)
                pays = gain > _ROUNDING * np.abs(plan.cash(prices)).sum(0)
                plan = OperatingPlan(*map(np.where, (pays, pays[:, None], pays), new, plan))
                locked = locked + pays * gain
            yield plan, locked


def _traded(job: TradingJob, strip: Strip, curves: pd.DataFrame) -> Trades:
    roller = _Roller(job, strip)
    positions = []
    locked_in = []
    for plan, locked in progress(roller.run(curves.to_numpy()[..., None]), "trade dates", len(curves)):
        positions.append(roller.positions(plan)[:, 0])
        locked_in.append(locked[0])
    dates = strip.prices.index
    return Trades(
        plan,
        pd.DataFrame(positions, curves.index, strip.labels).reindex(dates, method="ffill"),
        roller.prices(strip.prices.ffill().to_numpy()[-1, :, None]),
        np.array(locked_in[:1]),
        pd.Series(locked_in, curves.index).reindex(dates, method="ffill"),
    )


def _simulated(job: TradingJob, strip: Strip) -> np.ndarray:
    """The same trading on the model's curves, on every weekday."""
    model = strip.marked(job.model(strip.start + DAY, job.fit, _WINDOW), strip.start)
    dates = pd.bdate_range(strip.start + DAY, strip.starts[-1] - _LAST_TRADE).insert(0, strip.start)
    curves = model.simulate_market(dates, _CLAIM_PATHS, job.seed, instruments=strip.futures()).forwards
    curves = curves.permute(1, 2, 0).numpy()
    curves[dates.to_numpy()[:, None] > (strip.starts - _LAST_TRADE).to_numpy()] = np.nan
    curves[0] = strip.prices.to_numpy()[0, :, None]
    for _, locked in progress(_Roller(job, strip).run(curves), "the claim", len(curves)):  # noqa: B007
        pass
    return locked


def _note_gaps(job: TradingJob, strip: Strip) -> None:
    prices = strip.prices
    gaps = prices.index[(prices.isna() & prices.bfill().notna()).any(axis=1)]
    if len(gaps):
        job.note(
            f"{len(gaps)} trade dates lack a quote, the first {gaps[0]:%Y-%m-%d}. Only later contracts trade on them."
        )
    dates = prices.index.append(strip.starts[-2:-1]).sort_values()
    for before in dates[:-1][dates[1:] - dates[:-1] > 10 * DAY][:1]:
        job.note(f"The settlements stop for over ten days after {before:%Y-%m-%d}, and the plan stands still.", True)
