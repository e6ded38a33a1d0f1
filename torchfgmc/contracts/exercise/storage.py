"""The storage contract."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number
from torchfgmc.calendars.dates import Times, has_dates
from torchfgmc.calendars.payments import Payment, payment_times
from torchfgmc.contracts.control import RELATIVE_SLACK, ControlProblem, Side
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.terms import ByDate, Decisions, as_plain

Rate = ByDate | dict[float, ByDate]

_SHARE = constraints.half_open_interval(0.0, 1.0)


class Storage(ExerciseContract):
    """At each time, buy at the spot and inject, or withdraw and sell, or wait.

    Rates are volumes for one decision. Every ``ByDate`` term is one number, a list with one for each time, or a
    Series or mapping by date.

    Args:
        times: The decisions, in years or as dates.
        capacity, min_inventory: The most and least inventory after each decision.
        injection_rate, withdrawal_rate: ``ByDate``, or ratchets: a mapping from the inventory before the decision to
            a ``ByDate`` rate, linear between its entries and flat beyond them.
        injection_cost, withdrawal_cost: Cash for each unit moved.
        start_inventory: Before the first decision.
        end_inventory: Required after the last decision. By default any is allowed.
        end_value: Paid at the last time for each unit left: a price, or 'spot'.
        injection_loss: The share of what is bought that is burnt as fuel, and does not reach the inventory.
        withdrawal_loss: The share of what is withdrawn that is burnt, and is not sold.
        commodity: Which price of a ``MultiCommodityModel``.
        payment_date: When what is bought and sold is paid for: a time, one for each decision, or a ``PaymentLag``.
            Costs are paid at the decision.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=0.5), ([0.0, 1.0], [20.0, 32.0]))
    >>> storage = fg.Storage([0.25, 0.5, 0.75, 1.0], capacity=2, injection_rate=1, withdrawal_rate=2, end_inventory=0)
    >>> round(fg.price(storage, model).intrinsic.item(), 6)
    15.0
    """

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
    ) -> None:
        self.times, self.commodity, self.payment_date = times, commodity, payment_date
        self.capacity = as_plain("capacity", capacity)
        self.min_inventory = as_plain("min_inventory", min_inventory)
        self.injection_rate = as_plain("injection_rate", injection_rate, may_be_ratchets=True)
        self.withdrawal_rate = as_plain("withdrawal_rate", withdrawal_rate, may_be_ratchets=True)
        self.injection_cost = as_plain("injection_cost", injection_cost)
        self.withdrawal_cost = as_plain("withdrawal_cost", withdrawal_cost)
        self.injection_loss = as_plain("injection_loss", injection_loss)
        self.withdrawal_loss = as_plain("withdrawal_loss", withdrawal_loss)
        self.start_inventory, self.end_inventory, self.end_value = start_inventory, end_inventory, end_value
        self.check_terms()

    def control_problem_at(self, decisions: Decisions) -> ControlProblem:
        times, n = decisions.times, len(decisions.times)

        def term(name: str, constraint: constraints.Constraint = constraints.nonnegative) -> np.ndarray:
            return decisions.values(name, getattr(self, name), constraint)

        floor, cap = term("min_inventory"), term("capacity")
        start = as_number("start_inventory", self.start_inventory)
        if start > cap.max() * (1 + RELATIVE_SLACK):
            raise ValueError(f"start_inventory={start:.10g} is above the capacity, {cap.max():.10g}. Lower it.")
        tables = {
            name: _ratchets(name, getattr(self, name), decisions) for name in ("injection_rate", "withdrawal_rate")
        }
        knots = np.unique(np.concatenate([[0, cap.max()], *(levels for levels, _ in tables.values())]))
        up, down = (np.array([np.interp(knots, levels, row) for row in rates]) for levels, rates in tables.values())
        for name, verb, reached in (
            ("injection_rate", "falls", knots + up),
            ("withdrawal_rate", "rises", knots - down),
        ):
            for t, k in np.argwhere(np.diff(reached) < -RELATIVE_SLACK * cap.max())[:1]:
                raise ValueError(
                    f"At {decisions.name(t)}, {name} {verb} by more than the inventory rises from {knots[k]:g} to "
                    f"{knots[k + 1]:g}. Spread the change over an inventory at least as large as the change."
                )
        lower, upper = self._feasible(start, floor, cap, knots, knots - down, knots + up, decisions)
        if not (np.ptp(up, axis=1).any() or np.ptp(down, axis=1).any()):
            knots, up, down = knots[:1], up[:, :1], down[:, :1]

        at_spot = isinstance(self.end_value, str)
        if at_spot and self.end_value != "spot":
            raise ValueError(f"end_value must be a price or 'spot', but got {self.end_value!r}.")
        return ControlProblem(
            times,
            lower=torch.from_numpy(lower),
            upper=torch.from_numpy(upper),
            knots=torch.from_numpy(knots),
            up=Side.of(up, -1 / (1 - term("injection_loss", _SHARE)), -term("injection_cost")),
            down=Side.of(down, 1 - term("withdrawal_loss", _SHARE), -term("withdrawal_cost")),
            base=times.new_zeros(n),
            triggers={"inject": 1, "withdraw": -1},
            commodity=self.commodity,
            spot_paid_at=payment_times(self.payment_date, times, decisions.timeline),
            fixed_paid_at=times,
            end_spot=float(at_spot),
            end_slope=0.0 if at_spot else as_number("end_value", self.end_value, constraints.real),
        )

    def _feasible(
        self,
        start: float,
        floor: np.ndarray,
        cap: np.ndarray,
        knots: np.ndarray,
        lowest: np.ndarray,
        highest: np.ndarray,
        decisions: Decisions,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of ``ControlProblem``, from the ``[times, knots]`` inventories that one decision can lead to."""
        n, slack = len(decisions.times), RELATIVE_SLACK * cap.max()
        lower, upper = np.full(n + 1, start), np.full(n + 1, start)
        for t in range(n):
            low, high = np.interp(lower[t], knots, lowest[t]), np.interp(upper[t], knots, highest[t])
            bounds = [("capacity", -np.inf, cap[t]), ("min_inventory", floor[t], np.inf)]
            if t == n - 1 and self.end_inventory is not None:
                end = as_number("end_inventory", self.end_inventory)
                bounds.append(("end_inventory", end, end))
            for name, least, most in bounds:
                if least > high + slack or most < low - slack:
                    raise ValueError(
                        f"{name}={least if least > high else most:.10g} cannot be met at {decisions.name(t)}: "
                        f"the inventory then can only be from {max(low, 0):.10g} to {high:.10g}. Change it, or the "
                        "other limits."
                    )
                low, high = np.clip([low, high], least, most)
            lower[t + 1], upper[t + 1] = low, high
        nudge = 1e-6 * slack  # picks the far end of a stretch of inventories that all lead to the same one
        for t in range(n - 1, 0, -1):
            least = np.interp(lower[t + 1] - nudge, highest[t], knots)
            most = np.interp(upper[t + 1] + nudge, lowest[t], knots)
            lower[t], upper[t] = np.clip([least, most], lower[t], upper[t])
        return lower, upper


def _ratchets(name: str, rate: Any, decisions: Decisions) -> tuple[np.ndarray, np.ndarray]:
    """Increasing inventories, and the rates ``[times, inventories]``."""
    if not isinstance(rate, Mapping) or has_dates(list(rate)):
        return np.zeros(1), decisions.values(name, rate)[:, None]
    try:
        table = {as_number(name, float(level)): decisions.values(name, value) for level, value in rate.items()}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must map inventories to rates, but got {rate!r:.80}: {error}") from None
    if not table:
        raise ValueError(f"{name} is empty. Give a rate, or a mapping from inventory to rate.")
    levels = sorted(table)
    return np.array(levels), np.stack([table[level] for level in levels], 1)
