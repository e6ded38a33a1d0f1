"""The base of every object that holds tensor parameters."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real, broadcast_shapes, check_constraint

Value = float | list[float] | Tensor
Device = torch.device | str
CPU = torch.device("cpu")


def float64_device(device: torch.device) -> torch.device:
    """The device itself if it has float64, else the CPU."""
    return CPU if device.type == "mps" else device


class Parameterized:
    """Holds the parameters that ``arg_constraints`` declares, and those of its parts.

    A tensor is kept as given, so that an optimiser's in-place steps reach the object. Numbers become float64 tensors.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    _device: torch.device | None = None

    def __init__(self, **parameters: Value) -> None:
        if parameters.keys() != self.arg_constraints.keys():
            raise ValueError(
                f"{type(self).__name__} takes the parameters {list(self.arg_constraints)}, as its arg_constraints "
                f"declares, but got {list(parameters)}."
            )
        for name, value in parameters.items():
            setattr(self, name, as_real(name, value))
        self.validate()

    def named_parts(self) -> dict[str, "Parameterized"]:
        """Nested holders, by the prefix that their parameters' names take."""
        return {}

    def set_parts(self, parts: list[Any]) -> None:
        """Store new nested holders, given in the order of ``named_parts``."""

    def _own(self) -> Iterator[tuple[str, Tensor]]:
        for name in self.arg_constraints:
            yield name, as_real(name, getattr(self, name))

    def validate(self) -> None:
        for name, value in self._own():
            check_constraint(name, value, self.arg_constraints[name])
        for part in self.named_parts().values():
            part.validate()
        broadcast_shapes(self.batch_shapes())

    def switched_off(self) -> list[str]:
        """Parameters at a value that removes part of the model, where there is no derivative in them."""
        return [prefix + name for prefix, part in self.named_parts().items() for name in part.switched_off()]

    def batch_shapes(self) -> dict[str, torch.Size]:
        shapes = {name: value.shape for name, value in self._own()}
        for prefix, part in self.named_parts().items():
            shapes |= {prefix + name: shape for name, shape in part.batch_shapes().items()}
        return shapes

    def map_parameters(self, change: Callable[[str, Tensor], Tensor], prefix: str = "") -> Self:
        """An unchecked copy with ``change(name, value)`` in place of each parameter."""
        new = copy.copy(self)
        for name, value in self._own():
            setattr(new, name, change(prefix + name, value))
        new.set_parts([part.map_parameters(change, prefix + inner) for inner, part in self.named_parts().items()])
        return new

    def detached(self) -> Self:
        """A snapshot, which neither gradients nor later in-place changes of a parameter reach."""
        return self.map_parameters(lambda _, value: value.detach().clone())

    def in_float64(self) -> Self:
        """A copy to compute with: every parameter in float64 on one device, still attached to the graph."""
        device = float64_device(self.device)
        return self.map_parameters(lambda _, value: value.to(device).to(torch.float64))

    def named_parameters(self) -> dict[str, Tensor]:
        """Every parameter by name, those of nested objects included."""
        found = dict(self._own())
        for prefix, part in self.named_parts().items():
            found |= {prefix + name: value for name, value in part.named_parameters().items()}
        return found

    def with_parameters(self, values: dict[str, Value]) -> Self:
        """A checked copy with new values for some of the names in ``named_parameters``."""
        known = self.named_parameters()
        for name in values.keys() - known.keys():
            raise ValueError(f"{type(self).__name__} has no parameter {name!r}; choose from {list(known)}.")
        new = self.map_parameters(lambda name, value: as_real(name, values.get(name, value)))
        new.validate()
        return new

    @property
    def batch_shape(self) -> torch.Size:
        """The shape that the parameters broadcast to: ``()`` for a single model."""
        return broadcast_shapes(self.batch_shapes())

    @property
    def device(self) -> torch.device:
        """Where results are put: the device given to ``to``, else that of the parameters."""
        if self._device is not None:
            return self._device
        devices = [value.device for _, value in self._own()] + [part.device for part in self.named_parts().values()]
        return next((device for device in devices if device != CPU), CPU)

    def to(self, device: Device) -> Self:
        """A copy on ``device``. Where that lacks float64, the parameters stay on the CPU and only results move."""
        device = torch.device(device)
        new = self.map_parameters(lambda _, value: value.to(float64_device(device)))
        new.set_parts([part.to(device) for part in new.named_parts().values()])
        new._device = device
        return new

    def __repr__(self) -> str:
        shown = (
            f"{name}={value.item():g}" if value.ndim == 0 else f"{name}=<tensor {list(value.shape)}>"
            for name, value in self.named_parameters().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"
