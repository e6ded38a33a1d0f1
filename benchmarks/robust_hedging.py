"""What training on many models adds to a hedge, and what an option adds, on the case of configs/hedge_call.yaml."""

import itertools

import lightning
from timing import print_table

import torchfgmc as fg

EXPIRY = 30 / 365
MARKET = fg.SpotModel(fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5), 20.0)
RANGES = {"sigma": [0.6, 2.4], "b": [8, 40]}


def hedger_of(market, instruments=(), **options):
    days = fg.Schedule(end=EXPIRY, every="day")
    return fg.Hedger(market, fg.European(20.0, EXPIRY), [fg.Forward(EXPIRY), *instruments], days, **options)


def trained(instruments=(), **options):
    lightning.seed_everything(0, verbose=False)
    hedger = hedger_of(MARKET, instruments, **options)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
    lightning.Trainer(max_epochs=6, limit_val_batches=0, accelerator="cpu", **quiet).fit(hedger, hedger.datamodule())
    return hedger


def deviation(hedger, model, strategy="learnt"):
    data = fg.PathDataModule(model, hedger.grid, 10_000, test_steps=10, seed=1, dtype="float32")
    row = next(row for row in hedger.evaluate(data).figures["strategies"] if row["strategy"] == strategy)
    return f"{row['pnl_std']:.3f} ({row['pnl_std_stderr']:.3f})"


if __name__ == "__main__":
    centre, robust, rows = trained(), trained(ranges=RANGES), []
    for sigma, b in [(1.2, 20), *itertools.product(*RANGES.values())]:
        model = MARKET.with_parameters({"sigma": sigma, "b": b})
        black = deviation(hedger_of(model), model, "Black's delta")
        rows.append([f"{sigma}, {b}", deviation(centre, model), deviation(robust, model), black])
    print_table(["sigma, b", "Trained on the centre", "Trained on the ranges", "Black's delta, told the model"], rows)
    with_option = trained([fg.European(24.0, EXPIRY)])
    rows = [["The forward", deviation(centre, MARKET)], ["And a call struck at 24", deviation(with_option, MARKET)]]
    print_table(["Instruments", "P&L deviation"], rows)
