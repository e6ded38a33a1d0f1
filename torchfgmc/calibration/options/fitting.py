"""The search for the parameters that fit some quotes."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calibration.coordinates import SearchBox
from torchfgmc.calibration.optimise import NEGLIGIBLE_GAIN, LeastSquares, Maximum, maximise
from torchfgmc.calibration.options.quotes import OptionQuotes, check_aligned
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.calibration.options.space import Space
from torchfgmc.calibration.options.tails import TailChart
from torchfgmc.contracts.index import Kind
from torchfgmc.market import MarketModel, Underlying

_STEP = 1e-5  # of a difference; Fourier prices are smooth to about 1e-12
_FLOOR = 1e-7  # relative errors that count as none
_LEAST_PROGRESS = 2e-3  # of the RMSE in a step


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
        free: The parameters to fit, as ``model.named_parameters()`` names them. By default they are the factors', the
            loadings that are profiles, and a ``SpotModel``'s correlation, but not ``gamma_c`` (the forward curve
            absorbs it), a ``b`` of 0, or a side that is switched off.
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
        space = Space(model, quotes.pricer, free, bounds or {})
        scale = quotes.per_quote("weights", as_finite("weights", weights, constraints.nonnegative))
        count = int((scale > 0).sum())
        needed = len(space.box.names) - len(space.anchors())
        if count < needed:
            raise ValueError(f"{count} quotes cannot determine {needed} parameters. Add quotes, or name fewer in free.")
        chart = TailChart(space, model, bounds or {})
        best = _solve(quotes, space, chart, scale, most, "options" if progress else None)
        point = chart.own_point(best.point)
        fitted = space.model_at(point)
        premiums = quotes.prices_under(fitted)
        slopes = best.box.jacobian(chart.own_point, best.point)
    covariance = slopes @ best.covariance() @ slopes.T * count / max(count - needed, 1)
    estimates = space.box.estimates(point, covariance)
    return OptionFit(
        fitted,
        estimates["estimate"].to_dict(),
        premiums,
        quotes.errors(premiums),
        best.box.on_bound(best.point),
        best.converged,
        stderr=estimates["stderr"].to_dict(),
        quotes=quotes.table(premiums),
    )


def _solve(
    quotes: OptionQuotes, space: Space, chart: TailChart, weights: Tensor, most: int, progress: str | None
) -> Maximum:
    """First on rough prices, where there are any. Their derivatives also serve for the last steps, on the true ones."""
    weights = weights / (weights * quotes.quoted).square().mean().sqrt()
    anchors = space.anchors()
    colours = space.colours()
    box = chart.box
    reach = space.reach[:, quotes.pricer.smile.numpy()].T

    def misses(own_points: np.ndarray, rough: bool) -> np.ndarray:
        return (weights * quotes.errors(quotes.prices_under(space.model_at(own_points), rough))).numpy()

    def jacobian(point: np.ndarray) -> np.ndarray:
        own = chart.own_point(point)
        steps = space.box.steps_inside(own, _STEP)
        points = np.tile(own, (len(colours) + 1, 1))
        colour_of = np.zeros(len(own), int)
        for row, members in enumerate(colours, 1):
            points[row, members] += steps[members]
            colour_of[members] = row
        found = misses(points, quotes.pricer.has_rough_prices)
        slopes = (found[colour_of] - found[0]).T / steps * reach
        return np.vstack([slopes @ box.jacobian(chart.own_point, point), anchors])

    def search(start: SearchBox, rough: bool) -> Maximum:
        def residuals(point: np.ndarray) -> np.ndarray:
            return np.r_[misses(chart.own_point(point), rough), anchors @ (point - box.start)]

        negligible = max(NEGLIGIBLE_GAIN, _LEAST_PROGRESS * len(weights))
        objective = LeastSquares(residuals, jacobian, _FLOOR)
        return maximise(objective, start, negligible=negligible, most_evaluations=most, progress=progress)

    return search(box.starting_at(search(box, True).values) if quotes.pricer.has_rough_prices else box, False)
