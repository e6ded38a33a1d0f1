"""Each contract's moves from one trade date to the next, in a column for each nearby, and their moments."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.links import LINKS, Form

_LETTERS = {1: "M", 3: "Q", 6: "S", 12: "Y"}  # by the months that a contract lasts
_MOST_NEARBY = 36
_FEWEST_MOVES = 40


class NearbyMoves(NamedTuple):
    """A move ends on each of ``dates`` but the first. A contract is cut into pieces, one for each of its months."""

    dates: pd.DatetimeIndex
    names: list[str]  # of the nearbys, such as M1 or Q2
    values: np.ndarray  # [moves, nearbys], of the price or its log; 0 where not seen
    is_seen: np.ndarray
    months: np.ndarray  # [moves, nearbys, pieces], with January as 0
    starts: np.ndarray  # like months: days from the end of the move to the start of the piece
    ends: np.ndarray

    @property
    def days(self) -> np.ndarray:
        return np.diff(self.dates).astype("timedelta64[D]").astype(int)

    def by_nearby(self, moments: "MoveMoments") -> pd.DataFrame:
        """The ``volatility`` a year, and the ``correlation`` with the first."""
        variances = moments.squares.sum(0) / (DAY * self.days @ self.is_seen)
        columns = {"volatility": np.sqrt(variances), "correlation": moments.correlations(self.is_seen)[0]}
        return pd.DataFrame(columns, self.names)

    def one_a_month(self) -> "NearbyMoves":
        """For a quick look at a model's correlations: the best-quoted move in each month of the year."""
        table = pd.DataFrame({"month": self.dates.month[:-1], "seen": self.is_seen.sum(1)})
        table["seen"] -= np.abs(self.dates.day[:-1] - 15) / 100
        rows = table.groupby("month")["seen"].idxmax()
        dates = pd.DatetimeIndex([*(f"2001-{month:02}-15" for month in rows.index), "2002-01-15"])
        return _AsDays(dates, self.names, *(part[rows.to_numpy()] for part in self[2:]))


class _AsDays(NearbyMoves):
    """Moves of a day each, whatever lies between their dates."""

    @property
    def days(self) -> np.ndarray:
        return np.ones(len(self.values), int)


def moves_of(settlements: pd.DataFrame, form: Form, notes: list[str]) -> NearbyMoves:
    """A roll is no move. Nor is a change in a contract that is delivering, since part of that is already fixed."""
    if len(bad := settlements[settlements < LINKS[form].floor].stack().dropna()):
        day, label = bad.index[0]
        raise ValueError(
            f"The {form} form needs positive prices, but {label} is {bad.iloc[0]:g} on {day.date()}. Drop it, or use "
            "form='additive'."
        )
    periods = np.array([delivery_period(label) for label in settlements.columns], "datetime64[D]")
    today = settlements.index.to_numpy("datetime64[D]")[1:, None]
    changes = np.diff(LINKS[form].scaled(settlements), axis=0)
    is_live = settlements.bfill().notna().to_numpy()[1:] & (today < periods[:, 0])
    lengths = np.where(
        (periods == periods.astype("datetime64[M]")).all(1),
        np.diff(periods.astype("datetime64[M]"))[:, 0].astype(int),
        0,
    )
    if others := int((~np.isin(lengths, list(_LETTERS))).sum()):
        notes.append(f"Left out {others} contracts that are not for a month, a quarter, a season or a year.")

    names, columns, seen = [], [], []
    for length, letter in _LETTERS.items():
        ranks = np.cumsum(is_live & (lengths == length), 1)
        for rank in range(1, min(ranks.max(initial=0), _MOST_NEARBY) + 1):
            column = (ranks >= rank).argmax(1)
            is_seen = (ranks[:, -1] >= rank) & np.isfinite(changes[np.arange(len(column)), column])
            if is_seen.sum() >= _FEWEST_MOVES and changes[is_seen, column[is_seen]].any():
                names.append(f"{letter}{rank}")
                columns.append(column)
                seen.append(is_seen)
    if len(names) < 2:
        raise ValueError(
            f"A fit needs {_FEWEST_MOVES} moves from one trade date to the next in each of two nearby contracts, but "
            f"{len(names)} have them. Give a longer history. For one price, use calibrate."
        )
    contract = np.column_stack(columns)
    is_seen = np.column_stack(seen)
    values = np.where(is_seen, np.take_along_axis(changes, contract, 1), 0.0)
    piece = np.arange(lengths[contract].max() + 1)
    edges = periods[contract, :1].astype("datetime64[M]") + np.minimum(piece, lengths[contract].clip(min=1)[..., None])
    lags = (edges.astype("datetime64[D]") - today[..., None]).astype(int)
    lags = np.where(is_seen[..., None], lags, piece)
    return NearbyMoves(
        settlements.index, names, values, is_seen, edges[..., :-1].astype(int) % 12, lags[..., :-1], lags[..., 1:]
    )


class MoveMoments(NamedTuple):
    """Sums over some moves, of the history's products or of what a model expects them to be."""

    products: np.ndarray  # [nearbys, nearbys]
    squares: np.ndarray  # [moves, nearbys]

    @staticmethod
    def of(values: np.ndarray) -> "MoveMoments":
        return MoveMoments(values.T @ values, values**2)

    def correlations(self, is_seen: np.ndarray) -> np.ndarray:
        """Each pair's, over the days that have both."""
        shared = self.squares.T @ is_seen
        return self.products / np.sqrt(shared * shared.T).clip(min=math.ulp(0.0))
