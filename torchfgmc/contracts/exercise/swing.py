"""The swing option."""

import warnings
from collections.abc import Mapping

import numpy as np
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.payments import Payment, payment_times
from torchfgmc.contracts.control import RELATIVE_SLACK, LevelProblem, Side
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.monthly import with_monthly_limits
from torchfgmc.contracts.exercise.terms import ByDate, Decisions, as_plain
from torchfgmc.contracts.index import Kind
from torchfgmc.market.indices import MonthlyIndex
from torchfgmc.market.underlyings import Spot, Underlying


class Swing(ExerciseContract):
    """At each time, take between ``min_daily`` and ``max_daily`` units, each paying S - strike (a put: strike - S).

    Args:
        strike: One price, a list with one for each time, or a Series or mapping by date.
        times: The decisions, in years or as dates.
        min_rights, max_rights: The least and most number of swings from ``min_daily`` to ``max_daily``. Part of a
            swing uses part of a right. ``max_rights=1`` is a Bermudan option.
        min_daily, max_daily: Volumes, given likewise.
        min_total, max_total: The limits as volumes over the whole term, in place of rights.
        penalty: Lets the total fall short of its minimum, at this cost a unit, paid at the last time.
        excess_penalty: Lets it pass its maximum, likewise.
        kind: 'call' to buy at the strike, or 'put' to sell.
        commodity: Which price of a ``MultiCommodityModel``.
        payment_date: When each decision is settled: a time, one for each decision, or a ``PaymentLag``.
        min_monthly, max_monthly: Limits on the volume of each calendar month: one number, or a mapping or Series with
            a date in each month.
        strike_index: A price that the strike follows, so that it is ``strike`` + ``index_weight`` x the index: the
            name of a commodity, a ``Future`` or a ``MonthlyIndex``.
        index_weight: Given like ``strike``.
        bid_ask: The ask less the bid. Each unit pays half of it less.
        taken: For a contract that is part-way through: the whole volume so far. Times before today are then left out.
        taken_this_month: The part of it that counts against this month's limits.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5), forward_curve=20.0)
    >>> swing = fg.Swing(strike=20.0, times=[day / 365 for day in range(1, 61)], max_rights=15)
    >>> round(fg.price(swing, model).value.item(), 1)
    42.1
    """

    term_of_the_past = "taken"

    def __init__(
        self,
        strike: ByDate,
        times: Times,
        min_rights: float | None = None,
        max_rights: float | None = None,
        min_daily: ByDate = 0.0,
        max_daily: ByDate = 1.0,
        min_total: float | None = None,
        max_total: float | None = None,
        penalty: float | None = None,
        excess_penalty: float | None = None,
        kind: Kind = "call",
        commodity: str | None = None,
        *,
        payment_date: Payment = None,
        min_monthly: float | Mapping[Time, float] | None = None,
        max_monthly: float | Mapping[Time, float] | None = None,
        strike_index: str | Underlying | MonthlyIndex | None = None,
        index_weight: ByDate = 1.0,
        bid_ask: ByDate = 0.0,
        taken: float | None = None,
        taken_this_month: float | None = None,
    ) -> None:
        if not isinstance(strike_index, str | Underlying | MonthlyIndex | None):
            raise ValueError(f"strike_index must be a commodity, a Future or a MonthlyIndex, but got {strike_index!r}.")
        self.min_monthly = as_plain("min_monthly", min_monthly, may_be_monthly=True)
        self.max_monthly = as_plain("max_monthly", max_monthly, may_be_monthly=True)
        self.strike_index = strike_index
        self.index_weight = as_plain("index_weight", index_weight)
        self.bid_ask = as_plain("bid_ask", bid_ask)
        self.taken = taken
        self.taken_this_month = taken_this_month
        check_choice("kind", kind, ("call", "put"))
        self.times, self.kind, self.commodity, self.payment_date = times, kind, commodity, payment_date
        self.strike = as_plain("strike", strike)
        self.min_rights = min_rights
        self.max_rights = max_rights
        self.min_total = min_total
        self.max_total = max_total
        self.min_daily = as_plain("min_daily", min_daily)
        self.max_daily = as_plain("max_daily", max_daily)
        self.penalty, self.excess_penalty = penalty, excess_penalty
        self.check_terms()

    def _limit(self, side: str, base: np.ndarray, width: np.ndarray, n_past: int) -> tuple[str, float] | None:
        """The limit as the user wrote it, and as a volume still to come above the daily minimums."""
        taken = as_number("taken", self.taken or 0.0)
        rights = getattr(self, f"{side}_rights")
        total = getattr(self, f"{side}_total")
        if rights is not None and total is not None:
            raise ValueError(f"{side}_rights={rights} and {side}_total={total} set the same limit. Give one of them.")
        if total is not None:
            return f"{side}_total={total}", as_number(f"{side}_total", total) - base.sum() - taken
        if rights is None:
            return None
        if (width[width > 0] < width.max() * (1 - RELATIVE_SLACK)).any():
            raise ValueError(f"{side}_rights needs the same max_daily - min_daily at every time. Use {side}_total.")
        if n_past and base.any() and not isinstance(self.min_daily, int | float):
            raise ValueError(f"{side}_rights with taken needs one min_daily for all times. Use {side}_total.")
        if taken and base.any() and not n_past:
            warnings.warn(
                f"The times have no past dates, so all of taken={taken:g} counts against {side}_rights, and none of it "
                "as min_daily. If that is not so, give the times from the contract's first date.",
                stacklevel=2,
            )
        return f"{side}_rights={rights}", as_number(f"{side}_rights", rights) * width.max() - (taken - n_past * base[0])

    def control_problem_at(self, decisions: Decisions) -> LevelProblem:
        times, n = decisions.times, len(decisions.times)
        base = decisions.values("min_daily", self.min_daily)
        most = decisions.values("max_daily", self.max_daily)
        slack = RELATIVE_SLACK * most.sum()
        for t in np.flatnonzero(base > most * (1 + RELATIVE_SLACK))[:1]:
            raise ValueError(
                f"min_daily is {base[t]:g} at {decisions.name(t)}, above max_daily, {most[t]:g}. Lower it."
            )
        width = np.maximum(most - base, 0)
        taken = np.concatenate([[0], width.cumsum()])
        n_past = decisions.n_past if self.is_part_way else 0
        minimum, maximum = (self._limit(side, base, width, n_past) for side in ("min", "max"))
        if minimum and maximum and minimum[1] > maximum[1] + slack:
            raise ValueError(f"{minimum[0]} is above {maximum[0]}, so no total at {decisions.name(-1)} meets both.")

        floor, cap, penalties = 0.0, taken[-1], []
        for name, limit, side in (("penalty", minimum, -1), ("excess_penalty", maximum, 1)):
            if getattr(self, name) is not None:
                if limit is None:
                    bound = "min" if side < 0 else "max"
                    raise ValueError(f"{name} has no limit to apply to. Give {bound}_rights or {bound}_total.")
                penalties.append((float(limit[1]), side, -as_number(name, getattr(self, name))))
        if minimum and self.penalty is None:
            if minimum[1] > cap + slack:
                raise ValueError(
                    f"{minimum[0]} cannot be met: it needs {minimum[1] + base.sum():.10g} units, and max_daily allows "
                    f"{most.sum():.10g} by {decisions.name(-1)}. Lower it, add times, or give a penalty."
                )
            floor = minimum[1]
        if maximum and self.excess_penalty is None:
            allowed = maximum[1] + base.sum()
            for t in np.flatnonzero(base.cumsum() > allowed + slack)[:1]:
                raise ValueError(
                    f"{maximum[0]} cannot be met: min_daily adds up to {base[: t + 1].sum():.10g} by "
                    f"{decisions.name(t)}. Raise it, or give an excess_penalty."
                )
            cap = max(maximum[1], 0.0)

        upper = np.minimum(taken, cap)
        lower = np.clip(floor - (taken[-1] - taken), 0, upper)
        sign = 1.0 if self.kind == "call" else -1.0
        nothing = np.zeros(n)
        strike = decisions.values("strike", self.strike, constraints.real)
        paid_at = payment_times(self.payment_date, times, decisions.timeline)
        prices: list[Underlying | MonthlyIndex] = [Spot(self.commodity)]
        margin = np.ones((n, 1))
        if self.strike_index is not None:
            prices.append(Spot(self.strike_index) if isinstance(self.strike_index, str) else self.strike_index)
            margin = np.column_stack([margin, -decisions.values("index_weight", self.index_weight, constraints.real)])
        has_months = self.min_monthly is not None or self.max_monthly is not None
        problem = LevelProblem(
            times=times,
            clock=decisions.clock,
            prices=tuple(prices),
            margin=margin,
            spot_paid_at=paid_at,
            fixed_paid_at=paid_at,
            titles=("volume taken", "total taken"),
            triggers={} if has_months or len(prices) > 1 else {"exercise": 1},
            lower=torch.from_numpy(lower),
            upper=torch.from_numpy(upper),
            knots=times.new_zeros(1),
            up=Side.of(width[:, None], sign * margin, -sign * strike - decisions.values("bid_ask", self.bid_ask) / 2),
            down=Side.of(nothing[:, None], 0 * margin, nothing),
            base=torch.from_numpy(base),
            kept=times.new_ones(n),
            holding=times.new_zeros(n),
            penalties=tuple(penalties),
        )
        if not has_months:
            return problem
        if n_past and self.taken_this_month is None:
            raise ValueError("Monthly limits on a swing that is part-way through need taken_this_month. Give it, or 0.")
        so_far = as_number("taken_this_month", self.taken_this_month or 0.0)
        has_totals = minimum is not None or maximum is not None
        return with_monthly_limits(problem, decisions, (self.min_monthly, self.max_monthly), so_far, has_totals)
