"""A history's facts beside those of a model's replicas, and what follows where they differ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

_RANGE = (0.01, 0.99)  # wide, since a right model is judged on up to ten facts


class Fact(NamedTuple):
    """How a fact is judged, and what depends on it."""

    meaning: str
    tolerance: float  # relative to the history's value, unless ``slack`` allows more
    slack: float
    spoils: str  # completes "Do not ... on this"


class Checks(NamedTuple):
    """How a history's replicas are judged."""

    history: np.ndarray  # of any shape
    measured: Callable[[np.ndarray], pd.DataFrame]  # from replicas: a column a fact, and the history's row first
    facts: dict[str, Fact]
    advice: str
    n_replicas: int

    def compare(self, replicas: np.ndarray) -> pd.DataFrame:
        """A row a fact: the ``history``, the median replica (``model``), ``low`` and ``high`` of 98%, and a verdict.

        The ``verdict`` is 'ok' if the median is within the fact's tolerance. Else it is 'unsure' if the history lies
        within the range of the replicas, so that chance may explain it, and 'miss' if it does not.
        """
        found = self.measured(replicas)
        found = found.loc[:, np.isfinite(found.iloc[0])]
        history, drawn = found.iloc[0], found.iloc[1:]
        low, high = (drawn.quantile(share) for share in _RANGE)
        table = pd.DataFrame({"history": history, "model": drawn.median(), "low": low, "high": high})
        is_close = [_is_close(self.facts[name], row["history"], row["model"]) for name, row in table.iterrows()]
        return table.assign(verdict=np.where(is_close, "ok", np.where(history.between(low, high), "unsure", "miss")))

    def misses(self, table: pd.DataFrame) -> list[str]:
        """A plain sentence for each miss, and last what to try."""
        found = []
        for name, row in table[table["verdict"] == "miss"].iterrows():
            fact = self.facts[name]
            found.append(
                f"{fact.meaning[0].upper()}{fact.meaning[1:]} is {row['model']:.3g} in the model, but "
                f"{row['history']:.3g} in the history. Do not {fact.spoils} on this."
            )
        return [*found, self.advice] if found else []

    def lines(self, table: pd.DataFrame) -> list[str]:
        """The table and the misses, to print."""
        shown = table[["history", "model"]].map("{:.3g}".format)
        shown["98% of replicas"] = [f"{row['low']:.3g} to {row['high']:.3g}" for _, row in table.iterrows()]
        shown["verdict"] = table["verdict"].replace("miss", "MISS")
        heading, *rows = shown.to_string().splitlines()
        rows = [f"{row}  {self.facts[name].meaning}" for row, name in zip(rows, table.index, strict=True)]
        missed = self.misses(table)
        title = f"The history beside {self.n_replicas} replicas of it, drawn from the model:"
        return ["", title, heading, *rows, "", *(f"Miss: {miss}" for miss in missed[:-1]), *missed[-1:]]


def _is_close(fact: Fact, history: float, model: float) -> bool:
    if abs(model - history) <= fact.slack:
        return True
    # A tolerance of 100% is a factor of 2 either way.
    lowest = 1 - fact.tolerance if fact.tolerance < 1 else 1 / (1 + fact.tolerance)
    return history != 0 and lowest <= model / history <= 1 + fact.tolerance


def headline(table: pd.DataFrame) -> str:
    missed = table.index[table["verdict"] == "miss"]
    return f"The model misses {', '.join(missed) or 'none of the facts'}"
