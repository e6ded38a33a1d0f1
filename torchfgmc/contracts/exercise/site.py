"""The output of a plant beside a battery."""

import warnings
from typing import Any

import numpy as np
from torch.distributions import constraints

from torchfgmc.calendars.series import as_series, prices_at
from torchfgmc.calendars.timeline import HOUR, Timeline
from torchfgmc.contracts.control import Site
from torchfgmc.contracts.exercise.terms import Decisions, is_dated

_MOST_OVERBUILT = 10  # times the connection


def with_known_output(site: Site, plant: Any, decisions: Decisions) -> Site:
    """From MW that are given as a term. Readings by date may be finer than the times."""
    hours = decisions.hours()
    if is_dated(plant):
        output = prices_at(as_series("plant", plant), decisions.times, decisions.timeline, HOUR * hours)
    else:
        output = decisions.values("plant", plant, constraints.real)
    for t in np.flatnonzero(~(output >= 0))[:1]:
        found = "has no value for" if np.isnan(output[t]) else f"is {output[t]:g} MW on"
        raise ValueError(f"plant {found} {decisions.name(t)}. Give an output of 0 or more for each of the times.")
    warn_if_overbuilt("plant", output, site, hours, decisions.times.numpy(), decisions.timeline)
    return site._replace(output=site.output * output, is_modelled=False)


def warn_if_overbuilt(
    name: str, output: np.ndarray, site: Site, hours: np.ndarray, times: np.ndarray, timeline: Timeline
) -> None:
    """``output`` is ``[..., times]``, in MW before the site's share."""
    highest = output.reshape(-1, len(hours)).max(0) * site.output / hours
    connection = (site.most_sold / hours).max()
    if 0 < _MOST_OVERBUILT * connection < highest.max():
        warnings.warn(
            f"{name} comes to {highest.max():,.6g} MW on {timeline.describe(times[highest.argmax()])}, but the "
            f"connection is {connection:g} MW. Give it in MW and not in kW, or give the site's share.",
            stacklevel=2,
        )
