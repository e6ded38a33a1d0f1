"""Options on a sum of exponentials of several factors: a future in the log form, before its delivery.

With Y the mean of the exponents, a put is close to K P(Y <= y) - E[future; Y <= y] at the best y, the lower bound of
Curran and of Rogers and Shi. Each term of that expectation is a CDF of Y under a tilted law, and the deliveries are
gathered into a few groups, so that there are few laws to invert.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.inversion.cdf import BandedCDF
from torchfgmc.market import Dynamics
from torchfgmc.market.factor_dynamics import why_not_affine
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing.fourier.state import State, as_rows
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.processes.increments import characteristic_function, drift_of

_GROUPS = 5
_SEARCH_STEPS = 4
_MOST_STRETCH = 1.5


class Basket(NamedTuple):
    """At each time, the sum over deliveries of value exp(exposures . Z) / E[exp(exposures . Z)].

    Z are the factors' innovations since today. Rows run over ``[times, *batch]``.
    """

    factors: FactorSet
    times: Tensor  # [times], when the factors are read
    values: Tensor  # [*batch, times, deliveries]
    exposures: Tensor  # [factors, *batch, times, deliveries]

    @staticmethod
    def of(dynamics: Dynamics, commodity: int, times: Tensor, periods: Sequence[Deliveries]) -> "Basket":
        """For one period at each time, or the same at all."""
        if dynamics.affine is None:
            raise ValueError(f"These options cannot be priced together by Fourier: {why_not_affine(dynamics)}.")
        width = max(len(period.starts) for period in periods)

        def padded(rows: list[Tensor], with_last: bool) -> Tensor:
            filled = [torch.cat([row, row[-1:].expand(width - len(row)) * with_last]) for row in rows]
            return torch.stack(filled).expand(len(times), -1)

        starts = padded([period.starts for period in periods], with_last=True)
        lengths = padded([period.lengths for period in periods], with_last=True)
        weights = padded([period.weights for period in periods], with_last=False)
        now = dynamics.state_times(times)
        factors = dynamics.affine.factors
        decays = factors.decays(now[:, None], dynamics.state_times(starts))
        exposures = [w * decay for w, decay in zip(dynamics.loadings(starts, commodity), decays, strict=True)]
        values = dynamics.expected(starts, commodity, lengths) * weights.to(dynamics.device)
        return Basket(factors, now, values, torch.stack(exposures))

    def select(self, times: slice) -> "Basket":
        return Basket(self.factors, self.times[times], self.values[..., times, :], self.exposures[..., times, :])

    @property
    def shares(self) -> Tensor:
        return self.values / self.values.sum(-1, keepdim=True)

    @property
    def mean_exposures(self) -> Tensor:
        """``[factors, *batch, times]``: the weights of Y."""
        return (self.exposures * self.shares).sum(-1)

    def cumulants(self, k: int) -> Tensor:
        """``[factors, *batch, times]``, of Z."""
        return torch.stack(self.factors.cumulants(k, torch.zeros_like(self.times), self.times))

    def log_mgf(self) -> Tensor:
        """``[*batch, times]``: log E[exp(Y)]."""
        return self.factors.log_mgf(self.mean_exposures.unbind(), torch.zeros_like(self.times), self.times)

    def as_one_exponential(self) -> State:
        """Exact for a single delivery, and else a cheap approximation with the right mean."""
        start = torch.zeros_like(self.times)[None]
        end = self.times[None]
        increments = self.factors.increments(start, end, self.mean_exposures[..., None, :].unbind())
        scale = as_rows(self.values.sum(-1) * torch.exp(-self.log_mgf()))[None]
        return State(increments, scale, torch.ones_like(scale))


class _Groups(NamedTuple):
    values: Tensor  # [*batch, times, groups]
    exposures: Tensor  # [factors, *batch, times, groups]
    lost: Tensor  # [*batch, times]: the share of the exposures' spread that lay within the groups


def _grouped(basket: Basket) -> _Groups:
    """By slices of the main axis of the exposures, and then spread out to have their variance again."""
    shares = basket.shares
    mean = basket.mean_exposures[..., None]
    offsets = basket.exposures - mean
    variances = basket.cumulants(2)[..., None]
    with torch.no_grad():
        scaled = (offsets * variances.sqrt()).movedim(0, -1)
        axis = torch.linalg.eigh((scaled * shares[..., None]).mT @ scaled).eigenvectors[..., -1:]
        position = (scaled @ axis)[..., 0]
        low, high = position.aminmax(dim=-1, keepdim=True)
        group = (_GROUPS * (position - low) / (high - low).clamp(min=1e-300)).long().clamp(max=_GROUPS - 1)
        members = torch.nn.functional.one_hot(group, _GROUPS).to(shares)
    sizes = (shares[..., None] * members).sum(-2)
    centres = ((offsets * shares)[..., None] * members).sum(-2) / sizes.clamp(min=1e-100)
    whole = (variances * offsets**2 * shares).sum((0, -1)) + 1e-30
    kept = (variances * centres**2 * sizes).sum((0, -1)) + 1e-30
    stretched = mean + centres * (whole / kept).sqrt().clamp(max=_MOST_STRETCH)[..., None]
    # Beyond the deliveries' own exposures a tilt may not exist.
    least, most = basket.exposures.detach().aminmax(dim=-1, keepdim=True)
    exposures = stretched + (stretched.clamp(least, most) - stretched).detach()
    return _Groups(sizes * basket.values.sum(-1, keepdim=True), exposures, (1 - kept / whole).detach().clamp(min=0))


class _TiltedLaws:
    """Y under the model's law, and then under each group's tilt."""

    def __init__(self, basket: Basket, groups: _Groups, tolerance: float) -> None:
        def by_law(values: Tensor) -> list[Tensor]:
            """``[*batch, 1, laws * times]`` for each factor, from ``[factors, *batch, times, laws]``."""
            return list(values.mT.flatten(-2)[..., None, :].unbind())

        weights = basket.mean_exposures[..., None].expand(*groups.exposures.shape[:-1], _GROUPS + 1)
        tilts = torch.nn.functional.pad(groups.exposures, (1, 0))
        end = basket.times.repeat(_GROUPS + 1)[None]
        increments = basket.factors.increments(torch.zeros_like(end), end, by_law(weights), by_law(tilts))
        self.is_random = characteristic_function(increments).sd.reshape(_GROUPS + 1, -1)[0] > 1e-14
        chosen = self.is_random.repeat(_GROUPS + 1).nonzero()[:, 0]
        if len(chosen):
            increments = [one.select(chosen) for one in increments]
            self._cdf = BandedCDF(characteristic_function(increments), tolerance)
            self._drift = drift_of(increments).reshape(_GROUPS + 1, 1, -1)

    def at(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The CDF and the density, ``[laws, strikes, rows]``, at ``y [strikes, rows]``."""
        x = y - self._drift
        rows = torch.arange(self._drift.numel(), device=y.device).reshape(self._drift.shape).expand_as(x)
        cdf, _, density = self._cdf(x.flatten(), rows.flatten())
        return cdf.reshape(x.shape), density.reshape(x.shape)


def basket_puts(basket: Basket, strikes: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The undiscounted values and their estimated errors, ``[strikes, rows]``, from strikes that broadcast to that."""
    groups = _grouped(basket)
    forward = as_rows(basket.values.sum(-1))
    laws = _TiltedLaws(basket, groups, tolerance)
    intrinsic = torch.relu(strikes - forward)
    random = laws.is_random.nonzero()[:, 0]
    if not len(random):
        return intrinsic, torch.zeros_like(intrinsic)
    strikes = strikes.expand_as(intrinsic)[:, random].clamp(min=1e-100)
    values = torch.stack([as_rows(value) for value in groups.values.unbind(-1)])[:, None, random]
    guess = torch.log(strikes / forward[random]) + as_rows(basket.log_mgf())[random]

    def bound(cdf: Tensor) -> Tensor:
        return strikes * cdf[0] - (values * cdf[1:]).sum(0)

    with torch.no_grad():
        # At the best y, the future's mean given Y = y is the strike.
        y = guess
        best = guess
        highest = torch.full_like(guess, -torch.inf)
        for _ in range(_SEARCH_STEPS):
            cdf, density = laws.at(y)
            best = torch.where(bound(cdf) > highest, y, best)
            highest = torch.maximum(bound(cdf), highest)
            miss = torch.log((values * density[1:]).sum(0) / density[0] / strikes)
            y = y - miss.nan_to_num(0.0, 0.0, 0.0).clamp(-0.3, 0.3)
    correction = (best - guess).detach()
    cdf, density = laws.at(guess + correction)
    with torch.no_grad():
        error = strikes * _relative_error(basket, groups, random, correction, cdf[0], density[0])
    return intrinsic.index_copy(1, random, bound(cdf)), torch.zeros_like(intrinsic).index_copy(1, random, error)


def _relative_error(
    basket: Basket, groups: _Groups, rows: Tensor, correction: Tensor, cdf: Tensor, density: Tensor
) -> Tensor:
    """What Y leaves unknown is the convexity, half the variance of the exponents over the deliveries.

    The bound loses half the density times the variance of that. The groups lose part of its whole effect.
    """
    spreads = ((basket.exposures - basket.mean_exposures[..., None]) ** 2 * basket.shares).sum(-1)
    mean = as_rows((spreads * basket.cumulants(2)).sum(0) / 2)[rows]
    variance = as_rows((spreads**2 * basket.cumulants(4)).sum(0) / 4)[rows] + 2 * mean**2
    at_strike = variance + 2 * correction**2
    from_bound = torch.minimum(density * at_strike, at_strike.sqrt())
    return from_bound + as_rows(groups.lost)[rows] * (variance * torch.minimum(cdf, 1 - cdf)).sqrt()
