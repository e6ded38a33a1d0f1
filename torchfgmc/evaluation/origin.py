"""One origin: a fit to its past, and the scores of the forecasts that are made there."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.crps import crps
from torchfgmc.calendars import Calendar
from torchfgmc.evaluation.facts import Measure, facts_of
from torchfgmc.evaluation.history import DAY, History, dates_of
from torchfgmc.evaluation.quotes import last_quotes
from torchfgmc.evaluation.revenues import RolledContract
from torchfgmc.evaluation.rivals import Rivals

MODEL = "model"

_CHUNK_VALUES = 4 * 10**6
_CHUNK_PATHS = 250  # up to here, dispatch takes the same grid of levels as for the one real path

Paths = Mapping[str, np.ndarray]  # by series, [paths, times]


class Study(NamedTuple):
    """What is the same at every origin."""

    history: History
    fit: Callable[[Any], Any]
    contracts: list[RolledContract]
    settlements: dict[str, pd.DataFrame]
    window: int  # months
    frequency: str  # of the periods, as pandas writes it
    ahead: int
    n_paths: int
    seed: int

    def periods(self, origin: pd.Timestamp) -> pd.PeriodIndex:
        return pd.period_range((origin - DAY).to_period(self.frequency) + 1, periods=self.ahead)


class Scored(NamedTuple):
    """What one origin gives."""

    origin: pd.Timestamp
    rows: list[dict[str, Any]]
    quoted: list[str]
    error: str | None
    notes: list[str]


class _Target(NamedTuple):
    """A fact of one period."""

    period: pd.Period
    measure: Measure
    positions: list[np.ndarray]  # for each series that it needs, those of its real values among the simulated times
    outcome: float


class Origin:
    """Later values go into the outcomes alone. A forecast is told only which times have one."""

    def __init__(self, study: Study, date: pd.Timestamp, notes: list[str]) -> None:
        self._study = study
        self._date = date
        self._notes = notes
        self._first_known = date - pd.DateOffset(months=study.window)
        self._seed = (study.seed + date.toordinal() * 2**32) % 2**63
        history = study.history
        self._pasts = {name: history.past(name, self._first_known, date) for name in history.series}
        periods = study.periods(date)
        end = _end_of(periods[-1])
        found = {name: last_quotes(name, table, date, end, notes) for name, table in study.settlements.items()}
        self.quotes = {name: quotes for name, quotes in found.items() if quotes}
        self._periods = [period for period in periods if self._is_quoted(period)]
        if not self._periods:
            raise ValueError(f"The quotes cover none of {periods[0]} to {periods[-1]}. Give more, or shorter periods.")
        step = min(past.step for past in self._pasts.values())
        self._is_daily = step == DAY
        self._times = history.grid(date, _end_of(self._periods[-1]), step)
        self._chunk_size = max(1, min(_CHUNK_PATHS, _CHUNK_VALUES // (len(self._times) * len(self._pasts))))

    def _is_quoted(self, period: pd.Period) -> bool:
        for name, quotes in self.quotes.items():
            if period.start_time < quotes[0].start or _end_of(period) > max(quote.end for quote in quotes):
                self._notes.append(f"{name}: the quotes do not cover {period}, so it is not scored.")
                return False
        return True

    def fitted_model(self) -> Any:
        with torch.random.fork_rng(devices=[]):  # so that a fit that draws does not depend on the origins before it
            torch.default_generator.manual_seed(self._seed)
            fitted = self._study.fit(self._study.history.between(self._first_known, self._date))
        model: Any = fitted if hasattr(fitted, "simulate") else getattr(fitted, "model", None)
        if not hasattr(model, "simulate"):
            raise ValueError(f"fit must give a model, or a fit that has one as .model, but gave {fitted!r:.60}.")
        if not self.quotes:
            return model
        prices = {name: {quote.label: quote.price for quote in quotes} for name, quotes in self.quotes.items()}
        eve = f"{self._date - DAY:%Y-%m-%d}"
        return model.mark(eve, prices if getattr(model, "commodities", ()) else next(iter(prices.values())))

    def targets(self, calendar: Calendar | None) -> list[_Target]:
        found = []
        for period in self._periods:
            real = self._real(period)
            times = {name: values.index for name, values in real.items()}
            positions = {name: self._times.get_indexer(own) for name, own in times.items()}
            if any((own < 0).any() for own in positions.values()):
                raise ValueError(
                    "The steps of the series do not divide each other. Put them on hours or quarter-hours."
                )
            history = self._study.history
            revenues = [one.measure(history, self._pasts, times, period, calendar) for one in self._study.contracts]
            for measure in [*facts_of(self._pasts, times), *filter(None, revenues)]:
                outcome = float(measure.of(*(real[name].to_numpy()[None] for name in measure.needs))[0])
                if np.isfinite(outcome):
                    found.append(_Target(period, measure, [positions[name] for name in measure.needs], outcome))
                else:
                    self._notes.append(f"{measure.series}: {period} has no {measure.fact}, so it is not scored.")
        return found

    def _real(self, period: pd.Period) -> dict[str, pd.Series]:
        history = self._study.history
        found = {}
        for name, past in self._pasts.items():
            values = history.real(name, past, period.start_time, _end_of(period))
            if values is not None:
                found[name] = values
                if past.is_positive and values.mean() < past.floor:
                    self._notes.append(
                        f"{name}: the mean of {period}, {values.mean():.3g}, counts as {past.floor:.3g}."
                    )
            elif history.midnight(_end_of(period)) <= history.given.index[-1]:
                self._notes.append(f"{name}: too much of {period} is missing, so it is not scored.")
        return found

    def model_paths(self, model: Any) -> Iterator[Paths]:
        names = list(self._pasts)
        own = list(getattr(model, "commodities", ())) or names[:1]
        if len(own) == len(names) == 1:
            own = names
        if not set(names) <= set(own):
            raise ValueError(f"history has {names}, but the model has {own if len(own) > 1 else 'one'}. Fit them all.")
        times = dates_of(self._times) if self._is_daily else self._times
        n_paths = self._study.n_paths
        if hasattr(model, "simulate_chunks"):
            chunks = model.simulate_chunks(times, n_paths, seed=self._seed, chunk_size=self._chunk_size)
        else:
            chunks = torch.as_tensor(model.simulate(times, n_paths, seed=self._seed)).split(self._chunk_size)
        for chunk in chunks:
            paths = np.atleast_3d(chunk.detach().cpu().double().numpy())
            if paths.shape[1:] != (len(times), len(own)):
                raise ValueError(f"The model must give [paths, {len(times)} times], but gave {list(chunk.shape)}.")
            yield {name: paths[..., own.index(name)] for name in names}

    def rival_paths(self) -> Iterator[tuple[str, Iterator[Paths]]]:
        n_paths = self._study.n_paths
        parts = [slice(first, first + self._chunk_size) for first in range(0, n_paths, self._chunk_size)]

        def chunks(rival: Mapping[str, Any]) -> Iterator[Paths]:
            return ({name: series.paths(part) for name, series in rival.items()} for part in parts)

        for name, rival in Rivals(self._pasts, self.quotes, self._date, self._times, n_paths, self._seed):
            yield name, chunks(rival)

    def rows(self, forecaster: str, chunks: Iterable[Paths], targets: list[_Target]) -> list[dict[str, Any]]:
        """For the targets whose series the forecaster gives."""
        parts = defaultdict(list)
        for paths in chunks:
            for i, (_, measure, positions, _) in enumerate(targets):
                if all(name in paths for name in measure.needs):
                    own = (paths[name][:, where] for name, where in zip(measure.needs, positions, strict=True))
                    parts[i].append(measure.of(*own))
        return [self.row(forecaster, targets[i], np.concatenate(draws)) for i, draws in parts.items()]

    def row(self, forecaster: str, target: _Target, draws: np.ndarray | None = None) -> dict[str, Any]:
        """Without ``draws``, it is that of a forecast that failed."""
        measure = target.measure
        row = {
            "origin": self._date,
            "period": str(target.period),
            "ahead": self._study.periods(self._date).get_loc(target.period) + 1,
            "series": measure.series,
            "fact": measure.fact,
            "forecaster": forecaster,
            "outcome": target.outcome,
        }
        if draws is None:
            return row
        if not np.isfinite(draws).all():
            raise ValueError(f"The {measure.fact} of {measure.series} in {target.period} is not finite on some paths.")
        low, median, high = np.quantile(draws, [0.1, 0.5, 0.9])
        scores = {"crps": float(crps(draws, target.outcome)), "covered": float(low <= target.outcome <= high)}
        return row | {"P90": low, "P50": median, "P10": high} | scores


def scored(study: Study, date: pd.Timestamp) -> Scored:
    """Warnings become notes. Where the model fails, its rows are left empty, and the rivals' are still filled."""
    notes: list[str] = []
    errors: list[str] = []

    def attempt(work: Callable[[], Any]) -> Any:
        try:
            return work()
        except Exception as error:  # a user's fit may raise anything
            errors.append(f"{type(error).__name__}: {error}")
            return None

    rows = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        origin = attempt(lambda: Origin(study, date, notes))
        if origin is not None:
            model = attempt(origin.fitted_model)
            targets = attempt(lambda: origin.targets(getattr(model, "calendar", None))) or []
            if model is not None:
                rows = attempt(lambda: origin.rows(MODEL, origin.model_paths(model), targets))
            rows = rows or [origin.row(MODEL, target) for target in targets]
            try:
                for name, chunks in origin.rival_paths():
                    rows += origin.rows(name, chunks, targets)
            except ValueError as error:
                notes.append(f"A rival gave no forecast: {error}")
    notes += [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    quoted = [] if origin is None else list(origin.quotes)
    return Scored(date, rows, quoted, errors[0] if errors else None, list(dict.fromkeys(notes)))


def _end_of(period: pd.Period) -> pd.Timestamp:
    return (period + 1).start_time
