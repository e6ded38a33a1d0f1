"""Lets an ``nn.Module`` find the ``nn.Parameter``s inside our objects."""

import re
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

_MODULE_STATE = frozenset(vars(nn.Module()))
_PART = re.compile(r"factor\d+|(loadings|forward_curves)_.+")  # children that are no attributes


class _WriteThrough(dict):
    def __init__(self, owner: Any, items: dict[str, Any]) -> None:
        super().__init__(items)
        self._owner = owner

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        vars(self._owner)[name] = value


class AsModule(nn.Module):
    """A module whose tables of parameters and children are views of its plain attributes.

    These objects are copied for every computation, so they skip a module's own set-up, and get it on first use.
    """

    training = True

    def __init__(self) -> None:
        pass

    def named_parts(self) -> dict[str, Any]:
        """Nested holders, by the prefix that their parameters' names take."""
        return {}

    @property
    def _parameters(self) -> dict[str, Any]:
        return _WriteThrough(self, {name: x for name, x in vars(self).items() if isinstance(x, nn.Parameter)})

    @_parameters.setter
    def _parameters(self, _: Any) -> None:
        """torch.compile runs a module's own set-up on each one that it sees made."""

    @property
    def _modules(self) -> dict[str, Any]:
        parts = {prefix.rstrip(".").replace(".", "_"): part for prefix, part in self.named_parts().items()}
        return {name or ("law" if "law" in vars(self) else "process"): part for name, part in parts.items()}

    @_modules.setter
    def _modules(self, _: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        if name in _MODULE_STATE - {"_parameters", "_modules"}:
            return vars(self).setdefault(name, vars(nn.Module())[name])
        if _PART.fullmatch(name) and name in self._modules:
            return self._modules[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        object.__delattr__(self, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _MODULE_STATE}

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        """Those of its tensors that are ``nn.Parameter``s, for an optimiser."""
        return (parameter for _, parameter in nn.Module.named_parameters(self, recurse=recurse))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: Any) -> None:
        # What was stored before these were found does not have them, and still loads.
        for name, value in self._parameters.items():
            state_dict.setdefault(prefix + name, value)
        super()._load_from_state_dict(state_dict, prefix, *others)
