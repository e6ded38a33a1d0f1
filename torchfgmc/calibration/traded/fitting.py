"""From a fit to spot prices to one that also meets futures and options.

The spot keeps its fast factors, its regimes and its shape. Futures then set the level, beside what those factors add
to their moves, and last the options move that level's volatility to today's.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfgmc.calibration.futures.fitting import fit_futures
from torchfgmc.calibration.futures.moves import NearbyMoves
from torchfgmc.calibration.history.estimate import Estimated
from torchfgmc.calibration.history.observations import DAY, Observations, observe
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.calibration.optimise import Found
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.calibration.options.surface import Surface
from torchfgmc.calibration.traded.curve_parts import curve_parts
from torchfgmc.calibration.traded.estimate import TradedEstimate
from torchfgmc.calibration.traded.evidence import Evidence
from torchfgmc.calibration.traded.quotes import Traded, last_day, trade_date
from torchfgmc.calibration.traded.standing import LatestQuotes
from torchfgmc.calibration.traded.to_options import fit_level_to_options, loosened, usual_level


def with_quotes(spot: Estimated, data: Observations, traded: Traded) -> Estimated:
    """Only the quotes up to the last of ``data`` are fitted. Later futures wait for an update that reaches them."""
    settlements, options = traded.known_on(last_day(data))
    if settlements is None and options is None:
        return spot
    host: Any = spot.estimate
    if not getattr(host, "has_level", False):
        raise ValueError(
            f"Futures and options set a slow level beside faster factors, but a fit of {host.family} has none. Use "
            "family='auto'."
        )
    slots = 24 if data.is_intraday else 1
    usual = curve_parts(host.usual_model(data), slots)[0]
    found = {"": spot.found}
    notes = [*spot.notes, *_dating_notes(traded, data)]
    past = futures = option_fit = nearbys = None
    if settlements is None:
        level = usual_level(usual)
    else:
        terms = {"form": data.form, "calendar": data.settings.calendar, "progress": data.settings.progress}
        futures = fit_futures(settlements, known=usual.select(slice(1, None)), **terms)
        level = past = LevelFactors.of(futures.model)
        found["futures."] = Found(futures.parameters, futures.on_bound, futures.converged)
        notes += [f"Futures: {note}" for note in futures.notes]
        nearbys = futures.nearbys
    if options is not None:
        level = loosened(level, trade_date(options), data.settings.min_tail_rate)
        option_fit = _to_options(host, level, data, options, futures and futures.moves)
        level = LevelFactors.of(option_fit.model, len(level.factors))
        table = pd.DataFrame({"estimate": option_fit.parameters, "stderr": option_fit.stderr})
        found["options."] = Found(table[~table.index.str.endswith("]")], option_fit.on_bound, option_fit.converged)
        notes += [f"Options: {note}" for note in option_fit.notes]
    if futures is not None and option_fit is not None:
        moves = futures.moves
        today = curve_parts(option_fit.model, slots)[0].moments(moves, np.ones(len(moves.values)))  # type: ignore[arg-type]
        volatility, correlation = moves.by_nearby(today).to_numpy().T
        nearbys = futures.nearbys.assign(model_correlation=correlation, volatility_under_options=volatility)
    estimate = TradedEstimate(host, past, level, traded._replace(options=options))
    own = (spot.own or {}) | {"_evidence": Evidence(nearbys, option_fit)}
    return Estimated(estimate, Found.joined(found), spot.seasonality, notes, own)


def _to_options(
    host: Any, level: LevelFactors, data: Observations, options: pd.DataFrame, moves: NearbyMoves | None
) -> OptionFit:
    """On the options' own day, in the regime that the spot was in then."""
    day = trade_date(options)
    if day < last_day(data):
        data = observe(data.prices[data.prices.index.tz_localize(None) < day + DAY], data.form, data.settings)
    model = host.model_with(level, host.filtered(data).model)
    with torch.no_grad():
        surface = Surface.of(options, model)
        fit = fit_level_to_options(
            surface, len(level.factors), moves, data.settings.min_tail_rate, data.settings.progress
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
