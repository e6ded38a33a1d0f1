"""The model of several commodities."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchfgmc._common.parameters import Value
from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.profiles import Profile
from torchfgmc.market.curves import ForwardCurve, RateCurve
from torchfgmc.market.factor_model import DEFAULT_FORM, Correlation, FactorModel
from torchfgmc.market.links import Form
from torchfgmc.market.loadings import Loading, as_matrix, columns_of
from torchfgmc.processes import Factor

Row = Sequence[float | Tensor | Profile]


class MultiCommodityModel(FactorModel):
    """Commodities that share factors, or whose Gaussian factors are correlated.

    Args:
        factors: OU processes, independent but for ``correlation``.
        forward_curves: Each commodity's name, and its curve as ``SpotModel`` takes it.
        loadings: A row for each commodity, by name or in the order of ``forward_curves``, with its weight on each
            factor: a number, or a ``Profile`` in the time of delivery.
        correlation, rate, form, x0, valuation_date, calendar: As in ``SpotModel``.

    >>> import torchfgmc as fg
    >>> model = fg.MultiCommodityModel(
    ...     [fg.GaussianOU(b=4, sigma=0.8), fg.GaussianOU(b=1, sigma=0.4)],
    ...     forward_curves={"power": 80.0, "gas": 30.0}, loadings=[[1, 0], [0, 1]], correlation=0.6,
    ... )
    >>> model.simulate([0.5, 1.0], n_paths=10, seed=0).shape
    torch.Size([10, 2, 2])
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        forward_curves: dict[str, float | ForwardCurve],
        loadings: Sequence[Row] | Mapping[str, Row] | Tensor,
        correlation: Correlation = None,
        rate: Value | RateCurve = 0.0,
        form: Form = DEFAULT_FORM,
        x0: Value = 0.0,
        valuation_date: Time | None = None,
        *,
        calendar: Calendar | None = None,
    ) -> None:
        if not isinstance(forward_curves, dict) or not forward_curves:
            raise ValueError(f"forward_curves must map each commodity's name to its curve, but got {forward_curves!r}.")
        self.commodities = tuple(forward_curves)
        self.set_up(
            factors,
            list(forward_curves.values()),
            rate=rate,
            form=form,
            x0=x0,
            valuation_date=valuation_date,
            correlation=correlation,
            calendar=calendar,
        )
        self.loadings = loadings
        self.finish()

    @property
    def forward_curves(self) -> dict[str, ForwardCurve]:
        return dict(zip(self.commodities, self.curves, strict=True))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "loadings":
            value = as_matrix(value, self.commodities, len(self.factors))
        super().__setattr__(name, value)

    def validate(self) -> None:
        shape = len(self.commodities), len(self.factors)
        if isinstance(self.loadings, Tensor) and self.loadings.shape[-2:] != shape:
            raise ValueError(
                f"loadings must be [commodities, factors] = {list(shape)}, but has shape {list(self.loadings.shape)}."
            )
        super().validate()

    def loading_rows(self) -> list[list[Loading]]:
        rows = self.loadings.unbind(-2) if isinstance(self.loadings, Tensor) else self.loadings
        return [columns_of(row) for row in rows]

    def named_profiles(self) -> dict[str, Profile]:
        if isinstance(self.loadings, Tensor):
            return {}
        rows = zip(self.commodities, self.loadings, strict=True)
        return {f"loadings.{name}.{i}.": profile for name, row in rows for i, profile in enumerate(row)}

    def set_profiles(self, profiles: list[Profile]) -> None:
        width = len(self.factors)
        self.loadings = [profiles[first : first + width] for first in range(0, len(profiles), width)]

    def curve_prefixes(self) -> list[str]:
        return [f"forward_curves.{name}." for name in self.commodities]
