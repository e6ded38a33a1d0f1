"""The one model of weighted factors: a state, and the series that are read off it."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Size, Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real, check_choice
from torchfgmc._common.parameters import CPU, Parameterized, Value
from torchfgmc.calendars.calendar import Calendar, as_calendar
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.profiles import Profile
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.market.chains import Chain, Probabilities
from torchfgmc.market.curves import RateCurve, as_curve, as_rate, zone_of
from torchfgmc.market.curves.quoting import NewCurve
from torchfgmc.market.curves.rolling import anchored, rolled, rolled_rate
from torchfgmc.market.dynamics import Dynamics, Market
from torchfgmc.market.factor_dynamics import FactorDynamics
from torchfgmc.market.links import MODEL_LINKS, Form
from torchfgmc.market.loadings import Loading, as_matrix, as_row, check_tails, columns_of
from torchfgmc.market.marking import MarkedModel, per_factor
from torchfgmc.market.provenance import DEFAULT_FORM, clock_for, form_for, warn_of_lost_regimes
from torchfgmc.market.series import CLOCKS, Clock, Series, by_series, moves, shared_or_named
from torchfgmc.market.stack import Stack
from torchfgmc.market.state import Block, DailyBlock, RegimeBlock
from torchfgmc.market.units import check_rate, check_volatility
from torchfgmc.processes import Factor
from torchfgmc.processes.correlation import as_matrix as correlation_matrix
from torchfgmc.processes.correlation import check_correlation, gaussian_positions
from torchfgmc.processes.factor_set import FactorSet

__all__ = ["DEFAULT_FORM", "Correlation", "FactorModel"]

Correlation = float | list[list[float]] | Tensor | None


class FactorModel(MarkedModel):
    """The public model classes are constructors of this one. Each calls ``set_up``, and then ``finish``.

    ``form``, ``clock``, ``unit`` and ``stack`` are each one value for all the series, or a mapping by commodity.
    """

    arg_constraints: ClassVar = {
        "rate": constraints.real,
        "x0": constraints.real,
        "loadings": constraints.real,
        "correlation": constraints.interval(-1.0, 1.0),
        "levels": constraints.positive,
    }
    default_clock: ClassVar[Clock] = "continuous"
    x0: Tensor
    loadings: Any = None
    correlation: Tensor | None = None
    levels: Tensor | None = None
    transitions: Probabilities | None = None
    probabilities: Probabilities | None = None
    clock: Any = None
    unit: Any = None
    stack: Any = None

    def set_up(
        self,
        factors: Sequence[Factor],
        curves: Sequence[Any],
        *,
        rate: Any,
        form: Form | Mapping[str, Form],
        x0: Value,
        valuation_date: Time | None,
        correlation: Correlation,
        calendar: Calendar | str | None,
        loadings: Any = None,
        clock: Clock | Mapping[str, Clock] | None = None,
        unit: str | Mapping[str, str] | None = None,
        stack: Stack | Mapping[str, Stack] | None = None,
    ) -> None:
        if not isinstance(factors, Sequence) or not factors or not all(isinstance(f, Factor) for f in factors):
            raise ValueError(f"The factors must be one or more OU processes such as OUNTS(...), but got {factors!r}.")
        self.factors = tuple(factors)
        dates = [valuation_date, *(getattr(part, "valuation_date", None) for part in (*curves, rate))]
        self.valuation_date = next((date for date in dates if date is not None), None)
        self.calendar = _calendar_of(as_calendar(calendar), self.valuation_date, curves)
        timeline = self.timeline
        self.curves = tuple(as_curve(curve, timeline) for curve in curves)
        self.rate = as_rate(rate, timeline)
        self.x0 = per_factor(x0, len(self.factors))
        self.correlation = None if correlation is None else as_real("correlation", correlation)
        self.loadings = loadings
        self._check_loadings()
        self.unit = dict(unit) if isinstance(unit, Mapping) else unit
        self.stack = dict(stack) if isinstance(stack, Mapping) else stack
        self._settle(form, clock)

    def _settle(self, form: Any, clock: Any) -> None:
        """Where the form or the clock of a series is not given, it is that in which its factors were fitted."""
        forms = []
        clocks = []
        given = by_series("form", form, self.commodities, DEFAULT_FORM), by_series("clock", clock, self.commodities)
        stacks = by_series("stack", self.stack, self.commodities)
        for row, own_form, own_clock, stack in zip(self.loading_rows(), *given, stacks, strict=True):
            own = [factor for factor, loading in zip(self.factors, row, strict=True) if moves(loading)]
            if stack is not None:  # its level may share factors with a fuel, which has another form
                forms.append("stack" if own_form is DEFAULT_FORM else own_form)
            else:
                forms.append(form_for(own, own_form))
            clocks.append(own_clock or clock_for(own) or self._usual_clock)
        self.form = shared_or_named(forms, self.commodities)
        self.clock = None if set(clocks) == {self._usual_clock} else shared_or_named(clocks, self.commodities)
        if self.levels is None:
            warn_of_lost_regimes(self.factors)

    @property
    def _usual_clock(self) -> Clock:
        return self.default_clock if self.levels is None else "day"

    def finish(self) -> None:
        self.validate()
        if self.rate is not None:
            check_rate(self.rate)
        for series in self.series:
            check_volatility(self.factors, series)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "loadings" and value is not None:
            count = len(self.factors)
            value = as_matrix(value, self.commodities, count) if self.commodities else as_row(value, count)
        super().__setattr__(name, value)

    @property
    def series(self) -> list[Series]:
        timeline = self.timeline
        columns = zip(
            self.commodities or [None],
            self.curves,
            [dict(enumerate(row)) for row in self.loading_rows()],
            [MODEL_LINKS[form] for form in by_series("form", self.form, self.commodities)],
            [clock or self._usual_clock for clock in by_series("clock", self.clock, self.commodities)],
            by_series("unit", self.unit, self.commodities),
            [timeline] * len(self.curves),
            by_series("stack", self.stack, self.commodities),
            strict=True,
        )
        return [Series(*terms) for terms in columns]

    def loading_rows(self) -> list[list[Loading]]:
        if self.loadings is None:
            return [[torch.ones((), dtype=torch.float64, device=CPU)] * len(self.factors) for _ in self.curves]
        if not self.commodities:
            return [columns_of(self.loadings)]
        rows = self.loadings.unbind(-2) if isinstance(self.loadings, Tensor) else self.loadings
        return [columns_of(row) for row in rows]

    def prepare(self, validate: bool = True) -> Dynamics:
        model = self.on_host()
        if validate:
            model.validate()
        return model.dynamics_in(model.market(self.device))

    def dynamics_in(self, market: Market) -> Dynamics:
        """Of a float64 copy, in a market whose batch may be wider than its own."""
        timeline = self.timeline
        factors = FactorSet([factor.on(timeline) for factor in self.factors], self.correlation, market.batch_shape)
        return self.dynamics_of(market, factors)

    def dynamics_of(self, market: Market, factors: FactorSet) -> Dynamics:
        terms = factors, self.factor_starts(self.x0), market.series[0].timeline
        if self.levels is not None:
            return FactorDynamics(market, [RegimeBlock(*terms, self.levels, self._chain.from_each_regime())])
        daily = _daily_factors(market.series, factors)
        others = [i for i in range(len(factors)) if i not in daily]
        if daily and others:
            return FactorDynamics(market, [DailyBlock(*terms).select(daily), Block(*terms).select(others)])
        return FactorDynamics(market, [DailyBlock(*terms) if daily else Block(*terms)])

    @property
    def _chain(self) -> Chain:
        return Chain(self.transitions, self.probabilities)

    def remarked(self, date: Time | None, curves: Mapping[int, NewCurve], rate: Any = None) -> Self:
        new = copy.copy(self)
        before = self.timeline
        new.valuation_date = self.valuation_date if date is None else date
        new.calendar = _calendar_of(self.calendar, new.valuation_date, [one.given for one in curves.values()])
        timeline = new.timeline
        if before.origin is not None and timeline.origin is not None and timeline != before:
            new.factors = tuple(anchored(factor, before) for factor in self.factors)
            new.set_profiles([anchored(profile, before) for profile in self.named_profiles().values()])
            if self.probabilities is not None:
                new.probabilities = self._chain.after((timeline.origin.date() - before.origin.date()).days)
        new.curves = tuple(
            curves[i].in_place_of(old.curve, timeline, old.stack.shape if old.stack else None, old.link.floor)
            if i in curves
            else rolled(old.curve, timeline)
            for i, old in enumerate(self.series)
        )
        if any(one.is_mark for one in curves.values()):
            new.x0 = self._without_shocks(curves)
        if self.rate is not None:
            new.rate = rolled_rate(self.rate, rate, timeline)
        if self.placed_on is not None:
            new = new.to(self.placed_on)
        new.finish()
        return new

    def _without_shocks(self, marked: Mapping[int, NewCurve]) -> Tensor:
        """Quotes hold all that is known today, so the factors that move them start at 0."""
        if not self.x0.any():
            return self.x0
        series = self.series
        is_kept = [not any(series[i].moves_with(factor) for i in marked) for factor in range(len(self.factors))]
        return self.x0.detach() * self.x0.new_tensor(is_kept).squeeze(0)

    def factor_prefixes(self) -> list[str]:
        return [""] if len(self.factors) == 1 else [f"factor{i}." for i in range(len(self.factors))]

    def curve_prefixes(self) -> list[str]:
        return [f"forward_curves.{name}." for name in self.commodities] or ["forward_curve."]

    def named_profiles(self) -> dict[str, Profile]:
        if not isinstance(self.loadings, list):
            return {}
        names = [f"{name}." for name in self.commodities] or [""]
        rows: Any = zip(names, self.loading_rows(), strict=True)
        return {f"loadings.{name}{i}.": profile for name, row in rows for i, profile in enumerate(row)}

    def set_profiles(self, profiles: list[Profile]) -> None:
        width = len(self.factors)
        if rows := [profiles[first : first + width] for first in range(0, len(profiles), width)]:
            self.loadings = rows if self.commodities else rows[0]

    def own_constraints(self) -> dict[str, constraints.Constraint]:
        is_absent = {
            "rate": self.rate is None or isinstance(self.rate, RateCurve),
            "loadings": self.loadings is None or bool(self.named_profiles()),
            "correlation": self.correlation is None,
            "levels": self.levels is None,
        }
        return {name: limit for name, limit in self.arg_constraints.items() if not is_absent.get(name)}

    def named_parts(self) -> dict[str, Parameterized]:
        parts: dict[str, Parameterized] = dict(zip(self.factor_prefixes(), self.factors, strict=True))
        parts.update(zip(self.curve_prefixes(), self.curves, strict=True))
        parts.update(self.named_profiles())
        if isinstance(self.rate, RateCurve):
            parts["rate."] = self.rate
        return parts

    def set_parts(self, parts: list[Any]) -> None:
        remaining = iter(parts)
        self.factors = tuple(next(remaining) for _ in self.factors)
        self.curves = tuple(next(remaining) for _ in self.curves)
        self.set_profiles([next(remaining) for _ in self.named_profiles()])
        if isinstance(self.rate, RateCurve):
            self.rate = next(remaining)

    def qualified_name(self, prefix: str, name: str) -> str:
        """A law's parameter that is named as one of the model's, such as ``rate``, becomes ``process.rate``."""
        return f"process.{name}" if not prefix and name in self.arg_constraints else prefix + name

    def batch_shapes(self) -> dict[str, Size]:
        shapes = super().batch_shapes()
        if len(self.factors) > 1:
            shapes["x0"] = shapes["x0"][:-1]
        if "loadings" in shapes:
            shapes["loadings"] = shapes["loadings"][: -2 if self.commodities else -1]
        if len(shapes.get("correlation", ())) >= 2:
            shapes["correlation"] = shapes["correlation"][:-2]
        if "levels" in shapes:
            shapes["levels"] = shapes["levels"][:-2]
        return shapes

    def validate(self) -> None:
        for form in by_series("form", self.form, self.commodities):
            check_choice("form", form, MODEL_LINKS)
        self._check_loadings()
        if self.levels is not None or self.transitions is not None or self.probabilities is not None:
            self._chain.check(self.levels, self.factors)
        super().validate()
        if self.correlation is not None:
            check_correlation(as_real("correlation", self.correlation), len(gaussian_positions(self.factors)))
        for series in self.series:
            check_choice("clock", series.clock, CLOCKS if self.levels is None else ["day"])
            series.check()
            for i in series.in_exponent:
                check_tails(self.factor_prefixes()[i], self.factors[i], series.loadings[i])
            if series.stack is not None:
                self._check_stack(series)

    def _check_stack(self, series: Series) -> None:
        """Its mean is the level's times the map's, so the two must be independent."""
        if self.levels is not None:
            raise ValueError("The stack form has no regimes. Join it to a model that has them with JointModel.")
        if self.correlation is None:
            return
        gaussians = gaussian_positions(self.factors)
        of_level = [k for k, i in enumerate(gaussians) if series.moves_with(i) and i in series.in_exponent]
        of_score = [k for k, i in enumerate(gaussians) if series.moves_with(i) and k not in of_level]
        if correlation_matrix(self.correlation)[..., of_level, :][..., of_score].any():
            raise ValueError(
                f"The level and the score of the stack{series.of_name} must be independent, but correlation ties a "
                "factor of one to a factor of the other. Set those entries to 0."
            )

    def _check_loadings(self) -> None:
        shape = len(self.commodities), len(self.factors)
        if self.commodities and isinstance(self.loadings, Tensor) and self.loadings.shape[-2:] != shape:
            raise ValueError(
                f"loadings must be [commodities, factors] = {list(shape)}, but has shape {list(self.loadings.shape)}."
            )


def _daily_factors(series: Sequence[Series], factors: FactorSet) -> list[int]:
    """A factor steps once a day if a daily series moves with it, or with a factor that it is correlated with.

    A stack reads its factors on one clock, so beside one they all do.
    """
    everything = list(range(len(factors)))
    daily_series = [one for one in series if one.clock == "day"]
    if len(daily_series) == len(series) or (daily_series and any(one.stack for one in series)):
        return everything
    daily = [i for i in everything if any(one.moves_with(i) for one in daily_series)]
    if factors.correlation is not None and daily:
        gaussians = gaussian_positions(factors.factors)
        is_daily = torch.tensor([i in daily for i in gaussians], device=CPU)
        if factors.correlation[..., is_daily, :][..., ~is_daily].any():
            return sorted({*daily, *gaussians})
    return daily


def _calendar_of(calendar: Calendar | None, valuation_date: Time | None, curves: Sequence[Any]) -> Calendar | None:
    """A model without a calendar, or without a time zone, takes that of its curves."""
    calendars = [calendar, *(getattr(curve, "calendar", None) for curve in curves)]
    chosen = next((one for one in calendars if one is not None), None)
    zone = next(filter(None, map(zone_of, curves)), None)
    if zone is None or Timeline(valuation_date, chosen).zone is not None:
        return chosen
    return dataclasses.replace(chosen or Calendar(), timezone=zone)
