"""Printing results for people, or as JSON for programs."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

_LONGEST_LIST = 12


def show(figures: Mapping[str, Any], as_json: bool) -> None:
    """Single figures come first, then a table for each list of rows or group of figures."""
    if as_json:
        print(json.dumps(figures, indent=2))
        return
    singles, tables = [], []
    for key, value in figures.items():
        if isinstance(value, Mapping):
            tables.append(table([{key: name, "": figure} for name, figure in value.items()]))
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            tables.append(table(value))
        elif value is not None:
            singles.append(f"{key:<{max(map(len, figures))}}  {_cell(value)}")
    print("\n\n".join(filter(None, ["\n".join(singles), *tables])))


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    columns = []
    for name in names:
        cells = [name, *(_cell(row.get(name), name.endswith(("stderr", "error"))) for row in rows)]
        align = str.ljust if any(isinstance(row.get(name), str) for row in rows) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _cell(value: Any, is_error: bool = False) -> str:
    if isinstance(value, float):
        return f"{value:.2g}" if is_error else f"{value:.6g}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value)) if len(value) <= _LONGEST_LIST else f"({len(value)} values: see --json)"
    return "-" if value is None else str(value)
