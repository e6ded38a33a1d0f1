"""A box of models: ranges of some parameters of one model."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.checks import as_finite, check_keys
from torchfgmc._common.parameters import CPU
from torchfgmc.market import MarketModel
from torchfgmc.sampling.uniforms import SobolUniforms

_TRIES = 8  # draws for each one that is wanted, since part of a box may have no finite forward


class _Column(NamedTuple):
    name: str
    parameter: str
    entry: int | None  # in the flattened parameter; None for a curve's mean price
    low: float
    high: float


class Ranges:
    """A point has a column for each number that varies. A range of 3 to 1 or wider is spread evenly in its log.

    ``given`` has ``[low, high]`` by the name of a parameter, of one entry as in 'forward_curve.prices[2]', or of a
    curve, for its mean price. The entries of a parameter vary apart, and each end may have one for each. A fit gives
    its ``ranges()``.

    Attributes:
        given: As plain data.
        bounds: ``[2, columns]``.
    """

    def __init__(self, model: MarketModel, given: Any) -> None:
        given = given.ranges() if hasattr(given, "ranges") else given
        if not isinstance(given, Mapping) or not given:
            raise ValueError(f"ranges must be like {{'sigma': [0.5, 2.0]}}, or a fit, but got {given!r:.80}.")
        self._model = model
        links = [series.link for series in model.prepare(validate=False).series]
        self._links = dict(zip(model.curve_parameters(), links, strict=True))
        self._values = {name: x.detach().to(CPU) for name, x in model.named_parameters().items()}
        self._columns = [column for name, ends in given.items() for column in self._columns_of(str(name), ends)]
        self.given = {str(name): [as_finite(name, end).tolist() for end in ends] for name, ends in given.items()}
        self.names = [column.name for column in self._columns]
        if not self.names or len({column[1:3] for column in self._columns}) < len(self.names):
            raise ValueError(f"ranges must let something vary, and name nothing twice, but got {given!r:.120}.")
        self.bounds = torch.tensor([column[3:] for column in self._columns], dtype=torch.float64, device=CPU).T
        self.in_logs = (self.bounds[0] > 0) & (self.bounds[1] >= 3 * self.bounds[0])

    def _columns_of(self, name: str, ends: Any) -> list[_Column]:
        curves = {parameter.removesuffix(".prices"): parameter for parameter in self._model.curve_parameters()}
        parameter, _, entry = re.fullmatch(r"(.*?)(\[(\d+)\])?", name, re.S).groups()  # type: ignore[union-attr]
        check_keys("The model", [parameter], [*self._values, *curves])
        size = 1 if parameter in curves or entry else self._values[parameter].numel()
        pair = [as_finite(name, end).flatten() for end in ends] if isinstance(ends, list | tuple | Tensor) else []
        if len(pair) != 2 or any(len(end) not in (1, size) for end in pair) or (pair[0] > pair[1]).any():
            raise ValueError(
                f"The range of {name} must be [low, high], each one number or {size}, but got {ends!r:.80}."
            )
        low, high = (end.expand(size).tolist() for end in pair)
        if parameter in curves:
            return [_Column(name, curves[parameter], None, low[0], high[0])]
        if entry and int(entry) >= self._values[parameter].numel():
            raise ValueError(f"There is no {name}: {parameter} has {self._values[parameter].numel()} entries, from 0.")
        names = [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
        return [_Column(own, parameter, int(entry or i), low[i], high[i]) for i, own in enumerate(names)]

    def model_at(self, points: Tensor) -> MarketModel:
        """Unchecked, with the batch shape of ``points`` less its last dimension, and differentiable in them."""
        batch, flat = points.shape[:-1], {}
        ordered = sorted(zip(self._columns, points.unbind(-1), strict=True), key=lambda pair: pair[0].entry is None)
        for column, value in ordered:
            if column.parameter not in flat:
                flat[column.parameter] = self._values[column.parameter].to(points).flatten().expand(*batch, -1)
            now = flat[column.parameter]
            if column.entry is not None:
                is_entry = torch.arange(now.shape[-1], device=now.device) == column.entry
                flat[column.parameter] = torch.where(is_entry, value[..., None], now)
            else:
                link = self._links[column.parameter]
                flat[column.parameter] = link.moved(now, (link.scaled(value) - link.scaled(now.mean(-1)))[..., None])
        changed = {name: value.reshape((*batch, *self._values[name].shape)) for name, value in flat.items()}
        return self._model.map_parameters(lambda name, value: changed.get(name, value))

    def draw(self, count: int, seed: int, stream: int) -> Tensor:
        """``[count, columns]``, evenly spread over the part of the box in which the model is valid."""
        uniforms = SobolUniforms(seed, stream)(0, range(_TRIES * count), range(len(self.names)), CPU).T
        low, high = self.stretched(self.bounds)
        points = torch.lerp(low, high, uniforms)
        points = torch.where(self.in_logs, points.exp(), points).clamp(*self.bounds)
        found = []
        reason = None
        for group in points.split(16):
            for some in [group] if self._obstacle(group) is None else group.split(1):
                if (obstacle := self._obstacle(some)) is None:
                    found.append(some)
                reason = reason or obstacle
            if sum(map(len, found)) >= count:
                return torch.cat(found)[:count]
        raise ValueError(f"Most models within the ranges are not valid. {reason} Narrow the ranges.")

    def _obstacle(self, points: Tensor) -> str | None:
        try:
            self.model_at(points.squeeze(0)).validate()
        except ValueError as error:
            return str(error)
        return None

    def stretched(self, points: Tensor) -> Tensor:
        """With the wide ranges as logs."""
        in_logs = self.in_logs.to(points.device)
        return torch.where(in_logs, torch.where(in_logs, points, 1.0).log(), points)
