"""Refitting at one origin after another."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import pandas as pd

from torchfgmc._common import progress as bars
from torchfgmc._common.checks import as_count, check_choice, check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.dates import Time, as_moment
from torchfgmc.calibration.to_history import calibrate
from torchfgmc.contracts import Contract
from torchfgmc.evaluation.history import DAY, History, dates_of
from torchfgmc.evaluation.origin import Origin, Study, scored
from torchfgmc.evaluation.quotes import settlements_by_series
from torchfgmc.evaluation.result import WalkForward
from torchfgmc.evaluation.revenues import rolled
from torchfgmc.pricing.monte_carlo.ranks import Ranks

_FREQUENCIES = {"month": "M", "quarter": "Q", "year": "Y"}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MOST_MONTHS_AHEAD = 120
_LATE_START = 7 * DAY  # a history that starts just after a holiday still fills its first window


def walk_forward(
    history: pd.Series | pd.DataFrame,
    fit: Callable[[Any], Any] | None = None,
    *,
    contracts: Sequence[Contract] | Mapping[str, Contract] = (),
    quotes: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
    volumes: Sequence[str] | Mapping[str, Any] = (),
    window: int = 24,
    every: int = 6,
    period: Literal["month", "quarter", "year"] = "quarter",
    ahead: int = 4,
    start: Time | None = None,
    end: Time | None = None,
    n_paths: float = 400,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = True,
) -> WalkForward:
    """Refit at each origin on the past alone, and score the forecasts of the next periods beside simple rivals'.

    Args:
        history: Daily or finer values: a Series, or a table with a column a series, NaN where one has no value. Days
            and periods are those of its time zone.
        fit: A function from the part of ``history`` before an origin to a model, or to a fit that has one as
            ``model``. By default it is ``calibrate(past, "auto")``.
        contracts: A list, or a mapping by name. Each is moved to every period, at the step of its own times. A payoff
            and a battery in an auction are scored by their ``revenue``. A plant, a storage and a swing are scored by
            their ``hindsight_value``, which knows all of the period's prices, on paths as on the real ones.
        quotes: As ``read_settlements`` gives them, or a mapping from series to those. The model and the rivals are put
            under the last ones before each origin.
        volumes: The columns that are volumes, such as wind. The default fit is told, and their capture rates and
            means are scored. A mapping to capacities goes to that fit whole, so they count as known in advance.
        window: The months of history that each fit is given.
        every: The months from one origin to the next.
        period, ahead: What is forecast from each origin: that many calendar months, quarters or years.
        start, end: The first origin, a month's first day, and the latest. By default, all that the history allows.
        n_paths: For each forecast.
        seed: Each origin draws from this and its own date.
        progress: Whether to show a bar, in a terminal.
        distributed: Whether the ranks of a process group share the origins. Each gets the whole result.

    >>> import torchfgmc as fg
    >>> result = fg.walk_forward(fg.sample_prices(), lambda past: fg.calibrate(past, fg.GaussianOU), start="2025-01-01")
    >>> result.scores.loc["price", "log_base"]["n"].to_dict()
    {'model': 6, 'last year': 6, 'random walk': 6}
    """
    check_choice("period", period, _FREQUENCIES)
    if fit is not None and not callable(fit):
        raise ValueError(f"fit must be a function, such as lambda past: calibrate(past, 'auto'), but got {fit!r:.60}.")
    known = History(history, [volumes] if isinstance(volumes, str) else list(volumes or ()))
    every = as_count("every", every, most=1200)
    for_the_fit = volumes if isinstance(volumes, Mapping) else known.volumes
    study = Study(
        history=known,
        fit=partial(fit_quietly, volumes=for_the_fit) if fit is None else fit,
        contracts=rolled(() if contracts is None else contracts),
        settlements=settlements_by_series(quotes, known),
        window=as_count("window", window, most=1200),
        frequency=_FREQUENCIES[period],
        ahead=as_count("ahead", ahead, most=_MOST_MONTHS_AHEAD // _MONTHS[period]),
        n_paths=as_count("n_paths", n_paths, 10, most=10**6),
        seed=as_count("seed", seed, 0),
    )
    daily_levels = study.n_paths * 31 * _MONTHS[period] * (study.ahead + 1) * len(known.series)
    check_memory(f"The rivals' {study.n_paths:,} paths", 40.0 * daily_levels, CPU, "Lower n_paths.")
    origins = _origins(study, every, start, end)
    _check_contracts(study, origins)

    ranks = Ranks(distributed)
    job = origins, study.window, study.frequency, study.ahead, study.n_paths, study.seed
    content = int(pd.util.hash_pandas_object(known.given).sum())
    if any(other != (job, content) for other in ranks.gather((job, content))):
        raise ValueError("The ranks have different histories or settings. Give them the same, or distributed=False.")
    own = ranks.share(origins)
    shown = bars.progress(own, "origins") if progress and ranks.rank == 0 else own
    with ranks.apart():
        scores = [scored(study, origin) for origin in shown]
    parts = ranks.gather(scores)
    found = sorted((one for part in parts for one in part), key=lambda one: one.origin)

    result = WalkForward.of(found)
    if len(failures := result.failures) and ranks.rank == 0:
        warnings.warn(
            f"{len(failures)} of {len(origins)} origins failed, and the scores are of the others. The first is "
            f"{failures.index[0]:%Y-%m-%d}, with {failures.iloc[0]}",
            stacklevel=2,
        )
    return result


def fit_quietly(past: Any, family: str = "auto", **options: Any) -> Any:
    """``calibrate`` with no bar of its own, and with those of the ``options`` that are set."""
    return calibrate(past, family, progress=False, **{name: value for name, value in options.items() if value})


def _origins(study: Study, every: int, start: Time | None, end: Time | None) -> list[pd.Timestamp]:
    """Those from which at least one period is over before the history is."""
    days = [dates_of(series.index[[0, -1]]) for series in study.history.series.values()]
    first_day = min(own[0] for own in days)
    last_day = max(own[1] for own in days)
    if start is None:
        full = first_day - _LATE_START + pd.DateOffset(months=study.window)
        # A series may be shorter than the others, but each must have begun.
        begun = max(own[0] for own in days) - _LATE_START + pd.DateOffset(months=min(study.window, 6))
        first = study.periods(max(full, begun))[0].start_time
    else:
        first = pd.Timestamp(as_moment(start, "start").date())
        if first.day != 1 or first <= first_day:
            raise ValueError(f"start must be a month's first day after {first_day:%Y-%m-%d}, but got {start!r}.")
    latest = last_day if end is None else min(last_day, pd.Timestamp(as_moment(end, "end").date()))
    dates = pd.date_range(first, latest, freq=f"{every}MS", unit="us")
    origins = [date for date in dates if study.periods(date)[0].end_time < last_day + 4 * DAY]
    if not origins:
        raise ValueError(
            f"There is nothing to score: the history runs from {first_day:%Y-%m-%d} to {last_day:%Y-%m-%d}, and the "
            f"first origin would be {first:%Y-%m-%d}. Give a longer history, a shorter window= or period=, or "
            "other dates as start= and end=."
        )
    return origins


def _check_contracts(study: Study, origins: list[pd.Timestamp]) -> None:
    """Value them on real prices once, so that terms that cannot be moved are refused before any fit."""
    for date in reversed(origins) if study.contracts else ():
        try:
            origin = Origin(study, date, [])
        except ValueError:  # this origin will be reported
            continue
        origin.targets(None)
        return
