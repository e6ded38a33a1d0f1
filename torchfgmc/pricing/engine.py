"""What an engine is, and what it gives."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from torch import Tensor

from torchfgmc._common.parameters import Device, as_device
from torchfgmc.contracts import Contract
from torchfgmc.market import MarketModel

HAS_DECISIONS = "it has exercise decisions, and so no payoff along a path"


@dataclass(frozen=True)
class PriceResult:
    """A present value, in the units of the forward curve.

    Attributes:
        value: ``[*batch, *strikes]``.
        stderr: Its standard error, which is 0 for an engine that does not sample.
        n_paths: How many paths were used, if any.
        error: The estimated error of an engine that approximates; else None.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> result = fg.price(fg.Asian(30.0, [0.5, 1.0]), model, fg.MonteCarlo(10_000, seed=0))
    >>> f"{result.value:.2f} +- {result.stderr:.2f}"
    '3.07 +- 0.05'
    """

    value: Tensor
    stderr: Tensor
    n_paths: int = 0
    error: Tensor | None = field(default=None, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class BookResult(PriceResult):
    """``value`` and ``stderr`` have an entry for one unit of each strike of each contract, in order.

    Attributes:
        total: The book in its quantities, with an error that allows for the shared paths.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> book = fg.Book([fg.European(30.0, 1.0), fg.Digital(35.0, 1.0)], quantities=[1, -2])
    >>> result = fg.price(book, model, fg.Fourier())
    >>> result.value.round(decimals=2).tolist(), round(result.total.value.item(), 2)
    ([4.21, 0.27], 3.67)
    """

    total: PriceResult


def headline(result: PriceResult) -> PriceResult:
    """A contract's price, or a book's total."""
    return result.total if isinstance(result, BookResult) else result


def device_name(device: Device | None) -> str | None:
    """Checked, and as plain data."""
    return None if device is None else str(as_device(device))


class Derivatives(NamedTuple):
    """Of a headline price. Each is ``[groups, *batch, columns, ...]``, and the groups' spread gives its error."""

    value: PriceResult
    first: dict[str, Tensor]  # by parameter
    second: list[Tensor]  # in a parallel shift of each curve
    method: str


class Engine(ABC):
    """A way to price contracts. A subclass writes ``price``, and says in ``obstacle`` what it does not take.

    Attributes:
        device: Where it works and puts its results; None for wherever the model is.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> fg.Fourier().obstacle(fg.Asian(30.0, [0.5, 1.0]), model)
    'it sums exponentials of several states'
    """

    device: str | None = None

    def placed(self, model: MarketModel) -> MarketModel:
        """The model, with this engine's device as that of its results. Its parameters stay where they are."""
        if self.device is None:
            return model
        model = copy.copy(model)
        model.placed_on = as_device(self.device)
        return model

    @abstractmethod
    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        """The contract's value, or a ValueError if this engine cannot price it."""

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        """Why this engine cannot price the contract under the model; None if it can."""
        return None

    def is_default_for(self, contract: Contract, model: MarketModel) -> bool:
        """Whether it should be used when no engine is named."""
        return self.obstacle(contract, model) is None

    def sized_for(self, contract: Contract, model: MarketModel) -> Self:
        """This engine, with settings that suit the contract, for when no engine is named."""
        return self

    def derivatives(self, contract: Contract, model: MarketModel) -> Derivatives:
        """What ``greeks`` is made from, under a detached float64 model."""
        raise ValueError(f"{self!r} has no derivatives, so greeks cannot use it. Leave the engine out.")

    def check_takes(self, contract: Contract, model: MarketModel) -> None:
        """Raise the ``obstacle`` as a ValueError, if there is one."""
        if reason := self.obstacle(contract, model):
            raise ValueError(
                f"{type(self).__name__} cannot price this {type(contract).__name__}: {reason}. Without an engine, "
                "torchfgmc.price picks one that can."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
