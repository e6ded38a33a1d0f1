"""The steps of a fit to options: on rough prices where there are any, and last on the true ones."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calibration.coordinates import SearchBox
from torchfgmc.calibration.optimise import NEGLIGIBLE_GAIN, LeastSquares, Maximum, maximise
from torchfgmc.calibration.options.quotes import OptionQuotes
from torchfgmc.calibration.options.space import Space
from torchfgmc.calibration.options.tails import TailChart
from torchfgmc.market import MarketModel

_STEP = 1e-5  # of a difference; Fourier prices are smooth to about 1e-12
_FLOOR = 1e-7  # relative errors that count as none
_LEAST_PROGRESS = 2e-3  # of the RMSE in a step
_MOST_CORRECTIONS = 8
_SETTLED = 0.3  # of the errors: a correction that changes by less is the last


class OptionSearch:
    """The residuals are the quotes' errors, the space's anchors, a ``pull`` to the start, and some ``penalties``."""

    def __init__(
        self,
        quotes: OptionQuotes,
        space: Space,
        chart: TailChart,
        weights: Tensor,
        pull: float,
        penalties: Sequence[Callable[[MarketModel], Tensor]],
    ) -> None:
        self._quotes = quotes
        self._space = space
        self._chart = chart
        self._weights = weights / (weights * quotes.quoted).square().mean().sqrt()
        self._linear = pull * np.eye(len(chart.box.names)) if pull else space.anchors()
        self._penalties = penalties
        self._colours = space.colours()
        # The mean activity cannot tell one regime's level from another's.
        self._is_rough = quotes.pricer.has_rough_prices and not any("levels" in name for name in space.box.names)

    def _model_at(self, point: np.ndarray) -> MarketModel:
        return self._space.model_at(self._chart.own_point(point))

    def _misses(self, prices: Tensor) -> np.ndarray:
        return (self._weights * self._quotes.errors(prices)).numpy()

    def _excesses(self, model: MarketModel) -> np.ndarray:
        none = torch.zeros(*model.batch_shape, 0, device="cpu")
        return torch.cat([none, *(penalty(model) for penalty in self._penalties)], -1).numpy()

    def _jacobian(self, point: np.ndarray) -> np.ndarray:
        space = self._space
        own = self._chart.own_point(point)
        steps = space.box.steps_inside(own, _STEP)
        points = np.tile(own, (len(self._colours) + 1, 1))
        colour_of = np.zeros(len(own), int)
        for row, members in enumerate(self._colours, 1):
            points[row, members] += steps[members]
            colour_of[members] = row
        found = self._misses(self._quotes.prices_under(space.model_at(points), self._is_rough))
        slopes = (found[colour_of] - found[0]).T / steps * space.reach[:, self._quotes.pricer.smile.numpy()].T
        excesses = self._excesses(space.model_at(own))
        of_excesses = np.zeros((len(excesses), len(own)))
        if excesses.any():
            of_excesses = (self._excesses(space.model_at(own + np.diag(steps))) - excesses).T / steps
        inner = self._chart.box.jacobian(self._chart.own_point, point)
        return np.vstack([slopes @ inner, self._linear, of_excesses @ inner])

    def _search(
        self, start: SearchBox, most: int, progress: str | None, rough: bool, correction: np.ndarray | float = 0.0
    ) -> Maximum:
        def residuals(point: np.ndarray) -> np.ndarray:
            model = self._model_at(point)
            misses = self._misses(self._quotes.prices_under(model, rough)) + correction
            return np.r_[misses, self._linear @ (point - self._chart.box.start), self._excesses(model)]

        negligible = max(NEGLIGIBLE_GAIN, _LEAST_PROGRESS * len(self._weights))
        objective = LeastSquares(residuals, self._jacobian, _FLOOR, len(self._excesses(self._model_at(start.start))))
        return maximise(objective, start, negligible=negligible, most_evaluations=most, progress=progress)

    def solve(self, most: int, progress: str | None) -> tuple[Maximum, Tensor]:
        """And the true prices there. Rough derivatives also serve for the last steps, on the true ones."""
        box = self._chart.box
        best = self._search(box, most, progress, self._is_rough)
        if self._is_rough and self._quotes.pricer.has_regimes:
            return self._corrected(best, most, progress)
        if self._is_rough:
            best = self._search(box.starting_at(best.values), most, progress, rough=False)
        return best, self._quotes.prices_under(self._model_at(best.point))

    def _corrected(self, best: Maximum, most: int, progress: str | None) -> tuple[Maximum, Tensor]:
        """True prices under regimes are dear, so each set only corrects the rough ones for another search."""
        correction = np.zeros(len(self._weights))
        for left in reversed(range(_MOST_CORRECTIONS)):
            model = self._model_at(best.point)
            prices = self._quotes.prices_under(model)
            misses = self._misses(prices)
            change = misses - self._misses(self._quotes.prices_under(model, rough=True)) - correction
            if not left or np.linalg.norm(change) < max(_SETTLED * np.linalg.norm(misses), 1e-4 * len(misses) ** 0.5):
                break
            correction += change
            best = self._search(best.box.starting_at(best.values), most, progress, True, correction)
        return best, prices
