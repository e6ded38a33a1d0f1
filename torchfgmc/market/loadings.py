"""The weights of the factors in a price: numbers, or profiles in the time of delivery."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfgmc._common.checks import as_real, has_dated_index
from torchfgmc.calendars.profiles import Profile
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.processes import Factor

Loading = Tensor | Profile  # a tensor is [*batch]


def as_row(loadings: Any, n_factors: int) -> Tensor | list[Profile]:
    """One commodity's loadings: a tensor that ends in the factors if all are numbers, and else a profile for each."""
    if isinstance(loadings, Profile) or has_dated_index(loadings):
        loadings = [loadings]
    if isinstance(loadings, list | tuple) and any(map(_varies, loadings)):
        row: Tensor | list[Profile] = [as_profile(loading) for loading in loadings]
        count = len(row)
    else:
        row = numbers = torch.atleast_1d(as_real("loadings", loadings))
        count = numbers.shape[-1]
    if count != n_factors:
        raise ValueError(f"loadings needs a number or a Profile for each of {n_factors} factors, but has {count}.")
    return row


def as_matrix(loadings: Any, commodities: Sequence[str], n_factors: int) -> Tensor | list[list[Profile]]:
    """A row for each commodity. Rows that are labelled, in a mapping or a DataFrame, are taken by name."""
    if hasattr(loadings, "iterrows"):
        is_labelled = loadings.index.inferred_type != "integer"
        loadings = {name: row.tolist() for name, row in loadings.iterrows()} if is_labelled else loadings.to_numpy()
    if isinstance(loadings, Mapping):
        if set(loadings) != set(commodities):
            raise ValueError(f"loadings has rows for {list(loadings)}, but the commodities are {list(commodities)}.")
        loadings = [loadings[name] for name in commodities]
    if not isinstance(loadings, list | tuple):
        return as_real("loadings", loadings)
    if not any(isinstance(row, list | tuple) and any(map(_varies, row)) for row in loadings):
        rows = [as_real("loadings", row) for row in loadings]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"Each row of loadings needs {n_factors} entries, one a factor, but got {loadings!r:.80}.")
        return as_real("loadings", rows)
    if len(loadings) != len(commodities):
        raise ValueError(f"loadings needs a row for each of {len(commodities)} commodities, but has {len(loadings)}.")
    return [[as_profile(loading) for loading in columns_of(as_row(row, n_factors))] for row in loadings]


def as_profile(loading: Any) -> Profile:
    if isinstance(loading, Profile):
        return loading
    return Profile.by_date(loading) if has_dated_index(loading) else Profile.constant(loading)


def columns_of(row: Tensor | Sequence[Profile]) -> list[Loading]:
    return list(row.unbind(-1) if isinstance(row, Tensor) else row)


def loading_at(loading: Loading, times: Tensor, timeline: Timeline) -> Tensor:
    """It broadcasts to ``[*batch, *times.shape]``, and has no times of its own if it is constant."""
    if isinstance(loading, Tensor):
        return loading[(..., *[None] * times.ndim)]
    if loading.resolution == float("inf"):
        return loading.at(times.new_zeros([1] * times.ndim), timeline)
    return loading.at(times, timeline)


def tail_limits(factor: Factor, loading: Loading) -> tuple[float, float]:
    """The largest p for which E[exp(p w X)] is always finite, as the lower and as the upper tail of X limit it."""
    lowest, highest = (loading.detach(),) * 2 if isinstance(loading, Tensor) else loading.extremes()
    p_minus, p_plus = (rate.to(lowest.device) for rate in factor.strip)
    return (p_minus / (-lowest).relu().abs()).min().item(), (p_plus / highest.relu().abs()).min().item()


def check_tails(prefix: str, factor: Factor, loading: Loading) -> None:
    """That E[exp(w X)] is finite. ``prefix`` is that of the factor's parameters."""
    sides = {"p_minus": "lower", "p_plus": "upper"}
    for (name, side), rate, limit in zip(sides.items(), factor.strip, tail_limits(factor, loading), strict=True):
        if limit <= 1:
            least = rate.min().item()
            advice = factor.steady.law.tail_advice(side == "upper")
            needed = "1" if limit == least else f"the size of its loading, {least / limit:g}"
            raise ValueError(
                f"The forward is infinite: {prefix}{name}, the rate of the {side} tail, is {least:g} and must be above "
                f"{needed}. {advice}, or use form='additive'."
            )


def _varies(loading: Any) -> bool:
    return isinstance(loading, Profile) or has_dated_index(loading)
