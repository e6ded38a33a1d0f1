"""The model of one commodity."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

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


class SpotModel(FactorModel):
    """A spot price whose mean is the forward curve F, driven by Y(t) = w_1(t) X_1(t) + w_2(t) X_2(t) + ...

    Args:
        process: A factor X, such as an OU process, or a list of them.
        forward_curve: A price, a ``ForwardCurve``, a ``(times, prices)`` pair, or a mapping or Series by time.
        rate: The continuously compounded interest rate, a year, or a ``RateCurve``.
        form: 'log' for S = F exp(Y) / E[exp(Y)], or 'additive' for S = F + Y - E[Y], which can be negative. Factors
            that come from a fit or a model file keep their own form by default.
        x0: The factors' values today, the last dimension running over them if there are several.
        valuation_date: Today, which lets dates stand wherever years do.
        loadings: The weight w of each factor: a number, or a ``Profile`` in the time of delivery. By default, 1.
        correlation: Of the Brownian motions of the ``GaussianOU`` factors, in their order: a matrix, or one number.
        calendar: The market's time zone, holidays and peak hours.
        clock: 'continuous', or 'day' for factors that step once a day, as in a ``DayAheadModel``. Factors that come
            from a fit or a model file keep their own clock by default.
        unit: Of its prices, such as 'EUR/MWh', for reports.
        stack: The terms of ``form='stack'``, which a fit gives. With one, that form is the default.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4), forward_curve=30.0, rate=0.03)
    >>> model.simulate([0.0, 0.5], n_paths=3, seed=0)[:, 0].tolist()
    [30.0, 30.0, 30.0]
    """

    def __init__(
        self,
        process: Factor | Sequence[Factor],
        forward_curve: float | ForwardCurve | dict | tuple | Tensor = 1.0,
        rate: Value | RateCurve = 0.0,
        form: Form = DEFAULT_FORM,
        x0: Value = 0.0,
        valuation_date: Time | None = None,
        *,
        loadings: Sequence[float | Tensor | Profile] | Tensor | Profile | None = None,
        correlation: Correlation = None,
        calendar: Calendar | str | None = None,
        clock: Clock | None = None,
        unit: str | None = None,
        stack: Stack | None = None,
    ) -> None:
        self.set_up(
            [process] if isinstance(process, Factor) else process,
            [forward_curve],
            rate=rate,
            form=form,
            x0=x0,
            valuation_date=valuation_date,
            correlation=correlation,
            calendar=calendar,
            loadings=loadings,
            clock=clock,
            unit=unit,
            stack=stack,
        )
        self.finish()

    @property
    def process(self) -> Any:
        """The factor, or the list of them if there are several."""
        return self.factors[0] if len(self.factors) == 1 else list(self.factors)

    @property
    def forward_curve(self) -> ForwardCurve:
        return self.curves[0]
