"""A config's blocks as objects: models from files and fits, under curves from files."""

import copy
import inspect
import re
from typing import Any

from torchfgmc._common.checks import check_keys
from torchfgmc.calendars.dates import as_fraction
from torchfgmc.cli.overrides import MODEL_KEYS, override
from torchfgmc.io.model_file import model_of
from torchfgmc.io.spec import from_spec
from torchfgmc.io.yaml_text import read_yaml
from torchfgmc.market.marking import MarkedModel

CURVE_HELP = (
    "a file of today's quotes, in place of the model's forward curve; NAME=FILE for one of several commodities. "
    "Its options go as --curve.column and the like"
)


def build(key: str, value: Any, curve: Any = None, only: tuple[type, ...] = (object,)) -> Any:
    """``curve`` is a file, or files by commodity, for a model to be put under."""
    try:
        if key not in MODEL_KEYS:
            return from_spec(value, only)
        model, curves = _model({"file": value} if isinstance(value, str) else value, only)
        if curve is not None:
            curves |= {None: curve} if _is_file(curve) or not isinstance(curve, dict) else curve
        for commodity, given in curves.items():
            model = _under(model, given, commodity)
        return model
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def files_named(curve: Any) -> list[str]:
    if isinstance(curve, dict):
        return [file for value in curve.values() for file in files_named(value)]
    return [curve] if isinstance(curve, str) else []


def _is_file(curve: Any) -> bool:
    return (isinstance(curve, str) and as_fraction(curve) is None) or (isinstance(curve, dict) and "file" in curve)


def _model(block: Any, only: tuple[type, ...]) -> tuple[Any, dict[str | None, Any]]:
    """And the curves that are still to be put under it."""
    if not isinstance(block, dict):
        return from_spec(block, only), {}
    curves: dict[str | None, Any] = {None: block["forward_curve"]} if "forward_curve" in block else {}
    if "calibrate" in block:
        from torchfgmc.cli.calibrate import fitted_model  # loads pandas and SciPy

        return fitted_model(block), curves
    if "file" in block:
        content = read_yaml(str(block["file"]))
        for key, value in block.items():
            if key.startswith("forward_curves."):
                curves[key.partition(".")[2]] = value
            elif key not in ("file", "forward_curve", "valuation_date"):
                override(content, f"model.{key}", value)
        return _dated(model_of(content, block["file"]), block.get("valuation_date")), curves
    arguments = block.get("init_args")
    if not isinstance(arguments, dict):
        return from_spec(block, only), {}
    arguments = dict(arguments)
    named = arguments.get("forward_curves")
    if _is_file(arguments.get("forward_curve")):
        arguments["forward_curve"] = _read(arguments["forward_curve"], arguments.get("valuation_date"))
    if isinstance(named, dict):
        today = arguments.get("valuation_date")
        arguments["forward_curves"] = {name: _read(one, today) if _is_file(one) else one for name, one in named.items()}
    return from_spec(block | {"init_args": arguments}, only), {}


def _dated(model: Any, date: Any) -> Any:
    """On another valuation date, which its curves carry too."""
    if date is None:
        return model
    model = copy.copy(model)
    model.curves = tuple(map(copy.copy, model.curves))
    for curve in model.curves:
        try:
            curve.valuation_date = date
        except ValueError:
            raise ValueError(
                f"The model's own curve starts on {model.timeline.describe(0.0)}, so it cannot be valued on {date}. "
                "Give that day's quotes with --curve FILE, and any date as --curve.valuation_date."
            ) from None
    for commodity, curve in zip(model.commodities or [None], model.curves, strict=True):
        model = model.with_curve(curve, commodity)
    return model


def _under(model: Any, given: Any, commodity: str | None) -> Any:
    if not isinstance(model, MarkedModel):
        raise ValueError(f"A forward curve needs a market model, but this is {model!r:.60}. Wrap it in a SpotModel.")
    curve = _read(given, model.valuation_date) if _is_file(given) else from_spec(given)
    is_quoted = getattr(curve, "is_quoted", isinstance(curve, dict))
    return model.with_curve(curve, commodity, keep_shape=is_quoted or None)


def _read(given: Any, today: Any) -> Any:
    """Quotes, on the file's own trade date or else the model's; or prices by the hour."""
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
            if today is None or "no single column of trade dates" not in str(error):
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
