"""Prices under the transforms of torch.func, and the second derivatives that sampled ones lack."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from torchfgmc._common.transforms import as_one_step
from torchfgmc.pricing.engine import BookResult, PriceResult, headline

_FIRST_ORDER_ONLY = (
    "A sampled price has first derivatives only: second ones along its paths would miss the payoff's kinks. "
    "Use torchfgmc.greeks for gamma, or the Fourier engine."
)


def transformed_price(price: Callable[..., PriceResult], *arguments: Any) -> PriceResult:
    """It has only what every result has, since the rest may be worked out later, beyond the transform's reach."""
    return as_one_step(lambda *given: _plain(price(*given)), arguments, {}, constants=["stderr", "error"])


def _plain(result: PriceResult) -> PriceResult:
    if result.n_paths and result.value.requires_grad:
        result.value.register_hook(_refuse_second_order)
    terms = result.value, result.stderr, result.n_paths
    if isinstance(result, BookResult):
        return BookResult(*terms, error=result.error, total=_plain(result.total))
    return PriceResult(*terms, error=result.error)


def _refuse_second_order(gradient: Tensor) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(_FIRST_ORDER_ONLY)


def warn_of_second_order(result: PriceResult) -> None:
    """Later, if autograd is asked for a graph of its gradient. That is no error, since the gradient is right."""
    for value in {result.value, headline(result).value}:
        if result.n_paths and value.requires_grad:
            value.register_hook(_warn_of_a_graph)


@unserializable_hook
def _warn_of_a_graph(gradient: Tensor) -> None:
    if torch.is_grad_enabled():
        warnings.warn(f"create_graph=True gives a wrong gamma here. {_FIRST_ORDER_ONLY}", stacklevel=2)
