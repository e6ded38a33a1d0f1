"""The strategies 'hindsight' and 'forecast'."""

import dataclasses
import re
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.figures import money
from torchfgmc.calibration.to_history import calibrate
from torchfgmc.evaluation.trading.bidding.modelled import DAYS_A_MODEL, by_model
from torchfgmc.evaluation.trading.bidding.regression import FEWEST_DAYS, by_regression
from torchfgmc.evaluation.trading.bidding.tables import AuctionTables
from torchfgmc.evaluation.trading.job import Trades, TradingJob, as_prices
from torchfgmc.market import MarketModel, Spot
from torchfgmc.pricing.exercise.day_ahead import fitted_expectation
from torchfgmc.pricing.exercise.dispatch import column_for
from torchfgmc.pricing.exercise.expectation import DayGrid, Seen
from torchfgmc.pricing.exercise.hindsight import Hindsight
from torchfgmc.pricing.exercise.problem import ExerciseProblem, control_problem_of, terms_under
from torchfgmc.pricing.exercise.sources import SimulatedPaths
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.induction import OperatingPlan, plan_by_day
from torchfgmc.processes.options import chunks
from torchfgmc.sampling.streams import Stream

MODEL_WEIGHT = 0.25  # of its expectation, beside the regression
_FORECASTS = re.compile(r"wind|solar|(?<![a-z])(pv|load|demand)(?![a-z])", re.IGNORECASE)
_NO_FORECASTS = re.compile(r"actual|meter|measur|reali[sz]|outturn|price", re.IGNORECASE)
_LEAKING = 0.97  # a correlation with the price that no forecast of a volume has
_WINDOW = 24  # months
_CLAIM_PATHS = 200
_VALUES_AT_ONCE = 2 * 10**6
_LEVELS = 48


def hindsight(job: TradingJob) -> Trades:
    _note_the_terms(job)
    return Trades(Hindsight(job.terms).plan(job.real_prices()))


def forecast(job: TradingJob) -> Trades:
    _note_the_terms(job)
    prices = job.real_prices()  # of these, only a plant's output stays in what is planned on
    table = job.history.to_frame(job.terms.commodity or "power") if job.history.ndim == 1 else job.history
    names = [column_for(price, list(table), len(job.terms.prices)) for price in job.terms.prices]
    name, *fuels = names[: job.terms.n_traded]
    ahead = _known_ahead(job, table, names)
    local = table.tz_localize(None).loc[lambda rows: rows.index.normalize() <= job.days[-1]]
    for column in name, *fuels:
        if local[column].dropna().index[0] >= job.days[0]:
            raise ValueError(
                f"history has no {column} price before {job.days[0]:%Y-%m-%d}, so there is nothing to forecast from. "
                f"Start the {job.terms.name} later, best after a year or two of prices."
            )
    days = pd.date_range(local.index.min().normalize(), job.days[-1])
    tables = AuctionTables(local[name], [local[one] for one in ahead], days, job.timeline.calendar)
    first = days.get_loc(job.days[0])
    _note_gaps(job, tables, first)

    @cache
    def model_before(day: pd.Timestamp) -> MarketModel | None:
        horizon = max((job.days[-1] - day).days * (day == job.days[0]), DAYS_A_MODEL) / 365 + 0.02
        try:
            model = job.model(day, partial(_fitted, job, name, fuels, ahead, horizon), _WINDOW)
        except ValueError as error:
            if job.fit is not None:
                raise
            job.note(f"No model fits the prices before {day:%Y-%m-%d}, so the regression alone bids then. {error}")
            return None
        if (origin := model.timeline.origin) is not None and origin.date() > day.date():
            raise ValueError(
                f"fit is a model of {origin.date()}, which cannot bid for {day:%Y-%m-%d}. Give an earlier one, or a "
                "function that fits the past."
            )
        return model

    regressed = by_regression(tables, first)
    modelled = by_model(tables, first, model_before, name, job.seed)
    expected = regressed + MODEL_WEIGHT * np.nan_to_num(modelled - regressed)
    clock = pd.DatetimeIndex(job.terms.clock)
    prices[:, 0, 0] = tables.over(expected, clock, job.terms.hours)
    for u, fuel in enumerate(fuels, 1):
        known = local[fuel].dropna()
        by_day = known.groupby(known.index.normalize()).last()
        prices[:, u, 0] = by_day.asof(job.days - pd.Timedelta(days=1))
        if len(closed := job.days.unique().difference(by_day.index)):
            job.note(f"{fuel} keeps its last price on {_some_days(closed)}.")
    model = model_before(job.days[0])
    plan = _planned(job.terms, prices)
    return Trades(plan, claim=None if model is None else _claim(job, model, names, plan))


def _planned(terms: Any, forecasts: np.ndarray) -> OperatingPlan:
    if terms.round_trips is not None:
        return Hindsight(terms).plan(forecasts)
    days = DayGrid.of_clock(terms.clock)
    longest_run = getattr(terms, "least_up", 0) + getattr(terms, "least_down", 0)
    reach = max(days.sources.shape[1], longest_run)

    def foreseen(day: int) -> np.ndarray:
        """The day's forecast, which also stands for the times after it."""
        first, end = days.edges[day : day + 2]
        return forecasts[np.append(np.arange(first, end), days.sources[day, days.columns[end : end + reach]])]

    return plan_by_day(grid_of(terms, _LEVELS), days.edges, foreseen)


def _known_ahead(job: TradingJob, table: pd.DataFrame, names: list[str]) -> list[str]:
    traded = names[: job.terms.n_traded]
    for name in set(traded) & set(job.volumes):
        raise ValueError(f"volumes are known before the auction, but {name!r} is a price that is traded. Leave it out.")
    others = [column for column in table if column not in traded]
    chosen = list(job.volumes) or [one for one in others if _FORECASTS.search(one) and not _NO_FORECASTS.search(one)]
    chosen = list(dict.fromkeys(chosen + names[job.terms.n_traded :]))
    if chosen:
        job.note(f"{', '.join(chosen)}: taken as known before the auction. If that is metered, the cash is too high.")
    for name in chosen:
        pair = table[[traded[0], name]].astype(float)
        if (tie := max(abs(one.corr().iloc[0, 1]) for one in (pair, pair.diff()))) > _LEAKING:
            job.note(
                f"{name} has a correlation of {tie:.2f} with the price or its moves, so it may give away the auction's "
                "result. If so, leave it out.",
                warn=True,
            )
    if unused := [column for column in others if column not in chosen]:
        job.note(f"{', '.join(unused)}: not used. Name the forecasts that are known before the auction in volumes.")
    return chosen


def _note_gaps(job: TradingJob, tables: AuctionTables, first: int) -> None:
    priced = tables.days[:first][np.isfinite(tables.prices[:first, 0])]
    if len(priced) <= FEWEST_DAYS:
        job.note(f"Only {len(priced)} days have prices before the first, so the early bids rest on a running mean.")
    if len(missing := pd.date_range(priced[0], job.days[0])[:-1].difference(priced)):
        job.note(f"The forecasts do without {_some_days(missing)}, for which history has no price.")
    for name, table in tables.ahead.items():
        if len(missing := tables.days[np.isnan(table[:, 0])].intersection(job.days)):
            job.note(f"There is no {name} for {_some_days(missing)}, so those bids rest on prices alone.")


def _some_days(days: pd.DatetimeIndex) -> str:
    return (
        f"{days[0]:%Y-%m-%d}" if len(days) == 1 else f"{len(days)} days from {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}"
    )


def _note_the_terms(job: TradingJob) -> None:
    if str(job.times.tz) == "UTC":
        job.note(
            "Days run from midnight UTC. If the auction's do not, a day's bids may see some of its prices, and a "
            "battery is reset at the wrong hour. Give the market's calendar, or the times in its zone."
        )
    if job.cost and job.terms.site is not None:
        job.note("cost is charged on what the battery takes and gives, and not on the plant's output.")


def _fitted(job: TradingJob, name: str, fuels: list[str], ahead: list[str], horizon: float, past: Any) -> Any:
    """The stack, on hours. A fuel has one price a day."""
    past = past.to_frame(name) if past.ndim == 1 else past
    steps = dict.fromkeys([name, *ahead], "h") | dict.fromkeys(fuels, "D")
    table = {column: past[column].resample(step).mean().dropna() for column, step in steps.items()}
    calendar = job.timeline.calendar
    return calibrate(table, "auto", volumes=ahead, horizon=min(horizon, 20), calendar=calendar, progress=False)


@torch.no_grad()
def _claim(job: TradingJob, model: MarketModel, names: list[str], plan: OperatingPlan) -> np.ndarray | None:
    """``[paths]``: what the same planning earns on the model's paths, bidding on their prices alone."""
    spots = tuple(Spot(name if model.commodities or len(names) > 1 else None) for name in names)
    try:
        terms = dataclasses.replace(control_problem_of(job.asset, model.timeline), prices=spots)
        dynamics = model.prepare()
        problem = ExerciseProblem.under(terms_under(terms, dynamics), model)
    except ValueError as error:
        job.note(f"The model cannot value the {job.terms.name}, so nothing is claimed. {error}")
        return None
    paths = SimulatedPaths(dynamics, problem.terms, job.seed)
    expectations = [fitted_expectation(problem, paths, u) for u in range(job.terms.n_traded)]
    cash = []
    for part in chunks(range(_CLAIM_PATHS), max(_VALUES_AT_ONCE // len(terms), 8), len(terms))[1]:
        drawn = paths.reader.prices(paths.states(Stream.DEFAULT, part), paths.sampler.grid)
        prices = as_prices(*(price.numpy().T for price in drawn))
        forecasts = prices.copy()
        for u, expectation in enumerate(expectations):
            forecasts[:, u] = expectation(Seen(drawn[u].numpy())).T
        cash.append(_planned(job.terms, forecasts).cash(prices).sum(0))
    draws = np.concatenate(cash)
    real = job.real_prices()
    if not np.quantile(draws, 0.1) <= plan.cash(real).sum() <= np.quantile(draws, 0.9):
        means = zip(names, real[:, :-1, 0].mean(0), problem.forward.mean(0).tolist(), strict=True)
        found = ", ".join(f"{name} {money(was, 3)} against {money(expected, 3)}" for name, was, expected in means)
        job.note(f"The cash is outside the claimed range. The real means, against the model's: {found}.")
        if job.fit is None:
            job.note("A fit carries on its last weeks' level, however odd. For the market's, pass a marked model.")
    return draws
