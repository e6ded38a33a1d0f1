"""Greeks, each by a method that is right for the contract."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfgmc.contracts import Book, Contract, PathContract
from torchfgmc.market import MarketModel
from torchfgmc.pricing.bumps import as_leaves, differentiable, jacobian, shifted_curve
from torchfgmc.pricing.dispatch import resolve
from torchfgmc.pricing.engine import BookResult, Engine, PriceResult
from torchfgmc.pricing.fourier import Fourier
from torchfgmc.pricing.monte_carlo import MonteCarlo, as_book
from torchfgmc.pricing.sampled_greeks import SampledGreeks


@dataclass(frozen=True)
class Greeks:
    """Derivatives of a price, or of a book's total. Each has a value and a stderr of ``[*batch, *strikes, ...]``.

    Attributes:
        value: The price.
        delta: In each price of the forward curve, along a last dimension that ``buckets`` names.
        gamma: The second derivative in a parallel shift of the curve; with named commodities, one for each.
        sensitivities: In each other parameter, by its name in ``model.named_parameters()``. A ``c_p`` or ``c_n``
            of 0 has none.
        method: 'fourier', 'pathwise' or 'differences'.
    """

    value: PriceResult
    delta: PriceResult
    gamma: PriceResult
    sensitivities: dict[str, PriceResult]
    buckets: list[str]
    method: str


def greeks(contract: Contract | Sequence[PathContract], model: MarketModel, engine: Engine | None = None) -> Greeks:
    """Delta by bucket, gamma and every parameter's sensitivity, with standard errors, in bounded memory.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> result = fg.greeks(fg.European(strike=30.0, maturity=1.0), model)
    >>> round(result.delta.value.item(), 4), sorted(result.sensitivities)
    (0.5701, ['b', 'rate', 'sigma', 'x0'])
    """
    contract, engine = resolve(contract, model, engine)
    book = as_book(contract)
    if not isinstance(engine, Fourier | MonteCarlo):
        raise ValueError(f"engine must be Fourier or MonteCarlo for greeks, but got {engine!r}.")
    with torch.inference_mode(False), torch.no_grad():
        prepared = model._prepared().detached()
        if isinstance(engine, Fourier):
            value, method = _headline(engine.price(contract, prepared)), "fourier"
            first, second = _exact(contract, prepared, engine)
        else:
            engine = engine._seeded()
            value = _headline(engine.price(contract, prepared))
            sampled = SampledGreeks(book, isinstance(contract, Book), prepared, engine, value.n_paths)
            (first, second), method = sampled.derivatives(), sampled.method

    def summary(groups: Tensor) -> PriceResult:
        """From ``[groups, *batch, columns, ...]``."""
        groups = groups.reshape(len(groups), *value.value.shape, *groups.shape[len(model.batch_shape) + 2 :])
        stderr = groups.std(0) / len(groups) ** 0.5 if len(groups) > 1 else torch.zeros_like(groups[0])
        return PriceResult(groups.mean(0).to(model.device), stderr.to(model.device), value.n_paths)

    delta = torch.cat([first.pop(prefix + "prices") for prefix in model._curve_names()], -1)
    names = [f"{name} " for name in model.commodities] or [""]
    return Greeks(
        value,
        summary(delta),
        summary(torch.stack(second, -1) if model.commodities else second[0]),
        {name: summary(groups) for name, groups in first.items()},
        [name + label for name, curve in zip(names, model._curves, strict=True) for label in curve.labels],
        method,
    )


def _headline(result: PriceResult) -> PriceResult:
    return result.total if isinstance(result, BookResult) else result


@torch.enable_grad()
def _exact(contract: Contract, model: MarketModel, engine: Fourier) -> tuple[dict[str, Tensor], list[Tensor]]:
    def columns(variant: MarketModel) -> Tensor:
        return _headline(engine.price(contract, variant)).value.reshape(*model.batch_shape, -1)

    leaves = as_leaves(model)
    first = jacobian(columns(leaves), differentiable(leaves))
    second = []
    for commodity in range(len(model._curves)):
        shift = {"shift": model.rate.new_zeros(model.batch_shape).requires_grad_()}
        slope = jacobian(columns(shifted_curve(model, commodity, shift["shift"])), shift, create_graph=True)
        second.append(jacobian(slope["shift"], shift)["shift"][None])
    return {name: value[None] for name, value in first.items()}, second
