"""torchfgmc price."""

import math
import os
from typing import Any

from torchfgmc._common.plots import check_figure_path
from torchfgmc.cli import price_figures as rows
from torchfgmc.cli.models import CURVE_HELP, SAVE_HELP, check_model_path, files_named
from torchfgmc.cli.parsing import parse
from torchfgmc.cli.ranks import joined_ranks
from torchfgmc.cli.tables import show
from torchfgmc.contracts import PPA
from torchfgmc.io.model_file import save_model
from torchfgmc.market import MarketModel
from torchfgmc.pricing import Engine, MonteCarlo, PPAResult, greeks, risk
from torchfgmc.pricing.culprits import naming_the_contract
from torchfgmc.pricing.defaults import resolve

_KEYS = {
    "model": (Any, ..., "a market model, or the path of a model file"),
    "contract": (Any, ..., "a contract, or a list of them"),
    "engine": (Any, None, "an engine; by default, the contract's own"),
    "curve": (Any, None, CURVE_HELP),
    "greeks": (bool, False, "add delta by quote or month, gamma and sensitivities"),
    "risk": (float | None, None, "add VaR and expected shortfall at this level, such as 0.99"),
    "bounds": (bool, False, "for a contract with decisions, add the rolling intrinsic and upper bounds"),
    "prices_only": (bool, False, "for a storage or a swing, add the value to a holder who sees only the spot"),
    "output": (str | None, None, "a .csv or .xlsx file for the values, forwards, deltas, volumes and hedges"),
    "save_model": (str | None, None, SAVE_HELP),
    "plot": (str | None, None, "an image file for the volumes and deltas of a contract with decisions"),
    "device": (str | None, None, "such as cuda; under torchrun each rank takes its own"),
    "json": (bool, False, "print JSON"),
}
_PATHS_FOR_DECISIONS = 20_000


def run(argv: list[str]) -> None:
    config = parse("price", "Price a contract or a book.", _KEYS, argv)
    if config is None:
        return
    model = config.model
    contract, engine = resolve(config.contract, model, config.engine)
    is_asset = not contract.is_book and contract.as_holding() is None
    if model.batch_shape:
        raise ValueError("The command prices one model, but a parameter is a list. Price batches from Python.")
    if (config.plot or config.bounds or config.prices_only) and not is_asset:
        raise ValueError(
            "prices_only, plot and bounds are for one contract with decisions. 'torchfgmc simulate --plot' draws paths."
        )
    check_model_path(config.save_model)
    if config.plot:
        check_figure_path(config.plot)
    if config.output:
        from torchfgmc.io.table_file import check_table_path  # loads pandas

        check_table_path(config.output)
        if os.path.realpath(config.output) in map(os.path.realpath, files_named(config.curve)):
            raise ValueError(f"--output {config.output} is the curve's own file. Give another name.")
    if isinstance(engine, MonteCarlo):
        engine.progress = True

    with joined_ranks(config.device or engine.device) as (rank, device):
        if device is not None:
            model, engine.device = model.to(device), str(device)
        with naming_the_contract(contract, model):
            result: Any = engine.price(contract, model)
        report = _Report(contract, model, engine, result, is_asset)
        if config.greeks:
            report.add_greeks()
        if config.risk is not None:
            report.add_risk(config.risk)
        if config.bounds:
            report.add("bounds", rows.bound_rows(result, getattr(engine, "seed", None)))
        if config.prices_only:
            found = result.prices_only(seed=getattr(engine, "seed", None))
            report.add("prices_only", [{"holder": "sees only the spot", **rows.pair(found)}])
    if rank == 0:
        show(report.whole if config.json else report.brief, config.json)
        if config.output:
            report.write(config.output)
        if config.plot:
            result.plot(config.plot)
        if config.save_model:
            save_model(model, config.save_model)


class _Report:
    """``whole`` is for programs, ``brief`` for the terminal, and ``sheets`` for a spreadsheet."""

    def __init__(self, contract: Any, model: MarketModel, engine: Engine, result: Any, is_asset: bool) -> None:
        self._contract = contract
        self._model = model
        self._engine = engine
        self._n_paths = result.n_paths
        timeline = model.timeline
        about = {"engine": type(engine).__name__, "valuation_date": timeline.origin and timeline.describe(0.0)}
        is_ppa = isinstance(result, PPAResult)
        has_summary = is_asset or is_ppa
        self.whole = about | (result.summary() if has_summary else rows.price_rows(contract, model, result))
        if is_asset and result.assumes:
            self.whole["assumes"] = result.assumes
        self.brief = {key: value for key, value in self.whole.items() if key not in ("delta", "profile")}
        total = [{"contract": "total", **self.whole["total"]}] if "total" in self.whole else []
        values = [dict(self.brief)] if has_summary else [about | row for row in self.whole["prices"] + total]
        self.sheets = {"values": values, "forwards": rows.forward_rows(model)}
        if has_summary:
            self.add("deltas", rows.delta_rows(contract, result, self.sheets["forwards"]))
        if is_ppa:
            self.add("revenue", rows.revenue_rows(result, ("quarter", "year")))
            self.whole["revenue by month"] = self.sheets["revenue by month"] = rows.revenue_rows(result, ("month",))
            self.add("hedge", rows.hedge_rows(result, peak=False))
            if any(row["period"].endswith(" peak") for row in self.sheets["deltas"]):
                self.add("hedge with peak", rows.hedge_rows(result, peak=True))
        if is_asset:
            months = rows.volume_rows(result, model, by_month=True)
            if any(month[result.titles[0]] for month in months):  # a battery's add up to nothing
                self.brief["volumes"] = self.sheets["volumes by month"] = months
            self.sheets["volumes"] = rows.volume_rows(result, model, by_month=False)
            if result.n_paths:
                self.add("revenue", rows.revenue_rows(result))

    def add(self, name: str, table: rows.Rows) -> None:
        self.whole[name] = self.brief[name] = self.sheets[name] = table

    def add_greeks(self) -> None:
        found = greeks(self._contract, self._model, self._engine)
        self.whole["greeks"], brief = (rows.greek_rows(self._contract, found, self._model, x) for x in (False, True))
        forwards = {row["period"]: row["forward"] for row in self.sheets["forwards"]}
        others = [row for row in brief if row["greek"] != "delta"]
        self.brief["greeks"] = others if "deltas" in self.brief else brief
        deltas = [
            {
                "period": row["in"],
                "forward": forwards[row["in"]],
                "strike": row["strike"],
                "delta": row["value"],
                "stderr": row["stderr"],
            }
            for row in brief
            if row["greek"] == "delta"
        ]
        self.sheets.setdefault("deltas", deltas)
        self.sheets["greeks"] = others

    def add_risk(self, level: float) -> None:
        n_paths = self._n_paths or MonteCarlo().n_paths
        holding = self._contract.as_holding()
        if holding is None or any(isinstance(one, PPA) for one in holding.contracts):
            n_paths = max(min(n_paths, _PATHS_FOR_DECISIONS), math.ceil(20 / max(1 - level, 1e-6)))
        tail = risk(self._contract, self._model, level, n_paths, getattr(self._engine, "seed", None))
        measures = {"value at risk": tail.var, "expected shortfall": tail.expected_shortfall}
        self.add("risk", [{"risk": name, "level": level, **rows.pair(one)} for name, one in measures.items()])

    def write(self, path: str) -> None:
        import pandas as pd

        from torchfgmc.io.table_file import write_table

        write_table({name: pd.DataFrame(table).dropna(axis=1, how="all") for name, table in self.sheets.items()}, path)
