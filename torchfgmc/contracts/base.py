"""What every contract has in common."""

import copy
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchfgmc._common.checks import as_finite, check_choice, refuse_dated_index
from torchfgmc._common.hooks import alias_hooks, depth_of
from torchfgmc.calendars.dates import Time, Times, has_dates
from torchfgmc.calendars.grids import as_grid
from torchfgmc.calendars.payments import Payment
from torchfgmc.calendars.timeline import Timeline, year_fractions
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.contracts.index import Declarations, Kind, moneyness
from torchfgmc.market.underlyings import Spot, Underlying

Step = Callable[[Tensor], Tensor]

_RELEASED_HOOKS = {
    "_cash": "cash_flows",
    "_index": "index_of",
    "_observe": "set_fixings",
    "_moneyness": "moneyness_of",
    "_is_continuous": "is_continuous",
    "_marks_its_jumps": "marks_its_jumps",
    "_pays_each_time": "pays_each_time",
}
_PAYOFF_HOOKS = ("payoff", "cash_flows", "index_of", "moneyness_of", "pays_each_time")


def unit_step(margin: Tensor) -> Tensor:
    return (margin > 0).to(margin.dtype)


class Holding(NamedTuple):
    contracts: list["PathContract"]
    quantities: Tensor  # [contracts]


class Contract:
    """Anything that ``price`` takes. It is either a holding of payoffs along a path, or a control problem.

    >>> import torchfgmc as fg
    >>> fg.European(30.0, 1.0).as_holding() is None, fg.Swing(30.0, [0.5, 1.0]).as_holding() is None
    (False, True)
    """

    is_book: ClassVar[bool] = False  # whether results list its parts, beside their total
    shape: torch.Size = torch.Size()

    def as_holding(self) -> Holding | None:
        """Its payoffs along a path; None if its holder makes decisions."""
        return None

    def as_control_problem(self, timeline: Timeline) -> ControlProblem | None:
        """Its holder's decisions; None if there are none."""
        return None

    def __setattr__(self, name: str, value: Any) -> None:
        """A change to one of the terms builds the contract again, so that nothing derived from it goes stale."""
        builder = self._builder() if name in vars(self) else None
        terms = inspect.signature(builder).parameters if builder else {}
        if builder is None or name not in terms:
            super().__setattr__(name, value)
            return
        fresh = object.__new__(type(self))
        builder.__init__(fresh, **{term: getattr(self, term) for term in terms} | {name: value})
        vars(self).update(vars(fresh))

    def _builder(self) -> Any:
        """The nearest of the library's classes with an ``__init__``, which keeps its arguments by name."""
        ours = (kind for kind in type(self).__mro__ if kind.__module__.startswith("torchfgmc."))
        return next((kind for kind in ours if "__init__" in vars(kind)), None)


class PathContract(Contract, ABC):
    """A contract that pays a function of some prices at some times, with no decisions on the way.

    A subclass calls ``set_fixings`` and writes ``cash_flows``. It may also write ``declare``.

    >>> import torchfgmc as fg
    >>> class Range(fg.PathContract):
    ...     def __init__(self, times):
    ...         self.set_fixings(times, [fg.Spot()])
    ...     def cash_flows(self, prices, step):
    ...         return (prices[0].amax(-1) - prices[0].amin(-1))[..., None, None]
    >>> Range([0.5, 1.0]).payoff(torch.tensor([35.0, 33.0])).item()
    2.0

    Attributes:
        times: When the prices are fixed, in years or as dates.
        underlyings: Which prices.
        shape: ``()``, or ``(n,)`` for a list of strikes.
        payment_date: When it pays: a time, one for each payment, or a ``PaymentLag``. By default, at the fixing.
        pays_each_time: Whether there is a payment for each fixing, or else one, for the last.
        is_continuous: Whether the payoff is free of jumps in the prices.
        marks_its_jumps: If not, whether each jump goes through the ``step`` that ``cash_flows`` is given.
    """

    times: Times | Time
    underlyings: tuple[Underlying, ...]
    payment_date: Payment = None
    pays_each_time: bool = False
    is_continuous: bool = True
    marks_its_jumps: bool = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        alias_hooks(cls, _RELEASED_HOOKS)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "times" and "times" in vars(self) and "maturity" in vars(self):
            super().__setattr__("maturity", value)
        super().__setattr__(_RELEASED_HOOKS.get(name, name), value)

    def set_fixings(self, times: Times | Time, underlyings: Sequence[Underlying | None], name: str = "times") -> None:
        """Check and keep ``times`` and ``underlyings``, where None is the spot. Errors call the times ``name``."""
        if not has_dates(times):  # dates are checked once a model gives their origin
            as_grid(year_fractions(times, None, name), name)
        chosen = tuple(Spot() if item is None else item for item in underlyings)
        for item in chosen:
            if not isinstance(item, Underlying):
                raise ValueError(f"underlying must be a Spot, a Forward or a Future, but got {item!r}.")
        vars(self).update(times=times, underlyings=chosen)

    @abstractmethod
    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        """``[..., payments, strikes]``, undiscounted, from one ``[..., times]`` for each underlying.

        ``step(margin)`` is 1 where the margin is above 0, and else 0. Jumps that go through it get the right Greeks.
        """

    def declare(self) -> Declarations:
        """What is known of ``cash_flows``. It lapses in a subclass that changes the payoff, unless said again."""
        return Declarations()

    def payoff(self, *prices: Tensor) -> Tensor:
        """The undiscounted sum of the payments, ``[..., *shape]``, from one ``[..., times]`` for each underlying."""
        if len(prices) != len(self.underlyings):
            raise ValueError(f"payoff needs prices of {len(self.underlyings)} underlyings, but got {len(prices)}.")
        if not has_dates(self.times):
            n_times = year_fractions(self.times).numel()
            if any(price.shape[-1:] != (n_times,) for price in prices):
                raise ValueError(f"prices must end in {n_times} times, but have shape {list(prices[0].shape)}.")
        cash = self.cash_flows(prices, unit_step).sum(-2)
        return cash.reshape((*cash.shape[:-1], *self.shape))

    # Engines use only what follows, which allows for whatever a subclass has overridden.

    def as_holding(self) -> Holding:
        return Holding([self], torch.ones(1, dtype=torch.float64, device="cpu"))

    def as_of(self, timeline: Timeline) -> "PathContract":
        """What is left of it on the valuation date. A warning says so if that leaves out something that matters."""
        if getattr(self.times, "period", None) is None or (self.pays_each_time and self.payment_date is None):
            return self
        first = timeline.with_past(self.times)[0].item()
        if first < 0:
            lost = "what they are still to pay" if self.pays_each_time else "whatever happened at them"
            warnings.warn(
                f"The {type(self).__name__} began on {timeline.describe(first)}, before the valuation date. Its past "
                f"fixings are left out, and so is {lost}.",
                stacklevel=2,
            )
        return self

    def with_attributes(self, **attributes: Any) -> Self:
        """A copy that is neither checked nor built again."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    @property
    def declarations(self) -> Declarations:
        is_current = depth_of(self, "declare") <= depth_of(self, *_PAYOFF_HOOKS)
        return self.declare() if is_current else Declarations()

    @property
    def has_hidden_jumps(self) -> bool:
        """Whether the payoff may jump where no ``step`` shows it, so that its pathwise gradient may be wrong."""
        if self._has_own_payoff:
            return not (self.is_continuous and depth_of(self, "is_continuous") <= depth_of(self, "payoff"))
        return not (self.is_continuous or self.marks_its_jumps)

    @property
    def _has_own_payoff(self) -> bool:
        return "payoff" in vars(self) or type(self).payoff is not PathContract.payoff

    def payments_on(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        """``cash_flows``, or ``payoff`` in its shape if a subclass has written that."""
        if not self._has_own_payoff:
            return self.cash_flows(prices, step)
        if self.pays_each_time and prices[0].shape[-1] > 1:
            raise ValueError(
                f"{type(self).__name__} overrides payoff, which is a sum of payments at different times, so they "
                "cannot be discounted. Override cash_flows instead."
            )
        return self.payoff(*(price.clone() for price in prices)).reshape(*prices[0].shape[:-1], 1, -1)


alias_hooks(PathContract, _RELEASED_HOOKS)


class Option(PathContract):
    """A call or put on an index of the prices. A subclass calls ``set_fixings`` and writes ``index_of``.

    Args:
        strike: One price, or a list for several options at once.
        kind: 'call' or 'put'.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> import torchfgmc as fg
    >>> class OnTheHighest(fg.Option):
    ...     def __init__(self, strike, times):
    ...         super().__init__(strike, "call")
    ...         self.set_fixings(times, [fg.Spot()])
    ...     def index_of(self, prices):
    ...         return prices[0].amax(-1, keepdim=True)
    >>> OnTheHighest(30.0, [0.5, 1.0]).payoff(torch.tensor([35.0, 33.0])).item()
    5.0
    """

    def __init__(self, strike: float | list[float] | Tensor, kind: Kind, payment_date: Payment = None) -> None:
        check_choice("kind", kind, ("call", "put"))
        refuse_dated_index("strike", strike, "A list of strikes is a list of options: put one for each date in a Book.")
        self.strike = as_finite("strike", strike)
        self.kind = kind
        self.payment_date = payment_date
        if self.strike.ndim > 1 or not self.strike.numel():
            raise ValueError(f"strike must be a number or a list of them, but has shape {list(self.strike.shape)}.")
        self.shape = self.strike.shape

    def index_of(self, prices: Sequence[Tensor]) -> Tensor:
        """``[..., payments]`` from one ``[..., times]`` for each underlying."""
        return prices[0]

    def moneyness_of(self, index: Tensor) -> Tensor:
        """``[..., strikes]``: how far the index is in the money."""
        return moneyness(index, self.strike, self.kind)

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        return torch.relu(self.moneyness_of(self.index_of(prices)))


def check_one_time(maturity: Time) -> None:
    if isinstance(maturity, list | tuple) or getattr(maturity, "ndim", 0) > 0:
        raise ValueError(
            f"maturity must be one time, but got {maturity!r:.80}. For several, use a Book or OptionStrip."
        )
