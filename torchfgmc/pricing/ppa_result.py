"""What ``price`` gives for a PPA, and the futures that hedge it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfgmc.pricing.engine import PriceResult
from torchfgmc.pricing.revenue import By, revenue_table, rolled_up, summed_by

_ROUNDING = 1e-9


class PPAMonths(NamedTuple):
    """A PPA's months under a model. The loads are base and peak, and nothing is discounted."""

    names: list[str]
    mean_cash: np.ndarray  # [months]
    volume: np.ndarray  # [months], the expected MWh taken
    cash: np.ndarray  # [paths, months]
    hours: np.ndarray  # [loads, months], from the first delivery to the last
    forward_worth: np.ndarray  # [loads, months], of 1 MW in those hours
    gains: np.ndarray  # [paths, loads, months], on 1 MW that is bought at the forward price


@dataclass(frozen=True, kw_only=True)
class PPAResult(PriceResult):
    """The value of a PPA to its own side, and its risks. Only ``value`` carries a gradient.

    Each month's base price, peak price and output have known means, and serve as control variates.

    Attributes:
        fair_price: The fixed price at which a PPA with the same volume, fee and rule for negative prices is worth 0.
        capture_rate: The expected worth of the output at spot prices, over its worth at the mean forward price of the
            contract's times. It is before any curtailment.
        volume: The expected MWh that the buyer takes.
        delta: ``[buckets]``, the derivative in each price of the forward curve, and so in discounted MWh. A base quote
            moves with the peak quotes held, and a peak quote with the base quotes held. It is sampled too.
        buckets: Their names.

    >>> import torchfgmc as fg
    >>> curve = fg.ShapedCurve({"Feb-27": 90.0}, "2027-01-15", peak={"Feb-27": 104.0})
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), curve)
    >>> result = fg.price(fg.PPA(fg.Schedule.of("Feb-27"), volume=10, price=80), model, fg.MonteCarlo(200, seed=0))
    >>> round(result.value.item()), round(result.fair_price.item(), 6), result.hedge()["base MW"].round(6).to_dict()
    (67200, 90.0, {'2027 Q1': -10.0})
    """

    fair_price: Tensor
    capture_rate: Tensor
    volume: Tensor
    delta: Tensor = field(repr=False)
    buckets: list[str] = field(repr=False)
    _groups: list[str] = field(repr=False)
    _months: PPAMonths = field(repr=False, compare=False)

    def rolled_up_delta(self) -> Any:
        """``delta`` as a pandas Series by quote, or by month if the curve has many prices."""
        return rolled_up(self.delta, self._groups)

    def revenue(self, by: By = "month") -> Any:
        """A pandas table of the undiscounted cash in each period of delivery: its mean, and P10, P50 and P90.

        P90 is exceeded on 90% of the paths, as lenders use the word. The quantiles are from up to 20,000 paths.
        """
        months = self._months
        return revenue_table(by, months.cash, months.names).assign(mean=self._summed(by, months.mean_cash)[0])

    def hedge(self, by: By = "quarter", peak: bool = False, level: float = 0.95) -> Any:
        """A pandas table of the futures, bought today and held, that leave the least variance in each period's cash.

        A negative number of MW is a sale. Where the PPA covers only a part of a period, so does the future. The cash
        flow 'at risk' is the mean less the amount that is exceeded with probability ``level``, before and after the
        hedge. A last row, 'all', has it for the whole term. Nothing is discounted, and trades cost nothing.

        Args:
            by: 'month', 'quarter', 'year' or 'term'.
            peak: Whether to trade peak futures beside base futures. The two move alike, so their sizes may be large
                and of opposite signs, and take thousands of paths to settle.
            level: Such as 0.95.
        """
        import pandas as pd

        if not 0.5 <= level < 1:
            raise ValueError(f"level must be at least 0.5 and below 1, such as 0.95, but got {level!r}.")
        months = self._months
        loads = ["base", "peak"] if peak else ["base"]
        if peak and not months.hours[1].any():
            raise ValueError("The PPA's term has no peak hours, or the model has no dates. Leave peak out.")
        cash = self._summed(by, months.cash)
        gains = np.stack([self._summed(by, months.gains[:, i]).to_numpy() for i in range(len(loads))], -1)
        before = cash.to_numpy()
        # Cov(gains) x MW = -Cov(gains, cash), for each period.
        centred = gains - gains.mean(1, keepdims=True)
        megawatts = -(np.linalg.pinv(centred, _ROUNDING) @ before[..., None])
        after = before + (gains @ megawatts)[..., 0]

        table = pd.DataFrame({"MWh": self._summed(by, months.volume)[0]})
        for i, load in enumerate(loads):
            table[f"{load} MW"] = megawatts[:, i, 0]
            table[f"{load} price"] = self._summed(by, months.forward_worth[i]) / self._summed(by, months.hours[i])
        table["at risk before"] = _at_risk(before, level)
        table["at risk after"] = _at_risk(after, level)
        if len(table) > 1:
            whole = [table["MWh"].sum(), _at_risk(before.sum(0), level), _at_risk(after.sum(0), level)]
            table.loc["all", ["MWh", "at risk before", "at risk after"]] = whole
        return table

    def summary(self) -> dict[str, Any]:
        """The single figures and the deltas, as plain data that JSON can hold."""
        figures = {name: getattr(self, name).item() for name in ("value", "stderr", "fair_price", "capture_rate")}
        delta = dict(zip(self.buckets, self.delta.tolist(), strict=True))
        return figures | {"volume": self.volume.item(), "n_paths": self.n_paths, "delta": delta}

    def _summed(self, by: By, values: np.ndarray) -> Any:
        """A pandas table, with a row a period, from ``[months]`` or ``[paths, months]``."""
        import pandas as pd

        return summed_by(by, pd.DataFrame(values.T), self._months.names)


def _at_risk(cash: np.ndarray, level: float) -> np.ndarray:
    """Of ``[..., paths]``."""
    return cash.mean(-1) - np.quantile(cash, 1 - level, -1)
