"""Tables of cash by month, quarter or year, and of deltas by quote."""

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchfgmc._common.checks import check_choice

By = Literal["month", "quarter", "year", "term"]


def mean_table(columns: dict[str, Tensor], dates: np.ndarray | None) -> Any:
    """A pandas table by time of ``[times]``, or of the mean of ``[paths, times]``."""
    import pandas as pd

    means = {name: values.detach().cpu().reshape(-1, values.shape[-1]).mean(0) for name, values in columns.items()}
    return pd.DataFrame({name: mean.numpy() for name, mean in means.items()}, dates)


def summed_by(by: By, table: Any, months: Sequence[str]) -> Any:
    """The sums of a pandas table's rows, each of which is in one of the ``months``."""
    check_choice("by", by, ("month", "quarter", "year", "term"))
    periods = {month: _period_of(month, by) for month in set(months)}
    return table.groupby(np.array([periods[month] for month in months]), sort=False).sum().rename_axis(by)


def revenue_table(by: By, cash: np.ndarray, months: Sequence[str]) -> Any:
    """The mean, P10, P50 and P90 in each period of ``[paths, months]``. P90 is exceeded on 90% of the paths."""
    import pandas as pd

    sums = summed_by(by, pd.DataFrame(cash.T), months)
    quantiles = {f"P{share}": sums.quantile(1 - share / 100, axis=1) for share in (10, 50, 90)}
    return pd.DataFrame({"mean": sums.mean(axis=1), **quantiles})


def rolled_up(delta: Tensor, groups: Sequence[str]) -> Any:
    """A pandas Series of the sum in each group, from the first that is not 0 to the last."""
    import pandas as pd

    deltas = pd.Series(delta.tolist(), name="delta").groupby(list(groups), sort=False).sum()
    deltas = deltas.mask(deltas.abs() < 1e-10 * deltas.abs().max(), 0.0)  # rounding
    held = np.flatnonzero(deltas)
    return deltas.iloc[held[0] : held[-1] + 1] if len(held) else deltas


def _period_of(month: str, by: str) -> str:
    year, number = re.split("-|, month ", month)
    return {"month": month, "quarter": f"{year} Q{(int(number) + 2) // 3}", "year": year, "term": "all"}[by]
