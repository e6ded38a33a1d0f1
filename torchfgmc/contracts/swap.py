"""A position at a fixed price."""

from collections.abc import Sequence

from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_number
from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.payments import Payment
from torchfgmc.contracts.base import PathContract, Step, unit_step
from torchfgmc.market.underlyings import Spot


class Swap(PathContract):
    """A future or a forward that was bought at ``price``. At each time it pays ``volume`` x (spot - ``price``).

    On an hourly schedule the volume is in MW, and a period in delivery stands for the hours that are left. Its cash is
    discounted, so an exchange's variation margin is its value at a rate of 0.

    Args:
        price: The traded price.
        times: The deliveries, such as ``Schedule.of("Feb-27", load="peak")``.
        volume: At each time, and negative for a sale. For 1 MW it is 1 by the hour, and 0.25 by the quarter-hour.
        commodity: Which price of a model of several.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at each delivery.

    >>> import torchfgmc as fg
    >>> curve = fg.ShapedCurve({"Feb-27": 90.0}, "2027-01-15", peak={"Feb-27": 104.0})
    >>> peak = fg.Swap(100.0, fg.Schedule.of("Feb-27", load="peak"), volume=5)  # 5 MW for 240 hours
    >>> round(fg.price(peak, fg.SpotModel(fg.GaussianOU(b=4, sigma=1), curve)).value.item(), 6)
    4800.0
    """

    pays_each_time = True

    def __init__(
        self,
        price: float,
        times: Times,
        volume: float = 1.0,
        commodity: str | None = None,
        *,
        payment_date: Payment = None,
    ) -> None:
        self.price = as_number("price", price, constraints.real)
        self.volume = as_number("volume", volume, constraints.real)
        self.commodity = commodity
        self.payment_date = payment_date
        self.set_fixings(times, [Spot(commodity)])

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        return self.volume * (prices[0][..., None] - self.price)
