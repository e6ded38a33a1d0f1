"""The slow log levels of power and its fuels, which share their factors."""

import math
from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calendars.timeline import DAY
from torchfgmc.processes import OUNTS, GaussianOU, OUProcess

# Priors, since two years cannot tell them.
SPEED = math.log(2) / 2  # a half-life of two years
_USUAL_VOLATILITY = 1.0  # of a power price's level; the history's own has half of the say
_JUMP_SHARE = 0.5  # of the variance. The volatility is itself uncertain, and rare jumps stand for that
_JUMP_TAIL_RATE = 3.0
_MAY_PART = 2.0  # times the variance by which two zones have parted so far

_SMOOTHED_OVER = 85  # days
_LATEST = 8  # days
_QUARTER = 91  # days
_QUARTER_TO_YEAR = 5.2  # the variance of a year over that of the smoothed level's move in a quarter
_LOWEST_SHARE = 0.05  # of the usual price, below which a level does not go
_FEWEST_MONTHS = 6
_MOST_CORRELATION = 0.97
_LEAST_EIGENVALUE = 0.002


class PowerLevel(NamedTuple):
    """The log of what the dear hours of a usual week cost, which follows the fuel."""

    history: np.ndarray  # [days]
    today: float

    @staticmethod
    def of(prices: np.ndarray) -> "PowerLevel":
        """From ``[days, slots]``: a running median of each week's highest mean of a day's 3rd to 8th dearest hours."""
        ranked = np.sort(prices, 1)
        dear = pd.Series(ranked[:, -8:-2].mean(1) if ranked.shape[1] > 1 else ranked[:, 0])
        if not dear.median() > 0:
            raise ValueError(
                "The stack form scales prices that are mostly positive, and these are not. Use 'additive'."
            )
        weekly = dear.rolling(7, center=True, min_periods=1).max().where(dear.notna())
        logs = np.log(weekly.clip(lower=_LOWEST_SHARE * dear.median()))
        smooth = logs.rolling(_SMOOTHED_OVER, center=True, min_periods=1).median()
        return PowerLevel(smooth.interpolate(limit_direction="both").to_numpy(), logs.dropna()[-_LATEST:].median())

    def volatility(self, weights: np.ndarray) -> float:
        moves = self.history[_QUARTER:] - self.history[:-_QUARTER]
        if len(moves) < _QUARTER:
            return _USUAL_VOLATILITY
        return math.sqrt((_USUAL_VOLATILITY**2 + _QUARTER_TO_YEAR * np.average(moves**2, 0, weights[_QUARTER:])) / 2)


def expected_level(today: float, usual: float, speed: float, days_ahead: np.ndarray) -> np.ndarray:
    """On the link's scale. It drifts from today's towards the history's mean."""
    return usual + (today - usual) * np.exp(-speed * DAY * days_ahead)


class LevelMoves(NamedTuple):
    """Of one price, on its link's scale."""

    volatility: float  # of its level
    monthly: pd.Series  # the moves of its monthly means
    noise: pd.Series  # the part of those that is not its level's
    added_noise: float = 0.0  # the variance that priors add to that
    level: np.ndarray | None = None  # [days], of a stack


class Front(NamedTuple):
    """A faster Gaussian part of every level, which only futures and options can tell from the rest."""

    speed: float
    share: float  # of the variance


class PriceLevels(NamedTuple):
    """level_i = the sum over k of loadings[i, k] (a Gaussian factor + a jump factor), with a pair for each price.

    With a ``front``, each pair has that as a third factor.
    """

    names: list[str | None]
    volatilities: np.ndarray
    correlation: np.ndarray
    speed: float = SPEED
    front: Front | None = None

    def with_volatility(self, name: str | None, volatility: float) -> "PriceLevels":
        return self._replace(volatilities=np.where([one == name for one in self.names], volatility, self.volatilities))

    @property
    def loadings(self) -> np.ndarray:
        """Each price has 1 on its own pair."""
        mixing = self.volatilities[:, None] * np.linalg.cholesky(self.correlation)
        return mixing / mixing.diagonal()

    def pairs(self, is_logged: np.ndarray, least_tail_rate: float) -> list[list[OUProcess]]:
        """``is_logged`` says which prices are exponentials of their levels, which limits the jumps."""
        sizes = self.volatilities * np.linalg.cholesky(self.correlation).diagonal()
        # The largest effect on any price's log, or on an additive one in its usual proportion, sets the tail.
        units = np.where(is_logged, 1.0, _USUAL_VOLATILITY / self.volatilities)
        rates = max(_JUMP_TAIL_RATE, least_tail_rate) * np.abs(self.loadings * units[:, None]).max(0)
        found: list[list[OUProcess]] = []
        for whole, rate in zip(sizes, rates, strict=True):
            fronts = [] if self.front is None else [GaussianOU(self.front.speed, whole * math.sqrt(self.front.share))]
            size = whole if self.front is None else whole * math.sqrt(1 - self.front.share)
            sigma = size * math.sqrt(_JUMP_SHARE)
            jumps = OUNTS(self.speed, 0.5, min(1 / (rate * sigma) ** 2, 0.3), sigma)
            found.append([GaussianOU(self.speed, size * math.sqrt(1 - _JUMP_SHARE)), jumps, *fronts])
        return found


def fit_levels(moves: Mapping[str | None, LevelMoves], notes: list[str]) -> PriceLevels:
    """The levels' correlation is that under which the monthly means move together as they did."""
    volatilities = np.array([one.volatility for one in moves.values()])
    observed = pd.concat([one.monthly for one in moves.values()], axis=1).corr(min_periods=_FEWEST_MONTHS).to_numpy()
    noise = (
        pd.concat([one.noise for one in moves.values()], axis=1).cov(min_periods=_FEWEST_MONTHS).fillna(0).to_numpy()
    )
    of_levels = volatilities * math.sqrt(2 / 3 / 12)  # the mean over a month moves less than its end does
    totals = np.sqrt(of_levels**2 + noise.diagonal() + [one.added_noise for one in moves.values()])
    wanted = (observed * np.outer(totals, totals) - noise) / np.outer(of_levels, of_levels)
    if len(moves) > 1 and np.isnan(wanted).any():
        notes.append(f"Some prices share fewer than {_FEWEST_MONTHS + 1} months, so their levels are independent.")
    wanted = wanted.clip(-_MOST_CORRELATION, _MOST_CORRELATION)
    for (i, one), (j, other) in permutations(enumerate(moves.values()), 2):
        if (apart := _variance_apart(one, other)) is not None:
            wanted[i, j] = max(1 - apart / (2 * one.volatility * other.volatility), 0.0)
    return PriceLevels(list(moves), volatilities, as_correlation(wanted))


def _variance_apart(one: LevelMoves, other: LevelMoves) -> float | None:
    """A year's, of the log ratio of two power levels. Monthly means are too noisy to tell how close those stay."""
    if one.level is None or other.level is None:
        return None
    moves = pd.Series(one.level - other.level).diff(_QUARTER).dropna()
    return _MAY_PART * _QUARTER_TO_YEAR * (moves**2).mean() if len(moves) >= _QUARTER else None


def as_correlation(wanted: np.ndarray) -> np.ndarray:
    """A positive definite matrix near it. NaN counts as 0."""
    correlation = np.nan_to_num(wanted)
    np.fill_diagonal(correlation, 1.0)
    sizes, vectors = np.linalg.eigh(correlation)
    covariance = (vectors * sizes.clip(min=_LEAST_EIGENVALUE)) @ vectors.T
    deviations = np.sqrt(covariance.diagonal())
    return covariance / np.outer(deviations, deviations)


def by_month(values: np.ndarray, dates: pd.DatetimeIndex) -> pd.Series:
    """The mean of each month that has values on a third of its days."""
    months = pd.Series(values, dates).resample("MS")
    return months.mean().where(months.count() >= 10)
