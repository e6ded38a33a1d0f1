"""What ``explain`` gives."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Explanation:
    """A change in value, by cause. Every figure is the holder's, so a gain is positive.

    The rows, in the order in which their causes are applied:

    - 'time' moves yesterday's model to today, with the same price for each delivery. It includes interest.
    - 'cash paid' is that of the fixings and deliveries between the marks, which leaves the book.
    - 'fixings' puts the real spot prices in place of yesterday's forwards.
    - 'listings' quotes the curve by today's periods at yesterday's prices, as when a peak quote is dropped.
    - Each of today's quotes moves from the price that yesterday's curve gives its period, while the others stay. So a
      base quote with a peak quote moves only the off-peak hours. Any other curve has a row for each month or node.
    - 'rates' is today's rates, and 'model' all else that differs: a refit, the shape, the regime, the correlation.
    - 'trades' is ``book_today`` less what is left of yesterday's book, at today's values and without any premium.
    - 'rest' is whatever those leave out.

    Attributes:
        table: A pandas table with a row for each cause. Its column ``change`` adds up to ``after - before``, and
            ``stderr`` is the standard error of each. A quote's row has its two prices, ``from`` and ``to``, and their
            ``unit``.
        by_contract: The same changes, in a column for each contract.
        values: A row for each contract, with its value ``before`` and ``after``, its ``cash`` and its ``profit``.
        before, after: The value on each day.
        cash: What the holder received between the marks. It leaves the value, so the row 'cash paid' is minus this.
        profit: ``after - before + cash``, which is the sum of all the other rows.
        stderr: The standard error of the profit.

    >>> import torchfgmc as fg
    >>> monday = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), 30.0).mark("2027-01-11", {"Jan-27": 30.0})
    >>> tuesday = monday.mark("2027-01-12", {"Jan-27": 31.0})
    >>> result = fg.explain(fg.Swap(28.0, fg.Schedule.of("Jan-27", "day")), monday, tuesday)
    >>> [round(figure, 6) for figure in (result.before, result.after, result.cash, result.profit)]
    [42.0, 60.0, 2.0, 20.0]
    """

    table: Any = field(repr=False)
    by_contract: Any = field(repr=False)
    values: Any = field(repr=False)
    before: float
    after: float
    cash: float
    profit: float
    stderr: float
