"""What every market model offers: closed-form forwards, and paths."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchfgmc._common.checks import as_finite, as_real, broadcast_shapes, check_choice
from torchfgmc._common.parameters import Device, Parameterized, Value, float64_device
from torchfgmc.calendars.dates import Time, Times, year_fractions
from torchfgmc.calendars.grids import SAME_TIME, as_grid
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.correlation import CorrelatedGaussians
from torchfgmc.market.curve import ForwardCurve
from torchfgmc.market.paths import MarketPaths, PathMaker
from torchfgmc.market.underlyings import Underlying
from torchfgmc.processes import OUProcess
from torchfgmc.processes.grid import check_paths_fit, chunks, path_range, starting_values
from torchfgmc.sampling.recursion import Backend
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

Form = Literal["log", "additive"]

_TIMES_AT_ONCE = 2**14  # bounds the quadrature's temporaries


class MarketModel(Parameterized, ABC):
    """The base of ``SpotModel`` and ``MultiCommodityModel``.

    With Y the commodity's weighted sum of factors, started at 0, the spot is S = F(0, t) exp(Y) / E[exp(Y)] in the
    'log' form and S = F(0, t) + Y - E[Y] in the 'additive' form. A non-zero ``x0`` is a shock on top of the curve.
    """

    factors: tuple[OUProcess, ...]
    commodities: tuple[str, ...] = ()
    rate: Tensor
    x0: Tensor
    form: Form
    valuation_date: Time | None
    _curves: tuple[ForwardCurve, ...]

    def _set_up(
        self, factors: Sequence[OUProcess], curves: Sequence[Any], form: Form, valuation_date: Time | None
    ) -> None:
        if not isinstance(factors, Sequence) or not factors or not all(isinstance(f, OUProcess) for f in factors):
            raise ValueError(f"The factors must be one or more OU processes such as OUNTS(...), but got {factors!r}.")
        check_choice("form", form, ("log", "additive"))
        self.factors, self.form = tuple(factors), form
        self._curves = tuple(_as_curve(curve, valuation_date) for curve in curves)
        dates = [date for date in (valuation_date, *(c.valuation_date for c in self._curves)) if date is not None]
        self.valuation_date = dates[0] if dates else None
        for date in dates:
            if year_fractions(date, dates[0], "the forward curve's valuation_date") != 0:
                raise ValueError(f"valuation_date is {dates[0]}, but a forward curve's is {date}. Make them the same.")

    def _per_factor(self, x0: Value) -> Tensor:
        start = as_real("x0", x0)
        if len(self.factors) == 1:
            return start
        if start.ndim and start.shape[-1] != len(self.factors):
            raise ValueError(f"x0 needs one value for each of {len(self.factors)} factors, but has {start.shape[-1]}.")
        return start if start.ndim else start.expand(len(self.factors))

    @abstractmethod
    def _weights(self, commodity: int) -> list[Tensor]:
        """The commodity's loading on each factor."""

    @abstractmethod
    def _curve_names(self) -> list[str]:
        """The prefix of each curve's parameter."""

    def _correlated(self) -> CorrelatedGaussians | None:
        return None

    def named_parts(self) -> dict[str, Parameterized]:
        prefixes = [""] if len(self.factors) == 1 else [f"factor{i}." for i in range(len(self.factors))]
        return dict(zip([*prefixes, *self._curve_names()], [*self.factors, *self._curves], strict=True))

    def set_parts(self, parts: list[Any]) -> None:
        self.factors, self._curves = tuple(parts[: len(self.factors)]), tuple(parts[len(self.factors) :])

    def batch_shapes(self) -> dict[str, torch.Size]:
        return super().batch_shapes() | {"x0": self._starts()[0].shape}

    def _starts(self) -> list[Tensor]:
        start = as_real("x0", self.x0)
        return [start] if len(self.factors) == 1 else list(start.unbind(-1))

    def validate(self) -> None:
        super().validate()
        if self.form == "additive":
            return
        for commodity, curve in enumerate(self._curves):
            if (curve.prices <= 0).any():
                raise ValueError(
                    f"forward_curve must be positive in the log form, but has {curve.prices.min().item():g}. "
                    "Use form='additive' for prices that may be negative."
                )
            for prefix, rate in zip(self.named_parts(), self._tail_rates(commodity), strict=False):
                if rate <= 1:
                    raise ValueError(
                        f"The forward is infinite: {prefix}p_plus, the rate of the upper tail, is {rate:g} and must be "
                        "above 1. Raise beta_p, or lower kappa, sigma or theta, or use form='additive'."
                    )

    def _tail_rates(self, commodity: int) -> list[float]:
        """Each factor's largest power p for which its share of E[S^p] is finite, in the log form."""
        rates = []
        for factor, weight in zip(self.factors, self._weights(commodity), strict=True):
            p_minus, p_plus = (rate.to(weight.device) for rate in factor.strip)
            rates.append((torch.where(weight > 0, p_plus, p_minus) / weight.detach().abs()).min().item())
        return rates

    def _prepared(self) -> Self:
        """A float64 copy, checked again in case a parameter was changed in place."""
        model = self.in_float64()
        model.validate()
        return model

    def _commodity(self, name: str | None) -> int:
        if name is None and len(self._curves) == 1:
            return 0
        if not self.commodities:
            raise ValueError(f"commodity={name!r} needs a MultiCommodityModel, but this model has one unnamed price.")
        check_choice("commodity", name, self.commodities)
        return self.commodities.index(name)

    def _grid(self, times: Times | Time, name: str = "times") -> Tensor:
        """Checked years, from years or dates."""
        if isinstance(times, Tensor):
            return as_grid(times, name)
        return as_grid(year_fractions(times, self.valuation_date, name), name)

    # The formulas below expect a prepared model. They take times of any shape on the CPU, and give [*batch, *shape].

    def _leading(self, times: Tensor) -> Tensor:
        return times.to(self.rate.device).reshape(-1, *[1] * len(self.batch_shape))

    def _trailing(self, values: Tensor, shape: torch.Size) -> Tensor:
        return values.expand(-1, *self.batch_shape).movedim(0, -1).reshape((*self.batch_shape, *shape))

    def _discount(self, times: Tensor) -> Tensor:
        return self._trailing(torch.exp(-self.rate * self._leading(times)), times.shape)

    def _log_mgf(self, weights: Sequence[Tensor], dt: Tensor) -> Tensor:
        """log E[exp(weights . Z)] of the innovations over ``dt``; everything broadcasts against the batch."""
        correlated = self._correlated()
        joint = correlated.positions if correlated else []
        terms = []
        for i, (factor, weight) in enumerate(zip(self.factors, weights, strict=True)):
            if i not in joint:
                shape = torch.broadcast_shapes(weight.shape, dt.shape, factor.batch_shape)
                terms.append(factor._log_cf((-1j * weight).expand(shape), dt).real)
        if correlated:
            loading = torch.stack(torch.broadcast_tensors(*(weights[i] for i in joint)), -1)
            terms.append(0.5 * (loading[..., None] * correlated.covariance(dt) * loading[..., None, :]).sum((-2, -1)))
        return sum(terms[1:], terms[0])

    def _correction(self, times: Tensor, commodity: int) -> Tensor:
        """log E[exp(Y)] in the log form, and E[Y] in the additive form."""
        _, which = (times / SAME_TIME).round().unique(return_inverse=True)
        distinct = times.new_zeros(int(which.max()) + 1).scatter(0, which.flatten(), times.flatten())
        weights, parts = self._weights(commodity), []
        for dt in self._leading(distinct).split(max(_TIMES_AT_ONCE // self.batch_shape.numel(), 1)):
            if self.form == "log":
                parts.append(self._log_mgf(weights, dt))
            else:
                means = [weight * factor._cumulant(1, dt) for factor, weight in zip(self.factors, weights, strict=True)]
                parts.append(sum(means[1:], means[0]))
        return self._trailing(torch.cat(parts)[which.flatten().to(self.rate.device)], times.shape)

    def _exposures(self, remaining: Tensor, commodity: int) -> list[Tensor]:
        lag, is_spot = self._leading(remaining), not remaining.any()
        return [
            self._trailing(weight * (torch.ones_like(lag) if is_spot else torch.exp(-factor.b * lag)), remaining.shape)
            for factor, weight in zip(self.factors, self._weights(commodity), strict=True)
        ]

    def _curve(self, times: Tensor, commodity: int) -> Tensor:
        prices = self._curves[commodity](times.flatten()).to(self.rate.device)
        return prices.expand(*self.batch_shape, -1).reshape((*self.batch_shape, *times.shape))

    def _affine(self, times: Tensor, maturities: Tensor, commodity: int = 0) -> tuple[Tensor, list[Tensor]]:
        """(level, exposures), where F(t, T) is level exp(exposures . X_t), or level + exposures . X_t."""
        times, maturities = torch.broadcast_tensors(times, maturities)
        curve = self._curve(maturities, commodity)
        corrections = self._correction(torch.stack([maturities - times, maturities], -1), commodity)
        shift = corrections[..., 0] - corrections[..., 1]
        if self.form == "log" and not (shift.abs() < 700).all():
            raise ValueError(
                f"log E[exp(X)] reaches {corrections.abs().max().item():g}, so prices overflow float64. "
                "The factors are log prices: lower their volatility, or use form='additive'."
            )
        level = curve * torch.exp(shift) if self.form == "log" else curve + shift
        return level, self._exposures(maturities - times, commodity)

    def _expected(self, maturities: Tensor, commodity: int = 0) -> Tensor:
        """E[S], which is the curve unless ``x0`` is not 0."""
        exposures = self._exposures(maturities, commodity)
        trailing = (..., *[None] * maturities.ndim)
        shocks = [start[trailing] * exposure for start, exposure in zip(self._starts(), exposures, strict=True)]
        shock, curve = sum(shocks[1:], shocks[0]), self._curve(maturities, commodity)
        return curve * torch.exp(shock) if self.form == "log" else curve + shock

    def forward(
        self, times: Times | Time, maturity: Time, factors: Tensor | None = None, commodity: str | None = None
    ) -> Tensor:
        """F(t, maturity) in closed form, for ``times`` up to the maturity.

        ``factors`` are their values then, ``[*batch, paths, len(times), n_factors]`` as ``simulate_market`` gives them,
        and the result is ``[*batch, paths, len(times)]``. Without them it is the expected forward, ``[*batch, times]``.
        """
        model, grid, delivery = self._prepared(), self._grid(times), self._grid(maturity, "maturity")
        if len(delivery) != 1 or grid[-1] > delivery[0] + SAME_TIME:
            raise ValueError(f"maturity must be one time, no earlier than the last of times, but got {maturity!r}.")
        index = model._commodity(commodity)
        if factors is None:
            return model._expected(delivery.expand_as(grid), index)
        if factors.shape[-2:] != (len(grid), len(self.factors)):
            raise ValueError(
                f"factors must end in [times, factors] = {[len(grid), len(self.factors)]}, "
                f"but has shape {list(factors.shape)}."
            )
        level, exposures = model._affine(torch.minimum(grid, delivery), delivery, index)
        broadcast_shapes({"factors": factors.shape[:-3], "the model": self.batch_shape})
        state = (factors * torch.stack(exposures, -1)[..., None, :, :]).sum(-1)
        return level[..., None, :] * torch.exp(state) if self.form == "log" else level[..., None, :] + state

    def simulate(self, times: Times, n_paths: float, seed: int | None = None, **options: Any) -> Tensor:
        """Spot paths ``[*batch, n_paths, len(times)]``, with a last dimension of commodities if there are named ones.

        ``times`` are years or dates. The options are those of ``OUProcess.simulate``; with several factors, ``x0`` is
        a list with an entry for each.
        """
        (spot,) = self.simulate_chunks(times, n_paths, seed, chunk_size=n_paths, **options)
        return spot

    def simulate_chunks(
        self, times: Times, n_paths: float, seed: int | None = None, **options: Any
    ) -> Iterator[Tensor]:
        """The paths of ``simulate``, ``chunk_size`` at a time (by default, about 32 MB)."""
        return (paths.spot for paths in self._market_chunks(times, n_paths, seed, (), False, **options))

    def simulate_market(
        self,
        times: Times,
        n_paths: float,
        seed: int | None = None,
        *,
        instruments: Sequence[Underlying] = (),
        **options: Any,
    ) -> MarketPaths:
        """As ``simulate``, with the factors and the prices of some forwards and futures along each path.

        Deliveries that fall between ``times`` are simulated too, and then the paths differ from ``simulate``'s.
        """
        (paths,) = self._market_chunks(times, n_paths, seed, instruments, True, chunk_size=n_paths, **options)
        return paths

    def _market_chunks(
        self,
        times: Times,
        n_paths: float,
        seed: int | None,
        instruments: Sequence[Underlying],
        with_factors: bool,
        /,
        *,
        chunk_size: float | None = None,
        x0: Value | Sequence[Value] | None = None,
        dtype: torch.dtype = torch.float64,
        device: Device | None = None,
        backend: Backend = "auto",
        stream: int = 0,
        first_path: int = 0,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> Iterator[MarketPaths]:
        model = self if device is None else self.to(device)
        grid, paths, batch = self._grid(times), path_range(n_paths, first_path), model.batch_shape
        uniforms = Uniforms(resolve_seed(seed), stream)
        starts = [starting_values(x, batch, len(paths), float64_device(model.device)) for x in model._given_starts(x0)]
        copies = len(self.factors) * (1 + with_factors) + 2 * (len(self.commodities) + len(instruments))
        size, parts = chunks(paths, chunk_size, batch.numel() * len(grid))
        check_paths_fit((*batch, size, len(grid)), dtype, model.device, copies)
        make = PathMaker(model, grid, instruments, with_factors, tolerance, method)

        def simulate(part: range) -> MarketPaths:
            own = [start.narrow(-1, part.start - paths.start, len(part)) for start in starts]
            return make(uniforms, part, own, dtype, backend)

        return map(simulate, parts)

    def _given_starts(self, x0: Any) -> list[Any]:
        if x0 is None:
            return [start[..., None] for start in self._starts()]
        if len(self.factors) == 1:
            return [x0]
        if isinstance(x0, list | tuple) and len(x0) == len(self.factors):
            return list(x0)
        return list(self._per_factor(x0).unbind(-1))


def _as_curve(curve: Any, valuation_date: Time | None) -> ForwardCurve:
    """A curve as it is, or from a number, a (times, prices) pair, or a mapping or Series from time to price."""
    if isinstance(curve, ForwardCurve):
        return curve
    if isinstance(curve, Mapping) or hasattr(curve, "items"):
        times, prices = zip(*curve.items(), strict=True)
        return ForwardCurve(list(times), list(prices), valuation_date=valuation_date)
    if isinstance(curve, tuple | list) and len(curve) == 2 and all(math.prod(_shape(part)) > 1 for part in curve):
        return ForwardCurve(*curve, valuation_date=valuation_date)  # type: ignore[misc]
    if isinstance(curve, tuple | list):
        raise ValueError(
            f"forward_curve={curve!r:.80} has prices but no times. Give (times, prices), or a tensor for a batch of "
            "flat curves."
        )
    as_finite("forward_curve", curve)
    return ForwardCurve.flat(curve)


def _shape(value: Any) -> Sequence[int]:
    return value.shape if hasattr(value, "shape") else [len(value)] if isinstance(value, list | tuple) else []
