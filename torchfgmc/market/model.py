"""What every market model offers: closed-form forwards, and paths."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.checks import broadcast_shapes
from torchfgmc._common.parameters import Device, Parameterized, Value, delivered, float64_device
from torchfgmc._common.transforms import transformable, untraced
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.curves import ForwardCurve
from torchfgmc.market.dynamics import Dynamics
from torchfgmc.market.paths import MarketPaths, PathMaker
from torchfgmc.market.underlyings import Underlying
from torchfgmc.processes import Factor
from torchfgmc.processes.options import check_paths_fit, chunks, path_range, starting_values
from torchfgmc.sampling.backends import Backend
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

Starts = Value | Sequence[Value] | None


class _Options(NamedTuple):
    chunk_size: float | None
    x0: Starts
    dtype: torch.dtype
    device: Device | None
    backend: Backend
    stream: int
    first_path: int
    tolerance: float
    method: Method | None


class MarketModel(Parameterized, ABC):
    """The base of every model of prices. It holds the parameters, and ``prepare`` gives what engines work with.

    Attributes:
        factors: Its sources of randomness.
        curves: Today's forward curve of each commodity.
        commodities: Their names; empty if there is one, with no name.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> list(model.named_parameters())
    ['rate', 'x0', 'b', 'sigma', 'forward_curve.prices']
    """

    factors: tuple[Factor, ...]
    curves: tuple[ForwardCurve, ...]
    commodities: tuple[str, ...] = ()
    form: Any
    valuation_date: Time | None

    @abstractmethod
    def prepare(self, validate: bool = True) -> Dynamics:
        """The model's dynamics, checked again in case a parameter was changed in place."""

    @property
    @abstractmethod
    def timeline(self) -> Timeline:
        """The valuation date and the calendar, which turn dates into years."""

    @abstractmethod
    def curve_parameters(self) -> list[str]:
        """The name of each curve's prices in ``named_parameters``."""

    @abstractmethod
    def factor_starts(self, x0: Any) -> list[Any]:
        """A user's ``x0`` as one entry for each factor."""

    @transformable
    def forward(
        self, times: Times | Time, maturity: Time, factors: Tensor | None = None, commodity: str | None = None
    ) -> Tensor:
        """F(t, maturity) in closed form, for ``times`` up to the maturity.

        ``factors`` are their values then, ``[*batch, paths, len(times), n_factors]`` as ``simulate_market`` gives them,
        and the result is ``[*batch, paths, len(times)]``. Without them it is the expected forward, ``[*batch, times]``.
        """
        dynamics = self.prepare()
        grid = dynamics.grid(times)
        delivery = dynamics.grid(maturity, "maturity")
        if len(delivery) != 1 or grid[-1] > delivery[0] + SAME_TIME:
            raise ValueError(f"maturity must be one time, no earlier than the last of times, but got {maturity!r}.")
        position = dynamics.commodity(commodity)
        if factors is None:
            return dynamics.result(dynamics.expected(delivery.expand_as(grid), position))
        if factors.shape[-2:] != (len(grid), dynamics.n_states):
            raise ValueError(
                f"factors must end in [times, factors] = {[len(grid), dynamics.n_states]}, "
                f"but has shape {list(factors.shape)}."
            )
        batch = broadcast_shapes({"factors": factors.shape[:-3], "the model": self.batch_shape})
        states = (
            factors.to(float64_device(factors.device))
            .to(torch.float64)
            .expand(*batch, *(1, *factors.shape)[-3:])
            .unbind(-1)
        )
        forwards = dynamics.forwards(torch.minimum(grid, delivery)[:, None], delivery[None], position)
        return delivered(forwards.single(states), factors.device)

    @transformable
    def simulate(
        self,
        times: Times,
        n_paths: float,
        seed: int | None = None,
        *,
        x0: Starts = None,
        dtype: torch.dtype = torch.float64,
        device: Device | None = None,
        backend: Backend = "auto",
        stream: int = 0,
        first_path: int = 0,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> Tensor:
        """Spot paths ``[*batch, n_paths, len(times)]``, with a last dimension of commodities if there are named ones.

        ``times`` are years, dates or a ``Schedule``. The other arguments are those of ``OUProcess.simulate``. By
        default the paths start from the model's ``x0``; with several factors, an ``x0`` has an entry for each.
        """
        options = _Options(n_paths, x0, dtype, device, backend, stream, first_path, tolerance, method)
        (paths,) = self._chunks(times, n_paths, seed, options)
        return paths.spot

    def simulate_chunks(
        self,
        times: Times,
        n_paths: float,
        seed: int | None = None,
        *,
        chunk_size: float | None = None,
        x0: Starts = None,
        dtype: torch.dtype = torch.float64,
        device: Device | None = None,
        backend: Backend = "auto",
        stream: int = 0,
        first_path: int = 0,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> Iterator[Tensor]:
        """The paths of ``simulate``, ``chunk_size`` at a time (by default, about 32 MB)."""
        options = _Options(chunk_size, x0, dtype, device, backend, stream, first_path, tolerance, method)
        return (paths.spot for paths in self._chunks(times, n_paths, seed, options))

    @transformable
    def simulate_market(
        self,
        times: Times,
        n_paths: float,
        seed: int | None = None,
        *,
        instruments: Sequence[Underlying] = (),
        x0: Starts = None,
        dtype: torch.dtype = torch.float64,
        device: Device | None = None,
        backend: Backend = "auto",
        stream: int = 0,
        first_path: int = 0,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> MarketPaths:
        """As ``simulate``, with the factors and the prices of some forwards and futures along each path.

        Deliveries that fall between ``times`` are simulated too, and then the paths differ from ``simulate``'s.
        """
        options = _Options(n_paths, x0, dtype, device, backend, stream, first_path, tolerance, method)
        (paths,) = self._chunks(times, n_paths, seed, options, instruments, with_factors=True)
        return paths

    def _chunks(
        self,
        times: Times,
        n_paths: float,
        seed: int | None,
        options: _Options,
        instruments: Sequence[Underlying] = (),
        with_factors: bool = False,
    ) -> Iterator[MarketPaths]:
        dynamics = (self if options.device is None else self.to(options.device)).prepare()
        grid = dynamics.grid(times)
        paths = path_range(n_paths, options.first_path)
        batch = dynamics.batch_shape
        uniforms = Uniforms(resolve_seed(seed), options.stream)
        given = [] if options.x0 is None else self.factor_starts(options.x0)
        starts = [starting_values(x0, batch, len(paths), dynamics.path_device) for x0 in given]
        copies = dynamics.n_states * (1 + with_factors) + 2 * (len(self.commodities) + len(instruments))
        size, parts = chunks(paths, options.chunk_size, batch.numel() * len(grid))
        check_paths_fit((*batch, size, len(grid)), options.dtype, dynamics.result_device, copies)
        make = PathMaker(dynamics, grid, instruments, with_factors, options.tolerance, options.method, times)

        @untraced
        def simulate(part: range) -> MarketPaths:
            own = [start.narrow(-1, part.start - paths.start, len(part)) for start in starts]
            return make(uniforms, part, own or None, options.dtype, options.backend)

        return map(simulate, parts)
