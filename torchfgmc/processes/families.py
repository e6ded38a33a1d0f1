"""The named processes."""

from torch import Tensor

from torchfgmc._common.parameters import Value
from torchfgmc.laws import Gaussian, NormalTemperedStable, TemperedStable
from torchfgmc.processes.base import OUProcess
from torchfgmc.processes.levy_ou import LevyOU
from torchfgmc.processes.ou_levy import OULevy


class _OfTemperedStable(OUProcess):
    def __init__(
        self,
        b: Value,
        alpha_p: Value,
        alpha_n: Value,
        beta_p: Value,
        beta_n: Value,
        c_p: Value,
        c_n: Value,
        gamma_c: Value = 0.0,
    ) -> None:
        super().__init__(TemperedStable(alpha_p, alpha_n, beta_p, beta_n, c_p, c_n, gamma_c), b)


class _OfNormalTemperedStable(OUProcess):
    def __init__(self, b: Value, alpha: Value, kappa: Value, sigma: Value, theta: Value = 0.0) -> None:
        super().__init__(NormalTemperedStable(alpha, kappa, sigma, theta), b)


class OUTS(_OfTemperedStable, OULevy):
    """The OU process with speed ``b`` (a year), driven by a ``TemperedStable`` process.

    It solves dX = -b X dt + dL, where L over a year has that law.

    Args:
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.
        alpha_p, alpha_n: Below 2: how strongly small jumps outnumber large ones, up and down. At -1 their sizes are
            exponential.
        beta_p, beta_n: Above 0: the tails fall as exp(-beta |x|), so 1 / beta is the size of a large jump.
        c_p, c_n: At least 0: how often jumps come. At alpha = -1 there are c / beta a year.
        gamma_c: The mean.

    >>> OUTS(b=5, alpha_p=-1, alpha_n=-1, beta_p=5, beta_n=5, c_p=20, c_n=0).activity
    'finite'
    """


class TSOU(_OfTemperedStable, LevyOU):
    """The OU process with speed ``b`` (a year), whose stationary law is ``TemperedStable`` with alphas in [0, 2).

    It solves dX = -b X dt + dL, with L such that X has that law in the long run.

    Args:
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.
        alpha_p, alpha_n: Below 2: how strongly small jumps outnumber large ones, up and down. At -1 their sizes are
            exponential.
        beta_p, beta_n: Above 0: the tails fall as exp(-beta |x|), so 1 / beta is the size of a large jump.
        c_p, c_n: At least 0: how often jumps come. At alpha = -1 there are c / beta a year.
        gamma_c: The mean.

    >>> TSOU(b=2, alpha_p=0.4, alpha_n=1.2, beta_p=6, beta_n=5, c_p=0.5, c_n=0.1).variation
    'infinite'
    """


class OUNTS(_OfNormalTemperedStable, OULevy):
    """The OU process with speed ``b`` (a year), driven by a ``NormalTemperedStable`` process.

    It solves dX = -b X dt + dL, where L over a year has that law.

    Args:
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.
        alpha: Below 1. The lower it is, the more the moves come as few separate jumps.
        kappa: Above 0: the variance of the random clock, and so the weight of the tails. Near 0 the law is normal.
        sigma: Above 0: the volatility a year, if theta is 0.
        theta: The mean, and the skew: above 0, large moves are mostly upwards.

    >>> OUNTS(b=[1.0, 2.0], alpha=0.4, kappa=0.256, sigma=0.201).batch_shape
    torch.Size([2])
    """


class NTSOU(_OfNormalTemperedStable, LevyOU):
    """The OU process with speed ``b`` (a year), whose stationary law is ``NormalTemperedStable``, alpha in [0, 1).

    It solves dX = -b X dt + dL, with L such that X has that law in the long run.

    Args:
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.
        alpha: Below 1. The lower it is, the more the moves come as few separate jumps.
        kappa: Above 0: the variance of the random clock, and so the weight of the tails. Near 0 the law is normal.
        sigma: Above 0: the standard deviation, if theta is 0.
        theta: The mean, and the skew: above 0, large moves are mostly upwards.

    >>> NTSOU(b=0.2162, alpha=0.0, kappa=0.256, sigma=0.201).activity
    'finite'
    """


class GaussianOU(OULevy):
    """dX = -b X dt + sigma dW, with time in years. At ``b=0`` it is a Brownian motion.

    Args:
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.
        sigma: The volatility a year. In the long run X has the standard deviation sigma / sqrt(2 b).

    >>> round(GaussianOU(b=4, sigma=1).cumulant(2, 100.0).item(), 12)
    0.125
    """

    def __init__(self, b: Value, sigma: Value) -> None:
        super().__init__(Gaussian(sigma), b)

    def driftless_log_cf(self, u: Tensor, t: Tensor) -> Tensor:
        return -0.5 * self.step_cumulant(2, t) * u * u
