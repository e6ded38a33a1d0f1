"""Tomorrow's hourly prices, as a model expects them given the real prices so far."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd
import torch

from torchfgmc.evaluation.trading.bidding.tables import HOURS, AuctionTables
from torchfgmc.market import MarketModel
from torchfgmc.pricing.exercise.expectation import DayGrid, Expectation, Seen
from torchfgmc.sampling.streams import Stream

DAYS_A_MODEL = 92
_SHRINKAGE = 0.1  # much, since real prices have shapes that the model's never do


def by_model(
    tables: AuctionTables, first: int, model_before: Callable[[pd.Timestamp], MarketModel | None], name: str, seed: int
) -> np.ndarray:
    """``[days, 24]``, from the row ``first`` on, and NaN where there is no model. The price is the series ``name``."""
    found = np.full_like(tables.prices, np.nan)
    for start, end in pairwise([*range(first, len(found), DAYS_A_MODEL), len(found)]):
        if (model := model_before(tables.days[start])) is not None:
            found[start:end] = _expected(tables, slice(start, end), model, name, seed).reshape(-1, HOURS)
    return found


@torch.no_grad()
def _expected(tables: AuctionTables, rows: slice, model: MarketModel, name: str, seed: int) -> np.ndarray:
    clock = (tables.days[rows].to_numpy("datetime64[s]")[:, None] + np.arange(HOURS, dtype="timedelta64[h]")).ravel()
    # The hour that the clocks skip is the same time as another.
    times, places = model.timeline.from_wall_clock(clock).unique(return_inverse=True)
    dynamics = model.prepare()
    ahead = [one for one in tables.ahead if one in model.commodities]
    columns = [dynamics.commodity(name if model.commodities else None), *map(dynamics.commodity, ahead)]
    link = dynamics.series[columns[0]].link
    curves = [dynamics.expected(times, column)[None, places].numpy() for column in columns]
    expectation = Expectation(DayGrid.of_clock(clock), Seen(curves[0], curves[1:]), link)
    paths = model.simulate(times, expectation.n_paths, seed, stream=Stream.FITTING)
    paths = paths.reshape(*paths.shape[:2], -1).double()
    spot, *others = (paths[:, places, column].numpy() for column in columns)
    expectation.fit([(Seen(spot, others), spot)], _SHRINKAGE)

    real = []
    for table, curve in zip([tables.prices, *(tables.ahead[one] for one in ahead)], curves, strict=True):
        values = table[rows].reshape(1, -1)
        real.append(np.where(np.isnan(values), curve, values))
    # A price that the model cannot have, such as a negative one in the log form, says nothing.
    return expectation(Seen(np.where(real[0] > link.floor, real[0], curves[0]), real[1:]))
