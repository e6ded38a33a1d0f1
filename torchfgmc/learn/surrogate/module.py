"""The LightningModule that learns prices from their values and derivatives."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, broadcast_shapes, check_choice, check_keys
from torchfgmc._common.parameters import Value
from torchfgmc.contracts import Asian
from torchfgmc.contracts.index import Kind
from torchfgmc.learn.base import perceptron
from torchfgmc.learn.surrogate.base import DifferentialModule
from torchfgmc.learn.surrogate.box import Style, TrainingBox
from torchfgmc.market import SpotModel
from torchfgmc.pricing import MonteCarlo, price


class Surrogate(DifferentialModule):
    """Prices Asians, or Europeans, over a box of models and terms, by differential machine learning.

    It learns a Black volatility, so its prices always lie between the no-arbitrage bounds.

    Args:
        process: The name of a family, such as 'OUNTS'.
        box: ``[low, high]`` or one number for each of its parameters, and ranges for ``log_moneyness`` and ``fixings``.
        style: An 'asian' averages the spot at dt, 2 dt, ..., fixings dt. A 'european' expires at the last of those.
        dt: Years between fixings.
        network: Your own module, from ``[n, len(names) + 1]`` to ``[n, 1]``, in place of the perceptron for the smile.
        width, depth, learning_rate: Of the perceptron, and of its training.

    >>> box = {"b": [1, 5], "sigma": [0.1, 0.6], "log_moneyness": [-0.3, 0.3], "fixings": [3, 12]}
    >>> Surrogate("GaussianOU", box).price(forward=30, strike=[28, 32], fixings=6, b=2, sigma=0.3).shape
    torch.Size([2])
    """

    box: TrainingBox

    def __init__(
        self,
        process: str,
        box: dict[str, float | list[float]],
        style: Style = "asian",
        dt: float | str = 1 / 12,
        width: int = 64,
        depth: int = 3,
        network: nn.Module | None = None,
        learning_rate: float = 5e-3,
    ) -> None:
        arguments = {"process": process, "box": box, "style": style, "dt": dt, "width": width, "depth": depth}
        super().__init__(TrainingBox(process, box, style, dt), learning_rate, arguments)
        sizes = as_count("width", width, most=2**14), as_count("depth", depth, most=64)
        self.level = perceptron(len(self.names) - 1, 1, *sizes)
        self.smile = perceptron(len(self.names) + 1, 1, *sizes) if network is None else network
        self.values_at(self.bounds)  # sizes any lazy layers

    def values_at(self, points: Tensor) -> Tensor:
        """Undiscounted calls on a forward of 1."""
        inputs = self.scaled(points).flatten(0, -2)
        moneyness = points[..., -2].reshape(-1, 1)
        # The level sets the scale of moneyness for the smile, which spans a hundredfold range over a wide box.
        log_level = self.level(torch.cat([inputs[:, :-2], inputs[:, -1:]], -1)) - 2.5
        standardised = torch.asinh(moneyness.to(inputs.dtype) / log_level.exp())
        sd = torch.exp(log_level + 0.3 * self.smile(torch.cat([inputs, standardised], -1))).to(points.dtype)
        upper = sd / 2 - moneyness / sd
        calls = (torch.erfc(-upper * 0.5**0.5) - moneyness.exp() * torch.erfc((sd - upper) * 0.5**0.5)) / 2
        return calls.reshape(points.shape[:-1])

    def is_valid(self, points: Tensor) -> Tensor:
        return super().is_valid(points) & self.box.has_forward(points[..., :-2]).all()

    def check(self, points: Tensor) -> None:
        super().check(points)
        points = points.cpu()
        if (points[..., -1] % 1).any():
            raise ValueError("fixings must be whole numbers.")
        if not self.box.has_forward(points[..., :-2]).all():
            raise ValueError("The forward is infinite at these parameters, since p_plus is not above 1.")

    def price(
        self, forward: Value, strike: Value, fixings: Value, rate: Value = 0.0, kind: Kind = "call", **parameters: Value
    ) -> Tensor:
        """The present value on a flat curve, in the units of ``forward``. All the arguments broadcast."""
        inputs = self._inputs(forward, strike, fixings, rate, parameters)
        with torch.set_grad_enabled(torch.is_grad_enabled() and any(x.requires_grad for x in inputs.values())):
            return self._price(inputs, kind)

    def greeks(
        self, forward: Value, strike: Value, fixings: Value, rate: Value = 0.0, kind: Kind = "call", **parameters: Value
    ) -> dict[str, Tensor]:
        """'price', 'delta', 'gamma', and the derivative in 'rate' and in each parameter, for ``price``'s arguments."""
        with torch.inference_mode(False), torch.enable_grad():
            inputs = self._inputs(forward, strike, fixings, rate, parameters)
            inputs = {name: value.detach().clone().requires_grad_() for name, value in inputs.items()}
            value = self._price(inputs, kind)
            names = ["forward", "rate", *self.box.parameters]
            delta, *others = torch.autograd.grad(value.sum(), [inputs[name] for name in names], create_graph=True)
            (gamma,) = torch.autograd.grad(delta.sum(), inputs["forward"])
        found = {"price": value, "delta": delta, "gamma": gamma, **dict(zip(names[1:], others, strict=True))}
        return {name: figure.detach() for name, figure in found.items()}

    def _inputs(self, forward: Value, strike: Value, fixings: Value, rate: Value, parameters: Any) -> dict[str, Tensor]:
        check_keys("This surrogate", parameters, self.box.parameters)
        for name in sorted(set(self.box.parameters) - set(parameters)):
            raise ValueError(f"This surrogate needs a value of {name}, as well as {list(parameters)}.")
        positive = {"forward": forward, "strike": strike, "fixings": fixings}
        inputs = {name: as_finite(name, value, constraints.positive) for name, value in positive.items()}
        inputs |= {name: as_finite(name, value) for name, value in (parameters | {"rate": rate}).items()}
        shape = broadcast_shapes({name: value.shape for name, value in inputs.items()})
        return {name: self.placed(value).expand(shape) for name, value in inputs.items()}

    def _price(self, inputs: dict[str, Tensor], kind: Kind) -> Tensor:
        check_choice("kind", kind, ("call", "put"))
        forward = inputs["forward"]
        strike = inputs["strike"]
        fixings = inputs["fixings"]
        points = torch.stack([*(inputs[name] for name in self.box.parameters), (strike / forward).log(), fixings], -1)
        call = forward * self(points[None])[0]
        return torch.exp(-inputs["rate"] * fixings * self.box.dt) * (
            call if kind == "call" else call - forward + strike
        )

    def by_monte_carlo(self, point: Tensor, error: float) -> Any:
        engine = MonteCarlo(seed=0, sobol=True, target_stderr=error, distributed=False)
        dates = [self.box.dt * (i + 1) for i in range(int(point[-1]))][0 if self.box.style == "asian" else -1 :]
        return price(Asian(point[-2].exp(), dates, "put"), SpotModel(self.box.process(point[:-2])), engine)
