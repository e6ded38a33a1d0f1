"""European option quotes, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, check_choice
from torchfgmc._common.parameters import CPU, Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calibration.options.pricer import PutPricer
from torchfgmc.contracts.index import Kind
from torchfgmc.market import MarketModel, Spot, Underlying
from torchfgmc.market.links import LINKS
from torchfgmc.pricing import black76, implied_volatility

_MOST_QUOTES = 10_000
_LEAST_TIME_VALUE = 1e-10  # of the forward; below it a price is mostly rounding
_PERCENT_ABOVE = 15.0
_SPOT = Spot()


class OptionQuotes:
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
        if self._in_volatility and self.quoted.median() > _PERCENT_ABOVE:
            raise ValueError(
                f"volatilities are near {self.quoted.median():g}, which looks like per cent. Divide by 100."
            )
        self._strikes = self.per_quote("strikes", as_finite("strikes", strikes))
        years = model.timeline.years(maturities, "maturities")
        self._years = self.per_quote("maturities", as_finite("maturities", years, constraints.positive))
        kinds = self._listed("kind", kind)
        for each in kinds:
            check_choice("kind", each, ("call", "put"))
        self._is_call = torch.tensor([each == "call" for each in kinds], dtype=torch.bool, device=CPU)

        underlyings = [_SPOT if item is None else item for item in self._listed("underlying", underlying)]
        for item in underlyings:
            if not isinstance(item, Underlying):
                raise ValueError(f"underlying must be a Spot, a Forward or a Future, but got {item!r}.")
        self._timeline = model.timeline
        self.pricer = PutPricer(model, self._strikes, self._years, underlyings)
        self._discount = self.pricer.discount
        self._forwards = self.pricer.forwards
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

    def _check(self, model: MarketModel) -> None:
        if self._in_volatility:
            black76(self._forwards, self._strikes, self._years, self.quoted)
            return
        least = self._discount * torch.relu(torch.where(self._is_call, 1, -1) * (self._forwards - self._strikes))
        most = self._discount * torch.where(self._is_call, self._forwards, self._strikes)
        impossible = (self.quoted < least * (1 - 1e-9)) | ((self.quoted >= most) & (LINKS[model.form].floor == 0))
        if impossible.any():
            i = int(impossible.nonzero()[0])
            limit = f"at least {least[i]:g}" if self.quoted[i] < least[i] else f"below {most[i]:g}"
            raise ValueError(
                f"The price {self.quoted[i]:g} at strike {self._strikes[i]:g} and maturity {self._years[i]:g} allows "
                f"arbitrage: on a forward of {self._forwards[i]:g} it must be {limit}. Check kind and the forward "
                "curve, or drop the quote."
            )

    def largest_variance(self) -> float:
        """Of the log price until expiry, among the quotes nearest to the money in each smile."""
        table = self.table().assign(smile=self.pricer.smile.numpy()).dropna()
        nearest = table.loc[(table["strike"] - table["forward"]).abs().groupby(table["smile"]).idxmin()]
        return max(nearest["market"] ** 2 * nearest["years"], default=0.0)

    def prices_under(self, model: MarketModel, rough: bool = False) -> Tensor:
        """``[*batch, quotes]``."""
        return self.pricer(model, rough) + self._parity()

    def _parity(self) -> Tensor:
        return self._is_call * self._discount * (self._forwards - self._strikes)

    def errors(self, prices: Tensor) -> Tensor:
        """Model less quote. Far from the money, a volatility is at least that of a negligible time value."""
        return (self._volatilities(prices) if self._in_volatility else prices) - self.quoted

    def _volatilities(self, prices: Tensor, chosen: Tensor | slice = slice(None)) -> Tensor:
        least = torch.relu(self._strikes - self._forwards) + _LEAST_TIME_VALUE * self._forwards
        puts = torch.maximum((prices - self._parity()) / self._discount, least)
        forwards = self._forwards[chosen]
        strikes = self._strikes[chosen]
        years = self._years[chosen]
        return implied_volatility(puts[..., chosen], forwards, strikes, years, kind="put")

    def table(self, prices: Tensor | None = None) -> pd.DataFrame:
        """The quotes beside a model's ``prices`` of them, in volatilities where they have them."""
        columns = {"years": self._years, "strike": self._strikes, "forward": self._forwards}
        for name, values in ("market", self.quoted), ("model", prices):
            if values is None:
                continue
            has_one = (self._forwards > 0) & (values - self._parity() < self._discount * self._strikes)
            columns[name] = torch.full_like(values, torch.nan)
            if name == "market" and self._in_volatility:
                columns[name] = values
            elif (has_one := has_one & (self._strikes > 0)).any():
                columns[name][has_one] = self._volatilities(values, has_one)
        names = {year: self._timeline.describe(year) for year in self._years.unique().tolist()}
        table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
        return table.assign(expiry=table["years"].map(names))


def check_aligned(inputs: Mapping[str, Any]) -> None:
    """Series are read by position, so they must have the same index."""
    indexed = [(name, value.index) for name, value in inputs.items() if isinstance(value, pd.Series)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"{name} and {indexed[0][0]} are Series with different indexes, so it is unclear which entries belong "
                "to one quote. Take them from one table, or reindex them."
            )
