"""The LightningModule that learns a hedge."""

import warnings

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite
from torchfgmc.calendars.dates import Times
from torchfgmc.contracts import PathContract
from torchfgmc.io.spec import from_spec, is_storable
from torchfgmc.learn.base import Evaluation, TrainedModule
from torchfgmc.learn.data import PathDataModule
from torchfgmc.learn.hedging.baselines import Baselines
from torchfgmc.learn.hedging.evaluation import Judged, evaluate
from torchfgmc.learn.hedging.objectives import Objective, risk_measure
from torchfgmc.learn.hedging.policies import Policy, PolicyName
from torchfgmc.learn.hedging.problem import HedgingProblem, Scenario
from torchfgmc.market import MarketModel, MarketPaths, Underlying
from torchfgmc.sampling.streams import Stream

_PILOT_VALUES = 2**21


class Hedger(TrainedModule):
    """Learns to hedge one short contract with forwards or futures.

    Args:
        market: The model.
        contract: Any contract with a payoff along a path, and one strike.
        instruments: What may be traded.
        times: When, beside time 0; by default, at the contract's fixings.
        policy: 'memoryless' runs all dates at once. 'feedforward' and 'recurrent' see the previous position, and
            'band' learns a no-trade band.
        objective: 'variance', 'expected_shortfall' at ``level``, or 'entropic' or 'soft_entropic' at
            ``risk_aversion``, which is per unit of price.
        cost: The share of the traded value that a trade costs: one number, or one an instrument.
        position_limit: The largest position, long or short: one number, or one an instrument.
        network: Your own module in place of a perceptron of ``width`` and ``depth``. Lazy layers are sized for you.

    >>> import torchfgmc as fg
    >>> market, call = fg.SpotModel(fg.GaussianOU(4, 1), 30.0), fg.European(30.0, 0.1)
    >>> hedger = fg.Hedger(market, call, [fg.Forward(0.1)], times=fg.Schedule(0.1, steps=5))
    >>> hedger(hedger.datamodule(batch_size=8).batch("test", 0)).shape
    torch.Size([8, 5, 1])
    """

    _likely_cause = "Check that the payoff is finite, lower learning_rate, or use objective='soft_entropic'."
    centre: Tensor
    spread: Tensor
    cost: Tensor
    limit: Tensor

    def __init__(
        self,
        market: MarketModel,
        contract: PathContract,
        instruments: list[Underlying],
        times: Times | None = None,
        policy: PolicyName = "memoryless",
        objective: Objective = "variance",
        level: float = 0.95,
        risk_aversion: float = 1.0,
        cost: float | list[float] = 0.0,
        position_limit: float | list[float] | None = None,
        width: int = 32,
        depth: int = 2,
        network: nn.Module | None = None,
        learning_rate: float = 5e-3,
    ) -> None:
        market, contract, instruments, times = map(from_spec, (market, contract, instruments, times))
        self._problem = problem = HedgingProblem(market, contract, instruments, times)
        arguments = {"market": market, "contract": contract, "instruments": instruments, "times": times}
        arguments |= {"policy": policy, "objective": objective, "level": level, "risk_aversion": risk_aversion}
        arguments |= {"cost": cost, "position_limit": position_limit, "width": width, "depth": depth}
        if not is_storable(contract):
            del arguments["contract"]  # code cannot be stored, so it is passed again on loading
        super().__init__(learning_rate, arguments)

        self.instruments, self.objective, self.level, self.risk_aversion = instruments, objective, level, risk_aversion
        risk_measure(objective, level, risk_aversion)
        if objective == "entropic" and problem.dynamics.form.is_exponential:
            warnings.warn(
                "In the log form the entropic risk of a short call is infinite, so its estimate follows the worst "
                "path of each batch. objective='soft_entropic' stays finite.",
                RuntimeWarning,
                stacklevel=2,
            )
        for name, value in ("cost", cost), ("limit", 1e30 if position_limit is None else position_limit):
            self.register_buffer(name, self._per_instrument(name.replace("limit", "position_limit"), value), False)

        n_paths = max(min(_PILOT_VALUES // len(problem.grid), 2**16), 2**11)
        pilot = problem.scenario(problem.model.simulate_market(problem.grid, n_paths, seed=0, stream=Stream.FITTING))
        self._baselines = Baselines(problem, pilot) if problem.option else None
        raw = self._raw_features(pilot).flatten(0, 1).float().cpu()
        self.register_buffer("centre", raw.mean(0))
        self.register_buffer("spread", raw.std(0).maximum(1e-5 * raw.abs().amax(0)).clamp(min=1e-12))
        sizes = as_count("width", width), as_count("depth", depth)
        self.policy = Policy(policy, raw.shape[1], len(instruments), *sizes, network)

    def _per_instrument(self, name: str, value: float | list[float]) -> Tensor:
        tensor = as_finite(name, value, constraints.nonnegative).float()
        if tensor.shape not in ((), (len(self.instruments),)):
            raise ValueError(f"{name} must be one number, or one for each of {len(self.instruments)} instruments.")
        return tensor

    @property
    def times(self) -> Tensor:
        """The trading dates, in years."""
        return self._problem.dates[:-1]

    def datamodule(
        self,
        *,
        batch_size: float = 1000,
        steps_per_epoch: float = 100,
        seed: int | None = 0,
        num_workers: int = 0,
        val_steps: float = 10,
        test_steps: float = 10,
        instruments: list[Underlying] | None = None,
        dtype: torch.dtype | str = torch.float32,
    ) -> PathDataModule:
        """Paths of the model at the times that the hedge needs. The keywords are those of ``PathDataModule``."""
        return PathDataModule(
            self._problem.model, self._problem.grid, batch_size, steps_per_epoch, seed, num_workers,
            val_steps, test_steps, instruments, factors=True, dtype=dtype,
        )  # fmt: skip

    def _raw_features(self, scenario: Scenario) -> Tensor:
        left = (1 - self.times / self._problem.dates[-1]).to(scenario.expected).expand(len(scenario.expected), -1)
        columns = [left, left.sqrt(), scenario.expected[:, :-1]]
        if self._baselines:
            moneyness = self._baselines.moneyness(scenario).clamp(-5, 5)
            columns += [moneyness, torch.special.ndtr(moneyness)]
        others = [scenario.factors] if self._baselines else [scenario.factors, scenario.prices, scenario.history]
        return torch.cat([torch.stack(columns, -1), *(other[:, :-1] for other in others)], -1)

    def _limited(self, positions: Tensor) -> Tensor:
        return positions.clamp(-self.limit.to(positions), self.limit.to(positions))

    def _positions(self, scenario: Scenario) -> Tensor:
        # asinh keeps a spike from throwing the inputs far outside what the network has seen.
        features = torch.asinh((self._raw_features(scenario).to(self.centre) - self.centre) / self.spread)
        guess = self._baselines.black(scenario) if self._baselines else torch.zeros_like(scenario.prices[:, :-1])
        return self.policy(features, guess.to(features), self._limited)

    def _risk(self, losses: Tensor) -> Tensor:
        return risk_measure(self.objective, self.level, self.risk_aversion)(losses)

    def forward(self, batch: MarketPaths) -> Tensor:
        """Positions ``[paths, len(times), instruments]``, each held until the next date."""
        return self._positions(self._problem.scenario(batch))

    def loss(self, batch: MarketPaths) -> Tensor:
        scenario = self._problem.scenario(batch)
        return self._risk(self._problem.losses(scenario, self._positions(scenario), self.cost))

    def evaluate(self, datamodule: PathDataModule) -> Evaluation:
        """The learnt hedge and the baselines on the same test paths."""
        # Variance is not in units of money, so there the price that leaves the mean P&L at 0 stands in.
        indifference = torch.mean if self.objective == "variance" else self._risk
        was_training = self.training
        self.eval()
        try:
            return evaluate(Judged(self._problem, self._strategies, self.cost, self.level, indifference), datamodule)
        finally:
            self.train(was_training)

    def _strategies(self, scenario: Scenario) -> dict[str, Tensor]:
        learnt = self._positions(scenario)
        others = {"no hedge": torch.zeros_like(learnt)}
        if baselines := self._baselines:
            others["Black's delta"], others["model's delta"] = baselines.black(scenario), baselines.model(scenario)
            others["Whalley-Wilmott"] = baselines.band(scenario, self.cost, self.risk_aversion)
        return {"learnt": learnt} | {name: self._limited(held.to(learnt)) for name, held in others.items()}
