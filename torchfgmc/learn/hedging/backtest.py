"""A hedge, rolled through a history of prices."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.plots import check_figure_path, save_figure
from torchfgmc.io.table_file import write_table
from torchfgmc.learn.hedging.evaluation import fair_price, owed
from torchfgmc.learn.hedging.hedger import Hedger
from torchfgmc.learn.instruments import name_of

_RESAMPLES = 2000
_FEWEST_APART = 8  # windows that do not overlap; with fewer, an interval means little


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """What ``backtest`` gives. Money is in the history's units, for each unit of the contract.

    Printing it gives the table.

    Attributes:
        table: By strategy, the P&L's ``mean`` and ``std``, its ``worst``, the mean ``cost``, and ``std_ratio``, which
            is the deviation over the learnt hedge's. ``_low`` and ``_high`` bound 95% intervals.
        pnl: ``[windows, strategies]`` by the date of the start, after the model's premium and the costs, discounted.
        trades: The learnt hedge's, with the ``start``, ``date``, ``instrument``, ``price``, ``position`` and ``trade``.
        overlap: How many windows are open at a time.

    >>> import pandas as pd, torchfgmc as fg
    >>> market = fg.SpotModel(fg.GaussianOU(1, 0.5), 30.0, valuation_date="2025-01-01")
    >>> dates, months = pd.bdate_range("2025-01-01", "2025-12-31"), [f"2025-{month:02}" for month in range(3, 13)]
    >>> paths = market.simulate_market(dates, 1, seed=0, instruments=[fg.Future(month) for month in months])
    >>> call = fg.European(30.0, "2025-02-25", underlying=fg.Future("Mar-25"))
    >>> hedger = fg.Hedger(market, call, [fg.Future("Mar-25")], fg.Schedule(end="2025-02-25", every="day"))
    >>> result = fg.backtest(hedger, pd.DataFrame(paths.forwards[0].numpy(), dates, months))
    >>> len(result.pnl), bool(result.table["std_ratio"]["no hedge"] > 2)
    (10, True)
    """

    table: pd.DataFrame
    pnl: pd.DataFrame
    trades: pd.DataFrame
    overlap: int

    @property
    def notes(self) -> list[str]:
        apart = len(self.pnl) // self.overlap
        return [f"Only {apart} of the windows are apart, so the intervals are rough."] * (apart < _FEWEST_APART)

    def summary(self) -> dict[str, Any]:
        """The figures as plain data."""
        first, last = (str(self.pnl.index[end].date()) for end in (0, -1))
        rows = self.table.replace(np.nan, None).reset_index().to_dict("records")
        counts = {"n_windows": len(self.pnl), "overlap": self.overlap}
        return counts | {"first_start": first, "last_start": last, "strategies": rows, "notes": self.notes}

    def save_trades(self, path: str | os.PathLike[str]) -> None:
        """Write ``trades`` as CSV or xlsx."""
        write_table({"trades": self.trades}, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the P&L, also written to ``path`` (PNG, PDF or SVG)."""
        from matplotlib.figure import Figure

        if path is not None:
            check_figure_path(path)
        figure = Figure(figsize=(12, 4.2), layout="constrained")
        self._draw(*figure.subplots(1, 2, width_ratios=[2, 1]))
        if path is not None:
            save_figure(figure, path)
        return figure

    def _draw(self, series: Any, sizes: Any) -> None:
        for order, (name, row) in enumerate(self.table.iterrows()):
            if name in ("learnt", "no hedge", self.table.index[-1]):
                series.plot(self.pnl[name], color=f"C{order}", label=name, lw=0.8 + (order == 0), zorder=9 - order)
            sizes.plot([row["std_low"], row["std_high"]], [name, name], color=f"C{order}")
            sizes.plot(row["std"], name, "o", color=f"C{order}")
        series.set(title="P&L of each window", xlabel="start of the window", ylabel="P&L a unit")
        series.legend()
        sizes.set(title="Deviation, with its 95% interval", xlabel="P&L a unit", xlim=(0, None))
        sizes.invert_yaxis()

    def __repr__(self) -> str:
        def with_interval(name: str) -> list[str]:
            rows = self.table[[name, f"{name}_low", f"{name}_high"]].to_numpy()
            return ["{:.3g} ({:.3g} to {:.3g})".format(*row) for row in rows]

        columns = {"mean P&L": with_interval("mean"), "deviation": with_interval("std")}
        columns["over the learnt"] = ["", *with_interval("std_ratio")[1:]]
        shown = pd.DataFrame(columns, self.table.index.rename(None)).join(
            self.table[["worst", "cost"]].map("{:.3g}".format)
        )
        figures = self.summary()
        starts = f"from {figures['first_start']} to {figures['last_start']}"
        lead = f"{len(self.pnl):,} windows {starts}, {self.overlap} open at a time, with 95% intervals:"
        return "\n".join([lead, shown.to_string(), *(f"Note: {note}" for note in self.notes)])


class _OneRun(Backtest):
    @property
    def notes(self) -> list[str]:
        return ["This is one outcome, so it cannot tell which strategy is the less risky."]

    def _draw(self, left: Any, right: Any) -> None:
        for name, own in self.trades.groupby("instrument", sort=False):
            left.step(own["date"], own["position"], ".-", where="post", label=name)
        left.set(title="The learnt hedge", ylabel="position, MWh")
        left.legend()
        right.barh(self.table.index, self.table["mean"])
        right.set(title="Cash, less what the model expected")
        right.invert_yaxis()

    def __repr__(self) -> str:
        shown = self.table.rename(columns={"mean": "less the expected"}).rename_axis(None).map("{:,.0f}".format)
        return "\n".join([shown.to_string(), *(f"Note: {note}" for note in self.notes)])


@torch.no_grad()
def backtest(
    hedger: Hedger, history: pd.Series | pd.DataFrame, *, every: int | None = None, spot: Any = None
) -> Backtest:
    """Sell the hedger's contract again and again through a history, and hedge it, with its costs, beside the baselines.

    In each window, each commodity's prices are scaled to start where the model's do (or shifted, in the additive
    form), so that the contract keeps its moneyness. Where a model sets a day's hours at once, the mean of the last 28
    days is matched, and not one hour's price. A date with no price, such as a Sunday, has the last one. Among
    the baselines, 'trailing Black' is Black's delta at the volatility of the last 63 prices.

    A PPA, a battery or a plant is hedged once, on its own dates and unscaled prices. Its ``table`` has each strategy's
    ``cash`` with the contract's, the ``cost`` in that, and as ``mean`` that cash less what the model expected.

    Args:
        hedger: It should not have been fitted or trained on this history.
        history: Futures by contract, as ``read_settlements`` gives them, with a column 'spot' if the contract is on
            that; or a column for each of ``hedger.quoted``. From a Series of spot prices alone, the model has to
            make the forwards up, and a warning says so.
        every: The days from one start to the next. By default there is a window for each contract of the history, or
            else four are open at a time.
        spot: For a PPA, a battery or a plant, the prices and outputs by the hour, with a column for each series.

    >>> import pandas as pd, torchfgmc as fg
    >>> market = fg.SpotModel(fg.GaussianOU(1, 0.5), 30.0, valuation_date="2025-01-01")
    >>> dates, months = pd.bdate_range("2025-01-01", "2025-12-31"), [f"2025-{month:02}" for month in range(3, 13)]
    >>> paths = market.simulate_market(dates, 1, seed=0, instruments=[fg.Future(month) for month in months])
    >>> call = fg.European(30.0, "2025-02-25", underlying=fg.Future("Mar-25"))
    >>> hedger = fg.Hedger(market, call, [fg.Future("Mar-25")], fg.Schedule(end="2025-02-25", every="day"))
    >>> result = fg.backtest(hedger, pd.DataFrame(paths.forwards[0].numpy(), dates, months))
    >>> len(result.pnl), bool(result.table["std_ratio"]["no hedge"] > 2)
    (10, True)
    """
    if not isinstance(hedger, Hedger):
        raise ValueError(f"hedger must be a Hedger, but got {hedger!r:.80}.")
    if hedger.judged().problem.settlement is not None:
        if every is not None:
            raise ValueError("A PPA, a battery or a plant is hedged once, on its own dates. Leave out every.")
        return _one_run(hedger, history, spot)
    if spot is not None:
        raise ValueError("spot= is for a PPA, a battery or a plant. Give this hedge's spot as a column of the history.")
    windows = hedger.windows(history, every)
    with hedger.evaluating():
        hedge = hedger.judged()
        problem = hedge.problem
        scenario = hedge.scenario(windows.paths)
        at_dates = problem.at_dates.cpu().numpy()
        volatility = pd.DataFrame(windows.volatility[:, at_dates[:-1]]).ffill(axis=1).to_numpy(copy=True)
        positions = hedge.strategies(scenario, torch.from_numpy(volatility).float())
    scale, shift = (
        torch.from_numpy(part)[:, None, : problem.n_instruments].float()
        for part in (windows.quoted_scale, windows.quoted_shift)
    )
    prices = scenario.prices.cpu().float() * scale + shift
    # Money goes by the scale of the contract's commodity, so a position in another is in that one's own proportion.
    volumes = torch.from_numpy(windows.scale)[:, None, None].float() / scale
    premium = fair_price(problem, problem.model, scenario.payoff)[0]
    pnl = {}
    costs = {}
    for name, held in positions.items():
        paid = problem.costs(prices.to(held), held * volumes.to(held), hedge.costs).sum((1, 2)).cpu().numpy()
        gross = premium - problem.losses(scenario, held, None).cpu().numpy()
        pnl[name] = gross * windows.scale - paid
        costs[name] = paid.mean()
    starts = windows.dates[:, 0]
    ends = windows.dates[:, -1]
    overlap = max(int(np.median(np.searchsorted(starts, ends) - np.arange(len(starts)))), 1)
    results = pd.DataFrame(pnl, pd.DatetimeIndex(starts, name="start"), dtype=float)
    table = _table(results, overlap).assign(worst=results.min(), cost=pd.Series(costs, dtype=float))
    trades = _trades(
        (positions["learnt"].cpu() * volumes).numpy(),
        prices[:, :-1].numpy(),
        windows.dates[:, at_dates[:-1]],
        windows.contracts,
    )
    return Backtest(table, results, trades, overlap)


def _one_run(hedger: Hedger, history: Any, spot: Any) -> Backtest:
    with hedger.evaluating():
        hedge = hedger.judged()
        desk = hedge.desk()
        scenario = hedge.scenario(desk.whole_path(history, spot))
        positions = hedge.strategies(scenario)
        pilot = hedge.scenario(desk.pilot)
        expected = -owed(hedge, pilot, hedge.strategies(pilot)).mean().item()
    problem = hedge.problem
    rows = {
        name: {
            "cash": -problem.losses(scenario, held, hedge.costs).item(),
            "cost": problem.costs(scenario.prices, held, hedge.costs).sum().item(),
        }
        for name, held in positions.items()
    }
    table = pd.DataFrame(rows).T.rename_axis("strategy")
    table["mean"] = table["cash"] - expected
    problem.dynamics.timeline.dated_origin("A backtest is for dates")
    dates = problem.dynamics.timeline.wall_clock(problem.dates[:-1])
    names = np.array([[name_of(one) for one in hedger.quoted]])
    trades = _trades(positions["learnt"].cpu().numpy(), scenario.prices[:, :-1].cpu().numpy(), dates[None], names)
    return _OneRun(table, pd.DataFrame([table["mean"]], pd.DatetimeIndex(dates[:1], name="start")), trades, 1)


def _table(pnl: pd.DataFrame, overlap: int) -> pd.DataFrame:
    """The intervals are from resampling blocks of windows, twice as long as those that share a day."""
    values, count = pnl.to_numpy(), len(pnl)
    length = max(min(2 * overlap, count // 3), 1)

    def measured(some: np.ndarray) -> np.ndarray:
        deviations = some.std(0, ddof=1)
        return np.array([some.mean(0), deviations, deviations / max(deviations[0], 1e-300)])

    firsts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, -(-count // length), 1))
    rows = ((firsts + np.arange(length)) % count).reshape(_RESAMPLES, -1)[:, :count]
    low, high = np.quantile([measured(values[some]) for some in rows], [0.025, 0.975], 0)
    columns: dict[str, np.ndarray] = {}
    for i, (name, figures) in enumerate(zip(("mean", "std", "std_ratio"), measured(values), strict=True)):
        columns |= {name: figures, f"{name}_low": low[i], f"{name}_high": high[i]}
    return pd.DataFrame(columns, pnl.columns.rename("strategy"))


def _trades(positions: np.ndarray, prices: np.ndarray, dates: np.ndarray, contracts: np.ndarray) -> pd.DataFrame:
    trades = np.diff(positions, axis=1, prepend=0)
    window, date, instrument = np.nonzero(trades)
    columns = {"start": dates[window, 0], "date": dates[window, date], "instrument": contracts[window, instrument]}
    numbers = {"price": prices, "position": positions, "trade": trades}
    return pd.DataFrame(
        columns | {name: part[window, date, instrument].astype(float) for name, part in numbers.items()}
    )
