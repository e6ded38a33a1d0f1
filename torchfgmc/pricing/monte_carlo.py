"""The Monte Carlo engine."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, check_choice
from torchfgmc.contracts import Book, Contract, PathContract
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, check_tolerance
from torchfgmc.market import MarketModel
from torchfgmc.pricing.engine import BookResult, Engine, PriceResult
from torchfgmc.pricing.estimator import Estimator
from torchfgmc.pricing.gradients import recomputed
from torchfgmc.pricing.ranks import Ranks
from torchfgmc.processes.grid import path_range
from torchfgmc.sampling.recursion import Backend
from torchfgmc.sampling.uniforms import resolve_seed

_DEFAULT_PATHS = 10**6
_DEFAULT_LIMIT = 10**9
_FIRST_ROUND = 2**15


class MonteCarlo(Engine):
    """Prices any path contract, or a book of them, in chunks of flat memory.

    Args:
        n_paths: 10^6 by default. With ``target_stderr`` it is the most to use, 10^9 by default.
        seed: From 0 to 2^64 - 1; None draws one from torch's generator at each use.
        antithetic: Pair each path with its mirror image.
        sobol: Use scrambled Sobol points. The paths are rounded up to ``replicates`` times a power of two.
        replicates: How many independent scrambles give Sobol's standard error.
        control_variate: Use the geometric Asian as a control for each arithmetic one.
        target_stderr: Run until no price has a larger standard error than this.
        chunk_size: Paths at a time; by default, about 16 MB of them.
        backend, tolerance, method: As in ``simulate``.
        progress: Show a bar on runs of more than a second.
        distributed: Share the paths between the ranks, once torch.distributed has a process group.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4), forward_curve=30.0)
    >>> engine = fg.MonteCarlo(seed=0, control_variate=True, target_stderr=1e-3)
    >>> fg.price(fg.Asian(strike=30.0, times=[0.25, 0.5, 0.75, 1.0]), model, engine).stderr.item() <= 1e-3
    True
    """

    def __init__(
        self,
        n_paths: float | None = None,
        seed: int | None = None,
        *,
        antithetic: bool = False,
        sobol: bool = False,
        replicates: int = 32,
        control_variate: bool = False,
        target_stderr: float | None = None,
        chunk_size: float | None = None,
        backend: Backend = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        method: Any = None,
        progress: bool = False,
        distributed: bool = True,
    ) -> None:
        if n_paths is None:
            n_paths = _DEFAULT_PATHS if target_stderr is None else _DEFAULT_LIMIT
        self.n_paths = len(path_range(as_count("n_paths", n_paths, 4 if antithetic else 2)))
        self.seed = None if seed is None else resolve_seed(seed)
        self.antithetic, self.sobol, self.control_variate = antithetic, sobol, control_variate
        self.replicates = as_count("replicates", replicates, 2)
        if target_stderr is not None:
            as_finite("target_stderr", target_stderr, constraints.positive)
        self.target_stderr = target_stderr
        self.chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        check_choice("backend", backend, ("auto", "torch", "fused"))
        check_tolerance(tolerance)
        self.backend, self.tolerance, self.method = backend, tolerance, method
        self.progress, self.distributed = progress, distributed
        if sobol and self.n_paths > self.replicates * 2**30:
            raise ValueError(f"Sobol points allow 2^30 paths a replicate, but n_paths is {self.n_paths:,}.")

    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        estimator = Estimator(as_book(contract), model._prepared(), self._seeded(), self.n_paths)
        # A rank's backward pass would see only its own paths, so with a gradient every rank runs them all.
        ranks = Ranks(self.distributed and not estimator.has_gradient)
        ranks.check_same_job(estimator.pilot, self.n_paths)
        value, stderr, n_paths = self._run(estimator, ranks)
        if not (value.isfinite().all() and stderr.isfinite().all()):
            raise ValueError("The payoff is NaN or overflows on some paths. Check the payoff and the model's scale.")
        value, stderr = value.to(model.device), stderr.to(model.device)
        if isinstance(contract, PathContract):
            shape = (*model.batch_shape, *contract.shape)
            return PriceResult(value[..., :-1].reshape(shape), stderr[..., :-1].reshape(shape), n_paths)
        total = PriceResult(value[..., -1], stderr[..., -1], n_paths)
        return BookResult(value[..., :-1], stderr[..., :-1], n_paths, total=total)

    def _seeded(self) -> "MonteCarlo":
        """A copy with a seed, which all the ranks agree on."""
        engine = copy.copy(self)
        if engine.seed is None:
            engine.seed = Ranks(self.distributed).gather(resolve_seed(None))[0]
        return engine

    def _each(self, n_paths: float, replicates: int) -> int:
        """Paths in each replicate, for at least that many in all."""
        each = max(math.ceil(n_paths / replicates), 2)
        return 1 << (each - 1).bit_length() if self.sobol else each + self.antithetic * (each % 2)

    def _run(self, estimator: Estimator, ranks: Ranks) -> tuple[Tensor, Tensor, int]:
        replicates = self.replicates if self.sobol else 1
        limit = self._each(self.n_paths, replicates)
        goal = limit if self.target_stderr is None else min(self._each(_FIRST_ROUND, replicates), limit)
        is_long = estimator.has_gradient and limit * replicates > estimator.chunk_size
        sums_of = recomputed(estimator.sums) if is_long else estimator.sums
        zero = estimator.pilot.new_zeros(
            5 if self.control_variate else 2, *estimator.pilot.shape[:-2], len(estimator.quantities) + 1
        )
        sums, done = zero.expand(replicates, *zero.shape), 0
        with self._bar(ranks) as bar:
            while True:
                starts = range(done, goal, estimator.chunk_size)
                work = ranks.share(range(replicates * len(starts)))
                bar.total += len(work)
                added = [zero] * replicates
                for item in work:
                    replicate, first = item % replicates, starts[item // replicates]
                    paths = range(first, min(first + estimator.chunk_size, goal))
                    added[replicate] = added[replicate] + sums_of(replicate, paths)
                    bar.update()
                sums, done = sums + ranks.sum(torch.stack(added)), goal
                value, stderr = estimator.estimate(sums, done)
                excess = stderr[..., :-1].max().item() / (self.target_stderr or math.inf)
                if not excess > 1 or done == limit:
                    break
                growth = 2 if self.sobol else min(1.05 * excess**2, 16)
                goal = min(self._each(growth * done * replicates, replicates), limit)
        if excess > 1:
            warnings.warn(
                f"The standard error is still {stderr[..., :-1].max():.2g} after {done * replicates:,} paths, above "
                f"target_stderr={self.target_stderr:g}. Raise n_paths.",
                RuntimeWarning,
                stacklevel=4,
            )
        return value, stderr, done * replicates

    @contextmanager
    def _bar(self, ranks: Ranks) -> Iterator[Any]:
        from tqdm import tqdm

        with tqdm(total=0, unit="chunk", delay=1, leave=False, disable=not self.progress or ranks.rank > 0) as bar:
            yield bar


def as_book(contract: Contract) -> Book:
    if isinstance(contract, Book):
        return contract
    if not isinstance(contract, PathContract):
        raise ValueError(
            f"A {type(contract).__name__} has exercise decisions, so it has no payoff along a path. "
            "Use price with its default engine, whose result has its deltas too."
        )
    return Book([contract])
