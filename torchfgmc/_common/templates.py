"""Takes the tensors out of nested objects, and puts others in their places."""

import copy
import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn


class _Slot(int):
    """The number of the tensor that goes here."""


class Template:
    """A copy of ``value`` without its tensors, which are appended to ``tensors``.

    Attributes:
        names: The attribute or key that each tensor had.
    """

    def __init__(self, value: Any, tensors: list[Tensor]) -> None:
        self.names: list[Any] = []

        def take(name: Any, tensor: Tensor) -> _Slot:
            tensors.append(tensor)
            self.names.append(name)
            return _Slot(len(self.names) - 1)

        self._value = _replaced(value, Tensor, take)

    def filled(self, tensors: Sequence[Tensor]) -> Any:
        return _replaced(self._value, _Slot, lambda _, slot: tensors[slot])


def _replaced(root: Any, kind: type, change: Callable[[Any, Any], Any]) -> Any:
    """With ``change(name, item)`` for each item of that kind. Only what holds one is copied."""
    seen: dict[int, tuple[Any, Any]] = {}  # an original is kept, so that nothing else takes its id

    def visit(name: Any, value: Any) -> Any:
        if isinstance(value, kind):
            return change(name, value)
        if id(value) not in seen:
            seen[id(value)] = value, value
            parts = _parts_of(value)
            changed = {key: new for key, part in parts.items() if (new := visit(key, part)) is not part}
            if changed:
                seen[id(value)] = value, _rebuilt(value, parts | changed)
        return seen[id(value)][1]

    return visit(None, root)


def _parts_of(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return dict(value)
    if isinstance(value, list | tuple):
        return dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    if isinstance(value, FunctionType):
        used = {name: value.__globals__.get(name) for name in value.__code__.co_names}
        shared = {name: item for name, item in used.items() if isinstance(item, Tensor | nn.Module | _Slot)}
        return {"globals": shared} | {name: getattr(value, name) for name in _FUNCTION_PARTS}
    if isinstance(value, CellType):
        with suppress(ValueError):  # it is still empty
            return {"contents": value.cell_contents}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "owner": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    return {} if isinstance(value, type | ModuleType) else dict(getattr(value, "__dict__", {}))


_FUNCTION_PARTS = "__defaults__", "__closure__", "__kwdefaults__"


def _rebuilt(value: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(parts.values())
    if isinstance(value, FunctionType):
        scope = value.__globals__ | parts["globals"]
        function = FunctionType(value.__code__, scope, value.__name__, parts["__defaults__"], parts["__closure__"])
        function.__kwdefaults__ = parts["__kwdefaults__"]
        return function
    if isinstance(value, CellType | MethodType):
        return type(value)(*parts.values())
    if isinstance(value, functools.partial):
        return functools.partial(parts["function"], *parts["arguments"], **parts["keywords"])
    new = copy.copy(value)
    (new if isinstance(new, dict) else vars(new)).update(parts)
    return new
