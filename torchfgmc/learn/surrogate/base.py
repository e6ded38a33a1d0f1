"""What surrogates share: a box of inputs, a loss on prices and their derivatives, and a test on fresh points."""

import time
from abc import abstractmethod
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfgmc._common.parameters import delivered
from torchfgmc._common.plots import figure
from torchfgmc.learn.base import Evaluation, TrainedModule, keep
from torchfgmc.learn.optimiser import Soap
from torchfgmc.learn.surrogate.labels import Labelled, Labels, SurrogateDataModule

_SLACK = 1e-6  # of a range, so that an edge typed in float32 is still inside
_SLOPE_WEIGHT = 0.03
_GRADIENT_WEIGHT = 0.3


class DifferentialModule(TrainedModule):
    """Learns prices from their values and their derivatives. A point has a column for each of ``names``."""

    bounds: Tensor
    in_logs: Tensor
    _unit = 1.0  # the forward, of which errors are basis points

    def __init__(self, box: Labelled, learning_rate: float, arguments: dict[str, Any]) -> None:
        super().__init__(learning_rate, arguments)
        self.box, self.names, self._uses_adam = box, box.names, False
        keep(self, bounds=box.bounds, in_logs=(box.bounds[0] > 0) & (box.bounds[1] > 3 * box.bounds[0]))

    @abstractmethod
    def values_at(self, points: Tensor) -> Tensor:
        """``forward``, unchecked."""

    @abstractmethod
    def by_monte_carlo(self, point: Tensor, error: float) -> Any:
        """Price one point to that standard error, to time it."""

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
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> SurrogateDataModule:
        """Labels over the box. The keywords are those of ``SurrogateDataModule``."""
        return SurrogateDataModule(
            self.box, n_models, n_paths, batch_size, steps_per_epoch, val_models, test_models, test_paths, seed,
            num_workers, persistent_workers=persistent_workers, pin_memory=pin_memory,
        )  # fmt: skip

    def placed(self, values: Tensor) -> Tensor:
        """On the module's device, in float32 if that has no more."""
        return delivered(values, self.device)

    def scaled(self, points: Tensor) -> Tensor:
        """From -1.5 to 1.5 over the box, with the wide ranges as logs."""

        def stretched(values: Tensor) -> Tensor:
            return torch.where(self.in_logs, torch.where(self.in_logs, values, 1.0).log(), values)

        low, high = stretched(self.bounds)
        return 3 * (stretched(points.to(low.dtype)) - (low + high) / 2) / (high - low).clamp(min=1e-12)

    def is_inside(self, points: Tensor) -> Tensor:
        low, high = self.bounds
        slack = _SLACK * torch.maximum(low.abs(), high.abs())
        return (points >= low - slack) & (points <= high + slack)

    def is_valid(self, points: Tensor) -> Tensor:
        """One flag for all the points, for an exported program."""
        return self.is_inside(points).all()

    def check(self, points: Tensor) -> None:
        for *where, column in (~self.is_inside(points)).nonzero()[:1].tolist():
            low, high = self.box.bounds[:, column].tolist()
            raise ValueError(
                f"{self.names[column]} is {points[(*where, column)]:g}, outside the box [{low:g}, {high:g}]. "
                "Use torchfgmc.price, or train on a wider box."
            )

    def forward(self, points: Tensor) -> Tensor:
        """``[n]`` from ``[n, names]``. This is what ``torch.export`` takes."""
        if torch.compiler.is_compiling():
            message = "A point is outside the surrogate's box, or its forward is infinite."
            torch._assert_async(self.is_valid(points), message)  # noqa: SLF001 (documented, for exported programs)
        else:
            self.check(points.detach())
        return self.values_at(points)

    def predict_step(self, batch: Labels, batch_idx: int = 0) -> Tensor:
        return self(batch.points)

    def errors(self, batch: Labels) -> tuple[Tensor, Tensor, Tensor]:
        """Of the prices, of any slopes in moneyness, and of any gradients over the width of the box."""
        with torch.inference_mode(False), torch.enable_grad():
            points, prices, slopes, gradients = (part.float().to(self.bounds) for part in batch)
            points = points.clone().requires_grad_()
            found = self.values_at(points)
            count = gradients.shape[-1]
            (derivatives,) = torch.autograd.grad(found.sum(), points, create_graph=True)
            over_box = (derivatives[..., :count].mean(1) - gradients) * self.bounds.diff(dim=0)[0, :count]
            return found - prices, derivatives[..., -2] - slopes if slopes.numel() else slopes, over_box

    @torch.compiler.disable  # it has no second derivatives
    def loss(self, batch: Labels) -> Tensor:
        """A sum of root mean squares, in basis points, so that the gradient keeps its size as the errors shrink."""
        weighted = zip((1, _SLOPE_WEIGHT, _GRADIENT_WEIGHT), self.errors(batch), strict=True)
        terms = [weight * (error.square().sum() / max(error.numel(), 1) + 1e-14).sqrt() for weight, error in weighted]
        return 1e4 / self._unit * torch.stack(terms).sum()

    def optimizer_for(self, weights: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
        return super().optimizer_for(weights) if self._uses_adam else Soap(weights, self.learning_rate)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # A run of the first release goes on as it began.
        self._uses_adam = any("betas" in state["param_groups"][0] for state in checkpoint.get("optimizer_states", []))

    def evaluate(self, datamodule: SurrogateDataModule) -> Evaluation:
        """Errors at fresh points, and the speed-up over Monte Carlo run to the same error."""
        labels = Labels(*(part.cpu() for part in datamodule.pool("test")))
        with self.evaluating():
            errors, slope_errors, _ = (error.detach().cpu().double() / self._unit for error in self.errors(labels))
        rmse = errors.square().mean().sqrt().item()
        figures = {"n_prices": errors.numel(), "rmse_bp": 1e4 * rmse, "worst_bp": 1e4 * errors.abs().max().item()}
        if slope_errors.numel():
            deltas = errors - slope_errors
            figures |= {"delta_rmse": deltas.square().mean().sqrt().item(), "delta_worst": deltas.abs().max().item()}
        figures["speed_up"] = self._speed_up(labels.points.double(), rmse * self._unit)
        column = -2 if slope_errors.numel() else -1
        return Evaluation(figures, partial(_plot, labels.points[..., column], self.names[column], 1e4 * errors))

    @torch.no_grad()
    def _speed_up(self, points: Tensor, error: float) -> float:
        start = time.perf_counter()
        self(points.float().to(self.bounds))
        ours = (time.perf_counter() - start) / points[..., 0].numel()
        times = []
        for point in points[:9, 0]:
            start = time.perf_counter()
            self.by_monte_carlo(point, error)
            times.append(time.perf_counter() - start)
        return sorted(times)[len(times) // 2] / ours


def _plot(inputs: Tensor, name: str, errors: Tensor, path: str | Path) -> None:
    with figure(path, columns=2) as (left, right):
        left.hist(errors.flatten().numpy(), 80, log=True)
        left.set(xlabel="error, bp of the forward", ylabel="test prices")
        right.scatter(inputs.tolist(), errors.tolist(), 3)
        right.set(xlabel=name.replace("log_moneyness", "log(strike / forward)"), ylabel="error, bp of the forward")
