"""The change in a book's value, split by cause."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchfgmc.contracts import Book, Contract, PathContract
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.market import MarketModel
from torchfgmc.pricing.culprits import naming_the_contract
from torchfgmc.pricing.defaults import resolve
from torchfgmc.pricing.engine import Engine
from torchfgmc.pricing.explanation.aged_assets import STATE_TERMS, aged_asset, check_dates
from torchfgmc.pricing.explanation.aged_payoffs import Owed, aged_payoff
from torchfgmc.pricing.explanation.ageing import Aged, RealPrices
from torchfgmc.pricing.explanation.choice import valuer_for
from torchfgmc.pricing.explanation.marks import Marks
from torchfgmc.pricing.explanation.result import Explanation
from torchfgmc.pricing.explanation.terms import are_same
from torchfgmc.pricing.explanation.valuers import GROUPS, AssetValuer, LinearValuer, Valuer, certain
from torchfgmc.pricing.monte_carlo import MonteCarlo
from torchfgmc.pricing.monte_carlo.engine import warn_of_a_long_run
from torchfgmc.sampling.uniforms import resolve_seed

_ROUNDING = 1e-11  # of a contract's value


@dataclass
class _Account:
    """One contract's figures, each ``[GROUPS]``."""

    before: np.ndarray
    after: np.ndarray
    rows: dict[str, np.ndarray] = field(default_factory=dict)

    def held(self, before: float, after: float) -> "_Account":
        """In those quantities."""
        rows = {cause: before * change for cause, change in self.rows.items()}
        return _Account(before * self.before, after * self.after, rows | {"trades": (after - before) * self.after})


def explain(
    book: Contract | Sequence[Contract],
    yesterday: MarketModel,
    today: MarketModel,
    engine: Engine | None = None,
    *,
    prices: Any = None,
    book_today: Contract | Sequence[Contract] | None = None,
) -> Explanation:
    """Split the change in a book's value into time, cash paid, each quote's move, rates, the model and the rest.

    All the valuations share their random numbers, day by day, so a small move is not lost in noise.

    Between the marks, a swap or a strip pays, and cash that is due later counts now, discounted. An Asian or a barrier
    keeps its fixings, and a future what it has delivered. A battery or a plant does what is best on those prices, and
    carries its state into today. A storage or a swing moves the volumes that yesterday's policy expected to. Prices
    that are coarser than a contract's periods are an error, unless it takes whole days.

    Args:
        book: One contract, a list or a ``Book``, as it stood yesterday. Its times must be dates.
        yesterday, today: The two models, as ``model.mark`` gives them. They may be any number of days apart.
        engine: For the contracts that it takes. Of one that samples, the seed and the numbers of paths are used. By
            default each contract has its own engine, with the seed 0 and fewer paths than ``price`` takes.
        prices: The spot prices between the marks: a Series by date, or a mapping from commodities to those. By
            default, contracts fix and deliver at yesterday's forwards.
        book_today: The book as it stands today, if there were trades, or if you know a storage's
            ``current_inventory`` or what a swing has ``taken``.

    >>> import torchfgmc as fg
    >>> monday = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), 30.0).mark("2027-01-11", {"BOM": 31.0, "Feb-27": 30.0})
    >>> tuesday = monday.mark("2027-01-12", {"BOM": 31.0, "Feb-27": 30.5})
    >>> call = fg.European(30.0, "2027-01-28", underlying=fg.Future("Feb-27"))
    >>> fg.explain(call, monday, tuesday).table["change"].round(2).to_dict()
    {'time': -0.05, 'cash paid': 0.0, 'BOM': 0.0, 'Feb-27': 0.28, 'rates': 0.0, 'model': 0.0, 'rest': 0.0}
    """
    held = book if isinstance(book, Sequence) else getattr(book, "contracts", [book])
    if isinstance(engine, MonteCarlo) and isinstance(yesterday, MarketModel):  # now, since later warnings are held back
        warn_of_a_long_run(engine.n_paths, held, yesterday)
    with _each_warning_once(), naming_the_contract(book, yesterday), torch.no_grad():
        marks = Marks(yesterday, today)
        positions = _positions(book, yesterday, engine)
        unmatched = list(positions if book_today is None else _positions(book_today, today, engine))
        real = None if prices is None else RealPrices(prices, marks.yesterday)
        seed = resolve_seed(getattr(engine, "seed", 0))
        may_differ = STATE_TERMS if marks.elapsed else ()
        accounts = []
        for contract, quantity in positions:
            match = next((i for i, (one, _) in enumerate(unmatched) if are_same(contract, one, may_differ)), None)
            now, quantity_now = (contract, 0.0) if match is None else unmatched.pop(match)
            reported = None if are_same(contract, now) or not getattr(now, "is_part_way", False) else now
            valuer = valuer_for(contract, [marks.yesterday, marks.today], engine, seed)
            accounts.append(_account(contract, reported, marks, real, valuer).held(quantity, quantity_now))
        for contract, quantity in unmatched:
            value = valuer_for(contract, [marks.today], engine, seed).value(contract, marks.today)
            accounts.append(_Account(certain(0.0), value).held(0.0, quantity))
    names = [f"{i} {type(contract).__name__}" for i, (contract, _) in enumerate([*positions, *unmatched])]
    return _report(dict(zip(names, accounts, strict=True)), marks, prices is not None, book_today is not None)


def _positions(book: Any, model: MarketModel, engine: Engine | None) -> list[tuple[Contract, float]]:
    is_single = isinstance(book, Contract) and not book.is_book
    book, _ = resolve([book] if is_single else book, model, MonteCarlo() if engine is None else engine)
    assert isinstance(book, Book)
    for contract in book.contracts:
        if not isinstance(contract, PathContract | ExerciseContract):
            raise ValueError(f"explain cannot tell what a day does to a {type(contract).__name__}. Leave it out.")
    return list(zip(book.contracts, book.quantities.tolist(), strict=True))


def _account(contract: Any, reported: Any, marks: Marks, real: RealPrices | None, valuer: Valuer) -> _Account:
    def aged(prices: RealPrices | None) -> Aged:
        if not marks.elapsed:
            return Aged(contract, 0.0)
        if isinstance(valuer, AssetValuer):
            check_dates(contract, marks)
            return aged_asset(contract, marks, prices, valuer.volumes(contract, marks.yesterday), reported)
        return aged_payoff(contract, marks, prices)

    def value(left: Contract | None, model: MarketModel) -> np.ndarray:
        return certain(0.0) if left is None else (owed if isinstance(left, Owed) else valuer).value(left, model)

    owed = LinearValuer()
    expected = aged(None)
    left, cash = expected if real is None else aged(real)
    if are_same(left, expected.left):
        left = expected.left
    rows = {"cash paid": certain(-cash)}
    if left is not None:
        causes = [*(move.cause for move in (*marks.listings, *marks.quotes)), "rates"]
        rows |= zip(causes, (owed if isinstance(left, Owed) else valuer).moves(left, marks), strict=True)
    before = value(contract, marks.yesterday)
    carried = value(expected.left, marks.rolled) + expected.cash
    after = value(left, marks.today)
    rows["time"] = carried - before
    rows["fixings"] = value(left, marks.rolled) + cash - carried
    rows["model"] = after - value(left, marks.discounted)
    return _Account(before, after, rows)


def _report(accounts: dict[str, _Account], marks: Marks, has_prices: bool, has_trades: bool) -> Explanation:
    import pandas as pd

    totals: dict[str, np.ndarray] = defaultdict(lambda: certain(0.0))
    columns = {}
    for name, account in accounts.items():
        rows = account.rows | {"rest": account.after - account.before - sum(account.rows.values())}
        least = _ROUNDING * max(np.abs(one).max() for one in (account.before, account.after, *rows.values()))
        rows = {cause: change for cause, change in rows.items() if np.abs(change).max() > least}
        columns[name] = {cause: change.mean() for cause, change in rows.items()}
        for cause, change in rows.items():
            totals[cause] += change
    causes = ["time", "cash paid", *["fixings"] * has_prices]
    causes += [move.cause for move in marks.listings if move.cause in totals]
    causes += [*(move.cause for move in marks.quotes), "rates", "model", *["trades"] * has_trades, "rest"]
    index = pd.Index(causes, name="cause")
    table = pd.DataFrame([(totals[one].mean(), _stderr(totals[one])) for one in causes], index, ["change", "stderr"])
    quotes = [(move.cause, move.before, move.after, move.unit) for move in marks.quotes]
    table = table.join(pd.DataFrame(quotes, columns=["cause", "from", "to", "unit"]).set_index("cause"))
    by_contract = pd.DataFrame({name: [own.get(one, 0.0) for one in causes] for name, own in columns.items()}, index)
    values = pd.DataFrame(
        [(one.before.mean(), one.after.mean()) for one in accounts.values()],
        pd.Index(list(accounts), name="contract"),
        ["before", "after"],
    )
    values["cash"] = 0.0 - by_contract.loc["cash paid"]
    values["profit"] = values["after"] - values["before"] + values["cash"]
    stderr = _stderr(sum(totals.values(), certain(0.0)))
    table["unit"] = table["unit"].astype(object).where(table["unit"].notna(), np.nan)
    return Explanation(table, by_contract, values, **values.sum().to_dict(), stderr=stderr)


def _stderr(groups: np.ndarray) -> float:
    return float((groups - groups[0]).std(ddof=1) / GROUPS**0.5)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for text, category in {str(one.message): one.category for one in caught}.items():
        warnings.warn(text, category, stacklevel=4)
