"""Calls and puts under regimes, from the characteristic function of the move that is left until their expiry.

With M(s) = E[exp(s Y)] for the centred move Y, and e the link's elasticity, an option at the scaled strike k is worth
its Gaussian value plus exp(e k) / pi times the integral of Re[(M - M_Gaussian)(s) exp(-s k) / (s (s - e))] over
s = e / 2 + i u, u > 0. That has no poles, so the midpoint rule converges exponentially. The banded inversion does not
apply, since each path of the chain has its own drift.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.timeline import DAY
from torchfgmc.contracts import LinearIndex
from torchfgmc.market import Dynamics, Underlying
from torchfgmc.market.factor_dynamics import FactorDynamics
from torchfgmc.market.observation import deliveries_of, observe
from torchfgmc.market.state import RegimeBlock
from torchfgmc.processes.increments import characteristic_function
from torchfgmc.processes.regimes import TODAY

_FIRST_NODES = 128
_MOST_NODES = 2**14
_MOST_VALUES = 2**19  # of nodes times days
_DEVIATIONS = 7.0  # of the wildest regime; with so many lengths of the longest tail, no move goes further
_TAIL_LENGTHS = 16.0


def regime_block(dynamics: Dynamics) -> RegimeBlock | None:
    """The state, if it is one block under regimes, and the prices depend on a weighted sum of its factors."""
    if not isinstance(dynamics, FactorDynamics) or not all(series.link.is_affine for series in dynamics.wanted):
        return None
    block, *others = dynamics.blocks
    return block if isinstance(block, RegimeBlock) and not others else None


def regime_obstacle(index: LinearIndex, underlying: Underlying, times: Tensor, dynamics: Dynamics) -> str | None:
    if len(times) > 1 or index.weights != (1.0,) or index.average is not None or index.payout is not None:
        return "under regimes it takes only a call or a put on one price at one time"
    period = deliveries_of(underlying, dynamics)
    if period is not None and (period.starts[0] < times[0] - SAME_TIME or period.fixed):
        return "under regimes an option must expire before its delivery starts"
    return None


class TimeValues(NamedTuple):
    """In units of the forward to the power of the link's elasticity."""

    values: Tensor  # [*batch, days, regimes + 1, strikes]
    error: Tensor  # [*batch], a bound on what the integral leaves out


class RemainingMove:
    """Of an underlying's scaled price until ``expiry``, given a day and its regime.

    It is a weighted sum of the innovations, plus a shift by the regime at the expiry, which the forward depends on. A
    future in the log form is taken for one exponential.

    Attributes:
        reach: ``[*batch]``, how far it can go.
    """

    def __init__(self, dynamics: Dynamics, underlying: Underlying, expiry: Tensor) -> None:
        block = regime_block(dynamics)
        assert block is not None
        self._block = block
        self._last = int(block.timeline.day_numbers(expiry))
        self._seen = seen = observe(dynamics, underlying, expiry)
        self._link = link = seen.forwards.link
        by_delivery = seen.weights.flatten().to(dynamics.device)
        shares = by_delivery * dynamics.expected(seen.maturities[0], seen.commodity) ** link.elasticity
        self._shares = shares / shares.sum(-1, keepdim=True)
        self._exposures = [exposure[..., 0, :] for exposure in seen.forwards.exposures]
        self._weights = [(exposure * self._shares).sum(-1) for exposure in self._exposures]
        levels = link.scaled(by_delivery @ seen.forwards.levels[..., 0, :, :])
        self._shifts = levels - levels[..., TODAY, None]
        with torch.no_grad():
            self.reach = self._reach()

    def _reach(self) -> Tensor:
        factors = self._block.factors
        end = torch.full((1, 1), self._last * DAY, dtype=torch.float64, device="cpu")
        law = characteristic_function(factors.increments(0 * end, end, [one[..., None, None] for one in self._weights]))
        deviation = law.sd.reshape(factors.batch_shape) * self._block.regimes.levels.amax((-2, -1)).sqrt()
        half = self._link.elasticity / 2
        rate = torch.minimum(law.p_minus + half, law.p_plus - half).reshape(factors.batch_shape)
        reach = (_DEVIATIONS + half * deviation) * deviation + _TAIL_LENGTHS / rate + self._shifts.abs().amax(-1)
        return reach.clamp(min=1e-9)

    def _moments(self, powers: Tensor, days: Tensor) -> Tensor:
        """E[exp(power move)], ``[*batch, days, regimes + 1, powers]``."""
        return self._block.regimes.moments(self._weights, self._shifts, powers, days, self._last)

    def time_values(self, distances: Tensor, days: Tensor, tolerance: float) -> TimeValues:
        """Of options whose scaled strikes are ``distances``, ``[*batch, strikes]``, above the scaled forward."""
        elasticity = self._link.elasticity
        spacing = math.pi / self.reach[..., None]
        # The centre is log M(e) / e, which tends to the mean as e tends to 0.
        probe = elasticity + 1e-5j * spacing * self._link.is_linear
        centre = (self._moments(probe, days).log() / probe[..., None, None, :]).real
        is_within = distances.abs() < self.reach[..., None]
        near = torch.where(is_within, distances, 0.0)
        most = min(max(_MOST_VALUES // max(self._last, 1), 8 * _FIRST_NODES), _MOST_NODES)
        integral = centre.new_zeros(())
        variance = None
        nodes = range(_FIRST_NODES)
        while True:
            frequencies = spacing * (torch.tensor(nodes, dtype=torch.float64, device=spacing.device) + 0.5)
            powers = elasticity / 2 + 1j * frequencies
            squares = (powers * (powers - elasticity)).real[..., None, None, :]
            moments = self._moments(powers, days) * torch.exp(-powers[..., None, None, :] * centre)
            if variance is None:
                variance = (2 * moments[..., :1].abs().log() / squares[..., :1]).detach().clamp(min=1e-30)
            excess = moments - torch.exp(variance * squares / 2)
            waves = torch.exp((elasticity - powers[..., None]) * near[..., None, :]) * spacing[..., None] / math.pi
            integral = integral + ((excess / squares) @ waves[..., None, :, :]).real
            error = excess.detach()[..., -16:].abs().amax((-3, -2, -1)) / (math.pi * frequencies[..., -1])
            if nodes.stop >= most or (error <= tolerance * variance.amax((-3, -2, -1)).sqrt()).all():
                break
            nodes = range(nodes.stop, nodes.stop + min(nodes.stop, 1024))
        values = self._gaussian(near[..., None, None, :], variance.sqrt()) + integral
        return TimeValues(values * is_within[..., None, None, :], error)

    def _gaussian(self, distances: Tensor, deviation: Tensor) -> Tensor:
        """Bachelier's or Black's value of the put below the forward, and of the call from there on."""
        sign = torch.where(distances < 0, -1.0, 1.0)
        score = -distances / deviation
        if self._link.is_linear:
            density = torch.exp(-score.square() / 2) / math.sqrt(math.tau)
            return deviation * density - sign * distances * torch.special.ndtr(sign * score)
        above, below = (torch.special.ndtr(sign * (score + half * deviation)) for half in (0.5, -0.5))
        return sign * (above - distances.exp() * below)

    def _curvature(self) -> Tensor:
        """``[*batch]``: about the most that one exponential can miss by, as a share of the forward.

        It is half the variance of each delivery's move about the mean move, as a mean over the deliveries.
        """
        last = torch.full(self._shares.shape[-1:], self._last, device="cpu")
        apart = [exposure - weight[..., None] for exposure, weight in zip(self._exposures, self._weights, strict=True)]
        link = self._link
        up, down = (
            self._block.regimes.centres(
                [sign * one for one in apart], 0 * last[None], last, link.centre, link.centre_of
            )
            for sign in (0.1, -0.1)
        )
        return (50 * (up + down)[..., TODAY] * self._shares).sum(-1)

    def value_today(self, option: LinearIndex, tolerance: float) -> tuple[Tensor, Tensor]:
        """Undiscounted, and its error, each ``[*batch, strikes]``."""
        link = self._link
        forward = self._seen.expected()
        strikes = option.strike.flatten().to(forward.device)
        distances = link.scaled(strikes.clamp(min=link.floor + 1e-300)) - link.scaled(forward)
        found = self.time_values(distances, torch.zeros(1, dtype=torch.long, device="cpu"), tolerance)
        unit = forward**link.elasticity
        put = unit * found.values[..., 0, TODAY, :] + (distances >= 0) * (strikes - forward)
        value = put if option.kind == "put" else put + forward - strikes
        with torch.no_grad():
            is_approximate = not link.is_linear and self._shares.shape[-1] > 1
            error = unit * (found.error + (self._curvature() if is_approximate else 0.0))[..., None]
        return value - value.detach().clamp(max=0), error.expand_as(value)
