"""The prices of many puts under a model or a batch of them, in as few inversions as can be."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchfgmc._common.parameters import CPU
from torchfgmc.calibration.options.mean_activity import MeanActivity
from torchfgmc.contracts import European, LinearIndex
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE
from torchfgmc.market import Dynamics, MarketModel, Underlying
from torchfgmc.market.observation import Observation, deliveries_of
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing import Fourier
from torchfgmc.pricing.fourier.baskets import Basket, basket_puts
from torchfgmc.pricing.fourier.integration import option_values
from torchfgmc.pricing.fourier.under_regimes import regime_block

_ROUGH_TOLERANCE = 1e-6
_SMILES_AT_ONCE = 12


class PutPricer:
    """The quotes of one maturity and underlying make a smile.

    Attributes:
        smile: ``[quotes]``, the number of each quote's.
        forwards, discount: ``[quotes]``, on the CPU.
        commodity: The position of the first quote's.
        last_delivery: When the last period starts, in years.
    """

    def __init__(self, model: MarketModel, strikes: Tensor, years: Tensor, underlyings: Sequence[Underlying]) -> None:
        dynamics = model.prepare()
        keys = {id(underlying): underlying for underlying in underlyings}
        known = {identity: underlying.key(dynamics.timeline) for identity, underlying in keys.items()}
        groups: dict[tuple[float, Hashable], list[int]] = {}
        for i, (year, underlying) in enumerate(zip(years.tolist(), underlyings, strict=True)):
            groups.setdefault((year, known[id(underlying)]), []).append(i)
        self._puts = [
            European(strikes[one], years[one[0]].item(), "put", underlyings[one[0]]) for one in groups.values()
        ]
        self.smile, self._rank = torch.zeros(2, len(years), dtype=torch.long, device=CPU)
        for number, members in enumerate(groups.values()):
            self.smile[members] = number
            self._rank[members] = torch.arange(len(members), device=CPU)
        self._strikes = pad_sequence([put.strike for put in self._puts], padding_value=strikes.median().item())
        self._times = torch.cat([dynamics.grid(put.maturity, "maturities") for put in self._puts])
        for put in self._puts:
            if reason := Fourier().obstacle(put, model):
                raise ValueError(
                    f"The fit prices its quotes by Fourier, which cannot take those on {put.underlying!r} at "
                    f"{dynamics.timeline.describe(put.times)}: {reason}. Drop them, or fit another model."  # type: ignore[arg-type]
                )
        seen = [
            Observation(dynamics, put.underlying, time[None]) for put, time in zip(self._puts, self._times, strict=True)
        ]
        self.forwards = torch.cat([one.expected() for one in seen]).to(CPU)[self.smile]
        self.discount = dynamics.discount(years).to(CPU)
        self.commodity = seen[0].commodity
        self.last_delivery = max(one.maturities.max().item() for one in seen)
        self.has_regimes = regime_block(dynamics) is not None
        is_summed = self.has_regimes or (
            dynamics.affine is not None and not dynamics.series[self.commodity].link.is_linear
        )
        is_one_basket = len({one.commodity for one in seen}) == 1 and is_summed
        self._periods = self._periods_for_one_basket(dynamics) if is_one_basket else None

    def _periods_for_one_basket(self, dynamics: Dynamics) -> list[Deliveries] | None:
        """Each smile's deliveries, if all can be priced together as sums of exponentials."""
        periods = []
        for put, time in zip(self._puts, self._times[:, None], strict=True):
            period = deliveries_of(put.underlying, dynamics) or Deliveries(time, 0 * time, torch.ones_like(time))
            if period.starts[0] < time or period.fixed:
                return None
            periods.append(period)
        return periods

    @property
    def has_rough_prices(self) -> bool:
        """Whether ``rough`` makes a difference."""
        return self._periods is not None and (self.has_regimes or any(len(one.starts) > 1 for one in self._periods))

    def loadings(self, model: MarketModel) -> Tensor | None:
        """``[*batch, smiles, values]``: all that each smile's prices depend on of the loadings, if that is known."""
        if self._periods is None:
            return None
        if self.has_regimes:
            return self._at_mean_activity(model).exposures.movedim(0, -1)
        return self._basket(model).exposures.movedim(0, -1).flatten(-2)

    def _basket(self, model: MarketModel) -> Basket:
        assert self._periods is not None
        return Basket.of(model.prepare(), self.commodity, self._times, self._periods)

    def _at_mean_activity(self, model: MarketModel) -> MeanActivity:
        assert self._periods is not None
        return MeanActivity(model.on_host().prepare(validate=False), self.commodity, self._times, self._periods)

    def __call__(self, model: MarketModel, rough: bool = False) -> Tensor:
        """``[*batch, quotes]``, discounted. ``rough`` takes a future for one exponential, and regimes as a mean."""
        if self._periods is None or (self.has_regimes and not rough):
            smiles = [Fourier().price(put, model).value.movedim(-1, 0) for put in self._puts]
            return pad_sequence(smiles).to(CPU)[self._rank, self.smile].movedim(0, -1)
        size = model.batch_shape.numel()
        strikes = self._strikes.repeat_interleave(size, 1)
        if self.has_regimes:
            state = self._at_mean_activity(model).state()
            return self._by_quote(option_values(LinearIndex(strikes, "put"), state, _ROUGH_TOLERANCE), model)
        basket = self._basket(model)
        strikes = strikes.to(basket.values.device)
        if rough or not self.has_rough_prices:
            tolerance = _ROUGH_TOLERANCE if rough else DEFAULT_TOLERANCE
            puts = option_values(LinearIndex(strikes, "put"), basket.as_one_exponential(), tolerance)
        else:
            parts = [slice(first, first + _SMILES_AT_ONCE) for first in range(0, len(self._puts), _SMILES_AT_ONCE)]
            pairs = zip(parts, strikes.split(_SMILES_AT_ONCE * size, 1), strict=True)
            puts = torch.cat([basket_puts(basket.select(part), some, DEFAULT_TOLERANCE)[0] for part, some in pairs], 1)
        return self._by_quote(puts, model)

    def _by_quote(self, puts: Tensor, model: MarketModel) -> Tensor:
        by_smile = puts.reshape(*self._strikes.shape, *model.batch_shape).to(CPU)
        return by_smile[self._rank, self.smile].movedim(0, -1) * self.discount
