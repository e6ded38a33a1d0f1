# A year of daily power prices: a Gaussian base plus spikes, on a seasonal curve.
model:
  class_path: SpotModel
  init_args:
    process:
      - {class_path: GaussianOU, init_args: {b: 4, sigma: 0.5}}
      - {class_path: OUTS, init_args: {b: 80, alpha_p: -1, alpha_n: -1, beta_p: 3, beta_n: 3, c_p: 30, c_n: 0}}
    forward_curve: {0: 100, 0.25: 75, 0.5: 68, 0.75: 85, 1: 100}
times: {start: 0, end: 1, every: day}
n_paths: 1e4
seed: 0
output: paths.pt
