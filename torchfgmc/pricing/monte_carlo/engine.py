"""The Monte Carlo engine."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.checks import as_count, as_finite
from torchfgmc._common.parameters import Device, delivered
from torchfgmc.contracts import PPA, Contract
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, check_tolerance
from torchfgmc.market import MarketModel
from torchfgmc.pricing.engine import HAS_DECISIONS, BookResult, Derivatives, Engine, PriceResult, device_name, headline
from torchfgmc.pricing.fixings import holding_of
from torchfgmc.pricing.gradients import recomputed
from torchfgmc.pricing.monte_carlo.estimator import Estimator
from torchfgmc.pricing.monte_carlo.ppa_estimator import PPAEstimator
from torchfgmc.pricing.monte_carlo.ranks import Ranks
from torchfgmc.pricing.monte_carlo.sampled_greeks import SampledGreeks
from torchfgmc.pricing.monte_carlo.settings import Settings
from torchfgmc.pricing.valuation import check_finite
from torchfgmc.processes.options import path_range
from torchfgmc.sampling.backends import Backend, check_backend
from torchfgmc.sampling.uniforms import resolve_seed

_DEFAULT_PATHS = 10**6
_DEFAULT_LIMIT = 10**9
_PPA_VALUES, _FEWEST_PPA_PATHS, _MOST_PPA_PATHS = 2 * 10**7, 1000, 10_000  # the values are over all the paths
_LONG_RUN = 100  # hours or decisions on each of the default paths, from which they take a minute or so
_FIRST_ROUND = 2**15
_NOISY = 0.02  # of a value: with a smaller standard error, it is not checked against its bound


def warn_of_a_long_run(n_paths: int, contracts: Iterable[Contract], model: MarketModel, n_decisions: int = 0) -> None:
    """If the default number of paths, which suits an option, meets PPAs or an asset."""
    if n_paths != _DEFAULT_PATHS:
        return
    n_steps = n_decisions + sum(len(model.timeline.with_past(one.times)) for one in contracts if isinstance(one, PPA))
    if n_steps > _LONG_RUN:
        warnings.warn(
            f"n_paths is {n_paths:,}, as by default, and each path has {n_steps:,} deliveries or decisions, so this "
            "may take minutes or hours. Give n_paths=5000, which is enough for most uses.",
            stacklevel=3,
        )


class MonteCarlo(Engine):
    """Prices any path contract, or a book of them, in chunks of flat memory.

    Args:
        n_paths: 10^6 by default; where no engine is named, a PPA takes 1,000 to 10,000. With ``target_stderr`` it is
            the most to use, 10^9 by default.
        seed: From 0 to 2^64 - 1; None draws one from torch's generator at each use.
        antithetic: Pair each path with its mirror image.
        sobol: Use scrambled Sobol points. The paths are rounded up to ``replicates`` times a power of two.
        replicates: How many independent scrambles give Sobol's standard error.
        control_variate: Use the geometric Asian as a control for each arithmetic one.
        target_stderr: Run until no price has a larger standard error than this.
        chunk_size: Paths at a time; by default, about 16 MB of them.
        backend, tolerance, method: As in ``simulate``.
        progress: Show a bar on runs of more than a second, in a terminal.
        distributed: Share the paths between the ranks, once torch.distributed has a process group.
        device: Where to draw the paths and put the results; by default, where the model is.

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
        device: Device | None = None,
    ) -> None:
        if n_paths is None:
            n_paths = _DEFAULT_PATHS if target_stderr is None else _DEFAULT_LIMIT
        self.n_paths = len(path_range(as_count("n_paths", n_paths, 4 if antithetic else 2)))
        self.seed = None if seed is None else resolve_seed(seed)
        self.antithetic, self.sobol, self.control_variate = antithetic, sobol, control_variate
        self.replicates = as_count("replicates", replicates, 2, most=2**16)
        if target_stderr is not None:
            as_finite("target_stderr", target_stderr, constraints.positive)
        self.target_stderr = target_stderr
        self.chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        check_backend(backend)
        check_tolerance(tolerance)
        self.backend, self.tolerance, self.method = backend, tolerance, method
        self.progress, self.distributed = progress, distributed
        self.device = device_name(device)
        if sobol and self.n_paths > self.replicates * 2**30:
            raise ValueError(f"Sobol points allow 2^30 paths a replicate, but n_paths is {self.n_paths:,}.")

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        return HAS_DECISIONS if contract.as_holding() is None else None

    def sized_for(self, contract: Contract, model: MarketModel) -> Self:
        """With fewer paths where there is a PPA, which is paid on every hour of each."""
        for one in holding_of(contract).contracts:
            if isinstance(one, PPA):
                fitting = round(_PPA_VALUES // len(model.timeline.with_past(one.times)), -3)
                self.n_paths = min(self.n_paths, max(fitting, _FEWEST_PPA_PATHS), _MOST_PPA_PATHS)
        return self

    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        warn_of_a_long_run(self.n_paths, holding_of(contract).contracts, model)
        if type(contract) is PPA and not model.batch_shape:
            return self._price_ppa(contract, self.placed(model), self._settings())
        return self._price(contract, self.placed(model), self._settings())

    def derivatives(self, contract: Contract, model: MarketModel) -> Derivatives:
        settings = self._settings()
        holding = holding_of(contract)
        warn_of_a_long_run(self.n_paths, holding.contracts, model)
        value = None
        if self.target_stderr is not None or self.control_variate:
            value = self._price(contract, model, settings)
        n_paths = (
            value.n_paths if value else settings.replicates * settings.paths_each(self.n_paths, settings.replicates)
        )
        sampled = SampledGreeks(holding, contract.is_book, model, settings, n_paths)
        first, second, estimate = sampled.derivatives()
        if value is None:  # the pass for the derivatives may have priced it too
            value = (
                self._price(contract, model, settings)
                if estimate is None
                else self._result(contract, model, *estimate, n_paths)
            )
        return Derivatives(headline(value), first, second, sampled.method)

    def _settings(self) -> Settings:
        return Settings(
            seed=Ranks(self.distributed).seed(self.seed),
            antithetic=self.antithetic,
            sobol=self.sobol,
            replicates=self.replicates if self.sobol else 1,
            control_variate=self.control_variate,
            chunk_size=self.chunk_size,
            backend=self.backend,
            tolerance=self.tolerance,
            method=self.method,
            distributed=self.distributed,
        )

    def _price(self, contract: Contract, model: MarketModel, settings: Settings) -> PriceResult:
        estimator = Estimator(holding_of(contract), model.prepare(), settings, self.n_paths)
        # A rank's backward pass would see only its own paths, so with a gradient every rank runs them all.
        ranks = Ranks(self.distributed and not estimator.has_gradient)
        ranks.check_same_job(estimator.pilot, self.n_paths)
        value, stderr, n_paths = self._run(estimator, settings, ranks)
        if (stderr > _NOISY * value.abs()).any():
            estimator.valuation.warn_of_values_above_bounds(value[..., :-1].detach())
        return self._result(contract, model, value, stderr, n_paths)

    def _price_ppa(self, ppa: PPA, model: MarketModel, settings: Settings) -> PriceResult:
        ranks = Ranks(self.distributed)
        settings = settings._replace(control_variate=False)  # it always has its own
        with torch.inference_mode(False), torch.enable_grad():
            estimator = PPAEstimator(ppa, model.on_host().detached(), settings, self.n_paths)
            ranks.check_same_job(estimator.pilot, self.n_paths)
            found = self._result(ppa, model, *self._run(estimator, settings, ranks))
        value = found.value
        if is_tracked(*model.named_parameters().values()):
            plain = self._price(ppa, model, settings).value
            value = value + (plain - plain.detach())
        return estimator.result(value, found.stderr, found.n_paths, ranks)

    @staticmethod
    def _result(contract: Contract, model: MarketModel, value: Tensor, stderr: Tensor, n_paths: int) -> PriceResult:
        check_finite(value + stderr)
        value = delivered(value, model.device)
        stderr = delivered(stderr, model.device)
        if contract.is_book:
            total = PriceResult(value[..., -1], stderr[..., -1], n_paths)
            return BookResult(value[..., :-1], stderr[..., :-1], n_paths, total=total)
        shape = (*model.batch_shape, *contract.shape)
        return PriceResult(value[..., :-1].reshape(shape), stderr[..., :-1].reshape(shape), n_paths)

    def _run(self, estimator: Estimator, settings: Settings, ranks: Ranks) -> tuple[Tensor, Tensor, int]:
        """Rounds of paths, until the target is met or the limit is reached."""
        replicates = settings.replicates
        limit = settings.paths_each(self.n_paths, replicates)
        first_round = _FEWEST_PPA_PATHS if isinstance(estimator, PPAEstimator) else _FIRST_ROUND
        goal = limit if self.target_stderr is None else min(settings.paths_each(first_round, replicates), limit)
        is_long = estimator.pilot.requires_grad and limit * replicates > estimator.chunk_size
        sums_of = recomputed(estimator.sums) if is_long else estimator.sums
        zero = estimator.pilot.new_zeros(
            5 if settings.control_variate else 2, *estimator.pilot.shape[:-2], len(estimator.quantities) + 1
        )
        sums = zero.expand(replicates, *zero.shape)
        done = 0
        with self._bar(ranks) as bar:
            while True:
                starts = range(done, goal, estimator.chunk_size)
                work = ranks.share(range(replicates * len(starts)))
                bar.total += len(work)
                added = [zero] * replicates
                for item in work:
                    replicate = item % replicates
                    first = starts[item // replicates]
                    paths = range(first, min(first + estimator.chunk_size, goal))
                    added[replicate] = added[replicate] + sums_of(replicate, paths)
                    bar.update()
                sums = sums + ranks.sum(torch.stack(added))
                done = goal
                value, stderr = estimator.estimate(sums, done)
                excess = stderr[..., :-1].max().item() / self.target_stderr if self.target_stderr else 0.0
                if not excess > 1 or done == limit:
                    break
                growth = 2 if self.sobol else min(1.05 * excess**2, 16)
                goal = min(settings.paths_each(growth * done * replicates, replicates), limit)
        if excess > 1:
            warnings.warn(
                f"The standard error is still {stderr[..., :-1].max():.2g} after {done * replicates:,} paths, above "
                f"target_stderr={self.target_stderr:g}. Raise n_paths.",
                RuntimeWarning,
                stacklevel=5,
            )
        return value, stderr, done * replicates

    @contextmanager
    def _bar(self, ranks: Ranks) -> Iterator[Any]:
        from tqdm import tqdm

        with tqdm(
            total=0, unit="chunk", delay=1, leave=False, disable=None if self.progress and not ranks.rank else True
        ) as bar:
            yield bar
