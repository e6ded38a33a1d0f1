"""The LightningModule that learns when to exercise."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import float64_device
from torchfgmc.calendars.days import span_named
from torchfgmc.calendars.grids import SAME_TIME, merge_grids, unrounded
from torchfgmc.calendars.timeline import DAY
from torchfgmc.contracts.control import LevelProblem
from torchfgmc.contracts.exercise import ExerciseContract
from torchfgmc.io.spec import from_spec
from torchfgmc.learn.base import Evaluation, TrainedModule, perceptron
from torchfgmc.learn.data import PathDataModule
from torchfgmc.learn.data.sources import as_paths, held_out
from torchfgmc.learn.exercise.evaluation import Run, evaluate
from torchfgmc.learn.focus import Focus
from torchfgmc.learn.inference import SpotFilter
from torchfgmc.market import MarketModel, MarketPaths, Underlying
from torchfgmc.market.days import MeanObservation, PeriodMean, spot_times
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
        learning_rate: The peak of its schedule.

    >>> import torchfgmc as fg
    >>> market = fg.SpotModel(fg.GaussianOU(4, 1), 30.0)
    >>> policy = fg.ExercisePolicy(market, fg.Swing(30.0, [0.25, 0.5, 0.75], min_rights=2, max_rights=2))
    >>> volumes = policy(policy.datamodule(batch_size=4).batch("test", 0))
    >>> volumes.shape, volumes.sum(1).round(decimals=9).tolist()
    (torch.Size([4, 3]), [2.0, 2.0, 2.0, 2.0])
    """

    market: MarketModel
    contract: ExerciseContract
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
        own = market.detached().to("cpu")
        self._problem = problem = ExerciseProblem.of(contract, own)
        terms = problem.terms
        if not isinstance(terms, LevelProblem) or not terms.triggers:
            raise ValueError(
                "ExercisePolicy takes a level that moves on one price, with no limit by month or by day and no "
                f"foresight, and this {type(contract).__name__} is more than that. Use torchfgmc.price."
            )
        super().__init__(learning_rate, {"market": market, "contract": contract, "width": width, "depth": depth})
        vars(self).update(market=own, contract=contract)  # no children, so that they stay in float64 on the CPU

        self._terms = terms
        whole = self.market.prepare()
        self._n_states = whole.n_states
        self._focus = Focus(whole, [terms.commodity])
        dynamics = self._focus.dynamics
        self._commodity = dynamics.commodity(terms.commodity)
        self._spot = dynamics.forwards(terms.times[:, None], terms.times[:, None], self._commodity)
        price = terms.prices[0]
        self._days = MeanObservation(dynamics, price, terms.times) if isinstance(price, PeriodMean) else None
        self.spot_times = spot_times(terms.prices, terms.times, dynamics)
        self._written: Any = terms.times  # as simulate needs them, to give base prices for days
        if self._days is not None:
            self._written = dynamics.timeline.stamps(terms.times) if dynamics.timeline.origin else contract.times
        self._period = DAY
        if isinstance(price, PeriodMean) and price.spans is not None:
            self._period = span_named(self._written, dynamics.timeline)
            if (price.spans.lengths - self._period).abs().max() > SAME_TIME:
                raise ValueError(
                    "The model's prices vary within the contract's periods, and a network's paths hold the means of "
                    "days or hours only. Give the contract a Schedule by the hour or quarter-hour."
                )
        self._placed: dict[Any, tuple[LevelProblem, Tensor, Tensor]] = {}
        left = torch.linspace(1, 0, len(terms), dtype=torch.float64, device="cpu")
        prices = problem.forward[:, 0] * problem.discount
        columns = torch.stack([left, left.sqrt(), terms.lower[1:], terms.upper[1:], prices], 1)
        spread = columns.std(0, correction=0).maximum(1e-3 * columns.abs().amax(0)).clamp(min=1e-12)
        self.register_buffer("calendar", ((columns - columns.mean(0)) / spread).float())

        means, variances = (torch.stack(moments, 1) for moments in dynamics.state_moments(terms.times))
        deviations = variances.amax(0).sqrt().clamp(min=1e-12)
        self.register_buffer("centre", means.float())
        self.register_buffer("spread", deviations.float())

        n_inputs = columns.shape[1] + dynamics.n_states
        n_outputs = len(terms.triggers)
        self.network = perceptron(
            n_inputs, n_outputs, as_count("width", width, most=2**14), as_count("depth", depth, most=64)
        )
        # A line in the factors for each date carries the calendar's detail. It starts by buying low and selling high.
        exposures = (
            torch.stack(torch.broadcast_tensors(*dynamics.loadings(terms.times, self._commodity)), 1) * deviations
        )
        slopes = terms.up.spot.sign() * exposures / exposures.norm(dim=1, keepdim=True).clamp(min=1e-12)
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
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> PathDataModule:
        """Paths of the model at the times that the contract needs. The keywords are those of ``PathDataModule``."""
        return PathDataModule(
            self.market, self._written, batch_size, steps_per_epoch, seed, num_workers,
            val_steps, test_steps, instruments, factors=True, dtype=dtype,
            persistent_workers=persistent_workers, pin_memory=pin_memory,
        )  # fmt: skip

    def _targets(self, factors: Tensor) -> Tensor:
        """``[paths, times, decisions]``, as shares of the range of levels: to fill up to, and to empty down to."""
        state = torch.asinh((factors.float().to(self.centre) - self.centre) / self.spread)
        outputs = self.network(torch.cat([self.calendar.expand(len(state), -1, -1), state], -1))
        fill = outputs[..., :1] + _TABLE_SPEED * (self.offsets + (self.slopes * state).sum(-1))[..., None]
        logits = torch.cat([fill, fill + nn.functional.softplus(outputs[..., 1:] - 1)], -1)
        return (1 + 2 * _OVERSHOOT) * torch.sigmoid(logits) - _OVERSHOOT

    @property
    def times(self) -> Tensor:
        """Of the decisions, in years."""
        return self._problem.terms.times

    def _factors(self, paths: MarketPaths) -> Tensor:
        """The batch's own if they give its spot under this model, and else what the spot so far shows of them."""
        has_factors = paths.factors.shape[1:] == (len(self.times), self._n_states)
        if self._days is not None and not self._days.is_known_at_once:
            if not has_factors:
                raise ValueError(
                    "Under this model a day's base price is known only at its end, after the decision. Give the batch "
                    "the factors at the start of each day, as policy.datamodule() does."
                )
            return paths.factors
        if has_factors:
            states = self._focus.states(paths.factors[:8]).cpu().double().unbind(-1)
            own = (
                self._spot.single(states)
                if self._days is None
                else self._days(states, self._days.read_at[:, 0].clone())
            )
            given = self._spot_in(paths)[:8].cpu()
            if (own - given).abs().max() <= 1e-4 * given.abs().max():
                return paths.factors
        return self._from_spot(paths.spot)

    @cached_property
    def _from_spot(self) -> SpotFilter:
        return SpotFilter(self.market, self._written, self._focus)

    def _spot_in(self, paths: MarketPaths) -> Tensor:
        return paths.spot[..., self._commodity] if self.market.commodities else paths.spot

    def _at_own_times(self, batch: Any) -> MarketPaths:
        paths = as_paths(batch)
        times = unrounded(paths.times.cpu()).double()
        columns = torch.searchsorted(times, self.times - 1e-6).clamp(max=len(times) - 1)
        if not paths.spot.numel() or (times[columns] - self.times).abs().max() > 1e-6:
            raise ValueError(
                f"The paths must have spot prices at the contract's {len(self.times)} times. Make them with "
                "market.simulate_market(contract.times, ...), or cut them with PriceDataModule.from_history."
            )
        if len(columns) == len(times):
            return paths
        own = MarketPaths(self.times, *(part[:, columns.to(part.device)] for part in paths[1:]))
        if self._days is None or times.diff().min() > 0.9 * self._period:
            return own
        hours = torch.searchsorted(times, self._days.maturities - 1e-6).clamp(max=len(times) - 1)
        if (times[hours] - self._days.maturities).abs().max() > 1e-6:
            raise ValueError(
                "The paths must have a mean price for each period, or the spot at all of policy.spot_times."
            )
        by_hour = paths.spot[:, hours.to(paths.spot.device)]
        return own._replace(spot=torch.einsum("pdh...,dh->pd...", by_hour, self._days.weights.to(by_hour)))

    def run(self, batch: MarketPaths) -> Run:
        """Each path's discounted ``cash``, and its ``levels`` from the start on, ``[paths, times + 1]``.

        They are float64 where the device has it, so that rounding does not break a limit.
        """
        paths = self._at_own_times(batch)
        dtype = torch.float64 if float64_device(self.device) == self.device else torch.float32
        if (self.device, dtype) not in self._placed:
            delay = self._problem.spot_discount / self._problem.discount
            discount, delay = (part.to(dtype).to(self.device) for part in (self._problem.discount, delay))
            self._placed[self.device, dtype] = self._terms.to(self.device, dtype), discount, delay
        terms, discount, delay = self._placed[self.device, dtype]
        shares = self._targets(self._focus.states(self._factors(paths))).to(dtype)
        targets = torch.lerp(terms.lower[1:, None], terms.upper[1:, None], shares).permute(2, 1, 0).contiguous()
        visited = [terms.lower[0].expand(len(shares))]
        for t, (fill, *empty) in enumerate(zip(*(target.unbind() for target in targets), strict=True)):
            wanted = _clamp(terms.kept[t] * visited[-1], fill, empty[0]) if empty else fill
            visited.append(_clamp(wanted, *terms.reach(t, visited[-1])))
        levels = torch.stack(visited, 1)
        spot = self._spot_in(paths).to(dtype).to(self.device)
        return Run(terms.cash_along(levels, spot * delay) @ discount, levels, terms.volumes_along(levels))

    def forward(self, paths: MarketPaths) -> Tensor:
        """The volumes ``[paths, times]`` that a swing takes, or that a storage injects (negative: withdraws)."""
        return self.run(paths).volumes

    def cash(self, paths: MarketPaths) -> Tensor:
        """Each path's discounted cash, ``[paths]``."""
        return self.run(paths).cash

    def loss(self, batch: MarketPaths) -> Tensor:
        return -self.cash(batch).mean()

    def windows(self, history: Any, every: int | None = None) -> Any:
        """A history of spot prices cut into ``paths`` at the contract's times, scaled to start as the model does."""
        from torchfgmc.learn.windows import Layout, cut  # loads pandas

        grid = merge_grids([self.times.new_zeros(1), self.spot_times])
        return cut(history, Layout(self._focus, grid, self._commodity, needs_spot=True), every)

    def evaluate(self, datamodule: Any) -> Evaluation:
        """The value on a DataModule's test split, or on any paths. For one model's, it is set beside the optimum."""
        is_one_model = isinstance(datamodule, PathDataModule) and datamodule.ranges is None
        with self.evaluating():
            runs = map(self.run, held_out(datamodule))
            return evaluate(runs, self._problem.terms, self.contract, datamodule.model if is_one_model else None)


def _clamp(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Unlike ``torch.clamp``, it keeps the gradient where the two bounds are equal."""
    return torch.where(x < low, low, torch.where(x > high, high, x))
