"""From a fit to spot prices to one that also meets futures and options.

The spot keeps its fast factors, its regimes and its shape. Futures then set the level, beside what those factors add
to their moves, and last the options move that level's volatility to today's.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfgmc.calibration.daily.estimate import DailyEstimate
from torchfgmc.calibration.daily.structure import SLOW_SPEEDS
from torchfgmc.calibration.day_ahead.days import HOURS
from torchfgmc.calibration.day_ahead.estimate import DayAheadEstimate
from torchfgmc.calibration.futures.fitting import fit_futures
from torchfgmc.calibration.futures.result import FuturesFit
from torchfgmc.calibration.futures.structure import FASTEST, CurveParts
from torchfgmc.calibration.history.estimate import Estimated
from torchfgmc.calibration.history.observations import Observations, observe
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.calibration.optimise import Found
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.calibration.options.surface import Surface
from torchfgmc.calibration.stack.estimate import StackEstimate
from torchfgmc.calibration.stack.fitting import parameters_of
from torchfgmc.calibration.traded.curve_parts import curve_parts
from torchfgmc.calibration.traded.estimate import TradedEstimate
from torchfgmc.calibration.traded.evidence import Evidence
from torchfgmc.calibration.traded.of_stack import levels_from
from torchfgmc.calibration.traded.quotes import Traded, last_day, trade_date
from torchfgmc.calibration.traded.standing import LatestQuotes
from torchfgmc.calibration.traded.to_options import fit_level_to_options, loosened, usual_level
from torchfgmc.market.links import Form


def with_quotes(spot: Estimated, data: Observations, traded: dict[str | None, Traded]) -> Estimated:
    """Only the quotes up to the last of ``data`` are fitted. Later futures wait for an update that reaches them."""
    known = {name: one.known_on(last_day(data)) for name, one in traded.items()}
    known = {name: one for name, one in known.items() if any(table is not None for table in one)}
    if not known:
        return spot
    traded = {name: traded[name]._replace(options=one.options) for name, one in known.items()}
    notes = [*spot.notes, *(note for one in traded.values() for note in _dating_notes(one, data))]
    host = spot.estimate
    if isinstance(host, StackEstimate):
        levels, evidence = levels_from(host.parts, data, known, notes)
        host = StackEstimate(host.parts.with_levels(levels))
        own = {"_evidence": evidence}
        return Estimated(TradedEstimate(host, traded), Found(parameters_of(host.parts)), spot.seasonality, notes, own)
    if not isinstance(host, DailyEstimate | DayAheadEstimate) or not host.has_level:
        raise ValueError(
            f"Futures and options set a slow level beside faster factors, but a fit of {host.family} has none. Use "
            "family='auto'."
        )
    found = {"": spot.found}
    if isinstance(host, DailyEstimate):
        today, past, evidence = _daily_level(host, data, known[None], found, notes)
    else:
        today, evidence = _hourly_level(host, data, known[None], found, notes)
        past = None
    estimate = TradedEstimate(host, traded, today, past)
    return Estimated(estimate, Found.joined(found), spot.seasonality, notes, {"_evidence": evidence})


def _to_futures(
    settlements: pd.DataFrame,
    form: Form,
    known: CurveParts,
    data: Observations,
    found: dict[str, Found],
    notes: list[str],
) -> FuturesFit:
    # A faster factor would carry the front contract's last wild days on to the spot, whose own fit knows better.
    fastest = FASTEST if data.is_intraday else SLOW_SPEEDS[1]
    fit = fit_futures(
        settlements, form=form, calendar=None, progress=data.settings.progress, known=known, fastest=fastest
    )
    found["futures."] = Found(fit.parameters, fit.on_bound, fit.converged)
    notes += [f"Futures: {note}" for note in fit.notes]
    return fit


def _daily_level(
    host: DailyEstimate, data: Observations, known: Traded, found: dict[str, Found], notes: list[str]
) -> tuple[LevelFactors, LevelFactors | None, Evidence]:
    """Today's, and the history's if there are futures."""
    (usual,) = curve_parts(host.usual_model(data))
    futures = past = None
    if known.settlements is not None:
        futures = _to_futures(known.settlements, data.form, usual.select(slice(1, None)), data, found, notes)
        past = LevelFactors.of(futures.model)
        if known.options is None:
            return past, past, Evidence(futures.nearbys)
    assert known.options is not None
    least_tail_rate = data.link.least_tail_rate(data.settings.min_tail_rate)
    start = loosened(past or usual_level(usual), trade_date(known.options), least_tail_rate)
    fit = _to_options(host, start, data, known.options, futures)
    table = pd.DataFrame({"estimate": fit.parameters, "stderr": fit.stderr})
    found["options."] = Found(table[~table.index.str.endswith("]")], fit.on_bound, fit.converged)
    notes += [f"Options: {note}" for note in fit.notes]
    model: Any = fit.model
    nearbys = None
    if futures is not None:
        moves = futures.moves
        today = moves.by_nearby(curve_parts(model)[0].moments(moves, np.ones(len(moves.values))))
        nearbys = futures.nearbys.assign(model_correlation=today["correlation"], under_options=today["volatility"])
    return LevelFactors.of(model, len(start.factors)), past, Evidence(nearbys, fit)


def _hourly_level(
    host: DayAheadEstimate, data: Observations, known: Traded, found: dict[str, Found], notes: list[str]
) -> tuple[LevelFactors, Evidence]:
    """Power futures move in proportion to their price, so an additive level is sized for the latest quotes."""
    if known.options is not None or known.settlements is None:
        raise ValueError(f"An hourly fit takes options in the stack form, but not the {data.form}. Use form='stack'.")
    size = float(known.settlements.iloc[-1].mean()) ** (1 - data.link.elasticity)
    fast = curve_parts(host.usual_model(data), HOURS)[0].select(slice(1, None))
    futures = _to_futures(known.settlements, "log", fast._replace(sigmas=fast.sigmas / size), data, found, notes)
    if data.link.is_linear:
        notes.append(f"The level's moves are sized for a price of {size:.3g}. In form='stack' they follow the price.")
    level = LevelFactors.of(futures.model)
    for factor in level.factors:
        factor.fitted_form = data.form
    return level._replace(loadings=[loading * size for loading in level.loadings]), Evidence(futures.nearbys)


def _to_options(
    host: DailyEstimate, level: LevelFactors, data: Observations, options: pd.DataFrame, futures: FuturesFit | None
) -> OptionFit:
    """On the options' own day, in the regime that the spot was in then."""
    day = trade_date(options)
    if day < last_day(data):
        data = observe(data.prices[:day], data.form, data.settings)
    model = host.model_with(level, host.filtered(data).model)
    with torch.no_grad():
        surface = Surface.of(options, model)
        fit = fit_level_to_options(
            surface, len(level.factors), futures, data.settings.min_tail_rate, data.settings.progress
        )
    fit.notes.extend(surface.notes)
    if "price" in options and not data.settings.rate:
        fit.notes.append("Took the interest rate to be 0. If the premiums are discounted, give rate=.")
    return fit


def _dating_notes(traded: Traded, data: Observations) -> list[str]:
    today = last_day(data)
    notes = []
    if traded.settlements is not None and (later := int((traded.settlements.index > today).sum())):
        notes.append(
            f"Left out the futures of {later:,} trade dates after the last spot price, of {today.date()}. An update "
            "with later prices stands on those that it reaches."
        )
    if traded.options is not None and (age := (today - trade_date(traded.options)).days) > 0:
        notes.append(f"The options are {age} days older than the last spot price, and so is the model's volatility.")
    if (quotes := LatestQuotes.of(traded, data)) and quotes.day < today:
        notes.append(f"The curve is that of {quotes.day.date()}, before the last spot price, of {today.date()}.")
    return notes
