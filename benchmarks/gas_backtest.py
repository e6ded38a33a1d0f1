"""Fit gas futures up to 2016, and hedge a three-month at-the-money call on each month's contract from 2017 on.

python benchmarks/gas_backtest.py PRICES
"""

import sys

import lightning
import real_prices
from timing import print_table

import torchfgmc as fg

EXPIRY, FUTURE = 91 / 365, fg.Future(97 / 365, 127 / 365)  # options expire in the last week before delivery

settlements = real_prices.nymex_futures(sys.argv[1])
fit = fg.calibrate_to_futures(settlements[:"2016"], seasonal=False)  # one hedger serves every month
market = fg.SpotModel(fit.model.factors, 3.0, correlation=fit.model.correlation)
lightning.seed_everything(0, verbose=False)
call, days = fg.European(3.0, EXPIRY, underlying=FUTURE), fg.Schedule(end=EXPIRY, every="day")
# The fit's volatility is a mean over ten years, so the hedge is trained on half to double that.
values = market.named_parameters()
ranges = {name: [value.item() / 2, 2 * value.item()] for name, value in values.items() if name.endswith("sigma")}
hedger = fg.Hedger(market, call, [FUTURE], days, cost=0.0005, ranges=ranges)
quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
trainer = lightning.Trainer(max_epochs=6, limit_val_batches=0, accelerator="cpu", **quiet)
trainer.fit(hedger, hedger.datamodule(batch_size=500))

result = fg.backtest(hedger, settlements["2017":])
rows = []
for name, row in result.table.iterrows():
    ranges = (f"{row[key]:.3f} ({row[f'{key}_low']:.3f} to {row[f'{key}_high']:.3f})" for key in ("std", "std_ratio"))
    rows.append([name, row["mean"], *ranges])
print_table([f"{len(result.pnl)} contracts", "Mean P&L", "Deviation", "Over the learnt hedge's"], rows)
