"""Value at risk and expected shortfall of a book, path by path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, check_memory
from torchfgmc._common.parameters import delivered
from torchfgmc.contracts import Contract, PathContract
from torchfgmc.contracts.base import Holding
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.pricing.defaults import resolve
from torchfgmc.pricing.engine import PriceResult
from torchfgmc.pricing.fixings import holding_of
from torchfgmc.pricing.monte_carlo import MonteCarlo
from torchfgmc.pricing.valuation import Valuation, check_finite
from torchfgmc.processes.options import chunks
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

_FEWEST_IN_TAIL = 20


@dataclass(frozen=True)
class Risk:
    """Losses of a book held to expiry, discounted to today and measured from its value. Each is ``[*batch]``.

    Attributes:
        value: The book's mean discounted payoff.
        var: The loss that is exceeded with probability 1 - level.
        expected_shortfall: The mean loss in that worst share of the paths.
        pnl: ``[*batch, n_paths]``, each path's discounted payoff less the value.
    """

    value: PriceResult
    var: PriceResult
    expected_shortfall: PriceResult
    pnl: Tensor


@torch.no_grad()
def risk(
    contract: Contract | Sequence[PathContract],
    model: MarketModel,
    level: float = 0.99,
    n_paths: float = 10**6,
    seed: int | None = None,
) -> Risk:
    """VaR and expected shortfall of a contract or a ``Book``, with standard errors, under the model's own measure.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4), forward_curve=30.0)
    >>> short_call = fg.risk(fg.Book([fg.European(30.0, 1.0)], quantities=[-1]), model, n_paths=10**4, seed=0)
    >>> bool(short_call.expected_shortfall.value > short_call.var.value > 0)
    True
    """
    holding, n = holding_of(resolve(contract, model, MonteCarlo())[0]), as_count("n_paths", n_paths)
    if not 0.5 <= level < 1:
        raise ValueError(f"level must be at least 0.5 and below 1, such as 0.99, but got {level!r}.")
    fewest = math.ceil(round(_FEWEST_IN_TAIL / (1 - level), 6))
    if n < fewest:
        raise ValueError(f"n_paths={n} leaves too few beyond level={level}. Use {fewest} or more.")
    payoff = _payoffs(holding, model.prepare(), n, resolve_seed(seed))
    value = payoff.mean(-1)
    loss = value[..., None] - payoff
    rank, spread = math.ceil(level * n), math.ceil(math.sqrt(n * level * (1 - level)))
    below, var, above = (loss.kthvalue(k, -1).values for k in (rank - spread, rank, min(rank + spread, n)))
    excess = torch.relu(loss - var[..., None]) / (1 - level)
    sparsity = (above - below) * n / (2 * spread)  # one over the density at the VaR

    def estimate(figure: Tensor, influence: Tensor) -> PriceResult:
        return PriceResult(
            delivered(figure, model.device), delivered(influence.std(-1) / math.sqrt(n), model.device), n
        )

    # Losses are measured from the sample's mean, whose own error enters each influence function.
    return Risk(
        estimate(value, payoff),
        estimate(var, sparsity[..., None] * (loss > var[..., None]) - loss),
        estimate(var + excess.mean(-1), excess - loss),
        delivered(-loss, model.device),
    )


def _payoffs(holding: Holding, dynamics: Dynamics, n_paths: int, seed: int) -> Tensor:
    """``[*batch, n_paths]``, discounted."""
    check_memory(
        f"n_paths={n_paths:,}", 48.0 * n_paths * dynamics.batch_shape.numel(), dynamics.path_device, "Lower n_paths."
    )
    valuation = Valuation(holding.contracts, dynamics)
    valuation.warn_of_heavy_tails(valuation.positions)
    sampler = dynamics.sampler(valuation.grid)
    payoff = torch.zeros(*dynamics.batch_shape, n_paths, dtype=torch.float64, device=dynamics.path_device)
    for paths in chunks(range(n_paths), None, valuation.values_per_path())[1]:
        prices = valuation.prices(sampler.draw(Uniforms(seed), paths), overwrite=True)
        for position, quantity in zip(valuation.positions, holding.quantities.tolist(), strict=True):
            payoff[..., paths.start : paths.stop] += quantity * position.payoff(prices).sum(-1)
    check_finite(payoff)
    return payoff
