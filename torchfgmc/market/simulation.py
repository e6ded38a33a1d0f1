"""A model made ready to simulate on one grid, and prices read off its factors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc.calendars.grids import positions_in, take_columns
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.underlyings import Underlying
from torchfgmc.processes.stepper import Stepper
from torchfgmc.sampling.recursion import Backend
from torchfgmc.sampling.uniforms import Uniforms

if TYPE_CHECKING:
    from torchfgmc.market.model import MarketModel


class Simulation:
    """Draws any range of paths of a float64 model's factors."""

    def __init__(
        self, model: "MarketModel", grid: Tensor, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None
    ) -> None:
        self.grid, self._batch, self._starts = grid, model.batch_shape, model._starts()
        self._correlated = model._correlated() if grid[-1] > 0 else None
        joint = self._correlated.positions if self._correlated else []
        self._steppers = {}
        for i, factor in enumerate(model.factors):
            if i not in joint:
                self._steppers[i] = Stepper(factor, grid, tolerance, method, self._batch)

    def has_gap(self) -> bool:
        return any(stepper.has_gap() for stepper in self._steppers.values())

    def factors(
        self,
        uniforms: Uniforms,
        paths: range,
        starts: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
        backend: Backend = "auto",
    ) -> list[Tensor]:
        """One ``[*batch, paths, len(grid)]`` for each factor."""
        starts = starts or [start[..., None].expand(*self._batch, len(paths)) for start in self._starts]
        found = {i: step.sample(uniforms, i, paths, starts[i], dtype, backend) for i, step in self._steppers.items()}
        if self._correlated:
            joint = self._correlated.positions
            sampled = self._correlated.sample(self.grid, uniforms, paths, [starts[i] for i in joint])
            found |= {i: x.to(dtype) for i, x in zip(joint, sampled, strict=True)}
        return [found[i] for i in range(len(found))]


class Observation:
    """An underlying's prices at some times, as a function of a float64 model's factors.

    Each price is a mean over deliveries of level exp(exposure . X), or of level + exposure . X in the additive form.

    Attributes:
        fixed_at: ``[times, deliveries]``, when the factors are read: at the time, or at an earlier delivery.
        level: ``[*batch, times, deliveries]``.
        exposures: One like ``level`` for each factor.
    """

    def __init__(self, model: "MarketModel", underlying: Underlying, times: Tensor) -> None:
        if not isinstance(underlying, Underlying):
            raise ValueError(f"An underlying must be a Spot, a Forward or a Future, but got {underlying!r}.")
        self._model, self._commodity = model, model._commodity(underlying.commodity)
        deliveries = underlying._deliveries(model.valuation_date)
        maturities = times[:, None] if deliveries is None else deliveries[None]
        size = 400.0 * model.batch_shape.numel() * len(times) * maturities.shape[1]
        check_memory(f"{underlying!r} at {len(times):,} times", size, times.device, "Use fewer steps or times.")
        self.fixed_at = torch.minimum(times[:, None], maturities)
        self.level, self.exposures = model._affine(self.fixed_at, maturities, self._commodity)
        self._is_log = model.form == "log"
        self._is_plain = [not e.requires_grad and bool((e == 1).all()) for e in self.exposures]
        self.maturities = maturities.expand_as(self.fixed_at)

    def expected(self) -> Tensor:
        """``[*batch, times]``."""
        return self._model._expected(self.maturities, self._commodity).mean(-1)

    def __call__(self, factors: Sequence[Tensor], grid: Tensor, overwrite: bool = False) -> Tensor:
        """``[*batch, paths, times]`` from factors on a grid that holds ``fixed_at``. ``overwrite`` may reuse them."""
        columns, dtype = positions_in(grid, self.fixed_at), factors[0].dtype
        n_deliveries = columns.shape[1]
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in (*factors, self.level, *self.exposures))
        total = None
        for delivery, at in enumerate(columns.unbind(1)):
            terms = []
            for x, exposure, is_plain in zip(factors, self.exposures, self._is_plain, strict=True):
                x = take_columns(x, at)
                terms.append(x if is_plain else x * exposure[..., None, :, delivery].to(dtype))
            level = self.level[..., None, :, delivery].to(dtype)
            if overwrite and n_deliveries == 1 and not tracked:
                for term in terms[1:]:
                    terms[0].add_(term)
                return terms[0].exp_().mul_(level) if self._is_log else terms[0].add_(level)
            state = sum(terms[1:], terms[0])
            if not self._is_log:
                price = state + level
            else:
                price = torch.exp(state) * level if tracked else torch.exp(state).mul_(level)
            total = price if total is None else total + price
        assert total is not None
        return total if n_deliveries == 1 else total / n_deliveries
