"""JSON and Parquet, as rows under a header."""

import io
import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchfgmc._common.extras import require
from torchfgmc.io.reading.cells import Grid, as_text, check_cells, check_size

Record = dict[str, Any]


def parquet_grid(data: bytes, most_bytes: int) -> Grid:
    parquet, arrow = (require(name, "parquet", "A Parquet file") for name in ("pyarrow.parquet", "pyarrow"))
    try:
        table = _decoded(parquet, data, most_bytes)
        columns = [_typed_cells(field, column) for field, column in zip(table.schema, table.columns, strict=True)]
    except (arrow.ArrowException, OSError, OverflowError) as error:
        raise ValueError(f"The file is not sound Parquet ({error!s:.100}). Download it again.") from None
    names = ["index" if name.startswith("__index_level") else name for name in table.column_names]
    names = ["value", "index"] if names == ["0", "index"] else names  # from a Series with no name
    return _grid(names, zip(*columns, strict=True))


def _decoded(parquet: Any, data: bytes, most_bytes: int) -> Any:
    """The columns of plain values. One long text may stand on every row, so its size is counted before it is copied."""
    file = parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    check_cells(about.num_rows * about.num_columns)
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(about.num_columns)]
    size = about.num_rows * sum(max(8, column.length) for column in file.schema)
    check_size(max(size, sum(chunk.total_uncompressed_size for chunk in chunks)), most_bytes)
    names = [
        field.name for field in file.schema_arrow if not getattr(field.type, "storage_type", field.type).num_fields
    ]
    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY" and chunk.path_in_schema in names]
    for name in dict.fromkeys(chunk.path_in_schema for chunk in texts):
        own = [chunk for chunk in texts if chunk.path_in_schema == name]
        if any(encoding.startswith("DELTA") for chunk in own for encoding in chunk.encodings):
            longest = max(chunk.total_uncompressed_size for chunk in own)
            sizes = (batch.nbytes for batch in file.iter_batches(most_bytes // longest + 1, columns=[name]))
        else:
            coded = parquet.ParquetFile(io.BytesIO(data), read_dictionary=[name])
            sizes = (_text_size(batch.column(0)) for batch in coded.iter_batches(columns=[name]))
        for n_bytes in sizes:
            size += n_bytes
            check_size(size, most_bytes)
    return file.read(names)


def _text_size(texts: Any) -> int:
    if not hasattr(texts, "dictionary"):
        return texts.nbytes
    compute = require("pyarrow.compute", "parquet", "A Parquet file")
    return compute.sum(compute.binary_length(texts.dictionary).take(texts.indices)).as_py() or 0


def _typed_cells(field: Any, column: Any) -> list[Any]:
    """pandas stores a period as its number, and its frequency beside the column."""
    cells = column.to_pylist()
    about = field.metadata or {}
    if about.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(about[b"ARROW:extension:metadata"])["freq"]
    elif not (frequency := getattr(field.type, "freq", None)):
        return cells
    return [None if number is None else pd.Period(ordinal=number, freq=frequency).start_time for number in cells]


def json_grid(text: str) -> Grid:
    """The longest table in it. Values beside a nested table are repeated on each of its rows."""
    try:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [json.loads(line) for line in text.splitlines() if line.strip()]
        records = _records(content)
    except json.JSONDecodeError as error:
        raise ValueError(f"Line {error.lineno} is not valid JSON ({error.msg}). Download the file again.") from None
    except RecursionError:
        raise ValueError(
            "The JSON is nested too deeply. Give a list of records, each with a time and a price."
        ) from None
    names = list(dict.fromkeys(name for record in records for name in record))
    check_cells(len(names) * len(records))
    return _grid(names, ([record.get(name) for name in names] for record in records))


def _grid(names: list[str], rows: Any) -> Grid:
    def lines() -> Iterator[tuple[int, list[str]]]:
        yield 0, names
        for number, row in enumerate(rows, 1):
            yield number, [as_text(value) for value in row]

    return Grid(lines())


def _is_plain(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _is_row_number(key: str) -> bool:
    return key.isdigit() and len(key) < 8


def _from_pandas(value: Record) -> list[Record] | None:
    """What ``to_json`` writes by default for numbered rows, or with ``orient='split'``."""
    if value and all(isinstance(item, dict) and item and all(map(_is_row_number, item)) for item in value.values()):
        numbers = dict.fromkeys(number for item in value.values() for number in item)
        check_cells(len(numbers) * len(value))
        if all(_is_plain(cell) for item in value.values() for cell in item.values()):
            return [{name: item.get(number) for name, item in value.items()} for number in numbers]
    names = value.get("columns")
    rows = value.get("data")
    if value.keys() == {"name", "index", "data"} and isinstance(rows, list) and all(map(_is_plain, rows)):  # a Series
        names = [value["name"] or "price"]
        rows = [[cell] for cell in rows]
    if not (isinstance(names, list) and isinstance(rows, list) and all(map(_is_plain, names))):
        return None
    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return None
    records = [dict(zip(map(str, names), row, strict=True)) for row in rows]
    index = value.get("index")
    if not isinstance(index, list) or len(index) != len(rows) or all(_is_row_number(str(key)) for key in index):
        return records
    return [{"time": key} | record for key, record in zip(index, records, strict=True)]


def _records(value: Any, prefix: str = "") -> list[Record]:
    if isinstance(value, list):
        if value and all(map(_is_plain, value)):  # a row with no names
            return [{"time" if not i else f"column {i + 1}": cell for i, cell in enumerate(value)}]
        return [record for item in value if not _is_plain(item) for record in _records(item)]
    if len(value) > 1 and all(key[:1].isdigit() and _is_plain(item) for key, item in value.items()):
        return [{"time": key, prefix.rstrip(".") or "price": item} for key, item in value.items()]
    if len(value) > 1 and all(key[:1].isdigit() and isinstance(item, dict) for key, item in value.items()):
        is_numbered = all(map(_is_row_number, value))
        return [
            {"group" if is_numbered else "time": key} | row for key, item in value.items() for row in _records(item)
        ]
    if (records := _from_pandas(value)) is not None:
        return records
    own = {prefix + key: item for key, item in value.items() if _is_plain(item)}
    columns = {key: item for key, item in value.items() if isinstance(item, list) and all(map(_is_plain, item))}
    longest = max(map(len, columns.values()), default=0)
    columns = {key: item for key, item in columns.items() if len(item) == longest}
    tables = [[dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]]
    for key, item in value.items():
        if not _is_plain(item) and key not in columns:
            nested = _records(item, f"{prefix}{key}.")
            if isinstance(item, dict) and len(nested) == 1:
                own |= nested[0]
            else:
                tables.append([{"group": key} | record for record in nested])
    most = max(map(len, tables))
    rows = [record for table in tables if len(table) == most for record in table]
    check_cells(len(own) * len(rows))
    return [own | record for record in rows] or [own]
