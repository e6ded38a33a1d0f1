"""The parameters that models of weighted factors share."""

import copy
import dataclasses
import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from torch import Size, Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real, check_choice, refuse_dated_index
from torchfgmc._common.parameters import Parameterized, Value
from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.dates import Time, as_moment
from torchfgmc.calendars.profiles import Profile
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.market.curves import RateCurve, as_curve, as_rate, zone_of
from torchfgmc.market.curves.quoting import NewCurve
from torchfgmc.market.dynamics import Dynamics, Market
from torchfgmc.market.factor_dynamics import FactorDynamics
from torchfgmc.market.links import LINKS, Form
from torchfgmc.market.loadings import Loading, tail_limits
from torchfgmc.market.model import MarketModel
from torchfgmc.market.units import check_rate, check_volatility
from torchfgmc.processes import Factor
from torchfgmc.processes.correlation import check_correlation, gaussian_positions
from torchfgmc.processes.factor_set import FactorSet

Correlation = float | list[list[float]] | Tensor | None


class _Unstated(str):
    """A default that can be told from the same word, given on purpose."""


DEFAULT_FORM: Any = _Unstated("log")


class FactorModel(MarketModel):
    """The base of ``SpotModel`` and ``MultiCommodityModel``. A subclass calls ``set_up``, and then ``finish``."""

    arg_constraints: ClassVar = {
        "rate": constraints.real,
        "x0": constraints.real,
        "loadings": constraints.real,
        "correlation": constraints.interval(-1.0, 1.0),
    }
    rate: Tensor | RateCurve
    x0: Tensor
    loadings: Any
    correlation: Tensor | None = None
    calendar: Calendar | None

    def set_up(
        self,
        factors: Sequence[Factor],
        curves: Sequence[Any],
        *,
        rate: Any,
        form: Form,
        x0: Value,
        valuation_date: Time | None,
        correlation: Correlation,
        calendar: Calendar | None,
    ) -> None:
        if not isinstance(factors, Sequence) or not factors or not all(isinstance(f, Factor) for f in factors):
            raise ValueError(f"The factors must be one or more OU processes such as OUNTS(...), but got {factors!r}.")
        self.factors = tuple(factors)
        self.form = _form_of(factors, form)
        dates = [valuation_date, *(getattr(part, "valuation_date", None) for part in (*curves, rate))]
        self.valuation_date = next((date for date in dates if date is not None), None)
        self.calendar = _calendar_of(calendar, self.valuation_date, curves)
        timeline = self.timeline
        self.curves = tuple(as_curve(curve, timeline) for curve in curves)
        self.rate = as_rate(rate, timeline)
        self.x0 = self._per_factor(x0)
        self.correlation = None if correlation is None else as_real("correlation", correlation)

    def finish(self) -> None:
        """Check the parameters, and warn of likely slips in their units."""
        self.validate()
        check_rate(self.rate)
        for row, curve in zip(self.loading_rows(), self.curves, strict=True):
            check_volatility(self.factors, row, curve, LINKS[self.form])

    @abstractmethod
    def loading_rows(self) -> list[list[Loading]]:
        """For each commodity, its loading on each factor."""

    @abstractmethod
    def named_profiles(self) -> dict[str, Profile]:
        """The loadings that are profiles, by the prefix of their parameters."""

    @abstractmethod
    def set_profiles(self, profiles: list[Profile]) -> None:
        """Store new ones, given in that order."""

    @abstractmethod
    def curve_prefixes(self) -> list[str]:
        """The prefix of each curve's parameters."""

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.valuation_date, self.calendar)

    def prepare(self, validate: bool = True) -> Dynamics:
        model = self.on_host()
        if validate:
            model.validate()
        timeline, batch_shape = model.timeline, model.batch_shape
        curves = [curve.on(timeline) for curve in model.curves]
        rate = model.rate.on(timeline) if isinstance(model.rate, RateCurve) else model.rate
        market = Market(timeline, LINKS[model.form], curves, model.commodities, rate, batch_shape, self.device)
        factors = FactorSet([factor.on(timeline) for factor in model.factors], model.correlation, batch_shape)
        return model.dynamics_of(market, factors)

    def dynamics_of(self, market: Market, factors: FactorSet) -> Dynamics:
        """The last step of ``prepare``, on the float64 copy."""
        return FactorDynamics(market, factors, self.factor_starts(self.x0), self.loading_rows())

    def with_curve(self, curve: Any, commodity: str | None = None, *, keep_shape: bool | None = None) -> Self:
        """A copy on another forward curve, with the same factors, form, loadings, rate, start and calendar.

        Args:
            curve: As the model takes it. If it has a valuation date of its own, the copy is valued on that date.
            commodity: Whose curve it is, if there are several.
            keep_shape: For an hourly model under quotes for whole days: whether they take the shape of its own curve
                within the day and the week. By default they do not, and for a fitted model a warning says so.

        >>> import torchfgmc as fg
        >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=20), 30.0, form="additive")
        >>> marked = model.with_curve(fg.QuotedCurve({"Jan-27": 90.0}, valuation_date="2026-12-15"))
        >>> marked.form, marked.valuation_date
        ('additive', '2026-12-15')
        """
        new = copy.copy(self)
        position = self.prepare(validate=False).commodity(commodity)
        date = getattr(curve, "valuation_date", None)
        if date is not None:
            new.valuation_date = self._in_own_zone(date)
        new.calendar = _calendar_of(self.calendar, new.valuation_date, [curve])
        timeline = new.timeline
        curve = NewCurve(curve, commodity, keep_shape=keep_shape).in_place_of(self.curves[position], timeline)
        curves = [*self.curves[:position], curve, *self.curves[position + 1 :]]
        new.curves = tuple(one.on(timeline) for one in curves)
        if self.placed_on is not None:
            new = new.to(self.placed_on)
        new.finish()
        return new

    def _in_own_zone(self, date: Time) -> Time:
        """A model that has its time zone from its valuation date keeps it under another."""
        if self.valuation_date is None or as_moment(date, "valuation_date").tzinfo:
            return date
        zone = as_moment(self.valuation_date, "valuation_date").tzinfo
        return date if zone is None else as_moment(date, "valuation_date").replace(tzinfo=zone)

    def _per_factor(self, x0: Any) -> Tensor:
        refuse_dated_index("x0", x0, "Give today's value of each factor.")
        start = as_real("x0", x0)
        if len(self.factors) == 1:
            return start
        if start.ndim and start.shape[-1] != len(self.factors):
            raise ValueError(f"x0 needs one value for each of {len(self.factors)} factors, but has {start.shape[-1]}.")
        return start if start.ndim else start.expand(len(self.factors))

    def factor_starts(self, x0: Any) -> list[Any]:
        if len(self.factors) == 1:
            return [x0]
        if isinstance(x0, list | tuple) and len(x0) == len(self.factors):
            return list(x0)
        return list(self._per_factor(x0).unbind(-1))

    def curve_parameters(self) -> list[str]:
        return [prefix + "prices" for prefix in self.curve_prefixes()]

    def factor_prefixes(self) -> list[str]:
        """The prefix of each factor's parameters."""
        return [""] if len(self.factors) == 1 else [f"factor{i}." for i in range(len(self.factors))]

    def own_constraints(self) -> dict[str, constraints.Constraint]:
        is_absent = {
            "rate": isinstance(self.rate, RateCurve),
            "loadings": self.loadings is None or bool(self.named_profiles()),
            "correlation": self.correlation is None,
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
        if profiles := [next(remaining) for _ in self.named_profiles()]:
            self.set_profiles(profiles)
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
        return shapes

    def validate(self) -> None:
        check_choice("form", self.form, LINKS)
        super().validate()
        if self.correlation is not None:
            check_correlation(as_real("correlation", self.correlation), len(gaussian_positions(self.factors)))
        if LINKS[self.form].is_exponential:
            self._check_positive_and_finite()

    def _check_positive_and_finite(self) -> None:
        for curve, row in zip(self.curves, self.loading_rows(), strict=True):
            if (curve.lowest() <= 0).any():
                raise ValueError(
                    f"forward_curve must be positive in the log form, but has {curve.lowest().min().item():g}. "
                    "Use form='additive' for prices that may be negative."
                )
            for prefix, factor, loading in zip(self.factor_prefixes(), self.factors, row, strict=True):
                _check_tails(prefix, factor, loading)


def _check_tails(prefix: str, factor: Factor, loading: Loading) -> None:
    sides: Mapping[str, str] = {"p_minus": "lower", "p_plus": "upper"}
    for (name, side), rate, limit in zip(sides.items(), factor.strip, tail_limits(factor, loading), strict=True):
        if limit <= 1:
            least = rate.min().item()
            advice = factor.steady.law.tail_advice(side == "upper")
            needed = "1" if limit == least else f"the size of its loading, {least / limit:g}"
            raise ValueError(
                f"The forward is infinite: {prefix}{name}, the rate of the {side} tail, is {least:g} and must be above "
                f"{needed}. {advice}, or use form='additive'."
            )


def _calendar_of(calendar: Calendar | None, valuation_date: Time | None, curves: Sequence[Any]) -> Calendar | None:
    """A model without a calendar, or without a time zone, takes that of its curves."""
    calendars = [calendar, *(getattr(curve, "calendar", None) for curve in curves)]
    chosen = next((one for one in calendars if one is not None), None)
    zone = next(filter(None, map(zone_of, curves)), None)
    if zone is None or Timeline(valuation_date, chosen).zone is not None:
        return chosen
    return dataclasses.replace(chosen or Calendar(), timezone=zone)


def _form_of(factors: Sequence[Factor], form: Form) -> Form:
    """A fitted factor is in the units of the form that it was fitted in, so that form is the default."""
    fitted = {factor.fitted_form for factor in factors} - {None}
    if form is DEFAULT_FORM:
        form = "additive" if fitted == {"additive"} else "log"
    check_choice("form", form, LINKS)
    if fitted - {form}:
        warnings.warn(
            f"A factor was fitted in the {(fitted - {form}).pop()} form, but this model has form={form!r}, in which "
            "its parameters mean something else. For a fitted model on another curve, use model.with_curve(curve).",
            UserWarning,
            stacklevel=4,
        )
    return form
