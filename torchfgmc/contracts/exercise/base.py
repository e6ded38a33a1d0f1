"""What the contracts with decisions share."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from typing import ClassVar

from torchfgmc.calendars.dates import Times, has_dates
from torchfgmc.calendars.payments import Payment, PaymentLag
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts.base import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.contracts.exercise.terms import Decisions, is_dated


class ExerciseContract(Contract, ABC):
    """The base of swing, storage, battery and plant. At each time the holder sees the prices, and chooses a move."""

    times: Times
    commodity: str | None
    payment_date: Payment
    term_of_the_past: ClassVar[str | None] = None  # the one that says where the holder stands today, if that matters

    def check_terms(self) -> None:
        """Raise a ValueError if they cannot be met. Dates are checked later, once a model gives their origin."""
        has_dated_terms = any(map(is_dated, vars(self).values()))
        has_dated_payment = isinstance(self.payment_date, PaymentLag) or has_dates(self.payment_date)
        if not (has_dates(self.times) or has_dated_terms or has_dated_payment):
            self.as_control_problem(Timeline())

    def as_control_problem(self, timeline: Timeline) -> ControlProblem:
        fix = f", or give the {type(self).__name__} its {self.term_of_the_past}" if self.term_of_the_past else ""
        decisions = Decisions.of(self.times, timeline, self.may_have_begun, fix)
        if decisions.n_past and (assumption := self._assumed_of_the_past(decisions)):
            first = timeline.describe(timeline.with_past(self.times)[0].item())
            warnings.warn(
                f"The {type(self).__name__} began on {first}, before the valuation date, and is valued as if "
                f"{assumption}",
                UserWarning,
                stacklevel=2,
            )
        problem = self.control_problem_at(decisions)
        return dataclasses.replace(problem, name=type(self).__name__, schedule=self.times)

    def _assumed_of_the_past(self, decisions: Decisions) -> str | None:
        """What is taken for granted about the times that are left out, and the term that would settle it."""
        if self.term_of_the_past is None or self.is_part_way:
            return None
        return f"nothing had been done so far. Give {self.term_of_the_past}= to say what has."

    @property
    def is_part_way(self) -> bool:
        """Whether the terms say where the holder stands today, so that past times can be left out."""
        return self.term_of_the_past is not None and getattr(self, self.term_of_the_past) is not None

    @property
    def may_have_begun(self) -> bool:
        """Whether past times are left out, and not refused."""
        return self.is_part_way

    @abstractmethod
    def control_problem_at(self, decisions: Decisions) -> ControlProblem:
        """Checked terms, or a ValueError if they cannot be met."""
