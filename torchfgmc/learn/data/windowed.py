"""Batches of a context and a horizon, from a model, from a history, or from both."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, as_finite, check_choice, check_keys, check_memory
from torchfgmc._common.parameters import CPU, float64_device
from torchfgmc.calendars import Calendar
from torchfgmc.calendars.calendar import as_calendar
from torchfgmc.calendars.dates import as_zone
from torchfgmc.learn.data.base import STREAMS, NumberedDataModule, open_at_once
from torchfgmc.learn.data.cutting import Cutter, WindowBatch, WindowShape
from torchfgmc.learn.data.history import as_table, on_slots, step_of
from torchfgmc.learn.data.slots import CALENDAR_FEATURES, DAY, LENGTHS, Slots, Step
from torchfgmc.learn.data.years import SimulatedYears, dated, step_of_model, years_to_warm_up
from torchfgmc.market import MarketModel
from torchfgmc.sampling.uniforms import Uniforms

_PATHS = 256  # years that are simulated at once, and shared by the batches that use up about as many prices
_MOST_VALUES = 2**23  # of those, which leaves fewer paths of a table of quarter-hours
_MOST_STEPS = 2**18  # of a context or a horizon
_CHOICES = 2**21  # as a factor's number, it gives uniforms that no factor uses


class WindowDataModule(NumberedDataModule):
    """Windows for a network of your own. A ``WindowBatch`` has past prices, those that follow, and their calendar.

    A model's windows start on random dates of the year ahead, and never run out. A history is split by time, and no
    window crosses a split or a gap. With both, training batches are a mix, and validation and test are real.
    Steps follow the local clock, so every day has 24 hours: a doubled hour is the mean of the two, and a skipped hour
    repeats the one before it.

    Args:
        model: A single market model.
        history: Prices by date: a Series, or a DataFrame with a column for each series.
        context, horizon: The steps before and after the moment of the forecast, or lengths such as '7D' and '6h'.
        every: The step: 'quarter_hour', 'hour', 'day' or 'weekday'. By default it is the history's, or else the
            model's. Finer prices are averaged, and an hour's price fills its quarters.
        align: 'day' starts each target at a local midnight. By default it starts at any step.
        known: The series that are known ahead, such as a forecast of wind. They leave the context and the target.
        features: A function from a batch to a tensor with a row for each window. It is shown an empty target.
        real_share: With both sources, the share of each training batch that is from the history.
        split: The history's shares for training, validation and test, or the first dates of the last two.
        warm_up: The years for which the model's state has run before its valuation date. By default three half-lives
            of the slowest factor, and at most ten years, which gives the long-run law. 0 starts from today's state.
        calendar: The time zone and holidays of a history alone. A model has its own.
        dtype: float32 or float64, or its name.
        val_steps, test_steps: Batches of a model alone. A history's splits are each run through once, in order.
        batch_size, steps_per_epoch, seed, num_workers, persistent_workers, pin_memory: As in ``PathDataModule``.

    Attributes:
        series: The names along the last dimension of a context and a target; empty if there is one, with no name.
        calendar_features: The same for ``calendar``. 'clock_change' is 1 where time is gained and -1 where it is lost.
        dates: The first and last local time in each split of the history, and under 'model' of the simulated year.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(4, 1), 30.0, valuation_date="2027-01-01")
    >>> data = fg.WindowDataModule(model, context="28D", horizon="7D", batch_size=8)
    >>> batch = next(iter(data.train_dataloader()))
    >>> batch.context.shape, batch.target.shape
    (torch.Size([8, 28]), torch.Size([8, 7]))
    """

    calendar_features = CALENDAR_FEATURES

    def __init__(
        self,
        model: MarketModel | None = None,
        history: Any = None,
        *,
        context: int | str,
        horizon: int | str,
        every: Step | None = None,
        align: Literal["day"] | None = None,
        known: Sequence[str] = (),
        features: Callable[[WindowBatch], Tensor] | None = None,
        real_share: float = 0.5,
        split: Sequence[Any] = (0.7, 0.15, 0.15),
        warm_up: float | None = None,
        calendar: Calendar | str | None = None,
        dtype: torch.dtype | str = torch.float32,
        batch_size: float = 256,
        steps_per_epoch: float = 100,
        val_steps: float = 10,
        test_steps: float = 10,
        seed: int | None = 0,
        num_workers: int = 0,
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> None:
        super().__init__(steps_per_epoch, val_steps, test_steps, seed, num_workers, persistent_workers, pin_memory)
        _check_sources(model, history, calendar)
        check_choice("align", align, [None, "day"])
        self.dtype: Any = getattr(torch, dtype, dtype) if isinstance(dtype, str) else dtype
        check_choice("dtype", self.dtype, [torch.float32, torch.float64])
        if features is not None and not callable(features):
            raise ValueError(
                f"features must be a function of a batch, but got {features!r:.60}. For columns, use known."
            )
        share = as_finite("real_share", real_share)
        if share.ndim or not 0 <= share <= 1:
            raise ValueError(f"real_share must be one number from 0 to 1, but got {real_share!r}.")
        self.real_share = 1.0 if model is None else 0.0 if history is None else share.item()
        self.batch_size = as_count("batch_size", batch_size)
        self.features = features
        self.model = None if model is None else dated(model.detached())
        self._device = CPU if model is None else model.device

        calendar = (as_calendar(calendar) or Calendar()) if self.model is None else self.model.timeline.calendar
        self._zone = None if self.model is None else self.model.timeline.zone
        if self._zone is None and calendar.timezone:
            self._zone = as_zone(calendar.timezone)
        table = None if history is None else as_table(history, self._zone)
        self.every: Step = every or (step_of_model(model) if table is None else step_of(table))  # type: ignore[arg-type]
        check_choice("every", self.every, LENGTHS)
        self.context = _as_steps("context", context, self.every, 0)
        self.horizon = _as_steps("horizon", horizon, self.every, 1)

        names = list(model.commodities) if model is not None else [] if history.ndim == 1 else list(table)  # type: ignore[arg-type]
        self.known = [known] if isinstance(known, str) else list(known)
        self.series = _unknown(names, self.known)
        columns = [*(self.series or ["spot"]), *self.known]
        self._order = [names.index(name) for name in columns] if names else [0]
        self._shape = WindowShape(
            self.context, self.horizon, bool(align), calendar, columns, len(self.known), bool(names)
        )
        self._check_fits(self.batch_size)

        self.dates: dict[str, tuple[pd.Timestamp, pd.Timestamp]] = {}
        self._firsts: dict[str, Tensor] = {}
        self._pools: dict[str, tuple[Any, Tensor]] = {}
        if table is not None:
            self._set_up_history(table, split)
        if self.model is not None:
            self.warm_up = years_to_warm_up(self.model, warm_up)
            self._set_up_model(self.model)
        if model is not None and model.timeline.origin is not None and "test" in self.dates:
            _warn_of_a_seen_test(pd.Timestamp(model.timeline.origin.date()), *self.dates["test"])

    def _check_fits(self, count: int) -> None:
        width = 2 * len(self._shape.columns) + len(CALENDAR_FEATURES)
        size = 2.0 * self.dtype.itemsize * count * self._shape.length * width
        what = f"{count:,} windows of {self._shape.length:,} steps"
        check_memory(what, size, self._device, "Use fewer windows, or shorter ones.")

    def _set_up_model(self, model: MarketModel) -> None:
        self._years = SimulatedYears(model, self.every, self._shape.length, self.warm_up)
        slots = self._years.slots
        self._simulated = Cutter(slots, self._shape, is_real=False)
        self._firsts["model"] = self._simulated.firsts(np.ones(len(slots), bool))
        self.dates["model"] = slots.clock[0], slots.clock[-1]
        if not len(self._firsts["model"]):
            raise ValueError(f"The model's curves end at {slots.clock[-1]}, before a whole window. Give longer ones.")

    def _set_up_history(self, table: pd.DataFrame, split: Sequence[Any]) -> None:
        self._real, self._values = self._read(table)
        clock = self._real.slots.clock
        is_whole = self._values[0].isfinite().all(1).numpy()
        stretches = _stretches(split, clock, self._zone or table.index.tz)
        for i, name in enumerate(STREAMS):
            own = clock[stretches == i]
            self._firsts[name] = self._real.firsts(is_whole & (stretches == i))
            if len(own):
                self.dates[name] = own[0], own[-1]
            if not len(self._firsts[name]) and (len(own) or (name == "train" and self.real_share)):
                raise ValueError(
                    f"The history has no whole window of {self._shape.length:,} steps of one {self.every} for "
                    f"{name!r}: that split has {len(own):,} steps, of which {(~is_whole[stretches == i]).sum():,} are "
                    "gaps. Use a shorter window or another split, or fill the gaps."
                )

    def _read(self, table: pd.DataFrame, ahead: int = 0) -> tuple[Cutter, Tensor]:
        """Its slots, which go on for at least so many steps ``ahead``, and ``[1, slots, columns]``."""
        columns = list(self._shape.columns if self._shape.has_names else table.columns)
        if not set(columns) <= set(table.columns) or len(columns) != len(self._shape.columns):
            wanted = f"the columns {columns}" if self._shape.has_names else "one column, for the model's one price"
            raise ValueError(f"The history needs {wanted}, but has {list(table.columns)!r:.120}.")
        first, last = table.index[[0, -1]].tz_localize(None).normalize()
        step = LENGTHS[self.every]
        check_memory(f"A history from {first:%F} to {last:%F}", 400.0 * ((last - first) / step), CPU, "Cut it.")
        slots = Slots(first, last + DAY + (3 * ahead - 1) * step, self.every, self._zone or table.index.tz)
        today = table[columns[: self._shape.n_series]].last_valid_index().tz_localize(None)
        return Cutter(slots, self._shape, is_real=True), torch.from_numpy(on_slots(table[columns], slots, today))[None]

    @property
    def overlap(self) -> float:
        if "test" in self._firsts:
            return open_at_once(self._firsts["test"].numpy(), self._firsts["test"].numpy() + self.horizon)
        n_paths, n_batches = self._pool_size()
        return 1 + (min(n_batches, self.test_steps) * self.batch_size - 1) / n_paths

    def steps(self, split: str) -> int:
        if split == "train" or split not in self._firsts:
            return super().steps(split)
        return math.ceil(len(self._firsts[split]) / self.batch_size)

    def batch(self, split: str, number: int) -> WindowBatch:
        check_choice("split", split, STREAMS)
        size = self.batch_size
        self._check_fits(size)  # Lightning's tuner changes the size
        device = self.batch_device or self._device
        if split != "train" and split in self._firsts:
            if not self.steps(split):
                raise ValueError(f"The split gives none of the history to {split!r}. Give it a share.")
            firsts = self._firsts[split].tensor_split(self.steps(split))[number % self.steps(split)]
            return self._with_features(self._real(self._history_on(device), 0, firsts))

        draws = Uniforms(self.seed, STREAMS[split])(_CHOICES, range(number, number + 1), range(2 * size), CPU)
        of_date, of_path = draws.reshape(2, size)
        # Rounding the running total keeps the share exact over a run, whatever the size.
        n_real = math.floor((number + 1) * size * self.real_share) - math.floor(number * size * self.real_share)
        parts = []
        if n_real:
            parts.append(self._real(self._history_on(device), 0, _chosen(self._firsts[split], of_date[:n_real])))
        if n_real < size:
            pool = self._pool(split, number, device)
            paths = (of_path[n_real:] * len(pool)).long()
            parts.append(self._simulated(pool, paths, _chosen(self._firsts["model"], of_date[n_real:])))
        return self._with_features(WindowBatch(*map(torch.cat, zip(*parts, strict=True))) if parts[1:] else parts[0])

    def windows(self, history: Any) -> WindowBatch:
        """Every whole window of any history, in order and as one batch, for scoring a trained network."""
        cutter, values = self._read(as_table(history, self._zone))
        firsts = cutter.firsts(values[0].isfinite().all(1).numpy())
        if not len(firsts):
            raise ValueError(f"The history has no whole window of {self._shape.length:,} steps of one {self.every}.")
        self._check_fits(len(firsts))
        return self._with_features(cutter(self._placed(values, self._device), 0, firsts))

    def next_window(self, history: Any) -> WindowBatch:
        """For a live forecast: the window whose context ends with the last price of every series. Its target is NaN."""
        shape = self._shape
        cutter, values = self._read(as_table(history, self._zone), ahead=self.horizon)
        is_there = values[0].isfinite().numpy()
        start = np.flatnonzero(is_there[:, : shape.n_series].all(1)).max(initial=-1) + 1
        is_whole = np.where(np.arange(len(is_there)) < start, is_there.all(1), is_there[:, shape.n_series :].all(1))
        if start - self.context not in cutter.firsts(is_whole):
            raise ValueError(
                f"The history's prices end before {cutter.slots.clock[start]}. A forecast from then needs the "
                f"{self.context:,} steps before it whole, any known series for {self.horizon:,} more, and with "
                "align='day' a midnight."
            )
        values[:, start:, : shape.n_series] = math.nan
        firsts = torch.tensor([start - self.context], device=CPU)
        return self._with_features(cutter(self._placed(values, self._device), 0, firsts))

    def _dtype_on(self, device: torch.device) -> torch.dtype:
        return self.dtype if float64_device(device) == device else torch.float32

    def _placed(self, values: Tensor, device: torch.device) -> Tensor:
        return values.to(self._dtype_on(device)).contiguous().to(device)

    def _history_on(self, device: torch.device) -> Tensor:
        if self._pools.get("history", (None,))[0] != device:
            self._pools["history"] = device, self._placed(self._values, device)
        return self._pools["history"][1]

    def _pool_size(self) -> tuple[int, int]:
        """How many years are simulated at once, and how many batches share them."""
        n_slots = len(self._years.slots)
        n_paths = max(min(_PATHS, _MOST_VALUES // (n_slots * len(self._order))), 1)
        used = self.batch_size * self._shape.length
        n_paths = max(n_paths, math.ceil(used / n_slots))
        return n_paths, n_paths * n_slots // used

    def _pool(self, split: str, number: int, device: torch.device) -> Tensor:
        n_paths, n_batches = self._pool_size()
        block = number // n_batches
        key = block, n_paths, self.seed, device
        if self._pools.get(split, (None,))[0] != key:
            paths = range(block * n_paths, (block + 1) * n_paths)
            values = self._years(Uniforms(self.seed, STREAMS[split]), paths, self._dtype_on(device), device)
            self._pools[split] = key, values[..., self._order] if self.known else values.contiguous()
        return self._pools[split][1]

    def _with_features(self, batch: WindowBatch) -> WindowBatch:
        if self.features is None:
            return batch
        found = self.features(batch._replace(target=batch.target[:, :0].clone()))
        if not isinstance(found, Tensor) or found.shape[:1] != batch.start.shape:
            got = f"shape {list(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise ValueError(
                f"features must give a tensor with a row for each of {len(batch.start)} windows, not {got}."
            )
        return batch._replace(features=found)


def _check_sources(model: Any, history: Any, calendar: Any) -> None:
    if model is None and history is None:
        raise ValueError("Give a model, a history of prices, or both.")
    if model is not None and (not isinstance(model, MarketModel) or model.batch_shape):
        raise ValueError(
            f"model must be one market model, but got {model!r:.60}. Give fit.model, or prices as history=."
        )
    if calendar is not None and model is not None:
        raise ValueError("calendar is for a history alone, and a model has its own. Leave it out.")


def _unknown(names: Sequence[str], known: Sequence[str]) -> list[str]:
    if names:
        check_keys("The table of series", known, names)
    others = [name for name in names if name not in known]
    if known and (not others or len(set(known)) < len(known)):
        raise ValueError(f"known must name some of the series {names}, each once, and leave one, but got {known}.")
    return others


def _as_steps(name: str, length: Any, every: Step, minimum: int) -> int:
    if isinstance(length, str):
        steps = pd.to_timedelta(length, errors="coerce") / LENGTHS[every]
        if every == "weekday" or not steps >= minimum or steps % 1:
            raise ValueError(
                f"{name} must be a number of steps, or a length such as '7D' that is whole steps of one {every}, but "
                f"got {length!r}.{' Weekdays can only be counted.' * (every == 'weekday')}"
            )
        length = steps
    return as_count(name, length, minimum, _MOST_STEPS)


def _stretches(split: Sequence[Any], clock: pd.DatetimeIndex, zone: Any) -> np.ndarray:
    """For each slot, 0 in training, 1 in validation and 2 in test."""
    given = list(split) if np.ndim(split) == 1 else []
    are_numbers = [isinstance(one, int | float | np.number) for one in given]
    if are_numbers == [True] * 3 and min(given) >= 0 and abs(sum(given) - 1) < 1e-9:
        return np.searchsorted(np.cumsum(given[:2]), (np.arange(len(clock)) + 0.5) / len(clock))
    if are_numbers == [False] * 2:
        dates = [pd.to_datetime(one, errors="coerce") for one in given]
        cuts = pd.DatetimeIndex([(date.tz_convert(zone) if date.tzinfo else date).tz_localize(None) for date in dates])
        if cuts[0] <= cuts[1]:
            return cuts.searchsorted(clock, "right")
    raise ValueError(f"split must be three shares that add up to 1, or two dates in order, but got {split!r}.")


def _chosen(firsts: Tensor, uniforms: Tensor) -> Tensor:
    return firsts[(uniforms * len(firsts)).long()]


def _warn_of_a_seen_test(today: pd.Timestamp, first: pd.Timestamp, last: pd.Timestamp) -> None:
    if today > first:
        warnings.warn(
            f"The model is from {today:%F}, but the test prices run from {first:%F} to {last:%F}. If it was fitted to "
            "them, the test flatters it. Fit it to earlier prices.",
            stacklevel=3,
        )
