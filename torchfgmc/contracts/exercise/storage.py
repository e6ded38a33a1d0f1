"""The storage contract."""

from typing import Literal

import numpy as np
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.payments import Payment, payment_times
from torchfgmc.contracts.control import RELATIVE_SLACK, LevelProblem, Side
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.feasible import feasible
from torchfgmc.contracts.exercise.ratchets import at_knots, ratchet_table
from torchfgmc.contracts.exercise.terms import ByDate, Decisions, as_plain
from torchfgmc.market.underlyings import Spot

Rate = ByDate | dict[float, ByDate] | dict[Time, dict[float, float]]

_SHARE = constraints.half_open_interval(0.0, 1.0)


class Storage(ExerciseContract):
    """At each time, buy at the spot and inject, or withdraw and sell, or wait.

    Rates are volumes for one decision. Every ``ByDate`` term is one number, a list with one for each time, or a
    Series or mapping by date.

    Args:
        times: The decisions, in years or as dates.
        capacity, min_inventory: The most and least inventory after each decision.
        injection_rate, withdrawal_rate: ``ByDate``, or ratchets: a mapping from the inventory before the decision to
            a ``ByDate`` rate. A mapping from dates to ratchets puts each in force from its date.
        injection_cost, withdrawal_cost: Cash for each unit moved.
        start_inventory: Before the first decision.
        end_inventory: Required after the last decision. By default any is allowed.
        end_value: Paid at the last time for each unit left: a price, or 'spot'.
        injection_loss: The share of what is bought that is burnt as fuel, and does not reach the inventory.
        withdrawal_loss: The share of what is withdrawn that is burnt, and is not sold.
        commodity: Which price of a ``MultiCommodityModel``.
        payment_date: When what is bought and sold is paid for: a time, one for each decision, or a ``PaymentLag``.
            Costs, and the spread, are paid at the decision.
        ratchets: 'linear' joins their entries by lines, and 'step' holds each rate up to the next inventory.
        inventory_cost: Cash for each unit in store after each decision.
        inventory_loss: The share of the inventory that is lost before each decision.
        min_injection, min_withdrawal: Flows that are forced.
        bid_ask: The ask less the bid. Purchases cost half of it more than the spot, and sales fetch half of it less.
        current_inventory: For a contract that is part-way through: today's. Times before today are then left out.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=0.5), ([0.0, 1.0], [20.0, 32.0]))
    >>> storage = fg.Storage([0.25, 0.5, 0.75, 1.0], capacity=2, injection_rate=1, withdrawal_rate=2, end_inventory=0)
    >>> round(fg.price(storage, model).intrinsic.item(), 6)
    15.0
    """

    term_of_the_past = "current_inventory"

    def __init__(
        self,
        times: Times,
        capacity: ByDate,
        injection_rate: Rate,
        withdrawal_rate: Rate,
        injection_cost: ByDate = 0.0,
        withdrawal_cost: ByDate = 0.0,
        start_inventory: float = 0.0,
        end_inventory: float | None = None,
        end_value: float | Literal["spot"] = 0.0,
        injection_loss: ByDate = 0.0,
        withdrawal_loss: ByDate = 0.0,
        min_inventory: ByDate = 0.0,
        commodity: str | None = None,
        *,
        payment_date: Payment = None,
        ratchets: Literal["linear", "step"] = "linear",
        inventory_cost: ByDate = 0.0,
        inventory_loss: ByDate = 0.0,
        min_injection: ByDate = 0.0,
        min_withdrawal: ByDate = 0.0,
        bid_ask: ByDate = 0.0,
        current_inventory: float | None = None,
    ) -> None:
        check_choice("ratchets", ratchets, ("linear", "step"))
        self.ratchets = ratchets
        self.current_inventory = current_inventory
        self.bid_ask = as_plain("bid_ask", bid_ask)
        self.inventory_cost = as_plain("inventory_cost", inventory_cost)
        self.inventory_loss = as_plain("inventory_loss", inventory_loss)
        self.min_injection = as_plain("min_injection", min_injection)
        self.min_withdrawal = as_plain("min_withdrawal", min_withdrawal)
        self.times, self.commodity, self.payment_date = times, commodity, payment_date
        self.capacity = as_plain("capacity", capacity)
        self.min_inventory = as_plain("min_inventory", min_inventory)
        self.injection_rate = as_plain("injection_rate", injection_rate, may_be_ratchets=True)
        self.withdrawal_rate = as_plain("withdrawal_rate", withdrawal_rate, may_be_ratchets=True)
        self.injection_cost = as_plain("injection_cost", injection_cost)
        self.withdrawal_cost = as_plain("withdrawal_cost", withdrawal_cost)
        self.injection_loss = as_plain("injection_loss", injection_loss)
        self.withdrawal_loss = as_plain("withdrawal_loss", withdrawal_loss)
        self.start_inventory = start_inventory
        self.end_inventory = end_inventory
        self.end_value = end_value
        self.check_terms()

    def control_problem_at(self, decisions: Decisions) -> LevelProblem:
        times, n = decisions.times, len(decisions.times)

        def term(name: str, constraint: constraints.Constraint = constraints.nonnegative) -> np.ndarray:
            return decisions.values(name, getattr(self, name), constraint)

        floor = term("min_inventory")
        cap = term("capacity")
        kept = 1 - term("inventory_loss", _SHARE)
        start_name = "start_inventory" if self.current_inventory is None else "current_inventory"
        start = as_number(start_name, getattr(self, start_name))
        unbounded = np.full(n, np.inf)
        if start > cap.max() * (1 + RELATIVE_SLACK):
            raise ValueError(f"{start_name}={start:.10g} is above the capacity, {cap.max():.10g}. Lower it.")
        limits = [("capacity", -unbounded, cap), ("min_inventory", floor, unbounded)]
        if self.end_inventory is not None:
            end = as_number("end_inventory", self.end_inventory)
            limits.append(("end_inventory", np.append(-unbounded[1:], end), np.append(unbounded[1:], end)))
        knots, up, down = self._rates(decisions, cap.max() or 1.0)
        left = kept[:, None] * knots
        lower, upper = feasible(start, limits, knots, left - down, left + up, decisions.name)
        if not (np.ptp(up, axis=1).any() or np.ptp(down, axis=1).any()):
            knots, up, down = knots[:1], up[:, :1], down[:, :1]

        at_spot = isinstance(self.end_value, str)
        if at_spot and self.end_value != "spot":
            raise ValueError(f"end_value must be a price or 'spot', but got {self.end_value!r}.")
        bought = 1 / (1 - term("injection_loss", _SHARE))
        sold = 1 - term("withdrawal_loss", _SHARE)
        half_spread = term("bid_ask") / 2
        return LevelProblem(
            times=times,
            clock=decisions.clock,
            prices=(Spot(self.commodity),),
            margin=np.ones((n, 1)),
            spot_paid_at=payment_times(self.payment_date, times, decisions.timeline),
            fixed_paid_at=times,
            titles=("net injection", "inventory"),
            triggers={"inject": 1, "withdraw": -1},
            lower=torch.from_numpy(lower),
            upper=torch.from_numpy(upper),
            knots=torch.from_numpy(knots),
            up=Side.of(up, -bought, -term("injection_cost") - bought * half_spread),
            down=Side.of(down, sold, -term("withdrawal_cost") - sold * half_spread),
            base=times.new_zeros(n),
            kept=torch.from_numpy(kept),
            holding=torch.from_numpy(-term("inventory_cost")),
            end_spot=float(at_spot),
            end_slope=0.0 if at_spot else as_number("end_value", self.end_value, constraints.real),
        )

    def _rates(self, decisions: Decisions, capacity: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The knots, and at each ``[times, knots]`` the most that goes in and out. A forced flow is a negative most."""
        step = 4 * RELATIVE_SLACK * capacity if self.ratchets == "step" else 0.0
        names = "injection", "withdrawal"
        tables = [ratchet_table(f"{name}_rate", getattr(self, f"{name}_rate"), decisions, step) for name in names]
        knots = np.unique(np.concatenate([[0, capacity], *(levels.clip(0, capacity) for levels, _ in tables)]))
        up, down = (at_knots(knots, *table) for table in tables)
        least_in, least_out = (decisions.values(f"min_{name}", getattr(self, f"min_{name}"))[:, None] for name in names)
        for t in np.flatnonzero(least_in * least_out)[:1]:
            raise ValueError(f"min_injection and min_withdrawal are both above 0 at {decisions.name(t)}. Keep one.")
        for name, least, most in zip(names, (least_in, least_out), (up, down), strict=True):
            for t in np.flatnonzero((least > most).any(1))[:1]:
                raise ValueError(f"min_{name}={least[t, 0]:g} is above {name}_rate at {decisions.name(t)}. Lower it.")
        return knots, np.where(least_out > 0, -least_out, up), np.where(least_in > 0, -least_in, down)
