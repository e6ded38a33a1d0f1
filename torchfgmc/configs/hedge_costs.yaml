# A short Asian call on power, a Gaussian base plus spikes, hedged daily with the future on its fixings at a cost.
seed_everything: 0
model:
  class_path: Hedger
  init_args:
    market:
      class_path: SpotModel
      init_args:
        process:
          - {class_path: GaussianOU, init_args: {b: 4, sigma: 0.8}}
          - {class_path: OUTS, init_args: {b: 60, alpha_p: -1, alpha_n: -1, beta_p: 5, beta_n: 5, c_p: 120, c_n: 0}}
        forward_curve: 50
    contract:
      class_path: Asian
      init_args: {strike: 50, times: {class_path: Schedule, init_args: {start: 16/365, end: 30/365, every: day}}}
    instruments: [{class_path: Future, init_args: {start: 16/365, end: 31/365}}]
    times: {class_path: Schedule, init_args: {end: 30/365, every: day}}
    cost: 0.003
    position_limit: 1.5
    policy: band
    objective: expected_shortfall
    level: 0.95
data: {batch_size: 1000, steps_per_epoch: 100, val_steps: 10, test_steps: 1000}
trainer: {max_epochs: 10, default_root_dir: runs/hedge_costs}
