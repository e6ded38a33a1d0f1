"""The LightningModule that learns a hedge."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchfgmc._common.checks import as_count, check_choice
from torchfgmc._common.parameters import delivered
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.contracts import Contract
from torchfgmc.io.spec import from_spec, is_storable
from torchfgmc.learn.base import Evaluation, TrainedModule, in_full_precision, keep
from torchfgmc.learn.data import NumberedDataModule, PathDataModule, PriceDataModule
from torchfgmc.learn.data.sources import rows_of
from torchfgmc.learn.exercise import ExercisePolicy
from torchfgmc.learn.hedging.arguments import (
    CODE,
    check_terms,
    exercise_policy,
    per_instrument,
    position_bounds,
    split_features,
)
from torchfgmc.learn.hedging.baselines import Baselines
from torchfgmc.learn.hedging.evaluation import Judged, adapt, evaluate
from torchfgmc.learn.hedging.export import export
from torchfgmc.learn.hedging.features import Features, as_inputs, check_own_features
from torchfgmc.learn.hedging.objectives import Objective, risk_measure
from torchfgmc.learn.hedging.pilot import Pilot, in_parts
from torchfgmc.learn.hedging.policies import HedgePolicy, PolicyName
from torchfgmc.learn.hedging.problem import Costs, HedgingProblem, Scenario
from torchfgmc.learn.hedging.quotes import ModelData
from torchfgmc.learn.hedging.settled_paths import SettledData
from torchfgmc.learn.hedging.warm_start import solve_last_layer, warm_batches
from torchfgmc.learn.instruments import Instrument, Tradable, as_tradables
from torchfgmc.learn.ranges import Ranges
from torchfgmc.market import MarketModel, MarketPaths

_PILOT_VALUES = 2**21
_FILTER_PATHS = 2**12


class Hedger(TrainedModule):
    """Learns to hedge a contract with forwards, futures and options, from their prices alone.

    Args:
        market: The model, which gives the training paths and the first guess.
        contract: A contract with a payoff along a path, an asset, or a ``Book`` with one asset at most.
        instruments: What may be traded: each a ``Forward``, a ``Future``, a ``European`` or a ``Tradable``.
        times: When, beside time 0; by default, at the contract's fixings, or daily for a PPA, a battery or a plant.
        policy: 'memoryless' runs all dates at once. 'feedforward' and 'recurrent' see the previous position, and
            'band' learns a no-trade band.
        objective: 'variance', 'expected_shortfall' at ``level``, or 'entropic' or 'soft_entropic' at
            ``risk_aversion``, which is per unit of price.
        cost: The share of the traded value that a trade costs: one number, or one an instrument.
        position_limit: The largest position, long or short: one number, or one an instrument.
        width, depth, learning_rate: Of the perceptron, and of its training.
        network: Your own module in place of the perceptron. Lazy layers are sized for you. One that works over dates,
            such as an LSTM, gets ``[paths, dates, features]``. One that looks ahead or across paths is refused.
        bid_ask: The spread in units of price, of which a trade pays half: one number, or one an instrument.
        side: Whether the contract is sold ('short') or held ('long').
        exercise: The trained ``ExercisePolicy`` that runs the asset, or the path of its checkpoint. A battery with
            ``foresight='day'`` needs none.
        ranges: As in ``PathDataModule``, to train on many models at once.
        sees_parameters: Whether the network is told the values that vary in ``ranges``.
        sees_factors: Whether it is told the model's factors, which no holder sees, and not what prices show of them.
        features: Further inputs. Either a function from the ``MarketPaths`` that a holder sees, at ``grid``, to
            ``[paths, times, n]``; or the names of columns of your own, of a size near 1, which come last in a batch's
            ``factors`` and are read from a history by name.
        long_limit, short_limit: The largest position on one side, as a size: ``long_limit=0`` allows none but sales.

    >>> import torchfgmc as fg
    >>> market, call = fg.SpotModel(fg.GaussianOU(4, 1), 30.0), fg.European(30.0, 0.1)
    >>> hedger = fg.Hedger(market, call, [fg.Forward(0.1)], times=fg.Schedule(0.1, steps=5))
    >>> hedger(hedger.datamodule(batch_size=8).batch("test", 0)).shape
    torch.Size([8, 5, 1])
    """

    _likely_cause = "Check that the prices and the payoff are finite, lower learning_rate, or use 'soft_entropic'."
    centre: Tensor
    spread: Tensor
    cost: Tensor
    bid_ask: Tensor
    bounds: Tensor

    def __init__(
        self,
        market: MarketModel,
        contract: Contract,
        instruments: Sequence[Instrument | Tradable],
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
        *,
        bid_ask: float | list[float] = 0.0,
        side: Literal["short", "long"] = "short",
        exercise: ExercisePolicy | str | Path | None = None,
        ranges: Any = None,
        sees_parameters: bool = False,
        sees_factors: bool = False,
        features: Callable[[MarketPaths], Tensor] | list[str] | None = None,
        long_limit: float | list[float] | None = None,
        short_limit: float | list[float] | None = None,
    ) -> None:
        market, contract, instruments, times = map(from_spec, (market, contract, instruments, times))
        check_terms(market, contract, ranges is not None, sees_parameters)
        check_choice("side", side, ("short", "long"))
        box = None if ranges is None else Ranges(market.to("cpu"), ranges)
        runner = exercise_policy(exercise, market, contract)
        arguments = {"market": market, "contract": contract, "instruments": instruments, "times": times}
        arguments |= {"policy": policy, "objective": objective, "level": level, "risk_aversion": risk_aversion}
        arguments |= {"cost": cost, "position_limit": position_limit, "width": width, "depth": depth}
        arguments |= {"bid_ask": bid_ask, "side": side, "ranges": box and box.given, "sees_parameters": sees_parameters}
        arguments |= {"sees_factors": sees_factors, "long_limit": long_limit, "short_limit": short_limit}
        own_features, own_columns = split_features(features)
        arguments["features"] = CODE if own_features else own_columns or None
        arguments["exercise"] = (
            None if runner is None else {"arguments": dict(runner.hparams), "weights": runner.state_dict()}
        )
        if not is_storable(contract):
            del arguments["contract"]  # code cannot be stored, so it is passed again on loading
        tradables = as_tradables(instruments)
        sizes = (as_count("width", width, most=2**14), as_count("depth", depth, most=64))
        super().__init__(learning_rate, arguments)

        self.instruments = instruments
        self.objective = objective
        self.level = level
        self.risk_aversion = risk_aversion
        self._ranges = box
        self._trusts_factors = sees_factors
        self.parameter_names = box.names if box is not None and sees_parameters else []
        sign = 1.0 if side == "short" else -1.0
        self._own_columns = own_columns
        carried = self.parameter_names + own_columns
        self._problem = problem = HedgingProblem(
            market, contract, tradables, times, sign, runner, carried, own_features
        )
        risk_measure(objective, level, risk_aversion)
        if objective == "entropic" and any(link.elasticity for link in problem.links):
            warnings.warn(
                "In the log form the entropic risk of a short call is infinite, so its estimate follows the worst "
                "path of each batch. objective='soft_entropic' stays finite.",
                RuntimeWarning,
                stacklevel=2,
            )
        keep(
            self,
            cost=per_instrument("cost", cost, len(tradables)),
            bid_ask=per_instrument("bid_ask", bid_ask, len(tradables)),
            bounds=position_bounds(position_limit, long_limit, short_limit, len(tradables)),
        )
        self._is_free = not (self.cost.any() or self.bid_ask.any())
        self._starts_warm = self._is_free and (policy, objective, network) == ("memoryless", "variance", None)

        if problem.settlement is not None and (box is not None or sees_factors):
            raise ValueError("ranges and sees_factors are not offered for a PPA, a battery or a plant. Leave them out.")
        self._pilot = Pilot(problem, box, bool(self.parameter_names), len(own_columns), _PILOT_VALUES)
        self._measure_pilot()
        self.policy = HedgePolicy(policy, len(self.centre), len(tradables), *sizes, network, len(self.times))

    def _measure_pilot(self) -> None:
        """Set the filter, the baselines, and the scales of the features and the loss."""
        problem = self._problem
        box = self._ranges
        paths = self._pilot.paths()
        problem.learn_state(rows_of(paths, slice(_FILTER_PATHS)))
        if problem.features is not None:
            check_own_features(problem.features, problem.visible(paths))
        with_static = problem.contract.is_book or problem.has_asset
        is_plain = not with_static and box is None
        pilot = [
            problem.scenario(part, with_payoff=not is_plain, trusts_factors=box is None) for part in in_parts(paths)
        ]
        self._baselines = Baselines(problem, pilot, with_static)
        self._loss_unit = 1.0
        if problem.settlement is not None:  # a variance in money squared would overflow an optimiser's moments
            self._loss_unit = self._risk(pilot[0].payoff - pilot[0].payoff.mean()).item() or 1.0
        self._features = Features(problem, pilot, realised=box is not None)
        centre, spread = self._features.scales(pilot, self._baselines, bool(self._own_columns))
        self.register_buffer("centre", centre)
        self.register_buffer("spread", spread)

    @property
    def times(self) -> Tensor:
        """The trading dates, in years."""
        return self._problem.dates[:-1]

    @property
    def grid(self) -> Tensor:
        """The times of a batch, in years: the trading dates, the fixings, and any deliveries on the way."""
        return self._problem.grid

    @property
    def quoted(self) -> list[Instrument]:
        """What a batch's ``forwards`` stand for: the instruments, then any other that the contract is written on."""
        return list(self._problem.quotes.quoted)

    def datamodule(
        self,
        *,
        batch_size: float = 1000,
        steps_per_epoch: float = 100,
        seed: int | None = 0,
        num_workers: int = 0,
        val_steps: float = 10,
        test_steps: float = 10,
        instruments: Sequence[Instrument] | None = None,
        dtype: torch.dtype | str = torch.float32,
        n_models: float = 64,
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> NumberedDataModule:
        """Paths of the model or its ranges, with all that the hedge needs. The keywords are ``PathDataModule``'s."""
        if self._own_columns:
            raise ValueError(f"The model cannot simulate {self._own_columns}. Train on a PriceDataModule of your own.")
        if self._pilot.source is not None:
            if instruments is not None:
                raise ValueError("A PPA's, a battery's or a plant's batches hold hedger.quoted. Leave out instruments.")
            sizes = steps_per_epoch, val_steps, test_steps
            return SettledData(
                self._pilot.source, batch_size, dtype, *sizes, seed, num_workers, persistent_workers, pin_memory
            )
        kind = ModelData if instruments is None else PathDataModule
        return kind(
            self._problem.model, self.grid, batch_size, steps_per_epoch, seed, num_workers, val_steps, test_steps,
            self.quoted if instruments is None else instruments, factors=True, dtype=dtype,
            ranges=self._ranges and self._ranges.given, n_models=n_models, parameters=bool(self.parameter_names),
            persistent_workers=persistent_workers, pin_memory=pin_memory,
        )  # fmt: skip

    def _scenario(self, batch: Any, with_payoff: bool = True) -> Scenario:
        paths = self._problem.quotes(batch)
        trusts = self._trusts_factors and (torch.compiler.is_compiling() or self._problem.quotes.are_own(paths))
        placed = MarketPaths(paths.times, *(delivered(part, self.device) for part in paths[1:]))
        with in_full_precision(self.device.type):
            return self._problem.scenario(placed, with_payoff, trusts)

    def _inputs_and_guess(self, scenario: Scenario) -> tuple[Tensor, Tensor]:
        black = self._baselines.black(scenario)
        inputs = as_inputs(self._features(scenario, black), self.centre, self.spread)
        return inputs, self._baselines.guess(scenario, black).to(inputs)

    def _limits(self) -> Tensor:
        """``[dates, lowest and highest, instruments]``."""
        return self.bounds * self._problem.is_live[:, None]

    def _positions(self, scenario: Scenario, held: Tensor | None = None, n_dates: int | None = None) -> Tensor:
        """Of the first ``n_dates``, before the last of which the position may be ``held``, whatever the policy did."""
        scale = self._baselines.scale
        inputs, guess = self._inputs_and_guess(scenario)
        limits = self._limits()[:n_dates]
        positions = self.policy(inputs, guess / scale, limits / scale, None if held is None else held / scale)
        return self._problem.with_deliveries(scale * positions)

    def _costs(self) -> Costs:
        return Costs(self.cost, self.bid_ask, self._is_free)

    def _risk(self, losses: Tensor) -> Tensor:
        return risk_measure(self.objective, self.level, self.risk_aversion)(losses)

    def forward(self, batch: MarketPaths) -> Tensor:
        """Positions ``[paths, len(times), instruments]``, each held until the next date. ``torch.export`` takes it."""
        return self._positions(self._scenario(batch, with_payoff=False))

    def export(self, path: str | Path | None = None) -> torch.export.ExportedProgram:
        """The hedge as a program for any number of paths, also written to ``path`` (.pt2, or .onnx).

        It takes a batch's ``times``, ``spot``, ``factors`` and ``forwards`` in the hedger's dtype, and gives the
        positions. Its ``factors`` have none of the model's, so ``[paths, times, 0]`` as a rule. Times other than
        ``grid`` raise an error, or in ONNX give NaN.
        """
        if self._problem.exercise is not None and self._problem.settlement is None:
            raise ValueError("This hedger runs its exercise policy on each batch, which cannot be traced. Use trade.")
        if not all(leg.is_traceable for leg in self._problem.legs):
            raise ValueError(
                "Under regimes or a stack, the model's forwards for this contract's fixings cannot be traced. Add a "
                "future on just those fixings to the instruments, or use trade."
            )
        example = rows_of(self._pilot.paths(), slice(8))
        example = example._replace(factors=self._problem.quotes.carried_in(example))
        with self.evaluating():
            return export(self, MarketPaths(*(part.to(self.centre) for part in example)), path)

    def loss(self, batch: MarketPaths) -> Tensor:
        scenario = self._scenario(batch)
        return self._risk(self._problem.losses(scenario, self._positions(scenario), self._costs()))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return super().training_step(batch, batch_idx) / self._loss_unit

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, PathDataModule):
            adapt(data, self._problem)

    def on_fit_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, PathDataModule | PriceDataModule | SettledData):
            self.warm_start(data)

    @torch.no_grad()
    def warm_start(self, data: NumberedDataModule) -> None:
        """Solve for an untrained perceptron's last layer, if the objective is the variance and trading is free.

        ``Trainer.fit`` calls it. It takes the place of the first hundred steps or so.
        """
        network: Any = self.policy.network
        if not self._starts_warm or network[-1].weight.any():
            return

        def terms(batch: MarketPaths) -> tuple[Tensor, Tensor, Tensor]:
            scenario = self._scenario(batch)
            inputs, guess = self._inputs_and_guess(scenario)
            moves = self._baselines.scale * self._problem.moves(scenario.prices.to(inputs))
            return inputs, moves, self._problem.losses(scenario, guess, None)

        solve_last_layer(network, map(terms, warm_batches(data, len(self.times))))

    def evaluate(self, datamodule: Any) -> Evaluation:
        """The learnt hedge and the baselines on the same paths: a DataModule's test split, batches or MarketPaths."""
        with self.evaluating():
            return evaluate(self.judged(), datamodule)

    def judged(self) -> Judged:
        """The hedge and its baselines, for ``evaluate`` and ``backtest``."""
        problem = self._problem
        costs = self._costs()
        pilot = cache(lambda: problem.scenario(self._pilot.paths(), False, self._ranges is None))

        def strategies(scenario: Scenario, volatility: Tensor | None = None) -> dict[str, Tensor]:
            learnt = self._positions(scenario)
            others = {"no hedge": torch.zeros_like(learnt)}
            if problem.settlement is None:
                unit_costs = costs.at(scenario.prices[:, :-1])
                others |= self._baselines.by_name(scenario, pilot, unit_costs, self.risk_aversion, volatility)
            else:
                others |= self._baselines.bought_once(scenario, self._pilot.volumes)
            limits = self._limits().unbind(1)
            others = {name: problem.with_deliveries(held.to(learnt).clamp(*limits)) for name, held in others.items()}
            return {"learnt": learnt} | others

        # Variance is not in units of money, so there the price that leaves the mean P&L at 0 stands in.
        indifference = torch.mean if self.objective == "variance" else self._risk
        return Judged(problem, self._scenario, strategies, costs, self.level, indifference, self._desk)

    def windows(self, history: Any, every: int | None = None) -> Any:
        """The history cut into ``paths`` of this hedge, as ``backtest`` describes, with the ``dates`` of each."""
        from torchfgmc.learn.hedging.trading import windows_of  # loads pandas

        return windows_of(self._problem, history, every)

    def trade(
        self,
        quotes: Any,
        date: Time,
        position: float | Sequence[float] | Mapping[str, float] = 0.0,
        *,
        volume: float = 1.0,
        lot: float | Sequence[float] = 1.0,
        spot: Any = None,
    ) -> Any:
        """Today's trade, as a DataFrame with a row for each instrument. It warns of prices unlike those of training.

        Args:
            quotes: Today's prices by name, as in ``{"spot": 31.0, "Feb-27": 30.2}``, or a list in the order of
                ``quoted``. Where the past matters, a DataFrame by date with those columns, from the hedge's start on.
            date: Today. Between trading dates, the policy of the last one applies.
            position: The contracts that are held: one number, or one for each instrument.
            volume: The units that the hedged contract is for, such as MWh.
            lot: The units in one contract: one number, or one for each instrument.
            spot: For a PPA on a volume of the model, a table by the hour with that output since the hedge began. A
                PPA's unit is the whole contract, so its positions are MWh over ``lot``.

        Returns:
            The ``price``, then in contracts the ``position``, the ``target`` and the ``trade`` (positive: buy), and
            that trade in ``units`` and with its ``cost``. Contracts are not rounded.

        >>> import torchfgmc as fg
        >>> market, future = fg.SpotModel(fg.GaussianOU(1, 0.6), 30.0, valuation_date="2026-12-01"), fg.Future("Feb-27")
        >>> call = fg.European(30.0, "2027-01-26", underlying=future)
        >>> hedger = fg.Hedger(market, call, [future], fg.Schedule(end="2027-01-26", every="weekday"))
        >>> hedger.trade({"Feb-27": 33.0}, "2026-12-18", 5, volume=100_000, lot=10_000)["trade"].round(1).to_dict()
        {'Feb-27': 2.4}
        """

        def target(paths: MarketPaths, held: Tensor, n_dates: int) -> Tensor:
            return self._positions(self._scenario(paths, with_payoff=False), held.to(self.centre), n_dates)[0, -1]

        with self.evaluating(), torch.no_grad():
            return self._desk().trade(target, quotes, date, position, volume, lot, spot)

    def _desk(self) -> Any:
        """What lays real prices out as a path, for ``trade`` and ``backtest``."""
        from torchfgmc.learn.hedging.trading import Desk  # loads pandas

        reads_the_past = self.policy.takes_sequences or self._problem.features is not None
        return Desk(
            self._problem, self._pilot.paths(), self._costs(), self._ranges, self.parameter_names, reads_the_past
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchfgmc"]["trusts_factors"] = self._trusts_factors
        checkpoint["torchfgmc"]["keeps_close_factors"] = bool(self._problem.is_shown.all())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # The first release trained on the model's own factors, even those that no price shows.
        self._trusts_factors = checkpoint["torchfgmc"].get("trusts_factors", True) or self._trusts_factors
        # The second read them wherever they were close to what the prices show.
        if checkpoint["torchfgmc"].get("keeps_close_factors", True):
            self._problem.is_shown.fill_(True)
