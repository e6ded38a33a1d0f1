"""A hedging problem: what can be seen, traded and lost along each path."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.grids import SAME_TIME, merge_grids, positions_in
from torchfgmc.calendars.timeline import DAY
from torchfgmc.contracts import PPA, Contract, European
from torchfgmc.contracts.exercise import Battery, PowerPlant
from torchfgmc.learn.base import keep
from torchfgmc.learn.exercise import ExercisePolicy
from torchfgmc.learn.focus import Focus
from torchfgmc.learn.hedging.arguments import parts_of
from torchfgmc.learn.hedging.legs import Leg
from torchfgmc.learn.hedging.quotes import BatchQuotes
from torchfgmc.learn.hedging.settlement import HourlySettlement, Payoff
from torchfgmc.learn.instruments import Instrument, Tradable, underlying_of
from torchfgmc.market import Dynamics, MarketModel, MarketPaths, Underlying
from torchfgmc.market.days import spot_times
from torchfgmc.market.filtering import StateFilter
from torchfgmc.market.links import scaled_columns
from torchfgmc.market.observation import deliveries_of, links_of
from torchfgmc.pricing.exercise.problem import control_problem_of
from torchfgmc.pricing.fixings import fixings_of, under_model


class Scenario(NamedTuple):
    """Paths at the trading dates, and last at the end of the hedge."""

    factors: Tensor  # [paths, dates + 1, factors], as the prices show them
    prices: Tensor  # [paths, dates + 1, instruments]; 0 where one is not quoted
    expected: list[Tensor]  # for each leg, [paths, dates + 1]: the expected mean of what it is written on
    histories: list[Tensor]  # for each leg, [paths, dates + 1, underlyings, 1 or 3]
    others: Tensor  # [paths, dates + 1, n]: the exercised volume so far, what the batch carries, and own features
    payoff: Tensor  # [paths], discounted; empty unless it was asked for


class HedgingProblem(nn.Module):
    """What is owed, hedged from time 0 until its last fixing. ``sign`` is 1 for its seller, and -1 for its holder.

    Attributes:
        dates: The trading dates, and last the end.
        is_live: ``[dates, instruments]``, whether each can be held from that date to the next.
        links: Of each price that is quoted.
        commodity: The position of the first that the contract is written on.
        is_quoted: ``[grid, quoted]``, whether a batch must have that price.
        is_shown: ``[dates + 1, factors]``, whether the prices so far determine each.
        is_last_trade: ``[dates, instruments]``, whether what is held then stays until it is delivered.
        settlement: Of a PPA, a battery or a plant, whose cash a batch carries. The other contracts are ``legs``.
        has_asset: Whether anything is owed beside the legs.
        has_state: Whether anything reads the model's factors.
        last_trades: In years, for each instrument that goes to delivery; infinite for the others.
    """

    at_dates: Tensor
    is_live: Tensor
    is_quoted: Tensor
    is_seen: Tensor
    is_shown: Tensor
    is_last_trade: Tensor
    traded_at: Tensor
    delivery_discount: Tensor
    is_option: Tensor
    discount: Tensor
    n_decided: Tensor
    filter: StateFilter
    model: MarketModel
    features: Callable[[MarketPaths], Tensor] | None

    def __init__(
        self,
        model: MarketModel,
        contract: Contract,
        instruments: Sequence[Tradable],
        times: Times | None,
        sign: float,
        exercise: ExercisePolicy | None,
        carried: Sequence[str],
        features: Callable[[MarketPaths], Tensor] | None,
    ) -> None:
        super().__init__()
        vars(self)["model"] = model.on_host().detached().to("cpu")  # no child, so that it stays in float64 where it is
        self.dynamics = dynamics = self.model.prepare()
        self.contract = contract
        self.sign = sign
        self.exercise = exercise
        vars(self)["features"] = features  # no child: it is neither trained nor stored
        self.n_instruments = len(instruments)
        payoffs, assets = parts_of(contract)
        parts = under_model([part for part, _ in payoffs], dynamics)
        owed = [
            Payoff(part, fixings_of(part, dynamics), sign * quantity)
            for part, (_, quantity) in zip(parts, payoffs, strict=True)
        ]
        hourly = [own for own in owed if isinstance(own.contract, PPA)]
        legs = [own for own in owed if not isinstance(own.contract, PPA)]
        self._n_assets = sign * assets[0][1] if assets else 0.0
        asset = None
        if exercise is not None and (hourly or _is_by_the_hour(exercise)):
            if exercise.quoted or exercise.sees_factors:
                raise ValueError("Beside a PPA, exercise may see spots alone. Drop its instruments and sees_factors.")
            asset = exercise, self._n_assets
        self._runner = [] if exercise is None or asset else [exercise]  # which runs on each batch
        is_settled = bool(hourly or asset)

        fixed_at = merge_grids([own.fixings.times for own in owed] + ([exercise.times] if exercise else []))
        if is_settled and times is None:
            half_days = torch.arange(0, fixed_at[-1].item(), DAY / 2, dtype=torch.float64, device="cpu")
            times = dynamics.timeline.day_starts(half_days).unique()
        self.dates = _dates(fixed_at, times, instruments, dynamics)
        quoted: list[Instrument] = [one.instrument for one in instruments]
        underlyings = [one for own in legs for one in own.contract.underlyings]
        seen_by_runner = [one for runner in self._runner for one in runner.quoted]
        columns = _columns(quoted, underlyings + seen_by_runner, dynamics)
        self._runner_columns = [columns[one.key(dynamics.timeline)] for one in seen_by_runner]
        self.links = links_of([underlying_of(one) for one in quoted], dynamics)
        names = [one.commodity for part in parts for one in part.underlyings]
        if exercise is not None:
            names += [price.commodity for price in control_problem_of(exercise.contract, dynamics.timeline).prices]
        traded = [underlying_of(one).commodity for one in quoted]
        self.focus = Focus(dynamics, names + traded)
        self.focus.warn_of_foresight(self.dates[:-1])
        self.commodity = dynamics.commodity(names[0])
        self._traded = [dynamics.commodity(name) for name in traded[: len(instruments)]]

        hours = [spot_times(own.contract.underlyings, own.fixings.times, dynamics) for own in legs]
        needed = merge_grids([self.dates, *hours, *(runner.spot_times for runner in self._runner)])
        self.grid = needed if is_settled else _grid(needed, quoted, dynamics)
        self.settlement = HourlySettlement(dynamics, hourly, asset, self.grid) if is_settled else None
        carried = [*(self.settlement.names if self.settlement else []), *carried]
        needs_spot = bool(self._runner) or any(one.key(dynamics.timeline) not in columns for one in underlyings)
        self.quotes = BatchQuotes(
            self.model, self.grid, positions_in(self.grid, needed), quoted, needs_spot, carried, self.focus
        )
        self._set_spans(instruments, legs, columns)

        stand_ins = {i: one for i, one in enumerate(quoted) if isinstance(one, Underlying) and self.is_seen[:, i].all()}
        self.legs: Any = nn.ModuleList(
            Leg(part, quantity, fixings, self.focus.dynamics, self.grid, self.dates, columns, stand_ins)
            for part, fixings, quantity in legs
        )
        self.has_asset = is_settled or exercise is not None
        self.has_state = bool(self.legs or self._runner)
        decided_at = fixed_at if exercise is None else exercise.times
        keep(self, discount=dynamics.discount(self.dates), n_decided=positions_in(decided_at, self.dates) + 1)
        read_at = [own.fixings.times for own in legs] + [runner.times for runner in self._runner] + [self.dates[-1:]]
        self._first_fixing = int(positions_in(self.grid, merge_grids(read_at))[0])

    def _set_spans(self, instruments: Sequence[Tradable], legs: Sequence[Payoff], columns: dict[Hashable, int]) -> None:
        timeline = self.dynamics.timeline
        at_dates = positions_in(self.grid, self.dates)
        first, last = torch.tensor([one.span(timeline) for one in instruments], dtype=torch.float64, device="cpu").T
        delivers = torch.tensor([one.delivers for one in instruments], device="cpu")
        delivered_at = self.dates.new_tensor([_last_delivery(one.instrument, self.dynamics) for one in instruments])
        if self.settlement is not None:  # a future with no last day trades until it is delivered
            is_open = last.isinf() & delivered_at.isfinite()
            last = torch.where(is_open, delivered_at + SAME_TIME, last)
            delivers = delivers | is_open
        keep(self, delivery_discount=self.dynamics.discount(delivered_at.minimum(self.dates[-1])))
        ends = torch.where(delivers, self.dates[:-1, None], self.dates[1:, None])
        is_live = (self.dates[:-1, None] >= first) & (ends <= last)
        is_last_trade = delivers & is_live & ~nn.functional.pad(is_live[1:], (0, 0, 0, 1))
        self._delivers = bool(delivers.any())
        numbers = torch.arange(len(is_live), device="cpu")[:, None]
        traded_at = numbers.minimum(torch.where(delivers, is_last_trade.int().argmax(0), len(is_live)))
        keep(self, is_last_trade=is_last_trade, traded_at=traded_at)
        self.last_trades = torch.where(delivers, last, torch.inf).tolist()
        if not is_live.any(0).all():
            idle = instruments[int(is_live.any(0).int().argmin())]
            raise ValueError(f"{idle!r} cannot be held from any trading date to the next. Check its dates, or drop it.")
        is_quoted = torch.zeros(len(self.grid), len(self.quotes.quoted), dtype=torch.bool, device="cpu")
        is_quoted[at_dates[:-1], : len(instruments)] |= is_live
        is_quoted[at_dates[1:], : len(instruments)] |= is_live & ~is_last_trade
        is_quoted[-1, : len(instruments)] |= delivers
        is_quoted[:, self._runner_columns] = True
        for part, own, _ in legs:
            for column in (columns[key] for one in part.underlyings if (key := one.key(timeline)) in columns):
                is_quoted[positions_in(self.grid, own.times), column] = True
                is_quoted[at_dates[self.dates <= own.times[-1] + SAME_TIME], column] = True
        is_linear = torch.tensor(self.quotes.is_linear, device="cpu")
        keep(self, at_dates=at_dates, is_live=is_live, is_quoted=is_quoted, is_seen=is_quoted[at_dates] & is_linear)
        keep(self, is_option=~is_linear[: len(instruments)])
        self._sees_all = bool(self.is_seen.all())

    def _on_dates(self, values: Tensor) -> Tensor:
        return values if len(self.dates) == len(self.grid) else values[:, self.at_dates]

    def observed(self, paths: MarketPaths) -> Tensor:
        """``[paths, dates + 1, prices]``: what the state is inferred from, as logs in the log form."""
        prices = self._on_dates(paths.forwards)
        prices = scaled_columns(self.links, prices if self._sees_all else torch.where(self.is_seen, prices, 1.0))
        if self.quotes.needs_spot:
            spots = self.focus.scaled_spots(self._on_dates(paths.spot))
            return torch.cat([spots.movedim(-1, 0), prices.movedim(-1, 0)]).movedim(0, -1)  # quicker than along -1
        return prices

    def units(self, squares: Tensor) -> Tensor:
        """``[instruments]``, by which to divide their moves, so that one model's do not drown another's.

        ``squares``, ``[dates, instruments]``, are the mean squares of those moves.

        They are 1 if all the instruments are of one form, and read the same factors.
        """
        if len(set(self._traded)) == 1 or (self.focus.dynamics.affine is not None and len(set(self.links)) == 1):
            return squares.new_ones(self.n_instruments)
        return squares.mean(0).sqrt().clamp(min=1e-6)

    def learn_state(self, pilot: MarketPaths) -> None:
        """Fit the filter to paths that have their factors."""
        if not self.has_state:
            keep(self, is_shown=torch.zeros(0, dtype=torch.bool))
            return
        states = self.focus.states(pilot.factors[:, self.at_dates])
        observed = self.observed(pilot)
        self.filter = StateFilter(observed, states).to(states.device)
        is_close = (self.filter(observed) - states).abs() <= self.filter.close
        keep(self, is_shown=is_close.float().mean(0) > 0.99)

    def _factors(self, paths: MarketPaths, trusts_factors: bool) -> Tensor:
        """Unless they are trusted, a batch's own serve only to take the rounding out of what the prices determine."""
        if not self.has_state:
            return self._on_dates(paths.forwards[..., :0])
        given = self.quotes.states_in(paths)
        if given is None:
            return self.filter(self.observed(paths))
        given = self._on_dates(self.focus.states(given))
        if trusts_factors:
            return given
        return self.filter(self.observed(paths), torch.where(self.is_shown, given, torch.inf))

    def visible(self, paths: MarketPaths) -> MarketPaths:
        """What a holder sees of a batch, and so what is needed of real prices too. The rest is left out, or 0."""
        spot = paths.spot if self.quotes.needs_spot else paths.forwards[..., :0]
        if self.quotes.needs_spot and len(self.focus.commodities) < len(self.dynamics.series):
            is_read = [i in self.focus.commodities for i in range(len(self.dynamics.series))]
            spot = torch.where(spot.new_tensor(is_read, dtype=torch.bool), spot, 0.0)
        forwards = torch.where(self.is_quoted, paths.forwards, 0.0)
        return MarketPaths(paths.times, spot, self.quotes.carried_in(paths), forwards)

    def scenario(self, paths: MarketPaths, with_payoff: bool = True, trusts_factors: bool = False) -> Scenario:
        """Of what ``quotes`` gives."""
        factors = self._factors(paths, trusts_factors)
        forwards = self._on_dates(paths.forwards)
        prices = forwards[..., : self.n_instruments]
        if not self._sees_all:
            prices = torch.where(self.is_quoted[self.at_dates, : self.n_instruments], prices, 0.0)
        histories = [leg.history(paths, leg.option is None) for leg in self.legs]
        states = factors.to(prices.dtype).unbind(-1) if self.legs else ()
        expected = [
            leg.expected(forwards, sums[..., 0], states) for leg, sums in zip(self.legs, histories, strict=True)
        ]
        others = self._on_dates(self.quotes.carried_in(paths)).to(prices)
        if self.features is not None:
            own = self.features(self.visible(paths)).reshape(*paths.forwards.shape[:2], -1)
            others = torch.cat([others, self._on_dates(own).to(others)], -1)
        payoff = prices.new_zeros(prices.shape[0] if with_payoff else 0)
        if self.settlement is not None and with_payoff:
            payoff = others[:, -1, len(self.settlement.names) - 1]
        for runner in self._runner:
            with torch.no_grad():
                given = paths.factors[..., : paths.factors.shape[-1] - len(self.quotes.carried)]
                run = runner.run(MarketPaths(paths.times, paths.spot, given, paths.forwards[..., self._runner_columns]))
            others = torch.cat([run.levels[:, self.n_decided, None].to(others), others], -1)
            payoff = self._n_assets * run.cash.to(prices)
        for leg in self.legs if with_payoff else ():
            payoff = payoff + leg.payoff(paths)
        return Scenario(factors, prices, expected, histories, others, payoff)

    def depends_on_the_past(self, column: int) -> bool:
        """Whether a fixing or a decision comes before that position of the grid."""
        return self._first_fixing < column

    def moves(self, prices: Tensor) -> Tensor:
        """``[paths, dates, instruments]``: the discounted gain on each unit held.

        An option's premium is paid at once.
        """
        discount = self.discount.to(prices)[:, None]
        before = prices[:, :-1] * torch.where(self.is_option, discount[:-1], discount[1:])
        moves = self.after(prices) * discount[1:] - before
        if self._delivers:  # the gain from the last trade on is paid on delivery
            moves = moves * torch.where(self.is_last_trade, self.delivery_discount / discount[1:], 1.0)
        return moves * self.is_live.to(prices)

    def after(self, prices: Tensor) -> Tensor:
        """The price that each date's position is settled at: the next date's, or after a last trade the end's."""
        return torch.where(self.is_last_trade, prices[:, -1:], prices[:, 1:]) if self._delivers else prices[:, 1:]

    def with_deliveries(self, positions: Tensor) -> Tensor:
        """A position that goes to delivery stays as its last trade left it."""
        if not self._delivers:
            return positions
        return positions.gather(1, self.traded_at[: positions.shape[1]].expand_as(positions))

    def costs(self, prices: Tensor, positions: Tensor, unit_costs: "Costs") -> Tensor:
        """``[paths, dates, instruments]``, discounted. The hedge ends, and an option expires, free of cost."""
        trades = positions.diff(dim=1, prepend=torch.zeros_like(positions[:, :1])).abs()
        is_charged = self.is_live | ~self.is_option
        return trades * (unit_costs.at(prices[:, :-1]) * (self.discount.to(prices)[:-1, None] * is_charged))

    def losses(self, scenario: Scenario, positions: Tensor, unit_costs: "Costs | None") -> Tensor:
        """The payoff and any costs, less the gains, all discounted."""
        prices = scenario.prices.to(positions)
        gains = positions * self.moves(prices)
        if unit_costs is not None and not unit_costs.are_none:
            gains = gains - self.costs(prices, positions, unit_costs)
        return scenario.payoff.to(positions) - gains.sum((1, 2))


class Costs(NamedTuple):
    """Of trading one unit. Each tensor is one number, or one an instrument."""

    share: Tensor
    bid_ask: Tensor
    are_none: bool

    def at(self, prices: Tensor) -> Tensor:
        return self.share.to(prices) * prices.abs() + self.bid_ask.to(prices) / 2


def _is_by_the_hour(policy: ExercisePolicy) -> bool:
    return isinstance(policy.contract, Battery | PowerPlant) and not (policy.quoted or policy.sees_factors)


def _last_delivery(instrument: Instrument, dynamics: Dynamics) -> float:
    """When it starts, in years. An option has none."""
    parts = None if isinstance(instrument, European) else deliveries_of(instrument, dynamics)
    return torch.inf if parts is None else parts.starts[-1].item()


def _dates(fixed_at: Tensor, times: Times | None, instruments: Sequence[Tradable], dynamics: Dynamics) -> Tensor:
    dates = fixed_at if times is None else dynamics.grid(times)
    end = fixed_at[-1]
    if dates[-1] > end + SAME_TIME or end == 0:
        raise ValueError(f"times run to {dates[-1]:g}, but must end by the contract's expiry, {end:g}, above 0.")
    expiries = [dynamics.grid(one.instrument.maturity) for one in instruments if isinstance(one.instrument, European)]
    return merge_grids([dates.new_zeros(1), dates, fixed_at[-1:], *(expiry[expiry < end] for expiry in expiries)])


def _columns(quoted: list[Instrument], underlyings: Sequence[Underlying], dynamics: Dynamics) -> dict[Hashable, int]:
    """By key. A forward or future that a contract is written on joins ``quoted`` if it is not among them."""
    timeline = dynamics.timeline
    columns = {one.key(timeline): i for i, one in reversed(list(enumerate(quoted))) if isinstance(one, Underlying)}
    for underlying in underlyings:
        if deliveries_of(underlying, dynamics) is not None and underlying.key(timeline) not in columns:
            columns[underlying.key(timeline)] = len(quoted)
            quoted.append(underlying)
    return columns


def _grid(needed: Tensor, quoted: Sequence[Instrument], dynamics: Dynamics) -> Tensor:
    """With the deliveries on the way, whose spot prices count in a future's."""
    periods = [deliveries_of(one, dynamics) for one in quoted if isinstance(one, Underlying)]
    starts = [period.starts[period.starts < needed[-1]] for period in periods if period is not None]
    return merge_grids([needed, *starts])
