"""Prices under the transforms of torch.func."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfgmc._common.transforms import as_one_step
from torchfgmc.pricing.engine import BookResult, PriceResult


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
        raise RuntimeError(
            "A sampled price has first derivatives only: second ones along its paths would miss the payoff's kinks. "
            "Use torchfgmc.greeks for gamma, or the Fourier engine."
        )
