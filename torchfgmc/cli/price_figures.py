"""What ``torchfgmc price`` reports, as rows of plain data."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchfgmc.contracts import Book, European
from torchfgmc.market import MarketModel
from torchfgmc.pricing import BookResult, Greeks, PPAResult, PriceResult, implied_volatility
from torchfgmc.pricing.exercise import ExerciseResult
from torchfgmc.pricing.revenue import By
from torchfgmc.pricing.valuation import Valuation

Rows = list[dict[str, Any]]

_MOST_ENTRIES = 12  # of a parameter that is shown entry by entry


def pair(result: PriceResult, index: Any = ()) -> dict[str, float]:
    return {"value": result.value[index].item(), "stderr": result.stderr[index].item()}


def _strikes(contract: Any) -> list[float | None]:
    return (
        contract.strike.reshape(-1).tolist() if isinstance(getattr(contract, "strike", None), torch.Tensor) else [None]
    )


def price_rows(contract: Any, model: MarketModel, result: PriceResult) -> dict[str, Any]:
    flat = PriceResult(result.value.reshape(-1), result.stderr.reshape(-1))
    rows: list[dict[str, Any]] = []
    for i, part in enumerate(contract.contracts if isinstance(contract, Book) else [contract]):
        for strike in _strikes(part):
            row = {"contract": type(part).__name__, "kind": getattr(part, "kind", None), "strike": strike}
            if isinstance(contract, Book):
                row["quantity"] = contract.quantities[i].item()
            row |= pair(flat, len(rows))
            if result.error is not None:
                row["error"] = result.error.reshape(-1)[len(rows)].item()
            if isinstance(part, European):
                row["implied_vol"] = _implied_volatility(part, model, row["strike"], row["value"])
            rows.append(row)
    total = {"total": pair(result.total)} if isinstance(result, BookResult) else {}
    return {"n_paths": result.n_paths or None, "prices": rows, **total}


def _implied_volatility(option: European, model: MarketModel, strike: Any, value: Any) -> float | None:
    valuation = Valuation([option], model.prepare())
    (seen,) = valuation.observations.values()
    (position,) = valuation.positions
    if position.index is None:
        return None
    with suppress(ValueError):  # a price with no time value, or a negative forward, has none
        return implied_volatility(
            value / position.discount, seen.expected(), strike, seen.times, kind=option.kind
        ).item()
    return None


def greek_rows(contract: Any, result: Greeks, model: MarketModel, in_brief: bool) -> Rows:
    """``in_brief`` rolls the deltas up, and leaves out those that are 0 and the parameters with many entries."""
    strikes, rows = _strikes(contract), []
    groups = [("delta", result.delta, result.buckets)]
    if in_brief:
        rounding = 1e-10 * result.delta.value.abs().max()
        held = {row: one for row, one in result.rolled_up_delta.items() if (one.value.abs() > rounding).any()}
        groups = [("delta", one, [row]) for row, one in held.items()]
    groups.append(("gamma", result.gamma, list(model.commodities)))
    for name, figure in result.sensitivities.items():
        if not in_brief or figure.value.numel() <= _MOST_ENTRIES * len(strikes):
            groups.append((name, figure, []))
    for column, strike in enumerate(strikes):
        for name, figure, labels in groups:
            values, errors = (part.reshape(len(strikes), -1)[column].tolist() for part in (figure.value, figure.stderr))
            names: list[Any] = labels or ([None] if len(values) == 1 else list(map(str, range(len(values)))))
            for label, value, error in zip(names, values, errors, strict=True):
                rows.append({"greek": name, "in": label, "strike": strike, "value": value, "stderr": error})
    return rows


def forward_rows(model: MarketModel) -> Rows:
    """The curve, in the rows that the deltas are rolled up to."""
    rows = []
    for name, curve in zip([f"{name} " for name in model.commodities] or [""], model.curves, strict=True):
        groups, first, places = np.unique(curve.groups(model.timeline), return_index=True, return_inverse=True)
        means = np.bincount(places, curve.prices.detach().cpu().numpy()) / np.bincount(places)
        rows += [{"period": name + str(groups[i]), "forward": float(means[i])} for i in first.argsort()]
    return rows


def volume_rows(result: ExerciseResult, model: MarketModel, by_month: bool) -> Rows:
    import pandas as pd

    volume, level = result.titles
    columns = {"forward": result.forward, volume: result.volume, level: result.inventory}
    table = pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()})
    if not by_month:
        table.insert(0, *(("years", result.times.cpu().numpy()) if result.dates is None else ("time", result.dates)))
        return table.to_dict("records")
    months = (
        model.timeline.month_names(result.times.cpu().double())
        if result.dates is None
        else np.datetime_as_string(result.dates, "M")
    )
    how = {"forward": "mean", volume: "sum", level: "mean" if level.startswith("share") else "last"}
    table = table.groupby(np.array(months), sort=False).agg(how)
    table = table.mask(table.abs() < 1e-9 * table.abs().max().clip(lower=result.inventory.abs().max().item()), 0.0)
    return table.rename_axis("month").reset_index().to_dict("records")


def bound_rows(result: ExerciseResult, seed: int | None) -> Rows:
    named = vars(result.bounds(seed=seed))
    return [{"bound": name.replace("_", " "), **pair(one)} for name, one in named.items() if one is not None]


def delta_rows(contract: Any, result: ExerciseResult | PPAResult, forwards: Rows) -> Rows:
    """A result on one series of several leaves its name out of the deltas, and the ``forwards`` have it."""
    prices = {row["period"]: row["forward"] for row in forwards}
    name = getattr(contract, "commodity", None)
    deltas = result.rolled_up_delta().items()
    return [{"period": row, "forward": prices.get(row, prices.get(f"{name} {row}")), "delta": x} for row, x in deltas]


def hedge_rows(result: PPAResult, peak: bool) -> Rows:
    table = result.hedge(peak=peak).reset_index()
    return table.astype(object).where(table.notna(), None).to_dict("records")


def revenue_rows(result: ExerciseResult | PPAResult, periods: tuple[By, ...] = ("month", "year")) -> Rows:
    tables = (result.revenue(by) for by in periods)
    return [{"cash in": period, **row} for table in tables for period, row in table.to_dict("index").items()]
