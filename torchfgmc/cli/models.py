"""A config's blocks as objects: models from files and fits, joined, and under curves from files."""

from typing import Any, NamedTuple

from torchfgmc.cli.marks import Curves, by_commodity, is_file, marked, read_curve
from torchfgmc.cli.overrides import MODEL_KEYS, override
from torchfgmc.io.model_file import model_of
from torchfgmc.io.spec import class_of, from_spec
from torchfgmc.io.yaml_text import read_yaml
from torchfgmc.market import JointModel

CURVE_HELP = (
    "a file of today's quotes, in place of the model's forward curve; NAME=FILE for each of several commodities. "
    "Its options go as --curve.column and the like, and its peak quotes as --peak FILE or --peak NAME=FILE"
)
SAVE_HELP = "a .yaml file for the model under today's quotes, which tomorrow's run can start from"


class _Unmarked(NamedTuple):
    """A model, and what its block still has for it."""

    model: Any
    curves: Curves
    date: Any = None
    rate: Any = None


def build(key: str, value: Any, curve: Any = None, only: tuple[type, ...] = (object,)) -> Any:
    """``curve`` is a file, or files by commodity, for a model to be put under."""
    try:
        return _built(value, curve, only) if key in MODEL_KEYS else from_spec(value, only)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def files_named(curve: Any) -> list[str]:
    if isinstance(curve, dict):
        return [file for value in curve.values() for file in files_named(value)]
    return [curve] if isinstance(curve, str) else []


def check_model_path(path: str | None) -> None:
    if path is not None and not path.lower().endswith((".yaml", ".yml")):
        raise ValueError(f"--save_model {path} must end in .yaml, since a model file is YAML.")


def _built(block: Any, curve: Any, only: tuple[type, ...]) -> Any:
    model, curves, date, rate = _model({"file": block} if isinstance(block, str) else block, only)
    return marked(model, curves | by_commodity(curve, model), date, rate)


def _model(block: Any, only: tuple[type, ...]) -> _Unmarked:
    if not isinstance(block, dict):
        return _Unmarked(from_spec(block, only), {})
    block = dict(block)
    curves: Curves = {None: block["forward_curve"]} if "forward_curve" in block else {}
    if "calibrate" in block:
        from torchfgmc.cli.calibrate import fitted_model  # loads pandas and SciPy

        date = block.pop("valuation_date", None)
        return _Unmarked(fitted_model(block), curves, date)
    if "file" in block:
        content = read_yaml(str(block["file"]))
        for key, value in block.items():
            if key.startswith("forward_curves."):
                curves[key.partition(".")[2]] = value
            elif key not in ("file", "forward_curve", "valuation_date", "rate"):
                override(content, f"model.{key}", value)
        return _Unmarked(model_of(content, block["file"]), curves, block.get("valuation_date"), block.get("rate"))
    arguments = block.get("init_args")
    if not isinstance(arguments, dict):
        return _Unmarked(from_spec(block, only), {})
    arguments = dict(arguments)
    today = arguments.get("valuation_date")
    date = None
    if class_of(block.get("class_path")) is JointModel and isinstance(arguments.get("models"), dict):
        date = arguments.pop("valuation_date", None)
        arguments["models"] = {name: _part(name, part, only) for name, part in arguments["models"].items()}
    if is_file(arguments.get("forward_curve")):
        arguments["forward_curve"] = read_curve(arguments["forward_curve"], today)
    if isinstance(named := arguments.get("forward_curves"), dict):
        read = {name: read_curve(one, today) for name, one in named.items() if is_file(one)}
        arguments["forward_curves"] = named | read
    return _Unmarked(from_spec(block | {"init_args": arguments}, only), {}, date)


def _part(name: str, block: Any, only: tuple[type, ...]) -> Any:
    try:
        return _built(block, None, only)
    except ValueError as error:
        raise ValueError(f"models.{name}: {error}") from None
