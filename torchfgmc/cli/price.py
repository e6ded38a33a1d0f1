"""torchfgmc price."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from torchfgmc._common.parameters import as_device
from torchfgmc.cli.parsing import parse
from torchfgmc.cli.tables import show
from torchfgmc.contracts import Book, European
from torchfgmc.market import MarketModel
from torchfgmc.pricing import BookResult, MonteCarlo, PriceResult, greeks, implied_volatility, risk
from torchfgmc.pricing.defaults import resolve
from torchfgmc.pricing.valuation import Valuation

_KEYS = {
    "model": (Any, ..., "a market model, or the path of a model file"),
    "contract": (Any, ..., "a contract, or a list of them"),
    "engine": (Any, None, "an engine; by default, the contract's own"),
    "greeks": (bool, False, "add delta by bucket, gamma and sensitivities"),
    "risk": (float | None, None, "add VaR and expected shortfall at this level, such as 0.99"),
    "plot": (str | None, None, "an image file for a swing's or storage's volumes, deltas and exercise boundary"),
    "device": (str | None, None, "such as cuda; under torchrun each rank takes its own"),
    "json": (bool, False, "print JSON"),
}


def run(argv: list[str]) -> None:
    config = parse("price", "Price a contract or a book.", _KEYS, argv)
    if config is None:
        return
    model = config.model
    contract, engine = resolve(config.contract, model, config.engine)
    has_paths = contract.as_holding() is not None
    if model.batch_shape:
        raise ValueError("The command prices one model, but a parameter is a list. Price batches from Python.")
    if config.plot and has_paths:
        raise ValueError("plot is for swing options and storage. 'torchfgmc simulate --plot' draws paths.")
    if config.risk is not None and not has_paths:
        raise ValueError("risk needs contracts with a payoff along a path, not a swing option or storage.")
    if config.greeks and not has_paths:
        raise ValueError("greeks is not for a swing option or storage, whose deltas are printed without it.")
    if isinstance(engine, MonteCarlo):
        engine.progress = True

    with _ranks(config.device or engine.device) as (rank, device):
        if device is not None:
            model, engine.device = model.to(device), str(device)
        result: Any = engine.price(contract, model)
        figures: dict[str, Any] = {"engine": type(engine).__name__}
        figures |= _prices(contract, model, result) if has_paths else result.summary()
        if config.greeks:
            figures["greeks"] = _greeks(contract, model, engine)
        if config.risk is not None:
            sampling = engine if isinstance(engine, MonteCarlo) else MonteCarlo()
            tail = risk(contract, model, config.risk, result.n_paths or sampling.n_paths, sampling.seed)
            measures = {"value at risk": tail.var, "expected shortfall": tail.expected_shortfall}
            figures["risk"] = [{"risk": name, "level": config.risk, **_pair(one)} for name, one in measures.items()]
    if rank == 0:
        show(figures, config.json)
        if config.plot:
            result.plot(config.plot)


@contextmanager
def _ranks(name: str | None) -> Iterator[tuple[int, torch.device | None]]:
    """Join torchrun's process group, if it started us."""
    is_alone = int(os.environ.get("WORLD_SIZE", 1)) == 1
    if not is_alone and name in ("cuda", "cuda:0"):
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    device = None if name is None else as_device(name)
    if is_alone:
        yield 0, device
        return
    if is_cuda := device is not None and device.type == "cuda":
        torch.cuda.set_device(device)
    torch.distributed.init_process_group("nccl" if is_cuda else "gloo")
    try:
        yield torch.distributed.get_rank(), device
    finally:
        torch.distributed.destroy_process_group()


def _pair(result: PriceResult, index: Any = ()) -> dict[str, float]:
    return {"value": result.value[index].item(), "stderr": result.stderr[index].item()}


def _strikes(contract: Any) -> list[float | None]:
    return contract.strike.reshape(-1).tolist() if hasattr(contract, "strike") else [None]


def _prices(contract: Any, model: MarketModel, result: PriceResult) -> dict[str, Any]:
    flat = PriceResult(result.value.reshape(-1), result.stderr.reshape(-1))
    rows: list[dict[str, Any]] = []
    for i, part in enumerate(contract.contracts if isinstance(contract, Book) else [contract]):
        for strike in _strikes(part):
            row = {"contract": type(part).__name__, "kind": getattr(part, "kind", None), "strike": strike}
            if isinstance(contract, Book):
                row["quantity"] = contract.quantities[i].item()
            row |= _pair(flat, len(rows))
            if result.error is not None:
                row["error"] = result.error.reshape(-1)[len(rows)].item()
            if isinstance(part, European):
                row["implied_vol"] = _implied_volatility(part, model, row["strike"], row["value"])
            rows.append(row)
    total = {"total": _pair(result.total)} if isinstance(result, BookResult) else {}
    return {"n_paths": result.n_paths or None, "prices": rows, **total}


def _implied_volatility(option: European, model: MarketModel, strike: Any, value: Any) -> float | None:
    valuation = Valuation([option], model.prepare())
    (seen,), (position,) = valuation.observations.values(), valuation.positions
    if position.index is None:
        return None
    with suppress(ValueError):  # a price with no time value, or a negative forward, has none
        return implied_volatility(
            value / position.discount, seen.expected(), strike, seen.times, kind=option.kind
        ).item()
    return None


def _greeks(contract: Any, model: MarketModel, engine: Any) -> list[dict[str, Any]]:
    result, strikes = greeks(contract, model, engine), _strikes(contract)
    groups = [("delta", result.delta, result.buckets), ("gamma", result.gamma, list(model.commodities))]
    groups += [(name, figure, []) for name, figure in result.sensitivities.items()]
    rows = []
    for column, strike in enumerate(strikes):
        for name, figure, labels in groups:
            flat = PriceResult(figure.value.reshape(len(strikes), -1), figure.stderr.reshape(len(strikes), -1))
            size = flat.value.shape[1]
            for i, label in enumerate(labels or ([None] if size == 1 else map(str, range(size)))):
                rows.append({"greek": name, "in": label, "strike": strike, **_pair(flat, (column, i))})
    return rows
