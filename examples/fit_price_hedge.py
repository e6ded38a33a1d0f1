"""From a price history to a fit, a price and a hedge. The history is simulated: read_prices gives you a real one."""

import lightning

import torchfgmc as fg

fit = fg.calibrate(fg.sample_prices(), "auto")
print(fit)
fit.save("sample.model.yaml")
fit.report("sample.model.png")

market = fit.model.with_curve(42.0)  # today's forward price, in place of the one that the history suggests
expiry = "2026-01-30"
call = fg.European(strike=45.0, maturity=expiry)
print(f"\nA call struck at 45 for {expiry} is worth {fg.price(call, market).value:.3f}.\n")

lightning.seed_everything(0, verbose=False)
hedger = fg.Hedger(market, call, [fg.Forward(expiry)], times=fg.Schedule(end=expiry, every="weekday"))
data = hedger.datamodule(batch_size=2000, steps_per_epoch=100)
quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False, "enable_progress_bar": False}
lightning.Trainer(max_epochs=3, **quiet).fit(hedger, data)
for row in hedger.evaluate(data).figures["strategies"]:
    print(f"{row['strategy']:<16} P&L deviation {row['pnl_std']:.2f}, expected shortfall {row['shortfall']:.2f}")
