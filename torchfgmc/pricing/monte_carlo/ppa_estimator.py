"""One PPA on a model's paths: its value, and on the way its deltas and each month's cash."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU, delivered
from torchfgmc.calendars import Schedule
from torchfgmc.calendars.grids import take_columns
from torchfgmc.contracts import PPA
from torchfgmc.contracts.base import Holding
from torchfgmc.contracts.ppa.output import check_size
from torchfgmc.contracts.ppa.steps import ShortPeriods
from torchfgmc.market import MarketModel
from torchfgmc.pricing.fixings import placed_ppa
from torchfgmc.pricing.monte_carlo.estimator import Estimator
from torchfgmc.pricing.monte_carlo.ranks import Ranks
from torchfgmc.pricing.monte_carlo.settings import Settings
from torchfgmc.pricing.ppa_result import PPAMonths, PPAResult
from torchfgmc.pricing.valuation import Prices
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import Uniforms

_PILOT_PATHS = 128
_MOST_KEPT = 20_000  # paths whose monthly cash is kept
_ROUNDING = 1e-9


class _Figures(NamedTuple):
    """Each is ``[..., months]``."""

    value: Tensor  # the discounted cash
    cash: Tensor
    worth: Tensor  # discounted: the buyer's cash if the agreed price were 0
    paid_volume: Tensor  # discounted
    volume: Tensor
    output: Tensor
    at_spot: Tensor  # the output's worth


class PPAEstimator(Estimator):
    """Each figure y of a month is estimated by y - beta . (x - E[x]), where beta is fitted on paths of its own.

    The controls x are the month's worth of 1 MW of base and of peak, and its output. It takes one detached model on the
    host, and needs gradients to be enabled.
    """

    def __init__(self, ppa: PPA, model: MarketModel, settings: Settings, n_paths: int) -> None:
        name = ppa.underlyings[0].commodity
        self._curve = model.curves[model.prepare().commodity(name)]
        self._curve.prices.requires_grad_()
        dynamics = model.prepare(validate=False)
        placed = placed_ppa(ppa, dynamics)
        self._terms = placed.terms
        self._span = _span_of_futures(self._terms.periods, ppa.times)
        future = PPA(self._span.years, volume=1.0, price=0.0, commodity=name)
        holding = Holding([placed, future], torch.ones(2, dtype=torch.float64, device=CPU))
        super().__init__(holding, dynamics, settings, n_paths)
        # The future is there only to be observed. The deltas are summed here, so no gradient leaves.
        self.quantities = self.quantities[:1]
        self.pilot = self.pilot[..., :1].detach()

        is_peak = 0.0 if dynamics.timeline.origin is None else dynamics.timeline.is_peak(self._span.years)
        self._hours = torch.stack([self._span.hours, self._span.hours * is_peak])
        self._forwards = {key: seen.expected()[None] for key, seen in self.valuation.observations.items()}
        self._expected = self._controls_on(self._forwards)[0]
        self._check_output(ppa)
        self._betas = self._fitted_betas()
        self._delta = torch.zeros_like(self._curve.prices)
        self._totals = self._betas.new_zeros(len(_Figures._fields), len(self._betas))
        self._kept: dict[tuple[int, int], np.ndarray] = {}  # by first path and replicate

    def _read(self, prices: Prices, position: int) -> list[Tensor]:
        """What the PPA, at 0, or the future, at 1, is paid on."""
        return [take_columns(prices[key], columns) for key, columns in self.valuation.positions[position].columns]

    def _check_output(self, ppa: PPA) -> None:
        if not isinstance(ppa.volume, str):
            return
        dynamics = self.valuation.dynamics
        series = dynamics.series[dynamics.commodity(ppa.volume)]
        if series.unit not in (None, "MW") or (series.stack is not None and not series.is_volume):
            found = "a price" if series.unit in (None, "MW") else f"in {series.unit}"
            raise ValueError(f"The model's {ppa.volume!r} is {found}, but a PPA's volume is output or load in MW.")
        expected = ppa.share * self._read(self._forwards, 0)[1][0].detach().numpy()
        check_size(f"The model's {ppa.volume!r}", expected, self._terms.periods, ppa.capacity)

    def _controls_on(self, prices: Prices) -> Tensor:
        """``[paths, controls, months]``."""
        (spot,) = self._read(prices, 1)
        periods = self._terms.periods
        controls = [self._span.by_month(spot * hours.to(spot)) for hours in self._hours]
        controls += [periods.by_month(output * periods.hours.to(spot)) for output in self._read(prices, 0)[1:]]
        return torch.stack(controls, -2)

    def _figures_on(self, states: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """``[paths, figures, months]``, and x - E[x], which is ``[paths, controls, months]``."""
        prices = self.valuation.prices(states)
        price, *output = self._read(prices, 0)
        terms = self._terms
        flows = terms.flows(price, *output)
        discount = self.valuation.positions[0].discount.to(price)
        value = flows.cash * discount
        with torch.no_grad():
            worth = terms.sign * flows.cash + flows.payment + flows.volume * terms.balancing_fee.to(price)
            others = flows.cash, worth * discount, flows.paid_volume * discount, flows.volume, flows.output
            monthly = [terms.periods.by_month(one) for one in (*others, flows.output * price)]
        figures = torch.stack([terms.periods.by_month(value), *monthly], -2)
        return figures, self._controls_on(prices) - self._expected.to(price)

    @torch.no_grad()
    def _fitted_betas(self) -> Tensor:
        """``[months, controls, figures]``."""
        uniforms = Uniforms(self._settings.seed, Stream.PILOT)
        parts = [range(_PILOT_PATHS)[i : i + self.chunk_size] for i in range(0, _PILOT_PATHS, self.chunk_size)]
        found = [self._figures_on(self.sampler.draw(uniforms, part, backend=self._settings.backend)) for part in parts]
        figures, controls = (torch.cat(one).cpu().permute(2, 0, 1) for one in zip(*found, strict=True))
        sizes = self._expected.T.abs().clamp(min=1.0)[:, None]
        centred = (controls - controls.mean(1, keepdim=True)) / sizes
        return (torch.linalg.pinv(centred, atol=_ROUNDING) / sizes.mT) @ (figures - figures.mean(1, keepdim=True))

    def sums(self, replicate: int, paths: range) -> Tensor:
        figures, controls = self._figures_on(self.states(replicate, paths))
        steadied = figures - torch.einsum("pcm,mcf->pfm", controls, self._betas.to(figures))
        values = steadied[:, 0].sum(-1, keepdim=True)
        self._delta += torch.autograd.grad(values.sum(), self._curve.prices, retain_graph=True)[0]
        self._totals += steadied.detach().sum(0).cpu()
        if paths.start * self._settings.replicates < _MOST_KEPT:
            cash = _Figures(*figures.unbind(1)).cash
            self._kept[paths.start, replicate] = torch.cat([cash[:, None], controls[:, :2]], 1).detach().cpu().numpy()
        return self.moments(values.detach())

    def result(self, value: Tensor, stderr: Tensor, n_paths: int, ranks: Ranks) -> PPAResult:
        """Once every rank has been through its paths."""
        mean = _Figures(*(ranks.sum(self._totals) / n_paths))
        by_first: Any = ranks.merged(self._kept)  # type: ignore[arg-type]
        kept = np.concatenate([by_first[first] for first in sorted(by_first)])[:_MOST_KEPT]
        periods = self._terms.periods
        base = self._read(self._forwards, 0)[0][0].detach() @ periods.hours / periods.hours.sum()
        months = PPAMonths(
            names=periods.months[0],
            mean_cash=mean.cash.numpy(),
            volume=mean.volume.numpy(),
            cash=kept[:, 0],
            hours=self._span.by_month(self._hours).numpy(),
            forward_worth=self._expected[:2].detach().numpy(),
            gains=kept[:, 1:],
        )
        return PPAResult(
            value,
            stderr,
            n_paths,
            fair_price=delivered(mean.worth.sum() / mean.paid_volume.sum(), value.device),
            capture_rate=delivered(mean.at_spot.sum() / mean.output.sum() / base, value.device),
            volume=delivered(mean.volume.sum(), value.device),
            delta=delivered(ranks.sum(self._delta) / n_paths, value.device),
            buckets=self._curve.labels,
            _groups=self._curve.groups(periods.timeline),
            _months=months,
        )


def _span_of_futures(periods: ShortPeriods, times: Any) -> ShortPeriods:
    """All the time from the first of some periods to the last, or of their named period, in the months they have."""
    start = periods.starts[0]
    end = periods.ends[-1]
    if isinstance(times, Schedule) and times.period is not None and times.load is not None:
        whole = Schedule.of(times.period, times.every or "hour").years_on(periods.timeline, "times")
        base = ShortPeriods.starting_at(whole, periods.timeline)
        start = base.starts[0]
        end = base.ends[-1]
    step = np.gcd.reduce(np.concatenate([periods.lengths, np.diff(periods.starts)]))
    span = ShortPeriods.equal(start, end, step, periods.timeline)
    names, month = span.months
    return span[np.isin(names, periods.months[0])[month]]
