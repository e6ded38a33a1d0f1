"""What a fit to option quotes gives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchfgmc.calibration.result import Fit
from torchfgmc.market import MarketModel

_LARGE_ERROR = 0.02  # in volatility
_MOST_SMILES = 6


@dataclass(frozen=True, repr=False, eq=False)
class OptionFit(Fit):
    """A model fitted to quotes. Printing it gives a summary.

    Attributes:
        model: The starting model, with the fitted parameters.
        parameters: Those parameters, by name. The entries of a profile are numbered from 0.
        prices: The model's price of each quote.
        errors: Model less quote, in the quotes' own terms: volatility or price.
        on_bound: The parameters that ended on a bound.
        converged: Whether the search reached a maximum. If not, a note says so.
        stderr: Of each parameter, if the errors are independent noise; NaN for one on a bound.
        quotes: A row a quote, with its ``expiry``, ``years``, ``strike`` and ``forward``, and its Black volatility in
            the ``market`` and in the ``model``, which is NaN where a price has none.
        notes: What was dropped or assumed in reading the quotes.

    >>> import torchfgmc as fg
    >>> start = fg.SpotModel(fg.GaussianOU(b=1.0, sigma=0.5), forward_curve=30.0)
    >>> fit = fg.calibrate_to_options(start, strikes=30.0, maturities=[0.25, 1.0], volatilities=[0.6360, 0.3963])
    >>> {name: round(value, 2) for name, value in fit.parameters.items()}
    {'b': 2.0, 'sigma': 0.8}
    """

    model: MarketModel
    parameters: dict[str, float]
    prices: Tensor
    errors: Tensor
    on_bound: tuple[str, ...]
    converged: bool
    stderr: dict[str, float] = field(default_factory=dict, kw_only=True)
    quotes: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    notes: list[str] = field(default_factory=list, kw_only=True)

    @property
    def rmse(self) -> float:
        """The root mean square of ``errors``."""
        return self.errors.square().mean().sqrt().item()

    @property
    def misses(self) -> list[str]:
        """The expiries that the model gets wrong by more than 2 volatility points, and what to try."""
        return [
            f"{miss} Try loadings by month, a second factor, or another start." for miss in wrong_expiries(self.quotes)
        ]

    def _figures(self) -> dict[str, Any]:
        return {"n_quotes": len(self.errors), "rmse": self.rmse, "largest_error": self.errors.abs().max().item()}

    def _estimates(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.parameters, "stderr": self.stderr}, list(self.parameters), dtype=float)

    def _plot(self, figure: Any) -> str:
        draw_quotes(self.quotes, *figure.subplots(1, 2))
        points = 100 * np.sqrt(((self.quotes["model"] - self.quotes["market"]) ** 2).mean())
        return f"{len(self.quotes):,} quotes, RMSE {points:.2f} volatility points"

    def _lines(self) -> list[str]:
        lines = [f"{len(self.errors)} quotes, RMSE {self.rmse:.3g}, largest error {self.errors.abs().max():.3g}"]
        profiles: dict[str, list[str]] = {}
        for name, value in self.parameters.items():
            if name.endswith("]"):
                profiles.setdefault(name.partition("[")[0], []).append(f"{value:.3g}")
            else:
                remark = "(on a bound)" if name in self.on_bound else f"± {self.stderr.get(name, np.nan):.2g}"
                lines.append(f"{name:<18} {value:.5g} {remark}")
        lines += [f"{name:<18} {' '.join(values)}" for name, values in profiles.items()]
        return lines + [f"Miss: {miss}" for miss in self.misses]


def draw_quotes(quotes: pd.DataFrame, smiles: Any, term: Any) -> None:
    """On two axes, from the ``quotes`` of an ``OptionFit``."""
    quotes = quotes.assign(market=100 * quotes["market"], model=100 * quotes["model"])
    groups = [group.sort_values("strike") for _, group in quotes.groupby(["years", "forward"])]
    for colour, i in enumerate(np.unique(np.geomspace(1, len(groups), _MOST_SMILES).round().astype(int) - 1)):
        moneyness = groups[i]["strike"] / groups[i]["forward"]
        smiles.plot(moneyness, groups[i]["market"], ".", ms=4, color=f"C{colour}")
        smiles.plot(moneyness, groups[i]["model"], color=f"C{colour}", label=groups[i]["expiry"].iloc[0])
    smiles.set(title="Smiles: quotes (dots) and model", xlabel="strike / forward", ylabel="volatility, %")
    smiles.legend(title="expiry", fontsize="small")
    nearest = pd.DataFrame([one.iloc[(one["strike"] - one["forward"]).abs().argmin()] for one in groups])
    term.plot(nearest["years"], nearest["market"], "D", ms=4, color="0.2", label="quotes")
    term.plot(nearest["years"], nearest["model"], label="model")
    term.set(title="Term structure at the money", xlabel="years to expiry", ylabel="volatility, %")
    term.legend()


def wrong_expiries(quotes: pd.DataFrame) -> list[str]:
    """A sentence on the expiries that are off, if any are."""
    if quotes.empty:
        return []
    squares = (quotes["model"] - quotes["market"]) ** 2
    errors = np.sqrt(squares.groupby(quotes["expiry"], sort=False).mean())
    large = errors[errors > _LARGE_ERROR].sort_values(ascending=False)
    if large.empty:
        return []
    worst = ", ".join(f"{expiry} by {100 * error:.1f}" for expiry, error in large[:4].items())
    return [
        f"{len(large)} of {len(errors)} expiries are off by more than 2 volatility points: {worst}. Do not mark "
        "options near them on this."
    ]
