"""Putting a model under the quotes, the date and the rate that a config or its flags give."""

import inspect
import re
import warnings
from typing import Any

from torchfgmc._common.checks import check_keys
from torchfgmc.calendars.dates import as_fraction, as_moment
from torchfgmc.io.spec import from_spec
from torchfgmc.market.marking import MarkedModel, why_backwards

Curves = dict[str | None, Any]  # by commodity


def is_file(curve: Any) -> bool:
    return (isinstance(curve, str) and as_fraction(curve) is None) or (isinstance(curve, dict) and "file" in curve)


def by_commodity(curve: Any, model: Any) -> Curves:
    if curve is None:
        return {}
    if getattr(model, "commodities", ()) and isinstance(curve, dict) and "class_path" not in curve:
        return {None: curve} if is_file(curve) else dict(curve)
    if isinstance(curve, dict) and not is_file(curve) and all(map(is_file, curve.values())):
        if "peak" in curve:
            raise ValueError("--peak goes with that day's base quotes. Give them too, as --curve FILE.")
        return dict(curve)  # so that the model says that it has no such commodities
    return {None: curve}


def marked(model: Any, curves: Curves, date: Any = None, rate: Any = None) -> Any:
    """A curve's block may hold its ``peak`` quotes. Without a ``date``, the model moves to that of the quotes."""
    if not curves and date is None and rate is None:
        return model
    if not isinstance(model, MarkedModel):
        raise ValueError(f"A forward curve needs a market model, but this is {model!r:.60}. Wrap it in a SpotModel.")
    if not curves:
        return _moved(model, date, from_spec(rate))
    if None in curves and len(model.commodities) > 1:
        raise ValueError(f"The model has the commodities {list(model.commodities)}. Name each, as --curve NAME=FILE.")
    quotes = {}
    peaks = {}
    for name, given in curves.items():
        if isinstance(given, dict) and "peak" in given:
            given = dict(given)
            peaks[name] = given.pop("peak")
            if not given:
                raise ValueError(f"The peak quotes of {name!r} go with base quotes. Give them, as --curve {name}=FILE.")
        quotes[name] = _curve(given, model.valuation_date, date)
    own_dates = [own for curve in quotes.values() if (own := getattr(curve, "valuation_date", None)) is not None]
    today = date or next(iter(own_dates), model.valuation_date)
    has_quotes = any(map(_is_quoted, quotes.values()))
    if has_quotes and today is not None and (peaks or date is not None or None not in quotes):
        peak = {name: _curve(given, today, today) for name, given in peaks.items()}
        if backwards := why_backwards(model, today):
            warnings.warn(f"{backwards} The model moves back to that day.", stacklevel=2)
        return model.under_quotes(today, _as_taken(quotes, model), _as_taken(peak, model), from_spec(rate))
    if peaks:
        raise ValueError("Peak quotes need base quotes by delivery period, and a date. Give them with --curve FILE.")
    model = _moved(model, date, from_spec(rate))
    for name, curve in quotes.items():
        model = model.with_curve(curve, name, keep_shape=_is_quoted(curve) or None)
    return model


def _is_quoted(curve: Any) -> bool:
    return getattr(curve, "is_quoted", isinstance(curve, dict))


def _as_taken(curves: Curves, model: MarkedModel) -> Any:
    """By ``mark``."""
    if not model.commodities:
        for name in curves.keys() - {None}:
            raise ValueError(f"The curve is named {name!r}, but the model has one unnamed price. Write --curve FILE.")
        return curves.get(None)
    return {name or model.commodities[0]: curve for name, curve in curves.items()} or None


def _moved(model: MarkedModel, date: Any, rate: Any) -> MarkedModel:
    """To another date, with the same price for each delivery."""
    origin = model.timeline.origin
    if date is None or origin is None:
        return model if date is None and rate is None else model.remarked(date, {}, rate)
    moment = as_moment(date, "valuation_date")
    if origin.tzinfo is not None and not model.timeline.calendar.timezone:
        date = moment.astimezone(origin.tzinfo) if moment.tzinfo else moment.replace(tzinfo=origin.tzinfo)
    if moment.date() < origin.date() and any(curve.is_historical for curve in model.curves):
        raise ValueError(
            f"The model's own curve starts on {model.timeline.describe(0.0)}, so it cannot be valued on "
            f"{moment.date()}. Give that day's quotes with --curve FILE, and any date as --curve.valuation_date."
        )
    if moment.date() != origin.date() and any(curve.is_quoted for curve in model.curves):
        warnings.warn(
            f"The model moves to {moment.date()}, but keeps its quotes of {origin.date()}. See --curve.",
            stacklevel=2,
        )
    return model.remarked(date, {}, rate)


def _curve(given: Any, today: Any, date: Any) -> Any:
    return read_curve(given, date or today, date is not None) if is_file(given) else from_spec(given)


def read_curve(given: Any, today: Any, is_chosen: bool = False) -> Any:
    """Quotes, on the file's own trade date or else the model's; or prices by the hour.

    Of a file with many trade dates, ``today`` picks one only if the user has chosen it.
    """
    from torchfgmc.io.reading import read_forward_curve, read_prices  # loads pandas

    options: dict[str, Any] = {"file": given} if isinstance(given, str) else dict(given)
    path = str(options.pop("file"))
    check_keys(
        "A curve from a file", options, [*list(inspect.signature(read_forward_curve).parameters)[1:], "timezone"]
    )
    if "timezone" in options:
        return read_prices(path, **{key: value for key, value in options.items() if key != "valuation_date"})
    try:
        try:
            return read_forward_curve(path, **options)
        except ValueError as error:
            has_many = is_chosen and "valuation_date" not in options and "trade dates, from" in str(error)
            if today is None or not (has_many or "no single column of trade dates" in str(error)):
                raise
            return read_forward_curve(path, **options | {"valuation_date": today})
    except ValueError as error:
        advice = re.sub(
            r"\b(Pass (?:one of them, as in )?)(column|where|valuation_date|date_order|decimal|delivery|sheet)\b=?",
            r"\1--curve.\2 ",
            str(error),
        )
        hourly = (
            " For prices by the hour, give --curve.timezone."
            if "start a day" in advice or "a price a day" in advice
            else ""
        )
        raise ValueError(advice.replace("  ", " ").replace(" ,", ",") + hourly) from None
