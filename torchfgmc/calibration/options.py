"""Fitting a model to European option quotes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calibration.jacobian import tall_jacobian
from torchfgmc.calibration.option_quotes import Quotes
from torchfgmc.contracts.index import Kind
from torchfgmc.laws import NormalTemperedStable, TemperedStable
from torchfgmc.market import MarketModel, Underlying
from torchfgmc.processes import LevyOU

_LOG_REACH = 12.0  # a positive parameter stays within this many e-folds of its start
_MARGIN = 0.02  # inside an alpha's open upper limit, where the law degenerates


@dataclass(frozen=True, repr=False, eq=False)
class OptionFit:
    """A model fitted to quotes. Printing it gives a summary.

    Attributes:
        model: The starting model, with the fitted parameters.
        parameters: Those parameters, by name.
        prices: The model's price of each quote.
        errors: Model less quote, in the quotes' own terms: volatility or price.
        on_bound: The parameters that ended on a bound.
        converged: Whether the optimiser stopped for want of progress, rather than of steps.
    """

    model: MarketModel
    parameters: dict[str, float]
    prices: Tensor
    errors: Tensor
    on_bound: tuple[str, ...]
    converged: bool

    @property
    def rmse(self) -> float:
        """The root mean square of ``errors``."""
        return self.errors.square().mean().sqrt().item()

    def __repr__(self) -> str:
        lines = [f"{len(self.errors)} quotes, RMSE {self.rmse:.3g}, largest error {self.errors.abs().max():.3g}"]
        for name, value in self.parameters.items():
            lines.append(f"{name:<16} {value:.5g}{' (on a bound)' if name in self.on_bound else ''}")
        return "\n".join(lines + ([] if self.converged else ["Note: the optimiser stopped at max_evaluations."]))


def calibrate_to_options(
    model: MarketModel,
    strikes: Value,
    maturities: Times | Time,
    *,
    prices: Value | None = None,
    volatilities: Value | None = None,
    kind: Kind | Sequence[Kind] = "call",
    underlying: Underlying | Sequence[Underlying] | None = None,
    weights: Value = 1.0,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_evaluations: int = 100,
) -> OptionFit:
    """Fit ``model`` to European quotes by bounded least squares, differentiating through the Fourier engine.

    Each quote has an entry in ``strikes``, ``maturities``, ``kind``, ``underlying`` and ``weights``, where a single
    value stands for all. The search is local, and starts from the parameters of ``model``.

    Args:
        model: Any model that ``Fourier`` can price, with today's forward curve and rate.
        strikes: In the units of the price.
        maturities: Years or dates.
        prices: Discounted premiums. Give these or ``volatilities``.
        volatilities: Black-76 volatilities a year, such as 0.45.
        kind: 'call' or 'put'.
        underlying: The spot by default, or a ``Forward`` or ``Future``.
        weights: They multiply the errors, so one over each bid-ask spread is a natural choice.
        free: The factors' parameters to fit, as ``model.named_parameters()`` names them. By default all but
            ``gamma_c`` (the forward curve absorbs it) and any side that is switched off.
        bounds: Narrower ``(lower, upper)`` limits for some of them.
        max_evaluations: How often the quotes may be priced.

    >>> import torchfgmc as fg
    >>> start = fg.SpotModel(fg.GaussianOU(b=1.0, sigma=0.5), forward_curve=30.0)
    >>> fit = fg.calibrate_to_options(start, strikes=30.0, maturities=[0.25, 1.0], volatilities=[0.6360, 0.3963])
    >>> {name: round(value, 2) for name, value in fit.parameters.items()}
    {'b': 2.0, 'sigma': 0.8}
    """
    if not isinstance(model, MarketModel) or model.batch_shape:
        raise ValueError(f"model must be one market model, such as SpotModel(process, 30.0), but got {model!r:.80}.")
    most = as_count("max_evaluations", max_evaluations)
    with torch.inference_mode(False), torch.enable_grad():
        model = model.detached()
        quotes = Quotes(model, strikes, maturities, prices, volatilities, kind, underlying)
        space = _Space(model, free, bounds or {})
        scale = quotes.per_quote("weights", as_finite("weights", weights, constraints.nonnegative))
        if (count := int((scale > 0).sum())) < len(space.names):
            raise ValueError(
                f"{count} quotes cannot determine {len(space.names)} parameters. Add quotes, or name fewer in free."
            )
        result = _solve(quotes, space, scale, most)
        fitted = space.model_at(torch.from_numpy(result.x))
    values, premiums = fitted.named_parameters(), quotes.prices_under(fitted)
    on_bound = np.minimum(result.x - space.lower, space.upper - result.x) < 1e-4
    return OptionFit(
        fitted,
        {name: values[name].item() for name in space.names},
        premiums,
        quotes.errors(premiums),
        tuple(name for name, is_on in zip(space.names, on_bound, strict=True) if is_on),
        result.status > 0,
    )


def _solve(quotes: Quotes, space: "_Space", weights: Tensor, most: int) -> optimize.OptimizeResult:
    weights = weights / (weights * quotes.quoted).square().mean().sqrt()  # so that tolerances are relative

    def misses(point: Tensor) -> Tensor:
        return weights * quotes.errors(quotes.prices_under(space.model_at(point)))

    def residuals(point: np.ndarray) -> np.ndarray:
        try:
            return misses(torch.from_numpy(point)).numpy()
        except ValueError:  # such as an infinite forward: the trust region shrinks
            return np.full(len(weights), np.inf)

    def jacobian(point: np.ndarray) -> np.ndarray:
        leaf = torch.from_numpy(point.copy()).requires_grad_()
        return tall_jacobian(misses(leaf), leaf).numpy()

    misses(torch.from_numpy(space.start))  # what is wrong with the start is the user's to hear
    # The first trust region is as large as the starting point, or 1 if that is 0.
    result = optimize.least_squares(
        lambda move: residuals(space.start + move),
        np.zeros_like(space.start),
        lambda move: jacobian(space.start + move),
        (space.lower - space.start, space.upper - space.start),
        ftol=1e-5,
        xtol=1e-7,
        gtol=1e-11,
        max_nfev=most,
    )
    result.x = space.start + result.x
    return result


class _Space:
    """The free parameters as a vector in a box, positive ones by their logs."""

    def __init__(self, model: MarketModel, free: Sequence[str] | None, bounds: Mapping[str, Sequence[float]]) -> None:
        values, limits = model.named_parameters(), _factor_limits(model)
        if free is None:
            off = model.switched_off()
            idle = {name[:-3] + part + name[-2:] for name in off for part in ("alpha", "beta", "c")}
            free = [name for name in limits if name not in idle and not name.endswith("gamma_c")]
        if isinstance(free, str) or not free or not set(free) <= limits.keys():
            raise ValueError(f"free must be a list of names from {list(limits)}, but got {free!r}.")
        self._model, self.names = model, list(dict.fromkeys(free))
        for name in bounds.keys() - set(free):
            raise ValueError(f"bounds has {name!r}, which is not being fitted. Choose from {self.names}.")
        self._is_log, rows = [], []
        for name in self.names:
            start, (lower, upper) = values[name].item(), limits[name]
            is_log = lower == 0 and upper == math.inf and start > 0
            if is_log:
                lower, upper = start * math.exp(-_LOG_REACH), start * math.exp(_LOG_REACH)
            low, high = bounds.get(name, (-math.inf, math.inf))
            if not (low <= start <= high and low < high):
                raise ValueError(f"{name} starts at {start:g}, so its bounds must surround that, not {low, high}.")
            lower, upper = max(lower, low), min(max(upper, start), high)
            # The optimiser sizes its first steps by the room around the start.
            room = 1e-3 * min(upper - lower, start if is_log else 1.0)
            row = [min(max(start, lower + room), upper - room), lower, upper]
            rows.append(np.log(row) if is_log else row)
            self._is_log.append(is_log)
        self.start, self.lower, self.upper = np.array(rows).T.copy()

    def model_at(self, point: Tensor) -> MarketModel:
        entries = zip(self.names, self._is_log, point, strict=True)
        return self._model.with_parameters({name: x.exp() if is_log else x for name, is_log, x in entries})


def _factor_limits(model: MarketModel) -> dict[str, tuple[float, float]]:
    limits = {}
    for prefix, factor in zip(model.named_parts(), model.factors, strict=False):
        process = factor.steady
        for name, constraint in process.named_constraints().items():
            lower, upper = getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)
            if isinstance(process.law, TemperedStable | NormalTemperedStable) and name.startswith("alpha"):
                lower, upper = 0.0 if isinstance(process, LevyOU) else lower, upper - _MARGIN
            limits[model.qualified_name(prefix, name)] = float(lower), float(upper)
    return limits
