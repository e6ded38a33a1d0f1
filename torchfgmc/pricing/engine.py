"""What an engine is, and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchfgmc.contracts import Contract
from torchfgmc.market import MarketModel


@dataclass(frozen=True)
class PriceResult:
    """A present value, in the units of the forward curve.

    Attributes:
        value: ``[*batch, *strikes]``.
        stderr: Its standard error, which is 0 for an engine that does not sample.
        n_paths: How many paths were used, if any.
    """

    value: Tensor
    stderr: Tensor
    n_paths: int = 0


@dataclass(frozen=True, kw_only=True)
class BookResult(PriceResult):
    """``value`` and ``stderr`` have an entry for one unit of each strike of each contract, in order.

    Attributes:
        total: The book in its quantities, with an error that allows for the shared paths.
    """

    total: PriceResult


class Engine(ABC):
    """A way to price contracts."""

    @abstractmethod
    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        """The contract's value, or a ValueError if this engine cannot price it."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
