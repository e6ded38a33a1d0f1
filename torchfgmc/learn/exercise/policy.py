"""The LightningModule that learns how to run an asset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfgmc._common.checks import as_count
from torchfgmc.calendars.grids import merge_grids
from torchfgmc.contracts.control import CommitmentProblem, LevelProblem
from torchfgmc.contracts.exercise import ExerciseContract
from torchfgmc.contracts.steps import AssetFlows, PlantSteps, StepsByDevice
from torchfgmc.io.spec import from_spec
from torchfgmc.learn.base import Evaluation, TrainedModule, keep, perceptron
from torchfgmc.learn.clock import SlotTable, on_circles
from torchfgmc.learn.data import PathDataModule
from torchfgmc.learn.data.cutting import WindowBatch
from torchfgmc.learn.data.sources import held_out
from torchfgmc.learn.exercise.auction import ONLY_BIDS, AuctionPolicy
from torchfgmc.learn.exercise.decisions import by_commitment, n_outputs, towards_targets
from torchfgmc.learn.exercise.evaluation import Run, evaluate
from torchfgmc.learn.exercise.view import HolderView
from torchfgmc.learn.inference import as_quoted
from torchfgmc.market import MarketModel, MarketPaths, Underlying
from torchfgmc.market.observation import Observation
from torchfgmc.pricing.exercise import DynamicProgramming
from torchfgmc.pricing.exercise.problem import ExerciseProblem

_TABLE_SPEED = 3.0  # the tables' entries are each seen by one date only, so they take larger steps than the network


class ExercisePolicy(TrainedModule):
    """Learns to run a ``Swing``, a ``Storage``, a ``Battery`` or a ``PowerPlant`` for the most expected cash.

    It sees the prices so far, and infers the model's factors from them. A network names the levels to fill up to and
    to empty down to, or when to start and to stop. For a battery that bids, it forecasts each day from the days before,
    and the day is planned on that forecast. Any weights, trained or not, keep every constraint.

    Args:
        market: The model, with any number of factors.
        contract: The asset. A battery with ``foresight='day'`` is at its best without training.
        width, depth: Of the perceptron.
        learning_rate: The peak of its schedule.
        instruments: Forwards and futures whose prices it sees beside the spot. They tell slow factors from fast ones.
        sees_factors: Read the factors in a batch, which no holder can, unless prices show them. This may overstate
            the value by half. Checkpoints that were stored without this argument have it on.

    >>> import torchfgmc as fg
    >>> market = fg.SpotModel(fg.GaussianOU(4, 1), 30.0)
    >>> policy = fg.ExercisePolicy(market, fg.Swing(30.0, [0.25, 0.5, 0.75], min_rights=2, max_rights=2))
    >>> volumes = policy(policy.datamodule(batch_size=4).batch("test", 0))
    >>> volumes.shape, volumes.sum(1).round(decimals=9).tolist()
    (torch.Size([4, 3]), [2.0, 2.0, 2.0, 2.0])
    """

    market: MarketModel
    contract: ExerciseContract
    network: Any
    calendar: Tensor
    centre: Tensor
    spread: Tensor
    _margin: Tensor

    def __init__(
        self,
        market: MarketModel,
        contract: ExerciseContract,
        width: int = 32,
        depth: int = 2,
        learning_rate: float = 1e-2,
        *,
        instruments: Sequence[Underlying] = (),
        sees_factors: bool = False,
    ) -> None:
        market, contract = from_spec(market), from_spec(contract)
        instruments = as_quoted(from_spec(instruments))
        if not isinstance(market, MarketModel):
            raise ValueError(f"market must be a market model, such as SpotModel(process), but got {market!r}.")
        own = market.detached().to("cpu")
        self._problem = problem = ExerciseProblem.of(contract, own)
        self._terms: Any = problem.terms
        if problem.terms.sees_round_trip and (instruments or sees_factors):
            raise ValueError(
                "A battery in the auction sees that auction's prices alone. Drop instruments and sees_factors."
            )
        arguments = {"market": market, "contract": contract, "width": width, "depth": depth}
        super().__init__(learning_rate, arguments | {"instruments": instruments, "sees_factors": sees_factors})
        vars(self).update(market=own, contract=contract)  # no children, so that they stay in float64 on the CPU
        self.sees_factors = sees_factors
        self._view = HolderView(problem, instruments)
        self.spot_times = self._view.spot_times
        sizes = as_count("width", width, most=2**14), as_count("depth", depth, most=64)
        if problem.terms.sees_round_trip:
            self.network = AuctionPolicy(problem, self._view, *sizes)
        else:
            self._steps = StepsByDevice(problem.terms, problem.discounts[..., 0])
            self._set_up_network(*sizes)

    def _set_up_network(self, width: int, depth: int) -> None:
        problem = self._problem
        terms = self._terms
        dynamics = self._view.focus.dynamics
        margin = (problem.forward * torch.from_numpy(terms.margin)).sum(1)
        if isinstance(terms, CommitmentProblem):
            margin = margin + torch.from_numpy(terms.running[:, -1])
        keep(self, _margin=margin)
        columns = torch.stack(self._calendar_columns(margin * problem.discount), 1)
        spread = columns.std(0, correction=0).maximum(1e-3 * columns.abs().amax(0)).clamp(min=1e-12)
        self.register_buffer("calendar", ((columns - columns.mean(0)) / spread).float())

        means, variances = (torch.stack(moments, 1) for moments in dynamics.state_moments(terms.times))
        deviations = variances.amax(0).sqrt().clamp(min=1e-12)
        # A line in the inputs for each date carries the calendar's detail. It starts by buying low and selling high.
        loadings = dynamics.loadings(terms.times, self._view.commodity)
        exposures = torch.stack(torch.broadcast_tensors(*loadings), 1) * deviations
        slopes = exposures / exposures.norm(dim=1, keepdim=True).clamp(min=1e-12)
        if not terms.triggers:  # the margin is one more input, and the line starts on it alone
            is_plant = isinstance(terms, CommitmentProblem)
            deviation = (self._view.pilot.margin_deviation**2 + margin.var(correction=0)).sqrt().clamp(min=1e-12)
            means = nn.functional.pad(means, (0, 1), value=0.0 if is_plant else margin.mean().item())
            deviations = torch.cat([deviations, deviation[None]])
            slopes = nn.functional.pad(0 * slopes, (0, 1), value=1.0)
        if isinstance(terms, LevelProblem):
            slopes = terms.up.spot[:, :1].sign() * slopes
        self.register_buffer("centre", means.float())
        self.register_buffer("spread", deviations.float())
        self.network = perceptron(columns.shape[1] + len(deviations), n_outputs(terms), width, depth)
        self.slopes = nn.Parameter(slopes.expand(len(terms), -1).float() / _TABLE_SPEED)
        self.offsets = nn.Parameter(self.slopes.new_zeros(len(terms)))

    def _calendar_columns(self, prices: Tensor) -> list[Tensor]:
        terms = self._terms
        left = torch.linspace(1, 0, len(terms), dtype=torch.float64, device="cpu")
        bounds = [terms.lower[1:], terms.upper[1:]] if isinstance(terms, LevelProblem) else []
        columns = [left, left.sqrt(), *bounds, prices]
        if not terms.triggers and (table := SlotTable(terms)).n_slots > 1:
            columns += on_circles(torch.from_numpy(table.moments), 1, 1 / 2).unbind(1)
        if bounds and terms.budget is not None:
            ends = np.flatnonzero(np.append(terms.budget.resets[:-1], True))
            now = np.arange(len(terms))
            until_reset = ends[np.searchsorted(ends, now)] - now
            columns += map(torch.from_numpy, (np.sqrt(until_reset), terms.budget.lower[1:], terms.budget.upper[1:]))
        return columns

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
        """Paths of the model at the times that the contract needs. The keywords are those of ``PathDataModule``.

        Any ``instruments`` follow those that are ``quoted``. The policy sees only those that it was made with.
        """
        return PathDataModule(
            self.market, self._view.written, batch_size, steps_per_epoch, seed, num_workers,
            val_steps, test_steps, [*self.quoted, *(instruments or [])], factors=True, dtype=dtype,
            persistent_workers=persistent_workers, pin_memory=pin_memory,
        )  # fmt: skip

    @property
    def times(self) -> Tensor:
        """Of the decisions, in years."""
        return self._terms.times

    @property
    def quoted(self) -> list[Underlying]:
        """What a batch's ``forwards`` must start with: the ``instruments``, and any futures that set a strike."""
        return self._view.quoted

    def flows(self, paths: MarketPaths) -> AssetFlows:
        """As ``run``, with the discounted ``cash`` of each decision, ``[paths, times]``."""
        return self._flows(paths, as_chances=False)

    def _flows(self, batch: Any, as_chances: bool) -> AssetFlows:
        if self._terms.sees_round_trip:
            return self.network.flows(batch)
        if isinstance(batch, WindowBatch):
            raise ValueError(ONLY_BIDS)
        steps = self._steps[self.device]
        paths = self._view.at_own_times(batch)
        prices = steps.placed(self._view.prices(paths))
        states = self._view.given_states(paths) if self.sees_factors else self._view.inferred_states(paths)
        inputs = states.float().to(self.centre)
        if not self._terms.triggers:
            margin = self._margin + self._view.margins(prices).to(self.centre)
            inputs = torch.cat([inputs, margin[..., None]], -1)
        inputs = torch.asinh((inputs - self.centre) / self.spread)
        outputs = self.network(torch.cat([self.calendar.expand(len(inputs), -1, -1), inputs], -1))
        line = _TABLE_SPEED * (self.offsets + (self.slopes * inputs).sum(-1))
        if isinstance(steps, PlantSteps):
            return steps.flows(0, by_commitment(steps, outputs, line, margin > 0, as_chances), prices)
        return steps.flows(0, towards_targets(steps, outputs, line), prices)

    def bid(self, earlier: Tensor, day: Any) -> Tensor:
        """What a battery that bids adds to its store in each period of any day, ``[paths, periods]``, in MWh.

        Args:
            earlier: ``[paths, days, periods]``, the prices up to the day before. It reads the last 28 days.
            day: The date, or one for each path: text, NumPy datetimes, or days since 1970.
        """
        if not self._terms.bids_ahead:
            raise ValueError(ONLY_BIDS)
        return self.network.bid(earlier, day)

    def run(self, batch: MarketPaths) -> Run:
        """Each path's discounted ``cash``, and its ``levels`` from the start on, ``[paths, times + 1]``.

        They are float64 where the device has it, so that rounding does not break a limit. A battery that bids also
        takes a ``WindowBatch`` of any dates, on the terms of its first whole day and with no discounting.
        """
        flows = self.flows(batch)
        return Run(flows.cash.sum(1), flows.levels, flows.volumes)

    def forward(self, paths: MarketPaths) -> Tensor:
        """The volumes ``[paths, times]`` that a swing takes, a plant makes, or a store gains (negative: loses)."""
        return self.run(paths).volumes

    def cash(self, paths: MarketPaths) -> Tensor:
        """Each path's discounted cash, ``[paths]``."""
        return self.run(paths).cash

    def loss(self, batch: MarketPaths) -> Tensor:
        """Minus the mean cash. For a plant or an auction that has no gradient, so training mode gives a smooth one."""
        if self.training and self._terms.sees_round_trip:
            return self.network.loss(batch)
        return -self._flows(batch, as_chances=self.training).cash.sum(1).mean()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._check_series(getattr(self.trainer, "datamodule", None))

    def _check_series(self, data: Any) -> None:
        """A batch of windows does not name its columns, but its DataModule does."""
        names = list(self.market.commodities)
        if len(names) > 1 and list(getattr(data, "series", names)) != names:
            raise ValueError(f"The windows have the series {list(data.series)}. Give the model's, in order: {names}.")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.sees_factors = self.hparams["sees_factors"] = checkpoint["hyper_parameters"].get("sees_factors", True)

    def windows(self, history: Any, every: int | None = None) -> Any:
        """A history of spot prices cut into ``paths`` at the contract's times, scaled to start as the model does."""
        from torchfgmc.learn.windows import Layout, cut  # loads pandas

        view = self._view
        grid = merge_grids([self.times.new_zeros(1), self.spot_times])
        today = [Observation(view.focus.dynamics, one, grid[:1]).expected().item() for one in self.quoted]
        return cut(history, Layout(view.focus, grid, view.commodity, True, self.quoted, first_prices=today), every)

    def evaluate(self, datamodule: Any) -> Evaluation:
        """The ``value`` on a DataModule's test split, or on any paths, beside what could be earned.

        On one model's paths, dynamic programming gives the ``optimum`` if the policy knows the factors as well as it
        does, and otherwise an ``upper_bound``. A battery in the auction has the ``hindsight`` of the same prices.
        Where windows share prices, ``stderr`` counts each ``overlap`` of them as one path, which errs on the high side.
        """
        model = datamodule.model if isinstance(datamodule, PathDataModule) and datamodule.ranges is None else None
        self._check_series(datamodule)
        overlap = getattr(datamodule, "overlap", 1)
        with self.evaluating():
            if not self._terms.sees_round_trip:
                runs = ((self.run(batch), None) for batch in held_out(datamodule))
                return evaluate(runs, self._terms, overlap, self._rival(model))
            if isinstance(datamodule, WindowBatch):
                overlap = self.network.overlap(datamodule)
            days = ((self.run(batch), self.network.hindsight(batch)) for batch in self.network.held_out(datamodule))
            return evaluate(days, self._terms, overlap, None)

    def _rival(self, model: MarketModel | None) -> tuple[Any, bool] | None:
        """The result of dynamic programming if it has one, and whether the policy knows as much."""
        if model is None or DynamicProgramming().obstacle(self.contract, model) is not None:
            return None
        view = HolderView(ExerciseProblem.of(self.contract, model.to("cpu")), self._view.instruments)
        return DynamicProgramming().price(self.contract, model), self.sees_factors or view.shows_state
