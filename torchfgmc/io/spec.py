"""Models and contracts as plain data, in the dialect of the configs, and back.

An object is rebuilt from the arguments of its ``__init__``, each of which it must keep as an attribute of that name.
"""

import datetime
import importlib
import inspect
import sys
from collections.abc import Mapping
from typing import Any

from torchfgmc._common.checks import check_keys, has_dated_index, suggestion
from torchfgmc._common.parameters import Parameterized
from torchfgmc.calendars import year_fractions
from torchfgmc.calendars.dates import to_text

_PACKAGE = "torchfgmc"


def to_spec(value: Any) -> Any:
    """Only dicts, lists, strings, numbers and None, so that YAML and ``weights_only=True`` can hold it."""
    if isinstance(value, datetime.date):
        return to_text(value)
    if isinstance(value, datetime.timedelta) or getattr(getattr(value, "dtype", None), "kind", None) == "m":
        return year_fractions(value).tolist()
    if hasattr(value, "start_time"):  # a pandas period stands for its start
        return to_spec(value.start_time)
    if has_dated_index(value):
        return to_spec(dict(value.items()))
    if getattr(getattr(value, "dtype", None), "kind", None) == "M":
        return to_spec(value.astype("datetime64[us]").tolist() if hasattr(value, "tobytes") else list(value))
    if hasattr(value, "tolist"):
        return to_spec(value.tolist())
    if isinstance(value, str):
        return str(value)
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, Mapping):
        return {to_spec(key): to_spec(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_spec(item) for item in value]
    kind = type(value)
    if getattr(importlib.import_module(_PACKAGE), kind.__name__, None) is kind:
        path = f"{_PACKAGE}.{kind.__name__}"
    elif isinstance(value, Parameterized):
        path = f"{kind.__module__}.{kind.__name__}"
    else:
        raise ValueError(f"{value!r:.80} cannot be stored as plain data. Only torchfgmc's objects and laws can.")
    arguments = {name: to_spec(_as_meant(name, getattr(value, name))) for name in _argument_names(kind)}
    return {"class_path": path, "init_args": {name: item for name, item in arguments.items() if item is not None}}


def _as_meant(name: str, value: Any) -> Any:
    """Times in float32 are stored as the float64 ones that they stand for."""
    is_time = name in ("times", "maturity", "start", "end", "payment_date", "dates")
    return year_fractions(value) if is_time and "float32" in str(getattr(value, "dtype", "")) else value


def is_storable(value: Any) -> bool:
    """Whether it is free of code, such as a user's function or subclass, which plain data cannot hold."""
    try:
        to_spec(value)
    except ValueError:
        return False
    return True


def from_spec(spec: Any, only: tuple[type, ...] = (object,)) -> Any:
    """The inverse of ``to_spec``. It imports nothing that the data names, and builds only our classes and laws.

    Each must also be one of the kinds in ``only``.
    """
    if isinstance(spec, list):
        return [from_spec(item, only) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    if ("end" in spec or "period" in spec) and "class_path" not in spec:
        spec = {"class_path": "Schedule", "init_args": spec}
    if "class_path" not in spec and "init_args" not in spec:
        return {key: from_spec(item, only) for key, item in spec.items()}
    check_keys("A block that builds an object", spec, ["class_path", "init_args"])
    kind = class_of(spec.get("class_path"))
    arguments = spec.get("init_args") or {}
    if not issubclass(kind, only):
        hint = " Use 'torchfgmc train' for it." if hasattr(kind, "training_step") else ""
        raise ValueError(f"A {kind.__name__} has no place here.{hint}")
    if not isinstance(arguments, Mapping):
        raise ValueError(f"The init_args of {kind.__name__} must be keys and values, but got {arguments!r:.80}.")
    parameters = inspect.signature(kind).parameters
    check_keys(kind.__name__, arguments, _argument_names(kind))
    for name, value in arguments.items():
        if name in parameters and parameters[name].annotation is bool and not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false, but got {value!r}.")
    try:
        return kind(**{name: from_spec(value, only) for name, value in arguments.items()})
    except (TypeError, OverflowError) as error:
        raise ValueError(f"The init_args of {kind.__name__} do not fit it: {error}.") from None


def class_of(path: Any) -> type:
    if path is None:
        raise ValueError("A block has no class_path. Name its class, as in 'class_path: SpotModel'.")
    module, _, name = str(path).rpartition(".")
    package = importlib.import_module(_PACKAGE)
    is_ours = module in ("", _PACKAGE)
    kind = getattr(package if is_ours else sys.modules.get(module), name, None)
    if not isinstance(kind, type) or not (is_ours or issubclass(kind, Parameterized)):
        hint = suggestion(name, dir(package)) if is_ours else " If it is a law of yours, import its module first."
        raise ValueError(f"class_path {path!r} is not a torchfgmc class.{hint}")
    return kind


def _argument_names(kind: Any) -> list[str]:
    parameters = inspect.signature(kind).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return list(kind.arg_constraints if takes_any and issubclass(kind, Parameterized) else parameters)
