"""Reading the terms of a swing or a storage, each of which may differ from one decision to the next."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, as_number, has_dated_index
from torchfgmc.calendars.dates import Time, has_dates
from torchfgmc.calendars.timeline import Timeline

ByDate = float | list[float] | Mapping[Time, float]

_MOST_RATCHETS = 12  # a longer Series with a few gaps in its numbers is a column of a filtered table
_SAME_DATE = 1e-7  # years, or three seconds


def is_dated(term: Any) -> bool:
    """Whether it is a mapping by date, or ratchets with one among their rates."""
    if not isinstance(term, Mapping):
        return False
    return has_dates(list(term)) or any(map(is_dated, term.values()))


def as_plain(name: str, term: Any, may_be_ratchets: bool = False) -> Any:
    """A pandas Series as the mapping or the list that its index makes it, and anything else as it is."""
    if isinstance(term, Mapping):
        return {key: as_plain(name, value) for key, value in term.items()}
    if not hasattr(term, "iloc") or term.ndim != 1:
        return term
    index = term.index
    if index.has_duplicates:
        raise ValueError(f"{name} has {index[index.duplicated()][0]} twice in its index. Keep one value for each.")
    if index.inferred_type == "period":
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


class Decisions(NamedTuple):
    """A contract's times, in years."""

    times: Tensor
    timeline: Timeline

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
