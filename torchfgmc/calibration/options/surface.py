"""From a table of a day's quotes to a fit: which quotes to use, the curve under them, and a model to start from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch.distributions import constraints

from torchfgmc._common.checks import as_number
from torchfgmc.calendars import Profile
from torchfgmc.calibration.curves import bridged_curve
from torchfgmc.calibration.options.fitting import calibrate_to_options
from torchfgmc.calibration.options.quotes import OptionQuotes
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.market import Forward, ForwardCurve, Future, MarketModel, SpotModel, Underlying
from torchfgmc.pricing import implied_volatility
from torchfgmc.processes import OUNTS

_FEWEST_FOR_TWO_FACTORS, _FEWEST_FOR_LOADINGS = 3, 6  # expiries
_MIN_DELTA, _MIN_DAYS, _MAX_YEARS = 0.1, 11.0, 2.03


def fit_surface(
    quotes: pd.DataFrame,
    *,
    model: MarketModel | None = None,
    free: Sequence[str] | None = None,
    rate: float | None = None,
    min_delta: float = _MIN_DELTA,
    min_days: float = _MIN_DAYS,
    max_years: float = _MAX_YEARS,
) -> OptionFit:
    """Fit the volatilities of ``quotes``, as ``read_option_quotes`` gives them, on the curve of their forwards."""
    surface = Surface.of(quotes, model, rate, min_delta, min_days, max_years)
    start = _start(surface.used, surface.model) if model is None else surface.model
    fit = calibrate_to_options(start, free=free, **surface.terms())
    fit.notes.extend(surface.notes)
    fit.notes[-1] = fit.notes[-1].removesuffix(".") + "; min_delta=, min_days= and max_years= choose them."
    return fit


class Surface(NamedTuple):
    """The quotes that are ``used``, and a ``model`` on the curve of their forwards."""

    model: SpotModel
    used: pd.DataFrame
    underlyings: dict[Any, Underlying]
    notes: list[str]

    def terms(self) -> dict[str, Any]:
        """As ``calibrate_to_options`` takes them."""
        used = self.used
        return {
            "strikes": used["strike"].tolist(),
            "maturities": used["expiry"].tolist(),
            "volatilities": used["volatility"].tolist(),
            "underlying": [self.underlyings[key] for key in used["contract" if "contract" in used else "expiry"]],
        }

    def quotes(self) -> OptionQuotes:
        return OptionQuotes(self.model, prices=None, kind="call", **self.terms())

    @staticmethod
    def of(
        quotes: pd.DataFrame,
        model: MarketModel | None,
        rate: float | None = None,
        min_delta: float = _MIN_DELTA,
        min_days: float = _MIN_DAYS,
        max_years: float = _MAX_YEARS,
    ) -> "Surface":
        today = quotes.attrs["valuation_date"]
        notes = list(quotes.attrs.get("notes", []))
        as_number("min_delta", min_delta, constraints.interval(0.0, 0.45))
        quotes = quotes.assign(years=(quotes["expiry"] - pd.Timestamp(today)).dt.days / 365)
        live = quotes[quotes["years"].between(max(min_days, 0.5) / 365, max_years)]
        if live.empty or (live[["strike", "forward"]] <= 0).any(axis=None):
            raise ValueError(
                f"The quotes need strikes and forwards above 0, and expiries from {min_days:g} days to {max_years:g} "
                f"years after {today}. Check valuation_date=, min_days= and max_years=."
            )
        curve, underlyings = _curve_and_underlyings(live, today, notes)
        if model is not None and not isinstance(model, SpotModel):
            raise ValueError(f"model= must be a SpotModel, of one commodity, but is a {type(model).__name__}.")
        flat = SpotModel(OUNTS(1.0, 0.5, 0.01, 0.5), curve) if model is None else model.with_curve(curve)
        if rate is not None:
            flat = flat.with_parameters({"rate": as_number("rate", rate, constraints.real)})
        elif model is None and "price" in live:
            notes.append("Took the interest rate to be 0. If the premiums are discounted, give rate=.")
        used = _chosen(live, flat.prepare().discount(torch.tensor(live["years"].to_numpy())).numpy(), min_delta, notes)
        notes.append(f"Fitted {len(used):,} of {len(quotes):,} quotes.")
        return Surface(flat, used, underlyings, notes)


def _curve_and_underlyings(
    quotes: pd.DataFrame, today: str, notes: list[str]
) -> tuple[ForwardCurve, dict[Any, Underlying]]:
    key = "contract" if "contract" in quotes else "expiry"
    forwards = quotes.groupby(key)["forward"].agg(["min", "max", "median"])
    if len(unclear := forwards[forwards["max"] > 1.01 * forwards["min"]]):
        raise ValueError(
            f"The {key} {unclear.index[0]} has forwards from {unclear['min'].iloc[0]:g} to {unclear['max'].iloc[0]:g}. "
            "Keep one product's rows with where=, or add a column of contracts."
        )
    if key == "contract":
        return bridged_curve(forwards["median"], today, notes), {label: Future(label) for label in forwards.index}
    notes.append("The file names no contracts, so each option is on a forward that delivers at its expiry.")
    days = forwards.index.strftime("%Y-%m-%d").tolist()
    curve = ForwardCurve(days, forwards["median"].tolist(), "step", today)
    return curve, {expiry: Forward(day) for expiry, day in zip(forwards.index, days, strict=True)}


def _chosen(quotes: pd.DataFrame, discount: np.ndarray, min_delta: float, notes: list[str]) -> pd.DataFrame:
    """With their volatilities. Of a call and a put at one strike, the one that is out of the money."""
    is_above = quotes["strike"] >= quotes["forward"]
    is_call = quotes["kind"] == "call" if "kind" in quotes else is_above
    quotes = quotes.assign(is_in=is_call != is_above)
    if "price" in quotes:
        puts = quotes["price"] / discount - is_call * (quotes["forward"] - quotes["strike"])
        intrinsic = (quotes["strike"] - quotes["forward"]).clip(lower=0)
        has_one = (puts > intrinsic * (1 + 1e-9) + 1e-9) & (puts < quotes["strike"])
        if (~has_one).any():
            notes.append(f"Left out {(~has_one).sum():,} premiums that imply no volatility.")
        quotes = quotes[has_one]
        terms = [column.tolist() for column in (puts[has_one], quotes["forward"], quotes["strike"], quotes["years"])]
        found = implied_volatility(terms[0], terms[1], terms[2], terms[3], kind="put") if len(quotes) else torch.ones(0)
        quotes = quotes.assign(volatility=found.numpy())
    deviation = quotes["volatility"] * np.sqrt(quotes["years"])
    delta = special.ndtr(np.log(quotes["forward"] / quotes["strike"]) / deviation + deviation / 2)
    quotes = quotes[(delta - 0.5).abs() < 0.5 - min_delta]
    if quotes.empty:
        raise ValueError("No quote has a volatility near enough to the money. Check their units, or lower min_delta=.")
    return quotes.sort_values("is_in", kind="stable").drop_duplicates(["expiry", "forward", "strike"]).sort_index()


def _start(quotes: pd.DataFrame, market: SpotModel) -> SpotModel:
    by_expiry = quotes.groupby("expiry")["volatility"].median()
    short, long = by_expiry.iloc[0], by_expiry.iloc[-1]
    factors = [OUNTS(2.0, 0.5, min(0.1, 0.02 / short**2), short), OUNTS(0.2, 0.5, min(0.1, 0.02 / long**2), 0.7 * long)]
    factors = factors if len(by_expiry) >= _FEWEST_FOR_TWO_FACTORS else factors[:1]
    has_loadings = len(by_expiry) >= _FEWEST_FOR_LOADINGS and len(quotes) >= 5 * len(by_expiry)
    loadings = [Profile.by_month([1.0] * 12) for _ in factors] if has_loadings else None
    return SpotModel(factors, market.forward_curve, market.rate, loadings=loadings)
