# Two-year Asian calls with monthly fixings, under the paper's OU-NTS model.
model:
  class_path: SpotModel
  init_args:
    process:
      class_path: OUNTS
      init_args: {b: 0.2162, alpha: 0.4, kappa: 0.256, sigma: 0.201, theta: 0.0}
    forward_curve: 30.0
    rate: 0.03
contract:
  class_path: Asian
  init_args:
    strike: [24.0, 30.0, 36.0]
    times: {end: 2.0, steps: 24}
engine:
  class_path: MonteCarlo
  init_args:
    n_paths: 1e7
    seed: 0
    # For less variance: antithetic: true, sobol: true, control_variate: true, target_stderr: 1e-4
