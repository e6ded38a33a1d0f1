"""The accounts of an asset that was traded through a history."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.figures import money
from torchfgmc._common.plots import check_figure_path, label_dates, save_figure
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.evaluation.trading.job import Trades, TradingJob, units_traded
from torchfgmc.io.table_file import write_table
from torchfgmc.pricing.exercise.dispatch import Dispatch
from torchfgmc.pricing.exercise.states.grid import VOLUME
from torchfgmc.pricing.exercise.states.site import site_volumes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AssetBacktest(Dispatch):
    """What ``backtest_asset`` gives: a ``Dispatch`` with its accounts. Printing it gives a summary.

    Nothing is discounted or paid late. ``value`` is all the cash, after costs.
    In ``cash`` and ``to_frame()``, what a future earned is spread over the decisions that it delivers on.

    Attributes:
        strategy: Its name.
        daily: A table by date of the cash of the ``asset``, the margin on ``futures``, the ``costs``, and their sum as
            ``cash``. A strategy that is locked in with futures also has the whole cash so far ``locked_in``.
        positions: A table by trade date and contract of the futures that are held after the settlement, long above 0.
        claim: The ``value`` that was claimed at the start and, if a model gave it, ``P90``, ``P50`` and ``P10``, of
            which P90 is exceeded on 90% of the model's paths. It is empty for a strategy that claims nothing.
        notes: What was assumed, such as on days without a price.

    >>> import pandas as pd, torchfgmc as fg
    >>> prices = pd.Series([2.0, 3.0], pd.date_range("2027-01-04", periods=2))
    >>> storage = fg.Storage(prices.index, capacity=1, injection_rate=1, withdrawal_rate=1, end_inventory=0)
    >>> fg.backtest_asset(storage, prices, lambda known: 1.0, cost=0.25).daily["cash"].tolist()
    [-2.25, 2.75]
    """

    strategy: str
    daily: pd.DataFrame
    positions: pd.DataFrame
    claim: dict[str, float]
    notes: list[str]
    _title: str = field(default="inventory")

    def summary(self) -> dict[str, Any]:
        """The totals, the claim and the notes, as plain data that JSON can hold."""
        first, last = self.daily.index[[0, -1]].strftime("%Y-%m-%d")
        parts = self.daily[["asset", "futures", "costs"]].sum().to_dict()
        totals = {"strategy": self.strategy, "first": first, "last": last, "value": self.value.item()}
        return totals | parts | {"claim": self.claim, "notes": self.notes}

    def __repr__(self) -> str:
        found = self.summary()
        parts = ", ".join(f"{name} {money(found[name])}" for name in ("asset", "futures", "costs"))
        lines = [f"{self.strategy}, {found['first']} to {found['last']}", f"cash {money(found['value'])} ({parts})"]
        if self.claim:
            claimed = f"claimed at the start: {money(self.claim['value'], 4)}"
            if "P90" in self.claim:
                claimed += f", P90 {money(self.claim['P90'], 4)} to P10 {money(self.claim['P10'], 4)}"
            lines.append(claimed)
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the totals, the days, the decisions, the positions and the notes to an .xlsx or a .csv file."""
        totals = {name: value for name, value in self.summary().items() if name not in ("claim", "notes")}
        tables = {
            "totals": pd.DataFrame([totals | {f"claimed {name}": value for name, value in self.claim.items()}]),
            "daily": self.daily.reset_index(),
            "decisions": self.to_frame().reset_index(names="time"),
            "positions": self.positions.reset_index(),
            "notes": pd.DataFrame({"note": self.notes}),
        }
        write_table({name: table for name, table in tables.items() if len(table)}, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the cash against the claim, the inventory and the futures. ``path`` saves it."""
        from matplotlib import colormaps
        from matplotlib.figure import Figure

        if path is not None:
            check_figure_path(path)
        n_panels = 2 + (not self.positions.empty)
        figure = Figure(figsize=(9, 0.6 + 2.5 * n_panels), layout="constrained")
        panels = figure.subplots(n_panels, sharex=True)
        self._plot_cash(panels[0])
        panels[1].plot(self.dates, self.inventory.numpy(), linewidth=1)
        panels[1].set_title(self._title[0].upper() + self._title[1:])
        if not self.positions.empty:
            panels[2].set_prop_cycle(color=colormaps["turbo"](np.linspace(0.05, 0.95, self.positions.shape[1])))
            panels[2].plot(self.positions, linewidth=1, drawstyle="steps-post", label=list(self.positions))
            panels[2].set_title("Futures held")
            panels[2].legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1.1))
        label_dates(panels[-1], True, "")
        for axes in panels:
            axes.yaxis.set_major_formatter(lambda value, _: money(value, 4))
        if path is not None:
            save_figure(figure, path)
        return figure

    def _plot_cash(self, axes: Any) -> None:
        if "locked_in" in self.daily:
            axes.plot(self.daily["locked_in"], label="locked in")
        else:
            axes.plot(self.daily["cash"].cumsum(), label="cash so far")
        if self.claim:
            axes.axhline(self.claim["value"], color="0.2", linestyle="--", label="claimed at the start")
        if "P90" in self.claim:
            axes.axhspan(self.claim["P90"], self.claim["P10"], color="0.85", label="P90 to P10")
        axes.set_title(f"{self.strategy}: {money(self.value.item())} in all")
        axes.legend(fontsize="small")


def settled(job: TradingJob, trades: Trades, name: str) -> AssetBacktest:
    """Pays a strategy's trades at the real prices."""
    plan = trades.plan
    is_delivered = trades.delivered_at is not None
    prices = job.real_prices() if trades.delivered_at is None else trades.delivered_at
    count = len(job.days) if is_delivered else job.n_priced
    days = job.days[:count]
    charged = job.cost * units_traded(job.terms, plan)[:count, 0]
    asset = plan.cash(prices)[:count, 0] + charged
    costs = 0.0 * charged if is_delivered else -charged
    cash = asset + costs
    parts = [pd.DataFrame({"asset": asset, "futures": 0.0, "costs": costs}, days)]

    positions = pd.DataFrame() if trades.positions is None else trades.positions
    if count < len(job.days):
        positions = positions if positions.empty else positions.loc[: days[-1]]
        job.note(
            f"The history ends before the term does. The cash is that up to {days[-1]:%Y-%m-%d}, and counts nothing "
            "for the inventory or the rights that are left. Any claim is for the whole term.",
            warn=True,
        )
    if not positions.empty:
        assert job.settlements is not None
        starts = pd.DatetimeIndex([delivery_period(label)[0] for label in positions])
        quotes = job.settlements.loc[positions.index, positions.columns]
        has_begun = positions.index.to_numpy()[:, None] >= starts.to_numpy()
        quotes = quotes.mask(has_begun) if is_delivered else quotes
        margin = (positions.shift() * quotes.ffill().diff()).fillna(0.0)
        fees = -job.cost * positions.diff().fillna(positions.iloc[0]).abs()
        parts.append(pd.DataFrame({"asset": 0.0, "futures": margin.sum(axis=1), "costs": fees.sum(axis=1)}))
        for label, earned in (margin + fees).sum().items():
            cash += earned * _shares(days, label)
        positions = positions.mask(has_begun & quotes.bfill().isna(), 0.0)

    daily = pd.concat(parts).groupby(level=0).sum().rename_axis("date")
    daily["cash"] = daily.sum(axis=1)
    if trades.locked_in is not None:
        daily["locked_in"] = trades.locked_in.reindex(daily.index, method="ffill")
    return AssetBacktest(
        torch.tensor(cash.sum(), dtype=torch.float64, device="cpu"),
        torch.from_numpy(cash),
        torch.from_numpy(plan.flows[:count, VOLUME, 0]),
        torch.from_numpy(plan.states[:count, 0, 0]) + job.terms.unseen_level[:count],
        job.terms.clock[:count],
        **{kind: volumes[0] for kind, volumes in site_volumes(job.terms, plan, prices).items()},
        strategy=name,
        daily=daily,
        positions=positions.rename_axis("date"),
        claim=_claim(job, trades.claim),
        notes=job.notes,
        _title=job.terms.titles[1],
    )


def _shares(days: pd.DatetimeIndex, label: str) -> np.ndarray:
    """Equal over the decisions that a contract delivers on, or else all on the nearest."""
    first, end = days.searchsorted(pd.DatetimeIndex(delivery_period(label)))
    first = min(first, len(days) - 1)
    shares = np.zeros(len(days))
    shares[first : max(end, first + 1)] = 1.0
    return shares / shares.sum()


def _claim(job: TradingJob, draws: np.ndarray | None) -> dict[str, float]:
    if draws is None:
        return {}
    if len(draws) == 1:
        return {"value": draws.item()}
    quantiles = {f"P{share}": float(np.quantile(draws, 1 - share / 100)) for share in (90, 50, 10)}
    if draws.std() > 2 * (quantiles["P10"] - quantiles["P90"]) > 0:  # five times a normal law's
        job.note(
            f"A few extreme paths carry the claimed value, whose standard error is at least "
            f"{money(draws.std() / len(draws) ** 0.5, 2)}. P50, {money(quantiles['P50'], 4)}, is steadier."
        )
    return {"value": float(draws.mean()), **quantiles}
