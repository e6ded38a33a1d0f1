"""Checks of users' input, whose errors name the value, the cause and the fix."""

import difflib
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.autograd import has_tangent
from torchfgmc._common.figures import money
from torchfgmc._common.memory import memory_of
from torchfgmc._common.transforms import transformable


def as_real(name: str, value: Any) -> Tensor:
    """A floating tensor as it is; anything else numeric as a float64 tensor."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must be real, but got a tensor of {value.dtype}.")
        return value if value.is_floating_point() else value.to(torch.float64)
    if isinstance(value, list | tuple) and value and any(isinstance(item, Tensor) for item in value):
        items = [as_real(name, item) for item in value]
        device = next((item.device for item in items if item.device.type != "cpu"), items[0].device)
        return torch.stack([item.to(device, torch.float64) for item in items])
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a number, a list of numbers or a tensor, but got {value!r:.80}.")
    return torch.from_numpy(array.astype(np.float64))


def as_finite(name: str, value: Any, constraint: constraints.Constraint = constraints.real) -> Tensor:
    """A checked float64 tensor."""
    tensor = as_real(name, value)
    check_constraint(name, tensor, constraint)
    try:
        return tensor.to(torch.float64)
    except TypeError:  # the device has none
        return tensor.cpu().to(torch.float64)


def as_number(name: str, value: Any, constraint: constraints.Constraint = constraints.nonnegative) -> float:
    """One checked number, which carries no gradient."""
    tensor = as_finite(name, value, constraint)
    if tensor.requires_grad or has_tangent(tensor):
        raise ValueError(f"{name} requires a gradient, but there is none in it. Pass {name}.detach().")
    if tensor.ndim:
        raise ValueError(f"{name} must be one number, but has shape {list(tensor.shape)}.")
    return tensor.item()


def has_dated_index(value: Any) -> bool:
    """Whether it is a pandas object that is indexed by dates or periods."""
    index = getattr(value, "index", None)
    return getattr(index, "inferred_type", None) in ("datetime64", "datetime", "date", "period")


def refuse_dated_index(name: str, value: Any, fix: str) -> None:
    """For an input that is read by position, so that its dates would be lost."""
    if has_dated_index(value):
        raise ValueError(f"{name} is indexed by dates, but it cannot depend on the date. {fix}")


def as_count(name: str, value: Any, minimum: int = 1, most: float = 2**63) -> int:
    """A whole number, which may be written as a float such as 1e7."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and value - value == 0
    if not is_number or value != int(value) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but got {value!r}.")
    if (count := int(value)) > most:
        raise ValueError(f"{name} must be at most {most:,.0f}, but got {value!r:.30}. Lower it.")
    return count


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def check_keys(owner: str, given: Collection[Any], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise ValueError(f"{owner} has no key {key!r}.{suggestion(key, known)} Its keys are {', '.join(known)}.")


def suggestion(word: Any, known: Collection[str]) -> str:
    return "".join(f" Did you mean {match!r}?" for match in difflib.get_close_matches(str(word), known, 1))


@transformable
def check_constraint(name: str, value: Tensor, constraint: constraints.Constraint) -> None:
    value = value.detach()
    valid = torch.isfinite(value) & constraint.check(value)
    if valid.all():
        return
    position = (~valid).nonzero()[0].tolist()
    where = f" at index {position}" if position else ""
    raise ValueError(f"{name} must be {_describe(constraint)}, but got {value[tuple(position)].item():g}{where}.")


def _describe(constraint: constraints.Constraint) -> str:
    limits = ["finite"]
    for side, closed, opened in (("lower_bound", "at least", "above"), ("upper_bound", "at most", "below")):
        bound = getattr(constraint, side, None)
        if bound is not None:
            included = constraint.check(torch.tensor(float(bound), dtype=torch.float64, device="cpu"))
            limits.append(f"{closed if included else opened} {bound:g}")
    return " and ".join(limits)


def broadcast_shapes(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if len(shape))
        raise ValueError(f"These shapes do not broadcast: {listed}. Give them equal sizes, or size 1.") from None


def check_memory(what: str, n_bytes: float, device: torch.device, fix: str) -> None:
    """Refuse, before allocating it, a result of more than 80% of the device's memory."""
    limit = 0.8 * memory_of(device)
    if n_bytes > limit:
        raise ValueError(
            f"{what} would take {money(n_bytes / 1e9, 2)} GB, and the limit on {device} is {limit / 1e9:,.1f} GB. {fix}"
        )
