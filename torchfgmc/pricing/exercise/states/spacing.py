"""Where a grid's levels go."""

import math
from fractions import Fraction

import numpy as np

from torchfgmc.contracts.control import LevelProblem

_MOST_EXACT_MOVES = 30_000  # levels times the moves from each
_MOST_EXACT_PAIRS = 20_000  # of a level and a budget
_MOST_COUNTS = 256


class Spacing:
    """Levels that hold every optimal move if the rates have a common step, and else ``size`` to twice that.

    Attributes:
        counts: The same for the budget.
    """

    def __init__(self, terms: LevelProblem, size: int, is_for_known_prices: bool) -> None:
        self._terms, self._slack, budget = terms, terms.slack, terms.budget
        self._low = terms.lower.min().item()
        self._high = terms.upper.max().item()
        self._rates = np.abs(np.concatenate([terms.up.rate.numpy(), terms.down.rate.numpy()]))
        span = self._high - self._low
        fastest = min(self._rates.max(), self._high - self._low)
        corners = np.array([terms.lower[0].item(), *(limit for limit, _, _ in terms.penalties)])
        bounds = np.concatenate([corners, terms.lower.numpy(), terms.upper.numpy()])
        if span <= self._slack:
            self.is_exact = budget is None
            self.step = 1.0
            self.levels = corners[:1]
            self.counts = np.zeros(1)
            return

        if budget is not None:  # every move within reach is then listed, so the work grows with the cube of the size
            size = max(round(size / max(8 * fastest / span, 1)), 2)
        step = self._common_step(bounds)
        origins = bounds[:1] if step is None else self._origins(bounds, step)
        count = np.inf if step is None else len(origins) * (span / step + 1)
        is_plain = len(terms.knots) == 1 and bool((terms.kept == 1).all())
        if budget is not None:
            is_small = (
                step is not None and (2 if budget.is_alone else count) * budget.upper.max() / step < _MOST_EXACT_PAIRS
            )
        else:
            is_small = count * len(origins) * (2 * fastest / (step or span) + 1) <= _MOST_EXACT_MOVES
        self.is_exact = step is not None and is_plain and is_small
        if step is not None and (self.is_exact or (is_for_known_prices and budget is None and count <= size)):
            self.step, levels = step, self._lattice(origins, step)
        else:
            self.step = fastest / round(fastest * size / span) if fastest > span / size else span / size
            levels = np.append(self._lattice(np.array([self._low]), self.step), self._kinks(corners, min(size, 512)))
        self.levels = self._distinct(np.append(levels, terms.knots.numpy() if len(terms.knots) > 1 else []))
        if budget is not None:
            most = budget.upper.max()
            apart = self.step if self.is_exact else max(min(self.step, fastest or span), most / _MOST_COUNTS)
            if budget.is_alone:
                parts = max(round(fastest * size / max(most, self._slack)), 1)
                apart = apart if self.is_exact else (fastest or span) / parts
                self.levels, self.is_exact = self.levels[:0], False
            self.counts = np.arange(0, most, apart)

    def _distinct(self, levels: np.ndarray) -> np.ndarray:
        levels = np.unique(levels.clip(self._low, self._high))
        return levels[np.append(True, np.diff(levels) > self._slack)]

    def _lattice(self, origins: np.ndarray, step: float) -> np.ndarray:
        return (origins[:, None] + step * np.arange(math.ceil((self._high - self._low) / step) + 1)).ravel()

    def _origins(self, bounds: np.ndarray, step: float) -> np.ndarray:
        """With constant rates, an optimal level is always a whole number of common steps from some bound."""
        return self._distinct(bounds - step * np.floor((bounds - self._low + self._slack) / step))

    def _common_step(self, bounds: np.ndarray) -> float | None:
        span = self._high - self._low
        budget = self._terms.budget
        sizes = self._rates[self._rates < span]  # a rate of the span never binds
        if budget is not None:
            sizes = np.concatenate([sizes, bounds - self._low, budget.lower, budget.upper])
        distinct = np.unique(np.round(sizes[sizes > self._slack] / span, 13)) * span
        if not len(distinct):
            return span
        unit, parts = sizes[sizes > self._slack].max(), 1
        for value in distinct:
            ratio = Fraction(value / unit).limit_denominator(1000)
            parts = math.lcm(parts, ratio.denominator)
            if abs(ratio * unit - value) > 1e-11 * value + 1e-13 * span or parts > 1000:
                return None
        return unit / parts

    def _kinks(self, corners: np.ndarray, most: int) -> np.ndarray:
        """The levels that are a few full moves from a bound, which is where the value bends most."""
        terms = self._terms
        kinks = self._distinct(np.append(corners, [self._low, self._high, terms.upper[-1].item()]))
        knots = terms.knots.numpy() if len(terms.knots) > 1 else np.array([self._low, self._high])
        up, down = (side.rate.median(0).values.numpy() for side in (terms.up, terms.down))
        raised, lowered = (np.maximum.accumulate(ends) for ends in (knots + up, knots - down))
        maps = [(knots, raised), (raised, knots), (knots, lowered), (lowered, knots)]
        runs = [kinks] * len(maps)
        for is_mixed in False, True:  # runs in one direction bend it more than mixtures do
            for _ in range(min(len(terms), most)):
                runs = [np.interp(kinks if is_mixed else run, *ends) for run, ends in zip(runs, maps, strict=True)]
                more = self._distinct(np.concatenate([kinks, *runs]))
                if len(more) > most:
                    return kinks
                kinks = more
        return kinks
