"""What the holder of an asset can read off a batch of paths."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfgmc.calendars.days import span_named
from torchfgmc.calendars.grids import SAME_TIME, unrounded
from torchfgmc.calendars.timeline import DAY
from torchfgmc.learn.data.sources import as_paths
from torchfgmc.learn.focus import Focus
from torchfgmc.learn.instruments import name_of
from torchfgmc.market import MarketPaths, Spot, Underlying
from torchfgmc.market.days import MeanObservation, PeriodMean, by_the_period, spot_times
from torchfgmc.market.filtering import StateFilter
from torchfgmc.market.indices import MonthlyIndex
from torchfgmc.market.links import scaled_columns
from torchfgmc.market.observation import links_of
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.sampling.streams import Stream

_NEAR = 1e-6  # years
_SHOWN = 0.05  # of a factor's deviation: the most that the filter may miss, if the prices are said to show it


class _Pilot(NamedTuple):
    filter: StateFilter
    misses: Tensor  # [factors], as shares of their deviations
    margin_deviation: float


class HolderView:
    """Nothing that it gives for a path at a time depends on other paths, or on later prices.

    Attributes:
        quoted: The ``instruments``, and then any futures that the contract is paid on.
        written: The times as ``simulate`` needs them, to give base prices for days.
        spot_times: The times, and the hours of any day whose mean is paid.
    """

    def __init__(self, problem: ExerciseProblem, instruments: Sequence[Underlying]) -> None:
        assert problem.model is not None
        self._problem = problem
        self._model = problem.model
        self._terms = terms = problem.terms
        self.times = terms.times
        self.instruments = instruments
        self.quoted = list(instruments)
        self._indices = {u: self._index_cells(one) for u, one in enumerate(terms.prices) if not isinstance(one, Spot)}
        whole = self._model.prepare()
        self._n_states = whole.n_states
        self.focus = Focus(whole, [one.commodity for one in (*terms.prices, *self.quoted)])
        self._dynamics = dynamics = self.focus.dynamics
        self.commodity = dynamics.commodity(terms.commodity)
        self.spot_times = spot_times(terms.prices, terms.times, dynamics)
        self.written: Any = terms.times
        self._period = DAY
        self._days: MeanObservation | None = None
        if mean := next((price for price in terms.prices if isinstance(price, PeriodMean)), None):
            self._set_up_means(mean)

        # A period's mean may be known only at its end, after the decision.
        names: Sequence[str | None] = dynamics.commodities or [None]
        spots, starts = by_the_period([Spot(name) for name in names], self.written, terms.times, whole)
        self._means = {i: MeanObservation(whole, one, starts) for i, one in enumerate(spots) if type(one) is PeriodMean}
        self._late = [i for i, mean in self._means.items() if not mean.is_known_at_once]

    def _set_up_means(self, mean: PeriodMean) -> None:
        timeline = self._dynamics.timeline
        self._days = MeanObservation(self._dynamics, mean, self.times)
        self.written = timeline.stamps(self.times) if timeline.origin else self._terms.schedule
        if mean.spans is not None:
            self._period = span_named(self.written, timeline)
            if (mean.spans.lengths - self._period).abs().max() > SAME_TIME:
                raise ValueError(
                    "The model's prices vary within the contract's periods, and a network's paths hold the means of "
                    "days or hours only. Give the contract a Schedule by the hour or quarter-hour."
                )

    def _index_cells(self, index: Underlying | MonthlyIndex) -> Tensor:
        """``[2, times]``: the time and the column of the forwards that give it. The column is -1 if it is known."""
        cells = np.stack([np.arange(len(self.times)), np.full(len(self.times), len(self.quoted))])
        if not isinstance(index, MonthlyIndex):
            self.quoted.append(index)
            return torch.from_numpy(cells)
        names, month = self._terms.months
        for m, name in enumerate(names):
            future, fixed_at = index.fixing_of(np.datetime64(name), self._model.timeline)
            first = int(np.argmax(month == m))
            if future and index.fixing == "month_ahead" and abs(self.times[first] - fixed_at) > _NEAR:
                raise ValueError(
                    f"The index of {name} is fixed as the month starts, which is none of the contract's times, and a "
                    "policy's paths hold those alone. Add that time, with max_daily 0."
                )
            cells[:, month == m] = [[first], [len(self.quoted) if future else -1]]
            self.quoted += [future] if future else []
        return torch.from_numpy(cells)

    def at_own_times(self, batch: Any) -> MarketPaths:
        """Checked, and with the ``quoted`` forwards alone."""
        paths = as_paths(batch)
        times = unrounded(paths.times.cpu()).double()
        columns = torch.searchsorted(times, self.times - _NEAR).clamp(max=len(times) - 1)
        if not paths.spot.numel() or (times[columns] - self.times).abs().max() > _NEAR:
            raise ValueError(
                f"The paths must have spot prices at the contract's {len(self.times)} times. Make them with "
                "market.simulate_market(contract.times, ...), or cut them with PriceDataModule.from_history."
            )
        if paths.spot[0, 0].numel() != len(self._dynamics.series):
            wanted = list(self._model.commodities) or "its one price"
            raise ValueError(f"spot has shape {list(paths.spot.shape)}, but the model needs a column for {wanted}.")
        if paths.forwards.shape[-1] < len(self.quoted):
            raise ValueError(
                f"The paths' forwards must start with {[name_of(one) for one in self.quoted]}, but there are "
                f"{paths.forwards.shape[-1]}. Simulate them with instruments=policy.quoted."
            )
        by_series = paths.spot.reshape(*paths.spot.shape[:2], -1)
        paths = paths._replace(spot=by_series, forwards=paths.forwards[..., : len(self.quoted)])
        if len(columns) == len(times):
            return paths
        own = MarketPaths(self.times, *(part[:, columns.to(part.device)] for part in paths[1:]))
        if self._days is None or times.diff().min() > 0.9 * self._period:
            return own
        hours = torch.searchsorted(times, self._days.maturities - _NEAR).clamp(max=len(times) - 1)
        if (times[hours] - self._days.maturities).abs().max() > _NEAR:
            raise ValueError(
                "The paths must have a mean price for each period, or the spot at all of policy.spot_times."
            )
        for i in self._means:
            by_hour = by_series[:, hours.to(by_series.device), i]
            own.spot[..., i] = (by_hour * self._days.weights.to(by_hour)).sum(-1)
        return own

    def prices(self, paths: MarketPaths) -> Tensor:
        """``[paths, times, prices]``: those that the cash is linear in."""
        columns = []
        for u, price in enumerate(self._terms.prices):
            if u not in self._indices:
                columns.append(paths.spot[..., self._dynamics.commodity(price.commodity)])
                continue
            rows, places = self._indices[u].to(paths.spot.device)
            known = self._problem.forward[:, u].to(paths.spot)
            columns.append(torch.where(places < 0, known, pad(paths.forwards, (0, 1))[:, rows, places].to(known)))
        return torch.stack(columns, -1)

    def margins(self, prices: Tensor) -> Tensor:
        """``[paths, times]``: how far the spread that matters most is known to be from its forward."""
        moves = list((prices - self._problem.forward.to(prices)).unbind(-1))
        for u, price in enumerate(self._terms.prices):
            if u not in self._indices and self._dynamics.commodity(price.commodity) in self._late:
                moves[u] = _a_period_late(moves[u])
        return (torch.stack(moves, -1) * torch.from_numpy(self._terms.margin).to(prices)).sum(-1)

    def _seen(self, paths: MarketPaths) -> Tensor:
        """``[paths, times, prices]``, as logs in the log form."""
        spots = self.focus.scaled_spots(paths.spot).unbind(-1)
        pairs = zip(self.focus.commodities, spots, strict=True)
        columns = [_a_period_late(spot) if i in self._late else spot for i, spot in pairs]
        forwards = scaled_columns(links_of(self.quoted, self._dynamics), paths.forwards.to(paths.spot))
        seen = torch.stack([*columns, *forwards.unbind(-1)], -1)
        check_finite(seen)
        return seen

    @cached_property
    def pilot(self) -> _Pilot:
        n_paths = max(min(2**12, 2**22 // len(self.times)), 512)
        paths = self._model.simulate_market(self.written, n_paths, 0, instruments=self.quoted, stream=Stream.FITTING)
        paths = self.at_own_times(paths)
        seen = self._seen(paths)
        states = self.focus.states(paths.factors)
        state_filter = StateFilter(seen, states)
        misses = (state_filter(seen[:256]) - states[:256]).square().mean((0, 1)).sqrt() / states.std(0).amax(0)
        return _Pilot(state_filter, misses.nan_to_num(0, 0), self.margins(self.prices(paths)).std().item())

    @cached_property
    def _line(self) -> tuple[Tensor, Tensor] | None:
        """The scaled spot is a + b x, if there is one factor x and that is so. Each is ``[times]``."""
        dynamics = self._dynamics
        if dynamics.n_states > 1 or dynamics.affine is None or self._days is not None:
            return None
        spot = dynamics.forwards(self.times[:, None], self.times[:, None], self.commodity)
        slope = spot.exposures[0][:, 0]
        return (spot.link.scaled(spot.level[:, 0]), slope) if slope.all() else None

    @property
    def shows_state(self) -> bool:
        """Whether the prices leave no doubt about any factor that moves the contract's."""
        if self._line is not None:
            return True
        loadings = self._dynamics.loadings(self.spot_times, self.commodity)
        return all(miss < _SHOWN for miss, loading in zip(self.pilot.misses, loadings, strict=True) if loading.any())

    def inferred_states(self, paths: MarketPaths) -> Tensor:
        """``[paths, times, factors]``."""
        seen = self._seen(paths)
        if self._line is None:
            return self.pilot.filter.to(seen.device)(seen)
        level, slope = (part.to(seen) for part in self._line)
        return ((seen[..., self.focus.commodities.index(self.commodity)] - level) / slope)[..., None]

    def given_states(self, paths: MarketPaths) -> Tensor:
        """The batch's own factors wherever they give its spot under this model, and elsewhere the inferred ones."""
        if paths.factors.shape[-1] != self._n_states:
            return self.inferred_states(paths)
        given = self.focus.states(paths.factors)
        if self.commodity in self._late:
            return given
        spot = paths.spot[..., self.commodity]
        size = spot.abs() + self._problem.forward[:, 0].abs().max().item()
        agrees = (self._spot_under(given.unbind(-1)) - spot).abs() <= 1e-4 * size
        return given if agrees.all() else torch.where(agrees[..., None], given, self.inferred_states(paths).to(given))

    @cached_property
    def _spot_under(self) -> Any:
        if self.commodity not in self._means:
            return self._dynamics.forwards(self.times[:, None], self.times[:, None], self.commodity).single
        days = MeanObservation(self._dynamics, self._terms.prices[0], self.times)  # type: ignore[arg-type]
        return lambda states: days(states, days.read_at[:, 0].clone())


def _a_period_late(values: Tensor) -> Tensor:
    return pad(values[:, :-1], (1, 0))


def check_finite(prices: Tensor) -> None:
    if not prices.isfinite().all():
        path, time = (~prices.isfinite()).nonzero()[0, :2].tolist()
        raise ValueError(
            f"Path {path} has a price at times[{time}] that is not finite, or is 0 or less under a model in the log "
            "form. Mend it, or use a model in the additive form."
        )
