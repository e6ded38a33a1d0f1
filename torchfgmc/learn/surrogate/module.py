"""The LightningModule that learns prices from their values and derivatives."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, broadcast_shapes, check_choice, check_keys
from torchfgmc._common.parameters import Value
from torchfgmc._common.plots import figure
from torchfgmc.contracts import Asian
from torchfgmc.contracts.index import Kind
from torchfgmc.learn.base import Evaluation, TrainedModule, perceptron
from torchfgmc.learn.surrogate.box import Box, Style
from torchfgmc.learn.surrogate.labels import Labels, SurrogateDataModule
from torchfgmc.market import SpotModel
from torchfgmc.pricing import MonteCarlo, price

_SLACK = 1e-6  # of a range, so that an edge typed in float32 is still inside
_SLOPE_WEIGHT = 0.03
_GRADIENT_WEIGHT = 0.3


class Surrogate(TrainedModule):
    """Prices Asians, or Europeans, over a box of models and terms, by differential machine learning.

    It learns a Black volatility, so its prices always lie between the no-arbitrage bounds.

    Args:
        process: The name of a family, such as 'OUNTS'.
        box: ``[low, high]`` or one number for each of its parameters, and ranges for ``log_moneyness`` and ``fixings``.
        style: An 'asian' averages the spot at dt, 2 dt, ..., fixings dt. A 'european' expires at the last of those.
        dt: Years between fixings.
        network: Your own module, from ``[n, len(names) + 1]`` to ``[n, 1]``, in place of the perceptron for the smile.

    >>> box = {"b": [1, 5], "sigma": [0.1, 0.6], "log_moneyness": [-0.3, 0.3], "fixings": [3, 12]}
    >>> Surrogate("GaussianOU", box).price(forward=30, strike=[28, 32], fixings=6, b=2, sigma=0.3).shape
    torch.Size([2])
    """

    bounds: Tensor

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
        super().__init__(learning_rate, arguments)
        self.box = Box(process, box, style, dt)
        self.names = self.box.names
        self.register_buffer("bounds", self.box.bounds.float(), persistent=False)
        self._in_logs = [bool(low > 0 and high > 3 * low) for low, high in self.box.bounds.T]
        sizes = as_count("width", width), as_count("depth", depth)
        self.level = perceptron(len(self.names) - 1, 1, *sizes)
        self.smile = perceptron(len(self.names) + 1, 1, *sizes) if network is None else network
        self._calls(self.bounds)  # sizes any lazy layers

    def datamodule(
        self,
        *,
        n_models: float = 2048,
        n_paths: float = 8192,
        batch_size: float = 32,
        steps_per_epoch: float = 500,
        val_models: float = 64,
        test_models: float = 256,
        test_paths: float = 2**17,
        seed: int | None = 0,
        num_workers: int = 0,
    ) -> SurrogateDataModule:
        """Labels over the box. The keywords are those of ``SurrogateDataModule``."""
        return SurrogateDataModule(
            self.box,
            n_models,
            n_paths,
            batch_size,
            steps_per_epoch,
            val_models,
            test_models,
            test_paths,
            seed,
            num_workers,
        )

    def _calls(self, points: Tensor) -> Tensor:
        def scale(values: Tensor) -> Tensor:
            columns = zip(values.unbind(-1), self._in_logs, strict=True)
            return torch.stack([column.log() if in_logs else column for column, in_logs in columns], -1)

        low, high = scale(self.bounds)
        inputs = (3 * (scale(points.to(low.dtype)) - (low + high) / 2) / (high - low).clamp(min=1e-12)).flatten(0, -2)
        moneyness = points[..., -2].reshape(-1, 1)
        # The level sets the scale of moneyness for the smile, which spans a hundredfold range over a wide box.
        log_level = self.level(torch.cat([inputs[:, :-2], inputs[:, -1:]], -1)) - 2.5
        standardised = torch.asinh(moneyness.to(low.dtype) / log_level.exp())
        sd = torch.exp(log_level + 0.3 * self.smile(torch.cat([inputs, standardised], -1))).to(points.dtype)
        upper = sd / 2 - moneyness / sd
        calls = (torch.erfc(-upper * 0.5**0.5) - moneyness.exp() * torch.erfc((sd - upper) * 0.5**0.5)) / 2
        return calls.reshape(points.shape[:-1])

    def _is_inside(self, points: Tensor) -> Tensor:
        low, high = self.bounds
        slack = _SLACK * torch.maximum(low.abs(), high.abs())
        return (points >= low - slack) & (points <= high + slack)

    def forward(self, points: Tensor) -> Tensor:
        """Undiscounted calls on a forward of 1, ``[n]`` from ``[n, names]``. This is what ``torch.export`` takes."""
        if torch.compiler.is_compiling():
            is_valid = self._is_inside(points).all() & self.box.has_forward(points[..., :-2]).all()
            message = "A point is outside the surrogate's box, or its forward is infinite."
            torch._assert_async(is_valid, message)  # noqa: SLF001 (torch's documented assertion for exported programs)
        else:
            self._check(points.detach())
        return self._calls(points)

    def _check(self, points: Tensor) -> None:
        for *where, column in (~self._is_inside(points)).nonzero()[:1].tolist():
            low, high = self.box.bounds[:, column].tolist()
            raise ValueError(
                f"{self.names[column]} is {points[(*where, column)]:g}, outside the box [{low:g}, {high:g}]. "
                "Use torchfgmc.price, or train on a wider box."
            )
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
            value, names = self._price(inputs, kind), ["forward", "rate", *self.box.parameters]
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
        return {name: value.to(self.device).expand(shape) for name, value in inputs.items()}

    def _price(self, inputs: dict[str, Tensor], kind: Kind) -> Tensor:
        check_choice("kind", kind, ("call", "put"))
        forward, strike, fixings = inputs["forward"], inputs["strike"], inputs["fixings"]
        points = torch.stack([*(inputs[name] for name in self.box.parameters), (strike / forward).log(), fixings], -1)
        call = forward * self(points[None])[0]
        return torch.exp(-inputs["rate"] * fixings * self.box.dt) * (
            call if kind == "call" else call - forward + strike
        )

    def _errors(self, batch: Labels) -> tuple[Tensor, Tensor, Tensor]:
        """Of the prices, the slopes, and the gradients over the width of the box."""
        with torch.inference_mode(False), torch.enable_grad():
            points = batch.points.to(self.bounds).clone().requires_grad_()
            prices = self._calls(points)
            (derivatives,) = torch.autograd.grad(prices.sum(), points, create_graph=True)
            gradients = (derivatives[..., :-2].mean(1) - batch.gradients.to(prices)) * self.bounds.diff(dim=0)[0, :-2]
            return prices - batch.prices.to(prices), derivatives[..., -2] - batch.slopes.to(prices), gradients

    def loss(self, batch: Labels) -> Tensor:
        """A sum of root mean squares, in basis points, so that the gradient keeps its size as the errors shrink."""
        weighted = zip((1, _SLOPE_WEIGHT, _GRADIENT_WEIGHT), self._errors(batch), strict=True)
        terms = [weight * (error.square().sum() / max(error.numel(), 1) + 1e-14).sqrt() for weight, error in weighted]
        return 1e4 * torch.stack(terms).sum()

    def evaluate(self, datamodule: SurrogateDataModule) -> Evaluation:
        """Errors at fresh parameters, and the speed-up over Monte Carlo run to the same error."""
        labels = datamodule.pool("test")
        errors, slope_errors, _ = (error.detach().cpu().double() for error in self._errors(labels))
        rmse = errors.square().mean().sqrt().item()
        figures = {
            "n_prices": errors.numel(),
            "rmse_bp": 1e4 * rmse,
            "worst_bp": 1e4 * errors.abs().max().item(),
            "delta_rmse": (errors - slope_errors).square().mean().sqrt().item(),
            "delta_worst": (errors - slope_errors).abs().max().item(),
            "speed_up": self._speed_up(labels.points, rmse),
        }
        return Evaluation(figures, partial(_plot, labels, 1e4 * errors))

    @torch.no_grad()
    def _speed_up(self, points: Tensor, error: float) -> float:
        start = time.perf_counter()
        self(points.to(self.bounds))
        ours = (time.perf_counter() - start) / points[..., 0].numel()
        engine, times = MonteCarlo(seed=0, sobol=True, target_stderr=error, distributed=False), []
        for point in points[:9, 0]:
            dates = [self.box.dt * (i + 1) for i in range(int(point[-1]))][0 if self.box.style == "asian" else -1 :]
            start = time.perf_counter()
            price(Asian(point[-2].exp(), dates, "put"), SpotModel(self.box.process(point[:-2])), engine)
            times.append(time.perf_counter() - start)
        return sorted(times)[len(times) // 2] / ours


def _plot(labels: Labels, errors: Tensor, path: str | Path) -> None:
    with figure(path, columns=2) as (left, right):
        left.hist(errors.flatten().numpy(), 80, log=True)
        left.set(xlabel="error, bp of the forward", ylabel="test prices")
        right.scatter(labels.points[..., -2], errors, 3)
        right.set(xlabel="log(strike / forward)", ylabel="error, bp of the forward")
