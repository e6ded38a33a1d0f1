"""The increasing map of a series in the stack form, and the level that multiplies it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, as_finite
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars import Profile, Timeline
from torchfgmc.calendars.periods import parts_of
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.curves import ForwardCurve

REACH = 4.0  # the map is flat beyond this score, either way
_MOST_VALUES = 2049
_FEWEST_DAYS = 14  # a month of which the curve covers less shares its level with its neighbours


class Stack:
    """The terms of a series with ``form="stack"``, whose value is A(T) exp(Y(T) - c(T)) g(m(T) + Z(T)).

    Y is the weighted sum of the level's factors, and c gives exp(Y - c) a mean of 1. Z is that of the other factors.
    The scale A is the curve's mean over T's month, over that of ``shape``; for a volume it is the ``capacity``. The
    score m(T) is whatever makes the mean equal to the curve. So quotes scale a price, and peak quotes move it along g.

    Args:
        values: g at evenly spaced scores from -4 to 4, never falling. It is linear between them, and flat beyond.
        level_factors: The positions, among the model's factors, of those that move the log of the level.
        shape: The usual mean of g at each time, by default 1. A mark gives this shape to its quotes.
        capacity: For a volume, such as wind or solar output in MW, the most that it can be at each time when g is 1.

    >>> import torchfgmc as fg
    >>> stack = fg.Stack([-1.0, -0.02, 0.0, 0.5, 1.0, 1.2, 1.5, 2.5, 8.0], level_factors=[0])
    >>> factors = [fg.GaussianOU(b=0.35, sigma=0.6), fg.OUNTS(b=200, alpha=0.5, kappa=0.001, sigma=20)]
    >>> model = fg.DayAheadModel(factors, 80.0, stack=stack, valuation_date="2027-01-01")
    >>> prices = model.simulate(["2027-02-01 12:00"], 100_000, seed=0)
    >>> model.form, round(prices.mean().item()), stack([-2.5, 3.5]).tolist()
    ('stack', 80, [-0.01, 5.25])
    """

    def __init__(
        self,
        values: Sequence[float],
        level_factors: Sequence[int] = (),
        shape: Profile | None = None,
        capacity: Profile | None = None,
    ) -> None:
        self.values = as_finite("values", values).detach().to(CPU).double()
        if self.values.ndim != 1 or not 2 <= len(self.values) <= _MOST_VALUES:
            raise ValueError(f"values must be a list of 2 to {_MOST_VALUES} numbers, but got {values!r:.80}.")
        if (self.values.diff() < 0).any() or self.values[0] == self.values[-1]:
            raise ValueError(f"values must rise, and never fall, but got {values!r:.80}. Sort them.")
        self.level_factors = [as_count("level_factors", position, 0) for position in level_factors]
        for name, profile in ("shape", shape), ("capacity", capacity):
            if profile is not None and (not isinstance(profile, Profile) or profile.batch_shape):
                raise ValueError(f"{name} must be one Profile, but got {profile!r:.80}.")
        if capacity is not None and (shape is not None or capacity.extremes()[0] < 0):
            raise ValueError("capacity must never be negative, and goes without a shape, which is for prices.")
        self.shape = shape
        self.capacity = capacity

    def __call__(self, scores: Tensor | Sequence[float]) -> Tensor:
        """g at some scores."""
        scores = scores if isinstance(scores, Tensor) else as_finite("scores", scores)
        values = self.values.to(scores)
        place = ((scores + REACH) * ((len(values) - 1) / (2 * REACH))).clamp(0, len(values) - 1)
        left = place.detach().to(torch.int32).flatten()
        rises = values.diff(append=values[-1:])
        start, rise = (table.index_select(0, left).view(place.shape) for table in (values, rises))
        return torch.addcmul(start, rise, place.frac())

    def __repr__(self) -> str:
        kind = "price" if self.capacity is None else "volume"
        return f"<Stack of a {kind}, from {self.values[0]:g} to {self.values[-1]:g}>"


def scores_of(stack: Stack, values: Tensor) -> Tensor:
    """The inverse of g, within its range."""
    right = torch.searchsorted(stack.values, values.detach().contiguous()).clamp(1, len(stack.values) - 1)
    low = stack.values[right - 1]
    share = ((values - low) / (stack.values[right] - low).clamp(min=1e-300)).clamp(0, 1)
    return (right - 1 + share) * (2 * REACH / (len(stack.values) - 1)) - REACH


def scales_of(stack: Stack, curve: ForwardCurve, timeline: Timeline, times: Tensor) -> Tensor:
    """A(T), which broadcasts to ``[*batch, *times.shape]``."""
    if stack.capacity is not None:
        return stack.capacity.at(times, timeline).detach().to(CPU)
    months = _months(times, timeline)
    first = int(months.min()) - 1
    count = int(months.max()) + 2 - first
    start = max(times.min().item() - 63 * DAY, 0.0)
    end = times.max().item() + 63 * DAY
    step = min(curve.resolution(start, end), DAY if stack.shape is None else stack.shape.resolution, DAY)
    midnight = timeline.day_starts(times.new_tensor(start)).item() if start else _last_midnight(timeline)
    parts = parts_of(midnight, midnight + DAY * np.ceil((end - midnight) / DAY), step, timeline).to_come()
    month = _months(parts.starts, timeline) - first
    is_used = curve.covers(parts.starts) & (month >= 0) & (month < count)
    parts = parts.select(is_used)
    usual = torch.ones_like(parts.starts) if stack.shape is None else stack.shape.at(parts.starts, timeline).cpu()

    def by_month(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], count).index_add(-1, month[is_used], values * parts.lengths)

    is_short = by_month(torch.ones_like(usual))[1:-1] < _FEWEST_DAYS * DAY

    def pooled(sums: Tensor) -> Tensor:
        return sums[..., 1:-1] + is_short * (sums[..., :-2] + sums[..., 2:])

    scales = (pooled(by_month(curve.at(parts.starts))) / pooled(by_month(usual.detach())))[..., months - first - 1]
    if not (scales > 0).all():
        when = times.expand_as(scales)[~(scales > 0)][0].item()
        raise ValueError(
            f"The stack form scales its prices by each month's mean, which must be positive, but that of "
            f"{timeline.describe(when)} is not. Check the curve, or use form='additive'."
        )
    return scales


def _months(times: Tensor, timeline: Timeline) -> Tensor:
    if timeline.origin is None:
        return (12 * times + 1e-9).floor().long()
    return torch.from_numpy(np.asarray(timeline.wall_clock(times).astype("datetime64[M]").astype(np.int64)))


def _last_midnight(timeline: Timeline) -> float:
    return 0.0 if timeline.origin is None else timeline.years(timeline.origin.date(), signed=True).item()
