# A network that prices a winter Asian call under a two-factor seasonal model, over its parameters and its curve.
seed_everything: 0
model:
  class_path: ContractSurrogate
  init_args:
    market:
      class_path: SpotModel
      init_args:
        process:
          - {class_path: GaussianOU, init_args: {b: 0.5, sigma: 0.4}}
          - {class_path: OUNTS, init_args: {b: 30, alpha: 0.5, kappa: 0.01, sigma: 1.2, theta: 1}}
        loadings:
          - 1
          - class_path: Profile
            init_args: {by: month, values: [1.6, 1.5, 1.2, 0.7, 0.7, 0.8, 0.9, 0.9, 0.8, 1.0, 1.3, 1.5]}
        forward_curve:
          class_path: QuotedCurve
          init_args: {quotes: {Jan-27: 42, Feb-27: 40, Mar-27: 36}, valuation_date: 2026-12-15}
    contract:
      class_path: Asian
      init_args: {strike: 40, times: {start: 2027-01-04, end: 2027-03-29, every: week}}
    ranges:
      factor0.sigma: [0.2, 0.7]
      factor1.b: [15, 60]
      factor1.sigma: [0.6, 1.8]
      forward_curve.prices: [32, 48]
      strike: [35, 45]
data: {n_models: 2048, n_paths: 8192, batch_size: 64, steps_per_epoch: 500, test_models: 128, test_paths: 131072}
trainer: {max_epochs: 8, default_root_dir: runs/surrogate_seasonal}
