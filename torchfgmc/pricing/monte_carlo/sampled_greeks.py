"""Monte Carlo derivatives, as means over independent groups of paths whose spread gives their errors."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfgmc.contracts.base import Holding
from torchfgmc.market import MarketModel
from torchfgmc.pricing.bumps import as_leaves, bumped, differentiable, jacobian, own_shape, shifted_curve
from torchfgmc.pricing.monte_carlo.estimator import Estimator
from torchfgmc.pricing.monte_carlo.ranks import Ranks
from torchfgmc.pricing.monte_carlo.settings import Settings

_GROUPS = 32
_RUNGS = 7  # bump sizes, each a third of the one before


class SampledGreeks:
    """First derivatives are pathwise where that is sound. The rest are differences on common random numbers."""

    def __init__(
        self, holding: Holding, total_only: bool, model: MarketModel, settings: Settings, n_paths: int
    ) -> None:
        self._holding, self._total_only, self._model, self._n_paths = holding, total_only, model, n_paths
        self._settings = settings._replace(control_variate=False, backend="auto")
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

    def derivatives(self) -> tuple[dict[str, Tensor], list[Tensor]]:
        """``[groups, *batch, columns, ...]`` for each parameter, and the second derivative in each curve."""
        second, rungs = zip(*map(self._gamma, range(len(self._model.curves))), strict=True)
        if self.method == "pathwise":
            return self._pathwise(), list(second)
        share = self._share / 2 / 3 ** max(rungs)
        return {name: self._differences(name, share) for name in differentiable(self._model)}, list(second)

    def _estimator(self, model: MarketModel) -> Estimator:
        return Estimator(self._holding, model.prepare(validate=False), self._settings, self._n_paths)

    def _payoffs(self, estimator: Estimator, states: Sequence[Tensor]) -> Tensor:
        payoffs = estimator.valuation.payoffs(estimator.valuation.prices(states))
        return (payoffs @ estimator.quantities)[..., None] if self._total_only else payoffs

    def _group_means(self, sums: Callable[[int, range], Tensor], chunk_size: int | None = None) -> Tensor:
        size, means = chunk_size or self._base.chunk_size, {}
        for group in self._ranks.share(range(self._groups)):
            replicate, first = (group, 0) if self._settings.sobol else (0, group * self._each)
            paths = range(first, first + self._each)
            parts = (sums(replicate, paths[i : i + size]) for i in range(0, len(paths), size))
            means[group] = sum(parts, next(parts)) / len(paths)
        means = {group: mean for part in self._ranks.gather(means) for group, mean in part.items()}
        return torch.stack([means[group].to(self._dynamics.device) for group in range(self._groups)])

    @torch.enable_grad()
    def _pathwise(self) -> dict[str, Tensor]:
        model = as_leaves(self._model)
        estimator, leaves, ndim = self._estimator(model), differentiable(model), len(model.batch_shape) + 1

        def sums(replicate: int, paths: range) -> Tensor:
            parts = jacobian(self._payoffs(estimator, estimator.states(replicate, paths)).sum(-2), leaves).values()
            return torch.cat([part.reshape(*part.shape[:ndim], -1) for part in parts], -1)

        shapes = [own_shape(model, name) for name in leaves]
        parts = self._group_means(sums, estimator.chunk_size).split([shape.numel() for shape in shapes], -1)
        return {name: p.reshape((*p.shape[:-1], *shape)) for name, p, shape in zip(leaves, parts, shapes, strict=True)}

    def _gamma(self, commodity: int) -> tuple[Tensor, int]:
        """Each column takes the widest bump in which few paths meet a kink or a jump. Also gives the narrowest used."""
        model, curve = self._model, self._model.curves[commodity].prices
        spread = torch.stack([prices.std(-2).mean(-1) for prices in self._pilot_prices.values()]).amin(0)
        widest = (self._share * spread).maximum(1e-6 * curve.abs().amax(-1)).clamp(min=1e-12)
        if self._dynamics.form.is_exponential:
            widest = widest.minimum(curve.amin(-1) / 4)
        n_payments = sum(position.discount.shape[-1] for position in self._base.valuation.positions)

        def curvature(rung: int) -> Callable[[Sequence[Tensor]], Tensor]:
            shift = widest / 3**rung
            up, down = (self._estimator(shifted_curve(model, commodity, sign * shift)) for sign in (1, -1))
            return lambda x: (
                (self._payoffs(up, x) + self._payoffs(down, x) - 2 * self._payoffs(self._base, x))
                / shift[..., None, None] ** 2
            )

        chosen, ladder = torch.zeros((), dtype=torch.long, device=curve.device), []
        for rung in range(_RUNGS):
            ladder.append(curvature(rung))
            size = ladder[-1](self._pilot_states).abs()
            kinked = size > (0.01 * size.amax(-2, keepdim=True)).maximum(1e-6 * 3**rung / widest[..., None, None])
            crowded = (chosen == rung) & (kinked.to(size.dtype).mean(-2) > 1.5 * self._share * n_payments)
            chosen = chosen + crowded * (rung < _RUNGS - 1)
            if not crowded.any():
                break

        def sums(replicate: int, paths: range) -> Tensor:
            states = self._base.states(replicate, paths)
            parts = [ladder[rung](states).sum(-2) * (chosen == rung) for rung in chosen.unique().tolist()]
            return sum(parts[1:], parts[0])

        return self._group_means(sums), int(chosen.max())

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
        step = scale * (1e-5 * share / torch.stack(movement).amax(0)).clamp(1e-6, 0.03)
        try:
            stencil = [(0.5, variant(step)), (-0.5, variant(-step))]
        except ValueError:
            stencil = [(-1.5, self._base), (2.0, variant(step)), (-0.5, variant(2 * step))]

        def sums(replicate: int, paths: range) -> Tensor:
            parts = [weight * self._payoffs(one, one.states(replicate, paths)).sum(-2) for weight, one in stencil]
            return sum(parts[1:], parts[0]) / step[..., None]

        return self._group_means(sums)
