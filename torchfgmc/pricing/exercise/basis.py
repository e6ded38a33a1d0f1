"""The functions of the state that a regression uses."""

import numpy as np

from torchfgmc._common.compiled import compiled

_MARGIN_KNOTS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)  # quantiles
_OTHER_KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_CROSSED = 7  # inputs; any beyond them enter as lines only
PATHS_FOR_KNOTS = 4096


class Basis:
    """Linear splines in each input, the first more finely, and their products in pairs.

    Inputs are ``[inputs, paths]``.
    """

    def __init__(self, inputs: np.ndarray) -> None:
        self._mean, deviation = inputs.mean(1), inputs.std(1, ddof=1)
        self._scale = np.divide(1, deviation, np.zeros_like(deviation), where=deviation > 1e-12 * np.abs(self._mean))
        some = inputs[:_MOST_CROSSED, :PATHS_FOR_KNOTS]
        places = [_MARGIN_KNOTS, *[_OTHER_KNOTS] * (len(some) - 1)]
        self._owners = np.repeat(np.arange(len(some)), [len(shares) for shares in places])
        knots = np.sort(some)[self._owners, (np.concatenate(places) * some.shape[1]).astype(int)]
        self._knots = (knots - self._mean[self._owners]) * self._scale[self._owners]
        self.n_smooth = 1 + len(inputs) + len(_MARGIN_KNOTS)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """``[paths, functions]``: a constant, the inputs, the splines and the products."""
        return _functions(inputs, self._mean, self._scale, self._owners, self._knots)


@compiled()
def _functions(
    inputs: np.ndarray, mean: np.ndarray, scale: np.ndarray, owners: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    n, crossed = len(inputs), owners[-1] + 1
    out = np.empty((inputs.shape[1], 1 + n + len(knots) + crossed * (crossed - 1) // 2))
    for path in range(len(out)):
        out[path, 0] = 1.0
        for i in range(n):
            out[path, 1 + i] = (inputs[i, path] - mean[i]) * scale[i]
        for k in range(len(knots)):
            out[path, 1 + n + k] = max(out[path, 1 + owners[k]] - knots[k], 0.0)
        column = 1 + n + len(knots)
        for i in range(1, crossed):
            for j in range(i):
                out[path, column] = out[path, 1 + i] * out[path, 1 + j]
                column += 1
    return out
