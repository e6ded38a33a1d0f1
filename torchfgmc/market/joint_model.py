"""Models of different markets, joined into one."""

import copy
import dataclasses
import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Size, Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real
from torchfgmc._common.parameters import Parameterized, Value
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.curves import ForwardCurve, RateCurve, as_rate
from torchfgmc.market.curves.quoting import NewCurve
from torchfgmc.market.curves.rolling import rolled_rate
from torchfgmc.market.curves.shaped import keep_the_same_time
from torchfgmc.market.dynamics import Dynamics
from torchfgmc.market.factor_dynamics import FactorDynamics
from torchfgmc.market.factor_model import Correlation, FactorModel
from torchfgmc.market.marking import MarkedModel
from torchfgmc.market.model import MarketModel
from torchfgmc.market.series import Series, shared_or_named
from torchfgmc.market.state import Ties
from torchfgmc.market.units import check_rate
from torchfgmc.processes.correlation import as_matrix, check_matrix


class JointModel(MarkedModel):
    """Models that move together, such as fitted power and fitted gas. Each keeps its own law exactly.

    Each day's innovations of their slowest factors, those of the least ``b``, are tied by a Gaussian copula. For
    Gaussian factors that is their correlation. Heavy tails, regimes and the other factors dilute it in the prices.

    Args:
        models: Each commodity's name, and its model. A ``MultiCommodityModel`` keeps the names that it has. They are
            valued on the latest of their dates, and in the time zone of those that have prices by the hour.
        correlation: One number for each pair, or a matrix in the order of ``models``, or a DataFrame by their names.
        rate: The interest rate, or a ``RateCurve``. By default, the one that the models share.

    >>> import torchfgmc as fg
    >>> power = fg.DayAheadModel(fg.GaussianOU(b=2, sigma=40), 80.0, form="additive")
    >>> gas = fg.SpotModel(fg.OUNTS(b=1, alpha=0.5, kappa=0.002, sigma=0.5), 30.0)
    >>> market = fg.JointModel({"power": power, "gas": gas}, correlation=0.7)
    >>> market.simulate([0.5, 1.0], n_paths=10, seed=0).shape
    torch.Size([10, 2, 2])
    >>> market.models["gas"].form
    'log'
    """

    arg_constraints: ClassVar = {"rate": constraints.real, "correlation": constraints.interval(-1.0, 1.0)}
    correlation: Tensor

    def __init__(
        self, models: dict[str, MarketModel], correlation: Correlation = 0.0, rate: Value | RateCurve | None = None
    ) -> None:
        parts = _on_one_date(_checked(models))
        self.correlation = as_real("correlation", _in_order(correlation, list(parts)))
        self._parts = {name: _at_rate(part, None) for name, part in parts.items()}
        self.commodities = tuple(own for name, part in parts.items() for own in part.commodities or [name])
        if len(set(self.commodities)) < len(self.commodities):
            raise ValueError(f"Each commodity needs a name of its own, but they are {list(self.commodities)}.")
        self.rate = as_rate(_shared_rate(parts) if rate is None else rate, self.timeline)
        self.validate()
        check_rate(self.rate)

    @property
    def models(self) -> dict[str, Any]:
        """Each model alone, with this one's date and rate."""
        return {name: _at_rate(part, self.rate) for name, part in self._parts.items()}

    @property
    def forward_curves(self) -> dict[str, ForwardCurve]:
        return dict(zip(self.commodities, self.curves, strict=True))

    @property
    def factors(self) -> tuple[Any, ...]:  # type: ignore[override]
        return tuple(factor for part in self._parts.values() for factor in part.factors)

    @property
    def curves(self) -> tuple[ForwardCurve, ...]:  # type: ignore[override]
        return tuple(curve for part in self._parts.values() for curve in part.curves)

    @property
    def form(self) -> Any:
        return shared_or_named([series.link.name for series in self.series], self.commodities)

    @property
    def valuation_date(self) -> Time | None:  # type: ignore[override]
        return _leading(self._parts).valuation_date

    @property
    def calendar(self) -> Any:  # type: ignore[override]
        return _leading(self._parts).calendar

    @property
    def series(self) -> list[Series]:
        found = []
        first = 0
        for name, part in self._parts.items():
            for series in part.series:
                loadings = {first + number: loading for number, loading in series.loadings.items()}
                found.append(series._replace(name=series.name or name, loadings=loadings))
            first += len(part.factors)
        return found

    def prepare(self, validate: bool = True) -> Dynamics:
        model = self.on_host()
        if validate:
            model.validate()
        parts: Any = model.named_parts()
        market = model.market(self.device)
        factor_numbers = iter(range(len(self.factors)))
        regime_numbers = iter(range(len(self.factors), len(self.factors) + len(parts)))
        blocks = []
        slowest = []
        for part in (parts[f"{name}."] for name in self._parts):
            own = part.dynamics_in(part.market(self.device)._replace(batch_shape=market.batch_shape))
            numbers = [next(factor_numbers if i < len(part.factors) else regime_numbers) for i in range(own.n_states)]
            blocks += [block.numbered(dict(enumerate(numbers))) for block in own.blocks]
            speeds = [factor.steady.b.mean().item() for factor in part.factors]
            slowest.append(numbers[speeds.index(min(speeds))])
        return FactorDynamics(market, blocks, Ties(slowest, as_matrix(model.correlation, len(slowest))))

    def remarked(self, date: Time | None, curves: Mapping[int, NewCurve], rate: Any = None) -> Self:
        parts = {}
        first = 0
        for name, part in self._parts.items():
            own = {i: curves[first + i] for i in range(len(part.curves)) if first + i in curves}
            parts[name] = part.remarked(date, own)
            first += len(part.curves)
        new = copy.copy(self)
        vars(new)["_parts"] = _on_one_date(parts)
        new.rate = rolled_rate(self.rate, rate, new.timeline)
        if self.placed_on is not None:
            new = new.to(self.placed_on)
        new.validate()
        check_rate(new.rate)
        return new

    def curve_prefixes(self) -> list[str]:
        return [f"{name}.{prefix}" for name, part in self._parts.items() for prefix in part.curve_prefixes()]

    def own_constraints(self) -> dict[str, constraints.Constraint]:
        absent = "rate" if isinstance(self.rate, RateCurve) else None
        return {name: limit for name, limit in self.arg_constraints.items() if name != absent}

    def named_parts(self) -> dict[str, Parameterized]:
        parts: dict[str, Parameterized] = {f"{name}.": part for name, part in self._parts.items()}
        return parts | ({"rate.": self.rate} if isinstance(self.rate, RateCurve) else {})

    def set_parts(self, parts: list[Any]) -> None:
        self._parts = dict(zip(self._parts, parts, strict=False))
        if isinstance(self.rate, RateCurve):
            self.rate = parts[-1]

    def __getattr__(self, name: str) -> Any:
        parts = vars(self).get("_parts", {})  # torch reaches a module's children as its attributes
        return parts[name] if name in parts else super().__getattr__(name)

    def batch_shapes(self) -> dict[str, Size]:
        shapes = super().batch_shapes()
        return shapes | {"correlation": shapes["correlation"][:-2]} if self.correlation.ndim >= 2 else shapes

    def validate(self) -> None:
        size = len(self._parts)
        if self.correlation.ndim >= 2 and self.correlation.shape[-2:] != (size, size):
            raise ValueError(
                f"correlation has shape {list(self.correlation.shape)}, but there are {size} models. Give a square "
                "matrix over them in their order, or one number."
            )
        super().validate()
        check_matrix(self.correlation.detach(), size)


def _checked(models: Any) -> dict[str, FactorModel]:
    if not isinstance(models, Mapping) or not models:
        raise ValueError(f"models must map each commodity's name to its model, but got {models!r:.80}.")
    for name, model in models.items():
        if not isinstance(name, str) or not name or "." in name or name in JointModel.arg_constraints:
            raise ValueError(f"A model's name must be a text such as 'gas', with no dot in it, but got {name!r}.")
        if not isinstance(model, FactorModel):
            fix = "Give all its models here." if isinstance(model, JointModel) else "For a fit, give fit.model."
            raise ValueError(f"models[{name!r}] must be one market model, but is a {type(model).__name__}. {fix}")
    return dict(models)


def _in_order(correlation: Any, names: Sequence[str]) -> Any:
    if not hasattr(correlation, "columns") or correlation.columns.inferred_type == "integer":
        return 0.0 if correlation is None else getattr(correlation, "to_numpy", lambda: correlation)()
    if not set(names) <= set(correlation.columns) & set(correlation.index):
        raise ValueError(f"correlation is labelled {list(correlation.columns)}, but the models are {list(names)}.")
    return correlation.loc[names, names].to_numpy()


def _at_rate(model: FactorModel, rate: Any) -> FactorModel:
    new = copy.copy(model)
    new.rate = rate
    return new


def _shared_rate(models: Mapping[str, FactorModel]) -> Any:
    def terms(rate: Any) -> Any:
        return (rate.nodes.tolist(), rate.zero_rates.tolist()) if isinstance(rate, RateCurve) else rate.tolist()

    (name, first), *others = models.items()
    for other, model in others:
        if terms(model.rate) != terms(first.rate):
            raise ValueError(
                f"{name!r} has the rate {terms(first.rate)!r:.60}, but {other!r} has {terms(model.rate)!r:.60}. "
                "Give the one to use as rate=."
            )
    return first.rate


def _is_hourly(model: FactorModel) -> bool:
    return model.valuation_date is not None and any(one.resolution(0.0, torch.inf) < DAY for one in model.series)


def _leading(models: Mapping[str, FactorModel]) -> FactorModel:
    """The model whose calendar contracts are read in: the first with prices by the hour, or else with a calendar."""
    return min(models.values(), key=lambda model: (not _is_hourly(model), model.calendar is None))


def _on_one_date(models: dict[str, FactorModel]) -> dict[str, FactorModel]:
    """A day is the same day in every zone, so only prices by the hour can clash."""
    dated = {name: origin for name, model in models.items() if (origin := model.timeline.origin) is not None}
    if not dated:
        return models
    by_precision = sorted(dated, key=lambda name: not _is_hourly(models[name]))
    zoned = [name for name in by_precision if dated[name].tzinfo]
    zone = dated[zoned[0]].tzinfo if zoned else None
    for name in zoned[1:]:
        if _is_hourly(models[name]) and not keep_the_same_time(zone, dated[name].tzinfo):
            raise ValueError(
                f"The calendars clash: {zoned[0]!r} has its hours in {zone}, but {name!r} in {dated[name].tzinfo}. "
                "Fit both in one time zone."
            )
    day = max(origin.date() for origin in dated.values())
    latest = [name for name in dated if dated[name].date() == day]
    # A fit that steps once a day has the time of its last price, which is nothing to it.
    timed = [
        name for name in latest if any(one.clock != "day" or not one.curve.is_historical for one in models[name].series)
    ]
    time = max(dated[name].time() for name in timed) if timed else min(dated[name].time() for name in latest)
    today = datetime.datetime.combine(day, time, zone)
    for name in dated.keys() - set(latest):
        message = f"{name!r} is valued on {dated[name].date()}, but {latest[0]!r} on {day}."
        if any(curve.is_quoted for curve in models[name].curves):
            raise ValueError(f"{message} Its quotes are stale, so mark it on that day first.")
        warnings.warn(
            f"{message} It is moved to that day, with the prices that it expected.", UserWarning, stacklevel=3
        )
    return {name: _valued_at(model, today) for name, model in models.items()}


def _valued_at(model: FactorModel, today: datetime.datetime) -> FactorModel:
    origin = model.timeline.origin
    if origin is not None and origin.isoformat() == today.isoformat() and origin.tzinfo == today.tzinfo:
        return model
    if model.calendar is not None and model.calendar.timezone:
        model = copy.copy(model)
        model.valuation_date = origin
        model.calendar = dataclasses.replace(model.calendar, timezone=None)  # type: ignore[type-var]
    return model.remarked(today, {})
