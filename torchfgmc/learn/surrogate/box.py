"""The models and contracts that a surrogate covers."""

import inspect
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, check_choice, check_keys
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.timeline import year_fractions
from torchfgmc.io.spec import from_spec
from torchfgmc.learn.surrogate.labels import Labels
from torchfgmc.market import SpotModel
from torchfgmc.market.paths import PathMaker
from torchfgmc.processes import NTSOU, OUNTS, OUTS, TSOU, GaussianOU, OUProcess
from torchfgmc.sampling.uniforms import SobolUniforms

Style = Literal["asian", "european"]

_FAMILIES = {family.__name__: family for family in (OUNTS, NTSOU, OUTS, TSOU, GaussianOU)}
_MOST_FIXINGS = 1000
_CONTRACTS = 16  # priced on each model's paths
_CHUNK_VALUES = 2**20
_TOLERANCE = 1e-6  # far below the sampling error, and its tables are cheaper


class TrainingBox:
    """Ranges of a family's parameters, of ``log_moneyness`` = log(strike / forward), and of the count of ``fixings``.

    Attributes:
        names: The parameters that vary, then log_moneyness and fixings: the columns of a point.
    """

    def __init__(self, process: str, ranges: dict[str, float | list[float]], style: Style, dt: float | str) -> None:
        check_choice("process", process, _FAMILIES)
        check_choice("style", style, ("asian", "european"))
        self.style = style
        self.dt = as_finite("dt", year_fractions(dt, None, "dt"), constraints.positive).item()
        terms = ["log_moneyness", "fixings"]
        check_keys("box", ranges, [*inspect.signature(_FAMILIES[process]).parameters, *terms])
        spans = {name: as_finite(name, span).flatten().tolist() for name, span in ranges.items()}
        for name in terms:
            if len(spans.get(name, ())) != 2:
                raise ValueError(f"box needs {name} as [low, high], but has {ranges.get(name)!r}.")
        for name, span in spans.items():
            if len(span) not in (1, 2) or span[0] > span[-1]:
                raise ValueError(f"box must give {name} as one number or [low, high], but has {ranges[name]!r}.")
        if max(as_count("fixings", count) for count in spans["fixings"]) > _MOST_FIXINGS:
            raise ValueError(f"fixings must be at most {_MOST_FIXINGS}, but got {ranges['fixings']}.")

        corners = [{name: span[end] for name, span in spans.items() if name not in terms} for end in (0, -1)]
        self._template: OUProcess = [from_spec({"class_path": process, "init_args": end}) for end in corners][-1]
        self.parameters = [name for name in corners[0] if corners[0][name] < corners[1][name]]
        self.names = [*self.parameters, *terms]
        self.bounds = torch.tensor([spans[name] for name in self.names], dtype=torch.float64, device="cpu").T

    def process(self, values: Tensor) -> OUProcess:
        """From ``[..., parameters]``."""
        columns = dict(zip(self.parameters, values.unbind(-1), strict=True))
        return self._template.map_parameters(lambda name, value: columns.get(name, value.to(values.device)))

    def has_forward(self, values: Tensor) -> Tensor:
        return (self.process(values).law.strip().p_plus > 1).expand(values.shape[:-1])

    def spread(self, uniforms: Tensor, columns: slice) -> Tensor:
        """Uniforms of ``[..., columns]`` as values in the box, with whole fixings."""
        low, high = self.bounds[:, columns]
        is_count = torch.tensor([name == "fixings" for name in self.names[columns]], dtype=torch.bool, device="cpu")
        return torch.where(is_count, (low + uniforms * (high + 1 - low)).floor(), low + uniforms * (high - low))

    def points(self, count: int, seed: int, stream: int) -> Tensor:
        uniforms = SobolUniforms(seed, stream, n_factors=2)
        draws = uniforms(0, range(8 * count), range(len(self.names)), CPU).T[:, :-2]
        models = self.spread(draws, slice(-2))
        models = models[self.has_forward(models)][:count]
        if len(models) < count:
            raise ValueError("The forward is infinite in most of the box, where p_plus is not above 1. Narrow the box.")
        terms = self.spread(uniforms(1, range(count * _CONTRACTS), range(2), CPU).T, slice(-2, None))
        return torch.cat([models[:, None].expand(-1, _CONTRACTS, -1), terms.reshape(count, _CONTRACTS, 2)], -1)

    def label(self, points: Tensor, uniforms: SobolUniforms, n_paths: int, with_gradients: bool) -> Labels:
        """Undiscounted calls on a forward of 1: the puts, which are bounded however heavy the tail, plus parity."""
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradients):
            points = points.clone()
            values = points[:, 0, :-2].clone().requires_grad_(with_gradients)
            strikes = points[:, None, :, -2].exp()
            counts = points[:, None, :, -1]
            dates = torch.arange(1, int(self.bounds[1, -1]) + 1, dtype=torch.float64, device=CPU)
            weights = (
                (dates[:, None].to(counts) <= counts) / counts
                if self.style == "asian"
                else (dates[:, None].to(counts) == counts).double()
            )
            make = PathMaker(SpotModel(self.process(values)).prepare(), dates * self.dt, tolerance=_TOLERANCE)

            puts = []
            below = []
            size = max(_CHUNK_VALUES // (len(points) * len(dates)), 1)
            gradients = torch.zeros_like(values)
            for paths in (range(n_paths)[first : first + size] for first in range(0, n_paths, size)):
                payoffs = torch.relu(strikes - make(uniforms, paths).spot @ weights)
                put = payoffs.sum(1) / n_paths
                if put.requires_grad:
                    gradients += torch.autograd.grad(put.mean(1).sum(), values, retain_graph=True)[0]
                puts.append(put.detach())
                below.append((payoffs > 0).sum(1).double() / n_paths)
        strikes = strikes[:, 0]
        return Labels(
            points, torch.stack(puts).sum(0) + 1 - strikes, strikes * (torch.stack(below).sum(0) - 1), gradients
        )
