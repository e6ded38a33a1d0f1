"""Scores of a fit's forecasts on prices that it has not seen, beside those of a naive forecast."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchfgmc._common.crps import crps
from torchfgmc.calendars.dates import as_moment
from torchfgmc.calibration.history.observations import DAY, Observations, stamp
from torchfgmc.market import MarketModel

_DRAWS = 1000
_DAILY_HORIZONS = (1, 5, 21, 63)  # in prices
_HOURLY_HORIZONS = (1, 7, 28)  # in days, each scored on all its prices
_MOST_ORIGINS = {"daily": 100, "hourly": 30}
_FEWEST_ORIGINS = 10

_Forecast = tuple[np.ndarray, np.ndarray]  # the positions of the prices to foretell, and of each one's naive guess


def first_held_out(data: Observations, holdout: Any) -> int:
    """The position of the first held-out price, from a share of the history or a date. It starts a day."""
    days = data.prices.index.tz_localize(None).normalize()
    if holdout is True:
        holdout = 0.25
    if isinstance(holdout, numbers.Real):
        if not 0 < float(holdout) <= 0.75:
            raise ValueError(
                f"holdout must be a share up to 0.75, or a date such as '2020-01-01', but got {holdout!r}."
            )
        first_day = days[int((1 - float(holdout)) * len(days))]
    else:
        first_day = pd.Timestamp(as_moment(holdout, "holdout").date())
    first = int(days.searchsorted(first_day))
    if first == 0 or days[first:].nunique() <= _FEWEST_ORIGINS:
        raise ValueError(
            f"holdout={holdout!r} must leave prices to fit, and more than {_FEWEST_ORIGINS} days to score, but the "
            f"history runs from {stamp(days[0])} to {stamp(days[-1])}. Move it."
        )
    return first


def holdout_scores(data: Observations, first: int, model_after: Callable[[pd.Series], MarketModel]) -> pd.DataFrame:
    """The CRPS, which is a mean error, and the coverage of 90% intervals, by horizon. ``attrs`` has the dates.

    The naive forecast is the last price, or for hours the same hour of the last day or week, plus the errors that this
    guess made before ``first``. Both are scored on the log price in the log form.
    """
    prices, values = data.prices, data.values()
    days = prices.index.tz_localize(None).normalize()
    ends = np.flatnonzero(~days.duplicated(keep="last"))  # the last price of each day
    plan, horizons = (_hours_ahead, _HOURLY_HORIZONS) if data.is_intraday else (_prices_ahead, _DAILY_HORIZONS)
    held = ends[ends >= first - 1]
    longest = min(len(held) - _FEWEST_ORIGINS, first // 2)
    ahead = [h for h in horizons if h <= longest and data.steps[0] * h * 2 < data.settings.horizon] or [1]
    origins = held[: -ahead[-1]]
    origins = origins[:: -(-len(origins) // _MOST_ORIGINS["hourly" if data.is_intraday else "daily"])]

    errors = {}
    for h in ahead:
        pairs = [plan(prices.index, end, h) for end in ends[ends < first][-2000:]]
        targets, guesses = (np.concatenate(part) for part in zip(*pairs, strict=True))
        known = (values[targets] - values[guesses])[targets < first]
        errors[h] = np.quantile(known, (np.arange(_DRAWS) + 0.5) / _DRAWS)

    rows = []
    for origin in tqdm(origins, "holdout", leave=False, delay=1, disable=None if data.settings.progress else True):
        wanted = {h: plan(prices.index, origin, h) for h in ahead}
        times = prices.index[np.concatenate([targets for targets, _ in wanted.values()])]
        if times.empty:
            continue
        draws = model_after(prices.iloc[: origin + 1]).simulate(times, _DRAWS, seed=int(origin)).numpy()
        draws = data.link.scaled(draws)
        parts = np.split(draws, np.cumsum([len(targets) for targets, _ in wanted.values()])[:-1], 1)
        for (h, (targets, guesses)), part in zip(wanted.items(), parts, strict=True):
            if len(targets):
                naive = values[guesses] + errors[h][:, None]
                rows.append([h, *_scores(part, values[targets]), *_scores(naive, values[targets])])
    unit = "days ahead" if data.is_intraday else "prices ahead"
    table = pd.DataFrame(rows, columns=[unit, "crps", "coverage", "naive_crps", "naive_coverage"]).groupby(unit).mean()
    table.attrs = {"first": stamp(prices.index[first]), "n_origins": len(origins)}
    return table


def _prices_ahead(index: pd.DatetimeIndex, origin: int, horizon: int) -> _Forecast:
    targets = np.array([origin + horizon] if origin + horizon < len(index) else [], int)
    return targets, np.full(len(targets), origin)


def _hours_ahead(index: pd.DatetimeIndex, origin: int, horizon: int) -> _Forecast:
    start = max(origin - 700, 0)  # a week of quarter-hours
    clock = index[start : origin + 100 * (horizon + 1)].tz_localize(None)
    positions = pd.Series(np.arange(start, start + len(clock)), clock)[~clock.duplicated()]
    targets = positions[positions.index.normalize() == clock[origin - start].normalize() + horizon * DAY]
    guesses = positions.reindex(targets.index - horizon * DAY).to_numpy()
    is_known = ~np.isnan(guesses)
    return targets.to_numpy()[is_known], guesses[is_known].astype(int)


def _scores(draws: np.ndarray, outcomes: np.ndarray) -> tuple[float, float]:
    """The mean CRPS, and the share of outcomes inside the 90% interval."""
    low, high = np.quantile(draws, [0.05, 0.95], 0)
    return float(crps(draws, outcomes).mean()), float(np.mean((low <= outcomes) & (outcomes <= high)))
