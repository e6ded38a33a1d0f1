"""The power plant."""

import math
from typing import Literal

import numpy as np
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.payments import Payment, payment_times
from torchfgmc.contracts.control import CommitmentProblem
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.terms import ByDate, Decisions, as_plain
from torchfgmc.market.underlyings import Spot

_LONGEST_RUN = 2000  # decisions; each is a state


class PowerPlant(ExerciseContract):
    """In each period it is off, or runs between its least and most output.

    A unit of fuel costs f = fuel price + ``fuel_surcharge`` + ``carbon_intensity`` x carbon price. A MWh of output
    earns the power price - ``heat_rate`` f - ``variable_cost``, and a start costs ``start_cost`` + ``start_fuel`` f in
    its first running period. Every ``ByDate`` term is one number, one for each time, or a Series by date.

    Args:
        times: The starts of evenly spaced periods, such as hours.
        heat_rate: Units of fuel for a MWh of power; 1 / efficiency if fuel is priced by the MWh.
        min_output, max_output: In MW, while it runs.
        min_up, min_down: The least hours that it stays on after a start, and off after a stop. The end binds nothing.
        start_cost, start_fuel: The cash and the fuel that a start takes.
        fuel_surcharge: Added to the fuel price, as for transport.
        fuel: The name of the fuel's commodity, or a fixed price ``ByDate``.
        carbon_price: For a tonne: ``ByDate``, or the name of a commodity.
        carbon_intensity: Tonnes for a unit of fuel; about 0.2 for a MWh of gas.
        variable_cost: Cash for each MWh of output.
        start_state: 'off' or 'on', before the first period.
        hours_in_state: How long it has been so. By default, long enough to change at once.
        commodity: The name of the power price. It is 'power' by default, unless that is the only price needed.
        payment_date: When power, fuel and carbon at market prices are paid for.

    >>> import torchfgmc as fg
    >>> plant = fg.PowerPlant([0.0, 1 / 8760, 2 / 8760], heat_rate=2, min_output=5, max_output=10, start_cost=80)
    >>> fg.dispatch(plant, {"power": [70.0, 55.0, 80.0], "gas": [30.0, 30.0, 30.0]}).volume.round().tolist()
    [10.0, 5.0, 10.0]
    """

    def __init__(
        self,
        times: Times,
        heat_rate: ByDate,
        min_output: ByDate,
        max_output: ByDate,
        min_up: float = 0.0,
        min_down: float = 0.0,
        start_cost: ByDate = 0.0,
        start_fuel: ByDate = 0.0,
        fuel_surcharge: ByDate = 0.0,
        *,
        fuel: str | ByDate = "gas",
        carbon_price: str | ByDate = 0.0,
        carbon_intensity: float = 0.0,
        variable_cost: ByDate = 0.0,
        start_state: Literal["off", "on"] = "off",
        hours_in_state: float | None = None,
        commodity: str | None = None,
        payment_date: Payment = None,
    ) -> None:
        if isinstance(start_state, bool):  # as YAML reads on and off
            start_state = "on" if start_state else "off"
        check_choice("start_state", start_state, ("off", "on"))
        self.times, self.commodity, self.payment_date = times, commodity, payment_date
        self.heat_rate = as_plain("heat_rate", heat_rate)
        self.variable_cost = as_plain("variable_cost", variable_cost)
        self.min_output = as_plain("min_output", min_output)
        self.max_output = as_plain("max_output", max_output)
        self.min_up = as_number("min_up", min_up)
        self.min_down = as_number("min_down", min_down)
        self.start_cost = as_plain("start_cost", start_cost)
        self.start_fuel = as_plain("start_fuel", start_fuel)
        self.fuel = as_plain("fuel", fuel)
        self.fuel_surcharge = as_plain("fuel_surcharge", fuel_surcharge)
        self.carbon_price = as_plain("carbon_price", carbon_price)
        self.carbon_intensity = as_number("carbon_intensity", carbon_intensity)
        self.start_state = start_state
        self.hours_in_state = None if hours_in_state is None else as_number("hours_in_state", hours_in_state)
        if not self.carbon_intensity and not (isinstance(self.carbon_price, int | float) and self.carbon_price == 0):
            raise ValueError("carbon_price needs a carbon_intensity, in tonnes for a unit of fuel: about 0.2 for gas.")
        self.check_terms()

    @property
    def may_have_begun(self) -> bool:
        return self.hours_in_state is not None

    def _assumed_of_the_past(self, decisions: Decisions) -> str | None:
        if self.hours_in_state is not None:
            return None
        return f"it had long been {self.start_state}. Give start_state= and hours_in_state= to say how it stands now."

    def control_problem_at(self, decisions: Decisions) -> CommitmentProblem:
        times = decisions.times
        n = len(decisions.times)
        hours = float(decisions.hours()[0])
        for t in np.flatnonzero(np.abs(8760 * times.diff().numpy() - hours) > 1e-3)[:1]:
            raise ValueError(
                f"A plant's times must be evenly spaced, but {decisions.name(t + 1)} is not {hours:g} hours after the "
                "one before. Fill the gap, and if it is a clock change, give the times their time zone."
            )

        def term(name: str, constraint: constraints.Constraint = constraints.nonnegative) -> np.ndarray:
            return decisions.values(name, getattr(self, name), constraint)

        outputs = hours * np.stack([term("min_output"), term("max_output")], 1)
        for t in np.flatnonzero(outputs[:, 0] > outputs[:, 1])[:1]:
            raise ValueError(f"min_output is above max_output at {decisions.name(t)}. For an outage, set both to 0.")
        shares = {"fuel": 1.0, "carbon_price": self.carbon_intensity}
        traded = [name for name in shares if isinstance(getattr(self, name), str)]
        fixed = sum(shares[name] * term(name, constraints.real) for name in shares if name not in traded)
        burnt = [
            np.zeros(n),
            *(np.full(n, shares[name]) for name in traded),
            fixed + term("fuel_surcharge", constraints.real),
        ]
        running, starting = (-term(name)[:, None] * np.stack(burnt, 1) for name in ("heat_rate", "start_fuel"))
        running[:, 0] = 1
        running[:, -1] -= term("variable_cost", constraints.real)
        starting[:, -1] -= term("start_cost")

        up, down = (max(math.ceil(least / hours - 1e-6), 1) for least in (self.min_up, self.min_down))
        if max(up, down) > _LONGEST_RUN:
            raise ValueError(f"min_up and min_down may be at most {_LONGEST_RUN * hours:g} hours. Lower them.")
        longest = up if self.start_state == "on" else down
        age = longest if self.hours_in_state is None else min(max(int(self.hours_in_state / hours + 1e-6), 1), longest)
        return CommitmentProblem(
            times=times,
            clock=decisions.clock,
            hours=decisions.hours(),
            prices=(
                Spot(self.commodity or ("power" if traded else None)),
                *(Spot(getattr(self, one)) for one in traded),
            ),
            margin=running[:, :-1],
            spot_paid_at=payment_times(self.payment_date, times, decisions.timeline),
            fixed_paid_at=times,
            titles=("output, MWh", "share of the time running"),
            outputs=outputs,
            running=running,
            starting=starting,
            least_up=up,
            least_down=down,
            is_running=self.start_state == "on",
            age=age,
        )
