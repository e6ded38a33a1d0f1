"""The model of several commodities."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time
from torchfgmc.market.correlation import CorrelatedGaussians, check_correlation
from torchfgmc.market.curve import ForwardCurve
from torchfgmc.market.model import Form, MarketModel
from torchfgmc.processes import GaussianOU, OUProcess


class MultiCommodityModel(MarketModel):
    """Commodities that share factors, or whose Gaussian factors are correlated.

    Args:
        factors: OU processes, independent but for ``correlation``.
        forward_curves: Each commodity's name, and its curve as ``SpotModel`` takes it.
        loadings: A row for each commodity, in the order of ``forward_curves``, with its weight on each factor.
        correlation: Of the Brownian motions of the ``GaussianOU`` factors, in their order: a matrix, or one number.
        rate, form, x0, valuation_date: As in ``SpotModel``.

    >>> import torchfgmc as fg
    >>> model = fg.MultiCommodityModel(
    ...     [fg.GaussianOU(b=4, sigma=0.8), fg.GaussianOU(b=1, sigma=0.4)],
    ...     forward_curves={"power": 80.0, "gas": 30.0}, loadings=[[1, 0], [0, 1]], correlation=0.6,
    ... )
    >>> model.simulate([0.5, 1.0], n_paths=10, seed=0).shape
    torch.Size([10, 2, 2])
    """

    arg_constraints: ClassVar = {"rate": constraints.real, "x0": constraints.real, "loadings": constraints.real}
    loadings: Tensor
    correlation: Tensor | None = None

    def __init__(
        self,
        factors: list[OUProcess],
        forward_curves: dict[str, float | ForwardCurve],
        loadings: list[list[float]] | Tensor,
        correlation: float | list[list[float]] | Tensor | None = None,
        rate: Value = 0.0,
        form: Form = "log",
        x0: Value = 0.0,
        valuation_date: Time | None = None,
    ) -> None:
        if not isinstance(forward_curves, dict) or not forward_curves:
            raise ValueError(f"forward_curves must map each commodity's name to its curve, but got {forward_curves!r}.")
        self.commodities = tuple(forward_curves)
        self._set_up(factors, list(forward_curves.values()), form, valuation_date)
        parameters = {"rate": rate, "x0": self._per_factor(x0), "loadings": as_real("loadings", loadings)}
        if correlation is not None:
            parameters["correlation"] = as_real("correlation", correlation)
            vars(self)["arg_constraints"] = self.arg_constraints | {"correlation": constraints.interval(-1.0, 1.0)}
        super().__init__(**parameters)

    @property
    def forward_curves(self) -> dict[str, ForwardCurve]:
        return dict(zip(self.commodities, self._curves, strict=True))

    def validate(self) -> None:
        shape = len(self.commodities), len(self.factors)
        if self.loadings.shape[-2:] != shape:
            raise ValueError(
                f"loadings must be [commodities, factors] = {list(shape)}, but has shape {list(self.loadings.shape)}."
            )
        super().validate()
        if self.correlation is not None:
            check_correlation(self.correlation, len(self._gaussian_positions()))

    def batch_shapes(self) -> dict[str, torch.Size]:
        shapes = super().batch_shapes() | {"loadings": self.loadings.shape[:-2]}
        if self.correlation is not None and self.correlation.ndim >= 2:
            shapes["correlation"] = self.correlation.shape[:-2]
        return shapes

    def _gaussian_positions(self) -> list[int]:
        return [i for i, factor in enumerate(self.factors) if isinstance(factor, GaussianOU)]

    def _correlated(self) -> CorrelatedGaussians | None:
        if self.correlation is None:
            return None
        return CorrelatedGaussians(self.factors, self._gaussian_positions(), self.correlation, self.batch_shape)

    def _weights(self, commodity: int) -> list[Tensor]:
        return list(self.loadings[..., commodity, :].unbind(-1))

    def _curve_names(self) -> list[str]:
        return [f"forward_curves.{name}." for name in self.commodities]
