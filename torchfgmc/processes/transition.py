"""The step of a factor from one time to another."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.autograd import as_array
from torchfgmc._common.checks import as_count, broadcast_shapes
from torchfgmc._common.parameters import CPU, Value
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.processes.formulas import StepFormulas
from torchfgmc.processes.increments import Increment, flatten
from torchfgmc.processes.innovation import Innovation
from torchfgmc.processes.pieces import Pieces, joint_labels, length_labels, whole


class Transition:
    """X[end] = decay X[start] + Z for some intervals, as ``factor.transition(start, end)`` gives it.

    Each result is float64 of shape ``[*shape, *batch]``, or broadcasts to that, and is differentiable.

    >>> import torchfgmc as fg
    >>> step = fg.GaussianOU(b=0, sigma=2.0).transition([0.0, 0.5, 1.0], [0.5, 1.0, 2.0])
    >>> step.decay.tolist(), step.cumulant(2).tolist(), step.key.tolist()
    ([1.0, 1.0, 1.0], [2.0, 2.0, 4.0], [0, 0, 1])

    Attributes:
        shape: Of the intervals.
        batch_shape: Of the models.
        length: ``[*shape]``, in years, on the CPU.
    """

    def __init__(
        self,
        process: StepFormulas,
        length: Tensor,
        pieces: Pieces,
        batch_shape: torch.Size,
        activity: Tensor | None = None,
        cells: Tensor | None = None,
    ) -> None:
        """``activity`` is ``[pieces, *shape, *batch]``, and ``cells`` labels the pieces that share a level of it."""
        self.shape, self.batch_shape, self.length = length.shape, batch_shape, length
        self._process, self._pieces, self._activity, self._cells = process, pieces, activity, cells

    @property
    def n_pieces(self) -> int:
        """The most stretches of constant activity in one interval."""
        return len(self._pieces.lengths)

    @property
    def decay(self) -> Tensor:
        """The share of the value at the start that is left at the end."""
        return self._process.step_decay(self._before_batch(self.length))

    @property
    def drift(self) -> Tensor:
        """Where Z is if nothing jumps."""
        return self._total(self._process.step_drift(self._lengths), 1)

    def cumulant(self, k: int) -> Tensor:
        """The cumulant of Z of order ``k``."""
        return self._total(self._process.step_cumulant(as_count("k", k), self._lengths), k)

    def log_cf(self, u: complex | Value) -> Tensor:
        """log E[exp(i u Z)] as complex128. ``u`` broadcasts, and may be complex, with -p_plus < Im u < p_minus."""
        u = torch.as_tensor(u, dtype=torch.complex128, device=self._process.b.device)
        broadcast_shapes({"u": u.shape, "the steps": (*self.shape, *self.batch_shape)})
        self._process.check_in_strip(u)
        return self._log_cf(u)

    def log_mgf(self, power: Tensor) -> Tensor:
        """log E[exp(power Z)], for a real ``power`` that is known to lie between the tail rates."""
        return self._log_cf(-1j * power).real

    def innovation(self, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None) -> Innovation:
        """The law of Z, with a CDF good to ``tolerance``."""
        return Innovation.of(self.increment(), torch.Size((*self.shape, *self.batch_shape)), tolerance, method)

    @cached_property
    def key(self) -> Tensor:
        """``[*shape]`` whole numbers from 0, equal for steps with the same law, which then share a table."""
        lengths, _, middles = (part.reshape(self.n_pieces, -1) for part in self._pieces)
        horizon = (middles[0] + lengths[0] / 2).max().item()
        labels = length_labels(lengths, horizon)
        if self._cells is None:
            return torch.from_numpy(labels[0]).reshape(self.shape)
        cells = as_array(self._cells.reshape(self.n_pieces, -1) * (lengths > 0))
        total = length_labels(self.length.flatten(), horizon)
        return torch.from_numpy(joint_labels([total, *labels, *cells])).reshape(self.shape)

    def distinct(self) -> "Transition":
        """One step for each value of ``key``."""
        key = self.key.flatten()
        if self._cells is not None:
            return self.select(torch.from_numpy(np.unique(as_array(key), return_index=True)[1]))
        length = torch.from_numpy(
            np.bincount(as_array(key), as_array(self.length.flatten())) / np.bincount(as_array(key))
        )
        return Transition(self._process, length, whole(torch.zeros_like(length), length), self.batch_shape)

    def select(self, steps: Tensor | slice | int) -> "Transition":
        """Some of the intervals, counted as if they were flattened."""

        def take(values: Tensor) -> Tensor:
            return values.reshape(self.n_pieces, -1, *values.shape[1 + len(self.shape) :])[:, steps]

        activity, cells = (None if part is None else take(part) for part in (self._activity, self._cells))
        pieces = Pieces(*map(take, self._pieces))
        return Transition(self._process, self.length.flatten()[steps], pieces, self.batch_shape, activity, cells)

    def increment(self, weight: Tensor | None = None, tilt: Tensor | None = None, n_summed: int = 0) -> Increment:
        """weight Z under exp(tilt Z), summed over the first ``n_summed`` dimensions, with the others flat as rows."""
        full = (self.n_pieces, *self.shape, *self.batch_shape)
        rows = torch.Size(full[1 + n_summed :])

        def flat(values: Tensor) -> Tensor:
            return values.expand(full).reshape(-1, rows.numel())

        carry = torch.ones_like(self._lengths) if self.n_pieces == 1 else self._carry
        return Increment(
            flatten(self._process, rows),
            flat(self._lengths),
            flat(carry if weight is None else carry * weight),
            None if self._activity is None else flat(self._activity),
            None if tilt is None else flat(carry * tilt),
        )

    def _before_batch(self, times: Tensor) -> Tensor:
        return times.to(self._process.b.device).reshape((*times.shape, *[1] * len(self.batch_shape)))

    @property
    def _lengths(self) -> Tensor:
        return self._before_batch(self._pieces.lengths)

    @property
    def _carry(self) -> Tensor:
        """What is left of each piece's innovation at the end of its interval."""
        return self._process.step_decay(self._before_batch(self._pieces.lags))

    def _total(self, values: Tensor, order: int) -> Tensor:
        if self._activity is not None:
            values = values * self._activity
        if self.n_pieces > 1:
            values = values * self._carry**order
        return values.sum(0).expand((*self.shape, *self.batch_shape))

    def _log_cf(self, u: Tensor) -> Tensor:
        own = (*self.shape, *self.batch_shape)
        argument = u.expand(torch.broadcast_shapes(u.shape, own)).unsqueeze(-len(own) - 1)
        if self.n_pieces > 1:
            argument = argument * self._carry
        values = self._process.driftless_log_cf(argument, self._lengths)
        if self._activity is not None:
            values = values * self._activity
        return values.sum(-len(own) - 1) + 1j * u * self.drift


def steps_of(grid: Tensor) -> tuple[Tensor, Tensor]:
    """The start and the end of each step from 0 through a grid's positive times."""
    ends = grid[grid > 0]
    return torch.cat([torch.zeros(1, dtype=grid.dtype, device=CPU), ends])[:-1], ends
