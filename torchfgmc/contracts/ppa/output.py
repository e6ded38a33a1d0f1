"""Checks of a plant's output or a load, for the slips that meter files have."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor

from torchfgmc.contracts.ppa.steps import AN_HOUR, Readings, ShortPeriods

_A_DAY = 24 * AN_HOUR
_LARGEST_PLANT = 5000.0  # MW
_OVERSHOOT = 1.1  # of the capacity
_OWN_USE = 0.05  # of the highest output: a plant at rest draws less than this
_UNIT_JUMP = 200.0  # a slip of kW for MW makes 1,000, of which the seasons may hide a part
_FEWEST_DAYS = 3
_STANDSTILL = 7 * _A_DAY
# A highest output below this share of the capacity, over this many days, points to that unit.
_LOW_OUTPUTS = ((0.002, 7, "GW"), (0.26, 180, "MWh a quarter-hour"))


def checked_output(
    name: str, given: Any, periods: ShortPeriods, share: float = 1.0, capacity: float | None = None
) -> Readings:
    """MW at their own steps, within the ``periods``. Each error and warning names a date.

    Args:
        given: As ``Readings.of`` takes it.
        share: Of the output, to which the ``capacity`` in MW applies. The result is the whole.
    """
    steps = Readings.of(name, given, periods)
    pieces = periods.cut_at(steps.periods)
    output = _without_own_use(name, steps.on(pieces), pieces)
    highest = output.detach().reshape(-1, output.shape[-1]).amax(0).numpy()
    check_size(name, share * highest, pieces, capacity)
    _warn_of_a_change_of_unit(name, highest, pieces)
    n_days = pieces.lengths.sum() / _A_DAY
    for part, least_days, unit in _LOW_OUTPUTS:
        if capacity is not None and n_days >= least_days and share * highest.max() < part * capacity:
            warnings.warn(
                f"{name} comes to at most {share * highest.max():.4g} MW, on {pieces.name(highest.argmax())}, but the "
                f"capacity is {capacity:g} MW. If it is in {unit}, give it in MW.",
                stacklevel=2,
            )
            break
    return Readings(name, pieces, output)


def check_size(name: str, output: np.ndarray, periods: ShortPeriods, capacity: float | None) -> None:
    """Of ``[periods]`` in MW."""
    limit = _LARGEST_PLANT if capacity is None else _OVERSHOOT * capacity
    for first in np.flatnonzero(output > limit)[:1]:
        found = f"{name} comes to {output[first]:,.6g} MW on {periods.name(first)}"
        if capacity is not None:
            raise ValueError(f"{found}, but the capacity is {capacity:g} MW. Give both in MW, and not in kW.")
        warnings.warn(
            f"{found}, which is more than a plant makes. If it is in kW, give it in MW. If not, give the capacity.",
            stacklevel=2,
        )


def warn_of_a_standstill(output: Readings) -> None:
    """Of a week or more without output, since a meter's gaps are often filled with 0."""
    periods = output.periods
    is_running = output.values.reshape(-1, len(periods.starts)).any(0).numpy()
    firsts = np.append(0, np.flatnonzero(is_running) + 1)  # of each spell at rest, which may be empty
    seconds = np.add.reduceat(np.append(periods.lengths * ~is_running, 0), firsts)
    for spell in np.flatnonzero(seconds >= _STANDSTILL)[:1]:
        warnings.warn(
            f"{output.name} is 0 for {seconds[spell] // _A_DAY} days from {periods.name(firsts[spell])}, which is "
            "settled as a standstill. If it is a gap in the readings, fill it.",
            stacklevel=2,
        )


def _without_own_use(name: str, output: Tensor, periods: ShortPeriods) -> Tensor:
    lowest = output.detach().reshape(-1, output.shape[-1]).amin(0).numpy()
    if lowest.min() >= 0:
        return output
    found = f"{name} is {lowest.min():.4g} on {periods.name(lowest.argmin())}"
    if -lowest.min() > _OWN_USE * output.max():
        raise ValueError(f"{found}. Output and load are both positive: check the sign, and any code for a gap.")
    warnings.warn(f"{found}. Values below 0 are taken for the plant's own use, and count as 0.", stacklevel=2)
    return output.clamp(min=0)


def _warn_of_a_change_of_unit(name: str, output: np.ndarray, periods: ShortPeriods) -> None:
    """If the days' peaks fall into two groups that are far apart, and each of one or two spells."""
    _, firsts = np.unique((periods.starts - periods.starts[0]) // _A_DAY, return_index=True)
    peaks = np.maximum.reduceat(output, firsts)
    running = np.flatnonzero(peaks > 0)
    ranked = np.sort(peaks[running])
    if len(ranked) <= _FEWEST_DAYS:
        return
    split = _FEWEST_DAYS + np.diff(np.log(ranked[_FEWEST_DAYS - 1 :])).argmax()
    ratio = np.median(ranked[split:]) / np.median(ranked[:split])
    changes = running[1:][np.diff(peaks[running] >= ranked[split])]
    if ratio > _UNIT_JUMP and len(changes) in (1, 2):
        warnings.warn(
            f"{name} changes by a factor of about {ratio:,.0f} in the day from {periods.name(firsts[changes[0]])}. If "
            "its unit changes there, give all of it in MW.",
            stacklevel=2,
        )
