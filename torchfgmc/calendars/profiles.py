"""Values that follow the calendar."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real, check_choice
from torchfgmc._common.parameters import Parameterized, Value
from torchfgmc.calendars.calendar import SATURDAY, hour_of, month_of
from torchfgmc.calendars.dates import Time, as_moment, has_dates
from torchfgmc.calendars.periods import parts_of, resolution_of
from torchfgmc.calendars.timeline import DAY, HOUR, QUARTER_HOUR, Timeline

By = Literal["constant", "month", "weekday", "hour", "month_and_hour", "month_and_standard_hour", "date", "harmonics"]

# For each kind of table, the numbers of values that it may have, and how long each holds at least.
_TABLES: dict[str, dict[int, float]] = {
    "month": {12: DAY},
    "weekday": {7: DAY},
    "hour": {24: HOUR, 168: HOUR, 96: QUARTER_HOUR, 672: QUARTER_HOUR},
    "month_and_hour": {12 * 3 * 24: HOUR, 12 * 3 * 96: QUARTER_HOUR},
    "month_and_standard_hour": {12 * 24: HOUR},
}
_DAYS_A_YEAR = 365.2425


class Profile(Parameterized):
    """A value for each time of the calendar, for a loading, an activity or the shape of a curve.

    The methods ``by_month``, ``by_weekday``, ``by_hour``, ``by_date`` and ``harmonics`` make one, and profiles multiply
    with each other and with numbers. A config gives the arguments below.

    Args:
        by: What the values go by. 'month_and_hour' has, for each month, the hours or quarter-hours of a working day, a
            Saturday and a Sunday. 'month_and_standard_hour' has each month's 24 hours on a clock that keeps no summer
            time, as the sun does.
        values: ``[*batch, n]``, or ``[*batch]`` for a 'constant'.
        dates: By 'date', when each value starts. For 'harmonics', a list of one date, their origin.
        multiplier: Another profile, by which this one is multiplied.

    >>> import torchfgmc as fg
    >>> profile = fg.Profile.by_month([2.0] + [1.0] * 11) * fg.Profile.by_weekday([1, 1, 1, 1, 1, 0.5, 0.5])
    >>> profile(["2027-01-29", "2027-01-30", "2027-02-01"]).tolist()
    [2.0, 1.0, 1.0]
    """

    arg_constraints: ClassVar = {"values": constraints.real}
    values: Tensor

    def __init__(
        self, by: By, values: Value, dates: Sequence[Time] | None = None, multiplier: "Profile | None" = None
    ) -> None:
        check_choice("by", by, ["constant", *_TABLES, "date", "harmonics"])
        if not isinstance(multiplier, Profile | None):
            raise ValueError(f"multiplier must be a Profile, but got {multiplier!r:.80}.")
        self.by = by
        self.dates = None if dates is None else list(dates)
        self.multiplier = multiplier
        super().__init__(values=_in_order(values) if by in _TABLES else values)

    @staticmethod
    def constant(value: Value) -> "Profile":
        """The same at all times."""
        return Profile("constant", value)

    @staticmethod
    def by_month(values: Value) -> "Profile":
        """Twelve values, from January on."""
        return Profile("month", values)

    @staticmethod
    def by_weekday(values: Value) -> "Profile":
        """Seven values, from Monday on. A holiday takes Sunday's."""
        return Profile("weekday", values)

    @staticmethod
    def by_hour(values: Value) -> "Profile":
        """The 24 hours or 96 quarter-hours of a local day, or the 168 or 672 of a week from Monday on."""
        return Profile("hour", values)

    @staticmethod
    def by_date(values: Mapping[Time, Any]) -> "Profile":
        """A mapping or Series from a date, or a time in years, to the value from then on. The first holds before."""
        if not hasattr(values, "items") or not len(values):
            raise ValueError(f"values must map dates to values, but got {values!r:.80}.")
        dates, levels = zip(*values.items(), strict=True)
        years = Timeline(dates[0] if has_dates(dates[0]) else None).years(list(dates), "values", signed=True)
        order = years.argsort().tolist()
        stacked = as_real("values", [levels[i] for i in order]).movedim(0, -1)
        return Profile("date", stacked, [getattr(dates[i], "start_time", dates[i]) for i in order])

    @staticmethod
    def harmonics(mean: Value = 0.0, cos: Value = (), sin: Value = (), origin: Time | None = None) -> "Profile":  # type: ignore[assignment]
        """mean + the sum over k of cos[k - 1] cos(2 pi k t) + sin[k - 1] sin(2 pi k t), in years t from ``origin``.

        The origin is 1 January by default, and today in a model without dates.

        >>> round(Profile.harmonics(1.0, cos=[0.5], origin="2027-02-01")("2027-02-01").item(), 9)
        1.5
        """
        waves = [
            torch.atleast_1d(as_real(name, list(x) if isinstance(x, tuple) else x))
            for name, x in (("cos", cos), ("sin", sin))
        ]
        columns = [as_real("mean", mean)]
        for k in range(max(wave.shape[-1] for wave in waves)):
            columns += [wave[..., k] if k < wave.shape[-1] else columns[0].new_zeros(()) for wave in waves]
        values = torch.stack(torch.broadcast_tensors(*(column.double() for column in columns)), -1)
        return Profile("harmonics", values, None if origin is None else [origin])

    def __mul__(self, other: "Profile | Value") -> Self:
        factor = other if isinstance(other, Profile) else Profile.constant(other)
        new = copy.copy(self)
        new.multiplier = factor if self.multiplier is None else self.multiplier * factor
        new.validate()
        return new

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number on the left leaves the product to us

    def named_parts(self) -> dict[str, Parameterized]:
        return {} if self.multiplier is None else {"multiplier.": self.multiplier}

    def set_parts(self, parts: list[Any]) -> None:
        self.multiplier = parts[0] if parts else None

    def batch_shapes(self) -> dict[str, torch.Size]:
        shapes = super().batch_shapes()
        return shapes if self.by == "constant" else shapes | {"values": shapes["values"][:-1]}

    def validate(self) -> None:
        count = self.values.shape[-1] if self.values.ndim else 0
        if self.by in _TABLES and count not in _TABLES[self.by]:
            allowed = " or ".join(map(str, _TABLES[self.by]))
            raise ValueError(f"A profile by {self.by} needs {allowed} values, but got {count}.")
        if self.by == "date" and count != len(self.dates or [None] * (count + 1)):
            raise ValueError(
                f"A profile by date needs a date for each of its {count} values, but got {self.dates!r:.80}."
            )
        if self.by == "harmonics" and count % 2 == 0:
            raise ValueError(f"Harmonics need a mean, then a cosine and a sine for each, but got {count} values.")
        super().validate()

    def __call__(self, times: Any, timeline: Timeline | None = None) -> Tensor:
        """The values at some dates, by their own clock."""
        first = next(iter(times)) if np.ndim(times) else times
        timeline = timeline or Timeline(first if has_dates(first) else None)
        return self.at(timeline.years(times, signed=True), timeline)

    def at(self, years: Tensor, timeline: Timeline) -> Tensor:
        """``[*batch, *years.shape]`` in float64."""
        values = self.values.to(torch.float64)
        if self.by == "harmonics":
            own = (values @ self._waves(self._turns(years.flatten(), timeline))).reshape(
                (*values.shape[:-1], *years.shape)
            )
        else:
            own = (values[..., None] if self.by == "constant" else values)[
                ..., self._entries(years, timeline).to(values.device)
            ]
        return own if self.multiplier is None else own * self.multiplier.at(years, timeline).to(own.device)

    @property
    def resolution(self) -> float:
        """The shortest time, in years, over which it may vary: inf, a day, an hour or a quarter-hour."""
        own = math.inf if self.by == "constant" else DAY
        if self.by in _TABLES:
            own = _TABLES[self.by][self.values.shape[-1]]
        elif self.dates and self.by == "date":
            timeline = Timeline(self.dates[0] if has_dates(self.dates[0]) else None)
            own = min(resolution_of(self._starts(timeline)), DAY)
        return own if self.multiplier is None else min(own, self.multiplier.resolution)

    @property
    def is_stepwise(self) -> bool:
        """Whether it is constant in stretches."""
        return self.by != "harmonics" and (self.multiplier is None or self.multiplier.is_stepwise)

    def cells(self, years: Tensor, timeline: Timeline) -> Tensor:
        """Whole numbers like ``years``, equal where a stepwise profile takes the same entries of its values."""
        own = self._entries(years, timeline)
        return own if self.multiplier is None else own + self.values.numel() * self.multiplier.cells(years, timeline)

    def edges(self, end: float, timeline: Timeline) -> Tensor:
        """The years between 0 and ``end`` at which a stepwise profile moves to another entry."""
        edges = torch.zeros(0, dtype=torch.float64, device="cpu")
        if self.by == "date":
            edges = self._starts(timeline)
        elif self.by in _TABLES:
            length = _TABLES[self.by][self.values.shape[-1]]
            midnight = timeline.from_wall_clock(np.array(self._today(timeline).date(), "datetime64[D]")).item()
            starts = parts_of(midnight, midnight + math.ceil(end / DAY + 2) * DAY, length, timeline).starts
            edges = starts[1:][self._entries(starts, timeline).diff() != 0]
        if self.multiplier is not None:
            edges = torch.cat([edges, self.multiplier.edges(end, timeline)]).sort().values
            edges = edges[edges.diff(prepend=edges.new_tensor([-1.0])) > 1e-9]
        return edges[(edges > 0) & (edges < end)]

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Bounds on its values from below and above, each ``[*batch]``, without a gradient."""
        values = self.values.detach().to(torch.float64)
        if self.by == "harmonics":
            values = values @ self._waves(torch.linspace(0, 1, 1461, dtype=torch.float64, device="cpu"))
        lowest, highest = (values, values) if self.by == "constant" else values.aminmax(dim=-1)
        if self.multiplier is None:
            return lowest, highest
        corners = [own * other.to(own.device) for own in (lowest, highest) for other in self.multiplier.extremes()]
        return torch.stack(corners).amin(0), torch.stack(corners).amax(0)

    def _today(self, timeline: Timeline) -> Any:
        return timeline.dated_origin(f"A profile by {self.by} depends on the date")

    def _starts(self, timeline: Timeline) -> Tensor:
        starts = timeline.years(self.dates, "The profile", signed=True)
        if (starts.diff() <= 0).any():
            raise ValueError(f"A profile's dates must be increasing, with none twice, but are {self.dates!r:.80}.")
        return starts

    def _entries(self, years: Tensor, timeline: Timeline) -> Tensor:
        """Which of its own values applies."""
        if self.by == "constant":
            return torch.zeros_like(years, dtype=torch.long)
        if self.by == "date":
            return (torch.searchsorted(self._starts(timeline), years.contiguous() + 1e-10, right=True) - 1).clamp(min=0)
        self._today(timeline)
        is_standard = self.by == "month_and_standard_hour"
        clock = timeline.standard_clock(years) if is_standard else timeline.wall_clock(years)
        count = self.values.shape[-1]
        slots = round(DAY / _TABLES[self.by][count])  # of a day
        day: Any
        if self.by == "month" or is_standard:
            day = month_of(clock)
        elif self.by == "month_and_hour":
            day = 3 * month_of(clock) + (timeline.calendar.working_weekday(clock) - SATURDAY + 1).clip(min=0)
        else:
            day = timeline.calendar.working_weekday(clock) if count > slots else 0
        return torch.from_numpy(np.asarray(day * slots + hour_of(clock) * slots // 24).astype(np.int64))

    def _turns(self, years: Tensor, timeline: Timeline) -> Tensor:
        """Years since the origin of the harmonics."""
        origin = self.dates[0] if self.dates else None
        if origin is None and timeline.origin is None:
            return years
        if origin is not None and not has_dates(origin):
            return years - timeline.years(origin, "origin")
        self._today(timeline)
        start = np.datetime64(as_moment(origin or "2000-01-01", "origin").replace(tzinfo=None))
        return torch.from_numpy((timeline.wall_clock(years) - start) / np.timedelta64(1, "D") / _DAYS_A_YEAR)

    def _waves(self, turns: Tensor) -> Tensor:
        """``[values, times]``."""
        angles = [math.tau * k * turns for k in range(1, self.values.shape[-1] // 2 + 1)]
        rows = [torch.ones_like(turns), *(wave(angle) for angle in angles for wave in (torch.cos, torch.sin))]
        return torch.stack(rows).to(self.values.device)


def _in_order(values: Any) -> Any:
    """A Series or a mapping by the number of the month, day or hour, in the order of those numbers."""
    if isinstance(values, range):
        return list(values)
    if not hasattr(values, "items"):
        return values
    pairs = list(values.items())
    keys = np.array([key for key, _ in pairs])
    is_whole = keys.dtype.kind in "iu" and len(np.unique(keys, axis=0)) == len(keys)
    if not is_whole or (keys.ndim == 1 and (keys.min() > 1 or np.ptp(keys) != len(keys) - 1)):
        raise ValueError(
            f"values is labelled {keys[:3].tolist()}..., which are not the numbers of all the months, days or hours. "
            "Give a list in their order, or for dates use Profile.by_date."
        )
    return [value for _, value in sorted(pairs, key=lambda pair: pair[0])]
