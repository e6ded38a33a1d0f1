"""Fitting a model to a price history: the choice of the model, and the checks that every fit gets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import pandas as pd
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars import Calendar
from torchfgmc.calendars.calendar import as_calendar
from torchfgmc.calendars.dates import Time
from torchfgmc.calibration.daily.fitting import fit_daily
from torchfgmc.calibration.day_ahead.fitting import fit_day_ahead
from torchfgmc.calibration.families import FAMILIES, family_of
from torchfgmc.calibration.history.holdout import first_held_out, holdout_scores
from torchfgmc.calibration.history.observations import FitSettings, Observations, observe
from torchfgmc.calibration.history.tables import as_volumes, is_table, observe_table
from torchfgmc.calibration.history_fit import HistoryFit
from torchfgmc.calibration.one_factor.fitting import fit_one_factor
from torchfgmc.calibration.stack.fitting import fit_stack
from torchfgmc.calibration.traded.fitting import with_quotes
from torchfgmc.calibration.traded.quotes import Traded, checked_quotes, last_day
from torchfgmc.market.factor_model import DEFAULT_FORM
from torchfgmc.market.links import MODEL_LINKS, Form
from torchfgmc.processes import OUNTS, OUProcess

Family = type[OUProcess] | str

_LONGEST_HORIZON = 20.0


def calibrate(
    prices: pd.Series | pd.DataFrame | Mapping[str, pd.Series],
    family: Family | Sequence[Family | OUProcess] = OUNTS,
    *,
    volumes: Sequence[str] | Mapping[str, Any] | None = None,
    futures: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
    options: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
    form: Form = DEFAULT_FORM,
    average: Literal["day"] | None = None,
    trend: bool | None = None,
    yearly: int | None = None,
    weekly: bool | None = None,
    daily: bool | None = None,
    tick: float | None = None,
    min_tail_rate: float = 2.1,
    horizon: float = 3.0,
    rate: float = 0.0,
    calendar: Calendar | str | None = None,
    holdout: float | Time | None = None,
    progress: bool = True,
) -> HistoryFit:
    """Fit a model to a price history. Printing the result sets the history beside the model's replicas of it.

    From ``prices`` alone, the result describes how they have moved, and not what options cost.

    Args:
        prices: 60 to 200,000 prices by date or time. Gaps and weekends count as the time that passed. Or a
            table with a column a series, each at its own frequency, in which the hourly prices have the stack form.
        family: 'auto' chooses the model from the data: a slow level, spikes and regimes for daily prices, and a
            day-ahead auction for shorter periods. A list of factors, such as ``[GaussianOU, OUNTS]``, states it.
            ``OUNTS``, ``OUTS``, ``NTSOU``, ``TSOU`` or ``GaussianOU`` alone, or its name, fits that one factor.
        volumes: The table's columns that are output or load, and not prices. As a mapping, it gives each one's
            capacity: None, a number, or a Series from a date, past or future, to the capacity from then on.
        futures: Settlements, as ``read_settlements`` gives them. They set the speeds, correlations and volatility of
            the level, and the model stands on the latest. Those after the last price are left out, with a note.
        options: One day's quotes, as ``read_option_quotes`` gives them. They set today's volatility. For a table,
            give both by column, as in ``futures={'power': settlements}``.
        form: 'log' models the log price. 'additive' models the price, which may then be 0 or negative. With
            'auto' or a list, the default is 'additive' for hourly prices and for any that are not positive.
            'stack' is a slow level times an increasing map of factors, and is the one to forecast power with.
        average: 'day' first averages the prices of each local day.
        trend: Whether to fit a linear trend; by default, given two years. It is not continued past the last price.
        yearly: The number of yearly harmonics; by default 2, given a year.
        weekly: Whether each weekday has its own level; by default, given four weeks of daily or finer prices.
        daily: Whether each hour, or quarter-hour, has its own level; by default, given a week of such prices.
        tick: What prices are rounded to; by default, read from their digits.
        min_tail_rate: The least ``p_plus`` in the log form. Above 1 the forward is finite, and above 2 its variance.
        horizon: How many years the model's forward curve covers.
        rate: The model's interest rate. It plays no part in the fit.
        calendar: The market's time zone and holidays, for the fit and for its model.
        holdout: A share of the history, or a date. A second fit, to the prices before it, is scored on those after.
        progress: Whether a long fit shows a bar, if it runs in a terminal.

    >>> import torchfgmc as fg
    >>> prices = fg.sample_prices()
    >>> fit = fg.calibrate(prices, fg.GaussianOU)
    >>> fit.model.simulate([0.0, 0.5], n_paths=1, seed=0)[0, 0].item() == float(prices.iloc[-1])
    True
    """
    check_choice("form", form, MODEL_LINKS)
    check_choice("average", average, (None, "day"))
    for name, value in ("trend", trend), ("weekly", weekly), ("daily", daily):
        check_choice(name, value, (None, True, False))
    settings = FitSettings(
        average=average,
        trend=trend,
        yearly=yearly,
        weekly=weekly,
        daily=daily,
        tick=None if tick is None else as_number("tick", tick, constraints.positive),
        min_tail_rate=as_number("min_tail_rate", min_tail_rate, constraints.greater_than(1.0)),
        horizon=as_number("horizon", horizon, constraints.interval(1 / 365, _LONGEST_HORIZON)),
        rate=as_number("rate", rate, constraints.real),
        calendar=as_calendar(calendar),
        progress=progress,
        volumes=as_volumes(volumes, prices),
    )
    is_auto = isinstance(family, str) and family.lower() == "auto"
    is_one_factor = not (is_auto or isinstance(family, list | tuple))
    families: Any = None if is_auto else family_of(family) if is_one_factor else list(map(family_of, family))  # type: ignore[arg-type]
    if is_table(prices) or form == "stack":
        _check_stack(prices, family if families not in (None, OUNTS) else None, form, holdout)
    if is_table(prices):
        data = observe_table(prices, settings)
    else:
        data = observe(prices, str(form) if is_one_factor or form is not DEFAULT_FORM else None, settings)  # type: ignore[arg-type]
    first = None if holdout is None or holdout is False else first_held_out(data, holdout)
    traded = checked_quotes(data, futures, options)
    with torch.inference_mode(False), torch.enable_grad():
        fit = _fit(data, families, traded)
        if first is None:
            return fit
        earlier = _fit(observe(data.prices.iloc[:first], data.form, settings), families, traded)
    scores = holdout_scores(data, first, lambda past: earlier.update(past).model)
    return replace(fit, holdout=scores)


def _check_stack(prices: Any, family: Any, form: Form, holdout: Any) -> None:
    if family is not None:
        raise ValueError(f"A table, or form='stack', chooses its own factors, but family is {family!r}. Give 'auto'.")
    if is_table(prices) and form is not DEFAULT_FORM and form != "stack":
        raise ValueError(
            f"In a table, hourly prices have the stack form and daily ones their own, but got form={form!r}. Leave it "
            "out, or fit each Series alone and join them with JointModel."
        )
    if is_table(prices) and holdout:
        raise ValueError("holdout scores one Series. To score a table on what it has not seen, use walk_forward.")


def _fit(data: Observations, families: Any, traded: dict[str | None, Traded]) -> HistoryFit:
    estimator: Any = fit_one_factor if isinstance(families, type) else fit_day_ahead if data.is_intraday else fit_daily
    if data.table or not data.link.is_affine:
        estimator = fit_stack
    if estimator is fit_daily and any(one.known_on(last_day(data)).settlements is not None for one in traded.values()):
        estimator = partial(fit_daily, has_futures=True)
    estimate, found, seasonality, notes, own = with_quotes(estimator(data, families), data, traded)
    fields = found._asdict() | estimate.filtered(data)._asdict() | (own or {})
    fields |= {"prices": data.history, "tick": data.tick, "data": data, "settings": data.settings}
    notes = [*data.notes, *notes, *estimate.cautions(data)]
    return HistoryFit(**fields, seasonality=seasonality, notes=notes, _estimate=estimate)


def compare_families(
    prices: pd.Series,
    families: Sequence[Family] | None = None,
    *,
    form: Form = DEFAULT_FORM,
    average: Literal["day"] | None = None,
    trend: bool | None = None,
    yearly: int | None = None,
    weekly: bool | None = None,
    daily: bool | None = None,
    tick: float | None = None,
    min_tail_rate: float = 2.1,
    horizon: float = 3.0,
    rate: float = 0.0,
    calendar: Calendar | str | None = None,
    holdout: float | Time | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit one factor of each of ``families`` (by default, all five), and rank the fits by BIC.

    The keywords are those of ``calibrate``. The table has a row a family, the best first, and its column
    ``fit`` holds each ``HistoryFit``.

    Args:
        prices: A Series by date.
        families: Classes such as ``OUNTS``, or their names.
        form, average, trend, yearly, weekly, daily, tick: As for ``calibrate``.
        min_tail_rate, horizon, rate, calendar, holdout, progress: Likewise.

    >>> import torchfgmc as fg
    >>> fg.compare_families(fg.sample_prices()[-200:], [fg.GaussianOU, fg.OUNTS]).index.tolist()
    ['OUNTS', 'GaussianOU']
    """
    options = {name: value for name, value in locals().items() if name not in ("prices", "families")}
    if families is not None and (not isinstance(families, list | tuple) or not families):
        raise ValueError(f"families must be a list such as [OUNTS, OUTS], but got {families!r}.")
    kinds = dict.fromkeys(map(family_of, families or FAMILIES))
    return ranked([calibrate(prices, kind, **options) for kind in kinds])


def ranked(fits: list[HistoryFit]) -> pd.DataFrame:
    """A row a fit, the least BIC first."""
    columns = ("family", "n_parameters", "log_likelihood", "aic", "bic", "ks_statistic", "on_bound", "converged")
    table = pd.DataFrame([{name: getattr(fit, name) for name in columns} for fit in fits])
    table["fit"] = pd.Series(fits, dtype=object)
    return table.set_index("family").sort_values("bic")
