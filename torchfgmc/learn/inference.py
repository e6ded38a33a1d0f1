"""A model's state, inferred from the prices so far."""

import torch
from torch import Tensor, nn

from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.dates import Times
from torchfgmc.learn.focus import Focus
from torchfgmc.market import MarketModel
from torchfgmc.sampling.streams import Stream

_MOST_PATHS = 2**12
_NOISE = 0.01  # of a price's usual move: what is smaller says nothing, so real prices cannot be over-read
_CLOSE = 0.02  # of a factor's deviation


class StateFilter(nn.Module):
    """The best linear recursive estimate, fitted to simulated paths. For Gaussian factors it is Kalman's filter.

    Each estimate is a regression on the last estimate, on today's and the last prices, and on the sizes of their moves,
    which tell of a regime. Where the prices determine the state, it is exact.

    Args:
        prices: ``[paths, times, prices]``, as logs in the log form.
        states: ``[paths, times, factors]``.
    """

    centre: Tensor
    on_prices: Tensor
    on_state: Tensor
    offset: Tensor
    mean: Tensor
    close: Tensor

    def __init__(self, prices: Tensor, states: Tensor) -> None:
        super().__init__()
        prices, states = (values.detach().to(CPU).double() for values in (prices, states))
        self.register_buffer("centre", prices.mean(0), persistent=False)
        inputs, n_states = self._inputs(prices), states.shape[-1]
        offsets = inputs.mean(0)
        noise = _NOISE * prices.diff(dim=1).std(0).amax(0) if prices.shape[1] > 1 else _NOISE * prices.std(0)[0]
        ridge = torch.diag(torch.cat([noise.repeat(3), _NOISE * states.std(0).amax(0)]).square() + 1e-30)
        estimate = torch.zeros_like(states[:, 0])
        slopes = []
        means = states.mean(0)
        for seen, state in zip((inputs - offsets).unbind(1), (states - means).unbind(1), strict=True):
            regressors = torch.cat([seen, estimate], 1)
            slopes.append(
                torch.linalg.solve(regressors.T @ regressors / len(seen) + ridge, regressors.T @ state / len(seen))
            )
            estimate = regressors @ slopes[-1]
        on_prices, on_state = torch.stack(slopes).split([inputs.shape[-1], n_states], 1)
        # The recursion runs on the estimates less their means.
        buffers = {"centre": self.centre, "on_prices": on_prices, "on_state": on_state, "mean": means}
        buffers |= {"offset": -(offsets[:, None] @ on_prices)[:, 0], "close": _CLOSE * states.std(0).amax(0)}
        for name, value in buffers.items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    def _inputs(self, prices: Tensor) -> Tensor:
        now = prices - self.centre
        before = torch.cat([torch.zeros_like(now[:, :1]), now[:, :-1]], 1)
        return torch.cat([now, before, (now - before).abs()], -1)

    def forward(self, prices: Tensor, given: Tensor | None = None) -> Tensor:
        """``[paths, times, factors]``. A ``given`` state is kept wherever the prices say the same."""
        news = self._inputs(prices.to(self.centre)).transpose(0, 1) @ self.on_prices + self.offset[:, None]
        estimates = [news[0]]
        for new, kept in zip(news.unbind()[1:], self.on_state.unbind()[1:], strict=True):
            estimates.append(torch.addmm(new, estimates[-1], kept))
        found = torch.stack(estimates, 1) + self.mean
        if given is None:
            return found
        given = given.to(found)
        return torch.where((given - found).abs() <= self.close, given, found)


class SpotFilter:
    """The state of a model at some times, from the spot prices there that are in ``focus``."""

    def __init__(self, model: MarketModel, times: Times, focus: Focus) -> None:
        self._focus = focus
        n_paths = max(min(_MOST_PATHS, 2**22 // len(model.timeline.grid(times))), 512)
        pilot = model.simulate_market(times, n_paths, 0, stream=Stream.FITTING)
        self._filter = StateFilter(focus.scaled_spots(pilot.spot), pilot.factors)

    def __call__(self, spot: Tensor) -> Tensor:
        return self._filter.to(spot.device)(self._focus.scaled_spots(spot))
