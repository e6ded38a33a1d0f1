"""From prices and MW to a PPA's cash. Dispatch, prices, risk and hedges all go through ``PPATerms.flows``."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchfgmc._common.autograd import is_tracked
from torchfgmc.contracts.ppa.steps import AN_HOUR, ShortPeriods

_RAMP = 0.02  # of the negative prices: those nearest to 0, which carry the gradient of the jump there


class Flows(NamedTuple):
    """Each is ``[..., periods]``, and none is discounted."""

    output: Tensor  # MWh, before any curtailment
    volume: Tensor  # MWh that the buyer takes
    paid_volume: Tensor  # MWh that the buyer pays for
    payment: Tensor  # from the buyer to the seller, less the fee
    cash: Tensor  # of the contract's own side


@dataclass(frozen=True)
class PPATerms:
    """A PPA's terms in some periods. Each tensor is ``[periods]``, and the rest are as ``PPA`` has them.

    Attributes:
        profile: The MW, unless they are a series of the model.
        floor, cap: A fixed price is both.
        sign: 1 for the buyer, and -1 for the seller.
        past_worth, past_hours: Of 1 MW in the earlier times of the first month, which count in its index.
    """

    periods: ShortPeriods
    profile: Tensor | None
    share: float
    floor: Tensor
    cap: Tensor
    discount: float
    index: str
    cfd: bool
    negative_prices: str
    negative_hours: float
    balancing_fee: Tensor
    sign: float
    past_worth: float
    past_hours: float

    def flows(self, price: Tensor, output: Tensor | None = None) -> Flows:
        """From spot prices and MW, each ``[..., periods]``. They are differentiable in both.

        buyer's cash = volume x (spot + fee) - paid volume x clamp((1 - discount) x index, floor, cap)
        """
        megawatts = self.profile if output is None else output
        assert megawatts is not None
        energy = megawatts.to(price) * (self.share * self.periods.hours).to(price)
        paid_volume = energy
        if self.negative_prices != "paid":
            paid_volume = energy * (1 - _is_negative(self._highest_of_run(price)))
        volume = energy if self.negative_prices == "unpaid" and not self.cfd else paid_volume
        index = price if self.index == "spot" else self._monthly_mean(price)
        agreed = self.floor.to(price)
        if not self.is_fixed:
            agreed = ((1 - self.discount) * index).clamp(agreed, self.cap.to(price))
        payment = paid_volume * agreed
        if self.balancing_fee.any():
            payment = payment - volume * self.balancing_fee.to(price)
        cash = volume * (index if self.cfd else price) - payment
        return Flows(*torch.broadcast_tensors(energy, volume, paid_volume, payment, self.sign * cash))

    @cached_property
    def is_fixed(self) -> bool:
        return torch.equal(self.floor, self.cap)

    def _monthly_mean(self, price: Tensor) -> Tensor:
        hours = self.periods.hours.to(price)
        lengths = self.periods.by_month(hours)
        is_first = (torch.arange(len(lengths), device=price.device) == 0).to(price)
        worth = self.periods.by_month(price * hours) + is_first * self.past_worth
        means = worth / (lengths + is_first * self.past_hours)
        return means.index_select(-1, torch.from_numpy(self.periods.months[1]).to(price.device))

    def _highest_of_run(self, price: Tensor) -> Tensor:
        """Below 0 just where a period is in a run of negative prices that is long enough.

        It is the least, over the windows of that length that hold the period, of the window's highest price.
        """
        lengths = self.periods.lengths
        if self.negative_hours * AN_HOUR <= lengths.min():
            return price
        cell = int(np.gcd.reduce(lengths))
        width = math.ceil(self.negative_hours * AN_HOUR / cell - 1e-9)
        # Equal cells, with one of infinite price in each hole, and enough of those at either end for whole windows.
        is_after_hole = np.append(False, self.periods.starts[1:] > self.periods.ends[:-1])
        counts = lengths // cell + is_after_hole
        firsts = counts.cumsum() - lengths // cell
        owners = np.repeat(np.arange(len(lengths)), counts)
        owners[firsts[is_after_hole] - 1] = len(lengths)
        owners = np.pad(owners, width - 1, constant_values=len(lengths))
        rows = functional.pad(price.reshape(-1, len(lengths)), (0, 1), value=math.inf)
        cells = rows.index_select(-1, torch.from_numpy(owners).to(price.device))
        highest = -functional.max_pool1d(-functional.max_pool1d(cells, width, 1), width, 1)
        return highest.index_select(-1, torch.from_numpy(firsts).to(price.device)).reshape(price.shape)


def _is_negative(price: Tensor) -> Tensor:
    """1 or 0, with the gradient of a narrow ramp. It lies below 0 alone, since real prices crowd at 0 itself."""
    is_below = price < 0
    if not is_tracked(price) or not is_below.any():
        return is_below.to(price.dtype)
    depths = -price.detach()[is_below]
    width = depths.kthvalue(math.ceil(_RAMP * len(depths)) + (len(depths) > 1)).values
    on_ramp = torch.where(is_below & (price > -width), price, 0.0)
    return is_below.to(price.dtype) - (on_ramp - on_ramp.detach()) / width
