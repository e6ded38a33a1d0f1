"""Variants of a float64 model, for derivatives in its parameters."""

import torch
from torch import Tensor

from torchfgmc.market import MarketModel
from torchfgmc.market.marking import MarkedModel


def own_shape(model: MarketModel, name: str) -> torch.Size:
    """The dimensions of a parameter that are not the batch's."""
    return model.named_parameters()[name].shape[len(model.batch_shapes()[name]) :]


def differentiable(model: MarketModel) -> dict[str, Tensor]:
    off = model.switched_off()
    return {name: value for name, value in model.named_parameters().items() if name not in off}


def as_leaves(model: MarketModel) -> MarketModel:
    """Each model of a batch gets parameters of its own, so one backward pass gives every model's derivatives."""
    batch = model.batch_shape
    shapes = model.batch_shapes()
    names = differentiable(model)

    def leaf(name: str, value: Tensor) -> Tensor:
        return value.expand((*batch, *value.shape[len(shapes[name]) :])).clone().requires_grad_(name in names)

    return model.map_parameters(leaf)


def bumped(model: MarketModel, name: str, change: Tensor) -> MarketModel:
    return model.map_parameters(lambda other, value: value + change if other == name else value)


def shifted_curve(model: MarketModel, commodity: int, shift: Tensor) -> MarketModel:
    """A volume's moves in proportion, by ``shift`` on average, since solar output must stay 0 at night."""
    change = shift[..., None]
    if isinstance(model, MarkedModel) and model.series[commodity].is_volume:
        output = model.curves[commodity].prices
        change = change * output / output.mean(-1, keepdim=True)
    return bumped(model, model.curve_parameters()[commodity], change)


def jacobian(values: Tensor, leaves: dict[str, Tensor], create_graph: bool = False) -> dict[str, Tensor]:
    """Of ``[*batch, columns]`` in each ``[*batch, ...]`` leaf, as ``[*batch, columns, ...]``."""
    inputs = list(leaves.values())
    rows = [
        torch.autograd.grad(column.sum(), inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True)
        if column.requires_grad
        else [torch.zeros_like(leaf) for leaf in inputs]
        for column in values.unbind(-1)
    ]
    return {
        name: torch.stack(parts, values.ndim - 1) for name, parts in zip(leaves, zip(*rows, strict=True), strict=True)
    }
