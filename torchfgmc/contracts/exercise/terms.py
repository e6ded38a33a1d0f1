"""Reading the terms of a contract with decisions, each of which may differ from one decision to the next."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, as_number, has_dated_index
from torchfgmc.calendars.dates import Time, as_moment, has_dates, zone_name
from torchfgmc.calendars.timeline import Timeline

ByDate = float | list[float] | Mapping[Time, float]

_MOST_RATCHETS = 12  # a longer Series with a few gaps in its numbers is a column of a filtered table
_SAME_DATE = 1e-7  # years, or three seconds


def is_dated(term: Any) -> bool:
    """Whether it is a mapping by date, or ratchets with one among their rates."""
    if not isinstance(term, Mapping):
        return False
    return has_dates(list(term)) or any(map(is_dated, term.values()))


def as_plain(name: str, term: Any, may_be_ratchets: bool = False, may_be_monthly: bool = False) -> Any:
    """A pandas Series as the mapping or the list that its index makes it, and anything else as it is."""
    if isinstance(term, Mapping):
        return {key: as_plain(name, value) for key, value in term.items()}
    if not hasattr(term, "iloc") or term.ndim != 1:
        return term
    index = term.index
    if index.has_duplicates:
        raise ValueError(f"{name} has {index[index.duplicated()][0]} twice in its index. Keep one value for each.")
    if index.inferred_type == "period":
        if may_be_monthly and index.freqstr == "M":
            return {f"{month}-01": value for month, value in term.items()}
        raise ValueError(f"{name} is indexed by periods. Give a value for each of the contract's times, by its date.")
    if has_dated_index(term) or has_dates(list(index)):
        return dict(term.items())
    gaps = np.diff(np.sort(index.to_numpy(float)))
    is_numbered = bool((gaps == 1).all())
    if may_be_ratchets and not is_numbered and (len(term) <= _MOST_RATCHETS or gaps.min() > _MOST_RATCHETS):
        return dict(term.items())
    if index.inferred_type == "floating":
        return term.sort_index().tolist()
    if not index.is_monotonic_increasing:
        raise ValueError(
            f"{name} is a Series whose row numbers are not in order, so it is unclear which time each value belongs "
            "to. Index it by date, or give a list in the order of the times."
        )
    return term.tolist()


def _clock(times: Any, years: Tensor, timeline: Timeline) -> np.ndarray | None:
    """Of the last of ``times``, which are at ``years``. If the timeline has no zone, their own clock counts."""
    if timeline.calendar.timezone is None and zone_name(timeline.zone) is None:
        if getattr(times, "tz", None) is not None:
            return times.tz_localize(None).to_numpy("datetime64[s]")[-len(years) :]
        if isinstance(times, list | tuple) and all(map(has_dates, times)):
            clock = [as_moment(time, "times").replace(tzinfo=None) for time in times[-len(years) :]]
            return np.array(clock, "datetime64[s]")
    return None if timeline.origin is None else timeline.wall_clock(years)


class Decisions(NamedTuple):
    """A contract's times, in years."""

    times: Tensor
    timeline: Timeline
    clock: np.ndarray | None  # the local dates and times
    n_past: int = 0  # of the times that are left out

    @staticmethod
    def of(times: Any, timeline: Timeline, may_be_past: bool, fix: str = "") -> "Decisions":
        is_period = getattr(times, "period", None) is not None
        if (may_be_past or is_period) and timeline.origin is not None and has_dates(times):
            every = timeline.with_past(times)
            years = every[every > -_SAME_DATE].clamp(min=0)
            if not len(years):
                raise ValueError(
                    f"All the times are before the valuation date, so nothing is left on {timeline.describe(0.0)}. "
                    "Leave out what has ended."
                )
            return Decisions(years, timeline, _clock(times, years, timeline), len(every) - len(years))
        try:
            years = timeline.grid(times)
        except ValueError as error:
            if "before the valuation date" not in str(error):
                raise
            raise ValueError(f"{str(error).partition('. ')[0]}. Leave it out, as Schedule.of does{fix}.") from None
        return Decisions(years, timeline, _clock(times, years, timeline))

    def days(self) -> np.ndarray:
        """``[times]``, a number for each local day."""
        if self.clock is None:
            return self.timeline.day_numbers(self.times).numpy()
        return self.clock.astype("datetime64[D]").astype(int)

    def hours(self) -> np.ndarray:
        """``[times]``, the length of the period that each starts. One before a gap is as long as the one before it."""
        steps = np.round(8760 * self.times.diff().numpy(), 6)
        if not len(steps):
            return np.ones(1)
        steps = np.append(steps, steps[-1])
        before = np.append(steps[1], steps[:-1])
        is_gap = steps > 1.05 * np.maximum(before, np.append(steps[1:], 0))
        is_gap[-2:] |= steps[-2:] > 1.05 * np.median(steps) + 1
        return np.where(is_gap, np.minimum(before, np.median(steps)), steps)

    def name(self, t: int) -> str:
        """Of one of them, for an error."""
        if self.timeline.origin is None:
            return f"times[{t % len(self.times)}] = {self.times[t]:.6g}"
        return self.timeline.describe(self.times[t].item())

    def values(self, name: str, term: Any, constraint: constraints.Constraint = constraints.nonnegative) -> np.ndarray:
        """``[times]`` from one number, one for each time, or a mapping from time to number."""
        n_times = len(self.times)
        if isinstance(term, Mapping):
            term = self._looked_up(name, term)
        tensor = as_finite(name, term, constraint)
        if tensor.shape == (self.n_past + n_times,):
            tensor = tensor[self.n_past :]
        if tensor.ndim == 0:
            return np.full(n_times, as_number(name, tensor, constraint))
        if tensor.requires_grad:
            raise ValueError(f"{name} requires a gradient, but there is none in it. Pass {name}.detach().")
        if tensor.shape != (n_times,):
            raise ValueError(
                f"{name} must be one number, or one for each of {n_times} times, but has shape {list(tensor.shape)}."
            )
        return tensor.cpu().numpy().copy()

    def _looked_up(self, name: str, term: Mapping[Any, Any]) -> list[Any]:
        """Entries for other times, past ones too, are left out."""
        if not term:
            raise ValueError(f"{name} is empty. Give a number, or one for each time.")
        years = self.timeline.years(list(term), name, signed=True).numpy()
        order, wanted = np.argsort(years), self.times.numpy()
        found = order[np.searchsorted(years[order], wanted - _SAME_DATE).clip(max=len(years) - 1)]
        missing = np.flatnonzero(np.abs(years[found] - wanted) > _SAME_DATE)
        if len(missing):
            raise ValueError(f"{name} has no value for {self.name(missing[0])}. Give one for each of the times.")
        values = list(term.values())
        return [values[i] for i in found]
