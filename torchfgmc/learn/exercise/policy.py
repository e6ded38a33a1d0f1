"""The LightningModule that learns when to exercise."""

import torch
from torch import Tensor, nn

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import float64_device
from torchfgmc.contracts.exercise import ExerciseContract
from torchfgmc.io.spec import from_spec
from torchfgmc.learn.base import Evaluation, TrainedModule, perceptron
from torchfgmc.learn.data import PathDataModule
from torchfgmc.learn.exercise.evaluation import Run, evaluate
from torchfgmc.market import MarketModel, MarketPaths, Underlying
from torchfgmc.pricing.exercise.problem import ExerciseProblem

_OVERSHOOT = 0.02  # lets a target reach its bounds at a finite output
_TABLE_SPEED = 3.0  # the tables' entries are each seen by one date only, so they take larger steps than the network


class ExercisePolicy(TrainedModule):
    """Learns to run a ``Swing`` or a ``Storage`` for the most expected discounted cash.

    From the date and the factors, a network names the level to fill up to and the level to empty down to. The holder
    moves towards them as far as the terms allow, so any weights, trained or not, keep every constraint.

    Args:
        market: The model, with any number of factors.
        contract: The swing or storage.
        width, depth: Of the perceptron.

    >>> import torchfgmc as fg
    >>> market = fg.SpotModel(fg.GaussianOU(4, 1), 30.0)
    >>> policy = fg.ExercisePolicy(market, fg.Swing(30.0, [0.25, 0.5, 0.75], min_rights=2, max_rights=2))
    >>> volumes = policy(policy.datamodule(batch_size=4).batch("test", 0))
    >>> volumes.shape, volumes.sum(1).round(decimals=9).tolist()
    (torch.Size([4, 3]), [2.0, 2.0, 2.0, 2.0])
    """

    calendar: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        market: MarketModel,
        contract: ExerciseContract,
        width: int = 32,
        depth: int = 2,
        learning_rate: float = 1e-2,
    ) -> None:
        market, contract = from_spec(market), from_spec(contract)
        if not isinstance(market, MarketModel):
            raise ValueError(f"market must be a market model, such as SpotModel(process), but got {market!r}.")
        self.market, self.contract = market.detached().to("cpu"), contract
        self._problem = problem = ExerciseProblem.of(contract, self.market)
        super().__init__(learning_rate, {"market": market, "contract": contract, "width": width, "depth": depth})

        terms, dynamics = problem.terms, self.market.prepare()
        self._commodity = dynamics.commodity(terms.commodity)
        left = torch.linspace(1, 0, len(terms), dtype=torch.float64, device="cpu")
        prices = problem.forward * problem.discount
        columns = torch.stack([left, left.sqrt(), terms.lower[1:], terms.upper[1:], prices], 1)
        spread = columns.std(0, correction=0).maximum(1e-3 * columns.abs().amax(0)).clamp(min=1e-12)
        self.register_buffer("calendar", ((columns - columns.mean(0)) / spread).float())

        means, variances = (torch.stack(moments, 1) for moments in dynamics.state_moments(terms.times))
        deviations = variances.amax(0).sqrt().clamp(min=1e-12)
        self.register_buffer("centre", means.float())
        self.register_buffer("spread", deviations.float())

        n_inputs, n_outputs = columns.shape[1] + dynamics.n_states, len(terms.triggers)
        self.network = perceptron(n_inputs, n_outputs, as_count("width", width), as_count("depth", depth))
        # A line in the factors for each date carries the calendar's detail. It starts by buying low and selling high.
        exposures = (
            torch.stack(torch.broadcast_tensors(*dynamics.loadings(terms.times, self._commodity)), 1) * deviations
        )
        slopes = terms.up.spot.sign()[:, None] * exposures / exposures.norm(dim=1, keepdim=True).clamp(min=1e-12)
        self.slopes = nn.Parameter(slopes.float() / _TABLE_SPEED)
        self.offsets = nn.Parameter(self.slopes.new_zeros(len(terms)))

    def datamodule(
        self,
        *,
        batch_size: float = 256,
        steps_per_epoch: float = 100,
        seed: int | None = 0,
        num_workers: int = 0,
        val_steps: float = 10,
        test_steps: float = 10,
        instruments: list[Underlying] | None = None,
        dtype: torch.dtype | str = torch.float64,
    ) -> PathDataModule:
        """Paths of the model at the times that the contract needs. The keywords are those of ``PathDataModule``."""
        return PathDataModule(
            self.market, self._problem.terms.times, batch_size, steps_per_epoch, seed, num_workers,
            val_steps, test_steps, instruments, factors=True, dtype=dtype,
        )  # fmt: skip

    def _targets(self, factors: Tensor) -> Tensor:
        """``[paths, times, decisions]``, as shares of the range of levels: to fill up to, and to empty down to."""
        state = torch.asinh((factors.to(self.centre) - self.centre) / self.spread)
        outputs = self.network(torch.cat([self.calendar.expand(len(state), -1, -1), state], -1))
        fill = outputs[..., :1] + _TABLE_SPEED * (self.offsets + (self.slopes * state).sum(-1))[..., None]
        logits = torch.cat([fill, fill + nn.functional.softplus(outputs[..., 1:] - 1)], -1)
        return (1 + 2 * _OVERSHOOT) * torch.sigmoid(logits) - _OVERSHOOT

    def _levels(self, paths: MarketPaths) -> Tensor:
        """``[paths, times + 1]`` in float64, so that rounding does not break a limit."""
        device = float64_device(self.device)
        terms, expected = self._problem.terms.to(device), (*self.centre.shape,)
        if paths.factors.shape[1:] != expected or not torch.allclose(paths.times.cpu().double(), terms.times):
            raise ValueError(
                f"The paths must be at the contract's {expected[0]} times, with {expected[1]} factors, but their "
                f"factors are {list(paths.factors.shape)}. Make them with market.simulate_market(contract.times, ...)."
            )
        shares = self._targets(paths.factors).to(device).double()
        targets = torch.lerp(terms.lower[1:, None], terms.upper[1:, None], shares).permute(2, 1, 0).contiguous()
        levels = [terms.lower[0].expand(len(shares))]
        for t, (fill, *empty) in enumerate(zip(*(target.unbind() for target in targets), strict=True)):
            wanted = _clamp(levels[-1], fill, empty[0]) if empty else fill
            levels.append(_clamp(wanted, *terms.reach(t, levels[-1])))
        return torch.stack(levels, 1)

    def forward(self, paths: MarketPaths) -> Tensor:
        """The volumes ``[paths, times]`` that a swing takes, or that a storage injects (negative: withdraws)."""
        levels = self._levels(paths)
        return levels.diff() + self._problem.terms.base.to(levels.device)

    def cash(self, paths: MarketPaths) -> Tensor:
        """Each path's discounted cash, ``[paths]``."""
        return self._cash(paths, self._levels(paths))

    def _cash(self, paths: MarketPaths, levels: Tensor) -> Tensor:
        terms, discount = self._problem.terms.to(levels.device), self._problem.discount.to(levels.device)
        spot = paths.spot[..., self._commodity] if self.market.commodities else paths.spot
        spot, last = spot.to(levels), levels[:, -1]
        exposure, fixed = terms.flows(slice(None), levels[:, :-1], levels[:, 1:])
        settlement = terms.end_spot * last * spot[:, -1] + terms.end_cash(last)
        return (exposure * spot + fixed) @ discount + settlement * discount[-1]

    def loss(self, batch: MarketPaths) -> Tensor:
        return -self.cash(batch).mean()

    def evaluate(self, datamodule: PathDataModule) -> Evaluation:
        """The value on the test paths, beside that of dynamic programming where the model allows it."""

        def run(number: int) -> Run:
            paths = datamodule.batch("test", number)
            levels = self._levels(paths)
            return Run(self._cash(paths, levels), levels)

        return evaluate(map(run, range(datamodule.test_steps)), self._problem.terms, self.contract, self.market)


def _clamp(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Unlike ``torch.clamp``, it keeps the gradient where the two bounds are equal."""
    return torch.where(x < low, low, torch.where(x > high, high, x))
