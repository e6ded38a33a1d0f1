"""Coordinates in which each family's limits are a box, and starting values from cumulants.

Tail rates and variances a year stand in for the laws' own parameters. A finite forward is then a bound on one
coordinate, and alpha can move without changing the scale.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc.processes import NTSOU, OUNTS, OUTS, TSOU, GaussianOU, LevyOU, OUProcess

FAMILIES: dict[str, Any] = {family.__name__: family for family in (OUNTS, OUTS, NTSOU, TSOU, GaussianOU)}


class Coordinate(NamedTuple):
    name: str
    start: float
    lower: float
    upper: float
    is_log: bool = True


class Moments(NamedTuple):
    """The speed of mean reversion, and the cumulants of the innovation over the usual step of ``dt`` years."""

    b: float
    dt: float
    second: float
    third: float
    fourth: float


def family_of(family: Any) -> type[OUProcess]:
    if isinstance(family, str):
        family = {name.lower(): kind for name, kind in FAMILIES.items()}.get(family.replace("-", "").lower(), family)
    if not any(family is kind for kind in FAMILIES.values()):
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, as a class or a name, but got {family!r}.")
    return family


def coordinates(family: type[OUProcess], moments: Moments, min_tail_rate: float) -> list[Coordinate]:
    b, dt, second, third, fourth = moments
    speed = Coordinate("b", b, 0.01, 5 / dt)
    variance = second * 2 * b / -math.expm1(-2 * b * dt)
    if family is GaussianOU:
        return [speed, Coordinate("variance", variance, 1e-3 * variance, 1e3 * variance)]

    # Both sides have cumulants in the ratios of a tempered stable law of index 1, which is 1/2 for the NTS.
    sd, is_nts = math.sqrt(second), family in (OUNTS, NTSOU)
    rate = math.sqrt((3 if is_nts else 2) * second / max(fourth, 0.3 * second**2))
    tilt = min(max(third / second * rate / 3, -0.4), 0.4)
    lowest = 0.005 / sd
    lowest_up = max(lowest, min_tail_rate)
    tails = [
        Coordinate("p_plus", max(rate * (1 - tilt), 1.2 * lowest_up), lowest_up, 30 / sd + 2 * lowest_up),
        Coordinate("p_minus", rate * (1 + tilt), lowest, 30 / sd),
    ]
    # Below these, a step has an atom, and the likelihood jumps whenever that crosses the edge of a tick.
    least = 0.02 if issubclass(family, LevyOU) else 0.0
    if is_nts:
        scale = Coordinate("variance", variance, 1e-3 * variance, 1e3 * variance)
        return [speed, *tails, Coordinate("alpha", 0.5, least, 0.95, False), scale]
    alphas = [Coordinate(f"alpha_{side}", 1.0, least, 1.9, False) for side in "pn"]
    scales = [Coordinate(f"variance_{side}", variance / 2, 1e-4 * variance, 1e3 * variance) for side in "pn"]
    return [speed, *tails, *alphas, *scales]


def parameters(family: type[OUProcess], point: Tensor) -> dict[str, Tensor]:
    """The family's arguments at a point whose entries are ordered, and logged, as ``coordinates`` says."""
    b = point[0].exp()
    if family is GaussianOU:
        return {"b": b, "sigma": (point[1] / 2).exp()}
    p_plus, p_minus = point[1:3].exp()
    years = 1 / (2 * b) if issubclass(family, LevyOU) else 1.0  # of variance that the law holds
    if family in (OUNTS, NTSOU):
        alpha, square = point[3], point[4].exp() * years
        kappa = 2 * (1 - alpha) / (square * p_plus * p_minus)
        return {
            "b": b,
            "alpha": alpha,
            "kappa": kappa,
            "sigma": square.sqrt(),
            "theta": square * (p_minus - p_plus) / 2,
        }
    alphas = point[3:5]
    c_p, c_n = years * torch.exp(point[5:7] + (2 - alphas) * point[1:3] - torch.lgamma(2 - alphas))
    return dict(b=b, alpha_p=alphas[0], alpha_n=alphas[1], beta_p=p_plus, beta_n=p_minus, c_p=c_p, c_n=c_n)  # noqa: C408
