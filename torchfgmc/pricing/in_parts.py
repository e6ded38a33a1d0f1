"""A book that holds contracts with decisions, or PPAs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfgmc.contracts import PPA, Book, Contract, Swap
from torchfgmc.market import MarketModel
from torchfgmc.pricing.engine import BookResult, Derivatives, Engine, PriceResult, headline
from torchfgmc.pricing.on_the_curve import OnTheCurve


class InParts(Engine):
    """Prices the payoffs together, and each other contract alone: by ``engine`` if it can, and else by the default.

    A default engine takes the seed of ``engine``. A PPA is alone too, for the sake of its control variates. It then has
    no noise left for its hedges' to cancel, so the swaps beside it are valued on the curve.

    Parts may share their random numbers, so the total's errors are the sums of theirs, which is the most they can be.
    """

    def __init__(self, engine: Engine | None, default: Callable[[Contract, MarketModel], Engine]) -> None:
        self.engine = engine
        self._default = default
        self.seed = getattr(engine, "seed", None)
        self.device = engine.device if engine else None

    def _parts(self, book: Any, model: MarketModel) -> list[tuple[Contract, Engine, Tensor, list[int]]]:
        """Each with its engine, its quantity, and its positions in the book."""
        _, positions, others = book.split()
        ppas = [i for i in positions if isinstance(book.contracts[i], PPA)]
        swaps = [i for i in positions if ppas and type(book.contracts[i]) is Swap]
        rest = [i for i in positions if i not in ppas and i not in swaps] if ppas else positions
        parts = [(book.contracts[i], book.quantities[i], [i]) for i in (*others, *ppas)]
        for group in filter(None, (swaps, rest)):
            together = Book([book.contracts[i] for i in group], book.quantities[group])
            parts.append((together, book.quantities.new_ones(()), group))
        return [
            (part, OnTheCurve() if at is swaps else self._engine_for(part, model), quantity, at)
            for part, quantity, at in parts
        ]

    def _engine_for(self, part: Contract, model: MarketModel) -> Engine:
        if self.engine and not self.engine.obstacle(part, model):
            return self.engine
        engine = self._default(part, model)
        for name in "seed", "distributed":
            if hasattr(engine, name) and hasattr(self.engine, name):
                setattr(engine, name, getattr(self.engine, name))
        return engine

    def price(self, contract: Any, model: MarketModel) -> BookResult:
        parts = self._parts(contract, model)
        results = [engine.price(part, self.placed(model)) for part, engine, _, _ in parts]
        owners = [i for *_, positions in parts for i in positions for _ in range(contract.contracts[i].shape.numel())]
        order = sorted(range(len(owners)), key=owners.__getitem__)
        rows = [torch.stack(_figures(result)).reshape(3, -1) for result in results]
        value, stderr, error = torch.cat(rows, 1)[:, order]
        total = _total(results, [quantity for _, _, quantity, _ in parts])
        return BookResult(
            value, stderr.detach(), total.n_paths, error=None if total.error is None else error.detach(), total=total
        )

    def derivatives(self, contract: Any, model: MarketModel) -> Derivatives:
        parts = self._parts(contract, model)
        found = [engine.derivatives(part, model) for part, engine, _, _ in parts]
        quantities = [quantity for _, _, quantity, _ in parts]

        def combined(each: list[Tensor]) -> Tensor:
            """Two groups, whose mean and standard error are those of the sum."""
            pairs = list(zip(quantities, each, strict=True))
            mean = torch.stack([quantity * groups.mean(0) for quantity, groups in pairs]).sum(0)
            error = sum(q.abs() * groups.std(0) / len(groups) ** 0.5 for q, groups in pairs if len(groups) > 1)
            return torch.stack([mean - error, mean + error])

        return Derivatives(
            _total([one.value for one in found], quantities),
            {name: combined([one.first[name] for one in found]) for name in found[0].first},
            [combined(list(each)) for each in zip(*(one.second for one in found), strict=True)],
            ", ".join(dict.fromkeys(one.method for one in found)),
        )


def _figures(result: PriceResult) -> tuple[Tensor, Tensor, Tensor]:
    return result.value, result.stderr, torch.zeros_like(result.stderr) if result.error is None else result.error


def _total(results: list[PriceResult], quantities: list[Tensor]) -> PriceResult:
    values, stderrs, errors = (
        torch.stack(parts) for parts in zip(*(_figures(headline(one)) for one in results), strict=True)
    )
    held = torch.stack(quantities).to(values)
    has_error = any(one.error is not None for one in results)
    error = errors @ held.abs() if has_error else None
    return PriceResult(values @ held, stderrs @ held.abs(), max(one.n_paths for one in results), error=error)
