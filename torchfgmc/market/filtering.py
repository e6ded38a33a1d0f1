"""A model's state, inferred from the prices so far."""

import torch
from torch import Tensor, nn

from torchfgmc._common.parameters import CPU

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
        prices, states = (_paths_last(values.detach().to(CPU)).double() for values in (prices, states))
        centre = prices.mean(-1, keepdim=True)
        means = states.mean(-1, keepdim=True)
        inputs = _inputs(prices - centre)
        offsets = inputs.mean(-1, keepdim=True)
        noise = _NOISE * (prices.diff(dim=0) if len(prices) > 1 else prices).std(-1).amax(0)
        deviations = states.std(-1).amax(0)
        ridge = torch.diag(torch.cat([noise.repeat(3), _NOISE * deviations]).square() + 1e-30)
        n_states, n_paths = states.shape[1:]
        # The recursion runs on the estimates less their means.
        estimate = torch.zeros_like(states[0])
        slopes = []
        for seen, state in zip(inputs.sub_(offsets), states - means, strict=True):
            regressors = torch.cat([seen, estimate])
            gram = torch.addmm(ridge, regressors, regressors.T, alpha=1 / n_paths)
            slopes.append(torch.linalg.solve(gram, regressors @ state.T / n_paths).T)
            estimate = slopes[-1] @ regressors
        on_prices, on_state = torch.stack(slopes).split([inputs.shape[1], n_states], -1)
        buffers = {"centre": centre, "on_prices": on_prices, "on_state": on_state, "mean": means}
        buffers |= {"offset": -on_prices @ offsets, "close": _CLOSE * deviations}
        for name, value in buffers.items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    def forward(self, prices: Tensor, given: Tensor | None = None) -> Tensor:
        """``[paths, times, factors]``. A ``given`` state is kept wherever the prices say the same."""
        inputs = _inputs(_paths_last(prices.to(self.centre)) - self.centre)
        news = self.on_prices @ inputs + self.offset
        estimates = [news[0]]
        for new, kept in zip(news.unbind()[1:], self.on_state.unbind()[1:], strict=True):
            estimates.append(torch.addmm(new, kept, estimates[-1]))
        found = (torch.stack(estimates) + self.mean).permute(2, 0, 1).contiguous()
        if given is None:
            return found
        given = given.to(found)
        return torch.where((given - found).abs() <= self.close, given, found)


def _paths_last(values: Tensor) -> Tensor:
    """``[times, columns, paths]``. With few columns, work along the paths is several times as quick."""
    return values.permute(1, 2, 0).contiguous()


def _inputs(now: Tensor) -> Tensor:
    before = torch.cat([torch.zeros_like(now[:1]), now[:-1]])
    return torch.cat([now, before, (now - before).abs()], 1)
