# A network that prices monthly-fixed Asian calls under OU-NTS, trained on prices and their derivatives.
seed_everything: 0
model:
  class_path: Surrogate
  init_args:
    process: OUNTS
    style: asian
    dt: 1/12
    box:
      b: [0.1, 10]
      alpha: [0.1, 0.9]
      kappa: [0.02, 0.5]
      sigma: [0.1, 0.6]
      theta: [-0.1, 0.1]
      log_moneyness: [-0.3, 0.3]
      fixings: [3, 24]
data: {n_models: 6144, n_paths: 4096, batch_size: 64, steps_per_epoch: 500, test_models: 256, test_paths: 131072}
trainer: {max_epochs: 20, default_root_dir: runs/surrogate_asian}
