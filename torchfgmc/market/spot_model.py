"""The model of one commodity."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time
from torchfgmc.market.curve import ForwardCurve
from torchfgmc.market.model import Form, MarketModel
from torchfgmc.processes import OUProcess


class SpotModel(MarketModel):
    """A spot price whose mean is the forward curve, driven by the sum of independent factors.

    Args:
        process: An OU process, or a list of them.
        forward_curve: A price, a ``ForwardCurve``, a ``(times, prices)`` pair, or a mapping from time to price.
        rate: The continuously compounded interest rate, a year.
        form: 'log' for S = F exp(X) / E[exp(X)], or 'additive' for S = F + X - E[X], which can be negative.
        x0: The factors' values today, the last dimension running over them if there are several.
        valuation_date: Today, which lets dates stand wherever years do.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4), forward_curve=30.0, rate=0.03)
    >>> model.simulate([0.0, 0.5], n_paths=3, seed=0)[:, 0].tolist()
    [30.0, 30.0, 30.0]
    """

    arg_constraints: ClassVar = {"rate": constraints.real, "x0": constraints.real}

    def __init__(
        self,
        process: OUProcess | list[OUProcess],
        forward_curve: float | ForwardCurve | dict | tuple | Tensor = 1.0,
        rate: Value = 0.0,
        form: Form = "log",
        x0: Value = 0.0,
        valuation_date: Time | None = None,
    ) -> None:
        self._set_up([process] if isinstance(process, OUProcess) else process, [forward_curve], form, valuation_date)
        super().__init__(rate=rate, x0=self._per_factor(x0))

    @property
    def process(self) -> OUProcess | list[OUProcess]:
        """The factor, or the list of them if there are several."""
        return self.factors[0] if len(self.factors) == 1 else list(self.factors)

    @property
    def forward_curve(self) -> ForwardCurve:
        return self._curves[0]

    def _weights(self, commodity: int) -> list[Tensor]:
        return [torch.ones((), dtype=torch.float64, device=factor.b.device) for factor in self.factors]

    def _curve_names(self) -> list[str]:
        return ["forward_curve."]
