"""What the exercise engines give."""

import os
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchfgmc._common.parameters import delivered
from torchfgmc.pricing.engine import PriceResult
from torchfgmc.pricing.exercise.boundary import Boundary
from torchfgmc.pricing.exercise.problem import ExerciseProblem, Expectations


@dataclass(frozen=True, kw_only=True)
class ExerciseResult(PriceResult):
    """The value of a ``Swing`` or a ``Storage``, and how it is earned. Only ``value`` carries a gradient.

    Attributes:
        error: The estimated discretisation error of ``DynamicProgramming``; None for an engine that samples.
        intrinsic: The value of the best plan that is fixed today, on the forward curve.
        delta: ``[buckets]``, the derivative in each price of the forward curve.
        buckets: Their names.
        times: ``[times]``, in years.
        forward: ``[times]``, the expected spot.
        volume: ``[times]``, the expected volume that a swing takes, or that a storage injects less what it withdraws.
        inventory: ``[times]``, the expected inventory after each decision, or a swing's expected total so far.
        levels: ``[levels]``, inventories, or a swing's volumes taken above its daily minimums.
        boundary: ``[times, levels]`` spot prices for 'exercise', or for 'inject' and 'withdraw', at which a small move
            breaks even. NaN where the terms leave no choice, or no likely spot changes it.
    """

    intrinsic: Tensor
    delta: Tensor = field(repr=False)
    buckets: list[str] = field(repr=False)
    times: Tensor = field(repr=False)
    forward: Tensor = field(repr=False)
    volume: Tensor = field(repr=False)
    inventory: Tensor = field(repr=False)
    levels: Tensor = field(repr=False)
    boundary: dict[str, Tensor] = field(repr=False)

    @property
    def extrinsic(self) -> Tensor:
        """What the freedom to change the plan adds to the intrinsic value."""
        return self.value.detach() - self.intrinsic

    def summary(self) -> dict[str, Any]:
        """The value, its parts, the deltas and the volume profile, as plain data that JSON can hold."""
        accuracy = {"stderr": self.stderr.item(), "n_paths": self.n_paths}
        return {
            "value": self.value.item(),
            **(accuracy if self.error is None else {"error": self.error.item()}),
            "intrinsic": self.intrinsic.item(),
            "extrinsic": self.extrinsic.item(),
            "delta": dict(zip(self.buckets, self.delta.tolist(), strict=True)),
            "profile": {name: getattr(self, name).tolist() for name in ("times", "forward", "volume", "inventory")},
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the profile, the deltas and the boundary, saved to ``path`` if one is given."""
        from torchfgmc.pricing.exercise.plots import plot_result

        return plot_result(self, path)


def make_result(
    problem: ExerciseProblem,
    expected: Expectations,
    boundary: Boundary,
    value: Tensor,
    intrinsic: Tensor,
    *,
    error: float | None = None,
    stderr: float = 0.0,
    n_paths: int = 0,
) -> ExerciseResult:
    if not value.isfinite():
        raise ValueError("The value overflows float64. Check the sizes of the prices, the volumes and the volatility.")
    terms, device = problem.terms, problem.device
    delta, buckets = problem.by_bucket(expected.slope)

    def placed(tensor: Tensor) -> Tensor:
        return delivered(tensor.detach(), device)

    value = delivered(value, device)
    return ExerciseResult(
        value,
        value.new_tensor(stderr),
        n_paths,
        error=None if error is None else value.new_tensor(error),
        intrinsic=placed(intrinsic),
        delta=placed(delta),
        buckets=buckets,
        times=placed(terms.times),
        forward=placed(problem.forward),
        volume=placed(expected.level.diff(prepend=terms.lower[:1]) + terms.base),
        inventory=placed(expected.level + terms.base.cumsum(0)),
        levels=placed(boundary.levels),
        boundary={name: placed(prices) for name, prices in boundary.prices.items()},
    )
