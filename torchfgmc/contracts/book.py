"""Contracts held together."""

from torch import Tensor

from torchfgmc._common.checks import as_finite
from torchfgmc.contracts.base import Contract, Holding, PathContract


class Book(Contract):
    """Contracts that are held together. Those with a payoff along a path are priced on one set of paths.

    ``quantities`` has one number a contract, negative for a short position; by default, 1 of each. A contract with
    several strikes is held in that quantity at each.

    Args:
        contracts: Any single contracts.
        quantities: Their positions.

    >>> import torchfgmc as fg
    >>> Book([fg.European(30.0, 1.0), fg.European(35.0, 1.0)], quantities=[1, -1]).quantities.tolist()
    [1.0, -1.0]
    """

    is_book = True

    def __init__(self, contracts: list[Contract], quantities: list[float] | Tensor | None = None) -> None:
        self.contracts = list(contracts)
        if not self.contracts:
            raise ValueError("contracts is empty. A book needs at least one.")
        for i, contract in enumerate(self.contracts):
            if not isinstance(contract, Contract) or contract.is_book:
                raise ValueError(f"contracts[{i}] is a {type(contract).__name__}, but a book holds single contracts.")
        if getattr(getattr(quantities, "index", None), "is_monotonic_increasing", True) is False:
            raise ValueError(
                "quantities is a Series whose index is not in order, so it is unclear which contract each belongs to. "
                "Give a list, in the order of contracts."
            )
        self.quantities = as_finite("quantities", [1.0] * len(self.contracts) if quantities is None else quantities)
        if self.quantities.shape != (len(self.contracts),):
            raise ValueError(
                f"quantities needs one number for each of {len(self.contracts)} contracts, "
                f"but has shape {list(self.quantities.shape)}."
            )

    def as_holding(self) -> Holding | None:
        payoffs, _, others = self.split()
        return None if others else Holding(payoffs, self.quantities)

    def split(self) -> tuple[list[PathContract], list[int], list[int]]:
        """The contracts with a payoff along a path, their positions, and the positions of those with decisions."""
        found = {i: one for i, one in enumerate(self.contracts) if isinstance(one, PathContract)}
        return list(found.values()), list(found), [i for i in range(len(self.contracts)) if i not in found]
