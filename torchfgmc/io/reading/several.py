"""Several columns or files as one table, on one clock."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.io.reading.output import read_output
from torchfgmc.io.reading.periods import HOUR, is_daily, lengths_of
from torchfgmc.io.reading.prices import read_prices
from torchfgmc.io.reading.table import FilePath, counted, naming
from torchfgmc.io.reading.units import units_in

OPTIONS = "column where timezone time date_order stamps repeated decimal missing sheet encoding skipped".split()  # noqa: SIM905
OUTPUT_OPTIONS = ["unit", "cumulative"]


def read_table(
    path: FilePath | Sequence[FilePath] | Mapping[str, Any],
    columns: Sequence[str] | Mapping[str, str | list[str]] | None = None,
    *,
    volumes: Sequence[str] = (),
    timezone: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Prices and volumes with a column a series, as ``calibrate``, ``dispatch`` and the backtests take them.

    Series with periods shorter than a day are averaged to the longest of those periods. A daily series stands at its
    days' local midnights, with NaN elsewhere. ``attrs["notes"]`` lists what was converted, dropped or assumed.

    Args:
        path: A file, a list or a pattern, as for ``read_prices``. Or a mapping from each series' name to its own, or
            to its reader's arguments, as in ``{"wind": {"path": "meter.csv", "unit": "kWh"}}``.
        columns: The series' headers, or a mapping from names to headers. A volume may sum a list of them. From a
            file of its own, a series takes by default the column of its name, or else the file's only one.
        volumes: The series that are output or load, which ``read_output`` reads as MW. The others are prices.
        timezone: The table's, and that of files which name none. A series' own arguments may give another.
        options: Further arguments of ``read_prices`` or ``read_output``, for every series that takes them.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> prices, meter = pathlib.Path(folder.name, "prices.csv"), pathlib.Path(folder.name, "meter.csv")
    >>> _ = prices.write_text("Time,Price\\n2027-06-01 12:00,40\\n2027-06-01 13:00,35\\n")
    >>> _ = meter.write_text("Time (UTC),kW\\n2027-06-01 10:00,500\\n2027-06-01 10:30,1500\\n")
    >>> table = read_table({"power": prices, "solar": meter}, volumes=["solar"], timezone="Europe/Berlin")
    >>> table.iloc[0].to_dict()
    {'power': 40.0, 'solar': 1.0}
    >>> folder.cleanup()
    """
    listed = [columns] if isinstance(columns, str) else columns or []
    headers = dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}
    sources = dict(path) if isinstance(path, Mapping) else dict.fromkeys(headers, path)
    volumes = [volumes] if isinstance(volumes, str) else list(volumes)
    if not sources:
        raise ValueError("No series is named. Pass columns=['Price', 'Wind'], or a mapping from names to files.")
    check_keys("columns", headers, list(sources))
    check_keys("volumes", dict.fromkeys(volumes), list(sources))
    check_keys("read_table", options, OPTIONS[1:] + OUTPUT_OPTIONS)
    series = {}
    for name, source in sources.items():
        known = ["path", *OPTIONS, *OUTPUT_OPTIONS * (name in volumes)]
        own = dict(source) if isinstance(source, Mapping) else {"path": source}
        check_keys(f"The series {name!r}", own, known)
        shared = {key: value for key, value in options.items() if key in known}
        arguments = {"path": None, "column": headers.get(name), "timezone": timezone} | shared | own
        with naming(str(name)):
            series[name] = _read(read_output if name in volumes else read_prices, name, arguments)
    notes = [f"{name}: {note}" for name, one in series.items() for note in one.attrs["notes"]]
    for name, one in series.items():
        if name not in volumes and units_in(str(one.name)):
            notes.append(f"{name}: Kept {one.name!r} as a price. If it is output or load, list it in volumes.")
    table = pd.concat(_on_one_step(_on_one_clock(series, timezone), notes), axis=1, sort=True).rename_axis("time")
    if max(one.first_valid_index() for _, one in table.items()) > min(x.last_valid_index() for _, x in table.items()):
        notes.append("The series have no span of time in common.")
    table.attrs = {"notes": notes}
    return table


def _read(reader: Any, name: str, arguments: dict[str, Any]) -> pd.Series:
    if arguments["column"] is not None:
        return reader(**arguments)
    try:
        return reader(**arguments | {"column": name})
    except ValueError as error:
        if "column names" not in str(error):
            raise
    return reader(**arguments)


def _on_one_clock(series: dict[str, pd.Series], timezone: str | None) -> dict[str, pd.Series]:
    """A date is the same in every zone, but a time of day without one cannot be set beside a time with one."""
    dated = {name for name, one in series.items() if len(one) > 1 and is_daily(one.index)}
    zones = {name: one.index.tz for name, one in series.items() if name not in dated}
    zone = timezone or next(filter(None, zones.values()), None)
    for name in zones:
        if (zone and not zones[name]) or series[name].index.has_duplicates:
            raise ValueError(f"{name!r} has local times in no stated zone. Pass timezone, such as 'Europe/Berlin'.")
    placed = {}
    for name, one in series.items():
        if name in dated:
            days = one.index.tz_localize(None).normalize()
            placed[name] = one.set_axis(days.tz_localize(zone, ambiguous=True, nonexistent="shift_forward"))
        else:
            placed[name] = one.tz_convert(zone) if zone else one
    return placed


def _on_one_step(series: dict[str, pd.Series], notes: list[str]) -> dict[str, pd.Series]:
    """A longer period has a mean only if its parts are all there."""
    lengths = {name: lengths_of(one.index) for name, one in series.items() if not is_daily(one.index)}
    if len(lengths) < 2:
        return series
    step = max(own.max() for own in lengths.values())
    leader = next(name for name, own in lengths.items() if own.max() == step)
    origin = series[leader].index[lengths[leader].argmax()]
    minutes = 60 * (step / HOUR)
    averaged = dict(series)
    for name, own in lengths.items():
        index = series[name].index
        starts = index - (index - origin) % step
        shares = pd.Series(own / step, starts)
        is_whole = (shares.groupby(level=0).sum() - 1).abs() < 1e-9
        if not is_whole.any() or (index + own > starts + step).mean() > 0.01:
            raise ValueError(
                f"The periods of {name!r}, from {index[0]}, do not fit into the {minutes:g} minutes of {leader!r}, "
                f"from {origin}. Check their timezone and stamps, or read each alone and resample it."
            )
        averaged[name] = (shares * series[name].to_numpy()).groupby(level=0).sum()[is_whole]
        if own.min() < step:
            lost = f", and dropped {counted(int((~is_whole).sum()), 'period')} with a part missing"
            notes.append(f"{name}: Averaged it to {minutes:g} minutes{'' if is_whole.all() else lost}.")
    return averaged
