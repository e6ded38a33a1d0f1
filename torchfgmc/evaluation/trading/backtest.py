"""The entry point: its checks, and the choice of the strategy."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from torchfgmc._common.checks import as_count, as_number, check_choice
from torchfgmc.calendars import Calendar, Timeline
from torchfgmc.calendars.dates import Time, as_moment
from torchfgmc.contracts import Contract
from torchfgmc.contracts.exercise import Battery, PowerPlant, Storage, Swing
from torchfgmc.evaluation.history import History
from torchfgmc.evaluation.trading.bidding.site import any_function
from torchfgmc.evaluation.trading.bidding.strategies import forecast, hindsight
from torchfgmc.evaluation.trading.intrinsic import intrinsic, rolling_intrinsic
from torchfgmc.evaluation.trading.job import Trades, TradingJob, on_the_assets_clock, with_cost
from torchfgmc.evaluation.trading.own_rules import by_policy
from torchfgmc.evaluation.trading.result import AssetBacktest, settled
from torchfgmc.evaluation.trading.spot import spot
from torchfgmc.io.reading.deliveries import is_label
from torchfgmc.io.reading.nearby import nearby_numbers
from torchfgmc.io.reading.settlements import as_settlements, read_settlements
from torchfgmc.pricing.exercise.dispatch import timeline_of
from torchfgmc.pricing.exercise.problem import control_problem_of


class Strategy(NamedTuple):
    trade: Callable[[TradingJob], Trades]
    assets: tuple[type, ...] = (Contract,)
    needs_spot: bool = True


STRATEGIES = {
    "intrinsic": Strategy(intrinsic, (Storage, Swing), needs_spot=False),
    "rolling_intrinsic": Strategy(rolling_intrinsic, (Storage, Swing), needs_spot=False),
    "spot": Strategy(spot, (Storage, Swing)),
    "hindsight": Strategy(hindsight, (Battery, PowerPlant)),
    "forecast": Strategy(forecast, (Battery, PowerPlant)),
}


def backtest_asset(
    asset: Contract,
    history: pd.Series | pd.DataFrame | str | os.PathLike[str],
    strategy: str | Callable[..., Any],
    *,
    quotes: pd.DataFrame | str | os.PathLike[str] | None = None,
    fit: Any = None,
    window: int | None = None,
    volumes: Sequence[str] | Mapping[str, Any] = (),
    start: Time | None = None,
    cost: float = 0.0,
    calendar: Calendar | str | None = None,
    seed: int = 0,
) -> AssetBacktest:
    """Trade an asset through real prices, using on each date only what was known then.

    A storage or a swing takes these strategies:

    - 'intrinsic' makes the best plan on the first curve, and locks it in with futures. A contract delivers at its
      one price on whichever of its days the plan needs. The contracts are the shortest that are quoted on the first
      date, so a quarter's cascade into months is not followed.
    - 'rolling_intrinsic' plans again at each settlement, in the contracts that still trade, if the gain pays the
      costs. It claims the intrinsic value or, given ``fit``, what the same trading earns on the model's curves.
    - 'spot' follows the model's rule on the real spot, which it sets beside the settlements of the day before. It
      holds the model's deltas in ``quotes``, with the month in delivery hedged in the next, and fits the rule to
      the real curve at each roll. It claims the hedged cash on the model's paths. Without ``quotes`` nothing is
      hedged. The default ``fit`` is ``calibrate(past, "auto")``.

    A battery or a plant takes these, whatever its ``foresight``:

    - 'hindsight' is ``dispatch``, which no bidder can beat.
    - 'forecast' fixes each day's volumes before its auction, on a forecast from the earlier prices and from that day's
      ``volumes``, by default the columns named for wind, solar, PV, load or demand, unless their names say that they
      are actual, metered or prices. A quarter of the forecast is the model's expectation, by default of a stack that is
      fitted to the last 24 months every 92 days. The rest is a regression on the real past, fitted each month. A plant
      expects yesterday's fuel prices, and a next day like the one that it bids for. The claim is what the first model
      gives a holder who bids on prices alone.

    Any asset takes a function. It is handed ``known``, with the ``times`` to decide, the ``inventory`` before them,
    the ``prices`` so far, and the ``quotes`` up to the day before. A storage or a swing decides one time, and sees its
    price. A battery or a plant decides a whole day, and sees of it only the columns in ``volumes``. The function gives
    one volume, or one for each time, as in ``Dispatch.volume``, and gets the nearest that the terms allow. To hedge,
    it gives a pair of that and the futures to hold from the next settlement, such as ``{"2027-01": -5e4}``. A
    battery's volume is what its store gains, after losses. Beside a plant it also sees the day's output, and the site
    sells all that its connection takes.

    Args:
        asset: With dates as its times.
        history: Spot prices, as a Series or a table, of which those before the asset's first day are for fitting. A
            daily price holds for up to four days without one. For the two intrinsic strategies it may be the
            settlements.
        strategy: A name, a function, or a trained ``ExercisePolicy``, which sees the spot prices so far. Any futures
            that it sees must trade through the whole term.
        quotes: Settlements, as ``calibrate_to_futures`` takes them, beside spot prices.
        fit: A model, or a function from the earlier part of ``history`` to a model or a fit, as in ``walk_forward``.
        window: The months of history that a fit is given; by default 36 for a storage or a swing.
        volumes: The columns of ``history`` that are forecasts of output or load, and known before the auction.
        start: The first date on which futures trade. By default it is the first of a history of settlements, and
            otherwise the last before the asset's first contract delivers. For a storage or a swing that has begun, it
            is the date of its ``current_inventory`` or of what it has ``taken``.
        cost: Cash for each unit that is bought or sold, at the spot or in futures, beside the asset's own costs.
        calendar: The market's, if neither the asset's times nor the prices have its time zone.
        seed: For the model's paths.

    >>> import pandas as pd, torchfgmc as fg
    >>> days = pd.date_range("2027-04-01", "2027-05-31")
    >>> storage = fg.Storage(days, capacity=30, injection_rate=1, withdrawal_rate=1, end_inventory=0)
    >>> curves = {"Apr-27": [2.0, 2.6], "May-27": [3.0, 2.1]}
    >>> settlements = pd.DataFrame(curves, pd.to_datetime(["2027-03-25", "2027-03-26"]))
    >>> result = fg.backtest_asset(storage, settlements, "rolling_intrinsic")
    >>> round(result.claim["value"], 6), round(result.value.item(), 6)
    (30.0, 45.0)
    """
    name, chosen = _chosen(strategy, asset)
    volumes = [volumes] if isinstance(volumes, str) else volumes or ()
    prices = None
    if chosen.needs_spot or quotes is not None:
        prices = _spot_prices(history, list(volumes), name)
    given = history if prices is None else quotes
    settlements = None if given is None else _settlements(given)
    first_date = None if start is None else pd.Timestamp(as_moment(start, "start").date())
    whole_term = timeline_of(asset, prices, calendar)
    timeline = _from_the_start(asset, whole_term, first_date)
    terms = control_problem_of(asset, timeline)
    if timeline is not whole_term:  # prices are looked up by the schedule, so it must lose the past too
        left: Any = timeline.stamps(terms.times)
        terms = dataclasses.replace(terms, schedule=left)
    if terms.clock is None:
        raise ValueError(f"The {terms.name}'s times are years, but a history has dates. Give it dates as its times.")
    cost = as_number("cost", cost)
    job = TradingJob(
        asset=asset,
        terms=with_cost(terms, cost),
        timeline=timeline,
        history=prices,
        settlements=settlements,
        fit=fit,
        window=None if window is None else as_count("window", window, most=1200),
        volumes=volumes,
        start=first_date,
        cost=cost,
        seed=as_count("seed", seed, 0),
    )
    job = on_the_assets_clock(job)
    return settled(job, chosen.trade(job), name)


def _chosen(strategy: Any, asset: Contract) -> tuple[str, Strategy]:
    if hasattr(strategy, "spot_times"):  # an ExercisePolicy, known without loading Lightning
        return "policy", Strategy(partial(by_policy, policy=strategy))
    if callable(strategy):
        return getattr(strategy, "__name__", "function").strip("<>"), Strategy(partial(any_function, function=strategy))
    own = [name for name, one in STRATEGIES.items() if isinstance(asset, one.assets)]
    if not own:
        raise ValueError(f"asset must be a Storage, a Swing, a Battery or a PowerPlant, but got {asset!r:.60}.")
    check_choice(f"strategy, if it is no function, for a {type(asset).__name__}", strategy, own)
    return strategy, STRATEGIES[strategy]


def _from_the_start(asset: Contract, timeline: Timeline, start: pd.Timestamp | None) -> Timeline:
    """A storage or a swing that has begun leaves out its times before ``start``."""
    if not isinstance(asset, Storage | Swing) or timeline.origin is None:
        return timeline
    first = timeline.origin.date()
    term = asset.term_of_the_past
    if start is None and asset.is_part_way:
        raise ValueError(f"{term} is given, but not its date. Give that as start=, or leave {term} out.")
    if start is None or start.date() <= first:
        return timeline
    if not asset.is_part_way:
        raise ValueError(f"start is {start:%Y-%m-%d}, after the first day, {first}. Give the asset its {term} then.")
    return Timeline(start.to_pydatetime().replace(tzinfo=timeline.origin.tzinfo), timeline.calendar)


def _settlements(given: Any) -> pd.DataFrame:
    if isinstance(given, pd.Series):
        raise ValueError("Futures need a table of settlements, but got a Series. Beside spot prices, give quotes=.")
    return read_settlements(given) if isinstance(given, str | os.PathLike) else as_settlements(given)


def _spot_prices(history: Any, volumes: list[str], name: str) -> Any:
    columns = list(getattr(history, "columns", ()))
    if len(columns) > 1 and (nearby_numbers(columns) or all(is_label(str(column)) for column in columns)):
        raise ValueError(
            f"history has futures, but {name!r} needs spot prices. Give those, and the futures as quotes=."
        )
    return History(history, volumes).given
