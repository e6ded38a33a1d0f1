"""The model of several commodities."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from torchfgmc._common.checks import as_real
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.profiles import Profile
from torchfgmc.market.curves import ForwardCurve, RateCurve
from torchfgmc.market.factor_model import DEFAULT_FORM, Correlation, FactorModel
from torchfgmc.market.links import Form
from torchfgmc.market.series import Clock
from torchfgmc.market.stack import Stack
from torchfgmc.processes import Factor

Row = Sequence[float | Tensor | Profile]


class MultiCommodityModel(FactorModel):
    """Commodities that share factors, or whose Gaussian factors are correlated.

    Args:
        factors: OU processes, independent but for ``correlation``.
        forward_curves: Each commodity's name, and its curve as ``SpotModel`` takes it.
        loadings: A row for each commodity, by name or in the order of ``forward_curves``, with its weight on each
            factor: a number, or a ``Profile`` in the time of delivery.
        correlation, rate, x0, valuation_date, calendar: As in ``SpotModel``.
        form, clock, unit, stack: Likewise, for all the commodities, or as a mapping from each one's name. A factor
            steps once a day if a commodity on the 'day' clock moves with it, or with one that it is correlated with.
        levels, transitions, probabilities: Regimes for all the factors, as in ``RegimeModel``.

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
        form: Form | dict[str, Form] = DEFAULT_FORM,
        x0: Value = 0.0,
        valuation_date: Time | None = None,
        *,
        calendar: Calendar | str | None = None,
        clock: Clock | dict[str, Clock] | None = None,
        unit: str | dict[str, str] | None = None,
        stack: Stack | dict[str, Stack] | None = None,
        levels: Sequence[Sequence[float]] | Tensor | None = None,
        transitions: Sequence[Sequence[float]] | Tensor | None = None,
        probabilities: Sequence[float] | Tensor | None = None,
    ) -> None:
        if not isinstance(forward_curves, dict) or not forward_curves:
            raise ValueError(f"forward_curves must map each commodity's name to its curve, but got {forward_curves!r}.")
        self.commodities = tuple(forward_curves)
        self.levels = None if levels is None else as_real("levels", levels)
        self.transitions = transitions
        self.probabilities = probabilities
        self.set_up(
            factors,
            list(forward_curves.values()),
            rate=rate,
            form=form,
            x0=x0,
            valuation_date=valuation_date,
            correlation=correlation,
            calendar=calendar,
            loadings=[] if loadings is None else loadings,
            clock=clock,
            unit=unit,
            stack=stack,
        )
        self.finish()

    @property
    def forward_curves(self) -> dict[str, ForwardCurve]:
        return dict(zip(self.commodities, self.curves, strict=True))
