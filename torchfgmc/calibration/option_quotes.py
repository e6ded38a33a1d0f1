"""European option quotes, checked and grouped for pricing."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, check_choice
from torchfgmc._common.parameters import CPU, Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.contracts import European
from torchfgmc.contracts.index import Kind
from torchfgmc.market import MarketModel, Spot, Underlying
from torchfgmc.pricing import Fourier, black76, implied_volatility, price

_MOST_QUOTES = 10_000
_LEAST_TIME_VALUE = 1e-10  # of the forward; below it a price is mostly rounding
_PERCENT_ABOVE = 15.0


class Quotes:
    """One entry a quote, on the CPU. Everything is priced as a put, and calls follow by parity."""

    def __init__(
        self,
        model: MarketModel,
        strikes: Value,
        maturities: Times | Time,
        prices: Value | None,
        volatilities: Value | None,
        kind: Kind | Sequence[Kind],
        underlying: Underlying | Sequence[Underlying] | None,
    ) -> None:
        if (prices is None) == (volatilities is None):
            raise ValueError("Give exactly one of prices and volatilities.")
        self._in_volatility = prices is None
        name, quoted = ("volatilities", volatilities) if prices is None else ("prices", prices)
        self.quoted = torch.atleast_1d(as_finite(name, quoted, constraints.positive)).detach().to(CPU)
        if self.quoted.ndim > 1 or not 0 < len(self.quoted) <= _MOST_QUOTES:
            shape = list(self.quoted.shape)
            raise ValueError(f"{name} must be a flat list of 1 to {_MOST_QUOTES:,} quotes, but has shape {shape}.")
        if self._in_volatility and self.quoted.min() > _PERCENT_ABOVE:
            raise ValueError(f"volatilities start at {self.quoted.min():g}, which looks like per cent. Divide by 100.")
        self._strikes = self.per_quote("strikes", as_finite("strikes", strikes))
        years = model.timeline.years(maturities, "maturities")
        self._years = self.per_quote("maturities", as_finite("maturities", years, constraints.positive))
        kinds = self._listed("kind", kind)
        for each in kinds:
            check_choice("kind", each, ("call", "put"))
        self._is_call = torch.tensor([each == "call" for each in kinds], dtype=torch.bool, device=CPU)

        groups: dict[tuple[float, Hashable], list[int]] = {}
        underlyings = self._listed("underlying", underlying)
        keys = [(Spot() if item is None else item).key(model.timeline) for item in underlyings]
        for i, key in enumerate(zip(self._years.tolist(), keys, strict=True)):
            groups.setdefault(key, []).append(i)
        self._groups = [(self._strikes[group], key[0], underlyings[group[0]]) for key, group in groups.items()]
        order = [i for members in groups.values() for i in members]
        self._order = torch.tensor(order, dtype=torch.long, device=CPU).argsort()
        self._discount = model.prepare().discount(self._years).to(CPU)
        self._rate = -self._discount.log() / self._years
        self._forwards = self._strikes + (self._price(model, "call") - self._price(model, "put")) / self._discount
        self._check(model)

    def per_quote(self, name: str, values: Tensor) -> Tensor:
        if values.shape not in ((), (1,), self.quoted.shape):
            raise ValueError(
                f"{name} must be one value, or one for each of {len(self.quoted)} quotes, but has shape "
                f"{list(values.shape)}."
            )
        return values.detach().to(CPU).expand(self.quoted.shape)

    def _listed(self, name: str, values: Any) -> list[Any]:
        listed = list(values) if hasattr(values, "__len__") and not isinstance(values, str) else [values]
        if len(listed) not in (1, len(self.quoted)):
            raise ValueError(f"{name} must be one value, or one for each of {len(self.quoted)} quotes.")
        return listed * (len(self.quoted) // len(listed))

    def _price(self, model: MarketModel, kind: Kind) -> Tensor:
        options = [European(strikes, years, kind, underlying) for strikes, years, underlying in self._groups]
        return torch.cat([price(option, model, Fourier()).value.to(CPU) for option in options])[self._order]

    def _check(self, model: MarketModel) -> None:
        if self._in_volatility:
            black76(self._forwards, self._strikes, self._years, self.quoted)
            return
        least = self._discount * torch.relu(torch.where(self._is_call, 1, -1) * (self._forwards - self._strikes))
        most = self._discount * torch.where(self._is_call, self._forwards, self._strikes)
        impossible = (self.quoted < least * (1 - 1e-9)) | ((self.quoted >= most) & (model.form == "log"))
        for i in impossible.nonzero()[:1, 0].tolist():
            limit = f"at least {least[i]:g}" if self.quoted[i] < least[i] else f"below {most[i]:g}"
            raise ValueError(
                f"The price {self.quoted[i]:g} at strike {self._strikes[i]:g} and maturity {self._years[i]:g} allows "
                f"arbitrage: on a forward of {self._forwards[i]:g} it must be {limit}. Check kind and the forward "
                "curve, or drop the quote."
            )

    def prices_under(self, model: MarketModel) -> Tensor:
        return self._price(model, "put") + self._parity()

    def _parity(self) -> Tensor:
        return self._is_call * self._discount * (self._forwards - self._strikes)

    def errors(self, prices: Tensor) -> Tensor:
        """Model less quote. Far from the money, a volatility is at least that of a negligible time value."""
        if not self._in_volatility:
            return prices - self.quoted
        least = torch.relu(self._strikes - self._forwards) + _LEAST_TIME_VALUE * self._forwards
        puts = torch.maximum(prices - self._parity(), self._discount * least)
        terms = self._forwards, self._strikes, self._years, self._rate
        return implied_volatility(puts, *terms, kind="put") - self.quoted
