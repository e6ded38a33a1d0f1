"""A European option's premium along paths, as a function of the time and of its underlying's forward price.

The factors have independent innovations, so the premium over the forward depends on the moneyness and any regime
alone. A future in the log form is taken for one exponential, which is near enough for a month. The payoff at expiry is
exact.
"""

import math

import torch
from torch import Tensor

from torchfgmc.calendars.days import is_plain_date
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.contracts import European, LinearIndex
from torchfgmc.market import Dynamics, Forward
from torchfgmc.market.factor_dynamics import narrowed, why_not_affine
from torchfgmc.market.observation import Observation, deliveries_of, links_of
from torchfgmc.pricing.fixings import fixings_of
from torchfgmc.pricing.fourier.integration import option_values
from torchfgmc.pricing.fourier.state import State
from torchfgmc.pricing.fourier.under_regimes import RemainingMove, regime_block
from torchfgmc.processes.regimes import TODAY

_NODES = 513
_FINEST, _REACH = 0.05, 7.5  # a node is at _FINEST sinh(x) standard deviations, for x up to _REACH either way
_TOLERANCE = 1e-7
_UNDER_REGIMES = 1e-5  # the tolerance there, which is still below the error of reading a table


class OptionAlongPaths:
    """After its expiry, the price stays at the payoff.

    Attributes:
        underlying: The forward or future whose prices it is called with.
        regime: The position in the model's state of the regime that it depends on, if it does.
    """

    def __init__(self, dynamics: Dynamics, option: European, times: Tensor) -> None:
        dynamics = narrowed(dynamics, [option.underlying.commodity])
        block = regime_block(dynamics)
        self.regime = None if block is None else block.numbers[-1]
        expiry, paid_at = fixings_of(option, dynamics)
        period = deliveries_of(option.underlying, dynamics)
        delivery = option.maturity if is_plain_date(option.maturity) else expiry.item()
        self.underlying = Forward(delivery, option.underlying.commodity) if period is None else option.underlying
        n_before = int((times < expiry - SAME_TIME).sum())
        index = option.declarations.index
        if dynamics.affine is None and block is None:
            reason = f"{why_not_affine(dynamics)}. Put the option's prices in your own paths"
        elif index is None or option.shape.numel() != 1 or dynamics.batch_shape:
            reason = "it must be a plain call or put with one strike"
        elif period is not None and (period.starts[0] < expiry - SAME_TIME or period.fixed):
            reason = "it must expire before its delivery starts"
        elif n_before < len(times) and times[n_before] > expiry + SAME_TIME:
            reason = f"times pass over its expiry, {dynamics.timeline.describe(expiry.item())}. Add that"
        else:
            reason = ""
        if reason:
            raise ValueError(f"An option cannot be priced along these paths: {reason}.")
        self._strike = option.strike.item()
        self._sign = 1.0 if option.kind == "call" else -1.0
        (self._link,) = links_of([option.underlying], dynamics)
        self._n_before = n_before
        self._discount = (dynamics.discount(paid_at) / dynamics.discount(times.clamp(max=expiry.item()))).float()
        if n_before:
            tables = self._tables if block is None else self._tables_by_regime
            self._deviations, self._time_values = tables(dynamics, times[:n_before], expiry)

    def _tables_by_regime(self, dynamics: Dynamics, times: Tensor, expiry: Tensor) -> tuple[Tensor, Tensor]:
        """Each time's row has the nodes of one regime after another."""
        move = RemainingMove(dynamics, self.underlying, expiry)
        deviation = move.reach / (_FINEST * math.sinh(_REACH))
        nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=dynamics.device)
        days, day_of_time = dynamics.timeline.day_numbers(times).unique(return_inverse=True)
        values = move.time_values(_FINEST * nodes.sinh() * deviation, days, _UNDER_REGIMES).values
        return deviation.float(), values.clamp(min=0).flatten(1).float()[day_of_time]

    def _tables(self, dynamics: Dynamics, times: Tensor, expiry: Tensor) -> tuple[Tensor, Tensor]:
        assert dynamics.affine is not None
        seen = Observation(dynamics, self.underlying, expiry)
        factors = dynamics.affine.factors
        shares = seen.weights.to(dynamics.device) * seen.forwards.level[0] ** self._link.elasticity
        weights = [(exposure[0] @ shares / shares.sum()).expand(len(times)) for exposure in seen.forwards.exposures]
        start = dynamics.state_times(times)
        end = dynamics.state_times(expiry).expand(len(times))
        increments = factors.increments(start[None], end[None], [weight[None] for weight in weights])
        deviations = torch.stack([one.cumulant(2) for one in increments]).sum(0).sqrt().clamp(min=1e-12)
        nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=dynamics.device)
        distances = _FINEST * nodes.sinh()[:, None] * deviations
        centres = self._link.centre(factors, weights, start, end)
        if not self._link.is_linear:
            strikes, forward = distances.clamp(max=10).exp(), 1.0
            state = State(increments, (-centres).exp()[None], torch.ones_like(centres)[None])
        else:
            strikes = distances
            forward = 0.0
            state = State(increments, -centres[None])
        puts = option_values(LinearIndex(strikes, "put"), state, _TOLERANCE)
        time_values = (puts - torch.relu(strikes - forward)).clamp(min=0)
        return deviations.float(), time_values.T.contiguous().float()

    def __call__(self, forwards: Tensor, states: Tensor) -> Tensor:
        """``[paths, times]``, from the prices of ``underlying``. Of the ``states``, only a ``regime`` is read."""
        before = forwards[:, : self._n_before]
        count = self._n_before
        fixed = torch.cat([before, forwards[:, count : count + 1].expand(-1, forwards.shape[1] - count)], 1)
        prices = torch.relu(self._sign * (fixed - self._strike))
        if count:
            distance = self._link.scaled(max(self._strike, self._link.floor + 1e-30)) - self._link.scaled(before)
            place = torch.asinh(distance / (_FINEST * self._deviations.to(before))) / _REACH
            place = ((place + 1) * (_NODES - 1) / 2).clamp(0, _NODES - 1.001).T
            left = place.long()
            table = self._time_values.to(before)
            share = place - left
            if self.regime is not None:
                n_rows = table.shape[1] // _NODES
                regime = states[:, :count, self.regime].T.round().clamp(max=n_rows - 2).long()
                left = left + _NODES * (regime.clamp(min=TODAY) % n_rows)
            time_value = torch.lerp(table.gather(1, left), table.gather(1, left + 1), share).T
            prices[:, :count] += time_value * before**self._link.elasticity
        return prices * self._discount.to(prices)
