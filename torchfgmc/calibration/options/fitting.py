"""The search for the parameters that fit some quotes."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calibration.options.plausibility import SpotLimit
from torchfgmc.calibration.options.quotes import OptionQuotes, check_aligned
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.calibration.options.search import OptionSearch
from torchfgmc.calibration.options.space import Space
from torchfgmc.calibration.options.tails import HEAVIEST, TailChart
from torchfgmc.contracts.index import Kind
from torchfgmc.market import MarketModel, Underlying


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
    progress: bool = True,
) -> OptionFit:
    """Fit ``model`` to European quotes by bounded least squares, on the prices of the Fourier engine.

    Each quote has an entry in ``strikes``, ``maturities``, ``kind``, ``underlying`` and ``weights``, where a single
    value stands for all. The search is local, and starts from the parameters of ``model``. It keeps the usual
    spot price within about a factor of 2 of its forward, and warns if the parameters that are not free forbid that.

    Args:
        model: Any model that ``Fourier`` can price, also one with regimes, with today's forward curve and rate.
        strikes: In the units of the price.
        maturities: Years or dates.
        prices: Discounted premiums. Give these or ``volatilities``.
        volatilities: Black-76 volatilities a year, such as 0.45.
        kind: 'call' or 'put'.
        underlying: The spot by default, or a ``Forward`` or ``Future``.
        weights: They multiply the errors, so one over each bid-ask spread is a natural choice.
        free: The parameters to fit, as ``model.named_parameters()`` names them. By default they are the factors', the
            loadings that are profiles, and a ``SpotModel``'s correlation, but not ``gamma_c`` (the forward curve
            absorbs it), a ``b`` of 0, the ``levels`` of regimes, or a side that is switched off.
        bounds: Narrower ``(lower, upper)`` limits for some of them.
        max_evaluations: How often the quotes may be priced.
        progress: Whether a long fit shows a bar, if it runs in a terminal.

    >>> import torchfgmc as fg
    >>> start = fg.SpotModel(fg.GaussianOU(b=1.0, sigma=0.5), forward_curve=30.0)
    >>> fit = fg.calibrate_to_options(start, strikes=30.0, maturities=[0.25, 1.0], volatilities=[0.6360, 0.3963])
    >>> {name: round(value, 2) for name, value in fit.parameters.items()}
    {'b': 2.0, 'sigma': 0.8}
    """
    if not isinstance(model, MarketModel) or model.batch_shape:
        raise ValueError(f"model must be one market model, such as SpotModel(process, 30.0), but got {model!r:.80}.")
    most = as_count("max_evaluations", max_evaluations)
    given = {"strikes": strikes, "maturities": maturities, "prices": prices, "volatilities": volatilities}
    check_aligned(given | {"kind": kind, "underlying": underlying, "weights": weights})
    with torch.inference_mode(False), torch.no_grad():
        model = model.detached()
        quotes = OptionQuotes(model, strikes, maturities, prices, volatilities, kind, underlying)
        return fit_quotes(model, quotes, weights, free, bounds or {}, most, progress)


class Restraints(NamedTuple):
    """What a fit must heed beside its quotes. Residuals are in units of the quotes' root mean square."""

    pull: float = 0.0  # the residual for each unit by which a coordinate leaves its start
    penalties: Sequence[Callable[[MarketModel], Tensor]] = ()  # each gives [*batch, residuals], mostly 0
    min_tail_rate: float = HEAVIEST


def fit_quotes(
    model: MarketModel,
    quotes: OptionQuotes,
    weights: Value,
    free: Sequence[str] | None,
    bounds: Mapping[str, tuple[float, float]],
    most: int,
    progress: bool,
    restraints: Restraints = Restraints(),  # noqa: B008
) -> OptionFit:
    space = Space(model, quotes.pricer, free, bounds)
    scale = quotes.per_quote("weights", as_finite("weights", weights, constraints.nonnegative))
    count = int((scale > 0).sum())
    needed = 0 if restraints.pull else len(space.box.names) - len(space.anchors())
    if count < needed:
        raise ValueError(f"{count} quotes cannot determine {needed} parameters. Add quotes, or name fewer in free.")
    chart = TailChart(space, model, bounds, restraints.min_tail_rate)
    limit = SpotLimit(quotes)
    # A spot that is past the limit from the start, by what is not free, must not bend the rest of the fit.
    may_limit = free is None or not limit.complaints(model)
    # The limit makes a search several times slower, so a plain one tries first to do without it.
    for is_limited in [may_limit] if restraints.pull or not may_limit else [False, True]:
        penalties = list(restraints.penalties)
        if is_limited:
            penalties.append(limit)
        search = OptionSearch(quotes, space, chart, scale, restraints.pull, penalties)
        best, premiums = search.solve(most, "options" if progress else None)
        if not limit(space.model_at(chart.own_point(best.point))).any():
            break
    point = chart.own_point(best.point)
    fitted = space.model_at(point)
    slopes = best.box.jacobian(chart.own_point, best.point)
    covariance = slopes @ best.covariance() @ slopes.T * count / max(count - needed, 1)
    estimates = space.box.estimates(point, covariance)
    notes = limit.complaints(fitted)
    for complaint in notes:
        warnings.warn(complaint, UserWarning, stacklevel=3)
    if not notes and limit.is_reached(fitted):
        notes.append("The spot is as volatile as is believable, so the fit was held back from a closer match.")
    return OptionFit(
        fitted,
        estimates["estimate"].to_dict(),
        premiums,
        quotes.errors(premiums),
        best.box.on_bound(best.point),
        best.converged,
        stderr=estimates["stderr"].to_dict(),
        quotes=quotes.table(premiums),
        notes=notes,
    )
