# A short 30-day call on gas, hedged daily and free of cost with the forward for day 30.
seed_everything: 0
model:
  class_path: Hedger
  init_args:
    market:
      class_path: SpotModel
      init_args:
        process: {class_path: OUNTS, init_args: {b: 20, alpha: 0.5, kappa: 0.02, sigma: 1.2, theta: 0.5}}
        forward_curve: 20
    contract: {class_path: European, init_args: {strike: 20, maturity: 30/365}}
    instruments: [{class_path: Forward, init_args: {maturity: 30/365}}]
    times: {class_path: Schedule, init_args: {end: 30/365, every: day}}
    policy: memoryless
    objective: variance
data: {batch_size: 1000, steps_per_epoch: 100, val_steps: 10, test_steps: 1000}
trainer: {max_epochs: 10, default_root_dir: runs/hedge_call}
