"""What the exercise engines give."""

import os
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import delivered
from torchfgmc.pricing.engine import PriceResult
from torchfgmc.pricing.exercise.problem import ExerciseProblem, Expectations
from torchfgmc.pricing.exercise.sources import PathSource
from torchfgmc.pricing.revenue import revenue_table, rolled_up
from torchfgmc.sampling.uniforms import resolve_seed

_FACTORS_ARE_SEEN = "the holder sees the model's factors; prices_only gives the value to one who sees only the spot"


@dataclass(frozen=True)
class Bounds:
    """What simpler and better-informed holders earn, as ``result.bounds()`` gives it. The best policy lies between.

    Attributes:
        intrinsic: The best plan that is fixed today.
        rolling_intrinsic: That plan, made again on each new forward curve. None without a model, or if a plant's output
            is uncertain. It sees the factors, so a battery that bids on prices alone earns somewhat less.
        perfect_foresight: The best plan on each path, with hindsight.
        dual: The same, less a penalty for the use of hindsight that costs a fair holder nothing. None without a model,
            and for a battery in an auction, which with foresight earns ``perfect_foresight`` itself.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> bounds = fg.price(fg.Swing(30.0, [0.1, 0.2, 0.3], max_rights=1), model).bounds(seed=0)
    >>> bool(bounds.rolling_intrinsic.value < bounds.upper.value)
    True
    """

    intrinsic: PriceResult
    rolling_intrinsic: PriceResult | None
    perfect_foresight: PriceResult
    dual: PriceResult | None

    @property
    def upper(self) -> PriceResult:
        """The lower of the two upper bounds."""
        return self.dual if self.dual and self.dual.value < self.perfect_foresight.value else self.perfect_foresight


@dataclass(frozen=True, kw_only=True)
class ExerciseResult(PriceResult):
    """The value of a swing, storage, battery or plant, and how it is earned. Only ``value`` carries a gradient.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=20, sigma=1.2), forward_curve=20.0)
    >>> result = fg.price(fg.Storage(fg.Schedule(30 / 365, 30), 5, 1, 1), model)
    >>> bounds = result.bounds(seed=0)
    >>> bool(bounds.rolling_intrinsic.value < result.value < bounds.upper.value)
    True

    Attributes:
        error: The estimated discretisation error of ``DynamicProgramming``; None for an engine that samples.
        intrinsic: The value of the best plan that is fixed today, on the forward curve. A plant beside a battery has
            its mean output there, so this is often above the value: output is high when prices are low.
        delta: ``[buckets]``, the derivative in each price of the forward curve.
        buckets: Their names.
        times: ``[times]``, in years.
        forward: ``[times]``, the expected spot.
        volume: ``[times]``, the expected volume that a swing takes, a store gains, or a plant makes.
        inventory: ``[times]``, the expected inventory after each decision, a swing's expected total so far, or the
            chance that a plant runs.
        levels: ``[levels]``, inventories, or a swing's volumes taken above its daily minimums.
        boundary: ``[times, levels]`` spot prices for 'exercise', or for 'inject' and 'withdraw', at which a small move
            breaks even. NaN where the terms leave no choice, or no likely spot changes it. It is empty if the decision
            depends on more than a level and one price.
        dates: ``[times]``, local NumPy datetimes; None without a calendar.
        titles: What ``volume`` and ``inventory`` are, in words.
        assumes: For a storage or a swing under a model, what its holder is taken to know.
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
    dates: np.ndarray | None = field(default=None, repr=False)
    titles: tuple[str, str] = field(default=("volume", "inventory"), repr=False)
    assumes: str | None = None
    _groups: list[str] = field(default_factory=list, repr=False)
    _study: Any = field(default=None, repr=False, compare=False)

    @property
    def extrinsic(self) -> Tensor:
        """What the freedom to change the plan adds to the intrinsic value."""
        return self.value.detach() - self.intrinsic

    def rolled_up_delta(self) -> Any:
        """``delta`` as a pandas Series by quote, or by month if the curve has many prices."""
        return rolled_up(self.delta, self._groups or self.buckets)

    def bounds(self, n_paths: float = 1000, seed: int | None = None, *, rolls: int | None = None) -> Bounds:
        """Lower and upper bounds on the value, which show how far a regression's policy may be from the best.

        Args:
            n_paths: For the upper bounds. The rolling intrinsic takes a tenth of them.
            seed: None draws one from torch's generator.
            rolls: How often the intrinsic plan is made again. By default at each decision, or less often if there
                are more than 200.
        """
        rolls = None if rolls is None else as_count("rolls", rolls)
        found = self._study.bounds(as_count("n_paths", n_paths, 100, most=10**6), resolve_seed(seed), rolls)

        def placed(pair: tuple[float, float, int] | None) -> Any:
            return pair and PriceResult(self.intrinsic.new_tensor(pair[0]), self.intrinsic.new_tensor(pair[1]), pair[2])

        return Bounds(PriceResult(self.intrinsic, torch.zeros_like(self.intrinsic)), *map(placed, found))

    def prices_only(self, n_paths: float = 10_000, seed: int | None = None) -> PriceResult:
        """The value of a storage or a swing to a holder who sees its spot prices so far, and not the model's factors.

        That holder must guess whether a move will last. The factors are filtered from the prices since the first
        decision, and a least-squares policy acts on the estimates, so the value is too low but for its standard
        error. One who also watches the futures earns between this and ``value``. For one factor the two are the same.

        Args:
            n_paths: For the valuation.
            seed: None draws one from torch's generator.

        >>> import torchfgmc as fg
        >>> model = fg.SpotModel([fg.GaussianOU(b=1, sigma=0.7), fg.GaussianOU(b=190, sigma=1.5)], 4.0)
        >>> result = fg.price(fg.Storage(fg.Schedule(10 / 365, 10), 2, 1, 1, end_inventory=0), model)
        >>> bool(result.prices_only(seed=0).value < result.value)
        True
        """
        if self.assumes is None:
            raise ValueError("prices_only is for a Storage or a Swing that was priced under a model.")
        found = self._study.on_prices_alone(as_count("n_paths", n_paths, 100, most=10**7), resolve_seed(seed))
        if found is None:
            return PriceResult(self.value.detach(), self.stderr, self.n_paths, error=self.error)
        return PriceResult(self.intrinsic.new_tensor(found[0]), self.intrinsic.new_tensor(found[1]), found[2])

    def revenue(self, by: Literal["month", "quarter", "year", "term"] = "month") -> Any:
        """A pandas table of the undiscounted cash in each period: its mean, and P10, P50 and P90.

        P90 is exceeded on 90% of the paths, as lenders use the word. The figures are from up to 20,000 of the paths.
        Dynamic programming has none, so for it they are from a least-squares policy on new ones.
        """
        return revenue_table(by, self._study.monthly_cash(), self._study.problem.terms.months[0])

    def summary(self) -> dict[str, Any]:
        """The value, its parts, the deltas and the volume profile, as plain data that JSON can hold."""
        accuracy = {"stderr": self.stderr.item(), "n_paths": self.n_paths}
        dates = {} if self.dates is None else {"dates": np.datetime_as_string(self.dates, "m").tolist()}
        return {
            "value": self.value.item(),
            **(accuracy if self.error is None else {"error": self.error.item()}),
            "intrinsic": self.intrinsic.item(),
            "extrinsic": self.extrinsic.item(),
            "delta": dict(zip(self.buckets, self.delta.tolist(), strict=True)),
            "profile": {name: getattr(self, name).tolist() for name in ("times", "forward", "volume", "inventory")}
            | dates,
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the profile, the deltas, and the boundary or the revenue. ``path`` saves it."""
        from torchfgmc.pricing.exercise.plots import plot_result

        return plot_result(self, self._study.has_revenue, path)


def make_result(
    problem: ExerciseProblem,
    expected: Expectations,
    value: Tensor,
    boundary: Any,
    *,
    error: float | None = None,
    stderr: float = 0.0,
    n_paths: int = 0,
    monthly: np.ndarray | None = None,
    paths: PathSource | None = None,
) -> ExerciseResult:
    from torchfgmc.pricing.exercise.study import ExerciseStudy  # loads Numba

    if not value.isfinite():
        raise ValueError("The value overflows float64. Check the sizes of the prices, the volumes and the volatility.")
    terms = problem.terms
    device = problem.device
    study = ExerciseStudy(problem, paths, monthly, n_paths)
    delta, buckets, groups = problem.by_bucket(expected)

    def placed(values: Tensor | np.ndarray) -> Tensor:
        return delivered((values if isinstance(values, Tensor) else torch.from_numpy(values)).detach(), device)

    value = delivered(value, device)
    return ExerciseResult(
        value,
        value.new_tensor(stderr),
        n_paths,
        error=None if error is None else value.new_tensor(error),
        intrinsic=value.new_tensor(study.intrinsic),
        delta=placed(delta),
        buckets=buckets,
        times=placed(terms.times),
        forward=placed(problem.forward[:, 0]),
        volume=placed(expected.volume),
        inventory=placed(expected.level + terms.unseen_level),
        levels=placed(np.empty(0) if boundary is None else boundary.levels),
        boundary={} if boundary is None else {name: placed(prices) for name, prices in boundary.prices.items()},
        dates=terms.clock,
        titles=terms.titles,
        assumes=_FACTORS_ARE_SEEN if problem.model is not None and terms.hours is None else None,
        _groups=groups,
        _study=study,
    )
