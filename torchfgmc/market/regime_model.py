"""The model of daily prices with calm and wild spells."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, as_real
from torchfgmc._common.parameters import CPU, Value
from torchfgmc.calendars import Calendar, Profile
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.curves import ForwardCurve, RateCurve
from torchfgmc.market.dynamics import Dynamics, Market
from torchfgmc.market.factor_model import DEFAULT_FORM
from torchfgmc.market.links import Form
from torchfgmc.market.regime_dynamics import RegimeDynamics
from torchfgmc.market.spot_model import SpotModel
from torchfgmc.processes import Factor
from torchfgmc.processes.factor_set import FactorSet

_MOST_REGIMES = 32


class RegimeModel(SpotModel):
    """A ``SpotModel`` of daily prices, whose volatility clusters.

    A hidden regime changes once a day, as a Markov chain, and multiplies the activity of each factor: its variance and
    its rate of jumps. A day has one price, so a time stands for its local day. Forwards are exact, and depend on the
    regime, which ``simulate_market`` gives as a last factor; today's is -1, since only its probabilities are known.

    Args:
        process, forward_curve, rate, form, x0, valuation_date, loadings, calendar: As in ``SpotModel``.
        levels: ``[*batch, factors, regimes]``, each factor's activity in each regime.
        transitions: ``[regimes, regimes]``, in each row the probabilities of tomorrow's regime. They have no gradient.
        probabilities: Of today's regime. By default, those of the long run.

    >>> import torchfgmc as fg
    >>> chain = [[0.99, 0.01], [0.1, 0.9]]
    >>> model = fg.RegimeModel(fg.GaussianOU(b=2, sigma=0.4), 30.0, levels=[[1, 9]], transitions=chain)
    >>> model.simulate_market([0.1, 0.2], n_paths=5, seed=0).factors.shape
    torch.Size([5, 2, 2])
    """

    arg_constraints: ClassVar = SpotModel.arg_constraints | {"levels": constraints.positive}

    def __init__(
        self,
        process: Factor | Sequence[Factor],
        forward_curve: float | ForwardCurve | dict | tuple | Tensor = 1.0,
        rate: Value | RateCurve = 0.0,
        form: Form = DEFAULT_FORM,
        x0: Value = 0.0,
        valuation_date: Time | None = None,
        *,
        levels: Sequence[Sequence[float]] | Tensor,
        transitions: Sequence[Sequence[float]] | Tensor,
        probabilities: Sequence[float] | Tensor | None = None,
        loadings: Sequence[float | Tensor | Profile] | Tensor | Profile | None = None,
        calendar: Calendar | None = None,
    ) -> None:
        self.levels = as_real("levels", levels)
        self.transitions = transitions
        self.probabilities = probabilities
        super().__init__(process, forward_curve, rate, form, x0, valuation_date, loadings=loadings, calendar=calendar)

    def batch_shapes(self) -> dict[str, torch.Size]:
        shapes = super().batch_shapes()
        return shapes | {"levels": shapes["levels"][:-2]}

    def validate(self) -> None:
        shape = [len(self.factors), self._chain().shape[1]]
        found = list(as_real("levels", self.levels).shape)
        if found[-2:] != shape:
            raise ValueError(f"levels must be [factors, regimes] = {shape}, but has shape {found}.")
        if any(getattr(getattr(factor, "activity", None), "resolution", DAY) < DAY for factor in self.factors):
            raise ValueError("A RegimeModel steps once a day, so a factor's activity cannot change by the hour.")
        super().validate()

    def _chain(self) -> Tensor:
        """The transitions, and a last row for the step from today."""
        matrix = _as_probabilities("transitions", self.transitions)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) > _MOST_REGIMES:
            raise ValueError(
                f"transitions must be a square matrix of at most {_MOST_REGIMES} regimes, but has shape "
                f"{list(matrix.shape)}."
            )
        today = (
            long_run(matrix) if self.probabilities is None else _as_probabilities("probabilities", self.probabilities)
        )
        if today.shape != matrix.shape[:1]:
            raise ValueError(f"probabilities needs one for each of {len(matrix)} regimes, but got {today.tolist()}.")
        return torch.cat([matrix, (today @ matrix)[None]])

    def dynamics_of(self, market: Market, factors: FactorSet) -> Dynamics:
        starts = self.factor_starts(self.x0)
        return RegimeDynamics(market, factors, starts, self.loading_rows(), self.levels, self._chain())


def long_run(transitions: Tensor) -> Tensor:
    """The probabilities that a chain settles at, from an even start."""
    power = (transitions + torch.eye(len(transitions), dtype=transitions.dtype, device=transitions.device)) / 2
    for _ in range(30):
        power = power @ power
        power = power / power.sum(1, keepdim=True)
    return power.mean(0)


def _as_probabilities(name: str, value: Any) -> Tensor:
    tensor = as_finite(name, value, constraints.unit_interval).to(CPU)
    if tensor.requires_grad:
        raise ValueError(f"{name} requires a gradient, but a path has none in it. Detach it, and bump it instead.")
    if not tensor.ndim or ((tensor.sum(-1) - 1).abs() > 1e-6).any():
        raise ValueError(f"{name} must add up to 1, in each row if it has several, but got {tensor.tolist()!r:.120}.")
    return tensor / tensor.sum(-1, keepdim=True)
