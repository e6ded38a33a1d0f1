"""The best use of an asset on known prices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real, check_constraint, check_memory, has_dated_index
from torchfgmc._common.parameters import CPU, delivered
from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.dates import TimeRule, as_moment, as_zone, has_dates, zone_name
from torchfgmc.calendars.days import days_named
from torchfgmc.calendars.series import LONGEST_CLOSURE, as_series, prices_at, prices_of_days
from torchfgmc.calendars.timeline import DAY, HOUR, Timeline
from torchfgmc.contracts import PPA, Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.contracts.exercise.site import warn_if_overbuilt
from torchfgmc.contracts.ppa.output import checked_output
from torchfgmc.contracts.ppa.steps import ShortPeriods
from torchfgmc.market import Spot
from torchfgmc.pricing.exercise.problem import control_problem_of, weighted
from torchfgmc.pricing.revenue import mean_table
from torchfgmc.pricing.settlement import settle

_SAME_TIME = 1e-7  # years, or three seconds


@dataclass(frozen=True)
class Dispatch:
    """What ``dispatch`` gives. Each tensor is ``[times]``, or ``[paths, times]`` for several paths.

    Attributes:
        value: The sum of the cash, ``[]`` or ``[paths]``. It is not discounted, and is differentiable in the prices.
        cash: Of each decision.
        volume: What a store gains, a swing takes, or a plant makes.
        inventory: After each decision: what is in store, a swing's total, or 1 while a plant runs.
        dates: ``[times]``, local NumPy datetimes; None without a calendar.
        sold, curtailed: For a battery beside a plant, the MWh that the site sells less those that it buys, and those
            that the plant does not make. Otherwise None.

    >>> import torchfgmc as fg
    >>> plan = fg.dispatch(fg.Storage([0.1, 0.2], capacity=1, injection_rate=1, withdrawal_rate=1), [20.0, 26.0])
    >>> plan.value.item(), plan.volume.tolist()
    (6.0, [1.0, -1.0])
    """

    value: Tensor
    cash: Tensor = field(repr=False)
    volume: Tensor = field(repr=False)
    inventory: Tensor = field(repr=False)
    dates: np.ndarray | None = field(repr=False)
    sold: Tensor | None = field(default=None, repr=False, kw_only=True)
    curtailed: Tensor | None = field(default=None, repr=False, kw_only=True)

    def to_frame(self) -> Any:
        """A pandas table by date, of the one path or of the mean over the paths."""
        names = "cash", "volume", "inventory", "sold", "curtailed"
        return mean_table({name: x for name in names if (x := getattr(self, name)) is not None}, self.dates)


def dispatch(contract: Contract, prices: Any, *, calendar: Calendar | str | None = None) -> Any:
    """The plan that earns most on prices that are all known, for a battery, a plant, a storage or a swing.

    For a PPA it is the ``Settlement`` on those prices and on the MW that its volume names. The two may have any steps
    of an hour or less, and each price meets the output of its own step.

    Args:
        contract: The asset.
        prices: A Series by date, of which a contract by the day takes each day's mean, or ``[times]`` or
            ``[paths, times]`` at the contract's times. For a contract on several prices, a mapping or a table with one
            of those for each commodity; a swing's index is 'index', and a battery's plant is in MW. A plant's
            fuel and carbon may have one price a day, which also holds for up to four days that have none.
        calendar: The market's, if neither the contract's times nor the prices have its time zone.

    >>> import torchfgmc as fg
    >>> battery = fg.Battery([0.0, 1 / 8760, 2 / 8760], power=1, energy=1)
    >>> fg.dispatch(battery, [[-5.0, 30.0, 80.0], [40.0, 30.0, 20.0]]).value.round().tolist()
    [85.0, 0.0]
    """
    from torchfgmc.pricing.exercise.hindsight import Hindsight  # loads Numba
    from torchfgmc.pricing.exercise.states.site import site_volumes

    timeline = timeline_of(contract, prices, calendar)
    if isinstance(contract, PPA):
        return settle(contract, _by_name(prices), timeline)
    terms = control_problem_of(contract, timeline)
    given = known_prices(prices, terms, timeline)
    if len({tuple(one.shape) for one in given if one.ndim > 1}) > 1:
        raise ValueError(f"The prices have the shapes {[list(one.shape) for one in given]}. Give each the same paths.")
    device = given[0].device
    given = torch.broadcast_tensors(*(one.cpu().double() for one in given))
    shape = given[0].shape
    paths = [one.reshape(-1, len(terms)) for one in given]
    check_memory(f"{len(paths[0]):,} paths", 130.0 * paths[0].numel() * len(paths), CPU, "Dispatch fewer at a time.")

    known = weighted(paths, np.ones((len(terms), len(paths) + 1, 1)))
    plan = Hindsight(terms, len(paths[0])).plan(known)
    *exposures, cash, volume = torch.from_numpy(plan.flows).permute(1, 2, 0)
    for exposure, price in zip(exposures, paths, strict=True):
        cash = cash + exposure * price
    level = torch.from_numpy(plan.states[..., 0]).T + terms.unseen_level
    value = delivered(cash.sum(-1).reshape(shape[:-1]), device)
    cash, volume, level = (delivered(part.reshape(shape), device) for part in (cash, volume, level))
    site = {name: delivered(part.reshape(shape), device) for name, part in site_volumes(terms, plan, known).items()}
    return Dispatch(value, cash, volume, level, terms.clock, **site)


def known_prices(prices: Any, terms: ControlProblem, timeline: Timeline) -> list[Tensor]:
    """``[times]`` or ``[paths, times]`` for each of the contract's prices, from what ``dispatch`` takes."""
    by_name = _by_name(prices)
    found = []
    for u, price in enumerate(terms.prices):
        column = column_for(price, list(by_name), len(terms.prices))
        name = "prices" if column is None else f"prices[{column!r}]"
        is_fuel = u > 0 and terms.hours is not None
        read = _output if u >= terms.n_traded else _fuel if is_fuel else _aligned
        found.append(read(name, by_name[column], terms, timeline))
    return found


def _fuel(name: str, given: Any, terms: ControlProblem, timeline: Timeline) -> Tensor:
    """A daily price holds until the next."""
    if not has_dated_index(given) or timeline.origin is None:
        return _aligned(name, given, terms, timeline)
    series = as_series(name, given)
    index = series.index
    if (index == index.normalize()).all():
        index = index.tz_localize(None)  # dates are the market's, whatever their zone
    stamps = timeline.years(index, name, signed=True).numpy()
    if series.empty or (np.diff(stamps) < DAY / 2).any():
        return _aligned(name, given, terms, timeline)
    times = terms.times.numpy() + _SAME_TIME
    rows = np.searchsorted(stamps, times) - 1
    # The hour is the one that a change of the clocks may add.
    is_stale = (rows < 0) | (times - stamps[rows] > (1 + LONGEST_CLOSURE) * DAY + HOUR)
    for t in np.flatnonzero(is_stale)[:1]:
        raise ValueError(
            f"{name} has no price for {timeline.describe(terms.times[t].item())}, nor for the {LONGEST_CLOSURE} days "
            "before. Fill the gap, or leave those times out."
        )
    return _aligned(name, series.to_numpy()[rows], terms, timeline)


def _output(name: str, given: Any, terms: ControlProblem, timeline: Timeline) -> Tensor:
    """Of a battery's plant, from readings at any steps."""
    assert terms.site is not None and terms.hours is not None
    if getattr(given, "requires_grad", False):
        raise ValueError(f"{name} requires a gradient, but there is none in a plant's output. Detach it.")
    periods = ShortPeriods.starting_at(terms.times, timeline)
    output = checked_output(name, given, periods, terms.site.output[0] / terms.hours[0]).means_over(periods)
    warn_if_overbuilt(name, output.numpy(), terms.site, terms.hours, terms.times.numpy(), timeline)
    return output


def _by_name(prices: Any) -> dict[Any, Any]:
    return dict(prices.items()) if isinstance(prices, Mapping) or hasattr(prices, "columns") else {None: prices}


def timeline_of(contract: Contract, prices: Any, calendar: Calendar | str | None) -> Timeline:
    """From the midnight before the first time."""
    times: Any = getattr(contract, "times", None)
    dated = next((one.index for one in _by_name(prices).values() if has_dated_index(one)), None)
    if not has_dates(times):
        return Timeline()
    if isinstance(times, TimeRule):
        first = getattr(times, "first_day", None) or (None if dated is None else dated.min())
        if first is None:
            raise ValueError("The contract's schedule counts from today. Give it a start, or give prices by date.")
    else:
        first = next(iter(times))
    moment = as_moment(first, "times")
    zone = moment.tzinfo or (None if Timeline(None, calendar).calendar.timezone else getattr(dated, "tz", None))
    if name := zone_name(zone):
        zone = as_zone(name)  # one from pytz, as pandas 2 has them, would start on its city's solar time
    return Timeline(moment.replace(hour=0, minute=0, second=0, tzinfo=zone), calendar)


def column_for(price: Any, columns: list[Any], n_prices: int) -> Any:
    """Which of a table's columns has one of a contract's ``n_prices``."""
    name = price.commodity if isinstance(price, Spot) else "index"
    if name in columns:
        return name
    if len(columns) == n_prices == 1 and (name is None or None in columns):
        return columns[0]
    if name is None and "power" in columns:
        return "power"
    if columns == [None]:
        raise ValueError(f"prices is one series, but the contract needs {n_prices}. Give a table with a column each.")
    wanted = "which of them to use: give the contract a commodity" if name is None else f"one for {name!r}"
    raise ValueError(f"prices has the names {[key for key in columns if key is not None]}, but not {wanted}.")


def _at_the_times(name: str, series: Any, terms: ControlProblem, timeline: Timeline) -> np.ndarray:
    days = days_named(terms.schedule, terms.times, timeline)
    # A market may go from hours to quarter-hours within the contract's term.
    lengths = 0.0 if terms.hours is None or len(terms) < 2 else HOUR * terms.hours.clip(max=1)
    prices = (
        prices_at(series, terms.times, timeline, lengths) if days is None else prices_of_days(series, days, timeline)
    )
    for t in np.flatnonzero(np.isnan(prices))[:1]:
        part = "" if days is None else ", or only for some of its hours"
        raise ValueError(
            f"{name} has no price for {timeline.describe(terms.times[t].item())}{part}. Give a finite one for each of "
            "the contract's times."
        )
    if days is None and len(terms) > 1:
        years = timeline.years(series.index, name, signed=True).numpy()
        if (np.diff(np.searchsorted(years, terms.times.numpy() - _SAME_TIME)) > 1).all():
            raise ValueError(
                f"{name} is finer than the contract's times. Take its means over their periods, or use its times."
            )
    return prices


def _aligned(name: str, prices: Any, terms: ControlProblem, timeline: Timeline) -> Tensor:
    if has_dated_index(prices) and timeline.origin is not None:
        prices = _at_the_times(name, as_series(name, prices), terms, timeline)
    elif hasattr(prices, "iloc"):
        prices = prices.sort_index().to_numpy(float)
    values = as_real(name, prices)
    check_constraint(name, values, constraints.real)
    values = values.expand(len(terms)) if values.ndim == 0 else values
    if values.ndim not in (1, 2) or values.shape[-1] != len(terms) or not values.numel():
        raise ValueError(
            f"{name} must be [times] or [paths, times], at the contract's {len(terms)} times, but has shape "
            f"{list(values.shape)}."
        )
    return values
