"""Coordinates in which each family's limits are a box, and starting values from cumulants.

Tail rates and variances a year stand in for the laws' own parameters. A finite forward is then a bound on one
coordinate, and alpha can move without changing the scale.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc.calibration.coordinates import Coordinate
from torchfgmc.processes import NTSOU, OUNTS, OUTS, TSOU, GaussianOU, LevyOU, OUProcess

FAMILIES: dict[str, Any] = {family.__name__: family for family in (OUNTS, OUTS, NTSOU, TSOU, GaussianOU)}


class Moments(NamedTuple):
    """The speed of mean reversion, and the cumulants of the innovation over the usual step of ``dt`` years."""

    b: float
    dt: float
    second: float
    third: float
    fourth: float


def family_of(family: Any) -> type[OUProcess]:
    """From a class, its name or one of its instances."""
    if isinstance(family, OUProcess):
        family = type(family)
    if isinstance(family, str):
        family = {name.lower(): kind for name, kind in FAMILIES.items()}.get(family.replace("-", "").lower(), family)
    if not any(family is kind for kind in FAMILIES.values()):
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, a list of them or 'auto', but got {family!r}.")
    return family


def coordinates(family: type[OUProcess], moments: Moments, min_tail_rate: float) -> list[Coordinate]:
    b, dt, second, third, fourth = moments
    speed = Coordinate("b", b, 0.01, 5 / dt)
    variance = second * 2 * b / -math.expm1(-2 * b * dt)
    if family is GaussianOU:
        return [speed, Coordinate("variance", variance, 1e-3 * variance, 1e3 * variance)]

    # Both sides have cumulants in the ratios of a tempered stable law of index 1, which is 1/2 for the NTS.
    sd = math.sqrt(second)
    is_nts = family in (OUNTS, NTSOU)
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


def parameters(family: type[OUProcess], values: Mapping[str, float | Tensor]) -> dict[str, Tensor]:
    """The family's arguments, from the values of its ``coordinates``."""
    given = {name: torch.as_tensor(value, dtype=torch.float64, device="cpu") for name, value in values.items()}
    b = given["b"]
    if family is GaussianOU:
        return {"b": b, "sigma": given["variance"].sqrt()}
    p_plus, p_minus = given["p_plus"], given["p_minus"]
    years = 1 / (2 * b) if issubclass(family, LevyOU) else 1.0  # of variance that the law holds
    if family in (OUNTS, NTSOU):
        alpha = given["alpha"]
        square = given["variance"] * years
        kappa = 2 * (1 - alpha) / (square * p_plus * p_minus)
        theta = square * (p_minus - p_plus) / 2
        return {"b": b, "alpha": alpha, "kappa": kappa, "sigma": square.sqrt(), "theta": theta}
    found = {"b": b, "alpha_p": given["alpha_p"], "alpha_n": given["alpha_n"], "beta_p": p_plus, "beta_n": p_minus}
    for side, rate in ("p", p_plus), ("n", p_minus):
        power = 2 - given[f"alpha_{side}"]
        found[f"c_{side}"] = years * given[f"variance_{side}"] * rate**power / torch.lgamma(power).exp()
    return found


def heavy_tailed_coordinates(
    family: type[OUProcess], moments: Moments, share: float, min_tail_rate: float
) -> list[Coordinate]:
    """For a factor with a ``share`` of the variance, beside its speed: the tail rates, and one variance.

    Where a factor is hidden, the data say little of its smallest jumps, so the alphas are held where the law is close
    to the normal inverse Gaussian.
    """
    own = {one.name: one for one in coordinates(family, moments, min_tail_rate)}
    whole = own["variance"].start if "variance" in own else 2 * own["variance_p"].start
    tails = [own[name] for name in ("p_plus", "p_minus") if name in own]
    return [*tails, Coordinate("variance", share * whole, 1e-5 * whole, 1e3 * whole)]


def process_at(family: type[OUProcess], values: Mapping[str, float]) -> OUProcess:
    """From the values of ``b`` and of ``heavy_tailed_coordinates``."""
    given = {"alpha": 0.5, "alpha_p": 1.0, "alpha_n": 1.0, **values}
    if family in (OUTS, TSOU):  # both sides have the same small jumps
        up = values["p_minus"] / (values["p_plus"] + values["p_minus"])
        given |= {"variance_p": up * values["variance"], "variance_n": (1 - up) * values["variance"]}
    return family(**parameters(family, given))  # type: ignore[arg-type]
