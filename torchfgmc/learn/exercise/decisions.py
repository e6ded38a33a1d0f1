"""From a network's outputs, ``[paths, times, outputs]``, to where the holder stands after each decision."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchfgmc.contracts.control import ControlProblem, LevelProblem
from torchfgmc.contracts.steps import LevelSteps, PlantStanding, PlantSteps, StoreStanding, between

_OVERSHOOT = 0.02  # lets a target reach its bounds at a finite output
_COUPLING = 4.0  # of a target to the other state, for each unit of an output
_SHARPNESS = 3.0  # of a plant's chances


def n_outputs(terms: ControlProblem) -> int:
    if not isinstance(terms, LevelProblem):
        return 2
    if terms.triggers:
        return len(terms.triggers)
    return (1 + _can_fall(terms)) * (1 if terms.budget is None else 2)


def _can_fall(terms: LevelProblem) -> bool:
    return terms.hours is not None or bool(terms.down.rate.any())


def _shares(logits: Tensor) -> Tensor:
    return (1 + 2 * _OVERSHOOT) * torch.sigmoid(logits) - _OVERSHOOT


def _ordered(outputs: Tensor, line: Tensor) -> Tensor:
    """The logits of the level to fill up to, and of any higher one to empty down to."""
    fill = outputs[..., :1] + line[..., None]
    return torch.cat([fill, fill + softplus(outputs[..., 1:] - 1)], -1)


def _by_time(values: Tensor) -> list[tuple[Tensor, ...]]:
    """For each time, a ``[paths]`` tensor for each output."""
    return list(zip(*(part.unbind() for part in values.permute(2, 1, 0).contiguous()), strict=True))


def towards_targets(steps: LevelSteps, outputs: Tensor, line: Tensor) -> list[StoreStanding]:
    """The holder fills up to one level, or empties down to another, as far as the terms allow."""
    terms = steps.terms
    if terms.budget is not None:
        return _under_a_budget(steps, outputs, line)
    shares = _shares(_ordered(outputs, line)).to(steps.dtype)
    targets = torch.lerp(terms.lower[1:, None], terms.upper[1:, None], shares)
    visited = [steps.start(len(outputs))]
    for t, (fill, *empty) in enumerate(_by_time(targets)):
        wanted = between(steps.kept(t, visited[-1]), fill, empty[0]) if empty else fill
        visited.append(steps.move(t, visited[-1], wanted))
    return visited


def _under_a_budget(steps: LevelSteps, outputs: Tensor, line: Tensor) -> list[StoreStanding]:
    """A target's logit has a slope in the other state, which the second half of the outputs gives.

    A battery's targets are levels, and move with the cycles used. A swing's target is this month's volume, and moves
    with the volume of the months before.
    """
    terms = steps.terms
    budget = terms.budget
    assert budget is not None
    logits, slopes = outputs.chunk(2, -1)
    outputs = torch.cat([_ordered(logits, line), _COUPLING * slopes], -1).to(steps.dtype)
    floors = terms.lower.tolist()
    caps = terms.upper.tolist()
    visited = [steps.start(len(outputs))]
    for t, now in enumerate(_by_time(outputs)):
        level, used = visited[-1]
        least = float(budget.lower[t + 1])
        most = float(budget.upper[t + 1])
        if len(now) == 2:
            earlier = level - used
            if t == 0 or budget.resets[t - 1]:
                place = (earlier - (floors[t] + caps[t]) / 2) / (max(caps[t] - floors[t], 0.01 * caps[-1]) or 1.0)
            wanted = earlier + least + (most - least) * _shares(now[0] + now[1] * place)
        else:
            place = used / (most or 1.0)
            fill, empty = (_shares(logit + slope * place) for logit, slope in zip(now[:2], now[2:], strict=True))
            width = caps[t + 1] - floors[t + 1]
            wanted = between(level, floors[t + 1] + width * fill, floors[t + 1] + width * empty)
        visited.append(steps.move(t, visited[-1], wanted))
    return visited


def by_commitment(
    steps: PlantSteps, outputs: Tensor, line: Tensor, earns: Tensor, as_chances: bool
) -> list[PlantStanding]:
    """It starts or stops where a logit is above 0, and runs at its most output where a MWh ``earns``.

    ``as_chances`` takes the logits for those of chances. The cash is then its mean over them, and has a gradient.
    """
    logits = _SHARPNESS * (outputs + torch.stack([line, -line], -1) - 0.3)
    chances = logits.sigmoid() if as_chances else logits > 0
    visited = [steps.start(len(outputs))]
    for (start, stop), load in zip(_by_time(chances.to(steps.dtype)), earns.T.to(steps.dtype), strict=True):
        visited.append(steps.move(visited[-1], start, stop, load))
    return visited
