"""The parameters of a model that a fit to options moves."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchfgmc.calibration.coordinates import Coordinate, SearchBox
from torchfgmc.calibration.options.pricer import PutPricer
from torchfgmc.laws import NormalTemperedStable, TemperedStable
from torchfgmc.market import MarketModel
from torchfgmc.processes import LevyOU

_MARGIN = 0.02  # inside an open limit at which the model degenerates
_FIXED = ("rate", "rate.zero_rates", "x0")


class _Entry(NamedTuple):
    parameter: str
    position: int  # in it, flattened


class Space:
    """One coordinate for each entry of each free parameter that some quote depends on.

    Attributes:
        reach: ``[coordinates, smiles]``, whether each may move each smile's prices.
    """

    def __init__(
        self, model: MarketModel, pricer: PutPricer, free: Sequence[str] | None, bounds: Mapping[str, Sequence[float]]
    ) -> None:
        self._model = model
        self._values = model.named_parameters()
        limits = _limits(model)
        names = _by_default(model, limits) if free is None else free
        if isinstance(names, str) or not names or not set(names) <= limits.keys():
            raise ValueError(f"free must be a list of names from {list(limits)}, but got {free!r}.")
        if unknown := sorted(bounds.keys() - set(names)):
            raise ValueError(f"bounds has {unknown[0]!r}, which is not being fitted. Choose from {list(names)}.")
        entries = [_Entry(name, i) for name in dict.fromkeys(names) for i in self._positions(name)]
        reach = np.array([self._reach(entry, pricer) for entry in entries])
        self._entries = [entry for entry, smiles in zip(entries, reach, strict=True) if smiles.any()]
        self.reach = reach[reach.any(1)]
        self.box = SearchBox([self._coordinate(entry, limits[entry.parameter], bounds) for entry in self._entries])

    def _positions(self, name: str) -> list[int]:
        value = self._values[name]
        if name == "correlation" and value.ndim == 2:
            return [i * len(value) + j for i in range(len(value)) for j in range(i)]
        return [i for i, x in enumerate(value.flatten()) if x != 0 or "activity." not in name]

    def _reach(self, entry: _Entry, pricer: PutPricer) -> np.ndarray:
        before = pricer.loadings(self._model) if entry.parameter.startswith("loadings") else None
        if before is None:
            return np.ones(int(pricer.smile.max()) + 1, bool)
        value = self._values[entry.parameter].to(torch.float64, copy=True).contiguous()
        value.view(-1)[entry.position] -= 1e-6
        return (pricer.loadings(self._model.with_parameters({entry.parameter: value})) != before).any(-1).cpu().numpy()  # type: ignore[union-attr]

    def _coordinate(
        self, entry: _Entry, limits: tuple[float, float], bounds: Mapping[str, Sequence[float]]
    ) -> Coordinate:
        value = self._values[entry.parameter]
        name = entry.parameter + (f"[{entry.position}]" if value.ndim else "")
        start = value.flatten()[entry.position].item()
        low, high = bounds.get(entry.parameter, (-math.inf, math.inf))
        if not (low <= start <= high and low < high):
            raise ValueError(f"{name} starts at {start:g}, so its bounds must surround that, not {low, high}.")
        one = Coordinate.within(name, start, *limits)
        return one._replace(lower=max(one.lower, low), upper=min(max(one.upper, start), high))

    def model_at(self, points: np.ndarray, validate: bool = True) -> MarketModel:
        """For one point, or a batch of models for ``[n, coordinates]``."""
        columns = np.array([list(self.box.values(point).values()) for point in np.atleast_2d(points)]).T
        batch, changed = points.shape[:-1], {}
        for (name, position), column in zip(self._entries, torch.from_numpy(columns.copy()), strict=True):
            own = self._values[name]
            if name not in changed:
                changed[name] = own.to(torch.float64).expand((*batch, *own.shape)).contiguous().clone()
            flat = changed[name].view(-1, own.numel())
            flat[:, position] = column
            if name == "correlation" and own.ndim == 2:
                flat[:, position % len(own) * len(own) + position // len(own)] = column
        model = self._model.map_parameters(lambda name, value: changed.get(name, value))
        if validate:
            model.validate()
        return model

    def anchors(self) -> np.ndarray:
        """``[profiles, coordinates]``: sums of coordinates to hold, where a profile shares its scale with a factor."""
        rows = []
        names = [entry.parameter for entry in self._entries]
        has_scale = any(name.rpartition(".")[2] in ("sigma", "beta_p", "beta_n") for name in names)
        for profile in dict.fromkeys(name for name in names if name.endswith(".values") and has_scale):
            pairs = zip(names, self.box.coordinates, strict=True)
            row = np.array([name == profile and one.by_ratio for name, one in pairs], float)
            if row.sum() == names.count(profile) > 1:
                rows.append(row / row.sum())
        return np.array(rows).reshape(-1, len(names))

    def colours(self) -> list[list[int]]:
        """Groups of coordinates that move different smiles, and so can share one difference."""
        groups: list[list[int]] = []
        for i, smiles in enumerate(self.reach):
            group = next((one for one in groups if not (self.reach[one] & smiles).any()), None)
            if group is None:
                groups.append([i])
            else:
                group.append(i)
        return groups


def _limits(model: MarketModel) -> dict[str, tuple[float, float]]:
    values, limits = model.named_parameters(), {}
    for name, constraint in model.named_constraints().items():
        if name not in (*_FIXED, *model.curve_parameters()):
            limits[name] = getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)
        if name.endswith(".values") and ((values[name] > 0).all() or "activity." in name):
            limits[name] = 0.0, math.inf
    if "correlation" in limits:
        limits["correlation"] = _MARGIN - 1, 1 - _MARGIN
    for prefix, factor in zip(model.named_parts(), model.factors, strict=False):
        process = factor.steady
        if isinstance(process.law, TemperedStable | NormalTemperedStable):
            for name in (prefix + own for own in process.law.arg_constraints if own.startswith("alpha")):
                limits[name] = 0.0 if isinstance(process, LevyOU) else limits[name][0], limits[name][1] - _MARGIN
    return limits


def _by_default(model: MarketModel, limits: Mapping[str, tuple[float, float]]) -> list[str]:
    """Not a drift, which the curve absorbs, nor what is switched off, nor constant loadings or levels: scales."""
    values = model.named_parameters()
    idle = {name[:-3] + part + name[-2:] for name in model.switched_off() for part in ("alpha", "beta", "c")}
    idle |= {name for name in limits if name.rpartition(".")[2] == "b" and values[name] == 0}
    idle |= {name for name in limits if name.endswith("gamma_c") or (name.endswith("values") and not values[name].ndim)}
    idle |= {"loadings", "levels", "correlation"} if model.commodities else {"loadings", "levels"}
    return [name for name in limits if name not in idle]
