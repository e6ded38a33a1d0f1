"""Fit gas futures up to 2016, and hedge a three-month at-the-money call on each month's contract from 2017 on.

python benchmarks/gas_backtest.py NEARBY_FILE EXPIRIES_FILE [PLOT]
"""

import sys

import lightning

import torchfgmc as fg

EXPIRY, FUTURE = 91 / 365, fg.Future(97 / 365, 127 / 365)  # options expire in the last week before delivery

settlements = fg.read_settlements(sys.argv[1], expiries=sys.argv[2])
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
print(result)
if sys.argv[3:]:
    result.plot(sys.argv[3])
