"""From ranges of paths to sums of payoffs, and from those to estimates."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfgmc.contracts import Asian, Book, European
from torchfgmc.market import MarketModel, Spot
from torchfgmc.market.simulation import Simulation
from torchfgmc.pricing.fourier import fourier_value, obstacle
from torchfgmc.pricing.gradients import SmoothedStep
from torchfgmc.pricing.valuation import Position, Valuation
from torchfgmc.sampling.uniforms import SobolUniforms, Uniforms, resolve_seed

if TYPE_CHECKING:
    from torchfgmc.pricing.fused_book import FusedBook
    from torchfgmc.pricing.monte_carlo import MonteCarlo

_CHUNK_VALUES = 2**21
_PILOT_STREAM = 2**32 - 1
_FUSED_FROM = 4  # columns; for fewer, torch is as quick


class Estimator:
    """A book under a prepared model. Its columns are each strike of each contract, and last the whole holding."""

    def __init__(self, book: Book, model: MarketModel, engine: "MonteCarlo", n_paths: int) -> None:
        self._engine, self._seed = engine, resolve_seed(engine.seed)
        self.valuation = valuation = Valuation(book.contracts, model)
        valuation.bound_heavy_tails()
        self.simulation = Simulation(model, valuation.grid, engine.tolerance, engine.method)
        device = model.rate.device
        self.quantities = book.quantities.to(device).repeat_interleave(torch.tensor(valuation.widths, device=device))
        self._controls = self._geometric_controls() if engine.control_variate else None

        # A jump's ramp is fitted on paths of its own, which also show whether anything carries a gradient.
        jumpy = [position for position in valuation.positions if not position.contract._is_continuous]
        for position in jumpy:
            position.step = SmoothedStep(n_paths)
        pilot = valuation.payoffs(valuation.prices(self.pilot_factors(None if jumpy else 8)))
        self.pilot = pilot[..., :8, :]
        self.has_gradient = torch.is_grad_enabled() and (pilot.requires_grad or self.quantities.requires_grad)

        self._plain = list(valuation.positions)
        self._fused: FusedBook | None = None
        self._is_fused = torch.zeros(len(self.quantities), dtype=torch.bool, device=device)
        is_simple = not (self.has_gradient or engine.antithetic or self._controls or model.batch_shape)
        if is_simple and device.type == "cpu" and engine.backend != "torch":
            self._fuse()
        plain_columns = model.batch_shape.numel() * int((~self._is_fused).sum())
        size = max(_CHUNK_VALUES // max(valuation.values_per_path(), plain_columns), 2)
        self.chunk_size = engine.chunk_size or 1 << size.bit_length() - 1
        self.chunk_size += self.chunk_size % 2  # antithetic pairs stay together

    def _geometric_controls(self) -> tuple[list[Position | None], Tensor]:
        """For each position, its geometric twin if it has one; and the twins' exact values, by column."""
        model = self.valuation.model
        twins: list[Position | None] = []
        values = []
        for position in self.valuation.positions:
            twin = copy.copy(position.contract)
            if isinstance(twin, Asian) and twin.average == "arithmetic" and model.form == "log":
                twin.average = "geometric"
                if obstacle(twin, model) is None and (twin.past_fixings > 0).all():
                    twins.append(replace(position, contract=twin, parity=None))
                    values.append(fourier_value(twin, model, self._engine.tolerance))
                    continue
            twins.append(None)
            values.append(model.rate.new_zeros(*model.batch_shape, twin.shape.numel()))
        if not any(twins):
            raise ValueError("control_variate=True needs an arithmetic Asian under a model in the log form.")
        return twins, torch.cat(values, -1)

    def _fuse(self) -> None:
        positions, spot = self.valuation.positions, repr(Spot())
        chosen = [_is_mean_option(position) and position.columns[0][0] == spot for position in positions]
        is_fused = torch.tensor(chosen, device="cpu").repeat_interleave(
            torch.tensor(self.valuation.widths, device="cpu")
        )
        if is_fused.sum() >= _FUSED_FROM:
            from torchfgmc.pricing.fused_book import FusedBook

            fused = [position for position, is_chosen in zip(positions, chosen, strict=True) if is_chosen]
            self._plain = [position for position, is_chosen in zip(positions, chosen, strict=True) if not is_chosen]
            self._fused, self._is_fused = FusedBook(fused, self.quantities[is_fused].detach()), is_fused

    def pilot_factors(self, n_paths: int | None = None) -> list[Tensor]:
        """Paths apart from those of the estimate."""
        n_paths = n_paths or max(min(_CHUNK_VALUES // self.valuation.values_per_path(), 2**14), 256)
        return self.simulation.factors(
            Uniforms(self._seed, _PILOT_STREAM), range(n_paths), backend=self._engine.backend
        )

    def factors(self, replicate: int, paths: range) -> list[Tensor]:
        engine, n_factors = self._engine, len(self.valuation.model.factors)
        if engine.sobol:
            uniforms: Uniforms = SobolUniforms(self._seed, replicate, engine.antithetic, n_factors)
        else:
            uniforms = Uniforms(self._seed, 0, engine.antithetic)
        return self.simulation.factors(uniforms, paths, backend=engine.backend)

    def sums(self, replicate: int, paths: range) -> Tensor:
        """``[moments, *batch, columns]``: the sums of y and y^2, and with a control c, of c, c^2 and y c."""
        prices = self.valuation.prices(self.factors(replicate, paths), overwrite=True)
        if self._fused:
            return self._fused_sums(prices)
        y = self._samples(self.valuation.payoffs(prices))
        if not self._controls:
            return torch.stack([y.sum(-2), y.detach().square().sum(-2)])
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
        if self._engine.antithetic:
            payoffs = (payoffs[..., ::2, :] + payoffs[..., 1::2, :]) / 2
        held = (payoffs * self.quantities).sum(-1) if len(self.quantities) > 1 else payoffs[..., 0] * self.quantities
        # With paths innermost in memory, the sums over them vectorise.
        return torch.cat([payoffs.mT, held[..., None, :]], -2).mT

    def _fused_sums(self, prices: dict[str, Tensor]) -> Tensor:
        assert self._fused is not None
        sums = self.quantities.new_empty(2, len(self.quantities))
        sums[:, self._is_fused], held = self._fused(prices[repr(Spot())])
        if self._plain:
            y = self.valuation.payoffs(prices, self._plain)
            sums[:, ~self._is_fused] = torch.stack([y.sum(0), y.square().sum(0)])
            held = held + y @ self.quantities[~self._is_fused]
        return torch.cat([sums, torch.stack([held.sum(), held.square().sum()])[:, None]], 1)

    def estimate(self, sums: Tensor, n_paths: int) -> tuple[Tensor, Tensor]:
        """Value and standard error from ``[replicates, moments, *batch, columns]``, over ``n_paths`` a replicate."""
        n = n_paths // 2 if self._engine.antithetic else n_paths
        means = sums / n
        y, yy, *control = means.detach().mean(0)
        values, variance = means[:, 0], yy - y * y
        if control:
            c, cc, yc = control
            beta = torch.where(cc > c * c, (yc - y * c) / (cc - c * c), 0.0)
            values, variance = values - beta * means[:, 2], variance - beta * (yc - y * c)
        if len(values) > 1:
            return values.mean(0), values.detach().std(0) / len(values) ** 0.5
        return values[0], (variance.clamp(min=0) / (n - 1)).sqrt()


def _is_mean_option(position: Position) -> bool:
    contract = position.contract
    return type(contract) is European or (type(contract) is Asian and contract.average == "arithmetic")
