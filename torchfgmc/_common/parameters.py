"""The base of every object that holds tensor parameters."""

import copy
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_real, broadcast_shapes, check_constraint
from torchfgmc._common.module import AsModule
from torchfgmc._common.transforms import transformable, untraced

Value = float | list[float] | Tensor
Device = torch.device | str
CPU = torch.device("cpu")

# Methods of any subclass that branch on the values of tensors, which vmap and torch.compile hide.
_CHECKS = "validate", "finish"
_UNTRACED = "__init__", "mark", "with_curve", "simulate_chunks"


def float64_device(device: torch.device) -> torch.device:
    """The device itself if it has float64, else the CPU."""
    if device.type == "mps":
        return CPU
    if device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return CPU
    return device


def as_device(device: Device) -> torch.device:
    """Checked, and with its index."""
    try:
        return torch.empty(0, dtype=torch.float32, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).strip().splitlines()[0].rstrip(".")
        raise ValueError(
            f"device={device!r} cannot be used here ({cause:.120}). Give one that exists, or 'cpu'."
        ) from None


def delivered(values: Tensor, device: torch.device) -> Tensor:
    """On the device, in single precision if it has no more."""
    if (
        values.device != device
        and values.dtype in (torch.float64, torch.complex128)
        and float64_device(device) != device
    ):
        values = values.to(torch.complex64 if values.is_complex() else torch.float32)
    return values.to(device)


class Parameterized(AsModule):
    """Holds the parameters that ``arg_constraints`` declares, and those of its parts.

    A tensor is kept as given, so that an optimiser's in-place steps reach the object. Numbers become float64 tensors.
    An ``nn.Module`` that holds the object finds any ``nn.Parameter`` in it.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    placed_on: torch.device | None = None  # what ``to`` was given

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, method in list(vars(cls).items()):
            if name in _CHECKS and inspect.isfunction(method):
                setattr(cls, name, transformable(method))
            elif name in _UNTRACED:
                untraced(method)

    @untraced
    def __init__(self, **parameters: Value) -> None:
        if parameters.keys() != self.arg_constraints.keys():
            raise ValueError(
                f"{type(self).__name__} takes the parameters {list(self.arg_constraints)}, as its arg_constraints "
                f"declares, but got {list(parameters)}."
            )
        for name, value in parameters.items():
            setattr(self, name, as_real(name, value))
        self.validate()

    def own_constraints(self) -> dict[str, constraints.Constraint]:
        """The parameters that this object holds itself, rather than through a part."""
        return self.arg_constraints

    def set_parts(self, parts: list[Any]) -> None:
        """Store new nested holders, given in the order of ``named_parts``."""

    def qualified_name(self, prefix: str, name: str) -> str:
        """What this object calls the parameter ``name`` of the part with that prefix."""
        return prefix + name

    def _own(self) -> Iterator[tuple[str, Tensor]]:
        for name in self.own_constraints():
            yield name, as_real(name, getattr(self, name))

    def _from_parts(self, collect: Callable[["Parameterized"], dict[str, Any]]) -> dict[str, Any]:
        return {
            self.qualified_name(prefix, name): item
            for prefix, part in self.named_parts().items()
            for name, item in collect(part).items()
        }

    def validate(self) -> None:
        """Raise a ValueError unless every parameter meets its constraint, and their shapes broadcast."""
        limits = self.own_constraints()
        for name, value in self._own():
            check_constraint(name, value, limits[name])
        for part in self.named_parts().values():
            part.validate()
        broadcast_shapes(self.batch_shapes())

    def switched_off(self) -> list[str]:
        """Parameters at a value that removes part of the model, where there is no derivative in them."""
        return list(self._from_parts(lambda part: dict.fromkeys(part.switched_off())))

    def batch_shapes(self) -> dict[str, torch.Size]:
        """The leading dimensions of each parameter that run over models."""
        own = {name: value.shape for name, value in self._own()}
        return own | self._from_parts(lambda part: part.batch_shapes())

    def named_constraints(self) -> dict[str, constraints.Constraint]:
        """The constraint on each of ``named_parameters``."""
        return self.own_constraints() | self._from_parts(lambda part: part.named_constraints())

    def named_parameters(self) -> dict[str, Tensor]:  # type: ignore[override]
        """Every parameter by name, those of nested objects included."""
        return dict(self._own()) | self._from_parts(lambda part: part.named_parameters())

    def map_parameters(self, change: Callable[[str, Tensor], Tensor]) -> Self:
        """An unchecked copy with ``change(name, value)`` in place of each parameter."""

        def changed(prefix: str, part: Parameterized) -> Parameterized:
            return part.map_parameters(lambda name, value: change(self.qualified_name(prefix, name), value))

        new = copy.copy(self)
        for name, value in self._own():
            setattr(new, name, change(name, value))
        new.set_parts([changed(prefix, part) for prefix, part in self.named_parts().items()])
        return new

    def detached(self) -> Self:
        """A snapshot, which neither gradients nor later in-place changes of a parameter reach."""
        return self.map_parameters(lambda _, value: value.detach().clone())

    def in_float64(self) -> Self:
        """A copy to compute with: every parameter in float64 on one device, still attached to the graph."""
        device = float64_device(self.device)
        return self.map_parameters(lambda _, value: value.to(device).to(torch.float64))

    def on_host(self) -> Self:
        """The same on the CPU, where the thousands of small steps of a set-up are quickest.

        Results still go to ``device``.
        """
        device, moved = self.device, dict[str, Tensor]()
        if device != CPU:
            groups: dict[Any, dict[str, Tensor]] = {}
            for name, value in self.named_parameters().items():
                groups.setdefault((value.device, value.dtype, value.requires_grad), {})[name] = value
            for group in groups.values():  # one copy for each, since every copy waits for the device
                flat = torch.cat([value.flatten() for value in group.values()]).cpu()
                parts = zip(group.items(), flat.split([value.numel() for value in group.values()]), strict=True)
                moved |= {name: part.reshape(value.shape) for (name, value), part in parts}
        new = self.map_parameters(lambda name, value: moved.get(name, value).to(torch.float64))
        if device != CPU:
            new = new.to(CPU)
            new.placed_on = device
        return new

    @untraced
    def with_parameters(self, values: dict[str, Value]) -> Self:
        """A checked copy with new values for some of the names in ``named_parameters``."""
        known = self.named_parameters()
        for name in values.keys():  # noqa: SIM118 (a Series iterates over its values)
            if name not in known:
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
        if self.placed_on is not None:
            return self.placed_on
        devices = [value.device for _, value in self._own()] + [part.device for part in self.named_parts().values()]
        return next((device for device in devices if device != CPU), CPU)

    def to(self, device: Device) -> Self:  # type: ignore[override]
        """A copy on ``device``. Where that lacks float64, the parameters stay on the CPU and only results move."""
        device = torch.device(device)
        new = self.map_parameters(lambda _, value: value.to(float64_device(device)))
        new.set_parts([part.to(device) for part in new.named_parts().values()])
        new.placed_on = device if device.type == "mps" else as_device(device)
        return new

    def __repr__(self) -> str:
        shown = (
            f"{name}={value.item():g}" if value.ndim == 0 else f"{name}=<tensor {list(value.shape)}>"
            for name, value in self.named_parameters().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"
