"""OU processes given by their driver."""

import math
from collections.abc import Iterator
from itertools import islice, pairwise

import torch
from torch import Tensor

from torchfgmc._common.quadrature import gauss_legendre
from torchfgmc.inversion.interface import InversionError
from torchfgmc.processes.base import OUProcess
from torchfgmc.processes.formulas import mean_decay

_WIDEST_PANEL = 2.4  # in mean-reversion times; an exponent is analytic within pi / 2 of the real line in log u
_MOST_SPLITS = 256
_MOST_NODES = 16  # a panel
_VALUES_AT_ONCE = 2**16  # small panels share one evaluation, and so its fixed cost


class OULevy(OUProcess):
    """The OU process with speed ``b`` (a year) whose driver has the law ``law`` after one year.

    At ``b=0`` it is the Lévy process itself.

    It solves dX = -b X dt + dL.

    Args:
        law: Any ``Law``.
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.

    >>> import torchfgmc as fg
    >>> round(fg.OULevy(fg.Gaussian(sigma=2.0), b=2.0).cumulant(2, 100.0).item(), 12)
    1.0
    """

    def cumulant_weight(self, k: int, t: Tensor) -> Tensor:
        return t * mean_decay(k * self.b * t)

    def count_jumps(self) -> Tensor:
        return self.law.count_jumps()

    def driftless_log_cf(self, u: Tensor, t: Tensor) -> Tensor:
        """The integral of the exponent at u exp(-b s), for s up to t."""
        span = self.b * t
        estimate = self._integrate(u, span, 1)
        splits = 1
        while not self.law.is_smooth():
            splits *= 2
            coarse = estimate
            estimate = self._integrate(u, span, splits)
            # The finer rule's error is about the square of the change.
            scale = estimate.abs() + (u * self.law.drift()).abs() + 1
            if not ((estimate - coarse).abs() > 1e-9 * scale).any():
                break
            if splits >= _MOST_SPLITS:
                raise InversionError(
                    "The driver's exponent oscillates too fast to integrate over the step. Smooth the jump sizes."
                )
        return estimate * t

    def _integrate(self, u: Tensor, span: Tensor, splits: int) -> Tensor:
        ndim = max(u.ndim, span.ndim)
        panels = self._panels(u.detach(), span, splits, ndim)
        at_once = max(_VALUES_AT_ONCE // (_MOST_NODES * max(u.numel(), 1)), 1)
        total = torch.zeros_like(u)
        while group := list(islice(panels, at_once)):
            shrink, weights = map(torch.cat, zip(*group, strict=True))
            total = total + (self.law.driftless_exponent(u * shrink) * weights).sum(0)
        return total

    def _panels(self, u: Tensor, span: Tensor, splits: int, ndim: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Values of exp(-s) and their weights, for the mean over s from 0 to ``span``, which may be 0."""
        p_minus, p_plus = self.law.tail_rates()
        heights = torch.maximum(u.imag / p_minus, -u.imag / p_plus)
        if (heights > 1).any():  # a contour that leaves the strip does so far from the singular imaginary axis
            heights = heights * (u.real.abs() <= u.imag.abs())
        nearness = heights.max().item() if u.numel() else 0.0
        gap = -math.log(min(max(nearness, 0.22), 1 - 1e-15))  # from s = 0 back to the edge of the strip
        longest = span.max().item() if span.numel() else 0.0
        end = longest
        if longest > _WIDEST_PANEL:
            # Once the argument is small the exponent is nearly a polynomial, and one panel in exp(-s) takes the rest.
            end = min(longest, math.log(max((u.abs() / self.law.series_radius()).max().item(), 1.0)))

        edges = [0.0]
        while len(edges) == 1 or edges[-1] < end:
            edges.append(edges[-1] + min(_WIDEST_PANEL, 2.5 * (edges[-1] + gap)))
        for low, high in pairwise(edges):
            room = 2 * min(low + gap, 1.5) / max(min(high, longest) - low, 1e-300)
            n_nodes = min(max(math.ceil(17 / math.asinh(room)), 2), _MOST_NODES)
            start = _share(low, span) if low else torch.zeros_like(span)
            stop = _share(high, span)
            for part in range(splits):
                share, weights = gauss_legendre(n_nodes, *_part(start, stop, part, splits), ndim)
                yield torch.exp(-span * share), weights
        if edges[-1] < longest:
            start = torch.exp(-span)
            stop = torch.exp(-span.clamp(max=edges[-1]))
            for part in range(splits):
                shrink, weights = gauss_legendre(12, *_part(start, stop, part, splits), ndim)
                yield shrink, weights / (shrink * span.clamp(min=edges[-1]))


def _share(edge: float, span: Tensor) -> Tensor:
    """How much of the span lies before the edge. One that ends right on it has no gradient beyond."""
    return torch.where(span > edge, edge / span.clamp(min=edge), 1.0)


def _part(start: Tensor, stop: Tensor, part: int, parts: int) -> tuple[Tensor, Tensor]:
    return torch.lerp(start, stop, part / parts), torch.lerp(start, stop, (part + 1) / parts)
