"""From ranges of paths to sums of payoffs, and from those to estimates."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.contracts import LinearIndex
from torchfgmc.contracts.base import Holding
from torchfgmc.market import Dynamics
from torchfgmc.market.factor_dynamics import narrowed
from torchfgmc.market.observation import links_of
from torchfgmc.pricing.fourier.engine import index_obstacle, index_value
from torchfgmc.pricing.gradients import SmoothedStep
from torchfgmc.pricing.monte_carlo.means import PayoffsOnMeans, is_on_a_mean
from torchfgmc.pricing.monte_carlo.settings import Settings
from torchfgmc.pricing.valuation import Position, Prices, Valuation
from torchfgmc.processes.sampler import read_prices
from torchfgmc.sampling.program import Readout
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import SobolUniforms, Uniforms

_CHUNK_VALUES = 2**21
_DEVICE_CHUNK_VALUES = 2**25
_MEANS_WEIGHT = 4  # the values that a path takes when only its means are kept
_FUSED_FROM = 4  # columns; for fewer, torch is as quick
_LARGEST_CHUNK, _FEW_PATHS = 10**9, 10**6  # so few paths make one chunk of any size


class Estimator:
    """A holding under a model. Its columns are each strike of each contract, and last the whole holding."""

    def __init__(self, holding: Holding, dynamics: Dynamics, settings: Settings, n_paths: int) -> None:
        self._settings, device = settings, dynamics.path_device
        self._n_paths = n_paths
        dynamics = narrowed(dynamics, [one.commodity for part in holding.contracts for one in part.underlyings])
        self.valuation = valuation = Valuation(holding.contracts, dynamics)
        valuation.bound_heavy_tails()
        self.sampler = dynamics.sampler(valuation.grid, settings.tolerance, settings.method)
        self.quantities = (
            holding.quantities.cpu().repeat_interleave(torch.tensor(valuation.widths, device=CPU)).to(device)
        )
        self._controls = self._geometric_controls() if settings.control_variate else None

        # A jump's ramp is fitted on paths of its own, which also show whether anything carries a gradient.
        jumpy = [position for position in valuation.positions if not position.contract.is_continuous]
        for position in jumpy:
            position.step = SmoothedStep(n_paths)
        pilot = valuation.payoffs(valuation.prices(self.pilot_states(None if jumpy else 8)))
        self.pilot = pilot[..., :8, :]
        self.has_gradient = is_tracked(pilot, self.quantities)

        self._plain = list(valuation.positions)
        self._fused: Any = None
        self._is_fused = torch.zeros(len(self.quantities), dtype=torch.bool, device=CPU)
        is_simple = not (self.has_gradient or settings.antithetic or self._controls or dynamics.batch_shape)
        self.readout, self._means = valuation.readout(), None
        if settings.backend in ("auto", "fused") and not (self.has_gradient or self._controls):
            self._means = PayoffsOnMeans.of(valuation, self.readout)
        if self._means and self.read(self._means.readout, 0, range(1)) is None:
            self._means = None
        if is_simple and device.type == "cpu" and settings.backend != "torch":
            self._fuse()
        self.chunk_size = self._chunk_size()

    def _chunk_size(self) -> int:
        plain_columns = self.valuation.dynamics.batch_shape.numel() * int((~self._is_fused).sum())
        per_path = max(self.valuation.values_per_path(self.has_gradient), plain_columns)
        if self._means and not self._settings.sobol:
            per_path = _MEANS_WEIGHT
        fitting = max((_CHUNK_VALUES if self.quantities.device == CPU else _DEVICE_CHUNK_VALUES) // per_path, 2)
        size = self._settings.chunk_size or 1 << (fitting.bit_length() - 1)
        if size > _LARGEST_CHUNK and self._n_paths > _FEW_PATHS:
            raise ValueError(
                f"chunk_size={size:,} is above the limit of {_LARGEST_CHUNK:,}. Lower it, or leave it out."
            )
        check_memory(
            f"chunk_size={size:,}", 48.0 * min(size, self._n_paths) * per_path, self.quantities.device, "Lower it."
        )
        return size + size % 2  # antithetic pairs stay together

    def _geometric_controls(self) -> tuple[list[Position | None], Tensor]:
        """For each position, its geometric twin if it has one; and the twins' exact values, by column."""
        dynamics = self.valuation.dynamics
        twins: list[Position | None] = []
        values, reason = [], "there is none"
        for position, width in zip(self.valuation.positions, self.valuation.widths, strict=True):
            is_positive = all(link.floor >= 0 for link in links_of(position.contract.underlyings, dynamics))
            twin = _geometric_twin(position) if is_positive else None
            terms = position.contract.underlyings, position.fixings, dynamics
            if twin is not None and (obstacle := index_obstacle(twin, *terms)):
                twin = None
                reason = f"Fourier cannot price the geometric one: {obstacle}"
            twins.append(None if twin is None else position.with_stand_in(twin))
            if twin is None:
                values.append(self.quantities.new_zeros(*dynamics.batch_shape, width))
            else:
                values.append(index_value(twin, *terms, self._settings.tolerance).value.to(self.quantities.device))
        if not any(twins):
            raise ValueError(
                f"control_variate=True needs an arithmetic Asian under a model in the log form, but {reason}. "
                "Use sobol=True instead."
            )
        return twins, torch.cat(values, -1)

    def _fuse(self) -> None:
        """Hand the options on means of one underlying to a compiled loop, if there are enough of them."""
        positions = self.valuation.positions
        key = next((position.columns[0][0] for position in positions if is_on_a_mean(position)), None)
        chosen = [is_on_a_mean(position) and position.columns[0][0] == key for position in positions]
        widths = torch.tensor(self.valuation.widths, device="cpu")
        is_fused = torch.tensor(chosen, device="cpu").repeat_interleave(widths)
        if is_fused.sum() < _FUSED_FROM and not self._means:
            return

        from torchfgmc.pricing.monte_carlo.fused_book import FusedBook  # loads Numba

        fused = [position for position, is_chosen in zip(positions, chosen, strict=True) if is_chosen]
        self._plain = [position for position, is_chosen in zip(positions, chosen, strict=True) if not is_chosen]
        self._fused = FusedBook(fused, self.quantities[is_fused].detach(), self._means is not None)
        self._is_fused = is_fused

    def pilot_states(self, n_paths: int | None = None) -> list[Tensor]:
        """Paths apart from those of the estimate."""
        n_paths = n_paths or max(min(_CHUNK_VALUES // self.valuation.values_per_path(), 2**14), 256)
        uniforms = Uniforms(self._settings.seed, Stream.PILOT)
        return self.sampler.draw(uniforms, range(n_paths), backend=self._settings.backend)

    def _uniforms(self, replicate: int) -> Uniforms:
        settings = self._settings
        if settings.sobol:
            return SobolUniforms(settings.seed, replicate, settings.antithetic, self.valuation.dynamics.n_states)
        return Uniforms(settings.seed, Stream.DEFAULT, settings.antithetic)

    def states(self, replicate: int, paths: range) -> list[Tensor]:
        return self.sampler.draw(self._uniforms(replicate), paths, backend=self._settings.backend)

    def read(self, readout: Readout | None, replicate: int, paths: range, first_order: bool = False) -> Tensor | None:
        """Straight from a kernel, if one can."""
        if readout is None:
            return None
        uniforms = self._uniforms(replicate)
        backend = self._settings.backend
        return read_prices(self.sampler, readout, uniforms, paths, backend=backend, first_order=first_order)

    def prices(self, replicate: int, paths: range, first_order: bool = False) -> Prices:
        if (prices := self.read(self.readout, replicate, paths, first_order)) is not None:
            return dict.fromkeys(self.valuation.observations, prices)
        return self.valuation.prices(self.states(replicate, paths), overwrite=True)

    def moments(self, payoffs: Tensor) -> Tensor:
        """``[2, *batch, columns]``: the sums of the samples and of their squares."""
        y = self._samples(payoffs)
        return torch.stack([y.sum(-2), y.detach().square().sum(-2)])

    def sums(self, replicate: int, paths: range) -> Tensor:
        """``[moments, *batch, columns]``: the sums of y and y^2, and with a control c, of c, c^2 and y c."""
        if self._means and (sums := self.read(self._means.readout, replicate, paths)) is not None:
            return self._fused_sums(sums, {}) if self._fused else self.moments(self._means.payoffs(sums))
        prices = self.prices(replicate, paths)
        if self._fused:
            return self._fused_sums(prices[self._fused.key], prices)
        if not self._controls:
            return self.moments(self.valuation.payoffs(prices))
        y = self._samples(self.valuation.payoffs(prices))
        twins, exact = self._controls
        columns = [
            self.valuation.payoffs(prices, [twin]) if twin else y.new_zeros(*y.shape[:-2], len(paths), width)
            for twin, width in zip(twins, self.valuation.widths, strict=True)
        ]
        c = self._samples(torch.cat(columns, -1) - exact[..., None, :])
        products = (y.detach() * y.detach(), c.detach() * c.detach(), y.detach() * c.detach())
        return torch.stack([part.sum(-2) for part in (y, products[0], c, *products[1:])])

    def _samples(self, payoffs: Tensor) -> Tensor:
        """Independent samples, with the holding as a last column."""
        if self._settings.antithetic:
            payoffs = (payoffs[..., ::2, :] + payoffs[..., 1::2, :]) / 2
        held = (payoffs * self.quantities).sum(-1) if len(self.quantities) > 1 else payoffs[..., 0] * self.quantities
        # With paths innermost in memory, the sums over them vectorise.
        return torch.cat([payoffs.mT, held[..., None, :]], -2).mT

    def _fused_sums(self, own: Tensor, prices: Prices) -> Tensor:
        assert self._fused is not None
        sums = self.quantities.new_empty(2, len(self.quantities))
        sums[:, self._is_fused], held = self._fused(own)
        if self._plain:
            y = self.valuation.payoffs(prices, self._plain)
            sums[:, ~self._is_fused] = torch.stack([y.sum(0), y.square().sum(0)])
            held = held + y @ self.quantities[~self._is_fused]
        # By NumPy, since torch's threads would go on spinning while the kernel's need their cores.
        values = held.numpy()
        return torch.cat([sums, sums.new_tensor([[values.sum()], [np.einsum("i,i", values, values)]])], 1)

    def estimate(self, sums: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
        """Value and standard error from ``[replicates, moments, *batch, columns]``, over ``n_paths`` a replicate."""
        n = n_paths // 2 if self._settings.antithetic else n_paths
        means = sums / n
        y, yy, *control = means.detach().mean(0)
        values, variance = means[:, 0], yy - y * y
        if control:
            c, cc, yc = control
            beta = torch.where(cc > c * c, (yc - y * c) / (cc - c * c), 0.0)
            values = values - beta * means[:, 2]
            variance = variance - beta * (yc - y * c)
        if len(values) > 1:
            return values.mean(0), values.detach().std(0) / len(values) ** 0.5
        return values[0], (variance.clamp(min=0) / (n - 1)).sqrt()


def _geometric_twin(position: Position) -> LinearIndex | None:
    index = position.index
    if index is None or index.average != "arithmetic" or not index.is_vanilla:
        return None
    if index.past is None or (index.past > 0).all():
        return index._replace(average="geometric")
    # A past fixing of 0 or less has no log, so the twin is on the fixings to come, at the strike that they must make.
    n_times = len(position.fixings.times)
    strike = (index.strike * (n_times + index.n_past) - index.past.sum().to(index.strike)) / n_times
    return index._replace(average="geometric", past=None, strike=strike)
