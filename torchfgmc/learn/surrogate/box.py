"""The models and contracts that a surrogate covers."""

import inspect
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, check_choice, check_keys
from torchfgmc.calendars.timeline import year_fractions
from torchfgmc.io.spec import from_spec
from torchfgmc.processes import NTSOU, OUNTS, OUTS, TSOU, GaussianOU, OUProcess

Style = Literal["asian", "european"]

_FAMILIES = {family.__name__: family for family in (OUNTS, NTSOU, OUTS, TSOU, GaussianOU)}
_MOST_FIXINGS = 1000


class Box:
    """Ranges of a family's parameters, of ``log_moneyness`` = log(strike / forward), and of the count of ``fixings``.

    Attributes:
        names: The parameters that vary, then log_moneyness and fixings: the columns of a point.
    """

    def __init__(self, process: str, ranges: dict[str, float | list[float]], style: Style, dt: float | str) -> None:
        check_choice("process", process, _FAMILIES)
        check_choice("style", style, ("asian", "european"))
        self.style, self.dt = style, as_finite("dt", year_fractions(dt, None, "dt"), constraints.positive).item()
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
