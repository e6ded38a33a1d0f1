"""A surrogate for any model and any contract with a payoff along a path."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchfgmc._common.checks import as_count, as_finite, broadcast_shapes, check_keys
from torchfgmc._common.parameters import CPU, Value
from torchfgmc.contracts import Contract, Option
from torchfgmc.io.spec import from_spec, is_storable
from torchfgmc.learn.base import perceptron
from torchfgmc.learn.ranges import Ranges
from torchfgmc.learn.surrogate.base import DifferentialModule
from torchfgmc.learn.surrogate.labels import Labels
from torchfgmc.market import MarketModel
from torchfgmc.pricing import MonteCarlo, price
from torchfgmc.pricing.fixings import holding_of
from torchfgmc.pricing.gradients import SmoothedStep
from torchfgmc.pricing.valuation import Valuation
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import SobolUniforms, Uniforms

_STRIKES = 8  # priced on each model's paths
_CHUNK_VALUES = 2**20
_TOLERANCE = 1e-6


class ContractBox:
    """Ranges of a model's parameters, and last of an option's ``strike``, if that varies."""

    def __init__(self, market: MarketModel, contract: Contract, ranges: Any) -> None:
        given = dict(ranges.ranges() if hasattr(ranges, "ranges") else ranges)
        strikes = given.pop("strike", None)
        self.market = market.detached().to(CPU)
        self.contract = contract
        self.ranges = Ranges(market.detached().to(CPU), given)
        self.names = list(self.ranges.names)
        self.bounds = self.ranges.bounds
        self.given = dict(self.ranges.given)
        self.n_parameters, self.n_contracts = len(self.names), 1
        if strikes is not None:
            ends = as_finite("strike", strikes)
            if not isinstance(contract, Option) or ends.shape != (2,) or ends[0] >= ends[1]:
                raise ValueError(f"The range of strike must be [low, high], for an option, but got {strikes!r:.60}.")
            self.names = [*self.names, "strike"]
            self.bounds = torch.cat([self.bounds, ends[:, None]], 1)
            self.given["strike"], self.n_contracts = ends.tolist(), _STRIKES
        # Without a promise that the payoff has no hidden jumps, its pathwise derivatives may be wrong.
        self.has_derivatives = not any(part.has_hidden_jumps for part in holding_of(contract).contracts)

    def points(self, count: int, seed: int, stream: int) -> Tensor:
        """``[models, contracts, names]``."""
        models = self.ranges.draw(count, seed, stream)[:, None].expand(-1, self.n_contracts, -1)
        if self.n_contracts == 1:
            return models
        # Models that are labelled together share their strikes.
        shifts = Uniforms(seed, stream)(1, range(-(-count // 16)), range(1), CPU).T.repeat_interleave(16, 0)[:count]
        shares = (torch.arange(_STRIKES, device=CPU) + shifts) / _STRIKES
        return torch.cat([models, torch.lerp(self.bounds[0, -1], self.bounds[1, -1], shares)[..., None]], -1)

    def contract_at(self, strikes: Tensor) -> Contract:
        contract = copy.copy(self.contract)
        if self.n_contracts > 1:
            contract.strike = strikes
        return contract

    def label(self, points: Tensor, uniforms: SobolUniforms, n_paths: int, with_gradients: bool) -> Labels:
        with_gradients = with_gradients and self.has_derivatives
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradients):
            values = points[:, 0, : self.n_parameters].clone().requires_grad_(with_gradients)
            holding = holding_of(self.contract_at(points[0, :, -1].clone()))
            dynamics = self.ranges.model_at(values).to(points.device).prepare()
            valuation = Valuation(holding.contracts, dynamics)
            valuation.bound_heavy_tails()
            for position in valuation.positions:
                position.step = position.step if position.contract.is_continuous else SmoothedStep(n_paths)
            sampler = dynamics.sampler(valuation.grid, _TOLERANCE)
            uniforms = SobolUniforms(uniforms.seed, uniforms.stream, n_factors=dynamics.n_states)
            quantities = holding.quantities.repeat_interleave(torch.tensor(valuation.widths, device=CPU)).to(values)
            size = max(_CHUNK_VALUES // valuation.values_per_path(with_gradients), 256)
            total = values.new_zeros(points.shape[:2])
            gradients = torch.zeros_like(values)
            for paths in (range(n_paths)[first : first + size] for first in range(0, n_paths, size)):
                sums = valuation.payoffs(valuation.prices(sampler.draw(uniforms, paths))).sum(1) * quantities / n_paths
                sums = sums if self.n_contracts > 1 else sums.sum(1, keepdim=True)
                if sums.requires_grad:
                    gradients += torch.autograd.grad(sums.mean(1).sum(), values, retain_graph=True)[0]
                total += sums.detach()
        return Labels(points, total, total[:, :0], gradients if with_gradients else gradients[:, :0])


class ContractSurrogate(DifferentialModule):
    """Prices one contract under any of our models, over ranges of named parameters and of the curve's buckets.

    Args:
        market: The model. What ``ranges`` does not name stays as it is here.
        contract: Any contract with a payoff along a path, or a ``Book`` of them.
        ranges: ``[low, high]`` for some of ``market.named_parameters()``. 'forward_curve.prices' lets each bucket vary,
            'forward_curve.prices[2]' one of them, and 'strike' an option's strike.
        width, depth, learning_rate: Of the perceptron, and of its training.
        network: Your own module, from ``[n, len(names)]`` to ``[n, 1]``.

    >>> import torchfgmc as fg
    >>> market = fg.SpotModel(fg.GaussianOU(4, 1), ([0.0, 1.0], [30.0, 32.0]))
    >>> ranges = {"sigma": [0.5, 1.2], "forward_curve.prices": [25, 40], "strike": [25, 35]}
    >>> surrogate = fg.ContractSurrogate(market, fg.Asian(30.0, [0.5, 1.0]), ranges)
    >>> surrogate.names
    ['sigma', 'forward_curve.prices[0]', 'forward_curve.prices[1]', 'strike']
    >>> surrogate.price({"forward_curve.prices": [31.0, 35.0], "strike": [28.0, 30.0, 32.0]}).shape
    torch.Size([3])
    """

    box: ContractBox
    level: Tensor

    def __init__(
        self,
        market: MarketModel,
        contract: Contract,
        ranges: Any,
        width: int = 64,
        depth: int = 3,
        network: nn.Module | None = None,
        learning_rate: float = 3e-3,
    ) -> None:
        market, contract = from_spec(market), from_spec(contract)
        if not isinstance(market, MarketModel) or market.batch_shape or not isinstance(contract, Contract):
            raise ValueError(f"Give one market model and a contract, not {market!r:.60} and {contract!r:.60}.")
        if not isinstance(ranges, Mapping) and not hasattr(ranges, "ranges"):
            raise ValueError(f"ranges must be like {{'sigma': [0.5, 2.0]}}, or a fit, but got {ranges!r:.80}.")
        box = ContractBox(market, contract, ranges)
        arguments = {"market": market, "ranges": box.given, "width": width, "depth": depth}
        super().__init__(box, learning_rate, arguments | ({"contract": contract} if is_storable(contract) else {}))
        self._unit = box.market.curves[0].prices.abs().mean().item()
        sizes = as_count("width", width, most=2**14), as_count("depth", depth, most=64)
        self.network = perceptron(len(self.names), 1, *sizes) if network is None else network
        pilot = box.label(box.points(16, 0, Stream.FITTING), SobolUniforms(0, Stream.FITTING), 512, False).prices
        self.register_buffer("level", torch.stack([pilot.mean(), pilot.std().clamp(min=1e-6 * self._unit)]).float())
        self.values_at(self.bounds)  # sizes any lazy layers

    def values_at(self, points: Tensor) -> Tensor:
        outputs = self.network(self.scaled(points).flatten(0, -2)).reshape(points.shape[:-1])
        return (self.level[0] + self.level[1] * outputs).to(points.dtype)

    def price(self, values: Mapping[str, Value] | None = None) -> Tensor:
        """The present value. ``values`` has some of ``names``, or a whole parameter; they broadcast.

        What it leaves out is as in the model and the contract.
        """
        points = self._points(values or {})
        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad):
            return self(points[None])[0]

    def greeks(self, values: Mapping[str, Value] | None = None) -> dict[str, Tensor]:
        """The 'price', and its derivative in each of ``names``, for the arguments of ``price``."""
        with torch.inference_mode(False), torch.enable_grad():
            points = self._points(values or {}).detach().clone().requires_grad_()
            value = self(points[None])[0]
            (slopes,) = torch.autograd.grad(value.sum(), points)
        return {"price": value.detach(), **dict(zip(self.names, slopes.unbind(-1), strict=True))}

    def _points(self, values: Mapping[str, Value]) -> Tensor:
        wholes = {name.partition("[")[0] for name in self.names}
        check_keys("This surrogate", values, [*self.names, *sorted(wholes - set(self.names))])
        own, columns = self.box.market.named_parameters(), {}
        for name in self.names:
            whole, _, entry = name.rstrip("]").partition("[")
            if name in values:
                columns[name] = as_finite(name, values[name])
            elif entry:
                given = as_finite(whole, values.get(whole, own[whole].flatten()))
                if given.shape[-1:] != (own[whole].numel(),):
                    raise ValueError(
                        f"{whole} must end in {own[whole].numel()} values, but has shape {list(given.shape)}."
                    )
                columns[name] = given[..., int(entry)]
            elif name == "strike":
                columns[name] = self.box.contract.strike  # type: ignore[attr-defined]
            else:
                columns[name] = own[name].squeeze() if name in own else own[f"{name}.prices"].mean()
        shape = broadcast_shapes({name: column.shape for name, column in columns.items()})
        return torch.stack([self.placed(column).expand(shape) for column in columns.values()], -1)

    def by_monte_carlo(self, point: Tensor, error: float) -> Any:
        box = self.box
        engine = MonteCarlo(seed=0, sobol=True, target_stderr=error, distributed=False)
        return price(box.contract_at(point[-1]), box.ranges.model_at(point[: box.n_parameters]), engine)
