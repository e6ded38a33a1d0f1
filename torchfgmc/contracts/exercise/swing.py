"""The swing option."""

import numpy as np
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.payments import Payment, payment_times
from torchfgmc.contracts.control import RELATIVE_SLACK, ControlProblem, Side
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.terms import ByDate, Decisions, as_plain
from torchfgmc.contracts.index import Kind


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
        commodity: Which price of a ``MultiCommodityModel``.
        payment_date: When each decision is settled: a time, one for each decision, or a ``PaymentLag``.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5), forward_curve=20.0)
    >>> swing = fg.Swing(strike=20.0, times=[day / 365 for day in range(1, 61)], max_rights=15)
    >>> round(fg.price(swing, model).value.item(), 1)
    42.1
    """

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
    ) -> None:
        check_choice("kind", kind, ("call", "put"))
        self.times, self.kind, self.commodity, self.payment_date = times, kind, commodity, payment_date
        self.strike = as_plain("strike", strike)
        self.min_rights, self.max_rights, self.min_total, self.max_total = min_rights, max_rights, min_total, max_total
        self.min_daily, self.max_daily = as_plain("min_daily", min_daily), as_plain("max_daily", max_daily)
        self.penalty, self.excess_penalty = penalty, excess_penalty
        self.check_terms()

    def _limit(self, side: str, base: np.ndarray, width: np.ndarray) -> tuple[str, float] | None:
        """The limit as the user wrote it, and as a volume above the daily minimums."""
        rights, total = getattr(self, f"{side}_rights"), getattr(self, f"{side}_total")
        if rights is not None and total is not None:
            raise ValueError(f"{side}_rights={rights} and {side}_total={total} set the same limit. Give one of them.")
        if total is not None:
            return f"{side}_total={total}", as_number(f"{side}_total", total) - base.sum()
        if rights is None:
            return None
        if (width[width > 0] < width.max() * (1 - RELATIVE_SLACK)).any():
            raise ValueError(f"{side}_rights needs the same max_daily - min_daily at every time. Use {side}_total.")
        return f"{side}_rights={rights}", as_number(f"{side}_rights", rights) * width.max()

    def control_problem_at(self, decisions: Decisions) -> ControlProblem:
        times, n = decisions.times, len(decisions.times)
        base, most = decisions.values("min_daily", self.min_daily), decisions.values("max_daily", self.max_daily)
        slack = RELATIVE_SLACK * most.sum()
        for t in np.flatnonzero(base > most * (1 + RELATIVE_SLACK))[:1]:
            raise ValueError(
                f"min_daily is {base[t]:g} at {decisions.name(t)}, above max_daily, {most[t]:g}. Lower it."
            )
        width = np.maximum(most - base, 0)
        taken = np.concatenate([[0], width.cumsum()])
        minimum, maximum = self._limit("min", base, width), self._limit("max", base, width)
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
        sign, nothing = 1.0 if self.kind == "call" else -1.0, np.zeros(n)
        strike = decisions.values("strike", self.strike, constraints.real)
        paid_at = payment_times(self.payment_date, times, decisions.timeline)
        return ControlProblem(
            times,
            lower=torch.from_numpy(lower),
            upper=torch.from_numpy(upper),
            knots=times.new_zeros(1),
            up=Side.of(width[:, None], np.full(n, sign), -sign * strike),
            down=Side.of(nothing[:, None], nothing, nothing),
            base=torch.from_numpy(base),
            triggers={"exercise": 1},
            commodity=self.commodity,
            spot_paid_at=paid_at,
            fixed_paid_at=paid_at,
            penalties=tuple(penalties),
        )
