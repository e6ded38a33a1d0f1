"""What the contracts with decisions share."""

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
        term = self.term_of_the_past
        decisions = Decisions.of(self.times, timeline, self.is_part_way)
        first = getattr(self.times, "first_day", None)
        if term and not self.is_part_way and first is not None and timeline.years(first, signed=True) < 0:
            warnings.warn(
                f"The {type(self).__name__} began on {first}, before the valuation date, and is valued as if nothing "
                f"had been done so far. Give {term}= to say what has.",
                UserWarning,
                stacklevel=2,
            )
        return self.control_problem_at(decisions)

    @property
    def is_part_way(self) -> bool:
        """Whether the terms say where the holder stands today, so that past times can be left out."""
        return self.term_of_the_past is not None and getattr(self, self.term_of_the_past) is not None

    @abstractmethod
    def control_problem_at(self, decisions: Decisions) -> ControlProblem:
        """Checked terms, or a ValueError if they cannot be met."""
