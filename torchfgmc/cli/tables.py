"""Printing results for people, or as JSON for programs."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from torchfgmc._common.figures import money

_LONGEST_LIST, _MOST_ROWS = 12, 100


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
            singles.append(
                f"{key:<{max(map(len, figures))}}  "
                f"{value if key == 'seed' else _cell(value, key.endswith(('stderr', 'error')))}"
            )
    print("\n\n".join(filter(None, ["\n".join(singles), *tables])))


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    if len(rows) > _MOST_ROWS:
        return (
            f"{table(rows[:_MOST_ROWS])}\n... and {len(rows) - _MOST_ROWS:,} more rows, which --json or --output gives."
        )
    names = list(dict.fromkeys(name for row in rows for name in row))
    columns = []
    for name in names:
        cells = [name, *(_cell(row.get(name), name.endswith(("stderr", "error"))) for row in rows)]
        align = str.ljust if any(isinstance(row.get(name), str) for row in rows) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _cell(value: Any, is_error: bool = False) -> str:
    if isinstance(value, float):
        return money(value, 2 if is_error else 6)
    if isinstance(value, int) and not isinstance(value, bool) and 1000 <= value < 10**12:
        return f"{value:,}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value)) if len(value) <= _LONGEST_LIST else f"({len(value)} values: see --json)"
    return "-" if value is None else str(value)
