"""Deep hedging with a plain Trainer and a network of your own, kept short: raise max_epochs for a better hedge."""

import lightning
import torch

import torchfgmc as fg

torch.manual_seed(0)
gas = fg.SpotModel(fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5), forward_curve=20.0)
network = torch.nn.Sequential(torch.nn.LazyLinear(16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
call, days = fg.European(strike=20.0, maturity=30 / 365), fg.Schedule(end=30 / 365, every="day")
hedger = fg.Hedger(gas, call, instruments=[fg.Forward(30 / 365)], times=days, network=network, learning_rate=0.02)

data = hedger.datamodule(batch_size=512, steps_per_epoch=200, test_steps=40)
lightning.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False).fit(hedger, data)
for row in hedger.evaluate(data).figures["strategies"]:
    print(f"{row['strategy']:<16} P&L standard deviation {row['pnl_std']:.3f}")
