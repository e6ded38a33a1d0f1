"""The battery."""

from typing import Literal

import numpy as np
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.payments import Payment, payment_times
from torchfgmc.contracts.control import Budget, LevelProblem, Side, Site
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.feasible import feasible
from torchfgmc.contracts.exercise.site import with_known_output
from torchfgmc.contracts.exercise.terms import ByDate, Decisions, as_plain
from torchfgmc.market.underlyings import Spot


class Battery(ExerciseContract):
    """In each period it buys and charges, or discharges and sells, or waits. It never does both at once.

    Buying q MWh adds ``charge_efficiency`` q to the store, and selling q takes q / ``discharge_efficiency`` from it.
    Prices are for a MWh, and may be negative.

    With a ``plant``, the cash is that of the whole site, which trades only what crosses its connection, and curtails
    the plant free of cost. Each day's output is known when that day is planned. ``power=0`` gives the plant alone.

    Args:
        times: The starts of the periods, such as hours or quarter-hours. Days are those of the model's time zone, or
            else of the times' own.
        power: The most that is bought or sold, in MW: one number, one for each time, or a Series by date.
        energy: The size of the store, in MWh.
        charge_efficiency, discharge_efficiency: Above 0, and at most 1.
        cycles_per_day: At most this many times ``energy`` goes into the store in a day. By default there is no limit.
        start_charge: In MWh, at the start and at each midnight.
        wear_cost: Cash for each MWh sold, given like ``power``.
        foresight: 'day' knows a day's prices when it plans that day. 'bid' fixes all of a day's volumes before its
            auction, on the prices of the days before. 'none' decides each period on the prices so far.
        daily_reset: With foresight 'none', False lets it carry any charge through midnight, and end with any.
        plant: Wind or solar beside it: the name of a volume of the model or the table, or MW given like ``power``.
        share: What that output is multiplied by, such as a site's part of a country's.
        connection: The most MW that the site sells or buys, given like ``power``. By default there is no limit.
        charge_from: 'any', or 'plant' if it may not buy from the grid.
        commodity: Which price of a ``MultiCommodityModel``.
        payment_date: When the energy is paid for: a time, one for each period, or a ``PaymentLag``.

    >>> import torchfgmc as fg
    >>> battery = fg.Battery([0.0, 1 / 8760, 2 / 8760], power=1, energy=2, discharge_efficiency=0.9)
    >>> round(fg.dispatch(battery, [20.0, 50.0, 100.0]).value.item(), 6)
    74.444444
    >>> site = fg.Battery([0.0, 1 / 8760, 2 / 8760], power=1, energy=2, plant=[4.0, 1.0, 0.0], connection=2)
    >>> plan = fg.dispatch(site, [20.0, -5.0, 100.0])
    >>> plan.sold.tolist(), plan.curtailed.tolist()
    ([2.0, -1.0, 1.0], [2.0, 1.0, 0.0])
    """

    def __init__(
        self,
        times: Times,
        power: ByDate,
        energy: float,
        charge_efficiency: float = 1.0,
        discharge_efficiency: float = 1.0,
        cycles_per_day: float | None = None,
        start_charge: float = 0.0,
        *,
        wear_cost: ByDate = 0.0,
        foresight: Literal["day", "bid", "none"] = "day",
        daily_reset: bool = True,
        commodity: str | None = None,
        payment_date: Payment = None,
        plant: str | ByDate | None = None,
        share: float = 1.0,
        connection: ByDate | None = None,
        charge_from: Literal["any", "plant"] = "any",
    ) -> None:
        check_choice("charge_from", charge_from, ("any", "plant"))
        check_choice("foresight", foresight, ("day", "bid", "none"))
        self.times, self.commodity, self.payment_date = times, commodity, payment_date
        self.power = as_plain("power", power)
        self.wear_cost = as_plain("wear_cost", wear_cost)
        self.energy = as_number("energy", energy, constraints.positive)
        self.start_charge = as_number("start_charge", start_charge)
        self.charge_efficiency = _efficiency("charge_efficiency", charge_efficiency)
        self.discharge_efficiency = _efficiency("discharge_efficiency", discharge_efficiency)
        self.cycles_per_day = None if cycles_per_day is None else as_number("cycles_per_day", cycles_per_day)
        self.foresight, self.daily_reset = foresight, daily_reset
        self.plant = as_plain("plant", plant)
        self.share = as_number("share", share)
        self.connection = as_plain("connection", connection)
        self.charge_from = charge_from
        if plant is None and (share != 1 or charge_from == "plant"):
            raise ValueError("share and charge_from='plant' need a plant. Give plant=, or leave them out.")
        if isinstance(plant, str) and plant == (commodity or "power"):
            raise ValueError(f"plant={plant!r} is the price that the battery trades. Name a column of output, in MW.")
        if plant is not None and foresight == "none":
            raise ValueError("A battery beside a plant plans each day at once. Give foresight='day' or 'bid'.")
        if self.start_charge > self.energy:
            raise ValueError(f"start_charge={start_charge} MWh is above energy={energy}. Lower it.")
        if foresight != "none" and not daily_reset:
            raise ValueError("daily_reset=False needs foresight='none': an auction's day ends where it started.")
        self.check_terms()

    @property
    def may_have_begun(self) -> bool:
        return self.daily_reset  # each day then starts afresh

    def _assumed_of_the_past(self, decisions: Decisions) -> str | None:
        every = decisions.timeline.with_past(self.times)
        last_past, first = decisions.timeline.day_numbers(every[decisions.n_past - 1 :][:2])
        if self.daily_reset and last_past < first:
            return None
        return f"it held start_charge={self.start_charge:g} MWh now, and had made no cycle today."

    def control_problem_at(self, decisions: Decisions) -> LevelProblem:
        times = decisions.times
        n = len(decisions.times)
        start = self.start_charge
        limit = np.inf if self.connection is None else decisions.values("connection", self.connection)
        connection = limit * decisions.hours()
        site = self._site(decisions, connection)
        traded = decisions.values("power", self.power) * decisions.hours()
        if site is None:
            traded = np.minimum(traded, connection)
        up = traded[:, None] * self.charge_efficiency
        down = traded[:, None] / self.discharge_efficiency
        ends_day = np.append(np.diff(decisions.days()) > 0, True)
        is_pinned = ends_day & self.daily_reset
        knots = np.array([0.0, self.energy])
        pinned = "start_charge", np.where(is_pinned, start, 0.0), np.where(is_pinned, start, self.energy)
        lower, upper = feasible(start, [pinned], knots, knots - down, knots + up, decisions.name)

        budget = None
        if self.cycles_per_day is not None:
            # On a round trip, a fall below the start commits as much charging as a rise above it.
            most = np.append(0.0, np.full(n, self.cycles_per_day * self.energy))
            budget = Budget(np.zeros(n + 1), most, ends_day, start if self.daily_reset else -np.inf)
        sold = np.full(n, self.discharge_efficiency)
        prices = (
            [Spot(self.commodity or "power"), Spot(self.plant)]
            if isinstance(self.plant, str)
            else [Spot(self.commodity)]
        )
        return LevelProblem(
            times=times,
            clock=decisions.clock,
            hours=decisions.hours(),
            prices=tuple(prices),
            margin=np.eye(1, len(prices)).repeat(n, 0),
            spot_paid_at=payment_times(self.payment_date, times, decisions.timeline),
            fixed_paid_at=times,
            titles=("net charge, MWh", "store, MWh"),
            triggers={} if budget or self.foresight != "none" else {"inject": 1, "withdraw": -1},
            round_trips=np.append(0, np.flatnonzero(ends_day[:-1]) + 1) if self.daily_reset else None,
            sees_round_trip=self.foresight != "none",
            bids_ahead=self.foresight == "bid",
            site=site,
            lower=torch.from_numpy(lower),
            upper=torch.from_numpy(upper),
            knots=times.new_zeros(1),
            up=Side.of(up, np.full(n, -1 / self.charge_efficiency), np.zeros(n)),
            down=Side.of(down, sold, -sold * decisions.values("wear_cost", self.wear_cost)),
            base=times.new_zeros(n),
            kept=times.new_ones(n),
            holding=times.new_zeros(n),
            budget=budget,
        )

    def _site(self, decisions: Decisions, connection: np.ndarray) -> Site | None:
        if self.plant is None:
            return None
        most_bought = connection if self.charge_from == "any" else np.zeros_like(connection)
        site = Site(self.share * decisions.hours(), True, connection, most_bought)
        return site if isinstance(self.plant, str) else with_known_output(site, self.plant, decisions)


def _efficiency(name: str, value: float) -> float:
    if not 0 < as_number(name, value, constraints.real) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, such as 0.97 for 97%, but got {value!r}.")
    return float(value)
