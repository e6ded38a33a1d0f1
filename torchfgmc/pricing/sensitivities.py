"""Greeks, each by a method that is right for the contract."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfgmc._common.parameters import delivered
from torchfgmc.contracts import Contract
from torchfgmc.market import MarketModel
from torchfgmc.pricing.culprits import naming_the_contract
from torchfgmc.pricing.defaults import resolve
from torchfgmc.pricing.engine import Engine, PriceResult

_MOST_SHOWN = 12


@dataclass(frozen=True)
class Greeks:
    """Derivatives of a price, or of a book's total. Each has a value and a stderr of ``[*batch, *strikes, ...]``.

    Attributes:
        value: The price.
        delta: In each price of the forward curve, along a last dimension that ``buckets`` names.
        gamma: The second derivative in a parallel shift of the curve; with named commodities, one for each.
        sensitivities: In each other parameter, by its name in ``model.named_parameters()``. A ``c_p`` or ``c_n``
            of 0 has none.
        method: 'fourier', 'pathwise', 'differences' or 'lattice'; for a book that is priced in parts, a list of them.
        rolled_up_delta: The sum of ``delta`` for each quote, or for each month if the curve has many prices.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> result = fg.greeks(fg.European(30.0, 1.0), model)
    >>> result.buckets, round(result.gamma.value.item(), 4)
    (['flat'], 0.037)
    """

    value: PriceResult
    delta: PriceResult
    gamma: PriceResult
    sensitivities: dict[str, PriceResult]
    buckets: list[str]
    method: str
    rolled_up_delta: dict[str, PriceResult] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        """Short: deltas are rolled up, what is 0 is left out, and a long tensor shows only its size and its largest."""
        lines = [f"value: {_brief(self.value)}", *_rows("delta", self.rolled_up_delta or {"by bucket": self.delta})]
        lines += [f"gamma: {_brief(self.gamma)}", *_rows("sensitivities", self.sensitivities)]
        return "\n  ".join([f"Greeks by {self.method}", *lines])


def _rows(title: str, results: dict[str, PriceResult]) -> list[str]:
    rows = [f"  {name}: {_brief(result)}" for name, result in results.items() if result.value.any()]
    n_zero = len(results) - len(rows)
    return [f"{title} ({n_zero} more of 0):" if n_zero else f"{title}:", *rows]


def _brief(result: PriceResult) -> str:
    values = result.value.flatten()
    if len(values) > _MOST_SHOWN:
        return f"{len(values):,} values, the largest {values[values.abs().argmax()]:.6g}"
    pairs = zip(values.tolist(), result.stderr.flatten().tolist(), strict=True)
    return ", ".join(f"{value:.6g} +- {stderr:.2g}" if stderr else f"{value:.6g}" for value, stderr in pairs)


def greeks(contract: Contract | Sequence[Contract], model: MarketModel, engine: Engine | None = None) -> Greeks:
    """Delta by bucket, gamma and every parameter's sensitivity, with standard errors, in bounded memory.

    Args:
        contract: One contract, a list or a ``Book``. Of several, the Greeks are those of the total.
        model: The market model.
        engine: By default, the one that ``price`` would choose.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> result = fg.greeks(fg.European(strike=30.0, maturity=1.0), model)
    >>> round(result.delta.value.item(), 4), sorted(result.sensitivities)
    (0.5701, ['b', 'rate', 'sigma', 'x0'])
    """
    contract, engine = resolve(contract, model, engine)
    model = engine.placed(model)
    with torch.inference_mode(False), torch.no_grad(), naming_the_contract(contract, model):
        value, first, second, method = engine.derivatives(contract, model.on_host().detached())

    def summary(groups: Tensor) -> PriceResult:
        """From ``[groups, *batch, columns, ...]``."""
        groups = groups.reshape(len(groups), *value.value.shape, *groups.shape[len(model.batch_shape) + 2 :])
        stderr = groups.std(0) / len(groups) ** 0.5 if len(groups) > 1 else torch.zeros_like(groups[0])
        return PriceResult(delivered(groups.mean(0), model.device), delivered(stderr, model.device), value.n_paths)

    delta = torch.cat([first.pop(name) for name in model.curve_parameters()], -1)
    names = [f"{name} " for name in model.commodities] or [""]
    rows = [name + row for name, curve in zip(names, model.curves, strict=True) for row in curve.groups(model.timeline)]
    places = {row: i for i, row in enumerate(dict.fromkeys(rows))}
    rolled = delta.new_zeros(*delta.shape[:-1], len(places))
    rolled.index_add_(-1, torch.tensor([places[row] for row in rows], device=delta.device), delta)
    return Greeks(
        value,
        summary(delta),
        summary(torch.stack(second, -1) if model.commodities else second[0]),
        {name: summary(groups) for name, groups in first.items()},
        [name + label for name, curve in zip(names, model.curves, strict=True) for label in curve.labels],
        method,
        {row: summary(groups) for row, groups in zip(places, rolled.unbind(-1), strict=True)},
    )
