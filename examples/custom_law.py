"""An OU process driven by a law of your own: Kou's double-exponential jumps."""

from typing import ClassVar

from torch.distributions import constraints

import torchfgmc as fg


class DoubleExponential(fg.Law):
    arg_constraints: ClassVar = dict.fromkeys(["ups", "downs", "up_mean", "down_mean"], constraints.positive)

    def exponent(self, u):
        return self.ups * (1 / (1 - 1j * u * self.up_mean) - 1) + self.downs * (1 / (1 + 1j * u * self.down_mean) - 1)

    def strip(self):
        return fg.TailRates(p_minus=1 / self.down_mean, p_plus=1 / self.up_mean)


process = fg.OULevy(DoubleExponential(ups=12.0, downs=6.0, up_mean=0.2, down_mean=0.1), b=10.0)
model, call = fg.SpotModel(process, forward_curve=30.0), fg.European(strike=32.0, maturity=0.25)
sampled = fg.price(call, model, fg.MonteCarlo(n_paths=10**6, seed=0))
print(f"Fourier {fg.price(call, model).value:.4f}, Monte Carlo {sampled.value:.4f} +- {sampled.stderr:.4f}")
