"""Factors that step once a day, at an activity that a hidden Markov chain sets."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.grids import take_columns
from torchfgmc.calendars.timeline import DAY
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method, check_tolerance
from torchfgmc.processes.copula import as_uniforms, correlated, normals_of
from torchfgmc.processes.correlation import square_root
from torchfgmc.processes.factor import Factor
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.processes.increments import Increment, flatten
from torchfgmc.processes.sampler import Draw
from torchfgmc.processes.tables import table_of
from torchfgmc.sampling.backends import Backend, sample
from torchfgmc.sampling.chain import walk
from torchfgmc.sampling.program import Readout, Steps, run
from torchfgmc.sampling.recursion import Recursion
from torchfgmc.sampling.uniforms import PartUniforms, Uniforms

TODAY = -1  # stands for the regime of day 0, which is known only by its probabilities

_VALUES_AT_ONCE = 2**22


class RegimeFactors:
    """On day d a regime r is drawn, and each factor takes a day's step at ``levels[r]`` times its own activity.

    Args:
        levels: ``[*batch, factors, regimes]``.
        probabilities: ``[regimes + 1, regimes]``, of tomorrow's regime after each one, and last after today.
        midnight: When day 0 began, in years: 0 or a little before.
    """

    def __init__(self, factors: FactorSet, levels: Tensor, probabilities: Tensor, midnight: float) -> None:
        self.factors, self.probabilities, self._midnight = factors, probabilities, midnight
        self.levels = levels.expand((*factors.batch_shape, *levels.shape[-2:]))
        steady: list[Any] = [factor.steady for factor in factors.factors]
        self.steady = FactorSet(steady, factors.correlation, factors.batch_shape)

    def noons(self, n_days: int) -> Tensor:
        """The middle of each step, at which its calendar activity is read."""
        return self._midnight + DAY * (torch.arange(n_days, dtype=torch.float64, device=CPU) + 0.5)

    def seasons(self, factor: Factor, n_days: int) -> Tensor:
        """``[days, *batch]``."""
        batch = self.factors.batch_shape
        activity = factor.activity_at(self.noons(n_days), batch)
        return self.levels.new_ones(n_days, *batch) if activity is None else activity

    def centres(
        self,
        weights: Sequence[Tensor],
        first: Tensor,
        last: Tensor,
        of_a_day: Callable[[FactorSet, Sequence[Tensor], Tensor, Tensor], Tensor],
        mixed: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        """``[*batch, pairs, regimes + 1]``: the centre of weights . Z, given the regime of the first day.

        Z are the innovations from day ``first`` to day ``last``, which are ``[rows, deliveries]`` and ``[deliveries]``.
        Each weight broadcasts to ``[*batch, deliveries]``. ``of_a_day`` gives the centre of a step at an activity of 1,
        and ``mixed`` that of a mixture. The recursion runs back from each delivery, for all of them at once.
        """
        batch = self.factors.batch_shape
        device = self.levels.device
        lags = (last - first).flatten()
        delivery = torch.arange(len(last), device=CPU)
        if all(weight.shape[-1] == 1 for weight in weights):  # then the hours of a day are alike
            last, delivery = last.unique(return_inverse=True)
        n_lags = int(lags.max())
        n_days = max(int(last.max()), 1)
        value = self.levels.new_zeros(*batch, len(last), len(self.probabilities))
        varying = sum(weight.shape[-1] for weight in weights)
        size = 8.0 * batch.numel() * n_lags * (4 * varying + value.numel() * 8 * is_tracked(self.levels, *weights))
        check_memory(f"Forwards for {len(last):,} days, up to {n_lags:,} days ahead", size, device, "Use fewer times.")
        days = DAY * torch.arange(max(n_lags, 1), dtype=torch.float64, device=CPU)
        decays = self.steady.decays(0 * days, days)
        powers = [weight[..., None] * decay[..., None, :] for weight, decay in zip(weights, decays, strict=True)]
        zero = torch.zeros(1, 1, dtype=torch.float64, device=CPU)

        def centre(*positions: int) -> Tensor:
            """``[*batch, deliveries, lags]``."""
            own = torch.broadcast_tensors(*(powers[i] for i in positions))
            return of_a_day(self.steady.select(positions), own, zero, (zero + DAY).expand(own[0].shape[-2:]))

        terms, by_term, levels = self._terms(centre, n_days)
        steps = torch.stack(torch.broadcast_tensors(*terms), -3).unbind(-1)
        seasons = torch.stack(by_term, -2)

        order = lags.argsort(stable=True)
        wanted = delivery[order % len(delivery)].to(device).split(torch.bincount(lags).tolist())
        # Deliveries are innermost in memory, so the sums over regimes vectorise. One that is past is dropped.
        value = value.mT
        found = [value[..., wanted[0]]]
        n_past = torch.searchsorted(last.cummax(0).values, torch.arange(n_lags, device=CPU), right=True).tolist()
        ends = last.to(device)
        for lag, skipped in enumerate(n_past):
            day = (ends[skipped:] - 1 - lag).clamp(min=0)
            shocks = steps[lag][..., -len(day) :] * seasons.index_select(-1, day)
            exponents = value[..., :-1, -len(day) :] + levels.mT @ shocks
            value = mixed(exponents.mT[..., None, :, :], self.probabilities[:, None])
            if len(wanted[lag + 1]):
                found.append(value[..., wanted[lag + 1] - skipped])
        return torch.cat(found, -1).mT[..., order.argsort().to(device), :]

    def moments(self, weights: Sequence[Tensor], shifts: Tensor, powers: Tensor, first: Tensor, last: int) -> Tensor:
        """``[*batch, first, regimes + 1, powers]``: E[exp(power (weights . Z + shift))], given the first day's regime.

        Z are the innovations from each day of ``first`` to day ``last``, whose regime picks the shift. Each weight is
        ``[*batch]``, ``shifts`` are ``[*batch, regimes + 1]``, and the complex ``powers`` are ``[*batch, powers]``.
        """
        batch = self.factors.batch_shape
        n_lags = max(last - int(first.min()), 1)
        size = 1e3 * batch.numel() * n_lags * powers.shape[-1] * len(weights)
        check_memory(f"An option under regimes over {n_lags:,} days", size, powers.device, "Use a smaller batch.")
        lags = DAY * torch.arange(n_lags, dtype=torch.float64, device=CPU)
        decays = self.steady.decays(0 * lags, lags)
        decayed = [(weight[..., None] * decay)[..., None, :] for weight, decay in zip(weights, decays, strict=True)]
        zero = torch.zeros_like(lags)[None]
        rows = powers.movedim(-1, 0)[:, None].expand(-1, n_lags, *batch).flatten(1)

        def exponent(*positions: int) -> Tensor:
            """``[*batch, powers, lags]``."""
            parts = self.steady.select(positions).increments(zero, zero + DAY, [decayed[i] for i in positions])
            values = torch.stack([one.driftless_log_cf(-1j * rows) + rows * one.drift() for one in parts]).sum(0)
            return values.reshape(-1, n_lags, *batch).movedim((0, 1), (-2, -1))

        terms, seasons, levels = self._terms(exponent, max(last, 1))
        by_lag = [term * season.flip(-1)[..., None, :n_lags] for term, season in zip(terms, seasons, strict=True)]
        growth = torch.exp(torch.stack(by_lag, -1) @ levels[..., None, :, :].to(rows.dtype))
        chances = self.probabilities.T.to(rows.dtype)
        values = [torch.exp(powers[..., None] * shifts[..., None, :])]
        for of_the_day in growth.unbind(-2):
            values.append((values[-1][..., :-1] * of_the_day) @ chances)
        return torch.stack([values[last - day] for day in first.tolist()], -3).mT

    def _terms(self, exponent: Callable[..., Tensor], n_days: int) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """A day's exponent is the sum of term times season times level. ``exponent`` gives that of some factors.

        The seasons are each ``[*batch, days]``, and the levels ``[*batch, terms, regimes]``.
        """
        terms = [exponent(i) for i in range(len(self.factors))]
        seasons = [self.seasons(factor, n_days).movedim(0, -1) for factor in self.factors.factors]
        rows = list(self.levels.unbind(-2))
        # A pair's covariance adds a term, whose activity is the geometric mean of theirs.
        for i, j in combinations(self.steady.correlated.positions if self.steady.correlated else [], 2):
            terms.append(exponent(i, j) - terms[i] - terms[j])
            seasons.append(square_root(seasons[i] * seasons[j]))
            rows.append(square_root(rows[i] * rows[j]))
        return terms, seasons, torch.stack(rows, -2)


class RegimeSampler:
    """The ``Sampler`` of the factors, and last of the regime, on a ``grid`` whose times fall on some ``days``."""

    def __init__(
        self,
        regimes: RegimeFactors,
        starts: Sequence[Tensor],
        grid: Tensor,
        days: Tensor,
        device: torch.device,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> None:
        check_tolerance(tolerance)
        self.grid = grid
        self._regimes = regimes
        self._starts = [start.to(device) for start in starts]
        self._device = device
        self._steps: Steps | None = None
        self._days = days.to(regimes.levels.device)
        self._n_days = max(int(days[-1]), 1)
        self._recursions = [self._recursion(i, tolerance, method) for i in range(len(regimes.factors))]

    def _recursion(self, position: int, tolerance: float, method: Method | None) -> Recursion:
        """With a row of the table for each distinct day, model and regime."""
        regimes = self._regimes
        factor = self._regimes.factors.factors[position]
        factor.validate()
        seasons = regimes.seasons(factor, self._n_days)
        levels = regimes.levels[..., position, :]
        if is_tracked(seasons):
            _, kind = factor.activity_cells(regimes.noons(self._n_days)).to(seasons.device).unique(return_inverse=True)
        else:
            _, kind = seasons.reshape(self._n_days, -1).unique(dim=0, return_inverse=True)
        days = torch.arange(self._n_days, device=kind.device)
        activity = seasons[kind.new_zeros(int(kind.max()) + 1).scatter(0, kind, days)][..., None] * levels
        process = flatten(factor.steady.map_parameters(lambda _, value: value[..., None]), activity.shape)
        dt = torch.full_like(activity.reshape(1, -1), DAY)
        increment = Increment(process, dt, torch.ones_like(dt), activity.reshape(1, -1))
        rows = kind[:, None] * levels.numel() + torch.arange(0, levels.numel(), levels.shape[-1], device=kind.device)
        return Recursion(
            table_of(increment, tolerance, method), process.step_decay(dt[0]), increment.drift(), rows, True
        )

    def has_gap(self) -> bool:
        return any(recursion.table.has_gap() for recursion in self._recursions)

    def draw(
        self,
        uniforms: Uniforms,
        paths: range,
        starts: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
        backend: Backend = "auto",
    ) -> list[Tensor]:
        batch = self._regimes.factors.batch_shape
        starts = starts or [start[..., None].expand(*batch, len(paths)) for start in self._starts]
        size = max(_VALUES_AT_ONCE // (self._n_days * batch.numel()), 1)
        days = self._days.to(self._device)
        parts = []
        for first in range(0, len(paths), size):
            some = paths[first : first + size]
            chain = walk(self._regimes.probabilities, uniforms, len(starts), some, self._n_days, self._device, backend)
            own_uniforms = self._correlated(uniforms, some)
            states = []
            for i, (recursion, start) in enumerate(zip(self._recursions, starts, strict=True)):
                own_start = start.narrow(-1, first, len(some)).reshape(-1, len(some))
                x = sample(recursion._replace(offsets=chain), own_uniforms, i, some, own_start, dtype, backend)
                states.append(take_columns(x, self._days).reshape(*batch, len(some), -1))
            by_day = torch.nn.functional.pad(chain.to(torch.int16), (0, 0, 1, 0), value=TODAY)
            regime = by_day[days].T.contiguous().to(dtype)
            parts.append([*states, regime.expand_as(states[0])])
        return parts[0] if len(parts) == 1 else [torch.cat(chunks, -2) for chunks in zip(*parts, strict=True)]

    def _correlated(self, uniforms: Uniforms, paths: range) -> Uniforms:
        """A day's activity scales the Gaussian factors' steps, and leaves their correlation as it is."""
        steady = self._regimes.steady
        if steady.correlated is None:
            return uniforms
        zero = torch.zeros((), dtype=torch.float64, device=CPU)
        covariance = steady.correlated.covariance(zero[None], zero[None] + DAY)[0]
        deviations = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        correlation = covariance / deviations[..., None] / deviations[..., None, :]
        positions = steady.correlated.positions
        normals = [normals_of(uniforms, i, paths, self._n_days, self._device) for i in positions]
        mixed = map(as_uniforms, correlated(normals, correlation, steady.batch_shape))
        return PartUniforms.of(uniforms, range(len(steady)), dict(zip(positions, mixed, strict=True)), paths)

    def read(self, readout: Readout, draw: Draw) -> Tensor | None:
        if self._regimes.factors.correlated:
            return None
        batch = self._regimes.factors.batch_shape
        count = len(self._recursions)
        self._steps = self._steps or Steps(self._recursions, range(count))
        program = draw.program(self._steps, readout._replace(done=self._days[readout.done]), self._starts, batch)
        if (kernel := draw.kernel_for(program)) is None:
            return None
        size = max(16 * _VALUES_AT_ONCE // self._n_days, 1)
        parts = []
        for first in range(0, len(draw.paths), size):
            some = draw.paths[first : first + size]
            starts = program.starts
            chain = walk(
                self._regimes.probabilities, draw.uniforms, count, some, self._n_days, self._device, draw.backend
            )
            starts = starts if starts.shape[-1] == 1 else starts[..., first : first + size]
            parts.append(run(kernel, program._replace(paths=some, starts=starts, offsets=chain)))
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).reshape(*batch, len(draw.paths), -1)
