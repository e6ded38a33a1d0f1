"""Moving a model to another day's quotes."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchfgmc._common.checks import as_real, check_choice, check_keys, refuse_dated_index
from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.dates import Time, as_moment, zone_name
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.market.curves import RateCurve
from torchfgmc.market.curves.quoting import NewCurve
from torchfgmc.market.dynamics import Market
from torchfgmc.market.model import MarketModel
from torchfgmc.market.series import Series


class MarkedModel(MarketModel):
    """A model of some series, whose date, curves and rate can be replaced."""

    rate: Any  # None in a model that is part of another
    calendar: Calendar | None

    @property
    @abstractmethod
    def series(self) -> list[Series]: ...

    @abstractmethod
    def curve_prefixes(self) -> list[str]: ...

    @abstractmethod
    def remarked(self, date: Time | None, curves: Mapping[int, NewCurve], rate: Any = None) -> Self:
        """A copy on that date, with some new curves by position. The others keep their price for each delivery."""

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.valuation_date, self.calendar)

    def market(self, device: torch.device) -> Market:
        """Of a float64 copy."""
        series = [one._replace(curve=one.curve.on(one.timeline)) for one in self.series]
        timeline = self.timeline
        rate = self.rate.on(timeline) if isinstance(self.rate, RateCurve) else self.rate
        return Market(timeline, series, rate, self.batch_shape, device)

    def curve_parameters(self) -> list[str]:
        return [prefix + "prices" for prefix in self.curve_prefixes()]

    def factor_starts(self, x0: Any) -> list[Any]:
        if len(self.factors) == 1:
            return [x0]
        if isinstance(x0, list | tuple) and len(x0) == len(self.factors):
            return list(x0)
        return list(per_factor(x0, len(self.factors)).unbind(-1))

    def mark(self, date: Time, quotes: Any, peak: Any = None, rate: Any = None, *, delivered: Any = None) -> Self:
        """A copy that is valued on ``date``, under that day's quotes. It can be marked again on any later day.

        The quotes set the level. Within each quoted period, prices keep the shape of the day, the week and the year
        that the model has from its fit. Deltas are then by quote. The quotes hold all that is known, so ``x0`` is 0.

        Args:
            date: The trade date.
            quotes: Base prices by label, such as ``{"Feb-27": 90.0}``, or a curve from ``read_forward_curve``. With
                several commodities, a mapping from each one's name to those, or a DataFrame with a column for each.
            peak: Peak prices by label, likewise.
            rate: A number or a ``RateCurve``. By default the model's own, which keeps its rate at each of its times.
            delivered: The spot prices so far, as a Series by date, or by commodity. With them, a quote in delivery is
                the mean of its whole period, as an exchange settles it. Without them, it is the price of what is left.

        >>> import torchfgmc as fg
        >>> winter = fg.Profile.by_month([1.2, 1.1, 1.0] + [0.9] * 9)
        >>> curve = fg.ShapedCurve({"Cal-27": 30.0}, "2026-12-15", shape=winter)
        >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=0.6), curve)
        >>> today = model.mark("2026-12-31", {"Q1-27": 33.0}, rate=0.03)
        >>> [round(today.forward_curve.average(month).item(), 2) for month in ("Jan-27", "Mar-27", "Q1-27")]
        [36.0, 30.0, 33.0]
        """
        if backwards := why_backwards(self, date):
            raise ValueError(f"{backwards} To go back on purpose, mark the fit's own model.")
        return self.under_quotes(date, quotes, peak, rate, delivered)

    def under_quotes(self, date: Time, quotes: Any, peak: Any = None, rate: Any = None, delivered: Any = None) -> Self:
        """``mark``, on an earlier date too."""
        if quotes is None:
            need = "" if peak is None else " Peak quotes go with that day's base quotes."
            raise ValueError(f"quotes is None. Give base prices by label, such as {{'Feb-27': 90.0}}.{need}")
        date = self._in_own_zone(date)
        day = Timeline(date, self.calendar).dated_origin("A mark needs a date").date()
        given = self._by_position("quotes", quotes)
        peaks = {} if peak is None else self._by_position("peak", peak)
        for position in peaks.keys() - given.keys():
            raise ValueError(f"peak has quotes for {self.commodities[position]!r}, but quotes has none. Add them.")
        for name, quoted_on in self._stale(given, day):
            raise ValueError(f"The quotes of {name!r} are stale: they are from {quoted_on}. Give those of {day} too.")
        self._warn_of_days_before_the_fit(given, day)
        names = self.commodities or [None]
        spots = {} if delivered is None else self._by_position("delivered", delivered)
        curves = {
            i: NewCurve(curve, names[i], peaks.get(i), is_mark=True, delivered=spots.get(i))
            for i, curve in given.items()
        }
        return self.remarked(date, curves, rate)

    def with_curve(self, curve: Any, commodity: str | None = None, *, keep_shape: bool | None = None) -> Self:
        """A copy on another forward curve, with the same factors, form, loadings, rate, start and calendar.

        Args:
            curve: As the model takes it. If it has a valuation date of its own, the copy is valued on that date.
            commodity: Whose curve it is, if there are several.
            keep_shape: Whether quotes take the model's shape of the day, the week and the year, as under ``mark``. By
                default they do, except on a model that has one price a day and has not been given a shape yet.

        >>> import torchfgmc as fg
        >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=20), 30.0, form="additive")
        >>> marked = model.with_curve(fg.QuotedCurve({"Jan-27": 90.0}, valuation_date="2026-12-15"))
        >>> marked.form, marked.valuation_date
        ('additive', '2026-12-15')
        """
        check_choice("keep_shape", keep_shape, (None, True, False))
        position = self.prepare(validate=False).commodity(commodity)
        date = getattr(curve, "valuation_date", None)
        if date is not None:
            if backwards := why_backwards(self, date):
                warnings.warn(f"{backwards} The model moves back to that day.", UserWarning, stacklevel=2)
            date = self._in_own_zone(date)
            day = Timeline(date, self.calendar).dated_origin("The curve has a date").date()
            for name, quoted_on in self._stale({position: curve}, day):
                warnings.warn(
                    f"The model moves to {day}, but {name!r} keeps its quotes of {quoted_on}. To move all the curves "
                    "together, use model.mark(date, quotes).",
                    UserWarning,
                    stacklevel=2,
                )
        return self.remarked(date, {position: NewCurve(curve, commodity, keep_shape=keep_shape)})

    def _by_position(self, name: str, quotes: Any) -> dict[int, Any]:
        if hasattr(quotes, "columns"):  # a commodity need not have a price in every row
            if quotes.columns.has_duplicates or (not self.commodities and quotes.shape[1] != 1):
                raise ValueError(f"{name} needs one column for each commodity, but has {list(quotes.columns)!r:.80}.")
            columns = {commodity: column.dropna() for commodity, column in quotes.items()}
            quotes = {commodity: column for commodity, column in columns.items() if len(column)}
            if not self.commodities:
                (quotes,) = columns.values()
        if not self.commodities:
            return {0: quotes}
        if not isinstance(quotes, Mapping) or not quotes:
            raise ValueError(
                f"{name} must map each of the commodities {list(self.commodities)} to its own, but got {quotes!r:.80}."
            )
        check_keys(f"{name}, which goes by commodity,", quotes, self.commodities)
        return {self.commodities.index(commodity): own for commodity, own in quotes.items() if own is not None}

    def _stale(self, replaced: Mapping[int, Any], day: Any) -> list[tuple[str, Any]]:
        """The commodities that would keep another day's quotes, and that day."""
        origin = self.timeline.origin
        if origin is None or origin.date() == day:
            return []
        kept = [i for i, curve in enumerate(self.curves) if i not in replaced and curve.is_quoted]
        return [(self.commodities[i], origin.date()) for i in kept]

    def _warn_of_days_before_the_fit(self, replaced: Mapping[int, Any], day: Any) -> None:
        """A fit's curves begin where its history ends, which for an auction's prices may be tomorrow."""
        for i, curve in enumerate(self.curves):
            if i in replaced or curve.given_by != "fit" or curve.is_quoted or curve.timeline.origin is None:
                continue
            first = curve.timeline.wall_clock(curve.nodes[:1])[0].astype("datetime64[D]").item()
            if (first - day).days > 1:
                warnings.warn(
                    f"The fit's curve of {self.commodities[i]!r} begins on {first}, after the mark's date of {day}. "
                    "Until then it stays at its first value, so do not value those days. Fit a history that ends by "
                    f"{day}.",
                    UserWarning,
                    stacklevel=4,
                )

    def _in_own_zone(self, date: Time) -> Time:
        """A model that has its time zone from its valuation date keeps it under another."""
        moment = as_moment(date, "valuation_date")
        zone = None if self.valuation_date is None else as_moment(self.valuation_date, "valuation_date").tzinfo
        if zone is None or (moment.tzinfo and zone_name(zone) is None):
            return date
        return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def why_backwards(model: MarkedModel, date: Time) -> str | None:
    """Words for a date before the model's last mark. A fit's own curves are no mark."""
    origin = model.timeline.origin
    is_marked = any(one.given_by == "mark" or (one.is_quoted and one.given_by != "fit") for one in model.curves)
    if origin is None or not is_marked:
        return None
    moment = as_moment(date, "valuation_date")
    day = (moment.astimezone(origin.tzinfo) if moment.tzinfo and origin.tzinfo else moment).date()
    if day >= origin.date():
        return None
    return f"The model is marked on {origin.date()}, but the new date is {day}, so the quotes may be stale."


def per_factor(x0: Any, n_factors: int) -> Tensor:
    refuse_dated_index("x0", x0, "Give today's value of each factor.")
    start = as_real("x0", x0)
    if n_factors == 1:
        return start
    if start.ndim and start.shape[-1] != n_factors:
        raise ValueError(f"x0 needs one value for each of {n_factors} factors, but has {start.shape[-1]}.")
    return start if start.ndim else start.expand(n_factors)
