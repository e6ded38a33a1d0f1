"""The model of daily prices with calm and wild spells."""

from collections.abc import Sequence

from torch import Tensor

from torchfgmc._common.checks import as_real
from torchfgmc._common.parameters import Value
from torchfgmc.calendars import Calendar, Profile
from torchfgmc.calendars.dates import Time
from torchfgmc.market.curves import ForwardCurve, RateCurve
from torchfgmc.market.factor_model import DEFAULT_FORM, Correlation
from torchfgmc.market.links import Form
from torchfgmc.market.spot_model import SpotModel
from torchfgmc.processes import Factor


class RegimeModel(SpotModel):
    """A ``SpotModel`` of daily prices, whose volatility clusters.

    A hidden regime changes once a day, as a Markov chain, and multiplies the activity of each factor: its variance and
    its rate of jumps. The factors step once a day, so a day has one price, unless the curve or the loadings vary by the
    hour, which makes it a day-ahead auction. Forwards are exact, and depend on the regime, which ``simulate_market``
    gives as a last factor; today's is -1, since only its probabilities are known.

    Args:
        process, forward_curve, rate, form, x0, valuation_date: As in ``SpotModel``.
        loadings, calendar, correlation, unit: Likewise.
        levels: ``[*batch, factors, regimes]``, each factor's activity in each regime.
        transitions: ``[regimes, regimes]``, in each row the probabilities of tomorrow's regime. They have no gradient.
        probabilities: Of today's regime. By default, those of the long run.

    >>> import torchfgmc as fg
    >>> chain = [[0.99, 0.01], [0.1, 0.9]]
    >>> model = fg.RegimeModel(fg.GaussianOU(b=2, sigma=0.4), 30.0, levels=[[1, 9]], transitions=chain)
    >>> model.simulate_market([0.1, 0.2], n_paths=5, seed=0).factors.shape
    torch.Size([5, 2, 2])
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
        levels: Sequence[Sequence[float]] | Tensor,
        transitions: Sequence[Sequence[float]] | Tensor,
        probabilities: Sequence[float] | Tensor | None = None,
        loadings: Sequence[float | Tensor | Profile] | Tensor | Profile | None = None,
        calendar: Calendar | str | None = None,
        correlation: Correlation = None,
        unit: str | None = None,
    ) -> None:
        self.levels = as_real("levels", levels)
        self.transitions = transitions
        self.probabilities = probabilities
        super().__init__(
            process, forward_curve, rate, form, x0, valuation_date,
            loadings=loadings, correlation=correlation, calendar=calendar, unit=unit,
        )  # fmt: skip
