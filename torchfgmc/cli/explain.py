"""torchfgmc explain."""

import inspect
import os
from typing import Any

import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.cli.marks import by_commodity, is_file, marked
from torchfgmc.cli.models import SAVE_HELP, build, check_model_path, files_named
from torchfgmc.cli.parsing import PLAIN_PARTS, parse
from torchfgmc.cli.tables import show
from torchfgmc.io.model_file import save_model
from torchfgmc.io.reading import read_prices
from torchfgmc.io.table_file import check_table_path, write_table
from torchfgmc.pricing.explanation import Explanation, explain

_KEYS = {
    "model": (Any, None, "the market model to mark, or the path of a model file"),
    "yesterday": (Any, ..., "the path of a marked model, or a mark: a block of date, curve and rate"),
    "today": (Any, ..., "the same; files of quotes go as --today.curve NAME=FILE and --today.peak NAME=FILE"),
    "contract": (Any, ..., "a contract, a list of them or a book, as it stood yesterday"),
    "contract_today": (Any, None, "the same today, if there were trades or you know an inventory"),
    "prices": (Any, None, "a file of the spot prices between the marks; NAME=FILE for each of several commodities"),
    "engine": (Any, None, "an engine, for the contracts that it takes"),
    "output": (str | None, None, "a .csv or .xlsx file for the tables"),
    "save_model": (str | None, None, SAVE_HELP),
    "json": (bool, False, "print JSON"),
}
_MARK_KEYS = ("date", "curve", "rate")


def run(argv: list[str]) -> None:
    config = parse("explain", "Split the change in a book's value between two marks by cause.", _KEYS, argv)
    if config is None:
        return
    check_model_path(config.save_model)
    if config.output:
        check_table_path(config.output)
        inputs = [file for key in ("yesterday", "today", "prices") for file in files_named(config[key])]
        if os.path.realpath(config.output) in map(os.path.realpath, inputs):
            raise ValueError(f"--output {config.output} is one of the files that are read. Give another name.")
    yesterday = _mark("yesterday", config.yesterday, config.model)
    is_refit = config.model is not None and not _is_mark(config.yesterday)
    today = _mark("today", config.today, config.model if is_refit else yesterday)
    result = explain(
        config.contract,
        yesterday,
        today,
        config.engine,
        prices=_prices(config.prices),
        book_today=config.contract_today,
    )

    dates = {"yesterday": yesterday.timeline, "today": today.timeline}
    figures = {name: timeline.origin and timeline.describe(0.0) for name, timeline in dates.items()}
    figures |= {name: getattr(result, name) for name in ("before", "after", "cash", "profit", "stderr")}
    tables = _tables(result)
    shown = tables if config.json else {name: tables[name] for name in ("causes", "values")}
    show(figures | {name: _rows(table) for name, table in shown.items()}, config.json)
    if config.output:
        write_table(tables | {"summary": pd.DataFrame([figures])}, config.output)
    if config.save_model:
        save_model(today, config.save_model)


def _is_mark(block: Any) -> bool:
    return isinstance(block, dict) and not block.keys() & {"file", "calibrate", "class_path"}


def _mark(key: str, block: Any, model: Any) -> Any:
    try:
        if not _is_mark(block):
            return build("model", block, only=PLAIN_PARTS)
        check_keys("A mark", block, _MARK_KEYS)
        if model is None:
            raise ValueError("A mark needs the key 'model'. Give that, or the path of a marked model in its place.")
        return marked(model, by_commodity(block.get("curve"), model), block.get("date"), block.get("rate"))
    except ValueError as error:
        raise ValueError(f"{key}: {str(error).replace('--curve', f'--{key}.curve')}") from None


def _prices(given: Any) -> Any:
    """From a file, or files by commodity. Prices that are written out by date stay as they are."""
    if not is_file(given):
        return {name: _prices(one) for name, one in given.items()} if isinstance(given, dict) else given
    options = {"file": given} if isinstance(given, str) else dict(given)
    path = options.pop("file")
    check_keys("A file of prices", options, list(inspect.signature(read_prices).parameters)[1:])
    return read_prices(path, **options)


def _tables(result: Explanation) -> dict[str, pd.DataFrame]:
    tables = {"causes": result.table, "values": result.values, "by_contract": result.by_contract}
    return {name: table.dropna(axis=1, how="all").reset_index() for name, table in tables.items()}


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")
