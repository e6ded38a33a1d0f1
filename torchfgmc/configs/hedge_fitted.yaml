# From a price history to a hedge: fit the simulated sample, put today's forward under the fit, and hedge a short
# Asian call on February with that month's future. For your own prices, name your file under calibrate.
seed_everything: 0
model:
  class_path: Hedger
  init_args:
    market: {calibrate: sample, family: auto, forward_curve: 42}
    contract:
      class_path: Asian
      init_args: {strike: 42, times: {period: Feb-26, every: day}}
    instruments: [{class_path: Future, init_args: {start: Feb-26}}]
    times: {end: 2026-02-27, every: weekday}
    ranges: {factor0.sigma: [0.3, 1.0], forward_curve: [38, 46]}
    bid_ask: 0.05
    policy: band
    objective: expected_shortfall
data: {batch_size: 1000, steps_per_epoch: 100, val_steps: 5, test_steps: 100}
trainer: {max_epochs: 4, default_root_dir: runs/hedge_fitted}
