"""Policies: from features and a first guess, to positions ``[paths, dates, instruments]``."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchfgmc._common.checks import check_choice
from torchfgmc.learn.base import perceptron
from torchfgmc.learn.hedging.causality import takes_sequences

PolicyName = Literal["memoryless", "feedforward", "recurrent", "band"]

_CACHED_VALUES = 2**18  # of one layer's output


class _TallLinear(nn.Linear):
    """For many rows of few columns. It stores its output column by column, which makes the backward pass quicker."""

    def forward(self, rows: Tensor) -> Tensor:
        if rows.ndim != 2:
            return super().forward(rows)
        return torch.addmm(self.bias[:, None], self.weight, rows.T).T


def cached_parts(values: Tensor, size: int) -> tuple[Tensor, ...]:
    """``values`` in parts that stay in a processor's cache, if each of its rows grows to ``size`` numbers."""
    if values.device.type != "cpu" or torch.compiler.is_compiling():
        return (values,)
    return values.split(max(_CACHED_VALUES // size, 256))


def stay_within(lower: Tensor, upper: Tensor, before_last: Tensor | None = None) -> Tensor:
    """Start with nothing, and trade only as far as the nearer edge of each date's band."""
    held, positions = torch.zeros_like(lower[:, 0]), []
    for date, (low, high) in enumerate(zip(lower.unbind(1), upper.unbind(1), strict=True), 1):
        if before_last is not None and date == lower.shape[1]:
            held = before_last
        held = held.clamp(low, high)
        positions.append(held)
    return torch.stack(positions, 1)


class HedgePolicy(nn.Module):
    """Adds a network's output to the guess. Each date's position depends on that date and earlier ones only."""

    def __init__(
        self,
        name: PolicyName,
        n_features: int,
        n_instruments: int,
        width: int,
        depth: int,
        network: nn.Module | None,
        n_dates: int,
    ) -> None:
        super().__init__()
        with_previous = n_features + n_instruments
        inputs = {"memoryless": n_features, "feedforward": with_previous, "recurrent": width, "band": n_features}
        check_choice("policy", name, list(inputs))
        self.name = name
        n_outputs = n_instruments * (3 if name == "band" else 1)
        if name == "recurrent":
            self.memory = nn.GRUCell(with_previous, width, dtype=torch.float32)
        self._is_all_at_once = name in ("memoryless", "band")
        self._width = width if network is None else None
        linear = _TallLinear if self._is_all_at_once else nn.Linear
        self.network = perceptron(inputs[name], n_outputs, width, depth, linear) if network is None else network
        self.takes_sequences = network is not None and takes_sequences(
            network, inputs[name], n_outputs, n_dates if self._is_all_at_once else None
        )

    def _outputs(self, features: Tensor) -> Tensor:
        """Of all the dates at once. A user's network gets the batch whole, since it may normalise over it."""
        if self.takes_sequences:
            return self.network(features)
        rows = features.flatten(0, 1)
        parts = [rows] if self._width is None else cached_parts(rows, self._width)
        return torch.cat([self.network(part) for part in parts]).unflatten(0, features.shape[:2])

    def forward(self, features: Tensor, guess: Tensor, limits: Tensor, before_last: Tensor | None = None) -> Tensor:
        """``limits`` are ``[dates, lowest and highest, instruments]``, for as many first dates as are wanted.

        ``before_last`` replaces the position that the last of those starts from.
        """
        dates = slice(len(limits))
        guess = guess[:, dates]
        if self._is_all_at_once:
            output = self._outputs(features)[:, dates].to(guess.dtype)
            if self.name == "memoryless":
                return (guess + output).clamp(*limits.unbind(1))
            shift, below, above = output.chunk(3, -1)
            below, above = (0.1 * nn.functional.softplus(4 * side) for side in (below, above))
            lower, upper = ((guess + shift + side).clamp(*limits.unbind(1)) for side in (-below, above))
            return stay_within(lower, upper, before_last)

        held = torch.zeros_like(guess[:, 0])
        hidden = None
        positions = []
        for date, (seen, first_guess, limit) in enumerate(
            zip(features[:, dates].unbind(1), guess.unbind(1), limits, strict=True), 1
        ):
            if before_last is not None and date == len(limits):
                held = before_last
            inputs = torch.cat([seen, 4 * (held - first_guess)], -1)
            if self.name == "recurrent":
                inputs = hidden = self.memory(inputs, hidden)
            held = (first_guess + self.network(inputs)).clamp(*limit)
            positions.append(held)
        return torch.stack(positions, 1)
