"""Whether two objects were built from equal terms."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchfgmc._common.parameters import Parameterized


def are_same(one: Any, other: Any, but_for: Collection[str] = ()) -> bool:
    """By the arguments of their ``__init__``. In doubt it is False, which costs only a further valuation."""
    if one is other:
        return True
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return are_same(list(one.items()), list(other.items()), but_for)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(are_same(a, b, but_for) for a, b in zip(one, other, strict=True))
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        return one.tolist() == other.tolist()
    if not type(one).__module__.startswith("torchfgmc.") and not isinstance(one, Parameterized):
        return not isinstance(other, Tensor | Parameterized) and bool(np.array_equal(one, other))
    if type(one) is not type(other):
        return False
    names = {*inspect.signature(type(one)).parameters} - {*but_for}
    return all(hasattr(one, name) and are_same(getattr(one, name), getattr(other, name), but_for) for name in names)
