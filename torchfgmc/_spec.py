"""Models and contracts as plain data, in the dialect of the configs, and back.

An object is rebuilt from the arguments of its ``__init__``, each of which it must keep as an attribute of that name.
"""

import datetime
import importlib
import inspect
import sys
from collections.abc import Mapping
from typing import Any

from torchfgmc._parameters import Parameterized

_PACKAGE = "torchfgmc"


def to_spec(value: Any) -> Any:
    """Only dicts, lists, strings, numbers and None, so that YAML and ``weights_only=True`` can hold it."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if getattr(getattr(value, "dtype", None), "kind", None) == "M":
        return to_spec(value.astype("datetime64[us]").tolist() if hasattr(value, "tobytes") else list(value))
    if hasattr(value, "tolist"):
        return to_spec(value.tolist())
    if value is None or isinstance(value, str | int | float):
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
    if kind.__init__ is Parameterized.__init__:
        names = list(value.arg_constraints)
    else:
        names = list(inspect.signature(kind.__init__).parameters)[1:]
    arguments = {name: to_spec(getattr(value, name)) for name in names}
    return {"class_path": path, "init_args": {name: item for name, item in arguments.items() if item is not None}}


def from_spec(spec: Any) -> Any:
    """The inverse of ``to_spec``. It imports nothing that the data names, and builds only our classes and laws."""
    if isinstance(spec, list):
        return [from_spec(item) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    if "class_path" not in spec:
        return {key: from_spec(item) for key, item in spec.items()}
    path = str(spec["class_path"])
    module, _, name = path.rpartition(".")
    is_ours = module in ("", _PACKAGE)
    kind = getattr(importlib.import_module(_PACKAGE) if is_ours else sys.modules.get(module), name, None)
    if not isinstance(kind, type) or not (is_ours or issubclass(kind, Parameterized)):
        raise ValueError(f"class_path {path!r} is not a torchfgmc class. If it is a law of yours, import it first.")
    try:
        return kind(**from_spec(spec.get("init_args") or {}))
    except TypeError as error:
        raise ValueError(f"The init_args of {path} do not fit it: {error}.") from None
