"""Monte Carlo derivatives, as means over independent groups of paths whose spread gives their errors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc._common.threads import side_by_side
from torchfgmc.contracts.base import Holding
from torchfgmc.market import MarketModel
from torchfgmc.pricing.bumps import as_leaves, bumped, differentiable, jacobian, own_shape, shifted_curve
from torchfgmc.pricing.monte_carlo.deferred import DeferredTable
from torchfgmc.pricing.monte_carlo.estimator import Estimator
from torchfgmc.pricing.monte_carlo.means import PayoffsOnMeans
from torchfgmc.pricing.monte_carlo.ranks import Ranks
from torchfgmc.pricing.monte_carlo.settings import Settings

_GROUPS = 32
_FEW_PATHS = 4096
_RUNGS = 7  # bump sizes, each a third of the one before


class _Rung(NamedTuple):
    shift: Tensor
    up: Estimator
    down: Estimator


class SampledGreeks:
    """First derivatives are pathwise where that is sound. The rest are differences on common random numbers."""

    def __init__(
        self, holding: Holding, total_only: bool, model: MarketModel, settings: Settings, n_paths: int
    ) -> None:
        self._holding, self._total_only, self._model, self._n_paths = holding, total_only, model, n_paths
        self._settings = settings._replace(
            control_variate=False, backend="torch" if settings.backend == "torch" else "auto"
        )
        self._groups = settings.replicates if settings.sobol else _GROUPS
        self._each = settings.paths_each(n_paths, self._groups)
        self._ranks = Ranks(settings.distributed)
        self._base = self._estimator(model)
        self._dynamics = self._base.valuation.dynamics
        has_hidden_jumps = any(contract.has_hidden_jumps for contract in holding.contracts)
        self.method = "differences" if has_hidden_jumps or self._base.sampler.has_gap() else "pathwise"

        self._pilot_states = self._base.pilot_states()
        self._pilot_prices = self._base.valuation.prices(self._pilot_states)
        self._share = 1.5 * n_paths**-0.2  # of a standard deviation: a bump's bias then stays below its noise

    def derivatives(self) -> tuple[dict[str, Tensor], list[Tensor], tuple[Tensor, Tensor] | None]:
        """``[groups, *batch, columns, ...]`` for each parameter, and the second derivative in each curve.

        Last come the value and its error, if they were had from the same paths on the way.
        """
        ladders = [self._ladder(commodity) for commodity in range(len(self._model.curves))]
        if self.method == "pathwise" and (found := self._in_one_pass(ladders)) is not None:
            return found
        second = [self._gamma(*ladder) for ladder in ladders]
        if self.method == "pathwise":
            return self._pathwise(), second, None
        share = self._share / 2 / 3 ** max(int(chosen.max()) for _, chosen in ladders)
        return {name: self._differences(name, share) for name in differentiable(self._model)}, second, None

    def _estimator(self, model: MarketModel) -> Estimator:
        return Estimator(self._holding, model.prepare(validate=False), self._settings, self._n_paths)

    def _payoffs(self, estimator: Estimator, states: Sequence[Tensor]) -> Tensor:
        payoffs = estimator.valuation.payoffs(estimator.valuation.prices(states))
        return (payoffs @ estimator.quantities)[..., None] if self._total_only else payoffs

    def _group_paths(self, group: int) -> tuple[int, range]:
        replicate, first = (group, 0) if self._settings.sobol else (0, group * self._each)
        return replicate, range(first, first + self._each)

    def _group_means(
        self, sums: Callable[[int, range], Tensor], chunk_size: int | None = None, in_parallel: bool = False
    ) -> Tensor:
        size = chunk_size or self._base.chunk_size

        def mean_of(group: int) -> Tensor:
            replicate, paths = self._group_paths(group)
            parts = (sums(replicate, paths[i : i + size]) for i in range(0, len(paths), size))
            return sum(parts, next(parts)) / len(paths)

        groups = self._ranks.share(range(self._groups))
        means = dict(zip(groups, side_by_side(mean_of, groups) if in_parallel else map(mean_of, groups), strict=True))
        if self._ranks.is_shared:
            means = self._ranks.merged({group: mean.cpu() for group, mean in means.items()})
        return torch.stack([means[group] for group in range(self._groups)]).cpu()

    def _states_of(self, estimator: Estimator) -> Callable[[int, range], Sequence[Tensor]] | None:
        """Few paths on a device cost only their launches, so there the groups are cut from one draw."""
        n_paths = self._groups * self._each
        is_on_cpu = self._dynamics.path_device == CPU
        if is_on_cpu or self._settings.sobol or n_paths > min(_FEW_PATHS, estimator.chunk_size):
            return None
        states = estimator.states(0, range(n_paths))
        return lambda _, paths: [state[..., paths.start : paths.stop, :] for state in states]

    @cached_property
    def _tracked(self) -> tuple[MarketModel, Estimator]:
        with torch.enable_grad():
            model = as_leaves(self._model)
            return model, self._estimator(model)

    @cached_property
    def _leaves(self) -> dict[str, Tensor]:
        return differentiable(self._tracked[0])

    def _slopes(self, payoffs: Tensor, **more_leaves: Tensor) -> Tensor:
        """``[*batch, columns, parameters]``, summed over the paths."""
        estimator = self._tracked[1]
        held = (payoffs @ estimator.quantities)[..., None] if self._total_only else payoffs
        parts = jacobian(held.sum(-2), self._leaves | more_leaves).values()
        return torch.cat([part.reshape(*part.shape[: held.ndim - 1], -1) for part in parts], -1)

    def _by_parameter(self, slopes: Tensor) -> dict[str, Tensor]:
        shapes = {name: own_shape(self._model, name) for name in differentiable(self._model)}
        parts = zip(shapes.items(), slopes.split([shape.numel() for shape in shapes.values()], -1), strict=True)
        return {name: part.reshape((*part.shape[:-1], *shape)) for (name, shape), part in parts}

    @torch.enable_grad()
    def _pathwise(self) -> dict[str, Tensor]:
        estimator = self._tracked[1]
        valuation = estimator.valuation
        drawn = self._states_of(estimator)

        def sums(replicate: int, paths: range) -> Tensor:
            if drawn:
                return self._slopes(valuation.payoffs(valuation.prices(drawn(replicate, paths))))
            return self._slopes(valuation.payoffs(estimator.prices(replicate, paths, first_order=True)))

        return self._by_parameter(self._group_means(sums, estimator.chunk_size))

    @torch.enable_grad()
    def _in_one_pass(self, ladders: list[tuple[list[_Rung], Tensor]]) -> Any:
        """For one option on a mean, the kernel sums the fixings under the curve and its two shifts at once."""
        estimator, (rungs, chosen) = self._tracked[1], ladders[0]
        means = PayoffsOnMeans.of(estimator.valuation, estimator.readout, most_columns=1)
        if means is None or len(ladders) > 1 or estimator.read(means.readout, 0, range(1), True) is None:
            return None
        shift, *shifted = rungs[int(chosen)]
        variants = [PayoffsOnMeans.of(one.valuation, one.readout) for one in shifted]
        readout = means.readout
        levels = torch.cat([one.readout.level for one in variants if one])
        readout, added = readout.with_sums_at(levels)
        table = DeferredTable(estimator.sampler)

        def sums(replicate: int, paths: range) -> Tensor:
            totals: Any = estimator.read(readout, replicate, paths, first_order=True)
            payoffs = means.payoffs(totals[:, :1])
            slopes = self._slopes(payoffs, of_the_table=table.leaf)
            with torch.no_grad():
                moved = totals[:, -len(added) :] + added
                up, down = (one.payoffs(moved[:, i, None]).sum() for i, one in enumerate(variants) if one)
                moments = self._base.moments(payoffs)
                gamma = (
                    (up + down - 2 * payoffs.sum()) / shift**2 * (estimator.quantities[0] if self._total_only else 1)
                )
            return torch.cat([moments.flatten(), gamma.reshape(1), slopes[0]])

        found = self._group_means(sums, in_parallel=self._each >= _FEW_PATHS and not self._settings.sobol)
        moments = found[:, :4].reshape(-1, 2, 2) * self._each
        estimate = None
        if self._groups * self._each == self._n_paths:
            each = self._each if self._settings.sobol else self._n_paths
            estimate = self._base.estimate(moments if self._settings.sobol else moments.sum(0, keepdim=True), each)
        slopes, of_leaf = found[:, 5:].tensor_split([found.shape[1] - 5 - table.leaf.numel()], 1)
        slopes = slopes + table.slopes(of_leaf, list(self._leaves.values()))
        return self._by_parameter(slopes[:, None]), [found[:, 4:5]], estimate

    def _curvature(self, rung: _Rung, states: Sequence[Tensor]) -> Tensor:
        payoffs = (
            self._payoffs(rung.up, states) + self._payoffs(rung.down, states) - 2 * self._payoffs(self._base, states)
        )
        return payoffs / rung.shift[..., None, None].to(payoffs) ** 2

    def _ladder(self, commodity: int) -> tuple[list[_Rung], Tensor]:
        """Ever narrower shifts of a curve, and for each column the widest in which few paths meet a kink or a jump."""
        model = self._model
        curve = self._model.curves[commodity].prices
        spread = torch.stack([prices.std(-2).mean(-1) for prices in self._pilot_prices.values()]).amin(0).cpu()
        widest = (self._share * spread).maximum(1e-6 * curve.abs().amax(-1)).clamp(min=1e-12)
        widest = widest.minimum((curve.amin(-1) - self._dynamics.series[commodity].link.floor) / 4)
        n_payments = sum(position.discount.shape[-1] for position in self._base.valuation.positions)
        chosen = torch.zeros((), dtype=torch.long, device=CPU)
        rungs = []
        for rung in range(_RUNGS):
            shift = widest / 3**rung
            up, down = (self._estimator(shifted_curve(model, commodity, sign * shift)) for sign in (1, -1))
            rungs.append(_Rung(shift, up, down))
            size = self._curvature(rungs[-1], self._pilot_states).abs().cpu()
            kinked = size > (0.01 * size.amax(-2, keepdim=True)).maximum(1e-6 * 3**rung / widest[..., None, None])
            crowded = (chosen == rung) & (kinked.to(size.dtype).mean(-2) > 1.5 * self._share * n_payments)
            chosen = chosen + crowded * (rung < _RUNGS - 1)
            if not crowded.any():
                break
        return rungs, chosen

    def _gamma(self, rungs: list[_Rung], chosen: Tensor) -> Tensor:
        used = {i: (chosen == i).to(self._dynamics.path_device) for i in chosen.unique().tolist()}
        draw = self._states_of(self._base) or self._base.states

        def sums(replicate: int, paths: range) -> Tensor:
            states = draw(replicate, paths)
            parts = [self._curvature(rungs[i], states).sum(-2) * is_used for i, is_used in used.items()]
            return sum(parts[1:], parts[0])

        return self._group_means(sums)

    def _differences(self, name: str, share: float) -> Tensor:
        shape = own_shape(self._model, name)
        directions = torch.eye(shape.numel(), dtype=torch.float64, device=self._dynamics.device)
        slopes = torch.stack([self._difference(name, direction.reshape(shape), share) for direction in directions], -1)
        return slopes.reshape((*slopes.shape[:-1], *shape))

    def _difference(self, name: str, direction: Tensor, share: float) -> Tensor:
        """The bump moves the prices by ``share`` of their spread, and is one-sided at the edge of a range."""
        model = self._model
        value = (model.named_parameters()[name] * direction).reshape(*model.batch_shapes()[name], -1).sum(-1).abs()
        scale = torch.where(value > 0, value, 1.0).expand(model.batch_shape)

        def variant(step: Tensor) -> Estimator:
            return self._estimator(bumped(model, name, step[(..., *[None] * direction.ndim)] * direction))

        trial = variant(1e-5 * scale)
        moved = trial.valuation.prices(trial.pilot_states())
        movement = [
            (moved[key] - prices).abs().mean((-2, -1)) / prices.std(-2).mean(-1).clamp(min=1e-300)
            for key, prices in self._pilot_prices.items()
        ]
        step = scale * (1e-5 * share / torch.stack(movement).amax(0).cpu()).clamp(1e-6, 0.03)
        try:
            stencil = [(0.5, variant(step)), (-0.5, variant(-step))]
        except ValueError:
            stencil = [(-1.5, self._base), (2.0, variant(step)), (-0.5, variant(2 * step))]

        def sums(replicate: int, paths: range) -> Tensor:
            parts = [weight * self._payoffs(one, one.states(replicate, paths)).sum(-2) for weight, one in stencil]
            return sum(parts[1:], parts[0]) / step[..., None].to(parts[0])

        return self._group_means(sums)
